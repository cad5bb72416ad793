"""The measurement at frozen parameters: its programs, which draw points and sum over them in float64.

It is repeated on independent randomisations of a rule, the replicates. Each has a fine rule for what needs ψ alone,
and a coarse one for Hψ, whose Laplacian is costly but whose variance is small.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.results.user_observables import Mean
from dgpe.model.terms.base import angular_momentum
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.evaluation.response import Response, response_sums
from dgpe.network.hamiltonian import Hamiltonian, LocalValues, overlaps
from dgpe.network.levels.block import Block
from dgpe.network.sampling.hashing import split
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.sampling.rules import Rule, adis_rule, grid_rule, grid_side, radial_rule
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, SHARDED, Layout, all_reduce

REPLICATES = 16
_ALPHA = 0.9
_MOST_PER_DEVICE = 2**18
_ACTIVATIONS_IN_CACHE = 2**18  # of the points that a CPU takes at once
_BYTES_PER_ACTIVATION = 160  # that a GPU needs, with the Laplacian and in float64


class FrozenState(NamedTuple):
    """The state to measure. The norms and the levels are guesses, which a pilot replicate improves."""

    parameters: Array
    constants: AnsatzConstants
    proposal: Mixture
    cloud: Mixture  # one Gaussian with the proposal's mean and covariance, for the radial rule
    law: Array  # (2,): of that rule
    log_norms: Array  # (C,)
    levels: Array  # (2, C): the mean and the spread of each amplitude
    hamiltonian: Hamiltonian


class Draw(NamedTuple):
    """A batch of points.

    It is sharded: each device has its points of the fine rule, and then those of the coarse one. The points of
    Markov chains serve as both.
    """

    points: Array  # (d, n)
    log_weights: Array


DRAW_SPECS = Draw._make([COLUMNS, SHARDED])


class Sums(NamedTuple):
    """One replicate's integrals, for T terms and C components, over the densities that are scaled by the guess.

    They are annotated as they arrive on the host.
    """

    norms: np.ndarray  # (C,)
    energies: np.ndarray  # (T,), of the terms without derivatives
    fields: np.ndarray  # (T, C): ⟨ψⱼ|term|ψⱼ⟩ of those
    stiffness: np.ndarray  # (C,): how their sum changes with log ρⱼ, apart from the growth of ρⱼ itself
    mean: np.ndarray  # (C, d)
    mean_square: np.ndarray  # (C, d)
    radial_slope: np.ndarray  # (C,)
    wall_pressure: np.ndarray  # (2, d)
    levels: np.ndarray  # (2, C): the moments of each amplitude
    observed: np.ndarray  # (2 + C, O): each of the user's observables, its ∫f²ρ, and its change with each log ρⱼ
    moments: np.ndarray  # (C, 2 + C, 2 + C), on the coarse rule: products of ψⱼ, Hψⱼ and its change with each log ρₖ
    coarse_fields: np.ndarray  # (T + 1, C), on the coarse rule: of all terms, and of the angular momentum
    block: np.ndarray  # (2, 3, K, K), on the coarse rule: the real and imaginary parts of a level's `Block.matrices`


@dataclass(frozen=True)
class EvaluationPrograms:
    """The programs for a replicate of any size, which they take in batches. The repr tells all that shapes them."""

    wavefunction: Ansatz
    rule: str
    fine: Layout
    coarse: Layout
    with_response: bool
    observables: tuple[Mean, ...] = ()

    @classmethod
    def of(
        cls,
        wavefunction: Ansatz,
        samples: int,
        hardware: Hardware,
        with_response: bool,
        observables: tuple[Mean, ...] = (),
        from_chains: int = 0,
    ) -> "EvaluationPrograms":
        """Choose the rule, and batches that suit this many samples. Or take so many points `from_chains` at once."""
        periodic = wavefunction.periodic
        devices = hardware.devices
        activations = hardware.chunk_bytes // _BYTES_PER_ACTIVATION if hardware.is_gpu else _ACTIVATIONS_IN_CACHE
        chunk = max(64, activations // wavefunction.activations)
        if from_chains:
            per_device = from_chains // devices
            layout = Layout(from_chains, devices, math.gcd(per_device, 2 ** chunk.bit_length()))
            return cls(wavefunction, "chains", layout, layout, with_response, observables)
        rule = "grid" if len(periodic) <= 3 else "adis" if periodic.any() else "radial"
        sizes = _sizes(rule, len(periodic), samples)
        counts = sizes ** len(periodic) if rule == "grid" else sizes
        batches = -(-counts[0] // (devices * _MOST_PER_DEVICE))
        fine, coarse = (Layout(int(-(-count // batches)), devices, chunk) for count in counts)
        return cls(wavefunction, rule, fine, coarse, with_response, observables)

    @staticmethod
    def chain_points(samples: int) -> int:
        """Return the points that a replicate takes from chains: as many as its coarse rule would have."""
        return int(_sizes("chains", 4, samples)[1])

    @property
    def batch_size(self) -> int:
        """The number of points in a `Draw`, on all devices."""
        return self.fine.devices * (self.fine.per_device + self.coarse.per_device * (self.rule != "chains"))

    def batches(self, samples: int) -> list[np.ndarray]:
        """Return the last argument of `draw`, for each batch of a replicate."""
        d = len(self.wavefunction.periodic)
        sizes = _sizes(self.rule, d, samples)
        counts = sizes**d if self.rule == "grid" else sizes
        steps = np.array([layout.devices * layout.per_device for layout in (self.fine, self.coarse)])
        return [np.array([sizes, batch * steps], np.uint32).T for batch in range((-(-counts // steps)).max())]

    def _rule(self, frozen: FrozenState, size: Array) -> Rule:
        box = frozen.constants.box
        if self.rule == "grid":
            return grid_rule(box, size)
        return radial_rule(box, size, frozen.law) if self.rule == "radial" else adis_rule(box, size, _ALPHA)

    def draw(self, frozen: FrozenState, key: Array, batch: Array) -> Draw:
        """Draw this device's points. `batch` has the size of each rule, and the number of its first point."""
        proposal = frozen.cloud if self.rule == "radial" else frozen.proposal
        of_rules = [
            self._rule(frozen, size).draw(rule_key, proposal, start + layout.indices())
            for rule_key, (size, start), layout in zip(split(key, 2)[1:], batch, (self.fine, self.coarse))
        ]
        return Draw(*(jnp.concatenate(parts, axis=-1) for parts in zip(*of_rules)))

    def sums(self, frozen: FrozenState, draw: Draw, potential: Array) -> tuple[Sums, Response | tuple[()]]:
        """Integrate over a batch, on all devices. `potential`, of shape (2C, n), has V and r·∇V."""
        parts = [jnp.split(array, [self.fine.per_device], axis=-1) for array in (*draw, potential)]
        fine, coarse = [(*draw, potential)] * 2 if self.rule == "chains" else zip(*parts)
        first = self.fine.sum(lambda *arrays: self._fine_sums(frozen, *arrays), *fine)
        *second, response = self.coarse.sum(lambda *arrays: self._coarse_sums(frozen, *arrays), *coarse)
        return all_reduce((Sums._make([*first, *second]), response))

    def _fine_sums(self, frozen: FrozenState, points: Array, log_weights: Array, potential: Array) -> tuple[Array, ...]:
        parameters, constants, *_, log_norms, _, hamiltonian = frozen
        structure = self.wavefunction.structure
        channels = self.wavefunction.values(parameters, constants, points)
        values, slopes = jnp.split(potential, 2)
        local = hamiltonian.at_values(structure, constants, log_norms, points, channels, values)
        weights = jnp.exp(local.log_guide + log_weights)
        points = points.astype(jnp.float64)
        atoms = weights * local.densities
        amplitudes = channels[: structure.components].astype(jnp.float64)
        # Next to a wall |ψ|² = |∂ψ/∂n|² t², so the mass in a thin layer gives the pressure.
        box = constants.box
        layer = jnp.minimum(0.5 / jnp.sqrt(hamiltonian.unit), constants.box.lengths / 8)
        near = jnp.stack([points < (box.lower + layer)[:, None], points > (box.upper - layer)[:, None]])
        stiffness = overlaps(local.spinor, hamiltonian.response(local)).sum(axis=1) / 2
        return (
            atoms.sum(axis=1),
            local.energies @ weights,
            overlaps(local.spinor, local.actions) @ weights,
            stiffness @ weights,
            atoms @ points.T,
            atoms @ points.T**2,
            (atoms * slopes).sum(axis=1),
            near @ (1 / hamiltonian.particle_masses @ atoms) * 1.5 / layer**3 * ~box.periodic,
            jnp.stack([atoms * amplitudes, atoms * amplitudes**2]).sum(axis=2),
            _observed(self.observables, local) @ weights,
        )

    def _coarse_sums(self, frozen: FrozenState, points: Array, log_weights: Array, potential: Array) -> tuple[Any, ...]:
        parameters, constants, proposal, *_, log_norms, levels, hamiltonian = frozen
        structure = self.wavefunction.structure
        jets = self.wavefunction.jets(parameters, constants, points)
        values, slopes = jnp.split(potential, 2)
        arguments = (structure, constants, log_norms, points, jets, values)
        block = structure.factors and Block.of(
            structure.factors, hamiltonian, *hamiltonian.envelope_and_factors(*arguments)
        )
        local = block.state if block else hamiltonian.at_jets(*arguments)
        weights = jnp.exp(local.log_guide + log_weights)
        matrices = block.matrices(weights) if block else jnp.zeros(())
        changes = hamiltonian.response(local) / 2
        rows = jnp.concatenate([local.spinor[None], local.action[None], changes]).swapaxes(0, 1)
        turning = angular_momentum(local.wave) if structure.is_complex and len(points) > 1 else 0 * local.spinor
        fields = overlaps(local.spinor, jnp.concatenate([rows.swapaxes(0, 1), local.actions, turning[None]])) * weights
        response: Response | tuple[()] = ()
        if self.with_response:
            observed = _observed(self.observables, local)[2:].swapaxes(0, 1) * weights
            response = response_sums(constants, proposal, levels, hamiltonian, points, jets, fields, observed, slopes)
        moments = (rows * weights @ jnp.conj(rows).mT).real
        of_terms = fields[2 + structure.components :].sum(axis=2)
        return moments, of_terms, jnp.stack([matrices.real, matrices.imag]), response


def _observed(observables: tuple[Mean, ...], local: LocalValues) -> Array:
    """Evaluate the integrands of `Sums.observed` over the guide, to an array (2 + C, O, n)."""
    components, count = local.spinor.shape
    if not observables:
        return jnp.zeros((2 + components, 0, count))
    coordinates = list(local.wave.positions)
    factors = [[factor.at(jnp, coordinates) for factor in mean.factors] for mean in observables]

    def integrands(log_factors: Array) -> tuple[Array, Array]:
        spinor = local.spinor * jnp.exp(log_factors / 2)[:, None]
        densities = local.wave.density * jnp.exp(log_factors)[:, None]
        total = overlaps(spinor, spinor).sum(axis=0, keepdims=True)
        means = []
        squares = []
        for mean, own in zip(observables, factors):
            weight = mean.integrand.weight(jnp, densities, own) if mean.has_densities else own[0]
            weight = jnp.where(total > 0, weight, 0)
            means.append(weight * (mean.integrand.form(spinor) if mean.integrand.matrix else total))
            squares.append((mean.integrand.matrix_norm * weight) ** 2 * total)
        return jnp.concatenate(means), jnp.concatenate(squares)

    changes = jax.jacfwd(lambda log_factors: integrands(log_factors)[0])(jnp.zeros(components))
    return jnp.concatenate([jnp.stack(integrands(jnp.zeros(components))), jnp.moveaxis(changes, -1, 0)])


def _sizes(rule: str, dimension: int, samples: int) -> np.ndarray:
    """Return the sizes of the fine and the coarse rule: their points or, for grids, their sides."""
    counts = [samples // REPLICATES // thinning for thinning in (1, {1: 1, 2: 1, 3: 4}.get(dimension, 8))]
    return np.array([grid_side(count, dimension) for count in counts] if rule == "grid" else counts)

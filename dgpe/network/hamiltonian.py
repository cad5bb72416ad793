"""The model's terms at the network's points, in float64.

The walkers follow a guide: the sum of the components' squared envelopes, which has no zeros. ψ and Hψ are divided by
its root, so both stay finite at nodes and vortex cores. For one component without nodes the guide is the density.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import register_dataclass

from dgpe.arrays import Array, SameArray
from dgpe.config.schema import Scales
from dgpe.formulas.parser import Formula
from dgpe.model.constraints import Constraints
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term, TermNumbers, TermValue
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure

# A term's class, and its fields that are no numbers, as pairs of a name and a value.
TermKind = tuple[type[Term], tuple[tuple[str, Hashable], ...]]


def _kind_of(term: Term) -> TermKind:
    numbers = term.numbers()
    return type(term), tuple((key.name, getattr(term, key.name)) for key in fields(term) if key.name not in numbers)


def kinetic_index(terms: Sequence[Term]) -> int:
    """Return the place of the term with second derivatives."""
    return [term.is_kinetic for term in terms].index(True)


def is_mean_field(term: Term) -> bool:
    """Tell whether a term acts at each point by itself, and is not the trap."""
    return not term.order and not term.is_trap


def overlaps(first: Array, second: Array) -> Array:
    """Return Re(conj(first)·second), entry by entry."""
    return (jnp.conj(first) * second).real


class Derivatives(NamedTuple):
    """What the terms with derivatives need. Like ψ, its derivatives are divided by the guide's root."""

    slopes: Array  # (C, d, n)
    laplacians: Array  # (C, n)


class PointWave:
    """The `Wave` that the network supplies to the terms, at n points."""

    xp = jnp

    def __init__(
        self,
        log_guide: Array,
        positions: Array,
        potential: Array,
        spinor: Array,
        derivatives: Derivatives | None = None,
    ) -> None:
        """`positions` (d, n) lie in the problem's box. `spinor`, of shape (C, n), is ψ over the guide's root."""
        self.log_guide = log_guide
        self.psi = spinor
        self.density = jnp.exp(log_guide) * overlaps(spinor, spinor)
        self.total = self.density.sum(axis=0, keepdims=True)
        self.positions = positions
        self._potential = potential
        self.derivatives = derivatives

    @property
    def jets(self) -> Jets:
        """ψ with its derivatives."""
        assert self.derivatives
        return Jets(self.psi, *self.derivatives)

    def with_jets(self, jets: Jets) -> "PointWave":
        """Return another wave at the same points, over the same guide."""
        return PointWave(self.log_guide, self.positions, self._potential, jets.values, Derivatives(*jets[1:]))

    def times(self, factor: Jets) -> "PointWave":
        """Multiply each component by a function, by the product rule."""
        psi, slopes, laplacians = self.jets
        crossed = 2 * (slopes * factor.slopes).sum(axis=1)
        values = factor.values + nodes.OFF_THE_NODE
        slopes = slopes * values[:, None] + psi[:, None] * factor.slopes
        return self.with_jets(Jets(psi * values, slopes, laplacians * values + crossed + psi * factor.laplacians))

    def potential(self) -> Array:
        return self._potential

    def coordinate(self, axis: int) -> Array:
        return self.positions[axis]

    def profile(self, formula: Formula) -> Array | float:
        return formula(jnp, self.positions.T)[None] if formula.axes else formula.tree

    def derivative(self, axis: int) -> Array:
        assert self.derivatives
        return self.derivatives.slopes[:, axis]

    def momentum(self, axis: int, formula: Formula) -> Array:
        along = jnp.zeros_like(self.positions).at[axis].set(1)
        values, slopes = jax.jvp(lambda positions: formula(jnp, positions.T), (self.positions,), (along,))
        return -1j * (values * self.derivative(axis) + slopes / 2 * self.psi)

    def laplacian(self) -> Array:
        assert self.derivatives
        return self.derivatives.laplacians

    def convolve(self, term: Term, values: Array) -> Array:
        raise NotImplementedError("a convolution needs a grid")

    def mean(self, field: Array) -> Array:
        return self.overlap(field * self.psi)

    def overlap(self, action: Array) -> Array:
        return overlaps(self.psi, action).sum(axis=0)


class LocalValues(NamedTuple):
    """ψ, its energy and Hψ at n points, for T terms and C components.

    ψ and Hψ are divided by the guide's root, and energies by the guide. Energies count from the potential's floor.
    """

    log_guide: Array  # (n,)
    spinor: Array  # (C, n)
    energies: Array  # (T, n)
    kinetic: Array  # (n,): the energy of the terms with second derivatives
    actions: Array  # (T, C, n): each term's share of Hψ
    wave: PointWave
    drift: Array | None = None  # (C, k, n): ∇log ψ
    cores: nodes.Cores | None = None

    @property
    def densities(self) -> Array:
        """The densities |ψⱼ|² over the guide, of shape (C, n)."""
        return overlaps(self.spinor, self.spinor)

    @property
    def action(self) -> Array:
        """Hψ over the guide's root, of shape (C, n)."""
        return self.actions.sum(axis=0)


@register_dataclass
@dataclass(frozen=True)
class Hamiltonian:
    """The problem but for V, in the solver's frame: points relative to the centre, energies relative to the floor.

    Both shifts are made in float64, so a distant trap or a constant in V costs float32 no digits. The numbers are
    arguments of a compiled program and not constants in it, so that one program serves many problems.
    """

    numbers: list[TermNumbers]  # of each term
    targets: Array  # of the constraints
    particle_masses: Array  # (C,)
    unit: Array  # the energy that makes the optimiser's quantities dimensionless
    center: Array  # (d,)
    kinds: tuple[TermKind, ...] = field(metadata={"static": True})
    rows: tuple[tuple[float, ...], ...] = field(metadata={"static": True})  # of the constraints

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Hamiltonian":
        """Collect a problem's numbers, as NumPy arrays."""
        return cls(
            numbers=[term.numbers() for term in problem.terms],
            rows=tuple(map(tuple, problem.constraints.rows.tolist())),
            targets=np.array(problem.constraints.targets, float),
            particle_masses=np.array(problem.masses, float),
            unit=np.array(scales.energy, float),
            center=np.array(scales.center, float),
            kinds=tuple(map(_kind_of, problem.terms)),
        )

    @property
    def terms(self) -> list[Term]:
        """The problem's terms, with these numbers."""
        return [kind(**dict(fixed), **numbers) for (kind, fixed), numbers in zip(self.kinds, self.numbers)]

    @property
    def constraints(self) -> Constraints:
        """The problem's constraints on the populations."""
        return Constraints(np.array(self.rows), self.targets)  # type: ignore[arg-type]  # it also works on traced numbers

    def log_guide(self, log_norms: Array, amplitudes: Array) -> Array:
        """Return the guide's logarithm (n,), in the precision of the amplitudes (C, n).

        A component's share in the guide is the root of its population.
        """
        if len(log_norms) == 1:
            return 2 * amplitudes[0] - log_norms[0].astype(amplitudes.dtype)
        log_shares = jax.nn.log_softmax((log_scales(self.constraints, log_norms) + log_norms) / 2)
        return logsumexp(2 * amplitudes + (log_shares - log_norms).astype(amplitudes.dtype)[:, None], axis=0)

    def at_values(
        self,
        structure: AnsatzStructure,
        constants: AnsatzConstants,
        log_norms: Array,
        points: Array,
        channels: Array,
        potential: Array,
    ) -> LocalValues:
        """Evaluate the terms without derivatives, and give zero for the others.

        Args:
            log_norms: log ∫|ψⱼ|² of the network as it is, of shape (C,).
            points: Of shape (d, n), relative to the centre.
            channels: The network's outputs there, of shape (channels, n).
            potential: V there, of shape (C, n).
        """
        log_guide, spinor = self._split(structure, constants, log_norms, points, channels)
        return self._local(PointWave(log_guide, self._positions(constants, points), potential, spinor), 0)

    def at_jets(
        self,
        structure: AnsatzStructure,
        constants: AnsatzConstants,
        log_norms: Array,
        points: Array,
        jets: Jets,
        potential: Array,
    ) -> LocalValues:
        """Evaluate all terms, from the channels with their gradients and Laplacians. The rest is as in `at_values`."""
        if structure.factors:
            envelope, factors = self.envelope_and_factors(structure, constants, log_norms, points, jets, potential)
            return self.at_wave(envelope.times(Jets(*(part[structure.factors.level] for part in factors))))
        log_guide, spinor = self._split(structure, constants, log_norms, points, jets.values)
        drift, laplacians, cores = nodes.log_derivatives(structure, constants, points, jets)
        derivatives = Derivatives(
            slopes=spinor[:, None] * drift,
            laplacians=spinor * (laplacians + (drift**2).sum(axis=1)),
        )
        wave = PointWave(log_guide, self._positions(constants, points), potential, spinor, derivatives)
        return self.at_wave(wave)._replace(drift=drift, cores=cores)

    def envelope_and_factors(
        self,
        structure: AnsatzStructure,
        constants: AnsatzConstants,
        log_norms: Array,
        points: Array,
        jets: Jets,
        potential: Array,
    ) -> tuple[PointWave, Jets]:
        """Return the wave that a block's factors multiply, and those factors, stacked."""
        amplitudes = Jets(*(part[: structure.components] for part in jets))
        envelope = self.at_jets(structure.of_amplitudes, constants, log_norms, points, amplitudes, potential).wave
        return envelope, Jets(*(nodes.factors_of(structure, part[structure.components :]) for part in jets))

    def at_wave(self, wave: PointWave) -> LocalValues:
        """Evaluate all terms, for a wave that has its derivatives."""
        return self._local(wave, 2)

    def _positions(self, constants: AnsatzConstants, points: Array) -> Array:
        return (constants.box.wrap(points.T) + self.center).T

    def _split(
        self, structure: AnsatzStructure, constants: AnsatzConstants, log_norms: Array, points: Array, channels: Array
    ) -> tuple[Array, Array]:
        log_guide = self.log_guide(log_norms, channels[: structure.components].astype(jnp.float64))
        if structure.is_plain:
            return log_guide, jnp.ones_like(log_guide)[None]
        moduli, units = nodes.logarithms(structure, constants, points, channels)
        return log_guide, units * jnp.exp(moduli + (log_scales(self.constraints, log_norms)[:, None] - log_guide) / 2)

    def _local(self, wave: PointWave, order: int) -> LocalValues:
        log_guide = wave.log_guide
        parts = [term(wave) if term.order <= order else TermValue(0 * log_guide) for term in self.terms]
        actions = jnp.stack([_action(part, wave.psi) for part in parts])
        energies = jnp.stack([part.energy for part in parts])
        return LocalValues(log_guide, wave.psi, energies, energies[kinetic_index(self.terms)], actions, wave)

    def response(self, local: LocalValues, to_phases: bool = False) -> Array:
        """Differentiate the mean fields' share of (Hψ)ⱼ e^(−uⱼ) under ψ → ψe^u.

        The result has the shape (R, C, n): a row for each real uₖ and then, with `to_phases`, for each imaginary one.
        Where the wave has derivatives, a term with those counts too if it mixes the components, for a constant u.
        """
        count = len(local.spinor)
        derivatives = local.wave.derivatives
        terms = [term for term in self.terms if is_mean_field(term) or (derivatives and term.exchanges)]

        def action(parts: Array) -> Array:
            factors = jnp.exp(parts[:count] + 1j * parts[count:] if to_phases else parts)[:, None]
            scaled = derivatives and Derivatives(
                derivatives.slopes * factors[:, None], derivatives.laplacians * factors
            )
            wave = PointWave(local.log_guide, local.wave.positions, jnp.zeros(()), local.spinor * factors, scaled)
            return sum((_action(term(wave), wave.psi) for term in terms), 0 * wave.psi) / factors

        return jax.jacfwd(lambda parts: action(parts).T)(jnp.zeros(2 * count if to_phases else count)).T


def _action(part: TermValue, psi: Array) -> Array:
    return (0 if part.field is None else part.field) * psi + (0 if part.action is None else part.action)


def log_scales(constraints: Constraints, log_norms: SameArray) -> SameArray:
    """Return the logarithms of the factors on the densities |ψⱼ|² that meet the constraints."""
    if len(log_norms) == 1:
        return -log_norms
    xp = log_norms.__array_namespace__()
    top = log_norms.max()
    norms = xp.maximum(xp.exp(log_norms - top), 1e-150)
    return xp.log(xp.maximum(constraints.factors(norms) ** 2 * norms, 1e-60)) - log_norms

"""A trained network as a function of position. It needs neither the potential nor the run's devices."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled
from jax.typing import ArrayLike

from dgpe.arrays import Array, SameArray
from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.factors import FactorAnsatz
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure, in_precision
from dgpe.network.hamiltonian import log_scales
from dgpe.network.records import from_arrays, read_record
from dgpe.network.sampling import mixture
from dgpe.network.sampling.sobol import host_points
from dgpe.network.sampling.walks import MOVES, Target, Walks
from dgpe.network.settings import Settings
from dgpe.network.training.state import Snapshot, State
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import make_mesh, numerics

_PROPOSALS = 4096  # that are drawn at once
_LEAST_SHARE = 0.15
_SETTLING_CALLS = 2  # of the chains, before they count
_THINNING = 4
_MOST_THINNED = 2  # points that are drawn at once, for each that a level needs


def resampled(log_weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Return so many indices, each about as often as its weight calls for."""
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(sums, (np.arange(count) + random.random()) / count * sums[-1])


def _logarithms(
    wavefunction: Ansatz, parameters: Array, constants: AnsatzConstants, points: Array
) -> tuple[Array, Array, Array]:
    """Return log |ψ|, ψ/|ψ| and the logarithm of the envelope, each of shape (n, components), at points (n, d)."""
    columns = constants.box.wrap(points).T
    channels = wavefunction.values(parameters, constants, columns)
    if wavefunction.structure.is_plain:
        return channels.T, jnp.ones_like(channels.T), channels.T
    moduli, units = nodes.logarithms(wavefunction.structure, constants, columns, channels)
    return moduli.T, units.T, channels[: len(moduli)].T


@dataclass(frozen=True, eq=False)
class Network:
    """A normalised neural wavefunction, with the walkers and the proposal that belong to it."""

    settings: Settings
    domain: Domain
    wavefunction: Ansatz
    constants: AnsatzConstants
    snapshot: Snapshot
    log_norms: np.ndarray  # (C,): ψⱼ is the network's, over the root of this norm

    @classmethod
    def of(
        cls, settings: Settings, domain: Domain, wavefunction: Ansatz, state: State, constraints: Constraints
    ) -> "Network":
        """Take the last parameters whose residual is known to be sound, with the norms that training has estimated."""
        log_norms = -log_scales(constraints, np.asarray(state.last_sound.norm.log_value))
        return cls(settings, domain, wavefunction, state.constants, state.last_sound, log_norms)

    @classmethod
    def from_arrays(cls, settings: Settings, domain: Domain, arrays: dict[str, Any], log_norms: ArrayLike) -> "Network":
        """Read a checkpoint. Where the measured `log_norms` are NaN, those of the training serve."""
        record = read_record(arrays, "constraints") or {"rows": [[1.0]], "targets": [1.0]}
        constraints = Constraints(np.array(record["rows"]), np.array(record["targets"]))
        network = cls.of(settings, domain, *from_arrays(arrays, settings, domain, None), constraints)
        return network if np.isnan(log_norms).any() else replace(network, log_norms=np.atleast_1d(log_norms))

    def __reduce__(self) -> tuple[Callable[..., "Network"], tuple[Any, ...]]:
        """Pickle the structure in place of the ansatz, which holds compiled functions."""
        arrays = (self.constants, self.snapshot, self.log_norms)
        return _unpickled, (self.settings, self.domain, self.wavefunction.structure, *arrays)

    def for_problem(self, problem: Problem) -> "Network":
        """Return the network with the problem's projection, which its Laplacian needs and ψ alone does not."""
        return replace(self, constants=self.constants._replace(projection=problem.projection))

    @property
    def components(self) -> int:
        """The number of components of ψ."""
        return self.wavefunction.structure.components

    @property
    def center(self) -> np.ndarray:
        """The point from which the network counts positions."""
        return np.array(self.settings.scales.center)

    @property
    def walkers(self) -> np.ndarray:
        """The walkers (n, d), in the problem's coordinates."""
        return np.asarray(self.snapshot.chains.walkers) + self.center

    @property
    def chunk(self) -> int:
        """The number of points that are best evaluated at once."""
        return 1 << max(8, (2**21 // self.wavefunction.activations).bit_length() - 1)

    def psi(self, points: SameArray) -> SameArray:
        """Evaluate ψ at points (n, d) inside the box, to an array (n, components).

        NumPy points are evaluated in float64.
        """
        moduli, units, _ = self._parts(points)
        return points.__array_namespace__().exp(moduli) * units

    def log_psi(self, points: SameArray) -> SameArray:
        """Evaluate log ψ in the same way. It is complex unless ψ is one positive function."""
        moduli, units, _ = self._parts(points)
        return (
            moduli if self.wavefunction.structure.is_plain else moduli + 1j * points.__array_namespace__().angle(units)
        )

    def log_over_envelope(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density over what the chains follow. It is 0 for a ground state."""
        return 2 * self.log_psi(points)[:, 0].real - self.log_envelope(points)

    def log_envelope(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the logarithm (n,) of what chains follow: the square of the first component's envelope."""
        return 2 * self._parts(points)[2][:, 0]

    def guide(self) -> "Network":
        """Return the ground state on which a level is built, without its norm. A ground state returns itself."""
        if not isinstance(self.wavefunction, FactorAnsatz):
            return self
        snapshot = self.snapshot._replace(parameters=self.wavefunction.unpack(self.snapshot.parameters).guide)
        constants = self.constants._replace(factors=None)
        return replace(self, wavefunction=self.wavefunction.guide, constants=constants, snapshot=snapshot)

    def level(self, number: int, norm: float = 1.0) -> "Network":
        """Return one function of a block, alone in its envelope. `norm` is its ∫|ψ|², over that of the state."""
        wavefunction = self.wavefunction
        assert isinstance(wavefunction, FactorAnsatz)
        parts = wavefunction.unpack(self.snapshot.parameters)
        heads = np.zeros_like(parts.heads)
        heads[wavefunction.factors.level] = parts.heads[number]
        snapshot = self.snapshot._replace(parameters=wavefunction.pack(parts._replace(heads=heads)))
        return replace(self, snapshot=snapshot, log_norms=self.log_norms + np.log(norm))

    def _parts(self, points: Array) -> tuple[Any, Any, Any]:
        local = points - self.center.astype(points.dtype)
        shift = (self.log_norms / 2).astype(points.dtype)
        moduli: Array
        units: Array
        amplitudes: Array
        if isinstance(points, np.ndarray):
            # In two sizes only, so that few shapes are compiled.
            size = 1024 if len(points) <= 2**14 else self.chunk
            program = self.program(size).result()
            padded = np.resize(local, (-(-len(local) // size), size, local.shape[1]))
            with numerics():
                chunks = [program(*self._in_float64, rows) for rows in padded]
            moduli, units, amplitudes = (np.concatenate(parts)[: len(points)] for parts in zip(*chunks))
        else:
            parameters, constants = jax.tree.map(lambda array: jnp.asarray(array, points.dtype), self._in_float64)
            with jax.default_matmul_precision("highest"):
                moduli, units, amplitudes = _logarithms(self.wavefunction, parameters, constants, local)
        return moduli - shift, units, amplitudes - shift

    @cached_property
    def _in_float64(self) -> tuple[Array, AnsatzConstants]:
        return in_precision((self.snapshot.parameters, self.constants._replace(projection=None)), np.float64)

    def program(self, size: int) -> "Future[Compiled]":
        """Begin to compile the evaluation of ψ at this many points."""
        arguments = (*self._in_float64, np.zeros((size, self.domain.dimension)))
        identity = ("psi", self.wavefunction)
        with numerics():
            return compile_later(jax.jit(partial(_logarithms, self.wavefunction)), *arguments, identity=identity)

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw points (count, d) from something near the density, and return its logarithm there too."""
        if self.needs_chains:
            points = self._of_density(count, random)
            return points, 2 * self.log_psi(points)[:, 0].real
        return self._from_proposal(random.random((count, self.domain.dimension + 1)))

    def _from_proposal(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numerics():
            points, log_density = self._proposal(uniforms)
        return np.asarray(points) + self.center, np.asarray(log_density)

    def log_weights(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Sobol points (count, d) that follow the proposal, and log of the first density over the proposal's."""
        uniforms = host_points(self.domain.dimension + 1, count, 0)
        blocks = np.resize(uniforms, (-(-count // _PROPOSALS), _PROPOSALS, uniforms.shape[1]))
        points, log_proposal = (np.concatenate(parts)[:count] for parts in zip(*map(self._from_proposal, blocks)))
        is_inside = self.domain.contains(points)
        logs = 2 * self.log_psi(np.where(is_inside[:, None], points, self.walkers[0]))[:, 0].real
        return points, np.where(is_inside, logs - log_proposal, -np.inf)

    @property
    def proposal_size(self) -> int:
        """The number of points that the host can weigh in about a second."""
        return 2 ** int(np.clip((2**27 // self.wavefunction.activations).bit_length(), 13, 17))

    @cached_property
    def effective_share(self) -> float:
        """The effective size of a sample of the proposal, over its number of points."""
        logs = self.log_weights(_PROPOSALS)[1]
        weights = np.exp(logs - logs.max())
        return float(weights.mean() ** 2 / np.mean(weights**2))

    @property
    def needs_chains(self) -> bool:
        """Whether the proposal resembles the density too little to serve. Only a graph network's many nodes do that."""
        return self.wavefunction.structure.graph is not None and self.effective_share < _LEAST_SHARE

    def untempered_walkers(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Choose so many of the walkers (count, d), such that they follow the envelope's square itself."""
        logs = (1 - self.settings.sampling.tempering) * self.log_envelope(self.walkers)
        return self.walkers[random.permutation(resampled(logs, count, random))]

    def walks(self, hardware: Hardware) -> Walks:
        """Return the program with which Markov chains walk under this ψ."""
        return Walks.of(self.wavefunction, self.settings.sampling, self.settings.normalization.alpha, hardware)

    def target(self, tempering: float | None = None) -> Target:
        """Return what those chains follow: by default the same power of the density as the walkers of the training."""
        parameters, chains, _ = self.snapshot
        numbers = np.array([self.log_norms[0], tempering or self.settings.sampling.tempering], parameters.dtype)
        constants = self.constants._replace(projection=None)
        return Target(parameters, constants, chains._replace(walkers=None), *numbers)  # type: ignore[arg-type]

    def _of_density(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw points of the density by chains. A level's follow its envelope, and are thinned near its nodes."""
        factors = self.wavefunction.structure.factors
        if not factors:
            return self._from_chains(count, random)
        alone = self.level(factors.level)
        kept = np.zeros((0, self.domain.dimension))
        while len(kept) < count:
            points = alone._from_chains(_MOST_THINNED * count, random)
            chances = factors.shares[factors.level] * np.exp(alone.log_over_envelope(points))
            kept = np.concatenate([kept, points[random.random(len(points)) < chances]])
        return kept[:count]

    def _from_chains(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw from the envelope's square, on this process's first device. A chain's points lie some moves apart."""
        with numerics():
            mesh = make_mesh(jax.local_devices()[:1])
            walks = self.walks(Hardware.of(mesh))
            target = self.target(tempering=1.0)
            starts = self.untempered_walkers(walks.layout.count, random) - self.center
            calls = _SETTLING_CALLS - (-count * _THINNING // (MOVES * walks.layout.count))
            key = random.integers(2**32, size=2, dtype=np.uint32)
            stretches = walks.stretches(walks.compile(target, mesh).result(), target, mesh, starts, key, np.ones(calls))
            points = np.concatenate(
                [walks.by_move(np.asarray(one.points))[:, ::_THINNING] for one in stretches], axis=1
            )
        return points.reshape(len(points), -1).T[::-1][:count] + self.center

    @cached_property
    def _proposal(self) -> Callable[[Array], tuple[Array, Array]]:
        proposal = in_precision(self.snapshot.chains.proposal, float)
        arguments = (proposal, self.settings.normalization.alpha, self.constants.box)

        def draw(uniforms: Array) -> tuple[Array, Array]:
            points = mixture.transform(*arguments, uniforms)
            return points, mixture.log_density(*arguments, points)

        return jax.jit(draw)


def _unpickled(settings: Settings, domain: Domain, structure: AnsatzStructure, *arrays: Any) -> Network:
    return Network(settings, domain, wavefunction_of(settings.ansatz, domain, structure), *arrays)

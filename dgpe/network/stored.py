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
from dgpe.network.ansatz.structure import AnsatzConstants, in_precision
from dgpe.network.hamiltonian import log_scales
from dgpe.network.records import from_arrays, read_record
from dgpe.network.sampling import mixture
from dgpe.network.settings import Settings
from dgpe.network.training.state import Snapshot, State
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.mesh import numerics


def _logarithms(
    wavefunction: Ansatz, parameters: Array, constants: AnsatzConstants, points: Array
) -> tuple[Array, Array]:
    """Return log |ψ| and ψ/|ψ|, each of shape (n, components), at points (n, d)."""
    columns = constants.box.wrap(points).T
    channels = wavefunction.values(parameters, constants, columns)
    if wavefunction.structure.is_plain:
        return channels.T, jnp.ones_like(channels.T)
    moduli, units = nodes.logarithms(wavefunction.structure, constants, columns, channels)
    return moduli.T, units.T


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
        moduli, units = self._parts(points)
        return points.__array_namespace__().exp(moduli) * units

    def log_psi(self, points: SameArray) -> SameArray:
        """Evaluate log ψ in the same way. It is complex unless ψ is one positive function."""
        moduli, units = self._parts(points)
        return (
            moduli if self.wavefunction.structure.is_plain else moduli + 1j * points.__array_namespace__().angle(units)
        )

    def _parts(self, points: Array) -> tuple[Any, Any]:
        local = points - self.center.astype(points.dtype)
        shift = (self.log_norms / 2).astype(points.dtype)
        moduli: Array
        units: Array
        if isinstance(points, np.ndarray):
            # In two sizes only, so that few shapes are compiled.
            size = 1024 if len(points) <= 2**14 else self.chunk
            program = self.program(size).result()
            padded = np.resize(local, (-(-len(local) // size), size, local.shape[1]))
            with numerics():
                chunks = [program(*self._in_float64, rows) for rows in padded]
            moduli, units = (np.concatenate(parts)[: len(points)] for parts in zip(*chunks))
        else:
            parameters, constants = jax.tree.map(lambda array: jnp.asarray(array, points.dtype), self._in_float64)
            with jax.default_matmul_precision("highest"):
                moduli, units = _logarithms(self.wavefunction, parameters, constants, local)
        return moduli - shift, units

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
        """Draw points (count, d) from the importance sampling's proposal, and return its log density there too."""
        with numerics():
            points, log_density = self._proposal(random.random((count, self.domain.dimension + 1)))
        return np.asarray(points) + self.center, np.asarray(log_density)

    @cached_property
    def _proposal(self) -> Callable[[Array], tuple[Array, Array]]:
        proposal = in_precision(self.snapshot.chains.proposal, float)
        arguments = (proposal, self.settings.normalization.alpha, self.constants.box)

        def draw(uniforms: Array) -> tuple[Array, Array]:
            points = mixture.transform(*arguments, uniforms)
            return points, mixture.log_density(*arguments, points)

        return jax.jit(draw)

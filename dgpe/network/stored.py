"""A trained network as a function of position. Needs neither the potential nor the run's devices."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.form import Frame, in_precision
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.hamiltonian import log_scales
from dgpe.network.sampling import mixture
from dgpe.network.settings import Settings
from dgpe.network.state import Snapshot, State, from_arrays, read_record
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import numerics


def _logarithms(wavefunction: Wavefunction, parameters: Any, frame: Frame, points: Any) -> tuple[Any, Any]:
    """log |ψ| and ψ/|ψ|, each (n, C), at points (n, d)."""
    columns = frame.box.wrap(points).T
    channels = wavefunction.values(parameters, frame, columns)
    if wavefunction.form.is_plain:
        return channels.T, jnp.ones_like(channels.T)
    moduli, units = nodes.logarithms(wavefunction.form, frame, columns, channels)
    return moduli.T, units.T


@dataclass(frozen=True, eq=False)
class Network:
    settings: Settings
    domain: Domain
    wavefunction: Wavefunction
    frame: Frame
    snapshot: Snapshot
    log_norms: np.ndarray  # (C,): ψⱼ is the network's, over the root of this norm

    @classmethod
    def of(
        cls, settings: Settings, domain: Domain, wavefunction: Wavefunction, state: State, held: Constraints
    ) -> "Network":
        """Of the last parameters whose residual is known to be sound, with the training's norms."""
        log_norms = -log_scales(held, np.asarray(state.last_sound.norm.log_value))
        return cls(settings, domain, wavefunction, state.frame, state.last_sound, log_norms)

    @classmethod
    def from_arrays(cls, settings: Settings, domain: Domain, arrays: dict[str, Any], log_norms: Any) -> "Network":
        """Without measured `log_norms`, those of the training serve."""
        held = read_record(arrays, "constraints") or {"rows": [[1.0]], "targets": [1.0]}
        constraints = Constraints(np.array(held["rows"]), np.array(held["targets"]))
        network = cls.of(settings, domain, *from_arrays(arrays, settings, domain, None), constraints)
        return network if np.isnan(log_norms).any() else replace(network, log_norms=np.atleast_1d(log_norms))

    def for_problem(self, problem: Problem) -> "Network":
        """With the projection, which ψ alone does not need."""
        return replace(self, frame=self.frame._replace(projection=problem.projection))

    @property
    def components(self) -> int:
        return self.wavefunction.form.components

    @property
    def center(self) -> np.ndarray:
        return np.array(self.settings.scales.center)

    @property
    def walkers(self) -> np.ndarray:
        return np.asarray(self.snapshot.chains.walkers) + self.center

    @property
    def chunk(self) -> int:
        return 1 << max(8, (2**21 // self.wavefunction.activations).bit_length() - 1)

    def psi(self, points: Any) -> Any:
        """(n, C), normalised, for points (n, d) inside the box. NumPy points are evaluated in float64."""
        moduli, units = self._parts(points)
        return points.__array_namespace__().exp(moduli) * units

    def log_psi(self, points: Any) -> Any:
        moduli, units = self._parts(points)
        return moduli if self.wavefunction.form.is_plain else moduli + 1j * points.__array_namespace__().angle(units)

    def _parts(self, points: Any) -> tuple[Any, Any]:
        local, shift = points - self.center.astype(points.dtype), (self.log_norms / 2).astype(points.dtype)
        if isinstance(points, np.ndarray):
            # In two sizes only, so that few shapes are compiled.
            size = 1024 if len(points) <= 2**14 else self.chunk
            program, padded = (
                self.program(size).result(),
                np.resize(local, (-(-len(local) // size), size, local.shape[1])),
            )
            with numerics():
                found = [program(*self._in_float64, rows) for rows in padded]
            moduli, units = (np.concatenate(parts)[: len(points)] for parts in zip(*found))
        else:
            parameters, frame = jax.tree.map(lambda array: jnp.asarray(array, points.dtype), self._in_float64)
            with jax.default_matmul_precision("highest"):
                moduli, units = _logarithms(self.wavefunction, parameters, frame, local)
        return moduli - shift, units

    @cached_property
    def _in_float64(self) -> Any:
        return in_precision((self.snapshot.parameters, self.frame._replace(projection=None)), np.float64)

    def program(self, size: int) -> Any:
        """The future of the one for this many points."""
        arguments, identity = (*self._in_float64, np.zeros((size, self.domain.dimension))), ("psi", self.wavefunction)
        with numerics():
            return compile_later(jax.jit(partial(_logarithms, self.wavefunction)), *arguments, identity=identity)

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of the ADIS proposal, and its log density there."""
        with numerics():
            points, log_density = self._proposal(random.random((count, self.domain.dimension + 1)))
        return np.asarray(points) + self.center, np.asarray(log_density)

    @cached_property
    def _proposal(self) -> Any:
        proposal = in_precision(self.snapshot.chains.proposal, float)
        arguments = (proposal, self.settings.normalization.alpha, self.frame.box)

        def draw(uniforms: Any) -> Any:
            points = mixture.transform(*arguments, uniforms)
            return points, mixture.log_density(*arguments, points)

        return jax.jit(draw)

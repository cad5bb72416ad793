"""A trained network as a function of position. Needs neither the potential nor the run's devices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.model.domain import Domain
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.sampling import mixture
from dgpe.network.settings import Settings
from dgpe.network.state import Snapshot, from_arrays
from dgpe.parallel.mesh import numerics


@dataclass(frozen=True, eq=False)
class Network:
    settings: Settings
    domain: Domain
    wavefunction: Wavefunction
    frame: Frame
    snapshot: Snapshot
    log_norm: float
    components = 1

    @classmethod
    def from_arrays(cls, settings: Settings, domain: Domain, arrays: dict[str, Any], log_norm: float) -> "Network":
        """Without a measured `log_norm`, that of the training serves."""
        wavefunction = Wavefunction(settings.ansatz, domain.relative_to(settings.scales.center))
        state = from_arrays(arrays, settings, wavefunction)
        log_norm = float(state.last_sound.norm.log_value) if math.isnan(log_norm) else log_norm
        return cls(settings, domain, wavefunction, state.frame, state.last_sound, log_norm)

    @property
    def center(self) -> np.ndarray:
        return np.array(self.settings.scales.center)

    @property
    def walkers(self) -> np.ndarray:
        return np.asarray(self.snapshot.chains.walkers) + self.center

    @property
    def chunk(self) -> int:
        return max(64, 2**21 // self.wavefunction.activations)

    def psi(self, points: Any) -> Any:
        return points.__array_namespace__().exp(self.log_psi(points))

    def log_psi(self, points: Any) -> Any:
        """(n, 1), normalised, for points (n, d) inside the box. NumPy points are evaluated in float64."""
        if isinstance(points, np.ndarray):
            # Padded to a power of two, so that few shapes are compiled.
            padded = np.resize(points, (max(256, 1 << (len(points) - 1).bit_length()), points.shape[1]))
            with numerics():
                return np.asarray(self._compiled(padded))[: len(points)]
        with jax.default_matmul_precision("highest"):
            return self._log_psi(points)

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._log_psi)

    def _log_psi(self, points: Any) -> Any:
        arrays = jax.tree.map(lambda array: jnp.asarray(array, points.dtype), (self.snapshot.parameters, self.frame))
        local = self.wavefunction.domain.wrap(points - self.center.astype(points.dtype))
        return self.wavefunction.log_psi(*arrays, local)[:, None] - self.log_norm / 2

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of the ADIS proposal, and its log density there."""
        with numerics():
            points, log_density = self._proposal(random.random((count, self.domain.dimension + 1)))
        return np.asarray(points) + self.center, np.asarray(log_density)

    @cached_property
    def _proposal(self) -> Any:
        proposal = jax.tree.map(lambda array: array.astype(float), self.snapshot.chains.proposal)
        arguments = (proposal, self.settings.normalization.alpha, self.wavefunction.domain)

        def draw(uniforms: Any) -> Any:
            points = mixture.transform(*arguments, uniforms)
            return points, mixture.log_density(*arguments, points)

        return jax.jit(draw)

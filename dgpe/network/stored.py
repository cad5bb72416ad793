"""A trained network, read back from its run directory. Needs neither the potential nor the run's devices."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.sampling import mixture
from dgpe.network.state import Snapshot, initial_state
from dgpe.parallel.mesh import numerics
from dgpe.store.checkpoints import newest_sound
from dgpe.store.directory import RunDirectory, stored_steps
from dgpe.store.manifest import stored_domain
from dgpe.store.result import Result


@dataclass(frozen=True, eq=False)
class Network:
    config: Config
    domain: Domain
    wavefunction: Wavefunction
    frame: Frame
    snapshot: Snapshot
    step: int
    log_norm: float

    @property
    def center(self) -> np.ndarray:
        return np.array(self.config.scales.center)

    @property
    def chunk(self) -> int:
        return max(64, 2**21 // self.wavefunction.activations)

    def log_psi(self, points: Any) -> Any:
        """Normalised, for points (n, d) inside the box. NumPy points are evaluated in float64."""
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
        return self.wavefunction.log_psi(*arrays, local) - self.log_norm / 2

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of the ADIS proposal, and its log density there."""
        with numerics():
            points, log_density = self._proposal(random.random((count, self.domain.dimension + 1)))
        return np.asarray(points) + self.center, np.asarray(log_density)

    @cached_property
    def _proposal(self) -> Any:
        proposal = jax.tree.map(lambda array: array.astype(float), self.snapshot.chains.proposal)
        arguments = (proposal, self.config.normalization.alpha, self.wavefunction.domain)

        def draw(uniforms: Any) -> Any:
            points = mixture.transform(*arguments, uniforms)
            return points, mixture.log_density(*arguments, points)

        return jax.jit(draw)


def read_network(directory: RunDirectory, warn: Callable[[str], None] = warnings.warn) -> Network:
    manifest = directory.read_manifest()
    if manifest["kind"] != "network":
        raise InputError(f"{directory.path} holds a grid solution, not a network. Give the folder of a `dgpe run`.")
    if not stored_steps(directory.checkpoints):
        raise InputError(f"{directory.path} has no checkpoint yet.")
    config, domain = Config(**manifest["settings"]), stored_domain(manifest)
    wavefunction = Wavefunction(config.ansatz, domain.relative_to(config.scales.center))
    checkpoint = newest_sound(directory.checkpoints, warn)
    state = checkpoint.state(initial_state(config, wavefunction))
    log_norm = math.nan
    if directory.result.exists() and (result := Result.read(directory.result)).steps == checkpoint.step:
        log_norm = result.report.diagnostics.get("log_norm", math.nan)
    if math.isnan(log_norm):
        warn(f"Step {checkpoint.step} is not evaluated, so ψ is only roughly normalised. Resume or evaluate the run.")
        log_norm = float(state.last_sound.norm.log_value)
    return Network(config, domain, wavefunction, state.frame, state.last_sound, checkpoint.step, log_norm)

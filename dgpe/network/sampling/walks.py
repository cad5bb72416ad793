"""Long walks of a few Markov chains under a trained ψ, for a density that no mixture of Gaussians resembles.

The chains follow (|ψ|²/Z₀)^t, for the tempering t and a rough norm Z₀, or a blend of that with the proposal q. Blends
from q to the density give its integral by annealed importance sampling: see Neal, Statistics and Computing 11 (2001).
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.config.schema import SamplingSettings
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.sampling.chains import Chains, advance
from dgpe.network.sampling.hashing import split
from dgpe.network.sampling.mixture import log_density
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, Layout, over_devices, place, replicated

MOVES = 16  # of each chain, in one call of the program
_CHAINS_ON_CPUS = 128
_CHAINS_PER_GPU = 4096


class Target(NamedTuple):
    """What the chains walk under."""

    parameters: Array
    constants: AnsatzConstants
    chains: Chains  # whose walkers are left out
    log_norm: Array  # log Z₀
    tempering: Array


class Stretch(NamedTuple):
    """Where the chains have been in one call. It is sharded: each device has its own, move after move."""

    points: Array  # (d, MOVES·n)
    log_targets: Array  # of the density, whatever the blend
    log_proposals: Array


@dataclass(frozen=True)
class Walks:
    """The program of the walks. The repr tells all that shapes it."""

    wavefunction: Ansatz
    sampling: SamplingSettings
    alpha: float  # of the proposal
    layout: Layout

    @classmethod
    def of(cls, wavefunction: Ansatz, sampling: SamplingSettings, alpha: float, hardware: Hardware) -> "Walks":
        """Take as few chains as keep the devices busy, since each must begin from a walker of its own."""
        count = _CHAINS_PER_GPU * hardware.devices if hardware.is_gpu else _CHAINS_ON_CPUS
        per_device = -(-count // hardware.devices)
        moves = sampling.model_copy(update={"walkers": count, "burn_in": 1, "tempering": 1.0})
        return cls(wavefunction, moves, alpha, Layout(per_device * hardware.devices, hardware.devices, per_device))

    def _walk(self, target: Target, walkers: Array, key: Array, blends: Array) -> tuple[Array, Stretch]:
        parameters, constants, chains, log_norm, tempering = target

        def log_proposal(points: Array) -> Array:
            return log_density(chains.proposal, self.alpha, constants.box, points)

        def move(walkers: Any, inputs: Any) -> tuple[Any, Stretch]:
            key, blend = inputs

            def log_blend(points: Array) -> Array:
                amplitudes = self.wavefunction.values(parameters, constants, points.T)[0]
                return blend * tempering * (2 * amplitudes - log_norm) + (1 - blend) * log_proposal(points)

            graph = self.wavefunction.structure.graph
            start = chains._replace(walkers=walkers)
            moved, logs, _ = advance(key, start, log_blend, self.sampling, constants.box, self.layout, graph)
            of_proposal = log_proposal(moved.walkers)
            return moved.walkers, Stretch(moved.walkers.T, (logs - (1 - blend) * of_proposal) / blend, of_proposal)

        inputs: Any = (split(key, MOVES)[1:], blends)
        walkers, visited = lax.scan(move, walkers, inputs)
        columns = jnp.moveaxis(visited.points, 0, 1).reshape(walkers.shape[1], -1)
        return walkers, Stretch(columns, visited.log_targets.ravel(), visited.log_proposals.ravel())

    def compile(self, target: Target, mesh: Mesh) -> "Future[Compiled]":
        """Begin to compile the program for targets like this one."""
        specs = (REPLICATED, SHARDED, REPLICATED, REPLICATED), (SHARDED, Stretch._make([COLUMNS, SHARDED, SHARDED]))
        program = jax.jit(over_devices(self._walk, mesh, *specs))
        walkers = np.zeros((1, len(self.wavefunction.periodic)))
        arguments = (
            *self._placed(target, walkers, mesh),
            *replicated(mesh, np.zeros(2, np.uint32), self._blends(target)),
        )
        return compile_later(program, *arguments, heavy=True, identity=("walks", self))

    def _placed(self, target: Target, walkers: np.ndarray, mesh: Mesh) -> tuple[Target, Array]:
        walkers = np.resize(walkers, (self.layout.count, walkers.shape[1])).astype(target.parameters.dtype)
        return replicated(mesh, target)[0], place(walkers, mesh, SHARDED)

    @staticmethod
    def _blends(target: Target, values: np.ndarray | float = 1.0) -> np.ndarray:
        return np.broadcast_to(values, MOVES).astype(target.parameters.dtype)

    def stretches(
        self,
        program: Compiled,
        target: Target,
        mesh: Mesh,
        starts: np.ndarray,
        key: np.ndarray,
        blends: Iterable[np.ndarray | float],
    ) -> Iterator[Stretch]:
        """Walk from the `starts` (n, d), which are repeated if they are few, with a call for each row of `blends`."""
        placed, walkers = self._placed(target, starts, mesh)
        for row in blends:
            key, own_key = split(key, 1)
            walkers, stretch = program(placed, walkers, *replicated(mesh, own_key, self._blends(target, row)))
            yield stretch

    def by_move(self, values: np.ndarray) -> np.ndarray:
        """Sort the last axis of a gathered array of a stretch into (MOVES, chains)."""
        split_up = values.reshape(*values.shape[:-1], self.layout.devices, MOVES, -1)
        return split_up.swapaxes(-3, -2).reshape(*values.shape[:-1], MOVES, -1)

"""The pursuit's work on many points, sharded over the mesh. Arguments and results are the host's arrays.

The points lie in batches that fit a core's cache. How many of those are in use is an argument of each program.
"""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.network.ansatz import sigmoids
from dgpe.network.initialisation.pursuit import batch
from dgpe.network.initialisation.pursuit.batch import (
    MOST_MEMBERS,
    MOST_PARAMETERS,
    FitPoints,
    Frame,
    Rows,
    Terms,
    up_to,
)
from dgpe.network.initialisation.pursuit.expansion import Expansion, Family
from dgpe.network.training.state import gather
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import (
    AXIS,
    REPLICATED,
    Specs,
    all_reduce,
    over_devices,
    place,
    replicated,
    sharded_shape,
)

MOST_POINTS = 16384
_CPU_BATCH = 1024  # the points that one core takes at once
_TILE = 192  # rows of the Jacobian, in one product
_WAVES = 64  # in one call for a spectrum
_BATCHES = PartitionSpec(None, None, AXIS)  # of an array (batches, rows, points)


class _Loaded(NamedTuple):
    """Points on the devices."""

    batches: Array  # (batches, d, points)
    used: Array  # the number of batches


def _evaluate(points: _Loaded, frame: Frame, terms: Terms) -> tuple[Array, Array]:
    """Return u with the local kinetic energy, and ∇u."""

    def fill(number: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        jet = batch.log_psi(frame, terms, points.batches[number])
        scalars = jnp.stack([jet.values, batch.local_kinetic_energy(frame, jet)])
        return jax.tree.map(lambda old, new: old.at[number].set(new), results, (scalars, jet.gradients))

    count, _, width = points.batches.shape
    zeros: tuple[Array, Array] = (jnp.zeros((count, 2, width), np.float32), jnp.zeros_like(points.batches))
    return up_to(points.used, fill, zeros)


def _linearise(jacobian: Array, points: _Loaded, gradients: Array, fit: Array, frame: Frame, terms: Terms) -> Rows:
    """Overwrite the Jacobian. The rows of parameters beyond those that a step can afford land in its margin."""

    def fill(number: Array, rows: Rows) -> Rows:
        def write(rows: Rows, first: Array, new: Rows) -> Rows:
            first = jnp.minimum(first, MOST_PARAMETERS)
            of_residuals = lax.dynamic_update_slice(
                rows.of_residuals, new.of_residuals[None], (number, first, 0 * first)
            )
            of_mean = lax.dynamic_update_slice(rows.of_mean, new.of_mean[None], (number, first))
            return Rows(of_residuals, of_mean)

        drift = frame.mobility @ gradients[number]
        linearisation = batch.Linearisation(frame, terms, points.batches[number], drift, FitPoints(*fit[number]))
        return linearisation.written(write, rows)

    rows = up_to(points.used, fill, Rows(jacobian, jnp.zeros(jacobian.shape[:2], np.float32)))
    return rows._replace(of_mean=all_reduce(rows.of_mean.sum(axis=0)))


def _tile(jacobian: Array, number: Array, first: Array) -> Array:
    return lax.dynamic_slice(jacobian, (number, first, 0 * first), (1, _TILE, jacobian.shape[2]))[0]


def _multiply(jacobian: Array, used: Array, firsts: Array) -> Array:
    """Return one tile of JJᵀ."""

    def add(number: Array, total: jax.Array) -> jax.Array:
        return total + _tile(jacobian, number, firsts[0]) @ _tile(jacobian, number, firsts[1]).T

    return all_reduce(up_to(used, add, jnp.zeros((_TILE, _TILE), np.float32)))


def _pull_back(jacobian: Array, used: Array, values: Array, size: Array) -> Array:
    """Return J·values, of which the first `size` entries count."""

    def add(number: Array, total: jax.Array) -> jax.Array:
        def add_tile(tile: Array, total: jax.Array) -> jax.Array:
            return total.at[tile].add(_tile(jacobian, number, tile * _TILE) @ values[number, 0])

        return up_to(-(-size // _TILE), add_tile, total)

    return all_reduce(up_to(used, add, jnp.zeros((jacobian.shape[1] // _TILE, _TILE), np.float32))).ravel()


def _spectrum(points: _Loaded, amplitudes: Array, wavevectors: Array) -> Array:
    def add(number: Array, total: jax.Array) -> jax.Array:
        return total + batch.spectrum(wavevectors, points.batches[number], amplitudes[number, 0])

    return all_reduce(up_to(points.used, add, jnp.zeros((2, _WAVES, 1 + wavevectors.shape[1]), np.float32)))


def _as_terms(expansion: Expansion) -> Terms:
    def members(family: Family) -> batch.Members:
        used = len(family.amplitudes)
        arrays = (family.coordinates, family.amplitudes @ sigmoids.WEIGHTS_OF_AMPLITUDES)
        padded = [np.pad(array.astype(np.float32), [(0, MOST_MEMBERS - used), (0, 0)]) for array in arrays]
        return batch.Members(np.array(used, np.int32), *padded)

    return Terms(expansion.envelope.astype(np.float32), *map(members, expansion.families))


class ShardedPoints:
    """Holds some points on the devices, and the last Jacobian at them. All ranks must call each method together."""

    def __init__(self, mesh: Mesh, frame: Frame) -> None:
        self.mesh = mesh
        share = -(-MOST_POINTS // mesh.size)
        self._width = mesh.size * (share if Hardware.of(mesh).is_gpu else min(share, _CPU_BATCH))
        self._batches = -(-MOST_POINTS // self._width)
        d = len(frame.mobility)
        (self._frame,) = replicated(mesh, jax.tree.map(lambda array: np.asarray(array, np.float32), frame))
        self.load(np.zeros((d, 1)))
        blank = Expansion.first(d)
        margin = np.clip(len(blank.envelope), sigmoids.COUNT, MOST_PARAMETERS)
        self._rows = _TILE * -(-(MOST_PARAMETERS + int(margin)) // _TILE)
        self._jacobian: Array | None = None
        self.programs = self._compiled(self._terms(blank))

    def _compiled(self, terms: Terms) -> dict[Callable, "Future[Compiled]"]:
        """Begin to compile, in the order in which the programs are first needed."""
        mesh = self.mesh
        points = self._loaded(1)
        d = points.batches.shape[1]
        whole = partial(sharded_shape, mesh, REPLICATED)

        def batches(rows: int) -> Array:
            return sharded_shape(mesh, _BATCHES, np.float32, self._batches, rows, self._width)

        jacobian = batches(self._rows)
        signatures: dict[Callable, tuple[tuple, Specs]] = {
            _evaluate: ((points, self._frame, terms), _BATCHES),
            _spectrum: ((points, batches(1), whole(np.float32, _WAVES, d)), REPLICATED),
            _linearise: ((jacobian, points, batches(d), batches(3), self._frame, terms), Rows(_BATCHES, REPLICATED)),  # type: ignore[arg-type]
            _multiply: ((jacobian, points.used, whole(np.int32, 2)), REPLICATED),
            _pull_back: ((jacobian, points.used, batches(1), whole(np.int32)), REPLICATED),
        }
        programs = {}
        for function, (arguments, outputs) in signatures.items():
            inputs = jax.tree.map(lambda array: array.sharding.spec, arguments)
            donated = (0,) if function is _linearise else ()
            program = jax.jit(over_devices(function, mesh, inputs, outputs), donate_argnums=donated)
            programs[function] = compile_later(program, *arguments, identity=("pursuit", function.__name__))
        return programs

    def _placed(self, rows: np.ndarray, filling: str = "constant") -> Array:
        """Put rows of a number for each point into batches on the devices."""
        room = self._batches * self._width - rows.shape[1]
        padded = np.pad(rows.astype(np.float32), [(0, 0), (0, room)], filling)  # type: ignore[call-overload]
        return place(padded.reshape(len(rows), self._batches, -1).swapaxes(0, 1), self.mesh, _BATCHES)

    @staticmethod
    def _fetched(batches: Array, count: int) -> np.ndarray:
        return np.concatenate(gather(batches), axis=1)[:, :count]

    def _terms(self, expansion: Expansion) -> Terms:
        return replicated(self.mesh, _as_terms(expansion))[0]

    def _loaded(self, count: int) -> _Loaded:
        return _Loaded(self._points, place(np.int32(-(-count // self._width)), self.mesh))

    def _evaluated(self, terms: Terms, count: int) -> tuple[Array, Array]:
        return self.programs[_evaluate].result()(self._loaded(count), self._frame, terms)

    def load(self, points: np.ndarray) -> None:
        """Take up to `MOST_POINTS` points (d, n), to which all further calls refer."""
        self._points = self._placed(points, "edge")

    def values(self, expansion: Expansion, count: int) -> np.ndarray:
        """Return u and the local kinetic energy at the first points, in an array (2, count)."""
        return self._fetched(self._evaluated(self._terms(expansion), count)[0], count)

    def slopes(self, expansion: Expansion, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return u and ∇u there."""
        scalars, gradients = self._evaluated(self._terms(expansion), count)
        return self._fetched(scalars, count)[0], self._fetched(gradients, count)

    def linearise(self, expansion: Expansion, fit: FitPoints, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate by the first `size` parameters, and keep that Jacobian J. Return JJᵀ, and `Rows.of_mean`."""
        if self._jacobian is None:
            shape = (self._batches, self._rows, self._width)
            self._jacobian = jnp.zeros(shape, np.float32, device=NamedSharding(self.mesh, _BATCHES))
        count = len(fit.roots)
        points = self._loaded(count)
        terms = self._terms(expansion)
        arguments = (points, self._evaluated(terms, count)[1], self._placed(np.array(fit)), self._frame, terms)
        self._jacobian, of_mean = self.programs[_linearise].result()(self._jacobian, *arguments)

        multiply = self.programs[_multiply].result()
        matrix = np.empty((size + _TILE, size + _TILE))
        for row in range(0, size, _TILE):
            for column in range(0, row + 1, _TILE):
                tile = np.asarray(
                    multiply(self._jacobian, points.used, place(np.array([row, column], np.int32), self.mesh))
                )
                matrix[column : column + _TILE, row : row + _TILE] = tile.T
                matrix[row : row + _TILE, column : column + _TILE] = tile
        return matrix[:size, :size], np.asarray(of_mean, float)[:size]

    def pull_back(self, values: np.ndarray, size: int) -> np.ndarray:
        """Multiply the kept Jacobian with a number for each point."""
        arguments = (self._loaded(len(values)).used, self._placed(values[None]), place(np.int32(size), self.mesh))
        return np.asarray(self.programs[_pull_back].result()(self._jacobian, *arguments))[:size]

    def spectrum(self, wavevectors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return Σ amplitude·(1, z)·exp(ik·z) for each wavevector (m, d), in an array (m, 1 + d)."""
        program = partial(
            self.programs[_spectrum].result(), self._loaded(len(amplitudes)), self._placed(amplitudes[None])
        )
        groups = np.resize(
            wavevectors.astype(np.float32), (-(-len(wavevectors) // _WAVES), _WAVES, wavevectors.shape[1])
        )
        real, imaginary = np.concatenate([np.asarray(program(place(group, self.mesh))) for group in groups], axis=1)
        return (real + 1j * imaginary)[: len(wavevectors)]

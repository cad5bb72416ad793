"""What one of many identical bosons does: the one-body density matrix, and the distance to another atom.

Hold all atoms but one at a sample of the density. Then ψ, normalised over that one's place, is an orbital u(r). The
one-body density matrix is N·E[u(r) u(r′)], and here u is tabulated on a grid.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.model.results.estimate import Estimate
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.stored import Network
from dgpe.network.training.state import gather
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, over_devices, place, replicated
from dgpe.parallel.process.watch import Watch

GROUPS = 8  # of samples that are independent of each other
_SIDES = {1: 128, 2: 40, 3: 20}  # of the grid, by the dimension
_POINTS_PER_ATOM = 8  # along a line, at least
_WORK = 2**31  # activations, for all groups together
_ORBITALS = (32, 512)  # the fewest and the most in a group
_AT_ONCE = {False: 2**18, True: 2**27}  # activations, on a CPU and on a GPU
_MARGIN = 0.15  # of the span of all walkers, on each side
_PARTNERS = 4  # of the atom, whose distances are counted
_BINS = 48


class OneAtom(NamedTuple):
    """The measured quantities. Each distribution integrates to 1, and has its error bars along a first axis."""

    condensate_fraction: Estimate
    lines: list[np.ndarray]
    density: np.ndarray
    distances: np.ndarray
    pair_distribution: np.ndarray
    uncorrelated: np.ndarray  # the same for two independent atoms of that density


def _log_orbitals(
    wavefunction: Ansatz, chunk: int, parameters: Array, constants: AnsatzConstants, grid: Array, samples: Array
) -> Array:
    """Evaluate log |ψ| and its sign with the first atom of each sample (d, n) at each point of the grid (axes, G).

    The result has the shape (n, G, 2).
    """
    size = grid.shape[1]
    others = samples[len(grid) :]

    def at(numbers: Array) -> Array:
        points = jnp.concatenate([grid[:, numbers % size], others[:, numbers // size]])
        channels = wavefunction.values(parameters, constants, points)
        return jnp.concatenate(nodes.logarithms(wavefunction.structure, constants, points, channels)).T

    total = size * samples.shape[1]
    numbers = jnp.arange(-(-total // chunk) * chunk).reshape(-1, chunk) % total
    return jax.lax.map(at, numbers).reshape(-1, 2)[:total].reshape(-1, size, 2)


class Orbitals:
    """Tabulates the orbitals on the devices. It starts compiling when it is made."""

    def __init__(self, like: Network, atoms: int, mesh: Mesh) -> None:
        self.atoms = atoms
        self.mesh = mesh
        self.dimension = like.domain.dimension // atoms
        self.side = max(_SIDES[self.dimension], _POINTS_PER_ATOM * atoms * (self.dimension == 1))
        activations = like.wavefunction.activations
        wanted = np.clip(_WORK // (GROUPS * activations * self.side**self.dimension), *_ORBITALS)
        self.count = -(-int(wanted) // mesh.size) * mesh.size
        chunk = min(max(64, _AT_ONCE[Hardware.of(mesh).is_gpu] // activations), self.count * self.side**self.dimension)
        function = partial(_log_orbitals, like.wavefunction, chunk)
        program = jax.jit(over_devices(function, mesh, (REPLICATED, REPLICATED, REPLICATED, COLUMNS), SHARDED))
        arguments = self._arguments(like, np.zeros((self.count, like.domain.dimension)))
        self.program: Future[Compiled] = compile_later(
            program, *arguments, heavy=True, identity=("orbitals", like.wavefunction, chunk)
        )

    def _box(self, network: Network) -> Domain:
        return Domain(*(part[: self.dimension] for part in vars(network.domain).values()))

    def lines(self, network: Network) -> list[np.ndarray]:
        """Return the middles of even cells along each axis, which cover the cloud."""
        box = self._box(network)
        places = network.walkers.reshape(-1, self.dimension)
        margins = np.where(box.periodic, np.inf, _MARGIN * np.ptp(places, axis=0))
        lower = np.maximum(box.lower, places.min(axis=0) - margins)
        upper = np.minimum(box.upper, places.max(axis=0) + margins)
        return list(lower[:, None] + np.outer(upper - lower, (np.arange(self.side) + 0.5) / self.side))

    def _arguments(self, network: Network, samples: np.ndarray) -> tuple[Array, ...]:
        dtype = network.snapshot.parameters.dtype
        grid = _mesh_points(self.lines(network)) - network.center[: self.dimension]
        shared = replicated(self.mesh, network.snapshot.parameters, network.constants, grid.T.astype(dtype))
        return *shared, place((samples - network.center).T.astype(dtype), self.mesh, COLUMNS)

    def tabulate(self, network: Network, samples: np.ndarray, watch: Watch) -> np.ndarray:
        """Return the orbitals (count, G) for so many samples of the density, each with a sum of squares of 1."""
        logs, signs = np.moveaxis(gather(watch.result(self.program)(*self._arguments(network, samples))), 2, 0)
        logs = np.nan_to_num(logs, nan=-np.inf)
        return _normalised(np.nan_to_num(signs) * np.exp(logs - logs.max(axis=1, keepdims=True)))

    def summarize(
        self, network: Network, samples: Sequence[np.ndarray], orbitals: Sequence[np.ndarray], shift: float
    ) -> OneAtom:
        """Derive all from the groups. ψ lies within `shift` of the ground state, in norm."""
        lines = self.lines(network)
        shape = (self.side,) * self.dimension
        cell = math.prod(line[1] - line[0] for line in lines)
        fraction, error = _largest_eigenvalue(orbitals)
        every_other = (slice(None), *[slice(None, None, 2)] * self.dimension)
        coarse = [_normalised(one.reshape(-1, *shape)[every_other].reshape(len(one), -1)) for one in orbitals]
        of_grid = abs(_largest_eigenvalue(coarse)[0] - fraction) / 2
        # A sum over N atoms feels the error of ψ through its own spread.
        of_state = 2 * shift * (max(fraction * (1 - fraction), 0) / self.atoms) ** 0.5
        share = 2 * shift / self.atoms**0.5
        density = _with_errors([(one**2).mean(axis=0).reshape(shape) / cell for one in orbitals], share)
        distances, pairs, uncorrelated = self._distances(network, samples, orbitals)
        estimate = Estimate(min(fraction, 1.0), math.hypot(error, of_grid, of_state, 1e-7))
        return OneAtom(
            estimate, lines, density, distances, _with_errors(pairs, share), _with_errors(uncorrelated, share)
        )

    def _distances(
        self, network: Network, samples: Sequence[np.ndarray], orbitals: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Return the middles of the bins, and each group's distributions with its own partners and with another's."""
        box = self._box(network)
        lines = self.lines(network)
        grid = _mesh_points(lines)
        spans = np.array([self.side * (line[1] - line[0]) for line in lines])
        farthest = np.linalg.norm(spans * np.where(box.periodic, 0.5, 0.75 if self.dimension > 1 else 1))
        edges = np.linspace(0, farthest, max(_BINS, 2 * self.atoms * (self.dimension == 1)) + 1)

        def counted(group: np.ndarray, of_atom: np.ndarray) -> np.ndarray:
            partners = group.reshape(len(group), -1, self.dimension)[:, 1 : 1 + _PARTNERS].swapaxes(0, 1)
            total = np.zeros(len(edges) - 1)
            for places in partners:
                distances = np.sqrt(np.square(box.shortest(grid - places[:, None])).sum(axis=2))
                total += np.histogram(distances, len(total), (0, float(farthest)), weights=of_atom**2)[0]
            return total / (max(len(partners), 1) * len(group) * edges[1])

        others = [*orbitals[1:], orbitals[0]]
        return edges[1:] - edges[1] / 2, list(map(counted, samples, orbitals)), list(map(counted, samples, others))


def _mesh_points(lines: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _with_errors(groups: Sequence[np.ndarray], share: float) -> np.ndarray:
    mean = np.mean(groups, axis=0)
    return np.array([mean, np.hypot(np.std(groups, axis=0, ddof=1) / len(groups) ** 0.5, share * mean.max())])


def _natural_orbital(orbitals: np.ndarray) -> np.ndarray:
    """Return the leading eigenvector of E[u uᵀ], from the smaller of the two Gram matrices."""
    if len(orbitals) >= orbitals.shape[1]:
        return np.linalg.eigh(orbitals.T @ orbitals)[1][:, -1]
    return _normalised(np.linalg.eigh(orbitals @ orbitals.T)[1][:, -1:].T @ orbitals)[0]


def _largest_eigenvalue(groups: Sequence[np.ndarray]) -> tuple[float, float]:
    """Noise raises the eigenvalue of the samples that chose the eigenvector, and lowers that of others as much."""
    halves = [np.concatenate(groups[start::2]) for start in (0, 1)]
    vectors = list(map(_natural_orbital, halves))
    own, other = (
        np.array([np.mean((group @ vectors[(number + flip) % 2]) ** 2) for number, group in enumerate(groups)])
        for flip in (0, 1)
    )
    middle = (own + other) / 2
    return float(middle.mean()), math.hypot(middle.std(ddof=1) / len(groups) ** 0.5, (own - other).mean() / 2)

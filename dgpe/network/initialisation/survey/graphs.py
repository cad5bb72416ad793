"""The graph network that suits a problem: its nodes, what each sees, and its untrained numbers."""

import math
from typing import Any, NamedTuple

import numpy as np

from dgpe.config.schema import Scales
from dgpe.model.domain import Domain
from dgpe.model.pair_state import PairState, Radial
from dgpe.model.problem import Problem
from dgpe.network.ansatz.one_body import offsets_from_bumps
from dgpe.network.ansatz.structure import Graph, NodeConstants, PairConstants, Table, blank_node_constants
from dgpe.network.initialisation.survey import couplings
from dgpe.network.initialisation.survey.couplings import Probes

_MOST_NEIGHBOURS = 12  # that a node sees
_NOTABLE_BOND = 1e-2  # of the strongest
_BUMPS_OF_A_COORDINATE = 10
_BUMPS_OF_AN_ATOM = {1: 24, 2: 16, 3: 12}  # along each axis, by its dimension
_FARTHEST_PAIR = 6  # in widths of the cloud
_PAIR_BUMPS_PER_E_FOLD = 4.5  # of the distance
_FEWEST_PAIR_BUMPS = 10


class FoundGraph(NamedTuple):
    """A graph with its constants."""

    graph: Graph
    constants: NodeConstants


def is_sum_over_nodes(problem: Problem, scales: Scales) -> bool:
    """Tell whether V is a sum over pairs of nodes, which are identical atoms or coordinates with few bonds each."""
    probes = Probes.of(problem, scales)
    with np.errstate(all="ignore"):
        if couplings.identical_atoms(probes) is not None:
            return True
        strengths = probes.strengths()
        bonds = np.count_nonzero(strengths > _NOTABLE_BOND * strengths.max(), axis=1)
        is_sparse = bonds.max() <= _MOST_NEIGHBOURS and bonds.min() < problem.dimension - 1
        return bool(np.isfinite(strengths).all() and is_sparse and probes.is_pairwise())


def find_graph(problem: Problem, scales: Scales) -> FoundGraph:
    """Take identical atoms as the nodes if the problem has any, and else its coordinates."""
    if bosons := problem.bosons:
        axes = np.arange(problem.dimension).reshape(bosons.count, -1)
        is_flat = bosons.mean_field.flat_axes
        return _of_atoms(problem, scales, axes, is_flat, bosons.potential, bosons.contact)
    probes = Probes.of(problem, scales)
    if problem.is_linear and (atoms := couplings.identical_atoms(probes)) is not None:
        is_flat = np.zeros(atoms.shape[1], bool)
        return _of_atoms(problem, scales, atoms, is_flat, _pair_potential(probes, scales, atoms), 0.0)
    return _of_coordinates(problem, scales, probes)


def _envelope(problem: Problem, scales: Scales, axes: np.ndarray, classes: np.ndarray) -> dict[str, Any]:
    """Give the nodes of a class one Gaussian, which covers those that the survey has found for them."""
    centers = np.array(scales.center)[axes]
    sharing = (classes[:, None] == classes) / np.bincount(classes)[classes]
    origins = sharing @ centers
    variances = sharing @ (np.diag(scales.covariance)[axes] + (centers - origins) ** 2)
    return {
        "origins": origins - centers,
        "inverse_widths": ~problem.domain.periodic[axes] / np.sqrt(variances),
        "wall_steepness": np.array((scales.energy / len(axes)) ** 0.5),
    }


def _of_coordinates(problem: Problem, scales: Scales, probes: Probes) -> FoundGraph:
    domain = problem.domain
    d = problem.dimension
    strengths = probes.strengths()
    if not np.isfinite(strengths).all():
        strengths = 1 - np.eye(d)
    if not problem.is_linear:  # the mean field couples all
        strengths = np.maximum(strengths, (0.1 * strengths.max() or 1) * (1 - np.eye(d)))
    distances = couplings.distances_along(strengths)
    steps = np.round(np.nan_to_num(distances, posinf=0)).astype(int)
    neighbours = _neighbourhoods(distances, steps)
    classes = probes.classes([[axis for axis in row if axis >= 0] for row in neighbours])
    graph = Graph(
        axes=tuple((axis,) for axis in range(d)),
        classes=tuple(classes),
        bumps=_BUMPS_OF_A_COORDINATE,
        waves=int(domain.periodic.any()),
        neighbours=neighbours,
        steps=tuple(map(tuple, steps.tolist())),
    )
    fundamentals = (2 * np.pi / domain.lengths * domain.periodic)[:, None][:, : graph.waves]
    constants = blank_node_constants(graph)._replace(
        wavevectors=fundamentals[..., None],
        phases=fundamentals * np.array(scales.center)[:, None],
        **_envelope(problem, scales, np.array(graph.axes), np.array(classes)),
    )
    return FoundGraph(graph, constants)


def _neighbourhoods(distances: np.ndarray, steps: np.ndarray) -> Table:
    """List each node and then as many shells as it can afford to see, the first one at least in part.

    A shell has the same places at all nodes, so that one kernel serves them all. −1 fills the empty places.
    """
    shells = np.unique(steps[steps > 0])
    sizes = (steps == shells[:, None, None]).sum(axis=2).max(axis=1).clip(max=_MOST_NEIGHBOURS)
    is_seen = np.cumsum(sizes) <= _MOST_NEIGHBOURS
    rows = []
    for axis in range(len(steps)):
        nearest = couplings.nearest_first(distances, axis, 1 + _MOST_NEIGHBOURS)
        row = [axis]
        for shell, size in zip(shells[is_seen], sizes[is_seen].tolist()):
            members = [other for other in nearest if steps[axis, other] == shell]
            row += members + [-1] * (size - len(members))
        rows.append(tuple(row))
    return tuple(rows)


def _pair_potential(probes: Probes, scales: Scales, axes: np.ndarray) -> Radial:
    """Return V as one atom moves away from another, less the same with that other atom out of the way."""
    domain = probes.problem.domain
    axis, other_axis = axes[:2, 0]

    def potential(distances: np.ndarray) -> np.ndarray:
        points = np.tile(scales.center, (2, len(distances), 1))
        points[..., axes[1]] = points[..., axes[0]]
        points[..., axis] += distances
        points[1, :, other_axis] -= domain.lengths[other_axis] / 2.5
        near, far = probes.potential(domain.wrap(points))
        return near - far

    return potential


def _of_atoms(
    problem: Problem, scales: Scales, axes: np.ndarray, is_flat: np.ndarray, potential: Radial | None, contact: float
) -> FoundGraph:
    """`is_flat` marks the axes of an atom along which no trap acts."""
    count, d = axes.shape
    domain = problem.domain
    box = Domain(domain.lower[axes[0]], domain.upper[axes[0]], domain.periodic[axes[0]])
    classes = np.zeros(count, int)
    envelope = _envelope(problem, scales, axes, classes)
    widths = np.where(box.periodic, box.lengths / 12**0.5, 1 / (envelope["inverse_widths"][0] + box.periodic))
    spacing = float(np.prod(12**0.5 * widths) / count) ** (1 / d)
    state = PairState.of(potential, contact, d, spacing)
    farthest = np.linalg.norm(
        np.where(box.periodic, box.lengths / np.pi, np.minimum(box.lengths, _FARTHEST_PAIR * widths))
    )
    length = min(state.length, float(farthest) / 2)
    extent = math.log1p(farthest**2 / (length * (length + farthest)))

    of_trap = [row[axes[0]] for row in np.array(scales.wavevectors) if not np.delete(row, axes[0]).any()]
    waves = np.reshape([*of_trap, *np.diag(2 * np.pi / box.lengths)[box.periodic & ~is_flat]], (-1, d))
    graph = Graph(
        axes=tuple(map(tuple, axes.tolist())),
        classes=tuple(classes.tolist()),
        bumps=_BUMPS_OF_AN_ATOM[d],
        waves=len(waves),
        pair_bumps=max(_FEWEST_PAIR_BUMPS, math.ceil(_PAIR_BUMPS_PER_E_FOLD * extent)),
        has_power=bool(state.power),
    )
    sums = _spread_of_sums(graph, box, widths, length, extent)
    pair = PairConstants._make(
        map(np.array, [length, extent, 1.0 * state.is_smooth, state.cusp * length, state.power, *sums])
    )
    phases = np.array(scales.center)[axes] @ waves.T
    return FoundGraph(
        graph, NodeConstants(wavevectors=np.tile(waves, (count, 1, 1)), phases=phases, pair=pair, **envelope)
    )


def _spread_of_sums(
    graph: Graph, box: Domain, widths: np.ndarray, length: float, extent: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `means` and the `scales` of `PairConstants`, roughly and for independent atoms."""
    random = np.random.default_rng(0)
    shape = (4096, box.dimension)
    chords = box.lengths / np.pi * np.sin(np.pi * random.random(shape))
    distances = np.linalg.norm(np.where(box.periodic, chords, 2**0.5 * widths * random.normal(size=shape)), axis=1)
    positions = np.log1p(distances**2 / (length * (length + distances))) / extent
    bumps = np.exp(-(offsets_from_bumps(positions, graph.pair_bumps) ** 2))
    partners = len(graph.axes) - 1
    return partners * bumps.mean(axis=1), 0.7 / np.sqrt(1 + partners * bumps.var(axis=1))

"""The highest density of a state, which lies between the points of its grid."""

from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import contract
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.sampling import sampled
from dgpe.grid.operators import GridWave

# Chebyshev's nodes, in spacings from a point. So many follow the grid's shortest wave to eight digits.
_NODES = np.cos(np.pi * (np.arange(15) + 0.5) / 15)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES))
_SEARCH_LINE = np.linspace(-1, 1, 9)
_ROUND_OFF = 1e-11  # by which the summits of a uniform gas differ
_SUMMITS_PER_ROW = 4
_MOST_SUMMITS = 12  # that are examined


class _Summit(NamedTuple):
    height: float
    rise: float  # the most by which such a summit can exceed the point that is nearest to it, as a factor


def _highest_in_rows(equation: Equation, psi: Array) -> tuple[None, Array]:
    """Return the density at the highest local maxima of each row of the first axis, and their flat indices there."""
    space = equation.space
    xp = space.xp
    wave = GridWave(equation, psi)
    density = wave.cropped(wave.total)[0]
    is_summit = density >= 0
    for along in range(1, density.ndim):
        is_summit &= (density >= xp.roll(density, 1, along)) & (density >= xp.roll(density, -1, along))
    rows = xp.where(is_summit, density, 0).reshape(len(density), -1)
    found = []
    for _ in range(min(_SUMMITS_PER_ROW, rows.shape[1])):
        places = rows.argmax(axis=1)
        found.append(xp.stack([rows.max(axis=1), 1.0 * places]))
        rows = xp.where(xp.arange(rows.shape[1]) == places[:, None], 0, rows)
    return None, space.total(space.spread(xp.stack(found, axis=1), space.basis.shape[0]))


def _summit_near(equation: Equation, psi: Array, index: tuple[int, ...]) -> _Summit:
    """Climb a polynomial through ψ in the cells around a point."""
    axes = equation.space.axes
    patch = sampled(equation, psi, [axis.points[i] + axis.spacing * _NODES for axis, i in zip(axes, index)])

    def densities(lines: np.ndarray) -> np.ndarray:
        values: Array = patch
        for along, line in enumerate(lines, 1):
            values = contract(np, np.vander(line, len(_NODES)) @ _TO_COEFFICIENTS, values, along)
        return (np.abs(values) ** 2).sum(axis=0)

    limits = np.array([[-1.0], [1.0]])
    if inside := equation.problem.inside:
        start = [axis.points[i] for axis, i in zip(axes, index)]
        to_edges = (np.array([inside.lower, inside.upper]) - start) / equation.space.basis.spacings
        limits = np.where(inside.periodic, limits, np.clip(to_edges, -1, 1))
    place = np.zeros(len(axes))
    for width in 0.25 ** np.arange(8):
        lines = np.clip(place[:, None] + width * _SEARCH_LINE, *limits[..., None])
        density = densities(lines)
        place = lines[np.arange(len(axes)), np.unravel_index(density.argmax(), density.shape)]
    half_a_cell_away = densities(place[:, None] + [-0.5, 0.5]).min()
    return _Summit(float(density.max()), float(density.max() / (half_a_cell_away + 1e-300)))


def peak_density(equation: Equation, psi: Array) -> float:
    """Find it. Among fringes or the sites of a lattice, it need not lie beside the highest point."""
    basis = equation.space.basis
    heights, places = np.asarray(equation.run(_highest_in_rows, psi)[1])
    best = _Summit(0.0, np.inf)
    examined: list[np.ndarray] = []
    for rank, row in zip(*np.unravel_index(np.argsort(-heights, axis=None, kind="stable"), heights.shape)):
        if heights[rank, row] * best.rise < (1 + _ROUND_OFF) * best.height or len(examined) == _MOST_SUMMITS:
            break
        index = np.unravel_index(row * (basis.size // basis.shape[0]) + int(places[rank, row]), basis.shape)
        if all(np.abs(other - index).max() > 1 for other in examined):
            examined.append(np.array(index))
            best = max(best, _summit_near(equation, psi, index))
    return best.height

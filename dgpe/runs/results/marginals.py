"""The density summed over some axes, as a camera sees it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.legendre import leggauss

from dgpe.errors import InputError, suggestion
from dgpe.grid.discretisation import line_maps
from dgpe.grid.discretisation.axis import Axis
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.cells import sparse_product
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ground_state.stored import GridState
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.model.domain import Domain, axis_names, axis_numbers
from dgpe.runs.results.states import StoredState, evaluated, weighted_samples
from dgpe.units.quantities import quantity

if TYPE_CHECKING:
    from xarray import DataArray

Pixel = float | str | Sequence[float | str] | None

_POINTS = (1024, 256, 64)  # along each of 1 to 3 axes that are kept, at least
_NETWORK_POINTS = (2047, 255, 95)  # of the grid on which a network of 1 to 3 axes is tabulated
_BINS = (100, 40, 16)  # across the cloud, for samples
_SAMPLES = 2**20
_SAMPLES_FOR_A_BOX = 2**14
_CLOUD_RADIUS = 9  # in its rms sizes
_FINENESS = 2  # of the points that hold all waves of a density
_GAUSS_NODES = 3  # for each spacing of the points at which that is interpolated


def marginal(
    state: StoredState, names: Sequence[str], pixel: Pixel, component: int | None, error: float, length: float | None
) -> "DataArray":
    """See `Solution.marginal`. The state has a relative `error`, and `length` is the solver's unit in µm, if any."""
    from xarray import DataArray

    box = state.domain
    kept = _axes(names, box.dimension)
    pixels = _pixels(pixel, len(kept), length)
    if component is not None and component not in range(state.components):
        raise InputError(f"component = {component}: this state has the components 0 to {state.components - 1}.")
    chosen = slice(None) if component is None else slice(component, component + 1)
    if isinstance(state, GridState) or box.dimension <= 3:
        on_grid = state if isinstance(state, GridState) else _tabulated(state)
        lines = _pixel_centres(box, kept, pixels) if pixels else _points(box, kept, on_grid.basis)
        values = _on_grid(on_grid, kept, lines, pixels or [0.0] * len(kept), chosen)
        errors = np.full_like(values, error * values.max())
    else:
        points, psi, weights = weighted_samples(state, _SAMPLES)
        weights = weights * (np.abs(psi[chosen]) ** 2).sum(axis=0) / ((np.abs(psi) ** 2).sum(axis=0) + 1e-300)
        pixels = pixels or (_cloud(box, points, weights).lengths[kept] / _BINS[len(kept) - 1]).tolist()
        lines = _pixel_centres(box, kept, pixels)
        edges = [np.append(line, line[-1] + size) - size / 2 for line, size in zip(lines, pixels)]
        values, squares = (np.histogramdd(points[:, kept], edges, weights=weights**power)[0] for power in (1, 2))
        errors = np.hypot((squares + (weights**2).max()) ** 0.5, error * values.max()) / math.prod(pixels)
        values = values / math.prod(pixels)
    scale = length or 1.0
    shown = [axis_names(box.dimension)[axis] for axis in kept]
    units = {"units": f"um^-{len(kept)}" if length else "1"}
    coordinates = {name: ([name], scale * line, {"units": "um" if length else "1"}) for name, line in zip(shown, lines)}
    coordinates["error"] = (shown, errors / scale ** len(kept), units)
    return DataArray(values / scale ** len(kept), coordinates, shown, "density", units)


def _axes(names: Sequence[str], dimension: int) -> list[int]:
    known = axis_numbers(dimension)
    for name in (name for name in names if not isinstance(name, str) or name not in known):
        raise InputError(f"This run has no axis {name!r}. {suggestion(str(name), axis_names(dimension))}")
    axes = [known[name] for name in names]
    if not 1 <= len(set(axes)) == len(axes) <= 3:
        raise InputError('Name one to three different axes to keep, as in marginal("x", "y").')
    return axes


def _pixels(pixel: Pixel, axes: int, length: float | None) -> list[float]:
    """Return their size along each axis in the solver's unit, or nothing for values at points."""
    given = [] if pixel is None else np.ravel(np.array(pixel, object)).tolist()
    if length:
        given = [1e6 * quantity(one, "m", "pixel", "2 um") if isinstance(one, str) else one for one in given]
    if len(given) not in (0, 1, axes) or not all(isinstance(one, int | float) and 0 < one < math.inf for one in given):
        raise InputError(f"pixel = {pixel!r}: give one positive length, or one for each of the {axes} axes.")
    return [one / (length or 1) for one in given] * (axes if len(given) == 1 else 1)


def _points(box: Domain, kept: list[int], basis: Basis) -> list[np.ndarray]:
    counts = np.maximum(_POINTS[len(kept) - 1], box.lengths / basis.spacings * (2 if len(kept) < 3 else 1))[kept]
    counts = np.minimum(counts.round(), MAX_EXPORT_POINTS ** (1 / len(kept))).astype(int)
    return [np.linspace(box.lower[axis], box.upper[axis], count, endpoint=False) for axis, count in zip(kept, counts)]


def _pixel_centres(box: Domain, kept: list[int], pixels: list[float]) -> list[np.ndarray]:
    """They lie at multiples of the size, and the pixels cover the box."""
    first = np.floor(box.lower[kept] / pixels + 0.5 + 1e-9)
    last = np.ceil(box.upper[kept] / pixels - 0.5 - 1e-9)
    if np.prod(last - first + 1) > MAX_EXPORT_POINTS / _GAUSS_NODES:
        raise InputError(f"That makes {np.prod(last - first + 1):.2g} pixels, which are too many. Take larger ones.")
    return [size * np.arange(start, stop + 1) for size, start, stop in zip(pixels, first, last)]


def _cloud(box: Domain, points: np.ndarray, weights: np.ndarray) -> Domain:
    """Cut a box down to where some weighted points lie."""
    center = np.average(points, axis=0, weights=weights)
    radii = _CLOUD_RADIUS * np.average((points - center) ** 2, axis=0, weights=weights) ** 0.5
    lower = np.where(box.periodic, box.lower, np.maximum(box.lower, center - radii))
    return Domain(lower, np.where(box.periodic, box.upper, np.minimum(box.upper, center + radii)), box.periodic)


def _tabulated(state: StoredState) -> GridState:
    points, _, weights = weighted_samples(state, _SAMPLES_FOR_A_BOX)
    dimension = state.domain.dimension
    basis = Basis(_cloud(state.domain, points, weights), [_NETWORK_POINTS[dimension - 1]] * dimension)
    psi = basis.tabulate(lambda places: np.asarray(evaluated(state, state.psi, places, 0)).reshape(len(places), -1).T)
    return GridState.from_values(basis, psi / (np.linalg.norm(psi) * basis.cell**0.5))


def _on_grid(
    state: GridState, kept: list[int], lines: list[np.ndarray], pixels: list[float], components: slice
) -> np.ndarray:
    """The sum over a grid's own points is exact. Along the other axes the density has twice the waves of ψ."""
    axes = state.basis.axes
    nodes = {axis: line_maps.positions(axes[axis], _FINENESS, None) for axis in kept}
    psi = state.values[components]
    for axis, one in nodes.items():
        assert one.map is not None
        psi = one.map(psi, axis + 1)
    summed = [axis for axis in range(len(axes)) if axis not in kept]
    squares = psi.real**2 + psi.imag**2
    for axis in summed if state.inside else ():
        squares = squares * Space(state.basis).line(state.basis.shares_in(state.domain)[axis], axis)
    density = np.einsum(squares, [len(axes), *range(len(axes))], kept)
    for along, (axis, line, pixel) in enumerate(zip(kept, lines, pixels)):
        ends = (state.domain.lower[axis], state.domain.upper[axis])
        density = _pixel_means(*_tripled(nodes[axis].axis, density, along), ends, line, pixel, along)
    return np.maximum(density, 0) * state.basis.spacings[summed].prod()


def _tripled(axis: Axis, density: np.ndarray, along: int) -> tuple[Axis, np.ndarray]:
    """Take a density to points so close that local polynomials follow it to all digits. It is even about a wall."""
    values = np.moveaxis(density, along, 0)
    if not axis.periodic:
        wall = np.zeros_like(values[:1])
        values = np.concatenate([wall, values, wall, values[::-1]])
    finer = 3 * np.fft.irfft(np.fft.rfft(values, axis=0), 3 * len(values), axis=0)
    finer = np.roll(finer, 1, axis=0) if axis.periodic else finer[1 : 3 * axis.cells]
    return replace(axis, size=len(finer)), np.moveaxis(finer, 0, along)


def _pixel_means(
    axis: Axis, density: np.ndarray, ends: tuple[float, float], centres: np.ndarray, pixel: float, along: int
) -> np.ndarray:
    """Average over the pixels along one axis, or interpolate if they have no size. Outside the box there is nothing."""
    from scipy.sparse import csr_array

    starts, stops = (np.clip(centres + side * pixel / 2, *ends) for side in (-1, 1))
    panels = max(1, math.ceil(min(pixel, axis.length) / axis.spacing))
    nodes, weights = leggauss(_GAUSS_NODES if pixel else 1)
    shares = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    inside = (stops - starts) / pixel if pixel else 1.0 * (starts == centres)
    entries = np.outer(inside, np.tile(weights, panels) / (2 * panels))
    means = csr_array((entries.ravel(), (np.arange(len(centres)).repeat(len(shares)), np.arange(entries.size))))
    x = starts[:, None] + np.outer(stops - starts, shares)
    return sparse_product(means @ line_maps.local_interpolation(axis, x.ravel(), parity=1), density, along)

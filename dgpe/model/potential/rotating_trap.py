"""Whether a trap that turns still has a well, and where that well's barrier is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.model.approximations.uniform import even_chemical_potential
from dgpe.model.potential.barrier import Barrier
from dgpe.model.problem import Problem

_TABLE_SIDE = {2: 255, 3: 63}
_RAY_PLACES = np.array([0.6, 0.8, 0.99])  # as shares of the way to a wall
# A wall or a pocket is out of the cloud's reach if this many times the atoms would stay below it.
_SAFE_ATOMS = 4


class _Landscape(NamedTuple):
    """One component's potential on a table, which spans the box in up to three dimensions, and else one plane."""

    axes: list[int]
    lines: list[np.ndarray]
    values: np.ndarray
    is_wall: np.ndarray  # whether each point lies on a wall of an axis that turns

    @property
    def lowest_wall(self) -> float:
        return float(self.values[self.is_wall].min())

    @property
    def spacings(self) -> np.ndarray:
        return np.array([line[1] - line[0] for line in self.lines])


def with_barriers(problem: Problem) -> Problem:
    """Return the problem with a barrier round each well that rotation has made a local one.

    A box whose walls hold the cloud is left as it is, and so is a trap that outgrows the centrifugal energy.

    Raises:
        InputError: No well that could hold the cloud survives the centrifugal energy.
    """
    barriers = []
    for plane in problem.turning_planes:
        for component in range(problem.components):
            if barrier := _find_barrier(problem, plane, component):
                barriers.append(barrier)
    return replace(problem, barriers=tuple(barriers)) if barriers else problem


def _find_barrier(problem: Problem, plane: int, component: int) -> Barrier | None:
    at_rest, turning = _tabulate(problem, plane, component)
    if _holds(problem, turning, turning.values < turning.lowest_wall, turning.lowest_wall, _SAFE_ATOMS):
        return None
    is_trap = _holds(problem, at_rest, at_rest.values < at_rest.lowest_wall, at_rest.lowest_wall, 1)
    if not is_trap and problem.turning_periodic_axes[2 * plane : 2 * plane + 2].any():
        raise InputError(
            "problem.rotation needs walls on both axes of its plane, or a trap that keeps the cloud far from their "
            "ends: it has no meaning across a periodic edge."
        )
    spill_levels = _spill_levels(turning)
    well = _deepest_well(turning, spill_levels, least_depth=1e-9 * float(np.ptp(at_rest.values)))
    if well is None:
        _refuse_unless_walls_hold(problem, plane, component, is_trap)
        return None
    level = float(spill_levels[well].max())
    pockets = spill_levels < level
    if not is_trap or not pockets.any():
        return None
    if _atoms_below(problem, turning, well, level) < 1:
        raise InputError(
            f"{_rate(problem, plane)} leaves a well that is too shallow for this many atoms, which would spill over "
            "its barrier. Rotate more slowly, deepen the trap, or take fewer atoms."
        )

    from scipy.ndimage import distance_transform_edt

    to_pockets, to_well = (distance_transform_edt(~region, turning.spacings) for region in (pockets, well))
    return Barrier(component, turning.axes, turning.lines, to_pockets < to_well, level, turning.lowest_wall)


def _middle(problem: Problem) -> np.ndarray:
    """Return the origin, or the centre of the box along an axis that does not contain it."""
    domain = problem.domain
    return np.where((domain.lower < 0) & (domain.upper > 0), 0, domain.middle)


def _tabulate(problem: Problem, plane: int, component: int) -> tuple[_Landscape, _Landscape]:
    """Tabulate V, and V less the centrifugal energy, as far as an automatic box could grow up to a barrier."""
    domain = problem.domain
    limits = problem.limits or domain
    lower = np.where(np.isfinite(limits.lower), limits.lower, domain.lower)
    upper = np.where(np.isfinite(limits.upper), limits.upper, domain.upper)
    turning_axes = [2 * plane, 2 * plane + 1]
    axes = list(range(problem.dimension)) if problem.dimension <= 3 else turning_axes
    fractions = np.linspace(1e-6, 1 - 1e-6, _TABLE_SIDE[len(axes)])
    lines = [lower[axis] + (upper[axis] - lower[axis]) * fractions for axis in axes]

    shape = (len(fractions),) * len(axes)
    points = np.tile(_middle(problem), (len(fractions) ** len(axes), 1))
    points[:, axes] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(axes))
    is_wall = np.zeros(shape, bool)
    is_wall[[0, -1]] = is_wall[:, [0, -1]] = True
    potentials = np.clip(np.nan_to_num(problem.raw_values(points), nan=1e100), -1e100, 1e100)
    at_rest = potentials[component % len(potentials)]
    turning = at_rest - np.asarray(problem.centrifugal_potential(points))[component]
    return (
        _Landscape(axes, lines, at_rest.reshape(shape), is_wall),
        _Landscape(axes, lines, turning.reshape(shape), is_wall),
    )


def _atoms_below(problem: Problem, landscape: _Landscape, region: np.ndarray, level: float) -> float:
    """Return the share of the atoms that a region takes up to a level, in the Thomas-Fermi approximation.

    It is infinite without repulsion, and where the table spans only a plane.
    """
    densities = np.geomspace(1e-16, 1e12, 200)
    rises = np.maximum.accumulate(even_chemical_potential(problem.terms, problem.components, densities).clip(0))
    if not rises[-1] > 0 or len(landscape.axes) < problem.dimension:
        return np.inf
    return float(np.interp(level - landscape.values[region], rises, densities).sum() * landscape.spacings.prod())


def _holds(problem: Problem, landscape: _Landscape, region: np.ndarray, level: float, atoms: float) -> bool:
    """Tell whether a region keeps this multiple of the atoms, and of their zero-point energy, below a level."""
    if not region.any():
        return False
    area = region.reshape(*region.shape[:2], -1).any(axis=2).sum() * landscape.spacings[:2].prod()
    zero_point = np.pi**2 / (area * problem.masses.min())  # that of a square with this area
    depth = level - landscape.values[region].min()
    return bool(depth > atoms * zero_point and _atoms_below(problem, landscape, region, level) > atoms)


def _spill_levels(landscape: _Landscape) -> np.ndarray:
    """Find, for each point, the level to which water there would rise before it ran off to a wall."""
    levels = np.where(landscape.is_wall, landscape.values, np.inf)
    while True:
        before = levels.copy()
        for axis in range(levels.ndim):
            for direction in (1, -1):
                rows = np.moveaxis(levels, axis, 0)[::direction]
                ground = np.moveaxis(landscape.values, axis, 0)[::direction]
                for index in range(1, len(rows)):
                    rows[index] = np.maximum(ground[index], np.minimum(rows[index], rows[index - 1]))
        if np.array_equal(levels, before):
            return levels


def _deepest_well(landscape: _Landscape, spill_levels: np.ndarray, least_depth: float) -> np.ndarray | None:
    """Mark the points of the deepest well. The pits of a few points, which a table makes in a valley, do not count."""
    from scipy.ndimage import label

    depths = spill_levels - landscape.values
    labels = label(depths > least_depth)[0]
    is_well = (labels > 0) & (np.bincount(labels.ravel())[labels] >= 3**labels.ndim)
    if not is_well.any():
        return None
    return labels == labels.flat[np.where(is_well, depths, 0).argmax()]


def _refuse_unless_walls_hold(problem: Problem, plane: int, component: int, is_trap: bool) -> None:
    """Refuse a trap that has lost its well. One that is steeper than harmonic has it still, beyond the box."""
    domain = problem.domain
    middle = _middle(problem)
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    rays = np.zeros((len(angles), problem.dimension))
    rays[:, 2 * plane : 2 * plane + 2] = np.column_stack([np.cos(angles), np.sin(angles)])
    with np.errstate(divide="ignore"):
        lengths = np.abs(np.where(rays > 0, domain.upper - middle, middle - domain.lower) / rays).min(axis=1)
    radii = _RAY_PLACES[:, None] * lengths
    potentials = problem.raw_values((middle + radii[:, :, None] * rays).reshape(-1, problem.dimension))
    values = potentials[component % len(potentials)].reshape(radii.shape)

    # The square of the frequency that a harmonic trap with the same rise would have, on each stretch of each ray.
    inner, outer = 2 * np.diff(values, axis=0) / np.diff(radii**2, axis=0) / problem.masses[component]
    is_lost = outer <= problem.rotation_rates[plane] ** 2 * (1 + 1e-9)
    is_rising = (inner > 0) & (outer > 0)
    is_steeper = is_rising & (outer > 1.5 * inner)
    failing = is_lost & ~is_steeper & (is_rising | is_trap)
    if not failing.any():
        return
    advice = "Rotate more slowly, or add a steeper potential, such as a quartic one, and a box that has its minimum."
    if is_rising.all() and np.allclose(inner, outer, rtol=1e-2):
        frequency = _frequency_text(problem, np.sqrt(outer[failing].min()))
        raise InputError(
            f"{_rate(problem, plane)} is at or above the trap's frequency, {frequency}, so the cloud would fly to "
            f"the walls. {advice}"
        )
    raise InputError(
        f"At {_rate(problem, plane)} no well of the trap survives the centrifugal energy, so the cloud would fly to "
        f"the walls. {advice}"
    )


def _rate(problem: Problem, plane: int) -> str:
    return f"problem.rotation = {_frequency_text(problem, abs(problem.rotation_rates[plane]))}"


def _frequency_text(problem: Problem, frequency: float) -> str:
    if problem.laboratory is None:
        return f"{frequency:.4g}"
    return f"{frequency * problem.laboratory.angular_frequency / (2 * np.pi):.4g} Hz"

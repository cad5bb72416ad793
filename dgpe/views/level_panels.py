"""The pictures of a run's levels: their energies, and each one's ψ."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dgpe.runs.results.states import StoredState, weighted_samples
from dgpe.views.mode_panels import energy_unit
from dgpe.views.panels import Panel, draw_map
from dgpe.views.scene import Scene
from dgpe.views.slices import on_slice

_MOST_SHOWN = 17  # the highest ones
_POINTS = 120  # along each axis of a plane
_POINTS_ON_A_LINE = 800
_SAMPLES = 2048
_FAINT = 1e-3  # of the largest weight of a sample, below which it is not part of the cloud
_MARGIN = 0.1  # of the cloud's span, on each side


def level_panels(scene: Scene) -> list[Panel]:
    """Choose those of the first run, if it has several levels."""
    numbers = range(len(scene.first.solution.states))[-_MOST_SHOWN:]
    return [partial(energies, scene), *(partial(state, scene, one) for one in numbers)] if len(numbers) > 1 else []


def energies(scene: Scene, axes: Axes) -> None:
    """Draw each level's gap to the lowest."""
    solution = scene.first.solution
    factor, unit = energy_unit(scene)
    axes.plot([factor * gap.value for gap in solution.gaps], "_", markersize=14, markeredgewidth=2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="level", ylabel="gap (Hz)" if unit else "gap", title="Levels")


def _surroundings(level: StoredState) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a level's densest sample, and lines across its cloud. Each level may lie in a well of its own."""
    points, psi, weights = weighted_samples(level, _SAMPLES)
    occupied = points[weights > _FAINT * weights.max()]
    margins = _MARGIN * np.ptp(occupied, axis=0)
    lower = np.maximum(occupied.min(axis=0) - margins, level.domain.lower)
    upper = np.minimum(occupied.max(axis=0) + margins, level.domain.upper)
    lines = np.linspace(lower, upper, _POINTS if len(lower) > 1 else _POINTS_ON_A_LINE).T
    return points[np.linalg.norm(psi, axis=0).argmax()], list(lines)


def state(scene: Scene, number: int, axes: Axes) -> None:
    """Draw a level's strongest component: along the axis, or in its most structured plane through its peak."""
    solution = scene.first.solution
    level = solution.states[number]._state
    peak, lines = _surroundings(level)
    cuts = [on_slice(level, peak, [axis], [line]) for axis, line in enumerate(lines)]
    plane = sorted(np.argsort([np.abs(np.diff(cut)).sum() / np.abs(cut).max() for cut in cuts])[-2:].tolist())
    psi = max(on_slice(level, peak, plane, [lines[axis] for axis in plane]), key=np.linalg.norm)
    name, values = ("|ψ|", np.abs(psi)) if np.iscomplexobj(psi) else ("ψ", psi)
    values = values / np.abs(values).max()
    places = [lines[axis] * scene.first.length for axis in plane]
    if scene.dimension == 1:
        axes.plot(places[0], values)
        axes.set(xlabel=scene.axis_label(0), ylabel=name, yticks=[0])
    else:
        draw_map(scene, axes, plane, places, values, name, (-1, 1), "RdBu_r")
    factor, unit = energy_unit(scene)
    axes.set_title(f"Level {number}: {solution.levels[number].scaled(factor).digits(most=7)}{unit}")

"""The pictures of a run's levels: their energies, and each one's ψ."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dgpe.grid.ground_state.stored import GridState
from dgpe.views.mode_panels import energy_unit
from dgpe.views.panels import Panel, draw_map
from dgpe.views.scene import Scene

_MOST_SHOWN = 17  # the highest ones
_POINTS = {1: 800, 2: 160, 3: 56, 4: 20}  # along each axis
_FAINT = 1e-4  # of the largest share of the atoms at one point, below which the picture of a level ends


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


def _lines_around(level: GridState) -> list[np.ndarray]:
    """Each level may lie in a well of its own."""
    occupied = np.nonzero(level.cell_shares > _FAINT * level.cell_shares.max())
    ends = (axis.points[[indices.min(), indices.max()]] for axis, indices in zip(level.basis.axes, occupied))
    return [np.linspace(lower, upper, _POINTS[len(occupied)]) for lower, upper in ends]


def state(scene: Scene, number: int, axes: Axes) -> None:
    """Draw a level's strongest component: along the axis, or in its most structured plane through its peak."""
    solution = scene.first.solution
    level = solution.states[number]._state
    lines = _lines_around(level)
    psi = max(level.on_mesh(lines), key=np.linalg.norm)
    name, values = ("|ψ|", np.abs(psi)) if np.iscomplexobj(psi) else ("ψ", psi)
    values = values / np.abs(values).max()
    places = [line * scene.first.length for line in lines]
    if scene.dimension == 1:
        axes.plot(places[0], values)
        axes.set(xlabel=scene.axis_label(0), ylabel=name, yticks=[0])
    else:
        slopes = [np.linalg.norm(np.diff(values, axis=axis)) for axis in range(scene.dimension)]
        plane = sorted(np.argsort(slopes)[-2:].tolist())
        peak = np.unravel_index(np.abs(values).argmax(), values.shape)
        cut = values[tuple(slice(None) if axis in plane else index for axis, index in enumerate(peak))]
        draw_map(scene, axes, plane, [places[axis] for axis in plane], cut, name, (-1, 1), "RdBu_r")
    factor, unit = energy_unit(scene)
    axes.set_title(f"Level {number}: {solution.levels[number].scaled(factor).digits(most=7)}{unit}")

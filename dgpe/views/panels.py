"""The pictures of a state: its densities, phase, spin and samples. Each draws on the axes that it is given."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from dgpe.grid.ground_state.stored import GridState
from dgpe.model.domain import axis_names
from dgpe.model.results.vortices import circulation, windings
from dgpe.model.spin import ladder, projections
from dgpe.views.scene import Scene

if TYPE_CHECKING:
    from dgpe.network.stored import Network

Panel = Callable[[Axes], None]

_LINE_STYLES = ("-", "--", ":", "-.")  # of the runs
_CUT_POINTS = 1200
_MAP_POINTS = 240
_EMPTY = 1e-6  # of the peak density, below which a phase is noise
_MOST_MARGINALS = 8


def panels_of(scene: Scene) -> list[Panel]:
    """Choose the panels that suit the first run."""
    state = scene.first.solution._state
    components = range(state.components)
    has_several = state.components > 1
    panels: list[Panel] = []
    if scene.dimension == 2:
        panels += [partial(density_map, scene, j) for j in components]
    elif scene.dimension == 3:
        panels += [partial(column_density, scene, None, plane) for plane in ([0, 1], [0, 2], [1, 2])]
        panels += [partial(column_density, scene, j, [0, 1]) for j in components if has_several]
    if scene.dimension <= 3:
        panels.append(partial(density_cut, scene))
    else:
        panels += [partial(marginals, scene), partial(joint_marginal, scene)]
        panels += [partial(density_map, scene, j) for j in components if has_several or scene.is_complex]
    if scene.is_complex and scene.dimension == 1:
        panels.append(partial(phase_cut, scene))
    elif scene.is_complex:
        panels += [partial(phase_map, scene, j) for j in components]
    if scene.first.has_spin and scene.dimension == 1:
        panels.append(partial(spin_cut, scene))
    elif scene.first.has_spin:
        panels += [partial(spin_map, scene, part) for part in (0, 1)]
    if not isinstance(state, GridState):
        panels.append(partial(walkers, scene))
    return panels


def _legend(axes: Axes, entries: int) -> None:
    """Leave room for it above the curves."""
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + (top - bottom) * 0.11 * min(entries, 6))
    axes.legend(loc="upper right", fontsize=8)


def density_cut(scene: Scene, axes: Axes) -> None:
    """Draw every component of every run along a line, each in a colour of its own."""
    for index, run in enumerate(scene.runs):
        places, psi = scene.psi_on_cut(run, _CUT_POINTS)
        for name, values in zip(run.component_names, psi):
            label = ", ".join(filter(None, [run.label[-24:] if len(scene.runs) > 1 else "", name]))
            style = _LINE_STYLES[index % len(_LINE_STYLES)]
            axes.plot(places, np.abs(values) ** 2, style, color=f"C{len(axes.lines)}", label=label)
    axis_label, where = scene.describe_cut()
    axes.set(xlabel=axis_label, ylabel=scene.density_label(), title="Density" + where)
    if len(axes.lines) > 1:
        _legend(axes, len(axes.lines))


def draw_map(
    scene: Scene,
    axes: Axes,
    plane: list[int],
    lines: Sequence[np.ndarray],
    values: np.ndarray,
    label: str,
    limits: tuple[float, float],
    colours: str = "magma",
) -> None:
    """Draw values in a plane, with their colour bar."""
    mesh = axes.pcolormesh(lines[0], lines[1], values.T, rasterized=True, cmap=colours, vmin=limits[0], vmax=limits[1])
    extents = np.ptp(lines, axis=1)
    if extents.max() < 4 * extents.min():  # true to shape, unless that leaves a sliver
        axes.set_aspect("equal")
    numbers = ScalarFormatter(useMathText=True)
    numbers.set_powerlimits((-3, 4))
    bar = axes.figure.colorbar(mesh, ax=axes, label=label, ticks=MaxNLocator(5), format=numbers, shrink=0.85, pad=0.03)
    bar.ax.yaxis.set_offset_position("left")
    axes.set(xlabel=scene.axis_label(plane[0]), ylabel=scene.axis_label(plane[1]))


def density_map(scene: Scene, component: int, axes: Axes) -> None:
    """Draw a component's density in the first plane. States of one atom share a scale, and species have their own."""
    lines, psi = scene.psi([0, 1], _MAP_POINTS)
    densities = np.abs(psi) ** 2
    peak = densities.max() if scene.first.has_spin else max(densities[component].max(), _EMPTY * densities.max())
    draw_map(scene, axes, [0, 1], lines, densities[component], scene.density_label(), (0, peak))
    axes.set_title("Density" + scene.of_component(component) + scene.where([0, 1]))


def column_density(scene: Scene, component: int | None, plane: list[int], axes: Axes) -> None:
    """Draw the density of one component, or of all, integrated across a plane."""
    (across,) = {0, 1, 2} - set(plane)
    lines, psi = scene.psi([0, 1, 2], 160 if isinstance(scene.first.solution._state, GridState) else 56)
    density = (np.abs(psi if component is None else psi[[component]]) ** 2).sum(axis=0)
    columns = np.asarray(np.trapezoid(density, lines[across], axis=across))
    draw_map(
        scene, axes, plane, [lines[axis] for axis in plane], columns, "∫" + scene.density_label(2), (0, columns.max())
    )
    axes.set_title(f"Column density along {'xyz'[across]}{scene.of_component(component)}")


def phase_map(scene: Scene, component: int, axes: Axes) -> None:
    """Draw a component's phase in the first plane, with a mark on each vortex."""
    lines, psi = scene.psi([0, 1], _MAP_POINTS)
    densities = np.abs(psi) ** 2
    is_filled = densities[component] > _EMPTY * densities.max()
    phases = np.where(is_filled, np.angle(psi[component]), np.nan)
    draw_map(scene, axes, [0, 1], lines, phases, "phase", (-np.pi, np.pi), "twilight")
    title = f"Phase{scene.of_component(component)}{scene.where([0, 1])}"
    if not is_filled.any():
        axes.set_title(f"{title}; empty")
        return
    solver_lines = [line / scene.first.length for line in lines]
    charges = windings(psi[component], solver_lines)
    for sign, marker in ((1, "o"), (-1, "s")):
        x, y = ((line[cells] + line[cells + 1]) / 2 for line, cells in zip(lines, np.nonzero(sign * charges > 0)))
        axes.scatter(x, y, s=40, marker=marker, facecolors="none", edgecolors="lime", linewidths=1.2)
    if round_holes := circulation(psi[component], solver_lines):
        axes.set_title(f"{title}\ncirculation {round_holes} round a hole; vortices {charges.sum()}")
    else:
        axes.set_title(f"{title}; winding {charges.sum()}")


def phase_cut(scene: Scene, axes: Axes) -> None:
    """Draw the phase of each component along the one axis."""
    (x,), psi = scene.psi([0], _CUT_POINTS)
    for name, values in zip(scene.first.component_names, psi):
        is_filled = np.abs(values) ** 2 > _EMPTY * np.abs(psi).max() ** 2
        axes.plot(x[is_filled], np.unwrap(np.angle(values[is_filled])), label=name)
    axes.set(xlabel=scene.axis_label(0), ylabel="phase", title="Phase")
    if len(psi) > 1:
        _legend(axes, len(psi))


def _spin_densities(psi: np.ndarray) -> dict[str, np.ndarray]:
    """Return the spin density along z, and its size across z: of σ for two components, and else of F."""
    name, factor = ("σ", 2) if len(psi) == 2 else ("F", 1)
    along_z = np.tensordot(projections(len(psi)), np.abs(psi) ** 2, 1)
    raising = np.tensordot(ladder(len(psi)), psi[:-1].conj() * psi[1:], 1)
    return {f"{name}z": factor * along_z, f"|{name}x + i{name}y|": factor * np.abs(raising)}


def spin_cut(scene: Scene, axes: Axes) -> None:
    """Draw both spin densities along the one axis."""
    (x,), psi = scene.psi([0], _CUT_POINTS)
    for name, values in _spin_densities(psi).items():
        axes.plot(x, values, label=name)
    least = _EMPTY * (np.abs(psi) ** 2).sum(axis=0).max()  # so that a state without spin does not show its round-off
    lower, upper = axes.get_ylim()
    axes.set(
        xlabel=scene.axis_label(0), ylabel="spin density", ylim=(min(lower, -least), max(upper, least)), title="Spin"
    )
    _legend(axes, 2)


def spin_map(scene: Scene, part: int, axes: Axes) -> None:
    """Draw one of the two spin densities in the first plane."""
    lines, psi = scene.psi([0, 1], _MAP_POINTS)
    name, values = list(_spin_densities(psi).items())[part]
    peak = (np.abs(psi) ** 2).sum(axis=0).max()
    draw_map(scene, axes, [0, 1], lines, values, name, (-peak, peak), "RdBu_r")
    axes.set_title(f"Spin density {name}{scene.where([0, 1])}")


def marginals(scene: Scene, axes: Axes) -> None:
    """Draw a histogram of the samples along each of the first axes, with a colour per axis and a style per run."""
    names = axis_names(scene.dimension)[:_MOST_MARGINALS]
    for index, run in enumerate(scene.runs):
        style = _LINE_STYLES[index % len(_LINE_STYLES)]
        for axis, name in enumerate(names):
            heights, edges = np.histogram(run.samples[:, axis], 30, density=True)
            axes.plot((edges[1:] + edges[:-1]) / 2, heights, style, color=f"C{axis}", label=name if index == 0 else "")
    if len(scene.runs) > 1:
        for index, run in enumerate(scene.runs):
            axes.plot([], [], _LINE_STYLES[index % len(_LINE_STYLES)], color="black", label=run.label[-24:])
    axes.legend(ncols=2, fontsize=8)
    axes.set(xlabel="coordinate", ylabel="probability density", title="Marginals, from samples")


def joint_marginal(scene: Scene, axes: Axes) -> None:
    """Draw a histogram of the samples in the first plane."""
    samples = scene.first.samples
    mesh = axes.hist2d(samples[:, 0], samples[:, 1], 36, density=True, cmap="magma", rasterized=True)[3]
    axes.figure.colorbar(mesh, ax=axes, label="probability density")
    axes.set(xlabel=scene.axis_label(0), ylabel=scene.axis_label(1), title="Marginal of two axes")


def walkers(scene: Scene, axes: Axes) -> None:
    """Draw a network's walkers, over the points of its proposal for importance sampling."""
    network = cast("Network", scene.first.solution._state)
    proposed = network.propose(2000, np.random.default_rng(0))[0]
    clouds = {"ADIS samples": proposed[scene.domain.contains(proposed)], "walkers": network.walkers[:2000]}
    for (name, points), colour in zip(clouds.items(), ("0.6", "C3")):
        points = points * scene.first.length
        if scene.dimension == 1:
            axes.hist(points[:, 0], 60, density=True, histtype="step", color=colour, label=name)
        else:
            axes.scatter(points[:, 0], points[:, 1], s=3, color=colour, linewidths=0, label=name)
    vertical = scene.axis_label(1) if scene.dimension > 1 else "share per length"
    axes.set(xlabel=scene.axis_label(0), ylabel=vertical, title="Samples")
    axes.legend(markerscale=3, loc="upper right", frameon=True)

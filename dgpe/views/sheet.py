"""`dgpe plot`: the state above, and its convergence below."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.runs.results.distributions import Distributions
from dgpe.runs.results.opened import OpenedRun
from dgpe.views.boson_panels import boson_panels
from dgpe.views.figures import literal, new_figure, save_figure, style
from dgpe.views.level_panels import level_panels
from dgpe.views.mode_panels import mode_panels
from dgpe.views.motion import draw_motion, write_film
from dgpe.views.panels import Panel, panels_of
from dgpe.views.scene import Scene, ShownRun
from dgpe.views.slices import open_run, warn_unless_converged

Labelled = Sequence[tuple[str, OpenedRun]]

_COLUMNS = 3
_LONG_HISTORY = 200  # steps, beyond which the energy's axis leaves out the high first steps of each start


def plot_runs(paths: Sequence[Path], out: Path) -> Path:
    """Draw one sheet of these runs into a PNG or PDF file, or the film of a motion into a GIF. Return its path."""
    if out.suffix.lower() != ".gif":
        save_figure(out, lambda: sheet_of(list(map(open_run, paths))))
    elif len(paths) == 1:
        run = open_run(paths[0])
        warn_unless_converged(run)
        write_film(run, out)
    else:
        raise InputError(f"--out {out}: a film shows one run. Draw several into a .png or .pdf.")
    return out


def sheet_of(runs: Sequence[OpenedRun]) -> Figure:
    """Draw the motions of these runs if all have one, and else their states."""
    for run in runs:
        warn_unless_converged(run)
    with style():
        figure = new_figure(12, 7)
        if all(run.frames for run in runs):
            draw_motion(figure, runs, _label(runs, 0))
        elif all("distributions" in run._result.report.facts for run in runs):
            draw_bosons(figure, runs)
        else:
            draw_sheet(figure, scene_of(runs))
    return figure


def _label(runs: Sequence[OpenedRun], index: int) -> str:
    return literal(runs[index]._label[-50:]) or (f"solution {index}" if len(runs) > 1 else "solution")


def scene_of(solutions: Sequence[OpenedRun]) -> Scene:
    """Prepare runs of one dimension. They are shown in micrometres if all have laboratory units."""
    dimensions = {solution._state.domain.dimension for solution in solutions}
    if len(dimensions) > 1:
        raise InputError("These runs differ in dimension. Plot them one at a time.")
    in_micrometres = all(solution.laboratory for solution in solutions)
    runs = [
        ShownRun(
            label=_label(solutions, index),
            solution=solution,
            problem=ProblemSettings(**solution._contents.manifest["settings"]["problem"]),
            samples=solution.sample(20_000 if max(dimensions) > 3 else 1000),
            length=solution.laboratory["length_unit_um"] if in_micrometres else 1.0,
        )
        for index, solution in enumerate(solutions)
    ]
    return Scene(runs, in_micrometres)


def draw_sheet(figure: Figure, scene: Scene) -> None:
    """Fill a figure with the scene's panels and its convergence, and set its height to fit them."""
    panels = panels_of(scene) + level_panels(scene) + mode_panels(scene)
    _draw_panels(figure, panels, [(run.label, run.solution) for run in scene.runs])


def draw_bosons(figure: Figure, runs: Sequence[OpenedRun]) -> None:
    """Do so for runs of identical bosons, whose numbers may differ."""
    in_micrometres = all(run.laboratory for run in runs)
    labelled = [(_label(runs, index), run) for index, run in enumerate(runs)]
    shown = {
        label: distributions
        for label, run in labelled
        if (distributions := Distributions.of(run._result, run.laboratory["length_unit_um"] if in_micrometres else 1))
    }
    if len({len(one.lines) for one in shown.values()}) > 1:
        raise InputError("These runs differ in dimension. Plot them one at a time.")
    of_levels = level_panels(scene_of(runs[:1])) if runs[0].states else []
    _draw_panels(figure, boson_panels(shown, " (µm)" * in_micrometres) + of_levels, labelled)


def _draw_panels(figure: Figure, panels: Sequence[Panel], runs: Labelled) -> None:
    rows = -(-len(panels) // _COLUMNS)
    figure.set_figheight(3.3 + 3.4 * rows)
    halves = figure.add_gridspec(2, 1, height_ratios=[1.1 * rows, 1])
    upper = figure.add_subfigure(halves[0])
    places = upper.add_gridspec(rows, -(-len(panels) // rows))
    for index, panel in enumerate(panels):
        panel(upper.add_subplot(places[index]))
    _draw_convergence(figure.add_subfigure(halves[1]), runs)
    label, solution = runs[0]
    figure.suptitle(f"{label}:  {solution._result.status_text},  energy {solution.energy}")


def _draw_convergence(figure: SubFigure, runs: Labelled) -> None:
    first_history = runs[0][1].history
    columns = ("energy", "residual", "damping" if "damping" in first_history else "grid_points")
    energy_axes, residual_axes, _ = all_axes = figure.subplots(1, len(columns))
    for axes, column in zip(all_axes, columns):
        for index, (label, run) in enumerate(runs):
            history = run.history
            if column in history:
                kept = history.get("undone", 0 * history["step"]) == 0
                axes.plot(history["step"][kept], history[column][kept], color=f"C{index}", linewidth=1, label=label)
            if column == "energy" and np.isfinite(run.energy.value):
                axes.axhline(run.energy.value, color=f"C{index}", linestyle=":", linewidth=1)
        axes.set(xlabel="step", ylabel=column.replace("_", " "), yscale="linear" if column == "energy" else "log")
        axes.locator_params(axis="x", nbins=6, integer=True)
        axes.set_visible(bool(axes.lines))
    energy_axes.set_title("Energy by step (dotted: the result)")
    energy_axes.ticklabel_format(axis="y", useOffset=False)
    if len(runs) > 1:
        residual_axes.legend()
    elif len(first_history["energy"]) > _LONG_HISTORY:
        low, high = np.nanquantile(first_history["energy"], [0.01, 0.85])
        margin = 0.1 * (high - low) + 1e-6 * abs(low) + 1e-9
        energy_axes.set_ylim(low - margin, high + margin)

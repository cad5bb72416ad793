"""`dgpe plot`: the state above, and its convergence below."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.runs.solution import Solution
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import EVOLUTION_KIND, read_manifest
from dgpe.views.figures import figure_file, literal
from dgpe.views.mode_panels import mode_panels
from dgpe.views.motion import draw_motion, write_film
from dgpe.views.panels import panels_of
from dgpe.views.scene import Scene, ShownRun
from dgpe.views.slices import open_run

_COLUMNS = 3
_LONG_HISTORY = 200  # steps, beyond which the energy's axis leaves out the high first steps of each start


def plot_runs(paths: Sequence[Path], out: Path) -> Path:
    """Draw one sheet of these runs into a PNG or PDF file, or the film of a motion into a GIF. Return its path."""
    are_motions = [read_manifest(RunDirectory(path))["kind"] == EVOLUTION_KIND for path in paths]
    if out.suffix.lower() == ".gif":
        if are_motions != [True]:
            raise InputError(f"--out {out}: a film needs one run of `dgpe evolve`. Draw others into a .png or .pdf.")
        write_film(_with_frames(paths[0]), out)
        return out
    with figure_file(out, 12, 7) as figure:
        if all(are_motions):
            draw_motion(figure, list(map(_with_frames, paths)), literal(str(paths[0])[-50:]))
        else:
            draw_sheet(figure, scene_of(paths))
    return out


def _with_frames(path: Path) -> Solution:
    solution = open_run(path)
    if not solution.frames:
        raise InputError(f"{path} has no frame yet. Resume it with the same command.")
    return solution


def scene_of(paths: Sequence[Path]) -> Scene:
    """Open runs of one dimension. They are shown in micrometres if all have laboratory units."""
    solutions = [open_run(path) for path in paths]
    dimensions = {solution._state.domain.dimension for solution in solutions}
    if len(dimensions) > 1:
        raise InputError("These runs differ in dimension. Plot them one at a time.")
    in_micrometres = all(solution.laboratory for solution in solutions)
    runs = [
        ShownRun(
            label=literal(str(path)[-50:]),
            solution=solution,
            problem=ProblemSettings(**read_manifest(RunDirectory(path))["settings"]["problem"]),
            samples=solution.sample(20_000 if max(dimensions) > 3 else 1000),
            length=solution.laboratory["length_unit_um"] if in_micrometres else 1.0,
        )
        for path, solution in zip(paths, solutions)
    ]
    return Scene(runs, in_micrometres)


def draw_sheet(figure: Figure, scene: Scene) -> None:
    """Fill a figure with the scene's panels and its convergence, and set its height to fit them."""
    panels = panels_of(scene) + mode_panels(scene)
    rows = -(-len(panels) // _COLUMNS)
    figure.set_figheight(3.3 + 3.4 * rows)
    halves = figure.add_gridspec(2, 1, height_ratios=[1.1 * rows, 1])
    upper = figure.add_subfigure(halves[0])
    places = upper.add_gridspec(rows, -(-len(panels) // rows))
    for index, panel in enumerate(panels):
        panel(upper.add_subplot(places[index]))
    _draw_convergence(figure.add_subfigure(halves[1]), scene.runs)
    solution = scene.first.solution
    figure.suptitle(f"{scene.first.label}:  {solution.status},  energy {solution.energy}")


def _draw_convergence(figure: SubFigure, runs: Sequence[ShownRun]) -> None:
    first_history = runs[0].solution.history
    columns = ("energy", "residual", "damping" if "damping" in first_history else "grid_points")
    energy_axes, residual_axes, _ = all_axes = figure.subplots(1, len(columns))
    for axes, column in zip(all_axes, columns):
        for index, run in enumerate(runs):
            history = run.solution.history
            if column in history:
                kept = history.get("undone", 0 * history["step"]) == 0
                axes.plot(history["step"][kept], history[column][kept], color=f"C{index}", linewidth=1, label=run.label)
            if column == "energy" and np.isfinite(run.solution.energy.value):
                axes.axhline(run.solution.energy.value, color=f"C{index}", linestyle=":", linewidth=1)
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

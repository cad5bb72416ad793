"""`dgpe plot`: the state above, convergence below."""

from pathlib import Path
from typing import Any

import numpy as np

from dgpe.errors import InputError
from dgpe.views.figures import figure_file, literal
from dgpe.views.panels import Pictures, Shown
from dgpe.views.slices import open_run


def plot_runs(paths: list[Path], out: Path) -> Path:
    with figure_file(out, 12, 7) as figure:
        solutions = [open_run(path) for path in paths]
        if len({solution._state.domain.dimension for solution in solutions}) > 1:
            raise InputError("These runs differ in dimension. Plot them one at a time.")
        in_micrometres = all(solution.laboratory for solution in solutions)
        runs = [
            Shown(
                literal(str(path)[-50:]),
                solution,
                solution.sample(20_000 if solution._state.domain.dimension > 3 else 1000),
                solution.laboratory["length_unit_um"] if in_micrometres else 1.0,
            )
            for path, solution in zip(paths, solutions)
        ]
        panels = Pictures(runs, " (µm)" if in_micrometres else "").panels()
        rows = -(-len(panels) // 3)
        figure.set_figheight(3.3 + 3.6 * rows)
        halves = figure.add_gridspec(2, 1, height_ratios=[1.15 * rows, 1])
        upper, lower = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        for index, panel in enumerate(panels, 1):
            panel(upper.add_subplot(rows, -(-len(panels) // rows), index))
        _convergence(lower, runs)
        figure.suptitle(f"{runs[0].label}:  {solutions[0].status},  energy {solutions[0].energy}")
    return out


def _convergence(figure: Any, runs: list[Shown]) -> None:
    columns = ("energy", "residual", "damping" if "damping" in runs[0].solution.history else "grid_points")
    panels = figure.subplots(1, 3)
    for axes, column in zip(panels, columns):
        for index, run in enumerate(runs):
            history = run.solution.history
            if column in history:
                kept = history.get("undone", 0 * history["step"]) == 0
                axes.plot(history["step"][kept], history[column][kept], color=f"C{index}", linewidth=1, label=run.label)
            if column == "energy" and np.isfinite(run.solution.energy.value):
                axes.axhline(run.solution.energy.value, color=f"C{index}", linestyle=":", linewidth=1)
        axes.set(xlabel="step", ylabel=column.replace("_", " "), yscale="linear" if column == "energy" else "log")
        axes.set_visible(bool(axes.lines))
    panels[0].set_title("Energy by step (dotted: the final evaluation)")
    if len(energies := runs[0].solution.history["energy"]) > 200 and len(runs) == 1:  # each start begins far above
        low, high = np.nanquantile(energies, [0.01, 0.85])
        panels[0].set_ylim(low - 0.1 * (high - low) - 1e-9, high + 0.1 * (high - low) + 1e-9)
    if len(runs) > 1:
        panels[1].legend()

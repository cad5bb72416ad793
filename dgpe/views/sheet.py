"""`dgpe plot`: density above, convergence below. Curves of several runs are overlaid; maps show the first."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.model.domain import axis_names
from dgpe.runs.solution import Solution
from dgpe.views.figures import figure_file, literal
from dgpe.views.slices import open_run, psi_on_slice


class _Shown(NamedTuple):
    label: str
    solution: Solution
    samples: np.ndarray
    length: float  # of the solver's unit, in the unit of the picture


def plot_runs(paths: list[Path], out: Path) -> Path:
    with figure_file(out, 12, 7) as figure:
        solutions = [open_run(path) for path in paths]
        if len({solution._state.domain.dimension for solution in solutions}) > 1:
            raise InputError("These runs differ in dimension. Plot them one at a time.")
        in_micrometres = all(solution.laboratory for solution in solutions)
        runs = [
            _Shown(
                literal(str(path)[-50:]),
                solution,
                solution.sample(20_000 if solution._state.domain.dimension > 3 else 1000),
                solution.laboratory["length_unit_um"] if in_micrometres else 1.0,
            )
            for path, solution in zip(paths, solutions)
        ]
        rows = figure.add_gridspec(2, 1, height_ratios=[1.15, 1])
        upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        _Densities(runs, " (µm)" if in_micrometres else "").draw(upper)
        _convergence(lower.subplots(1, 3), runs)
        figure.suptitle(f"{runs[0].label}:  {solutions[0].status},  energy {solutions[0].energy}")
    return out


class _Densities:
    def __init__(self, runs: list[_Shown], unit: str) -> None:
        self.runs, self.first, self.unit = runs, runs[0], unit
        self.domain = self.first.solution._state.domain
        self.names = axis_names(self.domain.dimension)
        samples = np.concatenate([run.samples * run.length / self.first.length for run in runs])
        margin = 0.2 * np.ptp(samples, axis=0)
        self.lower = np.maximum(samples.min(axis=0) - margin, self.domain.lower)
        self.upper = np.minimum(samples.max(axis=0) + margin, self.domain.upper)
        # Cuts go through the centre, unless that is empty, as in a ring.
        center, densities = self.first.solution._state.center, self.first.solution.log_psi(self.first.samples)
        filled = self.first.solution.log_psi(center) > densities.max() - 1
        self.through = center if filled else self.first.samples[densities.argmax()]

    def draw(self, figure: Any) -> None:
        d = self.domain.dimension
        panels = [lambda axes: self.cut(axes, 0)] if d <= 3 else [self.marginals, self.joint_marginal]
        if d in (2, 3):
            planes = [[0, 1]] if d == 2 else [[0, 1], [0, 2], [1, 2]]
            maps = [lambda axes, plane=plane: self.map(axes, plane) for plane in planes]
            panels = maps + panels * (d == 2 or len(self.runs) > 1)
        if hasattr(self.first.solution._state, "snapshot"):
            panels.append(self.walkers)
        for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0]):
            panel(axes)

    def label(self, axis: int) -> str:
        return self.names[axis] + self.unit

    def where(self, spanned: list[int]) -> str:
        others = [axis for axis in range(self.domain.dimension) if axis not in spanned]
        places = [f"{self.names[axis]} = {round(self.through[axis] * self.first.length, 2) + 0:g}" for axis in others]
        return "Density" + " at " * bool(places) + ", ".join(places)

    def density_label(self) -> str:
        return "|ψ|²" + (f" (1/µm{' ²³'[self.domain.dimension - 1].strip()})" if self.unit else "")

    def density(self, run: _Shown, spanned: list[int], count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Coordinates and density, in the picture's units."""
        coordinates = [np.linspace(self.lower[axis], self.upper[axis], count) * self.first.length for axis in spanned]
        through = self.through * self.first.length / run.length
        psi = psi_on_slice(run.solution, through, spanned, [values / run.length for values in coordinates])
        return coordinates, psi**2 / run.length**self.domain.dimension

    def cut(self, axes: Any, axis: int) -> None:
        for run in self.runs:
            (x,), density = self.density(run, [axis], 600)
            axes.plot(x, density)
        axes.set(xlabel=self.label(axis), ylabel=self.density_label(), title=self.where([axis]))

    def map(self, axes: Any, plane: list[int]) -> None:
        coordinates, density = self.density(self.first, plane, 200)
        mesh = axes.pcolormesh(*coordinates, density.T, cmap="magma", vmin=0, rasterized=True)
        extents = np.ptp(coordinates, axis=1)
        if extents.max() < 4 * extents.min():  # true to shape, unless that leaves a sliver
            axes.set_aspect("equal")
        axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=self.density_label())
        axes.set(xlabel=self.label(plane[0]), ylabel=self.label(plane[1]), title=self.where(plane))

    def marginals(self, axes: Any) -> None:
        for run, style in zip(self.runs, ["-", "--", ":", "-."] * len(self.runs)):
            for axis in range(min(self.domain.dimension, 8)):
                heights, edges = np.histogram(run.samples[:, axis], 30, density=True)
                name = self.names[axis] if run is self.first else None
                axes.plot((edges[1:] + edges[:-1]) / 2, heights, style, color=f"C{axis}", label=name)
        axes.legend(ncols=2)
        axes.set(xlabel="coordinate", ylabel="probability density", title="Marginals, from samples")

    def joint_marginal(self, axes: Any) -> None:
        mesh = axes.hist2d(*self.first.samples.T[:2], 36, density=True, cmap="magma", rasterized=True)[3]
        axes.figure.colorbar(mesh, ax=axes, label="probability density")
        axes.set(xlabel=self.label(0), ylabel=self.label(1), title="Marginal of two axes")

    def walkers(self, axes: Any) -> None:
        network: Any = self.first.solution._state
        proposed = network.propose(2000, np.random.default_rng(0))[0]
        clouds = {
            "ADIS samples": proposed[self.domain.contains(proposed)],
            "walkers": network.snapshot.chains.walkers[:2000] + network.center,
        }
        for (name, points), color in zip(clouds.items(), ("0.6", "C3")):
            if self.domain.dimension == 1:
                axes.hist(points[:, 0] * self.first.length, 60, density=True, histtype="step", color=color, label=name)
            else:
                axes.scatter(*(points.T[:2] * self.first.length), s=3, color=color, linewidths=0, label=name)
        axes.set(
            xlabel=self.label(0),
            ylabel=self.label(1) if self.domain.dimension > 1 else "share per length",
            title="Samples",
        )
        axes.legend(markerscale=3, loc="upper right", frameon=True)


def _convergence(panels: Any, runs: list[_Shown]) -> None:
    for axes, column in zip(panels, ("energy", "residual", "damping")):
        for index, run in enumerate(runs):
            history = run.solution.history
            if column in history:
                kept = history.get("undone", 0 * history["step"]) == 0
                axes.plot(history["step"][kept], history[column][kept], color=f"C{index}", linewidth=1, label=run.label)
            if column == "energy" and np.isfinite(run.solution.energy.value):
                axes.axhline(run.solution.energy.value, color=f"C{index}", linestyle=":", linewidth=1)
        axes.set(xlabel="step", ylabel=column, yscale="linear" if column == "energy" else "log")
        axes.set_visible(bool(axes.lines))
    panels[0].set_title("Energy by step (dotted: the final evaluation)")
    if len(runs) > 1:
        panels[1].legend()

"""The pictures of identical bosons: their density beside that of the mean field, and their pair distribution."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dgpe.model.domain import axis_names
from dgpe.runs.results.distributions import Distributions
from dgpe.views.panels import Panel

ByLabel = Mapping[str, Distributions]


def boson_panels(runs: ByLabel, unit: str) -> list[Panel]:
    """Choose the panels. Curves of all runs are overlaid, and a map shows the first. `unit` follows each length."""
    first = next(iter(runs.values()))
    panels: list[Panel] = [partial(_density_map, first, unit)] if len(first.lines) > 1 else []
    return [*panels, partial(_densities, runs, unit), partial(_pairs, runs, unit)]


def _summed(run: Distributions, values: np.ndarray, kept: int) -> np.ndarray:
    """Integrate a density over all but its first axes."""
    spacings = run.lines[kept:, 1] - run.lines[kept:, 0]
    return values.sum(axis=tuple(range(kept, len(run.lines)))) * spacings.prod()


def _band(axes: Axes, places: np.ndarray, values: np.ndarray, errors: np.ndarray, number: int, label: str) -> None:
    axes.plot(places, values, color=f"C{number}", label=label)
    axes.fill_between(places, values - errors, values + errors, color=f"C{number}", alpha=0.25, linewidth=0)


def _finish(axes: Axes, title: str, xlabel: str) -> None:
    axes.set(title=title, xlabel=xlabel, ylim=(0, 1.3 * axes.get_ylim()[1]))
    axes.legend(loc="upper right", fontsize=8)


def _densities(runs: ByLabel, unit: str, axes: Axes) -> None:
    for number, (label, run) in enumerate(runs.items()):
        values, errors = (_summed(run, part, 1) for part in run.density)
        _band(axes, run.lines[0], values, errors, number, label[-24:] if len(runs) > 1 else "exact")
        if run.mean_field_density is not None:
            style = {"color": f"C{number}", "linestyle": "--", "label": "" if number else "mean field"}
            axes.plot(run.lines[0], _summed(run, run.mean_field_density, 1), **style)  # type: ignore[arg-type]
    _finish(axes, "Density of one atom" + " along x" * (len(run.lines) > 1), f"x{unit}")


def _pairs(runs: ByLabel, unit: str, axes: Axes) -> None:
    for number, (label, run) in enumerate(runs.items()):
        _band(axes, run.distances, *run.pair_distribution, number, label[-24:] if len(runs) > 1 else "exact")  # type: ignore[call-arg,arg-type]
        axes.plot(
            run.distances, run.uncorrelated[0], "--", color=f"C{number}", label="" if number else "independent atoms"
        )
    _finish(axes, "Pair distribution", f"distance{unit}")


def _density_map(run: Distributions, unit: str, axes: Axes) -> None:
    image = axes.pcolormesh(*run.lines[:2], _summed(run, run.density[0], 2).T, shading="gouraud", vmin=0)
    x, y = axis_names(2)
    title = "Density of one atom" + ", summed along z" * (len(run.lines) > 2)
    axes.set(title=title, xlabel=x + unit, ylabel=y + unit, aspect="equal")
    axes.figure.colorbar(image, ax=axes)

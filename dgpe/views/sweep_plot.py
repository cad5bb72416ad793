"""The picture of a sweep."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from dgpe.runs.sweep import Point, SweptValue, columns
from dgpe.store.result import UNKNOWN, Result
from dgpe.views.figures import figure_file, literal


def plot_sweep(path: Path, parameter: str, points: list[Point]) -> None:
    """Draw the main results of a sweep against its parameter, into a file."""
    points = [(value, result) for value, result in points if result.report.estimates]
    numeric = all(isinstance(value, int | float) for value, _ in points)
    places = [value if numeric else literal(str(value)) for value, _ in points]
    by_run = [columns(result) for _, result in points]
    groups = [["energy"], ["chemical_potential"], ["mean_square_radius"], ["angular_momentum"]]
    groups.append(sorted({name for estimates in by_run for name in estimates if name.startswith("population_")}))
    groups = [names for names in groups if any(name in one for one in by_run for name in names)] or groups[:3]
    has_modes = any("frequency_0" in estimates for estimates in by_run)
    panels = len(groups) + has_modes
    with figure_file(path, 3.7 * panels, 3.4) as figure:
        all_axes = figure.subplots(1, panels)
        for axes, names in zip(all_axes, groups):
            for name in names:
                values, errors = ([estimates.get(name, UNKNOWN)[part] for estimates in by_run] for part in (0, 1))
                axes.errorbar(places, values, errors, marker="o", markersize=4, label=name.rpartition("_")[2])
            axes.set(xlabel=literal(parameter), ylabel=names[0].rstrip("_0").replace("_", " "))
            if len(names) > 1:
                axes.legend(title="component")
        if has_modes:
            _draw_modes(all_axes[-1], places, [result for _, result in points])
            all_axes[-1].set_xlabel(literal(parameter))


def _draw_modes(axes: Axes, places: Sequence[SweptValue], results: list[Result]) -> None:
    """Draw the frequencies as points, since modes cross and a line would have to guess how, and any growth rates."""
    for place, result in zip(places, results):
        modes = result.report.facts.get("modes", [])
        unit = result.laboratory.get("energy_unit_hz", 1.0)
        frequencies = [unit * mode["frequency"].value for mode in modes]
        rates = [unit * mode["growth_rate"].value for mode in modes if mode["growth_rate"].value > 0]
        real = axes.plot([place] * len(frequencies), frequencies, "o", color="C0", markersize=4)
        if rates:
            axes.legend([*real, *axes.plot([place] * len(rates), rates, "^", color="C3")], ["Re ω", "Im ω"])
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set_ylabel("ω/2π of the modes (Hz)" if results[0].laboratory else "ω of the modes")

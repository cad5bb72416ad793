"""The picture of a sweep."""

from pathlib import Path

from dgpe.runs.sweep import Point, columns
from dgpe.store.result import UNKNOWN
from dgpe.views.figures import figure_file, literal


def plot_sweep(path: Path, parameter: str, points: list[Point]) -> None:
    """Draw the main results of a sweep against its parameter, into a file."""
    points = [(value, result) for value, result in points if result.report.estimates]
    numeric = all(isinstance(value, int | float) for value, _ in points)
    places = [value if numeric else literal(str(value)) for value, _ in points]
    by_run = [columns(result) for _, result in points]
    groups = [["energy"], ["chemical_potential"], ["mean_square_radius"], ["angular_momentum"]]
    groups.append(sorted({name for estimates in by_run for name in estimates if name.startswith("population_")}))
    groups = groups[:3] + [
        names for names in groups[3:] if any(name in estimates for estimates in by_run for name in names)
    ]
    with figure_file(path, 3.7 * len(groups), 3.4) as figure:
        for axes, names in zip(figure.subplots(1, len(groups)), groups):
            for name in names:
                values, errors = ([estimates.get(name, UNKNOWN)[part] for estimates in by_run] for part in (0, 1))
                axes.errorbar(places, values, errors, marker="o", markersize=4, label=name.rpartition("_")[2])
            axes.set(xlabel=literal(parameter), ylabel=names[0].rstrip("_0").replace("_", " "))
            if len(names) > 1:
                axes.legend(title="component")

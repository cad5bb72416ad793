"""The picture of a sweep."""

from pathlib import Path

from dgpe.store.result import Result
from dgpe.views.figures import figure_file, literal


def plot_sweep(path: Path, parameter: str, points: list[tuple[object, Result]]) -> None:
    points = [(value, result) for value, result in points if result.report.estimates]
    numeric = all(isinstance(value, int | float) for value, _ in points)
    places = [value if numeric else literal(str(value)) for value, _ in points]
    with figure_file(path, 11, 3.4) as figure:
        for axes, name in zip(figure.subplots(1, 3), ("energy", "chemical_potential", "mean_square_radius")):
            estimates = [result.report.estimates[name] for _, result in points]
            axes.errorbar(places, [e.value for e in estimates], [e.error for e in estimates], marker="o", markersize=4)
            axes.set(xlabel=literal(parameter), ylabel=name.replace("_", " "))

"""The picture of a sweep."""

from pathlib import Path

from dgpe.runs.sweep import columns
from dgpe.store.result import UNKNOWN, Result
from dgpe.views.figures import figure_file, literal


def plot_sweep(path: Path, parameter: str, points: list[tuple[object, Result]]) -> None:
    points = [(value, result) for value, result in points if result.report.estimates]
    numeric = all(isinstance(value, int | float) for value, _ in points)
    places = [value if numeric else literal(str(value)) for value, _ in points]
    found = [columns(result) for _, result in points]
    groups = [["energy"], ["chemical_potential"], ["mean_square_radius"], ["angular_momentum"]]
    groups.append(sorted({name for known in found for name in known if name.startswith("population_")}))
    groups = groups[:3] + [names for names in groups[3:] if any(name in known for known in found for name in names)]
    with figure_file(path, 3.7 * len(groups), 3.4) as figure:
        for axes, names in zip(figure.subplots(1, len(groups)), groups):
            for name in names:
                values, errors = ([known.get(name, UNKNOWN)[part] for known in found] for part in (0, 1))
                axes.errorbar(places, values, errors, marker="o", markersize=4, label=name.rpartition("_")[2])
            axes.set(xlabel=literal(parameter), ylabel=names[0].rstrip("_0").replace("_", " "))
            if len(names) > 1:
                axes.legend(title="component")

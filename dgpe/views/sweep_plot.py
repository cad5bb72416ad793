"""The picture of a sweep: curves against one key, or a phase diagram over two."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from xarray import DataArray, Dataset

from dgpe.runs.sweeps.points import Points, Results
from dgpe.views.figures import figure_file, literal
from dgpe.views.sweep_dataset import axis_names_of, sweep_dataset

Panel = Callable[[Axes], None]

_RESULTS = (
    "energy",
    "chemical_potential",
    "mean_square_radius",
    "condensate_fraction",
    "angular_momentum",
    "populations",
)
_MOST_COLUMNS = 4
_MOST_OBSERVABLES = 12
_LOGARITHMIC_RANGE = 50  # from which positive values with growing gaps get such an axis


def plot_sweep(path: Path, points: Points, results: Results) -> None:
    """Draw the user's observables and the main results into a file. Of further keys, the first values are shown."""
    dataset = sweep_dataset(points, results)
    axes = axis_names_of(points)
    for axis, key in zip(axes, points.keys):
        dataset[axis].attrs["key"] = key
    shown = [axis for axis in axes if dataset.sizes[axis] > 1][-2:] or axes[-1:]
    fixed = {axis: 0 for axis in axes if axis not in shown}
    dataset = dataset.isel(fixed)
    observables = list(dict.fromkeys(name for result in results.values() for name in result.report.observables))
    names = [f"{name}_result" if name in axes else name for name in (*observables[:_MOST_OBSERVABLES], *_RESULTS)]
    names = [name for name in names if name in dataset and dataset[name].notnull().any()] or ["energy"]
    hertz = next((result.laboratory["energy_unit_hz"] for result in results.values() if result.laboratory), None)
    panels = _curves(dataset, names, shown[0], hertz) if len(shown) == 1 else _diagrams(dataset, names, shown)
    rows = -(-len(panels) // _MOST_COLUMNS)
    columns = -(-len(panels) // rows)
    with figure_file(path, 3.9 * columns, 3.4 * rows) as figure:
        for index, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, index))
        notes = [f"{_label(dataset[axis])} = {literal(str(dataset[axis].item()))}" for axis in fixed]
        if len(shown) > 1 and _is_unconverged(dataset).any():
            notes.append("×: not converged")
        if notes:
            figure.suptitle(";  ".join(notes))


def _is_unconverged(dataset: Dataset) -> DataArray:
    return dataset.status.isin(["max_steps", "diverged"])


def _label(coordinate: DataArray) -> str:
    unit = coordinate.attrs.get("units")
    return literal(coordinate.attrs["key"] + (f" ({unit})" if unit else ""))


def _places(coordinate: DataArray) -> np.ndarray:
    values = coordinate.values
    return values if values.dtype.kind in "iuf" else np.array([literal(str(value)) for value in values])


def _curves(dataset: Dataset, names: list[str], axis: str, hertz: float | None) -> list[Panel]:
    panels: list[Panel] = [partial(_draw_curve, dataset, name, axis) for name in names]
    return [*panels, partial(_draw_modes, dataset, axis, hertz)] if "frequency" in dataset else panels


def _draw_curve(dataset: Dataset, name: str, axis: str, axes: Axes) -> None:
    values, errors = (dataset[one].values.reshape(dataset.sizes[axis], -1).T for one in (name, f"{name}_error"))
    for component, (own, bars) in enumerate(zip(values, errors)):
        axes.errorbar(_places(dataset[axis]), own, bars, marker="o", markersize=4, label=str(component))
    axes.set(xlabel=_label(dataset[axis]), ylabel=literal(name.removesuffix("_result").replace("_", " ")))
    if len(values) > 1:
        axes.legend(title="component")


def _draw_modes(dataset: Dataset, axis: str, hertz: float | None, axes: Axes) -> None:
    """Draw the frequencies as points, since modes cross and a line would have to guess how, and any growth rates."""
    places = _places(dataset[axis])
    real = axes.plot(places, (hertz or 1) * dataset.frequency.values, "o", color="C0", markersize=4)
    if (dataset.growth_rate > 0).any():
        rates = (hertz or 1) * dataset.growth_rate.where(dataset.growth_rate > 0).values
        axes.legend([real[0], axes.plot(places, rates, "^", color="C3")[0]], ["Re ω", "Im ω"])
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel=_label(dataset[axis]), ylabel="ω/2π of the modes (Hz)" if hertz else "ω of the modes")


def _diagrams(dataset: Dataset, names: list[str], shown: list[str]) -> list[Panel]:
    dataset = dataset.sortby([axis for axis in shown if dataset[axis].dtype.kind in "iuf"])
    fields = {name.removesuffix("_result").replace("_", " "): dataset[name] for name in names}
    if "populations" in fields:
        fields["population 0"] = fields.pop("populations").isel(component=0)
    if "vortices" in dataset:
        fields["vortices"] = dataset.vortices
    if "frequency" in dataset:
        fields["lowest mode frequency"] = dataset.frequency.isel(mode=0)
        fields["largest growth rate"] = dataset.growth_rate.max("mode")
    return [partial(_draw_diagram, title, field, _is_unconverged(dataset)) for title, field in fields.items()]


def _draw_diagram(title: str, field: DataArray, is_unconverged: DataArray, axes: Axes) -> None:
    """The last key, along which the runs follow each other, lies along the abscissa."""
    y, x = (field[axis] for axis in field.dims)
    (across, x_edges, x_scale), (up, y_edges, y_scale) = map(_cells, (x, y))
    values = field.values
    finite = values[np.isfinite(values)]
    largest = np.abs(finite).max(initial=0)
    has_both_signs = min(finite.max(initial=0), -finite.min(initial=0)) > 0.05 * largest
    colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if has_both_signs else {}
    image = axes.pcolormesh(x_edges, y_edges, np.ma.masked_invalid(values), **colours)
    axes.figure.colorbar(image, ax=axes, ticks=MaxNLocator(integer=True) if title == "vortices" else None)
    rows, columns = np.nonzero(is_unconverged.values)
    axes.plot(across[columns], up[rows], "x", color="C3")
    axes.set(title=literal(title), xlabel=_label(x), ylabel=_label(y), xscale=x_scale, yscale=y_scale)
    for coordinate, places, set_ticks in ((x, across, axes.set_xticks), (y, up, axes.set_yticks)):
        if coordinate.dtype.kind not in "iuf":
            set_ticks(places, _places(coordinate))


def _cells(coordinate: DataArray) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the places of a key's ascending values, the edges of their cells, and the scale that suits them."""
    is_numeric = coordinate.dtype.kind in "iuf"
    places = coordinate.values.astype(float) if is_numeric else np.arange(1.0, coordinate.size + 1)
    gaps = np.diff(places)
    is_logarithmic = places[-1] >= _LOGARITHMIC_RANGE * places[0] > 0 and gaps[-1] > 3 * gaps[0]
    line = np.log(places) if is_logarithmic else places
    edges = np.convolve(np.pad(line, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    return places, np.exp(edges) if is_logarithmic else edges, "log" if is_logarithmic else "linear"

"""`dgpe.sweep`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dgpe.api.caller import in_callers_process
from dgpe.api.step import Callback, for_rows
from dgpe.config.files import ConfigLike, Overrides, by_key
from dgpe.errors import InputError
from dgpe.runs.identity.request import Folder
from dgpe.runs.sweeps.points import Points, Results, SweptValue
from dgpe.runs.sweeps.sweep import Sweep

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    config: ConfigLike,
    key: str | Mapping[str, Iterable[SweptValue]],
    values: Iterable[SweptValue] | Folder | None = None,
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    cold: bool = False,
    callback: Callback | None = None,
    progress: bool = True,
) -> "Dataset":
    """Solve for each combination of the values of some keys, as `solve` does.

    Along the last key, each run starts from the state before. If the config has an `evolution` section, each run is
    a motion, as of `evolve`, and starts afresh. Else if it has a `modes` section, the Bogoliubov modes of each state
    are found too. Under `mpirun`, or in a SLURM array, the points are shared out.

    Args:
        config: As for `solve`.
        key: The values of each dotted key, as in `{"problem.beta": [10, 20], "problem.constants.depth": [1, 2, 5]}`.
            Or one key, with its `values` next.
        values: In the order to run: numbers, or whatever else the key takes, such as `"90 a0"`.
        out: The folder that keeps each run, `sweep.csv` and `sweep.png`. The same call resumes, and values may be
            appended. Without it, nothing is kept.
        overrides: As for `solve`.
        cold: Start each run afresh.
        callback: As for `solve`, for the steps of all runs that this process takes part in.
        progress: As for `solve`.

    Returns:
        An xarray `Dataset`, with an axis for each key that has its last name, such as `beta`. Each result and each
            observable, such as `energy`, has its error beside it, as `energy_error`. Results of components, axes and
            modes have a further axis. `status`, `reason` and `warnings` say how each run ended. A run that has
            diverged has NaN, and so have those that are left undone.

    Raises:
        InputError: The config is wrong for one of the points. All are checked before the first is run.
        DgpeError: The runs cannot be stored.

    Examples:
        >>> trap = {"dimension": 1, "beta": 0, "potential": "w^2*(x - a)^2/2", "domain": [-8, 8]}
        >>> config = {"problem": trap, "observables": {"place": "x"}, "run": {"engine": "grid"}}
        >>> results = dgpe.sweep(config, {"problem.constants.a": [1, 2], "problem.constants.w": [1, 2, 4]})
        >>> results.energy.sel(a=1).values.round(6), results.place.sel(w=2).values.round(6)
        (array([0.5, 1. , 2. ]), array([1., 2.]))
        >>> bool((results.energy_error < 1e-8).all())
        True
    """
    from dgpe.views.sweep_dataset import sweep_dataset

    if isinstance(key, Mapping) and values is not None:
        if out is not None or not isinstance(values, str | os.PathLike):
            raise InputError("A dict of keys has their values already. Leave `values` out.")
        out = values
    lists = by_key(key if isinstance(key, Mapping) else {str(key): values})
    points = Points({name: _plain_values(name, given) for name, given in lists.items()})
    with in_callers_process(for_rows(callback), progress, is_kept=out is not None) as (stop, listener):
        runs = Sweep(config, overrides, points, None if out is None else Path(out), cold, _draw)
        results = runs.carry_out(stop, listener)
        for place, result in results.items():
            if result.status == "diverged":
                listener.warn(f"The run with {points.describe(place)} diverged: {result.reason}.")
        pauses = [result for result in results.values() if result.status == "interrupted"]
        ended = f"{len(results) - len(pauses)} of {len(points)} runs"
        if pauses:
            listener.warn(f"The sweep was interrupted after {ended}: {pauses[0].reason}.")
        elif len(results) < len(points):
            listener.warn(f"Only {ended} have ended. The others are left to the other tasks of this array.")
        return sweep_dataset(points, results)


def _plain_values(key: str, values: Iterable[SweptValue]) -> list[SweptValue]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{key}: the values must be a list, such as [10, 20, 50], not {values!r}.")
    return [np.asarray(value).tolist() if hasattr(value, "shape") else value for value in values]


def _draw(path: Path, points: Points, results: Results) -> None:
    """Matplotlib is imported only for a sweep that is kept."""
    from dgpe.views.sweep_plot import plot_sweep

    plot_sweep(path, points, results)

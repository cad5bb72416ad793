"""`dgpe.sweep`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dgpe.api.caller import Callback, in_callers_process
from dgpe.config.files import ConfigLike, Overrides
from dgpe.errors import InputError
from dgpe.runs.identity.request import Folder
from dgpe.runs.sweep import Point, Sweep, SweptValue

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    config: ConfigLike,
    key: str,
    values: Iterable[SweptValue],
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    cold: bool = False,
    callback: Callback | None = None,
    progress: bool = True,
) -> "Dataset":
    """Solve for each value of one key, as `solve` does, and each time from the state before.

    If the config has an `evolution` section, each run is a motion, as of `evolve`, and starts afresh. Else if it has a
    `modes` section, the Bogoliubov modes of each state are found too.

    Args:
        config: As for `solve`.
        key: The dotted key, such as `"problem.beta"` or `"problem.constants.depth"`.
        values: In the order to run: numbers, or whatever else the key takes, such as `"90 a0"`.
        out: The folder that keeps each run, `sweep.csv` and `sweep.png`. The same call resumes, and values may be
            appended. Without it, nothing is kept.
        overrides: As for `solve`.
        cold: Start each run afresh.
        callback: As for `solve`, for the steps of all runs.
        progress: As for `solve`.

    Returns:
        An xarray `Dataset` along an axis with the key's last name, such as `beta`. Each result, such as `energy`,
            has its error beside it, as `energy_error`. Results of components, axes and modes have a further axis.
            `status`, `reason` and `warnings` say how each run ended. A run that has diverged has NaN, and so have
            those that an interruption has left undone.

    Raises:
        InputError: The config is wrong for one of the values. All are checked before the first is run.
        DgpeError: The runs cannot be stored.

    Examples:
        >>> trap = {"dimension": 1, "beta": 0, "potential": "w^2*x^2/2", "domain": [-8, 8]}
        >>> results = dgpe.sweep({"problem": trap, "run": {"engine": "grid"}}, "problem.constants.w", [1, 2, 4])
        >>> results.energy.values.round(6)
        array([0.5, 1. , 2. ])
        >>> bool(results.energy_error.sel(w=2) < 1e-8)
        True
    """
    from dgpe.views.datasets import sweep_dataset

    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"values must be a list, such as [10, 20, 50], not {values!r}.")
    plain = [np.asarray(value).tolist() if hasattr(value, "shape") else value for value in values]
    with in_callers_process(callback, progress, is_kept=out is not None) as (stop, listener):
        runs = Sweep(config, overrides, key, plain, None if out is None else Path(out))
        points, pause = runs.carry_out(cold, stop, listener, _draw)
        for value, result in points:
            if result.status == "diverged":
                listener.warn(f"The run with {key} = {value} diverged: {result.reason}.")
        if pause:
            listener.warn(f"The sweep was interrupted after {len(points)} of {len(plain)} runs: {pause.reason}.")
            points += [(value, pause) for value in plain[len(points) :]]
        return sweep_dataset(key, points)


def _draw(path: Path, key: str, points: list[Point]) -> None:
    """Matplotlib is imported only for a sweep that is kept."""
    from dgpe.views.sweep_plot import plot_sweep

    plot_sweep(path, key, points)

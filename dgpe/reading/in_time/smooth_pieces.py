"""Where the numbers of a schedule are smooth in time, and whether they are finite."""

from collections.abc import Sequence

import numpy as np

from dgpe.errors import InputError
from dgpe.model.fine_structure.search import probes_of_formulas
from dgpe.model.schedule import SAME_TIME
from dgpe.reading.in_time import piecewise
from dgpe.reading.in_time.changes import Control

_PROBED_TIMES = 2**14
_SMOOTH_SHARE = 1e-7  # of its size, to which a polynomial must follow a number for that to count as smooth
_SHORTEST_PIECE = 10 * SAME_TIME
_MOST_HALVINGS = 35  # in the search for a pulse, which take it down to `SAME_TIME`
_BRIEFEST_PULSE = 1e-8  # of the duration, whose length is still known to five digits
_POLE_RISE = 30  # of a number, from each of the next distances from a kink to the one after
_POLE_DISTANCES = (1e-6, 1e-9, 1e-12)  # of the duration


def _not_finite(signal: Control, time: float) -> InputError:
    return InputError(
        f"{signal.key} is not finite at t = {time:.4g}. Look for a division by zero, or a root or logarithm of a "
        "negative number, or shorten evolution.duration."
    )


def _finite_values(signal: Control, times: np.ndarray, time_unit: float) -> np.ndarray:
    values = signal.at(times)
    for time in times[~np.isfinite(values)][:1]:
        raise _not_finite(signal, time / time_unit)
    return values


def check_finite(signals: Sequence[Control], duration: float, time_unit: float) -> None:
    """Refuse a signal that has no value at some time."""
    for signal in signals:
        _finite_values(signal, np.linspace(0, duration, _PROBED_TIMES + 1), time_unit)


def smooth_pieces(signals: Sequence[Control], knots: Sequence[float], duration: float, time_unit: float) -> np.ndarray:
    """Return the edges of pieces of time that end at every kink and jump of the signals. Refuse a pole.

    The `knots` are those that are known already.
    """
    check_finite(signals, duration, time_unit)
    found = probes_of_formulas([signal.tree for signal in signals], np.zeros(1), np.array([duration]), _MOST_HALVINGS)
    probes = np.append(np.linspace(0, duration, _PROBED_TIMES + 1), found.points)
    sizes = [
        np.abs(np.nan_to_num(signal.at(found.points[:, 0]), posinf=0, neginf=0)) @ found.volumes for signal in signals
    ]
    sizes = [size / duration + 1e-300 for size in sizes]

    def together(times: np.ndarray) -> np.ndarray:
        scaled = (_finite_values(signal, times, time_unit) / size for signal, size in zip(signals, sizes))
        return np.transpose([np.ones(len(times)), *scaled])

    def size_around(signal: Control, times: np.ndarray, share: float) -> np.ndarray:
        return np.max([np.abs(signal.at(np.clip(times + side * share * duration, 0, duration))) for side in (-1, 1)], 0)

    def with_ends(*inner: Sequence[float] | np.ndarray) -> np.ndarray:
        times = np.unique(np.concatenate([[0.0], *inner]))
        shortest = _SHORTEST_PIECE * duration
        return np.array([0, *times[(np.diff(times, prepend=0) > shortest) & (times < duration - shortest)], duration])

    allowed = _SMOOTH_SHARE * np.abs(together(probes[: _PROBED_TIMES + 1])).max(axis=0).clip(min=1)
    known = with_ends(knots)
    kinks = piecewise.fit(together, known, allowed / 100, probes).kinks(known)
    for signal, size in zip(signals, sizes):
        heights = np.array([size_around(signal, kinks, share) for share in _POLE_DISTANCES])
        is_pole = (heights[1:] > _POLE_RISE * heights[:-1].clip(min=size)).all(axis=0)
        for time in kinks[is_pole][:1]:
            raise _not_finite(signal, time / time_unit)
    heights = np.abs(together(probes))[:, 1:]
    for probe, which in np.argwhere(heights > 1 / _BRIEFEST_PULSE)[:1]:
        raise InputError(
            f"{signals[which].key} has a pulse at t = {probes[probe] / time_unit:.6g} that lasts less than "
            f"{_BRIEFEST_PULSE:.0e} of evolution.duration, which round-off would spoil. Lengthen it, or end the motion "
            "there and begin another with --start-from and evolution.imprint."
        )
    return piecewise.fit(together, with_ends(knots, kinks), allowed, probes).edges

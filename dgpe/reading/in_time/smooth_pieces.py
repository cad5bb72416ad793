"""Where the numbers of a schedule are smooth in time, and whether they are finite."""

from collections.abc import Sequence

import numpy as np

from dgpe.errors import InputError
from dgpe.reading.in_time import piecewise
from dgpe.reading.in_time.changes import Control

_PROBED_TIMES = 2**14
_SMOOTH_SHARE = 1e-7  # of its size, to which a polynomial must follow a number for that to count as smooth
_SAME_TIME = 1e-8  # of the duration
_POLE_RISE = 30  # of a number, over the last millionth of the duration before a kink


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


def check_finite(signals: Sequence[Control], duration: float, time_unit: float) -> np.ndarray:
    """Refuse a signal that has no value at some time. Return the typical size of each."""
    probes = np.linspace(0, duration, _PROBED_TIMES + 1)
    sizes = [np.abs(_finite_values(signal, probes, time_unit)).mean() for signal in signals]
    return np.array(sizes) + 1e-300


def smooth_pieces(signals: Sequence[Control], knots: Sequence[float], duration: float, time_unit: float) -> np.ndarray:
    """Return the edges of pieces of time that end at every kink and jump of the signals. Refuse a pole.

    The `knots` are those that are known already.
    """
    sizes = check_finite(signals, duration, time_unit)
    probes = np.linspace(0, duration, _PROBED_TIMES + 1)

    def together(times: np.ndarray) -> np.ndarray:
        scaled = (_finite_values(signal, times, time_unit) / size for signal, size in zip(signals, sizes))
        return np.transpose([np.ones(len(times)), *scaled])

    def size_around(signal: Control, times: np.ndarray, share: float) -> np.ndarray:
        return np.max([np.abs(signal.at(np.clip(times + side * share * duration, 0, duration))) for side in (-1, 1)], 0)

    def with_ends(*inner: Sequence[float] | np.ndarray) -> np.ndarray:
        times = np.unique(np.concatenate([[0.0], *inner]))
        is_apart = (np.diff(times, prepend=0) > _SAME_TIME * duration) & (times < (1 - _SAME_TIME) * duration)
        return np.array([0, *times[is_apart & (times > _SAME_TIME * duration)], duration])

    allowed = _SMOOTH_SHARE * np.abs(together(probes)).max(axis=0).clip(min=1)
    known = with_ends(knots)
    kinks = piecewise.fit(together, known, allowed / 100, probes).kinks(known)
    for signal, size in zip(signals, sizes):
        is_pole = size_around(signal, kinks, 1e-9) > _POLE_RISE * size_around(signal, kinks, 1e-6).clip(min=size)
        for time in kinks[is_pole][:1]:
            raise _not_finite(signal, time / time_unit)
    return piecewise.fit(together, with_ends(knots, kinks), allowed, probes).edges

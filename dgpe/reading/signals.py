"""Where the numbers of a schedule are smooth in time, and whether they are finite."""

from collections.abc import Iterator, Sequence

import numpy as np

from dgpe.errors import InputError
from dgpe.formulas.expressions import TIME_AXIS, Node, axes_of, replaced
from dgpe.formulas.parser import Formula
from dgpe.model import piecewise
from dgpe.reading.changes import KEY, Changes, Control

_PROBED_TIMES = 2**14
_SMOOTH_SHARE = 1e-7  # of its size, to which a polynomial must follow a number for that to count as smooth
_POLE_RISE = 30  # of a number, over the last millionth of the duration before a kink


def parts_in_time(formulas: Sequence[Formula], changes: Changes, time: float) -> dict[Node, Control]:
    """Return the largest parts of some formulas that depend on the time alone. The formulas were read at this time."""
    values = changes.parameters_at(np.array([time]))[0].tolist()
    as_axes = {("parameter", index, value): ("axis", index) for index, value in enumerate(values)}

    def parts(node: Node) -> Iterator[Node]:
        if axes_of(node) == {TIME_AXIS}:
            yield node
        elif TIME_AXIS in axes_of(node):
            yield from (part for operand in node[1:] for part in parts(operand))

    def control(node: Node) -> Control:
        formula = Formula(replaced(node, as_axes))
        return Control(f"A formula of [{KEY}]", lambda times: formula.at(np, list(changes.parameters_at(times).T)))

    return {node: control(node) for formula in formulas for node in parts(formula.tree)}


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


def smooth_pieces(signals: Sequence[Control], duration: float, time_unit: float) -> np.ndarray:
    """Return the edges of pieces of time that end at every kink and jump of the signals. Refuse a pole."""
    sizes = check_finite(signals, duration, time_unit)
    probes = np.linspace(0, duration, _PROBED_TIMES + 1)

    def together(times: np.ndarray) -> np.ndarray:
        scaled = (_finite_values(signal, times, time_unit) / size for signal, size in zip(signals, sizes))
        return np.transpose([np.ones(len(times)), *scaled])

    def size_around(signal: Control, time: float, share: float) -> float:
        return np.abs(signal.at(np.clip(time + share * duration * np.array([-1, 1]), 0, duration))).max()

    kinks = piecewise.fit(together, [0, duration], _SMOOTH_SHARE / 100, probes).kinks()
    for signal, size in zip(signals, sizes):
        for time in kinks:
            if size_around(signal, time, 1e-9) > _POLE_RISE * max(size_around(signal, time, 1e-6), size):
                raise _not_finite(signal, time / time_unit)
    inner = kinks[(kinks > 1e-8 * duration) & (kinks < (1 - 1e-8) * duration)]
    return piecewise.fit(together, [0, *inner, duration], _SMOOTH_SHARE, probes).edges

"""The parts of a potential, in space and in time. Each has a text in one of several spellings, and a function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Feature(NamedTuple):
    text: str  # of the variable {x}
    function: Callable  # of an array library and of that variable
    places: tuple = ()  # of its middle or its edges
    width: float = np.inf
    period: float = 0.0
    wavenumber: float = 0.0  # up to which it scatters
    is_rough: bool = False


def between(random, least, most):
    """Draw a number evenly in its logarithm, with three digits."""
    return float(f"{np.exp(random.uniform(np.log(least), np.log(most))):.3g}")


def one_of(random, *choices):
    return choices[random.integers(len(choices))]


def _height(random, width):
    """Thin features are high, and one in four attracts."""
    height = between(random, 0.02, 2) / min(width, 1) ** one_of(random, 1, 1, 0.5)
    return float(f"{height * one_of(random, 1, 1, 1, -0.5):.3g}")


def beam(random, width, c):
    h = _height(random, width)
    gaussian = one_of(
        random,
        f"{h}*exp(-(({{x}} - {c})/{width})^2)",
        f"{h}/exp(({{x}} - {c})**2/{width}**2)" if width > 0.5 else f"{h}*e^(-({c} - {{x}})^2/{width}^2)",
        f"{h}*exp(-({{x}}^2 - 2*{c}*{{x}} + ({c})^2)/{width}^2)"
        if width > 0.01
        else f"{h}*exp(-abs({{x}} - {c})^2/{width}^2)",
    )
    text, shape, reach = one_of(
        random,
        (gaussian, lambda xp, u: xp.exp(-(u**2)), 8),
        (gaussian, lambda xp, u: xp.exp(-(u**2)), 8),
        (f"{h}*sech(({{x}} - {c})/{width})^2", lambda xp, u: 1 - xp.tanh(u) ** 2, 12),
        (f"{h}/(1 + (({{x}} - {c})/{width})^2)", lambda xp, u: 1 / (1 + u**2), 16),
    )
    return Feature(text, lambda xp, x: h * shape(xp, (x - c) / width), (c,), width, wavenumber=reach / width)


def lattice(random, width, c):
    k = float(f"{1 / max(width, 0.01):.3g}")
    h = float(f"{between(random, 0.01, 2) * max(k, 2):.3g}")
    text = one_of(
        random,
        f"{h}*cos({k}*({{x}} - {c}))",
        f"2*{h}*cos({k / 2}*({{x}} - {c}))^2 - {h}",
        f"{h}*(1 - 2*sin({k}*({{x}} - {c})/2)**2)",
    )
    return Feature(text, lambda xp, x: h * xp.cos(k * (x - c)), period=2 * np.pi / k, wavenumber=7 * k)


def window(random, first, last):
    """Spell the function that is 1 between two numbers."""
    return one_of(
        random,
        f"({first} < {{x}} < {last})",
        f"step({{x}} - {first})*step({last} - {{x}})",
        f"(abs({{x}} - {(first + last) / 2}) < {(last - first) / 2})",
        f"where(({{x}} > {first}) & ({{x}} <= {last}), 1, 0)",
        f"(sign({{x}} - {first}) - sign({{x}} - {last}))/2",
    )


def barrier(random, width, c):
    h = _height(random, width)
    text = f"{h}*{window(random, c, c + width)}"
    return Feature(
        text, lambda xp, x: h * ((c < x) & (x < c + width)), (c, c + width), width, 0, max(3 / width, 120), True
    )


def wall(random, width, c):
    h = between(random, 0.5, 50)
    c = round(abs(c) + 0.5, 3)
    soft = one_of(random, f"{h}*(1 + tanh(({{x}} - {c})/{width}))/2", f"{h}*(1 - tanh(({c} - {{x}})/{width}))/2")
    hard = one_of(random, f"{h}*step({{x}} - {c})", f"{h}*({{x}} > {c})")
    ramp = one_of(random, f"{h}*max({{x}} - {c}, 0)", f"{h}*(abs({{x}} - {c}) + {{x}} - {c})/2")
    return one_of(
        random,
        Feature(soft, lambda xp, x: h * (1 + xp.tanh((x - c) / width)) / 2, (c,), width, wavenumber=10 / width + 15),
        Feature(soft, lambda xp, x: h * (1 + xp.tanh((x - c) / width)) / 2, (c,), width, wavenumber=10 / width + 15),
        Feature(hard, lambda xp, x: h * (x > c), (c,), 0.1, wavenumber=200, is_rough=True),
        Feature(ramp, lambda xp, x: h * xp.maximum(x - c, 0), (c,), 0.1, wavenumber=120, is_rough=True),
    )


class Course(NamedTuple):
    """A factor in time."""

    setting: str | dict  # a formula of t, or a ramp
    function: Callable
    stops: tuple = ()
    time_scale: float = np.inf  # between the first stop and the last
    area: float = 0.0  # of a pulse


def course(random, duration):
    length = float(f"{duration * between(random, 5e-5, 0.5):.3g}")
    start = float(f"{duration * random.uniform(0.02, 0.48):.4g}")
    end = start + length
    middle = start + length / 2
    rate = float(f"{between(random, 1, 60) / duration:.3g}")
    knots = [start, middle, end]
    square = window(random, start, end).format(x="t")
    gaussian = f"exp(-((t - {middle})/{length / 12})^2)"
    return one_of(
        random,
        Course("1", lambda t: 1.0),
        Course(f"step(t - {start})", lambda t: 1.0 * (t > start), (start,)),
        Course(square, lambda t: 1.0 * (start < t < end), (start, end), length, length),
        Course(square, lambda t: 1.0 * (start < t < end), (start, end), length, length),
        Course(gaussian, lambda t: np.exp(-((12 * (t - middle) / length) ** 2)), (start, end), length / 12, length / 7),
        Course(
            {"times": knots, "values": [0, 1, 0]}, lambda t: np.interp(t, knots, [0, 1, 0]), knots, length, length / 2
        ),
        Course(
            {"times": [start, end], "values": [0, 1]},
            lambda t: np.interp(t, [start, end], [0, 1]),
            (start, end),
            length,
        ),
        Course(f"sin({rate}*t)", lambda t: np.sin(rate * t), (0, duration), 1 / rate),
    )

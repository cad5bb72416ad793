"""A kick: the motion of ψ under its `Rates`, for a time in which the parameters stand still."""

from dgpe.arrays import Array
from dgpe.grid.core.drift import joined, parted, turned
from dgpe.grid.core.rates import Rates, rates_of
from dgpe.grid.equation import Equation
from dgpe.model.terms.base import add


def kick(equation: Equation, parts: Array, time: Array) -> Array:
    """Fields alone keep the densities, and so turn the phases exactly. All else is of fourth order in the time."""
    psi = joined(parts)
    first = rates_of(equation, psi)
    if first.source is not None:
        return parted(equation.space, _with_source(equation, psi, first, time))
    if first.growth is not None:
        return _with_growth(equation, parts, first, time)
    return turned(parts, *equation.space.cosine_and_sine(time * first.field))


def _with_growth(equation: Equation, parts: Array, first: Rates, time: Array) -> Array:
    """Take a step of Runge and Kutta's method for log ψ. The rates see only its real part, and may be of any size."""
    xp = equation.space.xp
    pair = parts.reshape(2, -1, *parts.shape[1:])
    stages = [first]
    for share in (0.5, 0.5, 1.0):
        growth = stages[-1].growth
        assert growth is not None
        grown = xp.exp(share * time * growth) * pair
        stages.append(rates_of(equation, joined(grown.reshape(parts.shape))))
    fields, growths, _ = zip(*stages)
    angle, logarithm = (time / 6 * (one[0] + 2 * (one[1] + one[2]) + one[3]) for one in (fields, growths))
    cosine, sine = equation.space.cosine_and_sine(angle)
    factor = xp.exp(logarithm)
    return turned(parts, factor * cosine, factor * sine)


def _with_source(equation: Equation, psi: Array, first: Rates, time: Array) -> Array:
    """Take a step of that method for ψ, in the frame that turns and grows at the first rates."""
    cosine, sine = equation.space.cosine_and_sine(time / 2 * first.field)
    half_turn = cosine - 1j * sine
    if first.growth is not None:
        half_turn = half_turn * equation.space.xp.exp(time / 2 * first.growth)

    def change(state: Array) -> Array:
        field, growth, source = rates_of(equation, state)
        rate = add([-1j * (field - first.field), growth, None if first.growth is None else -first.growth])
        return time * add([rate * state, source])

    assert first.source is not None
    middle = half_turn * psi
    at_start = time * half_turn * first.source
    second = change(middle + at_start / 2)
    third = change(middle + second / 2)
    fourth = change(half_turn * (middle + third))
    return half_turn * (middle + at_start / 6 + (second + third) / 3) + fourth / 6

"""The error of each quantity on a grid: from its discretisation, the unfinished iteration, and a soft mode."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.model.results.report import TERM_NAMES, Values
from dgpe.model.results.user_observables import PREFIX, Reading

ENERGIES = ("energy", "levels")  # these feel an error of the state only in second order
_OF_THE_WHOLE_SCALE = ("chemical_potential", "chemical_potentials", "potential")  # these have V's constant in them
_SIZES = ("mean_square_radius", "rms_size", "component_sizes")
_PEAK_OVER_SHIFT = 10  # since the peak may lie just where V is missed
_SOFTEST = 3e-3  # the least curvature, over the scale, that counts. A softer mode is measured along its line.


class EarlierIterate(NamedTuple):
    """What was measured on the same grid, while the iteration was less far."""

    values: Values
    decrement: float


@dataclass(frozen=True)
class Measurement:
    """What one grid has found, with all that its error bars follow from."""

    basis: Basis
    values: Values
    scale: float  # of the energies
    tail: float  # see `ResolutionDiagnostics`, also for the next
    beyond: float
    touches_wall: bool
    decrement: float  # of the last iteration
    curvature: float | None  # the Hessian's lowest eigenvalue, if it was sought
    earlier: EarlierIterate | None
    free_shift: float = 0.0  # how far the state can move along its softest mode at no measurable cost
    along_mode: list[Values] = field(default_factory=list)  # what is measured there
    own_errors: Values = field(default_factory=dict)  # from this grid and the one before
    errors: Values = field(default_factory=dict)  # the same, but for a rough V not much below those before
    is_resolved: bool = False  # whether the energy's bar meets the tolerance

    @property
    def energy(self) -> float:
        """The energy's value."""
        return float(self.values["energy"])

    @property
    def energy_error(self) -> float:
        """The energy's error bar, or the largest of those of the levels."""
        return max(float(np.max(self.errors[name])) for name in ENERGIES if name in self.errors)

    @property
    def softness(self) -> float:
        """The factor by which a soft mode makes the state's error larger than the decrement shows."""
        return self.scale / float(np.clip(self.curvature or self.scale, _SOFTEST * self.scale, self.scale))

    @property
    def iteration_error(self) -> float:
        """The energy that the iteration could still gain."""
        return 2 * self.decrement * self.softness**0.5


def _differences(first: Values, second: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return {name: np.nan_to_num(np.abs(first[name] - second.get(name, 0))) for name in first}


def _error_ratio(now: Measurement, before: Measurement, is_rough: bool) -> float:
    """Estimate the factor by which the error has fallen since the grid before.

    Errors fall as the tails do. For a rough V those depend on where a jump lies between two points, and the errors
    fall at best as the cube of the spacing. Where the cloud touches a wall, sums over points have an error of its
    fourth power, whatever the tails.
    """
    spacing_ratio = np.max(np.divide(before.basis.shape, now.basis.shape), initial=0.5)
    if is_rough:
        least = min(spacing_ratio**3, 0.9)
    elif now.touches_wall:
        least = min(spacing_ratio, 0.9) ** 4
    else:
        least = 1e-3
    return float(np.clip(now.tail / max(before.tail, 1e-300), least, 0.9))


def errors_of_shift(values: Values, scale: float, shift: float) -> Values:
    """Return the errors of a state that is off by the relative amount `shift`, which each quantity feels linearly."""
    errors = {name: shift * np.abs(value) for name, value in values.items()}
    for name in values:
        if name in _OF_THE_WHOLE_SCALE:
            errors[name] = np.full_like(values[name], shift * scale)
        elif name in TERM_NAMES:  # what is a small share of a whole moves only with the root of that share
            errors[name] = shift * np.sqrt(scale * np.minimum(np.abs(values[name]), scale)) + 1e-14 * scale
        elif name in _SIZES:  # a size weighs the cloud's thin edge, which the energy hardly feels
            errors[name] = 3 * errors[name]
        elif name.startswith(PREFIX):
            errors[name] = np.full(len(values[name]), 3 * shift * Reading.of(values[name]).size)
    if "populations" in values:
        shares = values["populations"]
        errors["populations"] = 2 * shift * np.sqrt(np.abs(shares * (1 - shares))) + 30 * shift**2 + 1e-15
    if "angular_momentum" in values:
        errors["angular_momentum"] = errors["angular_momentum"] + shift
    return errors


def error_bars(now: Measurement, before: Measurement | None, is_rough: bool) -> Values:
    """Return the error of each of the values on the last grid, `now`."""
    values = now.values
    # The state is off by about √(decrement/curvature). The energy feels that only in second order.
    shift = 0.4 * (now.decrement * now.softness / now.scale) ** 0.5 + 3 * now.beyond + 1e-14
    errors = errors_of_shift(values, now.scale, shift)
    for name in values.keys() & ENERGIES:
        errors[name] = now.iteration_error + (2 * now.beyond + 1e-14) * now.scale + 1e-15 * np.abs(values[name])
    for name in (name for name in values if name.startswith(PREFIX)):
        errors[name] = errors[name] + Reading.of(values[name]).error

    def add_distance(other: Values, share_of_energy: float, share_of_rest: float) -> None:
        for name, change in _differences(values, other).items():
            errors[name] = errors[name] + (share_of_energy if name in ENERGIES else share_of_rest) * change

    for other in now.along_mode:
        add_distance(other, 1, 1)
    if now.earlier:
        fall = now.decrement / now.earlier.decrement
        add_distance(now.earlier.values, min(3 * fall, 1), min(3 * fall**0.5, 1))
    of_grid = errors_of_grid(now, before, is_rough)
    return {name: error + of_grid[name] for name, error in errors.items()}


def errors_of_grid(now: Measurement, before: Measurement | None, is_rough: bool) -> Values:
    """Return the errors from the waves that the grid lacks.

    A peak feels those in first order, and so does an observable with an edge. That one's error falls as their root.
    """
    errors = _differences(now.values, before.values if before else now.values)
    ratio = _error_ratio(now, before, is_rough) if before else 0.0
    for name, value in now.values.items():
        sharp_size = Reading.of(value).sharp_size if name.startswith(PREFIX) else 0.0
        fall = min(ratio**0.5, 0.9) if sharp_size else ratio
        errors[name] = errors[name] * min(3 * fall, 1) / (1 - fall)  # the sum of a geometric series, with a margin
        errors[name] = errors[name] + now.beyond**0.5 * (value if name == "peak_density" else sharp_size) / 5
    return errors


def with_missing_energy(errors: Values, now: Measurement, energy: float, response: float) -> Values:
    """Add the errors from a part of V that is missed, and whose mean size is this energy.

    Args:
        response: The relative change of the state, over that of the energy.
    """
    if not energy:
        return errors
    added = errors_of_shift(now.values, now.scale, response * energy / now.scale)
    added |= dict.fromkeys(ENERGIES, np.array(energy))
    added["peak_density"] *= _PEAK_OVER_SHIFT
    return {name: error + np.nan_to_num(added[name]) for name, error in errors.items()}


def with_memory(errors: Values, now: Measurement, before: Measurement) -> Values:
    """Keep the bars for a rough V from falling much faster than the errors do: one change can be small by chance."""
    fall = 0.8 * _error_ratio(now, before, is_rough=True)
    return {name: np.fmax(error, fall * before.own_errors.get(name, 0)) for name, error in errors.items()}

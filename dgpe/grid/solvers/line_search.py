"""The objective along one direction from ψ, and its first minimum there. All of this runs inside a program."""

from dataclasses import dataclass
from typing import NamedTuple

from dgpe.arrays import Array
from dgpe.control import choose, while_loop
from dgpe.grid.equation import Equation
from dgpe.grid.operators import evaluate_local_terms
from dgpe.model.constraints import Constraints

_MOST_TRIALS = 12
_PARABOLIC_STEP = 1e-4  # a change of this share of ψ is so small that one secant finds the minimum


class Quadratic(NamedTuple):
    """The function constant + 2t·cross + t²·square of the place t, for each component."""

    constant: Array
    cross: Array
    square: Array

    def at(self, t: Array) -> Array:
        """Return its value."""
        return self.constant + 2 * t * self.cross + t * t * self.square

    def half_slope(self, t: Array) -> Array:
        """Return half of its derivative."""
        return self.cross + t * self.square


class Trial(NamedTuple):
    """What has been evaluated at one place on a line."""

    place: Array
    energy: Array  # the whole objective
    slope: Array  # its derivative by t
    local_energies: Array  # of each local term
    local_action: Array | None  # their share of Hψ, if the objective has them


class _Bracket(NamedTuple):
    """The state of a search along a line. The objective still falls at `low`, and the minimum lies before `high`."""

    place: Array  # the next one to try or, if it `is_found`, the minimum
    low: Array
    low_energy: Array
    low_slope: Array
    high: Array
    trials: Array
    is_found: Array


@dataclass(frozen=True)
class Line:
    """The curve ψ + t·d, with each component scaled back to the constraints.

    The objective on it is a quadratic form ⟨ψ, Lψ⟩, which needs no work on fields, and perhaps the local terms.
    """

    equation: Equation
    constraints: Constraints
    has_local_terms: bool
    psi: Array
    direction: Array
    norms: Quadratic  # ‖ψⱼ + t·dⱼ‖²
    form: Quadratic  # ⟨ψⱼ + t·dⱼ, L(ψ + t·d)ⱼ⟩

    @classmethod
    def through(
        cls,
        equation: Equation,
        constraints: Constraints,
        has_local_terms: bool,
        fields: tuple[Array, Array],
        actions: tuple[Array, Array],
    ) -> "Line":
        """Set up the line for the `fields` ψ and d, whose `actions` are Lψ and Ld."""
        space = equation.space
        psi, direction = fields
        pairs = [(psi, psi), (psi, direction), (direction, direction)]
        pairs += [(psi, actions[0]), (direction, actions[0]), (direction, actions[1])]
        products = space.total([space.real_dots(*pair) for pair in pairs])
        norms = Quadratic(*products[:3])
        return cls(equation, constraints, has_local_terms, psi, direction, norms, Quadratic(*products[3:]))

    def scaling(self, t: Array) -> tuple[Array, Array]:
        """Return the factor on each component at the place t, and its population then."""
        populations = self.norms.at(t)
        factors = self.constraints.factors(populations)
        return factors, factors * factors * populations

    def displaced(self, field: Array, change: Array, factors: Array, t: Array) -> Array:
        """Return factors·(field + t·change)."""
        space = self.equation.space
        moved = space.rounded(t) * change
        moved += field
        moved *= space.per_component(factors)
        return moved

    def trial(self, t: Array) -> Trial:
        """Evaluate the objective at the place t."""
        space = self.equation.space
        factors, populations = self.scaling(t)
        overlaps = factors * factors * self.form.at(t)
        energy = overlaps.sum()
        along_direction = factors * self.form.half_slope(t)
        local_energies = space.xp.zeros(0)
        local_action = None
        if self.has_local_terms:
            state = self.displaced(self.psi, self.direction, factors, t)
            energies, local_action = evaluate_local_terms(self.equation, state)[:2]
            shares = [space.real_dots(field, local_action) for field in (state, self.direction)]
            local_energies, local_overlaps, local_along_direction = space.total((space.xp.array(energies), *shares))
            energy = energy + local_energies.sum()
            overlaps = overlaps + local_overlaps
            along_direction = along_direction + local_along_direction
        multipliers = self.constraints.normal_matrix(populations) @ overlaps
        of_constraints = multipliers * factors * self.norms.half_slope(t)
        return Trial(t, energy, 2 * (factors @ (along_direction - of_constraints)), local_energies, local_action)

    def first_minimum(self, start: Trial, first_place: Array, noise: Array) -> tuple[Array, Trial]:
        """Find the first minimum by secants of the slope: near a solution, differences of energy are round-off.

        Args:
            start: The objective at t = 0. Unless its slope is negative, nothing is tried.
            first_place: The first one to try.
            noise: The round-off of the objective.

        Returns:
            The place, which is 0 if none is lower, and the last trial.
        """
        xp = self.equation.space.xp
        longest = self.norms.square.sum() ** -0.5  # at which the change is as large as ψ

        def narrowed(old: _Bracket, trial_energy: Array, trial_slope: Array) -> _Bracket:
            t, low, low_energy, low_slope, high, trials, _ = old
            curves_up = trial_slope > low_slope
            secant_zero = choose(xp, curves_up, low + (t - low) * low_slope / (low_slope - trial_slope), 4 * t)
            estimate = xp.minimum(secant_zero, (t + high) / 2)
            is_parabola = curves_up & (estimate < _PARABOLIC_STEP * longest) & (t < _PARABOLIC_STEP * longest)
            is_near = (xp.abs(trial_slope) < -0.5 * start.slope) | is_parabola
            onward = xp.minimum(estimate, 10 * t)
            kept = (low, low_energy, low_slope)
            risen = _Bracket(low + (t - low) / 4, *kept, t, trials + 1, old.is_found)
            past = _Bracket(onward, *kept, t, trials + 1, old.is_found)
            is_far = t > longest / 2
            short = _Bracket(choose(xp, is_far, t, onward), t, trial_energy, trial_slope, high, trials + 1, is_far)
            near = _Bracket(estimate, *kept, high, trials + 1, is_near)
            fallen = choose(xp, is_near, near, choose(xp, trial_slope > 0, past, short))
            return choose(xp, trial_energy <= low_energy + noise, fallen, risen)

        def after_trial(state: tuple[_Bracket, Trial]) -> tuple[_Bracket, Trial]:
            trial = self.trial(state[0].place)
            return narrowed(state[0], trial.energy, trial.slope), trial

        def goes_on(state: tuple[_Bracket, Trial]) -> Array:
            return ~state[0].is_found & (state[0].trials < _MOST_TRIALS) & (start.slope < 0)

        place = xp.minimum(first_place, longest / 3)
        first = _Bracket(place, start.place, start.energy, start.slope, longest, xp.int64(0), xp.bool_(False))
        last, trial = while_loop(xp, goes_on, after_trial, (first, start))
        return choose(xp, last.is_found, last.place, last.low), trial

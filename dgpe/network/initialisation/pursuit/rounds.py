"""The pursuit's rounds: move the points, add coordinates, fit, and remove what is not needed."""

from typing import NamedTuple

import numpy as np

from dgpe.network.initialisation.pursuit.batch import MOST_MEMBERS
from dgpe.network.initialisation.pursuit.candidates import find_candidates
from dgpe.network.initialisation.pursuit.collocation import (
    Collocation,
    Effort,
    free_parameters,
    misfit_of,
)
from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import Expansion
from dgpe.network.initialisation.pursuit.points import density_weights, first_points, log_norm, moved
from dgpe.network.initialisation.pursuit.sharded import MOST_POINTS

_POINTS_PER_PARAMETER = 8  # in a fit, which takes at least half of the points
_MOVES = 4  # of the points, in a round
_STEPS = 3  # of the fit, in a round
_GOAL = 3e-7  # of the residual: a little below the default tolerance
_MOST_WORK = 1.8e12  # multiplications: about a minute on one core
_FAIR_TRIAL = 1e11  # multiplications, after which its pace is judged
_LEAST_PACE = 3  # the gain from twice the work. It is about 2 where log ψ has terms of every order.
_NEARLY_SOLVED = 1e-5  # the misfit from which it may take its time
_MOST_ROUNDS = 24
_PATIENCE = 3  # rounds without progress. One counts a quarter if its fit was cut short.
_PROGRESS = 0.6  # the factor on the misfit that counts as progress
_NEGLIGIBLE = 0.01  # of the misfit: a term that gains less is removed
_ROUGHLY_RIGHT = 1e-2  # the misfit from which the ceiling on V is lifted
_SETTLED = 1e-3  # and that from which ψ hardly changes
_OUTLIER_DISCOUNT = 5  # on the residual, where it stands in for the misfit
_LEAST_UNIT = 0.1  # of the survey's


class Outcome(NamedTuple):
    """An expansion, judged at points that it was not fitted to."""

    expansion: Expansion
    places: np.ndarray  # (d, n): those points
    weights: np.ndarray  # (n,): under which they follow its density
    misfit: float
    unit: float  # μ above the lowest V that the cloud feels, which may be far above that of a narrow, deep well
    residual: float  # the variance of μ_L, in that unit

    @property
    def fault(self) -> float:
        """The misfit or, if a few points spoil the residual, a share of that."""
        fault = max(self.misfit, self.residual * self.unit**2 / _OUTLIER_DISCOUNT)
        return fault if np.isfinite(self.residual) else np.inf


def _judged(
    equation: ScalarEquation, expansion: Expansion, places: np.ndarray, potential: np.ndarray
) -> tuple[Outcome, np.ndarray]:
    """Give an expansion the μ that suits it. The residuals are returned too."""
    residuals, logs = equation.residuals(expansion, places, potential)
    expansion = expansion._replace(chemical_potential=expansion.chemical_potential + np.median(residuals))
    residuals -= np.median(residuals)
    weights = density_weights(logs)
    unit = float(np.clip(expansion.chemical_potential[0] - np.quantile(potential, 0.002), _LEAST_UNIT, 1))
    residual = float(np.cov(residuals, aweights=weights)) / unit**2
    return Outcome(expansion, places, weights, misfit_of(residuals), unit, residual), residuals


class Pursuit(NamedTuple):
    """How a pursuit went."""

    first: Outcome  # of the first envelope
    best: Outcome
    is_exhausted: bool  # whether it ended for want of work or of room, and not because it had found all that it can
    is_slow: bool  # whether it ended because log ψ has terms of every order, which it gains on too slowly


def pursue(equation: ScalarEquation, share_of_work: float) -> Pursuit:
    """Grow an expansion until it solves the equation, stops gaining, or has done this share of the usual work."""
    random = np.random.default_rng(0)
    expansion = Expansion.first(equation.dimension)
    points = first_points(equation, MOST_POINTS, random)
    effort = Effort()
    outcomes: list[Outcome] = []
    works: list[float] = []
    is_slow = False
    idle_rounds = 0.0
    settled_rounds = 0
    is_gaining = False
    for _ in range(_MOST_ROUNDS):
        points = moved(equation, expansion, points, _MOVES, random)
        # A fit keeps the norm more exactly than it is measured, so the measurements of a settled ψ are averaged.
        expansion = expansion.shifted(-log_norm(equation, expansion, points, random) / 2 / max(settled_rounds, 1))
        places = points.places[:, random.permutation(MOST_POINTS)]
        potential = equation.potential_at(places)
        outcome, residuals = _judged(equation, expansion, places, potential)
        is_progress = all(outcome.misfit < _PROGRESS * earlier.misfit for earlier in outcomes)
        idle_rounds = 0 if is_progress else idle_rounds + (0.25 if is_gaining else 1)
        outcomes.append(outcome)
        works.append(effort.work)
        if not outcome.residual > _GOAL or effort.work > share_of_work * _MOST_WORK or idle_rounds >= _PATIENCE:
            break
        if is_slow := _is_slow([one.misfit for one in outcomes], works):
            break

        expansion = outcome.expansion
        if outcome.misfit < _ROUGHLY_RIGHT:
            points = points._replace(ceiling=1.5 * points.ceiling)
        settled_rounds = settled_rounds + 1 if outcome.misfit < _SETTLED else 0
        # A fit that cannot afford to move all ridges moves the first ones, so they take turns.
        turns = np.roll(np.arange(len(expansion.ridges.amplitudes)), len(expansion.ridges.amplitudes) // 3)
        expansion = expansion._replace(ridges=expansion.ridges.selected(turns))
        if not is_gaining:
            expansion = _extended(equation, expansion, places, residuals, random)
        count = max(MOST_POINTS // 2, _POINTS_PER_PARAMETER * free_parameters(expansion))
        fit = Collocation(equation, expansion, places[:, :count], potential[:count], effort)
        is_gaining = fit.improve(_STEPS)
        expansion = fit.expansion if fit.has_moved_far else fit.pruned(_NEGLIGIBLE)
        effort.relax()
    is_exhausted = effort.work > share_of_work * _MOST_WORK or expansion.members >= MOST_MEMBERS - 1
    return Pursuit(outcomes[0], min(outcomes, key=lambda outcome: outcome.fault), is_exhausted, is_slow)


def _is_slow(misfits: list[float], works: list[float]) -> bool:
    """Tell whether the second half of the work has gained little, well short of the goal. The network does better."""
    best = np.minimum.accumulate(misfits)
    half = works[-1] / 2
    early_rounds = sum(work <= half for work in works)
    if works[-1] < _FAIR_TRIAL or early_rounds <= _PATIENCE or not _NEARLY_SOLVED < best[-1] < _SETTLED:
        return False
    halfway = np.exp(np.interp(half, works, np.log(best)))
    return bool(halfway < _LEAST_PACE * best[-1])


def _extended(
    equation: ScalarEquation,
    expansion: Expansion,
    places: np.ndarray,
    residuals: np.ndarray,
    random: np.random.Generator,
) -> Expansion:
    """Add the coordinates that the residuals call for, as far as a fit can afford them."""
    most = min(MOST_MEMBERS - expansion.members - 1, max(equation.dimension, expansion.members // 2))
    if most <= 0:
        return expansion
    candidates = find_candidates(equation, expansion, places, residuals, most, random)
    return expansion._replace(
        ridges=expansion.ridges.extended(candidates.ridges), quadrics=expansion.quadrics.extended(candidates.quadrics)
    )

"""Giving a motion a finer grid or a wider box, when its state or its Hamiltonian needs one."""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.evolution import following, measures
from dgpe.grid.evolution.grids import MOST_EDGE, MOST_TAIL
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.motion import AT_PERIODIC_EDGE, ERROR_OVER_DISTANCE, HIDDEN_SHARE, Motion
from dgpe.grid.evolution.progress import Failure

_LEAP_WEIGHT = 4  # of a wave that leaps over the highest sixth, beside one in it, since all of it is an error
_LOOSEST_GOAL = 1e-2
_COLLAPSE_PEAK = 8  # over the first peak density
_COLLAPSE_ATTRACTION = 0.9  # over the quantum pressure


def _felt_tails(motion: Motion, diagnostics: MotionDiagnostics) -> np.ndarray:
    """Raise the tails by the waves that leap over them, and as far as they gather in one place."""
    tails = np.maximum(diagnostics.tails, _LEAP_WEIGHT * diagnostics.next_orders(motion.grids.is_linear))
    if motion.progress.least_tail or motion.grids.is_rough:
        return tails
    in_distance = min(diagnostics.ripple, diagnostics.distance) * diagnostics.tails / (diagnostics.tails.max() + 1e-300)
    return np.max([tails, ERROR_OVER_DISTANCE * in_distance, diagnostics.beyond], axis=0)


def grows(motion: Motion, diagnostics: MotionDiagnostics) -> bool:
    """Take a larger grid, or end a collapse, if a stretch has led to this. Tell whether it is void for that."""
    progress = motion.progress
    if AT_PERIODIC_EDGE in progress.obstacles:
        return False
    tolerance = max(motion.goal, 2 * progress.least_tail)
    most_tail = MOST_TAIL * tolerance / motion.grids.tail_weight
    finer = motion.grids.finer(progress.basis, _felt_tails(motion, diagnostics), most_tail)
    wider = motion.grids.wider(progress.basis, diagnostics, MOST_EDGE * tolerance, progress.followed_axes)
    for growth in filter(None, [wider, finer]):
        obstacle = growth.obstacle or motion.grids.lack_of_gain(growth.basis, progress.first_spacings)
        may_collapse = growth is finer or progress.comoving
        dissipation = motion.schedule.problem.dissipation
        may_be_arrested = dissipation and dissipation.depends_on_density and not obstacle
        if (
            may_collapse
            and not may_be_arrested
            and _is_collapsing(motion, diagnostics.peak, 2 if obstacle else _COLLAPSE_PEAK)
        ):
            progress.failure = Failure.COLLAPSED
            return True
        if following.begins_to_follow(motion, is_needed=growth is wider):
            return True
        if not obstacle:
            motion.carry_to(growth)
            return True
        progress.obstacles.setdefault(obstacle, progress.time)
    return False


def resolves_input(motion: Motion, psi: Array, diagnostics: MotionDiagnostics, comoving: Comoving, end: float) -> bool:
    """Take a finer grid if this one has missed some of the Hamiltonian until the `end`, and tell whether it has."""
    progress = motion.progress
    duration = motion.schedule.duration
    # An energy counts through the phase that it gives or, in a brief motion, beside the cloud's own.
    kinetic = diagnostics.kinetic(progress.basis, comoving.scales) / motion.schedule.problem.masses.max()
    weight = max(duration, 1 / kinetic) / diagnostics.norm
    allowed = HIDDEN_SHARE * motion.goal / weight
    hidden = motion.grids.inputs.hidden(motion.equation, psi, comoving, (progress.time, end), allowed)
    if hidden.shape:
        needed = motion.grids.checked(Basis(progress.basis.domain, hidden.shape))
        if not needed.obstacle:
            progress.first_spacings = np.minimum(progress.first_spacings, needed.basis.spacings).tolist()
            motion.carry_to(needed)
            return True
        if not progress.has_hidden_structure:
            cause = f"{hidden.described('V', motion.schedule.problem)}, and {needed.obstacle}"
            progress.obstacles = {cause: progress.time} | progress.obstacles
        progress.has_hidden_structure = True
        if hidden.amount * weight > motion.tolerance:  # so that no work goes into digits that are lost already
            progress.least_tail = max(progress.least_tail, min(hidden.amount * weight, _LOOSEST_GOAL))
    progress.hidden += hidden.amount * weight * (end - progress.time) / duration
    return False


def _is_collapsing(motion: Motion, peak: float, least_rise: float) -> bool:
    if peak / motion.coordinates.volume < least_rise * motion.progress.first_peak:
        return False
    if not motion.schedule.at(motion.progress.time).can_collapse:
        return False
    return measures.attraction(motion.equation, motion.psi, motion.row()) > _COLLAPSE_ATTRACTION

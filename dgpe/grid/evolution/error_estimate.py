"""The error of a motion's density, and the events that its warnings tell of."""

import numpy as np

from dgpe.grid.evolution.absorber import widest
from dgpe.grid.evolution.first_state import STATE_DIGITS
from dgpe.grid.evolution.grids import MOST_EDGE
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.motion import AT_PERIODIC_EDGE, ERROR_OVER_DISTANCE, LOST_ERROR, Motion

_ROUGH_ERROR_OVER_DISTANCE = 1.5  # for a first state whose waves beyond the grid's outweigh its highest sixth
_KEPT_DISTANCE = 0.5  # from one stretch to the next
_ERROR_OVER_TAIL = 0.3  # for the waves beyond the grid's
_ERROR_OVER_ALIASED = 0.6
_ERROR_OVER_EDGE = 0.2  # a wave that a wall sends back is spread over the whole box
_REFLECTED_SHARE = 0.5  # of the distance, that is found near an open wall if it comes from there
_WALL_AMPLITUDE = 1e-3  # at a wall, and ten times the first, for the cloud to have reached it


def note_periodic_edges(motion: Motion, diagnostics: MotionDiagnostics, time: float) -> None:
    """Count the atoms that cross a periodic edge while the frame turns as an error of the box."""
    progress = motion.progress
    if not diagnostics.periodic_edges.any() or len(progress.basis.shape) == 1:
        return
    problem = motion.schedule.family.with_numbers(motion.schedule.row(time))
    amplitude = diagnostics.periodic_edges[problem.turning_periodic_axes].max(initial=0)
    progress.highest_edge = max(progress.highest_edge, float(amplitude))
    if amplitude > max(MOST_EDGE * motion.goal, diagnostics.tails.max()):
        progress.obstacles.setdefault(AT_PERIODIC_EDGE, progress.time)


def take_note(motion: Motion, diagnostics: MotionDiagnostics) -> None:
    """Estimate the error after a stretch that is kept."""
    progress = motion.progress
    progress.tail = float(diagnostics.tails.max())
    own_walls = slice(None) if motion.schedule.problem.limits else np.flatnonzero(progress.followed_axes)
    progress.highest_edge = float(diagnostics.edges[own_walls].max(initial=progress.highest_edge))
    aliased = diagnostics.beyond + diagnostics.next_orders(motion.grids.is_linear)
    progress.aliased = max(progress.aliased, float(aliased.max()))
    of_grid = max(_ERROR_OVER_TAIL * motion.grids.tail_weight * progress.tail, _ERROR_OVER_ALIASED * progress.aliased)
    of_grid += _ERROR_OVER_EDGE * progress.highest_edge + progress.hidden
    progress.distance = max(diagnostics.distance, _KEPT_DISTANCE * progress.distance)
    of_distance = (_ROUGH_ERROR_OVER_DISTANCE if progress.least_tail else ERROR_OVER_DISTANCE) * progress.distance
    progress.error = of_distance + of_grid + 3 * STATE_DIGITS * motion.goal
    progress.avoids_resonance |= progress.is_continued and progress.error > motion.tolerance / 3
    if progress.lost_at is None and progress.error > LOST_ERROR:
        progress.lost_at = progress.time
    if diagnostics.at_outlet > max(motion.tolerance, _REFLECTED_SHARE * diagnostics.distance):
        schedule = motion.schedule
        progress.reflects = progress.layer < widest(schedule.duration, schedule.problem.masses.min(), motion.tolerance)
    least = max(_WALL_AMPLITUDE, 3 * progress.tail, progress.looser_tolerance or 0)
    is_at_wall = diagnostics.edges > np.maximum(least, 10 * np.array(progress.first_edges))
    if progress.wall_at is None and is_at_wall.any():
        progress.wall_at = progress.time

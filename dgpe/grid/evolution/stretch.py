"""One stretch of a motion: its steps are taken, and kept unless they show that the grid must change."""

import math

from dgpe.grid.evolution import error_estimate, following, measures, regridding, runaway, step_size
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.motion import Motion
from dgpe.grid.evolution.progress import Failure


def set_out(motion: Motion, diagnostics: MotionDiagnostics) -> None:
    """Choose the grid on which the first frame is measured, for a first state with these diagnostics."""
    regridding.resolves_input(motion, motion.psi, diagnostics, motion.coordinates, 0.0)
    if motion.progress.is_compiled and not motion.schedule.problem.limits:
        following.begins_to_follow(motion, is_needed=True)


def advance(motion: Motion) -> None:
    """Go on by a stretch of steps, to the next frame at most. Or take a larger grid, if the stretch needs one."""
    progress = motion.progress
    piece_end = motion.schedule.piece_after(progress.time)[1]
    end, coarse_steps = step_size.next_stretch(motion)
    steps = motion.steps_for(coarse_steps)
    psi, coarse = motion.carried(end, (motion.psi, steps, False), (motion.coarse, coarse_steps, True))
    diagnostics = measures.diagnose(motion.equation, psi, coarse, progress.first_peak)
    if not math.isfinite(diagnostics.distance):
        progress.failure = Failure.BROKEN
        return
    arrived = motion.coordinates.after(end - progress.time)
    flow = following.flow_ahead(motion, psi, arrived, end) if progress.comoving else None
    if flow and following.has_lost_the_cloud(motion, flow, arrived, end, coarse_steps):
        return
    if regridding.grows(motion, diagnostics) or regridding.resolves_input(motion, psi, diagnostics, arrived, end):
        return
    motion.psi = psi
    motion.coarse = coarse
    error_estimate.note_periodic_edges(motion, diagnostics, (progress.time + end) / 2)
    progress.time = end
    progress.norm = diagnostics.norm
    progress.time_steps += steps
    progress.unchecked_steps = -1 if piece_end - end < motion.same_time else progress.unchecked_steps + coarse_steps
    if flow:
        following.follow(motion, flow, arrived)
        progress.has_met_wall = following.is_beyond_the_walls(motion, diagnostics)
    error_estimate.take_note(motion, diagnostics)
    first_peak = max(progress.first_peak, 1 / motion.schedule.problem.domain.lengths.prod())
    rise = max(diagnostics.peak / first_peak, diagnostics.norm)
    if runaway.blows_up(motion.schedule, motion.equation, motion.psi, end, rise):
        progress.failure = Failure.BLOWN_UP

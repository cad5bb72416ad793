"""How long the steps of a motion are, and where a stretch of them ends."""

import math

import numpy as np

from dgpe.grid.core.propagate import LONGEST_KICK, MOST_DAMPING, fastest_rates
from dgpe.grid.evolution import measures
from dgpe.grid.evolution.flow import longest_leg
from dgpe.grid.evolution.grids import longest_step
from dgpe.grid.evolution.motion import HIDDEN_SHARE, MOST_STEPS, STEP_RATIO, Motion
from dgpe.parallel.ranks import on_leader

# The errors of the coarse solution's steps may add up to this many tolerances, since most of them cancel.
_STEP_BUDGET = 30
_MOST_KICK_ANGLE = 2.0  # Runge and Kutta's method is stable up to 2.8
_CHECK_EVERY = (24, 120)  # steps of the coarse solution, at least and at most
_UNCHECKED_SHARE = 0.02  # of the steps so far
_STEPS_PER_PIECE = 3  # of the schedule, at least
_WORK_AT_ONCE = 2**23  # steps of the coarse solution times complex numbers in a field, between two looks at the signals


def next_stretch(motion: Motion) -> tuple[float, int]:
    """Return its end, and the number of the coarse solution's steps."""
    progress = motion.progress
    piece_start, piece_end = motion.schedule.piece_after(progress.time)
    frame_time = motion.settings.frame_time(progress.frames)
    target = frame_time if piece_end > frame_time - motion.same_time else piece_end
    leg = min(progress.longest_leg, longest_leg(progress.comoving)) if progress.comoving else np.inf
    if not 0 <= progress.unchecked_steps < np.clip(_UNCHECKED_SHARE * progress.time_steps, *_CHECK_EVERY):
        _choose_step(motion, min(piece_end - progress.time, leg), piece_end - piece_start)
    if target - progress.time > leg:
        target = progress.time + (target - progress.time) / math.ceil((target - progress.time) / leg)
    most = int(np.clip(_WORK_AT_ONCE // (progress.basis.size * len(motion.psi)), 2, MOST_STEPS / STEP_RATIO))

    def stretch(longest: float) -> tuple[float, int]:
        needed = max(1, math.ceil((target - progress.time) / longest - 1e-9))
        steps = min(needed, most // 2 * 2)
        return target if steps == needed else progress.time + (target - progress.time) * steps / needed, steps

    end, steps = stretch(min(progress.time_step, (piece_end - piece_start) / _STEPS_PER_PIECE))
    allowed = HIDDEN_SHARE * motion.goal * progress.norm / motion.schedule.duration
    step = (end - progress.time) / steps
    resolving = motion.grids.inputs.resolving_step(
        motion.equation, motion.psi, motion.coordinates, progress.time, step, lambda step: stretch(step)[0], allowed
    )
    return stretch(resolving) if resolving < step else (end, steps)


def _longest_step(motion: Motion) -> float:
    """Return that of the coarse solution for which the method is stable."""
    row = motion.row()
    mass = float(motion.schedule.family.masses_in(row).min())
    rates = motion.equation.run(fastest_rates, motion.psi, row)[1]
    mean_field, of_action = on_leader(lambda: list(map(float, rates)))
    avoids_resonance = motion.progress.avoids_resonance
    of_waves = longest_step(motion.schedule.problem, motion.basis_in_laboratory, mass, mean_field, avoids_resonance)
    reservoir = motion.schedule.family.reservoir_in(row)
    damping = float(reservoir.damping) if reservoir else 0.0
    highest = sum(axis.wavenumbers[-1] ** 2 for axis in motion.progress.basis.axes) / (2 * mass)
    of_damping = MOST_DAMPING / (damping * highest + 1e-300)
    return min(of_waves, of_damping, _MOST_KICK_ANGLE / (LONGEST_KICK * math.hypot(1, damping) * of_action + 1e-300))


def _choose_step(motion: Motion, longest_trial: float, piece_length: float) -> None:
    """Compare one step with two of half the length, whose difference falls as the fifth power."""
    progress = motion.progress
    progress.unchecked_steps = 0
    step = min(progress.step_growth * progress.time_step, _longest_step(motion))
    # A grid that cannot grow leaves an error that shorter steps do not mend. A brief piece has a share of its own.
    per_time = max(_STEP_BUDGET / motion.schedule.duration, 1 / (len(motion.schedule.stops) * piece_length))
    rate = per_time * max(motion.goal, progress.tail)
    for _ in range(12):
        trial = min(step, longest_trial)
        whole, halved = motion.carried(progress.time + trial, (motion.psi, 1, False), (motion.psi, 2, False))
        error = measures.distance(motion.equation, whole, halved)
        factor = 0.9 * (max(rate * trial, 1e-13) / (error + 1e-300)) ** 0.25 if math.isfinite(error) else 0
        if factor < 1:
            step = trial * max(factor, 0.2)
        if factor > 0.6:
            break
    progress.time_step = step
    progress.step_growth = float(np.clip(factor / 2, 1.5, 8)) if trial == step else 1.5

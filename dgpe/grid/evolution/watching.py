"""The user's observables along a motion: their columns at each frame, and their bars at its end."""

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.expressions import PARAMETER_AXIS
from dgpe.grid.evolution.flow import envelope
from dgpe.grid.evolution.motion import ERROR_OVER_DISTANCE, Motion
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.measuring.observer import Aim, FieldOnGrid
from dgpe.grid.measuring.rules import PlacedGrid
from dgpe.model.results.user_observables import Mean, Reading, UserObservable
from dgpe.parallel.ranks import on_leader

_SHARE_OF_A_RESULT = 0.01  # of the tolerance, for the integrals at the end. Those of the frames may take all of it.
_CHECKED_FRAMES = 12  # at least, at which the integrals are checked on a second mesh


def observables_at(settings: MotionSettings, time: float) -> list[UserObservable]:
    """Return them for a time, and the values that the constants have then."""
    observables = settings.observables
    varies = [isinstance(one, Mean) and PARAMETER_AXIS in one.axes for one in observables]
    parameters = settings.schedule.parameters(np.array([time])) if any(varies) else {}
    values = {name: float(np.ravel(value)[0]) for name, value in parameters.items()}
    return [
        one.with_parameters(values) if isinstance(one, Mean) and is_varying else one
        for one, is_varying in zip(observables, varies)
    ]


def readings(motion: Motion, psi: Array, aim: Aim | None = None) -> list[Reading]:
    """Measure ψ or the coarse solution, by default as a result needs it."""
    if not motion.settings.observables:
        return []
    progress = motion.progress
    state = FieldOnGrid(motion.equation.space, envelope(motion.equation, psi, progress.comoving))
    grid = PlacedGrid(motion.basis_in_laboratory, progress.phases)
    observables = observables_at(motion.settings, progress.time)
    return motion.observer.read(observables, state, aim or Aim(_SHARE_OF_A_RESULT * motion.tolerance), grid)


def columns(motion: Motion) -> list[float]:
    """Return their values in a frame's row. At the last, note how far the coarse solution's are from them."""
    progress = motion.progress
    is_last = progress.frames == motion.settings.frames
    is_checked = progress.frames % max(1, motion.settings.frames // _CHECKED_FRAMES) == 0
    found = readings(motion, motion.psi, None if is_last else Aim(motion.tolerance, meshes=2 if is_checked else 1))
    if is_last and found:
        pairs = zip(found, readings(motion, motion.coarse))
        distances = [
            abs(one.value - other.value) / (2 * one.size * progress.norm**0.5 + 1e-300) for one, other in pairs
        ]
        progress.observables_error = on_leader(lambda: ERROR_OVER_DISTANCE * float(np.nan_to_num(distances).max()))
    estimates = (one.estimates(reading.value, 0.0) for one, reading in zip(motion.settings.observables, found))
    return [estimate.value for of_one in estimates for estimate in of_one.values()]

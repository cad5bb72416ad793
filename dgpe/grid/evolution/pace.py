"""The time that a motion will still take, from that of its last steps."""

from collections import deque

from dgpe.grid.evolution.grids import fewest_steps
from dgpe.grid.evolution.motion import Motion

_LAPS = 3  # of which the quickest counts, since any may have compiled a program
_LONG_JOB = 3600  # seconds


def describe_seconds(seconds: float) -> str:
    """Round a time to what an estimate can tell."""
    units = ((86400, "days"), (3600, "h"), (60, "min"))
    length, name = next((unit for unit in units if seconds >= 2 * unit[0]), (1, "s"))
    return f"{seconds / length:.0f} {name}"


class Pace:
    """Times the stretches on the present grid. A grid that grows later makes the estimate too short."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._laps: deque[float] = deque(maxlen=_LAPS)  # the seconds of a time step
        self._announced = 0.0

    def note(self, motion: Motion, steps: int, seconds: float) -> None:
        """Take note of a stretch of so many time steps."""
        if motion.progress.basis.shape != self._shape:
            self._shape = motion.progress.basis.shape
            self._laps.clear()
        if steps:
            self._laps.append(seconds / steps)

    def seconds_left(self, motion: Motion) -> float | None:
        """Estimate them, once a few stretches have been timed. Later pieces of the schedule may allow longer steps."""
        if len(self._laps) < _LAPS:
            return None
        progress = motion.progress
        schedule = motion.schedule
        piece_end = schedule.piece_after(progress.time)[1]
        in_piece = (piece_end - progress.time) / progress.time_step
        later = fewest_steps(schedule.problem, motion.basis_in_laboratory, schedule.duration - piece_end)
        stops = (schedule.stops > piece_end).sum() + motion.settings.frames - progress.frames
        return min(self._laps) * motion.steps_for(max(in_piece + later, stops))

    def advice(self, motion: Motion) -> str:
        """Say that the motion will take hours, and what would shorten it: once, and again if that has grown tenfold."""
        seconds = self.seconds_left(motion) or 0
        if seconds < max(_LONG_JOB, 10 * self._announced):
            return ""
        self._announced = seconds
        on_devices = ", or launch on more ranks or on GPUs" if len(self._shape) > 1 else ""
        return (
            f"This motion will take about {describe_seconds(seconds)} on its grid {motion.progress.basis}. Ctrl-C "
            "saves it. To shorten it, raise evolution.tolerance, lower evolution.duration, widen the narrowest "
            f"feature of V or of the first state, shrink problem.domain{on_devices}."
        )

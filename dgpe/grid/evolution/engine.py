"""The engine of `dgpe evolve` without noise. It takes a `Motion` to the end, and again if that falls short."""

from functools import cached_property
from time import monotonic

import numpy as np

from dgpe.engine import PartialEvaluation, StateArrays
from dgpe.grid.evolution import first_state, stretch, watching
from dgpe.grid.evolution.base import MotionEngine
from dgpe.grid.evolution.flow import envelope
from dgpe.grid.evolution.measures import frame_columns
from dgpe.grid.evolution.motion import LOST_ERROR, Motion
from dgpe.grid.evolution.pace import Pace, describe_seconds
from dgpe.grid.evolution.progress import COARSE_STATE, INITIAL_STATE, PLAN, STATE, MotionProgress
from dgpe.grid.evolution.report import describe_error, describe_time, ending_of, report_of
from dgpe.grid.evolution.settings import RecordedState
from dgpe.grid.records import codec
from dgpe.model.results.report import Ending, Report
from dgpe.model.results.user_observables import is_initial_overlap
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import gather_objects

_MOST_ATTEMPTS = 4
_AIM = 0.3  # of the tolerance, for a further attempt
_PASSING_EXCESS = 4  # of the error over the tolerance, that may be gone by the end
_LEAST_TOLERANCE_FACTOR = 1e-4
_NOTABLE_SECONDS = 5
_LEAST_GAIN = 3  # of an attempt over the one before, for another to follow


def _reason_to_repeat(motion: Motion) -> str:
    now = describe_time(motion.schedule, motion.progress.time)
    if motion.progress.has_met_wall:
        return f"The cloud reaches the end of the box at t = {now}. Once more, on a grid that fills the box."
    if motion.progress.reflects:
        return f"At t = {now} slow atoms come back into the box. Once more, with a wider layer around it."
    return f"At t = {now} {describe_error(motion.progress)}. Once more, more finely."


class EvolutionEngine(MotionEngine):
    """A step is one of the ground state's, or a stretch of time steps. Only a frame has a row in the history."""

    plan_name = PLAN
    motion: Motion | None = None

    @cached_property
    def _pace(self) -> Pace:
        return Pace()

    @property
    def columns(self) -> tuple[str, ...]:
        of_observables = (name for observable in self.asked.observables for name in observable.columns)
        return (*self.time_columns, *frame_columns(self.problem), "density_error", "grid_points", *of_observables)

    @property
    def step(self) -> int:
        return self.motion.progress.step if self.motion else self.ground.step if self.ground else 0

    def _set_out(self) -> None:
        self._begin(None)

    def _resume(self, arrays: StateArrays) -> None:
        progress = codec.decode(MotionProgress, arrays[PLAN])
        progress.is_continued |= progress.duration != self.asked.schedule.duration and progress.frames > 1
        progress.duration = self.asked.schedule.duration
        fields = (arrays[STATE], arrays[COARSE_STATE], arrays.get(INITIAL_STATE))
        self.motion = Motion(self.asked, self.grids, progress, *fields)  # type: ignore[arg-type]
        if not self.recorder.keep_first(progress.frames, progress.attempt):
            self.progress.say("Some frames, or their rows of history.csv, are missing. So the motion begins again.")
            self._begin(progress, progress.tolerance_factor)
        self._check_room()

    def _check_room(self) -> None:
        assert self.motion is not None
        progress = self.motion.progress
        self.recorder.check_room(self.asked.frames + 1 - progress.frames, progress.basis.size * self.problem.components)

    def _begin(self, earlier: MotionProgress | None, tolerance_factor: float = 1.0) -> None:
        """Set out from the time 0."""
        step = self.step
        self.motion = None  # so that its fields are free
        looser = earlier.looser_tolerance if earlier else None
        tolerance = tolerance_factor * self.asked.tolerance
        may_loosen = self.asked.may_loosen or looser is not None
        first = self.first_state(tolerance, may_loosen)
        layer = 0.0
        if self.grids.schedule.problem.inside:
            layer = (
                earlier.layer * (1 + earlier.reflects)
                if earlier
                else first_state.first_layer(self.grids, first, tolerance)
            )
            first = first_state.with_layer(self.grids, first, layer, tolerance, may_loosen)
        is_stricter = earlier is not None and not earlier.has_met_wall and not earlier.reflects
        basis = first.equation.space.basis
        progress = MotionProgress(
            identity=self.asked.identity,
            duration=self.asked.schedule.duration,
            spacing=self.asked.frame_time(1),
            basis=basis,
            is_compiled=self.grids.repays_compiling(basis, self.asked.schedule.duration),
            first_spacings=basis.spacings.tolist(),
            first_peak=first.diagnostics.peak,
            first_edges=first.diagnostics.edges.tolist(),
            least_tail=first.least_tail,
            attempt=earlier.attempt + 1 if earlier else 0,
            tolerance_factor=tolerance_factor,
            avoids_resonance=is_stricter or (earlier is not None and earlier.avoids_resonance),
            earlier_error=earlier.worst_error if earlier and is_stricter and earlier.avoids_resonance else np.inf,
            step=step,
            unchecked_steps=-1,
            obstacles={first.obstacle: 0.0} if first.obstacle else {},
            looser_tolerance=first.tolerance and (looser or first.tolerance),
            hidden=first.hidden,
            norm=first.diagnostics.norm,
            layer=layer,
            may_follow=earlier is None or (earlier.may_follow and not earlier.has_met_wall),
            initial_basis=basis if any(map(is_initial_overlap, self.asked.observables)) else None,
        )
        self.recorder.keep_first(0, progress.attempt)
        self.motion = Motion(self.asked, self.grids, progress, first.psi, first.psi, first.psi)
        diagnostics = first.diagnostics
        del first
        stretch.set_out(self.motion, diagnostics)
        self._check_room()
        loosened = f", to a tolerance of {progress.looser_tolerance:.0e}" if progress.looser_tolerance else ""
        self.progress.say(f"Real time, from the grid {progress.basis}{loosened}")

    def _next_tolerance_factor(self) -> float | None:
        """Return that of a further attempt, if one is due. The first is given up as soon as it is far off."""
        assert self.motion is not None
        progress = self.motion.progress
        tolerance = self.motion.tolerance
        if progress.has_met_wall or (progress.reflects and not progress.is_continued):
            return progress.tolerance_factor
        error = progress.worst_error
        if error <= tolerance or progress.is_continued or progress.attempt + 1 >= _MOST_ATTEMPTS:
            return None
        if progress.hidden > tolerance:
            return None
        has_grid_at_fault = progress.obstacles or progress.least_tail
        has_ended = progress.frames > self.asked.frames
        if not progress.avoids_resonance:
            is_off = has_ended or error > _PASSING_EXCESS * tolerance
            return None if not is_off else 1.0 if has_grid_at_fault else _AIM
        has_gained = _LEAST_GAIN * error < progress.earlier_error
        if not has_ended or has_grid_at_fault or error > LOST_ERROR or not has_gained:
            return None
        tolerance_factor = progress.tolerance_factor * _AIM * tolerance / error
        return max(tolerance_factor, _LEAST_TOLERANCE_FACTOR, 1e-12 / tolerance)

    def ending(self) -> Ending | None:
        if self.motion is None:
            return self.lack_of_first_state()
        progress = self.motion.progress
        has_ended = progress.failure or (progress.frames > self.asked.frames and self._next_tolerance_factor() is None)
        return ending_of(self.motion) if has_ended else None

    def advance(self, most: int) -> list[tuple[float, ...]]:
        if self.motion is None:
            return self.seek_first_state(most)
        motion = self.motion
        progress = motion.progress
        progress.step += 1
        if tolerance_factor := self._next_tolerance_factor():
            self.progress.say(_reason_to_repeat(motion))
            del motion
            self._begin(progress, tolerance_factor)
            return []
        if not motion.is_at_frame:
            self._timed_stretch(motion)
        self.progress.share_done = progress.time / progress.duration
        if not motion.is_at_frame:
            self.show({"time": progress.time / self.problem.units.time, "density_error": progress.error})
            return []
        times = self.times_of(progress.time)
        row = (*times, *motion.frame(), progress.error, progress.basis.size, *watching.columns(motion))
        values = motion.equation.space.store(envelope(motion.equation, motion.psi, progress.comoving))
        state = RecordedState(times[0], motion.basis_in_laboratory, values, progress.phases)
        self.recorder.record(progress.frames, progress.attempt, state)
        progress.frames += 1
        return [row]

    def _timed_stretch(self, motion: Motion) -> None:
        steps = motion.progress.time_steps
        started = monotonic()
        stretch.advance(motion)
        self._pace.note(motion, motion.progress.time_steps - steps, monotonic() - started)
        if advice := self._pace.advice(motion):
            self.progress.advise(advice)

    def describe(self, row: dict[str, float]) -> str:
        if self.motion is None:
            assert self.ground is not None
            return self.ground.describe(row)
        progress = self.motion.progress
        now, end = (describe_time(self.asked.schedule, time) for time in (progress.time, self.asked.schedule.duration))
        seconds = self._pace.seconds_left(self.motion)
        left = f"  {describe_seconds(seconds)} left" if seconds and seconds > _NOTABLE_SECONDS else ""
        return f"t = {now} of {end}  grid {progress.basis}  error {progress.error:.1e}{left}"

    def arrays(self) -> StateArrays:
        arrays = self.ground.arrays() if self.ground else {}
        if motion := self.motion:
            space = motion.equation.space
            arrays |= {
                PLAN: codec.encode(motion.progress),
                STATE: space.store(motion.psi),
                COARSE_STATE: space.store(motion.coarse),
            }
            if initial := motion.observer.initial:
                arrays[INITIAL_STATE] = initial.space.store(initial.field)
        return arrays

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        assert self.motion is not None
        return self.with_first_state(gather_objects(report_of(self.motion))[0], watch, partial)

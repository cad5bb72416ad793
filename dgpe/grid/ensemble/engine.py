"""The engine of `dgpe evolve` with noise. It takes round after round, and adds each to the means."""

from time import monotonic

import numpy as np
from scipy.special import stdtrit

from dgpe.engine import PartialEvaluation, StateArrays
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ensemble import planning
from dgpe.grid.ensemble.batches import batch_on_a_cpu, batch_size
from dgpe.grid.ensemble.progress import GIVEN_STATE, MEANS, PLAN, SHOT, STATES, VALUES, EnsembleProgress
from dgpe.grid.ensemble.report import means_and_errors, report_of, result_columns, with_phases
from dgpe.grid.ensemble.rounds import Rounds
from dgpe.grid.ensemble.waves import Waves
from dgpe.grid.evolution import runaway
from dgpe.grid.evolution.base import MotionEngine
from dgpe.grid.evolution.pace import describe_seconds
from dgpe.grid.evolution.progress import Failure
from dgpe.grid.evolution.report import describe_time, failed_at
from dgpe.grid.evolution.settings import EnsembleSettings, RecordedState, RecordedTrajectories
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.measuring.observer import FieldOnGrid
from dgpe.grid.records import codec
from dgpe.model.results.report import Ending, Report
from dgpe.model.results.sample_means import SampleMeans
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import gather_numbers, on_leader

_MOST_ATTEMPTS = 5
_FEWEST_FOR_A_CHECK = 4  # of the trajectories by which the step is judged
_STEP_ERROR = 0.02  # of the spread among the trajectories, which is the sampling error of 2500
_FALSE_ALARMS = 1e-3  # the chance that noise alone makes one quantity call for shorter steps
_SHORTENING = (0.3, 0.7)  # the least and the most of a step that the next attempt keeps
_NOTABLE_SECONDS = 5


class EnsembleEngine(MotionEngine):
    """A step is one of the ground state's, or some time steps of a round. Each round writes the history anew."""

    plan_name = PLAN
    rounds: Rounds | None = None
    means: SampleMeans | None = None  # (frames, quantities)
    _shot = np.zeros(0)
    _needs_rows = False
    _started: tuple[float, float] | None = None  # the clock, and the share that was done then

    @property
    def columns(self) -> tuple[str, ...]:
        results = result_columns(self.asked)
        return (*self.time_columns, *results, *(f"{name}_error" for name in results), "trajectories")

    @property
    def step(self) -> int:
        return self.rounds.progress.step if self.rounds else self.ground.step if self.ground else 0

    @property
    def ensemble(self) -> EnsembleSettings:
        """What is asked of it."""
        assert self.asked.ensemble is not None
        return self.asked.ensemble

    def _set_out(self) -> None:
        first = self.first_state(self.asked.tolerance, may_loosen=True)
        basis = first.equation.space.basis
        state = GridState.from_values(
            basis, np.asarray(FieldOnGrid(first.equation.space, first.psi).moved_to(Space(basis)))
        )
        waves = Waves(basis.domain, self.problem.masses, self.ensemble.noise.cutoff)
        given = on_leader(lambda: waves.projected(state.coefficients))
        self.grids.context.mesh()  # which tells the memory of a device
        plan = on_leader(lambda: planning.plan(self.grids, waves, self.ensemble.noise, given))
        progress = EnsembleProgress(
            identity=self.asked.identity,
            shot_basis=waves.basis,
            beyond_cutoff=float(np.linalg.norm(state.coefficients) ** 2 - np.linalg.norm(given) ** 2),
            step=self.step,
            **plan._asdict(),
        )
        self._shot = np.asarray(waves.on_grid(Space(waves.basis), given))
        self._take_up(progress, given)
        self._forget_trajectories()
        self.progress.say(f"{self.ensemble.trajectories} trajectories of {waves.count} waves, on the grid {plan.basis}")

    def _take_up(self, progress: EnsembleProgress, given: np.ndarray) -> None:
        waves = Waves(progress.basis.domain, self.problem.masses, self.ensemble.noise.cutoff)
        self.rounds = Rounds(self.asked, self.grids, waves, given, progress, self.grids.context.mesh())
        self._started = None
        left = self.ensemble.trajectories - progress.done
        numbers = 2 * given.size + (self.asked.frames + 1) * len(result_columns(self.asked)) // 2
        self.recorder.check_room(self.asked.frames + 1 - progress.frames, self._shot.size, left, numbers)

    def _resume(self, arrays: StateArrays) -> None:
        progress = codec.decode(EnsembleProgress, arrays[PLAN])
        self._shot = np.asarray(arrays[SHOT])
        self._take_up(progress, np.asarray(arrays[GIVEN_STATE]))
        assert self.rounds is not None
        self.means = SampleMeans(progress.done, *np.asarray(arrays[MEANS])) if progress.done else None
        self._needs_rows = bool(progress.done) and not self.recorder.has_rows(self.asked.frames + 1)
        if not self.recorder.keep_trajectories(progress.frames, progress.done, progress.attempt):
            self.progress.say("Some frames or trajectories are missing. So the ensemble begins again.")
            self._forget_trajectories()
        elif progress.round == self._next_round():
            self.rounds.resume(np.asarray(arrays[STATES]), np.asarray(arrays[VALUES]))
        else:
            progress.round = []

    def _forget_trajectories(self) -> None:
        assert self.rounds is not None
        progress = self.rounds.progress
        progress.done = progress.frames = 0
        progress.round = []
        self.means = None
        self._needs_rows = False
        self.recorder.keep_trajectories(0, 0, progress.attempt)

    def _next_round(self) -> list[int]:
        """Each trajectory keeps its place in a batch, even if an earlier job has ended within one."""
        assert self.rounds is not None
        progress = self.rounds.progress
        hardware = Hardware.of(self.rounds.batches.mesh)
        batch = batch_size(progress.basis, self.problem.components, hardware, self.ensemble.trajectories)
        return [progress.done // batch * batch, batch * hardware.devices]

    def ending(self) -> Ending | None:
        if self.rounds is None:
            return self.lack_of_first_state()
        progress = self.rounds.progress
        if progress.failure:
            return failed_at(progress.failure, self.asked.schedule, self.rounds.time)
        if progress.done < self.ensemble.trajectories or self._needs_rows:
            return None
        end = describe_time(self.asked.schedule, self.asked.schedule.duration)
        steps = 2 * sum(interval.steps for interval in self.rounds.intervals)
        count = f"{progress.done} trajectories" if progress.done > 1 else "1 trajectory"
        return Ending("converged", f"t = {end} was reached by {count}, in {steps} time steps")

    def advance(self, most: int) -> list[tuple[float, ...]]:
        if self.rounds is None:
            return self.seek_first_state(most)
        rounds = self.rounds
        progress = rounds.progress
        progress.step += 1
        if self._needs_rows:
            return self._rows()
        if not progress.round:
            rounds.begin(*self._next_round())
            self._review_frame(rounds)
        elif rounds.go_on(stops_at_frames=progress.round[0] == 0):
            self._review_frame(rounds)
        if progress.round and not progress.failure and rounds.has_ended:
            self._end_round(rounds)
        self.progress.share_done = self._share_done()
        if self._needs_rows:
            return self._rows()
        self.show({"time": self.rounds.time / self.problem.units.time, "trajectories": progress.done})
        return []

    def _review_frame(self, rounds: Rounds) -> None:
        """Look for a failure in the last frame that is measured, and record it if it is a new one of trajectory 0."""
        progress = rounds.progress
        counts = rounds.own_numbers < max(self.ensemble.trajectories, self._judging_trajectories)
        norms = rounds.values[-1][counts, :, progress.names.index("norm")]
        flags = (not np.isfinite(norms).all(), bool((norms > runaway.SUSPECT_RISE).any()))
        is_broken, has_grown = gather_numbers(*flags).max(axis=0)
        if is_broken:
            self._shorten_steps(_SHORTENING[0], "a trajectory has become NaN")
            return
        is_new_frame = progress.round[0] == 0 and progress.round_frames > progress.frames
        if not is_new_frame and not has_grown:
            return
        coefficients = on_leader(rounds.shot)
        if is_new_frame:
            self._shot = np.asarray(rounds.waves.on_grid(Space(progress.shot_basis), coefficients))
            progress.shot_time = rounds.time / self.problem.units.time
            state = RecordedState(progress.shot_time, progress.shot_basis, self._shot, None)
            self.recorder.record(progress.frames, progress.attempt, state)
            progress.frames += 1
        psi = rounds.waves.on_grid(rounds.equation.space, coefficients)
        if runaway.blows_up(
            self.asked.schedule, rounds.equation, psi, rounds.time, float(np.linalg.norm(coefficients)) ** 2
        ):
            progress.failure = Failure.BLOWN_UP

    @property
    def _judging_trajectories(self) -> int:
        """The number of the first trajectories by which the step is judged, whatever the layout."""
        assert self.rounds is not None
        return batch_on_a_cpu(self.rounds.progress.basis, self.problem.components)

    def _shorten_steps(self, factor: float, cause: str) -> None:
        assert self.rounds is not None
        progress = self.rounds.progress
        if progress.attempt + 1 >= _MOST_ATTEMPTS:
            progress.failure = Failure.BROKEN
            return
        self.progress.say(
            f"At t = {describe_time(self.asked.schedule, self.rounds.time)} {cause}. Once more, with shorter steps."
        )
        progress.time_step = factor * max((one.end - one.start) / one.steps for one in self.rounds.intervals)
        progress.attempt += 1
        self.rounds.divide_time()
        self._forget_trajectories()

    def _end_round(self, rounds: Rounds) -> None:
        progress = rounds.progress
        states, values = rounds.gathered()
        first, count = progress.round
        if factor := on_leader(lambda: self._needed_shortening(values[:, :, -1], first)):
            self._shorten_steps(factor, "the time steps show in the means")
            return
        new = slice(progress.done - first, min(self.ensemble.trajectories - first, count))
        of_round = SampleMeans.of(values[new, 0], values[new, 1])
        self.means = self.means + of_round if self.means else of_round
        own = with_phases(self.asked, dict(zip(progress.names, np.moveaxis(values[new, 0], -1, 0))))
        real, imaginary = np.split(states[new], 2, axis=2)
        noise = self.ensemble.noise
        trajectories = RecordedTrajectories(
            basis=progress.shot_basis,
            coefficients=real + 1j * imaginary,
            probe_sizes=rounds.waves.exist * noise.is_quantum / (2 * noise.atoms) ** 0.5,
            history={name: own[name] for name in result_columns(self.asked)},
        )
        self.recorder.record_trajectories(progress.done, progress.attempt, trajectories)
        progress.done = self.means.count
        progress.round = []
        self._needs_rows = True

    def _needed_shortening(self, last_values: np.ndarray, first: int) -> float | None:
        """Judge the step by the first trajectories. Those of a round lie along the first axis, from the `first` on."""
        assert self.rounds is not None
        progress = self.rounds.progress
        count = max(self._judging_trajectories, min(_FEWEST_FOR_A_CHECK, self.ensemble.trajectories))
        progress.judged = [*progress.judged[:first], *last_values[: max(count - first, 0)].tolist()]
        if not first < count <= len(progress.judged) or count < 2 or progress.done >= count:
            return None
        means = SampleMeans.of(*np.swapaxes(progress.judged, 0, 1))
        allowed = np.maximum(_STEP_ERROR * means.spreads[0], self.asked.tolerance * np.abs(means.values))
        errors = means.certain_step_errors(float(stdtrit(count - 1, 1 - _FALSE_ALARMS / 2)))
        is_result = np.isin(progress.names, result_columns(self.asked))
        excess = (errors / (allowed + 1e-12))[is_result].max()
        has_attempts = progress.attempt + 2 < _MOST_ATTEMPTS
        return float(np.clip(0.8 * excess ** (-1 / 3), *_SHORTENING)) if excess > 1 and has_attempts else None

    def _rows(self) -> list[tuple[float, ...]]:
        assert self.rounds is not None and self.means is not None
        values, errors = means_and_errors(self.rounds, self.means)
        columns = [one[name] for one in (values, errors) for name in result_columns(self.asked)]
        self.recorder.forget_rows()
        self._needs_rows = False
        self.rounds.progress.step += self.asked.frames
        rows = enumerate(np.transpose(columns).tolist())
        return [(*self.times_of(self.asked.frame_time(frame)), *row, self.means.count) for frame, row in rows]

    def _share_done(self) -> float:
        assert self.rounds is not None
        progress = self.rounds.progress
        wanted = self.ensemble.trajectories
        under_way = min(sum(progress.round), wanted) - progress.done if progress.round else 0
        return (progress.done + under_way * self.rounds.time / self.asked.schedule.duration) / wanted

    def describe(self, row: dict[str, float]) -> str:
        if self.rounds is None:
            assert self.ground is not None
            return self.ground.describe(row)
        share = self._share_done()
        if self._started is None and self.rounds.progress.round_frames > 1:
            self._started = monotonic(), share
        since, share_then = self._started or (0, share)
        seconds = (monotonic() - since) * (1 - share) / (share - share_then) if share > share_then else 0
        left = f"  {describe_seconds(seconds)} left" if seconds > _NOTABLE_SECONDS else ""
        now, end = (
            describe_time(self.asked.schedule, time) for time in (self.rounds.time, self.asked.schedule.duration)
        )
        return (
            f"{self.rounds.progress.done} of {self.ensemble.trajectories} trajectories done  t = {now} of {end}{left}"
        )

    def arrays(self) -> StateArrays:
        arrays = self.ground.arrays() if self.ground else {}
        if rounds := self.rounds:
            arrays |= {PLAN: codec.encode(rounds.progress), GIVEN_STATE: rounds.given, SHOT: self._shot}
            if self.means:
                arrays[MEANS] = np.stack([self.means.means, self.means.squares])
            if rounds.progress.round:
                arrays[STATES], arrays[VALUES] = rounds.gathered()
        return arrays

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        assert self.rounds is not None and self.means is not None
        return self.with_first_state(report_of(self.rounds, self.means), watch, partial)

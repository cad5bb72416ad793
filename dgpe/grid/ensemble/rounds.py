"""One round of an ensemble: a batch on each device, from the time 0 to the end."""

import math
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from dgpe.arrays import Array
from dgpe.grid.core.drift import joined
from dgpe.grid.ensemble.batches import Batches, batch_on_a_cpu, own_rows
from dgpe.grid.ensemble.measures import Integrals, named_values
from dgpe.grid.ensemble.planning import host_equation
from dgpe.grid.ensemble.progress import EnsembleProgress
from dgpe.grid.ensemble.stepper import Stepper, Steps, Tables
from dgpe.grid.ensemble.waves import Waves
from dgpe.grid.evolution.grids import Grids
from dgpe.grid.evolution.motion import TIME_MARGIN
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.evolution.watching import observables_at
from dgpe.grid.measuring.observer import Aim, FieldOnGrid, FixedSum, Observer
from dgpe.grid.measuring.rules import SumsOnMesh
from dgpe.model.results.user_observables import Reading
from dgpe.model.schedule import SAME_TIME
from dgpe.parallel.ranks import gather_objects

_MOST_STEPS = 128  # of the coarse solution, in one call
_WORK_AT_ONCE = 2**23  # such steps times the numbers in a CPU's batch, between two looks at the signals
_STEPS_PER_PIECE = 3  # of the schedule, at least
_AIM = Aim(1e-4)  # of the sums of the user's observables. What they miss is part of the bars.


class Interval(NamedTuple):
    """The time between two stops, of which each is a frame or the end of a piece of the schedule."""

    start: float
    end: float
    steps: int  # of the coarse solution
    ends_in_frame: bool


def intervals_of(asked: MotionSettings, time_step: float) -> list[Interval]:
    """Divide the duration."""
    schedule = asked.schedule
    frames = np.array([asked.frame_time(frame) for frame in range(asked.frames + 1)])
    nearest = frames[np.rint(schedule.stops / frames[1]).astype(int)]
    stops = np.union1d(frames, schedule.stops[np.abs(schedule.stops - nearest) > SAME_TIME * schedule.duration])
    intervals = []
    for start, end, is_frame in zip(stops.tolist(), stops[1:].tolist(), np.isin(stops[1:], frames).tolist()):
        longest = min(time_step, np.ptp(schedule.piece_after(start)) / _STEPS_PER_PIECE)
        intervals.append(Interval(start, end, max(1, math.ceil((end - start) / longest - 1e-9)), is_frame))
    return intervals


class Rounds:
    """Carries the trajectories of the present round. Each rank has the `values` of its own."""

    def __init__(
        self,
        asked: MotionSettings,
        grids: Grids,
        waves: Waves,
        given: np.ndarray,
        progress: EnsembleProgress,
        mesh: Mesh,
    ) -> None:
        assert asked.ensemble is not None
        self.asked = asked
        self.waves = waves
        self.given = given
        self.progress = progress
        self.equation = host_equation(grids, progress.basis)
        noise = asked.ensemble.noise
        tables = Tables(
            seed=np.array(divmod(asked.ensemble.seed, 2**32), np.uint32),
            exist=waves.exist,
            energies=waves.energies + progress.shift,
            shift=np.array(progress.shift),
            vacuum=waves.vacuum_density(progress.basis) / noise.atoms,
        )
        self.batches = Batches(self.equation, Stepper(waves, noise), tables, mesh)
        self.divide_time()
        self.states: list[Array] = []  # ψ and the coarse solution
        self.values: list[np.ndarray] = []  # (own trajectories, 2, quantities) for each frame so far
        space = self.equation.space
        self._observer = Observer(asked.schedule.problem, FieldOnGrid(space, waves.on_grid(space, given)))
        self._sums_by_key: dict[tuple[str, ...], list[tuple[SumsOnMesh, FixedSum]]] = {}

    def divide_time(self) -> None:
        """Lay out the steps, anew if their length has changed."""
        self.intervals = intervals_of(self.asked, self.progress.time_step)

    def begin(self, first: int, count: int) -> None:
        """Set out with so many trajectories, from this one on."""
        progress = self.progress
        progress.round = [first, count]
        progress.interval = progress.steps_in_interval = progress.coarse_steps = progress.round_frames = 0
        self._number(first, count)
        self.states = [self.batches.first_states(self.given, self.numbers)] * 2
        self.values = []
        self._measure()

    def resume(self, states: np.ndarray, values: np.ndarray) -> None:
        """Go on with what `gathered` has returned."""
        first, count = self.progress.round
        self._number(first, count)
        self.states = [self.batches.spread(one) for one in states.swapaxes(0, 1)]
        self.values = list(np.moveaxis(values[self.own_numbers - first], 2, 0))

    def _number(self, first: int, count: int) -> None:
        self.numbers = self.batches.spread(np.arange(first, first + count, dtype=np.uint32))
        self.own_numbers = own_rows(self.numbers).astype(int)

    @property
    def time(self) -> float:
        """That of the present round."""
        if self.has_ended:
            return self.asked.schedule.duration
        start, end, steps, _ = self.intervals[self.progress.interval]
        return start + (end - start) * self.progress.steps_in_interval / steps

    @property
    def has_ended(self) -> bool:
        """Whether the present round has taken all of its steps."""
        return self.progress.interval == len(self.intervals)

    def go_on(self, stops_at_frames: bool) -> bool:
        """Take about a second's steps, and measure each frame on the way. Tell whether they end in one.

        The ranks do not wait for each other meanwhile.
        """
        progress = self.progress
        components = len(self.given)
        numbers = batch_on_a_cpu(progress.basis, components) * progress.basis.size * components
        at_once = max(_WORK_AT_ONCE // numbers, 1)
        last = progress.coarse_steps + at_once
        while True:
            if is_at_frame := self._take_steps(min(at_once, _MOST_STEPS)):
                self._measure()
            if self.has_ended or progress.coarse_steps >= last or (is_at_frame and stops_at_frames):
                return is_at_frame

    def _take_steps(self, most: int) -> bool:
        """Take so many at most, and none beyond the next stop. Tell whether they end in a frame."""
        progress = self.progress
        interval = self.intervals[progress.interval]
        count = min(interval.steps - progress.steps_in_interval, most)
        for index, parts in enumerate((2, 1)):
            self.states[index] = self.batches.advanced(
                self._steps(interval, count, parts), self.states[index], self.numbers
            )
        progress.coarse_steps += count
        progress.steps_in_interval += count
        if progress.steps_in_interval < interval.steps:
            jax.block_until_ready(self.states)
            return False
        progress.interval += 1
        progress.steps_in_interval = 0
        return interval.ends_in_frame

    def _steps(self, interval: Interval, count: int, parts: int) -> Steps:
        """Lay out the next steps of the coarse solution, each in so many parts. None looks across a jump in time."""
        schedule = self.asked.schedule
        progress = self.progress
        length = (interval.end - interval.start) / (parts * interval.steps)
        halves = 2 * parts * progress.steps_in_interval + np.arange(4 * _MOST_STEPS + 1)
        margin = min(TIME_MARGIN * schedule.duration, length / 4)
        times = np.clip(interval.start + length / 2 * halves, interval.start + margin, interval.end - margin)
        rows = schedule.family.row(np, schedule.parameters(times))
        rows = np.broadcast_to(rows, (len(times), rows.shape[-1]))
        return Steps(*map(np.array, (parts * count, length, rows, 2 * progress.coarse_steps, 2 // parts)))

    @cached_property
    def trial_readings(self) -> list[Reading]:
        """Those of the user's observables at the end, for a state that has all waves. It sets their rungs."""
        space = self.equation.space
        state = FieldOnGrid(space, self.waves.on_grid(space, self.given + self.waves.random_phases(0)))
        return self._observer.read(observables_at(self.asked, self.asked.schedule.duration), state, _AIM)

    def _sums(self, time: float) -> list[tuple[SumsOnMesh, FixedSum]]:
        observables = observables_at(self.asked, time)
        key = tuple(observable.key for observable in observables)
        if key not in self._sums_by_key:
            self._sums_by_key = {key: self._observer.fixed_sums(observables, _AIM) if self.trial_readings else []}
        return self._sums_by_key[key]

    @np.errstate(all="ignore")
    def _measure(self) -> None:
        """Add the values of the frame that is reached."""
        time = self.time
        row = self.asked.schedule.row(time)
        launched = [self.batches.measured(row, self._sums(time), state, self.numbers) for state in self.states]
        own = (Integrals(*map(own_rows, one)) for one in launched)
        named = [named_values(one, self.equation, self.asked.observables) for one in own]
        self.progress.names = list(named[0])
        self.progress.round_frames += 1
        self.values.append(np.transpose([list(one.values()) for one in named], (2, 0, 1)))

    def shot(self) -> np.ndarray:
        """Return the coefficients of the round's first trajectory. Only rank 0 has them."""
        assert isinstance(self.states[0], jax.Array)
        first = min(self.states[0].addressable_shards, key=lambda shard: shard.index[0].start or 0)
        return np.asarray(joined(np.asarray(first.data)[0]))

    def gathered(self) -> tuple[np.ndarray, np.ndarray]:
        """Give every rank the `STATES` and the `VALUES` of the round."""
        own = (
            self.own_numbers,
            np.stack([own_rows(one) for one in self.states], axis=1),
            np.stack(self.values, axis=2),
        )
        numbers, states, values = map(np.concatenate, zip(*gather_objects(own)))
        order = np.argsort(numbers)
        return states[order], values[order]

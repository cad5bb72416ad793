"""ψ and the coarse solution on their way through time, a stretch of steps at once."""

import math

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import LONGEST_KICK, fastest_rates, stages_between, take_steps
from dgpe.grid.evolution import measures
from dgpe.grid.evolution.first_state import STATE_DIGITS
from dgpe.grid.evolution.grids import MOST_EDGE, MOST_TAIL, Grids, longest_step
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.progress import Failure, MotionProgress
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.measuring.report import ACROSS_THE_EDGE, CLEAR_THE_EDGE
from dgpe.parallel.ranks import on_leader

MOST_STEPS = 24  # of one program
_MARGIN = 2e-9  # of the duration, by which a kick stays on its own side of a jump in time
_STEP_RATIO = 1.5  # of the coarse solution's step to ψ's, at least. Its error is then five times as large.
_ERROR_OVER_DISTANCE = 0.5  # which leaves room for an error that falls more slowly than that
_ERROR_OVER_TAIL = 0.3  # for the waves beyond the grid's
_ERROR_OVER_EDGE = 0.2  # a wave that a wall sends back is spread over the whole box
# The errors of the coarse solution's steps may add up to this many tolerances, since most of them cancel.
_STEP_BUDGET = 30
_MOST_KICK_ANGLE = 2.0  # Runge and Kutta's method is stable up to 2.8
_CHECK_EVERY = 24  # steps of the coarse solution
_STEPS_PER_PIECE = 3  # of the schedule, at least
_WORK_AT_ONCE = 2**23  # steps of the coarse solution times complex numbers in a field, between two looks at the signals
_SAME_TIME = 1e-9  # of the duration
LOST_ERROR = 0.02  # of the density, beyond which ψ and the coarse solution have nothing to say of each other
_WALL_AMPLITUDE = 1e-3  # at a wall, and ten times the first, for the cloud to have reached it
_AT_PERIODIC_EDGE = f"{ACROSS_THE_EDGE}. {CLEAR_THE_EDGE}"  # an obstacle that no finer grid removes
_COLLAPSE_PEAK = 8  # over the first peak density
_COLLAPSE_ATTRACTION = 0.9  # over the quantum pressure


class Motion:
    """The arguments are its whole state."""

    def __init__(
        self, settings: MotionSettings, grids: Grids, progress: MotionProgress, psi: Array, coarse: Array
    ) -> None:
        self.settings = settings
        self.schedule = settings.schedule
        self.grids = grids
        self.progress = progress
        self._tabulate()
        self.psi = self.equation.space.adopt(psi)
        self.coarse = self.equation.space.adopt(coarse)

    def _tabulate(self) -> None:
        basis = self.progress.basis
        space = self.grids.space(basis, self.progress.is_compiled)
        self.equation = tabulate(self.schedule.family, space, self.grids.context.floor)

    @property
    def _tolerance(self) -> float:
        return max(self.settings.tolerance * self.progress.tolerance_factor, self.progress.least_tail)

    def _row(self) -> np.ndarray:
        return self.schedule.row(self.progress.time)

    def _carried(self, psi: Array, end: float, steps: int, is_coarse: bool) -> Array:
        schedule = self.schedule
        stages = stages_between(
            schedule.family,
            self.progress.basis,
            schedule.parameters,
            (self.progress.time, end),
            steps,
            room=MOST_STEPS,
            margin=_MARGIN * schedule.duration,
            is_coarse=is_coarse,
        )
        with np.errstate(all="ignore"):
            return self.equation.launch(take_steps, psi, stages)[0]

    def frame(self) -> list[float]:
        """Measure ψ as it is now."""
        return measures.frame(self.equation, self.psi, self._row())

    @property
    def is_at_frame(self) -> bool:
        """Whether the next frame is due."""
        return self.settings.frame_time(self.progress.frames) - self.progress.time < _SAME_TIME * self.schedule.duration

    def _piece(self) -> tuple[float, float]:
        """Return the ends of the schedule's piece that lies ahead."""
        stops = self.schedule.stops
        index = int(np.searchsorted(stops[:-1], self.progress.time + _SAME_TIME * self.schedule.duration, "right"))
        return (stops[index - 1] if index else 0.0), stops[index]

    def advance(self) -> None:
        """Go on by a stretch of steps, to the next frame at most. Or take a larger grid, if the stretch needs one."""
        progress = self.progress
        piece_start, piece_end = self._piece()
        if not 0 <= progress.unchecked_steps < _CHECK_EVERY:
            self._choose_step(piece_end)
        frame_time = self.settings.frame_time(progress.frames)
        target = frame_time if piece_end > frame_time - _SAME_TIME * self.schedule.duration else piece_end
        longest = min(progress.time_step, (piece_end - piece_start) / _STEPS_PER_PIECE)
        needed = max(1, math.ceil((target - progress.time) / longest - 1e-9))
        most = int(np.clip(_WORK_AT_ONCE // (progress.basis.size * len(self.psi)), 2, MOST_STEPS / _STEP_RATIO))
        coarse_steps = min(needed, most // 2 * 2)
        steps = math.ceil(_STEP_RATIO * coarse_steps)
        end = target if coarse_steps == needed else progress.time + (target - progress.time) * coarse_steps / needed
        psi = self._carried(self.psi, end, steps, is_coarse=False)
        coarse = self._carried(self.coarse, end, coarse_steps, is_coarse=True)
        diagnostics = measures.diagnose(self.equation, psi, coarse)
        if not math.isfinite(diagnostics.distance):
            progress.failure = Failure.BROKEN
        elif not self._reacts_to(diagnostics):
            self.psi = psi
            self.coarse = coarse
            self._note_periodic_edges(diagnostics, (progress.time + end) / 2)
            progress.time = end
            progress.time_steps += steps
            has_left_piece = piece_end - end < _SAME_TIME * self.schedule.duration
            progress.unchecked_steps = -1 if has_left_piece else progress.unchecked_steps + coarse_steps
            self._take_note(diagnostics)

    def _longest_step(self) -> float:
        """Return that of the coarse solution for which the method is stable."""
        row = self._row()
        masses = self.schedule.family.masses_in(row)
        rates = self.equation.run(fastest_rates, self.psi, row)[1]
        mean_field, of_action = on_leader(lambda: list(map(float, rates)))
        of_waves = longest_step(
            self.schedule.problem, self.progress.basis, float(masses.min()), mean_field, self.progress.avoids_resonance
        )
        return min(of_waves, _MOST_KICK_ANGLE / (LONGEST_KICK * of_action + 1e-300))

    def _choose_step(self, piece_end: float) -> None:
        """Compare one step with two of half the length, whose difference falls as the fifth power."""
        progress = self.progress
        progress.unchecked_steps = 0
        step = min(1.5 * progress.time_step, self._longest_step())
        # A grid that cannot grow leaves an error that shorter steps do not mend.
        rate = _STEP_BUDGET * max(self._tolerance, progress.tail) / self.schedule.duration
        for _ in range(12):
            trial = min(step, piece_end - progress.time)
            whole, halved = (self._carried(self.psi, progress.time + trial, steps, is_coarse=False) for steps in (1, 2))
            error = measures.distance(self.equation, whole, halved)
            factor = 0.9 * (max(rate * trial, 1e-13) / (error + 1e-300)) ** 0.25 if math.isfinite(error) else 0
            if factor < 1:
                step = trial * max(factor, 0.2)
            if factor > 0.6:
                break
        progress.time_step = step

    def _reacts_to(self, diagnostics: MotionDiagnostics) -> bool:
        """Take a larger grid, or end a collapse, if a stretch has led to this. Tell whether it is void for that."""
        progress = self.progress
        if _AT_PERIODIC_EDGE in progress.obstacles:
            return False
        tolerance = max(self._tolerance, 2 * progress.least_tail)
        finer = self.grids.finer(progress.basis, diagnostics.tails, MOST_TAIL * tolerance / self.grids.tail_weight)
        for growth in filter(None, [self.grids.wider(progress.basis, diagnostics, MOST_EDGE * tolerance), finer]):
            obstacle = growth.obstacle or self.grids.lack_of_gain(growth.basis, progress.first_spacings)
            if growth is finer and self._is_collapsing(diagnostics.peak, 2 if obstacle else _COLLAPSE_PEAK):
                progress.failure = Failure.COLLAPSED
                return True
            if not obstacle:
                self._carry_to(growth)
                return True
            progress.obstacles.setdefault(obstacle, progress.time)
        return False

    def _is_collapsing(self, peak: float, least_rise: float) -> bool:
        if peak < least_rise * self.progress.first_peak or not self.schedule.at(self.progress.time).can_collapse:
            return False
        return measures.attraction(self.equation, self.psi, self._row()) > _COLLAPSE_ATTRACTION

    def _carry_to(self, growth: Growth) -> None:
        progress = self.progress
        source = progress.basis
        progress.basis = growth.basis
        progress.is_compiled |= self.grids.repays_compiling(growth.basis, self.schedule.duration - progress.time)
        progress.unchecked_steps = -1
        self._tabulate()
        self.psi = self.equation.space.resampled(self.psi, source, growth.margins)
        self.coarse = self.equation.space.resampled(self.coarse, source, growth.margins)

    def _note_periodic_edges(self, diagnostics: MotionDiagnostics, time: float) -> None:
        """Count the atoms that cross a periodic edge while the frame turns as an error of the box."""
        progress = self.progress
        if not diagnostics.periodic_edges.any() or len(progress.basis.shape) == 1:
            return
        problem = self.schedule.family.with_numbers(self.schedule.row(time))
        amplitude = diagnostics.periodic_edges[problem.turning_periodic_axes].max(initial=0)
        progress.highest_edge = max(progress.highest_edge, float(amplitude))
        if amplitude > max(MOST_EDGE * self._tolerance, diagnostics.tails.max()):
            progress.obstacles.setdefault(_AT_PERIODIC_EDGE, progress.time)

    def _take_note(self, diagnostics: MotionDiagnostics) -> None:
        progress = self.progress
        progress.tail = float(diagnostics.tails.max())
        if self.schedule.problem.limits:
            progress.highest_edge = max(progress.highest_edge, float(diagnostics.edges.max()))
        of_grid = _ERROR_OVER_TAIL * self.grids.tail_weight * progress.tail
        of_grid += _ERROR_OVER_EDGE * progress.highest_edge
        progress.error = _ERROR_OVER_DISTANCE * diagnostics.distance + of_grid + 3 * STATE_DIGITS * self._tolerance
        progress.avoids_resonance |= progress.is_continued and progress.error > self.settings.tolerance / 3
        if progress.lost_at is None and progress.error > LOST_ERROR:
            progress.lost_at = progress.time
        is_at_wall = diagnostics.edges > np.maximum(
            max(_WALL_AMPLITUDE, 3 * progress.tail), 10 * np.array(progress.first_edges)
        )
        if progress.wall_at is None and is_at_wall.any():
            progress.wall_at = progress.time

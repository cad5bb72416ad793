"""ψ and the coarse solution on their way through time, a stretch of steps at once."""

import math
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import LONGEST_KICK, fastest_rates, stages_between, take_steps
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.evolution import following, measures
from dgpe.grid.evolution.first_state import STATE_DIGITS
from dgpe.grid.evolution.grids import MOST_EDGE, MOST_TAIL, Grids, longest_step
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.progress import Failure, MotionProgress
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.measuring.report import ACROSS_THE_EDGE, CLEAR_THE_EDGE
from dgpe.model.schedule import SAME_TIME
from dgpe.parallel.ranks import on_leader

MOST_STEPS = 24  # of one program
_MARGIN = 20 * SAME_TIME  # by which a kick stays on its own side of a jump in time
_STEP_RATIO = 1.5  # of the coarse solution's step to ψ's, at least. Its error is then five times as large.
_ERROR_OVER_DISTANCE = 0.5  # which leaves room for an error that falls more slowly than that
_ROUGH_ERROR_OVER_DISTANCE = 1.5  # for a first state whose waves beyond the grid's outweigh its highest sixth
_KEPT_DISTANCE = 0.5  # from one stretch to the next
_ERROR_OVER_TAIL = 0.3  # for the waves beyond the grid's
_ERROR_OVER_ALIASED = 0.6
_LEAP_WEIGHT = 4  # of a wave that leaps over the highest sixth, beside one in it, since all of it is an error
_ERROR_OVER_EDGE = 0.2  # a wave that a wall sends back is spread over the whole box
_HIDDEN_SHARE = 0.1  # of the tolerance, for the phase that an unseen part of V would give
# The errors of the coarse solution's steps may add up to this many tolerances, since most of them cancel.
_STEP_BUDGET = 30
_MOST_KICK_ANGLE = 2.0  # Runge and Kutta's method is stable up to 2.8
_CHECK_EVERY = 24  # steps of the coarse solution
_STEPS_PER_PIECE = 3  # of the schedule, at least
_WORK_AT_ONCE = 2**23  # steps of the coarse solution times complex numbers in a field, between two looks at the signals
LOST_ERROR = 0.02  # of the density, beyond which ψ and the coarse solution have nothing to say of each other
_WALL_AMPLITUDE = 1e-3  # at a wall, and ten times the first, for the cloud to have reached it
_AT_PERIODIC_EDGE = f"{ACROSS_THE_EDGE}. {CLEAR_THE_EDGE}"  # an obstacle that no finer grid removes
_COLLAPSE_PEAK = 8  # over the first peak density
_COLLAPSE_ATTRACTION = 0.9  # over the quantum pressure
_NOTABLE_FLOW = 0.08  # of the grid's wavenumbers, that the cloud's flow against the coordinates takes up
_LEAST_CUT = 4  # the factor by which a given box must be too large, for its walls to be left aside


class Motion:
    """The arguments are its whole state. In comoving coordinates, `psi` and `coarse` are their φ."""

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
        space = self.grids.space(self.progress.basis, self.progress.is_compiled)
        self.equation = tabulate(self.schedule.family, space, self.grids.context.floor)
        self._place(self.progress.comoving)

    def _place(self, comoving: Comoving | None) -> None:
        self.progress.comoving = comoving
        if comoving:
            self.equation = following.placed(self.equation, self.schedule.family, comoving)

    @property
    def _coordinates(self) -> Comoving:
        return self.progress.comoving or Comoving.at_rest(self.schedule.problem.dimension)

    @property
    def basis_in_laboratory(self) -> Basis:
        """The grid, where it is now."""
        comoving = self.progress.comoving
        return comoving.in_laboratory(self.progress.basis) if comoving else self.progress.basis

    @property
    def tolerance(self) -> float:
        """The error that the density may have at the end."""
        return self.progress.looser_tolerance or self.settings.tolerance

    @property
    def _goal(self) -> float:
        """The tolerance by which this attempt chooses its steps and grids."""
        return max(self.tolerance * self.progress.tolerance_factor, self.progress.least_tail)

    @property
    def _same_time(self) -> float:
        return SAME_TIME * self.schedule.duration

    def _row(self) -> np.ndarray:
        return self.schedule.row(self.progress.time)

    @staticmethod
    def steps_for(coarse_steps: float) -> int:
        """Return the number of ψ's steps that go with so many of the coarse solution."""
        return math.ceil(_STEP_RATIO * coarse_steps)

    def _carried(self, end: float, *solutions: tuple[Array, int, bool]) -> list[Array]:
        """Take each of some states to a time, with its number of steps, and as a coarse solution or not."""
        schedule = self.schedule
        progress = self.progress
        kernels = None
        if progress.comoving and schedule.problem.is_nonlocal:
            kernels = following.MovingKernels(self.equation, schedule.family, progress.comoving, progress.time, end)

        def carry(psi: Array, steps: int, is_coarse: bool) -> Array:
            stages = stages_between(
                schedule.family,
                progress.basis,
                schedule.parameters,
                (progress.time, end),
                steps,
                room=MOST_STEPS,
                margin=_MARGIN * schedule.duration,
                is_coarse=is_coarse,
                comoving=progress.comoving,
            )
            with np.errstate(all="ignore"):
                return self.equation.launch(take_steps, psi, kernels.added_to(stages) if kernels else stages)[0]

        return self.equation.space.launch_all([partial(carry, *solution) for solution in solutions])

    def frame(self) -> list[float]:
        """Measure ψ as it is now."""
        return measures.frame(self.equation, self.psi, self._row())

    @property
    def is_at_frame(self) -> bool:
        """Whether the next frame is due."""
        return self.settings.frame_time(self.progress.frames) - self.progress.time < self._same_time

    def set_out(self, diagnostics: MotionDiagnostics) -> None:
        """Choose the grid on which the first frame is measured, for a first state with these diagnostics."""
        self._resolves_input(self.psi, diagnostics, self._coordinates, 0.0)
        if self.progress.is_compiled and not self.schedule.problem.limits:
            self._begins_to_follow(is_needed=True)

    def advance(self) -> None:
        """Go on by a stretch of steps, to the next frame at most. Or take a larger grid, if the stretch needs one."""
        progress = self.progress
        piece_end = self.schedule.piece_after(progress.time)[1]
        end, coarse_steps = self._next_stretch()
        steps = self.steps_for(coarse_steps)
        psi, coarse = self._carried(end, (self.psi, steps, False), (self.coarse, coarse_steps, True))
        diagnostics = measures.diagnose(self.equation, psi, coarse)
        if not math.isfinite(diagnostics.distance):
            progress.failure = Failure.BROKEN
            return
        arrived = self._coordinates.after(end - progress.time)
        flow = self._flow(psi, arrived, end) if progress.comoving else None
        if flow and self._has_lost_the_cloud(flow, arrived, end, coarse_steps):
            return
        if self._grows(diagnostics) or self._resolves_input(psi, diagnostics, arrived, end):
            return
        self.psi = psi
        self.coarse = coarse
        self._note_periodic_edges(diagnostics, (progress.time + end) / 2)
        progress.time = end
        progress.time_steps += steps
        progress.unchecked_steps = -1 if piece_end - end < self._same_time else progress.unchecked_steps + coarse_steps
        if flow:
            self._follow(flow, arrived)
            progress.has_met_wall = self._is_beyond_the_walls(diagnostics)
        self._take_note(diagnostics)

    # Choosing the steps

    def _next_stretch(self) -> tuple[float, int]:
        """Return its end, and the number of the coarse solution's steps."""
        progress = self.progress
        piece_start, piece_end = self.schedule.piece_after(progress.time)
        frame_time = self.settings.frame_time(progress.frames)
        target = frame_time if piece_end > frame_time - self._same_time else piece_end
        leg = min(progress.longest_leg, following.longest_leg(progress.comoving)) if progress.comoving else np.inf
        if not 0 <= progress.unchecked_steps < _CHECK_EVERY:
            self._choose_step(min(piece_end - progress.time, leg), piece_end - piece_start)
        if target - progress.time > leg:
            target = progress.time + (target - progress.time) / math.ceil((target - progress.time) / leg)
        most = int(np.clip(_WORK_AT_ONCE // (progress.basis.size * len(self.psi)), 2, MOST_STEPS / _STEP_RATIO))

        def stretch(longest: float) -> tuple[float, int]:
            needed = max(1, math.ceil((target - progress.time) / longest - 1e-9))
            steps = min(needed, most // 2 * 2)
            return target if steps == needed else progress.time + (target - progress.time) * steps / needed, steps

        end, steps = stretch(min(progress.time_step, (piece_end - piece_start) / _STEPS_PER_PIECE))
        allowed = _HIDDEN_SHARE * self._goal / self.schedule.duration
        step = (end - progress.time) / steps
        resolving = self.grids.inputs.resolving_step(
            self.equation, self.psi, self._coordinates, progress.time, step, lambda step: stretch(step)[0], allowed
        )
        return stretch(resolving) if resolving < step else (end, steps)

    def _longest_step(self) -> float:
        """Return that of the coarse solution for which the method is stable."""
        row = self._row()
        mass = float(self.schedule.family.masses_in(row).min())
        rates = self.equation.run(fastest_rates, self.psi, row)[1]
        mean_field, of_action = on_leader(lambda: list(map(float, rates)))
        avoids_resonance = self.progress.avoids_resonance
        of_waves = longest_step(self.schedule.problem, self.basis_in_laboratory, mass, mean_field, avoids_resonance)
        return min(of_waves, _MOST_KICK_ANGLE / (LONGEST_KICK * of_action + 1e-300))

    def _choose_step(self, longest_trial: float, piece_length: float) -> None:
        """Compare one step with two of half the length, whose difference falls as the fifth power."""
        progress = self.progress
        progress.unchecked_steps = 0
        step = min(progress.step_growth * progress.time_step, self._longest_step())
        # A grid that cannot grow leaves an error that shorter steps do not mend. A brief piece has a share of its own.
        per_time = max(_STEP_BUDGET / self.schedule.duration, 1 / (len(self.schedule.stops) * piece_length))
        rate = per_time * max(self._goal, progress.tail)
        for _ in range(12):
            trial = min(step, longest_trial)
            whole, halved = self._carried(progress.time + trial, (self.psi, 1, False), (self.psi, 2, False))
            error = measures.distance(self.equation, whole, halved)
            factor = 0.9 * (max(rate * trial, 1e-13) / (error + 1e-300)) ** 0.25 if math.isfinite(error) else 0
            if factor < 1:
                step = trial * max(factor, 0.2)
            if factor > 0.6:
                break
        progress.time_step = step
        progress.step_growth = float(np.clip(factor / 2, 1.5, 8)) if trial == step else 1.5

    # Choosing the grid

    def _felt_tails(self, diagnostics: MotionDiagnostics) -> np.ndarray:
        """Raise the tails by the waves that leap over them, and as far as they gather in one place."""
        tails = np.maximum(diagnostics.tails, _LEAP_WEIGHT * diagnostics.next_orders(self.grids.is_linear))
        if self.progress.least_tail or self.grids.is_rough:
            return tails
        in_distance = (
            min(diagnostics.ripple, diagnostics.distance) * diagnostics.tails / (diagnostics.tails.max() + 1e-300)
        )
        return np.max([tails, _ERROR_OVER_DISTANCE * in_distance, diagnostics.beyond], axis=0)

    def _grows(self, diagnostics: MotionDiagnostics) -> bool:
        """Take a larger grid, or end a collapse, if a stretch has led to this. Tell whether it is void for that."""
        progress = self.progress
        if _AT_PERIODIC_EDGE in progress.obstacles:
            return False
        tolerance = max(self._goal, 2 * progress.least_tail)
        most_tail = MOST_TAIL * tolerance / self.grids.tail_weight
        finer = self.grids.finer(progress.basis, self._felt_tails(diagnostics), most_tail)
        wider = self.grids.wider(progress.basis, diagnostics, MOST_EDGE * tolerance, progress.followed_axes)
        for growth in filter(None, [wider, finer]):
            obstacle = growth.obstacle or self.grids.lack_of_gain(growth.basis, progress.first_spacings)
            may_collapse = growth is finer or progress.comoving
            if may_collapse and self._is_collapsing(diagnostics.peak, 2 if obstacle else _COLLAPSE_PEAK):
                progress.failure = Failure.COLLAPSED
                return True
            if self._begins_to_follow(is_needed=growth is wider):
                return True
            if not obstacle:
                self._carry_to(growth)
                return True
            progress.obstacles.setdefault(obstacle, progress.time)
        return False

    def _resolves_input(self, psi: Array, diagnostics: MotionDiagnostics, comoving: Comoving, end: float) -> bool:
        """Take a finer grid if this one has missed some of the Hamiltonian until the `end`, and tell whether it has."""
        progress = self.progress
        duration = self.schedule.duration
        # An energy counts through the phase that it gives or, in a brief motion, beside the cloud's own.
        kinetic = diagnostics.kinetic(progress.basis, comoving.scales) / self.schedule.problem.masses.max()
        weight = max(duration, 1 / kinetic)
        allowed = _HIDDEN_SHARE * self._goal / weight
        hidden = self.grids.inputs.hidden(self.equation, psi, comoving, (progress.time, end), allowed)
        if hidden.shape:
            needed = self.grids.checked(Basis(progress.basis.domain, hidden.shape))
            if not needed.obstacle:
                progress.first_spacings = np.minimum(progress.first_spacings, needed.basis.spacings).tolist()
                self._carry_to(needed)
                return True
            if not progress.has_hidden_structure:
                cause = f"{hidden.described('V', self.schedule.problem)}, and {needed.obstacle}"
                progress.obstacles = {cause: progress.time} | progress.obstacles
            progress.has_hidden_structure = True
        progress.hidden += hidden.amount * weight * (end - progress.time) / duration
        return False

    def _is_collapsing(self, peak: float, least_rise: float) -> bool:
        if peak / self._coordinates.volume < least_rise * self.progress.first_peak:
            return False
        if not self.schedule.at(self.progress.time).can_collapse:
            return False
        return measures.attraction(self.equation, self.psi, self._row()) > _COLLAPSE_ATTRACTION

    def _carry_to(self, growth: Growth) -> None:
        progress = self.progress
        source = progress.basis
        progress.basis = growth.basis
        time_left = self.schedule.duration - progress.time
        progress.is_compiled |= self.grids.repays_compiling(self.basis_in_laboratory, time_left)
        progress.unchecked_steps = -1
        self._tabulate()
        self.psi = self.equation.space.resampled(self.psi, source, growth.margins)
        self.coarse = self.equation.space.resampled(self.coarse, source, growth.margins)

    # Following the cloud

    def _flow(self, psi: Array, comoving: Comoving, time: float) -> following.Flow:
        """Measure it under the Hamiltonian that lies ahead."""
        ahead = min(time + _MARGIN * self.schedule.duration, self.schedule.duration)
        placed = following.placed(self.equation, self.schedule.family, comoving)
        return following.flow_of(placed, psi, self.schedule.row(ahead))

    def _flow_against(self, flow: following.Flow, comoving: Comoving, axes: np.ndarray) -> float:
        return float((axes * flow.against(comoving, self.progress.basis, self.schedule.problem.masses.max())).max())

    def _begins_to_follow(self, is_needed: bool) -> bool:
        """Change to comoving coordinates where they can serve, if that `is_needed` or the cloud has a notable flow."""
        progress = self.progress
        axes = self.grids.free_axes(np.array(progress.first_edges) < MOST_EDGE * self._goal)
        if progress.comoving or not progress.may_follow or not axes.any():
            return False
        diagnostics = measures.diagnose(self.equation, self.psi, self.psi)
        negligible = max(0.1 * MOST_EDGE * self._goal, diagnostics.tails.max()) ** 2
        basis, margins = following.window(progress.basis, diagnostics.densities, axes, negligible)
        is_too_large = _LEAST_CUT * basis.size < progress.basis.size
        if not is_too_large and not self.schedule.problem.limits:
            return False
        at_rest = self._coordinates
        flow = self._flow(self.psi, at_rest, progress.time)
        if not is_needed and not is_too_large and self._flow_against(flow, at_rest, axes) < _NOTABLE_FLOW:
            return False
        progress.followed_axes = axes.tolist()
        progress.unchecked_steps = -1
        if is_too_large:
            self._carry_to(Growth(basis, margins))
        self._follow(flow, at_rest)
        return True

    def _follow(self, flow: following.Flow, present: Comoving) -> None:
        comoving = flow.followed(present, np.array(self.progress.followed_axes))
        self._place(comoving)
        self.psi = following.boosted(self.equation, self.psi, present, comoving)
        self.coarse = following.boosted(self.equation, self.coarse, present, comoving)

    def _has_lost_the_cloud(self, flow: following.Flow, arrived: Comoving, end: float, steps: int) -> bool:
        """Tell whether the forces have changed so much in a stretch that it must be shorter. Set the next's length."""
        progress = self.progress
        excess = self._flow_against(flow, arrived, np.array(progress.followed_axes)) / _NOTABLE_FLOW
        has_lost = excess > 1 and steps > 1
        length = (end - progress.time) * (0.5 / (excess + 1e-300)) ** 0.5
        progress.longest_leg = max(min(length, 4 * progress.longest_leg), (end - progress.time) / steps)
        return has_lost

    def _is_beyond_the_walls(self, diagnostics: MotionDiagnostics) -> bool:
        """Tell whether the cloud has come to a wall of the user's box, or to the end of a table."""
        problem = self.schedule.problem
        limits = problem.limits or problem.domain
        lines = zip(self.basis_in_laboratory.axes, diagnostics.densities, limits.lower, limits.upper)
        beyond = [shares[(axis.points < low) | (axis.points > high)].sum() for axis, shares, low, high in lines]
        return bool(max(beyond) ** 0.5 > max(MOST_EDGE * self._goal, diagnostics.tails.max()))

    # Keeping count of the errors

    def _note_periodic_edges(self, diagnostics: MotionDiagnostics, time: float) -> None:
        """Count the atoms that cross a periodic edge while the frame turns as an error of the box."""
        progress = self.progress
        if not diagnostics.periodic_edges.any() or len(progress.basis.shape) == 1:
            return
        problem = self.schedule.family.with_numbers(self.schedule.row(time))
        amplitude = diagnostics.periodic_edges[problem.turning_periodic_axes].max(initial=0)
        progress.highest_edge = max(progress.highest_edge, float(amplitude))
        if amplitude > max(MOST_EDGE * self._goal, diagnostics.tails.max()):
            progress.obstacles.setdefault(_AT_PERIODIC_EDGE, progress.time)

    def _take_note(self, diagnostics: MotionDiagnostics) -> None:
        progress = self.progress
        progress.tail = float(diagnostics.tails.max())
        own_walls = slice(None) if self.schedule.problem.limits else np.flatnonzero(progress.followed_axes)
        progress.highest_edge = float(diagnostics.edges[own_walls].max(initial=progress.highest_edge))
        aliased = diagnostics.beyond + diagnostics.next_orders(self.grids.is_linear)
        progress.aliased = max(progress.aliased, float(aliased.max()))
        of_grid = max(_ERROR_OVER_TAIL * self.grids.tail_weight * progress.tail, _ERROR_OVER_ALIASED * progress.aliased)
        of_grid += _ERROR_OVER_EDGE * progress.highest_edge + progress.hidden
        progress.distance = max(diagnostics.distance, _KEPT_DISTANCE * progress.distance)
        of_distance = (_ROUGH_ERROR_OVER_DISTANCE if progress.least_tail else _ERROR_OVER_DISTANCE) * progress.distance
        progress.error = of_distance + of_grid + 3 * STATE_DIGITS * self._goal
        progress.avoids_resonance |= progress.is_continued and progress.error > self.tolerance / 3
        if progress.lost_at is None and progress.error > LOST_ERROR:
            progress.lost_at = progress.time
        least = max(_WALL_AMPLITUDE, 3 * progress.tail, progress.looser_tolerance or 0)
        is_at_wall = diagnostics.edges > np.maximum(least, 10 * np.array(progress.first_edges))
        if progress.wall_at is None and is_at_wall.any():
            progress.wall_at = progress.time

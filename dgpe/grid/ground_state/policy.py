"""Whether a descent's grid and box will do, and which come next. Nothing here changes a descent, or touches a field."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgpe.grid.adaptivity.errors import Measurement, error_bars, errors_of_grid, with_memory, with_missing_energy
from dgpe.grid.adaptivity.refiner import WIDENING, Growth, Refiner
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.ground_state.descent_state import DescentState, ExtraSteps, Purpose
from dgpe.grid.multistart import search_box
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.results.report import Values
from dgpe.model.results.user_observables import Reading

COARSE_TAIL = 1e-3  # above it, a grid pins solitons and vortices, and its state is no start for the next
UNRESOLVED_TAIL = 10 * COARSE_TAIL  # a state with such a tail is a few points wide
SEARCH_TOLERANCE = 1e-6  # at which a minimum's energy is good enough to choose the candidates for the polish
LEAST_GAIN = 1e-2  # of the tolerance: a smaller fall of the energy does not count as progress
_CHEAP_POINTS = 2**19  # up to which a rough potential is refined beyond its tolerance, towards the next
_SMOOTH_TOLERANCE = 1e-9
_OBSERVABLES_SHARE = 0.03  # of the tolerance's root
_MOST_GROWTH_FOR_OBSERVABLES = 8  # of a grid beyond `_CHEAP_POINTS`, from the first
_LEAST_TAIL = 1e-24  # which is round-off
_EXTRA_TIGHTENING = 1e-6
_RESPONSE_TO_HIDDEN = 3  # of the state, over that of the energy, to a part of V that the grid does not see
_CUT_WIDENING = 0.05  # the share by which the box of a search grows on one side, since it is nearly right
_MOST_WIDENING = 300  # of an automatic box that a self-bound cloud fills
# The force of the walls over the quantum pressure: below the first a cloud is free, and above the second they hold it.
FREE_WALL_FORCE = 0.05
_HOLDING_WALL_FORCE = 0.3


class NextGrid(NamedTuple):
    """The grid to go on to. If there is none although one is wanted, `obstacle` says why."""

    basis: Basis | None
    obstacle: str = ""


@dataclass(frozen=True)
class RefinementPolicy:
    """Answers questions about a descent in its present state."""

    context: GridContext
    state: DescentState

    @property
    def tolerance(self) -> float:
        """The error of the energy, over its scale, that this descent aims for."""
        wanted = self.context.settings.tolerance
        return wanted if self.state.purpose is Purpose.POLISH else max(wanted, SEARCH_TOLERANCE)

    @property
    def observables_tolerance(self) -> float:
        """The same for a user's observable, which feels an error of ψ in first order, over the rms of its function."""
        return _OBSERVABLES_SHARE * self.context.settings.tolerance**0.5

    @property
    def _is_rough(self) -> bool:
        return bool(self.context.problem.roughness)

    @property
    def _tested(self) -> np.ndarray:
        """Whether each axis has had another size, whose points may have met a narrow feature of V."""
        return np.not_equal(self.state.basis.shape, self.state.first_shape)

    @property
    def is_pinning(self) -> bool:
        """Whether the grid is so coarse that the state on it may be the grid's own."""
        return self.state.diagnostics.tail > (10 * COARSE_TAIL if self._is_rough else COARSE_TAIL)

    @property
    def touches_wall(self) -> bool:
        """Whether the cloud presses on a wall, by more than the grid's noise."""
        return bool(self.state.diagnostics.wall_forces.max() > max(1e-4, 100 * self.state.diagnostics.tail))

    @property
    def may_be_limited_by_aliases(self) -> bool:
        """Whether this may be the last grid of a result whose sum over the points is taken to be exact."""
        is_nearly_resolved = self.state.purpose is Purpose.POLISH and self.state.diagnostics.tail < 1e3 * self.tolerance
        return is_nearly_resolved and not self._is_rough and not self.touches_wall

    @property
    def negligible_share(self) -> float:
        """The share of the atoms that a search may leave outside its box. A coarse grid scatters some everywhere."""
        return 1e-2 * max(self.tolerance, 1e-2 * self.state.diagnostics.tail)

    @property
    def polish_goal(self) -> float:
        """The decrement at which a polish ends on its last grid.

        Quantities other than the energy have an error of its root, and so it lies far below the tolerance. A unique
        minimum in a smooth potential is cheap to converge further.
        """
        share = 1e-5 if self.context.problem.is_convex and not self._is_rough else 1e-4
        return share * self.context.settings.tolerance * self.state.diagnostics.scale

    @property
    def finest_goal(self) -> float:
        """The decrement at which this descent ends on its last grid. Any but a polish needs only its energy."""
        if self.state.purpose is Purpose.POLISH:
            return self.polish_goal
        return 1e-3 * self.tolerance * self.state.diagnostics.scale

    @property
    def goal(self) -> float:
        """The decrement at which the iteration ends on this grid, which needs no more than its own error."""
        diagnostics = self.state.diagnostics
        goal = self.finest_goal
        if diagnostics.tail > 30 * self.tolerance:
            share = (1e-4 if self.context.problem.is_convex else 1e-5) * (10 if self._is_rough else 1)
            goal = max(goal, share * min(diagnostics.tail, 1e-2) * diagnostics.scale)
        if (
            self.state.extra_steps
            and self.state.relaxation
            and self.state.relaxation.steps < self.state.extra_steps.last_step
        ):
            goal *= _EXTRA_TIGHTENING
        return max(goal * self.state.tightening, 1e-27 * diagnostics.scale)

    def measurement(
        self, values: Values, free_shift: float = 0.0, along_mode: list[Values] | None = None
    ) -> Measurement:
        """Give the values on this grid their bars. The state can move by `free_shift` along its softest mode."""
        state = self.state
        diagnostics = state.diagnostics
        assert state.last is not None
        decrement = state.last.decrement
        along_mode = along_mode or []
        if state.extra_steps:
            decrement, values_at_goal = self._after_extra_steps(state.extra_steps, decrement, values)
            along_mode = [*along_mode, values_at_goal]
        now = Measurement(
            basis=state.basis,
            values=values,
            scale=diagnostics.scale,
            tail=diagnostics.tail,
            beyond=diagnostics.beyond,
            touches_wall=self.touches_wall,
            decrement=decrement,
            curvature=state.curvature,
            earlier=state.earlier,
            free_shift=free_shift,
            along_mode=along_mode,
        )
        own_errors = error_bars(now, state.before, self._is_rough)
        if state.may_be_on_slope:
            own_errors["energy"] = own_errors["energy"] + 3 * LEAST_GAIN * self.tolerance * diagnostics.scale
        if search_box.is_cut(self.context.problem, state.basis):
            own_errors["energy"] = own_errors["energy"] + diagnostics.wall_errors.sum() * diagnostics.scale
        errors = with_memory(own_errors, now, state.before) if state.before and self._is_rough else own_errors
        errors = with_missing_energy(errors, now, state.hidden.amount, _RESPONSE_TO_HIDDEN)
        now = replace(now, own_errors=own_errors, errors=errors)
        return replace(now, is_resolved=self._agrees_with_grid_before(now))

    def _after_extra_steps(self, extra_steps: ExtraSteps, decrement: float, values: Values) -> tuple[float, Values]:
        """Return the decrement that counts, and values that are as far from these as the truth may still be.

        Extra steps that were cut short may have as far to go again. Others may still have missed a mode.
        """
        has_arrived = decrement <= 2 * _EXTRA_TIGHTENING * self.finest_goal
        share = 10 * _EXTRA_TIGHTENING**0.5 if has_arrived else 1.0
        others = {name: value + share * (extra_steps.values.get(name, 0) - value) for name, value in values.items()}
        return max(decrement, 0.1 * share**2 * self.finest_goal), others

    def _agrees_with_grid_before(self, now: Measurement) -> bool:
        before = self.state.before
        if before is None or self.state.hidden.shape:
            return False
        has_grown = np.greater(now.basis.shape, before.basis.shape)
        was_fine = self._tested & (self.state.diagnostics.tails < 0.3 * self.tolerance)
        if not has_grown.any() or not (has_grown | was_fine).all():
            return False
        allowed = self.tolerance * now.scale
        change = max(abs(now.energy - before.energy), now.tail * now.scale)
        return now.energy_error < allowed and change < 1e3 * allowed

    def next_grid(self, now: Measurement | None) -> NextGrid:
        """Choose the grid after this one. A descent that needs no error bar has no measurement `now`."""
        is_done = now.is_resolved if now else self.state.diagnostics.tail <= 10 * self.tolerance
        if (needed := self.resolving()) and needed.obstacle:
            # Finer grids that still miss the structure are worth nothing, once it outweighs their own error. But at a
            # singularity they show whether the energy `keeps_falling`.
            is_futile = self.state.diagnostics.tail * self.state.diagnostics.scale < self.state.hidden.amount
            is_futile &= self.context.problem.roughness < Roughness.SINGULAR
            return NextGrid(None, needed.obstacle) if is_futile else self.finer()
        if not is_done:
            return self.finer()
        is_polish = self.state.purpose is Purpose.POLISH
        if (
            now
            and is_polish
            and self._is_rough
            and now.energy_error > _SMOOTH_TOLERANCE * now.scale
            and now.tail > 1e-10
        ):
            return NextGrid(self.finer_within(_SMOOTH_TOLERANCE, _CHEAP_POINTS).basis)
        if now and is_polish and self._observables_need_more(now):
            most = max(_CHEAP_POINTS, _MOST_GROWTH_FOR_OBSERVABLES * int(np.prod(self.state.first_shape)))
            return NextGrid(self.finer_within(now.tail / 100, most).basis)
        return NextGrid(None)

    def _observables_need_more(self, now: Measurement) -> bool:
        """Tell whether the grid's own share in the bar of any of the user's is beyond their tolerance."""
        before = self.state.before
        if before is None or not self.context.problem.observables:
            return False
        of_grid = errors_of_grid(now, before, self._is_rough)
        of_rest = [error_bars(replace(one, beyond=0.0), None, self._is_rough) for one in (now, before)]
        for key in (observable.key for observable in self.context.problem.observables):
            if key not in before.values:  # it has been asked for since
                return True
            allowed = self.observables_tolerance * Reading.of(now.values[key]).size
            if now.tail > _LEAST_TAIL and of_grid[key][0] > allowed + sum(errors[key][0] for errors in of_rest):
                return True
        return False

    def resolving(self) -> Growth | None:
        """Return the grid that the structure of V needs, if that is not this one."""
        shape = self.state.hidden.shape
        return Refiner(self.context).checked(Basis(self.state.basis.domain, shape)) if shape else None

    def finer_within(self, goal: float, most_points: float) -> NextGrid:
        """Choose a finer grid of at most so many points, on which the tail should fall to the goal."""
        finer = Refiner(self.context).finer(self.state.basis, self.state.diagnostics, goal, self._tested, most_points)
        return NextGrid(None if finer.obstacle else finer.basis, finer.obstacle)

    def finer(self, room: float = 1) -> NextGrid:
        """Choose a finer grid, within this share of the points that are allowed."""
        goal = self.tolerance if self.state.purpose is Purpose.POLISH else 3 * self.tolerance
        return self.finer_within(goal, room * self.context.settings.max_points)

    def keeps_falling(self) -> bool:
        """Tell whether, at a singularity, each finer grid has gained about as much as the one before, or more."""
        drops = -np.diff(self.state.energies)
        if self.context.problem.roughness != Roughness.SINGULAR or len(drops) < 3:
            return False
        return bool(drops.min() > 1e-3 * self.state.diagnostics.scale and (drops[1:] > 0.9 * drops[:-1]).all())

    def unbound_axes(self) -> np.ndarray:
        """Mark the axes without a trap along which the walls hold a cloud that its own attraction was meant to hold."""
        problem = self.context.problem
        diagnostics = self.state.diagnostics
        should_bind = problem.is_meant_to_bind or (problem.attracts and problem.limits is not None)
        if not should_bind or diagnostics.tail >= COARSE_TAIL:
            return np.zeros(problem.dimension, bool)
        return problem.walled_flat_axes & (diagnostics.wall_forces > _HOLDING_WALL_FORCE)

    def doubled(self, axes: np.ndarray) -> Basis | None:
        """Double an automatic box along these axes, with as many points, until that is of no use."""
        problem = self.context.problem
        domain = self.state.basis.domain
        limits = problem.limits or domain
        lower = np.where(axes, np.maximum(domain.lower - domain.lengths / 2, limits.lower), domain.lower)
        upper = np.where(axes, np.minimum(domain.upper + domain.lengths / 2, limits.upper), domain.upper)
        lengths = upper - lower
        if (lengths > 1.01 * domain.lengths).any() and (lengths < _MOST_WIDENING * problem.domain.lengths).all():
            return Basis(replace(domain, lower=lower, upper=upper), self.state.basis.shape)
        return None

    def wider(self) -> Growth | None:
        """Add cells to an automatic box, or that of a search, on each side that any component reaches."""
        basis = self.state.basis
        diagnostics = self.state.diagnostics
        has_atoms = diagnostics.edges > max(self.tolerance, diagnostics.tail)
        costs_energy = diagnostics.wall_errors > max(0.1 * self.tolerance, 10 * diagnostics.tail)
        reached = (has_atoms | costs_energy) & ~basis.domain.periodic[:, None]
        share = _CUT_WIDENING if search_box.is_cut(self.context.problem, basis) else WIDENING
        wider = Refiner(self.context).wider(basis, reached, share)
        return None if wider is None or wider.obstacle else wider

    def free_axes(self) -> np.ndarray:
        """Mark the axes without a trap along which the cloud holds itself together, clear of the walls."""
        problem = self.context.problem
        if not problem.attracts:
            return np.zeros(problem.dimension, bool)
        return problem.walled_flat_axes & (self.state.diagnostics.wall_forces < FREE_WALL_FORCE)

    def centring(self) -> np.ndarray | None:
        """Return the shift that centres a free droplet. A coarse grid moves it, and walls push it back very slowly."""
        domain = self.state.basis.domain
        offsets = np.where(self.free_axes(), domain.middle - self.state.diagnostics.center, 0)
        is_centred = (np.abs(offsets) < 1e-9 * domain.lengths).all()
        return None if is_centred or self.context.problem.turning_planes else offsets

"""From one start down to a local minimum, on ever finer grids.

On each grid the state is **relaxed**. Then, where it matters, it gets a `saddle_check`. `RefinementPolicy` says when to
move to another grid or box.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import diagnose, marginals_of
from dgpe.grid.adaptivity.errors import EarlierIterate, Measurement
from dgpe.grid.adaptivity.hidden import Weights, aliased_energy, by_density, hidden_from
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Margins
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state import saddle_check
from dgpe.grid.ground_state.descent_state import (
    DescentFields,
    DescentState,
    ExtraSteps,
    LastIterate,
    Outcome,
    Purpose,
    SavedDescent,
)
from dgpe.grid.ground_state.policy import COARSE_TAIL, UNRESOLVED_TAIL, RefinementPolicy
from dgpe.grid.ground_state.relaxation import Relaxation, Review
from dgpe.grid.measuring import observables
from dgpe.grid.measuring.observer import Aim, FieldOnGrid, Observer
from dgpe.grid.measuring.sampling import sampled
from dgpe.grid.multistart import search_box
from dgpe.grid.multistart.signature import SOFT, Signature
from dgpe.grid.projections import allowed_part, odd_part
from dgpe.grid.solvers.minimiser import Iterate, Minimiser, WorkFields
from dgpe.grid.solvers.nodes import without_nodes
from dgpe.model.fine_structure import of_inputs
from dgpe.model.results.report import Values
from dgpe.model.results.user_observables import Overlap
from dgpe.parallel.ranks import solo

# Near a minimum the energy falls by no more than this many decrements, or by this share of its size.
_FALL_OVER_DECREMENT = 1000
_LEAST_FALL = 1e-4
_MOST_NODE_REMOVALS = 3
_COLLAPSE_GROWTH = 30  # of the kinetic energy on one grid
_EXTRA_NUMBERS = 2 * 10**6  # the extra steps times the size of a field, within the next limits
_EXTRA_STEPS = (40, 1000)
_GUESS_TAIL = 1e-6  # at which a grid has all that a guess knows
_INTEGRALS_SHARE = 0.01  # of the tolerance of the user's observables, that their integration may take
_HIDDEN_SHARE = 0.3  # of the tolerance, that the hidden part of V may take


def _with_symmetry(equation: Equation, psi: Array) -> tuple[Array, None]:
    return allowed_part(equation, odd_part(equation, psi)), None


class Descent:
    """Takes a few steps at a time, until `state.outcome` is set.

    Args:
        context: That of the problem with `saved.state.atoms`.
        saved: Where to go on from. Its fields may be on the host, or in a checkpoint.
        is_known: Tells whether the search has seen a minimum before, which then needs no error bar of its own.
    """

    def __init__(self, context: GridContext, saved: SavedDescent, is_known: Callable[[Signature], bool]) -> None:
        self.context = context
        self.problem = context.problem
        self.state = state = saved.state
        self.policy = RefinementPolicy(context, state)
        self.equation = self._equation_on(state.basis)
        self._is_known = is_known
        self._measured: tuple[Array, Values] | None = None
        self._observer = Observer(self.problem, rungs=state.rungs)

        adopt = self.equation.space.adopt
        self.psi = adopt(saved.fields.psi)
        self.mode = None if saved.fields.mode is None else adopt(saved.fields.mode)
        self._minimiser: Minimiser | None = None  # of the energy or, during a check, of the Rayleigh quotient
        work = saved.fields.work
        if state.mode_search and self.mode is not None:
            self._minimiser = saddle_check.resume(state, self.equation, self.psi, self.mode, work)
        elif state.relaxation and not state.outcome:
            self._minimiser = Relaxation.resumed_minimiser(state, self.equation, self.psi, work)

    @classmethod
    def from_start(
        cls,
        context: GridContext,
        basis: Basis,
        start: int,
        purpose: Purpose,
        is_serial: bool,
        atoms: float = 1.0,
        is_known: Callable[[Signature], bool] = lambda _: False,
    ) -> "Descent":
        """Begin at the start with this number, for this multiple of the context's atoms."""
        context = context.with_atoms(atoms)
        equation = context.equation(basis, is_serial)
        psi = _first_field(context, equation, start)
        diagnostics = diagnose(equation, marginals_of(equation, psi), None)
        state = DescentState(start, purpose, is_serial, basis, basis.shape, diagnostics, atoms)
        state.may_cut_box = purpose is Purpose.IDENTIFY and start == 0 and len(basis.shape) > 1
        descent = cls(context, SavedDescent(state, DescentFields(psi)), is_known)
        del psi
        descent._begin_on_grid()
        if start == 0 and context.guess:
            descent._resolve_guess()
        return descent

    @classmethod
    def from_earlier(
        cls, context: GridContext, earlier: SavedDescent, purpose: Purpose, is_serial: bool, atoms: float = 1.0
    ) -> "Descent":
        """Begin where another descent has ended. For the same atoms, what that one measured is kept."""
        old = earlier.state
        state = DescentState(old.start, purpose, is_serial, old.basis, old.basis.shape, old.diagnostics, atoms)
        state.settled_basis = old.basis
        state.level_progress = old.level_progress
        if atoms == old.atoms and old.before:
            state = replace(state, first_shape=old.first_shape, before=old.before, curvature=old.curvature)
        descent = cls(context.with_atoms(atoms), SavedDescent(state, earlier.fields), lambda _: False)
        if purpose is Purpose.POLISH and search_box.is_cut(context.problem, old.basis):
            state.before = None
            descent._change_box(search_box.uncut(context.problem, old.basis, context.settings.max_points))
        else:
            descent._begin_on_grid()
        return descent

    def saved(self) -> SavedDescent:
        """Return the present state and fields, which are not copied."""
        work = self._minimiser.work if self._minimiser else None
        return SavedDescent(self.state, DescentFields(self.psi, self.mode, work))

    def on_host(self, with_work: bool) -> SavedDescent:
        """Return the same for a serial descent, in a form that can be sent to another process."""
        work = None
        if self._minimiser and with_work:
            work = WorkFields(*(np.asarray(field) for field in self._minimiser.work if field is not None))
        mode = None if self.mode is None else np.asarray(self.mode)
        return SavedDescent(self.state, DescentFields(np.asarray(self.psi), mode, work))

    def values(self) -> Values:
        """Measure the present ψ."""
        if self._measured is None or self._measured[0] is not self.psi:
            self._measured = (self.psi, self._values_of(self.psi))
        return self._measured[1]

    def _values_of(self, psi: Array) -> Values:
        """Only a candidate for the result needs the user's observables. Its overlaps are those of a positive ψ."""
        values = observables.measure(self.equation, psi)
        asked = self.problem.observables if self.state.purpose is Purpose.POLISH else ()
        aim = Aim(_INTEGRALS_SHARE * self.policy.observables_tolerance)
        with solo() if self.state.is_serial else nullcontext():
            readings = self._observer.read(asked, FieldOnGrid(self.equation.space, psi), aim)
        for observable, reading in zip(asked, readings):
            if isinstance(observable, Overlap):
                value = reading.value
                sign = np.sign(sampled(self.equation, psi, list(values["center"][:, None])).real.sum())
                reading = reading._replace(value=(sign or 1) * value if self.problem.is_nodeless else abs(value))
            values[observable.key] = np.array(reading)
        return values

    def advance(self, most: int) -> list[LastIterate]:
        """Take at least one step and at most so many, and what follows from them. Return a description of each.

        How the steps are divided among the calls makes no difference.
        """
        most = min(most, self.context.steps_at_once(self.equation))
        return self._check(most) if self.state.mode_search else self._relax(most)

    # Moving between grids

    def _equation_on(self, basis: Basis) -> Equation:
        return self.context.equation(basis, self.state.is_serial)

    def _begin_on_grid(self) -> None:
        self._relax_from(self.equation.run(_with_symmetry, self.psi)[0])
        self.state.first_kinetic = self.state.diagnostics.kinetic
        self.state.tightening = 1.0
        self.state.node_removals = 0
        self.state.expected_floor = -np.inf

    def _move_to(self, basis: Basis) -> None:
        self._minimiser = None
        self._measured = None
        self.equation = self._equation_on(basis)
        self.state.basis = basis

    def _restart_on(self, basis: Basis) -> None:
        """Go back to the start, on another grid."""
        self._move_to(basis)
        self.psi = _first_field(self.context, self.equation, self.state.start)
        self.mode = None
        self.state.curvature = None
        self.state.before = None
        self.state.has_left_saddle = False
        self._begin_on_grid()

    def _carry_to(self, basis: Basis, margins: Margins | None = None) -> None:
        """Take the state, and its softest mode, to a finer grid or a wider box."""
        source = self.state.basis
        self._move_to(basis)
        self.psi = self.equation.space.resampled(self.psi, source, margins)
        if self.mode is not None:
            self.mode = self.equation.space.resampled(self.mode, source, margins)
        self._begin_on_grid()

    def _change_box(self, basis: Basis, margins: Margins | None = None) -> None:
        """Go to another box with about the same spacing, which puts no axis to a new test."""
        state = self.state
        sizes = zip(basis.shape, state.basis.shape, state.first_shape)
        state.first_shape = tuple(new if old == first else 0 for new, old, first in sizes)
        state.settled_basis = state.settled_basis and basis
        self._carry_to(basis, margins)

    def _cut_box(self) -> bool:
        """Cut the box of a search down to the cloud, once a grid shows where that ends."""
        state = self.state
        if not state.may_cut_box or self.policy.is_pinning:
            return False
        state.may_cut_box = False
        weights = state.basis.cell * self.problem.constraints.minority_weights
        densities = [weights @ density for density in marginals_of(self.equation, self.psi).densities]
        smaller = search_box.cut_to_cloud(self.problem, state.basis, densities, self.policy.negligible_share)
        if smaller:
            self._change_box(*smaller)
        return smaller is not None

    def _resolve_guess(self) -> None:
        """Begin on a grid that resolves the guess: a coarser one would throw away what it knows."""
        last_tail = np.inf
        # A tail that falls slowly is the guess's own roughness. Room must remain for a second grid.
        while _GUESS_TAIL < (tail := self.state.diagnostics.tail) < last_tail / 10:
            finer = self.policy.finer(room=0.4).basis
            if finer is None:
                return
            self._restart_on(finer)
            last_tail = tail

    # Relaxing

    def _relax_from(self, psi: Array) -> None:
        self._minimiser = None  # so that its fields are free before the new ones are made
        self._minimiser = Relaxation.begin(self.policy, self.equation, psi).minimiser
        self.psi = self._minimiser.psi

    def _relax(self, most: int) -> list[LastIterate]:
        assert self._minimiser is not None
        self._measured = None
        iterates, review = Relaxation(self.policy, self._minimiser).advance(most)
        self.psi = self._minimiser.psi
        described = [LastIterate.of(iterate, self.equation.floor) for iterate in iterates]
        self.state.last = described[-1]
        if not self.problem.is_convex:
            self._watch_for_saddle(iterates)
        if not iterates[-1].is_finite:
            self._end(Outcome.COLLAPSED if self.problem.can_collapse else Outcome.BROKEN)
        elif review:
            self._act_on(review, iterates[-1].decrement)
        return described

    def _watch_for_saddle(self, iterates: list[Iterate]) -> None:
        """Round-off can carry a state off a saddle point: it all but comes to rest, and then falls much further."""
        state = self.state
        for iterate in iterates:
            state.has_left_saddle |= bool(iterate.energy < state.expected_floor)
            margin = _FALL_OVER_DECREMENT * iterate.decrement + _LEAST_FALL * (
                abs(iterate.energy) + state.first_kinetic
            )
            state.expected_floor = max(state.expected_floor, float(iterate.energy - margin))

    def _act_on(self, review: Review, decrement: float) -> None:
        state = self.state
        has_shrunk = state.diagnostics.kinetic > _COLLAPSE_GROWTH * state.first_kinetic
        if state.diagnostics.tail > UNRESOLVED_TAIL and has_shrunk and self.problem.can_collapse:
            return self._end(Outcome.COLLAPSED)
        if review.has_shape and self._cut_box():
            return None
        if review.is_done and not review.is_spent and self._needs_extra_steps():
            assert state.relaxation is not None
            steps = np.clip(_EXTRA_NUMBERS // (state.basis.size * self.problem.components), *_EXTRA_STEPS)
            state.extra_steps = ExtraSteps(self.values(), int(state.relaxation.steps + steps))
        elif review.is_done:
            state.may_be_on_slope |= review.is_spent and state.purpose is Purpose.ASSESS
            state.has_stalled = bool(decrement > max(100 * self.policy.finest_goal, 2 * self.policy.goal))
            self._minimiser = None
            self._after_relaxing()
        elif review.is_near_the_end:
            state.earlier = EarlierIterate(self.values(), decrement)
        return None

    def _needs_extra_steps(self) -> bool:
        """A unique minimum has at most the one soft mode that its check finds. Any other may hide several."""
        state = self.state
        if (
            state.purpose is not Purpose.POLISH
            or state.extra_steps
            or self.problem.is_convex
            or state.curvature is None
        ):
            return False
        return self.policy.next_grid(self._measurement()).basis is None

    def _after_relaxing(self) -> None:
        """Mend what is wrong with the relaxed state, its box or its grid. If nothing is, go on to check it."""
        state = self.state
        tail = state.diagnostics.tail
        has_false_nodes = state.diagnostics.beyond_nodes > max(1e-3 * self.policy.tolerance, tail)
        if has_false_nodes and tail < COARSE_TAIL and state.node_removals < _MOST_NODE_REMOVALS:
            state.node_removals += 1
            return self._relax_from(without_nodes(self.equation, self.psi))
        if self._resolve_potential() or self._mend_box():
            return None
        if self.policy.is_pinning:
            if state.purpose is Purpose.FOLLOW and state.settled_basis and state.atoms <= 1:
                return self._end(Outcome.COLLAPSED)  # a small step has left a state that this grid resolved
            finer, state.obstacle = self.policy.finer()
            if finer and (self.problem.is_convex or state.settled_basis):
                return self._conclude()
            if finer:
                return self._restart_on(finer)
        state.settled_basis = state.settled_basis or state.basis
        return self._begin_check() if self._needs_check() else self._conclude()

    def _states(self) -> list[Array]:
        """Return all the states that the grid must resolve."""
        return [self.psi]

    def _weights(self) -> Weights:
        """Say where it must see the structure of V."""
        return by_density(self.equation, self.psi)

    def _resolve_potential(self) -> bool:
        """Go on to a grid that sees all of V where the atoms are, if this one does not."""
        state = self.state
        structures = of_inputs.at_rest(self.problem, state.basis.domain)
        allowed = _HIDDEN_SHARE * self.policy.tolerance * state.diagnostics.scale
        with solo() if state.is_serial else nullcontext():
            state.hidden = hidden_from(state.basis, structures, self._weights(), allowed)
        if self.policy.may_be_limited_by_aliases:
            aliased = max(aliased_energy(self.equation, psi) for psi in self._states())
            state.hidden = state.hidden._replace(amount=state.hidden.amount + aliased)
        needed = self.policy.resolving()
        if needed is None or needed.obstacle:
            return False
        if state.settled_basis or self.problem.is_convex:
            state.before = None
            self._carry_to(needed.basis)
        else:
            self._restart_on(needed.basis)
        return True

    def _mend_box(self) -> bool:
        """Widen an automatic box that the cloud reaches, or end a descent whose cloud only the box holds together."""
        state = self.state
        unbound = self.policy.unbound_axes()
        if doubled := self.policy.doubled(unbound):
            state.settled_basis = None
            self._restart_on(doubled)
        elif unbound.any() and (self.problem.limits or state.diagnostics.wall_forces[unbound].max() > 0.6):
            self._end(Outcome.UNBOUND)
        elif wider := self.policy.wider():
            state.before = None
            self._carry_to(wider.basis, wider.margins)
        else:
            return False
        return True

    # Checking

    def _needs_check(self) -> bool:
        """A new state is checked once. A unique minimum is checked again if it is soft; any other, on its last grid."""
        state = self.state
        if self.problem.is_convex:
            return state.curvature is None or state.curvature < SOFT * state.diagnostics.scale
        is_last_grid = self.policy.next_grid(self._measurement()).basis is None
        if is_last_grid and state.purpose is Purpose.IDENTIFY and self._is_known(self._coarse_signature()):
            return False
        return state.curvature is None or (is_last_grid and state.purpose is not Purpose.ASSESS)

    def _coarse_signature(self) -> Signature:
        return Signature.of(self.policy.measurement(self.values()), on_one_grid=True)

    def _begin_check(self) -> None:
        self._minimiser = saddle_check.begin(self.policy, self.equation, self.psi, self.mode)
        self.mode = self._minimiser.psi

    def _check(self, most: int) -> list[LastIterate]:
        state = self.state
        assert self._minimiser is not None and state.last is not None
        described = [state.last] * saddle_check.advance(state, self._minimiser, most)
        self.mode = self._minimiser.psi
        if state.mode_search:
            return described
        self._minimiser = None
        verdict = saddle_check.judge(self.policy, self.equation, self.psi, self.mode)
        if state.curvature is None:  # the mode was that of the state which is left
            self.mode = None
        if verdict.relax_from is None:
            self._conclude(verdict.free_shift, list(map(self._values_of, verdict.along_mode)))
        else:
            self._relax_from(verdict.relax_from)
        return described

    # Ending

    def _measurement(self, free_shift: float = 0.0, along_mode: list[Values] | None = None) -> Measurement | None:
        """Measure the state with its bars, if this descent is one that needs them."""
        if self.state.purpose in (Purpose.IDENTIFY, Purpose.FOLLOW):
            return None
        return self.policy.measurement(self.values(), free_shift, along_mode)

    def _conclude(self, free_shift: float = 0.0, along_mode: list[Values] | None = None) -> None:
        """Go on to the next grid, or end."""
        state = self.state
        assert state.last is not None
        state.energies = [*state.energies[-3:], state.last.energy]
        if self.policy.keeps_falling():
            return self._end(Outcome.SINGULAR)
        measurement = self._measurement(free_shift, along_mode)
        finer, state.obstacle = self.policy.next_grid(measurement)
        if finer is None and measurement is None:
            measurement = self.policy.measurement(self.values(), free_shift)
            if state.purpose is Purpose.IDENTIFY:
                state.coarse_signature = self._coarse_signature()
                if not self._is_known(state.coarse_signature):
                    return self._begin_assessment()
        if finer:
            state.before = measurement
            self._centre_free_cloud()
            return self._carry_to(finer)
        state.measurement = measurement
        if self.problem.can_collapse and state.diagnostics.tail > UNRESOLVED_TAIL:
            return self._end(Outcome.COLLAPSED)
        if state.is_saddle:
            return self._end(Outcome.SADDLE)
        return self._end(Outcome.STALLED if state.has_stalled else Outcome.MINIMUM)

    def _begin_assessment(self) -> None:
        """Relax as far as a polish would, on this cheap grid: on a gentle slope, a start stops far from any minimum."""
        self.state.purpose = Purpose.ASSESS
        self.state.tightening = min(1.0, self.policy.polish_goal / self.policy.finest_goal)
        self.state.energies.pop()
        self._relax_from(self.psi)

    def _centre_free_cloud(self) -> None:
        """Put a cloud that can lie anywhere in the middle. Where it lay before is then no error of the grid."""
        shift = self.policy.centring()
        if shift is None:
            return
        self.psi = observables.shifted(self.equation, self.psi, shift)
        if before := self.state.before:
            names = {"center", "mean_square_radius", *(one.key for one in self.problem.observables if one.has_place)}
            placed = {name: value for name, value in self.values().items() if name in names}
            self.state.before = replace(before, values=before.values | placed)

    def _end(self, outcome: Outcome) -> None:
        self.state.outcome = outcome
        self._minimiser = None


def _first_field(context: GridContext, equation: Equation, number: int) -> Array:
    """Tabulate the start with this number. The first is the user's guess, if there is one."""
    basis = equation.space.basis
    starts = context.starts(basis)
    start = starts.completed_guess(context.guess) if number == 0 and context.guess else starts.numbered(number)
    is_complex = context.problem.is_complex or np.iscomplexobj(start(basis.domain.lower[None] + basis.spacings))
    return equation.space.build(lambda rows: basis.tabulate(start, rows).astype(complex if is_complex else float))

"""The grid engine: a search over starts where the minimum need not be unique, then the polish of the lowest.

A descent on a small grid is serial: it stays on one host or device. Each rank then makes a different start. The
outcomes are counted in the order of their numbers, so the result does not depend on the ranks.
"""

from pathlib import Path

from dgpe.engine import MeshSource, PartialEvaluation, StateArrays
from dgpe.errors import InputError
from dgpe.grid.adaptivity import resolution
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.ground_state import likeness
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import DescentFields, DescentState, Outcome, Purpose, Row, SavedDescent
from dgpe.grid.ground_state.handover import StationaryState
from dgpe.grid.ground_state.policy import RefinementPolicy
from dgpe.grid.ground_state.report import departure_warnings, ending_of, main_failure, report_of
from dgpe.grid.ground_state.run_state import Demands, RunState, Stage
from dgpe.grid.multistart.continuation import Continuation
from dgpe.grid.multistart.findings import CHEAP_STARTS, COSTLY_STARTS, Minimum, StoppingRule
from dgpe.grid.multistart.signature import Signature
from dgpe.grid.records import ground_state as records
from dgpe.grid.settings import GridSettings
from dgpe.model.problem import Problem
from dgpe.model.results.report import Ending, Report
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import gather_numbers, gather_objects, is_leader, on_leader, process_count, process_index
from dgpe.progress import Progress


def check_fits(problem: Problem, settings: GridSettings, mesh: MeshSource) -> None:
    """Refuse a problem whose first two grids exceed the memory, or the points that are allowed."""
    context = GridContext(problem, settings, mesh)
    first = resolution.first_basis(problem)
    second = Basis(first.domain, [1.2 * size + 2 for size in first.shape])
    need = f"Even the first two grids need {second.size} points and {context.bytes_needed(second) / 1e9:.3g} GB"
    if devices := context.devices_needed(second):
        raise InputError(
            f"{need}: that takes {devices} devices with the memory of these. Ask the scheduler for more memory, or "
            "launch on more nodes or GPUs, with refine.max_points above that; or shrink problem.domain."
        )
    if second.size > settings.max_points:
        raise InputError(f"{need}. Raise refine.max_points, or use the network.")


class GridEngine:
    """Chooses each descent from the outcomes of those before it. See `dgpe.engine.Engine` for its methods."""

    columns = ("energy", "chemical_potential", "residual", "grid_points")
    descent_kind: type[Descent] = Descent
    descent: Descent

    def __init__(
        self,
        problem: Problem,
        settings: GridSettings,
        mesh: MeshSource,
        progress: Progress,
        arrays: StateArrays | None = None,
    ) -> None:
        """Go on from the `arrays` of a checkpoint, or begin afresh. Nothing is computed yet."""
        self.problem = problem
        self.settings = settings
        self.progress = progress
        self.context = GridContext(problem, settings, mesh)
        self._stored = arrays
        self._announced = ""
        needs_search = not problem.is_convex and settings.starts != 1
        stage = Stage.SEARCHING if needs_search else Stage.POLISHING
        self.state = RunState(stage, self._demands, resolution.first_basis(problem))

    @property
    def _demands(self) -> Demands:
        keys = tuple(observable.key for observable in self.problem.observables)
        return Demands(self.settings.tolerance, self.settings.max_points, self.settings.starts, keys)

    @property
    def _stopping_rule(self) -> StoppingRule:
        return COSTLY_STARTS if self.problem.dimension > 2 else CHEAP_STARTS

    @property
    def step(self) -> int:
        return self.state.step

    @property
    def energy_scale(self) -> float:
        return self.descent.state.diagnostics.scale

    @property
    def has_state(self) -> bool:
        """Whether it has ended with a stationary state, which its `descent` then has."""
        is_done = self.state.stage is Stage.DONE and self.state.findings.winner() is not None
        return is_done and self.descent.state.outcome is not Outcome.STALLED

    def stationary_state(self) -> StationaryState:
        """Return that state."""
        return StationaryState(self.descent.equation, self.descent.psi, self.descent.state.diagnostics)

    def prepare(self, watch: Watch, may_reopen: bool = True) -> None:
        """Unless it `may_reopen`, a run that is done stays so, whatever it is asked now."""
        if not self._stored:
            self._begin_descent()
            return
        self.state, saved = records.read_run(self._stored, self.context)
        self._stored = None
        if self._has_outgrown(saved.state):  # one device began it, and several go on
            saved.state.is_serial = False
        if self.state.stage is Stage.SEARCHING and saved.state.is_serial and not is_leader():
            self._begin_descent()  # of the starts that the ranks were making, only the leader's was stored
        else:
            self._resume(saved)
        if self.state.stage is Stage.DONE and self.state.demands != self._demands:
            if not may_reopen:
                return
            self._reopen()
        self.state.demands = self._demands

    def _resume(self, saved: SavedDescent) -> None:
        self.descent = self.descent_kind(self.context.with_atoms(saved.state.atoms), saved, self._is_known)

    def _is_known(self, coarse_signature: Signature) -> bool:
        return self.state.findings.recognised(coarse_signature) is not None

    def _reopen(self) -> None:
        """Go on with a finished run that is asked for a tighter tolerance, more points or more starts."""
        findings = self.state.findings
        winner = findings.winner()
        if winner is None:
            return
        winner.saved = self.descent.saved()
        for minimum in findings.minima:
            minimum.is_polished = False
        wants_more_starts = findings.starts < (self.settings.starts or 0) and not self.problem.is_convex
        self.state.stage = Stage.SEARCHING if wants_more_starts else Stage.POLISHING
        self._begin_descent()

    def _has_outgrown(self, descent: DescentState) -> bool:
        return descent.is_serial and self.context.needs_slabs(descent.basis, descent.purpose is not Purpose.POLISH)

    def _is_serial_on(self, basis: Basis) -> bool:
        """Tell whether the next descent can begin on this grid without slabs. One axis alone cannot have any."""
        if self.state.stage is Stage.POLISHING:
            return not self.context.needs_slabs(basis, is_start=False)
        self.state.shares_starts &= not self.context.needs_slabs(basis, is_start=True)
        return self.state.shares_starts

    def _begin_descent(self) -> None:
        self.descent = self._next_descent()

    def _next_descent(self) -> Descent:
        state = self.state
        kind = self.descent_kind
        is_serial = self._is_serial_on(state.first_basis)
        if state.stage is Stage.SEARCHING:
            # All ranks make the first start, whose grid the others then begin on.
            start = state.findings.starts + (process_index() if is_serial and state.findings.starts else 0)
            purpose = Purpose.IDENTIFY
            return kind.from_start(self.context, state.first_basis, start, purpose, is_serial, 1.0, self._is_known)
        if state.stage is Stage.FOLLOWING:
            assert state.continuation is not None
            held = state.continuation.held
            atoms = state.continuation.trial
            if held:
                return kind.from_earlier(self.context, held, Purpose.FOLLOW, is_serial, atoms)
            return kind.from_start(self.context, state.first_basis, 0, Purpose.FOLLOW, is_serial, atoms)
        contender = state.findings.next_to_polish()
        if contender and contender.saved:
            is_serial = self._is_serial_on(contender.saved.state.basis)
            return kind.from_earlier(self.context, contender.saved, Purpose.POLISH, is_serial)
        return kind.from_start(self.context, state.first_basis, 0, Purpose.POLISH, is_serial)

    def review(self) -> None:
        """The grid takes all of its decisions within its steps."""

    def ending(self) -> Ending | None:
        if self.state.stage is Stage.DONE:
            return ending_of(self.state, self.descent.state)
        if self.step >= self.settings.max_steps:
            return Ending("max_steps", f"run.max_steps = {self.settings.max_steps} was reached")
        return None

    def advance(self, most: int) -> list[tuple[float, ...]]:
        most = min(most, self.settings.max_steps - self.step)
        self._announce()
        rows = self._own_rows(most)
        state = self.descent.state
        has_outgrown = not state.outcome and self._has_outgrown(state)
        if state.is_serial and process_count() > 1:
            rows, has_outgrown, ended = self._agree_with_other_ranks(rows, has_outgrown)
        else:
            ended = [self.descent.saved()] if state.outcome else []
        self.state.step += len(rows)
        if has_outgrown:
            self._go_on_in_slabs()
        if ended:
            self._take_outcomes(ended)
        return rows

    def _own_rows(self, most: int) -> list[Row]:
        state = self.descent.state
        points = state.basis.size
        if state.outcome:  # this rank waits for the others' starts
            assert state.last is not None
            return [state.last.row(points)]
        return [iterate.row(points) for iterate in self.descent.advance(most)]

    def _agree_with_other_ranks(
        self, rows: list[Row], has_outgrown: bool
    ) -> tuple[list[Row], bool, list[SavedDescent]]:
        """Bring the ranks' serial descents together. The first rank's counts the steps, and stands for a common one.

        Returns as many rows as it has, whether a common descent needs slabs, and the descents that have ended.
        """
        state = self.descent.state
        are_different = self.state.stage is Stage.SEARCHING and self.state.findings.starts > 0
        if are_different and has_outgrown:
            state.outcome = Outcome.OUTGROWN
        counts, have_outgrown, have_ended = gather_numbers(len(rows), has_outgrown, state.outcome is not None).T
        rows = (rows + rows[-1:] * counts[0])[: counts[0]]
        if are_different:
            return rows, False, gather_objects(self.descent.on_host(False)) if have_ended.all() else []
        return rows, bool(have_outgrown[0]), [on_leader(lambda: self.descent.on_host(False))] if have_ended[0] else []

    def _go_on_in_slabs(self) -> None:
        saved = on_leader(lambda: self.descent.on_host(with_work=True))
        saved.state.is_serial = False
        if self.state.stage is not Stage.POLISHING:
            self.state.shares_starts = False
        self._resume(saved)

    def _take_outcomes(self, ended: list[SavedDescent]) -> None:
        state = self.state
        stage = state.stage
        for saved in ended:
            if saved.state.outcome is Outcome.OUTGROWN:
                state.shares_starts = False
                break
            if stage is Stage.SEARCHING:
                self._count_start(saved)
            elif stage is Stage.FOLLOWING:
                self._count_trial(saved)
            else:
                self._count_polish(saved)
            if state.stage is not stage:
                break
        if state.stage is Stage.POLISHING and state.findings.next_to_polish() is None:
            self._after_last_polish()
        if state.stage is not Stage.DONE:
            self._begin_descent()

    def _minimum_of(self, saved: SavedDescent) -> Minimum:
        free_axes = RefinementPolicy(self.context, saved.state).free_axes()
        is_self_bound = free_axes.any() and (free_axes == self.problem.walled_flat_axes).all()
        return Minimum.found_by(saved, bool(is_self_bound))

    def _count_start(self, saved: SavedDescent) -> None:
        findings = self.state.findings
        outcome = saved.state.outcome
        assert outcome is not None
        findings.starts += 1
        before = [(minimum, minimum.starts) for minimum in findings.contenders()]
        if not findings.add_repeat(saved.state):
            if outcome.has_state:
                findings.add(self._minimum_of(saved))
            else:
                findings.add_failure(outcome)
        for minimum in (minimum for minimum, starts in before if minimum.starts > starts):
            if minimum.saved and minimum.saved.state.measurement and not minimum.is_degenerate:
                minimum.is_degenerate = likeness.are_different(self.context, minimum.saved, saved)
        if findings.starts == 1 and findings.minima and saved.state.settled_basis:
            self.state.first_basis = saved.state.settled_basis
        if findings.is_complete(self.settings.starts, self._stopping_rule):
            self.state.stage = Stage.POLISHING

    def _count_trial(self, saved: SavedDescent) -> None:
        continuation = self.state.continuation
        assert continuation is not None and saved.state.outcome is not None
        minimum = self._minimum_of(saved) if saved.state.outcome.has_state else None
        if minimum is None or (continuation.failure is Outcome.UNBOUND and not minimum.is_self_bound):
            continuation.fail()
        elif saved.state.atoms != 1:
            continuation.succeed(saved)
        else:
            self.state.findings.add(minimum)
            continuation.reached = 1.0
        if continuation.has_ended or continuation.reached == 1:
            continuation.held = None
            self.state.stage = Stage.POLISHING

    def _count_polish(self, saved: SavedDescent) -> None:
        findings = self.state.findings
        outcome = saved.state.outcome
        assert outcome is not None
        contender = findings.next_to_polish()
        if contender is None:  # there was no search
            findings.starts += 1
        if outcome.has_state:
            polished = self._minimum_of(saved)
            if contender is None:
                findings.add(polished)
            findings.replace_by_polished(contender or polished, polished)
        else:
            findings.add_failure(outcome)
            if contender:
                findings.discard(contender)

    def _after_last_polish(self) -> None:
        """End with the lowest minimum, unless a continuation may yet find a state that the starts have missed."""
        state = self.state
        winner = state.findings.winner()
        if state.continuation is None and (winner is None or self._may_hide_a_droplet()):
            state.continuation = Continuation.after(Outcome.UNBOUND if winner else main_failure(state.findings))
            if state.continuation:
                state.stage = Stage.FOLLOWING
                return
        state.stage = Stage.DONE
        if winner and winner.saved:
            self._resume(SavedDescent(winner.saved.state, DescentFields(winner.saved.fields.psi)))
            winner.saved = None  # the descent has it

    def _may_hide_a_droplet(self) -> bool:
        """Tell whether all starts have filled the box, although the cloud might hold itself together."""
        problem = self.problem
        can_bind = problem.is_meant_to_bind and problem.walled_flat_axes.any()
        is_open_search = self.settings.read_guess is None
        return bool(can_bind) and is_open_search and not any(one.is_self_bound for one in self.state.findings.minima)

    def _announce(self) -> None:
        descent = self.descent.state
        if descent.purpose is Purpose.POLISH:
            text = f"Grid {descent.basis}"
        elif descent.purpose is Purpose.FOLLOW:
            text = f"Following a state that the starts may have missed, at {descent.atoms:.2%} of the atoms"
        else:
            text = f"Start {descent.start + 1}"
            if minima := self.state.findings.minima:
                text += f"; the lowest energy so far is {min(minimum.energy for minimum in minima):.7g}"
        self.say_once(text)

    def say_once(self, text: str) -> None:
        """Tell of what is under way, unless that was the last thing told."""
        if text != self._announced:
            self.progress.say(text)
        self._announced = text

    def describe(self, row: dict[str, float]) -> str:
        energy = f"energy {row['energy']:.10g}  residual {row['residual']:.1e}"
        return f"step {row['step']}  grid {self.descent.state.basis}  {energy}"

    def arrays(self) -> StateArrays:
        return records.write_run(self.state, self.descent.saved(), self.context)

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        """Report the lowest minimum or, if the steps ran out before that was polished, the state at hand."""
        report = report_of(self.state, self.descent)
        read = self.settings.read_given_state
        if read and self.has_state and (given := read()):
            report.warnings += departure_warnings(self.descent, report, given)
        return gather_objects(report)[0] if self.descent.state.is_serial else report

    def profile(self, folder: Path) -> None:
        self.progress.say("\n".join(f"  {phase:<16}{spent:7.1f} s" for phase, spent in self.progress.timings.items()))

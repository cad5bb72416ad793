"""The grid engine for `problem.level`, which makes one descent and seeks no minimum."""

import numpy as np

from dgpe.engine import MeshSource, PartialEvaluation, StateArrays
from dgpe.errors import InputError
from dgpe.grid.adaptivity import resolution
from dgpe.grid.context import GridContext
from dgpe.grid.ground_state.descent_state import Outcome
from dgpe.grid.ground_state.engine import GridEngine
from dgpe.grid.ground_state.run_state import Stage
from dgpe.grid.levels.descent import LevelDescent, resolution_of
from dgpe.grid.settings import GridSettings
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.levels import CUT_SHORT, about_bifurcations, about_degeneracy, degenerate_start, share_of_atoms
from dgpe.model.results.report import Ending, Report
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import gather_objects
from dgpe.progress import Progress

_FAILURES = {
    Outcome.FOLDED: "the branch of level {level} folds back at about {share} of these atoms, so that it has no state "
    "with more. Weaken the interaction",
    Outcome.LOST: "the branch of level {level} was lost at {share} of these atoms, on the grid {basis}. Raise "
    "refine.max_points; or, if two levels lie very close, part them or choose one with problem.odd",
    Outcome.UNBOUND: "level {level} is not bound: it fills every box. Ask for a lower one, or give problem.domain",
}


def grid_engine(
    problem: Problem, settings: GridSettings, mesh: MeshSource, progress: Progress, arrays: StateArrays | None
) -> GridEngine:
    """Return the engine that finds the problem's stationary state."""
    if problem.level is None:
        return GridEngine(problem, settings, mesh, progress, arrays)
    return LevelEngine(problem, _without_starts(settings), mesh, progress, arrays)


def _without_starts(settings: GridSettings) -> GridSettings:
    return settings._replace(starts=1, read_guess=None, read_given_state=None)


def check_level_fits(problem: Problem, settings: GridSettings, mesh: MeshSource) -> None:
    """Refuse a level whose block of vectors exceeds the memory on the first grid."""
    if not problem.level:
        return
    context = GridContext(problem, settings, mesh)
    first = resolution.first_basis(problem)
    if devices := context.devices_needed(first):
        raise InputError(
            f"problem.level = {problem.level} is too high: all levels up to it are held at once, which needs "
            f"{context.bytes_needed(first) / 1e9:.3g} GB on the first grid, or {devices} devices like these. Lower "
            "it, halve the count with problem.odd, or launch on more nodes or GPUs."
        )


class LevelEngine(GridEngine):
    """See `dgpe.engine.Engine` for its methods."""

    descent_kind = LevelDescent
    descent: LevelDescent

    def _after_last_polish(self) -> None:
        """The descent keeps the lower levels of a linear equation, which are stored with it."""
        self.state.stage = Stage.DONE
        if winner := self.state.findings.winner():
            if winner.saved:
                self._resume(winner.saved)
            winner.saved = None

    def _announce(self) -> None:
        activity = "Following the level as the interactions rise" if self.descent.progress.is_on_branch else "Levels"
        self.say_once(f"{activity}, on the grid {self.descent.state.basis}")

    def describe(self, row: dict[str, float]) -> str:
        progress = self.descent.progress
        return super().describe(row) + (f"  atoms {share_of_atoms(progress.atoms)}" if progress.is_on_branch else "")

    def ending(self) -> Ending | None:
        descent = self.descent
        failures = self.state.findings.failures
        if self.state.stage is Stage.DONE and Outcome.DEGENERATE in failures:
            return degenerate_start(descent.level)
        if self.state.stage is Stage.DONE and (text := next(filter(None, map(_FAILURES.get, failures)), None)):
            share = share_of_atoms(descent.progress.atoms)
            return Ending("diverged", text.format(level=descent.level, share=share, basis=descent.state.basis))
        ending = super().ending()
        if ending and ending.status == "converged":
            what = "the state that level {} becomes" if descent.progress.is_on_branch else "level {}"
            return ending._replace(reason=ending.reason.replace("a local minimum", what.format(descent.level)))
        return ending

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        if self.state.stage is not Stage.DONE:
            return Report(warnings=[CUT_SHORT])
        report = super().measure(watch, partial)
        report.facts.pop("minima", None)
        del report.diagnostics["unique"]
        if self.descent.progress.is_on_branch:
            self._add_branch(report)
        else:
            self._add_levels(report)
        return gather_objects(report)[0] if self.descent.state.is_serial else report

    def _add_branch(self, report: Report) -> None:
        if places := self.descent.progress.bifurcations:
            report.diagnostics["bifurcations"] = places
            report.warnings.append(about_bifurcations(places))

    def _add_levels(self, report: Report) -> None:
        """A state errs by at most the root of its energy's error, over the gap to the nearest level that differs."""
        descent = self.descent
        energies = descent.progress.energies
        assert energies is not None and descent.state.measurement is not None
        least_gap = resolution_of(descent.state.measurement, descent.policy.tolerance)
        levels = report.lists["levels"]
        levels[-1] = report.estimates["energy"]
        gaps = [Estimate(one.value - levels[0].value, one.error + levels[0].error) for one in levels[1:]]
        report.lists["gaps"] = [Estimate(0.0, 0.0), *gaps]
        distances = np.abs(energies[:-1, None] - energies)
        nearest = distances.min(axis=1, where=distances > least_gap, initial=self.energy_scale)
        report.diagnostics["state_errors"] = [min((one.error / gap) ** 0.5, 1.0) for one, gap in zip(levels, nearest)]
        if descent.progress.is_degenerate:
            report.warnings.append(about_degeneracy(descent.level, least_gap))

"""The network engine for `problem.level`. It trains a ground state as the guide, and then a block of factors on it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from jax.sharding import Mesh

from dgpe.engine import PartialEvaluation, StateArrays
from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.results.levels import CUT_SHORT, degenerate_start, share_of_atoms
from dgpe.model.results.report import Ending, Report
from dgpe.network.engine import NetworkEngine
from dgpe.network.evaluation.reference import Reference
from dgpe.network.levels.branch import Branch, Surroundings
from dgpe.network.levels.start import CLOUD_POINTS, WALKERS_PER_FEATURE, first_block
from dgpe.network.levels.trainer import BlockTrainer
from dgpe.network.levels.wells import Cloud
from dgpe.network.records import as_arrays
from dgpe.network.settings import Settings
from dgpe.network.training.accuracy import AccuracyController
from dgpe.network.training.control import initial_control
from dgpe.network.training.memory import check_memory
from dgpe.network.training.state import gather, to_host
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import replicated
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader
from dgpe.progress import Progress

# What the control forgets at each stride.
_FORGOTTEN = {
    name: getattr(initial_control(), name) for name in ("residual", "best_residual", "steps_since_best", "share")
}


def guide_problem(problem: Problem) -> Problem:
    """Return the problem whose ground state guides a level. Attraction might make that collapse, or leave a well."""
    if problem.level is None:
        return problem
    ground = replace(problem, level=None)
    return ground if all(term.is_convex for term in problem.terms if not term.order) else ground.with_atoms(0)


def finished_branch(arrays: StateArrays, problem: Problem) -> Branch:
    """Return how a stored state has come to the problem's level, and refuse one that is still on its way."""
    branch = Branch.read(arrays)
    if problem.level is not None and not branch.has_arrived:
        raise InputError("This run has not reached problem.level yet, so there is nothing to measure. Resume it.")
    return branch


class _GuideEngine(NetworkEngine):
    """The ground state's own engine. It is measured only if its goal calls for that."""

    def _prepare_evaluation(self, is_burnt_in: bool) -> None:
        pass

    def describe(self, row: dict[str, float]) -> str:
        return f"{super().describe(row)}  (the ground state)"

    def cloud(self) -> Cloud:
        """Sample the density, from further rounds of the walkers."""
        state = self.state._replace(current=self.state.last_sound)
        rounds = []
        for _ in range(-(-CLOUD_POINTS // self.layout.count)):
            state, sample = self.trainer.sample(state)
            rounds.append([gather(part)[..., : self.layout.count] for part in (sample.points, sample.log_targets)])
        points, log_targets = (np.concatenate(parts, axis=-1).astype(float) for parts in zip(*rounds))
        network = self.network()
        logs = np.logaddexp.reduce(2 * network.log_psi(points.T + network.center).real, axis=1) - log_targets
        weights = np.exp(logs - logs.max())
        return Cloud(points, weights / weights.sum())


class _BlockEngine(NetworkEngine):
    """It judges and grows the block as a ground state is, once the state has all its atoms."""

    trainer: BlockTrainer
    branch: Branch

    def _read(self, arrays: dict[str, np.ndarray]) -> None:
        self.branch = Branch.read(arrays)
        super()._read(arrays)

    def _make_trainer(self, settings: Settings) -> BlockTrainer:
        return BlockTrainer(self.problem, settings, self.wavefunction, self.mesh, self.branch.atoms)

    def advance(self, most: int) -> list[tuple[float, ...]]:
        rows = super().advance(most)
        row = dict(zip(self.columns, rows[0]))
        if not row["undone"]:
            before = self.branch
            self.branch = on_leader(lambda: self._next_branch(row))
            if self.branch.atoms and (self.branch.atoms, self.branch.has_arrived) != (before.atoms, before.has_arrived):
                self._start_anew()
        return rows

    def _next_branch(self, row: dict[str, float]) -> Branch:
        form = self.wavefunction.structure.factors
        assert self.trainer.spectrum and form
        if self.problem.is_linear:
            return self.branch.without_atoms(self.step, self.trainer.spectrum, form, has_slowed=self.control.share < 1)
        surroundings = Surroundings.of(self.trainer.spectrum, form)
        interaction = row["chemical_potential"] - row["energy"]
        return self.branch.after(self.step, surroundings, row["step_size"], interaction, self._has_levelled_off())

    def _start_anew(self) -> None:
        """With other atoms, the residuals so far say nothing."""
        self.controller = replace(self.controller, since=self.step)
        self.trainer.set_atoms(self.branch.atoms)
        self.control = self.control._replace(**_FORGOTTEN)
        self.state = self.state._replace(control=replicated(self.mesh, self.control)[0])

    def review(self) -> None:
        if self.branch.has_arrived:
            super().review()

    def _has_settled(self) -> bool:
        """A linear block arrives only once its gaps are sharp. In few dimensions, it can afford to go on."""
        return (self.problem.is_linear and not self.settings.has_grid) or super()._has_settled()

    def ending(self) -> Ending | None:
        assert self.problem.level is not None
        if self.branch.failure == "degenerate":
            return degenerate_start(self.problem.level)
        if self.branch.failure:
            return Ending(
                "diverged",
                f"the branch of level {self.problem.level} folds back, or was lost, at about "
                f"{share_of_atoms(self.branch.atoms)} of these atoms. Weaken the interaction, or raise "
                "sampling.walkers; for d ≤ 4, `dgpe refine` follows a branch more closely",
            )
        ending = super().ending()
        if self.branch.has_arrived or (ending and ending.status == "diverged"):
            return ending
        return self._out_of_steps()

    def describe(self, row: dict[str, float]) -> str:
        return super().describe(row) + (f"  atoms {share_of_atoms(self.branch.atoms)}" if self.branch.atoms else "")

    def arrays(self) -> StateArrays:
        return super().arrays() | {"branch": self.branch.record()}

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        if not self.branch.has_arrived:
            return Report(warnings=[CUT_SHORT])
        report = super().measure(watch, partial)
        self.branch.add_findings(report)
        return report


class LevelEngine:
    """See `dgpe.engine.Engine` for its methods. Each goes to the engine of the present stage."""

    columns = NetworkEngine.columns

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        mesh: Mesh,
        progress: Progress,
        reference_of: Callable[[Problem], Reference],
        arrays: dict[str, np.ndarray],
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.mesh = mesh
        self.progress = progress
        self.energy_scale = settings.scales.energy
        self._reference_of = reference_of
        self.stage = self._engine_for(arrays)

    def _engine_for(self, arrays: dict[str, np.ndarray]) -> NetworkEngine:
        """The guide may take half of the steps."""
        if "branch" in arrays:
            reference = self._reference_of(self.problem)
            return _BlockEngine(self.problem, self.settings, self.mesh, self.progress, reference, arrays)
        ground = guide_problem(self.problem)
        settings = self.settings._replace(max_steps=self.settings.max_steps // 2, level=None)
        return _GuideEngine(ground, settings, self.mesh, self.progress, self._reference_of(ground), arrays)

    @property
    def step(self) -> int:
        return self.stage.step

    def prepare(self, watch: Watch) -> None:
        self._watch = watch
        self.stage.prepare(watch)

    def review(self) -> None:
        self.stage.review()
        if isinstance(guide := self.stage, _GuideEngine) and (ending := guide.ending()) and ending.status != "diverged":
            with self.progress.timed("set-up"):
                self.stage = self._engine_for(self._first_arrays(guide))
            self.stage.prepare(self._watch)

    def _first_arrays(self, guide: _GuideEngine) -> dict[str, np.ndarray]:
        """Make a checkpoint of the first block, with enough walkers for its features."""
        host = to_host(guide.state, guide.layout.count)
        network = guide.network()
        cloud = guide.cloud()

        def made() -> dict[str, np.ndarray]:
            block = first_block(self.problem, network, cloud)
            wavefunction = block.wavefunction
            state = block.state(host, self.settings)
            scale = -(-WALKERS_PER_FEATURE * wavefunction.feature_count // self.settings.sampling.walkers)
            controller = AccuracyController(guide.controller.asked, scale, guide.controller.precise, since=self.step)
            check_memory(controller.applied(self.settings), wavefunction, Hardware.of(self.mesh))
            records = {
                "effort": controller.record(),
                "branch": Branch(self.step, misses_wells=block.misses_wells).record(),
            }
            return as_arrays(state, wavefunction.structure, self.problem.constraints) | records

        self.progress.say(f"The ground state is trained. Going on to level {self.problem.level}.")
        return on_leader(made)

    def ending(self) -> Ending | None:
        return self.stage.ending()

    def advance(self, most: int) -> list[tuple[float, ...]]:
        return self.stage.advance(most)

    def describe(self, row: dict[str, float]) -> str:
        return self.stage.describe(row)

    def arrays(self) -> StateArrays:
        return self.stage.arrays()

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        return self.stage.measure(watch, partial)

    def profile(self, folder: Path) -> None:
        self.stage.profile(folder)

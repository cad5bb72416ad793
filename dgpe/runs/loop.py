"""The life of a run: burn-in, training, evaluation, and the checkpoints between them."""

from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from dgpe.config.schema import Config
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.estimators.mixing import chain_diagnostics, weight_diagnostics
from dgpe.network.measure import Evaluator, freeze, load_replicates, save_replicates
from dgpe.network.profiling import profile_steps
from dgpe.network.state import State, gather, place, to_devices, to_host
from dgpe.network.step import Diagnostics, Stepper
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.ranks import is_leader, on_leader
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Ending, Pause, Watch, has_stalled, training_ending
from dgpe.progress import Progress
from dgpe.runs.start import Start
from dgpe.runs.verdict import COLLAPSE, conclude, has_collapsed
from dgpe.store import history
from dgpe.store.checkpoints import CheckpointWriter
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import settings_digest
from dgpe.store.result import Result

_CACHE_SECONDS = 3
_MIXING_STEPS = 20
_TRACED_WALKERS = 1024


class Run:
    """All ranks go through the same calls; only the leader touches the directory."""

    def __init__(
        self,
        config: Config,
        problem: Problem,
        start: Start,
        directory: RunDirectory,
        mesh: Any,
        stop: StopRequest,
        progress: Progress,
    ) -> None:
        self.config, self.problem, self.directory, self.progress = config, problem, directory, progress
        self.watch = Watch(stop, config.run.max_seconds)
        self.stepper = Stepper(config, problem.domain, mesh)
        self.hamiltonian = Hamiltonian.of(problem, config.scales)
        self.state = to_devices(start.state, mesh, self.stepper.layout)
        self._placed = jax.tree.map(lambda array: place(array, mesh), (self.hamiltonian, np.False_, np.True_))
        self._like = freeze(start.state.frame, start.state.current, self.hamiltonian)
        self._earlier_seconds, self._saved_at = start.seconds, stop.elapsed
        self._evaluation: Evaluator | None = None
        self._writer = None
        if is_leader():
            resumed_step = int(start.state.step) if start.resumed else -1
            self._writer = CheckpointWriter(directory.checkpoints, config.run.keep_checkpoints, resumed_step)

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + self.watch.request.elapsed

    def carry_out(self, profile: bool, warnings: list[str]) -> Result:
        report = Report()
        try:
            self._compile()
            self._burn_in()
            ending = self._train()
            if ending.status != "diverged":
                self._save()
                report = self._evaluate()
                if profile:
                    profile_steps(
                        self._advance, self.state, self._program, self.directory.path / "profile", self.progress
                    )
        except Pause as pause:
            ending = Ending("interrupted", f"{pause}. Run the same command to resume")
            self._save()
        finally:
            if self._writer:
                with self.progress.timed("checkpoints"):
                    self._writer.close()
        result = Result(*ending, int(self.state.step), self.seconds, warnings=warnings)
        result.devices, result.processes = self.stepper.mesh.size, jax.process_count()
        result.timings, result.settings_digest = dict(self.progress.timings), settings_digest(self.config)
        conclude(result, report, self.problem, self.config, self.config.scales.energy)
        on_leader(lambda: self._write(result))
        return result

    def _write(self, result: Result) -> None:
        result.write(self.directory.result)
        if result.status != "interrupted":
            self.directory.partial_evaluation.unlink(missing_ok=True)

    def _compile(self) -> None:
        self.watch.check()
        stepper = self.stepper
        self.progress.say(f"Compiling for {stepper.wavefunction.size} parameters and {stepper.layout.count} walkers.")
        with self.progress.timed("compilation"):
            program = compile_later(stepper.program(self.state), self.state, *self._placed[:2], heavy=stepper.heavy)
            # A cached program is there at once. While a new one compiles, there is time to trace the evaluation.
            if wait([program], timeout=_CACHE_SECONDS).not_done:
                self._evaluator()
            self._program = self.watch.result(program)

    def _evaluator(self) -> Evaluator:
        if self._evaluation is None:
            samples = self.config.evaluation.samples
            self._evaluation = Evaluator(
                self.problem, self.stepper.wavefunction, samples, self.stepper.mesh, self._like
            )
        return self._evaluation

    def _advance(self, state: State, train: bool) -> tuple[State, Diagnostics, jax.Array]:
        return self._program(state, self._placed[0], self._placed[1 + train])

    def _burn_in(self) -> None:
        with self.progress.timed("burn-in"):
            while self.state.burn_in_left.item() > 0:
                self.state = self._advance(self.state, False)[0]
                self.watch.check()

    def _train(self) -> Ending:
        settings = self.config.run
        step, control = jax.device_get((self.state.step, self.state.control))
        if step == 0:
            self._save()
        while not (ending := training_ending(int(step), control, settings)):
            with self.progress.timed("training"):
                self.state, diagnostics, _ = self._advance(self.state, True)
                step, control, diagnostics = jax.device_get((self.state.step, self.state.control, diagnostics))
            kinetic, undone = float(diagnostics.averages.kinetic), diagnostics.update.undone
            if not undone and has_collapsed(self.problem, kinetic, self.config.scales.energy):
                return Ending("diverged", COLLAPSE)
            self._record(int(step), diagnostics)
            overdue = self.watch.check(self.watch.request.elapsed - self._saved_at > settings.checkpoint_seconds).any()
            if overdue or step % settings.checkpoint_every == 0:
                self._save()
        return ending

    def _record(self, step: int, diagnostics: Diagnostics) -> None:
        (energy, mu, residual, *_), acceptance, update = jax.tree.map(float, diagnostics)
        floor = self.config.scales.potential_floor
        counts = int(update.pcg_iterations), int(update.undone)
        values = (step, round(self.seconds, 3), energy + floor, mu + floor, residual, *update[:2], *counts, *acceptance)
        row = dict(zip(history.COLUMNS, values, strict=True))
        if is_leader():
            history.append(self.directory.history, row)
        self.progress.step(row, self.config.run.max_steps)

    def _save(self) -> None:
        with self.progress.timed("checkpoints"):
            state = to_host(self.state, self.stepper.layout.count)
            if self._writer:
                history.make_durable(self.directory.history)
                self._writer.save(state, self.seconds)
        self._saved_at = self.watch.request.elapsed

    def _evaluate(self) -> Report:
        """Measure the last parameters whose residual is known to be sound. The run's state stays as it is."""
        self.progress.say(f"Evaluating on {self.config.evaluation.samples} points.")
        host, path = to_host(self.state, _TRACED_WALKERS), self.directory.partial_evaluation
        frozen = freeze(host.frame, host.last_sound, self.hamiltonian)
        label = digest([settings_digest(self.config), frozen.parameters.tolist()])
        done = on_leader(lambda: load_replicates(path, label))
        with self.progress.timed("evaluation"):
            try:
                walkers = np.asarray(host.last_sound.chains.walkers)[: self.stepper.layout.count]
                report = self._evaluator().measure(frozen, walkers, self.config.run.seed, self.watch, done)
                report.diagnostics |= self._sampler_diagnostics()
            except Pause:
                on_leader(lambda: save_replicates(path, label, done))
                raise
        report.diagnostics |= {
            "parameters": self.stepper.wavefunction.size,
            "training_residual": float(host.control.residual),
            "stalled": has_stalled(int(host.step), host.control),
        }
        return report

    def _sampler_diagnostics(self) -> dict[str, float]:
        state, trace = self.state._replace(current=self.state.last_sound), []
        for _ in range(_MIXING_STEPS):
            state, _, weights = self._advance(state, False)
            trace.append(gather(state.current.chains.walkers)[: min(_TRACED_WALKERS, self.stepper.layout.count)].copy())
            self.watch.check()
        found = chain_diagnostics(np.array(trace))
        if self.config.normalization.method == "adis":
            found |= weight_diagnostics(gather(weights)[: self.stepper.rule.count])
        return found

"""The network engine: burn-in, training steps, and the measurement at frozen parameters."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.report import Ending, Report
from dgpe.network import stability
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.effort import MOST_SAMPLES, Budget, Effort, lack_of_training
from dgpe.network.examiner import Examiner, sampler_diagnostics
from dgpe.network.growth import grown
from dgpe.network.optimize.control import MAX_FAILURES
from dgpe.network.profiling import profile_steps
from dgpe.network.settings import Settings
from dgpe.network.state import State, as_arrays, from_arrays, place, restarted, to_devices, to_host
from dgpe.network.stored import Network
from dgpe.network.trainer import Trainer
from dgpe.network.verdict import COLLAPSE, has_collapsed, judge
from dgpe.parallel.ranks import on_all, on_leader
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress

_HOST_WALKERS = 4096


def check_problem(problem: Problem) -> None:
    if problem.is_nonlocal:
        raise InputError('The network cannot solve a dipolar problem. Set run.engine = "grid", or leave that key out.')


class NetworkEngine:
    columns = (
        *("energy", "chemical_potential", "residual"),
        *("step_size", "damping", "pcg_iterations", "undone", "acceptance", "jump_acceptance"),
    )

    def __init__(self, problem: Problem, settings: Settings, mesh: Any, progress: Progress, arrays: Any) -> None:
        self.problem, self.settings, self.mesh, self.progress = problem, settings, mesh, progress
        self.energy_scale, self.effort = settings.scales.energy, Effort.read(arrays, settings)
        self.examiner = Examiner(problem, settings, mesh, progress)
        self._collapsed = self._drifted = False
        self._mode: tuple[int, stability.Mode | None] = (-1, None)
        self._adopt(*from_arrays(arrays, settings, problem.domain, problem.projection))

    def _adopt(self, wavefunction: Wavefunction, host: State) -> None:
        """Go on with this state, at the present effort. Nothing is compiled yet."""
        self.wavefunction = wavefunction
        self.trainer = Trainer(self.problem, self.effort.applied(self.settings), wavefunction, self.mesh)
        self.layout, self._compiling = self.trainer.stepper.layout, False
        self._place(host)

    def _place(self, host: State) -> None:
        self.state = to_devices(host, self.mesh, self.layout)
        self.step, self.control, self._burn_in_left = int(host.step), host.control, int(host.burn_in_left)

    def prepare(self, watch: Watch) -> None:
        self._watch, self.trainer.wait = watch, watch.result
        watch.check()
        if not self._compiling:
            self.progress.say(f"Compiling for {self.wavefunction.size} parameters and {self.layout.count} walkers.")
            with self.progress.timed("compilation"):
                self._compiling = True
                if not self.trainer.compile(self.state):  # there is time to get the measurement ready
                    self.examiner.evaluator(self._network())
                    on_leader(self.examiner.referee.prepare)
                self.trainer.program("sample")
        with self.progress.timed("burn-in"):
            while self._burn_in_left:
                self.state, self._burn_in_left = self.trainer.sample(self.state)[0], self._burn_in_left - 1
                left = place(np.int32(self._burn_in_left), self.mesh)
                self.state = self.state._replace(last_sound=self.state.current, burn_in_left=left)
                watch.check()
        with self.progress.timed("compilation"):
            self.trainer.program("learn")

    def ending(self) -> Ending | None:
        settings = self.settings
        if self._collapsed:
            return Ending("diverged", COLLAPSE)
        if self.control.failures >= MAX_FAILURES:
            return Ending(
                "diverged",
                "steps kept giving NaN or blowing up, however short. Check that V is finite in the whole box; "
                "lower optimizer.step_size or raise optimizer.damping",
            )
        tolerance, residual = self.effort.applied(settings).tolerance, float(self.control.residual)
        arrived = residual < tolerance and not self._way_down()
        if settings.accuracy:
            if not self.effort.done and (arrived or self._has_levelled_off()) and self.step < settings.max_steps:
                self._review(settings.accuracy)
            if self.effort.done:
                return Ending("converged", f"the energy's error bar meets run.accuracy = {settings.accuracy:g}")
        elif arrived:
            return Ending("converged", f"the smoothed residual fell below {tolerance:g}")
        elif tolerance and self._has_levelled_off():
            return Ending("max_steps", f"the residual has levelled off at {residual:.1e}. To go on, set run.accuracy")
        if self.step >= settings.max_steps:
            return Ending("max_steps", f"run.max_steps = {settings.max_steps} was reached")
        return None

    def _has_levelled_off(self) -> bool:
        """Whether the residual has gone a good share of the steps without falling by a fifth."""
        settings, steps = self.settings, self.step - self.effort.since
        # Near the tolerance, noise alone may yet carry the residual below it.
        least = settings.max_steps // (10 if self.control.residual > 3 * settings.tolerance else 4)
        patience = max(20, steps // 5) if settings.accuracy else max(20, steps // 3, least)
        # The baselines always fall that slowly.
        return bool(settings.optimizer.method == "sobolev" and self.control.steps_since_best > patience)

    def _review(self, accuracy: float) -> None:
        """Measure the error, and grow what limits it."""
        with self.progress.timed("evaluation"):
            # The grid can judge only what the sampling resolves.
            most = 64 if self.examiner.referee.is_competent else 1
            report = self.examiner.report(self._network(), self.step, most, self._watch, {})
        if not np.isfinite(report.estimates["energy"].value):
            self.effort = replace(self.effort, done=True)
            return
        budget, residual = self.examiner.budget(report, accuracy), float(self.control.residual)
        effort, growth = self.effort.reviewed(budget, self.settings, residual, self._has_levelled_off(), self.step)
        self.progress.say(f"The network's error is {budget.model:.1e}, of the {budget.goal:.1e} allowed.")
        if not growth:
            self.effort = effort
            return
        try:
            arguments = (effort.applied(self.settings), self.problem.domain, growth == "width", self.mesh.size)
            host = to_host(self.state, self.layout.count)
            state = on_all(lambda: grown(host, self.wavefunction, *arguments), lambda _: {})
        except InputError:
            obstacle = lack_of_training(budget, "the memory is used up", "resume on more devices")
            self.effort = replace(self.effort, done=True, obstacle=obstacle)
            return
        self.progress.say(f"Growing the {growth}.")
        self.effort = effort
        self._adopt(*state)
        self.prepare(self._watch)

    def _network(self) -> Network:
        host = to_host(self.state, min(self.layout.count, _HOST_WALKERS))
        return Network.of(self.settings, self.problem.domain, self.wavefunction, host, self.problem.constraints)

    def _softest_mode(self) -> stability.Mode | None:
        """None where the state can be neither a saddle nor nearly degenerate."""
        if self._mode[0] != self.step:
            network = self._network()
            self._mode = self.step, on_leader(lambda: stability.doubtful_mode(network, self.problem))
        return self._mode[1]

    def _way_down(self) -> stability.Mode | None:
        mode = None if self.problem.is_convex else self._softest_mode()
        return mode if mode and stability.is_saddle(mode, self.energy_scale) else None

    def _leave_saddle(self, mode: stability.Mode) -> None:
        self.progress.say("The state is a saddle. Leaving it along its unstable mode.")
        host, network = to_host(self.state, self.layout.count), self._network()
        self._place(restarted(host, on_leader(lambda: stability.tilted(network, mode)), self.settings.sampling.burn_in))

    def advance(self) -> tuple[float, ...]:
        if self.control.residual < self.effort.applied(self.settings).tolerance and (mode := self._way_down()):
            self._leave_saddle(mode)
            self.prepare(self._watch)
        self.state, diagnostics, acceptance = self.trainer.step(self.state)
        step, self.control = jax.device_get((self.state.step, self.state.control))
        ((energy, mu, residual, kinetic), update, drifted), acceptance = jax.tree.map(float, (diagnostics, acceptance))
        self.step, floor = int(step), self.settings.scales.potential_floor
        self._collapsed = not update.undone and has_collapsed(self.problem, kinetic, self.energy_scale)
        if drifted and not self._drifted:
            self.progress.say("The devices' copies of the parameters had drifted apart. All now take the first one's.")
        self._drifted |= bool(drifted)
        counts = int(update.pcg_iterations), int(update.undone)
        return energy + floor, mu + floor, residual, *update[:2], *counts, *acceptance

    def describe(self, row: dict[str, float]) -> str:
        values = f"mu {row['chemical_potential']:.6g}  residual {row['residual']:.2e}"
        return f"step {row['step']}/{self.settings.max_steps}  {values}"

    def arrays(self) -> dict[str, Any]:
        arrays = as_arrays(to_host(self.state, self.layout.count), self.wavefunction.form, self.problem.constraints)
        return arrays | {"effort": self.effort.record()}

    def measure(self, watch: Watch, partial: dict[str, Any]) -> Report:
        """Of the last parameters whose residual is known to be sound."""
        most = MOST_SAMPLES if self.effort.done and not self.effort.obstacle else 1
        report = self.examiner.report(self._network(), self.step, most, watch, partial)
        report.diagnostics |= sampler_diagnostics(self.trainer, self.state, watch) | {
            "parameters": self.wavefunction.size,
            "walkers": self.layout.count,
            "training_residual": float(self.control.residual),
            "stalled": bool(self.control.steps_since_best > max(30, self.step // 4)),
        }
        if mode := self._softest_mode():
            saddle = stability.is_saddle(mode, self.energy_scale)
            report.diagnostics |= {"curvature": mode.curvature, "tunnelling": mode.tunnelling, "saddle": bool(saddle)}
        report = judge(report, self.problem, self.settings)
        report.shortfall = lambda goal: self.effort.shortfall(
            Budget.of(report, goal), report.diagnostics["evaluation_samples"]
        )
        return report

    def profile(self, folder: Path) -> None:
        profile_steps(self.trainer, self.state, folder, self.progress)

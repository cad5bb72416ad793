"""The network engine: burn-in, training steps, and the measurement at frozen parameters."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from dgpe.engine import PartialEvaluation, StateArrays
from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.results.report import Ending, Report
from dgpe.model.results.user_observables import is_of_positions
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.evaluation.adaptive import AdaptiveEvaluation, needs_walkers_to_prepare, sampler_diagnostics
from dgpe.network.evaluation.evaluator import uses_chains
from dgpe.network.evaluation.reference import Reference
from dgpe.network.evaluation.verdict import COLLAPSE, has_collapsed, judge
from dgpe.network.records import as_arrays, from_arrays
from dgpe.network.settings import Settings
from dgpe.network.stored import Network
from dgpe.network.training import stability
from dgpe.network.training.accuracy import MOST_SAMPLES, AccuracyController, ErrorBudget, lack_of_training
from dgpe.network.training.control import LEAST_SHARE, MAX_FAILURES
from dgpe.network.training.drift import Drift
from dgpe.network.training.growth import grown
from dgpe.network.training.profiling import profile_steps
from dgpe.network.training.state import State, restarted, to_devices, to_host
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import place
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_all, on_leader
from dgpe.progress import Progress

_HOST_WALKERS = 4096
# A factor on evaluation.samples. A reference can judge only what the sampling resolves.
_MOST_SAMPLES_FOR_A_REVIEW = 64
_MOST_SAMPLES_UNASKED = 8  # likewise, without run.accuracy. Markov chains converge more slowly, and get twice that.
# Without run.accuracy, the error is first measured when the residual has not fallen for some steps, and is within a
# factor of the tolerance.
_PAUSE = 8
_FIRST_LOOK = 100


def check_problem(problem: Problem) -> None:
    """Refuse a problem that the network cannot solve."""
    try:
        if problem.turning_periodic_axes.any():
            raise InputError("On the network, problem.rotation needs walls on both axes of its plane.")
        for observable in (one for one in problem.observables if not is_of_positions(one)):
            raise InputError(f"observables.{observable.name}: the network has no wavenumbers and no overlaps.")
        for term in problem.terms:
            term.check_points()
    except InputError as error:
        raise InputError(f'{error} Use the grid: set run.engine = "grid", or leave that key out.') from None


class NetworkEngine:
    """The `Engine` that trains a neural wavefunction. One of its steps is one iteration of `algorithm`."""

    columns = (
        *("energy", "chemical_potential", "residual"),
        *("step_size", "damping", "pcg_iterations", "undone", "acceptance", "jump_acceptance"),
    )

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        mesh: Mesh,
        progress: Progress,
        reference: Reference,
        arrays: dict[str, np.ndarray],
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.mesh = mesh
        self.progress = progress
        self.energy_scale = settings.scales.energy
        self.evaluation = AdaptiveEvaluation(problem, settings, mesh, progress, reference)
        self._collapsed = False
        self._drifted = False
        self._mode: tuple[int, stability.Mode | None] = (-1, None)
        self._read(arrays)

    def _read(self, arrays: dict[str, np.ndarray]) -> None:
        self.controller = AccuracyController.read(arrays, self.settings)
        self.drift = Drift.read(arrays)
        self._adopt(*from_arrays(arrays, self.settings, self.problem.domain, self.problem.projection))

    def _make_trainer(self, settings: Settings) -> Trainer:
        return Trainer(self.problem, settings, self.wavefunction, self.mesh)

    def _prepare_evaluation(self, is_burnt_in: bool) -> None:
        """It begins at once, unless only the walkers can tell which programs it will need."""
        if is_burnt_in == needs_walkers_to_prepare(self.problem, self.wavefunction.structure):
            self.evaluation.prepare(self.network())

    def _adopt(self, wavefunction: Ansatz, host: State) -> None:
        """Go on with this state, at the size that the run has grown to. Nothing is compiled yet."""
        self.wavefunction = wavefunction
        self.trainer = self._make_trainer(self.controller.applied(self.settings))
        self.layout = self.trainer.steps.layout
        self._compiling = False
        self._place(host)

    def _place(self, host: State) -> None:
        self.state = to_devices(host, self.mesh, self.layout)
        self.step = int(host.step)
        self.control = host.control
        self._burn_in_left = int(host.burn_in_left)

    def prepare(self, watch: Watch) -> None:
        self._watch = watch
        self.trainer.wait = watch.result
        watch.check()
        has_time = False  # to get the measurement ready, while the step is being compiled
        if not self._compiling:
            self.progress.say(f"Compiling for {self.wavefunction.size} parameters and {self.layout.count} walkers.")
            with self.progress.timed("compilation"):
                self._compiling = True
                if has_time := not self.trainer.compile(self.state):
                    self._prepare_evaluation(is_burnt_in=False)
                self.trainer.program("sample")
        with self.progress.timed("burn-in"):
            while self._burn_in_left:
                self.state = self.trainer.sample(self.state)[0]
                self._burn_in_left -= 1
                left = place(np.int32(self._burn_in_left), self.mesh)
                self.state = self.state._replace(last_sound=self.state.current, burn_in_left=left)
                watch.check()
        with self.progress.timed("compilation"):
            if has_time:
                self._prepare_evaluation(is_burnt_in=True)
            self.trainer.program("learn")

    def review(self) -> None:
        """Once training has done what it can, measure the error, and grow what limits it."""
        goal = self.settings.goal
        if not goal or self._divergence() or self.controller.done or self.step >= self.settings.max_steps:
            return
        if self.settings.accuracy:
            is_due = self._is_below(self._tolerance) or self._has_levelled_off()
        else:
            is_worth_a_look = self._has_settled() and self._idle_steps >= _PAUSE and self._is_below(self._tolerance)
            is_due = (is_worth_a_look or self._has_levelled_off()) and not self._is_below(self.settings.tolerance)
        if is_due:
            self._measure_and_grow(goal)

    def _has_settled(self) -> bool:
        """Tell whether shorter steps would no longer lower the noise that many nodes leave in ψ."""
        return not self.wavefunction.is_sum_over_nodes or bool(self.control.share <= LEAST_SHARE)

    def ending(self) -> Ending | None:
        settings = self.settings
        if divergence := self._divergence():
            return divergence
        if settings.accuracy:
            if self.controller.done:
                return Ending("converged", f"the energy's error bar meets run.accuracy = {settings.accuracy:g}")
        elif self._is_below(settings.tolerance):
            return Ending("converged", f"the smoothed residual fell below {settings.tolerance:g}")
        elif self.controller.done and not self.controller.obstacle:
            return Ending("converged", f"the network's own error in the energy is below a relative {settings.goal:.0e}")
        elif self._has_given_up():
            residual = float(self.control.residual)
            return Ending("max_steps", f"the residual has levelled off at {residual:.1e}. To go on, set run.accuracy")
        return self._out_of_steps()

    def _out_of_steps(self) -> Ending | None:
        most = self.settings.max_steps
        return Ending("max_steps", f"run.max_steps = {most} was reached") if self.step >= most else None

    def _has_given_up(self) -> bool:
        """Tell whether a run without `run.accuracy` ends because its residual has levelled off."""
        settings = self.settings
        if self.controller.done:
            return not settings.accuracy and bool(self.controller.obstacle)
        return bool(settings.tolerance) and not settings.goal and self._has_levelled_off()

    def _divergence(self) -> Ending | None:
        if self._collapsed:
            return Ending("diverged", COLLAPSE)
        if self.control.failures >= MAX_FAILURES:
            return Ending(
                "diverged",
                "steps kept giving NaN or blowing up, however short. Check that V is finite in the whole box; "
                "lower optimizer.step_size or raise optimizer.damping",
            )
        return None

    @property
    def _tolerance(self) -> float:
        """The residual at which to measure the error next."""
        first = self.settings.tolerance * (1 if self.settings.accuracy else _FIRST_LOOK)
        return first if self.controller.tolerance is None else self.controller.tolerance

    def _is_below(self, tolerance: float) -> bool:
        """Tell whether the residual is, at a state that is no saddle."""
        return bool(self.control.residual < tolerance) and not self._way_down()

    @property
    def _idle_steps(self) -> int:
        """The steps since the residual last fell by a fifth, or μ moved."""
        return min(int(self.control.steps_since_best), self.step - self.drift.step)

    def _has_levelled_off(self) -> bool:
        """Tell whether a good share of the steps have been idle."""
        settings = self.settings
        if settings.optimizer.method != "sobolev":  # the baselines always fall that slowly
            return False
        if self.step < self.controller.wait_until:
            return False
        steps = self.step - self.controller.since
        patience = max(20, steps // 5)
        if not settings.goal:
            # This ends the run. Near the tolerance, noise alone may yet carry the residual below it.
            is_near = self.control.residual <= 3 * settings.tolerance
            patience = max(20, steps // 3, settings.max_steps // (4 if is_near else 10))
        return self._idle_steps > patience

    def _measure_and_grow(self, accuracy: float) -> None:
        """Measure the error, and grow what limits it."""
        with self.progress.timed("evaluation"):
            most = _MOST_SAMPLES_FOR_A_REVIEW if self.evaluation.reference.is_competent else 1
            report = self.evaluation.report(self.network(), self.step, most, self._watch, {})
        if not np.isfinite(report.estimates["energy"].value):
            self.controller = replace(self.controller, done=True)
            return
        budget = self.evaluation.budget(report, accuracy)
        residual = float(self.control.residual)
        controller, growth = self.controller.reviewed(
            budget, self.settings, residual, self._has_levelled_off(), self.step
        )
        self.progress.say(f"The network's error is {budget.model:.1e}, of the {budget.goal:.1e} allowed.")
        if not growth:
            self.controller = controller
            return
        try:
            hardware = Hardware.of(self.mesh)
            arguments = (controller.applied(self.settings), self.problem.domain, growth == "width", hardware)
            host = to_host(self.state, self.layout.count)
            state = on_all(lambda: grown(host, self.wavefunction, *arguments), lambda _: {})
        except InputError:
            obstacle = lack_of_training(budget, "the memory is used up", "resume on more devices")
            self.controller = replace(self.controller, done=True, obstacle=obstacle)
            return
        self.progress.say(f"Growing the {growth}.")
        self.controller = controller
        self._adopt(*state)
        self.prepare(self._watch)

    def network(self) -> Network:
        """Return the last sound state, on the host."""
        host = to_host(self.state, min(self.layout.count, _HOST_WALKERS))
        return Network.of(self.settings, self.problem.domain, self.wavefunction, host, self.problem.constraints)

    def _softest_mode(self) -> stability.Mode | None:
        """Return the softest mode, or None where the state can be neither a saddle nor nearly degenerate."""
        if self._mode[0] != self.step:
            network = self.network()
            self._mode = self.step, on_leader(lambda: stability.softest_mode(network, self.problem))
        return self._mode[1]

    def _way_down(self) -> stability.Mode | None:
        mode = None if self.problem.is_convex else self._softest_mode()
        return mode if mode and stability.is_saddle(mode, self.energy_scale) else None

    def _leave_saddle(self, mode: stability.Mode) -> None:
        self.progress.say("The state is a saddle. Leaving it along its unstable mode.")
        host = to_host(self.state, self.layout.count)
        network = self.network()
        self._place(restarted(host, on_leader(lambda: stability.tilted(network, mode)), self.settings.sampling.burn_in))

    def advance(self, most: int) -> list[tuple[float, ...]]:
        return [self._take_step()]

    def _take_step(self) -> tuple[float, ...]:
        is_stationary = self.control.residual < (self._tolerance if self.settings.accuracy else self.settings.tolerance)
        if is_stationary and (mode := self._way_down()):
            self._leave_saddle(mode)
            self.prepare(self._watch)
        self.state, diagnostics, acceptance = self.trainer.step(self.state)
        step, self.control, norm = jax.device_get((self.state.step, self.state.control, self.state.last_sound.norm))
        self.step = int(step)
        averages, update, drifted = jax.tree.map(float, diagnostics)
        if not update.undone:
            self.drift = self.drift.after(self.step, averages, self.layout.count, float(norm.variance.max()))
        self._collapsed = not update.undone and has_collapsed(self.problem, averages.kinetic, self.energy_scale)
        if drifted and not self._drifted:
            self._drifted = True
            self.progress.say("The devices' copies of the parameters had drifted apart. All now take the first one's.")
        floor = self.settings.scales.potential_floor
        return (
            averages.energy + floor,
            averages.chemical_potential + floor,
            averages.residual,
            update.step_size,
            update.damping,
            int(update.pcg_iterations),
            int(update.undone),
            float(acceptance.local),
            float(acceptance.jump),
        )

    def describe(self, row: dict[str, float]) -> str:
        name = "energy" if self.problem.bosons else "mu"
        values = f"{name} {row['chemical_potential']:.6g}  residual {row['residual']:.2e}"
        return f"step {row['step']}/{self.settings.max_steps}  {values}"

    def arrays(self) -> StateArrays:
        host = to_host(self.state, self.layout.count)
        arrays = as_arrays(host, self.wavefunction.structure, self.problem.constraints)
        return {**arrays, "effort": self.controller.record(), "drift": self.drift.record()}

    def measure(self, watch: Watch, partial: PartialEvaluation) -> Report:
        """Measure the last parameters whose residual is known to be sound."""
        network = self.network()
        most = 1
        if self.settings.accuracy and self.controller.done and not self.controller.obstacle:
            most = MOST_SAMPLES
        elif not self.settings.accuracy and (ending := self.ending()) and ending.status == "converged":
            most = _MOST_SAMPLES_UNASKED * (2 if uses_chains(network, self.problem) else 1)
        report = self.evaluation.report(network, self.step, most, watch, partial, is_result=True)
        report.diagnostics |= sampler_diagnostics(self.trainer, self.state, watch) | {
            "parameters": self.wavefunction.size,
            "walkers": self.layout.count,
            "training_residual": float(self.control.residual),
            "stalled": self._idle_steps > max(30, self.step // 4),
            "levelled_off": self._has_given_up(),
        }
        if mode := self._softest_mode():
            saddle = stability.is_saddle(mode, self.energy_scale)
            report.diagnostics |= {"curvature": mode.curvature, "tunnelling": mode.tunnelling, "saddle": bool(saddle)}
        report = judge(report, self.problem, self.settings)
        report.shortfall = lambda goal: self.controller.shortfall(
            ErrorBudget.of(report, goal), report.diagnostics["evaluation_samples"]
        )
        return report

    def profile(self, folder: Path) -> None:
        profile_steps(self.trainer, self.state, folder, self.progress)

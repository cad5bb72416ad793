"""The network engine: burn-in, training steps, and the measurement at frozen parameters."""

from concurrent.futures import wait
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgpe.engine import COLLAPSE, Ending
from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.network import stability
from dgpe.network.estimators.evaluation import Sums
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.estimators.mixing import chain_diagnostics, weight_diagnostics
from dgpe.network.fit import fitted
from dgpe.network.measure import Evaluator, freeze
from dgpe.network.optimize.control import MAX_FAILURES, initial_control
from dgpe.network.profiling import profile_steps
from dgpe.network.settings import Settings
from dgpe.network.state import State, as_arrays, from_arrays, gather, place, to_devices, to_host, unknown_norm
from dgpe.network.step import Diagnostics, Stepper
from dgpe.network.stored import Network
from dgpe.network.verdict import has_collapsed, judge
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.ranks import gather_numbers, on_leader
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress

_CACHE_SECONDS = 3
_MIXING_STEPS = 20
_TRACED_WALKERS = 1024


def check_problem(problem: Problem) -> None:
    lacking = [f"'{term.name}'" for term in problem.terms if term.name in ("dipolar", "rotation")]
    lacking += ["several components"] * (problem.components > 1) + ["projection"] * (problem.projection is not None)
    lacking += ["odd or winding"] * (bool(problem.constraints.odd) or problem.constraints.winding is not None)
    if lacking:
        cure = 'Set run.engine = "grid"' if problem.dimension <= 4 else "The grid can, for problem.dimension ≤ 4"
        raise InputError(f"The network cannot solve a problem with {lacking[0]}. {cure}.")


class NetworkEngine:
    columns = (
        *("energy", "chemical_potential", "residual"),
        *("step_size", "damping", "pcg_iterations", "undone", "acceptance", "jump_acceptance"),
    )

    def __init__(self, problem: Problem, settings: Settings, mesh: Any, progress: Progress, arrays: Any) -> None:
        self.problem, self.settings, self.progress, self.unit = problem, settings, progress, settings.scales.energy
        self.stepper = Stepper(settings, problem.domain, mesh)
        self.hamiltonian = Hamiltonian.of(problem, settings.scales)
        host = from_arrays(arrays, settings, self.stepper.wavefunction)
        self._place(host)
        self._placed = jax.tree.map(lambda array: place(array, mesh), (self.hamiltonian, np.False_, np.True_))
        self._like = freeze(host.frame, host.current, self.hamiltonian)
        self._evaluation: Evaluator | None = None
        self._collapsed = self._drifted = False
        self._mode: tuple[int, stability.Mode | None] = (-1, None)

    def _place(self, host: State) -> None:
        self.state = to_devices(host, self.stepper.mesh, self.stepper.layout)
        self.step, self.control = int(host.step), host.control

    def prepare(self, watch: Watch) -> None:
        watch.check()
        stepper = self.stepper
        self.progress.say(f"Compiling for {stepper.wavefunction.size} parameters and {stepper.layout.count} walkers.")
        with self.progress.timed("compilation"):
            program = compile_later(stepper.program(self.state), self.state, *self._placed[:2], heavy=stepper.heavy)
            # A cached program is there at once. While a new one compiles, there is time to trace the evaluation.
            if not gather_numbers(not wait([program], timeout=_CACHE_SECONDS).not_done).all():
                self._evaluator()
            self._program = watch.result(program)
        with self.progress.timed("burn-in"):
            while self.state.burn_in_left.item() > 0:
                self.state = self._advance(self.state, False)[0]
                watch.check()

    def _evaluator(self) -> Evaluator:
        if self._evaluation is None:
            samples, stepper = self.settings.evaluation.samples, self.stepper
            self._evaluation = Evaluator(self.problem, stepper.wavefunction, samples, stepper.mesh, self._like)
        return self._evaluation

    def _advance(self, state: State, train: bool) -> tuple[State, Diagnostics, jax.Array]:
        return self._program(state, self._placed[0], self._placed[1 + train])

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
        if self.control.residual < settings.tolerance and not self._way_down():
            return Ending("converged", f"the smoothed residual fell below {settings.tolerance:g}")
        if self.step >= settings.max_steps:
            return Ending("max_steps", f"run.max_steps = {settings.max_steps} was reached")
        return None

    def _network(self, host: State) -> Network:
        snapshot = host.last_sound
        arguments = (self.stepper.wavefunction, host.frame, snapshot, float(snapshot.norm.log_value))
        return Network(self.settings, self.problem.domain, *arguments)

    def _softest_mode(self) -> stability.Mode | None:
        """None where the state can be neither a saddle nor nearly degenerate."""
        if self._mode[0] != self.step:
            network = self._network(to_host(self.state, self.stepper.layout.count))

            def find() -> stability.Mode | None:
                sound = self.problem.is_convex and not stability.has_separate_wells(
                    network.walkers[:4096], network.domain
                )
                return None if sound else stability.softest_mode(network, self.problem)

            self._mode = self.step, on_leader(find)
        return self._mode[1]

    def _way_down(self) -> stability.Mode | None:
        mode = None if self.problem.is_convex else self._softest_mode()
        return mode if mode and stability.is_saddle(mode, self.unit) else None

    def _leave_saddle(self, mode: stability.Mode) -> None:
        self.progress.say("The state is a saddle. Leaving it along its unstable mode.")
        host = to_host(self.state, self.stepper.layout.count)
        network, points = self._network(host), np.asarray(host.last_sound.chains.walkers)

        def tilted() -> np.ndarray:
            targets = network.log_psi(network.walkers)[:, 0] + 0.5 * np.clip(mode.at_walkers, -2, 2)
            arguments = (host.last_sound.parameters, points, targets, np.ones(len(points)))
            return fitted(self.stepper.wavefunction, host.frame, *arguments)

        snapshot = host.last_sound._replace(parameters=on_leader(tilted), norm=unknown_norm(network.log_norm))
        optimizer = jax.tree.map(np.zeros_like, host.optimizer)
        self._place(
            host._replace(current=snapshot, last_sound=snapshot, optimizer=optimizer, control=initial_control())
        )
        for _ in range(self.settings.sampling.burn_in):
            self.state = self._advance(self.state, False)[0]

    def advance(self) -> tuple[float, ...]:
        if self.control.residual < self.settings.tolerance and (mode := self._way_down()):
            self._leave_saddle(mode)
        self.state, diagnostics, _ = self._advance(self.state, True)
        step, self.control, diagnostics = jax.device_get((self.state.step, self.state.control, diagnostics))
        (energy, mu, residual, kinetic, _), acceptance, update, drifted = jax.tree.map(float, diagnostics)
        self.step, floor = int(step), self.settings.scales.potential_floor
        self._collapsed = not update.undone and has_collapsed(self.problem, kinetic, self.unit)
        if drifted and not self._drifted:
            self.progress.say("The devices' copies of the parameters had drifted apart. All now take the first one's.")
        self._drifted |= bool(drifted)
        counts = int(update.pcg_iterations), int(update.undone)
        return energy + floor, mu + floor, residual, *update[:2], *counts, *acceptance

    def describe(self, row: dict[str, float]) -> str:
        values = f"mu {row['chemical_potential']:.6g}  residual {row['residual']:.2e}"
        return f"step {row['step']}/{self.settings.max_steps}  {values}"

    def arrays(self) -> dict[str, Any]:
        return as_arrays(to_host(self.state, self.stepper.layout.count))

    def measure(self, watch: Watch, partial: dict[str, Any]) -> Report:
        """Of the last parameters whose residual is known to be sound."""
        settings, host = self.settings, to_host(self.state, _TRACED_WALKERS)
        self.progress.say(f"Evaluating on {settings.evaluation.samples} points.")
        frozen = freeze(host.frame, host.last_sound, self.hamiltonian)
        label = [*Sums._fields, settings.evaluation.samples, self.step, float(np.abs(frozen.parameters).sum())]
        stored = partial["replicates"] if partial.get("label") == label else []
        done = [Sums(*map(np.array, parts)) for parts in stored]
        try:
            walkers = np.asarray(host.last_sound.chains.walkers)[: self.stepper.layout.count]
            report = self._evaluator().measure(frozen, walkers, settings.seed, watch, done)
            report.diagnostics |= self._sampler_diagnostics(watch)
        finally:
            partial.update(label=label, replicates=[[np.asarray(part).tolist() for part in sums] for sums in done])
        report.diagnostics |= {
            "parameters": self.stepper.wavefunction.size,
            "training_residual": float(host.control.residual),
            "stalled": bool(host.control.steps_since_best > max(30, self.step // 4)),
        }
        if mode := self._softest_mode():
            saddle = stability.is_saddle(mode, self.unit)
            report.diagnostics |= {"curvature": mode.curvature, "tunnelling": mode.tunnelling, "saddle": bool(saddle)}
        return judge(report, self.problem, settings)

    def _sampler_diagnostics(self, watch: Watch) -> dict[str, float]:
        state, trace = self.state._replace(current=self.state.last_sound), []
        for _ in range(_MIXING_STEPS):
            state, _, weights = self._advance(state, False)
            trace.append(gather(state.current.chains.walkers)[: min(_TRACED_WALKERS, self.stepper.layout.count)].copy())
            watch.check()
        found = chain_diagnostics(np.array(trace))
        if self.settings.normalization.method == "adis":
            found |= weight_diagnostics(gather(weights)[: self.stepper.rule.count])
        return found

    def profile(self, folder: Path) -> None:
        profile_steps(self._advance, self.state, self._program, folder, self.progress)

"""Training in this process, watched from outside: the clock runs only during steps."""

import copy
import time

import jax
import numpy as np

import dgpe
from benchmarks.common import case_file, grid_points, network_settings
from dgpe.config.files import read_config, with_defaults
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.state import initial_state, state_specs, to_devices
from dgpe.network.step import Stepper
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import REPLICATED, make_mesh, over_devices
from dgpe.runs.request import Request


def paper_settings(case):
    """The paper's network, samples, metric and schedules for one of its problems."""
    settings = {
        "scales": {"wavevectors": []},
        "ansatz": {"width": 50, "depth": 5, "quadratic_features": 0, "shortcut": False, "wall": "fixed"},
        "sampling": {"walkers": 4000, "tempering": 1.0},
        "normalization": {"components": 1},
        "optimizer": {"metric": "energy", "schedule": "paper", "momentum": 0.0, "refresh_every": 10},
    }
    if case.startswith("coupled"):
        settings["ansatz"]["fourier"] = "none"
        settings["sampling"]["walkers"], settings["normalization"]["samples"] = 15_000, 12_000
        return settings
    bandwidth = 1.0 if case == "lattice2d" else 0.25
    settings["ansatz"] |= {"coordinates": False, "fourier_features": 16, "fourier_bandwidth": bandwidth}
    if case == "lattice3d":
        settings["sampling"]["walkers"] = settings["normalization"]["samples"] = 8000
    else:
        settings["normalization"] |= {"method": "grid", "samples": 100**2}
    return settings


class Training:
    """A case, compiled and burnt in. Use it inside `dgpe.parallel.mesh.numerics()`."""

    def __init__(self, case, *overrides, defaults=None, compiled=True):
        config, folder = read_config(case_file(case), overrides)
        request = Request.of(with_defaults(config, defaults or {}), folder)
        self.case, self.problem, self.config = case, request.problem, network_settings(request)
        self.stepper = Stepper(self.config, self.problem.domain, make_mesh())
        self.hamiltonian = Hamiltonian.of(self.problem, self.config.scales)
        self.state = self._initial_state(self.config.seed)
        self.rates = np.array([self.config.optimizer.step_size, self.config.optimizer.damping])
        if not compiled:
            return
        specs = state_specs(self.state)
        step = over_devices(self._step, make_mesh(), (specs, *[REPLICATED] * 3), (specs, REPLICATED))
        arguments = (self.state, self.hamiltonian, np.True_, self.rates)
        self.program = compile_later(jax.jit(step), *arguments, heavy=self.stepper.heavy).result()
        self.reseed(self.config.seed)

    def _initial_state(self, seed):
        config = self.config._replace(seed=seed)
        return to_devices(initial_state(config, self.stepper.wavefunction), make_mesh(), self.stepper.layout)

    def reseed(self, seed):
        """Start afresh, and burn in."""
        self.state, start = self._initial_state(seed), time.perf_counter()
        for _ in range(self.config.sampling.burn_in):
            self._advance(np.False_)
        self._burnt_in, self.burn_in_seconds = self.state, time.perf_counter() - start
        return self.restart(*self.rates)

    def _step(self, state, hamiltonian, train, rates):
        """The product's step, with step size and damping as arguments, so that tuning them compiles nothing."""
        stepper = copy.copy(self.stepper)
        optimizer = self.config.optimizer.model_copy(update={"step_size": rates[0], "damping": rates[1]})
        stepper.settings = self.config._replace(optimizer=optimizer)
        return stepper.step(state, hamiltonian, train)[:2]

    def _advance(self, train):
        self.state, diagnostics = jax.block_until_ready(self.program(self.state, self.hamiltonian, train, self.rates))
        return jax.device_get(diagnostics)

    def restart(self, step_size, damping):
        self.state, self.rates = self._burnt_in, np.array([step_size, damping], float)
        self.step_seconds, self.diagnostics = [], []
        return self

    @property
    def seconds(self):
        return sum(self.step_seconds)

    @property
    def residual(self):
        return float(self.state.control.residual)

    @property
    def gigabytes(self):
        """The buffers of the compiled step."""
        memory = self.program.memory_analysis()
        return (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e9

    @property
    def iterations(self):
        """Of PCG, per step."""
        return float(np.mean([one.update.pcg_iterations for one in self.diagnostics]))

    def measure(self, function):
        """`function(state, sample)` inside `shard_map`, on a fresh sample of the current state."""

        def inside(state):
            return function(state, self.stepper.sample(state, self.hamiltonian, *jax.random.split(jax.random.key(0))))

        program = jax.jit(over_devices(inside, make_mesh(), (state_specs(self.state),), REPLICATED))
        return jax.device_get(compile_later(program, self.state).result()(self.state))

    def run(self, steps=10**9, seconds=np.inf):
        """Up to `steps` more steps, while the total time is below `seconds`."""
        for _ in range(steps):
            if self.seconds >= seconds:
                break
            start = time.perf_counter()
            self.diagnostics.append(self._advance(np.True_))
            self.step_seconds.append(time.perf_counter() - start)
        return self

    def log_psi(self, points):
        """Unnormalised."""
        local = (points - self.config.scales.center).astype(self.config.precision)
        chunks = np.resize(local, (-(-len(local) // 8192), 8192, local.shape[1]))
        state, log_psi = self.state, self.stepper.wavefunction.log_psi
        values = [log_psi(state.current.parameters, state.frame, chunk) for chunk in chunks]
        return np.concatenate(values)[: len(points)].astype(float)


class Yardstick:
    """Errors of any ψ on the grid of the refined solution, for d ≤ 3."""

    def __init__(self, case):
        self.exact, self.problem = dgpe.refine(case_file(case)), Request.read(case_file(case)).problem
        self.basis = self.exact._state.basis
        self.points, self.density = grid_points(self.exact)

    def errors(self, log_psi):
        """Relative errors of energy, μ and density."""
        logs = log_psi(self.points)
        psi = np.exp(logs - logs.max())
        psi /= np.linalg.norm(psi)
        density = psi**2 / self.basis.cell
        squares = sum(np.ix_(*(axis.wavenumbers**2 for axis in self.basis.axes)))
        kinetic = np.vdot(squares / 2, self.basis.transformed("analysis", psi.reshape(1, *self.basis.shape)) ** 2)
        interaction = self.problem.numbers("interaction")["beta"].item() / 2 * density @ psi**2
        energy = kinetic + self.problem.values(self.points)[0] @ psi**2 + interaction
        return (
            abs(energy / self.exact.energy.value - 1),
            abs((energy + interaction) / self.exact.chemical_potential.value - 1),
            np.linalg.norm(density - self.density) / np.linalg.norm(self.density),
        )

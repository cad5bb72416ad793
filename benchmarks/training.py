"""Training in this process, watched from outside: the clock runs only during steps."""

import copy
import time
from concurrent.futures import Future

import jax
import numpy as np

import dgpe
from benchmarks.common import case_file, grid_points, network_settings
from dgpe.config.files import read_config, with_defaults
from dgpe.network import algorithm
from dgpe.network.evaluation.evaluator import Evaluator, uses_chains
from dgpe.network.initialisation.start import first_arrays
from dgpe.network.records import from_arrays
from dgpe.network.stored import Network
from dgpe.network.training.state import state_specs, to_devices, to_host
from dgpe.network.training.trainer import SAMPLE_SPECS, Trainer
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, make_mesh, over_devices
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.process.watch import Watch
from dgpe.runs.identity.request import Request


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


def untrained(request, seed=None):
    """The settings, the wavefunction and the host's state before burn-in."""
    settings, problem = network_settings(request), request.problem
    settings = settings if seed is None else settings._replace(seed=seed)
    arrays = first_arrays(settings, problem, Hardware.of(make_mesh(jax.devices()[:1])), None, None)
    return settings, *from_arrays(arrays, settings, problem.domain, problem.projection)


class Training:
    """A case, compiled and burnt in. Use it inside `dgpe.parallel.devices.mesh.numerics()`."""

    def __init__(self, case, *overrides, defaults=None, compiled=True):
        config, folder = read_config(case_file(case), overrides)
        self.request = Request.of(with_defaults(config, defaults or {}), folder)
        self.case, self.problem, self.mesh = case, self.request.problem, make_mesh()
        self.config, wavefunction, host = untrained(self.request)
        self.trainer = Trainer(self.problem, self.config, wavefunction, self.mesh)
        self.steps, self.hamiltonian = self.trainer.steps, self.trainer.hamiltonian
        self.state = to_devices(host, self.mesh, self.steps.layout)
        self.rates = np.array([self.config.optimizer.step_size, self.config.optimizer.damping])
        if not compiled:
            return
        specs, inputs = state_specs(self.state), (SAMPLE_SPECS, COLUMNS, REPLICATED, REPLICATED)
        learn = jax.jit(
            over_devices(self._learn, self.mesh, (specs, *inputs), (specs, REPLICATED, REPLICATED, SHARDED))
        )
        arguments = (self.state, *self.trainer.sample_shapes(self.state), self.hamiltonian, self.rates)
        self.program = compile_later(learn, *arguments, heavy=self.steps.heavy).result()
        self.trainer.futures["learn"] = Future()
        self.trainer.futures["learn"].set_result(lambda *arguments: self.program(*arguments, self.rates))
        self.trainer.compile(self.state)
        learnt = self.trainer.learn(self.state)
        if len(getattr(self.state.optimizer, "preconditioner", ())):
            self.trainer.compile_preconditioner(*learnt[:2]).result()
        self.reseed(self.config.seed)

    def reseed(self, seed):
        """Start afresh, and burn in."""
        state, start = to_devices(untrained(self.request, seed)[2], self.mesh, self.steps.layout), time.perf_counter()
        for _ in range(self.config.sampling.burn_in):
            state = jax.block_until_ready(self.trainer.sample(state)[0])
        self._burnt_in, self.burn_in_seconds = state._replace(last_sound=state.current), time.perf_counter() - start
        return self.restart(*self.rates)

    def _learn(self, state, sample, potential, hamiltonian, rates):
        """The product's, with step size and damping as arguments, so that tuning them compiles nothing."""
        steps = copy.copy(self.steps)
        steps.settings = self.config.optimizer.model_copy(update={"step_size": rates[0], "damping": rates[1]})
        return algorithm.learn(steps, state, sample, potential, hamiltonian)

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
        """The buffers of the step's largest program."""
        programs = [
            self.program,
            *(self.trainer.program(name) for name in ("sample", "precondition") if name in self.trainer.programs),
        ]
        memories = [program.memory_analysis() for program in programs]
        return (
            max(one.temp_size_in_bytes + one.argument_size_in_bytes + one.output_size_in_bytes for one in memories)
            / 1e9
        )

    @property
    def iterations(self):
        """Of PCG, per step."""
        return float(np.mean([one.update.pcg_iterations for one in self.diagnostics]))

    def measure(self, function):
        """`function(gradient, geometry)` inside `shard_map`, on a fresh sample of the current state."""

        def inside(state, sample, potential, hamiltonian):
            estimates = self.steps.local_chemical_potential(state, sample, potential, hamiltonian)
            gradient, mean_scores = self.steps.energy_gradient(state, sample.points, estimates, hamiltonian)
            gram = self.steps.sobolev_gram_matrix(state, sample.points, estimates, mean_scores, hamiltonian)
            return function(gradient, gram)

        state, sample = self.trainer.sample(self.state)
        arguments = (state, sample, self.trainer.program("potential")(sample.points), self.hamiltonian)
        program = over_devices(inside, self.mesh, (state_specs(state), SAMPLE_SPECS, COLUMNS, REPLICATED), REPLICATED)
        return jax.device_get(compile_later(jax.jit(program), *arguments).result()(*arguments))

    def run(self, steps=10**9, seconds=np.inf):
        """Up to `steps` more steps, while the total time is below `seconds`."""
        for _ in range(steps):
            if self.seconds >= seconds:
                break
            start = time.perf_counter()
            self.state, diagnostics, _ = jax.block_until_ready(self.trainer.step(self.state))
            self.diagnostics.append(diagnostics)
            self.step_seconds.append(time.perf_counter() - start)
        return self

    def energy(self, samples=2**20):
        """As a run would measure it."""
        host = to_host(self.state, self.steps.layout.count)
        network = Network.of(self.config, self.problem.domain, self.steps.wavefunction, host, self.problem.constraints)
        evaluator = Evaluator(self.problem, network, samples, self.mesh, False, uses_chains(network, self.problem))
        return evaluator.summary(network, samples, len(self.diagnostics), Watch(StopRequest()), {}).values["energy"]

    def log_psi(self, points):
        """Unnormalised."""
        local = (points - self.config.scales.center).astype(self.config.precision)
        chunks = np.resize(local, (-(-len(local) // 8192), 8192, local.shape[1]))
        state, wavefunction = self.state, self.steps.wavefunction
        channel = jax.tree.map(lambda array: array[0], wavefunction.split(state.current.parameters, state.constants))
        values = [wavefunction.value(channel, state.constants, chunk.T) for chunk in chunks]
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
        interaction = self.problem.beta.item() / 2 * density @ psi**2
        energy = kinetic + self.problem.values(self.points)[0] @ psi**2 + interaction
        return (
            abs(energy / self.exact.energy.value - 1),
            abs((energy + interaction) / self.exact.chemical_potential.value - 1),
            np.linalg.norm(density - self.density) / np.linalg.norm(self.density),
        )

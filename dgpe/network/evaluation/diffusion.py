"""How much energy a residual costs, from how long it persists under the diffusion that keeps the density.

With r = μ_L − μ, second-order perturbation theory puts the energy Σₙ rₙ²/λₙ above the ground state's, where λₙ are the
excitation energies. They are also the rates of the diffusion dx = ∇log ψ dt/m + dW/√m, so the sum is
∫₀^∞ E[r(0) r(t)] dt. See Baroni and Moroni, "Reptation Quantum Monte Carlo". A repulsive mean field only stiffens the
modes, and is left out.
"""

from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.sampling.hashing import random_uniforms, split
from dgpe.network.sampling.mixture import normal_quantiles
from dgpe.network.stored import Network
from dgpe.network.training.memory import chunk_size
from dgpe.network.training.state import gather, place, replicated
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, Layout, all_reduce, over_devices
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_WALKERS = 1024
_SETTLING_STEPS = 12  # in which the time step tunes itself
_MOST_STEPS = 400
_DURATION = 3  # in lifetimes of a typical smooth mode
_DURATION_IN_OWN_TIMES = 16  # or in those of the residual itself, if that is shorter
_TARGET_DECAY = 0.45  # of the autocorrelation of the residual, in one step
_TARGET_ACCEPTANCE = 0.85  # a refused move slows the diffusion, and so can only raise the estimate


class _Walkers(NamedTuple):
    """Places (d, n) relative to the centre, and there ∇log ψ (d, n), log ψ and μ_L − V, each (1, n)."""

    places: Array
    drifts: Array
    logs: Array
    local: Array


def can_diffuse(network: Network, problem: Problem) -> bool:
    """Tell whether `Diffusion` applies: to one positive ψ, whose mean field does not soften any mode."""
    return network.wavefunction.structure.is_plain and problem.is_convex and problem.projection is None


def _move(
    wavefunction: Ansatz,
    layout: Layout,
    state: tuple[Array, AnsatzConstants, Hamiltonian, Array],
    old: _Walkers,
    key: Array,
    time_step: Array,
) -> tuple[_Walkers, Array]:
    """Make a Metropolis-adjusted Langevin move. Returns the acceptance too."""
    parameters, constants, hamiltonian, log_norms = state
    dtype = old.places.dtype
    uniforms = random_uniforms(key, layout.indices(), len(old.places) + 1, dtype)
    length = jnp.sqrt(time_step / hamiltonian.particle_masses[0]).astype(dtype)
    momenta = normal_quantiles(uniforms[1:])
    halfway = momenta + length * old.drifts
    places = constants.box.wrap((old.places + length * halfway).T).T
    jets = layout.map(partial(wavefunction.jets, parameters, constants), places, axis=-1)
    local = hamiltonian.at_jets(wavefunction.structure, constants, log_norms, places, jets, jnp.zeros(()))
    new = _Walkers(places, jets.slopes[0], jets.values, local.action)
    heating = ((halfway + length * new.drifts) ** 2 - momenta**2).sum(axis=0) / 2
    is_accepted = (jnp.log(uniforms[0]) < 2 * (new.logs - old.logs) - heating) & constants.box.contains(places.T)
    acceptance = all_reduce(is_accepted.sum().astype(float)) / (layout.devices * layout.per_device)
    return jax.tree.map(partial(jnp.where, is_accepted), new, old), acceptance


class Diffusion:
    """Lets walkers diffuse on the devices. It starts compiling when it is made."""

    def __init__(self, like: Network, problem: Problem, mesh: Mesh) -> None:
        self.problem = problem
        self.mesh = mesh
        hardware = Hardware.of(mesh)
        self.layout = Layout(_WALKERS, mesh.size, chunk_size(like.settings, like.wavefunction, hardware))
        specs = (REPLICATED, COLUMNS, REPLICATED, REPLICATED), (COLUMNS, REPLICATED)
        program = jax.jit(over_devices(partial(_move, like.wavefunction, self.layout), mesh, *specs))
        arguments = (self._state(like), self._at(like.walkers, like), *self._step(np.zeros(2, np.uint32), 0))
        identity = ("diffusion", like.wavefunction, self.layout)
        self.program: Future[Compiled] = compile_later(program, *arguments, identity=identity)

    def _state(self, network: Network) -> tuple[Array, ...]:
        hamiltonian = Hamiltonian.of(self.problem, network.settings.scales)
        return replicated(self.mesh, network.snapshot.parameters, network.constants, hamiltonian, network.log_norms)

    def _step(self, key: np.ndarray, time_step: float) -> tuple[Array, ...]:
        return replicated(self.mesh, key, np.array(time_step, float))

    def _at(self, points: np.ndarray, network: Network) -> _Walkers:
        """Return walkers of which only the places are known. A move of no length fills in the rest."""
        shape = (self.layout.devices * self.layout.per_device, points.shape[1])
        places = np.resize(points - network.center, shape).T.astype(network.snapshot.parameters.dtype)
        walkers = _Walkers(places, 0 * places, places[:1] - np.inf, np.zeros((1, shape[0])))
        return jax.tree.map(lambda array: place(array, self.mesh, COLUMNS), walkers)

    def correlation_time(self, network: Network, typical: float, watch: Watch) -> float:
        """Return the energy's error over the residual, if no mode that matters is softer than `typical`.

        Over a time T the variance of ∫r dt is 2T Σₙ (rₙ²/λₙ) g(λₙT), with g(x) = 1 − (1 − e⁻ˣ)/x. Dividing by
        g(typical·T) errs on the safe side for all stiffer modes, however short T is. Once T is long beside the time
        that it gives, the residual has shown that it lies in modes no softer than a third of its own rate.
        """
        program = watch.result(self.program)
        state = self._state(network)
        keys = iter(split(np.array([1, 2], np.uint32), 1 + _SETTLING_STEPS + _MOST_STEPS))
        starts = on_leader(lambda: network.untempered_walkers(_WALKERS, np.random.default_rng(0)))
        walkers = self._at(starts, network)

        def move(time_step: float) -> tuple[np.ndarray, float]:
            nonlocal walkers
            walkers, acceptance = program(state, walkers, *self._step(next(keys), time_step))
            potential = self.problem.raw_values(gather(walkers.places).T + network.center)[0]
            watch.check()
            return gather(walkers.local)[0] + potential, float(acceptance)

        history = [move(0)[0]]
        time_step = 0.3 / network.settings.scales.energy
        for _ in range(_SETTLING_STEPS):
            local, acceptance = move(time_step)
            time_step *= on_leader(partial(_factor_on_time_step, history[-1], local, acceptance))
            history = [local]
        while True:
            history.append(move(time_step)[0])
            if time := on_leader(lambda: _settled_time(np.array(history), time_step, typical)):
                return time


def _factor_on_time_step(before: np.ndarray, after: np.ndarray, acceptance: float) -> float:
    """A step must be accepted, and be short enough to resolve the decay: no time below half of it can be found."""
    decay = np.var(after - before) / (np.var(after) + np.var(before) + 1e-300)
    return float(np.fmin(np.exp(4 * (acceptance - _TARGET_ACCEPTANCE)), (_TARGET_DECAY / (decay + 1e-9)) ** 0.7))


def _settled_time(history: np.ndarray, time_step: float, typical: float) -> float | None:
    """Return the correlation time of the local energies (steps, walkers), if they span enough time."""
    duration = len(history) * time_step
    with np.errstate(all="ignore"):
        time = duration / 2 * np.var(history.mean(axis=0)) / np.var(history)
    has_decayed = duration >= _DURATION_IN_OWN_TIMES * time
    if len(history) < _MOST_STEPS and (len(history) < 2 or not (has_decayed or typical * duration >= _DURATION)):
        return None
    decay = max(typical * duration, _DURATION_IN_OWN_TIMES / 3 if has_decayed else 0)
    return float(time / (1 + np.expm1(-decay) / decay)) or np.nan

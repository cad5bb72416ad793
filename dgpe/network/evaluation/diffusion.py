"""How much energy a residual costs, from how long it persists under the diffusion that keeps the density.

With r = μ_L − μ, second-order perturbation theory puts the energy Σₙ rₙ²/λₙ above the ground state's, where λₙ are the
excitation energies. They are also the rates of the diffusion dx = ∇log ψ dt/m + dW/√m, so the sum is
∫₀^∞ E[r(0) r(t)] dt. See Baroni and Moroni, "Reptation Quantum Monte Carlo". A repulsive mean field only stiffens the
modes, and is left out. A level's residual lies in modes far above it, so the diffusion of its envelope serves.
"""

from collections.abc import Iterator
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
from dgpe.network.training.state import gather
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, Layout, all_reduce, over_devices, place, replicated
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_WALKERS = 1024
_SETTLING_STEPS = 12  # in which the time step tunes itself
_MOST_STEPS = 400
_DURATION = 3  # in lifetimes of a typical smooth mode
_DURATION_IN_OWN_TIMES = 16  # or in those of the residual itself, if that is shorter
_FEWEST_OWN_STEPS = 32  # in that case
_MOST_GROWTH = 1.15  # of the result, over the second half of that duration
_LEAST_FACTOR = 0.8  # by which one settling step shortens the time step for the sake of the decay
_TARGET_DECAY = 0.45  # of the autocorrelation of the residual, in one step
_TARGET_ACCEPTANCE = 0.85  # a refused move slows the diffusion, and so can only raise the estimate


class _Walkers(NamedTuple):
    """Places (d, n) relative to the centre, and there the envelope's ∇log (d, n) and logarithm (1, n).

    Then come ψ and (H − V)ψ over the envelope, each (C, n). For a ground state those are 1 and μ_L − V.
    """

    places: Array
    drifts: Array
    logs: Array
    spinor: Array
    local: Array


def can_diffuse(network: Network, problem: Problem) -> bool:
    """Tell whether `Diffusion` applies: to one real component with a smooth envelope, and a mean field that repels."""
    structure = network.wavefunction.structure
    is_real = structure.components == 1 and not structure.is_complex
    return (
        is_real and (structure.is_plain or bool(structure.factors)) and problem.is_convex and problem.projection is None
    )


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
    new = _Walkers(places, jets.slopes[0], jets.values[:1], local.spinor, local.action)
    heating = ((halfway + length * new.drifts) ** 2 - momenta**2).sum(axis=0) / 2
    is_accepted = (jnp.log(uniforms[0]) < 2 * (new.logs - old.logs) - heating) & constants.box.contains(places.T)
    acceptance = all_reduce(is_accepted.sum().astype(float)) / (layout.devices * layout.per_device)
    return jax.tree.map(partial(jnp.where, is_accepted), new, old), acceptance


class Diffusion:
    """Lets walkers diffuse on the devices. It starts compiling when it is made."""

    def __init__(self, like: Network, problem: Problem, mesh: Mesh) -> None:
        self.problem = problem
        self.mesh = mesh
        # The moves so far, for a further measurement of the same ψ.
        self._kept: tuple[object, Iterator[tuple[np.ndarray, float]], list[tuple[np.ndarray, float]]] = (
            None,
            iter(()),
            [],
        )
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
        walkers = _Walkers(places, 0 * places, places[:1] - np.inf, *np.zeros((2, 1, shape[0])))
        return jax.tree.map(lambda array: place(array, self.mesh, COLUMNS), walkers)

    def correlation_time(self, network: Network, typical: float, watch: Watch) -> float:
        """Return the energy's error over the residual, if no mode that matters is softer than `typical`.

        Over a time T the variance of ∫r dt is 2T Σₙ (rₙ²/λₙ) g(λₙT), with g(x) = 1 − (1 − e⁻ˣ)/x. Dividing by
        g(typical·T) errs on the safe side for all stiffer modes, however short T is. Once T is long beside the time
        that it gives, the residual has shown that it lies in modes no softer than a third of its own rate.
        """
        checksum = float(np.abs(network.snapshot.parameters).sum()), *network.log_norms.tolist()
        if self._kept[0] != checksum:
            self._kept = checksum, self._moves(network, watch.result(self.program)), []
        _, moves, done = self._kept
        for steps in range(2, _MOST_STEPS + 1):
            while len(done) < steps:
                done.append(next(moves))
                watch.check()
            history = np.array([local for local, _ in done[:steps]])
            if time := on_leader(partial(_settled_time, history, done[0][1], typical)):
                return time
        raise AssertionError("the last step settles it")

    def _moves(self, network: Network, program: Compiled) -> Iterator[tuple[np.ndarray, float]]:
        """Tune the time step. Then yield the residuals after each move, with that time step."""
        state = self._state(network)
        keys = iter(split(np.array([1, 2], np.uint32), _SETTLING_STEPS + _MOST_STEPS))
        starts = on_leader(lambda: network.untempered_walkers(_WALKERS, np.random.default_rng(0)))
        walkers = self._at(starts, network)

        mean = None

        def move(time_step: float) -> tuple[np.ndarray, float]:
            nonlocal walkers, mean
            walkers, acceptance = program(state, walkers, *self._step(next(keys), time_step))
            potential = self.problem.raw_values(gather(walkers.places).T + network.center)[0]
            spinor = gather(walkers.spinor)[0]
            action = gather(walkers.local)[0] + potential * spinor
            mean = spinor @ action / (spinor @ spinor) if mean is None else mean
            return action - mean * spinor, float(acceptance)

        before = move(0)[0]
        time_step = 0.3 / network.settings.scales.energy
        for _ in range(_SETTLING_STEPS):
            after, acceptance = move(time_step)
            time_step *= on_leader(partial(_factor_on_time_step, before, after, acceptance))
            before = after
        while True:
            yield move(time_step)[0], time_step


def _factor_on_time_step(before: np.ndarray, after: np.ndarray, acceptance: float) -> float:
    """A step must be accepted, and be short enough to resolve the decay: no time below half of it can be found.

    Medians keep a few large values from setting the step.
    """
    decay = np.median((after - before) ** 2) / (2 * np.median((after - np.median(after)) ** 2) + 1e-300)
    of_decay = np.clip((_TARGET_DECAY / (decay + 1e-9)) ** 0.7, _LEAST_FACTOR, None)
    return float(np.fmin(np.exp(4 * (acceptance - _TARGET_ACCEPTANCE)), of_decay))


def _time_over(history: np.ndarray, time_step: float) -> float:
    return len(history) * time_step / 2 * np.var(history.mean(axis=0)) / np.var(history)


def _settled_time(history: np.ndarray, time_step: float, typical: float) -> float | None:
    """Return the correlation time of the residuals (steps, walkers), if they span enough time.

    A slow mode with little of the variance would show in a result that still grows with the duration.
    """
    steps = len(history)
    duration = steps * time_step
    with np.errstate(all="ignore"):
        time = _time_over(history, time_step)
        of_halves = np.mean([_time_over(half, time_step) for half in np.array_split(history, 2)])
    is_long = steps >= _FEWEST_OWN_STEPS and duration >= _DURATION_IN_OWN_TIMES * time
    has_decayed = is_long and time < _MOST_GROWTH * of_halves
    if steps < _MOST_STEPS and not (has_decayed or typical * duration >= _DURATION):
        return None
    decay = max(typical * duration, _DURATION_IN_OWN_TIMES / 3 if has_decayed else 0)
    return float(time / (1 + np.expm1(-decay) / decay)) or np.nan

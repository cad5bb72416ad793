"""How much energy a residual costs, from how long it persists under the diffusion that keeps the density.

With r = μ_L − μ, second-order perturbation theory puts the energy Σₙ rₙ²/λₙ above the ground state's, where λₙ are the
excitation energies. They are also the rates of the diffusion dx = ∇log ψ dt/m + dW/√m, so the sum is
∫₀^∞ E[r(0) r(t)] dt. See Baroni and Moroni, "Reptation Quantum Monte Carlo". A repulsive mean field only stiffens the
modes, and is left out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants, in_precision
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.stored import Network
from dgpe.parallel.devices.compiling import compile_later

_WALKERS = 2048
_SETTLING_STEPS = 12  # in which the time step tunes itself
_MOST_STEPS = 400
_DURATION = 3  # in lifetimes of a typical smooth mode
_TARGET_ACCEPTANCE = 0.85  # a refused move slows the diffusion, and so can only raise the estimate


class _Walkers(NamedTuple):
    """Places (d, n) relative to the centre, and log ψ, ∇log ψ and μ_L there."""

    places: np.ndarray
    logs: np.ndarray
    drifts: np.ndarray
    local: np.ndarray


def can_diffuse(network: Network, problem: Problem) -> bool:
    """Tell whether `correlation_time` applies: to one positive ψ, whose mean field does not soften any mode."""
    return network.wavefunction.structure.is_plain and problem.is_convex and problem.projection is None


def _without_potential(
    wavefunction: Ansatz,
    parameters: Array,
    constants: AnsatzConstants,
    hamiltonian: Hamiltonian,
    log_norms: Array,
    points: Array,
) -> tuple[Array, Array, Array]:
    """Return log ψ, its gradient, and μ_L − V."""
    jets = wavefunction.jets(parameters, constants, points)
    local = hamiltonian.at_jets(wavefunction.structure, constants, log_norms, points, jets, jnp.zeros(()))
    return jets.values[0], jets.slopes[0], local.action[0]


def correlation_time(network: Network, problem: Problem, typical: float) -> float:
    """Return the energy's error over the residual, if no mode that matters is softer than `typical`.

    Over a time T the variance of ∫r dt is 2T Σₙ (rₙ²/λₙ) g(λₙT), with g(x) = 1 − (1 − e⁻ˣ)/x. Dividing by g(typical·T)
    errs on the safe side for all stiffer modes, however short T is.
    """
    random = np.random.default_rng(0)
    box = network.constants.box
    dtype = network.snapshot.parameters.dtype
    hamiltonian = Hamiltonian.of(problem, network.settings.scales)
    arguments = (*in_precision((network.snapshot.parameters, network.constants), dtype), hamiltonian, network.log_norms)
    first_places = np.resize(network.snapshot.chains.walkers, (_WALKERS, problem.dimension)).T
    jitted = jax.jit(partial(_without_potential, network.wavefunction))
    identity = ("diffusion", network.wavefunction)
    program = compile_later(jitted, *arguments, first_places, identity=identity).result()

    def walkers_at(places: np.ndarray) -> _Walkers:
        places = box.wrap(places.T).T.astype(dtype)
        logs, drifts, local = map(np.asarray, program(*arguments, places))
        potential = problem.raw_values(places.T + network.center)[0]
        return _Walkers(places, np.where(box.contains(places.T), logs, -np.inf), drifts, local + potential)

    def moved(old: _Walkers, time_step: float) -> tuple[_Walkers, float]:
        """Make a Metropolis-adjusted Langevin move. Returns the acceptance too."""
        length = (time_step / problem.masses[0]) ** 0.5
        momenta = random.normal(size=old.places.shape)
        halfway = momenta + length * old.drifts
        new = walkers_at(old.places + length * halfway)
        heating = ((halfway + length * new.drifts) ** 2 - momenta**2).sum(axis=0) / 2
        is_accepted = np.log(random.random(_WALKERS)) < 2 * (new.logs - old.logs) - heating
        return _Walkers(*(np.where(is_accepted, *pair) for pair in zip(new, old))), float(is_accepted.mean())

    with np.errstate(all="ignore"):
        logs = walkers_at(first_places).logs.astype(float)
        weights = np.exp(2 * (1 - network.settings.sampling.tempering) * (logs - logs.max()))
        walkers = walkers_at(first_places[:, random.choice(_WALKERS, _WALKERS, p=weights / weights.sum())])
        time_step = 0.3 / network.settings.scales.energy
        for _ in range(_SETTLING_STEPS):
            walkers, acceptance = moved(walkers, time_step)
            time_step *= np.exp(3 * (acceptance - _TARGET_ACCEPTANCE))
        history = []
        for _ in range(int(np.clip(_DURATION / (typical * time_step), 2, _MOST_STEPS))):
            walkers = moved(walkers, time_step)[0]
            history.append(walkers.local)
        duration = len(history) * time_step
        share_seen = 1 + np.expm1(-typical * duration) / (typical * duration)
        return float(duration / 2 * np.var(np.mean(history, axis=0)) / np.var(history) / share_seen)

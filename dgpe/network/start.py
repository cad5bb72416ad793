"""The network's first state: untrained, taken from another run, or fitted to a guess."""

from typing import Any

import jax
import numpy as np

from dgpe.config.schema import Scales
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.fit import fitted
from dgpe.network.memory import check_memory
from dgpe.network.optimize.control import MAX_FAILURES
from dgpe.network.settings import Settings
from dgpe.network.state import State, as_arrays, initial_state, into_box, unknown_norm
from dgpe.network.stored import Network


def _wavefunction(settings: Settings, domain: Domain, devices: int) -> Wavefunction:
    wavefunction = Wavefunction(settings.ansatz, domain.relative_to(settings.scales.center))
    check_memory(settings, wavefunction, devices)
    return wavefunction


def first_arrays(
    settings: Settings, problem: Problem, devices: int, source: Network | None, guess: Guess | None
) -> dict[str, np.ndarray]:
    wavefunction = _wavefunction(settings, problem.domain, devices)
    state = initial_state(settings, wavefunction)
    if source:
        state = _taken_over(state, source, settings, wavefunction.domain)
    elif guess:
        state = _guessed(state, guess, settings, wavefunction)
    return as_arrays(state)


def resumed_arrays(settings: Settings, domain: Domain, devices: int, arrays: dict[str, Any]) -> dict[str, Any]:
    """A run that has diverged gets a new chance."""
    _wavefunction(settings, domain, devices)
    return arrays | ({"control-failures": np.float64(0)} if arrays["control-failures"] >= MAX_FAILURES else {})


def _taken_over(state: State, source: Network, settings: Settings, domain: Domain) -> State:
    frame, parameters, chains = jax.tree.map(
        lambda array: array.astype(settings.precision),
        (source.frame, source.snapshot.parameters, source.snapshot.chains),
    )
    walkers = into_box(chains.walkers, domain, np.random.default_rng(settings.seed))
    snapshot = state.current._replace(
        parameters=parameters, chains=chains._replace(walkers=walkers), norm=unknown_norm(source.log_norm)
    )
    return state._replace(frame=frame, current=snapshot, last_sound=snapshot)


def _guessed(state: State, guess: Guess, settings: Settings, wavefunction: Wavefunction) -> State:
    """Fitted on the first walkers, which are spread more widely than the guess."""
    points = np.asarray(state.current.chains.walkers)
    sizes = np.linalg.norm(guess(points.astype(float) + settings.scales.center), axis=0)
    targets = np.log(np.maximum(sizes / sizes.max(), 1e-12))
    parameters = fitted(wavefunction, state.frame, state.current.parameters, points, targets, np.exp(targets / 2))
    snapshot = state.current._replace(parameters=parameters)
    return state._replace(current=snapshot, last_sound=snapshot)


def envelope_of(guess: Guess, domain: Domain) -> dict[str, Any]:
    """The centre and the covariance of the guess's density, by importance sampling that closes in on it."""
    random, d = np.random.default_rng(0), domain.dimension
    mean, factor = (domain.lower + domain.upper) / 2, np.diag(domain.lengths / 5)
    for _ in range(30):
        normals = random.normal(size=(4096 + 64 * d, d))
        points = mean + 1.2 * normals @ factor.T
        # Along a periodic axis, each point of the cell counts once: as the image nearest to the mean.
        inside = domain.contains(points) & (np.abs(points - mean) < domain.lengths / 2)[:, domain.periodic].all(axis=1)
        densities = (np.abs(guess(domain.wrap(points))) ** 2).sum(axis=0) * inside
        logs = np.log(densities + 1e-300) + (normals**2).sum(axis=1) / 2
        for power in 0.7 ** np.arange(40):
            weights = np.exp(power * (logs - logs.max())) * inside
            if weights.sum() ** 2 > 20 * d * (weights @ weights):
                break
        mean = weights @ points / weights.sum()
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        factor = np.linalg.cholesky(covariance + 0.01 * factor @ factor.T)
    return {"center": domain.wrap(mean).tolist(), "covariance": (factor @ factor.T).tolist()}


def inherited(source: Network, domain: Domain) -> dict[str, dict[str, Any]]:
    """The config keys that the source's network depends on."""
    settings, periods = source.settings, source.domain.lengths[source.domain.periodic]
    if not np.array_equal(domain.periodic, source.domain.periodic) or not np.allclose(
        domain.lengths[domain.periodic], periods
    ):
        raise InputError("run.start_from: that run has another dimension, boundary or period. Start without it.")
    return {
        "ansatz": settings.ansatz.model_dump(),
        "scales": settings.scales.model_dump(include={"center", "covariance", "wavevectors"}),
        "normalization": {"components": settings.normalization.components},
    }


def check_scales(scales: Scales, domain: Domain) -> None:
    d, given = domain.dimension, scales.model_fields_set
    if "center" in given and (len(scales.center) != d or not domain.contains(np.array(scales.center))):
        raise InputError(f"scales.center must be a point of {d} coordinates inside problem.domain.")
    if any(len(row) != d for row in scales.wavevectors):
        raise InputError(f"scales.wavevectors must be a list of vectors with {d} entries each.")
    if "covariance" in given:
        square = [len(row) for row in scales.covariance] == [d] * d
        if not square or np.linalg.eigvalsh(scales.covariance).min() <= 0:
            raise InputError(f"scales.covariance must be a positive definite {d} × {d} matrix.")

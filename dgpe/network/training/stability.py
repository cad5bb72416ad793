"""The softest change ψ → ψ(1 + u) among functions u of one direction: is the state a saddle, or nearly degenerate?

At a solution the energy rises by E[½|∇u|² + 2ρ(∂field/∂ρ)u²] for E[u] = 0. Over E[u²] that is an upper bound on the
Hessian's lowest eigenvalue. The u is chosen on one half of the points, and judged on the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.model.terms.base import add
from dgpe.model.uniform import Uniform
from dgpe.network.initialisation.fit import fitted
from dgpe.network.stored import Network

_POINTS = 2**16
_DIRECTIONS = 8

# Maps points (n, d) to m functions (n, m) and their slopes (n, m) along one direction.
Features = Callable[..., tuple[np.ndarray, np.ndarray]]


class Mode(NamedTuple):
    """A change u of log ψ, and the energy's curvature along it."""

    curvature: float
    noise: float  # of the curvature
    tunnelling: float  # the kinetic part, over that of a Gaussian of the cloud's width: small between separate wells
    at_walkers: np.ndarray  # u, of unit variance


def _directions(points: np.ndarray, domain: Domain) -> list[tuple[Features, float]]:
    """List steps along the cloud's longest axes and those of the box, and long waves round each period.

    Each family of functions comes with the cloud's variance along its direction.
    """
    walled = points * ~domain.periodic
    families: list[tuple[Features, float]] = []
    axes = np.linalg.eigh(np.atleast_2d(np.cov(walled.T)))[1].T[::-1][: min(_DIRECTIONS, len(domain.wall_axes))]
    widest = np.argsort(-walled.std(axis=0))[: len(axes) if len(axes) > 1 else 0]
    for direction in (*axes, *np.eye(domain.dimension)[widest]):
        low, high = np.quantile(points @ direction, [0.02, 0.98])
        places, width = np.linspace(low, high, 9, retstep=True)

        def steps(
            x: np.ndarray, along: np.ndarray = direction, places: np.ndarray = places, width: float = width
        ) -> tuple[np.ndarray, np.ndarray]:
            values = np.tanh(((x @ along)[:, None] - places) / (0.7 * width))
            return values, (1 - values**2) / (0.7 * width)

        families.append((steps, float(np.var(points @ direction))))
    for axis in domain.periodic_axes[:_DIRECTIONS]:

        def waves(x: np.ndarray, axis: int = axis) -> tuple[np.ndarray, np.ndarray]:
            k = 2 * np.pi / domain.lengths[axis] * np.arange(1, 6)
            phases = np.exp(1j * x[:, [axis]] * k)
            return np.hstack([phases.real, phases.imag]), np.hstack([-k * phases.imag, k * phases.real])

        families.append((waves, float(np.var(points[:, axis]))))
    return families


def _softest(
    features: Features,
    variance: float,
    walkers: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    stiffness: np.ndarray,
) -> Mode:
    values, slopes = features(points)
    first, second = np.arange(len(points) // 2 * 2).reshape(-1, 2).T
    shares = weights[first] / weights[first].sum()
    values = values - shares @ values[first]
    norm = values[first].T * shares @ values[first]
    rise = (
        slopes[first].T * shares @ slopes[first] / 2 + 2 * values[first].T * (shares * stiffness[first]) @ values[first]
    )
    ridge = 1e-6 * np.eye(len(norm)) * (np.trace(norm) + 1e-12)
    vector = eigh(rise + ridge * np.abs(np.trace(rise)) / (np.trace(norm) + 1e-12), norm + ridge)[1][:, 0]

    shares = weights[second] / weights[second].sum()
    u = values[second] @ vector
    u, spread = u - shares @ u, shares @ (u - shares @ u) ** 2 + 1e-300
    kinetic = (slopes[second] @ vector) ** 2 / 2 / spread
    local = kinetic + 2 * stiffness[second] * u**2 / spread
    noise = float(np.linalg.norm(shares * (local - (shares @ local) * u**2 / spread)))
    return Mode(shares @ local, noise, 2 * variance * (shares @ kinetic), features(walkers)[0] @ vector / spread**0.5)


def _has_separate_wells(walkers: np.ndarray, domain: Domain) -> bool:
    """A cheap look, on the walkers as they are."""
    ones = np.ones(len(walkers))
    return any(
        _softest(*one, walkers, walkers, ones, 0 * ones).tunnelling < 0.6 for one in _directions(walkers, domain)
    )


def doubtful_mode(network: Network, problem: Problem) -> Mode | None:
    """Find the softest mode of one real component. None means that it is neither a saddle nor nearly degenerate."""
    if not network.wavefunction.structure.is_plain or problem.projection is not None:
        return None
    if problem.is_convex and not _has_separate_wells(network.walkers, network.domain):
        return None
    points, log_proposal = network.propose(_POINTS, np.random.default_rng(0))
    inside = network.domain.contains(points)
    points, log_density = points[inside], 2 * network.log_psi(points[inside])[:, 0]
    weights = np.exp(log_density - log_proposal[inside])
    wave: Any = Uniform(np.exp(log_density) * _POINTS / weights.sum(), np.ones((1, len(points))), None)
    stiffness = np.asarray(add(term.stiffness(wave) for term in problem.terms))[0]
    directions = _directions(network.walkers, network.domain)
    modes = [_softest(*one, network.walkers, points, weights, stiffness) for one in directions]
    return min(modes, key=lambda mode: mode.curvature + 2 * mode.noise)


def tilted(network: Network, mode: Mode) -> np.ndarray:
    """Return the parameters of a state some way along the mode."""
    parameters, chains, _ = network.snapshot
    logs = network.log_psi(network.walkers)[:, 0] + network.log_norms / 2
    targets = logs + 0.5 * np.clip(mode.at_walkers, -2, 2)
    return fitted(
        network.wavefunction, network.constants, parameters, 0, chains.walkers, targets, np.ones(len(targets))
    )


def is_saddle(mode: Mode, unit: float) -> bool:
    """Tell whether the curvature is negative beyond doubt, on the energy scale `unit`."""
    return mode.curvature < -4 * mode.noise - 0.01 * unit

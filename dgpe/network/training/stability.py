"""The softest change ψ → ψ(1 + u) among functions u of one direction: is the state a saddle, or nearly degenerate?

At a solution the energy rises by E[½|∇u|² + 2ρ(∂field/∂ρ)u²] for E[u] = 0. Over E[u²] that is an upper bound on the
Hessian's lowest eigenvalue. The u is chosen on one half of the points, and judged on the other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from dgpe.model.approximations.uniform import Uniform
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.model.terms.base import add
from dgpe.network.initialisation.fit import fitted
from dgpe.network.stored import Network

_POINTS = 2**16
_DIRECTIONS = 8  # of each kind
_STEPS = 9  # along a direction between walls
_HARMONICS = 5  # round a period
_SEPARATE_WELLS = 0.6  # the tunnelling below which a convex problem gets a closer look
_TILT = 0.5  # of log ψ, by which a saddle is left


class Mode(NamedTuple):
    """A change u of log ψ, and the energy's curvature along it."""

    curvature: float
    noise: float  # of the curvature
    tunnelling: float  # the kinetic part, over that of a Gaussian of the cloud's width: small between separate wells
    at_walkers: np.ndarray  # u, of unit variance


class _Family(NamedTuple):
    """Functions of the coordinate along one direction."""

    direction: np.ndarray  # (d,)
    functions: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from coordinates (n, 1) to values and slopes

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.functions(points @ self.direction[:, None])


def _steps(places: np.ndarray, width: float, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.tanh((coordinates - places) / width)
    return values, (1 - values**2) / width


def _waves(wavenumbers: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cosines = np.cos(wavenumbers * coordinates)
    sines = np.sin(wavenumbers * coordinates)
    return np.hstack([cosines, sines]), np.hstack([-wavenumbers * sines, wavenumbers * cosines])


def _families(walkers: np.ndarray, domain: Domain) -> list[_Family]:
    """List steps along the cloud's longest axes and those of the box, and long waves round each period."""
    box_axes = np.eye(domain.dimension)
    walled = walkers * ~domain.periodic
    count = min(_DIRECTIONS, len(domain.wall_axes))
    directions = list(np.linalg.eigh(np.atleast_2d(np.cov(walled.T)))[1].T[::-1][:count])
    if count > 1:
        directions += list(box_axes[np.argsort(-walled.std(axis=0))[:count]])
    families = []
    for direction in directions:
        low, high = np.quantile(walkers @ direction, [0.02, 0.98])
        places, spacing = np.linspace(low, high, _STEPS, retstep=True)
        families.append(_Family(direction, partial(_steps, places, 0.7 * float(spacing))))
    for axis in domain.periodic_axes[:_DIRECTIONS]:
        wavenumbers = 2 * np.pi / domain.lengths[axis] * np.arange(1, _HARMONICS + 1)
        families.append(_Family(box_axes[axis], partial(_waves, wavenumbers)))
    return families


def _softest(
    family: _Family, walkers: np.ndarray, points: np.ndarray, weights: np.ndarray, stiffness: np.ndarray
) -> Mode:
    """Find a family's softest combination, at points whose `weights` make them follow the density."""
    values, slopes = family.at(points)
    choosing, judging = np.arange(len(points) // 2 * 2).reshape(-1, 2).T

    shares = weights[choosing] / weights[choosing].sum()
    centred = values[choosing] - shares @ values[choosing]
    norm = centred.T * shares @ centred
    rise = slopes[choosing].T * shares @ slopes[choosing] / 2 + 2 * centred.T * (shares * stiffness[choosing]) @ centred
    floor = 1e-6 * np.eye(len(norm))  # the functions are nearly dependent
    combination = eigh(rise + floor * np.abs(np.trace(rise)), norm + floor * (np.trace(norm) + 1e-12))[1][:, 0]

    shares = weights[judging] / weights[judging].sum()
    change = values[judging] @ combination
    change -= shares @ change
    variance = shares @ change**2 + 1e-300
    kinetic = (slopes[judging] @ combination) ** 2 / 2 / variance
    local = kinetic + 2 * stiffness[judging] * change**2 / variance
    curvature = shares @ local
    return Mode(
        curvature=curvature,
        noise=float(np.linalg.norm(shares * (local - curvature * change**2 / variance))),
        tunnelling=2 * np.var(walkers @ family.direction) * (shares @ kinetic),
        at_walkers=family.at(walkers)[0] @ combination / variance**0.5,
    )


def _has_separate_wells(walkers: np.ndarray, domain: Domain) -> bool:
    """Take a cheap look, on the walkers as they are."""
    ones = np.ones(len(walkers))
    modes = (_softest(family, walkers, walkers, ones, 0 * ones) for family in _families(walkers, domain))
    return any(mode.tunnelling < _SEPARATE_WELLS for mode in modes)


def softest_mode(network: Network, problem: Problem) -> Mode | None:
    """Find the softest mode of one real component. None means that it is neither a saddle nor nearly degenerate.

    Identical bosons have none of this kind, since such a change of one atom alone is not symmetric.
    """
    if not network.wavefunction.structure.is_plain or problem.projection is not None or problem.bosons:
        return None
    if problem.is_convex and not _has_separate_wells(network.walkers, network.domain):
        return None
    points, log_proposal = network.propose(_POINTS, np.random.default_rng(0))
    inside = network.domain.contains(points)
    points = points[inside]
    log_density = 2 * network.log_psi(points)[:, 0]
    weights = np.exp(log_density - log_proposal[inside])
    wave: Any = Uniform(np.exp(log_density) * _POINTS / weights.sum(), np.ones((1, len(points))), None, points)
    stiffness = np.asarray(add(term.stiffness(wave) for term in problem.terms))[0]
    families = _families(network.walkers, network.domain)
    modes = [_softest(family, network.walkers, points, weights, stiffness) for family in families]
    return min(modes, key=lambda mode: mode.curvature + 2 * mode.noise)


def tilted(network: Network, mode: Mode) -> np.ndarray:
    """Return the parameters of a state some way along the mode."""
    parameters, chains, _ = network.snapshot
    logs = network.log_psi(network.walkers)[:, 0] + network.log_norms / 2
    targets = logs + _TILT * np.clip(mode.at_walkers, -2, 2)
    return fitted(
        network.wavefunction, network.constants, parameters, 0, chains.walkers, targets, np.ones(len(targets))
    )


def is_saddle(mode: Mode, unit: float) -> bool:
    """Tell whether the curvature is negative beyond doubt, on the energy scale `unit`."""
    return mode.curvature < -4 * mode.noise - 0.01 * unit

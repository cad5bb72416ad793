"""The `[scales]` section, from the problem alone: no seed enters."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.domain import Domain
from dgpe.model.potential.wells import Probe, find_wells
from dgpe.model.problem import Problem
from dgpe.network.initialisation.survey.gaussian import Gaussian, best_gaussian
from dgpe.network.initialisation.survey.probe import make_probe
from dgpe.network.initialisation.survey.wavevectors import find_wavevectors
from dgpe.network.sampling.mixture import MAX_ANGULAR_WIDTH

_MOST_GAUSSIANS = 5
_SEARCHED_WIDTHS = 4  # in widths of the cloud: how far waves are looked for
_NEARLY_HARMONIC = 0.02  # the share of ∇V that is not linear
_SHORT_WAVE = 3.0  # radians in one width of the cloud, beyond which a ridge's profile no longer resolves it


class Survey(NamedTuple):
    """The keys of `[scales]`, and the facts that the other defaults follow from."""

    scales: dict[str, Any]
    several_wells: bool  # that the cloud may fill
    harmonic: bool  # within the cloud
    needs_profiles: bool = False  # along all axes, since V has more structure than the pursuit can afford


def survey(problem: Problem) -> Survey:
    """Survey the potentials. The first envelope covers the clouds of all components, and is even along odd axes."""
    surveys = [
        _survey(replace(problem, given_potentials=(potential,), barriers=())) for potential in problem.potentials
    ]
    by_key = {name: [one.scales[name] for one in surveys] for name in surveys[0].scales}
    offsets = problem.domain.shortest(np.subtract(by_key["center"], by_key["center"][0]))
    spread = np.atleast_2d(np.cov(offsets.T, ddof=0))
    floor = min(by_key["potential_floor"])
    covariance = np.mean(by_key["covariance"], axis=0)
    wavevectors = dict.fromkeys(tuple(one) for of_potential in by_key["wavevectors"] for one in of_potential)
    scales = {
        **mirrored(problem, by_key["center"][0] + offsets.mean(axis=0), covariance + spread),
        "wavevectors": list(map(list, wavevectors)),
        "potential_floor": floor,
        "energy": float(np.mean(np.add(by_key["energy"], np.subtract(by_key["potential_floor"], floor)))),
    }
    lie_apart = bool((np.diag(spread) > np.diag(covariance)).any())
    several_wells = lie_apart or any(one.several_wells for one in surveys)
    return Survey(scales, several_wells, all(one.harmonic for one in surveys))


def mirrored(problem: Problem, center: np.ndarray, covariance: np.ndarray) -> dict[str, Any]:
    """Return the scales of a cloud together with its mirror images along the odd axes."""
    for axis in problem.constraints.odd:
        variance = covariance[axis, axis] + center[axis] ** 2
        center[axis] = covariance[axis] = covariance[:, axis] = 0
        covariance[axis, axis] = variance
    return {"center": center.tolist(), "covariance": covariance.tolist()}


class _Wells(NamedTuple):
    """The places (n, d) at which descents on V have ended, and V there, lowest first."""

    places: np.ndarray
    depths: np.ndarray


def _survey(problem: Problem) -> Survey:
    """Survey a problem with one potential."""
    domain = problem.domain
    probe = make_probe(problem)
    wells = _Wells(*find_wells(problem, probe))
    best = _best_of_wells(problem, probe, wells)
    if wells.depths[0] < best.potential - 4 * problem.dimension**0.5 * (best.potential_spread + best.kinetic):
        best, wells = _as_the_cloud_feels(problem, probe, best, wells)
    floor = wells.depths[0]
    unit = best.kinetic + max(best.potential - floor, 0) + best.repulsion
    level = max(floor, best.potential - best.kinetic) + best.repulsion + 3 * best.kinetic / problem.dimension
    reachable = wells.places[wells.depths <= level]
    # Attraction gathers the cloud in one well, and a start that is spread over several would stay at a saddle.
    center, covariance = _cover(problem, best, best.mean[None] if best.interaction < 0 else reachable)

    widths = np.sqrt(np.diag(covariance))
    lower = np.where(domain.periodic, domain.lower, np.maximum(domain.lower, center - _SEARCHED_WIDTHS * widths))
    upper = np.where(domain.periodic, domain.upper, np.minimum(domain.upper, center + _SEARCHED_WIDTHS * widths))
    wavevectors = find_wavevectors(domain, probe, lower, upper, unit)
    scales = {
        "center": center.tolist(),
        "covariance": covariance.tolist(),
        "wavevectors": [one.tolist() for one in wavevectors if _needs_a_feature(one, domain, covariance)],
        "potential_floor": float(floor),
        "energy": float(unit),
    }
    several_wells = bool((np.abs(domain.shortest(reachable - reachable[0])) > widths).any())
    return Survey(scales, several_wells, best.anharmonicity < _NEARLY_HARMONIC)


def _best_of_wells(problem: Problem, probe: Probe, wells: _Wells) -> Gaussian:
    """Fit Gaussians in the deepest well, over all of them, and in others: a shallower one can win by being wider."""
    deepest = wells.places[0]
    trials = [best_gaussian(problem, probe, deepest, oscillator_widths(problem, deepest))]
    is_untried = _distances(problem, wells.places, trials[0]) > 1
    if is_untried.any():
        trials.append(best_gaussian(problem, probe, deepest, problem.domain.lengths / 6))
    while len(trials) < _MOST_GAUSSIANS:
        is_untried &= wells.depths < min(trial.energy for trial in trials)
        if not is_untried.any():
            break
        well = wells.places[is_untried.argmax()]
        trials.append(best_gaussian(problem, probe, well, oscillator_widths(problem, well)))
        is_untried[is_untried.argmax()] = False
        is_untried &= _distances(problem, wells.places, trials[-1]) > 1
    return min(trials, key=lambda trial: trial.energy)


def _as_the_cloud_feels(problem: Problem, probe: Probe, best: Gaussian, wells: _Wells) -> tuple[Gaussian, _Wells]:
    """Replace the depth of wells that are too narrow, or singular, for ψ to feel it, by V's average over the cloud."""
    # The deepest point may have one particle in the singularity, and the others anywhere.
    widths = np.full(problem.dimension, np.diag(best.factor).min())
    typical = best_gaussian(problem, probe, np.median(wells.places, axis=0), widths)
    best = min(best, typical, key=lambda trial: trial.energy)
    places = np.vstack([best.mean, wells.places])
    depths = _averaged(problem, places, best)
    return best, _Wells(places, depths - depths[0] + best.potential - best.kinetic)


def _needs_a_feature(wavevector: np.ndarray, domain: Domain, covariance: np.ndarray) -> bool:
    """Above three dimensions a long wave is left to a ridge, whose profile need not be periodic. It may be a bump."""
    if domain.dimension <= 3 or wavevector[domain.periodic].any():
        return True
    return bool(wavevector @ covariance @ wavevector > _SHORT_WAVE**2)


def oscillator_widths(problem: Problem, well: np.ndarray) -> np.ndarray:
    """Return, for each axis, the width at which the potential's rise balances the kinetic energy."""
    domain = problem.domain
    d = problem.dimension
    widths = 2.0 ** -np.arange(2, 26)[:, None] * domain.lengths
    moves = np.stack([widths, -widths])[..., None] * np.eye(d)
    margin = 1e-9 * domain.lengths
    points = np.clip(domain.wrap(well + moves), domain.lower + margin, domain.upper - margin)
    with np.errstate(all="ignore"):
        energies = problem.raw_values(points.reshape(-1, d))[0].reshape(2, -1, d).mean(axis=0) + 1 / (8 * widths**2)
    return widths[np.where(np.isfinite(energies), energies, np.inf).argmin(axis=0), np.arange(d)]


def _averaged(problem: Problem, centers: np.ndarray, gaussian: Gaussian) -> np.ndarray:
    """Return the median of V over the Gaussian, moved to each of the centres."""
    domain = problem.domain
    normals = np.random.default_rng(0).normal(size=(64, problem.dimension))
    points = np.clip(domain.wrap(centers[:, None] + normals @ gaussian.factor.T), domain.lower, domain.upper)
    return np.nanmedian(problem.raw_values(points.reshape(-1, problem.dimension))[0].reshape(len(centers), -1), axis=1)


def _distances(problem: Problem, points: np.ndarray, gaussian: Gaussian) -> np.ndarray:
    """Return each point's distance from the Gaussian's mean, in its standard deviations."""
    offsets = problem.domain.shortest(points - gaussian.mean)
    return np.linalg.norm(np.linalg.solve(gaussian.factor, offsets.T), axis=0)


def _cover(problem: Problem, best: Gaussian, wells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gaussian's mean and covariance, widened if it misses a well. Training finds no mass where ψ is nil."""
    domain = problem.domain
    covariance = best.factor @ best.factor.T
    if _distances(problem, wells, best).max() < 2 + problem.dimension**0.5 / 2:
        return best.mean, covariance
    offsets = domain.shortest(wells - best.mean)
    shift = (offsets.max(axis=0) + offsets.min(axis=0)) / 2 * ~domain.periodic
    spread = (offsets - shift).T @ (offsets - shift) / len(wells)
    coupled = np.outer(~domain.periodic, ~domain.periodic)
    # Wells all round a periodic axis call for a flat envelope, which the variance alone would not give.
    variances = np.minimum(4 * np.diag(spread + covariance), (MAX_ANGULAR_WIDTH * domain.lengths / (2 * np.pi)) ** 2)
    return best.mean + shift, (covariance + spread) * coupled + np.diag(variances * domain.periodic)

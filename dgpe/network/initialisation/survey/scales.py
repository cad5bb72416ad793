"""The `[scales]` section, from the problem alone: no seed enters."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgpe.formulas.expressions import WAVES, operations
from dgpe.model.problem import Problem
from dgpe.model.wells import find_wells
from dgpe.network.initialisation.survey.gaussian import Gaussian, best_gaussian
from dgpe.network.initialisation.survey.probe import make_probe
from dgpe.network.initialisation.survey.spectrum import find_wavevectors
from dgpe.network.sampling.mixture import MAX_ANGULAR_WIDTH


class Survey(NamedTuple):
    """The keys of `[scales]`, and two facts that the other defaults follow from."""

    scales: dict[str, Any]
    several_wells: bool  # that the cloud may fill
    harmonic: bool  # within the cloud


def survey(problem: Problem) -> Survey:
    """Survey the potentials. The first envelope covers the clouds of all components, and is even along odd axes."""
    surveys = [_survey(replace(problem, given_potentials=(potential,), rims=())) for potential in problem.potentials]
    by_key = {name: [one.scales[name] for one in surveys] for name in surveys[0].scales}
    offsets = problem.domain.shortest(np.subtract(by_key["center"], by_key["center"][0]))
    spread = np.atleast_2d(np.cov(offsets.T, ddof=0))
    floor = min(by_key["potential_floor"])
    covariance = np.mean(by_key["covariance"], axis=0)
    scales = {
        **mirrored(problem, by_key["center"][0] + offsets.mean(axis=0), covariance + spread),
        "wavevectors": list(
            map(list, dict.fromkeys(tuple(k) for wavevectors in by_key["wavevectors"] for k in wavevectors))
        ),
        "potential_floor": floor,
        "energy": float(np.mean(np.add(by_key["energy"], np.subtract(by_key["potential_floor"], floor)))),
    }
    apart = any(one.several_wells for one in surveys) or bool((np.diag(spread) > np.diag(covariance)).any())
    return Survey(scales, apart, all(one.harmonic for one in surveys))


def mirrored(problem: Problem, center: np.ndarray, covariance: np.ndarray) -> dict[str, Any]:
    """Return the scales of a cloud together with its mirror images along the odd axes."""
    for axis in problem.constraints.odd:
        variance = covariance[axis, axis] + center[axis] ** 2
        center[axis] = covariance[axis] = covariance[:, axis] = 0
        covariance[axis, axis] = variance
    return {"center": center.tolist(), "covariance": covariance.tolist()}


def _survey(problem: Problem) -> Survey:
    domain = problem.domain
    d = problem.dimension
    probe = make_probe(problem)
    wells, depths = find_wells(problem, probe)

    trials = [best_gaussian(problem, probe, wells[0], _oscillator_widths(problem, wells[0]))]
    unseen = _distances(problem, wells, trials[0]) > 1
    if unseen.any():
        trials.append(best_gaussian(problem, probe, wells[0], domain.lengths / 6))
    # A shallower well can still win, by being wider.
    while len(trials) < 5 and (unseen := unseen & (depths < min(trial.energy for trial in trials))).any():
        well = wells[unseen.argmax()]
        trials.append(best_gaussian(problem, probe, well, _oscillator_widths(problem, well)))
        unseen[unseen.argmax()] = False
        unseen &= _distances(problem, wells, trials[-1]) > 1
    best = min(trials, key=lambda trial: trial.energy)

    floor = depths[0]
    if floor < best.potential - 4 * d**0.5 * (best.potential_spread + best.kinetic):
        # The deepest point may have one particle in the singularity, and the others anywhere.
        typical = best_gaussian(problem, probe, np.median(wells, axis=0), np.full(d, np.diag(best.factor).min()))
        best = min(best, typical, key=lambda trial: trial.energy)
        # The well is so narrow, or singular, that ψ does not feel its depth: what counts is V averaged over the cloud.
        floor = best.potential - best.kinetic
        depths = _averaged(problem, wells, best)
        depths += floor - _averaged(problem, best.mean[None], best)
        wells = np.vstack([best.mean, wells])
        depths = np.append(floor, depths)
    repulsion = best.repulsion
    unit = best.kinetic + max(best.potential - floor, 0) + repulsion
    level = max(floor, best.potential - best.kinetic) + repulsion + 3 * best.kinetic / d
    reachable = wells[depths <= max(level, depths[0])]
    # Attraction gathers the cloud in one well, and a start that is spread over several would stay at a saddle.
    center, covariance = _cover(problem, best, best.mean[None] if best.interaction < 0 else reachable)

    reach = 4 * np.sqrt(np.diag(covariance))
    lower = np.where(domain.periodic, domain.lower, np.maximum(domain.lower, center - reach))
    upper = np.where(domain.periodic, domain.upper, np.minimum(domain.upper, center + reach))
    scales = {
        "center": center.tolist(),
        "covariance": covariance.tolist(),
        "wavevectors": find_wavevectors(domain, probe, lower, upper, unit).tolist() if _may_have_waves(problem) else [],
        "potential_floor": float(floor),
        "energy": float(unit),
    }
    offsets = domain.shortest(reachable - reachable[0])
    return Survey(scales, bool((np.abs(offsets) > reach / 4).any()), best.anharmonicity < 0.02)


def _may_have_waves(problem: Problem) -> bool:
    """Above 3D a bump would pass for a few waves, which serve it worse than a function of its own."""
    if problem.dimension <= 3 or problem.domain.periodic.any() or len(problem.formulas) < len(problem.data_files):
        return True
    return any(operations(formula.tree) & WAVES for formula in problem.formulas)


def _oscillator_widths(problem: Problem, well: np.ndarray) -> np.ndarray:
    """Per axis, the width at which the potential's rise balances the kinetic energy."""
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
    """The median of V over the Gaussian, moved to each of the centres."""
    domain = problem.domain
    normals = np.random.default_rng(0).normal(size=(64, problem.dimension))
    points = np.clip(domain.wrap(centers[:, None] + normals @ gaussian.factor.T), domain.lower, domain.upper)
    return np.nanmedian(problem.raw_values(points.reshape(-1, problem.dimension))[0].reshape(len(centers), -1), axis=1)


def _distances(problem: Problem, points: np.ndarray, gaussian: Gaussian) -> np.ndarray:
    """From the Gaussian's mean, in its standard deviations."""
    offsets = problem.domain.shortest(points - gaussian.mean)
    return np.linalg.norm(np.linalg.solve(gaussian.factor, offsets.T), axis=0)


def _cover(problem: Problem, best: Gaussian, wells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian's mean and covariance, widened if it misses a well: training never finds mass where ψ is nil."""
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

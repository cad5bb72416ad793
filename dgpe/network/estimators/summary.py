"""From an evaluation's sums to every quantity, its sampling error, and its distance from the true ground state."""

from typing import Any, NamedTuple

import numpy as np

from dgpe.model.observables import Integrals, component_sizes, observables
from dgpe.model.problem import Problem
from dgpe.network.ansatz.form import Form
from dgpe.network.estimators.evaluation import Frozen, Sums
from dgpe.network.estimators.hamiltonian import log_scales
from dgpe.network.estimators.response import Distance, Response, distance

Values = dict[str, Any]

# Beyond this share of a typical excitation energy, a Newton step says nothing about the distance that is left.
_LINEAR = 0.1


class Summary(NamedTuple):
    values: Values
    sampling: Values
    model: Values  # NaN where none can be given
    distance: Distance | None


class _Found(NamedTuple):
    """Under the constraints, with energies counted from the floor."""

    integrals: Integrals
    populations: np.ndarray
    multipliers: np.ndarray
    angular_momentum: float
    growth: np.ndarray  # the relative change of each density from the guess
    moments: np.ndarray  # (2, C, d): ∫ρⱼx and ∫ρⱼx²


def _derive(sums: Sums, problem: Problem) -> _Found:
    """To first order in the growth, which the pilot has made as small as one replicate's error."""
    factors = problem.constraints.factors(sums.masses) ** 2
    growth, populations, count = (factors - 1) * problem.constraints.occupied, factors * sums.masses, len(factors)
    local, masses = np.array([0, 1, *growth]), np.maximum(sums.moments[:, 0, 0], 1e-300)
    means = populations * (sums.moments[:, 0] @ local) / masses
    multipliers = problem.constraints.normal_matrix(populations) @ means
    errors = local - np.outer(multipliers, np.eye(2 + count)[0])
    residual = populations / masses @ np.einsum("ja,jab,jb->j", errors, sums.moments, errors)
    *fields, turning = sums.coarse_fields @ (populations / masses)
    energies = np.where([term.order for term in problem.terms], fields, sums.energies + sums.fields @ growth)
    # The kinetic energy is what is left of μ, because μ alone has no variance at the solution.
    others = sum(energy for energy, term in zip(energies[1:], problem.terms[1:]) if term.order)
    energies[0] = means.sum() - (sums.fields @ factors).sum() - sums.stiffness @ growth - others
    moments = (factors @ part for part in (sums.mean, sums.mean_square, sums.radial_slope))
    integrals = Integrals(energies, means.sum(), max(residual, 0), *moments, sums.wall_pressure)  # type: ignore[call-arg]
    own_moments = factors[:, None] * np.array([sums.mean, sums.mean_square])
    return _Found(integrals, populations, multipliers, turning, growth, own_moments)


def _changed(found: _Found, change: np.ndarray, problem: Problem) -> _Found:
    """After a change (C, F) in the integrals of `Response.fields`."""
    count, d, old = problem.components, problem.dimension, found.integrals
    ends = np.cumsum([2, count, len(problem.terms), 1, 1, d])
    _, means, energies, turning, slope, mean, square = np.split(change.sum(axis=0), ends)
    integrals = old._replace(
        energies=old.energies + energies,
        chemical_potential=old.chemical_potential + change[:, 0] @ found.multipliers + means.sum(),
        mean=old.mean + mean,
        mean_square=old.mean_square + square,
        radial_slope=old.radial_slope + slope[0],
    )
    multipliers = found.multipliers + problem.constraints.normal_matrix(found.populations) @ means
    return found._replace(
        integrals=integrals,
        populations=found.populations + change[:, 0],
        multipliers=multipliers,
        angular_momentum=found.angular_momentum + turning[0],
        moments=found.moments + np.array([change[:, -2 * d : -d], change[:, -d:]]),
    )


def summarize(
    replicates: list[Sums], response: Response | None, frozen: Frozen, problem: Problem, form: Form, floor: float
) -> Summary:
    """The sampling errors are from a jackknife over the replicates, and so include the error of Z."""
    stacked, count, center = Sums(*map(np.array, zip(*replicates))), len(replicates), frozen.hamiltonian.center

    def named(found: _Found, with_walls: bool = False) -> Values:
        integrals = found.integrals._replace(
            energies=found.integrals.energies + floor * np.eye(len(problem.terms))[1],
            chemical_potential=found.integrals.chemical_potential + floor,
            wall_pressure=found.integrals.wall_pressure * with_walls,
        )
        values = observables(integrals, problem, problem.domain, center)
        values["log_norm"] = -log_scales(problem.constraints, frozen.log_norms) - np.log1p(found.growth)
        if form.is_complex and problem.dimension > 1:
            values["angular_momentum"] = np.array(found.angular_momentum)
        if problem.components > 1:
            values["populations"] = found.populations
            values["chemical_potentials"] = np.where(problem.constraints.occupied, found.multipliers + floor, np.nan)
            first, second = found.moments
            values["component_sizes"] = component_sizes(found.populations, first, second, problem.constraints)
        return values

    with np.errstate(all="ignore"):
        found = _derive(Sums(*(part.mean(axis=0) for part in stacked)), problem)
        values = named(found, True)
        without = [
            named(_derive(Sums(*(np.delete(part, i, 0).mean(axis=0) for part in stacked)), problem))
            for i in range(count)
        ]
        sampling = {name: np.std([one[name] for one in without], axis=0) * (count - 1) ** 0.5 for name in values}
        model, far = {name: np.nan * value for name, value in sampling.items()}, None
        if response and np.isfinite(values["energy"]) and all(np.isfinite(part).all() for part in response):
            arguments = (
                found.growth,
                found.multipliers,
                found.integrals.residual,
                form.free_phase and bool(form.cores),
            )
            far = distance(response, problem.constraints, *arguments)
        if far and far.energy < _LINEAR * far.typical:
            step, *missed = (named(_changed(found, change, problem)) for change in far.changes)
            model = {
                name: np.sqrt((step[name] - value) ** 2 + np.mean([(one[name] - value) ** 2 for one in missed], axis=0))
                for name, value in values.items()
            } | {"energy": far.energy}
            # First order may vanish: for μ without interaction, or for L_z in a round trap.
            energies = ("chemical_potential", "chemical_potentials", *(term.name for term in problem.terms))
            second = dict.fromkeys(energies, far.energy) | {"angular_momentum": far.energy / far.typical}
            for name in second.keys() & model.keys():
                model[name] = np.hypot(model[name], second[name] * np.not_equal(values[name], 0))
    rounding = 2 * np.finfo(frozen.parameters.dtype).eps * abs(values["kinetic"])
    for name in ("energy", "chemical_potential", "kinetic", "potential", "chemical_potentials"):
        if name in sampling:
            sampling[name] = np.hypot(sampling[name], rounding + 1e-14 * (abs(floor) + frozen.hamiltonian.unit))
    if problem.components > 1:
        sampling["populations"] += 1e-15
    return Summary(values, sampling, model | {"residual": 0.0}, far)

"""From an evaluation's sums to every quantity, its sampling error, and its distance from the true ground state."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.results.observables import Integrals, component_sizes, observables
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.evaluation.levels import BlockSummary
from dgpe.network.evaluation.response import Distance, Response, distance, symmetrised
from dgpe.network.evaluation.sums import FrozenState, Sums
from dgpe.network.hamiltonian import kinetic_index, log_scales

Values = dict[str, Any]

# Beyond this share of a typical excitation energy, a Newton step says nothing about the distance that is left.
_LINEAR = 0.1
_NEGLIGIBLE = 3e-6  # of the energy scale: a bound on the energy's error that is not worth sharpening


class Summary(NamedTuple):
    """Each quantity's value, its sampling error, and the error of the network itself, by name."""

    values: Values
    sampling: Values
    model: Values  # NaN where none can be given
    distance: Distance | None
    has_loose_bound: bool  # whether a correlation time might lower the energy's error by enough to matter
    block: BlockSummary | None = None  # if the state is a level

    @property
    def time(self) -> float:
        """The network's own error in the energy, over the residual."""
        return float(self.model["energy"] / max(self.values["residual"], 1e-300))


class _Constrained(NamedTuple):
    """The integrals of the state that meets the constraints, with energies counted from the floor."""

    integrals: Integrals
    populations: np.ndarray
    multipliers: np.ndarray
    angular_momentum: float
    growth: np.ndarray  # the relative change of each density from the guess
    moments: np.ndarray  # (2, C, d): ∫ρⱼx and ∫ρⱼx²
    observed: np.ndarray  # (2, O): the user's observables, and the rms of their functions


def _derive(sums: Sums, problem: Problem) -> _Constrained:
    """Scale the sums to the constraints, to first order in the growth, which the pilot has made small."""
    factors = problem.constraints.factors(sums.norms) ** 2
    growth = (factors - 1) * problem.constraints.occupied
    populations = factors * sums.norms
    count = len(factors)
    local = np.array([0, 1, *growth])
    coarse_norms = np.maximum(sums.moments[:, 0, 0], 1e-300)
    means = populations * (sums.moments[:, 0] @ local) / coarse_norms
    multipliers = problem.constraints.normal_matrix(populations) @ means
    errors = local - np.outer(multipliers, np.eye(2 + count)[0])
    residual = populations / coarse_norms @ np.einsum("ja,jab,jb->j", errors, sums.moments, errors)
    *fields, turning = sums.coarse_fields @ (populations / coarse_norms)
    energies = np.where([term.order for term in problem.terms], fields, sums.energies + sums.fields @ growth)
    # The kinetic energy is what is left of μ, because μ alone has no variance at the solution.
    kinetic = kinetic_index(problem.terms)
    others = sum(energy for energy, term in zip(energies, problem.terms) if term.order and not term.is_kinetic)
    energies[kinetic] = means.sum() - (sums.fields @ factors).sum() - sums.stiffness @ growth - others
    integrals = Integrals(
        energies,
        means.sum(),
        max(residual, 0),
        factors @ sums.mean,
        factors @ sums.mean_square,
        float(factors @ sums.radial_slope),
        sums.wall_pressure,
    )
    component_moments = factors[:, None] * np.array([sums.mean, sums.mean_square])
    observed = np.array([sums.observed[0] + growth @ sums.observed[2:], sums.observed[1] ** 0.5])
    return _Constrained(integrals, populations, multipliers, turning, growth, component_moments, observed)


def _changed(state: _Constrained, change: np.ndarray, problem: Problem) -> _Constrained:
    """Apply a change (C, F) in the integrals of `Response.fields`."""
    count = problem.components
    d = problem.dimension
    old = state.integrals
    ends = np.cumsum([2, count, len(problem.terms), 1, 1, d])
    _, means, energies, turning, slope, mean, square = np.split(change.sum(axis=0), ends)
    integrals = old._replace(
        energies=old.energies + energies,
        chemical_potential=old.chemical_potential + change[:, 0] @ state.multipliers + means.sum(),
        mean=old.mean + mean,
        mean_square=old.mean_square + square,
        radial_slope=old.radial_slope + slope[0],
    )
    multipliers = state.multipliers + problem.constraints.normal_matrix(state.populations) @ means
    return state._replace(
        integrals=integrals,
        populations=state.populations + change[:, 0],
        multipliers=multipliers,
        angular_momentum=state.angular_momentum + turning[0],
        moments=state.moments + np.array([change[:, -2 * d : -d], change[:, -d:]]),
    )


def _of_one_atom(integrals: Integrals, center: np.ndarray, atoms: int) -> Values:
    """Return the size of a cloud of identical atoms, as the mean field has it."""
    mean, mean_square, origin = (
        np.reshape(one, (atoms, -1)).mean(axis=0) for one in (integrals.mean, integrals.mean_square, center)
    )
    return {
        "center": origin + mean,
        "mean_square_radius": (mean_square + 2 * mean * origin + origin**2).sum(),
        "rms_size": np.sqrt(np.maximum(mean_square - mean**2, 0)),
    }


def _model_errors(values: Values, changed: list[Values], to_ground: Distance, problem: Problem) -> Values:
    """Return each value's own error, from what it becomes after the Newton step and after typical missed steps."""
    after_step, *after_missed = changed
    errors: Values = {"energy": to_ground.energy}
    errors |= {one.key: error for one, error in zip(problem.observables, to_ground.observables)}
    for name in values.keys() - errors.keys():
        missed = np.mean([(one[name] - values[name]) ** 2 for one in after_missed], axis=0)
        errors[name] = np.sqrt((after_step[name] - values[name]) ** 2 + missed)
    # First order may vanish: for μ without interaction, or for L_z in a round trap.
    energies = ("chemical_potential", "chemical_potentials", *(term.name for term in problem.terms))
    second_order = dict.fromkeys(energies, to_ground.energy)
    second_order["angular_momentum"] = to_ground.energy / to_ground.typical
    for name in second_order.keys() & errors.keys():
        errors[name] = np.hypot(errors[name], np.where(values[name] == 0, 0, second_order[name]))
    return errors


def _distance(
    state: _Constrained,
    response: Response,
    block: BlockSummary | None,
    problem: Problem,
    structure: AnsatzStructure,
    correlation_time: float,
) -> tuple[Distance, float]:
    """Return the distance to the true state, and the response's own bound on the energy that its basis does not see.

    For a level that is no bound, since the basis cannot move a node.
    """
    has_cores = structure.free_phase and bool(structure.cores)
    residual = state.integrals.residual
    if structure.graph and structure.graph.is_of_atoms and (problem.bosons or not block):
        response = symmetrised(response, np.array(structure.graph.axes))
    with_mixing = partial(distance, response, problem.constraints, state.growth, state.multipliers, residual, has_cores)
    plain = with_mixing()
    if block is None:
        return plain._replace(unseen=float(np.fmin(plain.unseen, residual * correlation_time))), plain.unseen
    time = block.time(1 / correlation_time if np.isfinite(correlation_time) else plain.typical)
    return with_mixing(mixing=block.mixing(time)[block.form.level])._replace(unseen=residual * time), plain.unseen


def summarize(
    replicates: list[Sums],
    response: Response | None,
    frozen: FrozenState,
    problem: Problem,
    structure: AnsatzStructure,
    floor: float,
    correlation_time: float = np.nan,
) -> Summary:
    """Derive every quantity and its errors. The sampling errors are from a jackknife, and so include the error of Z.

    Args:
        replicates: The sums of independent randomisations of the rule.
        response: For the estimate of the distance to the ground state, if one is wanted.
        floor: The value of V from which the energies count.
        correlation_time: The energy's error over the residual, if that has been measured.
    """
    stacked = Sums(*map(np.array, zip(*replicates)))
    count = len(replicates)
    center = np.asarray(frozen.hamiltonian.center)

    def named(state: _Constrained, with_walls: bool = False) -> Values:
        integrals = state.integrals._replace(
            energies=state.integrals.energies + floor * np.array([term.is_trap for term in problem.terms]),
            chemical_potential=state.integrals.chemical_potential + floor,
            wall_pressure=state.integrals.wall_pressure if with_walls else 0 * state.integrals.wall_pressure,
        )
        values = observables(integrals, problem, problem.domain, center)
        values["log_norm"] = -log_scales(problem.constraints, frozen.log_norms) - np.log1p(state.growth)
        values |= {one.key: reading for one, reading in zip(problem.observables, state.observed.T)}
        if problem.bosons:
            values |= _of_one_atom(integrals, center, problem.bosons.count)
        if structure.is_complex and problem.dimension > 1:
            values["angular_momentum"] = np.array(state.angular_momentum)
        if problem.components > 1:
            values["populations"] = state.populations
            values["chemical_potentials"] = np.where(problem.constraints.occupied, state.multipliers + floor, np.nan)
            first, second = state.moments
            values["component_sizes"] = component_sizes(state.populations, first, second, problem.constraints)
        return values

    with np.errstate(all="ignore"):
        state = _derive(Sums(*(part.mean(axis=0) for part in stacked)), problem)
        values = named(state, with_walls=True)
        without = [
            named(_derive(Sums(*(np.delete(part, i, 0).mean(axis=0) for part in stacked)), problem))
            for i in range(count)
        ]
        sampling = {name: np.std([one[name] for one in without], axis=0) * (count - 1) ** 0.5 for name in values}
        is_finite = np.isfinite(values["energy"]) and np.isfinite(stacked.block).all()
        block = BlockSummary.of(structure.factors, stacked.block, floor) if structure.factors and is_finite else None
        to_ground = None
        has_loose_bound = False
        if response and is_finite and all(np.isfinite(part).all() for part in response):
            negligible = max(sampling["energy"] / 2, _NEGLIGIBLE * frozen.hamiltonian.unit)
            to_ground, unseen = _distance(state, response, block, problem, structure, correlation_time)
            has_loose_bound = bool(block or negligible < unseen < to_ground.typical * problem.dimension)
        if to_ground and to_ground.energy < _LINEAR * to_ground.typical:
            changed = [named(_changed(state, change, problem)) for change in to_ground.changes]
            model = _model_errors(values, changed, to_ground, problem)
        else:
            model = {name: np.nan * value for name, value in sampling.items()}
    rounding = 2 * np.finfo(frozen.parameters.dtype).eps * abs(values["kinetic"])
    for name in ("energy", "chemical_potential", "kinetic", "potential", "chemical_potentials"):
        if name in sampling:
            sampling[name] = np.hypot(sampling[name], rounding + 1e-14 * (abs(floor) + frozen.hamiltonian.unit))
    if problem.components > 1:
        sampling["populations"] += 1e-15
    for one, size in zip(problem.observables, state.observed[1]):
        sampling[one.key] += np.finfo(frozen.parameters.dtype).eps * size
    summary = Summary(values, sampling, model | {"residual": 0.0}, to_ground, has_loose_bound, block)
    return _with_levels(summary, block, rounding) if block and block.form.is_linear else summary


def _with_levels(summary: Summary, block: BlockSummary, rounding: float) -> Summary:
    """Add the levels and the gaps. The state's energy is the last of those."""
    values, sampling, model = block.listed(summary.time)
    sampling = {name: np.hypot(noise, rounding) for name, noise in sampling.items()}
    of_state = [dict.fromkeys(("energy", "chemical_potential"), one["levels"][-1]) for one in (values, sampling, model)]
    return summary._replace(
        values=summary.values | values | of_state[0],
        sampling=summary.sampling | sampling | of_state[1],
        model=summary.model | model | of_state[2],
    )

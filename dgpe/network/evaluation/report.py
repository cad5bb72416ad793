"""A network's report: its values, with bars that cover the distance to the true ground state."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from dgpe.model.problem import Problem
from dgpe.model.results.report import ESTIMATES, Ending, Report
from dgpe.model.results.vortices import count_windings, plane_of_windings
from dgpe.network.evaluation.evaluator import Evaluator, uses_chains
from dgpe.network.evaluation.levels import add_states, judge_branch
from dgpe.network.evaluation.peak import peak_density
from dgpe.network.evaluation.points import ChainPoints
from dgpe.network.evaluation.reference import Reference
from dgpe.network.evaluation.summary import Summary
from dgpe.network.evaluation.verdict import judge
from dgpe.network.stored import Network
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_CLEARLY = 10  # bars
_SAME_LEVEL = 1e-4  # of the energy scale


def report_of(
    summary: Summary, network: Network, problem: Problem, reference: Reference, samples: int, uses_chains: bool
) -> Report:
    """Turn a summary into a report, on one rank. A reference, where there is one, gives the network's own error."""
    values = dict(summary.values)
    sampling = dict(summary.sampling)
    model = dict(summary.model)
    to_ground = summary.distance
    network = replace(network, log_norms=values["log_norm"])
    sound = bool(np.isfinite(values["energy"]))
    if problem.bosons:  # whose μ is the difference of two energies
        del values["chemical_potential"]
    if sound and not uses_chains and (peak := peak_density(network)) is not None:
        # The error of ψ at one point does not follow from integrals.
        values["peak_density"] = peak
        model["peak_density"] = np.nan
        sampling["peak_density"] = peak * sampling["log_norm"].min()
    references = reference.estimates(lambda points: network.psi(points).T) if sound else {}
    for name in references.keys() & values.keys():
        exact, uncertainty = references[name]
        miss = np.abs(values[name] - exact)
        # Where the grid is less sure than the network, the distance from it is only a lower bound.
        model[name] = np.minimum(np.hypot(miss, uncertainty), np.fmax(miss, np.nan_to_num(model[name], nan=np.inf)))
    report = Report.from_arrays(values, {name: np.hypot(sampling[name], model[name]) for name in values}, problem)
    reported = [*report.estimates, "rms_size", *report.lists]
    # A residual R shifts ψ by at most √R over the gap, for which the energy per axis stands in. A sum over d axes
    # feels twice that shift, since ρ = ψ², through its own relative spread, √(2/d).
    bound = (8 * problem.dimension * values["residual"]) ** 0.5 / network.settings.scales.energy
    report.diagnostics |= {
        "log_norm": np.squeeze(values["log_norm"]).tolist(),
        "evaluation_samples": samples,
        "virial_defect_error": float(sampling["virial_defect"]),
        "sampling_error": {name: np.asarray(sampling[name]).tolist() for name in reported},
        "error_method": "grid" if references else "response",
        "model_error": float(bound),
        "unique": problem.is_convex,
    }
    if uses_chains:
        report.diagnostics["sampler"] = "chains"
    if to_ground:
        report.diagnostics["shift"] = (to_ground.energy / to_ground.typical) ** 0.5
    if problem.observables:
        report.diagnostics["observables"] = {
            one.name: {"rms": float(values[one.key][1]), "sampling_error": float(sampling[one.key][0])}
            for one in problem.observables
        }
    if to_ground and not problem.is_convex and not problem.is_nodeless and not summary.block:
        report.diagnostics |= {"curvature": to_ground.softest, "saddle": to_ground.softest < -0.05 * to_ground.typical}
    if to_ground and summary.block and problem.is_linear:
        add_states(report, summary.block, summary.time, to_ground.typical)
    elif to_ground and summary.block:
        judge_branch(report, summary.block, summary.time)
    if summary.block and references:
        _check_level(report, summary, references, network.settings.scales.energy)
    if summary.block:
        del report.diagnostics["unique"]
    elif not problem.is_basic and not problem.bosons:
        report.facts["minima"] = [dict(zip(("energy", "error"), report.estimates["energy"]), starts=1)]
    if sound and problem.dimension in (2, 3) and problem.components == 1 and network.wavefunction.structure.is_complex:
        report.facts |= _windings(network, problem, values["center"], values["rms_size"])
    return report


def _check_level(report: Report, summary: Summary, references: dict[str, np.ndarray], unit: float) -> None:
    """Object if the reference's level is not the network's, by far more than both may err."""
    name = "levels" if "levels" in references else "energy"
    exact, uncertainty = references[name]
    own = np.hypot(summary.sampling[name], summary.model[name])
    if (np.abs(summary.values[name] - exact) > _CLEARLY * (own + uncertainty) + _SAME_LEVEL * unit).any():
        report.objection = Ending("max_steps", "the state is stationary, but the grid finds another for this level")
        report.warnings.append("The network has missed a level, or has left its branch. Use `dgpe refine`.")


def completed(report: Report, evaluator: Evaluator, network: Network, reference: Reference, watch: Watch) -> Report:
    """Add what only a result needs: Z, if chains gave the points, and what one of many bosons does."""
    if not np.isfinite(report.estimates["energy"].value):
        return report
    if isinstance(evaluator.points, ChainPoints):
        log_norm = evaluator.points.log_norm(network, watch)
        report.diagnostics |= {"log_norm": log_norm.value, "log_norm_error": log_norm.error}
    if not evaluator.problem.bosons:
        return report
    has_bars = np.isfinite(report.estimates["energy"].error)
    one_atom = evaluator.one_atom(
        network, report.diagnostics["shift"] if has_bars else np.nan, network.settings.seed, watch
    )
    curves = {
        name: getattr(one_atom, name) for name in ("lines", "density", "distances", "pair_distribution", "uncorrelated")
    }
    report.estimates["condensate_fraction"] = one_atom.condensate_fraction
    if not evaluator.problem.level and (mean_field := on_leader(lambda: reference.mean_field(one_atom.lines))):
        report.estimates["mean_field_energy"], curves["mean_field_density"] = mean_field
    report.estimates = {name: report.estimates[name] for name in ESTIMATES if name in report.estimates}
    report.facts["distributions"] = {name: _digits(values).tolist() for name, values in curves.items()}
    return report


_digits = np.vectorize(lambda value: float(f"{value:.7g}"))


def _windings(network: Network, problem: Problem, center: np.ndarray, sizes: np.ndarray) -> dict[str, int]:
    """Count the windings in the first plane. The offset keeps a vortex on the axis off the edges between cells."""
    lower = np.maximum(center - 5 * sizes, network.domain.lower)
    upper = np.minimum(center + 5 * sizes, network.domain.upper)
    lines = list(np.linspace(lower, upper, 257, endpoint=False)[1:].T + 4e-5 * sizes[:, None])[:2]
    mesh = np.meshgrid(*lines, *plane_of_windings(center, sizes, problem.constraints.odd), indexing="ij")
    psi = network.psi(np.stack(mesh, axis=-1).reshape(-1, problem.dimension))
    return count_windings(psi.reshape(256, 256), lines, problem.dimension)


def measure_stored(
    network: Network,
    problem: Problem,
    reference: Reference,
    samples: int,
    seed: int,
    mesh: Mesh,
    earlier: dict[str, Any] | None,
) -> Report:
    """Measure a network outside its run. The diagnostics of the training are taken from the `earlier` ones.

    Without those the report is for its observables alone, and is not `completed`.
    """
    network = network.for_problem(problem)
    watch = Watch(StopRequest())
    evaluator = Evaluator(problem, network, samples, mesh, not reference.is_sure, uses_chains(network, problem))
    summary = evaluator.summary(network, samples, seed, watch, {})
    report = on_leader(lambda: report_of(summary, network, problem, reference, samples, evaluator.uses_chains))
    if earlier is not None:
        report = completed(report, evaluator, network, reference, watch)
        report.diagnostics = earlier | report.diagnostics
    return judge(report, problem, network.settings)

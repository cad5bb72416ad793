"""`dgpe evaluate` and `Solution.evaluate`: a stored network, measured again."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import jax

from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import UNKNOWN, Estimate
from dgpe.model.results.user_observables import Mean
from dgpe.network.evaluation.report import measure_stored
from dgpe.network.levels.branch import Branch
from dgpe.network.levels.engine import finished_branch
from dgpe.network.stored import Network
from dgpe.parallel.devices.mesh import make_mesh, numerics
from dgpe.parallel.launch.cores import make_cpu_devices
from dgpe.parallel.ranks import is_leader, on_all, on_leader, solo
from dgpe.progress import Progress
from dgpe.runs.adapters.grid_reference import GridReference
from dgpe.runs.identity.manifest import stored_request
from dgpe.runs.results.expectations import by_samples
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.stored import StoredRun
from dgpe.runs.results.verdict import conclude
from dgpe.runs.solve import request_of
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import NETWORK_KIND, Manifest, read_manifest
from dgpe.store.result import Result

_ERROR_OVER_SIZES = 2  # since a size is a root


def evaluate(path: Path, samples: int | None, seed: int | None, run_code: bool, progress: Progress) -> Result:
    """Measure the network that a run has stored. The run's result is replaced if this one has more samples."""
    make_cpu_devices()
    with RunDirectory(path) as directory, numerics():

        def read() -> tuple[Problem, Network, Branch, int]:
            _check_is_network(read_manifest(directory), str(directory.path))
            problem = stored_request(directory, run_code).problem
            stored = StoredRun.read(directory, progress.warn)
            branch = finished_branch(stored.checkpoint.arrays, problem)
            return problem, stored.network(progress.warn), branch, stored.checkpoint.step

        options = {"samples": samples, "seed": seed}
        problem, network, branch, step = on_all(read, lambda opened: {"step": opened[-1]} | options)
        earlier = on_leader(lambda: _stored_result(directory, step))
        samples = samples or _default_samples(network, earlier)
        result = _measure(network, branch, problem, earlier, samples, seed, progress)
        if is_leader() and samples > _samples_of(earlier):
            _replace_result(directory, result, progress)
        return result


def evaluate_in_memory(run: OpenedRun, samples: int | None, seed: int | None, progress: Progress) -> StoredRun:
    """Return the contents of a run with the result of a new measurement. All ranks call this together."""
    stored = run._contents
    _check_is_network(stored.manifest, "This solution")
    _check_has_state(stored.result, "This solution")
    make_cpu_devices()
    with numerics():
        problem = on_all(lambda: request_of(run).problem, lambda _: {"samples": samples, "seed": seed})
        branch = finished_branch(stored.checkpoint.arrays, problem)
        network = stored.network(lambda _: None)  # of a missing norm, which is about to be measured
        samples = samples or _default_samples(network, stored.result)
        return stored._replace(result=_measure(network, branch, problem, stored.result, samples, seed, progress))


def expect_of_network(run: OpenedRun, means: Sequence[Mean], state_error: float) -> list[Estimate]:
    """Measure some observables on a stored network, in this process alone.

    The error that ψ gives each is found from the equation. Where that needs code which may not run, the relative
    `state_error` of the stored results stands in.
    """
    stored = run._contents
    _check_has_state(stored.result, "This solution")
    with solo():
        make_cpu_devices()
        try:
            problem = replace(request_of(run).problem, observables=tuple(means))
        except InputError:
            return by_samples(means, run._state, _ERROR_OVER_SIZES * state_error * run._state.domain.dimension**0.5)
        finished_branch(stored.checkpoint.arrays, problem)
        network = stored.network(lambda _: None)
        settings = network.settings
        samples = max(_samples_of(stored.result), 4 * settings.evaluation.samples)
        reference = GridReference(problem, settings.accuracy)
        with numerics():
            mesh = make_mesh(jax.local_devices())
            report = measure_stored(network, problem, reference, samples, settings.seed + 1, mesh, None)
    return [report.observables.get(mean.name, UNKNOWN) for mean in means]


def _check_is_network(manifest: Manifest, name: str) -> None:
    if manifest["kind"] != NETWORK_KIND:
        raise InputError(f"{name} holds a grid solution, which has no samples. Lower refine.tolerance.")


def _check_has_state(result: Result, name: str) -> None:
    if result.status == "diverged":
        raise InputError(f"{name} has no state to evaluate: {result.reason}.")


def _samples_of(result: Result) -> int:
    return result.report.diagnostics.get("evaluation_samples", 0)


def _default_samples(network: Network, earlier: Result) -> int:
    """Return four times those of the run. With `run.accuracy`, it has chosen their number itself."""
    chosen = _samples_of(earlier) if network.settings.accuracy else 0
    return 4 * (chosen or network.settings.evaluation.samples)


def _measure(
    network: Network,
    branch: Branch,
    problem: Problem,
    earlier: Result,
    samples: int,
    seed: int | None,
    progress: Progress,
) -> Result:
    settings = network.settings
    progress.say(f"Evaluating step {earlier.steps} on {samples} points.")
    seed = settings.seed + 1 if seed is None else seed
    reference = GridReference(problem, settings.accuracy)
    report = measure_stored(network, problem, reference, samples, seed, make_mesh(), earlier.report.diagnostics)
    branch.add_findings(report)
    result = replace(earlier, warnings=list(problem.warnings))
    conclude(result, report, problem, settings.scales.energy, settings.accuracy)
    return result


def _stored_result(directory: RunDirectory, step: int) -> Result:
    if directory.result.exists():
        result = Result.read(directory.result)
        _check_has_state(result, str(directory.path))
        if result.steps == step:
            return result
    return Result("interrupted", "training has not finished", step, 0.0)


def _replace_result(directory: RunDirectory, result: Result, progress: Progress) -> None:
    try:
        directory.lock()
    except InputError as error:
        progress.warn(f"The result was not stored. {error}")
    else:
        result.write(directory.result)

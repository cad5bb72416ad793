"""`dgpe evaluate`: a stored network, measured again."""

from dataclasses import replace
from pathlib import Path

from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.network.evaluation.report import measure_stored
from dgpe.network.stored import Network
from dgpe.parallel.cores import make_cpu_devices
from dgpe.parallel.mesh import make_mesh, numerics
from dgpe.parallel.ranks import is_leader, on_all, on_leader
from dgpe.progress import Progress
from dgpe.runs.grid_reference import GridReference
from dgpe.runs.manifest import stored_request
from dgpe.runs.stored import StoredRun
from dgpe.runs.verdict import conclude
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import NETWORK_KIND, read_manifest
from dgpe.store.result import Result


def evaluate(path: Path, samples: int | None, seed: int | None, run_code: bool, progress: Progress) -> Result:
    """Measure the network that a run has stored. The run's result is replaced if this one has more samples."""
    make_cpu_devices()
    with RunDirectory(path) as directory, numerics():

        def read() -> tuple[Problem, Network, int]:
            if read_manifest(directory)["kind"] != NETWORK_KIND:
                raise InputError(
                    f"{directory.path} holds a grid solution, which has no samples. Lower refine.tolerance."
                )
            problem = stored_request(directory, run_code).problem
            stored = StoredRun.read(directory, progress.warn)
            return problem, stored.network(progress.warn), stored.checkpoint.step

        problem, network, step = on_all(read, lambda opened: {"step": opened[2], "samples": samples, "seed": seed})
        stored = on_leader(lambda: _stored_result(directory, step))
        earlier = stored.report.diagnostics
        settings = network.settings
        samples = (
            samples
            or 4 * (earlier.get("evaluation_samples", 0) if settings.accuracy else 0)
            or 4 * settings.evaluation.samples
        )
        progress.say(f"Evaluating step {step} on {samples} points.")
        seed = settings.seed + 1 if seed is None else seed
        reference = GridReference(problem, settings.accuracy)
        report = measure_stored(network, problem, reference, samples, seed, make_mesh(), earlier)
        result = replace(stored, warnings=list(problem.warnings))
        conclude(result, report, problem, settings.scales.energy, settings.accuracy)
        if is_leader() and samples > earlier.get("evaluation_samples", 0):
            _replace_result(directory, result, progress)
        return result


def _stored_result(directory: RunDirectory, step: int) -> Result:
    result = Result.read(directory.result) if directory.result.exists() else None
    if result and result.status == "diverged":
        raise InputError(f"{directory.path} has no state to evaluate: {result.reason}.")
    if result and result.steps == step:
        return result
    return Result("interrupted", "training has not finished", step, 0.0)


def _replace_result(directory: RunDirectory, result: Result, progress: Progress) -> None:
    try:
        directory.lock()
    except InputError as error:
        progress.warn(f"The result was not stored. {error}")
    else:
        result.write(directory.result)

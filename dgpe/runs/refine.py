"""`dgpe refine`: the spectral solve and its run directory."""

import math
import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from dgpe.config.files import ConfigLike, read_config, with_defaults
from dgpe.errors import DgpeError, InputError
from dgpe.grid import resolution
from dgpe.grid.basis import Basis
from dgpe.grid.earcg import Iterate
from dgpe.grid.stored import write_grid_state
from dgpe.model.report import Report
from dgpe.progress import Progress
from dgpe.runs.solution import Solution, load
from dgpe.runs.verdict import COLLAPSE, conclude
from dgpe.store import history
from dgpe.store.directory import RunDirectory, digest, write_atomically
from dgpe.store.manifest import Request, check_same_problem, write_manifest
from dgpe.store.result import Result

_COLUMNS = (*history.COLUMNS[:5], "grid_points")


def refine(source: ConfigLike, out: str | os.PathLike[str] | None = None) -> Solution:
    """Solve on a grid, for d ≤ 4. `source` is a run directory to start from, or a config to solve from cold."""
    progress = Progress()
    with TemporaryDirectory() if out is None else nullcontext(out) as path:
        result = run_refinement(source, path, (), False, progress)
        if result.status == "diverged":
            raise DgpeError(f"No state was found: {result.reason}.")
        for warning in result.warnings:
            progress.warn(warning)
        return load(path)


def run_refinement(
    source: ConfigLike, out: Any, overrides: Sequence[str], run_code: bool, progress: Progress
) -> Result:
    started = time.monotonic()
    warm = isinstance(source, str | os.PathLike) and Path(source).is_dir()
    request = _warm_request(RunDirectory(source), overrides, run_code) if warm else Request.read(source, overrides)  # type: ignore[arg-type]
    if request.problem.dimension == 4:
        request = request._replace(config=with_defaults(request.config, {"refine": {"tolerance": 1e-6}}))
    settings = _fitting_settings(request)
    label = digest(request.config.refine.model_dump())
    with RunDirectory(out) as directory:
        if finished := _finished(directory, request, label):
            progress.say("This refinement has finished already.")
            return finished
        start = load(source).psi if warm else None  # type: ignore[arg-type]
        rows: list[tuple[float, ...]] = []

        def observe(basis: Basis, now: Iterate, floor: float) -> None:
            points, seconds = math.prod(basis.shape), round(time.monotonic() - started, 4)
            if not rows or rows[-1][-1] != points:
                progress.say(f"Grid {' × '.join(map(str, basis.shape))}")
            rows.append(
                (len(rows) + 1, seconds, now.energy + floor, now.chemical_potential + floor, now.residual, points)
            )

        outcome = resolution.solve_spectral(request.problem, settings, start, observe)
        result = _result(outcome, request, len(rows))
        result.seconds, result.settings_digest = time.monotonic() - started, label

        directory.lock()
        _finished(directory, request, label)  # another job may have taken the folder meanwhile
        directory.result.unlink(missing_ok=True)
        write_manifest(directory, request, request.config, "spectral")
        write_atomically(directory.history, history.to_csv([_COLUMNS, *rows]))
        if result.status != "diverged":
            write_grid_state(directory, outcome.last.coefficients)
        result.write(directory.result)
        return result


def _warm_request(source: RunDirectory, overrides: Sequence[str], run_code: bool) -> Request:
    if any(not override.startswith("refine.") for override in overrides):
        raise InputError("With a run directory, --set takes only refine.* keys. To change the problem, give a config.")
    request = Request.stored_in(source, run_code)
    return request._replace(config=read_config({"problem": request.config.problem}, overrides)[0])


def _fitting_settings(request: Request) -> Any:
    """The settings, with no more points than the memory holds."""
    if request.problem.dimension > resolution.MAX_DIMENSION:
        raise InputError(f"A grid works for problem.dimension ≤ {resolution.MAX_DIMENSION}. Use `dgpe run`.")
    settings = request.config.refine
    points = min(settings.max_points, psutil.virtual_memory().available // resolution.BYTES_PER_POINT)
    needed = math.prod(int(1.6 * size + 2) for size in resolution.first_shape(request.problem))
    if needed > points:
        raise InputError(
            f"Even the first two grids need {needed} points and {needed * resolution.BYTES_PER_POINT / 1e9:.2g} GB. "
            "Raise refine.max_points if the memory allows it, or use `dgpe run`."
        )
    return settings.model_copy(update={"max_points": points})


def _finished(directory: RunDirectory, request: Request, label: str) -> Result | None:
    """Refuse a folder that holds something else. Returns its result if that answers this request."""
    directory.check_usable()
    if not directory.manifest.exists():
        return None
    directory.lock()
    manifest = directory.read_manifest()
    if manifest["kind"] != "spectral":
        raise InputError(f"{directory.path} holds a network run, which this would overwrite. Choose another folder.")
    check_same_problem(request, manifest)
    result = Result.read(directory.result) if directory.result.exists() else None
    return result if result and result.settings_digest == label else None


def _result(outcome: resolution.Outcome, request: Request, steps: int) -> Result:
    last = outcome.last
    grid = " × ".join(map(str, last.basis.shape))
    result = Result("converged", f"the grid {grid} agrees with the one before it", steps, 0.0, method="spectral")
    if outcome.collapsed:
        result.status, result.reason = "diverged", COLLAPSE
    elif not outcome.resolved:
        result.status, result.reason = "max_steps", f"no grid finer than {grid} is allowed"
        result.warnings.append(
            "The grid did not reach refine.tolerance, so the error bars are estimates. "
            "Raise refine.max_points, shrink problem.domain around the cloud, or smooth the potential's edges."
        )
    elif not last.converged:
        result.status, result.reason = "max_steps", "the iteration did not converge"
        result.warnings.append("EARCG stalled, as it may between nearly degenerate wells. Start it from a network.")
    psi = last.iterate.psi
    if not outcome.collapsed and (psi[psi < 0] ** 2).sum() > 1e-4:
        result.warnings.append("ψ changes sign, so this may be an excited state. Compare with `dgpe run`.")
    report = Report() if outcome.collapsed else resolution.summarize(outcome, request.problem)
    conclude(result, report, request.problem, request.config, last.iterate.scale)
    return result

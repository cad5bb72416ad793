"""`dgpe.solve`, and the part of it that the command line shares."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from tempfile import TemporaryDirectory
from typing import Any

import jax

from dgpe.config.files import ConfigLike
from dgpe.config.schema import Config
from dgpe.parallel.cluster import join_cluster, missing_gpu_warning
from dgpe.parallel.mesh import make_mesh, numerics
from dgpe.parallel.ranks import on_all, on_leader
from dgpe.parallel.signals import StopRequest
from dgpe.progress import Progress
from dgpe.runs.loop import Run
from dgpe.runs.solution import Solution, load
from dgpe.runs.start import begin
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import Request
from dgpe.store.result import Result


def solve(config: ConfigLike, out: str | os.PathLike[str] | None = None) -> Solution:
    """Find the ground state. `config` is a TOML file, a dict or a `dgpe.Config`.

    The run is kept in the folder `out`, and resumes from it. Check the solution's `status`: it is `interrupted`
    after SIGUSR1, SIGTERM or `run.max_seconds`, and `diverged` if training failed.
    """
    progress = Progress()
    with StopRequest().listening() as stop, TemporaryDirectory() if out is None else nullcontext(out) as path:
        request = agreed_request(lambda: Request.read(config), "" if out is None else out)
        path = on_leader(lambda: path)
        result = run(request, path, stop, progress)
        for warning in result.warnings + [f"The run diverged: {result.reason}."] * (result.status == "diverged"):
            progress.warn(warning)
        return on_all(lambda: load(path), lambda _: {})


def agreed_request(read: Callable[[], Request], out: Any) -> Request:
    """Join the other ranks, and read the config on each. They must all be given the same."""
    join_cluster()
    return on_all(read, lambda request: request.description() | {"the output folder": str(out)})


def run(
    request: Request, out: Any, stop: StopRequest, progress: Progress, profile: bool = False, mesh: Any = None
) -> Result:
    with RunDirectory(out) as directory, numerics():
        mesh = mesh or make_mesh()
        warnings = [warning] if (warning := missing_gpu_warning()) else []
        for warning in warnings:
            progress.warn(warning)
        progress.say(
            f"Running on {mesh.size} {jax.default_backend().upper()} device(s) in {jax.process_count()} process(es)."
        )
        with progress.timed("set-up"):
            start = on_leader(lambda: begin(request, directory, mesh.size, progress))
        if isinstance(start, Result):
            return start
        config = Config(problem=request.config.problem, **start.settings)
        return Run(config, request.problem, start, directory, mesh, stop, progress).carry_out(profile, warnings)

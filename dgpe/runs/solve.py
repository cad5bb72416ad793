"""`dgpe.solve` and `dgpe.refine`, and the part of them that the command line shares."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dgpe.config.files import ConfigLike, explicit_settings, read_config
from dgpe.config.schema import Config
from dgpe.errors import DgpeError, InputError
from dgpe.parallel.cores import make_cpu_devices, own_devices
from dgpe.parallel.launcher import detect_launch
from dgpe.parallel.ranks import on_all, on_leader, process_count, solo
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress
from dgpe.runs.engines import GridKind, Kind, kind_for
from dgpe.runs.loop import Run, Saving
from dgpe.runs.request import Request
from dgpe.runs.solution import Solution, load
from dgpe.runs.start import begin
from dgpe.runs.verdict import conclude
from dgpe.store.directory import RunDirectory
from dgpe.store.result import Result

Folder = str | os.PathLike[str] | None


def solve(config: ConfigLike, out: Folder = None) -> Solution:
    """Find the ground state. `config` is a TOML file, a dict or a `dgpe.Config`.

    The run is kept in the folder `out`, and resumes from it. Check the solution's `status`: it is `interrupted`
    after SIGUSR1, SIGTERM or `run.max_seconds`, and `diverged` if training failed.
    """
    return _from_python(lambda: Request.read(config, out=out), out, None)


def refine(source: ConfigLike, out: Folder = None) -> Solution:
    """Solve on a grid, for d ≤ 4. `source` is a run directory to start from, or a config to solve from cold.

    It works within the calling process. For several ranks, call `solve` with `run.engine = "grid"`.
    """
    with solo():
        return _from_python(lambda: refinement(source, (), out, False), out, GridKind(short=True))


def _from_python(read: Callable[[], Request], out: Folder, kind: Kind | None) -> Solution:
    progress = Progress()
    # Without a folder to resume from, `refine` leaves signals to its caller.
    listening = nullcontext(StopRequest()) if kind and out is None else StopRequest().listening()
    with listening as stop, TemporaryDirectory() if out is None else nullcontext(out) as path:
        request = read() if kind else agreed_request(read, "" if out is None else out)
        path = on_leader(lambda: path)
        result = run(request, path, stop, progress, kind=kind)
        if result.status == "diverged" and result.method == GridKind.method:
            raise DgpeError(f"No state was found: {result.reason}.")
        for warning in result.warnings + [f"The run diverged: {result.reason}."] * (result.status == "diverged"):
            progress.warn(warning)
        return on_all(lambda: load(path), lambda _: {})


def refinement(source: ConfigLike, overrides: Sequence[str], out: Any, run_code: bool) -> Request:
    """The request of `dgpe refine`. Limits that a config sets for the network do not bind it."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        if any(not override.startswith(("refine.", "run.")) for override in overrides):
            raise InputError(
                "With a run directory, --set takes only refine.* and run.* keys. To change the problem, give a config."
            )
        request = Request.stored_in(RunDirectory(source), run_code)
        given: dict[str, Any] = {"problem": request.config.problem, "run": {"start_from": str(Path(source).absolute())}}
        return request._replace(config=read_config(given, overrides)[0])
    request = Request.read(source, overrides, out)
    given = explicit_settings(request.config)
    if not isinstance(kind_for(request), GridKind):
        given["run"] = {key: value for key, value in given.get("run", {}).items() if key in _SHARED_RUN_KEYS}
    return request._replace(config=Config(**{name: given[name] for name in GridKind().sections if name in given}))


_SHARED_RUN_KEYS = ("seed", "guess", "starts", "accuracy", "max_seconds")


def agreed_request(read: Callable[[], Request], out: Any) -> Request:
    """Join the other ranks, and read the config on each. They must all be given the same."""
    if detect_launch(os.environ).size != 1:
        from dgpe.parallel.cluster import join_cluster

        join_cluster()
    return on_all(read, lambda request: request.description() | {"the output folder": str(out)})


def run(
    request: Request,
    out: Any,
    stop: StopRequest,
    progress: Progress,
    profile: bool = False,
    mesh: Any = None,
    kind: Kind | None = None,
) -> Result:
    kind, warnings = kind or kind_for(request), list(request.problem.warnings)
    with RunDirectory(out) as directory, ExitStack() as stack:

        @cache
        def devices() -> Any:
            """JAX is started by the first call."""
            import jax

            from dgpe.parallel.cluster import device_warnings
            from dgpe.parallel.mesh import make_mesh, numerics

            make_cpu_devices(cores := kind.cores(request))
            stack.enter_context(numerics())
            found = mesh or make_mesh(None if process_count() > 1 else own_devices(cores))
            for warning in device_warnings():
                warnings.append(warning)
                progress.warn(warning)
            backend = jax.default_backend().upper()
            progress.say(f"Running on {found.size} {backend} device(s) in {process_count()} process(es).")
            return found

        if kind.always_checkpoints or process_count() > 1:
            devices()
        on_all(lambda: kind.check(request, devices), lambda _: {})
        with progress.timed("set-up"):
            start = on_leader(lambda: begin(kind, request, directory, devices, progress))
        if isinstance(start, Result):
            start.warnings += [text for text in request.problem.warnings if text not in start.warnings]
            return start
        config = Config(problem=request.config.problem, **start.settings)
        if not (request.problem.domain.lengths == start.box.lengths).all():
            request = request._replace(problem=replace(request.problem, domain=start.box))
        stack.enter_context(kind.threads())
        engine, limits = kind.engine(request, config, start.state.arrays, devices, progress), config.run
        saving = Saving(
            limits.checkpoint_every,
            limits.checkpoint_seconds,
            limits.keep_checkpoints,
            kind.always_checkpoints,
            kind.compact,
        )
        job = Run(engine, directory, saving, start.state, Watch(stop, limits.max_seconds), progress)
        ending, report = job.carry_out(profile)

        result = Result(*ending, engine.step, job.seconds, kind.method, warnings=warnings + start.warnings)
        result.devices, result.processes = devices().size if devices.cache_info().currsize else 1, process_count()
        result.timings, result.settings_digest = dict(progress.timings), kind.digest(config, request.problem)
        conclude(result, report, request.problem, engine.unit, config.run.accuracy)
        on_leader(lambda: _write(result, directory))
        return result


def _write(result: Result, directory: RunDirectory) -> None:
    directory.check_lock()
    result.write(directory.result)
    if result.status != "interrupted":
        directory.partial_evaluation.unlink(missing_ok=True)

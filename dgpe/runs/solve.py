"""Reading the request of each command, and carrying out a run. Python and the command line share this."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard, cast

from threadpoolctl import threadpool_limits

from dgpe.config.files import ConfigLike, Overrides, by_key, explicit_settings, read_config, with_defaults
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.parallel.launcher import detect_launch
from dgpe.parallel.ranks import on_all, on_leader, process_count
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress
from dgpe.runs.adapter import EngineAdapter
from dgpe.runs.devices import Devices
from dgpe.runs.engines import adapter_for, wants_grid
from dgpe.runs.evolution_adapter import EvolutionAdapter
from dgpe.runs.grid_adapter import SHARED_RUN_KEYS, GridAdapter
from dgpe.runs.loop import RunLoop
from dgpe.runs.manifest import stored_request
from dgpe.runs.modes_adapter import ModesAdapter
from dgpe.runs.opened import OpenedRun
from dgpe.runs.request import Folder, Request
from dgpe.runs.saving import Saver, TemporarySaver
from dgpe.runs.start import begin
from dgpe.runs.verdict import conclude
from dgpe.store.directory import RunDirectory
from dgpe.store.manifest import EVOLUTION_KIND, read_manifest
from dgpe.store.result import Result
from dgpe.store.scratch import Scratch

if TYPE_CHECKING:
    from jax.sharding import Mesh

_NEARLY_STATIONARY = 1e-3  # the error of the energy, over the size of its terms


def _is_run(source: ConfigLike | OpenedRun) -> TypeGuard[Folder | OpenedRun]:
    return isinstance(source, OpenedRun) or (isinstance(source, str | os.PathLike) and Path(source).is_dir())


def refinement(
    source: ConfigLike | OpenedRun,
    overrides: Overrides,
    out: Folder | None,
    run_code: bool,
    sections: Sequence[str] = GridAdapter.sections,
) -> Request:
    """Read the request of `dgpe refine`, in these sections. A config's limits for the network do not bind it."""
    if not _is_run(source):
        return for_grid(Request.read(cast(ConfigLike, source), overrides, out), sections)
    allowed = [f"{name}." for name in sections if name != "problem"]
    if any(not key.startswith(tuple(allowed)) for key in by_key(overrides)):
        keys = " and ".join(f"{prefix}*" for prefix in allowed)
        raise InputError(f"With a run, only {keys} keys can be set. To change the problem, give a config.")
    if isinstance(source, OpenedRun):
        request = request_of(source)
        folder = request.folder
    else:
        folder = Path(source).absolute()
        request = stored_request(RunDirectory(folder), run_code)
    settings = {"problem": request.config.problem, "run": {"start_from": str(folder)}}
    return request.with_config(read_config(settings, overrides)[0])


def request_of(opened: OpenedRun) -> Request:
    """Rebuild the request of a run in memory, in a temporary folder. Only code that this process gave it may run."""
    scratch = Scratch()
    folder = scratch.path / "source"
    opened._write_into(folder)
    own_sources = opened._own_sources
    return stored_request(RunDirectory(folder), own_sources is not None, own_sources or ())._replace(scratch=scratch)


def for_grid(request: Request, sections: Sequence[str]) -> Request:
    """Keep these sections of a request, without the limits that are meant for the network."""
    given = explicit_settings(request.config)
    if not wants_grid(request):
        kept = (*SHARED_RUN_KEYS, "max_seconds", "checkpoint_seconds")
        given["run"] = {key: value for key, value in given.get("run", {}).items() if key in kept}
    return request._replace(config=Config(**{name: given[name] for name in sections if name in given}))


def modes_request(source: ConfigLike | OpenedRun, overrides: Overrides, out: Folder | None, run_code: bool) -> Request:
    """Read the request of `dgpe modes`. The state of a run is kept, and no lower one is sought."""
    request = refinement(source, overrides, out, run_code, ModesAdapter.sections)
    if not _is_run(source):
        return request
    directory = RunDirectory(request.folder)
    result = Result.read(directory.result) if directory.result.exists() else None
    name = "this solution" if isinstance(source, OpenedRun) else source
    if read_manifest(directory)["kind"] == EVOLUTION_KIND:
        raise InputError(f"The state of {name} is not stationary: it is the end of a motion. Give its config.")
    if request.problem.dimension <= 3 and not (result and _is_stationary(result)):
        state = f"has ended as {result.status_text}, far from a solution" if result else "has no result"
        raise InputError(f"The state of {name} is not stationary: that run {state}. Finish it, or give its config.")
    earlier = read_manifest(directory)["settings"].get("modes", {})
    return request._replace(config=with_defaults(request.config, {"run": {"starts": 1}, "modes": earlier}))


def evolution_request(config: ConfigLike, overrides: Overrides, out: Folder | None) -> Request:
    """Read the request of `dgpe evolve`."""
    if _is_run(config):
        raise InputError(
            "A run is no config. Give a config with [evolution], and the run as its run.start_from or --start-from."
        )
    return for_grid(Request.read(config, overrides, out), EvolutionAdapter.sections)


def _is_stationary(result: Result) -> bool:
    """A run that has not converged may yet be so near that the grid finishes it."""
    estimates = result.report.estimates
    if result.status == "converged" or "energy" not in estimates:
        return result.status == "converged"
    size = abs(estimates["kinetic"].value) + abs(estimates["interaction"].value)
    return estimates["energy"].error < _NEARLY_STATIONARY * size


def agreed_request(read: Callable[[], Request], out: Folder) -> Request:
    """Join the other ranks, and read the config on each. They must all be given the same."""
    if detect_launch(os.environ).size != 1:
        from dgpe.parallel.cluster import join_cluster

        join_cluster()
    return on_all(read, lambda request: request.description() | {"the output folder": str(out)})


def run(
    request: Request,
    out: Folder,
    stop: StopRequest,
    progress: Progress,
    profile: bool = False,
    mesh: "Mesh | None" = None,
    adapter: EngineAdapter | None = None,
    is_temporary: bool = False,
) -> Result:
    """Start, resume or find finished the run in the folder `out`, and return its result. All ranks call this together.

    Args:
        profile: Also report where the time goes.
        mesh: The devices to use, in place of all.
        adapter: That of the engine to use, in place of the one that the request calls for.
        is_temporary: The folder is rank 0's alone, and is deleted afterwards.
    """
    adapter = adapter or adapter_for(request)
    with RunDirectory(out) as directory, ExitStack() as contexts:
        adapter.open(directory, is_temporary)
        devices = Devices(adapter.cores(request), contexts, progress, mesh)
        if adapter.always_uses_jax or process_count() > 1:
            devices()
        on_all(lambda: adapter.check(request, devices))
        with progress.timed("set-up"):
            start = on_leader(lambda: begin(adapter, request, directory, devices, progress))
        if isinstance(start, Result):
            start.warnings += [text for text in request.problem.warnings if text not in start.warnings]
            return start

        config = Config(problem=request.config.problem, **start.settings)
        if not (request.problem.domain.lengths == start.box.lengths).all():
            request = request._replace(problem=replace(request.problem, domain=start.box))
        # BLAS's idle threads spin on cores that others need, and its last bits depend on their number.
        contexts.enter_context(threadpool_limits(1, "blas"))
        engine = adapter.engine(request, config, start.state.arrays, devices, progress)
        saver = (TemporarySaver if is_temporary else Saver)(directory, adapter, config, start.state.step)
        loop = RunLoop(engine, saver, start.state, Watch(stop, config.run.max_seconds), progress)
        ending, report = loop.carry_out(profile)

        result = Result(
            status=ending.status,
            reason=ending.reason,
            steps=engine.step,
            seconds=loop.seconds,
            method=adapter.name,
            devices=devices.count,
            processes=process_count(),
            warnings=[*request.problem.warnings, *adapter.warnings, *devices.warnings, *start.warnings],
            timings=dict(progress.timings),
            settings_digest=adapter.digest(config, request.problem),
        )
        conclude(result, report, request.problem, engine.energy_scale, config.run.accuracy)
        on_leader(lambda: _write_result(result, directory))
        return result


def _write_result(result: Result, directory: RunDirectory) -> None:
    directory.check_lock()
    result.write(directory.result)
    if result.status != "interrupted":
        directory.partial_evaluation.unlink(missing_ok=True)

"""Reading the request of each command, and carrying out a run. Python and the command line share this."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard, cast

import numpy as np

from dgpe.config.files import ConfigLike, Overrides, by_key, explicit_settings, read_config, with_defaults
from dgpe.config.schema import Config
from dgpe.engine import Engine
from dgpe.errors import InputError
from dgpe.parallel.blocks import Blocks, joined
from dgpe.parallel.launch.launcher import detect_launch
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.process.threads import one_blas_thread
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_all, on_leader, process_count
from dgpe.progress import Progress
from dgpe.runs.adapters import unused_keys
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.choice import adapter_for
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.adapters.modes import ModesAdapter, stored_modes
from dgpe.runs.devices import Devices
from dgpe.runs.identity.manifest import AS_GIVEN, stored_request
from dgpe.runs.identity.request import Folder, Request
from dgpe.runs.loop import RunLoop
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.stored import StoredRun
from dgpe.runs.results.verdict import conclude
from dgpe.runs.saving import Saver, TemporarySaver
from dgpe.runs.start import begin
from dgpe.store.checkpoints import Checkpoint
from dgpe.store.directory import RunDirectory, write_atomically
from dgpe.store.manifest import EVOLUTION_KIND, read_manifest
from dgpe.store.result import Result
from dgpe.store.scratch import Scratch

if TYPE_CHECKING:
    from jax.sharding import Mesh


def _is_run(source: ConfigLike | OpenedRun) -> TypeGuard[Folder | OpenedRun]:
    return isinstance(source, OpenedRun) or (isinstance(source, str | os.PathLike) and Path(source).is_dir())


def refinement(
    source: ConfigLike | OpenedRun,
    overrides: Overrides,
    out: Folder | None,
    run_code: bool,
    sections: Sequence[str] = GridAdapter.sections,
) -> Request:
    """Read the request of `dgpe refine`, or of another command that can change these sections of a run."""
    if not _is_run(source):
        return Request.on_grid(cast(ConfigLike, source), overrides, out)
    allowed = [f"{name}." for name in sections if name != "problem"]
    if any(not key.startswith(tuple(allowed)) for key in by_key(overrides)):
        keys = ", ".join(f"{prefix}*" for prefix in allowed)
        raise InputError(f"With a run, only {keys} keys can be set. To change the problem, give a config.")
    if isinstance(source, OpenedRun):
        request = request_of(source)
        folder = request.folder
    else:
        folder = Path(source).absolute()
        request = stored_request(RunDirectory(folder), run_code)
    if request.problem.bosons:
        raise InputError(
            "This run is the exact state of its particles, which no grid holds. For their mean field, give its config."
        )
    settings = {"problem": request.config.problem, "run": {"engine": "grid", "start_from": str(folder)}}
    settings["observables"] = explicit_settings(request.config).get("observables")
    return request.with_observables(read_config(settings, overrides)[0])


def request_of(opened: OpenedRun) -> Request:
    """Rebuild the request of a run in memory, in a temporary folder. Only code that this process gave it may run."""
    scratch = Scratch()
    folder = scratch.path / "source"
    opened._write_into(folder)
    own = opened._own_config
    return stored_request(RunDirectory(folder), own is not None, own)._replace(scratch=scratch)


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
    if request.problem.dimension <= 3 and not (result and result.is_stationary):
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
    return Request.on_grid(config, overrides, out)


def agreed_request(read: Callable[[], Request], out: Folder) -> Request:
    """Join the other ranks, and read the config on each. They must all be given the same."""
    if detect_launch(os.environ).size != 1:
        from dgpe.parallel.launch.cluster import join_cluster

        join_cluster()
    return on_all(read, lambda request: request.description() | {"the output folder": str(out)})


def check(request: Request, out: Folder | None, adapter: EngineAdapter) -> None:
    """Refuse now what `run` would refuse before it writes anything. All ranks call this together."""
    with ExitStack() as contexts:
        adapter.open(RunDirectory(out or Scratch().path), is_temporary=out is None)
        devices = Devices(adapter.cores(request), contexts, Progress(), None)
        if process_count() > 1:
            devices()
        on_all(lambda: adapter.check(adapter.restricted(request), devices))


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
        about_keys = unused_keys.warnings_about(request.config, adapter.unused_keys(request))
        adapter, request = _keeping_modes(adapter, adapter.restricted(request), directory, progress)
        devices = Devices(adapter.cores(request), contexts, progress, mesh)
        if adapter.always_uses_jax or process_count() > 1:
            devices()
        on_all(lambda: adapter.check(request, devices))
        with progress.timed("set-up"):
            start = on_leader(lambda: begin(adapter, request, directory, devices, progress))
        if isinstance(start, Result):
            start.warnings += [text for text in (*request.problem.warnings, *about_keys) if text not in start.warnings]
            return start

        config = Config(**{name: getattr(request.config, name) for name in AS_GIVEN}, **start.settings)
        if not is_temporary:  # only rank 0 sees such a folder
            request = request.with_run_key("start_from", start.origin)
        if not (request.problem.domain.lengths == start.box.lengths).all():
            request = request._replace(problem=replace(request.problem, domain=start.box))
        contexts.enter_context(one_blas_thread())
        engine = adapter.engine(request, config, start.state.arrays, devices, progress)
        saver = (TemporarySaver if is_temporary else Saver)(directory, adapter, config, start.state.step)
        loop = RunLoop(engine, saver, start.state, Watch(stop, config.run.max_seconds), progress)
        progress.snapshot = partial(_snapshot, engine, directory)
        contexts.callback(setattr, progress, "snapshot", None)
        ending, report = loop.carry_out(profile)

        result = Result(
            status=ending.status,
            reason=ending.reason,
            steps=engine.step,
            seconds=loop.seconds,
            method=adapter.name,
            devices=devices.count,
            processes=process_count(),
            warnings=[*request.problem.warnings, *about_keys, *adapter.warnings, *devices.warnings, *start.warnings],
            timings=dict(progress.timings),
            settings_digest=adapter.digest(config, request.problem),
        )
        conclude(result, report, request.problem, engine.energy_scale, config.run.accuracy)
        on_leader(lambda: _write_result(result, directory))
        return result


def _snapshot(engine: Engine, directory: RunDirectory) -> StoredRun:
    """Return a run's contents with its present state, of which each rank gets a whole copy."""
    arrays = {name: joined(one) if isinstance(one, Blocks) else np.array(one) for name, one in engine.arrays().items()}
    result = Result("interrupted", "the run is under way", engine.step, 0.0)
    state = Checkpoint(engine.step, 0.0, dict(arrays))
    return on_leader(lambda: StoredRun.around(directory, result))._replace(checkpoint=state)


def _keeping_modes(
    adapter: EngineAdapter, request: Request, directory: RunDirectory, progress: Progress
) -> tuple[EngineAdapter, Request]:
    """Turn a solve in a folder that has modes into a run of those. They stay, or are found for the new state."""
    section = on_leader(lambda: stored_modes(directory)) if type(adapter) is GridAdapter else None
    if section is None:
        return adapter, request
    progress.say("This folder has modes too, which are kept up to date.")
    return ModesAdapter(), request._replace(config=Config(**explicit_settings(request.config) | {"modes": section}))


def _write_result(result: Result, directory: RunDirectory) -> None:
    """A result without values does not put an end to one that has them."""
    directory.check_lock()
    if directory.result.exists() and not result.has_values:
        write_atomically(directory.earlier_result, directory.result.read_bytes())
    result.write(directory.result)
    if result.status != "interrupted":
        directory.partial_evaluation.unlink(missing_ok=True)

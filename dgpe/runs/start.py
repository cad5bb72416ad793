"""Where a run begins: afresh, or from its own checkpoint. All of this happens on rank 0 alone."""

from typing import NamedTuple

from dgpe.config.files import ConfigTree
from dgpe.config.schema import Config
from dgpe.engine import MeshSource
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.progress import Progress
from dgpe.runs.adapters.base import EngineAdapter, FreshStart
from dgpe.runs.identity.earlier_formats import inherited_faults
from dgpe.runs.identity.manifest import AS_GIVEN, check_resumable, check_same_problem, record_run, resumed_config
from dgpe.runs.identity.origin import check_same_origin, given_origin, with_own_origin
from dgpe.runs.identity.request import Request
from dgpe.store.checkpoints import Checkpoint
from dgpe.store.directory import RunDirectory
from dgpe.store.history import read_history
from dgpe.store.manifest import EVOLUTION_KIND, GRID_KIND, NETWORK_KIND, Manifest, read_manifest
from dgpe.store.result import Result, current_result
from dgpe.store.states import has_state, loss_of_state, read_state, set_aside_lost_state

NO_STEP = -1  # of a state that no checkpoint holds yet
_KINDS = {
    NETWORK_KIND: "a network run",
    GRID_KIND: "a grid run, as of `dgpe refine`",
    EVOLUTION_KIND: "a run of `dgpe evolve`",
}


class Start(NamedTuple):
    """What rank 0 tells the others about the run that they are to carry out."""

    settings: ConfigTree  # the completed config, without its problem, which may hold a function
    box: Domain
    state: Checkpoint
    origin: str | None  # the folder with the state that the run starts from: its own copy, if it has one
    warnings: list[str]


def begin(
    adapter: EngineAdapter, request: Request, directory: RunDirectory, mesh: MeshSource, progress: Progress
) -> Start | Result:
    """Lock and prepare the directory. A finished run gives its result instead, and is left as it is."""
    directory.check_usable()
    if not directory.manifest.exists():
        fresh = adapter.start_afresh(request, request.config, mesh, progress, is_new=True)
        directory.lock()
        if not directory.manifest.exists():  # unless another job came and went meanwhile
            return _commit_fresh(adapter, directory, fresh, None)
    directory.lock()
    manifest = read_manifest(directory)
    if manifest["kind"] != adapter.name:
        other = _KINDS[manifest["kind"]]
        raise InputError(f"{directory.path} holds {other}, which this would overwrite. Choose another folder.")
    check_same_problem(request, manifest)
    config = resumed_config(adapter, request, manifest)
    check_resumable(adapter, request, config, manifest)
    check_same_origin(adapter, request, directory, manifest, progress)
    request = with_own_origin(adapter, request, directory, manifest)

    if loss := loss_of_state(directory):
        fresh = adapter.start_afresh(request, config, mesh, progress, is_new=False)
        progress.warn(loss)
        progress.say(f"Solving afresh. Any earlier result is kept as {directory.earlier_result.name}.")
        set_aside_lost_state(directory)
        return _commit_fresh(adapter, directory, fresh, manifest)

    result = current_result(directory, manifest)
    if result and result.status != "interrupted" and result.settings_digest == adapter.digest(config, request.problem):
        progress.say("This run has finished already.")
        result.warnings += [text for text in inherited_faults(request, manifest, result) if text not in result.warnings]
        return result

    # The network checkpoints from its first step on. With a history and no checkpoint, reading reports their loss.
    must_have_state = not adapter.stores_compactly and len(read_history(directory.history)["step"]) > 0
    if has_state(directory) or must_have_state:
        state = read_state(directory, progress.warn)
        if arrays := adapter.resumable(config, request.problem, state.arrays, mesh):
            progress.say(f"Resuming from step {state.step}.")
            return _commit(adapter, directory, request, config, state._replace(arrays=arrays), manifest)
    fresh = adapter.start_afresh(request, config, mesh, progress, is_new=False)
    return _commit_fresh(adapter, directory, fresh, manifest)


def _commit_fresh(
    adapter: EngineAdapter, directory: RunDirectory, fresh: FreshStart, earlier: Manifest | None
) -> Start:
    return _commit(adapter, directory, fresh.request, fresh.config, Checkpoint(NO_STEP, 0.0, fresh.arrays), earlier)


def _commit(
    adapter: EngineAdapter,
    directory: RunDirectory,
    request: Request,
    config: Config,
    state: Checkpoint,
    earlier: Manifest | None,
) -> Start:
    """Record in the directory that this run is under way. A result with values stays until its successor is whole."""
    manifest = record_run(adapter, directory, request, config, earlier, is_resume=state.step != NO_STEP)
    if directory.result.exists() and not Result.read(directory.result).has_values:
        directory.result.unlink()
    settings = config.model_dump(exclude=set(AS_GIVEN), exclude_none=True)
    start_from = request.config.run.start_from if given_origin(adapter, request) else None
    origin = str(directory.first_state) if directory.first_state.exists() else start_from
    return Start(settings, request.problem.domain, state, origin, inherited_faults(request, manifest))

"""Where a run begins: afresh, or from its own checkpoint. Runs on rank 0 alone."""

from typing import Any, NamedTuple

from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.progress import Progress
from dgpe.runs.engines import Kind, Mesh
from dgpe.runs.manifest import check_resumable, check_same_problem, inherit, kept_faults, record_run
from dgpe.runs.request import Request
from dgpe.store.directory import RunDirectory
from dgpe.store.history import read_history
from dgpe.store.result import Result
from dgpe.store.states import Checkpoint, has_state, read_state


class Start(NamedTuple):
    settings: dict[str, Any]  # the completed config, without its problem, which may be a function
    box: Domain
    state: Checkpoint  # with the step −1 if it is no resume
    warnings: list[str]


def begin(kind: Kind, request: Request, directory: RunDirectory, mesh: Mesh, progress: Progress) -> Start | Result:
    """Lock and prepare the directory. A finished run gives its result, and is left as it is."""
    directory.check_usable()
    if not directory.manifest.exists():
        fresh, config, arrays = kind.afresh(request, request.config, mesh, True)
        directory.lock()
        if not directory.manifest.exists():  # unless another job came and went meanwhile
            return _commit(kind, fresh, directory, config, Checkpoint(-1, 0.0, arrays), None)
    directory.lock()
    manifest = directory.read_manifest()
    if manifest["kind"] != kind.name:
        other = "a network run" if manifest["kind"] == "network" else "a grid run, as of `dgpe refine`"
        raise InputError(f"{directory.path} holds {other}, which this would overwrite. Choose another folder.")
    check_same_problem(request, manifest)
    config, incomplete = inherit(request, manifest)
    if incomplete:
        config = kind.complete(config, request.problem)
    check_resumable(kind, config, request.problem, manifest)

    if directory.result.exists():
        result = Result.read(directory.result)
        if result.status != "interrupted" and result.settings_digest == kind.digest(config, request.problem):
            progress.say("This run has finished already.")
            result.warnings += [text for text in kept_faults(request, manifest) if text not in result.warnings]
            return result
    # A run that checkpoints from its first step on has lost them if it has a history and none.
    lost = not kind.compact and len(read_history(directory.history)["step"])
    if has_state(directory) or lost:
        state = read_state(directory, progress.warn)
        if arrays := kind.resumable(config, request.problem, state, mesh):
            progress.say(f"Resuming from step {state.step}.")
            return _commit(kind, request, directory, config, state._replace(arrays=arrays), manifest)
    request, config, arrays = kind.afresh(request, config, mesh, False)
    return _commit(kind, request, directory, config, Checkpoint(-1, 0.0, arrays), manifest)


def _commit(
    kind: Kind, request: Request, directory: RunDirectory, config: Config, state: Checkpoint, earlier: Any
) -> Start:
    manifest = record_run(kind, directory, request, config, earlier)
    directory.result.unlink(missing_ok=True)
    settings = config.model_dump(exclude={"problem"}, exclude_none=True)
    return Start(settings, request.problem.domain, state, kept_faults(request, manifest))

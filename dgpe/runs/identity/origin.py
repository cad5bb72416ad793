"""The state that a run started from, which is part of what the run is. The run keeps a copy of it."""

from pathlib import Path

import numpy as np

from dgpe.errors import InputError
from dgpe.progress import Progress
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.identity.request import Request
from dgpe.runs.results.opened import OpenedRun
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import Manifest, first_format

_COMPARED_POINTS = 2048
_ANOTHER_FOLDER = "choose another folder for a new run"


def given_origin(adapter: EngineAdapter, request: Request) -> RunDirectory | None:
    """Return the run that `run.start_from` names, unless that key has no effect."""
    start_from = request.config.run.start_from
    if start_from is None or "run.start_from" in adapter.unused_keys(request):
        return None
    return RunDirectory(request.folder / start_from)


def name_of(origin: RunDirectory) -> str:
    """Hash the place of a run, by which a command is recognised once that run is gone."""
    return digest(str(origin.path))[:16]


def check_same_origin(
    adapter: EngineAdapter, request: Request, directory: RunDirectory, manifest: Manifest, progress: Progress
) -> None:
    """Refuse to go on with a run that started from another state. To name the run itself means to go on with it."""
    given = given_origin(adapter, request)
    kept = directory.first_state
    if given is None:
        if kept.exists():
            progress.warn(f"The run in {directory.path} began from the state of another run, and keeps to that.")
    elif given.path in (directory.path, kept):
        return
    elif not kept.exists():
        if _began_without_origin(manifest):
            raise InputError(
                f"The run in {directory.path} did not start from the state of another run, so run.start_from would "
                f"have no effect. Leave that out to resume, or {_ANOTHER_FOLDER}."
            )
    elif not given.path.exists() and manifest.get("origin", name_of(given)) == name_of(given):
        progress.warn(f"{given.path} is not there. The run keeps to its copy of the state that it began from.")
    elif (distance := _distance(kept, given.path)) > adapter.origin_tolerance:
        raise InputError(
            f"The run in {directory.path} started from another state than run.start_from has now: they differ by "
            f"{distance:.2g} in norm. To resume it, give its own config.toml; or {_ANOTHER_FOLDER}."
        )


def with_own_origin(adapter: EngineAdapter, request: Request, directory: RunDirectory, manifest: Manifest) -> Request:
    """Point the request of a run that exists at the state that it began from, if any."""
    if directory.first_state.exists():
        return request.with_run_key("start_from", str(directory.first_state))
    given = given_origin(adapter, request)
    # A grid of format 1 cannot be resumed, and so does start from its own state.
    if given and given.path == directory.path and manifest["format"] > 1:
        return request.with_run_key("start_from", None)
    return request


def _began_without_origin(manifest: Manifest) -> bool:
    """Before format 3 no copy was kept, and in that format none beside a `run.guess`."""
    run = manifest["settings"].get("run", {})
    would_have_copy = first_format(manifest) > 3 or (first_format(manifest) == 3 and "guess" not in run)
    return would_have_copy and "start_from" not in run


def _distance(first: Path, second: Path) -> float:
    """Estimate ‖ψ₁ − ψ₂‖ for the states of two runs, with the constant phase between them that makes it least."""
    runs = [OpenedRun._open(path) for path in (first, second)]
    one, other = (
        (run._state.domain.dimension, run._state.components, f"{run.laboratory.get('length_unit_um', 0):.8g}")
        for run in runs
    )
    if one != other:
        return 2**0.5
    random = np.random.default_rng(0)
    parts = []
    for source in runs:  # each may have atoms where the other has none
        points, log_proposal = source._state.propose(_COMPARED_POINTS, random)
        parts.append([np.exp(run.log_psi(points).T - log_proposal / 2).ravel() for run in runs])
    own, others = (values / np.linalg.norm(values) for values in np.hstack(parts))
    overlap = np.vdot(others, own)
    return float(np.linalg.norm(own - np.exp(1j * np.angle(overlap)) * others))

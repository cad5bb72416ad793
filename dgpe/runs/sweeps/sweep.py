"""Carrying out a sweep: in one process, on ranks that each take some points, or as one task of a SLURM array."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from dgpe.config.files import ConfigLike, Overrides, by_key, read_config
from dgpe.errors import DgpeError
from dgpe.grid.adaptivity.resolution import first_basis
from dgpe.parallel.launch.launcher import array_task
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.ranks import each_alone, is_leader, on_leader, process_count, process_index
from dgpe.progress import Progress
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.evolution import EvolutionAdapter
from dgpe.runs.adapters.modes import ModesAdapter
from dgpe.runs.identity.request import Request, for_the_grid
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.stored import StoredRun
from dgpe.runs.solve import agreed_request, check, run
from dgpe.runs.sweeps.points import Chain, Place, Points, Results, folder_name
from dgpe.runs.sweeps.table import table
from dgpe.store.directory import RunDirectory, write_atomically
from dgpe.store.lock import FolderInUse
from dgpe.store.manifest import read_manifest
from dgpe.store.result import Result, current_result
from dgpe.store.scratch import Scratch

Draw = Callable[[Path, Points, Results], None]  # draws the results into a file
Origin = str | OpenedRun | None  # as `run.start_from` takes it

_KEYS_OF_ANOTHER_SPACE = ("problem.dimension", "problem.boundary", "problem.particles")
_MOST_POINTS_OF_ONE_RANK = 2**17  # on the first grid. A larger problem may need the memory of all.
_SECONDS_BETWEEN_TABLES = 10


class Sweep:
    """The runs for some points. Without `out`, nothing is kept."""

    def __init__(
        self, config: ConfigLike, overrides: Overrides, points: Points, out: Path | None, cold: bool, draw: Draw
    ) -> None:
        """Check every point, before the first is run. Unless `cold`, a run starts from the one before it in its row."""
        self.points = points
        self.out = out
        self._draw = draw
        others = {name: value for name, value in by_key(overrides).items() if name not in points.keys}
        self.requests = {
            place: agreed_request(
                partial(_read, config, others | points.settings(place), self._folder(place)), out or ""
            )
            for place in points
        }
        has_motion = next(iter(self.requests.values())).config.evolution is not None
        self._is_of_motions = has_motion and not any(key.startswith("modes.") for key in points.keys)
        if self._is_of_motions:
            for place, request in self.requests.items():
                check(request, self._folder(place), EvolutionAdapter())
        # Only the problem can change under a solved state; other keys are compared fairly from cold.
        last = points.keys[-1]
        keeps_space = last.startswith("problem.") and last not in _KEYS_OF_ANOTHER_SPACE
        has_levels = any(request.problem.level is not None for request in self.requests.values())
        self._is_warm = keeps_space and not cold and not self._is_of_motions and not has_levels
        self._task = array_task(os.environ) if out else None
        self._written_at = time.monotonic()

    def _adapter(self, request: Request) -> EngineAdapter | None:
        """Return that of a motion or of modes, if the config has their section."""
        if self._is_of_motions:
            return EvolutionAdapter()
        return ModesAdapter() if request.config.modes else None

    def _folder(self, place: Place) -> Path | None:
        return self.out / folder_name(place) if self.out else None

    def _shares(self, workers: int) -> list[list[Chain]]:
        """Where there are several minima, a row may follow one of them, and so stays whole.

        Nor is it cut into single points, none of which would have a neighbour to start from.
        """
        may_cut = 1 < workers <= len(self.points) / 2 and all(one.problem.is_convex for one in self.requests.values())
        return self.points.shares(workers, self._is_warm, keeps_rows=not may_cut)

    def _fits_one_rank(self, request: Request) -> bool:
        """The default number of walkers suits any devices."""
        if request.wants_grid or self._adapter(request):
            return first_basis(request.problem).size <= _MOST_POINTS_OF_ONE_RANK
        return "walkers" not in request.config.sampling.model_fields_set

    def _chains_of_this_job(self) -> list[Chain]:
        """A sweep of one key may be the task's own affair, so it goes on to whatever no other task has taken."""
        if self._task is None:
            return self._shares(1)[0]
        number, count, is_sure = self._task
        own, *others = (self._shares(count) * 2)[number : number + count]
        goes_on = len(self.points.keys) == 1 or not is_sure
        return own + [chain for share in others for chain in share if goes_on]

    def carry_out(self, stop: StopRequest, progress: Progress) -> Results:
        """Return the results so far. That of a run which was interrupted has that status."""
        work = partial(self._work, stop=stop, progress=progress)
        shares = self._shares(process_count())
        is_shared = process_count() > 1 and self._task is None and all(shares)
        if is_shared and on_leader(lambda: all(map(self._fits_one_rank, self.requests.values()))):
            progress.say(f"The {len(self.points)} points are shared among {len(shares)} ranks.")
            of_ranks = each_alone(partial(work, shares[process_index()], writes=is_leader()))
            results = {place: result for own in of_ranks for place, result in own.items()}
            for place in sorted(results.keys() - of_ranks[process_index()].keys()):
                self._report(place, results[place], progress)
        else:
            results = work(self._chains_of_this_job(), writes=is_leader())
        return on_leader(lambda: self._write(results, waits=True)) if self.out else results

    def _work(self, chains: Sequence[Chain], writes: bool, stop: StopRequest, progress: Progress) -> Results:
        results: Results = {}
        numbers = {place: number for number, place in enumerate(self.points, 1)}
        for chain in chains:
            neighbour: Origin = None
            for place in chain:
                progress.say(f"Run {numbers[place]} of {len(numbers)}: {self.points.describe(place)}")
                try:
                    results[place], state = self._solve(place, neighbour, stop, progress)
                except FolderInUse:
                    if self._task is None:
                        raise
                    progress.say("Another task has that run.")
                    break
                self._report(place, results[place], progress)
                if results[place].status == "interrupted":
                    return results
                neighbour = state or neighbour
                if self.out and writes and time.monotonic() - self._written_at > _SECONDS_BETWEEN_TABLES:
                    self._write(results, waits=False)
        return results

    def _report(self, place: Place, result: Result, progress: Progress) -> None:
        for warning in result.warnings:
            progress.warn(warning)
        if result.status == "max_steps":
            progress.advise(f"The run with {self.points.describe(place)} has not converged: {result.reason}.")

    def _solve(self, place: Place, neighbour: Origin, stop: StopRequest, progress: Progress) -> tuple[Result, Origin]:
        """Carry out one run. Return its result, and its state if it has found one."""
        request = self.requests[place]
        out = self._folder(place)
        if self._is_warm:
            has_begun_cold, kept = on_leader(partial(_earlier_start, out, request))
            if origin := None if has_begun_cold else kept or neighbour:
                request = request.with_run_key("guess", None).with_run_key("start_from", origin)
        scratch = Scratch()
        folder = out or on_leader(lambda: scratch.path)
        result = run(request, folder, stop, progress, adapter=self._adapter(request), is_temporary=out is None)
        if result.status in ("diverged", "interrupted") or not self._is_warm:
            return result, None
        if out:
            return result, str(out.absolute())
        stored = on_leader(lambda: StoredRun.read(RunDirectory(folder), progress.warn))
        return result, OpenedRun._of(stored, progress.warn, None)

    def _write(self, known: Results, waits: bool) -> Results:
        """Write the table and the picture, with what other workers have stored. Return all of those results."""
        assert self.out is not None
        with RunDirectory(self.out) as directory:
            while not _has_locked(directory):
                if not waits:
                    return known
                time.sleep(0.2)
            stored = {place: _stored_result(self._folder(place)) for place in self.points if place not in known}
            results = {place: result for place, result in stored.items() if result} | known
            ended = {place: result for place, result in results.items() if result.status != "interrupted"}
            if ended:
                write_atomically(self.out / "sweep.csv", table(self.points, ended))
                self._draw(self.out / "sweep.png", self.points, ended)
        self._written_at = time.monotonic()
        return results


def _read(source: ConfigLike, overrides: Overrides, out: Path | None) -> Request:
    config, folder = read_config(source, overrides)
    return Request.of(for_the_grid(config) if config.modes or config.evolution else config, folder, out)


def _has_locked(directory: RunDirectory) -> bool:
    try:
        directory.lock()
    except FolderInUse:
        return False
    return True


def _stored_result(folder: Path | None) -> Result | None:
    """Return the result of a run that has ended."""
    with suppress(DgpeError):
        directory = RunDirectory(folder or "")
        result = current_result(directory, read_manifest(directory))
        return result if result and result.status != "interrupted" else None
    return None


def _earlier_start(folder: Path | None, request: Request) -> tuple[bool, str | None]:
    """Tell whether a run has begun without a neighbour, and give any copy that it has of a neighbour's state.

    It keeps to either, even if the points are now shared in another way, or its neighbour has been refined since.
    """
    directory = RunDirectory(folder) if folder else None
    if directory is None or not directory.manifest.exists():
        return False, None
    run_settings = read_manifest(directory)["settings"].get("run", {})
    has_own_guess = request.config.run.guess is not None and "guess" in run_settings
    kept = str(directory.first_state) if directory.first_state.exists() else None
    return has_own_guess or "start_from" not in run_settings, kept


def run_sweep(
    config: Path,
    overrides: Sequence[str],
    parameters: str | Sequence[str],
    values: str | Sequence[str],
    out: Path,
    cold: bool,
    stop: StopRequest,
    progress: Progress,
    draw: Draw,
) -> tuple[str, int]:
    """Carry out `dgpe sweep`, for one key or for several. Return the table and the exit status."""
    points = Points.from_flags(*([flag] if isinstance(flag, str) else flag for flag in (parameters, values)))
    results = Sweep(config, overrides, points, out, cold, draw).carry_out(stop, progress)
    ended = {place: result for place, result in results.items() if result.status != "interrupted"}
    for pause in [result for result in results.values() if result.status == "interrupted"][:1]:
        progress.say(f"Interrupted: {pause.reason}.")
    if len(ended) < len(points):
        progress.say(f"{len(ended)} of {len(points)} runs have ended so far.")
    return table(points, ended), max((result.exit_status for result in results.values()), default=0)

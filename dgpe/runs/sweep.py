"""A run for each value of one key, each started from the one before."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dgpe.config.files import ConfigLike, Overrides, by_key, parse_value
from dgpe.errors import InputError
from dgpe.limits import MAX_SWEEP_VALUES
from dgpe.model.results.report import EXTRAS, QUANTITIES
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.ranks import on_leader
from dgpe.progress import Progress
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.evolution import EvolutionAdapter
from dgpe.runs.adapters.modes import ModesAdapter
from dgpe.runs.identity.request import Request
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.stored import StoredRun
from dgpe.runs.solve import agreed_request, check, run
from dgpe.store.directory import RunDirectory, write_atomically
from dgpe.store.history import to_csv
from dgpe.store.result import UNKNOWN, Result
from dgpe.store.scratch import Scratch

SweptValue = float | str | list
Point = tuple[SweptValue, Result]
Draw = Callable[[Path, str, list[Point]], None]  # draws the points of a key into a file
Cell = SweptValue | None

_KEYS_OF_ANOTHER_SPACE = ("problem.dimension", "problem.boundary")


class Sweep:
    """The runs for the values of one key. Run number n lives in `out`/n, so that values can be appended later."""

    def __init__(
        self, config: ConfigLike, overrides: Overrides, key: str, values: list[SweptValue], out: Path | None
    ) -> None:
        """Check every value, before the first is run. Without `out`, nothing is kept."""
        if not 1 <= len(values) <= MAX_SWEEP_VALUES:
            raise InputError(f"A sweep needs 1 to {MAX_SWEEP_VALUES} values, such as 10, 20 and 50.")
        self.key = key
        self.values = values
        self.out = out
        others = {name: value for name, value in by_key(overrides).items() if name != key}
        self.requests = [
            agreed_request(partial(Request.read, config, others | {key: value}, self._folder(index)), out or "")
            for index, value in enumerate(values)
        ]
        if self._is_of_motions:
            for index, request in enumerate(self.requests):
                check(request, self._folder(index), EvolutionAdapter())

    @property
    def _is_of_motions(self) -> bool:
        return self.requests[0].config.evolution is not None and not self.key.startswith("modes.")

    def _adapter(self, request: Request) -> EngineAdapter | None:
        """Return that of a motion or of modes, if the config has their section."""
        if self._is_of_motions:
            return EvolutionAdapter()
        return ModesAdapter() if request.config.modes else None

    def _folder(self, index: int) -> Path | None:
        return self.out / f"{index:03}" if self.out else None

    def carry_out(
        self, cold: bool, stop: StopRequest, progress: Progress, draw: Draw
    ) -> tuple[list[Point], Result | None]:
        """Return the points that are finished and, if the sweep was interrupted, the result of the run that was.

        Unless `cold`, each run starts from the last state before it. A motion never does.
        """
        # Only the problem can change under a solved state; other keys are compared fairly from cold.
        is_warm = not cold and self.key.startswith("problem.") and self.key not in _KEYS_OF_ANOTHER_SPACE
        is_warm &= not self._is_of_motions
        points: list[Point] = []
        neighbour: str | OpenedRun | None = None
        for index, (value, request) in enumerate(zip(self.values, self.requests)):
            progress.say(f"Run {index + 1} of {len(self.values)}: {self.key} = {value}")
            folder = self._folder(index)
            if neighbour and is_warm:
                origin = on_leader(partial(_kept_origin, folder)) or neighbour
                request = request.with_run_key("guess", None).with_run_key("start_from", origin)
            result, state = _solve(request, self._adapter(request), folder, stop, progress)
            for warning in result.warnings:
                progress.warn(warning)
            if result.status == "interrupted":
                return points, result
            if result.status == "max_steps":
                progress.advise(f"The run with {self.key} = {value} has not converged: {result.reason}.")
            neighbour = state or neighbour
            points.append((value, result))
            if self.out:
                on_leader(partial(_write, self.out, self.key, points, draw))
        return points, None


def _kept_origin(folder: Path | None) -> str | None:
    """Return the state that a run began from, which it keeps to even if its neighbour has been refined since."""
    kept = RunDirectory(folder).first_state if folder else None
    return str(kept) if kept and kept.exists() else None


def _solve(
    request: Request, adapter: EngineAdapter | None, out: Path | None, stop: StopRequest, progress: Progress
) -> tuple[Result, str | OpenedRun | None]:
    """Carry out one run. Return its result, and its state as `run.start_from` takes it, if it has found one."""
    scratch = Scratch()
    folder = out or on_leader(lambda: scratch.path)
    result = run(request, folder, stop, progress, adapter=adapter, is_temporary=out is None)
    if result.status in ("diverged", "interrupted"):
        return result, None
    if out:
        return result, str(out.absolute())
    stored = on_leader(lambda: StoredRun.read(RunDirectory(folder), progress.warn))
    return result, OpenedRun._of(stored, progress.warn, None)


def run_sweep(
    config: Path,
    overrides: Sequence[str],
    parameter: str,
    values: str,
    out: Path,
    cold: bool,
    stop: StopRequest,
    progress: Progress,
    draw: Draw,
) -> tuple[str, int]:
    """Carry out `dgpe sweep`, whose `values` are separated by commas. Return the table and the exit status."""
    words = _split(values)
    if not all(words):
        raise InputError(f"--values needs 1 to {MAX_SWEEP_VALUES} values, separated by commas, such as 10,20,50.")
    sweep = Sweep(config, overrides, parameter, list(map(parse_value, words)), out)
    points, pause = sweep.carry_out(cold, stop, progress, draw)
    if pause:
        progress.say(f"Interrupted: {pause.reason}.")
        return _table(parameter, points), pause.exit_status
    return _table(parameter, points), max(result.exit_status for _, result in points)


def _split(values: str) -> list[str]:
    """Split at the commas that are outside brackets, so that a value can be a list or a formula."""
    words = [""]
    depth = 0
    for letter in values:
        if letter in "([":
            depth += 1
        elif letter in ")]":
            depth -= 1
        if letter == "," and depth <= 0:
            words.append("")
        else:
            words[-1] += letter
    return [word.strip() for word in words]


def columns(result: Result) -> dict[str, Any]:
    """Name every estimate by its column in the table. Those of a component or a mode end in its number."""
    listed = {f"{name[:-1]}_{j}": one for name, values in result.report.lists.items() for j, one in enumerate(values)}
    for number, mode in enumerate(result.report.facts.get("modes", [])):
        listed |= {f"{name}_{number}": mode[name] for name in ("frequency", "growth_rate")}
    return result.report.estimates | listed | result.laboratory


def _write(out: Path, parameter: str, points: list[Point], draw: Draw) -> None:
    with RunDirectory(out) as directory:
        directory.lock()
        write_atomically(out / "sweep.csv", _table(parameter, points))
        draw(out / "sweep.png", parameter, points)


def _table(parameter: str, points: list[Point]) -> str:
    by_run = [columns(result) for _, result in points]
    numbered = {name for estimates in by_run for name in estimates if re.search(r"_\d+$", name)}
    listed = sorted(numbered, key=lambda name: (name.rpartition("_")[0], len(name), name))
    optional = ("chemical_potential_hz", "rms_radius_um", *EXTRAS, *listed)
    names = [
        *QUANTITIES,
        "peak_density",
        *(name for name in optional if any(name in estimates for estimates in by_run)),
    ]
    counts = [
        name
        for name in ("time", "vortices", "circulation", "minima", "stability")
        if any(name in r.report.facts for _, r in points)
    ]
    rows: list[list[Cell]] = [
        [parameter, "status", "steps", *(name + end for name in names for end in ("", "_error")), *counts, "warnings"]
    ]
    for (value, result), estimates in zip(points, by_run):
        numbers = [number for name in names for number in estimates.get(name, UNKNOWN)]
        facts = result.report.facts | {"minima": len(result.report.facts.get("minima", []))}
        rows.append([value, result.status, result.steps, *numbers, *map(facts.get, counts), " ".join(result.warnings)])
    return to_csv([[_as_text(cell) for cell in row] for row in rows])


def _as_text(cell: Cell) -> Cell:
    """A spreadsheet would run text that begins like a formula."""
    return "'" + cell if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell

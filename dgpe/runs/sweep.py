"""A run for each value of one key, each started from the one before."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dgpe.config.files import explicit_settings, parse_value, with_value
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.limits import MAX_SWEEP_VALUES
from dgpe.model.report import EXTRAS, QUANTITIES
from dgpe.parallel.ranks import on_leader
from dgpe.parallel.signals import StopRequest
from dgpe.progress import Progress
from dgpe.runs.modes_adapter import ModesAdapter
from dgpe.runs.request import Request
from dgpe.runs.solve import agreed_request, for_grid, run
from dgpe.store.directory import RunDirectory, write_atomically
from dgpe.store.history import to_csv
from dgpe.store.result import UNKNOWN, Result

SweptValue = float | str | list
Point = tuple[SweptValue, Result]
Draw = Callable[[Path, str, list[Point]], None]  # draws the points of a key into a file
Cell = SweptValue | None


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
    """Solve for each of the comma-separated `values` of the key `parameter`. Return the table and the exit status.

    Run number n lives in `out`/n, so values can be appended later. Unless `cold`, each starts from the one before.
    """
    words = _split(values)
    if not all(words) or len(words) > MAX_SWEEP_VALUES:
        raise InputError(f"--values needs 1 to {MAX_SWEEP_VALUES} values, separated by commas, such as 10,20,50.")
    # Every value is checked before the first is run.
    requests = [
        agreed_request(partial(Request.read, config, [*overrides, f"{parameter}={word}"], out / f"{index:03}"), out)
        for index, word in enumerate(words)
    ]
    # Only the problem can change under a solved state; other keys are compared fairly from cold.
    warm = not cold and parameter.startswith("problem.") and parameter not in ("problem.dimension", "problem.boundary")
    points: list[Point] = []
    neighbour: Path | None = None
    for index, (word, request) in enumerate(zip(words, requests)):
        progress.say(f"Run {index + 1} of {len(words)}: {parameter} = {word}")
        folder = out / f"{index:03}"
        if neighbour and warm:
            settings = with_value(explicit_settings(request.config), "run.start_from", str(neighbour.absolute()))
            settings["run"].pop("guess", None)
            request = request._replace(config=Config(**settings))
        adapter = ModesAdapter() if request.config.modes else None
        result = run(
            for_grid(request, adapter.sections) if adapter else request, folder, stop, progress, adapter=adapter
        )
        for warning in result.warnings:
            progress.warn(warning)
        if result.status == "interrupted":
            progress.say(f"Interrupted: {result.reason}.")
            return _table(parameter, points), result.exit_status
        neighbour = neighbour if result.status == "diverged" else folder
        points.append((parse_value(word), result))
        on_leader(lambda: _write(out, parameter, points, draw))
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
        for name in ("vortices", "circulation", "minima", "stability")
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

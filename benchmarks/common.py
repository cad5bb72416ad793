"""Cases, references, runs in processes of their own, and tables."""

import json
import os
import queue
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "a320bad"
LAST_RELEASE = "5454b0d"
FOLDERS = [Path(__file__).parent / name for name in ("cases", "physics", "inputs", "terms")]
NATURAL, PARTICLES = (Path(__file__).parent / name for name in ("natural", "particles"))
REFERENCES, PHYSICS, INPUTS, TERM_CASES = (json.loads((folder / "references.json").read_text()) for folder in FOLDERS)
MODE_CASES, MOTION_CASES = (
    json.loads((ROOT / "benchmarks" / name / "references.json").read_text()) for name in ("modes", "evolution")
)


class Finished(NamedTuple):
    folder: Path
    result: dict
    seconds: float  # of the whole process
    gigabytes: float  # its peak resident memory

    def value(self, name):
        value = self.result.get(name, {}).get("value")
        return np.nan if value is None else value

    def error(self, name, reference):
        """Signed, and relative to the reference."""
        return (self.value(name) - reference[name]) / abs(reference[name])


def case_file(name):
    return next(
        path
        for folder in (*FOLDERS, NATURAL, PARTICLES, Path(__file__).parent / "manufactured", ROOT / "configs")
        if (path := folder / f"{name}.toml").exists()
    )


def motion_case(name):
    return ROOT / "benchmarks" / "evolution" / f"{name}.toml"


def mode_case(name):
    return ROOT / "benchmarks" / "modes" / f"{name}.toml"


def unpack_release(folder, commit=FIRST_RELEASE):
    """The sources of a release, from git."""
    with tarfile.open(fileobj=BytesIO(subprocess.check_output(["git", "archive", commit], cwd=ROOT))) as archive:
        archive.extractall(folder / "release", filter="data")
    return folder / "release"


def network_settings(request):
    """With every default derived. JAX is imported late, since a child's peak memory starts at its parent's."""
    from dgpe.config.files import with_defaults
    from dgpe.network.initialisation import start
    from dgpe.network.settings import Settings as NetworkSettings
    from dgpe.runs.adapters.network import _with_surveyed_defaults

    config, problem = request.config, request.problem
    surveyed = start.survey_of(problem)
    config = with_defaults(config, {"ansatz": {"kind": start.choose_kind(config.ansatz, problem, surveyed)}})
    if config.ansatz.kind == "graph":
        surveyed = start.symmetrised(problem, surveyed)
    return NetworkSettings.of(_with_surveyed_defaults(config, problem, surveyed))


def run_dgpe(config, folder, *settings, prefix=(), flags=(), command="run"):
    """dgpe in its own process. A folder that this has filled before is read back, not run again."""
    record = folder.with_name(folder.name + ".process.json")
    if not record.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        words = [*prefix, sys.executable, "-m", "dgpe", command, str(config), "--out", str(folder), *flags]
        start = time.monotonic()
        with folder.with_name(folder.name + ".log").open("w") as log:
            process = subprocess.Popen([*words, *(f"--set={entry}" for entry in settings)], stdout=log, stderr=log)
            usage = os.wait4(process.pid, 0)[2]
        if not (folder / "result.json").exists():
            raise RuntimeError(f"The run failed; see {log.name}")
        record.write_text(json.dumps([time.monotonic() - start, usage.ru_maxrss * 1024 / 1e9]))
    return Finished(folder, json.loads((folder / "result.json").read_text()), *json.loads(record.read_text()))


def in_parallel(function, items, jobs):
    """Yield `function(item, prefix)` in order. With several jobs, `prefix` pins a command to a core of its own."""
    cores = queue.Queue()
    for core in sorted(os.sched_getaffinity(0))[:jobs]:
        cores.put(core)

    def pinned(item):
        core = cores.get()
        try:
            return function(item, ("taskset", "-c", str(core)) if jobs > 1 else ())
        finally:
            cores.put(core)

    with ThreadPoolExecutor(jobs) as pool:
        yield from pool.map(pinned, items)


def grid_points(exact):
    """The points of a refined solution's grid, and its density there."""
    basis = exact._state.basis
    points = np.stack(np.meshgrid(*(axis.points for axis in basis.axes), indexing="ij"), axis=-1)
    return points.reshape(-1, len(basis.shape)), exact._state.cell_shares.ravel() / basis.cell


def density_error(solution, exact):
    """The relative L² distance from a refined solution."""
    points, density = grid_points(exact)
    return np.linalg.norm(solution.density(points) - density) / np.linalg.norm(density)


def row(*cells):
    """A line of a Markdown table."""

    def text(cell):
        if not isinstance(cell, float):
            return str(cell)
        return "" if np.isnan(cell) else f"{cell:.1e}" if 0 < abs(cell) < 0.01 else f"{cell:.3g}"

    return "| " + " | ".join(map(text, cells)) + " |"


def header(*names):
    return row(*names) + "\n" + "|---" * len(names) + "|"


def term_numbers(problem, name):
    """The numbers of the term with this name, or none if the problem lacks it."""
    return next((term.numbers() for term in problem.terms if term.name == name), {})

"""The grid engine from the smallest sizes to the largest."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import REFERENCES, ROOT, case_file, unpack_release
from benchmarks.speed.figure import Figure

MPIRUN = Path(sys.executable).with_name("mpirun")


def small(out):
    """Whole processes, in turns with the first release, which is taken from git."""
    root, release = ROOT, unpack_release(out)

    def seconds(case, source, name):
        variables = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(out / f"cache-{name}")}
        command, start = (
            [sys.executable, "-P", "-m", "dgpe", "refine", case_file(case), "-o", out / name],
            time.perf_counter(),
        )
        subprocess.run(command, env=variables, check=True, capture_output=True)
        return time.perf_counter() - start

    for case in ("lattice2d", "lattice3d"):
        sources = (root, release)
        laps = np.array([[seconds(case, one, f"{case}-{lap}-{one.name}") for one in sources] for lap in range(6)])[1:]
        detail = "{:.2f} and {:.2f} s".format(*np.median(laps, axis=0))
        yield Figure(
            f"`dgpe refine` over the first release's, `{case}`", np.median(laps[:, 0] / laps[:, 1]), None, 1.3, detail
        )


def solved(*arguments, prefix=()):
    command = [*prefix, sys.executable, "-m", "benchmarks.grid.large", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def large(_):
    half, whole = (solved("lattice3d", f"{n},{n},{n}") for n in (127, 255))
    error = abs(whole["energy"] / REFERENCES["lattice3d"]["energy"] - 1)
    detail = f"{whole['gigabytes']:.1f} GB; {whole['steps']} steps in {whole['seconds']:.0f} s, to {error:.0e}"
    yield Figure("Arrays held by a solve on 256³ cells", whole["arrays"], None, 20, detail)
    detail = f"{whole['step']:.2f} and {half['step']:.2f} s"
    yield Figure("An iteration on 256³ over one on 128³", whole["step"] / half["step"], None, 11, detail)


def slabs(_):
    prefixes = [[MPIRUN, "-bind-to", "core", "-n", count] for count in "12"]
    laps = np.array([[solved("lattice3d", "191,191,191", 8, prefix=one)["step"] for one in prefixes] for _ in range(3)])
    detail = "{:.2f} and {:.2f} s an iteration".format(*np.median(laps, axis=0))
    yield Figure("Speed-up of two ranks over one, on 192³", np.median(laps[:, 0] / laps[:, 1]), 1.5, None, detail)


def iteration(_):
    found = json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.grid.iteration"], text=True))
    means, seconds = min(found["transforms"].items(), key=lambda entry: entry[1])
    detail = f"{1e3 * found['iteration']:.0f} and {1e3 * seconds:.0f} ms, by {means}"
    yield Figure("An iteration on 128³ over four transforms", found["iteration"] / seconds, None, 2.5, detail)

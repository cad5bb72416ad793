"""Whole processes on all cores, in turns with the last release: the time, and whether the energy is the same.

LAPS sets the repeats, each with another seed. The network compiles in the first, and has its cache in the others.
"""

import json
import math
import os

import numpy as np

from benchmarks.common import LAST_RELEASE, ROOT, unpack_release
from benchmarks.speed.figure import Figure
from benchmarks.speed.waiting import LAPS, until_result

ENGINES = {
    "grid": (
        "lattice2d",
        "lattice3d",
        "immiscible2d",
        "spinor1d",
        "stripes1d",
        "dipolar3d",
        "droplet3d",
        "vortices7",
        "vortices8",
    ),
    "network": ("harmonic2d", "coupled8d", "miscible2d"),
}


def last_release(out):
    """CASES, if set, picks some of the cases."""
    sources = {"old": unpack_release(out, LAST_RELEASE), "new": ROOT}
    for engine, cases in ENGINES.items():
        for case in cases:
            if case in os.environ.get("CASES", case).split():
                yield compared(sources, out, engine, case)


def compared(sources, out, engine, case):
    seconds = {age: [] for age in sources}
    distances = []
    for lap in range(LAPS):
        energies = []
        for age, source in sources.items():
            folder = out / age / f"{case}-{lap}"
            settings = (f"run.engine={engine}", f"run.seed={lap}")
            seconds[age].append(until_result(source, case, folder, out / age / "cache", *settings))
            energies.append(json.loads((folder / "result.json").read_text("utf-8"))["energy"])
        old, new = energies
        distances.append(abs(new["value"] - old["value"]) / math.hypot(old["error"], new["error"]))
    old, new = np.sum(seconds["old"]), np.sum(seconds["new"])
    detail = f"{new / LAPS:.1f} s, from {old / LAPS:.1f} s; the energies differ by {max(distances):.2f} bars at most"
    return Figure(f"Time over the last release's, `{case}` on the {engine}", new / old, None, 1.05, detail)

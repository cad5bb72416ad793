"""Whole processes on all cores, in turns with the last release: the time, and whether the energy is the same.

LAPS sets the repeats, each with another seed. The network compiles in the first, and has its cache in the others.
That release needs a library of the extra `benchmarks`.
"""

import json
import math
import os
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np

import dgpe
from benchmarks.common import LAST_RELEASE, ROOT, unpack_release
from benchmarks.speed.figure import Figure
from benchmarks.speed.waiting import LAPS, until_result

# The cases of each command. `run` takes the network.
COMMANDS = {
    "refine": (
        *("strong1d", "lattice2d", "lattice3d", "immiscible2d", "spinor1d", "stripes1d", "dipolar3d", "droplet3d"),
        *("vortices7", "vortices8", "vortices19"),
    ),
    "modes": ("dark-soliton1d", "thomas-fermi2d", "vortex-pair2d"),
    "evolve": ("ramp1d", "rabi-pulse1d", "trap-quench2d", "expansion2d", "spin-up2d"),
    "run": ("harmonic2d", "coupled8d", "miscible2d", "ridges6d", "two-humps8d"),
}


def last_release(out):
    """CASES, if set, picks some of the cases."""
    sources = {"old": unpack_release(out, LAST_RELEASE), "new": ROOT}
    for source in sources.values():  # so that Python has compiled its modules
        subprocess.run([sys.executable, "-m", "compileall", "-q", source / "dgpe"], check=True)
    for command, cases in COMMANDS.items():
        for case in cases:
            if case in os.environ.get("CASES", case).split():
                yield compared(sources, out, command, case)


def long_ramp(_):
    """From the call of `dgpe.evolve` until time has begun to pass, which includes the ground state."""
    problem = {"dimension": 1, "beta": 10, "potential": "x^2/2", "domain": [-8, 8]}

    class Stepping(Exception):
        pass

    def stop(row):
        if row.get("time"):
            raise Stepping

    def until_first_step(points):
        times = np.linspace(0, 10, points)
        ramp = {"times": times, "values": 10 + np.random.default_rng(0).random(points)}
        start = time.perf_counter()
        with suppress(Stepping):
            dgpe.evolve({"problem": problem, "evolution": {"duration": 10, "changes": {"beta": ramp}}}, callback=stop)
        return time.perf_counter() - start

    _, short, long = map(until_first_step, (2, 2, 1000))
    detail = f"{long:.2f} and {short:.2f} s"
    yield Figure("Wait for a ramp of 1,000 points over one of two", long / short, None, 5, detail)


def compared(sources, out, command, case):
    seconds = {age: [] for age in sources}
    distances = []
    for lap in range(LAPS):
        energies = []
        for age, source in sources.items():
            folder = out / age / f"{case}-{lap}"
            settings = (f"run.seed={lap}", *["run.engine=network"] * (command == "run"))
            seconds[age].append(until_result(source, case, folder, out / age / "cache", *settings, command=command))
            energies.append(json.loads((folder / "result.json").read_text("utf-8"))["energy"])
        old, new = energies
        distances.append(abs(new["value"] - old["value"]) / math.hypot(old["error"], new["error"]))
    old, new = np.sum(seconds["old"]), np.sum(seconds["new"])
    detail = f"{new / LAPS:.1f} s, from {old / LAPS:.1f} s; the energies differ by {max(distances):.2f} bars at most"
    return Figure(f"Time over the last release's, `dgpe {command}` of `{case}`", new / old, None, 1.05, detail)

"""How long a user waits: whole processes on all cores, in turns with the first release. LAPS sets the repeats."""

import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.common import ROOT, case_file, mode_case, motion_case, unpack_release
from benchmarks.speed.figure import Figure
from dgpe.store.history import read_history

LAPS = int(os.environ.get("LAPS", 3))
# A case, and then another formula, box and β.
NEXT_TRAPS = {
    "harmonic2d": ("problem.potential=(x^2 + 2*y^2)/2 + x^4/40", "problem.domain=[-7, 9]", "problem.beta=120"),
    "coupled8d": ("problem.potential=r^2/2 + x1^2 + x2*x3/3", "problem.domain=[-8, 8]", "problem.beta=3000"),
}


def launch(source, case, folder, cache, *settings, command="run"):
    file = {"modes": mode_case, "evolve": motion_case}.get(command, case_file)(case)
    command = [sys.executable, "-P", "-m", "dgpe", command, file, "-o", folder]
    variables = os.environ | {"PYTHONPATH": str(source), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([*command, *(f"--set={entry}" for entry in settings)], env=variables, **quiet)


def until_result(*arguments, command="run"):
    start = time.perf_counter()
    if launch(*arguments, command=command).wait():
        raise RuntimeError(f"The run failed: {arguments}")
    return time.perf_counter() - start


def until_next_step(source, case, folder, cache):
    """The process is then asked to stop."""

    def steps():
        return len(read_history(folder / "history.csv")["step"])

    before, start = steps(), time.perf_counter()
    with launch(source, case, folder, cache) as process:
        while steps() <= before:
            if process.poll() is not None:
                raise RuntimeError(f"The run in {folder} ended early.")
            time.sleep(0.03)
        seconds = time.perf_counter() - start
        process.terminate()
    return seconds


def compared(name, target, out, seconds):
    """`seconds(source, folder, lap)` is timed for each version, which has the folder to itself."""
    sources = {"old": unpack_release(out), "new": ROOT}
    old, new = np.array([[seconds(sources[age], out / age, lap) for age in sources] for lap in range(LAPS)]).T
    return Figure(name, np.median(old / new), target, None, f"{np.median(new):.1f} s, from {np.median(old):.1f} s")


def cold(out):
    for case in ("lattice2d", "lattice3d", "coupled8d", "chain8d"):

        def seconds(source, own, lap, case=case):
            return until_result(source, case, own / f"{case}-{lap}", own / f"cache-{case}-{lap}", f"run.seed={lap}")

        yield compared(f"Speed-up over the first release with an empty cache, `{case}`", 2, out, seconds)


def next_trap(out):
    for case, changes in NEXT_TRAPS.items():

        def seconds(source, own, lap, case=case, changes=changes):
            if not lap:
                until_result(source, case, own / case, own / "cache")
            shifted = f"{changes[0]} + {lap + 1}*x1/50"
            return until_result(source, case, own / f"{case}-{lap}", own / "cache", shifted, *changes[1:])

        yield compared(f"The same for another formula, box and β after `{case}`", 4, out, seconds)


def resume(out):
    def seconds(source, own, lap):
        return [until_next_step(source, "lattice2d", own / "run", own / "cache") for _ in range(1 + (not lap))][-1]

    yield compared("The same for a resume of `lattice2d`, to its first step", 4, out, seconds)

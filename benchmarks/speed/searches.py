"""Searches on the grid as whole processes with an empty cache. LAPS sets the repeats, each with another seed."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import LAST_RELEASE, ROOT, case_file, unpack_release
from benchmarks.speed.figure import Figure
from benchmarks.speed.waiting import LAPS

# Each case, with its settings and the speed-up that is wanted.
CASES = {
    "vortices19": ((), 4),
    "vortex-lines3d": ((), 4),
    "supersolid3d": ((), 4),
    "vortices100": (("run.starts=4",), 4),
    "lattice2d": ((), 1),
    "lattice3d": ((), 1),
    "spinor1d": ((), 1),
}


def refine(source, case, folder, *settings, prefix=()):
    """Return the seconds and the energy."""
    command = [*prefix, sys.executable, "-P", "-m", "dgpe", "refine", case_file(case), "-o", folder]
    variables = os.environ | {"PYTHONPATH": str(source), "JAX_COMPILATION_CACHE_DIR": f"{folder}-cache"}
    start = time.perf_counter()
    subprocess.run(
        [*command, *(f"--set={entry}" for entry in settings)], env=variables, check=True, capture_output=True
    )
    seconds = time.perf_counter() - start
    return seconds, json.loads((folder / "result.json").read_text("utf-8"))["energy"]["value"]


def searches(out):
    """In turns with the last release, on all cores. CASES, if set, picks some of the cases."""
    sources = {"old": unpack_release(out, LAST_RELEASE), "new": ROOT}
    for age, source in sources.items():  # so that Python has compiled its modules
        refine(source, "lattice2d", out / age / "first")
    for case in os.environ.get("CASES", " ".join(CASES)).split():
        settings, target = CASES[case]
        laps = LAPS if target > 1 else 5 * LAPS
        runs = [
            [
                refine(source, case, out / age / f"{case}-{lap}", f"run.seed={lap}", *settings)
                for age, source in sources.items()
            ]
            for lap in range(laps)
        ]
        seconds, energies = np.moveaxis(runs, 2, 0)
        old, new = seconds.mean(axis=0)
        old_hits, new_hits = (energies < energies.min() + 1e-7 * abs(energies.min())).sum(axis=0)
        detail = f"{new:.3g} s, from {old:.3g} s; the lowest energy with {new_hits} and {old_hits} of {laps} seeds"
        yield Figure(f"Speed-up over the last release, `{case}`", old / new, target, None, detail)


def side_by_side(out):
    """Two solves at once, neither pinned, over one alone on one core."""
    one_core = ("taskset", "-c", str(min(os.sched_getaffinity(0))))
    for case in ("vortices19", "vortex-lines3d"):
        alone = []
        together = []
        for lap in range(LAPS):
            folders = [out / f"{case}-{lap}-{name}" for name in ("alone", "left", "right")]
            alone.append(refine(ROOT, case, folders[0], prefix=one_core)[0])
            with ThreadPoolExecutor(2) as pool:
                runs = [pool.submit(refine, ROOT, case, folder) for folder in folders[1:]]
            together.append(max(run.result()[0] for run in runs))
        detail = f"{np.mean(together):.3g} and {np.mean(alone):.3g} s"
        yield Figure(f"Two solves side by side over one, `{case}`", sum(together) / sum(alone), None, 1.2, detail)

"""Searches on the grid as whole processes with an empty cache. LAPS sets the repeats, each with another seed."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import ROOT, case_file
from benchmarks.speed.figure import Figure
from benchmarks.speed.waiting import LAPS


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

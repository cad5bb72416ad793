"""Two MPI ranks against one."""

import os
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import case_file, run_dgpe
from benchmarks.speed.figure import Figure
from dgpe.store.history import read_history

WALKERS, ITERATIONS, REFRESH = 16_000, 15, 6
SETTINGS = (
    *(f"sampling.walkers={WALKERS}", "sampling.burn_in=1", "evaluation.samples=4096", f"run.max_steps={REFRESH + 2}"),
    *("optimizer.pcg_tolerance=0", f"optimizer.pcg_iterations={ITERATIONS}", f"optimizer.refresh_every={REFRESH}"),
)


def mpirun(count):
    own = Path(sys.executable).with_name("mpirun")
    return str(own) if own.exists() else "mpirun", "-n", str(count), "--bind-to", "core"


def seconds_per_step(count, folder):
    """Over one cycle of the preconditioner, in a whole `dgpe run`."""
    run_dgpe(case_file("coupled8d"), folder, *SETTINGS, prefix=mpirun(count))
    seconds = read_history(folder / "history.csv")["seconds"]
    return (seconds[-1] - seconds[-1 - REFRESH]) / REFRESH


def ranks(out):
    one, two = np.array([[seconds_per_step(n, out / f"ranks-{n}-{lap}") for n in (1, 2)] for lap in range(3)]).T
    detail = f"{np.median(one):.2f} and {np.median(two):.2f} s a step"
    yield Figure("Speed-up of two ranks over one", np.median(one / two), 1.8, None, detail)


def many_bodies_on_ranks(out):
    """Whole processes with an empty cache, and a core for each rank. CASES, if set, picks the cases."""
    for case in os.environ.get("CASES", "quartic-chain32d lieb-liniger24").split():
        runs = []
        for count in (1, 2):
            prefix = ("env", f"JAX_COMPILATION_CACHE_DIR={out / f'cache-{case}-{count}'}", *mpirun(count))
            runs.append(run_dgpe(case_file(case), out / f"{case}-{count}", prefix=prefix))
        detail = " and ".join(
            f"{run.seconds:.0f} s ({run.result['steps']} steps, {run.result['timings']['compilation']:.0f} s compiling)"
            for run in runs
        )
        yield Figure(
            f"Speed-up of two ranks over one on `{case}`", runs[0].seconds / runs[1].seconds, 1.7, None, detail
        )

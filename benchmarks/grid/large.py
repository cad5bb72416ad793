"""One solve on a given grid, in this process or on its ranks. It prints a line of JSON.

python -m benchmarks.grid.large CASE 255,255,255 [STEPS [RUN]]
"""

import json
import resource
import sys
import time

import numpy as np
import psutil

import dgpe
from benchmarks.common import case_file
from dgpe.grid import observables
from dgpe.grid.basis import Basis
from dgpe.grid.descent import Descent
from dgpe.grid.settings import Settings
from dgpe.grid.workshop import Workshop
from dgpe.parallel.cluster import join_cluster, leave_cluster
from dgpe.parallel.mesh import make_mesh
from dgpe.parallel.ranks import is_leader
from dgpe.runs.request import Request


def on_points(run, basis):
    return dgpe.load(run)._state.on_mesh([axis.points for axis in basis.axes])


def main(case, shape, most="10000", run=None):
    """On that grid alone, in JAX. From cold, with the check of the Hessian; or from a `run`, which has had it."""
    join_cluster()
    problem, mesh = Request.read(case_file(case)).problem, make_mesh()
    basis, before = Basis(problem.domain, shape.split(",")), psutil.Process().memory_info().rss
    workshop = Workshop(problem, Settings(1e-8 if run else 1e-9, basis.size, 0, host_limit=0), lambda: mesh)
    start, laps, steps = time.perf_counter(), [], 0
    descent = Descent.begin(workshop, basis, 0, final=True, alone=False, fields=run and {"psi": on_points(run, basis)})
    while not descent.plan["outcome"] and steps < int(most) and not (run and descent.finder):
        relaxing, lap = descent.finder is None, time.perf_counter()
        descent.step()
        laps, steps = laps + [time.perf_counter() - lap] * relaxing, steps + 1
    energy = observables.measure(descent.equation, descent.minimiser.psi)["energy"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    found = {"energy": energy, "steps": steps, "seconds": time.perf_counter() - start, "step": np.median(laps[2:])}
    if is_leader():
        print(json.dumps(found | {"gigabytes": peak / 1e9, "arrays": (peak - before) / (8 * basis.size)}), flush=True)
    leave_cluster()


if __name__ == "__main__":
    main(*sys.argv[1:])

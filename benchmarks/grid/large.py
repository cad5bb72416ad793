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
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.placement import Placement
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import DescentFields, Purpose, SavedDescent
from dgpe.grid.measuring import observables
from dgpe.grid.settings import GridSettings
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.parallel.launch.cluster import join_cluster, leave_cluster
from dgpe.parallel.ranks import is_leader
from dgpe.runs.identity.request import Request


def on_points(run, basis):
    return dgpe.load(run)._state.on_mesh([axis.points for axis in basis.axes])


def main(case, shape, most="10000", run=None):
    """On that grid alone, in JAX. From cold, with the check of the Hessian; or from a `run`, which has had it."""
    join_cluster()
    problem, mesh = Request.read(case_file(case)).problem, make_mesh()
    basis, before = Basis(problem.domain, shape.split(",")), psutil.Process().memory_info().rss
    settings = GridSettings(1e-8 if run else 1e-9, basis.size, 0, placement=Placement(host_limit=0))
    context = GridContext(problem, settings, lambda: mesh)
    start, laps, steps = time.perf_counter(), [], 0
    descent = Descent.from_start(context, basis, 0, Purpose.POLISH, is_serial=False)
    if run:
        earlier = SavedDescent(descent.state, DescentFields(on_points(run, basis)))
        descent = None  # so that its fields are free
        descent = Descent.from_earlier(context, earlier, Purpose.POLISH, is_serial=False)
    while not descent.state.outcome and steps < int(most) and not (run and descent.state.mode_search):
        relaxing, lap = descent.state.mode_search is None, time.perf_counter()
        taken = len(descent.advance(int(most) - steps))
        laps, steps = laps + [(time.perf_counter() - lap) / taken] * taken * relaxing, steps + taken
    energy = float(observables.measure(descent.equation, descent.psi)["energy"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    found = {"energy": energy, "steps": steps, "seconds": time.perf_counter() - start, "step": np.median(laps[2:])}
    if is_leader():
        print(json.dumps(found | {"gigabytes": peak / 1e9, "arrays": (peak - before) / (8 * basis.size)}), flush=True)
    leave_cluster()


if __name__ == "__main__":
    main(*sys.argv[1:])

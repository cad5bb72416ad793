"""The seconds of one step in real time, on a cube of so many points a side, in this process or on its ranks.

python -m benchmarks.grid.time_step 127
"""

import sys
import time
from pathlib import Path

import numpy as np

from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import stages_between, take_steps
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.parallel.launch.cluster import join_cluster, leave_cluster
from dgpe.parallel.ranks import is_leader
from dgpe.reading.family import Variants
from dgpe.runs.identity.request import Request

STEPS = 3


def main(side):
    join_cluster()
    request = Request.read({"problem": {"dimension": 3, "beta": 500, "potential": "r^2/2", "domain": [-9, 9]}})
    family = Variants(request.problem, Path()).family(request.config.problem, [])
    basis = Basis(request.problem.domain, [side] * 3)
    space = ShardedSpace(basis, make_mesh())
    equation = tabulate(family, space)
    psi = space.build(lambda rows: basis.tabulate(lambda x: 0.1 * np.exp(-(x**2).sum(axis=1) / 8)[None] + 0j, rows))
    stages = stages_between(family, basis, lambda times: {}, (0, 0.01), STEPS)
    laps = []
    for _ in range(3):
        start = time.perf_counter()
        psi = equation.run(take_steps, psi, stages)[0]
        laps.append((time.perf_counter() - start) / STEPS)
    if is_leader():
        print(min(laps), flush=True)
    leave_cluster()


if __name__ == "__main__":
    main(*sys.argv[1:])

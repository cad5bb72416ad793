"""Speed and memory against their targets. Exits 1 if one is missed.

Each measure runs in a process of its own, on one core; those of whole processes have all cores.
"""

import argparse
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import header, row
from benchmarks.speed.figure import Figure

# Each measure, and the module that holds it.
MEASURES = {
    "gram": "gram",
    "optimisers": "races",
    "paper": "races",
    "grid": "grid",
    **dict.fromkeys(("small", "large", "slabs", "iteration"), "large_grids"),
    "side_by_side": "searches",
    **dict.fromkeys(("vortices", "spinors"), "patterns"),
    "arpack": "modes",
    "real_time": "motion",
    "real_time_on_ranks": "motion",
    **dict.fromkeys(("damped_motion", "thermal_ensemble", "ensemble_on_ranks"), "open_systems"),
    "observables": "observables",
    **dict.fromkeys(("ranks", "many_bodies_on_ranks"), "ranks"),
    "walkers": "sizes",
    "million": "sizes",
    "dimensions": "sizes",
    "checkpoints": "overheads",
    **dict.fromkeys(("cold", "next_trap", "resume"), "waiting"),
    **dict.fromkeys(("last_release", "long_ramp"), "regressions"),
    "few_bodies": "few_bodies",
}
ON_ALL_CORES = ("ranks", "large_grids", "searches", "waiting", "regressions", "observables")


def work(name):
    from dgpe.parallel.devices.mesh import numerics

    measure = getattr(import_module(f"benchmarks.speed.{MEASURES[name]}"), name)
    with TemporaryDirectory() as folder, numerics():
        print(json.dumps(list(measure(Path(folder)))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", default=list(MEASURES), help=", ".join(MEASURES))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(MEASURES):
        parser.error(f"unknown measure {unknown.pop()}; choose from {', '.join(MEASURES)}")
    if arguments.worker:
        return work(*arguments.measures)

    print(header("measure", "found", "target", "met", "from"), flush=True)
    missed = False
    for name in arguments.measures:
        pin = (
            []
            if MEASURES[name] in ON_ALL_CORES or name.endswith("on_ranks")
            else ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
        )
        output = subprocess.check_output([*pin, sys.executable, "-m", "benchmarks.speed", "--worker", name], text=True)
        for figure in map(Figure._make, json.loads(output.splitlines()[-1])):
            verdict = ("yes" if figure.met else "**no**") if figure.target else ""
            print(row(figure.name, figure.value, figure.target, verdict, figure.detail), flush=True)
            missed |= not figure.met
    sys.exit(missed)


if __name__ == "__main__":
    main()

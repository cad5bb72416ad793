"""The network on plain potentials and on identical bosons: whole processes with an empty cache. Exits 1 on a miss.

The answers come from DMRG, Hermite grids and the Bethe ansatz.
"""

import argparse
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import NATURAL, PARTICLES, case_file, header, row, run_dgpe

TOLERANCE = 2e-5  # of the energy, or of 1 if that is larger, unless a case has its own
SECONDS = {NATURAL: 60, PARTICLES: 120}
LONGER = {"quartic-chain32d": 120, "lieb-liniger24": 600}
CASES = {
    name: reference | {"seconds": LONGER.get(name, seconds)}
    for folder, seconds in SECONDS.items()
    for name, reference in json.loads((folder / "references.json").read_text("utf-8")).items()
}


def meets_target(name, out, settings):
    """Print the row of a case."""
    reference = CASES[name]
    with TemporaryDirectory() as cache:
        run = run_dgpe(case_file(name), out / name, *settings, prefix=("env", f"JAX_COMPILATION_CACHE_DIR={cache}"))
    scale = max(abs(reference["energy"]), 1)
    error = (run.value("energy") - reference["energy"]) / scale
    bar = (run.result["energy"]["error"] or np.nan) / scale
    is_right = abs(error) <= min(reference.get("tolerance", TOLERANCE), 3 * bar)
    is_met = run.result["status"] == "converged" and is_right and run.seconds <= reference["seconds"]
    kind = json.loads((run.folder / "run.json").read_text())["settings"]["ansatz"]["kind"]
    cells = (kind, error, bar, run.result["status"], run.result["steps"], round(run.seconds))
    print(row(name, *cells, "yes" if is_met else "**no**"), flush=True)
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--set", action="append", default=[], help="a setting for all, such as ansatz.pursuit=false")
    parser.add_argument("--out", type=Path, default=Path("runs/many-bodies"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}")
    print(header("case", "network", "energy error", "bar", "status", "steps", "seconds", "meets its target"))
    verdicts = [meets_target(name, arguments.out, arguments.set) for name in arguments.cases]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()

"""The network against targets for the energy's error: with `run.accuracy`, and on physics beyond one real component.

Each must be met within 20 minutes, with the truth inside 3 bars. Exits 1 if one is not.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import INPUTS, PHYSICS, REFERENCES, TERM_CASES, case_file, header, in_parallel, row, run_dgpe

_HIGH = ("mixture8d", "odd8d", "quintic6d", "eightfold4d", "icosahedral6d")
TARGETS = {
    "request": {
        **dict.fromkeys(("coupled4d", "coupled8d", "coupled16d"), 1e-6),
        **{"lattice2d": 1e-8, "hydrogen": 1e-4, "helium": 3e-4},
        **dict.fromkeys(("chain8d", "chain16d", "chain32d", *_HIGH), 1e-5),
    },
    "default": {
        **dict.fromkeys(("odd1d", "winding2d", "miscible2d", "rabi1d", "spinor1d", "ferromagnet2d", "droplet3d"), 1e-5),
        **dict.fromkeys((*_HIGH, "immiscible2d", "stripes1d", "vortices7", "vortices8"), 1e-4),
        "vortex6d": 3e-4,
        **dict.fromkeys(("two-fluid-droplet1d", "varying-interaction1d", "bloch-momentum1d", "spin-two1d"), 1e-4),
        **dict.fromkeys(("spin-one-raman1d", "rashba2d", "landau-gauge2d", "charged-pair5d"), 1e-4),
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", choices=TARGETS, help="whether the target is also given as run.accuracy")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/digits"))
    arguments = parser.parse_args()
    targets, asked = TARGETS[arguments.settings], arguments.settings == "request"
    cases, missed = arguments.cases or list(targets), False

    def solve(case, prefix):
        settings = ["run.engine=network", "run.max_seconds=1200", *[f"run.accuracy={targets[case]}"] * asked]
        return run_dgpe(case_file(case), arguments.out / f"{case}-{arguments.settings}", *settings, prefix=prefix)

    print(header("case", "target", "error", "bar", "steps", "seconds", "notes", "missed"), flush=True)
    for case, run in zip(cases, in_parallel(solve, cases, arguments.jobs)):
        known, result = (REFERENCES | PHYSICS | INPUTS | TERM_CASES)[case], run.result
        error, bar = run.error("energy", known), (result["energy"]["error"] or np.nan) / abs(known["energy"])
        doubt = known.get("energy_uncertainty", 0) / abs(known["energy"])
        turning = run.error("angular_momentum", known) if known.get("angular_momentum") else 0
        checks = {
            "error": result["status"] == "converged" and bar <= targets[case] if asked else abs(error) <= targets[case],
            "bar": abs(error) <= 3 * np.hypot(bar, doubt),
            "pattern": abs(turning) <= 0.02 and result.get("vortices") == known.get("vortices", result.get("vortices")),
        }
        sizes = (f"{result['diagnostics'].get(name, 0):,}" for name in ("walkers", "parameters", "evaluation_samples"))
        notes = "{} walkers, {} parameters, {} points".format(*sizes) if asked else result["status"]
        notes += f"; L_z {turning:+.2%}" * bool(turning) + f"; {len(result['warnings'])} warning(s)" * bool(
            result["warnings"]
        )
        misses = [name for name, passed in checks.items() if not passed]
        print(row(case, targets[case], error, bar, result["steps"], run.seconds, notes, ", ".join(misses)), flush=True)
        missed |= bool(misses)
    sys.exit(missed)


if __name__ == "__main__":
    main()

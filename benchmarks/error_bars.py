"""Whether the network's bars contain the truth: each quantity with a reference, on the cases and the random traps.

It shares its runs with `benchmarks.accuracy` and `benchmarks.robustness`. Exits 1 unless 95% lie within 3 bars, none
beyond 10, and the median is at least 0.1 bars.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import dgpe
from benchmarks.common import REFERENCES, case_file, header, in_parallel, row, run_dgpe
from benchmarks.robustness import random_trap, solve_trap

NAMES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius")


def truths(case):
    """Values and their uncertainties, by name. A random trap is given by its number."""
    if case in REFERENCES:
        known = REFERENCES[case]
        input_warnings = dict.fromkeys(NAMES, known.get("other_uncertainty", 0)) | {
            "energy": known["energy_uncertainty"]
        }
        return {name: (known[name], input_warnings[name]) for name in NAMES if name in known}
    exact = dgpe.refine({"problem": random_trap(int(case))[1], "refine": {"tolerance": 1e-11}})
    return {name: getattr(exact, name) for name in NAMES}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*REFERENCES, *map(str, range(30))])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    arguments = parser.parse_args()

    def solve(job, prefix):
        case, seed = job
        if case in REFERENCES:
            return run_dgpe(
                case_file(case), arguments.out / "accuracy" / f"{case}-{seed}", f"run.seed={seed}", prefix=prefix
            )
        return solve_trap(int(case), seed, arguments.out / "robustness", prefix)

    jobs, scores = [(case, seed) for case in arguments.cases for seed in arguments.seeds], {}
    known = {case: truths(case) for case in arguments.cases}
    for (case, seed), run in zip(jobs, in_parallel(solve, jobs, arguments.jobs)):
        for name, (truth, doubt) in known[case].items():
            bar = np.nan if run.result[name]["error"] is None else run.result[name]["error"]
            score = abs(run.value(name) - truth) / (np.hypot(bar, doubt) + 1e-300)
            found = (np.nan_to_num(score, nan=np.inf), bar > doubt, f"{name} of {case}, seed {seed}")
            scores.setdefault(run.result["diagnostics"]["error_method"], []).append(found)
    print(header("bars from", "values", "within 3 bars", "worst", "which", "median"))
    scores["both"] = [one for some in scores.values() for one in some]
    for method, found in scores.items():
        share, (worst, _, which) = np.mean([one[0] <= 3 for one in found]), max(found)
        median = np.median([score for score, resolved, _ in found if resolved])
        print(row(method, len(found), f"{share:.1%}", worst, which, median))
    sys.exit(not (share >= 0.95 and worst <= 10 and median >= 0.1))


if __name__ == "__main__":
    main()

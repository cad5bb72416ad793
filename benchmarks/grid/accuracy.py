"""Every case with a reference that the grid can take, from the command line and with default settings.

python -m benchmarks.grid.accuracy [CASE ...] [--seeds N]
"""

import argparse
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import INPUTS, PHYSICS, TERM_CASES, case_file, header, in_parallel, row, run_dgpe

CASES = {
    name: one
    for name, one in (INPUTS | PHYSICS | TERM_CASES).items()
    if "command" not in one and not name.endswith(("5d", "6d", "8d"))
}
# These references are of the infinite line, and of the functions that the tables sample.
_OF_A_NEARBY_PROBLEM = ("ring-soliton", "table-with-units", "matlab-table")
_OF_THE_RUN = ("grid", "starts that reached it", "seconds", "GB")


def uncertainty_of(case, name):
    """That which the reference states, or else half of its last digit."""
    if case in _OF_A_NEARBY_PROBLEM:
        return np.nan
    reference = CASES[case]
    last_digit = 10.0 ** Decimal(str(reference[name])).as_tuple().exponent
    return reference.get("energy_uncertainty", last_digit / 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    print(header("case", "energy error", "error bar", "reference's uncertainty", "error over both", *_OF_THE_RUN))
    with TemporaryDirectory() as folder:
        for case in arguments.cases:

            def solve(seed, prefix, case=case):
                out = Path(folder, f"{case}-{seed}")
                return run_dgpe(case_file(case), out, f"run.seed={seed}", prefix=prefix, command="refine")

            runs, reference = list(in_parallel(solve, range(arguments.seeds), arguments.jobs)), CASES[case]
            name = "energy" if "energy" in reference else "energy_hz"
            found = [(run.result | run.result["laboratory"])[name] for run in runs]
            errors = [one["value"] / reference[name] - 1 for one in found]
            worst = int(np.argmax(np.abs(errors)))
            result = runs[worst].result
            assert all(run.result["status"] == "converged" for run in runs)
            assert all(run.result.get("vortices") == reference["vortices"] for run in runs if "vortices" in reference)
            starts = [one["starts"] for one in result.get("minima", [{"starts": 1}])]
            bar = abs(found[worst]["error"] / reference[name])
            uncertainty = uncertainty_of(case, name) / abs(reference[name])
            in_both = abs(errors[worst]) / (bar + uncertainty)
            grid = " × ".join(map(str, result["diagnostics"]["grid"]))
            hits = f"{starts[0]} of {sum(starts)}" if sum(starts) > 1 else ""
            cost = (max(run.seconds for run in runs), max(run.gigabytes for run in runs))
            print(
                row(
                    case,
                    errors[worst],
                    bar,
                    uncertainty,
                    "" if np.isnan(in_both) else f"{in_both:.2f}",
                    grid,
                    hits,
                    *cost,
                ),
                flush=True,
            )


if __name__ == "__main__":
    main()

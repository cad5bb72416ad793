"""What digits cost the network, as a table and as the plot error-work.png.

The times are those of training and evaluation, without imports and compilation.
"""

import argparse
from pathlib import Path

from matplotlib.ticker import LogLocator

from benchmarks.common import REFERENCES, case_file, header, in_parallel, row, run_dgpe
from dgpe.views.figures import figure_file

ACCURACIES = (1e-5, 1e-6, 3e-7, 1e-7)


def working_seconds(run):
    return sum(run.result["timings"][phase] for phase in ("training", "evaluation"))


def error_against_work(out, jobs):
    def solve(accuracy, prefix):
        return run_dgpe(
            case_file("coupled8d"), out / f"coupled8d-{accuracy}", f"run.accuracy={accuracy}", prefix=prefix
        )

    list(in_parallel(solve, [10 * ACCURACIES[0]], jobs))  # which fills the cache of compiled programs
    known, runs = REFERENCES["coupled8d"], list(in_parallel(solve, ACCURACIES, jobs))
    seconds, errors = list(map(working_seconds, runs)), [abs(run.error("energy", known)) for run in runs]
    bars = [run.result["energy"]["error"] / known["energy"] for run in runs]
    print(header("run.accuracy", "status", "bar", "error", "seconds"))
    for cells in zip(ACCURACIES, [run.result["status"] for run in runs], bars, errors, seconds):
        print(row(*cells))
    with figure_file(out / "error-work.png", 5, 3.2) as figure:
        axes = figure.subplots()
        axes.loglog(seconds, bars, "o-", label="error bar")
        axes.loglog(seconds, errors, "x", label="distance from the reference")
        axes.axhline(
            known["energy_uncertainty"] / known["energy"], color="0.6", ls=":", label="the reference's uncertainty"
        )
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xticks([], minor=True)
        axes.set(xlabel="seconds of training and evaluation", ylabel="relative error of the energy", title="coupled8d")
        axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/work"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    error_against_work(arguments.out, arguments.jobs)


if __name__ == "__main__":
    main()

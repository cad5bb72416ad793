"""What digits and dimensions cost the network, as tables and as the plots error-work.png and chain-size.png.

The times are those of training and evaluation, without imports and compilation.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import REFERENCES, case_file, header, in_parallel, row, run_dgpe
from dgpe.config.files import to_toml
from dgpe.views.figures import figure_file

ACCURACIES, DIMENSIONS, WIDTHS = (1e-4, 1e-5, 1e-6, 3e-7, 1e-7), (4, 8, 16, 32), (2, 8, 32)


def working_seconds(run):
    return sum(run.result["timings"][phase] for phase in ("training", "evaluation"))


def error_against_work(out, jobs):
    def solve(accuracy, prefix):
        return run_dgpe(
            case_file("coupled8d"), out / f"coupled8d-{accuracy}", f"run.accuracy={accuracy}", prefix=prefix
        )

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
        ticks = 25 * 2 ** np.arange(np.floor(np.log2(min(seconds) / 25)), np.log2(max(seconds) / 25) + 1)
        axes.set_xticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="seconds of training and evaluation", ylabel="relative error of the energy", title="coupled8d")
        axes.legend()


def chain(d):
    """V for which log ψ = −r²/2 − ½ Σ exp(−(xᵢ − xᵢ₊₁)²) is the ground state at β = 0, with the energy d/2."""
    links = [f"(x{i} - x{i + 1})" for i in range(1, d)]
    pulls = ["0", *(f"{t}*exp(-{t}^2)" for t in links), "0"]
    slopes = " + ".join(f"(-x{i + 1} + {pulls[i + 1]} - {pulls[i]})^2" for i in range(d))
    potential = f"({slopes})/2" + "".join(f" + (1 - 2*{t}^2)*exp(-{t}^2)" for t in links)
    return {"dimension": d, "beta": 0, "potential": potential, "domain": [-8, 8]}


def size_against_dimension(out, jobs):
    """The narrowest network whose bar meets 1e-4 within 150 steps, without growing."""

    def solve(d, prefix):
        (config := out / f"chain{d}d.toml").write_text(to_toml({"problem": chain(d)}))
        for width in WIDTHS:
            # A residual R leaves an error of about R/2 in the energy, so this tolerance is about the right one.
            settings = (
                f"ansatz.width={width}",
                f"run.tolerance={5e-5 * d}",
                "run.max_steps=150",
                "evaluation.samples=262144",
            )
            run = run_dgpe(config, out / f"chain{d}d-{width}", *settings, prefix=prefix)
            if max(run.result["energy"]["error"] or np.inf, abs(run.value("energy") - d / 2)) <= 1e-4 * d / 2:
                break
        return width, run

    widths, runs = zip(*in_parallel(solve, DIMENSIONS, jobs))
    sizes, seconds = [run.result["diagnostics"]["parameters"] for run in runs], list(map(working_seconds, runs))
    print(header("d", "width", "parameters", "steps", "seconds", "error", "bar"))
    for d, width, size, spent, run in zip(DIMENSIONS, widths, sizes, seconds, runs):
        print(
            row(
                d,
                width,
                size,
                run.result["steps"],
                spent,
                2 * run.value("energy") / d - 1,
                2 * (run.result["energy"]["error"] or np.nan) / d,
            )
        )
    with figure_file(out / "chain-size.png", 7, 3) as figure:
        for axes, values, label in zip(figure.subplots(1, 2), (sizes, seconds), ("parameters", "seconds")):
            axes.loglog(DIMENSIONS, values, "o-")
            axes.set_xticks(DIMENSIONS, labels=map(str, DIMENSIONS))
            axes.set_xticks([], minor=True)
            axes.set(xlabel="dimension", ylabel=f"{label} for an error of 1e-4")


def main():
    plots = {"error": error_against_work, "size": size_against_dimension}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", choices=plots)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/work"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    plots[arguments.plot](arguments.out, arguments.jobs)


if __name__ == "__main__":
    main()

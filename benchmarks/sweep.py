"""The steps of a sweep over ten values of β, each run started from its neighbour, over those of cold runs."""

import argparse
import csv
import subprocess
import sys
from pathlib import Path

from benchmarks.common import case_file, header, row


def steps(case, out, *flags):
    command = [sys.executable, "-m", "dgpe", "sweep", case_file(case), "--out", out, "--parameter", "problem.beta"]
    values = ",".join(str(beta) for beta in range(160, 341, 20))
    options = ["--values", values, "--set", "evaluation.samples=32768", *flags]
    table = subprocess.run([*command, *options], check=True, stdout=subprocess.PIPE, text=True).stdout
    return [int(line["steps"]) for line in csv.DictReader(table.splitlines())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="harmonic2d")
    parser.add_argument("--out", type=Path, default=Path("runs/sweep"))
    arguments = parser.parse_args()
    warm, cold = steps(arguments.case, arguments.out / "warm"), steps(arguments.case, arguments.out / "cold", "--cold")
    print(header("start", "steps", "total"), row("neighbour", warm, sum(warm)), row("cold", cold, sum(cold)), sep="\n")
    print(f"\nRatio {sum(warm) / sum(cold):.2f}; the target is at most 0.5.")
    sys.exit(2 * sum(warm) > sum(cold))


if __name__ == "__main__":
    main()

"""Traps beyond three dimensions that are far from harmonic, with default settings but for a limit on the steps.

Exits 1 if an energy is off by over 1e-3 of the energy scale without a warning.

The exact answers: with β = 0, a sum of one-dimensional potentials has the sum of their energies. And a cloud that is
uniform along further periodic axes is that of the lower dimension, with β divided by their volume.
"""

import argparse
import math
import sys
import tomllib
from pathlib import Path

import numpy as np

import dgpe
from benchmarks.common import header, in_parallel, row, run_dgpe
from dgpe.config.files import to_toml
from dgpe.model.domain import axis_names

RING = {"domain": [0, "2*pi"], "boundary": "periodic"}


def _energy(problem):
    return dgpe.refine({"problem": problem}).energy.value


def _separable(terms, coordinates, box):
    """`terms` are formulas in {0}, and `coordinates` orthonormal."""
    potential = " + ".join(term.format(f"({x})") for term, x in zip(terms, coordinates))
    exact = sum(_energy({"dimension": 1, "beta": 0, "potential": term.format("x")} | box) for term in terms)
    return {"dimension": len(terms), "beta": 0, "potential": potential} | box, exact


def _rotated(d, random):
    """Beyond ten axes, groups of four are rotated among themselves, which keeps the formula short."""
    size = d if d <= 10 else 4
    return [
        " + ".join(f"({entry:.12f})*{x}" for entry, x in zip(line, axis_names(d)[start:]))
        for start in range(0, d, size)
        for line in np.linalg.qr(random.normal(size=(size, size)))[0]
    ]


def torus(d, random):
    terms = [f"{random.uniform(0.3, 2):.2f}*cos({{0}} + {random.uniform(0, 6):.2f})" for _ in range(d)]
    return _separable([f"{term} + 0.3*cos(2*{{0}})" for term in terms], axis_names(d), RING)


def quartic(d, random):
    terms = [
        f"{random.uniform(0.3, 1):.2f}*{{0}}^2 + {random.uniform(0, 0.2):.2f}*{{0}}^4 + 0.3*{{0}}" for _ in range(d)
    ]
    return _separable(terms, _rotated(d, random), {"domain": [-7, 7]})


def double_well(d, random):
    terms = ["0.15*({0}^2 - 4)^2 + 0.03*{0}", *(f"{random.uniform(0.5, 2):.2f}*{{0}}^2" for _ in range(d - 1))]
    return _separable(terms, _rotated(d, random), {"domain": [-7, 7]})


def interacting_torus(d, random):
    potential = "2*cos({0}) + cos({1} + 1) + cos({0} - {2}) + 1.5*sin({1} + {2})"
    low = {"dimension": 3, "beta": 500.0, "potential": potential.format(*"xyz")} | RING
    high = {
        "dimension": d,
        "beta": low["beta"] * math.tau ** (d - 3),
        "potential": potential.format(*axis_names(d)[-3:]),
    }
    return low | high, _energy(low)


TRAPS = {
    "torus16d": (torus, 16),
    "interacting-torus8d": (interacting_torus, 8),
    "quartic16d": (quartic, 16),
    "double-well6d": (double_well, 6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("traps", nargs="*", default=list(TRAPS))
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/high-dimensions"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    known = {name: TRAPS[name][0](TRAPS[name][1], np.random.default_rng(0)) for name in arguments.traps}

    def solve(name, prefix):
        config = arguments.out / f"{name}.toml"
        config.write_text(to_toml({"problem": known[name][0]}))
        return run_dgpe(config, arguments.out / name, f"run.max_steps={arguments.steps}", prefix=prefix)

    print(header("trap", "energy error", "error bar", "residual", "steps", "seconds", "warnings"), flush=True)
    silent = False
    for name, run in zip(known, in_parallel(solve, known, arguments.jobs)):
        unit = tomllib.loads((run.folder / "config.toml").read_text("utf-8"))["scales"]["energy"]
        error, warnings = (run.value("energy") - known[name][1]) / unit, run.result["warnings"]
        silent |= not abs(error) <= 1e-3 and not warnings
        facts = (run.value("residual"), run.result["steps"], run.seconds, "; ".join(text[:30] for text in warnings))
        print(row(name, error, (run.result["energy"]["error"] or np.nan) / unit, *facts), flush=True)
    sys.exit(silent)


if __name__ == "__main__":
    main()

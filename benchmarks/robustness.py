"""Seeded random traps with d ≤ 3, solved with default settings and checked against the grid solver.

Exits 1 if more than 2 in 30 are off by over 1e-4, or if one is without a warning.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import dgpe
from benchmarks.common import header, in_parallel, row, run_dgpe
from dgpe.config.files import to_toml

KINDS = ("distant", "thin", "ring", "wells", "box", "lattice", "strong", "periodic", "attractive", "negative")


def random_trap(seed):
    """Its kind and its `[problem]`."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high):
        return round(float(random.uniform(low, high)), 2)

    d = 2 if kind in ("thin", "ring", "strong") else (2, 1, 3)[(seed + seed // len(KINDS)) % 3]
    axes, beta = "xyz"[:d], round(10 ** between(0, 1.3 + 0.5 * d), 1)
    trap = " + ".join(f"{between(0.4, 1.5)}*{axis}^2" for axis in axes)
    problem = {"potential": trap, "domain": [-8, 8]}
    if kind == "distant":
        centers = [between(-500, 500) for _ in axes]
        problem["potential"] = " + ".join(f"(({x}) - {axis})^2/2" for axis, x in zip(axes, centers)) + " + 3"
        problem["domain"] = [[x - between(8, 12), x + between(8, 12)] for x in centers]
    elif kind == "thin":
        problem = {"potential": f"(x^2 + {between(20, 30)}^2*y^2)/2", "domain": [[-14, 14], [-1.5, 1.5]]}
        beta = beta * (seed % 3 > 0)
    elif kind == "ring":
        radius = between(2.5, 4)
        problem["potential"] = f"{between(1, 4)}*(r^2 - {radius}^2)^2/(4*{radius}^2) + {between(0, 0.2)}*x"
    elif kind == "wells":
        places = [[between(-3.5, 3.5) for _ in axes] for _ in range(3)]
        squares = [" + ".join(f"({axis} - ({x}))^2" for axis, x in zip(axes, place)) for place in places]
        problem["potential"] = "0.3*r^2 + 20" + "".join(f" - {between(7, 10)}*exp(-({s})/1.5)" for s in squares)
    elif kind == "box":
        problem = {"potential": f"{between(0, 1)}*x", "domain": [[0, between(1, 4)] for _ in axes]}
    elif kind == "lattice":
        waves = [" + ".join(f"({between(-2.2, 2.2)})*{axis}" for axis in axes) for _ in range(2)]
        problem["potential"] += "".join(f" + {between(2, 6)}*sin({wave})^2" for wave in waves)
    elif kind == "strong":
        problem["domain"], beta = [-17, 17], (10_000, 3000, 10_000)[seed // len(KINDS) % 3]
    elif kind == "periodic":
        confinement = "".join(f" + ({axis} - {between(0, 1)}*sin(x))^2/2" for axis in axes[1:])
        problem = {"potential": f"{between(1, 5)}*cos(2*x) + sin(x) + 8{confinement}"}
        problem |= {"domain": [[0, "2*pi"]] + [[-7, 7]] * (d - 1), "boundary": ["periodic"] + ["dirichlet"] * (d - 1)}
    elif kind == "attractive":
        d, beta = min(d, 2), -between(1, 4)
        problem["potential"] = f"r^2/2 + {between(0.01, 0.1)}*x^4 + 2"
    else:
        problem["potential"] = f"-{between(15, 25)}*exp(-r^2/{between(6, 10)})"
    return kind, {"dimension": d, "beta": beta} | problem


def solve_trap(number, seed, out, prefix):
    out.mkdir(parents=True, exist_ok=True)
    (config := out / f"{number}.toml").write_text(to_toml({"problem": random_trap(number)[1]}))
    return run_dgpe(config, out / f"{number}-{seed}", f"run.seed={seed}", prefix=prefix)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(30))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/robustness"))
    arguments = parser.parse_args()

    def solve(seed, prefix):
        return solve_trap(seed, 0, arguments.out, prefix)

    print(header("seed", "kind", "d", "β", "energy error", "status", "steps", "warnings"), flush=True)
    off = silent = 0
    for seed, run in zip(arguments.seeds, in_parallel(solve, arguments.seeds, arguments.jobs)):
        kind, problem = random_trap(seed)
        exact = dgpe.refine({"problem": problem}).energy
        error, warnings = run.value("energy") / exact.value - 1, run.result["warnings"]
        is_off = not abs(error) + exact.error / abs(exact.value) <= 1e-4
        off, silent = off + is_off, silent + (is_off and not warnings and run.result["status"] != "diverged")
        facts = (run.result["status"], run.result["steps"], "; ".join(text[:30] for text in warnings))
        print(row(seed, kind, problem["dimension"], problem["beta"], abs(error), *facts), flush=True)
    print(
        f"\n{len(arguments.seeds) - off} of {len(arguments.seeds)} within 1e-4; {silent} further off without a warning."
    )
    sys.exit(silent > 0 or off > len(arguments.seeds) / 15)


if __name__ == "__main__":
    main()

"""Excited states: whole processes with an empty cache. Exits 1 on a miss.

`cases` have answers from other methods. `ten` compares the cost of ten levels with that of the ground state
alone. `drawn` judges the bars on random potentials.
"""

import argparse
import json
import sys
from functools import reduce
from itertools import combinations_with_replacement
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

from benchmarks.common import header, row, run_dgpe
from benchmarks.levels.separable import draw
from dgpe.config.files import explicit_settings, read_config

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "references.json").read_text("utf-8"))
SECONDS = {"run": 180, "refine": 10}
MOST_COST_OF_TEN = 5


def afresh(config, folder, *settings, command="run"):
    with TemporaryDirectory() as cache:
        prefix = ("env", f"JAX_COMPILATION_CACHE_DIR={cache}")
        return run_dgpe(config, folder, *settings, prefix=prefix, command=command)


def misses(run, values, uncertainty=1e-9):
    """The largest relative error of some values, by their paths in the result, and the largest in bars."""
    errors = []
    for path, exact in values.items():
        found = reduce(lambda part, key: part[int(key) if key.isdigit() else key], path.split("/"), run.result)
        miss = abs(found["value"] - exact)
        errors.append((miss / max(abs(exact), 1), miss / np.hypot(found["error"] or np.nan, uncertainty * abs(exact))))
    return np.max(errors, axis=0).tolist()


def of_levels(energies):
    levels = {f"levels/{number}": energy for number, energy in enumerate(energies)}
    return levels | {f"gaps/{number}": energy - energies[0] for number, energy in enumerate(energies) if number}


def cases(arguments):
    print(header("case", "engine", "largest error", "in bars", "status", "seconds", "meets its target"))
    for name, case in CASES.items():
        run = afresh(FOLDER / f"{name}.toml", arguments.out / name, command=case["command"])
        error, bars = misses(run, case["values"], case["uncertainty"])
        is_met = run.result["status"] == "converged" and error <= case["tolerance"] and bars <= 3
        is_met &= run.seconds <= SECONDS[case["command"]]
        cells = (run.result["method"], error, bars, run.result["status"], run.seconds)
        print(row(name, *cells, "yes" if is_met else "**no**"), flush=True)
        yield is_met


def oscillators(count):
    frequencies = np.linalg.eigvalsh(np.loadtxt(FOLDER / "oscillators64d.csv", delimiter=",")) ** 0.5
    quanta = [sum(modes) for number in range(4) for modes in combinations_with_replacement(frequencies[:count], number)]
    return frequencies.sum() / 2 + np.sort(quanta)[:count]


def ten(arguments):
    print(header("case", "largest error", "in bars", "status", "seconds", "over the ground state's"))
    known = {"oscillators64d": oscillators(10)}
    for name in ("oscillators64d", "quartic-level3", "henon-heiles-level2"):
        settings = explicit_settings(read_config(FOLDER / f"{name}.toml")[0])
        del settings["problem"]["level"]
        if name in known:
            settings["problem"]["potential"] = {"quadratic": str(FOLDER / f"{name}.csv")}
        config = written(settings["problem"], arguments.out / f"{name}-ground.toml")
        ground = afresh(config, arguments.out / f"{name}-ground")
        run = afresh(config, arguments.out / f"{name}-ten", "problem.level=9")
        of_case = {path: value for path, value in CASES[name]["values"].items() if path != "energy"}
        of_case[f"levels/{len(of_case)}"] = CASES[name]["values"]["energy"]
        error, bars = misses(run, {f"levels/{k}": e for k, e in enumerate(known[name])} if name in known else of_case)
        cost = run.seconds / ground.seconds
        print(row(name, error, bars, run.result["status"], run.seconds, cost), flush=True)
        yield run.result["status"] == "converged" and bars <= 3 and cost <= MOST_COST_OF_TEN


def written(problem, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps({"problem": problem}))
    return path


def drawn(arguments):
    print(header("seed", "d", "level", "largest error", "in bars", "⟨r²⟩ in bars", "status", "warnings", "seconds"))
    for seed in range(arguments.first, arguments.first + arguments.count):
        problem, levels, square_radii = draw(seed)
        run = afresh(written(problem, arguments.out / f"drawn{seed}.toml"), arguments.out / f"drawn{seed}")
        error, bars = misses(run, of_levels(levels))
        of_radius = misses(run, {"mean_square_radius": square_radii[-1]})[1]
        cells = (error, bars, of_radius, run.result["status"], len(run.result["warnings"]), run.seconds)
        print(row(seed, problem["dimension"], problem["level"], *cells), flush=True)
        yield run.result["status"] != "converged" or max(bars, of_radius) <= 4


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["cases", "ten", "drawn"])
    parser.add_argument("--first", type=int, default=0, help="the first seed of `drawn`")
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("runs/levels"))
    arguments = parser.parse_args()
    verdicts = list({"cases": cases, "ten": ten, "drawn": drawn}[arguments.table](arguments))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()

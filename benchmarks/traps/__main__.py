"""The network above three dimensions, with default settings: whole processes with an empty cache.

    manufactured  the smooth cases in benchmarks/manufactured, and a chain in 12D with β = 500
    functions     the same, with V as a Python function
    singular      H₂, H⁻ and Calogero's gas, with run.accuracy = 1e-4
    draws         random traps. The defaults were tuned on numbers below 100 only.

With default settings, a trap that is off by more than its limit is solved by the last release too.
Exits 1 if a target is missed.
"""

import argparse
import json
import re
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.common import LAST_RELEASE, header, in_parallel, row, run_dgpe, unpack_release
from benchmarks.traps.generator import Trap, draw, interacting_chain
from dgpe.config.files import to_toml
from dgpe.model.domain import axis_names

CASES = Path(__file__).parents[1] / "manufactured"
SINGULAR = ("hydrogen-molecule", "hydride", "calogero4d")
RELEASE_STEPS = 150  # of the last release, whose errors have levelled off by then


class Target(NamedTuple):
    error: float  # relative, of the energy
    seconds: float
    share: float  # of the traps that must be converged within both, and within 3 bars
    settings: tuple = ()


TARGETS = {
    "manufactured": Target(2e-5, 120, 1),
    "functions": Target(1e-4, np.inf, 1),
    "singular": Target(1e-4, 300, 1, ("run.accuracy=1e-4",)),
    "draws": Target(2e-5, 120, 0.9),
}


def stored_traps():
    references = json.loads((CASES / "references.json").read_text("utf-8"))
    return {
        name: Trap(name, tomllib.loads((CASES / f"{name}.toml").read_text("utf-8"))["problem"], exact)
        for name, exact in references.items()
    }


def as_function(trap, folder):
    """Write the trap's formula as Python, which dgpe cannot read."""
    body = re.sub(r"\b(?=(sin|cos|exp|log|tanh|cosh|sinh)\()", "jnp.", trap.problem["potential"]).replace("^", "**")
    axes = ", ".join(axis_names(trap.problem["dimension"]))
    lines = ["import jax.numpy as jnp", "def potential(x):", f"    {axes} = x", "    r = jnp.linalg.norm(x)"]
    (folder / f"{trap.name}.py").write_text("\n".join([*lines, f"    return {body}\n"]))
    return trap._replace(problem=trap.problem | {"potential": {"function": f"{trap.name}.py:potential"}})


def traps_of(suite, arguments, folder):
    stored = stored_traps()
    if suite == "draws":
        return [draw(number) for number in range(arguments.first, arguments.first + arguments.count)]
    if suite == "singular":
        return [stored[name] for name in SINGULAR]
    smooth = [*(trap for name, trap in stored.items() if name not in SINGULAR), interacting_chain()]
    return [as_function(trap, folder) for trap in smooth] if suite == "functions" else smooth


def solve(trap, folder, settings, prefix, source=None):
    config = folder / f"{trap.name}.toml"
    config.write_text(to_toml({"problem": trap.problem}))
    with TemporaryDirectory() as cache:
        variables = [
            f"JAX_COMPILATION_CACHE_DIR={cache}",
            *([f"PYTHONPATH={source}", "PYTHONSAFEPATH=1"] if source else []),
        ]
        out = folder / (f"{trap.name}-release" if source else trap.name)
        return run_dgpe(config, out, *settings, prefix=(*prefix, "env", *variables))


def errors_in_bars(trap, run):
    """A value without a bar is infinitely far off."""
    bars = {name: run.result.get(name, {}).get("error") or 0.0 for name in trap.exact}
    distances = [abs(run.value(name) - exact) / (bars[name] + 1e-300) for name, exact in trap.exact.items()]
    return np.nan_to_num(distances, nan=np.inf)


def run_suite(suite, arguments):
    """Print its table, and tell whether it meets its targets."""
    target = TARGETS[suite]
    folder = arguments.out / suite
    folder.mkdir(parents=True, exist_ok=True)
    traps = traps_of(suite, arguments, folder)
    settings = (*target.settings, *arguments.set)
    runs = in_parallel(lambda trap, prefix: solve(trap, folder, settings, prefix), traps, arguments.jobs)
    print(header("trap", "β", "energy error", "bar", "status", "steps", "seconds"), flush=True)
    successes = []
    distances = []
    missed = []
    for trap, run in zip(traps, runs):
        error = run.error("energy", trap.exact)
        bar = (run.result["energy"]["error"] or np.nan) / abs(trap.exact["energy"])
        status = run.result["status"]
        is_right = abs(error) <= min(target.error, 3 * bar)
        successes.append(status == "converged" and is_right and run.seconds <= target.seconds)
        distances += list(errors_in_bars(trap, run))
        if not abs(error) <= target.error:
            missed.append((trap, error))
        beta = float(trap.problem["beta"])
        print(row(trap.name, beta, error, bar, status, run.result["steps"], round(run.seconds)), flush=True)
    coverage = np.mean(np.less_equal(distances, 3))
    print(f"\n{sum(successes)} of {len(traps)} meet the target.", end=" ")
    print(f"Of {len(distances)} values {coverage:.1%} lie within 3 bars, and the worst at {max(distances):.1f}.")
    is_no_worse = True
    for trap, error in [] if arguments.set else missed:
        source = unpack_release(arguments.out, LAST_RELEASE).resolve()
        released = solve(trap, folder, (f"run.max_steps={RELEASE_STEPS}",), (), source).error("energy", trap.exact)
        print(f"{trap.name} is off by {error:.1e}, and in the last release by {released:.1e}.")
        is_no_worse &= not abs(error) > abs(released)
    return np.mean(successes) >= target.share and coverage >= 0.95 and is_no_worse


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--first", type=int, default=100, help="the number of the first draw")
    parser.add_argument("--count", type=int, default=30, help="of the draws")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--set", action="append", default=[], help="a setting for all, such as ansatz.pursuit=false")
    parser.add_argument("--out", type=Path, default=Path("runs/traps"))
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(TARGETS):
        parser.error(f"unknown suite {unknown.pop()}")
    verdicts = [run_suite(suite, arguments) for suite in arguments.suites]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()

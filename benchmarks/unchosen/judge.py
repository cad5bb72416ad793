"""Solving one drawn problem, and comparing each of its estimates with brute force."""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import dgpe
from benchmarks.unchosen.open_problems import draw_open
from benchmarks.unchosen.problems import draw

_ROUND_OFF = 1e-12


class Judged(NamedTuple):
    seed: int
    command: str
    status: str
    has_warning: bool
    seconds: float
    ratios: dict  # each estimate's error over the sum of its bar and the reference's uncertainty
    sharp: int  # the number of those whose reference is surer than their bar


def estimates(solution, drawn):
    """The first energy of a motion has no bar of its own, and is held to the tolerance."""
    names = ("energy", "mean_square_radius", "peak_density", *["chemical_potential"] * (drawn.command != "evolve"))
    found = {name: getattr(solution, name) for name in names}
    found |= {name: solution._result.report.estimates[name] for name in ("kinetic", "potential", "interaction")}
    found |= {f"rms_size_{axis}": size for axis, size in enumerate(solution.rms_size)}
    found |= solution.observables | {"norm": solution.norm}
    if drawn.command == "modes":
        found |= {f"frequency_{number}": mode.frequency for number, mode in enumerate(solution.modes)}
    if drawn.command == "evolve":
        history = solution.history
        found["density"] = solution.density(drawn.points), history["density_error"][-1] * solution.peak_density.value
        first = history["energy"][0]
        found["first_energy"] = first, solution._result.report.diagnostics["tolerance"] * abs(first)
    return found


def judge(seed, most_seconds=None, is_open=False):
    drawn = (draw_open if is_open else draw)(seed)
    started = time.monotonic()
    with warnings.catch_warnings(action="ignore"):
        solution = getattr(dgpe, drawn.command)(drawn.config, overrides={"run.max_seconds": most_seconds})
    seconds = time.monotonic() - started
    ratios = {}
    sharp = 0
    if solution.status != "interrupted":
        coarse, truth = map(drawn.truth, (0, 1))
        for name, (value, bar) in estimates(solution, drawn).items():
            if name in truth:
                uncertainty = np.abs(truth[name] - coarse[name]).max() + _ROUND_OFF * max(np.abs(truth[name]).max(), 1)
                ratios[name] = float(np.abs(value - truth[name]).max() / (bar + uncertainty))
                sharp += uncertainty < bar
    has_warning = bool(solution.warnings) or solution.status != "converged"
    judged = Judged(seed, drawn.command, solution.status, has_warning, seconds, ratios, sharp)
    beyond = "".join(f", {name} at {ratio:.3g} bars" for name, ratio in ratios.items() if not ratio <= 3)
    note = f"{seconds:.1f} s and {time.monotonic() - started - seconds:.1f} s{', warns' * has_warning}{beyond}"
    print(f"{seed}: {drawn.command}, {solution.status}, {note}", file=sys.stderr, flush=True)
    return judged

"""The time to an energy error of 1e-4 on two few-body problems, against NetKet: pip install ".[benchmarks]".

Both are timed on one core, from their first state. Neither pays for compilation, or for measuring its error.
"""

import json
import tomllib

import numpy as np

import dgpe
from benchmarks.common import INPUTS, ROOT, case_file
from benchmarks.speed.figure import Figure
from benchmarks.speed.netket_rival import Rival, Tuning

ERROR = 1e-4
TARGET = 10
CONFIGS = {"bosons": ROOT / "configs" / "bosons.toml", "helium": case_file("helium")}
TUNINGS = [Tuning(0.05, 1e-3, 1024), Tuning(0.05, 1e-4, 1024), Tuning(0.15, 1e-4, 1024), Tuning(0.15, 1e-5, 1024)]
_STEPS = (12, 15, 19, 24, 30, 38, 48, 60, 75, 95, 120)
_PHASES = ("set-up", "burn-in", "training")


def exact_energy(name):
    """The bosons' centre of mass has the energy 1, and the grid solves their relative motion."""
    if name in INPUTS:
        return INPUTS[name]["energy"]
    pairs = ("4*(x1^2 + x2^2)", *(f"(x1 {sign} sqrt(3)*x3)^2 + (x2 {sign} sqrt(3)*x4)^2" for sign in "+-"))
    potential = "r^2/2" + "".join(f" + 5*exp(-({twice_squared})/0.98)" for twice_squared in pairs)
    problem = {"dimension": 4, "beta": 0, "potential": potential, "domain": [-5, 5]}
    return 1 + dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-6}}).energy.value


def our_seconds(name, goal, folder):
    """Train with default settings, and resume for more steps until the energy is below the goal."""
    problem = tomllib.loads(CONFIGS[name].read_text("utf-8"))["problem"]
    seconds = 0.0
    phases = _PHASES
    for steps in _STEPS:
        energy = dgpe.solve({"problem": problem, "run": {"max_steps": steps}}, folder).energy.value
        timings = json.loads((folder / "result.json").read_text("utf-8"))["timings"]
        seconds += sum(timings[phase] for phase in phases)
        phases = ["training"]
        if energy < goal:
            return seconds, steps
    return np.inf, steps


def netket(out):
    """The rival is stopped a little beyond the target, which then gives a lower bound."""
    for name in CONFIGS:
        exact = exact_energy(name)
        goal = exact + ERROR * abs(exact)
        dgpe.solve({"problem": tomllib.loads(CONFIGS[name].read_text("utf-8"))["problem"], "run": {"max_steps": 5}})
        seconds, steps = our_seconds(name, goal, out / name)
        for sees_coordinates, inputs in ((True, "dgpe's inputs"), (False, "the distances alone")):
            rival = Rival(name, sees_coordinates)
            limit = 1.1 * TARGET * seconds
            trials = []
            for tuning in TUNINGS:
                trials.append((*rival.seconds_to(goal, tuning, 0, limit), tuning))
                limit = min(limit, trials[-1][0])
            _, energy, best = min(trials)
            detail = (
                f"{seconds:.1f} s for {steps} steps; the rival has {best}, and an error of {energy / exact - 1:.1e}"
            )
            yield Figure(f"Speed-up over NetKet with {inputs}, on `{name}`", limit / seconds, TARGET, None, detail)

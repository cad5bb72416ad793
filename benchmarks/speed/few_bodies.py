"""The time to an energy error of 1e-4 on two few-body problems, against NetKet: pip install ".[benchmarks]".

Both are timed on one core. Neither pays for compilation, or for the measurements of its error.
"""

import json
import subprocess
import sys
import time

import dgpe
from benchmarks.common import INPUTS
from benchmarks.speed.figure import Figure
from benchmarks.training import Training, untrained

ERROR = 1e-4
TARGET = 10
SETTINGS = {
    "default settings": (),
    "the rival's width and depth, and 512 walkers": (
        *("ansatz.width=16", "ansatz.depth=2"),
        *("sampling.walkers=512", "normalization.samples=512"),
    ),
}


def exact_energy(name):
    """The bosons' centre of mass has the energy 1, and the grid solves their relative motion."""
    if name in INPUTS:
        return INPUTS[name]["energy"]
    pairs = ("4*(x1^2 + x2^2)", *(f"(x1 {sign} sqrt(3)*x3)^2 + (x2 {sign} sqrt(3)*x4)^2" for sign in "+-"))
    potential = "r^2/2" + "".join(f" + 5*exp(-({twice_squared})/0.98)" for twice_squared in pairs)
    problem = {"dimension": 4, "beta": 0, "potential": potential, "domain": [-5, 5]}
    return 1 + dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-6}}).energy.value


def our_seconds(name, goal, settings):
    """Return the time of the survey, the burn-in and the steps until the energy is below the goal, and those steps."""
    training = Training(name, *settings)
    start = time.perf_counter()
    untrained(training.request)
    of_survey = time.perf_counter() - start
    training.run(12)
    while training.energy() > goal and len(training.diagnostics) < 400:
        training.run(len(training.diagnostics) // 4)
    return of_survey + training.burn_in_seconds + training.seconds, len(training.diagnostics)


def rival_seconds(name, goal):
    """NetKet sets JAX's mesh for the whole process, so it gets one of its own."""
    words = [sys.executable, "-m", "benchmarks.speed.netket_rival", name, str(goal)]
    return json.loads(subprocess.check_output(words, text=True).splitlines()[-1])


def netket(_):
    for name in ("bosons", "helium"):
        exact = exact_energy(name)
        goal = exact + ERROR * abs(exact)
        theirs, best = rival_seconds(name, goal)
        for label, settings in SETTINGS.items():
            ours, steps = our_seconds(name, goal, settings)
            detail = f"{ours:.1f} s with {steps} steps; NetKet took {theirs:.1f} s with {best}"
            yield Figure(f"Speed-up over NetKet on `{name}`, with {label}", theirs / ours, TARGET, None, detail)

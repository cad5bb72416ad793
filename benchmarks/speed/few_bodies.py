"""The time to an energy error of 1e-4 on two few-body problems, against NetKet: pip install ".[benchmarks]".

Both are timed on one core. Neither pays for compilation, or for the measurements of its error.
"""

import time

import dgpe
from benchmarks.common import INPUTS
from benchmarks.speed.figure import Figure
from benchmarks.speed.netket_rival import Rival, Tuning
from benchmarks.training import Training, untrained

ERROR = 1e-4
TARGET = 10
TUNINGS = [Tuning(0.05, 1e-3, 1024), Tuning(0.05, 1e-4, 1024), Tuning(0.15, 1e-4, 1024), Tuning(0.15, 1e-5, 1024)]


def exact_energy(name):
    """The bosons' centre of mass has the energy 1, and the grid solves their relative motion."""
    if name in INPUTS:
        return INPUTS[name]["energy"]
    pairs = ("4*(x1^2 + x2^2)", *(f"(x1 {sign} sqrt(3)*x3)^2 + (x2 {sign} sqrt(3)*x4)^2" for sign in "+-"))
    potential = "r^2/2" + "".join(f" + 5*exp(-({twice_squared})/0.98)" for twice_squared in pairs)
    problem = {"dimension": 4, "beta": 0, "potential": potential, "domain": [-5, 5]}
    return 1 + dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-6}}).energy.value


def our_seconds(name, goal):
    """Return the time of the survey, the burn-in and the steps until the energy is below the goal, and those steps."""
    training = Training(name)
    start = time.perf_counter()
    untrained(training.request)
    of_survey = time.perf_counter() - start
    training.run(12)
    while training.energy() > goal and len(training.diagnostics) < 400:
        training.run(len(training.diagnostics) // 4)
    return of_survey + training.burn_in_seconds + training.seconds, len(training.diagnostics)


def netket(_):
    """The rival is stopped a little beyond the target, which then gives a lower bound."""
    for name in ("bosons", "helium"):
        exact = exact_energy(name)
        goal = exact + ERROR * abs(exact)
        seconds, steps = our_seconds(name, goal)
        for sees_coordinates, inputs in ((True, "dgpe's inputs"), (False, "the distances alone")):
            rival = Rival(name, sees_coordinates)
            limit = 1.1 * TARGET * seconds
            trials = []
            for tuning in TUNINGS:
                trials.append((*rival.seconds_to(goal, tuning, 0, limit), tuning))
                limit = min(limit, trials[-1][0])
            _, energy, best = min(trials)
            detail = f"{seconds:.1f} s for {steps} steps; the rival has {best}, and is off by {energy / exact - 1:.1e}"
            yield Figure(f"Speed-up over NetKet with {inputs}, on `{name}`", limit / seconds, TARGET, None, detail)

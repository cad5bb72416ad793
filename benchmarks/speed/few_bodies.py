"""Training against training on few-body problems: dgpe's defaults against NetKet, and against its own network under
stochastic reconfiguration (SR). NetKet comes with pip install ".[benchmarks]". CASES, if set, picks some of the cases.

All are timed on one core. None pays for its compilation, its burn-in, or the checks of its error.
"""

import json
import os
import pickle
import subprocess
import sys
from itertools import combinations
from tempfile import TemporaryDirectory

import numpy as np

import dgpe
from benchmarks.common import INPUTS, case_file, run_dgpe
from benchmarks.speed import hylleraas
from benchmarks.speed.figure import Figure
from benchmarks.speed.gauge import GOALS, POINTS, Arrivals, Best, Gauge, tuned, with_slopes
from benchmarks.training import Training
from dgpe.runs.identity.request import Request

CASES = {"bosons": ("run.accuracy=1e-5",), "helium": (), "four-on-a-line": (), "lieb-liniger8": ()}
# The defaults are sized for a bar of 1e-5. These are sized for the race, as the rival's are.
SMALL = (
    "sampling.walkers=384",
    "sampling.leapfrog_steps=2",
    "normalization.samples=256",
    "ansatz.width=12",
    "ansatz.depth=2",
)
TARGET = 5
MOST_SECONDS = 30
SR_RATES = [(0.1, 0.5), (0.2, 0.5), (0.05, 0.5), (0.1, 0.05)]  # the step size and the damping


def whole_process(case, out):
    with TemporaryDirectory() as cache:
        return run_dgpe(case_file(case), out / case, *CASES[case], prefix=("env", f"JAX_COMPILATION_CACHE_DIR={cache}"))


def whole_potential(problem, points):
    """V, with any pair potential between walls. A contact is all in the cusp of ψ."""
    total = problem.raw_values(points)[0]
    if (bosons := problem.bosons) and bosons.potential:
        places = points.reshape(len(points), bosons.count, -1).swapaxes(0, 1)
        total += sum(bosons.potential(np.linalg.norm(one - other, axis=1)) for one, other in combinations(places, 2))
    return total


def gauge_of(case, run):
    """The reference is a finished run, with its estimate of its own error. Helium's is far better known."""
    network = dgpe.load(run.folder)._state
    points, log_proposal = network.propose(POINTS, np.random.default_rng(0))
    is_inside = network.domain.contains(points)
    points, log_proposal = (
        np.where(is_inside[:, None], points, network.walkers[0]),
        np.where(is_inside, log_proposal, np.inf),
    )
    potential = whole_potential(Request.read(case_file(case)).problem, points)
    if case == "helium":
        energy, log_phi = hylleraas.helium()
        return Gauge.of(log_phi, energy - INPUTS[case]["energy"], potential, points, log_proposal)
    squares = run.result["energy"]["error"] ** 2 - run.result["diagnostics"]["sampling_error"]["energy"] ** 2
    return Gauge.of(lambda point: network.log_psi(point[None])[0, 0], squares**0.5, potential, points, log_proposal)


def follower(training, gauge):
    """Return a function that trains until its `Arrivals` have seen enough."""
    wavefunction, constants = training.steps.wavefunction, training.state.constants
    points = (gauge.points - training.config.scales.center).astype(training.config.precision)
    evaluate = with_slopes(lambda parameters, point: wavefunction.values(parameters, constants, point[:, None])[0, 0])

    def error():
        return gauge.error(*evaluate(training.state.current.parameters, points))

    def follow(arrivals):
        while arrivals.goes_on(len(training.run(1).diagnostics), training.seconds, error):
            pass
        return arrivals

    return follow


def own_arrivals(case, gauge, *settings):
    return follower(Training(case, *settings), gauge)(Arrivals([MOST_SECONDS] * len(GOALS)))


def reconfiguration(case, gauge, limits):
    training = Training(case, "optimizer.method=sr")
    follow = follower(training, gauge)

    def train(rates, arrivals):
        training.restart(*rates)
        follow(arrivals)

    return tuned(train, SR_RATES, limits)


def rival(case, gauge, limits):
    """NetKet sets JAX's mesh for the whole process, so it gets one of its own. Its time to start is returned too."""
    words = [sys.executable, "-m", "benchmarks.speed.netket_rival", case]
    start, best = json.loads(subprocess.check_output(words, input=pickle.dumps((gauge, limits))).splitlines()[-1])
    return start, [Best(*one) for one in best]


def compared(name, case, ours, theirs, target):
    for goal, seconds, steps, best in zip(GOALS, ours.seconds, ours.steps, theirs):
        own = f"{seconds:.2f} s with {steps} steps" if steps else f"stopped at an error of {ours.least_error:.1e}"
        other = f"with {best.tuning}" if best.tuning else f"and had not arrived; it ended at {best.least_error:.1e}"
        detail = f"{own}; the rival took {best.seconds:.2f} s {other}"
        yield Figure(f"Speed-up over {name} on `{case}`, to {goal:.0e}", best.seconds / seconds, target, None, detail)


def few_bodies(out):
    """A rival is stopped a little beyond the target, which then gives a lower bound."""
    for case in os.environ.get("CASES", " ".join(CASES)).split():
        run = whole_process(case, out)
        gauge = gauge_of(case, run)
        ours = own_arrivals(case, gauge)
        small = own_arrivals(case, gauge, *SMALL)
        limits = [min(1.2 * TARGET * seconds, MOST_SECONDS) for seconds in ours.seconds]
        start, theirs = rival(case, gauge, limits)
        yield from compared("NetKet", case, ours, theirs, TARGET)
        yield from compared("NetKet, with small settings,", case, small, theirs, TARGET)
        yield from compared("SR", case, ours, reconfiguration(case, gauge, [limit / 2 for limit in limits]), None)
        bar = run.result["energy"]["error"] / abs(gauge.energy)
        detail = f"{run.seconds:.0f} s, with a bar of {bar:.0e}; NetKet starts in {start:.0f} s, and measures nothing"
        ratio = (start + theirs[-1].seconds) / run.seconds
        yield Figure(f"Speed-up of a whole process over NetKet on `{case}`", ratio, None, None, detail)

"""Wall time to a given accuracy, from the start of burn-in. Compilation and the checks of the error do not count."""

import itertools

import numpy as np

from benchmarks.speed.figure import Figure
from benchmarks.training import Training, Yardstick, paper_settings

SEEDS = (0, 1, 2, 3, 4)
RIVALS = {
    "Adam": ("adam", 10, [(rate, 1) for rate in (0.01, 0.003, 0.03, 0.1)]),
    "stochastic reconfiguration": ("sr", 3, list(itertools.product((0.2, 0.1, 0.4), (2, 0.2)))),
}


def time_to(training, arrived, limit=np.inf):
    """Infinite if it takes longer than `limit`."""
    while training.burn_in_seconds + training.seconds < limit:
        training.run(1 + len(training.diagnostics) // 30)
        if arrived(training):
            return training.burn_in_seconds + training.seconds
    return np.inf


def optimisers(_):
    yardstick = Yardstick("lattice2d")

    def arrived(training):
        return yardstick.errors(training.log_psi)[2] < 1e-2

    ours = Training("lattice2d")
    for name, (method, target, choices) in RIVALS.items():
        rival, best, chosen = Training("lattice2d", f"optimizer.method={method}"), 60, choices[0]
        for rates in choices:
            best, chosen = min((best, chosen), (time_to(rival.restart(*rates), arrived, best), rates))
        rival.restart(*chosen)
        laps = [
            (time_to(one.reseed(seed), arrived, 60), len(one.diagnostics)) for seed in SEEDS for one in (ours, rival)
        ]
        laps = np.reshape(laps, (len(SEEDS), 2, 2))
        (seconds, steps), (their_seconds, their_steps) = np.median(laps, axis=0)
        detail = (
            f"{steps:.0f} steps in {seconds:.1f} s; {their_steps:.0f} in {their_seconds:.1f} s at rate {chosen[0]:g}"
        )
        ratio = np.median(laps[:, 1, 0] / laps[:, 0, 0])
        yield Figure(f"Speed-up over tuned {name}, to a density error of 1e-2", ratio, target, None, detail)


def paper(_):
    """The paper's settings are stopped at twice the target, which then gives a lower bound."""

    def arrived(training):
        return training.residual < 3e-4

    ours, theirs, laps = Training("coupled8d"), Training("coupled8d", defaults=paper_settings("coupled8d")), []
    for seed in SEEDS[:3]:
        seconds = time_to(ours.reseed(seed), arrived, 300)
        finished = np.isfinite(time_to(theirs.reseed(seed), arrived, 16 * seconds))
        laps.append(((theirs.burn_in_seconds + theirs.seconds) / seconds, seconds, theirs.residual, finished))
    ratio, seconds, residual, finished = sorted(laps)[1]
    detail = f"{seconds:.1f} s" + f"; a lower bound: the paper's were stopped at a residual of {residual:.1e}" * (
        not finished
    )
    yield Figure("Speed-up over the paper's settings, to a residual of 3e-4", ratio, 8, None, detail)

"""Wall time to a given accuracy, from the start of burn-in. Compilation and the checks of the error do not count."""

import numpy as np

from benchmarks.speed.figure import Figure
from benchmarks.training import Training, Yardstick, paper_settings

SEEDS = (0, 1, 2)
RIVALS = {
    "Adam": ("adam", 10, [(rate, 1) for rate in (0.01, 0.003, 0.03)]),
    "stochastic reconfiguration": ("sr", 3, [(0.2, 2), (0.2, 0.2), (0.1, 0.2), (0.4, 2)]),
}


def time_to(training, arrived, limit=np.inf):
    """Infinite if it takes longer than `limit`."""
    while training.burn_in_seconds + training.seconds < limit:
        training.run(1 + len(training.diagnostics) // 30)
        if arrived(training):
            return training.burn_in_seconds + training.seconds
    return np.inf


def optimisers(_):
    """A rival is stopped a little beyond the target, which then gives a lower bound."""
    yardstick = Yardstick("lattice2d")
    goals = {
        "lattice2d": ("a density error of 1e-3", lambda training: yardstick.errors(training.log_psi)[2] < 1e-3),
        "coupled8d": ("a residual of 3e-5", lambda training: training.residual < 3e-5),
    }
    for case, (goal, arrived) in goals.items():
        ours = Training(case)
        for name, (method, target, choices) in RIVALS.items():
            rival, trials = Training(case, f"optimizer.method={method}"), []
            limit = 1.1 * target * time_to(ours.reseed(0), arrived, 60)
            for rates in choices:  # where none arrives, the lowest residual is the best
                seconds = time_to(rival.restart(*rates), arrived, min([limit, *(trial[0] for trial in trials)]))
                trials.append((seconds, rival.residual, rates))
            rival.restart(*min(trials)[2])
            laps = []
            for seed in SEEDS:
                seconds = time_to(ours.reseed(seed), arrived, 60)
                finished = np.isfinite(time_to(rival.reseed(seed), arrived, 1.1 * target * seconds))
                laps.append(((rival.burn_in_seconds + rival.seconds) / seconds, seconds, finished, rival.residual))
            ratio, seconds, finished, residual = sorted(laps)[len(laps) // 2]
            detail = f"{seconds:.1f} s; the rival has the rate {rival.rates[0]:g}"
            detail += f", and was stopped at a residual of {residual:.1e}" * (not finished)
            yield Figure(f"Speed-up over tuned {name}, to {goal} on `{case}`", ratio, target, None, detail)


def paper(_):
    """The paper's settings are stopped at twice the target, which then gives a lower bound."""

    def arrived(training):
        return training.residual < 3e-4

    ours, theirs, laps = Training("coupled8d"), Training("coupled8d", defaults=paper_settings("coupled8d")), []
    for seed in SEEDS:
        seconds = time_to(ours.reseed(seed), arrived, 300)
        finished = np.isfinite(time_to(theirs.reseed(seed), arrived, 16 * seconds))
        laps.append(((theirs.burn_in_seconds + theirs.seconds) / seconds, seconds, theirs.residual, finished))
    ratio, seconds, residual, finished = sorted(laps)[1]
    detail = f"{seconds:.1f} s" + f"; a lower bound: the paper's were stopped at a residual of {residual:.1e}" * (
        not finished
    )
    yield Figure("Speed-up over the paper's settings, to a residual of 3e-4", ratio, 8, None, detail)

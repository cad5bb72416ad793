"""Time and memory as the walkers grow."""

import resource

import numpy as np

from benchmarks.common import case_file, run_dgpe
from benchmarks.speed.figure import Figure
from benchmarks.training import Training

# Every step after the first then does the same work: a sketch and ten iterations.
EVEN_STEPS = ("optimizer.pcg_tolerance=0", "optimizer.pcg_iterations=10", "optimizer.refresh_every=1")


def walkers(_):
    trainings = [
        Training("coupled8d", f"sampling.walkers={count}", "sampling.burn_in=1", *EVEN_STEPS)
        for count in (15_000, 150_000)
    ]
    for _ in range(4):
        for training in trainings:
            training.run(1)
    few, many = (np.array(training.step_seconds[1:]) for training in trainings)
    detail = f"{np.median(many):.1f} and {np.median(few):.1f} s"
    yield Figure("A step with 150,000 walkers over one with 15,000", np.median(many / few), None, 11, detail)
    yield Figure(
        "GB of the process that holds both", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9, None, 4
    )


def million(out):
    short = ("sampling.burn_in=1", "run.max_steps=2", "optimizer.pcg_iterations=3", "evaluation.samples=65536")
    run = run_dgpe(case_file("coupled8d"), out / "million", "sampling.walkers=1000000", *short)
    sound = run.result["status"] == "max_steps" and np.isfinite(run.value("energy"))
    yield Figure("GB of a whole two-step run with a million walkers", run.gigabytes if sound else np.inf, None, 4)

"""Time and memory as the walkers and the dimension grow."""

import resource

import numpy as np

from benchmarks.common import case_file, run_dgpe
from benchmarks.speed.figure import Figure
from benchmarks.training import Training

# Every step after the first then does the same work: a sketch and ten iterations.
EVEN_STEPS = ("optimizer.pcg_tolerance=0", "optimizer.pcg_iterations=10", "optimizer.refresh_every=1")


def step_seconds(*variants):
    """Three steps of each (case, overrides…), taken in turns."""
    trainings = [Training(*variant, "sampling.burn_in=1", *EVEN_STEPS) for variant in variants]
    for _ in range(4):
        for training in trainings:
            training.run(1)
    return np.array([training.step_seconds[1:] for training in trainings])


def dimensions(_):
    low, high = step_seconds(["coupled8d"], ["coupled64d"])
    detail = f"{np.median(high):.1f} and {np.median(low):.2f} s"
    yield Figure("A step in 64 dimensions over one in 8", np.median(high / low), None, 8, detail)


def walkers(_):
    few, many = step_seconds(*(["coupled8d", f"sampling.walkers={count}"] for count in (15_000, 150_000)))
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

"""A JAX trace of a few steps, and the time that each phase of the step takes in it."""

import re
import time
from collections import Counter
from pathlib import Path

import jax

from dgpe.network.training.state import State
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.ranks import is_leader
from dgpe.progress import Progress

_STEPS = 10
# The names of the step's `jax.named_scope`s; an inner one comes before the one around it.
_PHASES = ("sampling", "normalization", "local_energy", "gradient", "preconditioner", "solve", "step_control")


def profile_steps(trainer: Trainer, state: State, folder: Path, progress: Progress) -> None:
    """Trace further steps from `state`, whose outcome is discarded."""

    def run_steps() -> float:
        start = time.monotonic()
        current = state
        for _ in range(_STEPS):
            current = jax.block_until_ready(trainer.step(current)[0])
        return (time.monotonic() - start) / _STEPS

    run_steps()  # so that nothing is left to compile
    if not is_leader():
        run_steps()
        return
    with jax.profiler.trace(folder):
        seconds = run_steps()
    busy = _busy_time(
        max(folder.rglob("*.xplane.pb")), [program.as_text() or "" for program in trainer.programs.values()]
    )
    lines = [f"A step takes {seconds * 1e3:.1f} ms. The trace of {_STEPS} steps is in {folder}."]
    lines += [f"  {phase:<16}{spent / busy.total():7.1%}" for phase, spent in busy.most_common()]
    lines += ["Wall time of this job:", *(f"  {phase:<16}{spent:7.1f} s" for phase, spent in progress.timings.items())]
    progress.say("\n".join(lines))


def _busy_time(trace: Path, programs: list[str]) -> Counter[str]:
    phases = {}
    for text in programs:
        module = text.split(",")[0].split()[1]
        for name, definition in re.findall(r"%(\S+) = (.*)", text):
            if not re.search(r" (while|conditional|call)\(", definition):  # these contain other operations
                phases[module, name] = next((phase for phase in _PHASES if f"/{phase}/" in definition), "other")
    busy: Counter[str] = Counter()
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for event in (event for line in plane.lines for event in line.events):
            facts = dict(event.stats)
            if (place := (facts.get("hlo_module"), facts.get("hlo_op"))) in phases:
                busy[phases[place]] += int(event.duration_ns)
    return busy

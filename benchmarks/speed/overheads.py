"""What checkpoints and start-up cost."""

import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.common import case_file
from benchmarks.speed.figure import Figure
from benchmarks.training import Training
from dgpe.config.schema import RunSettings
from dgpe.network.state import as_arrays, to_host
from dgpe.store.checkpoints import CheckpointWriter
from dgpe.store.history import read_history
from dgpe.store.states import Checkpoint


def checkpoints(out):
    """The whole of each save is counted, also the part that a run leaves to the background."""
    training, writer, laps = Training("lattice2d"), CheckpointWriter(out / "checkpoints", 3, -1), []
    interval = RunSettings().checkpoint_every
    for _ in range(3):
        before = training.seconds
        training.run(interval)
        start = time.perf_counter()
        state = to_host(training.state, training.stepper.layout.count)
        writer.save(Checkpoint(int(state.step), 0.0, as_arrays(state)))
        writer.wait()
        laps.append((time.perf_counter() - start, training.seconds - before))
    writer.close()
    saves, steps = np.transpose(laps)
    detail = f"{np.median(saves):.2f} s every {np.median(steps):.0f} s"
    yield Figure(
        "Checkpoints' share of the wall time, `lattice2d`", np.median(saves / (saves + steps)), None, 0.02, detail
    )


def until_next_step(folder, cache):
    """Seconds from the start of a process to its first training step. It is then asked to stop."""

    def steps():
        return len(read_history(folder / "history.csv")["step"])

    command = [sys.executable, "-m", "dgpe", "run", case_file("lattice2d"), "--out", folder]
    before, start = steps(), time.perf_counter()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while steps() <= before:
            if process.poll() is not None:
                raise RuntimeError(f"The run in {folder} ended early.")
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        process.terminate()
    return seconds


def start(out):
    laps = [[until_next_step(out / f"start-{lap}", out / f"cache-{lap}") for _ in range(2)] for lap in range(3)]
    cold, warm = np.transpose(laps)
    detail = f"{np.median(cold):.0f} and {np.median(warm):.0f} s to the first step"
    yield Figure("Speed-up of a resume's start over a cold one", np.median(cold / warm), 2, None, detail)

"""What checkpoints cost."""

import time

import numpy as np

from benchmarks.speed.figure import Figure
from benchmarks.training import Training
from dgpe.config.schema import RunSettings
from dgpe.network.records import as_arrays
from dgpe.network.training.state import to_host
from dgpe.store.checkpoints import Checkpoint, CheckpointWriter


def checkpoints(out):
    """The whole of each save is counted, also the part that a run leaves to the background."""
    training, writer, laps = Training("lattice2d"), CheckpointWriter(out / "checkpoints", 3, -1), []
    interval = RunSettings().checkpoint_every
    for _ in range(3):
        before = training.seconds
        training.run(interval)
        start = time.perf_counter()
        state = to_host(training.state, training.steps.layout.count)
        writer.save(
            Checkpoint(int(state.step), 0.0, as_arrays(state, training.steps.structure, training.problem.constraints))
        )
        writer._wait()
        laps.append((time.perf_counter() - start, training.seconds - before))
    writer.close()
    saves, steps = np.transpose(laps)
    detail = f"{np.median(saves):.2f} s every {np.median(steps):.0f} s"
    yield Figure(
        "Checkpoints' share of the wall time, `lattice2d`", np.median(saves / (saves + steps)), None, 0.02, detail
    )

"""A check of the launch: who is there, how fast they can sum, and whether they share a folder."""

import os
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgpe import __version__
from dgpe.errors import DgpeError
from dgpe.parallel.devices.mesh import AXIS, REPLICATED, all_reduce, make_mesh, over_devices
from dgpe.parallel.launch.cluster import device_warnings
from dgpe.parallel.launch.launcher import detect_launch
from dgpe.parallel.ranks import gather_objects, is_leader

_NUMBERS = 10_000  # about a Gram product's


def examine(out: Path, rehearse: Callable[[Path], None]) -> tuple[list[str], list[str]]:
    """Return lines of findings, and the faults among them. All ranks must call this.

    `rehearse` writes a checkpoint in a folder and reads it back, or raises.
    """
    ranks = gather_objects(_own_facts())
    lines = [
        f"launcher    {detect_launch(os.environ).launcher}; {len(ranks)} process(es), {jax.device_count()} device(s)"
    ]
    lines += [
        f"rank {rank:<6} {facts['host']}, {facts['cores']} core(s), {', '.join(facts['devices'])}; {facts['versions']}"
        for rank, facts in enumerate(ranks)
    ]
    faults = sorted({text for facts in ranks for text in facts["warnings"]})
    if len({facts["versions"] for facts in ranks}) > 1:
        faults.append("The ranks run different versions. Start them all from one environment.")
    if len({len(facts["devices"]) for facts in ranks}) > 1:
        counts = ", ".join(str(len(facts["devices"])) for facts in ranks[:16])
        faults.append(f"The ranks have different numbers of devices ({counts}). Give each the same number.")
    pinned = Counter((facts["host"], facts["only_core"]) for facts in ranks if facts["only_core"] is not None)
    if max(pinned.values(), default=0) > 1:
        faults.append("Several ranks are pinned to the same core. Pass --bind-to none to mpirun.")

    seconds, correct = _time_all_reduce()
    lines.append(f"all-reduce  {seconds * 1e6:.0f} µs for {_NUMBERS} numbers")
    if not correct:
        faults.append("An all-reduce gave a wrong sum. Check the NCCL or network set-up.")
    folder = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    folder_fault = _check_folder(folder, out)
    if not folder_fault:
        try:
            rehearse(folder)
        except DgpeError as error:
            folder_fault = f"No checkpoint can be kept in {out}. {error}"
    lines.append(f"folder      {out}: {'not usable' if folder_fault else 'shared by all ranks, and takes checkpoints'}")
    return lines, [*faults, folder_fault] if folder_fault else faults


def _own_facts() -> dict[str, Any]:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return {
        "host": socket.gethostname(),
        "cores": len(cores),
        "only_core": cores[0] if len(cores) == 1 else None,
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.local_devices()],
        "versions": f"dgpe {__version__}, JAX {jax.__version__}",
        "warnings": device_warnings(),
    }


def _time_all_reduce() -> tuple[float, bool]:
    mesh = make_mesh()
    repeats = 100

    def repeated() -> jax.Array:
        own = jax.numpy.full(_NUMBERS, jax.lax.axis_index(AXIS), "float32")
        return jax.lax.fori_loop(0, repeats, lambda _, values: all_reduce(values) / mesh.size, own)

    program = jax.jit(over_devices(repeated, mesh, (), REPLICATED))
    mean = np.asarray(program())
    start = time.perf_counter()
    program().block_until_ready()
    return (time.perf_counter() - start) / repeats, np.allclose(mean, (mesh.size - 1) / 2, rtol=1e-3)


def _check_folder(folder: Path, out: Path) -> str:
    """Rank 0 leaves a file in `folder`, which is `out` or its nearest existing parent, and all look for it."""
    with ExitStack() as stack:
        name = fault = ""
        try:
            if is_leader():
                name = Path(
                    stack.enter_context(tempfile.NamedTemporaryFile(dir=folder, prefix=".dgpe-doctor-")).name
                ).name
        except OSError as error:
            fault = f"Rank 0 cannot write to {folder}: {error.strerror}. Choose another folder."
        name, fault = gather_objects((name, fault))[0]
        if fault:
            return fault
        seen = gather_objects(_appears(folder / name))
    if blind := [str(rank) for rank, gpus in enumerate(seen) if not gpus]:
        return f"Rank(s) {', '.join(blind)} do not see rank 0's files in {out}. Use a folder on a shared file system."
    return ""


def _appears(path: Path) -> bool:
    """A network file system may take a moment to show a new file."""
    for pause in (0, 1, 3):
        time.sleep(pause)
        if path.exists():
            return True
    return False

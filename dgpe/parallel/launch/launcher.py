"""What the environment says about how this process was launched. Imports neither JAX nor MPI."""

import os
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import psutil

from dgpe.errors import InputError

LOOPBACK = "127.0.0.1"
_SLURM_STEP = (
    *("SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_STEP_NODELIST", "SLURM_STEP_NUM_TASKS"),
    *("SLURM_STEP_TASKS_PER_NODE", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"),
)
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # such as the shell of `salloc`
_GPU_REQUESTS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "CUDA_VISIBLE_DEVICES")
# The variables for the rank and, if there is one, for the number of ranks. First those of launchers that come with MPI.
_MPI = (
    *(("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PALS_RANKID", "PMI_SIZE"), ("PMI_RANK", "PMI_SIZE")),
    *(("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"), ("PMIX_RANK", ""), ("PMI_ID", ""), ("ALPS_APP_PE", "")),
)
_OTHERS = (("FLUX_TASK_RANK", "FLUX_JOB_SIZE"), ("JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE"), ("RANK", "WORLD_SIZE"))


class Launch(NamedTuple):
    """How this process was started, and its place among the others."""

    launcher: str = "none"  # or "mpirun", "srun" or "unknown"
    rank: int = 0
    size: int = 1  # 0 if only MPI knows


def _is_interactive(environment: Mapping[str, str]) -> bool:
    """Whether this step's task is a shell on a terminal, from which this process was started.

    A step that is started in that shell inherits SLURM_PTY_PORT, but its tasks have no terminal.
    """
    task = int(environment.get("SLURM_TASK_PID", 0))
    try:
        return task != os.getpid() and psutil.Process(task).terminal() is not None
    except psutil.Error:  # as in a container
        return psutil.Process().terminal() is not None


def detect_launch(
    environment: Mapping[str, str], is_interactive: Callable[[Mapping[str, str]], bool] = _is_interactive
) -> Launch:
    """Read the launch from the environment.

    mpirun wins over srun, which it uses for its own daemons. A shell with only some SLURM variables is neither.
    """

    def number(name: str, default: int = 0) -> int:
        return int(text) if (text := environment.get(name, "")).isdigit() else default

    forced = environment.get("DGPE_LAUNCHER", "").lower()
    mpi = next((Launch("mpirun", number(r), number(n)) for r, n in _MPI if environment.get(r, "").isdigit()), None)
    other = next(
        (Launch("unknown", number(r), number(n)) for r, n in _OTHERS if r in environment and number(n) > 1), None
    )
    if forced == "mpi":
        return (mpi or other or Launch(size=0))._replace(launcher="mpirun")
    if forced:
        return Launch() if forced == "none" else Launch("unknown", size=0)
    own_launcher = any(name in environment for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PALS_RANKID"))
    if all(name in environment for name in _SLURM_STEP) and not (mpi and own_launcher):
        special = number("SLURM_STEP_ID", _FIRST_SPECIAL_STEP) >= _FIRST_SPECIAL_STEP
        if special or ("SLURM_PTY_PORT" in environment and is_interactive(environment)):
            return other or Launch()
        size = number("SLURM_STEP_NUM_TASKS", 1)
        return other if other and size == 1 else Launch("srun", number("SLURM_PROCID"), size)
    return mpi or other or Launch()


class ArrayTask(NamedTuple):
    """A job's place in a SLURM array."""

    number: int  # from 0
    tasks: int
    is_sure: bool  # whether the indices are evenly spaced, so that no other task has the same number


def array_task(environment: Mapping[str, str]) -> ArrayTask | None:
    """Read it from the environment, if the job is one of several."""
    texts = [environment.get(f"SLURM_ARRAY_TASK_{name}", "") for name in ("ID", "COUNT", "MIN", "MAX")]
    if not all(text.isdigit() for text in texts[:2]) or int(texts[1]) < 2:
        return None
    index, count = map(int, texts[:2])
    least = int(texts[2]) if texts[2].isdigit() else 0
    span = int(texts[3]) - least if texts[3].isdigit() else count - 1
    step = max(span // (count - 1), 1)
    is_sure = span == count - 1 or (
        str(step) == environment.get("SLURM_ARRAY_TASK_STEP") and span == step * (count - 1)
    )
    return ArrayTask((index - least) // step % count, count, is_sure)


def slurm_coordinator(environment: Mapping[str, str]) -> tuple[str, int]:
    """Return the host and the port at which the tasks of a SLURM step meet."""
    first_host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", environment["SLURM_STEP_NODELIST"]).split(",")[0]
    # Distinct for neighbouring jobs and steps, and below the range that Linux hands out on its own.
    port = 10_000 + (int(environment["SLURM_JOB_ID"]) * 17 + int(environment["SLURM_STEP_ID"])) % 22_003
    return LOOPBACK if environment["SLURM_STEP_TASKS_PER_NODE"].isdigit() else first_host, port


def chosen_coordinator(environment: Mapping[str, str], host: str, port: int) -> tuple[str, int]:
    """Return the launcher's host and port, unless the user has set them."""
    address = environment.get("JAX_COORDINATOR_ADDRESS", "").strip()
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]*))(?::(\d+))?", address)
    text = (match and match[3]) or environment.get("DGPE_PORT") or str(port)
    if not match or not text.isdigit() or int(text) > 65535:
        raise InputError(
            f'JAX_COORDINATOR_ADDRESS = "{address}", with the port {text}: write HOST or HOST:PORT, '
            "for the host of rank 0 and a port from 1024 to 65535. DGPE_PORT gives the port alone."
        )
    return match[1] or match[2] or host, int(text)


def own_cores() -> int:
    """Count the cores within this process's affinity and its SLURM allocation."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(given)) if given.isdigit() else cores


def expects_gpus(environment: Mapping[str, str]) -> bool:
    """Tell whether the job was given GPUs."""
    return any(environment.get(name, "") not in ("", "-1", "NoDevFiles") for name in _GPU_REQUESTS[1:]) or (
        environment.get(_GPU_REQUESTS[0], "0") != "0"
    )

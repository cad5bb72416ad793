"""What the environment says about how this process was launched. Imports neither JAX nor MPI."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_SLURM_STEP = (
    *("SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_STEP_NODELIST", "SLURM_STEP_NUM_TASKS"),
    *("SLURM_STEP_TASKS_PER_NODE", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"),
)
_GPU_REQUESTS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "CUDA_VISIBLE_DEVICES")


class Launch(NamedTuple):
    launcher: str = "none"  # or "mpirun" or "srun"
    rank: int = 0
    size: int = 1


def detect_launch(environment: Mapping[str, str]) -> Launch:
    """mpirun wins over srun, which it uses for its own daemons. A shell with only some SLURM variables is neither."""
    if "OMPI_COMM_WORLD_SIZE" in environment:
        return Launch(
            "mpirun", int(environment.get("OMPI_COMM_WORLD_RANK", 0)), int(environment["OMPI_COMM_WORLD_SIZE"])
        )
    in_step = all(name in environment for name in _SLURM_STEP)
    if "PMI_SIZE" in environment and ("MPI_LOCALNRANKS" in environment or not in_step):
        return Launch("mpirun", int(environment.get("PMI_RANK", 0)), int(environment["PMI_SIZE"]))
    # `srun --pty bash` starts one shell, whatever the task count.
    if in_step and "SLURM_PTY_PORT" not in environment:
        return Launch("srun", int(environment["SLURM_PROCID"]), int(environment["SLURM_STEP_NUM_TASKS"]))
    return Launch()


class Placement(NamedTuple):
    host: str  # of the coordinator
    port: int
    local_rank: int
    local_size: int


def slurm_placement(environment: Mapping[str, str]) -> Placement:
    counts: list[int] = []
    for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"]):
        counts += [int(tasks)] * int(repeats or 1)
    first_host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", environment["SLURM_STEP_NODELIST"]).split(",")[0]
    # Distinct for neighbouring jobs and steps, and below the range that Linux hands out on its own.
    port = 10_000 + (int(environment["SLURM_JOB_ID"]) * 17 + int(environment["SLURM_STEP_ID"])) % 22_003
    return Placement(
        first_host if len(counts) > 1 else "127.0.0.1",
        int(environment.get("DGPE_PORT", port)),
        int(environment["SLURM_LOCALID"]),
        counts[int(environment["SLURM_NODEID"])],
    )


def local_device_ids(environment: Mapping[str, str], placement: Placement, node_gpus: int) -> list[int]:
    """The GPUs for this process, among those that it can see. An empty list takes them all."""
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    count = node_gpus if visible is None else len(visible.split(","))
    already_bound = "SLURM_GPUS_PER_TASK" in environment or "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
    if placement.local_size == 1 or already_bound or (visible is not None and count < placement.local_size):
        return []
    share = max(count // placement.local_size, 1)
    return list(range(placement.local_rank * share, (placement.local_rank + 1) * share))


def expects_gpus(environment: Mapping[str, str]) -> bool:
    return any(environment.get(name, "") not in ("", "-1", "NoDevFiles") for name in _GPU_REQUESTS[1:]) or (
        environment.get(_GPU_REQUESTS[0], "0") != "0"
    )

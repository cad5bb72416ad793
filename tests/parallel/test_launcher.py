import socket

import pytest

from dgpe.errors import DgpeError
from dgpe.parallel import cluster
from dgpe.parallel.launcher import Launch, Placement, detect_launch, local_device_ids, slurm_placement

STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NODELIST": "gpu[08-09,12],big1", "SLURM_NODEID": "3"}
STEP |= {
    "SLURM_STEP_NUM_TASKS": "14",
    "SLURM_STEP_TASKS_PER_NODE": "4(x3),2",
    "SLURM_PROCID": "13",
    "SLURM_LOCALID": "1",
}


@pytest.mark.parametrize(
    ("environment", "launch"),
    [
        ({}, Launch()),
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, Launch()),
        (STEP, Launch("srun", 13, 14)),
        (STEP | {"PMI_SIZE": "14", "PMI_RANK": "13"}, Launch("srun", 13, 14)),
        (STEP | {"PMI_SIZE": "3", "PMI_RANK": "2", "MPI_LOCALNRANKS": "3"}, Launch("mpirun", 2, 3)),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, Launch("mpirun", 1, 2)),
    ],
)
def test_launchers_are_told_apart(environment, launch):
    assert detect_launch(environment) == launch


def test_slurm_placement():
    placement = slurm_placement(STEP)
    assert (placement.host, placement.local_rank, placement.local_size) == ("gpu08", 1, 2)
    assert len({slurm_placement(STEP | {"SLURM_JOB_ID": str(job)}).port for job in range(5000)}) == 5000
    assert slurm_placement(STEP | {"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_NODEID": "0"}).host == "127.0.0.1"


@pytest.mark.parametrize(
    ("environment", "local_rank", "local_size", "devices"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, 0, 1, []),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, 2, 4, [2]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, 1, 4, []),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, 1, 2, []),
        ({}, 1, 2, [4, 5, 6, 7]),
    ],
)
def test_gpus_are_shared_out(environment, local_rank, local_size, devices):
    assert local_device_ids(environment, Placement("", 0, local_rank, local_size), 8) == devices


def test_a_gpu_job_on_cpus_warns(monkeypatch):
    monkeypatch.setattr("os.environ", {"SLURM_GPUS_ON_NODE": "4"})
    assert "ONLY CPUS" in cluster.missing_gpu_warning()
    monkeypatch.setattr("os.environ", {"CUDA_VISIBLE_DEVICES": ""})
    assert cluster.missing_gpu_warning() is None


def test_a_busy_port_is_not_taken_over():
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as other, pytest.raises(DgpeError, match="DGPE_PORT"):
        cluster._free_port("127.0.0.1", other.getsockname()[1])

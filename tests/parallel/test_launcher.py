import socket
import threading

import pytest

from dgpe.errors import DgpeError, InputError
from dgpe.parallel.launch import cluster, rendezvous
from dgpe.parallel.launch.gpus import View, share_out
from dgpe.parallel.launch.launcher import Launch, chosen_coordinator, detect_launch, slurm_coordinator

STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NODELIST": "gpu[08-09,12],big1", "SLURM_NODEID": "3"}
STEP |= {"SLURM_STEP_NUM_TASKS": "14", "SLURM_STEP_TASKS_PER_NODE": "4(x3),2"}
STEP |= {"SLURM_PROCID": "13", "SLURM_LOCALID": "1"}


@pytest.mark.parametrize(
    ("environment", "launch"),
    [
        ({}, Launch()),
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, Launch()),
        (STEP, Launch("srun", 13, 14)),
        (STEP | {"PMI_SIZE": "14", "PMI_RANK": "13"}, Launch("srun", 13, 14)),
        (STEP | {"PMI_SIZE": "3", "PMI_RANK": "2", "MPI_LOCALNRANKS": "3"}, Launch("mpirun", 2, 3)),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, Launch("mpirun", 1, 2)),
        (STEP | {"SLURM_PTY_PORT": "1", "terminal": "", "PMIX_RANK": "0"}, Launch()),
        (STEP | {"SLURM_PTY_PORT": "1"}, Launch("srun", 13, 14)),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, Launch()),
        ({"PALS_RANKID": "5", "PALS_LOCAL_SIZE": "4"}, Launch("mpirun", 5, 0)),
        ({"PMIX_RANK": "0"}, Launch("mpirun", 0, 0)),
        ({"FLUX_TASK_RANK": "1", "FLUX_JOB_SIZE": "4"}, Launch("unknown", 1, 4)),
        ({"RANK": "0", "WORLD_SIZE": "1"}, Launch()),
        ({"RANK": "1", "WORLD_SIZE": "2", "DGPE_LAUNCHER": "mpi"}, Launch("mpirun", 1, 2)),
        (STEP | {"DGPE_LAUNCHER": "none"}, Launch()),
    ],
)
def test_launchers_are_told_apart(environment, launch):
    assert detect_launch(environment, lambda variables: "terminal" in variables) == launch


def test_an_unknown_launcher_is_refused_with_the_choice(monkeypatch):
    monkeypatch.setattr("os.environ", {"JSM_NAMESPACE_RANK": "0", "JSM_NAMESPACE_SIZE": "6"})
    with pytest.raises(InputError, match="DGPE_LAUNCHER=mpi"):
        cluster.join_cluster()


def test_the_coordinator_follows_slurm_or_the_user():
    assert slurm_coordinator(STEP)[0] == "gpu08"
    assert len({slurm_coordinator(STEP | {"SLURM_JOB_ID": str(job)})[1] for job in range(5000)}) == 5000
    assert slurm_coordinator(STEP | {"SLURM_STEP_TASKS_PER_NODE": "2"})[0] == "127.0.0.1"
    for address, expected in {"": ("a", 9), "b-ib0": ("b-ib0", 9), "b:77": ("b", 77), "[::1]:8": ("::1", 8)}.items():
        assert chosen_coordinator({"JAX_COORDINATOR_ADDRESS": address}, "a", 9) == expected
    with pytest.raises(InputError, match="HOST:PORT"):
        chosen_coordinator({"JAX_COORDINATOR_ADDRESS": "b:port"}, "a", 9)


def views(*seen):
    """A letter stands for a GPU: a capital one is on the second node."""
    return [View("n2" if gpus.isupper() else "n1", list(gpus)) for gpus in seen]


@pytest.mark.parametrize(
    ("seen", "shares", "warned"),
    [
        (views("", ""), [[], []], None),
        (views("abcd", "ABCD"), [[0, 1, 2, 3]] * 2, None),
        (views(*["abcd"] * 4), [[0], [1], [2], [3]], None),
        (views("abcd", "abcd"), [[0, 1], [2, 3]], None),
        (views("ab", "cd"), [[0, 1], [0, 1]], "--gpu-bind=none"),
        (views("ab", "a"), [[1], [0]], "do not see each other's GPUs"),
        (views("a", "A"), [[0], [0]], None),
        ([View("n1", ["MIG-a"]), View("n2", ["MIG-b"])], [[0], [0]], "MIG slices"),
        (views(*["abcd"] * 3), [[0], [1], [2]], "1 GPU(s) stay idle (1 on n1)"),
        (views("abcd", "abcd", "ABCD"), [[0, 1], [2, 3], [0, 1]], "2 on n2"),
        ([View("n1", list("ab"), [1]), View("n1", list("ab"), [0])], [[1], [0]], None),
    ],
)
def test_gpus_are_shared_out_by_what_each_rank_sees(seen, shares, warned):
    found, warnings = share_out(seen)
    assert found == shares and [warned in warning for warning in warnings] == [True] * bool(warned)


@pytest.mark.parametrize("seen", [views("ab", "ab", "ab"), views("a", "a"), views("a", "")])
def test_two_ranks_on_one_gpu_are_refused(seen):
    with pytest.raises(InputError, match="no GPU of its own"):
        share_out(seen)


def test_a_gpu_job_on_cpus_warns(monkeypatch):
    monkeypatch.setattr("os.environ", {"SLURM_GPUS_ON_NODE": "4"})
    assert "ONLY CPUS" in cluster.device_warnings()[0]
    monkeypatch.setattr("os.environ", {"CUDA_VISIBLE_DEVICES": ""})
    assert cluster.device_warnings() == []


def test_a_busy_port_is_not_taken_over():
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as other, pytest.raises(DgpeError, match="DGPE_PORT"):
        rendezvous.listen("127.0.0.1", other.getsockname()[1])


def test_ranks_that_cannot_meet_name_the_address_and_the_fix(monkeypatch):
    monkeypatch.setenv("DGPE_CONNECT_SECONDS", "1")
    server, errors = rendezvous.listen("127.0.0.1", 0), []
    port = server.getsockname()[1]

    def come(rank, job):
        with pytest.raises(DgpeError, match=f"127.0.0.1:{port}.*JAX_COORDINATOR_ADDRESS") as error:
            rendezvous.Meeting(None if rank else server, "127.0.0.1", port, job, rank, 3, "facts")
        errors.append(str(error.value))

    threads = [threading.Thread(target=come, args=pair) for pair in [(0, "ours"), (1, "ours"), (2, "another job")]]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert sorted("rank(s) 2 did not come" in text for text in errors) == [False, True, True]

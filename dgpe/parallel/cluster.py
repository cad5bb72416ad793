"""Joining and leaving the group of processes."""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import jax

from dgpe.errors import DgpeError, InputError
from dgpe.parallel.launcher import Launch, Placement, detect_launch, expects_gpus, local_device_ids, slurm_placement
from dgpe.parallel.ranks import barrier

_LOOPBACK = "127.0.0.1"


def join_cluster() -> None:
    """Connect to the other ranks, if a launcher started several."""
    launch = detect_launch(os.environ)
    if launch.size == 1 or jax.distributed.is_initialized():
        return
    placement = _mpi_placement(launch) if launch.launcher == "mpirun" else slurm_placement(os.environ)
    if launch.rank == 0:
        _free_port(placement.host, placement.port)
    # A proxy would swallow the coordinator's traffic. With that seen to, JAX's warning about proxies is noise.
    for name in ("no_proxy", "NO_PROXY", "no_grpc_proxy"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), placement.host]))
    logging.getLogger("jax._src.distributed").addFilter(lambda record: "proxy" not in record.getMessage())
    # That service would take SIGTERM away from our handler.
    jax.config.update("jax_enable_preemption_service", False)
    address = f"{placement.host}:{placement.port}"
    node_gpus = len(list(Path("/dev").glob("nvidia[0-9]*")))
    jax.distributed.initialize(
        address,
        launch.size,
        launch.rank,
        None if "JAX_LOCAL_DEVICE_IDS" in os.environ else local_device_ids(os.environ, placement, node_gpus),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if placement.host == _LOOPBACK else None,
    )
    # Gloo connects at its first collective, and gives up on a rank that is 30 s late, as one may be after compiling.
    with _standard_output_muted(), nullcontext() if node_gpus else _new_threads_patient():
        barrier()


@contextmanager
def _new_threads_patient() -> Iterator[None]:
    """Threads that start in the block do not take the core from another one when they wake.

    Gloo's would, and then spin for a whole time slice on a lock that the other holds: 4 ms in each all-reduce.
    """
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):  # only Linux has this policy, and a container may forbid it
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


@contextmanager
def _standard_output_muted() -> Iterator[None]:
    """Gloo announces its connections there, where only the result belongs."""
    sys.stdout.flush()
    original = os.dup(1)
    with open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def leave_cluster() -> None:
    """Part in order. All ranks must call this; a launcher otherwise takes the first exit for a crash."""
    if jax.distributed.is_initialized():
        barrier()
        jax.distributed.shutdown()
    if "mpi4py.MPI" in sys.modules:
        sys.modules["mpi4py.MPI"].Finalize()


def missing_gpu_warning() -> str | None:
    if jax.default_backend() != "cpu" or not expects_gpus(os.environ):
        return None
    return (
        "THIS JOB WAS GIVEN GPUS, BUT JAX FOUND ONLY CPUS. Install dgpe with the cuda12 or cuda13 extra, "
        "unset JAX_PLATFORMS, and check with `dgpe doctor`."
    )


def _mpi_placement(launch: Launch) -> Placement:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"Started by mpirun, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or `pip install mpich`."
        ) from None
    world = MPI.COMM_WORLD
    if world.size != launch.size:
        raise InputError(
            f"The launcher started {launch.size} processes, but the MPI library ({MPI.get_vendor()[0]}) sees "
            f"{world.size}: they are of different MPI implementations. Use the mpirun that came with the library."
        )
    hosts = world.allgather(socket.gethostname())
    host = _LOOPBACK if len(set(hosts)) == 1 else hosts[0]
    port = world.bcast(_free_port(host, int(os.environ.get("DGPE_PORT", 0))) if world.rank == 0 else None)
    own = hosts[world.rank]
    return Placement(host, port, hosts[: world.rank].count(own), hosts.count(own))


def _free_port(host: str, port: int) -> int:
    """The port, or any free one for 0. The coordinator would share a busy port silently, and abort its owner."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((host if host == _LOOPBACK else "", port))
        except OSError:
            raise DgpeError(f"Port {port} on {host} is in use. Set DGPE_PORT to a free one.") from None
        return probe.getsockname()[1]

"""Joining and leaving the group of processes."""

import atexit
import logging
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib import import_module

from dgpe.errors import DgpeError, InputError
from dgpe.parallel.launch import rendezvous
from dgpe.parallel.launch.gpus import View, share_out, visible_gpus
from dgpe.parallel.launch.launcher import (
    LOOPBACK,
    Launch,
    chosen_coordinator,
    detect_launch,
    expects_gpus,
    slurm_coordinator,
)
from dgpe.parallel.ranks import barrier, process_count

_CHOICE = "Set DGPE_LAUNCHER=mpi to join them through mpi4py, or DGPE_LAUNCHER=none if each has a problem of its own."

_GLOO_BINDINGS = "jaxlib._jax"

_meetings: list[rendezvous.Meeting] = []
_warnings: list[str] = []


def join_cluster() -> None:
    """Connect to the other ranks, if a launcher started several."""
    launch = detect_launch(os.environ)
    if launch.size == 1 or process_count() > 1:
        return
    if launch.launcher == "unknown":
        raise InputError(f"Several processes were started by a launcher that dgpe does not know. {_CHOICE}")
    launch, server, host, port = _by_mpi(launch) if launch.launcher == "mpirun" else _by_slurm(launch)
    if launch.size == 1:
        return
    chosen = [int(word) for word in os.environ.get("JAX_LOCAL_DEVICE_IDS", "").split(",") if word.strip().isdigit()]
    this_rank = View(socket.gethostname(), visible_gpus(), chosen or None)
    job = [os.environ.get("SLURM_JOB_ID") if launch.launcher == "srun" else None, launch.size]
    meeting = rendezvous.Meeting(server, host, port, job, launch.rank, launch.size, this_rank)
    shares, warnings = share_out([View(*facts) for facts in meeting.facts])
    _meetings.append(meeting)
    _warnings.extend(warnings)
    meeting.keep_watch()
    _start_jax(launch, host, port, shares[launch.rank], meeting.address, bool(this_rank.gpus))
    atexit.register(_part_or_abandon, meeting, launch.rank)  # after JAX's own handler, so that this one runs first


def _part_or_abandon(meeting: rendezvous.Meeting, rank: int) -> None:
    """After an uncaught exception, JAX would wait for the other ranks, which may be waiting for this one."""
    if hasattr(sys, "last_value"):
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        rendezvous.abandon("the exception above ends all ranks.", rank)
    meeting.part()


def _start_jax(launch: Launch, host: str, port: int, gpus: list[int], own_address: str, has_gpus: bool) -> None:
    import jax

    from dgpe.parallel.devices import programs

    programs.bypass_jax_cache()
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    error = rendezvous.unreachable(host, port, "they did, but their collectives did not connect")
    advice = " ".join([f"{error} For GPUs, also set NCCL_SOCKET_IFNAME to that network's interface.", *_warnings])
    timer = threading.Timer(rendezvous.patience(), rendezvous.abandon, (advice, launch.rank))
    timer.daemon = True
    timer.start()
    try:
        with _proxies_bypassed(host), _without_preemption_service():
            jax.distributed.initialize(
                coordinator_address=address,
                num_processes=launch.size,
                process_id=launch.rank,
                local_device_ids=gpus,
                cluster_detection_method="deactivate",
                coordinator_bind_address=address if host == LOOPBACK else None,
            )
        # Gloo connects at its first collective, and gives up on a rank that is 30 s late, as after compiling.
        with _standard_output_muted(), _gloo_at(own_address), nullcontext() if has_gpus else _new_threads_patient():
            barrier()
    except (jax.errors.JaxRuntimeError, ValueError) as failure:
        raise DgpeError(f"{advice} JAX said: {str(failure).splitlines()[0][:200]}") from None
    finally:
        timer.cancel()


@contextmanager
def _proxies_bypassed(host: str) -> Iterator[None]:
    """Keep the coordinator's traffic from any proxy, which would swallow it. gRPC decides that as it connects.

    With that seen to, JAX's warning about proxies is noise.
    """

    def is_about_something_else(record: logging.LogRecord) -> bool:
        return "proxy" not in record.getMessage()

    earlier = os.environ.get("no_grpc_proxy")  # noqa: SIM112, as gRPC spells it
    exempt = [os.environ.get(name) for name in ("no_grpc_proxy", "no_proxy", "NO_PROXY")]
    os.environ["no_grpc_proxy"] = ",".join(filter(None, [*exempt, host]))  # noqa: SIM112
    logger = logging.getLogger("jax._src.distributed")  # under another name, the warning would merely show
    logger.addFilter(is_about_something_else)
    try:
        yield
    finally:
        logger.removeFilter(is_about_something_else)
        del os.environ["no_grpc_proxy"]  # noqa: SIM112
        if earlier is not None:
            os.environ["no_grpc_proxy"] = earlier  # noqa: SIM112


@contextmanager
def _without_preemption_service() -> Iterator[None]:
    """That service would take SIGTERM away from every Python handler."""
    import jax

    earlier = jax.config.values["jax_enable_preemption_service"]
    jax.config.update("jax_enable_preemption_service", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_preemption_service", earlier)


@contextmanager
def _gloo_at(address: str) -> Iterator[None]:
    """Make Gloo listen at this address, and not at the one that the host's name resolves to.

    JAX has no setting for it, so this wraps a private function. Where that is gone, or takes no `hostname`, Gloo
    keeps its own choice, which is right wherever the hosts' names resolve to a network that they share.
    """
    try:
        bindings = import_module(_GLOO_BINDINGS)
        original = bindings.make_gloo_tcp_collectives
    except (ImportError, AttributeError):
        yield
        return

    def at_address(*arguments: object, **keywords: object) -> object:
        try:
            return original(*arguments, **keywords | {"hostname": address})
        except TypeError:
            return original(*arguments, **keywords)

    setattr(bindings, "make_gloo_tcp_collectives", at_address)  # noqa: B010, since mypy knows no such attribute
    try:
        yield
    finally:
        setattr(bindings, "make_gloo_tcp_collectives", original)  # noqa: B010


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
    if process_count() > 1:
        barrier()
        for meeting in _meetings:
            meeting.part()
        sys.modules["jax"].distributed.shutdown()
    if "mpi4py.MPI" in sys.modules:
        sys.modules["mpi4py.MPI"].Finalize()


def device_warnings() -> list[str]:
    """Return warnings about GPUs that the job was given and does not use."""
    import jax

    if jax.default_backend() != "cpu" or not expects_gpus(os.environ):
        return list(_warnings)
    return [
        "THIS JOB WAS GIVEN GPUS, BUT JAX FOUND ONLY CPUS. Install dgpe with the cuda12 or cuda13 extra, "
        "unset JAX_PLATFORMS, and check with `dgpe doctor`."
    ]


# The launch, rank 0's listening socket, and where that is.
_Place = tuple[Launch, socket.socket | None, str, int]


def _by_slurm(launch: Launch) -> _Place:
    host, port = chosen_coordinator(os.environ, *slurm_coordinator(os.environ))
    return launch, None if launch.rank else rendezvous.listen(host, port), host, port


def _by_mpi(launch: Launch) -> _Place:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"Started by mpirun, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or `pip install mpich`. For separate solves, set DGPE_LAUNCHER=none."
        ) from None
    world = MPI.COMM_WORLD
    expected = launch.size or max(launch.rank + 1, int(os.environ.get("PALS_LOCAL_SIZE", 1)), world.size)
    if world.size != expected:
        raise InputError(
            f"The launcher started {expected} processes, but the MPI library ({MPI.get_vendor()[0]}) sees "
            f"{world.size}: they are of different MPI implementations. Use the mpirun that came with the library."
        )
    hosts = world.allgather(socket.gethostname())
    host, port = chosen_coordinator(os.environ, LOOPBACK if len(set(hosts)) == 1 else hosts[0], 0)
    server = rendezvous.listen(host, port) if world.rank == 0 and world.size > 1 else None
    return Launch("mpirun", world.rank, world.size), server, host, world.bcast(server and server.getsockname()[1])

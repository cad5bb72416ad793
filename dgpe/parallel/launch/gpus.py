"""Which GPUs each rank takes, decided from what all of them see."""

import ctypes
import os
import pkgutil
import re
import sys
from collections import Counter
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import NamedTuple

from dgpe.errors import InputError

_SLICE = "MIG-"  # begins the UUID of a part of a card


def jax_can_use_gpus() -> bool:
    """Tell whether JAX has a plugin for NVIDIA's cards, and has not been confined to other platforms."""
    jax = sys.modules.get("jax")
    platforms = (jax.config.values["jax_platforms"] if jax else None) or os.environ.get("JAX_PLATFORMS")
    if platforms and not re.search("cuda|gpu", platforms, re.IGNORECASE):
        return False
    # JAX looks for plugins in both of these places.
    package = find_spec("jax_plugins")
    names = [module.name for module in pkgutil.iter_modules(package.submodule_search_locations)] if package else []
    return any("cuda" in name for name in [*names, *_registered_plugins(tuple(sys.path))])


@cache
def _registered_plugins(_search_path: tuple[str, ...]) -> list[str]:
    """To find them takes as long as a small solve."""
    return [point.value for point in entry_points(group="jax_plugins")]


def visible_gpus() -> list[str]:
    """List the UUIDs of the GPUs that JAX can use, in the driver's order.

    The driver knows of CUDA_VISIBLE_DEVICES and of cgroups, and asking it takes no memory.
    """
    if not jax_can_use_gpus():
        return []
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count = ctypes.c_int()
    device = ctypes.c_int()
    uuid = ctypes.create_string_buffer(16)
    name = ctypes.create_string_buffer(256)
    uuids = []
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    for ordinal in range(count.value):
        driver.cuDeviceGet(ctypes.byref(device), ordinal)
        # The second version tells the slices of one GPU apart.
        (getattr(driver, "cuDeviceGetUuid_v2", None) or driver.cuDeviceGetUuid)(uuid, device)
        driver.cuDeviceGetName(name, len(name), device)
        uuids.append((_SLICE if b" MIG " in name.value else "") + uuid.raw.hex())
    return uuids


class View(NamedTuple):
    """The GPUs that one rank sees, by their UUIDs."""

    host: str
    gpus: list[str]
    chosen: list[int] | None = None  # by JAX_LOCAL_DEVICE_IDS


def share_out(views: list[View]) -> tuple[list[list[int]], list[str]]:
    """Return each rank's GPUs, as indices among those that it sees, and warnings.

    No two ranks get the same, and all get equally many. That is a bipartite matching, found by augmenting paths.
    """
    if not any(view.gpus for view in views):
        return [view.chosen or [] for view in views], []
    allowed = [
        [gpu for index, gpu in enumerate(view.gpus) if view.chosen is None or index in view.chosen] for view in views
    ]
    owners: dict[str, int] = {}

    def take(rank: int, owners: dict[str, int], tried: set[str]) -> bool:
        """Give the rank a free GPU, or one whose owner can take another."""
        for gpu in sorted(allowed[rank], key=owners.__contains__):
            if gpu not in tried and owners.get(gpu) != rank:
                tried.add(gpu)
                if gpu not in owners or take(owners[gpu], owners, tried):
                    owners[gpu] = rank
                    return True
        return False

    # Each round gives every rank one more, so it starts anew: neighbouring GPUs then go to the same rank.
    for share in range(1, max(map(len, allowed)) + 2):
        trial: dict[str, int] = {}
        short = [rank for rank in range(len(views)) for _ in range(share) if not take(rank, trial, set())]
        if short:
            break
        owners = trial
    if not owners:
        host = views[short[0]].host
        ranks = [rank for rank, view in enumerate(views) if view.host == host]
        raise InputError(
            f"Rank {short[0]} has no GPU of its own: the {len(ranks)} rank(s) on {host} can use "
            f"{len({gpu for rank in ranks for gpu in allowed[rank]})} between them, and two ranks cannot share one. "
            "Start at most one task per GPU, and check CUDA_VISIBLE_DEVICES and JAX_LOCAL_DEVICE_IDS."
        )
    idle = Counter(host for host, _ in {(view.host, gpu) for view in views for gpu in view.gpus if gpu not in owners})
    where = ", ".join(f"{count} on {host}" for host, count in sorted(idle.items())[:8])
    warning = (
        f"{idle.total()} GPU(s) stay idle ({where}), as each rank takes {share - 1}. "
        "Start one task per GPU, or one per node on nodes with equally many."
    )
    own = [[index for index, gpu in enumerate(view.gpus) if owners.get(gpu) == rank] for rank, view in enumerate(views)]
    return own, ([warning] if idle else []) + _obstacles_to_nccl(views, owners)


def _obstacles_to_nccl(views: list[View], owners: dict[str, int]) -> list[str]:
    """Warn of what may keep NCCL from joining the GPUs, which have these ranks as their owners."""
    warnings = []
    if len(owners) > 1 and any(gpu.startswith(_SLICE) for gpu in owners):
        warnings.append("NCCL cannot join MIG slices. Ask for whole GPUs, or run one process on one slice.")
    in_use = Counter(views[rank].host for rank in owners.values())
    if blind := [view.host for view in views if sum(gpu in owners for gpu in view.gpus) < in_use[view.host]]:
        warnings.append(
            f"The ranks on {blind[0]} do not see each other's GPUs, so NCCL may fail or be slow. Ask for "
            "--gpus-per-node and not --gpus-per-task, or add --gpu-bind=none, and leave CUDA_VISIBLE_DEVICES as it is."
        )
    return warnings

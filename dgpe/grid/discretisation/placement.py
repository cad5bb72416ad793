"""Where a grid is best solved: on the host, on one device, or in slabs over all devices.

A device must first compile its programs, for each grid, which takes some seconds. And slabs exchange their whole
content several times a step. So each pays only above some size, which is counted in the real numbers of a field.
"""

import os
from typing import NamedTuple

from dgpe.errors import InputError

UNLIMITED = 2**62
_CPU_HOST_LIMIT = 2**22
_CPU_SLAB_LIMIT = 2**19
# A unique minimum takes some tens of steps on each grid, and a search some thousands.
_GPU_HOST_LIMIT = 2**20
_GPU_HOST_LIMIT_OF_A_SEARCH = 2**14
_GPU_SLAB_LIMIT = 2**22
_VARIABLE = "DGPE_SLABS_ABOVE"


class Placement(NamedTuple):
    """The most numbers that a field may have in each place."""

    host_limit: int = _CPU_HOST_LIMIT  # on the host, in NumPy
    start_limit: int = UNLIMITED  # with one rank, which makes a start of its own
    common_limit: int = UNLIMITED  # without slabs, in a descent that is the same on all ranks

    @property
    def has_several_devices(self) -> bool:
        """Whether there are devices to share a field among."""
        return self.common_limit < UNLIMITED

    @classmethod
    def on(cls, has_gpus: bool, has_several_devices: bool, is_convex: bool) -> "Placement":
        """Choose the limits for this hardware, and for a problem that `is_convex` or else needs many steps."""
        if has_gpus:
            host_limit = _GPU_HOST_LIMIT if is_convex else _GPU_HOST_LIMIT_OF_A_SEARCH
            slab_limit = _GPU_SLAB_LIMIT
        else:
            host_limit = _CPU_HOST_LIMIT
            slab_limit = _CPU_SLAB_LIMIT
        chosen = _chosen_limit()
        if chosen is not None:
            slab_limit = chosen
        if has_several_devices:
            return cls(host_limit, max(slab_limit, _CPU_HOST_LIMIT), slab_limit)
        return cls(host_limit)


def _chosen_limit() -> int | None:
    text = os.environ.get(_VARIABLE, "").strip()
    if text and not text.isdecimal():
        raise InputError(f"{_VARIABLE} must be a whole number, such as 1000000, but is {text!r}.")
    return min(int(text), UNLIMITED - 1) if text else None

"""What the sizes of a run's work should know of its devices."""

from typing import TYPE_CHECKING, NamedTuple

from dgpe.parallel.process.memory import device_memory

if TYPE_CHECKING:
    from jax.sharding import Mesh

_MOST_CPU_CHUNK_BYTES = 2**30  # a CPU gains nothing by more


class Hardware(NamedTuple):
    """The devices of all ranks."""

    devices: int
    is_gpu: bool
    memory: float  # the bytes of the smallest

    @classmethod
    def of(cls, mesh: "Mesh") -> "Hardware":
        """Describe the devices of a mesh, which need not be those of JAX's default back end."""
        return cls(mesh.size, mesh.devices.flat[0].platform != "cpu", device_memory())

    @property
    def chunk_bytes(self) -> int:
        """The working memory for the points that a device takes at once.

        It is a power of two, so that a slightly different memory does not change the order of a resumed run's sums.
        """
        third = 2 ** (int(self.memory / 3).bit_length() - 1)
        return third if self.is_gpu else min(third, _MOST_CPU_CHUNK_BYTES)

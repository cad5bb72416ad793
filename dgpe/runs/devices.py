"""The devices of a run. JAX is started only when they are first asked for."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from dgpe.parallel.launch.cores import make_cpu_devices, own_devices
from dgpe.parallel.ranks import process_count
from dgpe.progress import Progress

if TYPE_CHECKING:
    from jax.sharding import Mesh


class Devices:
    """Calling this gives the run's mesh. From the first call until `contexts` closes, JAX has the solver's settings."""

    def __init__(self, cores: int, contexts: ExitStack, progress: Progress, chosen: "Mesh | None") -> None:
        self.warnings: list[str] = []
        self._cores = cores
        self._contexts = contexts
        self._progress = progress
        self._chosen = chosen
        self._mesh: Mesh | None = None

    @property
    def count(self) -> int:
        """The number of devices in use, where the host alone counts as one."""
        return 1 if self._mesh is None else self._mesh.size

    def __call__(self) -> "Mesh":
        if self._mesh is None:
            self._mesh = self._start()
        return self._mesh

    def _start(self) -> "Mesh":
        import jax

        from dgpe.parallel.devices.mesh import make_mesh, numerics
        from dgpe.parallel.launch.cluster import device_warnings
        from dgpe.parallel.process.memory import agree_on_memory

        make_cpu_devices(self._cores)
        self._contexts.enter_context(numerics())
        mesh = self._chosen or make_mesh(None if process_count() > 1 else own_devices(self._cores))
        agree_on_memory()
        self.warnings = device_warnings()
        for warning in self.warnings:
            self._progress.warn(warning)
        backend = jax.default_backend().upper()
        self._progress.say(f"Running on {mesh.size} {backend} device(s) in {process_count()} process(es).")
        return mesh

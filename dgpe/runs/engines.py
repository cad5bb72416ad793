"""The choice of an engine. The network's modules, and JAX with them, are imported only when it is chosen."""

from dgpe.runs.adapter import EngineAdapter
from dgpe.runs.grid_adapter import GridAdapter
from dgpe.runs.request import Request


def adapter_for(request: Request) -> EngineAdapter:
    """Return the adapter of the engine that `dgpe run` takes."""
    if request.wants_grid:
        return GridAdapter()
    from dgpe.runs.network_adapter import NetworkAdapter

    return NetworkAdapter()

"""The choice of an engine. The network's modules, and JAX with them, are imported only when it is chosen."""

from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.identity.request import Request


def adapter_for(request: Request) -> EngineAdapter:
    """Return the adapter of the engine that `dgpe run` takes."""
    if request.wants_grid:
        return GridAdapter()
    from dgpe.runs.adapters.network import NetworkAdapter

    return NetworkAdapter()

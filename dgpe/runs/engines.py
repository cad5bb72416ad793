"""The choice of an engine. The network's modules, and JAX with them, are imported only when it is chosen."""

from dgpe.runs.adapter import EngineAdapter
from dgpe.runs.grid_adapter import GridAdapter
from dgpe.runs.request import Request


def wants_grid(request: Request) -> bool:
    """Tell whether `dgpe run` takes the grid: by default it does for d ≤ 3, with more than V and a number β."""
    if request.config.run.engine:
        return request.config.run.engine == "grid"
    return request.problem.dimension <= 3 and not request.problem.is_basic


def adapter_for(request: Request) -> EngineAdapter:
    """Return the adapter of the engine that `dgpe run` takes."""
    if wants_grid(request):
        return GridAdapter()
    from dgpe.runs.network_adapter import NetworkAdapter

    return NetworkAdapter()

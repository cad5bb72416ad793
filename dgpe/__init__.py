"""Ground states of the Gross-Pitaevskii equation by Sobolev natural gradient descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgpe.errors import DgpeError, InputError

if TYPE_CHECKING:
    from dgpe.config.schema import Config
    from dgpe.runs.solution import Solution, load
    from dgpe.runs.solve import evolve, modes, refine, solve
    from dgpe.store.result import Estimate

__version__ = "0.1.0"
__all__ = ["Config", "DgpeError", "Estimate", "InputError", "Solution", "evolve", "load", "modes", "refine", "solve"]

_HOMES = {
    "Config": "dgpe.config.schema",
    "Estimate": "dgpe.store.result",
    "Solution": "dgpe.runs.solution",
    "evolve": "dgpe.runs.solve",
    "load": "dgpe.runs.solution",
    "modes": "dgpe.runs.solve",
    "refine": "dgpe.runs.solve",
    "solve": "dgpe.runs.solve",
}


def __getattr__(name: str) -> Any:
    # Resolved on first use, so that the command line can answer without importing JAX.
    if name not in _HOMES:
        raise AttributeError(f"module 'dgpe' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)

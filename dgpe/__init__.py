"""Ground states, Bogoliubov modes and motion of the Gross-Pitaevskii equation, on a grid or a neural network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgpe.errors import DgpeError, InputError
from dgpe.parallel.process import forking  # noqa: F401, so that it hears of every fork from now on

if TYPE_CHECKING:
    from dgpe.api.solution import Solution, load
    from dgpe.api.solvers import evolve, modes, refine, solve
    from dgpe.api.sweep import sweep
    from dgpe.config.schema import Config
    from dgpe.model.results.estimate import Estimate

__version__ = "0.4.0.dev0"
__all__ = [
    "Config",
    "DgpeError",
    "Estimate",
    "InputError",
    "Solution",
    "evolve",
    "load",
    "modes",
    "refine",
    "solve",
    "sweep",
]

_HOMES = {
    "Config": "dgpe.config.schema",
    "Estimate": "dgpe.model.results.estimate",
    "Solution": "dgpe.api.solution",
    "evolve": "dgpe.api.solvers",
    "load": "dgpe.api.solution",
    "modes": "dgpe.api.solvers",
    "refine": "dgpe.api.solvers",
    "solve": "dgpe.api.solvers",
    "sweep": "dgpe.api.sweep",
}


def __getattr__(name: str) -> Any:
    # Resolved on first use, so that the command line can answer without importing JAX.
    if name not in _HOMES:
        raise AttributeError(f"module 'dgpe' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]

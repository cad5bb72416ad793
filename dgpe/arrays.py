"""Types for code that runs on NumPy and on JAX alike. Imports no JAX."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
    # For a function that returns an array of the library that it was given.
    SameArray = TypeVar("SameArray", np.ndarray, jax.Array, Array)
else:
    Array = np.ndarray
    SameArray = TypeVar("SameArray")

# `numpy` or `jax.numpy`. Variables that hold one are called `xp`.
ArrayLibrary: TypeAlias = ModuleType

# Maps a library, and points (n, d) of that library, to V (n,).
Potential: TypeAlias = Callable[[ArrayLibrary, Array], Array]

# Maps points (n, d) to the values (functions, n) of some functions, such as the components of a state.
PointFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]


def library_of(array: Array) -> ArrayLibrary:
    """Return the library that an array belongs to."""
    return array.__array_namespace__()


def on_host(potential: Potential) -> Callable[[np.ndarray], np.ndarray]:
    """Return a potential as a function of NumPy points alone."""
    return lambda points: np.asarray(potential(np, points))

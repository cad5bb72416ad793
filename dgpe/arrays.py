"""Types for code that runs on NumPy and on JAX alike. Imports no JAX."""

from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
else:
    Array = np.ndarray

# `numpy` or `jax.numpy`. Variables that hold one are called `xp`.
ArrayLibrary: TypeAlias = ModuleType


def library_of(array: Array) -> ArrayLibrary:
    """Return the library that an array belongs to."""
    return array.__array_namespace__()

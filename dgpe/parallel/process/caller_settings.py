"""Working inside a caller's process, whose settings of NumPy and JAX may be ones under which the solver fails."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np


@contextmanager
def jax_defaults(keeps_mesh: bool = False) -> Iterator[None]:
    """Put back JAX's defaults, in this thread and for the duration of a block. The solver relies on each.

    Work on a caller's own JAX arrays `keeps_mesh`, since they belong to it.
    """
    import jax

    with ExitStack() as contexts:
        contexts.enter_context(jax.numpy_rank_promotion("allow"))
        contexts.enter_context(jax.numpy_dtype_promotion("standard"))
        contexts.enter_context(jax.transfer_guard("allow"))
        contexts.enter_context(jax.disable_jit(False))
        # A step may give NaN, and is then undone.
        contexts.enter_context(jax.debug_nans(False))
        contexts.enter_context(jax.debug_infs(False))
        if not keeps_mesh:
            with suppress(ValueError):  # inside a caller's jit, whose mesh then holds for our part of its program too
                contexts.enter_context(jax.set_mesh(None))
        yield


@contextmanager
def library_defaults(keeps_mesh: bool = False) -> Iterator[None]:
    """Put back NumPy's defaults, and JAX's if the caller has imported it, for the duration of a block."""
    with ExitStack() as contexts:
        contexts.enter_context(np.errstate(all="warn", under="ignore"))
        if "jax" in sys.modules:
            contexts.enter_context(jax_defaults(keeps_mesh))
        yield

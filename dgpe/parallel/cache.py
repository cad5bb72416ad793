"""Where compiled programs are kept. Imports no JAX."""

import os
import sys
from pathlib import Path


def use_persistent_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgpe"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        if jax := sys.modules.get("jax"):
            jax.config.update("jax_compilation_cache_dir", str(folder))

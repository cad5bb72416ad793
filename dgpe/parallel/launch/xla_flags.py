"""XLA's flags for the whole process. Imports no JAX."""

import os
import platform
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

# They spare a quarter of a CPU's compile time. All but the first two go to LLVM, which ends the process on one that
# it does not know. So they are given only to the versions of jaxlib on which they have been run.
_QUICK_COMPILATION = (
    *("xla_cpu_disable_loop_unrolling", "xla_cpu_disable_slp_vectorizer", "-fast-isel", "-disable-lsr"),
    *("-force-vector-interleave=1", "-enable-epilogue-vectorization=false", "-enable-misched=false"),
)
_JAXLIBS_THAT_KNOW_THEM = ("0.10.2", "0.12.1")


def _names_file(value: str) -> bool:
    return bool(value) and not value.startswith("--")


def xla_flags() -> str:
    """Return the flags that XLA_FLAGS holds, or those in the file that it names."""
    value = os.environ.get("XLA_FLAGS", "").strip()
    if _names_file(value):
        with suppress(OSError):
            return Path(value).read_text(errors="replace")
    return value


def _jaxlib_version() -> str:
    from importlib.metadata import version

    return version("jaxlib")


def shorten_compilation() -> None:
    """Add the options for quick compilation on x86 CPUs to XLA_FLAGS, before JAX starts.

    They hold for every program of the process, so only the command line does this. Flags that the user has put in a
    file, or that choose options of the backend, are left as they are.
    """
    value = os.environ.get("XLA_FLAGS", "").strip()
    has_accelerator = find_spec("jax_plugins") is not None and os.environ.get("JAX_PLATFORMS") != "cpu"
    if _names_file(value) or "xla_backend_" in value or has_accelerator or platform.machine() != "x86_64":
        return
    if _jaxlib_version() in _JAXLIBS_THAT_KNOW_THEM:
        os.environ["XLA_FLAGS"] = f"{value} --xla_backend_extra_options={','.join(_QUICK_COMPILATION)}".strip()

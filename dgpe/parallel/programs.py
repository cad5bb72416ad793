"""Compiled programs on disk. Each rank keeps its own, and all ranks load one or else all compile it.

JAX's own cache finds a program only after tracing it, which takes seconds. And there only rank 0 writes, so where each
node has its own folder, the other ranks would wait for ever on GPUs for that rank's share of the autotuning.
"""

import hashlib
import os
import pickle
import platform
import re
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable

from dgpe.parallel.ranks import process_index

_MOST_BYTES = 2**30
_INCIDENTAL = re.compile("cache|_log_|logging|traceback")  # among the settings of JAX


def cache_folder() -> Path | None:
    """JAX's, if it has been given one, and else the user's."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen is not None:
        return Path(chosen) if chosen and "://" not in chosen else None
    with suppress(RuntimeError):  # there is no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgpe"
    return None


@cache
def _installation() -> list[Any]:
    """The processor, the libraries, and every line of this package."""
    features, sources = "", hashlib.sha256()
    with suppress(OSError):
        features = "".join(re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1])
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        sources.update(path.read_bytes())
    client = jax.devices()[0].client
    software = jax.__version__, jaxlib.__version__, client.platform_version, platform.python_version()
    return [features, software, sources.hexdigest(), os.environ.get("XLA_FLAGS")]


def program_name(*identity: Any) -> str:
    """Of the program that `identity` describes in full, under the present settings of JAX."""
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if not _INCIDENTAL.search(name))
    words = repr([identity, _installation(), process_index(), settings])
    return f"dgpe-{hashlib.sha256(words.encode()).hexdigest()}"


def outside_jax_cache() -> Any:
    """A context that keeps this thread's programs out of JAX's cache. One from there loses its code in `store`."""
    return persistent_cache_min_compile_time_secs(np.inf)


@cache
def _link_libraries() -> None:
    """JAX does so when it first lowers a factorisation. A loaded program would call one that is not there."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def load(name: str, devices: list[Any]) -> Any:
    """None if it is not there, or damaged."""
    with suppress(Exception):
        path = cache_folder() / name  # type: ignore[operator]
        checksum, content = pickle.loads(path.read_bytes())
        if hashlib.sha256(content).digest() == checksum:
            _link_libraries()
            with suppress(OSError):
                path.touch()
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=devices)
    return None


def store(name: str, program: Any) -> None:
    """The programs that have gone unused for longest make room."""
    with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        if folder := cache_folder():
            content = pickle.dumps(serialize_executable.serialize(program))
            temporary = folder / f"{name}.{os.getpid()}.{threading.get_ident()}"
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(pickle.dumps((hashlib.sha256(content).digest(), content)))
            temporary.replace(folder / name)
            files = sorted(((path.stat(), path) for path in folder.glob("dgpe-*")), key=lambda one: -one[0].st_mtime)
            for total, (_, path) in zip(np.cumsum([facts.st_size for facts, _ in files]), files):
                if total > _MOST_BYTES:
                    path.unlink()

"""Compiled programs on disk. Each rank keeps its own, and all ranks load one or else all compile it.

JAX's own cache finds a program only after tracing it, which takes seconds. And there only rank 0 writes, so where each
node has its own folder, the other ranks would wait for ever on GPUs for that rank's share of the autotuning.
"""

import hashlib
import os
import pickle
import platform
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from dgpe.parallel.launch.xla_flags import xla_flags
from dgpe.parallel.ranks import process_index

_MOST_BYTES = 2**30
_FOLDER = "dgpe-programs"
# A file is dgpe's only if it has such a name, in that folder. The second form is one that is still being written.
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.program(?P<temporary>\.[0-9a-f]{32})?")
_ABANDONED_AFTER_SECONDS = 3600  # a temporary file of this age was left by a process that was killed
_INCIDENTAL_SETTING = re.compile("cache|_log_|logging|traceback")
_JAX_SETTINGS = "jax._src.config"  # private, and the only place with a form of them that holds for one thread

_user_enabled_cache: list[bool] = []  # what the setting was before `bypass_jax_cache` changed it


def bypass_jax_cache() -> None:
    """Switch off JAX's own cache, as a job of several ranks must. This module's stays as the user set it."""
    _user_enabled_cache[:] = [_is_enabled()]
    jax.config.update("jax_enable_compilation_cache", False)


def _is_enabled() -> bool:
    return _user_enabled_cache[0] if _user_enabled_cache else jax.config.values["jax_enable_compilation_cache"]


def cache_folder() -> Path | None:
    """Return dgpe's own folder inside JAX's cache or else the user's, or None if programs are not to be kept."""
    if not _is_enabled():
        return None
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen is not None:
        return Path(chosen) / _FOLDER if chosen and "://" not in chosen else None
    with suppress(RuntimeError):  # there is no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgpe" / _FOLDER
    return None


@cache
def installation_digest() -> str:
    """Sum up the processor, the libraries, their flags, and every line of this package."""
    features = []
    with suppress(OSError):
        features = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1]
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        sources.update(path.read_bytes())
    backend = jax.devices()[0].client.platform_version
    software = (jax.__version__, jaxlib.__version__, backend, platform.python_version())
    return hashlib.sha256(repr([features, software, sources.hexdigest(), xla_flags()]).encode()).hexdigest()


def program_name(identity: str) -> str:
    """Name the file of the program that `identity` describes in full, under the present settings of JAX."""
    settings = {name: str(value) for name, value in jax.config.values.items() if not _INCIDENTAL_SETTING.search(name)}
    description = repr([identity, installation_digest(), process_index(), sorted(settings.items())])
    return f"{hashlib.sha256(description.encode()).hexdigest()}.program"


@contextmanager
def outside_jax_cache() -> Iterator[bool]:
    """Keep this thread's programs out of JAX's own cache, and tell whether they are. Only then may they be stored.

    A program that comes from JAX's cache loses its code when it is serialised again.
    """
    try:
        least_compile_time = import_module(_JAX_SETTINGS).persistent_cache_min_compile_time_secs
    except (ImportError, AttributeError):
        yield not (jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"])
        return
    with least_compile_time(np.inf):
        yield True


@cache
def _link_libraries() -> None:
    """JAX does so when it first lowers a factorisation. A loaded program would call one that is not there."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def serialised(program: Compiled) -> bytes | None:
    """Return a program as bytes, if it can be written so."""
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return pickle.dumps(serialize_executable.serialize(program))
    return None


def deserialised(content: bytes, devices: Sequence[jax.Device]) -> Compiled | None:
    """Read those bytes back for these devices, if they are a program."""
    with suppress(Exception):  # unpickling fails in many ways
        code, inputs, outputs = pickle.loads(content)
        _link_libraries()
        return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=devices)
    return None


def load(name: str, devices: Sequence[jax.Device]) -> Compiled | None:
    """Load a program for these devices. Return None if it is not there, or is damaged."""
    folder = cache_folder()
    if folder is None:
        return None
    with suppress(Exception):  # unpickling fails in many ways
        checksum, content = pickle.loads((folder / name).read_bytes())
        if hashlib.sha256(content).digest() == checksum:
            with suppress(OSError):
                (folder / name).touch()
            return deserialised(content, devices)
    return None


def store(name: str, content: bytes) -> None:
    """Keep a serialised program if that can be done. A failure is silent, and leaves nothing behind."""
    folder = cache_folder()
    if folder is None:
        return
    temporary = folder / f"{name}.{uuid.uuid4().hex}"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(pickle.dumps((hashlib.sha256(content).digest(), content)))
            temporary.replace(folder / name)
        finally:
            temporary.unlink(missing_ok=True)
        _evict(folder)


def _evict(folder: Path) -> None:
    """Remove the programs that have gone unused for longest, until the rest are within the limit."""
    programs = []
    for path in folder.iterdir():
        name = _OWN_NAME.fullmatch(path.name)
        if name and not name["temporary"]:
            programs.append((path.stat(), path))
        elif name and time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
            path.unlink()
    total = 0
    for facts, path in sorted(programs, key=lambda program: -program[0].st_mtime):
        total += facts.st_size
        if total > _MOST_BYTES:
            path.unlink()

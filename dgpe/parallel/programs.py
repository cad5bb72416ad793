"""Compiled programs on disk. Each rank keeps its own, and all ranks load one or else all compile it.

With JAX's own cache only rank 0 writes, so where each node has its own folder, that rank alone finds a program. On
GPUs the others would then wait for ever for its share of the autotuning.
"""

import hashlib
import os
import pickle
import platform
import re
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from dgpe.parallel.ranks import gather_numbers, process_index


@cache
def _machine() -> list[Any]:
    features = ""
    with suppress(OSError):
        features = "".join(re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1])
    client, devices = jax.devices()[0].client, [(d.id, d.process_index, d.device_kind) for d in jax.devices()]
    software = jax.__version__, version("jaxlib"), client.platform_version, platform.python_version()
    return [features, devices, process_index(), software, os.environ.get("XLA_FLAGS")]


def program_file(*identity: Any) -> Path | None:
    """Where the program that `identity` describes is kept, if there is a cache."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    name = hashlib.sha256(repr([*identity, _machine()]).encode()).hexdigest()
    return Path(folder) / f"dgpe-{name}" if folder else None


def load(path: Path | None, lowered: Any, devices: list[Any]) -> Any:
    """The program, if every rank has it. All ranks must call this together."""
    program = None
    with suppress(Exception):  # a damaged file is compiled anew
        checksum, content = pickle.loads(path.read_bytes())  # type: ignore[union-attr]
        if hashlib.sha256(content).digest() == checksum:
            trees = lowered.in_tree, lowered.out_tree
            program = serialize_executable.deserialize_and_load(content, *trees, execution_devices=devices)
    return program if gather_numbers(program is not None).all() else None


def store(path: Path | None, program: Any) -> None:
    with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        if path:
            content, temporary = serialize_executable.serialize(program)[0], path.with_suffix(f".{os.getpid()}")
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(pickle.dumps((hashlib.sha256(content).digest(), content)))
            temporary.replace(path)

"""Named NumPy arrays in a folder, in Orbax's layout: Zarr arrays in one OCDBT store of TensorStore.

Orbax's own handler of NumPy arrays writes on process 0 only, and needs file locks, which some shared file systems
lack. The handler here writes on whichever rank calls it, without locks: a folder has one writer, and Orbax gives it
its name only when it is complete. Reading needs TensorStore alone, which starts far more quickly than Orbax and JAX.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dgpe.parallel.process import forking
from dgpe.store.directory import Damaged

_MANIFEST = "manifest.ocdbt"


def checksum(array: np.ndarray) -> str:
    """Describe an array by its type, its shape and the SHA-256 of its bytes."""
    return f"{array.dtype} {array.shape} {hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()}"


@contextmanager
def plain_path(folder: Path) -> Iterator[Path]:
    """Give another name of an existing folder, in which no character has a meaning to Orbax or TensorStore.

    They take a path for a glob pattern or a URL, shorten `link/..` as text, and need it to be valid UTF-8.
    """
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        alias = Path("/proc/self/fd", str(descriptor))
        yield alias if alias.is_dir() else folder.resolve()
    finally:
        os.close(descriptor)


def zarr_spec(folder: str, name: str) -> dict[str, object]:
    """Return TensorStore's description of one array of the store in `folder`."""
    store = {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder}/"}, "path": f"{name}/"}
    return {"driver": "zarr", "kvstore": store}


def _store_in(folder: Path) -> Path | None:
    """Find the store. Under a path with square brackets, format 2 has only the part that process 0 wrote."""
    return next((place for place in (folder, folder / "ocdbt.process_0") if (place / _MANIFEST).exists()), None)


def was_left_empty(folder: Path) -> bool:
    """Tell whether Orbax completed the folder without writing any array to it, as it did on ranks other than 0."""
    return (folder / "_METADATA").exists() and _store_in(folder) is None and not any(folder.glob("**/d"))


def read_arrays(folder: Path, checksums: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Read the arrays that `checksums` names.

    Raises:
        Damaged: One of them is missing, or is not as it was written.
    """
    import tensorstore

    forking.claim(forking.TENSORSTORE)
    store = _store_in(folder)
    if store is None:
        raise Damaged(f"{folder} is damaged: it holds no arrays.")
    try:
        with plain_path(store) as path:
            context = tensorstore.Context()
            opened = {
                name: tensorstore.open(zarr_spec(str(path), name), read=True, context=context) for name in checksums
            }
            arrays = {name: np.asarray(future.result().read().result()) for name, future in opened.items()}
    except (ValueError, OSError) as error:
        raise Damaged(f"{folder} is damaged ({cause_of(error)}).") from None
    if any(checksum(array) != checksums[name] for name, array in arrays.items()):
        raise Damaged(f"{folder} is damaged: a checksum does not match.")
    return arrays


def cause_of(error: BaseException) -> str:
    """Pick the cause out of an error. TensorStore puts it last, after a chain of paths, and then adds its own notes."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = str(error).partition("\n")[0]
    if system := re.search(r"OS error \d+: (?:E[A-Z]+ )?([^\]]*)", text):
        return system[1]
    return re.split(r" \[\w[\w ]*=", text)[0].rpartition('": ')[2] or type(error).__name__


@contextmanager
def orbax_muted() -> Iterator[None]:
    """Keep Orbax from logging tracebacks, and from giving the root logger a handler, which its logging library does.

    The stand-in handler is the one that Python uses when there is none.
    """
    logger = logging.getLogger("absl")
    was_disabled = logger.disabled
    stand_in = None if logging.root.handlers else logging.lastResort
    logger.disabled = True
    if stand_in:
        logging.root.addHandler(stand_in)
    try:
        yield
    finally:
        logger.disabled = was_disabled
        if stand_in:
            logging.root.removeHandler(stand_in)

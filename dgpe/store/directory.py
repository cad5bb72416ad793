"""The run directory: its files, and writes that leave either the old content or the new."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from dgpe.errors import DgpeError, InputError
from dgpe.store.lock import Lock

FORMAT = 4
FIRST_STATE = "inputs/start"  # where a run keeps the state of `run.start_from`


class RunDirectory:
    """The paths of a run's files, and the lock on them, which a `with` block releases."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.realpath(path))
        self.config = self.path / "config.toml"
        self.manifest = self.path / "run.json"
        self.history = self.path / "history.csv"
        self.result = self.path / "result.json"
        self.earlier_result = self.path / "result.earlier.json"
        self.checkpoints = self.path / "checkpoints"
        self.frames = self.path / "frames"
        self.inputs = self.path / "inputs"
        self.first_state = self.path / FIRST_STATE
        self.partial_evaluation = self.path / "evaluation.partial.json"
        self.compact_state = self.path / "psi.npz"
        self._lock = Lock(self.path)
        self.lock = self._lock.acquire
        self.check_lock = self._lock.check
        self.is_locked = self._lock.is_held

    def __enter__(self) -> "RunDirectory":
        return self

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def check_usable(self) -> None:
        """Refuse a place that is no run, but has files that a run would overwrite."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for the output.")
        if not self.manifest.exists():
            folders = (self.checkpoints, self.frames, self.inputs)
            for path in (self.config, self.history, self.result, self.compact_state, *folders):
                if path.exists():
                    raise InputError(f"{self.path} is not a dgpe run, but holds {path.name}. Choose another folder.")


def stored_steps(folder: Path) -> list[int]:
    """List the steps that have a checkpoint folder, newest first."""
    return sorted((int(path.name) for path in folder.glob("*") if re.fullmatch("[0-9]+", path.name)), reverse=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a clear error."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error.strerror or str(error)) from None


def write_error(path: Path, cause: str) -> DgpeError:
    """Return the error for a file that cannot be written, with its cause and what to do."""
    return DgpeError(
        f"Cannot write {path}: {cause}. What was saved before is intact. "
        "Free some space or mend the folder, then run the same command again."
    )


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file to write, so that a kill or a full disk leaves either its old content or all of the new."""
    temporary = path.with_name(f".{path.name}.tmp")
    with writing(path):
        try:
            with temporary.open("w+b") as file:  # HDF5 reads back some of what it writes
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write the whole content of an `atomic_file`."""
    with atomic_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def digest(data: Any) -> str:
    """Hash JSON data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def seal(content: dict[str, Any]) -> dict[str, Any]:
    """Add the format's version and a checksum to the content of a record."""
    content = {"format": FORMAT, **content}
    return content | {"checksum": digest(content)}


class Damaged(DgpeError):
    """Stored data is not as it was written."""


def unseal(record: Any, path: Path) -> dict[str, Any]:
    """Check a record's checksum and format, and return its content. `path` is where it was read."""
    if not isinstance(record, dict) or record.pop("checksum", None) != digest(record):
        raise Damaged(f"{path} is damaged or was edited: its checksum does not match.")
    check_format(record, path)
    return record


def check_format(record: dict[str, Any], path: Path) -> None:
    """Refuse a record that a later version of dgpe wrote."""
    if record.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{path} has format {record.get('format')}; this dgpe reads up to {FORMAT}. Upgrade dgpe.")


def read_json(path: Path) -> Any:
    """Read a JSON file of a run, and report one that cannot be read as damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise Damaged(f"{path} cannot be read ({error}). Restore it from a copy.") from None


def read_record(path: Path) -> dict[str, Any]:
    """Read a file that `write_record` wrote."""
    return unseal(read_json(path), path)


def write_record(path: Path, content: dict[str, Any]) -> None:
    """Write JSON data with the format's version and a checksum."""
    write_atomically(path, json.dumps(seal(content)))

"""The run directory: its files, its lock, and writes that leave either the old content or the new."""

import errno
import fcntl
import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dgpe.errors import DgpeError, InputError

FORMAT = 1


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self.config = self.path / "config.toml"
        self.manifest = self.path / "run.json"
        self.history = self.path / "history.csv"
        self.result = self.path / "result.json"
        self.checkpoints = self.path / "checkpoints"
        self.inputs = self.path / "inputs"
        self.partial_evaluation = self.path / "evaluation.partial.json"
        self.spectral_state = self.path / "psi.npz"
        self.lock_file = self.path / ".lock"
        self._lock: int | None = None

    def __enter__(self) -> "RunDirectory":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def check_usable(self) -> None:
        """Refuse a place that is no run, but has files that a run would overwrite."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for the output.")
        if not self.manifest.exists():
            for path in (self.config, self.history, self.result, self.checkpoints, self.inputs, self.spectral_state):
                if path.exists():
                    raise InputError(f"{self.path} is not a dgpe run, but holds {path.name}. Choose another folder.")

    def lock(self) -> None:
        """Create the directory and hold it until the block ends. The system drops the lock of a dead process."""
        if self._lock is not None:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another folder.") from None
        # A second try, because `dgpe status` holds the lock for an instant.
        if not any(_try_lock(self._lock, fcntl.LOCK_EX, pause) for pause in (0, 0.2)):
            raise InputError(f"Another job is running in {self.path}. Wait for it, or choose another folder.")

    def is_locked(self) -> bool:
        try:
            with self.lock_file.open("rb") as file:
                return not _try_lock(file.fileno(), fcntl.LOCK_SH, 0)
        except OSError:
            return False

    def read_manifest(self) -> dict[str, Any]:
        """What the run is: its `kind`, its `settings`, which of them were `given`, and its problem's `identity`."""
        if not self.manifest.is_file():
            raise InputError(f"{self.path} is not a run directory: it has no run.json. Give the --out of a run.")
        return read_record(self.manifest)


def stored_steps(folder: Path) -> list[int]:
    """The steps that have a checkpoint folder, newest first."""
    return sorted((int(path.name) for path in folder.glob("*") if re.fullmatch("[0-9]+", path.name)), reverse=True)


def _try_lock(descriptor: int, kind: int, pause: float) -> bool:
    time.sleep(pause)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, where a run must still be possible.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a clear error."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error.strerror or str(error)) from None


def write_error(path: Path, cause: str) -> DgpeError:
    return DgpeError(
        f"Cannot write {path}: {cause}. What was saved before is intact. "
        "Free some space or mend the folder, then run the same command again."
    )


def write_atomically(path: Path, content: str | bytes) -> None:
    temporary = path.with_name(f".{path.name}.tmp")
    with writing(path):
        try:
            with temporary.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def seal(content: dict[str, Any]) -> dict[str, Any]:
    """The content with a format version and a checksum."""
    content = {"format": FORMAT, **content}
    return content | {"checksum": digest(content)}


class Damaged(DgpeError):
    """Stored data is not as it was written."""


def unseal(record: Any, path: Path) -> dict[str, Any]:
    if not isinstance(record, dict) or record.pop("checksum", None) != digest(record):
        raise Damaged(f"{path} is damaged or was edited: its checksum does not match.")
    check_format(record, path)
    return record


def check_format(record: dict[str, Any], path: Path) -> None:
    if record.get("format") != FORMAT:
        raise InputError(f"{path} has format {record.get('format')}; this dgpe reads format {FORMAT}. Upgrade dgpe.")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise Damaged(f"{path} cannot be read ({error}). Restore it from a copy.") from None


def read_record(path: Path) -> dict[str, Any]:
    return unseal(read_json(path), path)


def write_record(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(seal(content)))

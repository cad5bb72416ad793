"""One job to a run directory, on any shared file system.

`flock` is quick and dies with its process, but on GPFS, and on Lustre by default, it holds within one node only. So
the holder also keeps a lease: a file that it renews every few seconds, and that others take over once it has lapsed.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgpe.errors import DgpeError, InputError

RENEWAL_SECONDS = 2.0
LAPSE_SECONDS = 30.0  # long enough for a busy file system, and for NFS's caches


class FolderInUse(InputError):
    """Another job holds a folder."""


def _flock(descriptor: int, kind: int, pause: float = 0) -> bool | None:
    """Try for a lock, after a pause. Return whether that worked, or None on a file system without locks."""
    time.sleep(pause)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _read(lease: Path) -> tuple[dict[str, Any], float] | None:
    """Return a lease's holder, and when it was renewed. Opening the file makes NFS ask the server."""
    try:
        with lease.open("rb") as file:
            renewed = os.fstat(file.fileno()).st_mtime
            holder = {}
            with suppress(ValueError):  # it is being written
                holder = dict(json.load(file))
            return holder, renewed
    except FileNotFoundError:
        return None


class Lock:
    """The hold of one job on a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.file = folder / ".lock"
        self.lease = folder / ".lease"
        job = [os.environ.get(name, "") for name in ("SLURM_CLUSTER_NAME", "SLURM_JOB_ID")]
        restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
        self._own = {"host": socket.gethostname(), "job": job, "restarts": restarts, "token": uuid.uuid4().hex}
        self._descriptor: int | None = None
        self._released = threading.Event()

    def acquire(self) -> None:
        """Create the folder and hold it."""
        if self._descriptor is not None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self.file, os.O_RDWR | os.O_CREAT, 0o666)
            # A second try, because `dgpe status` holds the lock for an instant.
            held = _flock(self._descriptor, fcntl.LOCK_EX) or _flock(self._descriptor, fcntl.LOCK_EX, 0.2)
            rival = {} if held is False else self._take_lease(bool(held))
        except OSError as error:
            self.release()
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}. Choose another folder.") from None
        if rival is not None:
            self.release()
            where = f", on {rival['host']}" if "host" in rival else ""
            raise FolderInUse(
                f"Another job is running in {self.folder}{where}. Wait for it, or choose another folder. "
                "If a launcher started both as ranks of one job, set DGPE_LAUNCHER=mpi."
            )
        self._released = threading.Event()
        threading.Thread(target=self._renew, args=(self._released,), daemon=True).start()

    def _take_lease(self, has_flock: bool) -> dict[str, Any] | None:
        """Take the lease, once any earlier one has lapsed. If its holder is alive, return that instead."""
        first = _read(self.lease)
        while lease := _read(self.lease):
            holder, renewed = lease
            if lease != first:
                return holder
            os.utime(self.file)  # the file system's own clock, which this node's may differ from
            dead = has_flock and holder.get("host") == self._own["host"]
            requeued = holder.get("job") == self._own["job"] and holder["restarts"] < self._own["restarts"]
            if dead or requeued or self.file.stat().st_mtime - renewed > LAPSE_SECONDS:
                self.lease.unlink(missing_ok=True)
                break
            time.sleep(RENEWAL_SECONDS / 4)
        try:
            with self.lease.open("x") as file:
                json.dump(self._own, file)
        except FileExistsError:
            return {}
        return None

    def _is_own(self) -> bool:
        lease = _read(self.lease)
        return lease is not None and lease[0] == self._own

    def _renew(self, released: threading.Event) -> None:
        while not released.wait(RENEWAL_SECONDS):
            with suppress(OSError):
                if self._is_own():
                    os.utime(self.lease)

    def check(self) -> None:
        """Refuse to go on writing if the folder has been lost to another job, as after a long suspension."""
        if self._descriptor is not None and not self._is_own():
            raise DgpeError(f"Another job has taken over {self.folder}, so this one stops without writing to it.")

    def release(self) -> None:
        """Let go of the folder, if it is held."""
        if self._descriptor is not None:
            self._released.set()
            with suppress(OSError):
                if self._is_own():
                    self.lease.unlink()
            os.close(self._descriptor)
            self._descriptor = None

    def is_held(self) -> bool:
        """Tell whether any job holds the folder. This changes no file."""
        with suppress(OSError), self.file.open("rb") as file:
            free = _flock(file.fileno(), fcntl.LOCK_SH)
            holder, renewed = _read(self.lease) or ({}, 0.0)
            elsewhere = free is None or holder.get("host") != self._own["host"]
            return free is False or (elsewhere and time.time() - renewed < LAPSE_SECONDS)
        return False

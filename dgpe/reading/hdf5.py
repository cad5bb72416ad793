"""Opening an HDF5 file that another program may have open."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from dgpe.errors import InputError

if TYPE_CHECKING:
    import h5py


@contextmanager
def open_hdf5(path: Path) -> Iterator["h5py.File"]:
    """Open a file for reading, without the lock that HDF5 would ask for.

    Raises:
        InputError: It cannot be read, and another program is writing to it.
        OSError: It cannot be read for another reason.
    """
    import h5py

    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            if _is_being_written(stream):
                raise InputError(
                    f"{path} is open in another program, which has not written all of it yet. Close or flush it there."
                ) from None
            raise OSError(str(error)) from None


def _is_being_written(stream: BinaryIO) -> bool:
    try:
        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False

"""Opening an HDF5 file that another program may have open, and whose data must all lie within it."""

import fcntl
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from dgpe.errors import InputError

if TYPE_CHECKING:
    import h5py

_MOST_LINKS = 16  # that are followed in a row, as in HDF5 itself


class Hdf5File:
    """An open file. It follows no reference to another, since a run keeps a copy and a checksum of this one alone."""

    def __init__(self, file: "h5py.File", path: Path) -> None:
        self._file = file
        self._path = path
        self.attrs = file.attrs

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @property
    def names(self) -> list[str]:
        """Those of the entries at the top of the file."""
        return list(self._file)

    def is_group(self, name: str) -> bool:
        """Tell whether an entry is a group within this file."""
        import h5py

        with suppress(KeyError):  # a link that leads nowhere
            return isinstance(self._entry(name), h5py.Group)
        return False

    def __getitem__(self, name: str) -> "h5py.Dataset":
        """Return an entry, and refuse one whose values lie elsewhere."""
        import h5py

        entry = self._entry(name)
        if entry is None:
            kind = "a link to another file"
        elif isinstance(entry, h5py.Dataset) and entry.is_virtual:
            kind = "a virtual dataset"
        elif isinstance(entry, h5py.Dataset) and entry.external:
            kind = "stored in another file"
        else:
            return entry
        raise InputError(
            f"{name} in {self._path} is {kind}, which a run could not keep a copy of. Write its values into a file of "
            f"their own, as with h5py's new['{name}'] = old['{name}'][()]."
        )

    def _entry(self, name: str, links_left: int = _MOST_LINKS) -> "h5py.Dataset | h5py.Group | None":
        """Walk along a path, one link at a time. Return None if that leaves the file."""
        import h5py

        entry = self._file
        for part in filter(None, name.split("/")):
            if not isinstance(entry, h5py.Group) or not links_left:
                raise KeyError(name)
            link = entry.get(part, getlink=True)
            if isinstance(link, h5py.SoftLink):
                entry = self._entry(posixpath.join(entry.name, link.path), links_left - 1)
            else:
                entry = None if isinstance(link, h5py.ExternalLink) else entry[part]
            if entry is None:
                return None
        return entry


@contextmanager
def open_hdf5(path: Path) -> Iterator[Hdf5File]:
    """Open a file for reading, without the lock that HDF5 would ask for.

    Raises:
        InputError: It cannot be read, and another program is writing to it.
        OSError: It cannot be read for another reason.
    """
    import h5py

    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield Hdf5File(file, path)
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

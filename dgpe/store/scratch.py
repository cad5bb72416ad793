"""A temporary folder that lasts as long as the object that needs it."""

import os
import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path


def _remove(path: Path, owner: int) -> None:
    """A forked process leaves the folder to the one that made it."""
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class Scratch:
    """The folder is made when it is first asked for, and deleted with this object or when the process ends."""

    @cached_property
    def path(self) -> Path:
        """The folder."""
        path = Path(tempfile.mkdtemp(prefix="dgpe-")).resolve()
        weakref.finalize(self, _remove, path, os.getpid())
        return path

    def holds(self, name: object) -> bool:
        """Tell whether a setting is the path of something in the folder."""
        return "path" in vars(self) and isinstance(name, str) and name.startswith(str(self.path))

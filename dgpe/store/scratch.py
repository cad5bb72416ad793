"""A temporary folder that lasts as long as the object that needs it."""

import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path


class Scratch:
    """The folder is made when it is first asked for, and deleted with this object or when the process ends."""

    @cached_property
    def path(self) -> Path:
        """The folder."""
        path = Path(tempfile.mkdtemp(prefix="dgpe-")).resolve()
        weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)
        return path

    def holds(self, name: object) -> bool:
        """Tell whether a setting is the path of something in the folder."""
        return "path" in vars(self) and isinstance(name, str) and name.startswith(str(self.path))

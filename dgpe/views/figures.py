"""Matplotlib figures that need no display and take no text for a formula."""

import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dgpe.errors import InputError
from dgpe.store.directory import write_atomically


def literal(text: str) -> str:
    """Escape a user's text for a label: no mathtext, and no leading underscore, which a legend would hide."""
    text = "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


class NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png")


def style() -> AbstractContextManager[None]:
    """Return the context in which figures are drawn."""
    return matplotlib.rc_context({"text.usetex": False, "font.size": 9, "legend.frameon": False})


def new_figure(width: float, height: float) -> Figure:
    """Make a figure of this size in inches."""
    return NotebookFigure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08))


def _rendered(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    with style():
        figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def save_figure(path: Path, make: Callable[[], Figure]) -> None:
    """Write a figure as PNG or PDF. It is made only once the file's name has been checked."""
    kind = path.suffix.lower()[1:]
    if kind not in ("png", "pdf"):
        raise InputError(f"--out {path}: the name must end in .png or .pdf.")
    write_atomically(path, _rendered(make(), kind))


@contextmanager
def figure_file(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Make a figure of this size in inches, which is saved when the block ends."""
    with style():
        figure = new_figure(width, height)
        yield figure
    save_figure(path, lambda: figure)

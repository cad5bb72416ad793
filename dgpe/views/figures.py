"""Matplotlib figures that need no display and take no text for a formula."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def figure_file(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Make a figure of this size in inches, which is saved when the block ends."""
    kind = path.suffix.lower()[1:]
    if kind not in ("png", "pdf"):
        raise InputError(f"--out {path}: the name must end in .png or .pdf.")
    with matplotlib.rc_context({"text.usetex": False, "font.size": 9, "legend.frameon": False}):
        figure = Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08))
        yield figure
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=110)
    write_atomically(path, content.getvalue())

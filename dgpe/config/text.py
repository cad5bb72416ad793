"""Reading text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from dgpe.errors import InputError

UNDECODABLE = "\ufffd"

POSITION = r"(?:[xyzr]|x[1-9]\d*)"  # the pattern of the names that formulas have for a position
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"}
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse a path that is no readable file, or is too large."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is needed.")
        with path.open("rb"):
            size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if size > max_bytes:
        raise InputError(f"{path} has {size / 2**20:.0f} MiB; the limit is {max_bytes // 2**20} MiB.")


def read_text(path: Path, max_bytes: int) -> str:
    """Read a file's text, with Unix line ends.

    A legacy code page cannot be told from its bytes, so these become UNDECODABLE: harmless in a comment or a title, and
    an error in a value.
    """
    check_file(path, max_bytes)
    with path.open("rb") as file:
        data = file.read(max_bytes)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors="replace")).lstrip("\ufeff").rstrip("\x1a")


def plain(text: str) -> str:
    """Replace typographic minus signs, quotes and spaces by their ASCII forms."""
    return text.translate(_TYPOGRAPHY)

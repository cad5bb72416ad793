"""`history.csv`: a row per step."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dgpe.store.directory import write_atomically, writing


def to_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as the text of a CSV file."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _whole_rows(path: Path) -> list[list[str]]:
    """Read the header and the rows, without one that a kill or a running job has left half written."""
    lines = path.read_text(errors="replace").split("\n")[:-1] if path.is_file() else []
    rows = [line.strip().split(",") for line in lines]
    return rows[:1] + [row for row in rows[1:] if len(row) == len(rows[0]) and row[0].isdigit()]


def read_history(path: Path) -> dict[str, np.ndarray]:
    """Read each column by its name. A run without a history has empty ones."""
    header, *rows = _whole_rows(path) or [["step", "seconds", "energy", "chemical_potential", "residual"]]
    return dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T))


def rewind(path: Path, columns: Sequence[str], step: int) -> None:
    """Drop the rows after `step`, which a resumed run is about to write again."""
    write_atomically(path, to_csv([columns, *(row for row in _whole_rows(path)[1:] if int(row[0]) <= step)]))


def clear(path: Path) -> None:
    """Drop all rows."""
    rewind(path, _whole_rows(path)[0], -1)


def append(path: Path, rows: list[dict[str, float]]) -> None:
    """Add some rows."""
    with writing(path), path.open("a") as file:
        file.write(to_csv(list(row.values()) for row in rows))


def make_durable(path: Path) -> None:
    """Flush the file to the disk, so that no checkpoint gets ahead of it."""
    with writing(path), path.open("a") as file:
        os.fsync(file.fileno())

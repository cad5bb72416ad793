"""Numbers from a CSV file, as spreadsheets and people write it."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.config.text import plain, read_text
from dgpe.errors import InputError
from dgpe.limits import MAX_DATA_BYTES

_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


class Sheet(NamedTuple):
    values: np.ndarray  # (rows, columns)
    header: list[str]  # one name per column, or empty


def read_delimited(path: Path) -> Sheet:
    """The block of numbers in the file. Titles, a header, `#` comments, empty rows and empty columns are skipped."""
    lines = [_COMMENT.sub("", line).strip(" ") for line in plain(read_text(path, MAX_DATA_BYTES)).split("\n")]
    separator = _separator([line for line in lines if re.search("[0-9]", line)][-20:])
    rows = [(number, _cells(line, separator, path)) for number, line in enumerate(lines, 1)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} has no row of numbers. Separate them by commas, semicolons, tabs or spaces.")
    columns = sorted({column for _, cells in rows[start:] for column, cell in enumerate(cells) if cell})

    def used(cells: list[str]) -> list[str]:
        return [cells[column] if column < len(cells) else "" for column in columns]

    block = [(number, used(cells)) for number, cells in rows[start:]]
    _check(block, path)
    spelling = str.maketrans(",dD", ".ee")
    values = np.array([[float(cell.translate(spelling)) for cell in cells] for _, cells in block])
    header = used(rows[start - 1][1]) if start else []
    return Sheet(values, header if all(header) else [])


def _separator(lines: list[str]) -> str | None:
    """The separator that turns the most cells into numbers. None stands for white space."""

    def score(separator: str | None) -> int:
        rows = [[cell for cell in _cells(line, separator, None) if cell] for line in lines]
        return sum(len(cells) for cells in rows if all(map(_NUMBER.fullmatch, cells)))

    return max((",", ";", "\t", "|", None), key=score)


def _cells(line: str, separator: str | None, path: Path | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) if separator else line.split()
    except csv.Error as error:
        if path is None:
            return []
        raise InputError(f"{path} is not a CSV file: {error}.") from None
    return [cell.strip().strip("\"'") for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """Rows of mostly numbers count, so that a first row with one bad cell is reported and not taken for a title."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    return 2 * numbers >= len(filled) and bool(_NUMBER.fullmatch(filled[0]) or 2 * numbers > len(filled))


def _check(block: list[tuple[int, list[str]]], path: Path) -> None:
    for number, cells in block:
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"{path}, line {number}, column {column}: {found}. Every row needs {len(cells)}.")
    commas = [(number, cell) for number, cells in block for cell in cells if "," in cell]
    points = any("." in cell for _, cells in block for cell in cells)
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands. "
            "Write all numbers with a decimal point and no thousands separator."
        )

"""Numbers from a CSV file, as spreadsheets and people write it."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.config.text import plain, read_text
from dgpe.errors import InputError
from dgpe.limits import MAX_DATA_BYTES


def _pattern(decimal: str, groups: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} '][0-9]{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"


_WITH_POINT = re.compile(_pattern(".", ","))
_WITH_COMMA = re.compile(_pattern(",", "."))
_NUMBER = re.compile(f"{_WITH_POINT.pattern}|{_WITH_COMMA.pattern}")
_SPOILED = re.compile(r"[-+]?(?:\.?[0-9]|nan$|inf|n/?a$|#|\?|$)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment
_NAME_WITH_UNIT = re.compile(r"[xyz]\d?\s*[(\[]", re.IGNORECASE)

Row = tuple[int, list[str]]  # a line's number, and its cells


class Sheet(NamedTuple):
    """The numbers of a CSV file."""

    values: np.ndarray  # (rows, columns)
    header: list[str]  # one name per column, or empty
    first_line: int


def read_delimited(path: Path, lenient: bool = False) -> Sheet:
    """Read the block of numbers, without titles, `#` comments, empty rows, and columns of text or nothing.

    If `lenient`, a spoiled first row counts as a title.
    """
    whole_lines = plain(read_text(path, MAX_DATA_BYTES)).split("\n")
    lines = [_COMMENT.sub("", line).strip(" ") for line in whole_lines]
    separator = _separator([line for line in lines if re.search("[0-9]", line)][-20:])
    rows = [(number, _cells(line, separator, path)) for number, line in enumerate(lines, 1)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    columns = _numeric_columns(rows)
    rows = [(number, [cells[column] if column < len(cells) else "" for column in columns]) for number, cells in rows]
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} has no row of numbers. Separate them by commas, semicolons, tabs or spaces.")
    start = start if lenient else _with_spoiled_rows([cells for _, cells in rows], start)
    header = rows[start - 1][1] if start else []
    if start > 1 and "x" in map(str.lower, rows[start - 2][1]):  # a row of names, and then one of units
        header = [f"{name} ({unit.strip('()[]')})" for name, unit in zip(rows[start - 2][1], header)]
    elif start > 1 and _NAME_WITH_UNIT.match(rows[start - 2][1][0]) and not _NAME_WITH_UNIT.match(header[0]):
        header = rows[start - 2][1]  # the names have their units, and the row below them is a remark
    if not header or not all(header) or separator is None:
        header = _loose_header(whole_lines[: rows[start][0] - 1], separator, len(columns)) or header
    return Sheet(_numbers(rows[start:], columns, path), header if all(header) else [], rows[start][0])


def _separator(lines: list[str]) -> str | None:
    """Choose the separator that turns the most cells into numbers. None stands for white space."""

    def score(separator: str | None) -> float:
        cells = [cell for line in lines for cell in _cells(line, separator, None) if cell]
        # Spaces group thousands only where another mark separates, and then the groups count as they would apart.
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and not (separator == "," and " " in cell)]
        return sum(1 + cell.count(" ") for cell in numbers) - (len(cells) - len(numbers)) / 4

    return max((",", ";", "\t", "|", None), key=score)


def _cells(line: str, separator: str | None, path: Path | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) if separator else line.split()
    except csv.Error as error:
        if path is None:
            return []
        raise InputError(f"{path} is not a CSV file: {error}.") from None
    return [cell.strip().strip("\"'") for cell in cells]


def _numeric_columns(rows: list[Row]) -> list[int]:
    """List the columns in which at least half of the data rows have a number."""
    filled = [[column for column, cell in enumerate(cells) if _NUMBER.fullmatch(cell)] for _, cells in rows]
    filled = [columns for columns in filled if columns]
    counts = np.bincount([column for columns in filled for column in columns])
    return np.flatnonzero(2 * counts >= counts.max(initial=1)).tolist()


def _is_data(cells: list[str]) -> bool:
    """Rows of mostly numbers count, so that a first row with one bad cell is reported and not taken for a title."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    return (
        bool(filled) and 2 * numbers >= len(filled) and bool(_NUMBER.fullmatch(filled[0]) or 2 * numbers > len(filled))
    )


def _with_spoiled_rows(rows: list[list[str]], start: int) -> int:
    """Rows before the data are data too if all their cells look like numbers, or if one is and a header is above."""
    first = start
    while first and any(map(_NUMBER.fullmatch, rows[first - 1])):
        first -= 1
    start = first if first and all(rows[first - 1]) else start
    while start and all(rows[start - 1]) and all(map(_SPOILED.match, rows[start - 1])):
        start -= 1
    return start


def _loose_header(lines: list[str], separator: str | None, count: int) -> list[str]:
    """Find a header in a comment, as NumPy writes it, or one whose units stand apart, as in `x (um)  V (Hz)`."""
    line = next((line for line in reversed(lines) if line.strip()), "").lstrip("#% ")
    cells = _cells(line if separator else re.sub(r"\s+(?=[(\[])", "", line), separator, None)
    return cells if len(cells) == count and any(re.search(r"[(\[]", cell) for cell in cells) else []


def _numbers(block: list[Row], columns: list[int], path: Path) -> np.ndarray:
    """One decimal mark must explain all cells. The other, a space or an apostrophe may group thousands."""
    for number, cells in block:
        for column, cell in zip(columns, cells):
            if not _NUMBER.fullmatch(cell):
                fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"{path}, line {number}, column {column + 1}: {fault}. Every row needs {len(cells)}.")
    commas = [(number, cell) for number, cells in block for cell in cells if "," in cell]
    point, comma = (
        all(pattern.fullmatch(cell) for _, cells in block for cell in cells) for pattern in (_WITH_POINT, _WITH_COMMA)
    )
    if point == comma and (commas or not point):
        number, cell = commas[0] if commas else next((n, c) for n, cells in block for c in cells if c.count(".") > 1)
        raise InputError(
            f"{path}, line {number}: the mark in {cell!r} could be for decimals or thousands. "
            "Write all numbers with a decimal point and no thousands separator."
        )
    spelling = str.maketrans("dD", "ee", ", '") if point else str.maketrans(",dD", ".ee", ". '")
    return np.array([[float(cell.translate(spelling)) for cell in cells] for _, cells in block])

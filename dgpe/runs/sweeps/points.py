"""The points of a sweep, and how they are shared among workers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from dgpe.config.files import parse_value
from dgpe.errors import InputError
from dgpe.limits import MAX_SWEEP_VALUES
from dgpe.store.result import Result

SweptValue = float | str | list
Place = tuple[int, ...]  # the number of each key's value
Results = dict[Place, Result]
Chain = list[Place]  # that one worker takes in this order


class Points:
    """All combinations of the values of some keys. The last key runs fastest."""

    def __init__(self, values: Mapping[str, Sequence[SweptValue]]) -> None:
        self.values = dict(values)
        self.shape = tuple(map(len, values.values()))
        if not values or not 1 <= math.prod(self.shape) <= MAX_SWEEP_VALUES:
            raise InputError(f"A sweep needs 1 to {MAX_SWEEP_VALUES} values in all, such as 10, 20 and 50.")

    @classmethod
    def from_flags(cls, parameters: Sequence[str], lists: Sequence[str]) -> "Points":
        """Read each `--parameter` with its `--values`, which are separated by commas."""
        if len(parameters) != len(lists) or len(set(parameters)) < len(parameters):
            raise InputError("Give each --parameter once, and follow it by its own --values.")
        words = list(map(_split, lists))
        if not all(map(all, words)):
            raise InputError(f"--values needs 1 to {MAX_SWEEP_VALUES} values, separated by commas, such as 10,20,50.")
        return cls({key: list(map(parse_value, own)) for key, own in zip(parameters, words)})

    @property
    def keys(self) -> list[str]:
        """The dotted keys."""
        return list(self.values)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[Place]:
        return product(*map(range, self.shape))

    def settings(self, place: Place) -> dict[str, SweptValue]:
        """Return the value of each key."""
        return {key: values[number] for (key, values), number in zip(self.values.items(), place)}

    def describe(self, place: Place) -> str:
        """Name a point in a message."""
        return ", ".join(f"{key} = {value}" for key, value in self.settings(place).items())

    def shares(self, workers: int, is_warm: bool, keeps_rows: bool) -> list[list[Chain]]:
        """Give each worker its chains. A **row** has all values of the last key, and no chain leaves its row.

        Args:
            is_warm: Whether a run gains by starting from the one before it.
            keeps_rows: Whether its result may depend on that.
        """
        places = list(self)
        length = self.shape[-1] if is_warm else 1
        if keeps_rows or not is_warm:
            chains = [places[start : start + length] for start in range(0, len(places), length)]
            return [chains[worker::workers] for worker in range(workers)]
        blocks = np.array_split(np.arange(len(places)), workers)
        pieces = (np.split(block, 1 + np.flatnonzero(block[1:] % length == 0)) for block in blocks)
        return [[[places[index] for index in piece] for piece in own if len(piece)] for own in pieces]


def folder_name(place: Place) -> str:
    """Name the folder of a point by its numbers, so that values can be appended to any key."""
    return "-".join(f"{number:03}" for number in place)


def _split(values: str) -> list[str]:
    """Split at the commas that are outside brackets, so that a value can be a list or a formula."""
    words = [""]
    depth = 0
    for letter in values:
        if letter in "([":
            depth += 1
        elif letter in ")]":
            depth -= 1
        if letter == "," and depth <= 0:
            words.append("")
        else:
            words[-1] += letter
    return [word.strip() for word in words]

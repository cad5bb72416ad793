from typing import NamedTuple


class Figure(NamedTuple):
    """A measured number, and its target."""

    name: str
    value: float
    at_least: float | None
    at_most: float | None
    detail: str = ""

    @property
    def target(self):
        return f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}" if self.at_most else ""

    @property
    def met(self):
        return (self.at_least or 0) <= self.value <= (self.at_most or float("inf"))

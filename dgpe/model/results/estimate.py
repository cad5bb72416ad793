"""A number with its error bar."""

import math
from typing import NamedTuple


class Estimate(NamedTuple):
    """A value and its error, as a pair that can be unpacked.

    Attributes:
        value: The value.
        error: The estimate of its distance from the exact one. Expect the truth within three times this.

    Examples:
        >>> energy = dgpe.Estimate(1.234567, 0.0021)
        >>> print(energy, "|", energy.scaled(50))
        1.2346 ± 2.1e-03 | 61.73 ± 1.0e-01
    """

    value: float
    error: float

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "not available"
        if not math.isfinite(self.error):
            return f"{self.value:.4g} (no error bar can be given)"
        return f"{self.digits()} ± {self.error:.1e}"

    def digits(self, most: int = 16) -> str:
        """Write a finite value down to the second digit of its bar."""
        if not self.value:
            return "0"
        count = 2 + math.floor(math.log10(abs(self.value))) - math.floor(math.log10(max(self.error, 1e-300)))
        return f"{self.value:#.{min(max(count, 2), most)}g}"

    def scaled(self, factor: float) -> "Estimate":
        """Return the same quantity in another unit: both numbers times a positive `factor`."""
        return Estimate(self.value * factor, self.error * factor)


UNKNOWN = Estimate(math.nan, math.nan)

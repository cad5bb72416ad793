"""The means over trajectories and their errors, in a memory that does not grow with the number of those."""

from dataclasses import dataclass

import numpy as np

# The coarse solution's means err four times as far as ψ's, or more. This leaves room for a little less.
_ERROR_OVER_DIFFERENCE = 0.4


@dataclass(frozen=True)
class SampleMeans:
    """The first axis of each array has a result, and its difference from that of the coarse solution."""

    count: int
    means: np.ndarray
    squares: np.ndarray  # the sums of the squared deviations from those

    @classmethod
    def of(cls, values: np.ndarray, coarse: np.ndarray) -> "SampleMeans":
        """Sum up the results of some trajectories, which lie along the first axis."""
        both = np.stack([values, values - coarse])
        means = both.mean(axis=1)
        return cls(len(values), means, ((both - means[:, None]) ** 2).sum(axis=1))

    def __add__(self, other: "SampleMeans") -> "SampleMeans":
        count = self.count + other.count
        change = other.means - self.means
        squares = self.squares + other.squares + change**2 * (self.count * other.count / count)
        return SampleMeans(count, self.means + change * (other.count / count), squares)

    @property
    def values(self) -> np.ndarray:
        """The mean of each result."""
        return self.means[0]

    @property
    def spreads(self) -> np.ndarray:
        """The standard deviations among the trajectories, along the same first axis. A single one has none."""
        return np.sqrt(self.squares / (self.count - 1)) if self.count > 1 else np.nan * self.squares

    @property
    def sampling_errors(self) -> np.ndarray:
        """The standard error of each mean."""
        return self.spreads[0] / self.count**0.5

    @property
    def step_errors(self) -> np.ndarray:
        """The error of each mean from the length of the time steps."""
        return _ERROR_OVER_DIFFERENCE * np.abs(self.means[1])

    def certain_step_errors(self, standard_errors: float) -> np.ndarray:
        """Return the part of those that lies beyond so many standard errors of their own."""
        noise = _ERROR_OVER_DIFFERENCE * self.spreads[1] / self.count**0.5
        return np.maximum(self.step_errors - standard_errors * noise, 0)

    @property
    def errors(self) -> np.ndarray:
        """Both errors together."""
        return np.hypot(self.sampling_errors, self.step_errors)

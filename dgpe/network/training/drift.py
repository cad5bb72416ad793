"""Whether μ is still on its way somewhere. The residual can rest on a plateau while the cloud changes its shape."""

import math
from typing import Any, NamedTuple

import numpy as np

from dgpe.network.records import as_record, read_record
from dgpe.network.training.gradient import Averages

_SMOOTHING = 0.3
_SIGNIFICANT = 6  # times the noise of one step's μ


class Drift(NamedTuple):
    """μ, smoothed over the steps, and when it last moved. The fields are stored, under these names."""

    level: float | None = None
    anchor: float = 0.0  # the level at that step
    step: int = 0

    @classmethod
    def read(cls, arrays: dict[str, Any]) -> "Drift":
        """Read a checkpoint's record."""
        return cls(**read_record(arrays, "drift"))

    def record(self) -> np.ndarray:
        """Return the record for a checkpoint."""
        return as_record(**self._asdict())

    def after(self, step: int, averages: Averages, walkers: int, norm_variance: float) -> "Drift":
        """Take in a step's averages. μ has the noise of the walkers and, through the mean field, that of log Z."""
        energy, chemical_potential, residual, _ = map(float, averages)
        if self.level is None:
            return Drift(chemical_potential, chemical_potential, step)
        level = self.level + _SMOOTHING * (chemical_potential - self.level)
        noise = math.sqrt(residual / walkers + 4 * (chemical_potential - energy) ** 2 * norm_variance)
        has_moved = abs(level - self.anchor) > _SIGNIFICANT * noise
        return Drift(level, level, step) if has_moved else self._replace(level=level)

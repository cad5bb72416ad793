"""Telling whether two descents have found the same minimum.

Energies alone do not tell: close to a change of pattern, two quite different states have the same one. So the energy's
terms and the peak density are compared too. A symmetry of the problem leaves all of these as they are.
"""

from typing import NamedTuple

from dgpe.grid.adaptivity.errors import Measurement
from dgpe.model.results.report import TERM_NAMES

SOFT = 1e-3  # a curvature below this share of the energy scale marks a soft mode, such as that of a broken symmetry

_ROUND_OFF = 1e-10  # of the scale, below which two energies always count as equal
_SOFT_DRIFT = 1e-7  # of the scale: the energy that is left to gain along a soft mode when a start's iteration ends
_TERMS_OVER_ENERGY = 30  # where a grid pins a state in different places, its terms differ by more than their sum does
_PEAK_SHARE = 5e-3


class Signature(NamedTuple):
    """What a minimum is recognised by, each with the margin within which another descent's may lie."""

    energy: float
    margin: float
    invariants: dict[str, tuple[float, float]]  # values and margins, by name

    @classmethod
    def of(cls, measurement: Measurement, on_one_grid: bool) -> "Signature":
        """Sum up a measurement. If it is to be compared `on_one_grid`, that grid's own error does not count.

        But a state with a soft mode can lie anywhere on a grid, which then gives it a different error each time.
        """
        scale = measurement.scale
        margin = 3 * (measurement.iteration_error if on_one_grid else measurement.energy_error) + _ROUND_OFF * scale
        if measurement.curvature is not None and measurement.curvature < SOFT * scale:
            margin += _SOFT_DRIFT * scale
            if on_one_grid:
                margin += (0.1 * measurement.tail + measurement.beyond) * scale
        paddings = {name: _TERMS_OVER_ENERGY * margin for name in TERM_NAMES if name in measurement.values}
        paddings["peak_density"] = _PEAK_SHARE * float(measurement.values["peak_density"])
        invariants = {
            name: (float(measurement.values[name]), 3 * float(measurement.errors[name]) + padding)
            for name, padding in paddings.items()
        }
        return cls(measurement.energy, margin, invariants)

    def has_energy_of(self, other: "Signature") -> bool:
        """Tell whether the two energies cannot be told apart."""
        return abs(self.energy - other.energy) <= self.margin + other.margin

    def matches(self, other: "Signature") -> bool:
        """Tell whether nothing that both have measured tells the two apart."""
        pairs = [(own, other.invariants[name]) for name, own in self.invariants.items() if name in other.invariants]
        return self.has_energy_of(other) and all(
            abs(a - b) <= margin_a + margin_b for (a, margin_a), (b, margin_b) in pairs
        )

"""What an evaluation reports, whichever solver made it. Imports no JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.terms import TERMS

QUANTITIES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "residual")
TERM_NAMES = tuple(term.name for term in TERMS)
# Those that only some problems have.
EXTRAS = (*(term.name for term in TERMS if term.name not in QUANTITIES), "angular_momentum")
# All single numbers, in the order of their lines in a result.
ESTIMATES = (*QUANTITIES[:-2], *EXTRAS, *QUANTITIES[-2:], "peak_density", "virial_ratio")
LISTS = ("populations", "chemical_potentials", "component_sizes")  # with an entry per component

# Measured quantities, or their errors, by name. Most are arrays without axes.
Values = dict[str, np.ndarray]


class Ending(NamedTuple):
    """How a run has ended."""

    status: str  # `converged`, `max_steps`, `diverged` or `interrupted`
    reason: str  # a clause that follows the status, without a full stop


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


@dataclass
class Report:
    """What an engine has measured of its state."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    rms_size: list[Estimate] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    lists: dict[str, list[Estimate]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # `vortices`, `circulation`, `minima`, and the modes
    warnings: list[str] = field(default_factory=list)  # the engine's own, on their way to the result
    objection: Ending | None = None  # why the run has not converged after all
    # What keeps the energy's bar above a given size, and how much more work that would take.
    shortfall: Callable[[float], str] | None = None

    @classmethod
    def from_arrays(cls, values: Values, errors: Values, problem: Problem) -> "Report":
        """Pair what was measured with its errors."""
        wall_share = float(values["wall_virial"] / values["virial_scale"])
        # The virial theorem needs all of the confinement to come from a continuous potential.
        obeys_virial_theorem = not problem.domain.periodic.any() and problem.continuous and wall_share < 1e-3
        obeys_virial_theorem &= all(term.obeys_virial_theorem for term in problem.terms)
        has_ratio = obeys_virial_theorem and np.isfinite(values["virial_ratio"])
        names = [name for name in ESTIMATES if name in values and (has_ratio or name != "virial_ratio")]
        estimates = {name: Estimate(float(values[name]), float(errors[name])) for name in names}
        lists = {
            name: [Estimate(float(value), float(error)) for value, error in zip(values[name], errors[name])]
            for name in ("rms_size", *LISTS)
            if name in values
        }
        diagnostics = {
            "wall_share": wall_share,
            "virial_defect": float(values["virial_defect"]),
            "virial_defect_error": float(errors["virial_defect"]),
            "wall_energy": float(values["wall_energy"]),
            "center": values["center"].tolist(),
        }
        return cls(estimates, lists.pop("rms_size"), diagnostics, lists)


def allowed_error(accuracy: float, energy: float, energy_scale: float) -> float:
    """Return the bar that `run.accuracy` asks of the energy. One that is near zero is no measure of its own error."""
    return accuracy * (abs(energy) if abs(energy) > 0.1 * energy_scale else energy_scale)

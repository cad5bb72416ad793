"""What an evaluation reports, whichever solver made it. Imports no JAX."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.user_observables import Reading, uncertainty_warnings
from dgpe.model.terms import TERMS

QUANTITIES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "residual")
TERM_NAMES = tuple(term.name for term in TERMS)
# Those that only some problems have.
EXTRAS = (
    *(term.name for term in TERMS if term.name not in QUANTITIES),
    *("angular_momentum", "mean_field_energy", "condensate_fraction", "norm"),
)
# All single numbers, in the order of their lines in a result.
ESTIMATES = (*QUANTITIES[:-2], *EXTRAS, *QUANTITIES[-2:], "peak_density", "virial_ratio")
OF_LEVELS = ("levels", "gaps")  # with an entry per level
LISTS = ("populations", "chemical_potentials", "component_sizes", *OF_LEVELS)  # the others have one per component

# Measured quantities, or their errors, by name. Most are arrays without axes.
Values = dict[str, np.ndarray]


class Ending(NamedTuple):
    """How a run has ended."""

    status: str  # `converged`, `max_steps`, `diverged` or `interrupted`
    reason: str  # a clause that follows the status, without a full stop


@dataclass
class Report:
    """What an engine has measured of its state."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    rms_size: list[Estimate] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    lists: dict[str, list[Estimate]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # `vortices`, `circulation`, `minima`, and the modes
    observables: dict[str, Estimate] = field(default_factory=dict)  # the user's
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
        report = cls(estimates, lists.pop("rms_size"), diagnostics, lists)
        for observable in (one for one in problem.observables if one.key in values):
            reading = Reading.of(values[observable.key])
            report.observables |= observable.estimates(reading.value, float(errors[observable.key].flat[0]))
            report.warnings += uncertainty_warnings(observable, reading)
        return report


def allowed_error(accuracy: float, energy: float, energy_scale: float) -> float:
    """Return the bar that `run.accuracy` asks of the energy. One that is near zero is no measure of its own error."""
    return accuracy * (abs(energy) if abs(energy) > 0.1 * energy_scale else energy_scale)

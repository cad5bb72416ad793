"""What an evaluation reports, whichever solver made it. Imports no JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.problem import Problem

QUANTITIES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "residual")


class Estimate(NamedTuple):
    """A value and its error bar."""

    value: float
    error: float

    def __str__(self) -> str:
        return self.text(10)

    def text(self, most_digits: int) -> str:
        if not math.isfinite(self.value):
            return "not available"
        if not self.value or not math.isfinite(self.error):
            return f"{self.value:.6g} ± {self.error:.1e}"
        digits = 2 + math.floor(math.log10(abs(self.value))) - math.floor(math.log10(max(self.error, 1e-300)))
        return f"{self.value:#.{min(max(digits, 2), most_digits)}g} ± {self.error:.1e}"

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.error * factor)


@dataclass
class Report:
    estimates: dict[str, Estimate] = field(default_factory=dict)
    rms_size: list[Estimate] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_arrays(cls, values: dict[str, Any], errors: dict[str, Any], problem: Problem) -> "Report":
        """From the output of `observables` and its errors."""
        scalars = [*QUANTITIES, "peak_density"]
        # The theorem needs all of the confinement to come from a continuous potential.
        wall_share = float(values["wall_virial"] / values["virial_scale"])
        if not problem.domain.periodic.any() and problem.continuous and wall_share < 1e-3:
            scalars.append("virial_ratio")
        diagnostics = {
            "wall_share": wall_share,
            "virial_defect": float(values["virial_defect"]),
            "virial_defect_error": float(errors["virial_defect"]),
            "wall_energy": float(values["wall_energy"]),
        }
        estimates = {name: Estimate(float(values[name]), float(errors[name])) for name in scalars if name in values}
        sizes = [Estimate(float(value), float(error)) for value, error in zip(values["rms_size"], errors["rms_size"])]
        return cls(estimates, sizes, diagnostics)


class Integrals(NamedTuple):
    """Expectations under the normalised density. Positions are relative to some centre inside the box."""

    chemical_potential: Any
    potential: Any
    interaction: Any
    residual: Any
    mean: Any  # (d,)
    mean_square: Any  # (d,)
    radial_slope: Any  # ⟨r·∇V⟩
    wall_pressure: Any  # (2, d): ½∫|∂ψ/∂n|² over the lower and the upper wall of each axis


def observables(integrals: Integrals, problem: Problem, center: np.ndarray) -> dict[str, Any]:
    """Every reported quantity. The energy is μ − E_int, because μ alone has no variance at the solution."""
    mu, potential, interaction, residual, mean, mean_square, slope, pressure = integrals
    d, box = problem.dimension, problem.domain.relative_to(center)
    kinetic = mu - potential - 2 * interaction
    expansion, scale = 2 * kinetic + d * interaction, 2 * abs(kinetic) + d * abs(interaction)
    wall_virial = (pressure * np.abs([box.lower, box.upper])).sum()
    # Removing a wall lowers the energy by about its pressure times half the length over which ψ decays. That is
    # an error of the set-up only if the potential, and not the walls, was meant to hold the cloud.
    trapped = slope > 0.1 * scale / d
    return {
        "energy": mu - interaction,
        "chemical_potential": mu,
        "kinetic": kinetic,
        "potential": potential,
        "interaction": interaction,
        "residual": residual,
        "mean_square_radius": (mean_square + 2 * mean * center + center**2).sum(),
        "rms_size": np.sqrt(np.maximum(mean_square - mean**2, 0)),
        "virial_ratio": expansion / slope if slope else np.nan,
        "virial_defect": (expansion - slope) / scale,
        "virial_scale": scale,
        "wall_virial": wall_virial,
        "wall_energy": pressure[:, _pushes_inwards(problem, center + mean)].sum() / (2 * np.sqrt(2 * scale)) * trapped,
    }


def _pushes_inwards(problem: Problem, middle: np.ndarray) -> np.ndarray:
    """Per axis, whether V curves up towards a wall, on the line through `middle`: the mark of a trap, not of a tilt."""
    domain, d = problem.domain, problem.dimension
    lines = np.tile(middle, (d, 33, 1))
    lines[np.arange(d), :, np.arange(d)] = domain.lower[:, None] + domain.lengths[:, None] * np.linspace(
        1e-6, 1 - 1e-6, 33
    )
    with np.errstate(all="ignore"):
        values = problem.potential(np, lines.reshape(-1, d)).reshape(d, -1)
    ends, inner, margin = values[:, [0, -1]], values[:, 8:-8], 0.05 * np.ptp(values, axis=1)
    below_chord = np.linspace(ends[:, 0], ends[:, 1], values.shape[1], axis=1) - values
    return (ends.max(axis=1) > inner.max(axis=1) + margin) & (below_chord.max(axis=1) > margin)


def radial_slope(potential: Callable[[Any], Any], points: Any) -> Any:
    """r·∇V, for the virial theorem. Differences towards the origin stay in the box and need no derivative of V."""
    step = 2.0**-17
    outer, middle, inner = (potential(points * (1 - count * step)) for count in range(3))
    return (3 * outer - 4 * middle + inner) / (2 * step)

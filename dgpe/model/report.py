"""What an evaluation reports, whichever solver made it. Imports no JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.model.terms import TERMS

QUANTITIES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "residual")
TERM_NAMES = tuple(term.name for term in TERMS)
# Those that only some problems have.
EXTRAS = (*(term.name for term in TERMS if term.name not in QUANTITIES), "angular_momentum")
LISTS = ("populations", "chemical_potentials", "component_sizes")  # with an entry per component

# Measured quantities, or their errors, by name. Most are arrays without axes.
Values = dict[str, np.ndarray]

_EMPTY_POPULATION = 1e-8  # below this, what a component that is free to empty still holds is noise


class Ending(NamedTuple):
    """How a run has ended."""

    status: str  # `converged`, `max_steps`, `diverged` or `interrupted`
    reason: str  # a clause that follows the status, without a full stop


class Estimate(NamedTuple):
    """A value and its error bar."""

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
        return Estimate(self.value * factor, self.error * factor)


@dataclass
class Report:
    estimates: dict[str, Estimate] = field(default_factory=dict)
    rms_size: list[Estimate] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    lists: dict[str, list[Estimate]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # `vortices`, `circulation` and `minima`
    warnings: list[str] = field(default_factory=list)  # the engine's own, on their way to the result
    objection: Ending | None = None  # why the run has not converged after all
    # What keeps the energy's bar above a given size, and how much more work that would take.
    shortfall: Callable[[float], str] | None = None

    @classmethod
    def from_arrays(cls, values: dict[str, Any], errors: dict[str, Any], problem: Problem) -> "Report":
        """From the output of `observables` and its errors."""
        scalars = [*QUANTITIES[:5], *EXTRAS, *QUANTITIES[5:], "peak_density"]
        # The theorem needs all of the confinement to come from a continuous potential.
        wall_share = float(values["wall_virial"] / values["virial_scale"])
        if not problem.domain.periodic.any() and problem.continuous and wall_share < 1e-3:
            scalars += ["virial_ratio"] * bool(np.isfinite(values["virial_ratio"]))
        diagnostics = {
            "wall_share": wall_share,
            "virial_defect": float(values["virial_defect"]),
            "virial_defect_error": float(errors["virial_defect"]),
            "wall_energy": float(values["wall_energy"]),
            "center": np.asarray(values["center"]).tolist(),
        }
        estimates = {name: Estimate(float(values[name]), float(errors[name])) for name in scalars if name in values}
        lists = {
            name: [Estimate(float(value), float(error)) for value, error in zip(values[name], errors[name])]
            for name in ("rms_size", *LISTS)
            if name in values
        }
        return cls(estimates, lists.pop("rms_size"), diagnostics, lists)


def allowed_error(accuracy: float, energy: float, unit: float) -> float:
    """What `run.accuracy` asks of the energy's bar. An energy near zero is no measure of its own error."""
    return accuracy * (abs(energy) if abs(energy) > 0.1 * unit else unit)


class Integrals(NamedTuple):
    """Expectations under the normalised density. Positions are relative to some centre inside the box."""

    energies: Any  # of each term of the problem
    chemical_potential: Any
    residual: Any
    mean: Any  # (d,)
    mean_square: Any  # (d,)
    radial_slope: Any  # ⟨r·∇V⟩
    wall_pressure: Any  # (2, d): ½∫|∂ψ/∂n|² over the lower and the upper wall of each axis


def observables(integrals: Integrals, problem: Problem, domain: Domain, center: np.ndarray) -> Values:
    """Every reported quantity."""
    energies, mu, residual, mean, mean_square, slope, pressure = integrals
    d, box, energy = problem.dimension, domain.relative_to(center), sum(energies)
    terms = {term.name: value for term, value in zip(problem.terms, energies, strict=True)}
    kinetic = sum(terms[term.name] for term in problem.terms if term.order == 2)
    # How the energy falls as the cloud is stretched, apart from V.
    gradients = sum(term.stretch_power * terms[term.name] for term in problem.terms)
    expansion, scale = gradients + d * (mu - energy), 2 * abs(kinetic) + d * abs(mu - energy) + 1e-300
    wall_virial = (pressure * np.abs([box.lower, box.upper])).sum()
    # Removing a wall lowers the energy by about its pressure times half the length over which ψ decays. That is
    # an error of the set-up only if the potential, and not the walls, was meant to hold the cloud.
    trapped = slope > 0.1 * scale / d
    held = _pushes_inwards(problem, domain, center + mean) if pressure.any() else np.zeros(d, bool)
    values = {
        **terms,
        "energy": energy,
        "chemical_potential": mu,
        "center": center + mean,
        "residual": residual,
        "mean_square_radius": (mean_square + 2 * mean * center + center**2).sum(),
        "rms_size": np.sqrt(np.maximum(mean_square - mean**2, 0)),
        "virial_ratio": expansion / slope if abs(slope) > 1e-6 * scale else np.nan,
        "virial_defect": (expansion - slope) / scale,
        "virial_scale": scale,
        "wall_virial": wall_virial,
        "wall_energy": pressure[:, held].sum() / (2 * np.sqrt(2 * scale)) * trapped,
    }
    return {name: np.asarray(value, float) for name, value in values.items()}


def component_sizes(
    populations: np.ndarray, first_moments: np.ndarray, second_moments: np.ndarray, constraints: Constraints
) -> np.ndarray:
    """Return each component's rms radius about its own centre of mass, or NaN for one that is empty.

    Args:
        populations: ∫ρⱼ, of shape (components,).
        first_moments: ∫ρⱼx along each axis, of shape (components, d).
        second_moments: ∫ρⱼx², likewise.
    """
    is_filled = constraints.occupied if constraints.each_is_fixed else populations > _EMPTY_POPULATION
    atoms = np.where(is_filled, populations, np.nan)[:, None]
    variances = second_moments / atoms - (first_moments / atoms) ** 2
    return np.sqrt(np.maximum(variances.sum(axis=1), 0))


def _pushes_inwards(problem: Problem, domain: Domain, middle: np.ndarray) -> np.ndarray:
    """Per axis, whether V curves up towards a wall, on the line through `middle`: the mark of a trap, not of a tilt."""
    d = problem.dimension
    lines = np.tile(middle, (d, 33, 1))
    lines[np.arange(d), :, np.arange(d)] = domain.lower[:, None] + domain.lengths[:, None] * np.linspace(
        1e-6, 1 - 1e-6, 33
    )
    with np.errstate(all="ignore"):
        values = problem.raw_values(lines.reshape(-1, d)).min(axis=0).reshape(d, -1)
    ends, inner, margin = values[:, [0, -1]], values[:, 8:-8], 0.05 * np.ptp(values, axis=1)
    below_chord = np.linspace(ends[:, 0], ends[:, 1], values.shape[1], axis=1) - values
    return (ends.max(axis=1) > inner.max(axis=1) + margin) & (below_chord.max(axis=1) > margin)

"""From a state's integrals to every reported quantity, on either engine."""

from typing import NamedTuple

import numpy as np

from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem
from dgpe.model.results.report import Values

_EMPTY_POPULATION = 1e-8  # below this, what a component that is free to empty still holds is noise
_LINE_POINTS = 33


class Integrals(NamedTuple):
    """Expectations under the normalised density. Positions are relative to some centre inside the box."""

    energies: np.ndarray  # of each term of the problem
    chemical_potential: float
    residual: float
    mean: np.ndarray  # (d,)
    mean_square: np.ndarray  # (d,)
    radial_slope: float  # ⟨r·∇V⟩
    wall_pressure: np.ndarray  # (2, d): ½∫|∂ψ/∂n|² over the lower and the upper wall of each axis


def observables(integrals: Integrals, problem: Problem, domain: Domain, center: np.ndarray) -> Values:
    """Derive the quantities that every result has, and those from which its warnings follow.

    By the virial theorem, the rate at which all terms but V fall as the cloud is stretched equals ⟨r·∇V⟩ plus the
    work of the walls. For contact interaction, that rate is 2·kinetic + d·interaction.
    """
    dimension = problem.dimension
    pairs = list(zip(problem.terms, integrals.energies, strict=True))
    energy = sum(integrals.energies)
    kinetic = sum(value for term, value in pairs if term.is_kinetic)
    of_density = dimension * (integrals.chemical_potential - energy)
    expansion = sum(term.stretch_power * value for term, value in pairs) + of_density
    virial_scale = 2 * abs(kinetic) + abs(of_density) + 1e-300
    # A rotation is unchanged only by a stretch about its axis. The mean of ∇V balances the centrifugal force.
    ahead, behind = (problem.centrifugal_potential((side * center + integrals.mean)[None]) for side in (1.5, 0.5))
    slope = integrals.radial_slope + (ahead - behind).mean()
    box = domain.relative_to(center)
    values = {
        **{term.name: value for term, value in pairs},
        "energy": energy,
        "chemical_potential": integrals.chemical_potential,
        "center": center + integrals.mean,
        "residual": integrals.residual,
        "mean_square_radius": (integrals.mean_square + 2 * integrals.mean * center + center**2).sum(),
        "rms_size": np.sqrt(np.maximum(integrals.mean_square - integrals.mean**2, 0)),
        "virial_ratio": expansion / slope if abs(slope) > 1e-6 * virial_scale else np.nan,
        "virial_defect": (expansion - slope) / virial_scale,
        "virial_scale": virial_scale,
        "wall_virial": (integrals.wall_pressure * np.abs([box.lower, box.upper])).sum(),
        "wall_energy": _wall_energy(integrals, problem, domain, center, virial_scale),
    }
    return {name: np.asarray(value, float) for name, value in values.items()}


def _wall_energy(integrals: Integrals, problem: Problem, domain: Domain, center: np.ndarray, scale: float) -> float:
    """Estimate what the walls add to the energy of a cloud that the potential, and not they, was meant to hold.

    Removing a wall lowers the energy by about its pressure times half the length over which ψ decays.
    """
    is_trapped = integrals.radial_slope > 0.1 * scale / problem.dimension
    if not is_trapped or not integrals.wall_pressure.any():
        return 0.0
    trapping_axes = _pushes_inwards(problem, domain, center + integrals.mean)
    return float(integrals.wall_pressure[:, trapping_axes].sum() / (2 * np.sqrt(2 * scale)))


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
    """Mark the axes along which V curves up to a wall, on the line through `middle`, as a trap does and no tilt."""
    dimension = problem.dimension
    axes = np.arange(dimension)
    fractions = np.linspace(1e-6, 1 - 1e-6, _LINE_POINTS)
    lines = np.tile(middle, (dimension, _LINE_POINTS, 1))
    lines[axes, :, axes] = domain.lower[:, None] + domain.lengths[:, None] * fractions
    values = problem.raw_values(lines.reshape(-1, dimension)).min(axis=0).reshape(dimension, -1)
    margin = 0.05 * np.ptp(values, axis=1)
    inner_half = values[:, _LINE_POINTS // 4 : -(_LINE_POINTS // 4)]
    rises_at_end = values[:, [0, -1]].max(axis=1) > inner_half.max(axis=1) + margin
    chord = np.linspace(values[:, 0], values[:, -1], _LINE_POINTS, axis=1)
    return rises_at_end & ((chord - values).max(axis=1) > margin)

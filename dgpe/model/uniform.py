"""The terms in a uniform gas: what the survey and the checks for collapse know of the interaction."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dgpe.arrays import Array
from dgpe.model.terms.base import Term, Wave, add

# The least kinetic energy per atom at density ρ is about this times ρ^(2/d). In 2D it is half the Townes mass.
_KINETIC = 5.85 / 2
_EMPTY = 1e-100  # a density at which no interaction is left


class Uniform:
    """A wave without gradients, with total densities (n,) and unit spinors (components, n). It has no V."""

    xp = np

    def __init__(self, densities: np.ndarray, spinors: np.ndarray, widths: np.ndarray | None) -> None:
        self.psi = spinors
        self.total = densities[None]
        self.widths = widths
        self.density = np.abs(spinors) ** 2 * densities

    def potential(self) -> Array:
        return np.zeros(())

    def convolve(self, term: Term, values: Array) -> Array:
        """Multiply by the kernel as a Gaussian of these widths feels it or, without them, at its most attractive."""
        k = np.random.default_rng(0).normal(size=(3, 4096)) / (1 if self.widths is None else self.widths[:, None])
        kernel = term.kernel(list(k), 1 / (k**2).sum(axis=0))
        if self.widths is None:
            return np.minimum(values * kernel.min(), values * kernel.max())
        return values * kernel.mean()

    def mean(self, field: Array) -> Array:
        return (np.abs(self.psi) ** 2 * field).sum(axis=0)

    def overlap(self, action: Array) -> Array:
        return (np.conj(self.psi) * action).real.sum(axis=0)


def per_atom(
    terms: Sequence[Term], densities: np.ndarray, spinors: np.ndarray, widths: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy per atom of the terms without derivatives, and their chemical potential, each of shape (n,).

    Args:
        densities: The total densities, (n,).
        spinors: The composition at each, (components, n), of unit length.
        widths: Those of the cloud, for a non-local term.
    """
    wave = cast(Wave, Uniform(densities, spinors, widths))  # it lacks the derivatives, which are not asked for
    energy, chemical_potential = np.zeros((2, len(densities)))
    with np.errstate(all="ignore"):
        for part in (term(wave) for term in terms if not term.order):
            energy += part.energy
            chemical_potential += wave.overlap(
                add([None if part.field is None else part.field * wave.psi, part.action])
            )
    return energy, chemical_potential


def _added_by_density(terms: Sequence[Term], components: int, densities: np.ndarray) -> np.ndarray:
    """Return what the densities add to the energy per atom and to μ, in an even mixture and by the local terms."""
    spinors = np.full((components, len(densities) + 1), components**-0.5)
    local_terms = [term for term in terms if not term.is_nonlocal]
    values = np.array(per_atom(local_terms, np.append(_EMPTY, densities), spinors))
    return values[:, 1:] - values[:, :1]


def even_energy(terms: Sequence[Term], components: int, densities: np.ndarray) -> np.ndarray:
    """Return the energy per atom that each density adds, in an even mixture and without non-local terms."""
    return _added_by_density(terms, components, densities)[0]


def even_chemical_potential(terms: Sequence[Term], components: int, densities: np.ndarray) -> np.ndarray:
    """Return what each density adds to μ, in the same way."""
    return _added_by_density(terms, components, densities)[1]


def gaussian_interaction(terms: Sequence[Term], components: int, widths: np.ndarray) -> tuple[float, float]:
    """Return those terms' energy for a Gaussian density with these widths, and its derivative by log(peak density)."""
    # The density is its peak times exp(−u), where u follows a gamma distribution.
    d = len(widths)
    logs = np.arange(-40, 7, 0.05)
    log_weights = d / 2 * logs - np.exp(logs)
    weights = np.exp(log_weights - log_weights.max())
    densities = np.exp(-np.log(np.sqrt(2 * np.pi) * widths).sum() - np.exp(logs))
    energy, chemical_potential = per_atom(terms, densities, np.full((components, len(logs)), components**-0.5), widths)
    return weights @ energy / weights.sum(), weights @ (chemical_potential - energy) / weights.sum()


def interaction_range(terms: Sequence[Term], components: int, densities: np.ndarray) -> np.ndarray:
    """Return the least and the greatest energy per atom that each density adds, over all compositions: (2, n)."""
    mixed = np.random.default_rng(0).normal(size=(components, 512 if components > 1 else 0))
    spinors = np.column_stack([np.eye(components), mixed / np.linalg.norm(mixed, axis=0)])
    pairs = np.repeat(np.append(_EMPTY, densities), spinors.shape[1]), np.tile(spinors, len(densities) + 1)
    empty, *energies = per_atom(terms, *pairs)[0].reshape(len(densities) + 1, -1)
    return np.array([np.min(energies - empty, axis=1), np.max(energies - empty, axis=1)])


def can_collapse(terms: Sequence[Term], components: int, dimension: int) -> bool:
    """Tell whether the energy falls without bound as the cloud shrinks."""
    density = np.array([1e30])
    return bool(interaction_range(terms, components, density)[0, 0] <= -_KINETIC * density[0] ** (2 / dimension))


def attracts(terms: Sequence[Term], components: int) -> bool:
    """Tell whether atoms gain energy by gathering, at some density."""
    least, greatest = interaction_range(terms, components, np.geomspace(1e-12, 1e12, 49))
    return bool((least < -1e-9 * (1e-3 + np.abs(greatest))).any())

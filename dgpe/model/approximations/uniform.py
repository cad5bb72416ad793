"""The terms in a uniform gas: what the survey and the checks for collapse know of the interaction."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.parser import Formula
from dgpe.limits import MAX_DIMENSION
from dgpe.model.profiles import values_at
from dgpe.model.terms.base import Term, Wave, add

# The least ½∫|∇ψ|² over ∫ρ^(1 + 2/d), by Gagliardo and Nirenberg, in 1D, 2D and 3D. It rises with d.
_KINETIC = (np.pi**2 / 8, 5.85 / 2, 9.578 / 2)
_EMPTY = 1e-100  # a density at which no interaction is left
_DENSE = 1e30  # and one at which only the highest power of it counts


class Uniform:
    """A wave without gradients, with total densities (n,) and unit spinors (components, n). It has no V.

    A non-local term sees a Gaussian of the `widths` or, without them, the cloud in which it attracts most. A profile
    has its values at the `places` (n, d), or at the origin.
    """

    xp = np

    def __init__(
        self, densities: np.ndarray, spinors: np.ndarray, widths: np.ndarray | None, places: np.ndarray | None = None
    ) -> None:
        self.psi = spinors
        self.total = densities[None]
        self.density = np.abs(spinors) ** 2 * densities
        self._widths = widths
        self._places = np.zeros((1, MAX_DIMENSION)) if places is None else places

    def potential(self) -> Array:
        return np.zeros(())

    def profile(self, formula: Formula) -> Array:
        return values_at(formula, self._places)[None]

    def convolve(self, term: Term, values: Array) -> Array:
        return (values * term.contact_equivalents(self.total[0], self._widths)).min(axis=0)

    def mean(self, field: Array) -> Array:
        return (np.abs(self.psi) ** 2 * field).sum(axis=0)

    def overlap(self, action: Array) -> Array:
        return (np.conj(self.psi) * action).real.sum(axis=0)


def per_atom(
    terms: Sequence[Term],
    densities: np.ndarray,
    spinors: np.ndarray,
    widths: np.ndarray | None = None,
    places: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy per atom of the terms without derivatives, and their chemical potential, each of shape (n,).

    Args:
        densities: The total densities, (n,).
        spinors: The composition at each, (components, n), of unit length.
        widths: Those of the cloud, for a non-local term.
        places: That of each, (n, d), for a profile.
    """
    wave = cast(Wave, Uniform(densities, spinors, widths, places))  # it lacks derivatives, which are not asked for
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


def _interaction_range(terms: Sequence[Term], components: int, densities: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the least and the greatest energy per atom, over compositions and places, of each density but the first.

    They count from that of the first.
    """
    mixed = np.random.default_rng(0).normal(size=(components, 512))
    spinors = np.column_stack([np.eye(components), mixed / np.linalg.norm(mixed, axis=0)])
    spinors = spinors[:, : len(places)] if components == 1 else spinors
    count = spinors.shape[1]
    all_densities = np.repeat(densities, count)
    all_places = np.tile(np.resize(places, (count, places.shape[1])), (len(densities), 1))
    energies = per_atom(terms, all_densities, np.tile(spinors, len(densities)), None, all_places)[0]
    empty, *others = np.nan_to_num(energies).reshape(len(densities), count)
    return np.array([np.min(others - empty, axis=1), np.max(others - empty, axis=1)])


def can_collapse(terms: Sequence[Term], components: int, dimension: int, places: np.ndarray) -> bool:
    """Tell whether the energy falls without bound as the cloud shrinks, at one of the places (n, d)."""
    least = _interaction_range(terms, components, np.array([1, _DENSE]), places)[0, 0]
    return bool(least <= -_KINETIC[min(dimension, 3) - 1] * _DENSE ** (2 / dimension))


def attracts(terms: Sequence[Term], components: int, places: np.ndarray) -> bool:
    """Tell whether atoms gain energy by gathering, at some density and at one of the places."""
    least, greatest = _interaction_range(terms, components, np.append(_EMPTY, np.geomspace(1e-12, 1e12, 49)), places)
    return bool((least < -1e-9 * (1e-3 + np.abs(greatest))).any())

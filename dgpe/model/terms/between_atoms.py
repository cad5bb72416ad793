"""The terms of a wavefunction of many atoms, whose coordinates come atom by atom. Only the network has such a wave."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.pair_state import PairState
from dgpe.model.radial import RadialFunction
from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, add
from dgpe.model.terms.contact import Contact
from dgpe.model.terms.external import External
from dgpe.model.terms.kinetic import Kinetic
from dgpe.model.terms.pair_potential import read_pair_potential

_MOST_IMAGES = 125  # of each pair, at which U is evaluated
_FAR_IMAGES = 2**19  # from which the constant share of all others is found
_IMAGES_TOLERANCE = 3e-6  # of U's size across the box


def _slope_energy(wave: Wave, dimension: int) -> Array:
    """Return ½|∇log ψ|² of one real component."""
    return add((wave.derivative(axis) / wave.psi) ** 2 for axis in range(dimension)) / 2


@dataclass(frozen=True, eq=False)
class KineticAtCusps(Term):
    """½∫|∇ψ|², taken as it stands. At a cusp, the Laplacian has a δ function that no point finds."""

    atoms: int  # on a line

    name = "kinetic"
    order = 2
    is_kinetic = True
    is_convex = True
    obeys_virial_theorem = False

    def __call__(self, wave: Wave) -> TermValue:
        action = _slope_energy(wave, self.atoms) * wave.psi
        return TermValue(wave.overlap(action), action=action)


@dataclass(frozen=True, eq=False)
class ContactOfAtoms(Term):
    """g Σ δ(xᵢ − xⱼ) over the pairs on a line, for a ψ that has the cusp exp(g|xᵢ − xⱼ|/2).

    The cusp's own δ function in −½Δψ cancels this one. So −½Δψ away from the cusps is the kinetic energy and the
    contact together, and the contact is what that has beyond ½|∇ψ|².
    """

    strength: np.ndarray  # g, which enters through the cusp alone
    atoms: int

    name = "interaction"
    order = 2
    is_convex = True
    obeys_virial_theorem = False

    def __call__(self, wave: Wave) -> TermValue:
        action = -wave.laplacian() / 2 - _slope_energy(wave, self.atoms) * wave.psi
        return TermValue(wave.overlap(action), action=action)


@dataclass(frozen=True, eq=False)
class PairsOfAtoms(Term):
    """Σ U(|rᵢ − rⱼ|) over the pairs, with all images along periodic axes."""

    far_images: np.ndarray  # what those beyond the `shells` add to each pair, which is a constant
    potential: RadialFunction
    atoms: int
    periods: tuple[float, ...]  # of one atom's axes; 0 between walls
    shells: int  # of images on each side, at which U is evaluated

    name = "pair_potential"
    is_convex = True
    obeys_virial_theorem = False

    @classmethod
    def of(cls, potential: RadialFunction, atoms: int, box: Domain) -> "PairsOfAtoms":
        """Take as few images as give the sum over all of them, in the `box` of one atom."""
        periods = tuple(np.where(box.periodic, box.lengths, 0).tolist())
        rings = int(box.periodic.sum())
        if not rings:
            return cls(np.zeros(()), potential, atoms, periods, 0)
        vectors = np.outer([0.1, 0.3, 0.5], box.lengths * box.periodic)

        def summed(shells: int) -> np.ndarray:
            return potential.finite(np.linalg.norm(vectors[:, None] + _shifts(periods, shells), axis=2)).sum(axis=1)

        far = int(_FAR_IMAGES ** (1 / rings)) // 2
        whole = summed(far)
        allowed = _IMAGES_TOLERANCE * max(np.abs(whole).max(), box.lengths[box.periodic].min() ** -2)
        if np.abs(whole - summed(far // 2)).max() < allowed:
            for shells in range(round(_MOST_IMAGES ** (1 / rings) + 1) // 2):
                if np.ptp(rest := whole - summed(shells)) < allowed:
                    return cls(np.array(rest.mean()), potential, atoms, periods, shells)
        raise InputError(
            "problem.pair_potential falls too slowly for its images along the periodic axes to be summed. Screen it, "
            'as in "exp(-r/5)/r", or give the box walls, or make it longer.'
        )

    def __call__(self, wave: Wave) -> TermValue:
        xp = wave.xp
        count = len(self.periods)
        first, second = np.triu_indices(self.atoms, 1)
        vectors = []
        for axis, period in enumerate(self.periods):
            places = xp.stack([wave.coordinate(atom * count + axis) for atom in range(self.atoms)])
            along = places[second] - places[first]
            vectors.append(along - period * xp.round(along / period) if period else along)
        of_images = (
            self.potential.formula.at(xp, [xp.sqrt(add((along + by) ** 2 for along, by in zip(vectors, shift)))])
            for shift in _shifts(self.periods, self.shells)
        )
        field = xp.ones(len(first)) @ (add(of_images) + self.far_images + 0 * vectors[0])
        return TermValue(wave.mean(field), field)


def terms_of_atoms(
    inputs: TermInputs, count: int, contact: float, box: Domain
) -> tuple[tuple[Term, ...], RadialFunction | None]:
    """Return all terms of so many atoms in the `box` of one, and their pair potential."""
    terms: tuple[Term, ...] = (Kinetic(inputs.masses), External(), Contact(np.zeros((1, 1))))
    if contact:
        terms = (KineticAtCusps(count), External(), ContactOfAtoms(np.array(contact), count))
    potential = read_pair_potential(inputs) if count > 1 else None
    if potential is None:
        return terms, None
    potential.check_finite(float(np.linalg.norm(box.lengths)))
    PairState.of(potential, contact, box.dimension, box.lengths.min() / count)  # refuses what ψ cannot follow
    return (*terms, PairsOfAtoms.of(potential, count, box)), potential


def _shifts(periods: tuple[float, ...], shells: int) -> np.ndarray:
    """Return the vectors (images, d) to the images within so many shells."""
    lines = [period * np.arange(-shells, shells + 1) if period else np.zeros(1) for period in periods]
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))

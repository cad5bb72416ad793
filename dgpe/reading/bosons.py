"""`problem.particles`: from the mean field's problem of one atom to the Schrödinger equation of all atoms."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgpe.arrays import Array, ArrayLibrary, Potential
from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.limits import MAX_DIMENSION
from dgpe.model.domain import Domain
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Bosons, Problem
from dgpe.model.terms.base import TermInputs
from dgpe.model.terms.between_atoms import terms_of_atoms
from dgpe.reading.checks import check_terms

_KEYS = (
    *("dimension", "particles", "beta", "potential", "constants", "domain", "boundary", "pair_potential"),
    *("species", "mass", "scattering_length", "trap_frequencies", "units", "level"),
)
_WHY_NOT = {"atoms": "particles is their number"}
_RESONANCE = 1.0326  # a/ℓ times this is 1 at Olshanii's confinement-induced resonance, for ℓ = √(ħ/mω⊥)
_NOTABLE_SHARE = 0.01


def check_keys(settings: ProblemSettings) -> None:
    """Refuse what identical bosons without spin do not have."""
    for key in (key for key, value in vars(settings).items() if value is not None and key not in _KEYS):
        advice = _WHY_NOT.get(key, "those have only a trap and an interaction of pairs")
        raise InputError(f"problem.particles describes identical bosons, and {advice}. Leave out problem.{key}.")
    for key in ("beta", "species", "mass", "scattering_length", "potential"):
        if isinstance(getattr(settings, key), list):
            raise InputError(f"With problem.particles all atoms are alike: give one value for problem.{key}.")
    if settings.dimension > 3:
        raise InputError("With problem.particles, problem.dimension is that of one atom: 1, 2 or 3.")


def check_mean_field(settings: ProblemSettings) -> None:
    """Refuse what has no counterpart in the mean field of `particles`."""
    if settings.particles and settings.level is not None:
        raise InputError(
            "With problem.particles, problem.level counts the exact states of all atoms, which no grid holds. Use "
            "`dgpe run` on the network. For a level of the mean field, leave out problem.particles."
        )


def mean_field_warnings(settings: ProblemSettings) -> list[str]:
    """Say what becomes of `particles` on the grid."""
    if not settings.particles:
        return []
    return [
        f"This is the mean field of {settings.particles} particles, with each in the same orbital, and its energies "
        "are per atom. For the exact state, run the config on the network."
    ]


def many_bosons(mean_field: Problem, inputs: TermInputs) -> Problem:
    """Return the linear problem in the coordinates of all atoms."""
    settings = inputs.settings
    count = settings.particles
    assert count
    d = settings.dimension
    if count * d > MAX_DIMENSION:
        raise InputError(f"problem.particles = {count}: in {d}D the most is {MAX_DIMENSION // d}.")
    contact = float(inputs.beta[0, 0]) / max(count - 1, 1)
    if contact and d > 1:
        key = 'scattering_length = "0 a0"' if mean_field.laboratory else "beta = 0"
        raise InputError(
            f"In {d}D a contact has no effect on the exact state, or leaves it without a lowest energy. Set "
            f'problem.{key}, and give a problem.pair_potential of finite range, such as "5*exp(-r^2)".'
        )
    check_terms(replace(mean_field, terms=()))
    terms, potential = terms_of_atoms(inputs, count, contact, mean_field.domain)
    return replace(
        mean_field,
        domain=_repeated(mean_field.domain, count),
        limits=mean_field.limits and _repeated(mean_field.limits, count),
        given_potentials=(partial(_of_all_atoms, mean_field.given_potentials[0], d),),
        terms=terms,
        beta=np.zeros((1, 1)),
        formulas=(),
        samples=0,
        warnings=(*_about_confinement(mean_field), *_about_trap(mean_field)),
        bosons=Bosons(count, replace(mean_field, level=None), contact, potential),
    )


def _repeated(box: Domain, count: int) -> Domain:
    return Domain(np.tile(box.lower, count), np.tile(box.upper, count), np.tile(box.periodic, count))


def _of_all_atoms(potential: Potential, dimension: int, xp: ArrayLibrary, points: Array) -> Array:
    places = xp.moveaxis(points.reshape(len(points), -1, dimension), 1, 0)
    return xp.ones(len(places), points.dtype) @ potential(xp, places.reshape(-1, dimension)).reshape(len(places), -1)


def _about_trap(mean_field: Problem) -> list[str]:
    if mean_field.roughness < Roughness.SINGULAR:
        return []
    return [
        "With problem.particles, ψ has no cusp where problem.potential is singular, so it will be rough there. Soften "
        "the singularity. Or leave out particles, and write V as a formula of the coordinates of all atoms."
    ]


def _about_confinement(mean_field: Problem) -> list[str]:
    laboratory = mean_field.laboratory
    if not laboratory or not mean_field.beta.any():
        return []
    share = _RESONANCE * float(laboratory.scattering[0, 0] * laboratory.frozen.prod() ** 0.25)
    if abs(share) < _NOTABLE_SHARE:
        return []
    return [
        f"The contact is g = 2ħω⊥a, as in the mean field. The tight axes change the true g by about {share:.0%}. "
        "To allow for that, divide problem.scattering_length by 1 − 1.03 a/ℓ⊥."
    ]

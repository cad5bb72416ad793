"""An interaction that is any function of the distance between two atoms."""

from dataclasses import dataclass, replace

import numpy as np

from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, substituted, times
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.model.domain import Domain
from dgpe.model.radial import RadialFunction
from dgpe.model.terms.base import Spectrum, Term, TermInputs, TermValue, TermVariation, Wave, total_change

_KEY = "problem.pair_potential"


def read_pair_potential(inputs: TermInputs) -> RadialFunction | None:
    """Return U in the solver's units, if the config has it."""
    settings = inputs.settings
    units = inputs.units
    if settings.pair_potential is None:
        return None
    if settings.dimension > 3:
        raise InputError(f"{_KEY} needs dimension ≤ 3. For the exact state of several atoms, give problem.particles.")
    inputs.refuse_projection(_KEY)
    constants = units.constants(settings.constants)
    tree = parse_formula(str(settings.pair_potential), 0, constants, _KEY, {"r": ("axis", 0)}).tree
    converted = times(units.energy, substituted(tree, [times(1 / units.length, ("axis", 0))]))
    return RadialFunction(Formula(converted), settings.dimension)


@dataclass(frozen=True, eq=False)
class PairPotential(Term):
    """½λ∫∫ρ(r) U(|r − r′|) ρ(r′), with all images along periodic axes."""

    strength: np.ndarray  # λ: the number of atoms in laboratory units, that of the others among `particles`, and else 1
    potential: RadialFunction  # U

    name = "pair_potential"
    is_nonlocal = True
    obeys_virial_theorem = False

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        potential = read_pair_potential(inputs)
        laboratory = inputs.units.laboratory
        particles = inputs.settings.particles
        partners = particles - 1.0 if particles else laboratory.atoms if laboratory else 1.0
        return cls(np.array(partners), potential) if potential else None

    def __call__(self, wave: Wave) -> TermValue:
        field = wave.convolve(self, self.strength * wave.total)
        return TermValue(wave.mean(field) / 2, field)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        return TermVariation(wave.convolve(self, self.strength * total_change(wave, change)))

    def kernel(self, spectrum: Spectrum) -> np.ndarray:
        return spectrum.radial(self.potential)[None]

    def contact_equivalents(self, densities: np.ndarray, widths: np.ndarray | None) -> np.ndarray:
        """Without widths, the cloud is a round Gaussian with each density as its mean."""
        dimension = self.potential.dimension
        distinct, places = np.unique(densities, return_inverse=True)
        if widths is None:
            felt = self.potential.under_gaussians(distinct ** (-1 / dimension) / np.sqrt(4 * np.pi))[places]
        else:
            felt = self.potential.under_gaussians(np.array([widths.prod() ** (1 / dimension)]))
        return np.array([[felt]] * 2)

    @property
    def has_varying_kernel(self) -> bool:
        return PARAMETER_AXIS in self.potential.formula.axes

    def with_atoms(self, factor: float) -> Term:
        return replace(self, strength=np.asarray(factor * self.strength))

    def check(self, domain: Domain) -> None:
        dimension = domain.dimension
        diagonal = float(np.linalg.norm(domain.lengths))
        self.potential.check_finite(diagonal)
        if not self.potential.is_integrable_at_zero(diagonal):
            raise InputError(
                f"{_KEY} grows so fast towards r = 0 that the energy is infinite in {dimension}D, where it must stay "
                f'below 1/r^{dimension}. Soften it, as in "1/sqrt(r^2 + 0.01)", and give a contact part as beta.'
            )
        periodic = int(domain.periodic.sum())
        if periodic and not self.potential.is_integrable_at_infinity(periodic, diagonal):
            raise InputError(
                f"The sum of {_KEY} over the images along {periodic} periodic axes diverges, since it does not fall "
                f'faster than 1/r^{periodic}. Screen it, as in "exp(-r/5)/r", or give the box walls.'
            )

    def check_points(self) -> None:
        raise InputError(f"The network cannot solve a problem with {_KEY}.")

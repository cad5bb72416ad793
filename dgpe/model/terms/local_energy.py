"""An energy that is any function of the density at each point."""

from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.expressions import stretched
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.model.terms.base import Term, TermInputs, TermValue, TermVariation, Wave, total_change

_LEAST_DENSITY = 1e-140  # below this f is not asked, since it may have a logarithm or a root of ρ
_LEAST_SINGLE_DENSITY = 1e-18  # the same in single precision
_PROBED_DENSITIES = np.geomspace(1e-30, 1e12, 400)[:, None]


def _floored_density(wave: Wave) -> Array:
    return wave.xp.maximum(wave.total, _LEAST_DENSITY if wave.total.itemsize > 4 else _LEAST_SINGLE_DENSITY)


@dataclass(frozen=True, eq=False)
class LocalEnergy(Term):
    """∫f(ρ) for a formula f, whose field is f′(ρ)."""

    function: Formula
    slope: Formula
    curvature: Formula

    name = "local_energy"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        text = inputs.settings.local_energy
        key = "problem.local_energy"
        if text is None:
            return None
        numbers = {name: value for name, value in inputs.settings.constants.items() if not isinstance(value, str)}
        function = parse_formula(text.replace("ρ", "rho"), 0, numbers, key, variable="rho")
        try:
            slope = function.derivative()
            term = cls(function, slope, slope.derivative())
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        densities = np.array([_LEAST_DENSITY, 1e-30, 1e-6])
        with np.errstate(all="ignore"):
            per_atom = function(np, densities[:, None]) / densities
        if not np.isfinite(per_atom).all() or abs(per_atom[0]) > 1e3 * (1 + abs(per_atom[1:]).max()):
            raise InputError(f"{key} must be finite, and vanish at least as fast as rho where rho goes to 0.")
        return term

    def __call__(self, wave: Wave) -> TermValue:
        density = _floored_density(wave)
        energy = wave.mean(self.function(wave.xp, density[..., None]) / density)
        return TermValue(energy, self.slope(wave.xp, density[..., None]))

    def _curvature_at(self, wave: Wave) -> Array:
        return self.curvature(wave.xp, _floored_density(wave)[..., None])

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        return TermVariation(self._curvature_at(wave) * total_change(wave, change))

    def stiffness(self, wave: Wave) -> Array:
        return wave.density * self._curvature_at(wave)

    def with_atoms(self, factor: float) -> Term:
        """For the factor c, f becomes f(cρ)/c."""

        def rescaled(formula: Formula, prefactor: float) -> Formula:
            return Formula(("chain", "*", prefactor, stretched(formula.tree, factor)))

        return LocalEnergy(
            rescaled(self.function, 1 / factor), rescaled(self.slope, 1.0), rescaled(self.curvature, factor)
        )

    @property
    def is_convex(self) -> bool:
        with np.errstate(all="ignore"):
            return self.function.continuous and not (self.curvature(np, _PROBED_DENSITIES) < 0).any()

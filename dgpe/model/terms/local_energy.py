"""∫f(ρ), for a formula f."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgpe.errors import InputError
from dgpe.model.expressions import stretched
from dgpe.model.formula import Formula, parse_formula
from dgpe.model.terms.base import Given, Part, Term, Wave

# Below this density f is not asked, since it may have a logarithm or a root of ρ.
_LEAST = 1e-140
_DENSITIES = np.geomspace(1e-30, 1e12, 400)[:, None]


@dataclass(frozen=True, eq=False)
class LocalEnergy(Term):
    function: Formula
    slope: Formula
    curvature: Formula
    name = "local_energy"

    @classmethod
    def read(cls, given: Given) -> Term | None:
        text, key = given.settings.local_energy, "problem.local_energy"
        if text is None:
            return None
        numbers = {name: value for name, value in given.settings.constants.items() if not isinstance(value, str)}
        function = parse_formula(text.replace("ρ", "rho"), 0, numbers, key, variable="rho")
        try:
            slope = function.derivative()
            term = cls(function, slope, slope.derivative())
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        with np.errstate(all="ignore"):
            per_atom = function(np, np.array([[_LEAST], [1e-30], [1e-6]]))[:, None] / [[_LEAST], [1e-30], [1e-6]]
        if not np.isfinite(per_atom).all() or abs(per_atom[0, 0]) > 1e3 * (1 + abs(per_atom[1:]).max()):
            raise InputError(f"{key} must be finite, and vanish at least as fast as rho where rho goes to 0.")
        return term

    def __call__(self, wave: Wave) -> Part:
        density = wave.xp.maximum(wave.total, _LEAST)
        energy = wave.mean(self.function(wave.xp, density[..., None]) / density)
        return Part(energy, self.slope(wave.xp, density[..., None]))

    def stiffness(self, wave: Wave) -> Any:
        return wave.density * self.curvature(wave.xp, wave.xp.maximum(wave.total, _LEAST)[..., None])

    def diluted(self, factor: float) -> Term:
        """f(cρ)/c, and its derivatives."""
        parts = enumerate((self.function, self.slope, self.curvature), -1)
        return LocalEnergy(*(Formula(("chain", "*", factor**power, stretched(f.tree, factor))) for power, f in parts))

    @property
    def convex(self) -> bool:
        with np.errstate(all="ignore"):
            return self.function.continuous and not (self.curvature(np, _DENSITIES) < 0).any()

"""An energy that is any function of the densities, and of the position, at each point."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, Node, axes_of, substituted
from dgpe.formulas.factoring import factored, is_linear
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.model.profiles import probe_points, restricted, values_at
from dgpe.model.terms.base import (
    LEAST_DENSITY,
    Term,
    TermInputs,
    TermValue,
    TermVariation,
    Wave,
    add,
    density_change,
    floored,
    total_change,
)

_KEY = "problem.local_energy"
_PROBED_DENSITIES = np.geomspace(1e-30, 1e12, 400)


@dataclass(frozen=True, eq=False)
class LocalEnergy(Term):
    """∫f, whose field on each component is ∂f/∂ρⱼ.

    The arguments of f are the total density alone or that of each component, and then the values of the `factors`.
    """

    function: Formula
    densities: int  # the number of those among its arguments
    factors: tuple[Formula, ...] = ()  # the parts of the formula that depend on the position alone
    atoms: np.ndarray = field(default_factory=lambda: np.ones(()))  # the multiple c of the atoms, for f(cρ)/c

    name = "local_energy"

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        text = inputs.settings.local_energy
        if text is None:
            return None
        term = cls(*_parse(inputs, text))
        try:
            term.curvatures  # noqa: B018, since that differentiates it
        except InputError as error:
            raise InputError(f"{_KEY}: {error}") from None
        term._check_dilute_limit(inputs.settings.dimension)
        jumps = {term.densities + index for index, factor in enumerate(term.factors) if not factor.continuous}
        if not is_linear(term.function.tree, jumps):
            raise InputError(f'{_KEY}: a jump in space must multiply a function of the density, as in "step(x)*rho^2".')
        return term

    @classmethod
    def input_warnings(cls, inputs: TermInputs) -> list[str]:
        text = inputs.settings.local_energy
        if text is None or inputs.units.length == 1 or not _parse(inputs, text)[2]:
            return []
        return [f"{_KEY} is in the solver's units, and so are its coordinates: [problem.units] does not apply to it."]

    @cached_property
    def slopes(self) -> list[Formula]:
        """∂f/∂ρⱼ."""
        return [self.function.derivative(j) for j in range(self.densities)]

    @cached_property
    def curvatures(self) -> list[list[Formula]]:
        """∂²f/∂ρⱼ∂ρₖ."""
        return [[slope.derivative(k) for k in range(self.densities)] for slope in self.slopes]

    def _compositions(self) -> np.ndarray:
        """Some shares of the densities, as columns."""
        mixed = np.random.default_rng(0).dirichlet(np.ones(self.densities), 8).T
        return np.maximum(np.hstack([np.eye(self.densities), mixed]), 1e-12)

    def _check_dilute_limit(self, dimension: int) -> None:
        totals = np.array([LEAST_DENSITY, 1e-30, 1e-6])[:, None, None]
        factors = [values_at(factor, probe_points(dimension))[:, None] for factor in self.factors]
        with np.errstate(all="ignore"):
            per_atom = self.function.at(np, [*(totals * share for share in self._compositions()), *factors]) / totals
        # A factor may have values beyond the box for which f has none.
        sizes = np.abs(per_atom[:, np.isfinite(per_atom).all(axis=(0, 2))])
        if not sizes.size or sizes[0].max() > 1e3 * (1 + sizes[1:].max()):
            raise InputError(f"{_KEY} must be finite, and vanish at least as fast as rho where rho goes to 0.")

    def _arguments(self, wave: Wave) -> list[Array]:
        densities = floored(wave, self.atoms * (wave.total if self.densities == 1 else wave.density))
        factors = [wave.xp.asarray(wave.profile(factor)) for factor in self.factors]
        return [*(densities[j : j + 1] for j in range(self.densities)), *factors]

    def _stacked(self, wave: Wave, parts: Sequence[Array]) -> Array:
        return wave.xp.concatenate([wave.xp.broadcast_to(part, wave.total.shape) for part in parts])

    def __call__(self, wave: Wave) -> TermValue:
        arguments = self._arguments(wave)
        energy = wave.mean(self.function.at(wave.xp, arguments) / floored(wave, self.atoms * wave.total))
        return TermValue(energy, self._stacked(wave, [slope.at(wave.xp, arguments) for slope in self.slopes]))

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        arguments = self._arguments(wave)
        changes = total_change(wave, change) if self.densities == 1 else density_change(wave, change)
        rows = [add(one.at(wave.xp, arguments) * part for one, part in zip(row, changes)) for row in self.curvatures]
        return TermVariation(self.atoms * self._stacked(wave, rows))

    def stiffness(self, wave: Wave) -> Array:
        arguments = self._arguments(wave)
        diagonal = [row[j].at(wave.xp, arguments) for j, row in enumerate(self.curvatures)]
        return self.atoms * wave.density * self._stacked(wave, diagonal)

    @property
    def profiles(self) -> tuple[Formula, ...]:
        return self.factors

    def with_atoms(self, factor: float) -> Term:
        return replace(self, atoms=np.asarray(factor * self.atoms))

    def dimension_reduced(self, axes: Sequence[int], center: np.ndarray, dilution: float) -> Term:
        factors = tuple(restricted(factor, axes, center) for factor in self.factors)
        return replace(self, factors=factors).with_atoms(dilution)

    @property
    def is_convex(self) -> bool:
        """It is not known to be if its curvature depends on the position."""
        entries = [entry for row in self.curvatures for entry in row]
        if not self.function.continuous or any(max(entry.axes, default=0) >= self.densities for entry in entries):
            return False
        densities: list[Array] = [np.outer(share, _PROBED_DENSITIES).ravel() for share in self._compositions()]
        with np.errstate(all="ignore"):
            values = np.nan_to_num([entry.at(np, densities) + 0 * densities[0] for entry in entries])
        eigenvalues = np.linalg.eigvalsh(values.T.reshape(-1, self.densities, self.densities))
        return bool((eigenvalues[:, 0] >= -1e-12 * np.abs(eigenvalues[:, -1])).all())


def _parse(inputs: TermInputs, text: str) -> tuple[Formula, int, tuple[Formula, ...]]:
    """Return the fields of the term. While the text is parsed, the densities are coordinates after those of space."""
    dimension = inputs.settings.dimension
    components = len(inputs.masses)
    numbers = {name: value for name, value in inputs.settings.constants.items() if not isinstance(value, str)}
    total = dimension + components
    variables: dict[str, Node] = {f"rho{j + 1}": ("axis", dimension + j) for j in range(components)}
    variables = {name: node for name, node in variables.items() if name not in numbers} | {"rho": ("axis", total)}
    spelt = re.sub(r"ρ_?", "rho", text).translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789"))
    tree = parse_formula(spelt, dimension, numbers, _KEY, variables).tree

    coordinates: list[Node] = [("axis", axis) for axis in range(total + 1)]
    tree = substituted(tree, coordinates, dimension)
    densities = components if axes_of(tree) & set(range(dimension, total)) else 1
    tree, factors = factored(tree, {PARAMETER_AXIS, *range(dimension)}, first_axis=total + 1)
    of_components: list[Node] = [("axis", j) for j in range(densities)]
    of_total = ("chain", "+" * (densities - 1), *of_components) if densities > 1 else of_components[0]
    of_factors = [("axis", densities + index) for index in range(len(factors))]
    arguments = [*[None] * dimension, *of_components, *[None] * (components - densities), of_total, *of_factors]
    return Formula(substituted(tree, arguments)), densities, tuple(map(Formula, factors))

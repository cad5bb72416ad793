"""The Lee-Huang-Yang energy of two components in three dimensions.

It is the zero-point energy of both Bogoliubov branches, with β₁₂² = β₁₁β₂₂, so that neither is unstable. See Petrov,
"Quantum Mechanical Stabilization of a Collapsing Bose-Bose Mixture".
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from dgpe.arrays import Array, ArrayLibrary
from dgpe.formulas.varying import function_of, varies
from dgpe.model.terms.base import Term, TermValue, TermVariation, Wave, density_change, floored, per_component

_FITTED_DEGREE = 64
_NEGLIGIBLE = 1e-12  # of a Chebyshev coefficient
_CIRCLE_POINTS = 64


class _Shape(NamedTuple):
    """The arguments of the energy density at each point, and the function of the mass ratio there."""

    size: Array  # S
    share: Array  # s
    value: Array  # φ(s)
    slope: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class MixtureLeeHuangYang(Term):
    """∫S^(5/2) φ(s), with S = w₁ρ₁ + w₂ρ₂ and s = w₂ρ₂/S, for wⱼ = (8/15π²N)^(2/5) mⱼ^(3/5) βⱼⱼ.

    φ is 1 for equal masses, and at both ends. Between them it is near 1, and is kept as a Chebyshev series.
    """

    weights: np.ndarray  # wⱼ
    series: np.ndarray  # (3, terms): of φ and of its two derivatives by s, in 2s − 1

    name = "lhy"
    is_convex = False  # φ may bend either way

    @classmethod
    def of(cls, betas: np.ndarray, masses: np.ndarray, atoms: float) -> "MixtureLeeHuangYang":
        """Make the term for β₁₁ and β₂₂, and this many atoms in all."""
        if varies(masses):
            series = np.array([function_of(partial(_coefficient, n), *masses) for n in range(_FITTED_DEGREE + 1)])
        else:
            series = chebyshev.chebtrim(_series(*masses), _NEGLIGIBLE)
        derivatives = [chebyshev.chebder(np.eye(len(series)), order, scl=2) @ series for order in range(3)]
        rows = [[*row, *[0.0] * (len(series) - len(row))] for row in derivatives]
        return cls((8 / (15 * np.pi**2 * atoms)) ** 0.4 * masses**0.6 * betas, np.array(rows))

    def _shape(self, wave: Wave) -> _Shape:
        parts = floored(wave, per_component(wave, self.weights) * wave.density)
        size = parts[:1] + parts[1:]
        share = parts[1:] / size
        return _Shape(size, share, *(_clenshaw(row, 2 * share - 1) for row in self.series))

    def __call__(self, wave: Wave) -> TermValue:
        size, share, value, slope, _ = self._shape(wave)
        by_parts = 2.5 * value + slope * _turning(wave, share)
        field = per_component(wave, self.weights) * size * wave.xp.sqrt(size) * by_parts
        return TermValue(0.4 * wave.mean(field), field)

    def _second_derivatives(self, wave: Wave, first: Array, second: Array, shape: _Shape) -> Array:
        """Return those of the energy density along two changes, each given as its sum δS and as S·δs."""
        mixed = first[0] * second[1] + first[1] * second[0]
        total = 3.75 * shape.value * first[0] * second[0] + 1.5 * shape.slope * mixed
        return wave.xp.sqrt(shape.size) * (total + shape.curvature * first[1] * second[1])

    def _unit_changes(self, wave: Wave, share: Array) -> Array:
        """δS and S·δs, for a unit of each density."""
        turning = _turning(wave, share)
        return per_component(wave, self.weights) * wave.xp.stack([wave.xp.ones_like(turning), turning])

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        shape = self._shape(wave)
        units = self._unit_changes(wave, shape.share)
        actual = (units * density_change(wave, change)).sum(axis=1, keepdims=True)
        return TermVariation(self._second_derivatives(wave, units, actual, shape))

    def stiffness(self, wave: Wave) -> Array:
        shape = self._shape(wave)
        units = self._unit_changes(wave, shape.share)
        return wave.density * self._second_derivatives(wave, units, units, shape)

    def with_atoms(self, factor: float) -> Term:
        return replace(self, weights=factor**0.6 * self.weights)


@lru_cache(1024)
def _series(first_mass: float, second_mass: float) -> np.ndarray:
    """Return the Chebyshev coefficients of φ."""
    masses = np.array([first_mass, second_mass])

    def of_mass_ratio(places: np.ndarray) -> np.ndarray:
        fields = np.column_stack([1 - places, 1 + places]) / 2 / masses**0.6
        return 15 * np.pi**2 / 8 * np.array([zero_point_energy(row, masses) for row in fields])

    if first_mass == second_mass:
        return np.eye(_FITTED_DEGREE + 1)[0]
    return chebyshev.chebinterpolate(of_mass_ratio, _FITTED_DEGREE)


def _coefficient(degree: int, xp: ArrayLibrary, first_masses: Array, second_masses: Array) -> Array:
    """Return one of those for each pair of masses. This works on the host only."""
    return np.vectorize(lambda *masses: _series(*masses)[degree])(first_masses, second_masses)


@cache
def gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of a Gauss-Legendre rule on [−1, 1], for the integrals of these energies."""
    return legendre.leggauss(160)


def _turning(wave: Wave, share: Array) -> Array:
    """Return S ∂s/∂(wⱼρⱼ), for both components."""
    return wave.xp.concatenate([-share, 1 - share])


def _clenshaw(coefficients: Array, x: Array) -> Array:
    later = latest = 0 * coefficients[0]
    for coefficient in coefficients[:0:-1]:
        later, latest = coefficient + 2 * x * later - latest, later
    return coefficients[0] + x * later - latest


def zero_point_energy(fields: np.ndarray, masses: np.ndarray) -> float:
    """Return ½∫d³k/(2π)³ (E₊ + E₋) without the parts that diverge, for the mean fields gⱼⱼnⱼ.

    At large k, (E₊ + E₋)/k² is a power series in y = 1/k², whose coefficients follow from its values on a circle. Each
    of its powers is integrated exactly, from the cut-off on. That also takes away the three that diverge.
    """

    def over_square(y: np.ndarray) -> np.ndarray:
        kinetic = 1 / (2 * masses[:, None])
        squares = (kinetic * (kinetic + 2 * fields[:, None] * y)).sum(axis=0)
        product = kinetic.prod() * np.sqrt(1 + 4 * (masses @ fields) * y)
        return np.sqrt(squares + 2 * product)

    cutoff = 8 * np.sqrt(masses.max() * fields.sum())
    nodes, weights = gauss_rule()
    k = cutoff * (nodes + 1) / 2
    inner = cutoff / 2 * weights @ (k**4 * over_square(k**-2))
    orders = np.arange(_CIRCLE_POINTS)
    on_circle = over_square(4 / cutoff**2 * np.exp(2j * np.pi * orders / _CIRCLE_POINTS))
    at_cutoff = np.fft.fft(on_circle).real / _CIRCLE_POINTS * 0.25**orders
    return float(inner - cutoff**5 * at_cutoff @ (1 / (5 - 2 * orders))) / (4 * np.pi**2)

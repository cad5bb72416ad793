"""The kinetic energy, with or without a vector potential."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.expressions import plus, times
from dgpe.formulas.parser import Formula
from dgpe.model.domain import Domain, axis_names
from dgpe.model.profiles import WAVENUMBER, are_same, probe_points, restricted, values_at
from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, add, per_component

_KEY = "problem.vector_potential"


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    """Σⱼ ∫|∇ψⱼ|²/2mⱼ, whose action is −Δψⱼ/2mⱼ."""

    masses: np.ndarray  # (components,)

    name = "kinetic"
    order = 2
    is_basic = True
    is_kinetic = True
    is_free = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term:
        given = inputs.settings.vector_potential
        dimension = inputs.settings.dimension
        if given is None:
            return cls(inputs.masses)
        if len(given) != dimension:
            raise InputError(
                f'{_KEY} has {len(given)} entries; give {dimension}, one for each axis, with "0" for none.'
            )
        inputs.refuse_projection(_KEY)
        return GaugedKinetic(inputs.masses, tuple(inputs.profile(value, _KEY, WAVENUMBER) for value in given))

    def __call__(self, wave: Wave) -> TermValue:
        action = per_component(wave, -0.5 / self.masses) * wave.laplacian()
        return TermValue(wave.overlap(action), action=action)

    @property
    def is_convex(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class GaugedKinetic(Kinetic):
    """Σⱼ ∫|(p − A)ψⱼ|²/2mⱼ, whose action is (−Δ − A·p − p·A + A²)ψⱼ/2mⱼ."""

    gauge: tuple[Formula, ...]  # A along each axis

    is_basic = False
    is_free = False
    is_complex = True
    is_convex = False
    obeys_virial_theorem = False

    @cached_property
    def _square(self) -> Formula:
        return Formula(reduce(plus, (times(along.tree, along.tree) for along in self.gauge)))

    def __call__(self, wave: Wave) -> TermValue:
        crossed = (-2 * wave.momentum(axis, along) for axis, along in enumerate(self.gauge) if along.tree != 0)
        square = add([wave.profile(self._square) * wave.psi - wave.laplacian(), *crossed])
        action = per_component(wave, 0.5 / self.masses) * square
        return TermValue(wave.overlap(action), action=action)

    def diagonal(self, wave: Wave) -> Array:
        return per_component(wave, 0.5 / self.masses) * wave.profile(self._square)

    @property
    def profiles(self) -> tuple[Formula, ...]:
        return (*self.gauge, self._square)

    def vector_potential(self, points: np.ndarray) -> np.ndarray:
        return np.array([values_at(along, points) for along in self.gauge])

    @property
    def vortex_planes(self) -> set[int]:
        return {axis // 2 for axis, along in enumerate(self.gauge) if axis ^ 1 in along.axes}

    @property
    def allows_winding(self) -> bool:
        """A must point along θ."""
        points = probe_points(len(self.gauge))
        values = self.vector_potential(points)
        tangents = np.zeros_like(values)
        tangents[:2] = np.array([-points[:, 1], points[:, 0]]) / np.hypot(points[:, 0], points[:, 1])
        return are_same(values, (values * tangents).sum(axis=0) * tangents)

    def respects(self, transformation: np.ndarray) -> bool:
        points = probe_points(len(transformation))
        return are_same(
            transformation @ self.vector_potential(points), self.vector_potential(points @ transformation.T)
        )

    def dimension_reduced(self, axes: Sequence[int], center: np.ndarray, dilution: float) -> Term:
        return GaugedKinetic(self.masses, tuple(restricted(self.gauge[axis], axes, center) for axis in axes))

    def check(self, domain: Domain) -> None:
        inside = domain.lower + domain.lengths * np.random.default_rng(0).random((64, domain.dimension))
        size = np.abs(self.vector_potential(inside)).max()
        for axis in domain.periodic_axes:
            is_along = np.arange(domain.dimension) == axis
            lower, upper = (
                self.vector_potential(np.where(is_along, end, inside)) for end in (domain.lower, domain.upper)
            )
            if np.abs(upper - lower).max() > 1e-6 * size:
                name = axis_names(domain.dimension)[axis]
                raise InputError(
                    f"{_KEY} differs between the two ends of the periodic axis {name}. Choose a gauge in which it is "
                    f"periodic along {name}, or give that axis walls."
                )

    def check_points(self) -> None:
        if any(axis in along.axes and not along.continuous for axis, along in enumerate(self.gauge)):
            raise InputError(f"The network cannot solve a {_KEY} that jumps along its own axis.")

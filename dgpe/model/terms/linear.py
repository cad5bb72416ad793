"""Terms that are a sum of matrices on the components, each times a function of position and perhaps a momentum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.formulas.parser import Formula
from dgpe.model.profiles import ONE, are_same, probe_points, restricted, values_at
from dgpe.model.terms.base import Term, TermValue, Wave, add, like_psi, per_component

Rows = tuple[tuple[complex, ...], ...]  # of a matrix, in a form that can be hashed


class Operator(NamedTuple):
    """f M or, with an axis, ½(f p + p f) M."""

    rows: Rows  # of the Hermitian matrix M
    profile: Formula = ONE  # f
    axis: int | None = None  # of p

    @classmethod
    def of(cls, matrix: np.ndarray, profile: Formula = ONE, axis: int | None = None) -> "Operator":
        """Make one from an array, which is kept real if it can be."""
        return cls(tuple(map(tuple, (matrix if matrix.imag.any() else matrix.real).tolist())), profile, axis)

    @property
    def matrix(self) -> np.ndarray:
        """M."""
        return np.array(self.rows)

    @property
    def mixed_pairs(self) -> list[tuple[int, int]]:
        """The pairs of components that M mixes."""
        return [(j, k) for j, row in enumerate(self.rows) for k in range(j) if row[k]]


@dataclass(frozen=True, eq=False)
class LinearTerm(Term):
    """Σ strength·⟨operator⟩. Either all of its operators have a momentum, and its `order` is 1, or none has."""

    operators: tuple[Operator, ...]
    # Whether it leaves the populations alone, as it does if all that mixes them is zero, and the config holds them.
    holds_populations: bool

    @property
    def factors(self) -> Array:
        """The strength of each operator."""
        raise NotImplementedError

    def __call__(self, wave: Wave) -> TermValue:
        fields = []
        actions = []
        for strength, operator in zip(self.factors, self.operators):
            is_diagonal = not operator.mixed_pairs
            matrix = per_component(wave, strength * operator.matrix.diagonal()) if is_diagonal else None
            if matrix is not None and operator.axis is None:
                fields.append(matrix.real * wave.profile(operator.profile))
                continue
            if operator.axis is None:
                moved = wave.profile(operator.profile) * wave.psi
            else:
                moved = wave.momentum(operator.axis, operator.profile)
            if matrix is None:
                actions.append(wave.xp.tensordot(like_psi(wave, strength * operator.matrix), moved, 1))
            else:
                actions.append(matrix * moved)
        field = add(fields) if fields else None
        action = add(actions) if actions else None
        energies = [None if field is None else wave.mean(field), None if action is None else wave.overlap(action)]
        return TermValue(add(energies), field, action)

    @property
    def profiles(self) -> tuple[Formula, ...]:
        return tuple(operator.profile for operator in self.operators)

    @property
    def exchanges(self) -> list[tuple[int, int]]:
        return [] if self.holds_populations else [pair for operator in self.operators for pair in operator.mixed_pairs]

    @property
    def is_convex(self) -> bool:
        return not self.order and not self.exchanges

    @property
    def is_complex(self) -> bool:
        """Even real matrices can frustrate the relative phases: those of three components, or of two at each place."""
        mixing = [operator for operator in self.operators if operator.mixed_pairs]
        return not self.allows_winding or any(len(operator.rows) > 2 or operator.profile.axes for operator in mixing)

    @property
    def allows_winding(self) -> bool:
        return not self.order and not any(operator.matrix.imag.any() for operator in self.operators)

    @property
    def vortex_planes(self) -> set[int]:
        """One component has vortices if the spin turns in two directions, as with Rashba's coupling."""
        axes = {axis for operator in self.operators for axis in (operator.axis, *operator.profile.axes)}
        return {axis // 2 for axis in axes if axis is not None and axis ^ 1 in axes and self.is_complex}

    def further_potential(self, points: np.ndarray) -> np.ndarray | float:
        total: np.ndarray | float = 0.0
        for strength, (rows, profile, axis) in zip(self.factors, self.operators):
            if axis is None and profile.axes:
                total = total + np.outer(strength * np.diagonal(rows).real, values_at(profile, points))
        return total

    def _matrices_at(self, points: np.ndarray) -> np.ndarray:
        """Sum the matrices for each axis of the momentum, to an array (d, C, C, n). Without one, all are the same."""
        dimension = points.shape[1]
        total = np.zeros((dimension, *self.operators[0].matrix.shape, len(points)), complex)
        for strength, operator in zip(self.factors, self.operators):
            along = slice(None) if operator.axis is None else operator.axis
            total[along] += strength * operator.matrix[..., None] * values_at(operator.profile, points)
        return total

    def respects(self, transformation: np.ndarray) -> bool:
        points = probe_points(len(transformation))
        here = self._matrices_at(points)
        moved = np.tensordot(transformation, here, 1) if self.order else here
        return are_same(moved, self._matrices_at(points @ transformation.T))

    def dimension_reduced(self, axes: Sequence[int], center: np.ndarray, dilution: float) -> Term | None:
        def reduced(operator: Operator) -> Operator:
            profile = restricted(operator.profile, axes, center)
            if operator.axis is None:
                return operator._replace(profile=profile)
            if operator.axis not in axes:  # the cloud has no momentum along it
                return Operator(operator.rows, Formula(0.0), 0)
            return Operator(operator.rows, profile, axes.index(operator.axis))

        return replace(self, operators=tuple(map(reduced, self.operators)))

    def check_points(self) -> None:
        for _, profile, axis in self.operators:
            if axis in profile.axes and not profile.continuous:
                raise InputError("The network cannot solve a coupling that jumps along the axis of its momentum.")

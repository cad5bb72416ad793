"""The waves up to a cutoff, which are all that a trajectory has."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.grid.discretisation.axis import contract, cut, good_size, padded
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.model.domain import Domain

_ROUND_OFF = 1e-12  # by which a wave may exceed the cutoff


def wave_counts(box: Domain, mass: float, cutoff: float) -> list[int]:
    """Return the number of functions along each axis up to a kinetic energy."""
    half_periods = (2 * mass * cutoff * (1 + _ROUND_OFF)) ** 0.5 * box.lengths / np.pi
    return [2 * int(count / 2) + 1 if periodic else int(count) for count, periodic in zip(half_periods, box.periodic)]


@dataclass(frozen=True, eq=False)
class Waves:
    """The first functions of each axis of a box. ψ is held as their coefficients, with zeros beyond the cutoff.

    The functions are real and orthonormal. So the real and the imaginary part of ψ are transformed each by itself.
    """

    box: Domain
    masses: np.ndarray  # (components,)
    cutoff: float

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the coefficients: (components, *counts)."""
        return (len(self.masses), *wave_counts(self.box, self.masses.max(), self.cutoff))

    @cached_property
    def basis(self) -> Basis:
        """The smallest grid that holds them."""
        return Basis(self.box, map(good_size, np.maximum(self.shape[1:], 3), self.box.periodic))

    def grid_for_products(self, fineness: float = 1.0) -> Basis:
        """Return a grid on which a product of three waves has no alias among them, or one that is finer than that."""
        return Basis(self.box, map(good_size, fineness * (2 * np.array(self.shape[1:]) + 1), self.box.periodic))

    @cached_property
    def energies(self) -> np.ndarray:
        """The kinetic energy of each, or 0 beyond the cutoff."""
        return self.exist * self._all_energies

    @cached_property
    def exist(self) -> np.ndarray:
        """1 up to the cutoff, and 0 beyond it."""
        return 1.0 * (self._all_energies <= self.cutoff * (1 + _ROUND_OFF))

    @property
    def count(self) -> int:
        """Their number, in all components."""
        return int(self.exist.sum())

    @cached_property
    def _all_energies(self) -> np.ndarray:
        squares = np.ix_(*(axis.wavenumbers[:count] ** 2 for axis, count in zip(self.basis.axes, self.shape[1:])))
        return np.multiply.outer(0.5 / self.masses, sum(squares))

    def projected(self, coefficients: np.ndarray) -> np.ndarray:
        """Keep these waves of a state on any grid of the box."""
        for along, count in enumerate(self.shape[1:], 1):
            coefficients = np.asarray(padded(np, coefficients, along, 0, count - coefficients.shape[along]))
        return self.exist * coefficients

    def on_grid(self, space: Space, coefficients: Array) -> Array:
        """Return the values at the points of a whole grid."""
        values = coefficients
        for along, (axis, count) in reversed(list(enumerate(zip(space.axes, self.shape[1:]), 1))):
            if axis.is_dense:
                values = contract(space.xp, _functions(space, along, count) / axis.spacing**0.5, values, along)
            else:
                whole = padded(space.xp, values, along, 0, axis.size - count)
                values = axis.apply("synthesis", space.xp, whole, along) / axis.spacing**0.5
        return values

    def from_grid(self, space: Space, values: Array) -> Array:
        """Undo `on_grid`. The waves beyond the cutoff are not yet taken out."""
        for along, (axis, count) in enumerate(zip(space.axes, self.shape[1:]), 1):
            if axis.is_dense:
                values = contract(space.xp, _functions(space, along, count).T * axis.spacing**0.5, values, along)
            else:
                values = cut(axis.apply("analysis", space.xp, values, along), along, 0, count) * axis.spacing**0.5
        return values

    def vacuum_density(self, basis: Basis) -> np.ndarray:
        """Return the sum of their squares at the points of a grid, for each component."""
        density: Array = self.exist
        for along, (axis, count) in enumerate(zip(basis.axes, self.shape[1:]), 1):
            density = contract(np, axis.functions(axis.points)[:, :count] ** 2, density, along)
        return np.asarray(density)

    def random_phases(self, seed: int) -> np.ndarray:
        """Return the coefficients of a normalised state that has as much of each wave, with a phase of its own."""
        phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(self.shape))
        return self.exist * phases / math.sqrt(self.count)


def check_cutoff(waves: Waves, most_points: int) -> None:
    """Refuse a cutoff that leaves a component without waves, or too many."""
    key = "evolution.noise.cutoff"
    points = np.prod(2.0 * np.array(waves.shape[1:], float) + 1)
    if points > most_points:
        raise InputError(
            f"{key} needs a grid of {points:.2g} points for each trajectory, which exceeds refine.max_points. Lower "
            "it, check its unit, or shrink problem.domain."
        )
    if min(waves.shape) == 0 or min(one.sum() for one in waves.exist) == 0:
        raise InputError(f"{key} is below the kinetic energy of the box's longest wave. Raise it, and check its unit.")


def _functions(space: Space, along: int, count: int) -> np.ndarray:
    return space.axes[along - 1].matrix("synthesis", np.dtype(float))[:, :count]

"""What a grid misses of the user's functions where the atoms are, and the grid that would not.

This is the one rule by which ground states, modes and motions resolve their input before they trust ψ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.observables import mean_of, shifted
from dgpe.model.domain import axis_names
from dgpe.model.fine_structure.misfit import RUNGS_PER_HALVING, FineStructure
from dgpe.model.problem import Problem
from dgpe.parallel.ranks import on_leader

_DISPLACEMENT = 0.382  # of a spacing
_MOST_REFINEMENT = 2**24  # of an axis, beyond which the need is not followed up
_LEAST_GATHERED = 2**12  # points, so that few programs are compiled

# Gives the weight of each probe of a structure: the density there, or what stands for it.
Weights = Callable[[FineStructure], np.ndarray]


class Hidden(NamedTuple):
    """The part of some functions that a grid does not see."""

    amount: float = 0.0  # its mean size: for V an energy
    shape: tuple[int, ...] = ()  # of the grid that would see enough, unless this one does
    place: tuple[float, ...] = ()  # where most of it is

    def described(self, name: str, problem: Problem) -> str:
        """Say in a clause which function needs what."""
        coordinates = zip(axis_names(problem.dimension), self.place)
        place = ", ".join(f"{axis} = {x / problem.units.length:.3g}" for axis, x in coordinates)
        return f"{name} has a structure near {place} that needs a grid of {' × '.join(map(str, self.shape))} points"


def hidden_from(
    basis: Basis, structures: Sequence[FineStructure], weights: Weights, allowed: float, power: int = 1
) -> Hidden:
    """Find what is hidden from a grid, as the mean of a power of it. All ranks make this call together."""
    axes = list(enumerate(basis.spacings))
    suspects = on_leader(
        lambda: [any(not one.is_plain(*axis) and one.hidden(*axis).max() > 0 for axis in axes) for one in structures]
    )
    weighed = [(one, weights(one)) for one, is_suspect in zip(structures, suspects) if is_suspect]
    return on_leader(lambda: _summed(basis, weighed, allowed, power)) if weighed else Hidden()


def _summed(basis: Basis, weighed: list[tuple[FineStructure, np.ndarray]], allowed: float, power: int) -> Hidden:
    def amount(axis: int, spacing: float) -> float:
        return sum(max(float(weights @ one.hidden(axis, spacing, power)), 0) for one, weights in weighed)

    amounts = [amount(*axis) for axis in enumerate(basis.spacings)]
    if max(amounts) <= allowed:
        return Hidden(max(amounts))
    shape = []
    for index, axis in enumerate(basis.axes):
        factor = 1.0
        while amount(index, axis.spacing / factor) > allowed and factor < _MOST_REFINEMENT:
            factor *= 2 ** (1 / RUNGS_PER_HALVING)
        shape.append(good_size(factor * axis.size, axis.periodic) if factor > 1 else axis.size)
    worst = int(np.argmax(amounts))
    shares = np.concatenate([weights * one.hidden(worst, basis.spacings[worst], power) for one, weights in weighed])
    places = np.concatenate([one.probes.points[:, : len(shape)] for one, _ in weighed])
    return Hidden(max(amounts), tuple(shape), tuple(places[shares.argmax()].tolist()))


def aliased_energy(equation: Equation, psi: Array) -> float:
    """Compare ⟨V⟩ with that on displaced points, for a cloud that is clear of the walls.

    The sum over the points feels the short waves of V in first order, where the spectrum of ψ shows them in second.
    """
    basis = equation.space.basis
    displacement = _DISPLACEMENT * basis.spacings

    def displaced(points: np.ndarray) -> np.ndarray:
        return equation.problem.values(points - displacement) - equation.floor

    potential = equation.space.build(partial(basis.tabulate, displaced))
    there = mean_of(equation, shifted(equation, psi, displacement), potential)
    return abs(there - mean_of(equation, psi, equation.numbers.potential))


def _gathered(equation: Equation, fields: Array, indices: Array) -> tuple[None, Array]:
    space = equation.space
    xp = space.xp
    own_rows = space.own_entries(np.arange(1, space.basis.shape[0] + 1), 0)  # counted from 1, since padding is 0
    rows = indices[0] + 1 - own_rows[0]
    is_own = (own_rows[0] > 0) & (rows >= 0) & (rows < len(own_rows))
    values = fields[(slice(None), xp.clip(rows, 0, len(own_rows) - 1), *indices[1:])]
    return None, space.total(xp.where(is_own, (xp.abs(values) ** 2).sum(axis=0), 0))


def density_near(equation: Equation, fields: Array, points: np.ndarray) -> np.ndarray:
    """Return Σ|field|² at the grid's point that is nearest to each of some points (n, d), and 0 outside its box."""
    basis = equation.space.basis
    first = np.array([axis.points[0] for axis in basis.axes])
    indices = np.clip(np.round((points - first) / basis.spacings), 0, np.array(basis.shape) - 1).astype(int)
    count = max(_LEAST_GATHERED, 2 ** len(points).bit_length())
    densities = equation.run(_gathered, fields, np.resize(indices, (count, len(first))).T)[1]
    return np.asarray(densities)[: len(points)] * basis.domain.contains(points)


def by_density(equation: Equation, fields: Array) -> Weights:
    """Weigh the probes by a state, or by several."""
    return lambda structure: density_near(equation, fields, structure.probes.points)

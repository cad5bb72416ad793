"""The centre and the size of a cloud, as exact integrals over the state that a grid stands for.

A sum over the points would not do where the density reaches an end of the box, since x and x² do not continue
smoothly there. So the density is taken to a grid that holds all of its waves, and each wave is integrated exactly.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import Axis, good_size, padded
from dgpe.grid.operators import GridWave
from dgpe.model.domain import Domain


class Moments(NamedTuple):
    """Integrals of each component's density. Positions count from the centre of mass of all."""

    center: np.ndarray  # (d,)
    populations: np.ndarray  # (components,): ∫ρⱼ
    means: np.ndarray  # (components, d): ∫ρⱼx
    squares: np.ndarray  # (components, d): ∫ρⱼx²

    @classmethod
    def of(cls, raw: Array, domain: Domain) -> "Moments":
        """Convert the `raw_moments` of a state, in any normalisation."""
        populations, firsts, seconds = np.asarray(raw)
        offset = firsts.sum(axis=0) / (populations.sum(axis=0) + 1e-300)
        return cls(
            center=domain.middle + offset,
            populations=populations[:, 0],
            means=firsts - offset * populations,
            squares=seconds - 2 * offset * firsts + offset**2 * populations,
        )


@lru_cache(32)
def _doubled(axis: Axis) -> Axis:
    """Return an axis that holds the product of any two functions of this one."""
    return Axis(axis.lower, axis.length, axis.periodic, good_size(2 * axis.size + 1, axis.periodic))


_weights = lru_cache(32)(Axis.integration_weights)


def raw_moments(wave: GridWave) -> Array:
    """The observable ∫ρⱼ times 1, u and u², with u counted from the middle of each axis: (3, components, d)."""
    space = wave.space
    xp = space.xp
    psi = wave.psi
    box = wave.inside or space.basis.domain
    integrals = []
    for along, axis in enumerate(space.axes, 1):
        fine = _doubled(axis)
        coefficients = axis.apply("analysis", xp, space.transposed(psi) if along == 1 else psi, along)
        others = tuple(other for other in range(1, psi.ndim) if other != along)
        marginal = xp.zeros(())
        across: Array | float = 1.0
        if wave.inside:
            shares = space.basis.shares_in(box)
            lines = (space.line(line, index, along == 1) for index, line in enumerate(shares) if index != along - 1)
            across = math.prod(lines)  # type: ignore[arg-type]
        for part in (coefficients.real, coefficients.imag) if psi.dtype.kind == "c" else (coefficients,):
            values = fine.apply("synthesis", xp, padded(xp, part, along, 0, fine.size - axis.size), along)
            marginal = marginal + (across * values * values).sum(axis=others)
        weights = _weights(fine, box.lower[along - 1], box.upper[along - 1])
        integrals.append(weights @ marginal.T * space.basis.cell / fine.spacing)
    return xp.stack(integrals, axis=-1)


def mean_square_radius(wave: GridWave) -> Array:
    """The observable ∫ρr²."""
    populations, firsts, seconds = raw_moments(wave)
    middle = wave.space.basis.domain.middle
    return (seconds + 2 * middle * firsts + middle**2 * populations).sum()

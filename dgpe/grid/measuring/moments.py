"""The centre and the size of a cloud, as exact integrals over the state that a grid stands for.

A sum over the points would not do where the density reaches an end of the box, since x and x² do not continue
smoothly there. So the density is taken to a grid that holds all of its waves, and each wave is integrated exactly.
"""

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
        offset = firsts.sum(axis=0) / populations.sum(axis=0)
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


@lru_cache(32)
def _weights(axis: Axis) -> np.ndarray:
    """Return the weights (3, points) that integrate a density times 1, u and u², with u counted from the middle.

    Between walls a density is a series of cosines, and else a Fourier series.
    """
    length = axis.length
    k = axis.frequencies[1:]
    if axis.periodic:
        half_step = np.exp(0.5j * k * axis.spacing)  # by which the first point lies inside the box
        of_waves = half_step * np.array([0 * k, 1j * length / k, 2 * length / k**2])
        period = axis.size
        points = slice(None)
    else:
        at_upper_wall = (-1.0) ** np.arange(1, len(k) + 1)
        of_waves = np.array([0 * k, (at_upper_wall - 1) / k**2, length * (at_upper_wall + 1) / k**2])
        period = 2 * axis.cells
        points = slice(1, axis.cells)
    integrals = np.column_stack([[length, 0, length**3 / 12], of_waves])
    return np.fft.irfft(integrals, period)[:, points] * (period / axis.cells)


def raw_moments(wave: GridWave) -> Array:
    """The observable ∫ρⱼ times 1, u and u², with u counted from the middle of each axis: (3, components, d)."""
    space = wave.space
    xp = space.xp
    psi = wave.psi
    integrals = []
    for along, axis in enumerate(space.axes, 1):
        fine = _doubled(axis)
        coefficients = axis.apply("analysis", xp, space.transposed(psi) if along == 1 else psi, along)
        others = tuple(other for other in range(1, psi.ndim) if other != along)
        marginal = xp.zeros(())
        for part in (coefficients.real, coefficients.imag) if psi.dtype.kind == "c" else (coefficients,):
            values = fine.apply("synthesis", xp, padded(xp, part, along, 0, fine.size - axis.size), along)
            marginal = marginal + (values * values).sum(axis=others)
        integrals.append(_weights(fine) @ marginal.T * space.basis.cell / fine.spacing)
    return xp.stack(integrals, axis=-1)


def mean_square_radius(wave: GridWave) -> Array:
    """The observable ∫ρr²."""
    populations, firsts, seconds = raw_moments(wave)
    middle = wave.space.basis.domain.middle
    return (seconds + 2 * middle * firsts + middle**2 * populations).sum()

"""Turning each wave along one axis by a phase, which is most of the work of a time step.

ψ is held as its **parts**: the real parts of all components, and then the imaginary ones. XLA makes vector code of real
arithmetic only.
"""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import Axis, contract, cut, padded
from dgpe.grid.discretisation.space import Space


def parted(space: Space, psi: Array) -> Array:
    """Return the parts of ψ."""
    return space.xp.concatenate([psi.real, psi.imag])


def joined(parts: Array) -> Array:
    """Undo `parted`."""
    real, imaginary = parts.reshape(2, -1, *parts.shape[1:])
    if isinstance(parts, np.ndarray):
        return real + 1j * imaginary
    from jax import lax

    return lax.complex(real, imaginary)


def turned(parts: Array, cosine: Array, sine: Array) -> Array:
    """Multiply by cosine − i·sine."""
    pair = parts.reshape(2, -1, *parts.shape[1:])
    signs = np.reshape([1.0, -1.0], (2, *(1,) * parts.ndim))
    return (cosine * pair + signs * sine * pair[::-1]).reshape(parts.shape)


def drifting_wavenumbers(axis: Axis) -> np.ndarray:
    """Return those of the waves that `drift_along` turns."""
    if axis.is_dense:
        return axis.wavenumbers
    return np.abs(2 * np.pi * np.fft.fftfreq(axis.size if axis.periodic else 2 * axis.cells, axis.spacing))


def drift_along(space: Space, parts: Array, index: int, factors: Array) -> Array:
    """Turn the waves along an axis that is not split, by the cosines and sines `factors` (2, components, waves)."""
    axis = space.axes[index]
    along = index + 1
    cosine, sine = factors.reshape(2, -1, *(1,) * index, factors.shape[-1], *(1,) * (len(space.axes) - along))
    if not axis.is_dense:
        return _by_complex_transforms(space, parts, along, cosine - 1j * sine)
    if space.is_bound_by_arithmetic and axis.size % 2:
        return _by_parity(space, parts, along, cosine, sine)
    coefficients = axis.apply("analysis", space.xp, parts, along)
    return axis.apply("synthesis", space.xp, turned(coefficients, cosine, sine), along)


def _by_complex_transforms(space: Space, parts: Array, along: int, factors: Array) -> Array:
    """On a long axis these are twice as quick as the real ones."""
    xp = space.xp
    axis = space.axes[along - 1]
    psi = joined(parts)
    if not axis.periodic:  # ψ is odd about a wall
        psi = xp.concatenate([padded(xp, psi, along, 1, 1), -xp.flip(psi, along)], along)
    waves = factors * space.fft("fft")(psi, axis=along)
    first = 0 if axis.periodic else 1
    return parted(space, cut(space.fft("ifft")(waves, axis=along), along, first, first + axis.size))


def _by_parity(space: Space, parts: Array, along: int, cosine: Array, sine: Array) -> Array:
    """The functions are even and odd about the middle by turns. Each kind needs only half of the points."""
    xp = space.xp
    axis = space.axes[along - 1]
    middle = axis.size // 2
    mirrored = xp.flip(parts, along)
    halves = []
    for parity, folded in enumerate((parts + mirrored, parts - mirrored)):
        count = middle + 1 - parity
        matrix = axis.matrix("analysis", np.dtype(float))[parity::2, :count]
        weights = np.where(np.arange(count) == middle, 0.5, 1)  # the middle point is its own mirror image
        coefficients = contract(xp, matrix * weights, cut(folded, along, 0, count), along)
        factors = (cut(factor, along, parity, None, 2) for factor in (cosine, sine))
        halves.append(contract(xp, matrix.T, turned(coefficients, *factors), along))
    even, odd = halves
    beside = cut(even, along, 0, middle)
    return xp.concatenate([beside + odd, cut(even, along, middle, None), xp.flip(beside - odd, along)], along)

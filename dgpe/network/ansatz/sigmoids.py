"""The functions of which the profile along a learned coordinate is made: smooth steps δ/√(c² + δ²), with δ = t − knot.

They are bounded, so the envelope alone decides that ψ can be normalised. A coordinate t has about unit variance over
the cloud. Stored networks depend on every number here.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from dgpe.arrays import Array, SameArray

COUNT = 24
_PLACES = np.linspace(-1.3, 1.3, COUNT)
KNOTS = 3.2 * np.sinh(_PLACES)  # densest in the cloud's middle
WIDTHS = 2.8 * 3.2 * np.cosh(_PLACES) * (_PLACES[1] - _PLACES[0])  # c: at 2.8 spacings, cos 2t is met to 1e-4


def steps_with_derivatives(coordinates: SameArray, order: int) -> list[SameArray]:
    """Evaluate the steps and their derivatives up to an order of at most 3, each of shape (r, COUNT, n)."""
    offsets = coordinates[:, None] - KNOTS[:, None].astype(coordinates.dtype)
    squared_widths = WIDTHS[:, None].astype(coordinates.dtype) ** 2
    squares = squared_widths + offsets * offsets
    inverses = 1 / np.sqrt(squares) if isinstance(squares, np.ndarray) else jax.lax.rsqrt(squares)
    inverse_squares = inverses * inverses
    values = offsets * inverses
    first = squared_widths * inverse_squares * inverses
    derivatives = [values, first]
    if order > 1:
        derivatives.append(-3 * first * values * inverses)
    if order > 2:
        derivatives.append(first * inverse_squares * (15 * values * values - 3))
    return derivatives


def _orthonormaliser() -> np.ndarray:
    line, spacing = np.linspace(-8, 8, 1601, retstep=True)
    _, first, second = (part[0] for part in steps_with_derivatives(line[None], 2))
    values, vectors = np.linalg.eigh((0.03 * first @ first.T + second @ second.T) * spacing)
    return vectors / np.sqrt(values) @ vectors.T


# Maps a profile's amplitudes to the weights of the steps, which overlap too much to be trained one by one. The sum of
# the amplitudes' squares is ∫(f″² + 0.03 f′²) dt: where nothing determines a profile, it goes on nearly straight.
WEIGHTS_OF_AMPLITUDES = _orthonormaliser()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def profiles(order: int, weights: Array, coordinates: Array) -> Array:
    """Sum each coordinate's steps with its weights (r, COUNT), and take a derivative of the sums: (r, n).

    Autodiff would carry every step through the chain rule. This way only the sums go through it.
    """
    return (weights[..., None] * steps_with_derivatives(coordinates, order)[order]).sum(axis=1)


@partial(profiles.defjvp, symbolic_zeros=True)
def _change_of_profiles(
    order: int, arguments: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    weights, coordinates = arguments
    of_weights, of_coordinates = changes
    parts: list[Array] = []
    if not isinstance(of_weights, SymbolicZero):
        steps = steps_with_derivatives(coordinates, order)[order]
        parts.append(jnp.einsum("rk,rkn->rn", of_weights, steps))
    if not isinstance(of_coordinates, SymbolicZero):
        parts.append(profiles(order + 1, weights, coordinates) * of_coordinates)
    return profiles(order, weights, coordinates), sum(parts[1:], parts[0])

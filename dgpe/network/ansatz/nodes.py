"""From the channels to log ψ: the phases, the nodes of odd states, and the vortex cores. It works in float64.

Each factor tends to modulus 1 away from its zero, so exp(amplitude) is a smooth envelope of |ψ| without zeros.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgpe.network.ansatz.curves import Curves, Ridges
from dgpe.network.ansatz.form import Form, Frame
from dgpe.network.ansatz.wavefunction import Jets


class Cores(NamedTuple):
    """What the metric needs of the cores, for C components and s channels that move or size them. All are complex."""

    responses: Array  # (s, C, n): ∂log ψ/∂channel
    response_slopes: Array  # (s, C, k, n)
    drift: Array  # (C, k, n): ∇log of the factors, less the phase gradient that they have far from the cores


def _odd_coordinates(form: Form, frame: Frame, x: Array) -> Array:
    """Along the odd axes: x, or a sine of x where the axis is periodic."""
    axes = list(form.odd)
    radii = frame.box.lengths[np.array(axes), None] / (2 * np.pi)
    return jnp.where(frame.box.periodic[axes, None], radii * jnp.sin(x / radii), x)


def _odd_factors(form: Form, frame: Frame, points: Array) -> Curves:
    """log |x/√(ξ² + x²)|."""

    def factor(x: Array) -> Array:
        squares = _odd_coordinates(form, frame, x) ** 2 + 1e-60
        return jnp.log(squares / (frame.healing**2 + squares)) / 2

    axes = np.array(form.odd)
    return Curves(Ridges(points[axes], jnp.eye(len(points))[axes]), factor, jnp.ones(len(axes)))


def _core_factors(frame: Frame, index: int, place: Array) -> tuple[Array, Array, Array]:
    """Σ |q| log(ζ/√(|q|ξ² + |ζ|²)) over the cores of one plane, with ζ = x ± iy measured from each.

    `place` (3, C, n) has x, y and log(ξ/healing). Also returns the derivatives by those: (3, C, n) and (3, 3, C, n).
    """
    x, y, charges = jnp.moveaxis(frame.cores[:, index].astype(float), -1, 0)[..., None]
    powers, turn = jnp.abs(charges), jnp.where(charges < 0, -1j, 1j)
    dx, dy = place[0, :, None] - x + 1e-30, place[1, :, None] - y
    size = jnp.maximum(powers, 1) * frame.healing**2 * jnp.exp(2 * place[2, :, None])
    squares = dx**2 + dy**2
    padded, inverse = size + squares, (dx - turn * dy) / squares
    poles, rounded = [inverse, turn * inverse, 0 * inverse], [dx / padded, dy / padded, size / padded]
    diagonal = [1 / padded, 1 / padded, 2 * size / padded]

    def total(values: Array) -> Array:
        return (powers * values).sum(axis=1)

    def second(a: int, b: int) -> Array:
        return total(2 * rounded[a] * rounded[b] - poles[a] * poles[b] - diagonal[a] * (a == b))

    return (
        total(jnp.log(squares / padded) / 2 + turn * jnp.arctan2(dy, dx)),
        jnp.stack([total(pole - part) for pole, part in zip(poles, rounded)]),
        jnp.stack([jnp.stack([second(a, b) for b in range(3)]) for a in range(3)]),
    )


def _moved(form: Form, frame: Frame, index: int, kinds: Array, fixed: Any) -> Array:
    """The place in one plane, or a derivative of it: `fixed` for x and y, plus the channels (kinds, C, …)."""
    moves = kinds[2 + 3 * index : 5 + 3 * index] if form.free_phase else jnp.zeros((3, *kinds.shape[1:]))
    return jnp.stack([fixed[0] + frame.healing * moves[0], fixed[1] + frame.healing * moves[1], moves[2]])


def _by_kind(form: Form, channels: Array) -> Array:
    return channels.astype(float).reshape(-1, form.components, *channels.shape[1:])


def logarithms(form: Form, frame: Frame, points: Array, channels: Array) -> tuple[Array, Any]:
    """log |ψ| and ψ/|ψ|, each (C, n), from the channels (channels, n) at the points (d, n)."""
    kinds, points = _by_kind(form, channels), points.astype(float)
    moduli, units = kinds[0], jnp.broadcast_to(frame.signs[:, None].astype(float), kinds[0].shape)
    if form.odd:
        moduli += _odd_factors(form, frame, points).total()
        units *= jnp.where(_odd_coordinates(form, frame, points[np.array(form.odd)]) < 0, -1, 1).prod(axis=0)
    if not form.is_complex:
        return moduli, units
    phases = kinds[1] + frame.currents @ points if form.free_phase else 0 * moduli
    for index, plane in enumerate(form.planes):
        value = _core_factors(frame, index, _moved(form, frame, index, kinds, points[2 * plane : 2 * plane + 2]))[0]
        moduli, phases = moduli + value.real, phases + value.imag
    return moduli, units * jnp.exp(1j * phases)


def log_derivatives(form: Form, frame: Frame, points: Array, jets: Jets) -> tuple[Array, Array, Cores | None]:
    """∇log ψ (C, k, n) and Δlog ψ (C, n)."""
    values, gradients, bends = (_by_kind(form, part) for part in jets)
    points, slopes, laplacians = points.astype(float), gradients[0], bends[0]
    directions = jnp.eye(len(points)) if frame.projection is None else frame.projection.astype(float)
    if form.odd:
        odd = _odd_factors(form, frame, points)
        slopes, laplacians = slopes + directions @ odd.gradient(), laplacians + odd.laplacian(directions)
    if form.free_phase:
        slopes = slopes + 1j * (gradients[1] + (frame.currents @ directions.T)[..., None])
        laplacians = laplacians + 1j * bends[1]
    cores = []
    for index, plane in enumerate(form.planes):
        axes, units = slice(2 * plane, 2 * plane + 2), jnp.array([frame.healing, frame.healing, 1])
        value, first, second = _core_factors(frame, index, _moved(form, frame, index, values, points[axes]))
        moves = _moved(form, frame, index, gradients, directions.T[axes, :, None])
        own, first_slopes = (first[:, :, None] * moves).sum(axis=0), (second[:, :, :, None] * moves).sum(axis=1)
        slopes += own
        laplacians += (first_slopes * moves).sum(axis=(0, 2)) + (first * _moved(form, frame, index, bends, (0, 0))).sum(
            0
        )
        drift = own - 1j * jnp.exp(2 * value.real)[:, None] * own.imag
        cores.append(Cores(units[:, None, None] * first, units[:, None, None, None] * first_slopes, drift))
    if not (cores and form.free_phase):
        return slopes, laplacians, None
    responses, response_slopes, drifts = zip(*cores)
    return (
        slopes,
        laplacians,
        Cores(jnp.concatenate(responses), jnp.concatenate(response_slopes), jnp.stack(drifts).sum(axis=0)),
    )

"""From the channels to log ψ: the phases, the nodes of odd states, and the vortex cores. It works in float64.

Each factor tends to modulus 1 away from its zero, so exp(amplitude) is a smooth envelope of |ψ| without zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.curves import Curves, Ridges
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure

OFF_THE_NODE = 1e-12  # is added to a factor, which float32 now and then makes exactly zero


class Cores(NamedTuple):
    """What the metric needs of the cores, for C components and s channels that move or size them. All are complex."""

    responses: Array  # (s, C, n): ∂log ψ/∂channel
    response_slopes: Array  # (s, C, k, n)
    drift: Array  # (C, k, n): ∇log of the factors, less the phase gradient that they have far from the cores


def _odd_coordinates(structure: AnsatzStructure, constants: AnsatzConstants, x: Array) -> Array:
    """Return x along the odd axes, or a sine of x where the axis is periodic."""
    axes = list(structure.odd)
    radii = constants.box.lengths[np.array(axes), None] / (2 * np.pi)
    return jnp.where(constants.box.periodic[axes, None], radii * jnp.sin(x / radii), x)


def _odd_factors(structure: AnsatzStructure, constants: AnsatzConstants, points: Array) -> Curves:
    """log |x/√(ξ² + x²)|."""

    def factor(x: Array) -> Array:
        squares = _odd_coordinates(structure, constants, x) ** 2 + 1e-60
        return jnp.log(squares / (constants.healing**2 + squares)) / 2

    axes = np.array(structure.odd)
    return Curves(Ridges(points[axes], jnp.eye(len(points))[axes]), factor, jnp.ones(len(axes)))


def _core_factors(constants: AnsatzConstants, index: int, place: Array) -> tuple[Array, Array, Array]:
    """Σ |q| log(ζ/√(|q|ξ² + |ζ|²)) over the cores of one plane, with ζ = x ± iy measured from each.

    `place` (3, C, n) has x, y and log(ξ/healing). Also returns the derivatives by those: (3, C, n) and (3, 3, C, n).
    """
    x, y, charges = jnp.moveaxis(constants.cores[:, index].astype(float), -1, 0)[..., None]
    powers = jnp.abs(charges)
    turn = jnp.where(charges < 0, -1j, 1j)
    dx = place[0, :, None] - x + 1e-30
    dy = place[1, :, None] - y
    size = jnp.maximum(powers, 1) * constants.healing**2 * jnp.exp(2 * place[2, :, None])
    squares = dx**2 + dy**2
    padded = size + squares
    inverse = (dx - turn * dy) / squares
    poles = [inverse, turn * inverse, 0 * inverse]
    rounded = [dx / padded, dy / padded, size / padded]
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


def _moved(
    structure: AnsatzStructure, constants: AnsatzConstants, index: int, kinds: Array, fixed: Array | tuple[int, int]
) -> Array:
    """Return the place in one plane, or a derivative of it: `fixed` for x and y, plus the channels (kinds, C, …)."""
    moves = kinds[2 + 3 * index : 5 + 3 * index] if structure.free_phase else jnp.zeros((3, *kinds.shape[1:]))
    return jnp.stack([fixed[0] + constants.healing * moves[0], fixed[1] + constants.healing * moves[1], moves[2]])


def _by_kind(structure: AnsatzStructure, channels: Array) -> Array:
    return channels.astype(float).reshape(-1, structure.components, *channels.shape[1:])


def factors_of(structure: AnsatzStructure, rows: Array) -> Array:
    """Turn the rows (…, n) of some functions' real and imaginary parts into their factors, (functions, C, …, n)."""
    parts = rows.astype(float).reshape(-1, 2 if structure.free_phase else 1, structure.components, *rows.shape[1:])
    return parts[:, 0] + 1j * parts[:, 1] if structure.free_phase else parts[:, 0]


def logarithms(
    structure: AnsatzStructure, constants: AnsatzConstants, points: Array, channels: Array
) -> tuple[Array, Array]:
    """Return log |ψ| and ψ/|ψ|, each of shape (C, n), from the channels (channels, n) at the points (d, n)."""
    if structure.factors:
        amplitudes, rows = jnp.split(channels, [structure.components])
        moduli, units = logarithms(structure.of_amplitudes, constants, points, amplitudes)
        factor = factors_of(structure, rows)[structure.factors.level] + OFF_THE_NODE
        return moduli + jnp.log(jnp.abs(factor)), units * factor / jnp.abs(factor)
    kinds = _by_kind(structure, channels)
    points = points.astype(float)
    moduli = kinds[0]
    units = jnp.broadcast_to(constants.signs[:, None].astype(float), kinds[0].shape)
    if structure.odd:
        moduli += _odd_factors(structure, constants, points).total()
        units *= jnp.where(_odd_coordinates(structure, constants, points[np.array(structure.odd)]) < 0, -1, 1).prod(
            axis=0
        )
    if not structure.is_complex:
        return moduli, units
    phases = kinds[1] + constants.currents @ points if structure.free_phase else 0 * moduli
    for index, plane in enumerate(structure.planes):
        value = _core_factors(
            constants, index, _moved(structure, constants, index, kinds, points[2 * plane : 2 * plane + 2])
        )[0]
        moduli = moduli + value.real
        phases = phases + value.imag
    return moduli, units * jnp.exp(1j * phases)


def log_derivatives(
    structure: AnsatzStructure, constants: AnsatzConstants, points: Array, jets: Jets
) -> tuple[Array, Array, Cores | None]:
    """Return ∇log ψ, of shape (C, k, n), Δlog ψ, of shape (C, n), and what the metric needs of movable cores."""
    values, gradients, channel_laplacians = (_by_kind(structure, part) for part in jets)
    points = points.astype(float)
    slopes = gradients[0]
    laplacians = channel_laplacians[0]
    directions = jnp.eye(len(points)) if constants.projection is None else constants.projection.astype(float)
    if structure.odd:
        odd = _odd_factors(structure, constants, points)
        slopes = slopes + directions @ odd.gradient()
        laplacians = laplacians + odd.laplacian(directions)
    if structure.free_phase:
        slopes = slopes + 1j * (gradients[1] + (constants.currents @ directions.T)[..., None])
        laplacians = laplacians + 1j * channel_laplacians[1]
    cores = []
    for index, plane in enumerate(structure.planes):
        axes = slice(2 * plane, 2 * plane + 2)
        units = jnp.array([constants.healing, constants.healing, 1])
        place = _moved(structure, constants, index, values, points[axes])
        value, first, second = _core_factors(constants, index, place)
        moves = _moved(structure, constants, index, gradients, directions.T[axes, :, None])
        core_slopes = (first[:, :, None] * moves).sum(axis=0)
        first_slopes = (second[:, :, :, None] * moves).sum(axis=1)
        slopes += core_slopes
        move_laplacians = _moved(structure, constants, index, channel_laplacians, (0, 0))
        laplacians += (first_slopes * moves).sum(axis=(0, 2)) + (first * move_laplacians).sum(axis=0)
        drift = core_slopes - 1j * jnp.exp(2 * value.real)[:, None] * core_slopes.imag
        cores.append(Cores(units[:, None, None] * first, units[:, None, None, None] * first_slopes, drift))
    if not (cores and structure.free_phase):
        return slopes, laplacians, None
    responses, response_slopes, drifts = zip(*cores)
    return (
        slopes,
        laplacians,
        Cores(jnp.concatenate(responses), jnp.concatenate(response_slopes), jnp.stack(drifts).sum(axis=0)),
    )

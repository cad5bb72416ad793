"""The descriptors of a node that depend on its own place alone: the envelope, the walls, and functions along each axis.

Stored networks depend on every number here.
"""

import math

import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array, SameArray
from dgpe.network.ansatz.graph import Descriptors
from dgpe.network.ansatz.structure import AnsatzConstants, Graph
from dgpe.parallel.devices.compiling import computed_once

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(10)]
_TERMS_BEYOND_FLOAT32 = 2
_CLOUD = 3.5  # in its widths: the bumps cover this far on each side
_OVERLAP = 1.6  # the width of a bump, in spacings
_OVERTONES = 4
_OTHER_STEEPNESSES = (1 / 3, 3)  # of the walls, over the first one


def half_angle(turns: Array) -> tuple[Array, Array]:
    """Return sin and cos of π·turns, up to a common sign. They are series, since a CPU takes a sine point by point."""
    angles = np.pi * (turns - jnp.round(turns))
    squares = angles * angles
    spare = _TERMS_BEYOND_FLOAT32 if turns.dtype == np.float32 else 0

    def series(coefficients: list[float]) -> Array:
        total = 0 * squares
        for coefficient in reversed(coefficients[: len(coefficients) - spare]):
            total = total * squares + coefficient
        return total

    return angles * series(_SINE), series(_COSINE)


def offsets_from_bumps(positions: SameArray, count: int) -> SameArray:
    """Return how many widths some positions (…, n) lie from each of the `bumps`, in an array (…, count, n)."""
    centers = np.linspace(0, 1, count, dtype=positions.dtype)[:, None]
    return (positions[..., None, :] - centers) * ((count - 1) / _OVERLAP)


def bumps(positions: Array, count: int) -> Array:
    """Evaluate Gaussians that cover the interval from 0 to 1, from positions (m, k, n) to an array (m, k·count, n)."""
    offsets = offsets_from_bumps(computed_once(positions), count)
    return jnp.exp(-offsets * offsets).reshape(len(positions), positions.shape[1] * count, positions.shape[-1])


def one_body(graph: Graph, constants: AnsatzConstants, places: Array) -> Descriptors:
    """Describe the places (nodes, axes, n). The inputs are the scaled coordinates, and cos and sin of each wave."""
    empty = places[:, :0]
    parts = [Descriptors(empty, empty, empty)]
    if not constants.box.periodic.all():
        parts.append(_between_walls(graph, constants, places))
    if graph.waves:
        parts.append(_waves(constants, places))
    return Descriptors(*(computed_once(jnp.concatenate(arrays, axis=1)) for arrays in zip(*parts)))


def _between_walls(graph: Graph, constants: AnsatzConstants, places: Array) -> Descriptors:
    """ψ vanishes on a wall as tanh(k (L/π) sin(π t/L)), at a distance t from it. Terms of other k can change that."""
    assert constants.nodes
    axes = np.array(graph.axes)
    box = constants.box
    has_walls = ~box.periodic[axes][..., None]
    scaled = (places - constants.nodes.origins[..., None]) * constants.nodes.inverse_widths[..., None]
    lower, upper = (jnp.asarray(bound)[axes][..., None].astype(places.dtype) for bound in (box.lower, box.upper))
    distances = jnp.where(2 * places < lower + upper, places - lower, upper - places)
    sines = jnp.where(has_walls, half_angle(0.999999 * distances / (upper - lower))[0], 1)
    steep_sines = computed_once(sines * (constants.nodes.wall_steepness * (upper - lower) / np.pi))
    wall, *others = (jnp.tanh(factor * steep_sines) for factor in (1, *_OTHER_STEEPNESSES))
    squares = scaled * scaled
    cone = jnp.sqrt(4 + squares)
    terms = [scaled, squares / 2, cone, cone * squares / 8, cone * scaled / 4, *(other / wall for other in others)]
    terms.append(bumps((scaled / _CLOUD + 1) / 2, graph.bumps))
    return Descriptors(scaled, jnp.concatenate(terms, axis=1), jnp.log(wall) - squares / 4)


def _waves(constants: AnsatzConstants, places: Array) -> Descriptors:
    assert constants.nodes
    wavevectors = constants.nodes.wavevectors
    phases = sum(wavevectors[..., axis, None] * places[:, None, axis] for axis in range(places.shape[1]))
    sine, cosine = half_angle((phases + constants.nodes.phases[..., None]) / (2 * np.pi))
    first = computed_once(jnp.concatenate([1 - 2 * sine * sine, 2 * sine * cosine], axis=1))
    twice_cosine = jnp.tile(2 * first[:, : sine.shape[1]], (1, 2, 1))
    waves = [jnp.concatenate([1 + 0 * sine, 0 * sine], axis=1), first]
    for _ in range(_OVERTONES - 1):
        waves.append(twice_cosine * waves[-1] - waves[-2])
    overtones = [wave / order for order, wave in enumerate(waves) if order]
    return Descriptors(first, jnp.concatenate(overtones, axis=1), places[:, :0])

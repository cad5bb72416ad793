"""A box around the cloud in one well, from the potential along rays that leave that well."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpe.model.domain import Domain

_RAY_LENGTH = 1e4  # of the rays, in widths of the cloud
_DECAY = 15.0  # ψ falls by this many powers of e between the cloud's edge and a wall
_FLAT_HALF_WIDTH = 4.0  # along an axis without a trap; the box grows from there
_ROUNDS = 3  # each starts from the lowest point of the last, with rays that are spread over the cloud's shape
_LATTICE_CROSSINGS = 16  # of the cloud's level, above which a ray runs through a lattice

ArrayFunction = Callable[[np.ndarray], np.ndarray]


class Basin(NamedTuple):
    """A well of the potential."""

    box: Domain
    limits: Domain  # the tops of the barriers around the well, beyond which V falls again
    is_flat: np.ndarray  # (d,): whether V fails to rise along each axis
    holds_cloud: bool


class _Rays(NamedTuple):
    """V along rays from a centre. The first 2d run along the axes: all downwards, and then all upwards."""

    points: np.ndarray  # (rays, radii, d)
    radii: np.ndarray  # (radii,), in widths of the cloud
    lengths: np.ndarray  # (rays, radii): the distances from the centre
    values: np.ndarray  # (rays, radii): V, or infinity beyond the ray's barrier or the bounds
    rises: np.ndarray  # (rays, radii): V over its least value further in
    tops: np.ndarray  # (rays,): the index of the highest rise, which is 0 if V never rises
    ends_inside: np.ndarray  # (rays,): whether V rises right to the end, within the bounds


def find_basin(
    potential: ArrayFunction, chemical_potential: ArrayFunction, start: np.ndarray, bounds: Domain, mass: float = 1.0
) -> Basin:
    """Find the Thomas-Fermi cloud of the well around `start`, and add the distance over which ψ then decays.

    Args:
        potential: Maps points (n, d) to V.
        chemical_potential: That of a uniform gas, as a function of its density.
        bounds: Within which V may be asked. They may be infinite.
    """
    dimension = bounds.dimension
    center = np.clip(start, bounds.lower, bounds.upper)
    widths = np.ones(dimension)
    for _ in range(_ROUNDS):
        rays = _cast_rays(potential, center, widths, bounds)
        axis_tops = rays.tops[: 2 * dimension].reshape(2, dimension)
        is_flat = (axis_tops == 0).all(axis=0)
        ends, headroom = _cloud_ends(rays, widths, chemical_potential, mass)
        around_center = [center - _FLAT_HALF_WIDTH, center + _FLAT_HALF_WIDTH]
        lower, upper = np.where(is_flat, around_center, [ends.min(axis=0), ends.max(axis=0)])

        has_barrier = (axis_tops > 0) & (axis_tops < len(rays.radii) - 1)
        below, above = np.where(has_barrier, rays.radii[axis_tops], np.inf) * widths
        limits = Domain(
            np.maximum(center - below, bounds.lower), np.minimum(center + above, bounds.upper), bounds.periodic
        )
        is_finite = ((upper - lower) < _RAY_LENGTH * widths).all() and (upper - lower).min() >= 1e-3 * widths.min()
        holds_cloud = bool((headroom > 0 or is_flat.any()) and is_finite)
        if not holds_cloud:
            break
        center = np.where(
            is_flat | _is_surrounded(rays), center, rays.points.reshape(-1, dimension)[rays.values.argmin()]
        )
        widths = (upper - lower) / 10
    box = Domain(np.maximum(lower, limits.lower), np.minimum(upper, limits.upper), bounds.periodic)
    return Basin(box, limits, is_flat, holds_cloud)


def _cast_rays(potential: ArrayFunction, center: np.ndarray, widths: np.ndarray, bounds: Domain) -> _Rays:
    dimension = bounds.dimension
    oblique = np.random.default_rng(0).normal(size=(32 * dimension * (dimension - 1), dimension))
    oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
    directions = np.concatenate([-np.eye(dimension), np.eye(dimension), oblique]) * widths
    radii = np.geomspace(1e-4, _RAY_LENGTH, min(2**15, 2**18 // len(directions)))
    points = center + radii[:, None] * directions[:, None]
    with np.errstate(all="ignore"):
        values = potential(np.clip(points, bounds.lower, bounds.upper).reshape(-1, dimension))
    values = np.clip(np.nan_to_num(values.reshape(len(directions), -1), nan=1e100), -1e100, 1e100)

    rises = values - np.minimum.accumulate(values, axis=1)
    depths = rises.max(axis=1, keepdims=True)
    indices = np.arange(len(radii))
    tops = np.where((rises >= (1 - 1e-9) * depths) & (depths > 1e-9), indices, 0).max(axis=1)
    is_inside = (indices <= tops[:, None]) & ((points >= bounds.lower) & (points <= bounds.upper)).all(axis=2)
    lengths = radii * np.linalg.norm(directions, axis=1)[:, None]
    values = np.where(is_inside | (indices == 0), values, np.inf)
    return _Rays(points, radii, lengths, values, rises, tops, is_inside[:, -1])


def _cloud_ends(
    rays: _Rays, widths: np.ndarray, chemical_potential: ArrayFunction, mass: float
) -> tuple[np.ndarray, float]:
    """Return the point of each ray at which ψ has decayed, and half of the lowest barrier's height above the cloud."""
    count, _, dimension = rays.points.shape
    floor = rays.values.min()
    sphere = 2 * np.pi ** (dimension / 2) / math.gamma(dimension / 2)
    volumes = sphere / count * rays.radii**dimension * np.log(rays.radii[1] / rays.radii[0]) * widths.prod()
    filled = floor + _thomas_fermi(rays.values - floor, volumes, chemical_potential)

    confined_energies = np.maximum.accumulate(rays.rises, axis=1) / 2 + 1 / (4 * mass * rays.lengths**2)
    zero_point = confined_energies[: 2 * dimension].min(axis=1).sum() / 2
    headroom = (rays.values[rays.ends_inside, -1].min(initial=np.inf) - filled) / 2
    level = filled + min(zero_point, max(headroom, 0))

    # The wells of a lattice all have the same zero-point energy, which so does not help to fill the outer ones.
    is_lattice = np.diff(rays.values < level, axis=1).sum(axis=1, keepdims=True) > _LATTICE_CROSSINGS
    indices = np.arange(len(rays.radii))
    edges = np.where(rays.values <= np.where(is_lattice, filled, level), indices, 0).max(axis=1, keepdims=True)
    decay_rates = np.where(indices > edges, np.sqrt(2 * mass * np.clip(rays.values - level, 0, 1e100)), 0)
    decays = (decay_rates * np.gradient(rays.lengths, axis=1)).cumsum(axis=1)
    ends = np.minimum((decays < _DECAY).sum(axis=1), rays.tops)
    return rays.points[np.arange(count), ends], headroom


def _is_surrounded(rays: _Rays) -> np.ndarray:
    """Mark the axes along which the well lies on both sides of the centre, as a ring or a double well does.

    There the centre must stay: from the bottom, the middle would look like a barrier.
    """
    dimension = rays.points.shape[2]
    at_center = rays.values[0, 0]
    drops = at_center - rays.values[: 2 * dimension].min(axis=1)
    return (drops > (at_center - rays.values.min()) / 2).reshape(2, dimension).all(axis=0)


def _thomas_fermi(heights: np.ndarray, volumes: np.ndarray, chemical_potential: ArrayFunction) -> float:
    """Find, by bisection, the μ above the floor at which the local density approximation holds all atoms."""
    densities = np.geomspace(1e-16, 1e12, 200)
    rises = np.maximum.accumulate(np.maximum(chemical_potential(densities), 0))
    if not rises[-1] > 0:
        return 0.0
    volumes = np.broadcast_to(volumes, heights.shape)
    log_low = -25.0
    log_high = 35.0
    for _ in range(14):
        log_middle = (log_low + log_high) / 2
        is_below = heights < np.exp(log_middle)
        atoms = np.interp(np.exp(log_middle) - heights[is_below], rises, densities) @ volumes[is_below]
        if atoms < 1:
            log_low = log_middle
        else:
            log_high = log_middle
    return float(np.exp(log_high))

"""A box around the cloud, from the potential along rays that leave its well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpe.model.domain import Domain

_REACH = 1e4
_DECAY = 15.0  # ψ falls by this many powers of e between the cloud's edge and a wall
_FREE_HALF_WIDTH = 4.0  # along an axis without a trap; the box grows from there


class Basin(NamedTuple):
    box: Domain
    limits: Domain  # the tops of the barriers around the well, beyond which V falls again
    free: np.ndarray  # (d,): whether V fails to rise along each axis
    confined: bool


def find_basin(
    potential: Callable[[np.ndarray], np.ndarray],
    chemical_potential: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: Domain,
    mass: float = 1.0,
) -> Basin:
    """The Thomas-Fermi cloud of the well around `start`, with the distance over which ψ then decays.

    `chemical_potential` is that of a uniform gas, as a function of its density. `bounds` may be infinite.
    """
    d, center = bounds.dimension, np.clip(start, bounds.lower, bounds.upper)
    spread = np.random.default_rng(0).normal(size=(32 * d * (d - 1), d))
    directions = np.concatenate([-np.eye(d), np.eye(d), spread / np.linalg.norm(spread, axis=1, keepdims=True)])
    radii, widths = np.geomspace(1e-4, _REACH, min(2**15, 2**18 // len(directions))), np.ones(d)
    order, rays = np.arange(len(radii)), np.arange(len(directions))
    # Each round starts from the lowest point of the last, with rays that are spread over the cloud's shape.
    for _ in range(3):
        points = center + radii[:, None] * (directions * widths)[:, None]
        with np.errstate(all="ignore"):
            values = potential(np.clip(points, bounds.lower, bounds.upper).reshape(-1, d)).reshape(len(rays), -1)
        values = np.clip(np.nan_to_num(values, nan=1e100), -1e100, 1e100)
        rises = values - np.minimum.accumulate(values, axis=1)
        depths = rises.max(axis=1)
        tops = np.where(rises >= (1 - 1e-9) * depths[:, None], order, 0).max(axis=1) * (depths > 1e-9)
        inside = (order <= tops[:, None]) & (points >= bounds.lower).all(axis=2) & (points <= bounds.upper).all(axis=2)
        values = np.where(inside | (order == 0), values, np.inf)
        floor, free = values.min(), (depths[: 2 * d] <= 1e-9).reshape(2, d).all(axis=0)

        sphere = 2 * np.pi ** (d / 2) / (np.pi**0.5, 1, np.pi**0.5 / 2, 1)[d - 1]
        volumes = sphere / len(rays) * radii**d * np.log(radii[1] / radii[0]) * widths.prod()
        filled = _thomas_fermi(values - floor, volumes, chemical_potential)
        lengths = radii * np.linalg.norm(directions * widths, axis=1)[:, None]
        zero_point = (np.maximum.accumulate(rises, axis=1) / 2 + 1 / (4 * mass * lengths**2))[: 2 * d].min(
            axis=1
        ).sum() / 2
        rims = (values[rays, tops] - floor)[(tops == order[-1]) & inside[:, -1]]
        headroom = (rims.min(initial=np.inf) - filled) / 2
        level = floor + filled + min(zero_point, max(headroom, 0))
        # The wells of a lattice all have the same zero-point energy, which so does not help to fill the outer ones.
        lattice = (np.diff(values < level, axis=1).sum(axis=1) > 16)[:, None]
        edges = np.where(values <= np.where(lattice, floor + filled, level), order, 0).max(axis=1)
        decay = np.sqrt(2 * mass * np.clip(values - level, 0, 1e100)) * np.gradient(lengths, axis=1)
        decay *= order > edges[:, None]
        ends = np.minimum((decay.cumsum(axis=1) < _DECAY).sum(axis=1), tops)
        lower, upper = points[rays, ends].min(axis=0), points[rays, ends].max(axis=0)
        lower, upper = np.where(free, [center - _FREE_HALF_WIDTH, center + _FREE_HALF_WIDTH], [lower, upper])
        barriers = np.where((tops < order[-1]) & (tops > 0), radii[tops], np.inf)[: 2 * d].reshape(2, d) * widths
        limits = np.maximum(center - barriers[0], bounds.lower), np.minimum(center + barriers[1], bounds.upper)
        confined = bool(headroom > 0 or free.any()) and bool(((upper - lower) < _REACH * widths).all())
        # In a ring, or between two wells, the centre stays: from the bottom, the middle would look like a rim.
        drops = values[0, 0] - values[: 2 * d].min(axis=1)
        is_surrounded = (drops > (values[0, 0] - floor) / 2).reshape(2, d).all(axis=0)
        bottom = np.where(free | is_surrounded, center, points[np.unravel_index(values.argmin(), values.shape)])
        if not confined or (upper - lower).min() < 1e-3 * widths.min():
            confined = False
            break
        center, widths = bottom, (upper - lower) / 10
    box = Domain(np.maximum(lower, limits[0]), np.minimum(upper, limits[1]), bounds.periodic)
    return Basin(box, Domain(*limits, bounds.periodic), free, confined)


def _thomas_fermi(
    heights: np.ndarray, volumes: np.ndarray, chemical_potential: Callable[[np.ndarray], np.ndarray]
) -> float:
    """μ above the floor at which the gas, in the local density approximation, holds all atoms."""
    densities = np.geomspace(1e-16, 1e12, 200)
    rise = np.maximum.accumulate(np.maximum(chemical_potential(densities), 0))
    if not rise[-1] > 0:
        return 0.0
    volumes, (low, high) = np.broadcast_to(volumes, heights.shape), (-25.0, 35.0)
    for _ in range(14):
        mu = np.exp((low + high) / 2)
        below = heights < mu
        atoms = np.interp(mu - heights[below], rise, densities) @ volumes[below]
        low, high = (np.log(mu), high) if atoms < 1 else (low, np.log(mu))
    return float(np.exp(high))

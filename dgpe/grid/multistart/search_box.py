"""The box of a search, which is cut down to the cloud. The polish of a minimum is in the problem's own box again."""

from dataclasses import replace

import numpy as np

from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Margins
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem

_MOST_PROBES = 2**16  # the points at which V is looked at
_ROOM = 0.02  # of an axis, that is left at each end for the wider clouds of other starts
_LEAST_SIZE = 11
_LEAST_SAVING = 0.15  # of the points, for which a cut is worth a new grid


def cut_to_cloud(
    problem: Problem, basis: Basis, densities: list[np.ndarray], negligible: float
) -> tuple[Basis, Margins] | None:
    """Take cells off both ends of each axis, where there are no atoms and where no other start could put any.

    That cannot be told along an axis on which another term than V depends.

    Args:
        densities: For each axis, the share of the atoms at each point.
        negligible: The share that may be lost at each end.
    """
    cells = []
    for axis, density, rising, has_profile in zip(
        basis.axes, densities, _rising_shares(problem, basis), problem.profile_axes
    ):
        empty = min(np.searchsorted(np.cumsum(end), negligible) for end in (density, density[::-1]))
        spare = 0 if axis.periodic or has_profile else int(min(empty - _ROOM * axis.size, rising * axis.size))
        size = good_size(max(axis.size - 2 * spare, _LEAST_SIZE), axis.periodic)
        cells.append(max(axis.size - size, 0) // 2)
    shape = np.subtract(basis.shape, 2 * np.array(cells))
    if shape.prod() > (1 - _LEAST_SAVING) * basis.size:
        return None
    lengths = cells * basis.spacings
    box = replace(basis.domain, lower=basis.domain.lower + lengths, upper=basis.domain.upper - lengths)
    return Basis(box, shape), [(-count, -count) for count in cells]


def _rising_shares(problem: Problem, basis: Basis) -> list[float]:
    """Find the share at both ends of each axis over which V rises outwards on every line, and so has no well."""
    thinning = min(1.0, (_MOST_PROBES / basis.size) ** (1 / len(basis.shape)))
    probes = Basis(basis.domain, [max(_LEAST_SIZE, int(size * thinning)) for size in basis.shape])
    table = probes.tabulate(problem.confinement)
    shares = []
    for along, size in enumerate(probes.shape, 1):
        with np.errstate(invalid="ignore"):
            slopes = np.moveaxis(np.diff(table, axis=along), along, 0).reshape(size - 1, -1)
        rises = (slopes < 0).all(axis=1) & (slopes[::-1] > 0).all(axis=1)
        shares.append(float(np.argmin(rises)) / size)
    return shares


def enclosing(first: Domain, second: Domain) -> Domain:
    """Return the smallest box that contains both."""
    return replace(first, lower=np.minimum(first.lower, second.lower), upper=np.maximum(first.upper, second.upper))


def is_cut(problem: Problem, basis: Basis) -> bool:
    """Tell whether a grid leaves out a part of the problem's box."""
    return bool((enclosing(basis.domain, problem.domain).lengths > (1 + 1e-12) * basis.domain.lengths).any())


def uncut(problem: Problem, basis: Basis, most_points: int) -> Basis:
    """Return a grid of the whole box that is as fine as a cut one, if half of `most_points` allow that."""
    box = enclosing(basis.domain, problem.domain)
    sizes = np.array(
        [axis.size + (length - axis.length) / axis.spacing for axis, length in zip(basis.axes, box.lengths)]
    )
    sizes *= min(1.0, (most_points / 2 / sizes.prod()) ** (1 / len(sizes)))
    return Basis(box, [good_size(round(size), axis.periodic) for size, axis in zip(sizes, basis.axes)])

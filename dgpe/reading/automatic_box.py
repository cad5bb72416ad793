"""The box of a problem in laboratory units whose config gives none."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from dgpe.errors import InputError
from dgpe.model.approximations.uniform import even_chemical_potential
from dgpe.model.domain import Domain
from dgpe.model.potential.basin import Basin, find_basin
from dgpe.model.potential.rotating_trap import with_barriers
from dgpe.model.problem import Problem
from dgpe.reading.checks import check_problem
from dgpe.reading.sources import Source


def with_automatic_box(problem: Problem, sources: Sequence[Source]) -> Problem:
    """Give a problem a first box, and the limits to which that may grow.

    The problem comes with the box of its harmonic trap alone. Periodic axes keep that, and so do all axes under a table
    without coordinates.
    """
    harmonic = problem.domain
    is_fixed, bounds = outer_bounds(harmonic, sources)
    is_harmonic = problem.is_basic and not sources and np.isfinite(harmonic.lengths).all()
    if is_fixed.all() or is_harmonic:
        return replace(problem, limits=bounds)

    basins = _basins(problem, bounds)
    is_flat = np.any([basin.is_flat for basin in basins], axis=0)
    is_bounded = np.isfinite(bounds.lengths)
    if not all(basin.holds_cloud for basin in basins) or ((is_flat & ~is_bounded).any() and not problem.attracts):
        _refuse(problem)
    around_clouds = [np.min([basin.box.lower for basin in basins], 0), np.max([basin.box.upper for basin in basins], 0)]
    lower, upper = np.where(is_fixed | (is_flat & is_bounded), [bounds.lower, bounds.upper], around_clouds)
    limits = Domain(
        np.max([basin.limits.lower for basin in basins], axis=0),
        np.min([basin.limits.upper for basin in basins], axis=0),
        harmonic.periodic,
    )
    # A box that is nearly symmetric is made so, since a symmetric state then stays exactly symmetric.
    half_widths = np.maximum(-lower, upper)
    is_even = (np.abs(lower + upper) < 0.5 * half_widths) & (half_widths <= np.minimum(-limits.lower, limits.upper))
    is_even[list(problem.constraints.odd)] = True
    lower, upper = np.where(is_even, [-half_widths, half_widths], [lower, upper])
    return replace(problem, domain=Domain(lower, upper, harmonic.periodic), limits=limits)


def outer_bounds(box: Domain, sources: Sequence[Source]) -> tuple[np.ndarray, Domain]:
    """Return the axes along which a box must stay as it is, and the bounds within which these potentials are known."""
    is_fixed = box.periodic | any(source.stretched for source in sources)
    extents = [np.where(is_fixed, [box.lower, box.upper], [[-np.inf], [np.inf]])]
    extents += [source.extent for source in sources if source.extent is not None]
    return is_fixed, Domain(np.max(extents, axis=0)[0], np.min(extents, axis=0)[1], box.periodic)


def _basins(problem: Problem, bounds: Domain) -> list[Basin]:
    """Find the well around the origin, for each component that has a potential or a mass of its own."""

    def confinement(component: int, points: np.ndarray) -> np.ndarray:
        return problem.confinement(points)[component]

    chemical_potential = partial(even_chemical_potential, problem.terms, problem.components)
    origin = np.zeros(problem.dimension)
    are_alike = len(problem.potentials) == 1 and np.ptp(problem.masses) == 0 and not problem.profiles
    return [
        find_basin(partial(confinement, component), chemical_potential, origin, bounds, problem.masses[component])
        for component in range(1 if are_alike else problem.components)
    ]


def _refuse(problem: Problem) -> NoReturn:
    """Where a more particular cause shows in a small box, that is the better message."""
    half_widths = np.full(problem.dimension, 5.0)
    in_small_box = replace(problem, domain=Domain(-half_widths, half_widths, problem.domain.periodic))
    check_problem(in_small_box)
    with_barriers(in_small_box)
    raise InputError(
        "No trap that holds the cloud was found around the origin, so the box cannot be derived. Give problem.domain; "
        "or check problem.trap_frequencies, any rotation, and that [problem.units] names the potential's units."
    )

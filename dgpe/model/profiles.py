"""Profiles: the functions of position inside terms, such as a coupling's strength or a vector potential.

A profile is a `Formula` in the solver's units, with its radius written out. An engine supplies its values, as for V.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError
from dgpe.formulas.expressions import Node, substituted, times
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.formulas.varying import Varying, tree_of
from dgpe.units.quantities import is_quantity
from dgpe.units.user import Units

ONE = Formula(1.0)
_PROBED_DISTANCES = (0.03, 0.3, 1, 3, 10, 100)


class Dimension(NamedTuple):
    """The powers of the energy and of the length in a quantity."""

    energies: int
    lengths: int


ENERGY = Dimension(1, 0)
VELOCITY = Dimension(1, 1)
WAVENUMBER = Dimension(0, -1)


def read_profile(
    value: float | str, key: str, kind: Dimension, dimension: int, units: Units, constants: dict[str, float | str]
) -> Formula:
    """Read a number or a formula in the user's units, or a quantity."""
    factor = units.energy**kind.energies * units.length**kind.lengths
    if isinstance(value, Varying):
        return Formula(times(factor, value.tree))
    text = value if isinstance(value, str) else repr(value)
    try:
        formula = parse_formula(text, dimension, units.constants(constants), key)
    except InputError:
        if not is_quantity(text):
            raise
        return Formula(tree_of(units.of_dimension(text, key, *kind)))
    profile = Formula(times(factor, units.in_solver_lengths(formula, dimension).tree))
    if not profile.axes and not np.isfinite(profile.tree):
        raise InputError(
            f'{key} = "{text}" is not finite. Look for a division by zero, or a root of a negative number.'
        )
    return profile


def values_at(profile: Formula, points: np.ndarray) -> np.ndarray:
    """Evaluate a profile at points (n, d), with 0 where it has no finite value."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(profile(np, points), posinf=0, neginf=0)


def restricted(profile: Formula, axes: Sequence[int], center: np.ndarray) -> Formula:
    """Return a profile on the line or plane through `center` along these axes, which are numbered anew."""
    coordinates: list[Node] = [
        ("axis", axes.index(axis)) if axis in axes else float(x) for axis, x in enumerate(center)
    ]
    return Formula(substituted(profile.tree, coordinates))


def probe_points(dimension: int) -> np.ndarray:
    """Return points (n, d) near the origin and far from it, at which profiles are compared."""
    normals = np.random.default_rng(0).normal(size=(len(_PROBED_DISTANCES), 32, dimension))
    return (np.reshape(_PROBED_DISTANCES, (-1, 1, 1)) * normals).reshape(-1, dimension)


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two arrays of values, with the probe points along their last axis, agree up to round-off."""
    sizes = np.abs(first).reshape(-1, first.shape[-1]).max(axis=0)
    return bool((np.abs(first - second) <= 1e-9 * (sizes + np.median(sizes))).all())


def is_invariant(profile: Formula, transformation: np.ndarray) -> bool:
    """Tell whether a profile is unchanged by an orthogonal map (d, d) of space."""
    points = probe_points(len(transformation))
    return are_same(values_at(profile, points), values_at(profile, points @ transformation.T))

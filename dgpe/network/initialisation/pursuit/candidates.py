"""New coordinates: those along which what is left of the residual varies most."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import Expansion, monomials, polynomial_jet, quadratic

_FIRST_WAVENUMBER = 2.0  # over the cloud's width. The envelope has taken all that is much smoother.
_RANDOM_STARTS = 192
_MOST_PAIRS = 512  # of axes, the nearest first
_ASCENTS = 8
_MOST_OVERLAP = 0.95  # the cosine between two new ridges
_SCORING_DEGREE = 7  # of the functions of a coordinate by which it is judged
_LEAST_SHARE_OF_BEST = 0.2  # that a ridge must explain
_LEAST_QUADRIC_SHARE = 0.12  # of what the new ridges leave
_MOST_AXES_FOR_A_SHAPE = 33  # beyond which the points are too few to fit a whole quadric to the residual


class Candidates(NamedTuple):
    """The coefficients of coordinates that have zero mean and unit variance over the points."""

    ridges: list[np.ndarray]
    quadrics: list[np.ndarray]


def find_candidates(
    equation: ScalarEquation,
    expansion: Expansion,
    points: np.ndarray,
    residuals: np.ndarray,
    most: int,
    random: np.random.Generator,
) -> Candidates:
    """Propose up to `most` ridges and, for what they cannot explain, a quadric."""
    d, count = points.shape
    basis = monomials(points, 2 if d <= _MOST_AXES_FOR_A_SHAPE else 1)
    residuals = residuals / np.hypot(1, residuals / (2 * np.abs(residuals).mean()))  # or a few points would decide
    residuals = _remainder(basis, residuals)

    ridges = [_Coordinate.of(one, points) for one in _ridge_shapes(equation, points, residuals, most, random)]
    shares = [_explained_share(ridge.values, residuals) for ridge in ridges]
    by_chance = 2 * (d + _SCORING_DEGREE) / count
    least = max(_LEAST_SHARE_OF_BEST * max(shares), by_chance)
    ridges = [ridge for ridge, share in zip(ridges, shares) if share > least]
    if ridges:
        residuals = _remainder(np.vstack([_functions_of(ridge.values) for ridge in ridges]), residuals)

    quadrics = [_Coordinate.of(one, points) for one in _quadric_shapes(equation, expansion, points, basis, residuals)]
    best = max(quadrics, key=lambda quadric: _explained_share(quadric.values, residuals))
    is_worth_it = _explained_share(best.values, residuals) > _LEAST_QUADRIC_SHARE
    return Candidates([ridge.coefficients for ridge in ridges], [best.coefficients] if is_worth_it else [])


class _Coordinate(NamedTuple):
    coefficients: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, shape: np.ndarray, points: np.ndarray) -> "_Coordinate":
        """Shift and scale a polynomial to zero mean and unit variance."""
        values = np.asarray(polynomial_jet(shape, points, np.eye(len(points))).values)
        coefficients = shape - values.mean() * np.eye(1, len(shape))[0]
        return cls(coefficients / values.std(), (values - values.mean()) / values.std())


def _functions_of(values: np.ndarray) -> np.ndarray:
    return np.polynomial.chebyshev.chebvander(values / np.hypot(2, values), _SCORING_DEGREE).T


def _regression(functions: np.ndarray, values: np.ndarray) -> np.ndarray:
    overlaps = functions @ functions.T
    return np.linalg.solve(overlaps + 1e-9 * np.diag(np.diag(overlaps)), functions @ values)


def _remainder(functions: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return residuals - _regression(functions, residuals) @ functions


def _explained_share(values: np.ndarray, residuals: np.ndarray) -> float:
    return float(1 - np.mean(_remainder(_functions_of(values), residuals) ** 2) / np.mean(residuals**2))


def _distinct(vectors: np.ndarray, most: int) -> np.ndarray:
    """Keep the first vectors that are not parallel to an earlier one."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    is_repeat = np.triu(np.abs(units @ units.T) > _MOST_OVERLAP, 1).any(axis=0)
    return vectors[~is_repeat][:most]


def _ridge_shapes(
    equation: ScalarEquation, points: np.ndarray, residuals: np.ndarray, count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Climb to the peaks of the residual's spectrum: from the box's axes, pairs of them, the cloud's, and at random.

    Under a Gaussian cloud of unit covariance each peak is a Gaussian too, so a step of ∇log|F| leads to its top.
    """
    d = equation.dimension
    variances, principal_axes = np.linalg.eigh(np.atleast_2d(np.cov(points)))
    to_standard = principal_axes.T / np.sqrt(variances)[:, None]
    standard = to_standard @ (points - points.mean(axis=1, keepdims=True))
    axes = equation.colouring @ np.linalg.inv(to_standard)
    pairs = [(axis, axis + gap) for gap in range(1, d) for axis in range(d - gap)][:_MOST_PAIRS]
    of_pairs = [axes[first] + sign * axes[second] for first, second in pairs for sign in (-1, 1)]
    starts = np.vstack([axes, *of_pairs, np.linalg.svd(axes)[2], random.normal(size=(_RANDOM_STARTS, d))])
    wavevectors = _FIRST_WAVENUMBER * starts / np.linalg.norm(starts, axis=1, keepdims=True)
    for _ in range(_ASCENTS):
        powers, steps = equation.periodogram(wavevectors, standard, residuals)
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        wavevectors = (wavevectors + 0.7 * steps / np.maximum(lengths, 1))[np.argsort(-powers)]
        wavevectors = _distinct(wavevectors, max(3 * count + 16, len(powers) // 2))
    return [np.append(0, wavevector @ to_standard) for wavevector in wavevectors[:count]]


def _quadric_shapes(
    equation: ScalarEquation, expansion: Expansion, points: np.ndarray, basis: np.ndarray, residuals: np.ndarray
) -> list[np.ndarray]:
    """List the envelope, the distance from where the residual is large, and three quadrics fitted to the residual.

    Those are the one that follows its size, and the two whose squares follow it most, with either sign.
    """
    metric = equation.colouring.T @ equation.colouring
    middle = points @ residuals**2 / (residuals @ residuals)
    shapes = [expansion.envelope, quadratic(0, -metric @ middle, metric)]
    if len(points) > _MOST_AXES_FOR_A_SHAPE:
        return shapes
    extremes = eigh(basis * residuals @ basis.T, basis * (1 + (points**2).mean(axis=0)) @ basis.T)[1].T[[0, -1]]
    return [*shapes, _regression(basis, np.abs(residuals)), *extremes]

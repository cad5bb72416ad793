"""The small eigenproblems: which combinations of some vectors are nearest to the modes that are wanted.

A mode is **ordinary** if its frequency is real and its energy positive. Each negative direction of M gives rise to an
**anomalous** one: of negative energy, or with a complex frequency. A subspace that holds all negative directions has
all of those, and bounds the ordinary frequencies from above.
"""

from typing import NamedTuple

import numpy as np

_DEPENDENT = 1e-10  # the square of the share of a vector that the others do not span, below which it is left out
_SAME = 1e-8  # the relative distance of frequencies that only round-off has split
_ROUND_OFF = 1e-14  # of an eigenvalue of M, over the largest
MIRROR_SIGNS = np.reshape([1.0, -1.0, 1.0], (3, 1, 1))  # on each matrix of a projection, under (u, v) → (v̄, ū)


class Projection(NamedTuple):
    """The matrices of the overlaps, of σ and of M, between some vectors."""

    gram: np.ndarray
    sigma: np.ndarray
    operator: np.ndarray


class Ritz(NamedTuple):
    """The chosen combinations, each of unit length."""

    coefficients: np.ndarray  # a column for each; the anomalous ones first
    anomalous: int
    values: np.ndarray  # the frequency, or the eigenvalue of M, that each belongs to
    rates: np.ndarray  # Λ in MX = σXΛ, or in MX = XΛ. It is diagonal but for the complex pairs of a real block.
    conditions: np.ndarray  # by which an error of M, or the square of one of the vector, is amplified in the value
    is_definite: bool  # whether M is positive on all combinations
    uncertainty: float = 0.0  # of M, with its round-off

    @property
    def noise(self) -> np.ndarray:
        """The error that each value has from the uncertainty of M."""
        return self.uncertainty * self.conditions


def _orthonormal(gram: np.ndarray) -> np.ndarray:
    squares = gram.diagonal().real
    scales = np.where(squares > 0, 1 / np.sqrt(np.maximum(squares, 1e-300)), 0)
    shares, directions = np.linalg.eigh(gram * np.outer(scales, scales))
    is_kept = shares > _DEPENDENT
    return scales[:, None] * directions[:, is_kept] / np.sqrt(shares[is_kept])


def _between(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    projected = columns.conj().T @ matrix @ columns
    return (projected + projected.conj().T) / 2


def lowest_curvatures(projection: Projection, positive: int) -> Ritz:
    """Choose the eigenvectors of M itself: all negative ones, and so many of the lowest others."""
    basis = _orthonormal(projection.gram)
    values, vectors = np.linalg.eigh(_between(basis, projection.operator))
    negative = int((values < 0).sum())
    values = values[: negative + positive]
    return Ritz(
        basis @ vectors[:, : len(values)], negative, values, np.diag(values), np.ones(len(values)), not negative
    )


def _without_null_space(operator: np.ndarray, uncertainty: float) -> np.ndarray:
    """Raise the eigenvalues that cannot be told from zero to the size of their uncertainty.

    A vector with Mz = 0 has no frequency of its own, so round-off would decide whether it is chosen. Such are the
    relative phase of two wells that no atom tunnels between, and a level that is degenerate with the state's.
    """
    curvatures, directions = np.linalg.eigh(operator)
    is_null = np.abs(curvatures) < uncertainty
    null_space = directions[:, is_null]
    return operator + null_space * (uncertainty - curvatures[is_null]) @ null_space.conj().T


def _is_mirror_image(values: np.ndarray) -> np.ndarray:
    """Mark each frequency ω with Re ω < 0 whose partner −ω̄ is among the others. One that only grows is its own."""
    distances = np.abs(values[:, None] + values.conj()).min(axis=1)
    return (values.real < -_SAME * np.abs(values)) & (distances < np.abs(values.real))


def lowest_modes(projection: Projection, ordinary: int, uncertainty: float) -> Ritz:
    """Choose one of each pair of anomalous vectors, and so many of the lowest ordinary modes.

    Args:
        uncertainty: The size of the error of M, in units of energy.
    """
    basis = _orthonormal(projection.gram)
    sigma = _between(basis, projection.sigma)
    operator = _between(basis, projection.operator)
    uncertainty += _ROUND_OFF * float(np.abs(operator).max())
    operator = _without_null_space(operator, uncertainty)
    values, vectors = eigenpairs(sigma, operator)
    norms = (vectors.conj() * (sigma @ vectors)).sum(axis=0).real
    is_anomalous = (values.imag != 0) | (values.real * norms < 0)
    by_size = np.argsort(np.abs(values.real), kind="stable")
    lowest = by_size[(~is_anomalous & (norms > 0))[by_size]][:ordinary]
    is_definite = not is_anomalous.any()
    is_anomalous &= ~_is_mirror_image(values)
    chosen = np.concatenate([by_size[is_anomalous[by_size]], lowest])
    values = values[chosen]
    vectors = vectors[:, chosen]
    if not np.iscomplexobj(operator):  # the vectors of ω and ω̄ are each other's conjugates
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    pairings = _between(vectors, sigma)
    rates = np.linalg.lstsq(pairings, _between(vectors, operator), rcond=None)[0]
    conditions = 1 / np.linalg.norm(pairings, axis=0)
    return Ritz(basis @ vectors, int(is_anomalous.sum()), values, rates, conditions, is_definite, uncertainty)


def eigenpairs(sigma: np.ndarray, operator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve operator·c = ω sigma·c for its finite ω. Vectors of one real frequency are orthogonal under sigma."""
    from scipy.linalg import eig

    curvatures, directions = np.linalg.eigh(operator)
    if curvatures[0] > _SAME * np.abs(curvatures).mean() ** 0.5 * abs(curvatures[len(curvatures) // 4]) ** 0.5:
        whitening = directions / np.sqrt(curvatures)
        inverses, vectors = np.linalg.eigh(_between(whitening, sigma))
        return 1 / inverses[inverses != 0] + 0j, whitening @ vectors[:, inverses != 0]
    with np.errstate(all="ignore"):
        values, vectors = eig(operator, sigma)
    vectors = vectors[:, np.isfinite(values)] + 0j
    values = values[np.isfinite(values)]
    margins = _SAME * np.abs(values) + 1e-13 * np.abs(curvatures).max()
    real = np.flatnonzero(np.abs(values.imag) < margins)
    real = real[np.argsort(values.real[real])]
    for cluster in np.split(real, 1 + np.flatnonzero(np.diff(values.real[real]) > margins[real[1:]])):
        span = vectors[:, cluster]
        if not np.iscomplexobj(operator):
            span = np.hstack([span.real, span.imag])
        span = np.linalg.svd(span, full_matrices=False)[0][:, : len(cluster)]
        vectors[:, cluster] = span @ np.linalg.eigh(_between(span, sigma))[1]
        values[cluster] = values.real[cluster]
    return values, vectors

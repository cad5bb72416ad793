"""Vortices in a plane."""

import numpy as np

# Of the smoothing over the cores, in the solver's unit of length, unless that would not suit the cloud.
_SMOOTHING = 0.7


def windings(psi: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """The phase's winding round each cell between the points, where the smoothed density is above 5% of its peak."""
    from scipy.ndimage import gaussian_filter

    density, spacings = np.abs(psi) ** 2, np.array([line[1] - line[0] for line in lines])
    marginals = zip((density.sum(axis=1), density.sum(axis=0)), lines)
    size = min(np.sqrt(np.cov(line, aweights=marginal, ddof=0)) for marginal, line in marginals)
    smooth = gaussian_filter(density, np.clip(_SMOOTHING, size / 12, size) / spacings)
    return turns(psi) * ((smooth[1:, 1:] + smooth[:-1, :-1]) / 2 > 0.05 * smooth.max())


def turns(psi: np.ndarray) -> np.ndarray:
    """Of the phase, round each cell between the points."""
    along_x, along_y = np.angle(psi[1:] * psi[:-1].conj()), np.angle(psi[:, 1:] * psi[:, :-1].conj())
    return np.rint((along_x[:, :-1] + along_y[1:] - along_x[:, 1:] - along_y[:-1]) / (2 * np.pi)).astype(int)

"""What a guess says about the phase of ψ: its vortex cores, its currents, its stripes, and the components' signs."""

import numpy as np

from dgpe.config.schema import Scales
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.results.vortices import turns

_SIDE = 256
_FAINTEST = 3e-6  # the density, over its peak, below which a core costs less energy than the network resolves


def _slice(
    guess: Guess, domain: Domain, scales: Scales, axes: list[int], odd: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return coordinates along the axes, and ψ (C, …) through the cloud's centre, but off the nodes of odd axes."""
    center = np.array(scales.center)
    widths = np.sqrt(np.diag(scales.covariance))
    lower = np.maximum(center - 5 * widths, domain.lower)
    upper = np.minimum(center + 5 * widths, domain.upper)
    lower, upper = np.where(domain.periodic, [domain.lower, domain.upper], [lower, upper])
    lines = [lower[axis] + (upper - lower)[axis] * (np.arange(_SIDE) + 0.4871) / _SIDE for axis in axes]
    through = center + np.isin(np.arange(len(center)), odd) * np.minimum(widths, domain.lengths / 4)
    points = np.tile(domain.wrap(through), (_SIDE ** len(axes), 1))
    points[:, axes] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return lines, guess(points).reshape(-1, *(_SIDE,) * len(axes))


def find_cores(
    guess: Guess, domain: Domain, scales: Scales, planes: tuple[int, ...], odd: tuple[int, ...]
) -> np.ndarray:
    """Locate the vortices, as `AnsatzConstants.cores`.

    Their number is rounded up, so similar patterns share a program.
    """
    from scipy.ndimage import uniform_filter

    of_plane = {}
    for index, plane in enumerate(planes):
        lines, components = _slice(guess, domain, scales, [2 * plane, 2 * plane + 1], odd)
        for j, psi in enumerate(components):
            around = uniform_filter(np.abs(psi) ** 2, 9)[1:, 1:]
            charges = turns(psi + 0j)
            cells = np.nonzero(charges * (around > _FAINTEST * (np.abs(components) ** 2).max()))
            places = [
                (line[cell] + line[cell + 1]) / 2 - scales.center[2 * plane + i]
                for i, (line, cell) in enumerate(zip(lines, cells))
            ]
            of_plane[j, index] = np.column_stack([*places, charges[cells]])
    cores = np.zeros((len(components), len(planes), 4 * -(-max(map(len, of_plane.values())) // 4), 3))
    for place, rows in of_plane.items():
        cores[place][: len(rows)] = rows
    return cores


def find_waves(
    guess: Guess, domain: Domain, scales: Scales, axis: int, odd: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """Return each component's strongest wavenumber along an axis, and that of the stripes, or 0 without any."""
    (line,), psi = _slice(guess, domain, scales, [axis], odd)
    size = _SIDE * (1 if domain.periodic[axis] else 32)
    wavenumbers = 2 * np.pi * np.fft.fftfreq(size, line[1] - line[0])
    powers = np.abs(np.fft.fft(psi, size)) ** 2
    total = powers.sum(axis=0)
    strongest = wavenumbers[powers.sum(axis=0).argmax()]
    opposite = (total * (wavenumbers * strongest < 0)).argmax()
    striped = total[opposite] > max(1e-2 * total.max(), total[opposite - 1], total[(opposite + 1) % size])
    return wavenumbers[powers.argmax(axis=1)], float(abs(strongest - wavenumbers[opposite])) if striped else 0.0

"""The plane waves in a potential, in any dimension.

Along a line, a wave a·exp(ik·r) is a peak in the Fourier transform, and the transform of ∇V over that of V at the
peak is ik: the whole wavevector. Candidates from many lines are then polished and chosen by least squares.
"""

import numpy as np

from dgpe.model.domain import Domain
from dgpe.model.wells import PROBE_SIZE, Probe

_LINE_POINTS = 512


def find_wavevectors(domain: Domain, probe: Probe, lower: np.ndarray, upper: np.ndarray, unit: float) -> np.ndarray:
    """Find V's wavevectors (m, d) between `lower` and `upper`, for waves that matter on the energy scale `unit`."""
    d = domain.dimension
    random = np.random.default_rng(0)
    candidates = _candidates(probe, lower, upper, unit, random)
    if not len(candidates) and not domain.periodic.any():
        return candidates
    fundamentals = 2 * np.pi / domain.lengths
    points = lower + (upper - lower) * random.random((4 * PROBE_SIZE, d))
    # The fit is to ∇V, in which a harmonic trap is only d + 1 columns in any dimension.
    slopes = probe(points)[1]
    offsets = points - (lower + upper) / 2
    modes = _lowest_modes(domain, offsets, slopes)
    candidates = np.concatenate([candidates, modes])
    scaled = (offsets / (upper - lower))[:, domain.wall_axes]
    cubic = [scaled**2, scaled**3]
    if scaled.shape[1] > 1:
        cubic.append(scaled * (scaled**2).sum(axis=1, keepdims=True))
    trend = np.linalg.qr(np.column_stack([np.ones(len(points)), scaled, *cubic]))[0]

    def detrended(columns: np.ndarray) -> np.ndarray:
        return columns - trend @ (trend.T @ columns)

    remainder = detrended(slopes)
    chosen: list[np.ndarray] = []
    while len(candidates) and len(chosen) < 16 + 2 * d:
        along = remainder @ (candidates / np.linalg.norm(candidates, axis=1, keepdims=True)).T
        best = np.abs((np.exp(1j * offsets @ candidates.T) * along).sum(axis=0)).argmax()
        wavevector = candidates[best]
        candidates = np.delete(candidates, best, axis=0)
        if not any(np.array_equal(wavevector, mode) for mode in modes):
            wavevector = _polish(wavevector, offsets, remainder)
        wavevector = np.where(domain.periodic, np.round(wavevector / fundamentals) * fundamentals, wavevector)
        size = np.linalg.norm(wavevector)
        if np.abs(wavevector) @ (upper - lower) < 2 * np.pi - 1e-6:
            continue
        waves = detrended(np.column_stack([np.cos(offsets @ wavevector), np.sin(offsets @ wavevector)]))
        along = remainder @ wavevector / size
        fitted = waves @ np.linalg.lstsq(waves, along)[0]
        if fitted.std() < max(1e-3 * unit * size, 0.15 * along.std()):
            break
        remainder -= np.outer(fitted, wavevector / size)
        if not any(_alike(wavevector, other, upper - lower) for other in chosen):
            chosen.append(wavevector)
    return np.reshape(chosen, (-1, d))


def _lowest_modes(domain: Domain, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Waves that fit once round one periodic axis, and the strongest round two. On a line they look like a trend."""
    axes = domain.periodic_axes
    units = np.diag(2 * np.pi / domain.lengths)[axes]
    waves = np.exp(1j * offsets @ units.T)
    first, second = np.triu_indices(len(axes), 1)
    strengths = [np.abs((waves * slopes[:, axes]).T @ other)[first, second] for other in (waves, waves.conj())]
    pairs = np.concatenate([units[first] + units[second], units[first] - units[second]])
    return np.concatenate([units, pairs[np.argsort(-np.concatenate(strengths), kind="stable")[: 2 * len(axes)]]])


def _alike(first: np.ndarray, second: np.ndarray, extent: np.ndarray) -> bool:
    return bool(min(np.linalg.norm((first - sign * second) * extent) for sign in (1, -1)) < np.pi)


def _candidates(
    probe: Probe, lower: np.ndarray, upper: np.ndarray, unit: float, random: np.random.Generator
) -> np.ndarray:
    d = len(lower)
    extent = upper - lower
    # Lines parallel to each axis, and slanted ones, which separate waves that share a component.
    starts, ends = random.random((2, 2 * d + 16, d))
    ends[: 2 * d] = starts[: 2 * d]
    lines = np.arange(len(starts))
    starts[lines, lines % d] = 0
    ends[lines, lines % d] = 1
    t = (np.arange(_LINE_POINTS) + 0.5) / _LINE_POINTS
    window = np.sin(np.pi * t) ** 2
    trend = np.linalg.qr(np.vander(2 * t - 1, 5) * window[:, None])[0]
    candidates: list[np.ndarray] = []
    for pair in np.stack([starts, ends], axis=1).reshape(-1, PROBE_SIZE // _LINE_POINTS, 2, d):
        points = lower + extent * (pair[:, :1] + t[:, None] * (pair[:, 1:] - pair[:, :1]))
        for signal in np.column_stack(probe(points.reshape(-1, d))).reshape(len(pair), _LINE_POINTS, d + 1):
            signal = (signal - signal.mean(axis=0)) * window[:, None]
            spectrum = np.fft.rfft(signal - trend @ (trend.T @ signal), 4 * _LINE_POINTS, axis=0)
            height = np.abs(spectrum[:, 0]) * 4 / _LINE_POINTS
            peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
            for peak in sorted(peaks[height[peaks] > 2e-3 * unit], key=lambda peak: -height[peak])[:4]:
                wavevector = (spectrum[peak, 1:] / spectrum[peak, 0]).imag
                if np.abs(wavevector) @ extent > np.pi and not any(_alike(wavevector, k, extent) for k in candidates):
                    candidates.append(wavevector)
    return np.reshape(candidates[: 32 + 4 * d], (-1, d))


def _polish(wavevector: np.ndarray, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps on the wavevector, for the best fit of one wave to the slopes along it."""
    for _ in range(6):
        along = slopes @ wavevector / np.linalg.norm(wavevector)
        cosine = np.cos(offsets @ wavevector)
        sine = np.sin(offsets @ wavevector)
        a, b = np.linalg.lstsq(np.column_stack([cosine, sine]), along)[0]
        columns = np.column_stack([cosine, sine, (b * cosine - a * sine)[:, None] * offsets])
        step = np.linalg.lstsq(columns, along)[0][2:]
        wavevector = wavevector + step / max(1, np.std(offsets @ step))
    return wavevector

"""The plane waves in a potential, in any dimension.

Along a line, a wave a·exp(ik·r) is a peak in the Fourier transform, and the transform of ∇V over that of V at the
peak is ik: the whole wavevector. Candidates from many lines are then polished and chosen by least squares.
"""

import numpy as np

from dgpe.model.domain import Domain
from dgpe.model.potential.wells import PROBE_SIZE, Probe

_LINE_POINTS = 512
_PADDING = 4  # of a line's transform, which places its peaks more finely
_PEAKS_PER_LINE = 4
_FAINTEST_PEAK = 2e-3  # the amplitude of a candidate, over the energy scale
_FAINTEST_WAVE = 1e-3  # the same for its fit to the whole region
_LEAST_SHARE = 0.15  # of what is left of the slope along it, that a wave must explain
_POLISHING_STEPS = 6


def find_wavevectors(domain: Domain, probe: Probe, lower: np.ndarray, upper: np.ndarray, unit: float) -> np.ndarray:
    """Find V's wavevectors (m, d) between `lower` and `upper`, for waves that matter on the energy scale `unit`."""
    d = domain.dimension
    extent = upper - lower
    random = np.random.default_rng(0)
    candidates = _candidates(probe, lower, upper, unit, random)
    if not len(candidates) and not domain.periodic.any():
        return candidates
    points = lower + extent * random.random((4 * PROBE_SIZE, d))
    offsets = points - (lower + upper) / 2
    # The fit is to ∇V, in which a harmonic trap is only d + 1 columns in any dimension.
    slopes = probe(points)[1]
    lowest_modes = _lowest_modes(domain, offsets, slopes)
    candidates = np.concatenate([candidates, lowest_modes])
    trend = _trend((offsets / extent)[:, domain.wall_axes])
    remainder = slopes - trend @ (trend.T @ slopes)

    chosen: list[np.ndarray] = []
    while len(candidates) and len(chosen) < 16 + 2 * d:
        strongest = _strengths(candidates, offsets, remainder).argmax()
        wavevector = candidates[strongest]
        candidates = np.delete(candidates, strongest, axis=0)
        if not any(np.array_equal(wavevector, mode) for mode in lowest_modes):
            wavevector = _commensurate(_polish(wavevector, offsets, remainder), domain)
        if np.abs(wavevector) @ extent < 2 * np.pi - 1e-6:  # less than a period, which is a trend
            continue
        wavenumber = np.linalg.norm(wavevector)
        along = remainder @ wavevector / wavenumber
        waves = np.column_stack([np.cos(offsets @ wavevector), np.sin(offsets @ wavevector)])
        waves -= trend @ (trend.T @ waves)
        fitted = waves @ np.linalg.lstsq(waves, along)[0]
        if fitted.std() < max(_FAINTEST_WAVE * unit * wavenumber, _LEAST_SHARE * along.std()):
            break
        # Up to three dimensions even the waves of a bump are useful features. Above, they only cost.
        if d > 3 and not wavevector[domain.periodic].any() and _is_local(along, fitted):
            continue
        remainder -= np.outer(fitted, wavevector / wavenumber)
        if not any(_alike(wavevector, other, extent) for other in chosen):
            chosen.append(wavevector)
    return np.reshape(chosen, (-1, d))


def _is_local(slopes: np.ndarray, wave: np.ndarray) -> bool:
    """Tell whether a wave fits the slopes in a few places only, and spoils them everywhere else."""
    return bool(np.abs(slopes - wave).mean() > np.abs(slopes).mean())


def _trend(coordinates: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the slopes of a trap without waves, at points (n, axes with walls)."""
    columns = [np.ones(len(coordinates)), coordinates, coordinates**2, coordinates**3]
    if coordinates.shape[1] > 1:
        columns.append(coordinates * (coordinates**2).sum(axis=1, keepdims=True))
    return np.linalg.qr(np.column_stack(columns))[0]


def _strengths(wavevectors: np.ndarray, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return, for each wavevector, the size of the Fourier coefficient of the slope along it."""
    along = slopes @ (wavevectors / np.linalg.norm(wavevectors, axis=1, keepdims=True)).T
    phases = (offsets @ wavevectors.T).astype(np.float32)
    return np.hypot((np.cos(phases) * along).sum(axis=0), (np.sin(phases) * along).sum(axis=0))


def _commensurate(wavevector: np.ndarray, domain: Domain) -> np.ndarray:
    fundamentals = 2 * np.pi / domain.lengths
    return np.where(domain.periodic, np.round(wavevector / fundamentals) * fundamentals, wavevector)


def _lowest_modes(domain: Domain, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """List the waves that fit once round one periodic axis, and the strongest round two. A line shows only a trend."""
    axes = domain.periodic_axes
    units = np.diag(2 * np.pi / domain.lengths)[axes]
    waves = np.exp(1j * offsets @ units.T)
    first, second = np.triu_indices(len(axes), 1)
    strengths = [np.abs((waves * slopes[:, axes]).T @ other)[first, second] for other in (waves, waves.conj())]
    pairs = np.concatenate([units[first] + units[second], units[first] - units[second]])
    return np.concatenate([units, pairs[np.argsort(-np.concatenate(strengths), kind="stable")[: 2 * len(axes)]]])


def _alike(first: np.ndarray, second: np.ndarray, extent: np.ndarray) -> bool:
    """Tell whether two waves stay in step over a region of this extent."""
    return bool(min(np.linalg.norm((first - sign * second) * extent) for sign in (1, -1)) < np.pi)


def _candidates(
    probe: Probe, lower: np.ndarray, upper: np.ndarray, unit: float, random: np.random.Generator
) -> np.ndarray:
    """Collect the wavevectors of the peaks along lines: parallel to each axis, and slanted.

    The slanted ones separate waves that share a component.
    """
    d = len(lower)
    extent = upper - lower
    starts, ends = random.random((2, 2 * d + 16, d))
    ends[: 2 * d] = starts[: 2 * d]
    lines = np.arange(len(starts))
    starts[lines, lines % d] = 0
    ends[lines, lines % d] = 1
    fractions = (np.arange(_LINE_POINTS)[:, None] + 0.5) / _LINE_POINTS
    points = lower + extent * (starts[:, None] + fractions * (ends - starts)[:, None])
    signals = np.column_stack(probe(points.reshape(-1, d))).reshape(len(lines), _LINE_POINTS, d + 1)

    window = np.sin(np.pi * fractions) ** 2
    trend = np.linalg.qr(np.vander(2 * fractions[:, 0] - 1, 5) * window)[0]
    candidates: list[np.ndarray] = []
    for signal in signals:
        windowed = (signal - signal.mean(axis=0)) * window
        for wavevector in _peaks(windowed - trend @ (trend.T @ windowed), unit):
            is_new = not any(_alike(wavevector, other, extent) for other in candidates)
            if is_new and np.abs(wavevector) @ extent > np.pi:
                candidates.append(wavevector)
    return np.reshape(candidates[: 32 + 4 * d], (-1, d))


def _peaks(signal: np.ndarray, unit: float) -> np.ndarray:
    """Return the wavevectors of the highest peaks, from V and ∇V along a line, as windowed columns."""
    spectrum = np.fft.rfft(signal, _PADDING * _LINE_POINTS, axis=0)
    amplitudes = np.abs(spectrum[:, 0]) * 4 / _LINE_POINTS
    inner = amplitudes[1:-1]
    peaks = 1 + np.flatnonzero((inner > amplitudes[:-2]) & (inner >= amplitudes[2:]) & (inner > _FAINTEST_PEAK * unit))
    highest = peaks[np.argsort(-amplitudes[peaks], kind="stable")[:_PEAKS_PER_LINE]]
    return (spectrum[highest, 1:] / spectrum[highest, :1]).imag


def _polish(wavevector: np.ndarray, offsets: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Take Gauss-Newton steps on the wavevector, for the best fit of one wave to the slopes along it."""
    for _ in range(_POLISHING_STEPS):
        along = slopes @ wavevector / np.linalg.norm(wavevector)
        cosine = np.cos(offsets @ wavevector)
        sine = np.sin(offsets @ wavevector)
        a, b = np.linalg.lstsq(np.column_stack([cosine, sine]), along)[0]
        columns = np.column_stack([cosine, sine, (b * cosine - a * sine)[:, None] * offsets])
        step = np.linalg.lstsq(columns, along)[0][2:]
        wavevector = wavevector + step / max(1, np.std(offsets @ step))
    return wavevector

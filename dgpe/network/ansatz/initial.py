"""The ansatz's first parameters and constants, and a wider network that computes the same. All is done on the host."""

import numpy as np

from dgpe.arrays import Array
from dgpe.config.schema import Scales
from dgpe.model.domain import Domain
from dgpe.network.ansatz.modules import factor_scales
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.ansatz.wavefunction import Wavefunction


def initial_parameters(wavefunction: Wavefunction, random: np.random.Generator) -> np.ndarray:
    """Draw parameters for which each amplitude is the first envelope with its wall factor, and all else is zero."""
    shapes = list(wavefunction.shapes.items()) * wavefunction.structure.channels
    return np.concatenate([_draw(wavefunction, name, shape, random).ravel() for name, shape in shapes])


def _draw(
    wavefunction: Wavefunction, name: tuple[str, ...], shape: tuple[int, ...], random: np.random.Generator
) -> np.ndarray:
    match name[-1]:
        case "factor":
            return np.eye(shape[0]) * 0.5**0.5
        case "concentration":
            return np.full(shape, 0.5)
        case "quadratic":
            return random.normal(1, 0.7, shape)
        case "bias":
            return random.normal(0, 0.3, shape)
        case "kernel" if name[-2] == "hidden_00":
            # The squares start with a large share, as a trapped cloud is nearly a function of them alone.
            squares = wavefunction.settings.quadratic_features
            d = len(wavefunction.periodic)
            rows = np.full(shape[0], (shape[0] - squares) ** -0.5 * (min(1, max(2 / d, 0.25)) if squares else 1))
            rows[shape[0] - squares :] = 0.5 * max(squares, 1) ** -0.5
            return random.normal(size=shape) * rows[:, None]
        case "kernel":
            return random.normal(0, shape[0] ** -0.5, shape)
    return np.zeros(shape)


def widened(parameters: Array, old: Wavefunction, new: Wavefunction, random: np.random.Generator) -> np.ndarray:
    """Return parameters for a wider network with the same ψ.

    The new units are fed as at the start, and feed only each other.
    """
    pieces = []
    start = 0
    for name, shape in list(old.shapes.items()) * old.structure.channels:
        piece = _draw(new, name, new.shapes[name], random)
        size = int(np.prod(shape))
        if name[-1] == "kernel":
            piece[:, : shape[1]] = 0
        piece[tuple(map(slice, shape))] = parameters[start : start + size].reshape(shape)
        pieces.append(piece.ravel())
        start += size
    return np.concatenate(pieces).astype(parameters.dtype)


def with_learned_terms(
    parameters: Array,
    wavefunction: Wavefunction,
    whitening: Array,
    envelope: np.ndarray,
    ridge_amplitudes: np.ndarray,
    quadric_amplitudes: np.ndarray,
) -> np.ndarray:
    """Give one untrained channel between walls these profiles, and the envelope ½ x̃ᵀAx̃, with x̃ = (x, 1)."""
    colouring = np.linalg.inv(np.transpose(whitening))
    factor = np.linalg.cholesky(-colouring.T @ envelope[:-1, :-1] @ colouring)
    values: dict[tuple[str, ...], np.ndarray] = {
        ("envelope", "factor"): factor / np.where(factor, factor_scales(len(factor)), 1),
        ("learned", "tilt"): envelope[-1, :-1] @ colouring,
        ("learned", "of_ridges"): ridge_amplitudes,
        ("learned", "of_quadrics"): quadric_amplitudes,
        ("network", "offset"): envelope[-1, -1] / 2,
    }
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in wavefunction.shapes.values()])
    pieces = dict(zip(wavefunction.shapes, np.split(np.asarray(parameters), ends[:-1])))
    pieces |= {name: np.ravel(value) for name, value in values.items() if name in pieces}
    return np.concatenate(list(pieces.values())).astype(parameters.dtype)


def initial_constants(
    wavefunction: Wavefunction, scales: Scales, bandwidth: float, box: Domain, random: np.random.Generator
) -> AnsatzConstants:
    """Choose the constants that follow from the scales. Pairs, learned coordinates, currents and cores stay blank.

    Wavevectors beyond those of V are random, with the standard deviation 2π·`bandwidth`.
    """
    blank = wavefunction.blank_constants()
    covariance = np.array(scales.covariance)
    d = box.dimension
    variances, directions = np.linalg.eigh(covariance[np.ix_(box.wall_axes, box.wall_axes)])
    fundamentals = 2 * np.pi / box.lengths

    wavevectors = random.normal(0, 2 * np.pi * bandwidth, blank.wavevectors.T.shape)
    of_potential = np.reshape(scales.wavevectors, (-1, d))[: len(wavevectors)]
    wavevectors[: len(of_potential)] = of_potential
    return blank._replace(
        whitening=directions / np.sqrt(variances),
        angular_widths=(np.sqrt(np.diag(covariance)) * fundamentals)[box.periodic],
        wavevectors=np.where(box.periodic, np.round(wavevectors / fundamentals) * fundamentals, wavevectors).T,
        wall_steepness=np.full(len(variances), scales.energy**0.5),
        healing=np.array(healing_length(scales)),
        box=box,
    )


def healing_length(scales: Scales) -> float:
    """Return the length ξ of the mean field in a dense cloud, which is the cloud's own width in a dilute one."""
    return float((max(len(scales.center), 2) / (2 * scales.energy)) ** 0.5)

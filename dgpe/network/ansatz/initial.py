"""The ansatz's first parameters and constants, and a wider network that computes the same. All is done on the host."""

import numpy as np

from dgpe.arrays import Array
from dgpe.config.schema import Scales
from dgpe.model.domain import Domain
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.modules import factor_scales
from dgpe.network.ansatz.structure import AnsatzConstants


def initial_parameters(wavefunction: Ansatz, random: np.random.Generator) -> np.ndarray:
    """Draw the parameters of an untrained network."""
    names = list(wavefunction.shapes) * wavefunction.networks
    return np.concatenate([wavefunction.draw(name, random).ravel() for name in names])


def widened(parameters: Array, old: Ansatz, new: Ansatz, random: np.random.Generator) -> np.ndarray:
    """Return parameters for a wider network with the same ψ.

    The new units are fed as at the start, and feed only each other.
    """
    pieces = []
    start = 0
    for name, shape in list(old.shapes.items()) * old.networks:
        piece = new.draw(name, random)
        size = int(np.prod(shape))
        if name[-1] == "kernel":
            piece[:, : shape[1]] = 0
        piece[tuple(map(slice, shape))] = parameters[start : start + size].reshape(shape)
        pieces.append(piece.ravel())
        start += size
    return np.concatenate(pieces).astype(parameters.dtype)


def with_learned_terms(
    parameters: Array,
    wavefunction: Ansatz,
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
    wavefunction: Ansatz, scales: Scales, bandwidth: float, box: Domain, random: np.random.Generator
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

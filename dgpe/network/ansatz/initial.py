"""The first parameters and frame, and a wider network that computes the same. All on the host."""

from typing import Any

import numpy as np

from dgpe.config.schema import Scales
from dgpe.model.domain import Domain
from dgpe.network.ansatz.form import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction


def initial_parameters(wavefunction: Wavefunction, random: np.random.Generator) -> np.ndarray:
    """Those for which an amplitude is the first envelope with the wall factor, and any other channel is zero."""
    shapes = list(wavefunction.shapes.items()) * wavefunction.form.channels
    return np.concatenate([_draw(wavefunction, name, shape, random).ravel() for name, shape in shapes])


def _draw(wavefunction: Wavefunction, name: tuple[str, ...], shape: tuple[int, ...], random: Any) -> np.ndarray:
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
            squares, d = wavefunction.settings.quadratic_features, len(wavefunction.periodic)
            rows = np.full(shape[0], (shape[0] - squares) ** -0.5 * (min(1, max(2 / d, 0.25)) if squares else 1))
            rows[shape[0] - squares :] = 0.5 * max(squares, 1) ** -0.5
            return random.normal(size=shape) * rows[:, None]
        case "kernel":
            return random.normal(0, shape[0] ** -0.5, shape)
    return np.zeros(shape)


def widened(parameters: np.ndarray, old: Wavefunction, new: Wavefunction, random: np.random.Generator) -> np.ndarray:
    """The new units are fed as at the start, and feed only each other."""
    pieces, start = [], 0
    for name, shape in list(old.shapes.items()) * old.form.channels:
        piece, size = _draw(new, name, new.shapes[name], random), int(np.prod(shape))
        if name[-1] == "kernel":
            piece[:, : shape[1]] = 0
        piece[tuple(map(slice, shape))] = parameters[start : start + size].reshape(shape)
        pieces.append(piece.ravel())
        start += size
    return np.concatenate(pieces).astype(parameters.dtype)


def initial_frame(
    wavefunction: Wavefunction, scales: Scales, bandwidth: float, box: Domain, random: np.random.Generator
) -> Frame:
    """Without pairs, signs, currents or cores."""
    blank, covariance, d = wavefunction.blank_frame(), np.array(scales.covariance), box.dimension
    variances, directions = np.linalg.eigh(covariance[np.ix_(box.wall_axes, box.wall_axes)])
    fundamentals = 2 * np.pi / box.lengths

    wavevectors = random.normal(0, 2 * np.pi * bandwidth, blank.wavevectors.T.shape)
    known = np.reshape(scales.wavevectors, (-1, d))[: len(wavevectors)]
    wavevectors[: len(known)] = known
    return blank._replace(
        whitening=directions / np.sqrt(variances),
        angular_widths=(np.sqrt(np.diag(covariance)) * fundamentals)[box.periodic],
        wavevectors=np.where(box.periodic, np.round(wavevectors / fundamentals) * fundamentals, wavevectors).T,
        wall_steepness=np.full(len(variances), scales.energy**0.5),
        healing=np.array(healing_length(scales)),
        box=box,
    )


def healing_length(scales: Scales) -> float:
    """That of the mean field in a dense cloud, and the cloud's own width in a dilute one."""
    return float((max(len(scales.center), 2) / (2 * scales.energy)) ** 0.5)

"""The parameters for which the network matches given values, by damped Gauss-Newton steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from dgpe.arrays import Array
from dgpe.model.guess import Guess
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.base import Ansatz, Channel
from dgpe.network.ansatz.structure import AnsatzConstants, AnsatzStructure
from dgpe.parallel.devices.compiling import compile_later

_POINTS = 768  # a step solves a dense system of this size
_STEPS = 14
_FIRST_DAMPING = 0.03
_LEAST_DAMPING = 1e-4
_PHASE_STEP = 0.2  # in healing lengths: short enough that the phase changes by less than π


class _Misfit(NamedTuple):
    errors: np.ndarray  # (n,), weighted
    jacobian: np.ndarray  # (n, parameters)
    offset: float  # the constant that the channel lacks, which has been taken out of the errors

    @property
    def size(self) -> float:
        return float(self.errors @ self.errors)


def fitted(
    wavefunction: Ansatz,
    constants: AnsatzConstants,
    parameters: Array,
    channel: int,
    points: Array,
    targets: np.ndarray,
    weights: np.ndarray,
    partners: np.ndarray | None = None,
) -> np.ndarray:
    """Minimise Σ weight² (value − target)² for one channel, over the first few hundred points (n, d).

    With `partners`, the value is the channel's there less its value at the point. Returns all parameters.
    """
    structure = wavefunction.structure
    rows = np.array(parameters).reshape(structure.channels, -1)
    targets = targets[:_POINTS]
    weights = weights[:_POINTS] / (np.linalg.norm(weights[:_POINTS]) + 1e-300)
    gate = np.array(1 if channel < structure.components else 0, rows.dtype)
    start = Channel(rows[channel], gate, gate * constants.singularities[channel % structure.components])

    def evaluate(theta: np.ndarray, places: Array) -> tuple[np.ndarray, np.ndarray]:
        values, scores = program(start._replace(parameters=theta), constants, places[:_POINTS].astype(rows.dtype))
        return np.asarray(values, float), np.asarray(scores, float)

    def misfit(theta: np.ndarray) -> _Misfit:
        values, scores = evaluate(theta, points)
        if partners is not None:
            partner_values, partner_scores = evaluate(theta, partners)
            errors = targets - partner_values + values
            return _Misfit(weights * errors, weights[:, None] * (partner_scores - scores), 0)
        offset = weights**2 @ (targets - values)
        return _Misfit(weights * (targets - values - offset), weights[:, None] * (scores - weights**2 @ scores), offset)

    arguments = (start, constants, points[:_POINTS].astype(rows.dtype))
    jitted = jax.jit(partial(_values_and_scores, wavefunction))
    program = compile_later(jitted, *arguments, identity=("fit", wavefunction)).result()
    rows[channel], offset = _gauss_newton(misfit, rows[channel])
    if wavefunction.offset is not None:
        rows[channel, wavefunction.offset] += offset
    return rows.ravel()


def _values_and_scores(
    wavefunction: Ansatz, channel: Channel, constants: AnsatzConstants, points: Array
) -> tuple[Array, Array]:
    def value(theta: Array, point: Array) -> Array:
        return wavefunction.value(channel._replace(parameters=theta), constants, point[:, None])[0]

    return jax.vmap(jax.value_and_grad(value), (None, 0))(channel.parameters, points)


def _gauss_newton(misfit: Callable[[np.ndarray], _Misfit], theta: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best parameters and their offset. Points are fewer than parameters, so steps are solved for there."""
    damping = _FIRST_DAMPING
    best = misfit(theta)
    for _ in range(_STEPS):
        kernel = best.jacobian @ best.jacobian.T + damping * np.eye(len(best.errors))
        trial = (theta + np.linalg.solve(kernel, best.errors) @ best.jacobian).astype(theta.dtype)
        at_trial = misfit(trial)
        if at_trial.size < best.size:
            theta = trial
            best = at_trial
            damping = max(damping / 3, _LEAST_DAMPING)
        else:
            damping *= 8
    return theta, best.offset


def matched(
    wavefunction: Ansatz, constants: AnsatzConstants, parameters: np.ndarray, points: np.ndarray, guess: Guess
) -> tuple[AnsatzConstants, np.ndarray]:
    """Fit the signs and the parameters to a guess, at points (n, d) that count from the centre."""
    structure = wavefunction.structure
    points = points[:_POINTS].astype(float)
    psi = guess(points)
    psi = psi / np.abs(psi).max()
    moduli = np.abs(psi)
    node_factors = _psi_of(structure, constants, points)
    # An empty component starts as a faint copy of the others, from which it can grow.
    faintest = 1e-3 * np.linalg.norm(psi, axis=0) + 1e-12
    envelopes = np.maximum(moduli / np.maximum(np.abs(node_factors), 0.05), faintest)
    weights = np.sqrt(envelopes) * np.abs(node_factors) ** 2
    for j in range(structure.components):
        parameters = fitted(wavefunction, constants, parameters, j, points, np.log(envelopes[j]), weights[j])
    if structure.free_phase:
        return constants, _with_phases(
            wavefunction, constants, parameters, points, guess, psi, weights * np.sqrt(moduli)
        )
    overlaps = (psi * np.conj(node_factors) * moduli).sum(axis=1)
    largest = overlaps[np.abs(overlaps).argmax()]
    signs = np.where((overlaps * np.conj(largest)).real < 0, -1, 1)
    return constants._replace(signs=signs.astype(parameters.dtype)), parameters


def _with_phases(
    wavefunction: Ansatz,
    constants: AnsatzConstants,
    parameters: np.ndarray,
    points: np.ndarray,
    guess: Guess,
    psi: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Fit the phases by their changes over short steps, which need no unwrapping, and then match their constants.

    `psi` is the guess at the points, up to a factor.
    """
    structure = wavefunction.structure
    count = structure.components
    normals = np.random.default_rng(0).normal(size=points.shape)
    ends = points + _PHASE_STEP * float(constants.healing) * normals / points.shape[1] ** 0.5
    partners = np.where(constants.box.contains(ends)[:, None], constants.box.wrap(ends), points)
    at_points = psi * np.conj(_psi_of(structure, constants, points))
    at_partners = guess(partners) * np.conj(_psi_of(structure, constants, partners))
    turns = np.angle(at_partners * np.conj(at_points))
    for j in range(count):
        parameters = fitted(wavefunction, constants, parameters, count + j, points, turns[j], weights[j], partners)
    channels = jax.jit(wavefunction.values)(parameters, constants, points.T.astype(parameters.dtype))
    overlaps = (psi * np.conj(_psi_of(structure, constants, points, np.asarray(channels)))).sum(axis=1)
    rows = parameters.reshape(structure.channels, -1)
    rows[count : 2 * count, wavefunction.offset] += np.angle(overlaps)
    return rows.ravel()


def _psi_of(
    structure: AnsatzStructure, constants: AnsatzConstants, points: np.ndarray, channels: np.ndarray | float = 0
) -> np.ndarray:
    """Return ψ (C, n) for these values of the channels. Where they are zero, that is the nodes' and cores' factors."""
    all_channels = channels + np.zeros((structure.channels, len(points)))
    moduli, units = jax.jit(nodes.logarithms, static_argnums=0)(structure, constants, points.T, all_channels)
    return np.exp(moduli) * np.asarray(units)

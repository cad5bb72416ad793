"""The parameters for which the network matches given values, by damped Gauss-Newton steps."""

import jax
import numpy as np

from dgpe.arrays import Array
from dgpe.model.guess import Guess
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.ansatz.wavefunction import Channel, Wavefunction
from dgpe.parallel.compiling import compile_later

_POINTS = 768
_STEPS = 14


def fitted(
    wavefunction: Wavefunction,
    constants: AnsatzConstants,
    parameters: Array,
    channel: int,
    points: Array,
    targets: np.ndarray,
    weights: np.ndarray,
    partners: np.ndarray | None = None,
) -> np.ndarray:
    """Minimise Σ weight² (value − target)² for one channel, over the first few hundred points (n, d).

    With `partners`, the value is the channel's there less its value at the point.
    """
    rows = np.array(parameters).reshape(wavefunction.structure.channels, -1)
    structure = wavefunction.structure
    is_amplitude = channel < structure.components
    targets = targets[:_POINTS]
    weights = weights[:_POINTS] / (np.linalg.norm(weights[:_POINTS]) + 1e-300)
    own_channel = Channel(
        rows[channel],
        np.array(is_amplitude, rows.dtype),
        constants.cusps[channel % structure.components] * is_amplitude,
    )
    places = [x[:_POINTS].astype(rows.dtype) for x in (points, partners) if x is not None]

    def scores(own_channel: Channel, constants: AnsatzConstants, points: Array) -> tuple[Array, Array]:
        def value(theta: Array, point: Array) -> Array:
            return wavefunction.value(own_channel._replace(parameters=theta), constants, point[:, None])[0]

        return jax.vmap(jax.value_and_grad(value), (None, 0))(own_channel.parameters, points)

    program = compile_later(jax.jit(scores), own_channel, constants, places[0], identity=("fit", wavefunction)).result()

    def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        evaluated = [
            [np.asarray(part, float) for part in program(own_channel._replace(parameters=theta), constants, x)]
            for x in places
        ]
        if partners is not None:
            return (
                weights * (targets - evaluated[1][0] + evaluated[0][0]),
                weights[:, None] * (evaluated[1][1] - evaluated[0][1]),
                0,
            )
        errors = targets - evaluated[0][0]
        scores = evaluated[0][1]
        level = weights**2 @ errors
        return weights * (errors - level), weights[:, None] * (scores - weights**2 @ scores), level

    theta = rows[channel]
    damping = 0.03
    best = misfit(rows[channel])
    for _ in range(_STEPS):
        errors, slopes, _ = best
        trial = (theta + np.linalg.solve(slopes @ slopes.T + damping * np.eye(len(errors)), errors) @ slopes).astype(
            rows.dtype
        )
        evaluated = misfit(trial)
        better = evaluated[0] @ evaluated[0] < errors @ errors
        theta, best = (trial, evaluated) if better else (theta, best)
        damping = max(damping / 3, 1e-4) if better else 8 * damping
    rows[channel] = theta
    rows[channel, wavefunction.offset] += best[2]
    return rows.ravel()


def matched(
    wavefunction: Wavefunction, constants: AnsatzConstants, parameters: np.ndarray, points: np.ndarray, guess: Guess
) -> tuple[AnsatzConstants, np.ndarray]:
    """Fit the signs and the parameters to a guess, whose points count from the centre.

    A phase is fitted by its slopes.
    """
    structure = wavefunction.structure
    points = points[:_POINTS].astype(float)
    steps = 0.2 * float(constants.healing) * np.random.default_rng(0).normal(size=points.shape) / points.shape[1] ** 0.5
    partners = np.where(constants.box.contains(points + steps)[:, None], constants.box.wrap(points + steps), points)

    def factors(x: np.ndarray, channels: np.ndarray | float = 0) -> np.ndarray:
        moduli, units = jax.jit(nodes.logarithms, static_argnums=0)(
            structure, constants, x.T, channels + np.zeros((structure.channels, len(x)))
        )
        return np.exp(moduli) * np.asarray(units)

    psi = guess(points)
    node_factors = factors(points)
    psi = psi / np.abs(psi).max()
    sizes = np.abs(psi)
    total = np.linalg.norm(psi, axis=0)
    # An empty component starts as a faint copy of the others, from which it can grow.
    envelopes = np.maximum(sizes / np.maximum(np.abs(node_factors), 0.05), 1e-3 * total + 1e-12)
    weights = np.sqrt(envelopes) * np.abs(node_factors) ** 2
    for j in range(structure.components):
        parameters = fitted(wavefunction, constants, parameters, j, points, np.log(envelopes[j]), weights[j])
    if structure.free_phase:
        turns = np.angle(guess(partners) * np.conj(factors(partners) * psi) * node_factors)
        for j, phase_weights in enumerate(weights * np.sqrt(sizes)):
            parameters = fitted(
                wavefunction, constants, parameters, structure.components + j, points, turns[j], phase_weights, partners
            )
        fitted_psi = factors(
            points, np.asarray(jax.jit(wavefunction.values)(parameters, constants, points.T.astype(parameters.dtype)))
        )
        rows = parameters.reshape(structure.channels, -1)
        rows[structure.components : 2 * structure.components, wavefunction.offset] += np.angle(
            (psi * np.conj(fitted_psi)).sum(axis=1)
        )
        return constants, parameters
    overlaps = (psi * np.conj(node_factors) * sizes).sum(axis=1)
    signs = np.where((overlaps * np.conj(overlaps[np.abs(overlaps).argmax()])).real < 0, -1, 1)
    return constants._replace(signs=signs.astype(parameters.dtype)), parameters

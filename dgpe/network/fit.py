"""The parameters for which the network matches given values, by damped Gauss-Newton steps."""

from typing import Any

import jax
import numpy as np

from dgpe.model.guess import Guess
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.form import Frame
from dgpe.network.ansatz.wavefunction import Channel, Wavefunction
from dgpe.parallel.compiling import compile_later

_POINTS, _STEPS = 768, 14


def fitted(
    wavefunction: Wavefunction,
    frame: Frame,
    parameters: Any,
    channel: int,
    points: Any,
    targets: np.ndarray,
    weights: np.ndarray,
    partners: np.ndarray | None = None,
) -> np.ndarray:
    """Minimise Σ weight² (value − target)² for one channel, over the first few hundred points (n, d).

    With `partners`, the value is the channel's there less its value at the point.
    """
    rows, form = np.array(parameters).reshape(wavefunction.form.channels, -1), wavefunction.form
    is_amplitude, targets = channel < form.components, targets[:_POINTS]
    weights = weights[:_POINTS] / (np.linalg.norm(weights[:_POINTS]) + 1e-300)
    own = Channel(
        rows[channel], np.array(is_amplitude, rows.dtype), frame.cusps[channel % form.components] * is_amplitude
    )
    places = [x[:_POINTS].astype(rows.dtype) for x in (points, partners) if x is not None]

    def scores(own: Channel, frame: Frame, points: Any) -> Any:
        def value(theta: Any, point: Any) -> Any:
            return wavefunction.value(own._replace(parameters=theta), frame, point[:, None])[0]

        return jax.vmap(jax.value_and_grad(value), (None, 0))(own.parameters, points)

    program = compile_later(jax.jit(scores), own, frame, places[0], identity=("fit", wavefunction)).result()

    def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        found = [
            [np.asarray(part, float) for part in program(own._replace(parameters=theta), frame, x)] for x in places
        ]
        if partners is not None:
            return weights * (targets - found[1][0] + found[0][0]), weights[:, None] * (found[1][1] - found[0][1]), 0
        errors, scores = targets - found[0][0], found[0][1]
        level = weights**2 @ errors
        return weights * (errors - level), weights[:, None] * (scores - weights**2 @ scores), level

    theta, damping, best = rows[channel], 0.03, misfit(rows[channel])
    for _ in range(_STEPS):
        errors, slopes, _ = best
        trial = (theta + np.linalg.solve(slopes @ slopes.T + damping * np.eye(len(errors)), errors) @ slopes).astype(
            rows.dtype
        )
        found = misfit(trial)
        better = found[0] @ found[0] < errors @ errors
        theta, best = (trial, found) if better else (theta, best)
        damping = max(damping / 3, 1e-4) if better else 8 * damping
    rows[channel] = theta
    rows[channel, wavefunction.offset] += best[2]
    return rows.ravel()


def matched(
    wavefunction: Wavefunction, frame: Frame, parameters: np.ndarray, points: Any, guess: Guess
) -> tuple[Frame, np.ndarray]:
    """The frame's signs and the parameters, for a guess in the frame's coordinates. A phase is fitted by its slopes."""
    form, points = wavefunction.form, points[:_POINTS].astype(float)
    steps = 0.2 * float(frame.healing) * np.random.default_rng(0).normal(size=points.shape) / points.shape[1] ** 0.5
    partners = np.where(frame.box.contains(points + steps)[:, None], frame.box.wrap(points + steps), points)

    def factors(x: np.ndarray, channels: Any = 0) -> np.ndarray:
        moduli, units = jax.jit(nodes.logarithms, static_argnums=0)(
            form, frame, x.T, channels + np.zeros((form.channels, len(x)))
        )
        return np.exp(moduli) * np.asarray(units)

    psi, known = guess(points), factors(points)
    psi = psi / np.abs(psi).max()
    sizes, total = np.abs(psi), np.linalg.norm(psi, axis=0)
    # An empty component starts as a faint copy of the others, from which it can grow.
    envelopes = np.maximum(sizes / np.maximum(np.abs(known), 0.05), 1e-3 * total + 1e-12)
    weights = np.sqrt(envelopes) * np.abs(known) ** 2
    for j in range(form.components):
        parameters = fitted(wavefunction, frame, parameters, j, points, np.log(envelopes[j]), weights[j])
    if form.free_phase:
        turns = np.angle(guess(partners) * np.conj(factors(partners) * psi) * known)
        for j, own in enumerate(weights * np.sqrt(sizes)):
            parameters = fitted(wavefunction, frame, parameters, form.components + j, points, turns[j], own, partners)
        found = factors(
            points, np.asarray(jax.jit(wavefunction.values)(parameters, frame, points.T.astype(parameters.dtype)))
        )
        rows = parameters.reshape(form.channels, -1)
        rows[form.components : 2 * form.components, wavefunction.offset] += np.angle((psi * np.conj(found)).sum(axis=1))
        return frame, parameters
    overlaps = (psi * np.conj(known) * sizes).sum(axis=1)
    signs = np.where((overlaps * np.conj(overlaps[np.abs(overlaps).argmax()])).real < 0, -1, 1)
    return frame._replace(signs=signs.astype(parameters.dtype)), parameters

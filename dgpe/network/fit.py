"""The parameters for which log ψ matches given values, by damped Gauss-Newton steps."""

from typing import Any

import jax
import numpy as np

from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction

_POINTS, _STEPS = 768, 14


def fitted(
    wavefunction: Wavefunction, frame: Frame, parameters: Any, points: np.ndarray, targets: np.ndarray, weights: Any
) -> np.ndarray:
    """Minimise Σ weight² (log ψ − target − constant)² over the first few hundred points."""
    points, targets, weights = (
        points[:_POINTS],
        targets[:_POINTS],
        weights[:_POINTS] / np.linalg.norm(weights[:_POINTS]),
    )
    of_point = jax.value_and_grad(lambda theta, point: wavefunction.log_psi(theta, frame, point[None])[0])
    linearized = jax.jit(jax.vmap(of_point, (None, 0)))

    def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = (np.asarray(part, float) for part in linearized(theta, points))
        errors = targets - values
        return weights * (errors - weights**2 @ errors), weights[:, None] * (scores - weights**2 @ scores)

    parameters, damping = np.asarray(parameters), 0.03
    errors, scores = misfit(parameters)
    for _ in range(_STEPS):
        step = np.linalg.solve(scores @ scores.T + damping * np.eye(len(errors)), errors) @ scores
        trial = (parameters + step).astype(parameters.dtype)
        found = misfit(trial)
        better = found[0] @ found[0] < errors @ errors
        parameters, (errors, scores) = (trial, found) if better else (parameters, (errors, scores))
        damping = max(damping / 3, 1e-4) if better else 8 * damping
    return parameters

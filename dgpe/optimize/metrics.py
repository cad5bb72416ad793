"""Inner products on changes ψu of the wavefunction, as sums over walkers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgpe.config.schema import OptimizerSettings
from dgpe.estimators.terms import LocalTerms
from dgpe.ansatz.wavefunction import KNOB


class Metric(NamedTuple):
    """‖ψu‖² = Σₙ value_weightₙ uₙ² + slope_weightₙ |∇uₙ + driftₙ uₙ|², for u of zero mean. None drops a term."""

    value_weights: Array  # (n,)
    slope_weights: Array | None  # (n,)
    drift: Array | None  # (n, d)

    def apply(self, values: Array, slopes: Array | None) -> tuple[Array, Array | None]:
        """Half the derivative of the squared norm by u (n,) and by ∇u (n, d)."""
        if slopes is None or self.slope_weights is None:
            return self.value_weights * values, None
        if self.drift is None:
            return self.value_weights * values, self.slope_weights[:, None] * slopes
        flux = self.slope_weights[:, None] * (slopes + self.drift * values[:, None])
        return self.value_weights * values + (self.drift * flux).sum(axis=1), flux


def make_metric(settings: OptimizerSettings, terms: LocalTerms, weights: Array, residual: Array, unit: Array) -> Metric:
    """The chosen metric, in units of the energy `unit`.

    `energy` is the paper's a(ψu, ψu) = E[½|∇u + u∇log ψ|² + (V + βρ)u²], which tends to E[½|∇u|² + μu²].
    `curvature` replaces μ by the energy's true curvature 2βρ, plus √residual for the part that is yet unknown.
    Slow modes then relax as fast as the others, which matters when μ is far above the gap, as in high dimensions.
    """
    dtype = terms.drift.dtype
    if settings.method == "sr":
        return Metric(weights.astype(dtype), None, None)
    slope_weights = (weights / (2 * unit)).astype(dtype)
    if settings.metric == "energy":
        return Metric((weights * terms.confinement / unit).astype(dtype), slope_weights, terms.drift)
    return Metric((weights * (terms.stiffness + KNOB("SH", 1) * jnp.sqrt(residual)) / unit).astype(dtype), slope_weights, None)

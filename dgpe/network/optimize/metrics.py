"""Inner products on changes ψu of the wavefunction, as sums over walkers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgpe.config.schema import OptimizerSettings
from dgpe.network.estimators.gradient import Averages
from dgpe.network.estimators.hamiltonian import LocalTerms


class Metric(NamedTuple):
    """‖ψu‖² = Σₙ value_weightₙ uₙ² + slope_weightₙ |∇uₙ + driftₙ uₙ|², for u of zero mean. None drops a term."""

    value_weights: Array  # (n,)
    slope_weights: Array | None  # (n,)
    drift: Array | None  # (n, d)

    def apply(self, values: Array, slopes: Array | None) -> tuple[Array, Array | None]:
        """Half the derivative of the squared norm by u (n,) and by ∇u (d, n)."""
        if slopes is None or self.slope_weights is None:
            return self.value_weights * values, None
        if self.drift is None:
            return self.value_weights * values, self.slope_weights * slopes
        flux = self.slope_weights * (slopes + self.drift.T * values)
        return self.value_weights * values + (self.drift.T * flux).sum(axis=0), flux

    def root(self, signs: Array) -> tuple[Array, Array | None]:
        """c (n,) and q (n, d) for which Σₙ (cₙuₙ + qₙ·∇uₙ)² is ‖ψu‖² on average over random `signs` (n, 1 + d)."""
        by_value = jnp.sqrt(self.value_weights) * signs[:, 0]
        if self.slope_weights is None:
            return by_value, None
        by_slope = jnp.sqrt(self.slope_weights)[:, None] * signs[:, 1:]
        return by_value + (0 if self.drift is None else (self.drift * by_slope).sum(axis=1)), by_slope


def make_metric(
    settings: OptimizerSettings, terms: LocalTerms, weights: Array, averages: Averages, unit: Array
) -> Metric:
    """The chosen metric, in units of the energy `unit`.

    `energy` is the paper's a(ψu, ψu) = E[½|∇u + u∇log ψ|² + (V + βρ)u²], which tends to E[½|∇u|² + μu²].
    `curvature` replaces μ by the energy's true curvature 2βρ. Slow modes then relax as fast as the others, which
    matters when μ is far above the gap, as in high dimensions. Away from the solution the curvature also has a
    term in μ_L − μ of either sign; a multiple of its size stands in, and keeps steps short where ψ is still wrong.
    """
    dtype = terms.drift.dtype
    if settings.method == "sr":
        return Metric(weights.astype(dtype), None, None)
    slope_weights = (weights / (2 * unit)).astype(dtype)
    if settings.metric == "energy":
        return Metric((weights * terms.confinement / unit).astype(dtype), slope_weights, terms.drift)
    unknown = 4 * jnp.abs(terms.chemical_potential - averages.chemical_potential) + 0.5 * jnp.sqrt(averages.residual)
    return Metric((weights * (terms.stiffness + unknown) / unit).astype(dtype), slope_weights, None)

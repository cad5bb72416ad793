"""Inner products on changes ψⱼuⱼ of the wavefunction, as sums over walkers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.config.schema import OptimizerSettings
from dgpe.network.estimators.gradient import Errors
from dgpe.network.estimators.hamiltonian import Hamiltonian, Local, overlaps


class Metric(NamedTuple):
    """‖ψu‖² = Σₙ |value_root·u|² + Σⱼ |slope_rootⱼ (∇uⱼ + driftⱼuⱼ)|². None drops a part.

    u is the change in log ψ that a change in the channels makes. In the first term it stands as R real numbers: its C
    real parts and, with a free phase, its imaginary ones.
    """

    value_root: Array  # (R, R, n)
    slope_root: Any = None  # (C, n)
    drift: Any = None  # (C, k, n)
    responses: Any = None  # of `Cores`
    response_slopes: Any = None

    def rows(self, values: Array, slopes: Any) -> list[Array]:
        """Real arrays whose squares add up to the norm, for changes (channels, n) and (channels, k, n)."""
        size = len(self.value_root)
        count = size // 2 if self.responses is not None else size if self.slope_root is None else len(self.slope_root)
        u, gradient = values, slopes
        if count < size:
            values = values.reshape(-1, count, *values.shape[1:])
            u = values[0] + 1j * values[1] + (0 if self.responses is None else (self.responses * values[2:]).sum(0))
        parts = jnp.concatenate([u.real, u.imag]) if count < size else u
        found = [self.value_root[0] * parts if size == 1 else (self.value_root * parts).sum(axis=1)]
        if self.slope_root is None:
            return found
        if count < size:
            slopes = slopes.reshape(-1, count, *slopes.shape[1:])
            gradient = slopes[0] + 1j * slopes[1]
            if self.responses is not None:
                gradient += (self.responses[:, :, None] * slopes[2:] + self.response_slopes * values[2:, :, None]).sum(
                    0
                )
        flux = self.slope_root[:, None] * (gradient if self.drift is None else gradient + self.drift * u[:, None])
        return [*found, flux.real, flux.imag] if jnp.iscomplexobj(flux) else [*found, flux]

    def transposed(self, rows: list[Array], values: Any, slopes: Any) -> Any:
        """The transpose of `rows`, whose arguments are like `values` and `slopes`."""
        return jax.linear_transpose(self.rows, values, slopes)(rows)

    def apply(self, values: Array, slopes: Any) -> Any:
        """Half the derivative of the squared norm by both."""
        return self.transposed(self.rows(values, slopes), values, slopes)


def make_metric(
    settings: OptimizerSettings,
    hamiltonian: Hamiltonian,
    local: Local,
    errors: Errors,
    residual: Array,
    free_phase: bool,
    dtype: Any,
) -> Metric:
    """The chosen metric, in units of `hamiltonian.unit`.

    `energy` is the paper's a(ψu, ψu) = E[½|∇u + u∇log ψ|² + (V + βρ)u²], which tends to E[½|∇u|² + μu²].
    `curvature` replaces μ by the energy's true curvature, 2βρ for one component. Slow modes then relax as fast as the
    others, which matters when μ is far above the gap, as in high dimensions. Away from the solution the curvature also
    has a term in Hψ − μψ of either sign; a multiple of its size stands in, and keeps steps short where ψ is wrong.
    """
    masses, unit, copies = local.masses + 1e-200, hamiltonian.unit, 1 + free_phase
    densities, (responses, response_slopes, drift) = errors.weights * masses, local.cores or (None,) * 3
    slope_root: Any = jnp.sqrt(densities / (2 * unit * hamiltonian.particle_masses[:, None]))
    identity = jnp.eye(copies * len(masses))[..., None]
    if settings.method == "sr":
        root, slope_root, drift, response_slopes = identity, None, None, None
    elif settings.metric == "energy":
        fields = overlaps(local.spinor, local.actions) / masses
        others = sum(field for field, term in zip(fields[2:], hamiltonian.terms[2:]) if not term.order)
        confinement = jnp.maximum(fields[1], 0) + jnp.maximum(others, 0)
        root, drift = identity * jnp.sqrt(jnp.tile(confinement, (copies, 1)) / unit), local.drift
    else:
        least = 0.5 * jnp.sqrt(residual)
        unknown = jnp.tile(4 * jnp.abs(errors.residuals) / jnp.sqrt(masses) + least, (copies, 1))
        root = _root(_curvature(hamiltonian, local, masses, free_phase), unknown) / jnp.sqrt(unit)
    metric = Metric(root * jnp.sqrt(jnp.tile(densities, (copies, 1))), slope_root, drift, responses, response_slopes)
    return jax.tree.map(
        lambda a: a.astype(jnp.result_type(dtype, jnp.complex64) if jnp.iscomplexobj(a) else dtype), metric
    )


def _curvature(hamiltonian: Hamiltonian, local: Local, masses: Array, free_phase: bool) -> Array:
    """(R, R, n): the second variation of the terms without derivatives, by the |ψⱼ|uⱼ."""
    changes = jnp.conj(local.spinor) * hamiltonian.response(local, free_phase)
    matrix = jnp.concatenate([changes.real, changes.imag], axis=1) if free_phase else changes.real
    sizes = jnp.tile(jnp.sqrt(masses), (1 + free_phase, 1))
    return matrix / (sizes * sizes[:, None])


def _root(curvature: Array, unknown: Array) -> Array:
    """A root (R, R, n) of the curvature's positive part plus diag(unknown)."""
    size = len(curvature)
    if size == 1:
        return jnp.sqrt(jnp.maximum(curvature, 0) + unknown)
    values, vectors = jnp.linalg.eigh(curvature.T)
    positive = (vectors * jnp.maximum(values, 1e-12 * jnp.abs(values).max(axis=1, keepdims=True))[:, None]) @ vectors.mT
    return jnp.linalg.cholesky(positive + jnp.eye(size) * unknown.T[:, None]).T

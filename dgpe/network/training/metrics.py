"""Inner products on changes ψⱼuⱼ of the wavefunction, as sums over walkers: two Sobolev metrics, and that of L².

A Sobolev metric weighs the gradient of a change too, which takes the stiffness of the Laplacian out of the descent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.config.schema import OptimizerSettings
from dgpe.network.hamiltonian import Hamiltonian, LocalValues, is_mean_field, overlaps
from dgpe.network.training.gradient import Residuals
from dgpe.parallel.devices.compiling import for_each_matrix


class Metric(NamedTuple):
    """‖ψu‖² = Σₙ |value_root·u|² + Σⱼ |slope_rootⱼ (∇uⱼ + driftⱼuⱼ)|². None drops a part.

    u is the change in log ψ that a change in the channels makes. In the first term it stands as R real numbers: its C
    real parts and, with a free phase, its imaginary ones.
    """

    value_root: Array  # (R, R, n)
    slope_root: Array | None = None  # (C, n)
    drift: Array | None = None  # (C, k, n)
    responses: Array | None = None  # of `Cores`
    response_slopes: Array | None = None
    signs: Array | None = None  # (k, n), random. With them, the sum along the k directions stands for all k rows.

    def rows(self, values: Array, slopes: Array | None) -> list[Array]:
        """Return real arrays whose squares add up to the norm, for changes (channels, n) and (channels, k, n)."""
        size = len(self.value_root)
        is_complex = self.responses is not None or (self.slope_root is not None and len(self.slope_root) < size)
        u = self._log_change(values) if is_complex else values
        parts = jnp.concatenate([u.real, u.imag]) if is_complex else u
        value_rows = self.value_root[0] * parts if size == 1 else (self.value_root * parts).sum(axis=1)
        if self.slope_root is None or slopes is None:
            return [value_rows]
        gradient = self._log_slopes(values, slopes) if is_complex else slopes
        if self.drift is not None:
            gradient = gradient + self.drift * u[:, None]
        flux = self.slope_root[:, None] * gradient
        if self.signs is not None:
            flux = (self.signs * flux).sum(axis=1)
        return [value_rows, flux.real, flux.imag] if jnp.iscomplexobj(flux) else [value_rows, flux]

    def _by_kind(self, channels: Array) -> Array:
        return channels.reshape(-1, len(self.value_root) // 2, *channels.shape[1:])

    def _log_change(self, values: Array) -> Array:
        """Return u, from the changes in the amplitudes, in the phases, and in the channels that move the cores."""
        kinds = self._by_kind(values)
        u = kinds[0] + 1j * kinds[1]
        return u if self.responses is None else u + (self.responses * kinds[2:]).sum(axis=0)

    def _log_slopes(self, values: Array, slopes: Array) -> Array:
        """Return ∇u in the same way."""
        kinds = self._by_kind(slopes)
        gradient = kinds[0] + 1j * kinds[1]
        if self.responses is None or self.response_slopes is None:
            return gradient
        moves = self._by_kind(values)[2:, :, None]
        return gradient + (self.responses[:, :, None] * kinds[2:] + self.response_slopes * moves).sum(axis=0)

    def transposed(self, rows: list[Array], values: Array, slopes: Array | None) -> tuple[Array, Array | None]:
        """Apply the transpose of `rows`, whose arguments have the shapes of `values` and `slopes`."""
        return jax.linear_transpose(self.rows, values, slopes)(rows)

    def apply(self, values: Array, slopes: Array | None) -> tuple[Array, Array | None]:
        """Return half the derivative of the squared norm by the values and by the slopes."""
        return self.transposed(self.rows(values, slopes), values, slopes)


def make_metric(
    settings: OptimizerSettings,
    hamiltonian: Hamiltonian,
    local: LocalValues,
    residuals: Residuals,
    residual: Array,
    free_phase: bool,
    dtype: DTypeLike,
    nodes: int = 1,
) -> Metric:
    """The chosen metric, in units of `hamiltonian.unit`.

    `energy` is the paper's a(ψu, ψu) = E[½|∇u + u∇log ψ|² + (V + βρ)u²], which tends to E[½|∇u|² + μu²].
    `curvature` replaces μ by the energy's true curvature, 2βρ for one component. Slow modes then relax as fast as the
    others, which matters when μ is far above the gap, as in high dimensions. Away from the solution the curvature also
    has a term in Hψ − μψ of either sign; a multiple of its size stands in, and keeps steps short where ψ is wrong.
    If that is a sum over some `nodes`, a change at one of them feels only its own part.
    """
    densities = local.densities + 1e-200
    unit = hamiltonian.unit
    copies = 2 if free_phase else 1
    weights = residuals.weights * densities
    responses, response_slopes, drift = local.cores or (None,) * 3
    slope_root: Any = jnp.sqrt(weights / (2 * unit * hamiltonian.particle_masses[:, None]))
    identity = jnp.eye(copies * len(densities))[..., None]
    root: Array
    if settings.method == "sr":
        root = identity
        slope_root = None
        drift = None
        response_slopes = None
    elif settings.metric == "energy":
        fields = overlaps(local.spinor, local.actions) / densities
        trap = sum(field for field, term in zip(fields, hamiltonian.terms) if term.is_trap)
        mean_field = sum(field for field, term in zip(fields, hamiltonian.terms) if is_mean_field(term))
        confinement = jnp.maximum(trap, 0) + jnp.maximum(mean_field, 0)
        root = identity * jnp.sqrt(jnp.tile(confinement, (copies, 1)) / unit)
        drift = local.drift
    else:
        least = 0.5 * jnp.sqrt(residual)
        unknown = jnp.tile(4 * jnp.abs(residuals.values) / jnp.sqrt(densities) + least, (copies, 1)) / nodes**0.5
        root = _root(_curvature(hamiltonian, local, densities, free_phase), unknown) / jnp.sqrt(unit)
    metric = Metric(root * jnp.sqrt(jnp.tile(weights, (copies, 1))), slope_root, drift, responses, response_slopes)
    return jax.tree.map(
        lambda a: a.astype(jnp.result_type(dtype, jnp.complex64) if jnp.iscomplexobj(a) else dtype), metric
    )


def _curvature(hamiltonian: Hamiltonian, local: LocalValues, densities: Array, free_phase: bool) -> Array:
    """(R, R, n): the second variation of the terms without derivatives, by the |ψⱼ|uⱼ."""
    changes = jnp.conj(local.spinor) * hamiltonian.response(local, free_phase)
    matrix = jnp.concatenate([changes.real, changes.imag], axis=1) if free_phase else changes.real
    sizes = jnp.tile(jnp.sqrt(densities), (2 if free_phase else 1, 1))
    return matrix / (sizes * sizes[:, None])


def _root(curvature: Array, unknown: Array) -> Array:
    """A root (R, R, n) of the curvature's positive part plus diag(unknown)."""
    size = len(curvature)
    if size == 1:
        return jnp.sqrt(jnp.maximum(curvature, 0) + unknown)
    return for_each_matrix(_matrix_root, curvature.T, unknown.T).T


def _matrix_root(curvature: Array, unknown: Array) -> Array:
    values, vectors = jnp.linalg.eigh(curvature)
    positive = (vectors * jnp.maximum(values, 1e-12 * jnp.abs(values).max())) @ vectors.T
    return jnp.linalg.cholesky(positive + jnp.diag(unknown))

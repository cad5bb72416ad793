"""The Gram matrix G of a Sobolev metric, pulled back to the parameters: as an implicit product, or from Jacobians.

G is the paper's eq:sobolev_gram_final. Its entry Gᵢₖ is the metric's inner product of the tangents ∂ψ/∂θᵢ and ∂ψ/∂θₖ,
each projected onto the constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Ansatz, Channel, per_channel
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.ansatz.tangents import Linearisation, tangents_of
from dgpe.network.sampling.hashing import random_signs
from dgpe.network.training.metrics import Metric
from dgpe.parallel.devices.mesh import AXIS, Layout, all_reduce, filled_up, in_chunks, sum_in_chunks, sum_over
from dgpe.parallel.devices.narrow_products import with_narrow_products_fused

Product = Callable[[Array], Array]

_ABOVE_ROUND_OFF = 10


class Blocks(NamedTuple):
    """The most walkers that are taken at once, and how."""

    stored: int  # whose activations serve every product of a step
    product: int
    sketch: int
    multiple: int = 1  # to which the walkers of a product are filled up
    saves_launches: bool = False  # at the cost of more passes over memory
    gram: str = "implicit"  # the form in which G is held: a value of `optimizer.gram`


@dataclass(frozen=True)
class Geometry:
    """G, by this device's walkers and their metric. A `local` product is its share: the sum over devices is Gv."""

    wavefunction: Ansatz
    constants: AnsatzConstants
    parameters: Array  # (P,)
    points: Array  # (d, n)
    metric: Metric
    mean_scores: Array  # (C, P), already reduced, so that centring needs no communication
    layout: Layout
    blocks: Blocks

    @property
    def _centring(self) -> Array:
        """(channels, P): only the amplitudes are normalised."""
        return jnp.pad(self.mean_scores, [(0, self.wavefunction.structure.channels - len(self.mean_scores)), (0, 0)])

    def implicit_local_product(self) -> Product:
        """Return v ↦ Gv, which stores activations only (eq:mvp-explicit-contraction).

        It pushes v forward to the changes in the channels and their slopes, weighs them, and pulls them back.
        """
        with_slopes = self.metric.slope_root is not None
        centring = self._centring
        tangents = tangents_of(
            self.wavefunction, self.parameters, self.constants, with_slopes, self.blocks.saves_launches
        )
        count = self.points.shape[1]

        def product(vector: Array, linear: Linearisation, metric: Metric) -> Array:
            values, slopes = tangents.push_forward(linear, vector)
            by_value, by_slope = metric.apply(values - (centring @ vector)[:, None], slopes)
            return tangents.pull_back(linear, by_value, by_slope) - by_value.sum(axis=1) @ centring

        if count <= min(self.blocks.product, self.blocks.stored):
            points, metric = filled_up(-count % self.blocks.multiple, self.points, self.metric)
            whole = partial(product, linear=tangents.at(points), metric=metric)
            return with_narrow_products_fused(whole) if self.blocks.saves_launches else whole
        points, metrics = in_chunks(self.blocks.product, self.points, self.metric)
        if count <= self.blocks.stored:
            linear = jax.lax.map(tangents.at, points)
            return lambda vector: sum_over(partial(product, vector), linear, metrics)
        return lambda vector: sum_over(
            lambda chunk, metric: product(vector, tangents.at(chunk), metric), points, metrics
        )

    def _scores(self, points: Array, by_value: Array, by_slope: Array | None) -> Array:
        """(P, n): for each walker, the derivative by the parameters of Σ by_value·channels + by_slope·slopes."""
        wavefunction = self.wavefunction
        constants = self.constants

        def of_channel(channel: Channel, by_value: Array, by_slope: Array | None) -> Array:
            if by_slope is not None and constants.projection is not None:
                by_slope = constants.projection.T @ by_slope
            return wavefunction.scores(channel, constants, points, by_value, by_slope)

        columns = per_channel(of_channel, wavefunction.split(self.parameters, constants), by_value, by_slope)
        return columns.reshape(len(self.parameters), -1)

    def _row_shapes(self, metric: Metric) -> tuple[Any, list[Any], np.ndarray]:
        """Those of the changes in the channels, those of the metric's rows, and where each kind of row ends."""
        channels = self.wavefunction.structure.channels
        count = metric.value_root.shape[-1]
        directions = len(self.points if self.constants.projection is None else self.constants.projection)
        values = jax.ShapeDtypeStruct((channels, count), self.parameters.dtype)
        slopes = None if metric.slope_root is None else values.update(shape=(channels, directions, count))
        rows = jax.eval_shape(metric.rows, values, slopes)
        return (values, slopes), rows, np.cumsum([shape.size // count for shape in rows])

    def _cotangents(self, metric: Metric, weights: Array) -> Any:
        """Those of the combination of each walker's rows that has these weights (rows, n)."""
        changes, rows, ends = self._row_shapes(metric)
        parts = jnp.split(weights.astype(self.parameters.dtype), ends[:-1])
        return metric.transposed([part.reshape(row.shape) for part, row in zip(parts, rows)], *changes)

    @property
    def _rows(self) -> int:
        return int(self._row_shapes(self.metric)[2][-1])

    def rough_local_products(self, vectors: Array, key: Array) -> Array:
        """Estimate the products of G with each row of `vectors` (r, P) without bias, for a preconditioner.

        Each walker's rows are added up with random signs. What remains is two large matrix products.
        """

        def products(points: Array, metric: Metric, indices: Array) -> Array:
            by_value, by_slope = self._cotangents(metric, random_signs(key, indices, self._rows).T)
            columns = self._scores(points, by_value, by_slope)
            forms = vectors @ columns - (vectors @ self._centring.T) @ by_value
            return forms @ columns.T - (forms @ by_value.T) @ self._centring

        return sum_in_chunks(products, self.blocks.sketch, self.points, self.metric, self.layout.indices())

    def jacobian(self, points: Array, metric: Metric) -> Array:
        """Return the metric's rows as linear forms in the parameters, of shape (rows, P, n).

        G is the sum of their squares.
        """

        def of_row(metric: Metric, unit: Array) -> Array:
            by_value, by_slope = self._cotangents(metric, jnp.outer(unit, jnp.ones(points.shape[1])))
            return self._scores(points, by_value, by_slope) - self._centring.T @ by_value

        of_values = metric._replace(slope_root=None, drift=None, response_slopes=None)
        count = int(self._row_shapes(of_values)[2][-1])
        units = ((of_values, jnp.eye(count)), (metric, jnp.eye(self._rows)[count:]))
        return jnp.concatenate([jax.lax.map(partial(of_row, part), rows) for part, rows in units if len(rows)])

    def _stored_rows(self) -> Array:
        """Return this device's rows, of shape (P, rows·n)."""
        jacobian = self.layout.map(self.jacobian, self.points, self.metric, axis=-1)
        return jnp.moveaxis(jacobian, 1, 0).reshape(len(self.parameters), -1)

    def explicit_local_product(self) -> Product:
        """Return v ↦ Gv, from the stored Jacobian."""
        rows = self._stored_rows()
        return lambda vector: rows @ (vector @ rows)

    def in_walkers_space(self, damping: Array) -> tuple[Product, Product]:
        """Return that product, and v ↦ (G + λI)⁻¹v by a solve with the Gram matrix of the rows, after Woodbury.

        The inverse is a small difference of large terms, so its λ stays above their round-off. It then serves as the
        preconditioner of a solve that needs few iterations.
        """
        own = self._stored_rows()
        rows = jax.lax.all_gather(own, AXIS, axis=1, tiled=True)
        kernel = jax.lax.all_gather(own.T @ rows, AXIS, tiled=True)
        shift = jnp.maximum(damping, _ABOVE_ROUND_OFF * jnp.finfo(kernel.dtype).eps * jnp.trace(kernel))
        factor = jnp.linalg.cholesky(kernel + shift * jnp.eye(len(kernel), dtype=kernel.dtype))

        def inverse(vector: Array) -> Array:
            return (vector - rows @ cho_solve((factor, True), vector @ rows)) / shift

        return lambda vector: own @ (vector @ own), inverse

    def diagonal_blocks(self, blocks: list[slice]) -> list[Array]:
        """Return G[block, block] for each block, summed over the devices."""

        def sums(points: Array, metric: Metric) -> list[Array]:
            rows = jnp.moveaxis(self.jacobian(points, metric), 1, 0).reshape(len(self.parameters), -1)
            return [rows[block] @ rows[block].T for block in blocks]

        return all_reduce(self.layout.sum(sums, self.points, self.metric))

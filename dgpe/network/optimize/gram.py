"""The Gram matrix G of a metric, pulled back to the parameters: as an implicit product, or from stored Jacobians."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.tangents import Tangents, slope_tangents, value_tangents
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.optimize.metrics import Metric
from dgpe.network.sampling.hashing import random_signs
from dgpe.parallel.mesh import Layout, all_reduce, sum_in_chunks

Product = Callable[[Array], Array]


class Blocks(NamedTuple):
    """The most walkers that are taken at once."""

    product: int
    sketch: int


@dataclass(frozen=True)
class Geometry:
    """This device's walkers and their metric. A `local` product is its share: the sum over devices is Gv."""

    wavefunction: Wavefunction
    frame: Frame
    parameters: Array  # (P,)
    points: Array  # (n, d)
    metric: Metric
    mean_score: Array  # (P,), already reduced, so that centring needs no communication
    layout: Layout
    blocks: Blocks

    def _outputs(self, parameters: Array, points: Array) -> tuple[Array, Array | None]:
        log_psi = partial(self.wavefunction.log_psi, parameters, self.frame)
        return (log_psi(points), None) if self.metric.slope_weights is None else with_gradient(log_psi, points)

    def implicit_local_product(self) -> Product:
        """Push v forward to (u, ∇u), weigh them, and pull them back. Stores activations only."""

        def linearize(points: Array) -> Tangents:
            tangents = value_tangents if self.metric.slope_weights is None else slope_tangents
            return tangents(self.wavefunction, self.parameters, self.frame, points)

        def product(tangents: Tangents, metric: Metric, vector: Array) -> Array:
            values, slopes = tangents.push_forward(vector)
            by_value, by_slope = metric.apply(values - self.mean_score @ vector, slopes)
            return tangents.pull_back(by_value, by_slope) - by_value.sum() * self.mean_score

        if len(self.points) <= self.blocks.product:
            tangents = linearize(self.points)  # the activations then serve every product of the step
            return jax.jit(lambda vector: product(tangents, self.metric, vector))
        return jax.jit(
            lambda vector: sum_in_chunks(
                lambda points, metric: product(linearize(points), metric, vector),
                self.blocks.product,
                self.points,
                self.metric,
            )
        )

    def rough_local_products(self, vectors: Array, seed: Array) -> Array:
        """An unbiased estimate of the products with each row of `vectors` (r, P), for a preconditioner.

        Each walker's 1 + d rows of J and K are added up with random signs. What remains is two large matrix products.
        """

        def form(parameters: Array, point: Array, by_value: Array, by_slope: Array | None) -> Array:
            log_psi = partial(self.wavefunction.log_psi, parameters, self.frame)
            value, slope = (log_psi(point), 0) if by_slope is None else jax.jvp(log_psi, (point,), (by_slope,))
            return (by_value * value + slope).sum()

        def products(points: Array, metric: Metric, indices: Array) -> Array:
            by_value, by_slope = metric.root(random_signs(seed, indices, 1 + points.shape[1]))
            singly = jax.tree.map(lambda array: array[:, None], (points, by_value, by_slope))
            columns = jax.vmap(partial(jax.grad(form), self.parameters), out_axes=1)(*singly)
            forms = vectors @ columns - jnp.outer(vectors @ self.mean_score, by_value)
            return forms @ columns.T - jnp.outer(forms @ by_value, self.mean_score)

        arrays = (self.points, self.metric, self.layout.indices())
        return sum_in_chunks(products, self.blocks.sketch, *arrays)

    def jacobians(self, points: Array) -> tuple[Array, Array | None]:
        """The centred scores J (n, P) and their spatial derivatives K (n, d, P)."""

        def of_point(point: Array) -> Any:
            return jax.jacrev(lambda theta: jax.tree.map(lambda a: a[0], self._outputs(theta, point[None])))(
                self.parameters
            )

        scores, mixed = jax.vmap(of_point)(points)
        return scores - self.mean_score, mixed

    def explicit_local_product(self) -> Product:
        scores, mixed = self.layout.map(self.jacobians, self.points)

        def product(vector: Array) -> Array:
            values, slopes = self.metric.apply(scores @ vector, None if mixed is None else (mixed @ vector).T)
            return values @ scores + (0 if slopes is None else jnp.tensordot(slopes.T, mixed, 2))

        return product

    def diagonal_blocks(self, blocks: list[slice]) -> list[Array]:
        """G[block, block] for each block, summed over devices."""

        def sums(points: Array, metric: Metric) -> list[Array]:
            scores, mixed = self.jacobians(points)
            rows = jnp.sqrt(metric.value_weights)[:, None] * scores
            if mixed is not None and metric.slope_weights is not None:
                if metric.drift is not None:
                    mixed = mixed + metric.drift[:, :, None] * scores[:, None]
                mixed = jnp.sqrt(metric.slope_weights)[:, None, None] * mixed
                rows = jnp.concatenate([rows, mixed.reshape(-1, rows.shape[1])])
            return [rows[:, block].T @ rows[:, block] for block in blocks]

        return all_reduce(self.layout.sum(sums, self.points, self.metric))

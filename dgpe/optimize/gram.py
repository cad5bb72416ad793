"""The Gram matrix G of a metric, pulled back to the parameters: as an implicit product, or from stored Jacobians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.ansatz.derivatives import with_gradient
from dgpe.estimators.gradient import Model
from dgpe.optimize.metrics import Metric
from dgpe.parallel.mesh import Layout, all_reduce

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Geometry:
    """This device's walkers and their metric. A `local` product is its share: the sum over devices is Gv."""

    model: Model
    parameters: Array  # (P,)
    points: Array  # (n, d)
    metric: Metric
    mean_score: Array  # (P,), already reduced, so that centring needs no communication
    layout: Layout

    def _outputs(self, parameters: Array, points: Array) -> tuple[Array, Array | None]:
        if self.metric.slope_weights is None:
            return self.model(parameters, points), None
        return with_gradient(lambda x: self.model(parameters, x), points)

    def implicit_local_product(self) -> Product:
        """Push v forward to (u, ∇u), weigh them, and pull them back. Stores activations only."""

        def linearize(points: Array) -> Any:
            return jax.linearize(lambda theta: self._outputs(theta, points), self.parameters)[1]

        def product(push_forward: Any, metric: Metric, vector: Array) -> Array:
            values, slopes = push_forward(vector)
            cotangents = metric.apply(values - self.mean_score @ vector, slopes)
            (pulled,) = jax.linear_transpose(push_forward, vector)(cotangents)
            return pulled - cotangents[0].sum() * self.mean_score

        if self.layout.chunks == 1:
            push_forward = linearize(self.points)  # the activations then serve every product of the step
            return jax.jit(lambda vector: product(push_forward, self.metric, vector))
        return lambda vector: self.layout.sum(
            lambda points, metric: product(linearize(points), metric, vector), self.points, self.metric
        )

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
            values, slopes = self.metric.apply(scores @ vector, None if mixed is None else mixed @ vector)
            return values @ scores + (0 if slopes is None else jnp.tensordot(slopes, mixed, 2))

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

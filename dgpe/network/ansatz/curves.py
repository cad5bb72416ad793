"""Functions of one coordinate each, whose gradient and Laplacian follow from two derivatives along that coordinate.

All of the ansatz but the perceptron is made of them. Points are the columns of a (d, n) array, so that vector
instructions run along its long side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array


class Ridges(NamedTuple):
    """Coordinates that are affine in the point."""

    values: Array  # (r, n)
    directions: Array  # (r, d): their gradients

    @classmethod
    def of(cls, directions: Array, points: Array) -> "Ridges":
        """Project points (d, n) onto directions (r, d)."""
        return cls(directions @ points, directions)

    def along(self, direction: Array) -> Array:
        """Return the coordinates' derivatives along a direction (d,)."""
        return (self.directions @ direction)[:, None]

    def gradient(self, weights: Array) -> Array:
        """Return Σᵣ weightᵣ ∇coordinateᵣ, of shape (d, n)."""
        return self.directions.T @ weights

    def laplacian(self, first: Array, second: Array, directions: Array) -> Array:
        """Return the Laplacian along the rows of `directions`, of a function with these derivatives (r, n) by the
        coordinates.
        """
        return ((self.directions @ directions.T) ** 2).sum(axis=1) @ second


class Distances(NamedTuple):
    """Coordinates that are the lengths of vectors with k affine entries. The methods are those of `Ridges`."""

    values: Array  # (r, n)
    units: Array  # (r, k, n): the vectors over their lengths
    directions: Array  # (r, k, d)

    @classmethod
    def of(cls, rows: Array, points: Array) -> "Distances":
        """Measure the vectors whose coefficients, and last whose constants, are the `rows` (r, k, d + 1)."""
        vectors = rows[..., :-1] @ points + rows[..., -1:]
        lengths = jnp.sqrt((vectors**2).sum(axis=1) + 1e-20)
        return cls(lengths, vectors / lengths[:, None], rows[..., :-1])

    def along(self, direction: Array) -> Array:
        return jnp.einsum("rk,rkn->rn", self.directions @ direction, self.units)

    def gradient(self, weights: Array) -> Array:
        return jnp.einsum("rkd,rkn->dn", self.directions, self.units * weights[:, None])

    def laplacian(self, first: Array, second: Array, directions: Array) -> Array:
        steps = self.directions @ directions.T
        metric = steps @ steps.mT
        radial = (self.units * (metric @ self.units)).sum(axis=1)
        across = jnp.trace(metric, axis1=1, axis2=2)[:, None] - radial
        return (second * radial + first * across / self.values).sum(axis=0)


class Quadrics(NamedTuple):
    """Coordinates that are polynomials of degree two in the point. The methods are those of `Ridges`."""

    values: Array  # (r, n)
    gradients: Array  # (r, d, n)
    hessians: Array  # (r, d, d)

    @classmethod
    def of(cls, matrices: Array, homogeneous: Array) -> "Quadrics":
        """Evaluate ½ x̃ᵀAx̃, for symmetric matrices (r, d + 1, d + 1), at the columns x̃ = (x, 1)."""
        images = matrices @ homogeneous
        return cls((images * homogeneous).sum(axis=1) / 2, images[:, :-1], matrices[:, :-1, :-1])

    def along(self, direction: Array) -> Array:
        return direction @ self.gradients

    def gradient(self, weights: Array) -> Array:
        return (self.gradients * weights[:, None]).sum(axis=0)

    def laplacian(self, first: Array, second: Array, directions: Array) -> Array:
        traces = (self.hessians * (directions.T @ directions)).sum(axis=(1, 2))
        return (second * ((directions @ self.gradients) ** 2).sum(axis=1)).sum(axis=0) + traces @ first


@dataclass(frozen=True)
class Curves:
    """`function` acts on each entry of the coordinates (r, n), and enters log ψ with `weights` (r,).

    With weights (r, k) it gives k functions of each, (r, k, n). Only single functions can be inputs of the network.
    """

    coordinates: Ridges | Distances | Quadrics
    function: Callable[[Array], Array]
    weights: Array

    @cached_property
    def values(self) -> Array:
        """The function of each coordinate."""
        return self.function(self.coordinates.values)

    @cached_property
    def first(self) -> Array:
        """Its first derivative."""
        return _derivative(self.function)(self.coordinates.values)

    def total(self) -> Array:
        """Return the weighted sum, of shape (n,)."""
        return jnp.tensordot(self.weights, self.values, self.weights.ndim)

    def weighted(self, derivatives: Array, more: Array | float) -> Array:
        """Weigh derivatives of the function, to an array (r, n). `more` is added to the weights at each point."""
        if self.weights.ndim == 2:
            return jnp.einsum("rk,rkn->rn", self.weights, derivatives)
        return (self.weights[:, None] + more) * derivatives

    def gradient(self, more: Array | float = 0) -> Array:
        """Return the gradient of the weighted sum, of shape (d, n)."""
        return self.coordinates.gradient(self.weighted(self.first, more))

    def laplacian(self, directions: Array, more: Array | float = 0) -> Array:
        """Return its Laplacian along the rows of `directions`, of shape (n,)."""
        second = _derivative(_derivative(self.function))(self.coordinates.values)
        return self.coordinates.laplacian(self.weighted(self.first, more), self.weighted(second, more), directions)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda values: jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


class Features(NamedTuple):
    """All of a channel but the network, and the network's inputs: `plain`, and then mixtures of the `squares`."""

    plain: list[Curves]
    squares: list[Curves]
    others: list[Curves]
    mixing: Array  # (q, d)

    def total(self) -> Array:
        """Return what the features add to the channel directly, of shape (n,)."""
        return sum(curves.total() for curves in (*self.plain, *self.squares, *self.others))  # type: ignore[return-value]

    def inputs(self) -> Array:
        """Return the perceptron's inputs, of shape (m, n)."""
        return self._stacked(lambda curves: curves.values, 0.5)

    def inputs_along(self, direction: Array) -> Array:
        """Return their derivatives along a direction (d,)."""
        return self._stacked(lambda curves: curves.first * curves.coordinates.along(direction), 0)

    def _stacked(self, part: Callable[[Curves], Array], offset: float) -> Array:
        squares = jnp.concatenate([part(curves) for curves in self.squares])
        return jnp.concatenate([*map(part, self.plain), self.mixing @ (squares - offset)])

    def _shares(self, slope: Array) -> list[tuple[Curves, Array | float]]:
        """Each family, with what the network adds to its weights if ∂network/∂inputs is `slope`."""
        ends = np.cumsum([len(curves.weights) for curves in (*self.plain, *self.squares)])
        plain = len(slope) - len(self.mixing)
        rows = jnp.split(slope[:plain], ends[: len(self.plain) - 1])
        rows += jnp.split(self.mixing.T @ slope[plain:], ends[len(self.plain) : -1] - plain)
        return [*zip((*self.plain, *self.squares), rows), *((curves, 0) for curves in self.others)]

    def gradient(self, slope: Array) -> Array:
        """Return the whole channel's gradient (d, n), given the perceptron's derivative by its inputs."""
        return sum(curves.gradient(more) for curves, more in self._shares(slope))  # type: ignore[return-value]

    def laplacian(self, slope: Array, directions: Array) -> Array:
        """Return the whole channel's Laplacian, but for the share of the perceptron's second derivatives."""
        return sum(curves.laplacian(directions, more) for curves, more in self._shares(slope))  # type: ignore[return-value]

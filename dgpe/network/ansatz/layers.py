"""Linear maps at the nodes of a graph. All nodes share a kernel, and those of one class their biases and readouts.

Arrays have the shape (nodes, features, points). The derivative of log ψ by a kernel is the outer product of the map's
input with the derivative by its output, so one backward pass gives the scores of all points.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Name, Shapes

_MOST_UNROLLED = 48  # nodes, whose outer products are written out as one sum


class Layers:
    """Applies the maps by name during one pass through a network, and keeps what went into each."""

    def __init__(
        self, classes: tuple[int, ...], weights: Mapping[Name, Array] | None, probes: Mapping[str, Array] | None = None
    ) -> None:
        """Without `weights`, the pass only finds their `shapes`. The `probes` are added to the outputs of `linear`."""
        self.classes = np.array(classes)
        self.weights = weights
        self.probes = probes or {}
        self.shapes: Shapes = {}
        self.inputs: dict[str, Array] = {}
        self.outputs: dict[str, Array] = {}

    def _of_nodes(self, name: Name, shape: tuple[int, ...], like: Array) -> Array:
        """Return each node's weights, (nodes, *shape)."""
        classes = 0 * self.classes if name[-1] == "kernel" else self.classes
        self.shapes[name] = (*shape, int(classes.max()) + 1)
        if self.weights is None:
            return jnp.zeros((len(classes), *shape), like.dtype)
        return jnp.tensordot(np.eye(classes.max() + 1, dtype=like.dtype)[classes], self.weights[name], (1, -1))

    def linear(self, name: str, inputs: Array, width: int, has_bias: bool = True) -> Array:
        """Map inputs (nodes, m, n) to outputs (nodes, width, n)."""
        outputs = self._of_nodes((name, "kernel"), (inputs.shape[1], width), inputs).mT @ inputs
        if has_bias:
            outputs += self._of_nodes((name, "bias"), (width,), inputs)[..., None]
        self.inputs[name] = inputs
        self.outputs[name] = outputs
        return outputs + self.probes[name] if name in self.probes else outputs

    def readout(self, name: str, inputs: Array) -> Array:
        """Return a linear function of the inputs, summed over the nodes, of shape (n,)."""
        self.inputs[name] = inputs
        return jnp.tensordot(self._of_nodes((name, "readout"), inputs.shape[1:2], inputs), inputs, 2)


def class_sums(classes: np.ndarray, values: Array) -> Array:
    """Sum values (nodes, m, n) over the nodes of each class, to an array (m, classes, n)."""
    return jnp.tensordot(np.eye(classes.max() + 1, dtype=values.dtype)[classes].T, values, 1).swapaxes(0, 1)


def node_products(factors: list[tuple[Array, Array]]) -> Array:
    """Sum outer products of arrays (nodes, m, n) and (nodes, w, n) over all nodes, to an array (m, w, n).

    A CPU does a written-out sum several times faster than a batch of tiny matrix products.
    """
    nodes = len(factors[0][0])
    if nodes > _MOST_UNROLLED:
        parts = [jnp.einsum("imn,iwn->mwn", left, right) for left, right in factors]
    else:
        parts = [left[node][:, None] * right[node] for node in range(nodes) for left, right in factors]
    return sum(parts[1:], parts[0])

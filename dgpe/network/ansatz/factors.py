"""A block of wavefunctions ψₖ = exp(guide + gain)·uₖ, of which one is the state. The others are its neighbours.

The guide is the log amplitude of a trained ground state, and stays as it is. It has the tails, the walls and the cusps,
so the factors uₖ are smooth, and their nodes cost nothing. All are linear combinations of the same features, with
weights that are called the heads. The features and the gain make up the trunk. The gain also brings in a Gaussian for
each well in which the guide is too faint.

Stored networks depend on every number here.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Ansatz, Channel, Jets, Name, Shapes
from dgpe.network.ansatz.derivatives import Field, second_derivative
from dgpe.network.ansatz.graph import GraphNetwork
from dgpe.network.ansatz.layers import node_products
from dgpe.network.ansatz.polynomials import atom_inputs, hermite, hermite_products, low_monomials, raw_inputs
from dgpe.network.ansatz.structure import AnsatzConstants, FactorConstants, Factors, in_precision
from dgpe.parallel.devices.compiling import computed_once

Weights = dict[Name, Array]

_ENVELOPE_FLOOR = 0.1  # which keeps walkers on the nodes, for factors of mean square 1
_SHARED_UNITS = 2  # of all coordinates, for each unit of one node
_PLACE_MONOMIALS = 5  # of an atom's place, each of which multiplies all that the atom sees
# The layers and the gain see coordinates that level off at so many spreads. Sums of powers have far longer tails.
_LIMIT = 10
_LIMIT_OF_SUMS = 4
_GAIN_SCALE = 0.1  # so that the damping holds the gain more firmly than the rest


class Parts(NamedTuple):
    """A vector of parameters, taken apart, for K functions of C components and M features."""

    guide: Array
    energies: Array  # (K,): of the functions, averaged over the last steps
    trunk: Weights
    heads: Array  # (K, C, M), or with imaginary parts (K, 2C, M)


class FactorAnsatz(Ansatz):
    """The features are polynomials of a few slow coordinates, and two layers of them.

    If the guide has a graph, each node adds two layers of what it sees. Those of identical bosons are summed.

    The channels are an envelope of all functions, which the walkers follow, and then each function over it.
    """

    is_sum_over_nodes = True

    def __init__(self, guide: Ansatz, factors: Factors) -> None:
        self.guide = guide
        self.factors = factors
        self.parts_per_function = guide.structure.components * (2 if guide.structure.free_phase else 1)
        super().__init__(guide.settings, tuple(guide.periodic.tolist()), replace(guide.structure, factors=factors))

    @property
    def networks(self) -> int:
        return 1

    def blank_constants(self) -> AnsatzConstants:
        wells = self.factors.wells
        d = len(self.periodic)
        of_inputs = [(1 + wells, self.factors.inputs)] * 2
        shapes = [*of_inputs, (wells, d), (wells, d, d), (wells, d), (wells,)]
        return self.guide.blank_constants()._replace(factors=FactorConstants._make(map(np.ones, shapes)))

    def _shapes(self) -> Shapes:
        factors = self.factors
        units = _SHARED_UNITS * factors.width
        wells = 1 + factors.wells
        trunk = _layer_shapes("shared", factors.slow + 2 + factors.is_symmetric * factors.width, units)
        trunk["slow", "directions"] = (wells, factors.slow, factors.inputs)
        trunk["gain", "readout"] = (wells, 1, 2 * factors.slow + 2)
        trunk["gain_of_units", "readout"] = (wells, 1, units)
        constants = in_precision(self.blank_constants(), np.float32)
        blank: Any = partial(jax.ShapeDtypeStruct, dtype=np.float32)
        point = blank((len(self.periodic), 1))
        if self.structure.graph:
            seen = jax.eval_shape(self._seen_by_nodes, constants, point)[0]
            trunk |= _layer_shapes("node", seen.shape[1], factors.width)
        shapes: Shapes = {("trunk", *name): shape for name, shape in trunk.items()}
        parts = Parts(blank((self.guide.size,)), point, {name: blank(shape) for name, shape in shapes.items()}, point)
        groups = jax.eval_shape(self._feature_groups, parts, constants, point)[1]
        rows = (factors.count, self.parts_per_function)
        shapes |= {("heads", name): (*rows, *group.shape[:-1]) for name, group in groups.items()}
        return shapes | {("guide",): (self.guide.size,), ("energies",): (factors.count,)}

    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        shape = self.shapes[name]
        if name[-1] == "kernel":
            return random.normal(0, (1.0 if "second" in name[1] else 0.7) / shape[0] ** 0.5, shape)
        return random.normal(0, 0.5, shape) if name[-1] == "bias" else np.zeros(shape)

    @property
    def feature_count(self) -> int:
        """M, the number of features."""
        return sum(math.prod(shape[2:]) for name, shape in self.shapes.items() if name[0] == "heads")

    @property
    def activations(self) -> int:
        nodes = len(self.structure.graph.axes) if self.structure.graph else 0
        return self.guide.activations + self.feature_count + 4 * self.factors.width * (nodes + _SHARED_UNITS)

    @property
    def multiplications(self) -> int:
        return 2 * self.guide.multiplications + self.size

    def unpack(self, parameters: Array) -> Parts:
        """Take a vector of parameters apart. It may be NumPy's."""
        xp = parameters.__array_namespace__()
        named = self.by_name(parameters)
        heads = [array.reshape(*array.shape[:2], -1) for name, array in named.items() if name[0] == "heads"]
        trunk = {name: array for name, array in named.items() if name[0] == "trunk"}
        return Parts(named["guide",], named["energies",], trunk, xp.concatenate(heads, axis=2))

    def pack(self, parts: Parts) -> Array:
        """Undo `unpack`."""
        xp = parts.guide.__array_namespace__()
        names = [name for name in self.shapes if name[0] == "heads"]
        ends = np.cumsum([math.prod(self.shapes[name][2:]) for name in names])
        named = dict(zip(names, xp.split(parts.heads, ends[:-1], axis=2))) | parts.trunk
        named |= {("guide",): parts.guide, ("energies",): parts.energies}
        return xp.concatenate([named[name].ravel().astype(parts.guide.dtype) for name in self.shapes])

    def _feature_groups(
        self, parts: Parts, constants: AnsatzConstants, points: Array
    ) -> tuple[Array, dict[str, Array]]:
        """The ground state's well and each further one have slow coordinates of their own, along a first axis."""
        assert constants.factors
        trunk = parts.trunk
        raw = raw_inputs(self.structure, self.factors.is_symmetric, constants, points)
        inputs = computed_once((raw - constants.factors.means[..., None]) / constants.factors.spreads[..., None])
        slow = trunk["trunk", "slow", "directions"] @ inputs
        limit = _LIMIT_OF_SUMS if self.factors.is_symmetric else _LIMIT
        calm, bounded = (computed_once(_saturated(values, limit)) for values in (slow, inputs))
        radius = jnp.concatenate([_square_radius(calm), _square_radius(bounded)], axis=1)
        of_nodes = self._of_nodes(trunk, constants, points) if self.structure.graph else {}
        pooled = [of_nodes["node_second"][None] / 2] if self.factors.is_symmetric else []
        first, second = _layers(trunk, "shared", jnp.concatenate([calm, radius, *pooled], axis=1))
        gains = trunk["trunk", "gain", "readout"] @ jnp.concatenate([calm, calm**2, radius], axis=1)
        gains = _GAIN_SCALE * (gains + trunk["trunk", "gain_of_units", "readout"] @ second)
        polynomials = [hermite_products(slow, self.factors.products), inputs, *hermite(bounded, 3)[2:]]
        groups = {"polynomials": jnp.concatenate(polynomials, axis=1), "first": first, "second": second}
        if not self.factors.wells:
            return gains[0, 0], groups | of_nodes
        log_shares = self._log_shares(parts.guide, constants, points)
        shares = computed_once(jnp.exp(log_shares))[:, None]
        groups = {name: shares * values for name, values in groups.items()}
        groups |= {name: shares[0] * values for name, values in of_nodes.items()}
        return sum((shares * gains)[:, 0]) - log_shares[0] / 2, groups

    def _of_nodes(self, trunk: Weights, constants: AnsatzConstants, points: Array) -> dict[str, Array]:
        assert isinstance(self.guide, GraphNetwork)
        inputs, terms = self._seen_by_nodes(constants, points)
        layers = dict(zip(("node_first", "node_second"), _layers(trunk, "node", inputs)))
        if not self.factors.is_symmetric:
            return layers
        shares = np.full(len(inputs), len(inputs) ** -0.5, points.dtype)
        sums = {name: jnp.tensordot(shares, values, 1) for name, values in (layers | {"node_terms": terms}).items()}
        of_place = low_monomials(atom_inputs(self.guide.graph, constants, points), _PLACE_MONOMIALS)
        return sums | {"node_products": shares[0] * node_products([(of_place, computed_once(inputs))])}

    def _seen_by_nodes(self, constants: AnsatzConstants, points: Array) -> tuple[Array, Array]:
        """A level may depend on where an atom is, although the guide does not."""
        assert isinstance(self.guide, GraphNetwork)
        inputs, terms, _ = self.guide.descriptors(constants, points)
        if self.factors.is_symmetric and self.periodic.any():
            inputs = jnp.concatenate([inputs, atom_inputs(self.guide.graph, constants, points)], axis=1)
        return inputs, terms

    def _log_shares(self, guide: Array, constants: AnsatzConstants, points: Array) -> Array:
        """Split the envelope's square among the guide and the Gaussians, which vanish on the walls by their images."""
        assert constants.factors
        _, _, centers, whitenings, variances, log_peaks = constants.factors
        box = constants.box
        points = self.mirrored(constants, points)
        offsets = jnp.stack([box.shortest(points.T - center).T for center in centers]).astype(points.dtype)
        logs = log_peaks[:, None] - ((whitenings @ offsets) ** 2).sum(axis=1) / 2
        for wall in (jnp.asarray(bound, points.dtype) for bound in (box.lower, box.upper)):
            depths = ((centers - wall) / variances)[..., None] * (points - wall[:, None])
            logs += 2 * jnp.log(-jnp.expm1(-depths[:, box.wall_axes])).sum(axis=1)
        amplitudes = self.guide.values(guide, constants, points, self.structure.components)
        return jax.nn.log_softmax(jnp.concatenate([logsumexp(2 * amplitudes, axis=0)[None], logs]), axis=0)

    def features(self, parts: Parts, constants: AnsatzConstants, points: Array) -> tuple[Array, Array]:
        """Return the gain (n,) and the features (M, n)."""
        gain, groups = self._feature_groups(parts, constants, points)
        return gain, jnp.concatenate([groups[name].reshape(-1, points.shape[1]) for name in sorted(groups)])

    def polynomials(self, parts: Parts, constants: AnsatzConstants, points: Array) -> Array:
        """Return those features that are polynomials in a well."""
        return self._feature_groups(parts, constants, points)[1]["polynomials"].reshape(-1, points.shape[1])

    def _outputs(self, parts: Parts, constants: AnsatzConstants, points: Array) -> Array:
        """Return the gain and all real parts of the factors, stacked."""
        gain, features = self.features(parts, constants, points)
        return jnp.concatenate([gain[None], parts.heads.reshape(-1, len(features)) @ features])

    def _joined(self, amplitudes: Array, outputs: Array) -> Array:
        """Add the guide to the gain. That of several components is the root of the sum of their squares."""
        guide = amplitudes[0] if len(amplitudes) == 1 else logsumexp(2 * amplitudes, axis=0) / 2
        return jnp.concatenate([outputs[:1] + guide, outputs[1:]])

    def _over_envelope(self, plain: Array) -> Array:
        """Turn guide + gain and the factors into the channels."""
        weights = np.repeat(self.factors.shares, self.parts_per_function).astype(plain.dtype)
        square = _ENVELOPE_FLOOR + weights @ plain[1:] ** 2
        amplitudes = jnp.tile(plain[0] + jnp.log(square) / 2, (self.structure.components, 1))
        return jnp.concatenate([amplitudes, plain[1:] * lax.rsqrt(square)])

    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        raise NotImplementedError("the channels share their features, so `values` evaluates them together")

    def values(self, parameters: Array, constants: AnsatzConstants, points: Array, count: int | None = None) -> Array:
        parts = self.unpack(parameters)
        amplitudes = self.guide.values(parts.guide, constants, points, self.structure.components)
        return self._over_envelope(self._joined(amplitudes, self._outputs(parts, constants, points)))[:count]

    def plain_jets(self, parameters: Array, constants: AnsatzConstants, points: Array) -> Jets:
        """Return the jets of guide + gain, and then those of the factors uₖ themselves."""
        parts = self.unpack(parameters)
        count = self.structure.components
        of_guide = Jets(*(part[:count] for part in self.guide.jets(parts.guide, constants, points)))
        own = _forward_jets(partial(self._outputs, parts, constants), 1 + math.prod(parts.heads.shape[:2]), points)
        both = Jets(*map(jnp.concatenate, zip(of_guide, own)))
        if count == 1:
            return Jets(*(self._joined(part[:1], part[1:]) for part in both))
        return _composed(lambda rows: self._joined(rows[:count], rows[count:]), both)

    def jets(self, parameters: Array, constants: AnsatzConstants, points: Array) -> Jets:
        return _composed(self._over_envelope, self.plain_jets(parameters, constants, points))


def _saturated(values: Array, limit: float) -> Array:
    return values * lax.rsqrt(1 + (values / limit) ** 2)


def _square_radius(values: Array) -> Array:
    """Return the sum of the squares (m, 1, n) of values (m, k, n) of spread 1, with a mean near 0."""
    count = values.shape[1]
    return np.full((1, count), (8 * count) ** -0.5, values.dtype) @ (values**2 - 1)


def _layer_shapes(name: str, inputs: int, width: int) -> Shapes:
    kernels = {"first": (inputs, width), "gate": (inputs, width), "second": (width, width)}
    shapes: Shapes = {(f"{name}_{layer}", "kernel"): shape for layer, shape in kernels.items()}
    return shapes | {(f"{name}_{layer}", "bias"): (width,) for layer in kernels}


def _layers(trunk: Weights, name: str, inputs: Array) -> tuple[Array, Array]:
    """Map inputs (…, m, n) to two layers (…, width, n). The first is gated, which makes products easy."""

    def linear(layer: str, values: Array) -> Array:
        kernel = trunk["trunk", f"{name}_{layer}", "kernel"].T
        kernels = jnp.broadcast_to(kernel, (*values.shape[:-2], *kernel.shape))
        return kernels @ values + trunk["trunk", f"{name}_{layer}", "bias"][:, None]

    first = jnp.tanh(linear("first", inputs)) * linear("gate", inputs)
    return first, jnp.tanh(linear("second", first))


def _forward_jets(function: Field, count: int, points: Array) -> Jets:
    """Differentiate a function of points (d, n) with so many outputs, in one pass for each axis."""

    def along(known: tuple[Array, Array], direction: Array) -> tuple[tuple[Array, Array], Array]:
        moves = (jnp.broadcast_to(direction[:, None], points.shape),)
        (values, slopes), (_, curvatures) = jax.jvp(lambda moved: jax.jvp(function, (moved,), moves), (points,), moves)
        return (values, known[1] + curvatures), slopes

    zeros: Array = jnp.zeros((count, points.shape[1]), points.dtype) * points[:1]
    (values, laplacians), slopes = lax.scan(along, (zeros, zeros), jnp.eye(len(points), dtype=points.dtype))
    return Jets(values, slopes.swapaxes(0, 1), laplacians)


def _composed(function: Field, jets: Jets) -> Jets:
    """Return the jets of a function of some channels, by the chain rule."""
    values, change = jax.linearize(function, jets.values)
    curvatures = jax.vmap(partial(second_derivative, function, jets.values), in_axes=1)(jets.slopes)
    slopes = jax.vmap(change, in_axes=1, out_axes=1)(jets.slopes)
    return Jets(values, slopes, change(jets.laplacians) + curvatures.sum(axis=0))

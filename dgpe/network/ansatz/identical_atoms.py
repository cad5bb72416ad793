"""The graph network for identical atoms. Each sees sums over all others, so ψ is symmetric.

Stored networks depend on every number here.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.network.ansatz.derivatives import differentiated
from dgpe.network.ansatz.graph import Descriptors, GraphNetwork
from dgpe.network.ansatz.layers import Layers
from dgpe.network.ansatz.one_body import bumps, half_angle, one_body
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.parallel.devices.compiling import computed_once

_VECTORS = 3  # that each atom makes of the directions to the others
_KINK_SCALE = 16
_NEAREST = 1e-10  # the least square of a distance, in pair lengths


class _OfPairs(NamedTuple):
    """Functions of the vector from one atom of each pair to the other, in arrays (pairs, features, n)."""

    radial: Array  # bumps along the distance
    directed: Array  # fewer of those, times each axis of the direction. They alone are odd.
    tails: Array  # functions that go on growing with the distance, and odd powers of it that follow a cusp
    singular: Array  # the cusp or the power, with which ψ cancels a contact or a divergence of U


class IdenticalAtoms(GraphNetwork):
    """An atom's inputs are its place, the density of the others at each distance, and the directions in which they lie.

    The linear terms alone make a Jastrow function. The network adds the correlations of three atoms and more. But for
    its singular part, each function of a pair has a continuous gradient, so training leaves the cusp exact.
    """

    @property
    def activations(self) -> int:
        count, axes = np.shape(self.graph.axes)
        return super().activations + count * (count - 1) // 2 * (self.graph.pair_bumps + axes * self._directed_bumps)

    @property
    def multiplications(self) -> int:
        return super().multiplications + self.activations

    def _incidence(self, dtype: DTypeLike) -> np.ndarray:
        """Return the matrix (pairs, atoms) that gives the vector of each pair."""
        units = np.eye(len(self.graph.axes), dtype=dtype)
        first, second = np.triu_indices(len(units), 1)
        return units[second] - units[first]

    def _vectors(self, constants: AnsatzConstants, places: Array) -> Array:
        """Each atom's place counts from a centre of its own, and its origin is the same point for all."""
        assert constants.nodes
        return jnp.tensordot(self._incidence(places.dtype), places - constants.nodes.origins[..., None], 1)

    def _of_pairs(self, constants: AnsatzConstants, vectors: Array) -> _OfPairs:
        """Along a periodic axis the distance is the chord, which is smooth all round the ring."""
        assert constants.nodes
        pair = constants.nodes.pair
        axes = np.array(self.graph.axes[0])
        periodic = constants.box.periodic[axes][:, None]
        chords = vectors
        if periodic.any():
            lengths = jnp.asarray(constants.box.lengths)[axes][:, None].astype(vectors.dtype)
            sines, cosines = half_angle(vectors / lengths)
            chords = jnp.where(periodic, sines * lengths / np.pi, vectors)
            vectors = jnp.where(periodic, chords * cosines, vectors)
        squares = computed_once(sum(chords[:, axis, None] ** 2 for axis in range(len(axes))) / pair.length**2)
        distances = jnp.sqrt(squares + _NEAREST) if len(axes) > 1 else jnp.abs(chords) / pair.length
        rounded = squares / (1 + jnp.where(pair.is_smooth > 0, jnp.sqrt(1 + squares), distances))
        logs = computed_once(jnp.log1p(rounded))
        directions = computed_once(vectors / (pair.length * (1 + rounded)))
        radial = bumps(logs / pair.extent, self.graph.pair_bumps)
        directed = directions[:, :, None] * radial[:, None, : 2 * self._directed_bumps : 2]
        saturated = computed_once(distances / (1 + distances))
        # Strong repulsion makes ψ linear in the distance, up to the next atom. Attraction makes log ψ linear.
        rise = pair.cusp * distances * jax.lax.rsqrt(1 + squares)
        singular = jnp.where(pair.cusp > 0, jnp.log1p(jnp.abs(rise)), pair.cusp * distances)
        if self.graph.has_power:
            singular += pair.power * jnp.log(distances + _NEAREST)
        kinks = [(1 - pair.is_smooth) * _KINK_SCALE * saturated**3 * (1 - saturated) ** power for power in (1, 3)]
        kinks.append((1 - pair.is_smooth) * _KINK_SCALE * saturated**2 / (1 + jnp.abs(rise)) / 4)
        tails = jnp.concatenate([logs, rounded / jnp.exp(pair.extent / 2), *kinks], axis=1)
        return _OfPairs(
            radial, directed.reshape(len(vectors), len(axes) * self._directed_bumps, vectors.shape[-1]), tails, singular
        )

    @property
    def _directed_bumps(self) -> int:
        return (self.graph.pair_bumps + 1) // 2

    def _summed(self, of_pairs: _OfPairs, odd: str) -> _OfPairs:
        """Sum over the partners of each atom. The `odd` functions change their sign with the pair's order."""
        incidence = self._incidence(of_pairs.radial.dtype).T
        is_odd = [(name == "directed") == (odd == "directed") for name in _OfPairs._fields]
        matrices = [-incidence if flips else np.abs(incidence) for flips in is_odd]
        return _OfPairs(*(jnp.tensordot(matrix, values, 1) for matrix, values in zip(matrices, of_pairs)))

    def _joined(self, constants: AnsatzConstants, own: Descriptors, sums: _OfPairs) -> Descriptors:
        assert constants.nodes
        radial = sums.radial * constants.nodes.pair.scales[:, None]
        directed_scales = constants.nodes.pair.scales[: 2 * self._directed_bumps : 2]
        directed = sums.directed * jnp.tile(directed_scales, len(self.graph.axes[0]))[:, None]
        tails = sums.tails / len(self.graph.axes) ** 0.5
        return Descriptors(
            jnp.concatenate([own.inputs, radial, directed], axis=-2),
            jnp.concatenate([own.terms, radial, tails], axis=-2),
            jnp.concatenate([own.fixed, sums.singular / 2], axis=-2),
        )

    def describe(self, constants: AnsatzConstants, places: Array) -> Descriptors:
        assert constants.nodes
        of_pairs = self._of_pairs(constants, self._vectors(constants, places))
        sums = self._summed(of_pairs, odd="directed")
        centred = sums._replace(radial=sums.radial - constants.nodes.pair.means[:, None])
        return self._joined(constants, one_body(self.graph, constants, places), centred)

    def differentiate(self, constants: AnsatzConstants, places: Array) -> tuple[Array, Descriptors]:
        own = differentiated(partial(one_body, self.graph, constants), places)
        pairs = differentiated(partial(self._of_pairs, constants), self._vectors(constants, places))
        slopes = [self._input_slopes(constants, *along_axis) for along_axis in zip(own.slopes, pairs.slopes)]
        of_both_ends = jax.tree.map(lambda array: 2 * array, self._summed(pairs.laplacians, odd="directed"))
        return jnp.concatenate(slopes), self._joined(constants, own.laplacians, of_both_ends)

    def _input_slopes(self, constants: AnsatzConstants, own: Descriptors, of_pairs: _OfPairs) -> Array:
        """Return the slopes of each atom's inputs along one axis: of its own place, and then of each other atom's."""
        count = len(self.graph.axes)
        atoms = np.arange(count)
        partners = (atoms + atoms[1:, None]) % count
        numbers = np.zeros((count, count), np.int32)
        numbers[np.triu_indices(count, 1)] = np.arange(len(of_pairs.radial))
        pairs = (numbers + numbers.T)[atoms, partners]
        signs = np.sign(partners - atoms).astype(own.inputs.dtype)[..., None, None]
        by_partner = _OfPairs(*(jnp.asarray(values)[pairs] for values in of_pairs))
        by_partner = by_partner._replace(radial=signs * by_partner.radial)
        by_itself = jax.tree.map(jnp.negative, self._summed(of_pairs, odd="radial"))
        at_rest = jax.tree.map(lambda array: jnp.zeros((count - 1, *array.shape), array.dtype), own)
        moved = self._joined(constants, own, by_itself).inputs[None]
        return jnp.concatenate([moved, self._joined(constants, at_rest, by_partner).inputs])

    def _prepared(self, layers: Layers, inputs: Array) -> tuple[Array, Array | float]:
        """Mix the directions into a few vectors, alike along each axis. Their squares lead the three-body terms."""
        count, _, points = inputs.shape
        axes = len(self.graph.axes[0])
        scalars, directed = jnp.split(inputs, [inputs.shape[1] - axes * self._directed_bumps], axis=1)
        side_by_side = directed.reshape(count, axes, -1, points).swapaxes(1, 2).reshape(count, -1, axes * points)
        vectors = layers.linear("vectors", side_by_side, _VECTORS, has_bias=False).reshape(count, -1, axes, points)
        squares = sum(vectors[:, :, axis] ** 2 for axis in range(axes))
        prepared = jnp.concatenate([scalars, vectors.reshape(count, -1, points)], axis=1)
        return prepared, layers.readout("of_vectors", squares / 4)  # type: ignore[arg-type]

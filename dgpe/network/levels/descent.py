"""The Sobolev natural gradient step for a block of functions that share their features.

One Gram matrix then serves the heads of all functions. The trunk is solved for by conjugate gradients on the Schur
complement, which is what the heads cannot do in its place. A "row" is a feature's value at a walker, or its slope
there along a random direction.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from dgpe.arrays import Array
from dgpe.network.ansatz.factors import FactorAnsatz, Parts, Weights
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.parallel.devices.compiling import computed_once
from dgpe.parallel.devices.mesh import all_reduce

# The solution, the residual, the direction, all earlier residuals, and the scaling of the last three.
_Iterate = tuple[Array, Array, Array, Array, Array]

MOST_ITERATIONS = 24
_TRUNK_DAMPING = 0.2  # over that of the heads
_WEAKEST_GROUP = 1e-4  # of parameters: its share of the largest diagonal of G, as the preconditioner takes it
_ROUND_OFF = 20  # of the Gram matrix, in units of the last place
_NEIGHBOURS_SAY = 0.2  # in the trunk's training, of a function that is not asked for


class Forces(NamedTuple):
    """What this device's n walkers ask of a block of K functions, and the metric in which that is answered."""

    points: Array  # (d, n)
    signs: Array  # (d, n): the random directions
    errors: Array  # (K, parts, n): the weighted residuals
    metric: Array  # (2n,): the weights of the values, and then those of the slopes


class StepLimits(NamedTuple):
    """How far a step may go, and how exactly it is solved for."""

    size: Array  # in Newton's steps
    longest: Array  # the most that it may change a function, in the metric's norm
    damping: Array  # of the heads
    iterations: Array


class Descent(NamedTuple):
    """The outcome of a step."""

    parts: Parts
    direction: Weights  # of the trunk
    size: Array
    factors: Array  # (2, K, parts, n): the factors at the walkers before and after, over the envelope before


def _rows(
    wavefunction: FactorAnsatz, parts: Parts, constants: AnsatzConstants, forces: Forces, first_gain: Array | None
) -> tuple[Array, Array]:
    """Return the rows (M, 2n), and the gain with its slope. A change of that from `first_gain` changes all rows."""
    features_at = partial(wavefunction.features, parts, constants)
    (gain, features), (gain_slope, slopes) = jax.jvp(features_at, (forces.points,), (forces.signs,))
    gains = jnp.stack([gain, gain_slope])
    rise, rise_slope = gains - (lax.stop_gradient(gains) if first_gain is None else first_gain)
    growth = jnp.exp(rise)
    return jnp.concatenate([features * growth, (slopes + features * rise_slope) * growth], axis=1), gains


@jax.named_scope("solve")
def descend(
    wavefunction: FactorAnsatz,
    parts: Parts,
    constants: AnsatzConstants,
    forces: Forces,
    limits: StepLimits,
    start: Weights,
) -> Descent:
    """Take the step. The damping holds the trunk's direction near `start`, and that of the heads near zero."""
    dtype = forces.points.dtype
    count = forces.points.shape[1]
    heads = parts.heads.reshape(-1, parts.heads.shape[-1])
    trunk, unravel = ravel_pytree(parts.trunk)
    metric = forces.metric.astype(dtype)
    errors = jnp.pad(forces.errors.reshape(len(heads), count), [(0, 0), (0, count)]).astype(dtype)

    def of_trunk(trunk: jax.Array, first_gain: Array | None = None) -> tuple[Array, tuple[Array, Array]]:
        rows, gains = _rows(wavefunction, parts._replace(trunk=unravel(trunk)), constants, forces, first_gain)
        return heads @ rows, (rows, gains)

    before, push_forward, (rows, gains) = jax.linearize(of_trunk, trunk, has_aux=True)
    rows = computed_once(rows)
    inverse = _damped_inverse(all_reduce(rows * metric @ rows.T), limits.damping)

    def by_heads(pulls: Array) -> Array:
        """Return the change of the heads that answers these pulls on the rows."""
        return (all_reduce(pulls @ rows.T).astype(float) @ inverse).astype(dtype)

    says = np.where(wavefunction.factors.is_asked_for, 1, _NEIGHBOURS_SAY)
    says = np.repeat(says / says.sum(), wavefunction.parts_per_function)[:, None].astype(dtype)

    def on_trunk(pulls: Array) -> Array:
        left_over = pulls - metric * (by_heads(pulls) @ rows)
        return all_reduce(jax.linear_transpose(push_forward, trunk)(says * left_over)[0])

    direction = _conjugate_gradients(
        lambda change, of_errors: on_trunk(metric * push_forward(change) - of_errors * errors),
        (_TRUNK_DAMPING * limits.damping).astype(dtype),
        ravel_pytree(start)[0],
        limits.iterations,
        np.repeat(np.arange(len(parts.trunk)), [array.size for array in jax.tree.leaves(parts.trunk)]),
    )

    # The heads make up for the trunk's whole change, and not only for its first order.
    size = limits.size.astype(dtype)
    by_trunk = of_trunk(trunk - size * direction, gains)[0] - before
    of_heads = -by_heads(size * errors + metric * by_trunk)
    change = by_trunk + of_heads @ rows
    squares = all_reduce((change**2 @ metric).reshape(wavefunction.factors.count, -1).sum(axis=1))
    share = jnp.minimum(1, limits.longest / jnp.sqrt(squares.max())).astype(dtype)
    moved = parts._replace(
        trunk=unravel(trunk - share * size * direction), heads=parts.heads + share * of_heads.reshape(parts.heads.shape)
    )
    factors = jnp.stack([before, before + share * change])[..., :count].reshape(2, *forces.errors.shape)
    return Descent(moved, unravel(share * direction), share * limits.size, factors)


def _damped_inverse(gram: Array, damping: Array) -> Array:
    shifts = damping + _ROUND_OFF * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    factor = jnp.linalg.cholesky(gram.astype(float) + jnp.diag(shifts))
    return cho_solve((factor, True), jnp.eye(len(gram)))


def _scales(gradient: Array, groups: np.ndarray) -> Array:
    """Return one scaling for each group of parameters. The gradient is mostly noise, and so shows G's diagonal."""
    members = np.eye(groups.max() + 1, dtype=gradient.dtype)[groups]
    squares = gradient**2 @ (members / members.sum(axis=0))
    return members @ lax.rsqrt(squares / (squares.max() + 1e-30) + _WEAKEST_GROUP)


def _conjugate_gradients(
    product: Callable[[Array, Array], Array], damping: Array, start: Array, iterations: Array, groups: np.ndarray
) -> Array:
    """Solve Gx + damping·(x − start) = g from x = `start`, where `product(x, c)` is Gx − cg.

    The product has collectives in it, so all devices take the same, given number of iterations. Each residual is made
    orthogonal to all earlier ones. G has eigenvalues of very different sizes, so round-off would soon undo that.
    """

    def iterate(number: Array, carry: _Iterate) -> _Iterate:
        # Pass −1 finds the first residual, so that the program holds the product only once.
        solution, residual, direction, earlier, scales = carry
        is_opening = number < 0
        undamped = product(scales * direction, is_opening)
        image = scales * (undamped + damping * scales * direction)
        square = residual @ residual
        length = square / (jnp.abs(direction @ image) + 1e-30)
        solution += length * scales * direction
        scales = jnp.where(is_opening, _scales(undamped, groups), scales)
        following = jnp.where(is_opening, -scales * undamped, residual - length * image)
        following -= (earlier @ following) @ earlier
        next_square = following @ following
        kept = jnp.where(is_opening, 0, next_square / (square + 1e-30))
        earlier = jnp.asarray(earlier).at[number + 1].set(following * lax.rsqrt(next_square + 1e-30))
        return solution, following, following + kept * direction, earlier, scales

    first: _Iterate = (
        start,
        0 * start,
        start,
        jnp.zeros((MOST_ITERATIONS + 1, len(start)), start.dtype),
        jnp.ones_like(start),
    )
    return lax.fori_loop(-1, iterations, iterate, first)[0]

"""One round of moves for all walkers: a jump, then local moves whose size tunes itself."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.config.schema import SamplingSettings
from dgpe.model.domain import Domain
from dgpe.network.ansatz.derivatives import Field
from dgpe.network.ansatz.structure import Graph
from dgpe.network.sampling import hmc, metropolis
from dgpe.network.sampling.hashing import random_uniforms
from dgpe.network.sampling.mixture import Mixture, axis_widths, local_factor, log_density, normal_quantiles, transform
from dgpe.parallel.devices.compiling import computed_once
from dgpe.parallel.devices.mesh import Layout, all_reduce

# The Gaussians' share in a jump. It is apart from ADIS's α, so that varying α leaves the walkers alone.
_JUMP_ALPHA = 0.9
_NODE_JUMPS = 2  # in each round
_HOP = 1.5  # their length, in widths of the cloud


class Chains(NamedTuple):
    """The walkers, and what their moves have learnt."""

    walkers: Array  # (n, d), sharded
    move_size: Array
    proposal: Mixture
    log_mean_density: Array  # log ⟨ρ⟩, averaged under ρ^tempering


class Acceptance(NamedTuple):
    """The shares of the local moves and of the jumps that were accepted."""

    local: Array
    jump: Array


def log_core_boost(log_density: Array, chains: Chains, settings: SamplingSettings) -> Array:
    """log(1 + core_weight · ρ/⟨ρ⟩). The walkers follow this factor times ρ^tempering.

    Tempering sends them into the tails, which would otherwise stay untrained. In high dimensions it is the core
    that goes unvisited: it holds most of the interaction energy, but almost none of the mass.
    """
    if not settings.core_weight:
        return jnp.zeros_like(log_density)
    return jax.nn.softplus(
        log_density + (math.log(settings.core_weight) - chains.log_mean_density).astype(log_density.dtype)
    )


def advance(
    key: Array,
    chains: Chains,
    log_target: Field,
    settings: SamplingSettings,
    domain: Domain,
    layout: Layout,
    graph: Graph | None = None,
) -> tuple[Chains, Array, Acceptance]:
    """Move the walkers under the density exp(log_target), and retune the move size.

    With a `graph`, the jump of a whole walker is followed by those of single nodes, which in many dimensions are
    accepted far more often. Returns the chains, `log_target` at the new walkers (n,), and the acceptance.
    """
    dtype = chains.walkers.dtype
    d = domain.dimension
    propose: Any = metropolis.propose
    wanted = metropolis.TARGET_ACCEPTANCE
    if settings.method == "hmc":
        propose = partial(hmc.propose, leapfrog_steps=settings.leapfrog_steps)
        wanted = hmc.TARGET_ACCEPTANCE
    factor = chains.move_size * local_factor(chains.proposal)
    jumps = 1 + _NODE_JUMPS if graph else 1

    def bounded(points: Array) -> Array:
        return jnp.where(domain.contains(points), log_target(points), -jnp.inf)

    def accept(
        old: tuple[Array, Array], move: tuple[Array, Array, Array], uniform: Array
    ) -> tuple[tuple[Array, Array], Array]:
        accepted = jnp.log(uniform) < move[2]  # false for NaN
        points = jnp.where(accepted[:, None], domain.wrap(move[0]), old[0])
        return (points, jnp.where(accepted, move[1], old[1])), accepted.astype(dtype)

    def sweep(carry: tuple[Array, Array], uniforms: Array) -> tuple[tuple[Array, Array], Array]:
        return accept(carry, propose(bounded, *carry, normal_quantiles(uniforms[:, 2:]), factor), uniforms[:, 0])

    def jump(points: Array, uniforms: Array) -> tuple[tuple[Array, Array], Array]:
        landings = transform(chains.proposal, _JUMP_ALPHA, domain, uniforms[:, 1:])
        both = jnp.concatenate([points, landings])
        current, proposed = bounded(both).reshape(2, -1)
        back, forth = log_density(chains.proposal, _JUMP_ALPHA, domain, both).reshape(2, -1)
        return accept((points, current), (landings, proposed, proposed - current + back - forth), uniforms[:, 0])

    def jumps_on_graph(points: Array, uniforms: Array) -> tuple[tuple[Array, Array], Array]:
        """One loop evaluates the target at the start, after the whole jump, and after each node's."""
        assert graph
        nodes = np.argsort(np.ravel(graph.axes)) // len(graph.axes[0])
        landings = transform(chains.proposal, _JUMP_ALPHA, domain, uniforms[0, :, 1:])
        both = jnp.concatenate([points, landings])
        back, forth = log_density(chains.proposal, _JUMP_ALPHA, domain, both).reshape(2, -1)
        is_moved = nodes == (uniforms[1:, :, 1:2] * len(graph.axes)).astype(int)
        hops = is_moved * normal_quantiles(uniforms[1:, :, 2:]) * (_HOP * axis_widths(chains.proposal))
        shifts = jnp.concatenate([0 * points[None], (landings - points)[None], hops])
        biases = jnp.concatenate([0 * back[None], (back - forth)[None], 0 * hops[..., 0]])

        def attempt(carry: tuple[Array, Array], move: Any) -> tuple[tuple[Array, Array], Array]:
            shift, bias, uniform = move
            proposed = bounded(carry[0] + shift)
            return accept(carry, (carry[0] + shift, proposed, proposed - carry[1] + bias), uniform)

        thresholds = jnp.concatenate([uniforms[:1, :, 0], uniforms[..., 0]])
        start: tuple[Array, Array] = (points, jnp.full_like(back, -jnp.inf))
        carry, accepted = lax.scan(attempt, start, (shifts, biases, thresholds))
        return carry, accepted[1:].mean(axis=0)

    def move(points: Array, indices: Array) -> tuple[Array, ...]:
        uniforms = random_uniforms(key, indices, (settings.sweeps + jumps) * (d + 2), dtype)
        uniforms = computed_once(uniforms).reshape(-1, d + 2, len(indices)).mT
        if not settings.jumps:
            carry, jumped = (points, bounded(points)), 0 * points[:, 0]
        else:
            carry, jumped = jumps_on_graph(points, uniforms[:jumps]) if graph else jump(points, uniforms[0])
        (points, logs), accepted = lax.scan(sweep, carry, uniforms[jumps:])
        return points, logs, accepted.mean(axis=0), jumped

    indices = layout.indices()
    present = (indices < layout.count).astype(dtype)
    walkers, logs, accepted, jumped = layout.map(move, chains.walkers, indices)
    acceptance = Acceptance(*(total / layout.count for total in all_reduce((accepted @ present, jumped @ present))))
    move_size = jnp.minimum(chains.move_size * jnp.exp(acceptance.local - wanted), _largest_move(settings))
    return chains._replace(walkers=walkers, move_size=move_size), logs, acceptance


def _largest_move(settings: SamplingSettings) -> float:
    """HMC trajectories end before half an oscillation, where a Gaussian would only mirror its walkers."""
    return 2.2 / settings.leapfrog_steps if settings.method == "hmc" else 5.0

"""Sobolev natural gradient descent as an Optax transformation, and the choice of its preconditioner."""

from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import optax

from dgpe.arrays import Array
from dgpe.config.schema import OptimizerSettings
from dgpe.network.training import block_jacobi, nystrom
from dgpe.network.training.gram import Geometry, Product
from dgpe.network.training.pcg import pcg

# While PCG needs fewer iterations than this, a sketch would cost more than it saves.
_QUICK_SOLVE = 16


# A Nyström approximation of G, the Cholesky factors of its diagonal blocks, or nothing.
Preconditioner = nystrom.Nystrom | list[Array] | tuple[()]


class NaturalGradientState(NamedTuple):
    """What the optimiser carries from one iteration to the next."""

    count: Array  # type: ignore[assignment]  # of the solves so far
    direction: Array  # (P,): the last x
    preconditioner: Preconditioner
    iterations: Array  # of the last solve


OptimizerState: TypeAlias = NaturalGradientState | optax.ScaleByAdamState


def preconditioner_of(layers: list[slice], state: OptimizerState, damping: Array) -> Product:
    """Return v ↦ P⁻¹v for G + λI, which is the identity if the state has no preconditioner."""
    stored = state.preconditioner if isinstance(state, NaturalGradientState) else ()
    if isinstance(stored, nystrom.Nystrom):
        return partial(nystrom.precondition, stored, damping)
    if isinstance(stored, list):
        return partial(block_jacobi.solve, stored, layers)
    return lambda vector: vector


def natural_gradient(settings: OptimizerSettings, layers: list[slice]) -> optax.GradientTransformationExtraArgs:
    """Turn a flat gradient g into the direction x that solves (G + λ)x = g + λ·momentum·x_previous.

    The damping λ thus holds x near the previous direction and not near zero, and what one sample cannot resolve
    builds up over steps. `update` takes `geometry`, `damping` and `preconditioner`, and runs inside `shard_map`.
    """
    kind = "none" if settings.gram in ("dense", "walkers") else settings.preconditioner

    def init(parameters: Array) -> NaturalGradientState:
        zeros = partial(np.zeros, dtype=parameters.dtype)
        size = len(parameters)
        preconditioner: Preconditioner = ()
        if kind == "nystrom":
            rank = min(settings.nystrom_rank, size)
            preconditioner = nystrom.Nystrom(zeros((rank, size)), zeros(rank))  # type: ignore[arg-type]
        elif kind == "block_jacobi":
            preconditioner = [zeros((layer.stop - layer.start,) * 2) for layer in layers]
        return NaturalGradientState(np.array(0, np.int32), zeros(size), preconditioner, np.array(0, np.int32))

    def update(
        gradient: Array,
        state: NaturalGradientState,
        _: None = None,
        *,
        geometry: Geometry,
        damping: Array,
        preconditioner: Product,
    ) -> tuple[Array, NaturalGradientState]:
        start = settings.momentum * state.direction
        form = geometry.blocks.gram
        if form == "dense":
            whole = [slice(None)]
            factors = block_jacobi.factorize(geometry.diagonal_blocks(whole), damping)
            direction = block_jacobi.solve(factors, whole, gradient + damping * start)
            return direction, NaturalGradientState(state.count + 1, direction, state.preconditioner, state.iterations)
        if form == "walkers":
            local, preconditioner = geometry.in_walkers_space(damping)
        else:
            local = geometry.implicit_local_product() if form == "implicit" else geometry.explicit_local_product()
        direction, iterations = pcg(
            local,
            damping,
            gradient + damping * start,
            start,
            preconditioner,
            settings.pcg_tolerance,
            settings.pcg_iterations,
        )
        return direction, NaturalGradientState(state.count + 1, direction, state.preconditioner, iterations)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def wants_preconditioner(settings: OptimizerSettings, state: OptimizerState) -> bool:
    """Tell, on the host, whether a new preconditioner is due after the step that has led to this state."""
    if not isinstance(state, NaturalGradientState) or not len(state.preconditioner):
        return False
    count = int(state.count)
    iterations = int(state.iterations)
    if not isinstance(state.preconditioner, nystrom.Nystrom):
        return (count - 1) % settings.refresh_every == 0
    # At the first step the last layer is zero, and G has too low a rank to be sketched.
    slow = count > 1 and iterations >= min(_QUICK_SOLVE, settings.pcg_iterations)
    return slow and (count % settings.refresh_every == 0 or not np.asarray(state.preconditioner.eigenvalues)[0])


def rebuilt_preconditioner(
    settings: OptimizerSettings, old: Preconditioner, geometry: Geometry, damping: Array, keys: Array
) -> Preconditioner:
    """Make a new preconditioner of the same kind as the old one. `keys` are two random keys."""
    if isinstance(old, nystrom.Nystrom):
        return nystrom.sketch(keys[0], partial(geometry.rough_local_products, key=keys[1]), old)
    return block_jacobi.factorize(geometry.diagonal_blocks(geometry.wavefunction.layers()), damping)


def make_optimizer(settings: OptimizerSettings, layers: list[slice]) -> optax.GradientTransformationExtraArgs:
    """Return the transformation from gradient to direction. For each of them, an all-zero state is a fresh one."""
    if settings.method == "adam":
        return optax.with_extra_args_support(optax.scale_by_adam())
    return natural_gradient(settings, layers)

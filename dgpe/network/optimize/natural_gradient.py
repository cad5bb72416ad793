"""Natural gradient descent as an Optax transformation."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax
from jax import Array

from dgpe.config.schema import OptimizerSettings
from dgpe.network.optimize import block_jacobi, nystrom
from dgpe.network.optimize.gram import Geometry, Product
from dgpe.network.optimize.pcg import pcg

# While PCG needs fewer iterations than this, a sketch would cost more than it saves.
_QUICK_SOLVE = 16


class NaturalGradientState(NamedTuple):
    count: Any
    direction: Any  # (P,)
    preconditioner: Any
    iterations: Any  # of the last solve


def natural_gradient(settings: OptimizerSettings, layers: list[slice]) -> optax.GradientTransformationExtraArgs:
    """Turn a flat gradient g into the direction x that solves (G + λ)x = g + λ·momentum·x_previous.

    The damping λ thus holds x near the previous direction and not near zero, and what one sample cannot resolve
    builds up over steps. `update` takes `geometry` and `damping`, and runs inside `shard_map`.
    """
    kind = "none" if settings.gram == "dense" else settings.preconditioner

    def init(parameters: Any) -> NaturalGradientState:
        zeros, size = partial(np.zeros, dtype=parameters.dtype), len(parameters)
        preconditioner: Any = ()
        if kind == "nystrom":
            rank = min(settings.nystrom_rank, size)
            preconditioner = nystrom.Nystrom(zeros((rank, size)), zeros(rank))  # type: ignore[arg-type]
        elif kind == "block_jacobi":
            preconditioner = [zeros((layer.stop - layer.start,) * 2) for layer in layers]
        return NaturalGradientState(np.int32(0), zeros(size), preconditioner, np.int32(0))

    def update(
        gradient: Array, state: NaturalGradientState, _: Any = None, *, geometry: Geometry, damping: Array
    ) -> tuple[Array, NaturalGradientState]:
        start = settings.momentum * state.direction
        if settings.gram == "dense":
            whole = [slice(None)]
            factors = block_jacobi.factorize(geometry.diagonal_blocks(whole), damping)
            direction = block_jacobi.solve(factors, whole, gradient + damping * start)
            return direction, NaturalGradientState(state.count + 1, direction, (), state.iterations)
        local = geometry.implicit_local_product() if settings.gram == "implicit" else geometry.explicit_local_product()
        preconditioners: dict[str, Product] = {
            "none": lambda vector: vector,
            "nystrom": partial(nystrom.precondition, state.preconditioner, damping),
            "block_jacobi": partial(block_jacobi.solve, state.preconditioner, layers),
        }
        direction, iterations = pcg(
            local,
            damping,
            gradient + damping * start,
            start,
            preconditioners[kind],
            settings.pcg_tolerance,
            settings.pcg_iterations,
        )
        return direction, NaturalGradientState(state.count + 1, direction, state.preconditioner, iterations)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def wants_preconditioner(settings: OptimizerSettings, state: Any) -> bool:
    """On the host: whether a new one is due after the step that has led to this state."""
    if not isinstance(state, NaturalGradientState) or not len(state.preconditioner):
        return False
    count, iterations = int(state.count), int(state.iterations)
    if settings.preconditioner == "block_jacobi":
        return (count - 1) % settings.refresh_every == 0
    # At the first step the last layer is zero, and G has too low a rank to be sketched.
    slow = count > 1 and iterations >= min(_QUICK_SOLVE, settings.pcg_iterations)
    return slow and (count % settings.refresh_every == 0 or not np.asarray(state.preconditioner.eigenvalues)[0])


def rebuilt_preconditioner(
    settings: OptimizerSettings, old: Any, geometry: Geometry, damping: Array, keys: Array
) -> Any:
    if settings.preconditioner == "nystrom":
        return nystrom.sketch(keys[0], partial(geometry.rough_local_products, key=keys[1]), old)
    return block_jacobi.factorize(geometry.diagonal_blocks(geometry.wavefunction.layers()), damping)


def make_optimizer(settings: OptimizerSettings, layers: list[slice]) -> optax.GradientTransformationExtraArgs:
    """The transformation from gradient to direction. An all-zero state is a fresh one, for each of them."""
    if settings.method == "adam":
        return optax.with_extra_args_support(optax.scale_by_adam())
    return natural_gradient(settings, layers)

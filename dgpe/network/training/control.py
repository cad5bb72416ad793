"""Step size, damping, the limit on a step's length, and the test for a step that went wrong."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.config.schema import OptimizerSettings
from dgpe.parallel.devices.mesh import all_reduce

MAX_FAILURES = 8
_SMOOTHING = 0.3
_BLOW_UP = 30.0
_STEPS_TO_SETTLE = 12
LEAST_SHARE = 0.25

# The number of a try at a step, its size, its change in the channels, and the spread of that.
_Attempt = tuple[Array, Array, Array, Array]


class Control(NamedTuple):
    """What the step size and the damping follow from."""

    residual: Array  # smoothed geometrically; infinite before the first step
    caution: Array  # it divides the step and raises the damping; under 1 at first, and over 1 after a failure
    failures: Array  # steps undone lately; it decays as steps succeed
    best_residual: Array
    steps_since_best: Array
    share: Array  # of the full step that is taken. It falls once the noise of the walkers is all that moves ψ.


def initial_control() -> Control:
    """Return the control before the first step."""
    return Control(
        np.array(np.inf, float),
        np.array(0.5, float),
        np.array(0, float),
        np.array(np.inf, float),
        np.array(0, np.int32),
        np.array(1, float),
    )


def is_sound(control: Control, residual: Array, unit: Array) -> Array:
    """Tell whether the residual is neither NaN nor blown up.

    The bar rises with each failure: the walkers may have found a bad region that was there before the step.
    """
    # The best residual so far also counts, or a slow blow-up would drag the bar along.
    level = jnp.maximum(jnp.minimum(control.residual, 100 * control.best_residual), 1e-10 * unit**2)
    return residual < _BLOW_UP * 2**control.failures * level


def after_success(control: Control, residual: Array) -> Control:
    """Update the control after a step with this residual."""
    residual = jnp.maximum(residual, 1e-300)
    previous = jnp.where(jnp.isfinite(control.residual), control.residual, residual)
    smoothed = previous * (residual / previous) ** _SMOOTHING
    improved = smoothed < 0.8 * control.best_residual
    # Bold steps pay while the residual falls fast. Once noise slows it, they would amplify that noise.
    sobered = control.caution * jnp.where(residual > 0.75 * control.residual, 2**0.2, 1)
    return Control(
        smoothed,
        jnp.where(control.caution < 1, jnp.minimum(sobered, 1), jnp.maximum(0.9 * control.caution, 1)),
        jnp.maximum(control.failures - 0.25, 0),
        jnp.where(improved, smoothed, control.best_residual),
        jnp.where(improved, 0, control.steps_since_best + 1),
        control.share,
    )


def settled(control: Control) -> Control:
    """Halve the step if the residual has stopped falling. The parameters then average the noise over more steps."""
    is_due = (control.steps_since_best >= _STEPS_TO_SETTLE) & (control.share > LEAST_SHARE)
    return control._replace(
        share=jnp.where(is_due, control.share / 2, control.share),
        steps_since_best=jnp.where(is_due, 0, control.steps_since_best),
    )


def after_failure(control: Control) -> Control:
    """Update the control after a step that was undone."""
    return control._replace(caution=2 * jnp.maximum(control.caution, 1), failures=control.failures + 1)


def schedule(settings: OptimizerSettings, control: Control, residual: Array, unit: Array) -> tuple[Array, Array]:
    """Return the step size τ, and the damping λ in units of the energy `unit`.

    The schedule "paper" has the paper's eq:tau_k and eq:lambda_k.
    """
    step_size = jnp.float64(settings.step_size)
    damping = jnp.clip(settings.damping * control.residual / unit**2, 1e-7, 1)
    if settings.schedule == "paper":
        # As printed, both diverge at strong coupling. step_size replaces the step's factor 0.5, and the printed
        # damping takes over only once the residual is small enough for it.
        step_size *= 1 + residual / (1 + residual)
        damping = jnp.maximum(damping, jnp.clip(1e-3 * control.residual, 1e-4, 1e-3) / unit)
    # Only with the Hessian as the metric is a doubled step known to be stable: it is Newton's.
    newton = (settings.method, settings.metric, settings.schedule) == ("sobolev", "curvature", "adaptive")
    caution = control.caution if newton else jnp.maximum(control.caution, 1)
    return step_size * control.share / caution, damping * caution ** jnp.where(caution < 1, 3.3, 2)


def limit_step(change_of: Callable[[Array], Array], weights: Array, size: Array, limit: float) -> tuple[Array, Array]:
    """Shorten a step until the standard deviation of its change in the channels is within `limit`.

    `change_of(size)` is that change at the walkers, (channels, n), and `weights` (C, n) are those of each component's
    density. Returns the size taken and its change.
    """

    def attempt(carry: _Attempt) -> _Attempt:
        count, size, _, spread = carry
        size = jnp.where(count == 0, size, size * jnp.clip(jnp.nan_to_num(0.9 * limit / spread), 0.02, 0.9))
        change = change_of(size)
        kinds = change.astype(jnp.float64).reshape(-1, *weights.shape)
        means, square, populations = all_reduce(
            ((weights * kinds).sum(axis=2), (weights * kinds**2).sum(), weights.sum(1))
        )
        return count + 1, size, change, jnp.sqrt(jnp.maximum(square - (means**2 / (populations + 1e-300)).sum(), 0))

    shape = jax.eval_shape(change_of, size)
    start: _Attempt = (jnp.array(0, np.int32), size, jnp.zeros(shape.shape, shape.dtype), jnp.float64(jnp.inf))
    _, size, change, _ = lax.while_loop(lambda carry: (carry[0] < 8) & ~(carry[3] <= limit), attempt, start)
    return size, change

"""The energy error of any positive ψ, to a few per cent of itself, from some thousands of points.

A plain average of the local energy would need millions of points to resolve 1e-5. But for a reference φ with the local
energy μ_φ, the energy of ψ is exactly E_ψ[μ_φ + ½|∇log ψ − ∇log φ|²], whose noise shrinks with both errors. Only the
reference's own error must come from elsewhere, and it is the same for all that are compared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GOALS = (1e-4, 1e-5)
POINTS = 2**15
_CHUNK = 1024


def in_chunks(function):
    """Turn a JAX function of (parameters, one point) into one of many points, with NumPy's arrays."""
    program = jax.jit(jax.vmap(function, (None, 0)))

    def evaluate(parameters, points):
        results = [program(parameters, chunk) for chunk in np.split(points, len(points) // _CHUNK)]
        return jax.tree.map(lambda *parts: np.concatenate(parts).astype(float), *results)

    return evaluate


def with_slopes(log_psi):
    """Do so for the value and the gradient of `log_psi(parameters, point)`."""
    return in_chunks(jax.value_and_grad(log_psi, argnums=1))


class Gauge(NamedTuple):
    points: np.ndarray
    log_proposal: np.ndarray  # the density that they follow
    slopes: np.ndarray  # of log φ
    local_errors: np.ndarray  # μ_φ above the exact energy
    energy: float

    @classmethod
    def of(cls, log_phi, own_error, potential, points, log_proposal):
        """`log_phi` takes one point, and `potential` is V at all."""
        logs, slopes = with_slopes(lambda _, point: log_phi(point))((), points)
        laplacians = in_chunks(lambda _, point: jnp.trace(jax.hessian(log_phi)(point)))((), points)
        local = potential - (laplacians + (slopes**2).sum(axis=1)) / 2
        energy = _mean(local, 2 * logs - log_proposal)
        return cls(points, log_proposal, slopes, local - energy + own_error, energy)

    def error(self, logs, slopes):
        """Return the relative error of the ψ with these values of log ψ and ∇log ψ at the points."""
        excess = self.local_errors + ((slopes - self.slopes) ** 2).sum(axis=1) / 2
        return _mean(excess, 2 * logs - self.log_proposal) / abs(self.energy)


def _mean(values, log_weights):
    return float(np.average(values, weights=np.exp(log_weights - log_weights.max())))


class Arrivals:
    """Follows one training, and notes when its error first falls below each goal."""

    def __init__(self, limits):
        self.limits = limits  # for each goal, the seconds after which it no longer matters
        self.seconds = [np.inf] * len(GOALS)
        self.steps = [0] * len(GOALS)
        self.least_error = np.inf
        self._next_check = 1

    def goes_on(self, steps, seconds, error):
        """Call this after each step. `error()` is called after every one at first, and then after each further 5%."""
        if steps >= self._next_check:
            self._next_check = steps + 1 + steps // 20
            found = error()
            if not np.isfinite(found):
                return False
            self.least_error = min(self.least_error, found)
            for number, goal in enumerate(GOALS):
                if found < goal and not self.steps[number]:
                    self.seconds[number], self.steps[number] = seconds, steps
        return any(not done and seconds < limit for done, limit in zip(self.steps, self.limits))


class Best(NamedTuple):
    """A rival's quickest way to one goal."""

    seconds: float
    tuning: str  # empty if none arrived, so that the seconds are a lower bound
    least_error: float


def tuned(train, tunings, limits):
    """Call `train(tuning, arrivals)` for each tuning, and return the `Best` for each goal."""
    best = [(limit, "") for limit in limits]
    least_error = np.inf
    for tuning in tunings:
        arrivals = Arrivals([seconds for seconds, _ in best])
        train(tuning, arrivals)
        least_error = min(least_error, arrivals.least_error)
        found = zip(arrivals.seconds, arrivals.steps)
        best = [min(old, (seconds, f"{steps} steps of {tuning}")) for old, (seconds, steps) in zip(best, found)]
    return [Best(*one, least_error) for one in best]

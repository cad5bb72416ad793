"""Few-body ground states by NetKet's stochastic reconfiguration (SR).

log ψ is an envelope that is written for the system, with Kato's cusps, and a perceptron whose last layer starts at
zero. Like dgpe's, that is fed the coordinates and the distances.
"""

import json
import sys
import time
from collections import deque
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax

WIDTH = 16
_MOST_SECONDS = 200
_CHECK_SAMPLES = 2**19
_WINDOW = 20  # steps, over which the training's own estimates are averaged


class System(NamedTuple):
    particles: int
    axes: int
    potential: Callable  # of the radii and the pair distances
    envelope: Callable  # of the same: the first log ψ
    is_singular: bool


SYSTEMS = {
    "bosons": System(
        3,
        2,
        lambda radii, pairs: (radii**2).sum(-1) / 2 + 5 * jnp.exp(-((pairs / 0.7) ** 2)).sum(-1),
        lambda radii, pairs: -(radii**2).sum(-1) / 2,
        False,
    ),
    "helium": System(
        2,
        3,
        lambda radii, pairs: (-2 / radii).sum(-1) + (1 / pairs).sum(-1),
        lambda radii, pairs: -2 * radii.sum(-1) + (pairs / (2 + 0.3 * pairs)).sum(-1),
        True,
    ),
}


def _distances(system, points):
    places = points.reshape(*points.shape[:-1], system.particles, system.axes)
    first, second = np.transpose(list(combinations(range(system.particles), 2)))
    return jnp.linalg.norm(places, axis=-1), jnp.linalg.norm(places[..., first, :] - places[..., second, :], axis=-1)


class LogPsi(nn.Module):
    system: System

    @nn.compact
    def __call__(self, points):
        radii, pairs = _distances(self.system, points)
        distances = jnp.concatenate([radii, pairs], axis=-1)
        # These have no slope at zero, so the envelope's cusps stay exact.
        features = distances**2 / (0.5 + distances) if self.system.is_singular else jnp.sqrt(0.5 + distances**2)
        hidden = jnp.concatenate([features - 1, points / 2], axis=-1)
        for _ in range(2):
            hidden = jnp.tanh(nn.Dense(WIDTH, param_dtype=float, bias_init=nn.initializers.normal(0.3))(hidden))
        output = nn.Dense(1, use_bias=False, param_dtype=float, kernel_init=nn.initializers.zeros)(hidden)
        return self.system.envelope(radii, pairs) + output[..., 0]


class Tuning(NamedTuple):
    rate: float
    shift: float
    samples: int


TUNINGS = [Tuning(0.05, 1e-5, 1024), Tuning(0.05, 1e-4, 1024), Tuning(0.05, 1e-3, 1024), Tuning(0.15, 1e-3, 1024)]


class Rival:
    """NetKet on one system. Its programs are compiled once for each number of samples."""

    def __init__(self, name):
        system = SYSTEMS[name]
        space = nk.experimental.geometry.FreeSpace(system.axes)
        self.hilbert = nk.experimental.hilbert.Particle(system.particles, geometry=space)
        potential = nk.operator.PotentialEnergy(self.hilbert, lambda x: system.potential(*_distances(system, x)))
        self.hamiltonian = nk.operator.KineticEnergy(self.hilbert, mass=1.0) + potential
        self.model = LogPsi(system)
        self.move = 0.3 if system.is_singular else 0.5
        self._compiled = set()

    def _state(self, samples, seed):
        sampler = nk.sampler.MetropolisGaussian(self.hilbert, sigma=self.move, n_chains=512, sweep_size=8)
        return nk.vqs.MCState(
            sampler, self.model, n_samples=samples, n_discard_per_chain=0, seed=seed, sampler_seed=seed
        )

    def _driver(self, tuning, seed):
        state = self._state(tuning.samples, seed)
        state.sample(chain_length=16)  # burn-in
        optimizer = optax.inject_hyperparams(optax.sgd)(tuning.rate)
        return nk.driver.VMC_SR(self.hamiltonian, optimizer, diag_shift=tuning.shift, variational_state=state)

    def energy(self, state):
        """Measure a state on many samples."""
        checker = self._state(2**14, 1)
        checker.parameters = state.parameters
        checker.sample()
        means = []
        for _ in range(_CHECK_SAMPLES // checker.n_samples):
            checker.reset()
            means.append(checker.expect(self.hamiltonian).mean.real)
        return float(np.mean(means))

    def seconds_to(self, goal, tuning, seed, limit):
        """Return the time of training until the energy is below a goal, or infinity if it exceeds the limit.

        Compilation does not count, nor do the measurements that confirm what the training's estimates suggest.
        """
        if tuning.samples not in self._compiled:
            self._driver(tuning, seed).run(3, show_progress=False)
            self._compiled.add(tuning.samples)
        driver = self._driver(tuning, seed)
        seconds = next_check = 0.0
        has_arrived = False
        recent = deque(maxlen=_WINDOW)
        start = time.perf_counter()

        def goes_on(_step, logged, _driver):
            nonlocal seconds, next_check, has_arrived, start
            recent.append(float(logged["Energy"].mean.real))
            seconds += time.perf_counter() - start
            is_plausible = np.mean(recent) - np.std(recent) / len(recent) ** 0.5 < goal
            if len(recent) == _WINDOW and is_plausible and seconds > next_check:
                next_check = 1.25 * seconds
                has_arrived = self.energy(driver.state) < goal
            start = time.perf_counter()
            return not has_arrived and seconds < limit and np.isfinite(recent[-1])

        driver.run(10**6, callback=goes_on, show_progress=False)
        return seconds if has_arrived else np.inf


def main(name, goal):
    """Print the least time to the goal, and the tuning that took it."""
    rival = Rival(name)
    least = _MOST_SECONDS
    best = "no tuning, before it was stopped"
    for tuning in TUNINGS:
        if (seconds := rival.seconds_to(float(goal), tuning, 0, least)) < least:
            least = seconds
            best = str(tuning)
    print(json.dumps([least, best]))


if __name__ == "__main__":
    main(*sys.argv[1:])

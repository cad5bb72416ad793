"""Few-body ground states by NetKet's stochastic reconfiguration (SR).

log ψ is an envelope that is written for the system, with Kato's cusps, and a perceptron whose last layer starts at
zero. That is fed the coordinates and the distances, or round a ring the chords alone.
"""

import json
import pickle
import sys
import time
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import psutil
from scipy.optimize import brentq

from benchmarks.speed.gauge import tuned, with_slopes

WIDTH = 16
SAMPLES = 1024
# Two atoms with a contact of strength 2, round a ring of length 8, have ψ = cos k(r − 4).
_PAIR_WAVENUMBER = brentq(lambda k: k * np.tan(4 * k) - 1, 0, 0.39)


class System(NamedTuple):
    particles: int
    axes: int
    potential: Callable  # of the radii and the pair distances
    envelope: Callable  # of the same: the first log ψ
    is_singular: bool
    ring: float | None = None  # its length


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
    "four-on-a-line": System(
        4,
        1,
        lambda radii, pairs: (radii**2).sum(-1) / 2 + 6 * jnp.exp(-(pairs**2) / 0.5).sum(-1),
        lambda radii, pairs: -(radii**2).sum(-1) / 2,
        False,
    ),
    "lieb-liniger8": System(
        8,
        1,
        lambda radii, pairs: 0 * pairs.sum(-1),
        lambda radii, pairs: jnp.log(jnp.cos(_PAIR_WAVENUMBER * (pairs % 8 - 4))).sum(-1),
        True,
        ring=8.0,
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
        if ring := self.system.ring:
            distances, coordinates = ring / np.pi * jnp.abs(jnp.sin(np.pi * pairs / ring)), points[..., :0]
        else:
            distances, coordinates = jnp.concatenate([radii, pairs], axis=-1), points / 2
        # These have no slope at zero, so the envelope's cusps stay exact.
        features = distances**2 / (0.5 + distances) if self.system.is_singular else jnp.sqrt(0.5 + distances**2)
        hidden = jnp.concatenate([features - 1, coordinates], axis=-1)
        for _ in range(2):
            hidden = jnp.tanh(nn.Dense(WIDTH, param_dtype=float, bias_init=nn.initializers.normal(0.3))(hidden))
        output = nn.Dense(1, use_bias=False, param_dtype=float, kernel_init=nn.initializers.zeros)(hidden)
        return self.system.envelope(radii, pairs) + output[..., 0]


class Tuning(NamedTuple):
    rate: float
    shift: float


TUNINGS = [Tuning(0.05, 1e-5), Tuning(0.05, 1e-4), Tuning(0.05, 1e-3), Tuning(0.15, 1e-3)]


class Rival:
    """NetKet on one system, with its programs compiled."""

    def __init__(self, name, gauge):
        system = SYSTEMS[name]
        geometry = nk.experimental.geometry
        space = geometry.Cell(d=1, L=system.ring, pbc=True) if system.ring else geometry.FreeSpace(system.axes)
        self.hilbert = nk.experimental.hilbert.Particle(system.particles, geometry=space)
        potential = nk.operator.PotentialEnergy(self.hilbert, lambda x: system.potential(*_distances(system, x)))
        self.hamiltonian = nk.operator.KineticEnergy(self.hilbert, mass=1.0) + potential
        self.model = LogPsi(system)
        self.move = 0.3 if name == "helium" else 0.5
        self.gauge = gauge
        self._evaluate = with_slopes(lambda parameters, point: self.model.apply({"params": parameters}, point))
        self._driver(TUNINGS[0]).run(3, show_progress=False)

    def _driver(self, tuning):
        sampler = nk.sampler.MetropolisGaussian(self.hilbert, sigma=self.move, n_chains=512, sweep_size=8)
        state = nk.vqs.MCState(sampler, self.model, n_samples=SAMPLES, n_discard_per_chain=0, seed=0, sampler_seed=0)
        state.sample(chain_length=16)  # burn-in
        optimizer = optax.inject_hyperparams(optax.sgd)(tuning.rate)
        return nk.driver.VMC_SR(self.hamiltonian, optimizer, diag_shift=tuning.shift, variational_state=state)

    def train(self, tuning, arrivals):
        """NetKet calls back before it applies a step, so the parameters then are those of the steps before."""
        driver = self._driver(tuning)
        steps, seconds, start = -1, 0.0, None

        def error():
            return self.gauge.error(*self._evaluate(driver.state.parameters, self.gauge.points))

        def goes_on(_step, logged, _driver):
            nonlocal steps, seconds, start
            jax.block_until_ready((logged, driver._dp))
            steps += 1
            seconds += time.perf_counter() - start if start else 0
            is_wanted = arrivals.goes_on(steps, seconds, error)
            start = time.perf_counter()
            return is_wanted

        driver.run(10**6, callback=goes_on, show_progress=False)


def main(name):
    """Read a gauge and the limits on the time. Print the time until training could begin, and the best tunings."""
    gauge, limits = pickle.load(sys.stdin.buffer)
    rival = Rival(name, gauge)
    start = time.time() - psutil.Process().create_time()
    print(json.dumps([start, tuned(rival.train, TUNINGS, limits)]))


if __name__ == "__main__":
    main(*sys.argv[1:])

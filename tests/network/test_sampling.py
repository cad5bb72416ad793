from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from dgpe.config.schema import SamplingSettings
from dgpe.network.evaluation.mixing import chain_diagnostics, weight_diagnostics
from dgpe.network.sampling import hmc, metropolis
from dgpe.network.sampling.chains import Chains, advance
from dgpe.network.sampling.hashing import random_uniforms, seeds_of, split
from dgpe.network.sampling.mixture import Mixture, refit
from dgpe.network.sampling.rules import adis_rule, grid_rule, radial_rule
from dgpe.network.sampling.sobol import direction_numbers, sobol_points
from dgpe.parallel.devices.mesh import Layout
from tests.support import box, call, call_on_mesh

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 2000
KEYS = np.random.default_rng(0).integers(2**32, size=(80, 2), dtype=np.uint32)


def run_chains(log_target, domain, start, means, **settings):
    factors = np.tile(np.eye(domain.dimension), (len(means), 1, 1))
    chains = Chains(
        start, np.float64(0.02), Mixture(np.full(len(means), 1 / len(means)), np.array(means), factors), np.float64(0)
    )

    def rounds(chains):
        layout, chosen = Layout(COUNT, 1, COUNT), SamplingSettings(**settings)
        step = partial(advance, log_target=log_target, settings=chosen, domain=domain, layout=layout)

        def one_round(chains, key):
            chains, _, acceptance = step(key, chains)
            proposal = refit(chains.proposal, domain, layout, chains.walkers, jnp.ones(COUNT))
            return chains._replace(proposal=proposal), acceptance

        return jax.lax.scan(one_round, chains, KEYS)

    return call_on_mesh(rounds, chains)


@pytest.mark.parametrize(("method", "target"), [("metropolis", metropolis), ("hmc", hmc)])
def test_samplers_tune_themselves_and_reach_a_known_distribution(method, target):
    """A normal distribution cut by walls, times a von Mises distribution across the seam of a periodic axis."""
    domain = box([[-1, 3], [0, 2 * np.pi]], [False, True])
    start = np.random.default_rng(0).normal([2, 3], 0.1, (COUNT, 2))

    def log_target(points):
        return -(points[:, 0] ** 2) / 2 + 2 * jnp.cos(points[:, 1])

    chains, acceptance = run_chains(log_target, domain, start, [[2.0, 3.0]], method=method, jumps=False)
    assert stats.kstest(chains.walkers[:, 0], stats.truncnorm(-1, 3).cdf).pvalue > 1e-3
    assert stats.kstest((chains.walkers[:, 1] + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2).cdf).pvalue > 1e-3
    assert acceptance.local[-10:].mean() == pytest.approx(target.TARGET_ACCEPTANCE, abs=0.03)


def test_jumps_fill_a_distant_well_in_the_right_proportion():
    def log_target(points):
        return jnp.logaddexp(-2 * (points[:, 0] + 6) ** 2, np.log(3) - 2 * (points[:, 0] - 6) ** 2)

    start = np.random.default_rng(0).normal(-6, 0.5, (COUNT, 1))
    chains, _ = run_chains(log_target, box([[-9, 9]]), start, [[-6.0], [-3.0]])
    assert (chains.walkers > 0).mean() == pytest.approx(0.75, abs=4 * np.sqrt(0.75 * 0.25 / COUNT))


def test_sobol_points_are_stratified_in_every_block():
    indices = np.concatenate([np.arange(256), 2**16 + np.arange(256)]).astype(np.uint32)
    blocks = call(lambda i: sobol_points(seeds_of(KEYS[0], 5), i), indices).T.reshape(2, 256, 5)
    assert (np.sort((blocks * 256).astype(int), axis=1) == np.arange(256)[:, None]).all()
    assert (np.histogram2d(*blocks[1].T[:2], 16, [[0, 1], [0, 1]])[0] == 1).all()
    assert not np.isin(blocks[0], blocks[1]).any()


def test_direction_numbers_are_those_of_scipy():
    """In SciPy's Gray-code order, number b is point 2^(b+1) − 1."""
    points = stats.qmc.Sobol(257, scramble=False).random(2**15)[2 ** np.arange(1, 16) - 1]
    np.testing.assert_array_equal(direction_numbers(257)[:, :15] / 2**32, points.T)


def test_random_numbers_are_uniform_and_unrelated_between_walkers_rows_and_steps():
    key, draws = np.zeros(2, np.uint32), []
    for _ in range(20):
        key, *own = split(key, 2)
        draws += [random_uniforms(one, np.arange(COUNT, dtype=np.uint32), 10, np.float64) for one in own]
    assert stats.kstest(np.ravel(draws), "uniform").pvalue > 1e-3
    for axis in range(3):
        rows = np.moveaxis(draws, axis, 0)
        assert stats.chisquare(np.histogram2d(rows[1:].ravel(), rows[:-1].ravel(), 32)[0].ravel()).pvalue > 1e-3


def integrals(rule, mixture, log_integrand):
    def one(key):
        points, log_weights = rule.draw(key, mixture, jnp.arange(1100, dtype=jnp.uint32))
        return jnp.exp(log_integrand(*points) + log_weights).sum()

    return call(lambda: jax.lax.map(one, KEYS[:64]))


@pytest.mark.parametrize(
    "make_rule", [partial(adis_rule, count=1000, alpha=0.8), partial(grid_rule, side=32)], ids=["adis", "grid"]
)
def test_rules_give_a_known_norm(make_rule):
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[-1, 3.0], [1, 0]]), np.array([np.diag([1, 2.5]), np.eye(2)]))
    norms = integrals(
        make_rule(box([[-9, 7], [-np.pi, np.pi]], [False, True])), mixture, lambda x, y: jnp.cos(y) - x**2 / 2
    )
    exact = np.sqrt(2 * np.pi) * 2 * np.pi * special.i0(1)
    assert abs(norms.mean() - exact) < 4 * norms.std() / 8 + 1e-9
    assert norms.std() < 0.01 * exact


def test_the_radial_rule_beats_the_gaussian_on_a_round_cloud_with_exponential_tails():
    domain, mixture = box([[-60, 60]] * 6), Mixture(np.ones(1), np.zeros((1, 6)), 3 * np.eye(6)[None])
    radial, gaussian = (
        integrals(rule, mixture, lambda *x: -jnp.linalg.norm(jnp.stack(x), axis=0)) / (120 * np.pi**3)
        for rule in (radial_rule(domain, 1024, np.array([0.6, 0.3])), adis_rule(domain, 1024, 0.9))
    )
    assert abs(radial.mean() - 1) < 4 * radial.std() / 8 and radial.std() < gaussian.std() / 10


def test_chain_diagnostics_of_a_known_process():
    noise = np.random.default_rng(0).normal(size=(20, 2000, 2))
    trace = noise.copy()
    for step in range(1, 20):
        trace[step] = 0.6 * trace[step - 1] + 0.8 * noise[step]
    assert chain_diagnostics(trace)["autocorrelation_time"] == pytest.approx(1.6 / 0.4, rel=0.1)
    assert chain_diagnostics(noise)["r_hat"] == pytest.approx(1, abs=0.02)
    frozen = chain_diagnostics(np.repeat(noise[:1], 20, axis=0))
    assert frozen["frozen_share"] == 1 and frozen["r_hat"] > 100


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_of_pareto_weights(shape):
    weights = stats.genpareto(shape).rvs(10_000, random_state=0)
    assert weight_diagnostics(weights)["pareto_k"] == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(2000))

"""A user's Flax module as the network."""

import sys

import flax.linen as nn
import jax.numpy as jnp
import pytest
from flax import nnx

import dgpe
from dgpe.runs.identity.request import Request
from tests.support import shell

QUARTIC = {"dimension": 2, "beta": 5, "potential": "r^2/2 + x^2*y^2 + x/3", "domain": [-6, 6]}
BOSONS = {"dimension": 1, "particles": 3, "beta": 1, "potential": "x^2/2", "domain": [-6, 6]}


class Perceptron(nn.Module):
    outputs: int = 1

    @nn.compact
    def __call__(self, point):
        hidden = nn.tanh(nn.Dense(12)(jnp.concatenate([point.ravel(), point.ravel() ** 2]) / 2))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)


class SumOverAtoms(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(1, 4, rngs=nnx.Rngs(0))

    def __call__(self, places):
        return jnp.tanh(self.layer(places)).sum()


def name_of(module, problem):
    return Request.read({"problem": problem, "ansatz": {"module": module}}).config.ansatz.module


@pytest.mark.parametrize(
    ("module", "problem", "message"),
    [
        (Perceptron, QUARTIC, "no instance"),
        ("net.py:Net", QUARTIC, "no instance"),
        (Perceptron(outputs=2), QUARTIC, "one real number"),
        (Perceptron(), QUARTIC | {"boundary": "periodic"}, "must be periodic"),
        (Perceptron(), BOSONS, "atoms are exchanged"),
    ],
)
def test_a_module_that_cannot_hold_the_state_is_refused(module, problem, message):
    with pytest.raises(dgpe.InputError, match=message):
        name_of(module, problem)


def test_a_module_is_named_by_what_it_computes():
    assert name_of(SumOverAtoms(), BOSONS) == name_of(SumOverAtoms(), BOSONS) != name_of(Perceptron(), QUARTIC)


@pytest.mark.slow
def test_a_module_finds_the_grids_state_and_its_results_open_without_it(tmp_path):
    config = {"problem": QUARTIC, "ansatz": {"module": Perceptron()}, "run": {"max_steps": 60}}
    solution = dgpe.solve(config, tmp_path)
    exact = dgpe.refine({"problem": QUARTIC})
    assert solution.energy.value == pytest.approx(exact.energy.value, rel=2e-4)
    assert dgpe.load(tmp_path).density([0.3, -0.5]) == pytest.approx(exact.density([0.3, -0.5]), rel=0.02)
    with pytest.raises(dgpe.InputError, match=r"ansatz\.module"):
        dgpe.solve({"problem": QUARTIC, "ansatz": {"module": nn.Sequential([nn.Dense(1)])}}, tmp_path)
    code = f"import dgpe; run = dgpe.load({str(tmp_path)!r}); print(run.energy.value); run.psi([0, 0])"
    done = shell(sys.executable, "-c", code)
    assert float(done.stdout) == solution.energy.value and "Call dgpe.solve with that config" in done.stderr

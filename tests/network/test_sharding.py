"""One program, whatever the mesh."""

import sys
from functools import cache

import jax
import numpy as np
import pytest

from dgpe.network.records import from_arrays
from dgpe.network.settings import Settings as NetworkSettings
from dgpe.network.training.gram import Blocks
from dgpe.network.training.pcg import pcg
from dgpe.network.training.state import map_walkers, to_devices, to_host
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.devices.mesh import SHARDED, Layout, make_mesh, over_devices
from dgpe.progress import Progress
from dgpe.runs.adapters.network import NetworkAdapter
from dgpe.runs.identity.request import Request
from tests.support import TINY_VORTEX, shell, tiny

pytestmark = pytest.mark.usefixtures("x64")
CASES = {
    "real": tiny(problem={"dimension": 2, "potential": "r^2/2 + x*y/4", "domain": [-5, 5]}, sampling={"method": "hmc"}),
    "complex": TINY_VORTEX,
}


@cache
def first_state(name, precision):
    request = Request.read(CASES[name] | {"run": CASES[name]["run"] | {"precision": precision}})
    _, config, arrays = NetworkAdapter().start_afresh(request, request.config, make_mesh, Progress(), True)
    settings = NetworkSettings.of(config)
    return request.problem, settings, *from_arrays(arrays, settings, request.problem.domain, None)


def prepare(name, devices, chunk=None):
    *arguments, host = first_state(name, "float64")
    trainer = Trainer(*arguments, make_mesh(jax.devices()[:devices]))
    steps = trainer.steps
    if chunk:
        steps.layout, steps.blocks = Layout(steps.layout.count, devices, chunk), Blocks(chunk, chunk, 23)
    state = to_devices(host, trainer.mesh, steps.layout)
    trainer.compile(state)
    return trainer, state


@cache
def five_steps(name, devices, chunk=None):
    """The direction of each step, and the final state."""
    (trainer, state), seen = prepare(name, devices, chunk), []
    for _ in range(5):
        state = trainer.step(state)[0]
        seen.append(np.asarray(state.optimizer.direction))
    return np.array(seen), to_host(state, trainer.steps.layout.count)


@pytest.mark.parametrize(("name", "devices", "chunk"), [("real", 2, 40), ("real", 4, None), ("complex", 4, None)])
def test_five_steps_agree_to_round_off(name, devices, chunk):
    (expected_directions, expected), (directions, state) = five_steps(name, 1), five_steps(name, devices, chunk)
    assert state.step == 5 and state.control.failures == 0 and np.abs(expected_directions).max(axis=1).min() > 1e-3
    assert state.optimizer.preconditioner.eigenvalues[0] > 0
    np.testing.assert_allclose(directions, expected_directions, atol=1e-8)
    for leaf, expected_leaf in zip(*map(jax.tree.leaves, (state.current, expected.current)), strict=True):
        np.testing.assert_allclose(leaf, expected_leaf, atol=1e-8)


def with_second_copy(array, value):
    """A replicated array whose copy on the second device is another."""
    copies = [
        jax.device_put(value, shard.device) if i == 1 else shard.data
        for i, shard in enumerate(array.addressable_shards)
    ]
    return jax.make_array_from_single_device_arrays(array.shape, array.sharding, copies)


def test_a_device_that_has_drifted_is_noticed_and_mended():
    """In the last case that device alone would undo the step."""
    trainer, state = prepare("real", 4)
    for error, residual, drifted, undone in [(0, np.inf, 0, 0), (1e-15, np.inf, 1, 0), (0, 1e-30, 1, 1)]:
        parameters = with_second_copy(state.current.parameters, np.asarray(state.current.parameters) * (1 + error))
        control = state.control._replace(residual=with_second_copy(state.control.residual, np.float64(residual)))
        after, diagnostics, _ = trainer.step(
            state._replace(current=state.current._replace(parameters=parameters), control=control)
        )
        assert (diagnostics.drifted, diagnostics.update.undone) == (drifted, undone)
        for leaf in jax.tree.leaves(map_walkers(lambda _: None, after)):
            assert all(np.array_equal(leaf, shard.data) for shard in leaf.addressable_shards)


def test_pcg_ends_on_all_devices_when_one_sees_it_done():
    matrix, mesh = np.diag(np.arange(1.0, 41)), make_mesh(jax.devices()[:4])

    def solve(tolerances):
        found = pcg(lambda v: matrix @ v / 4, 0.0, np.ones(40), np.zeros(40), lambda v: v, tolerances[0], 100)
        return found[1][None]

    program = jax.jit(over_devices(solve, mesh, SHARDED, SHARDED))
    loose, mixed, tight = (
        program(np.array(row)).tolist() for row in ([1e-2] * 4, [1e-9, 1e-9, 1e-2, 1e-9], [1e-9] * 4)
    )
    assert mixed == loose == [loose[0]] * 4 and tight[0] > loose[0] > 3


@pytest.mark.slow
def test_devices_that_each_factorise_many_matrices_do_not_wait_for_each_other():
    """As many devices as cores once left no thread for the batches. The child would then run into its time limit."""
    script = """
import os, jax, numpy as np
jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
from dgpe.parallel.devices.compiling import for_each_matrix
from dgpe.parallel.devices.mesh import SHARDED, all_reduce, make_mesh, over_devices
def roots(matrices):
    return for_each_matrix(lambda one: jax.numpy.linalg.eigh(one)[0] ** 0.5, matrices + 0 * all_reduce(matrices.sum()))
program = jax.jit(over_devices(roots, make_mesh(), SHARDED, SHARDED))
for size in (2, 4, 10):
    for _ in range(10):
        assert np.allclose(program(np.tile(4 * np.eye(size), (4096 * jax.device_count(), 1, 1))), 2)
"""
    assert shell("timeout", "-s", "KILL", 120, sys.executable, "-c", script).returncode == 0

"""One program, whatever the mesh."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding

from benchmarks.common import network_settings
from benchmarks.scaling import count_step
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.optimize.gram import Blocks
from dgpe.network.optimize.pcg import pcg
from dgpe.network.state import initial_state, map_walkers, state_specs, to_devices, to_host
from dgpe.network.step import Stepper
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import AXIS, REPLICATED, SHARDED, Layout, all_reduce, make_mesh, numerics, over_devices
from dgpe.runs.request import Request
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("x64")
PROBLEM = {"dimension": 2, "potential": "r^2/2 + x*y/4", "domain": [-5, 5]}


def prepare(mesh, **changes):
    request = Request.read(tiny(problem=PROBLEM, sampling={"method": "hmc"}, **changes))
    config = network_settings(request)
    stepper = Stepper(config, request.problem.domain, mesh)
    return stepper, initial_state(config, stepper.wavefunction), Hamiltonian.of(request.problem, config.scales)


def five_steps(devices, chunk=None):
    """The gradient and a Gram product before each step, and the final state."""
    stepper, state, hamiltonian = prepare(make_mesh(jax.devices()[:devices]))
    if chunk:
        stepper.layout, stepper.blocks = Layout(stepper.layout.count, devices, chunk), Blocks(chunk, 23)
    state, seen = to_devices(state, stepper.mesh, stepper.layout), []

    def observed_step(state):
        sample = stepper.sample(state, hamiltonian, jax.random.key(1), jax.random.key(2))
        gradient, geometry = stepper.linearize(state, sample, hamiltonian.unit)
        product = all_reduce(geometry.implicit_local_product()(state.current.parameters))
        return stepper.step(state, hamiltonian, np.True_)[0], (gradient, product)

    specs = state_specs(state)
    program = jax.jit(over_devices(observed_step, stepper.mesh, (specs,), (specs, REPLICATED)))
    program = compile_later(program, state).result()
    for _ in range(5):
        state, vectors = program(state)
        seen.append(jax.device_get(vectors))
    return np.array(seen), to_host(state, stepper.layout.count)


@pytest.fixture(scope="module")
def on_one_device():
    with numerics():
        return five_steps(1)


@pytest.mark.parametrize(("devices", "chunk"), [(2, 40), (4, None)])
def test_gradient_gram_product_and_five_steps_agree_to_round_off(on_one_device, devices, chunk):
    (expected_vectors, expected), (vectors, state) = on_one_device, five_steps(devices, chunk)
    assert state.step == 5 and state.control.failures == 0 and np.abs(expected_vectors).max(axis=2).min() > 1e-3
    np.testing.assert_allclose(vectors, expected_vectors, atol=1e-10)
    for leaf, expected_leaf in zip(*map(jax.tree.leaves, (state.current, expected.current)), strict=True):
        np.testing.assert_allclose(leaf, expected_leaf, atol=1e-10)


def test_a_device_that_has_drifted_is_noticed_and_mended():
    """In the last case that device alone would undo the step, and leave the others waiting in PCG."""
    stepper, state, hamiltonian = prepare(make_mesh(jax.devices()[:2]))
    state = to_devices(state, stepper.mesh, stepper.layout)

    def perturbed_step(state, error, residual):
        odd = jax.lax.axis_index(AXIS) == 1
        current = state.current._replace(parameters=state.current.parameters * (1 + error * odd))
        control = state.control._replace(residual=jax.numpy.where(odd, residual, state.control.residual))
        return stepper.step(state._replace(current=current, control=control), hamiltonian, np.True_)[:2]

    specs = state_specs(state)
    program = jax.jit(over_devices(perturbed_step, stepper.mesh, (specs, REPLICATED, REPLICATED), (specs, REPLICATED)))
    program = compile_later(program, state, np.float64(0), np.float64(0)).result()
    for error, residual, drifted, undone in [(0, np.inf, 0, 0), (1e-15, np.inf, 1, 0), (0, 1e-30, 1, 1)]:
        after, diagnostics = program(state, np.float64(error), np.float64(residual))
        assert (diagnostics.drifted, diagnostics.update.undone) == (drifted, undone)
        for leaf in jax.tree.leaves(map_walkers(lambda _: None, after)):
            assert np.array_equal(*(shard.data for shard in leaf.addressable_shards))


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


def equations(jaxpr, path=()):
    """Each equation, with the names of those around it."""
    for equation in jaxpr.eqns:
        yield equation, path
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                    yield from equations(inner, (*path, equation.primitive.name))


@pytest.mark.parametrize("devices", [8, 64])
def test_the_step_lowers_for_cuda_with_few_collectives(devices):
    mesh = AbstractMesh((devices,), (AXIS,))
    stepper, state, hamiltonian = prepare(mesh, run={"precision": "float32"}, optimizer={"nystrom_rank": 13})
    state = map_walkers(lambda a: np.resize(a, (devices * stepper.layout.per_device, 2)), state)
    shapes = jax.tree.map(
        lambda a, spec: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=NamedSharding(mesh, spec)),
        *(state, state_specs(state)),
    )
    program, arguments = stepper.program(state), (shapes, hamiltonian, np.True_)
    text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.all_reduce" in text and "cusolver" in text
    assert not re.search("all_gather|all_to_all|collective_permute|callback|infeed|outfeed", text)
    assert not re.search(r"dot_general.*precision = \[DEFAULT", text)
    assert not re.search(rf"tensor<{stepper.layout.per_device}x8xf64>", text), "the network must stay in float32"

    size = stepper.wavefunction.size
    found = equations(program.trace(*arguments).jaxpr)
    sums = [(e.invars[0].aval.size, path) for e, path in found if e.primitive.name in ("psum", "pmax")]
    assert text.count("stablehlo.all_reduce") == len(sums)
    # The only other loop that communicates is the one that shortens a step, with two numbers.
    assert sorted(count for count, path in sums if {"while", "scan"} & set(path)) == [2, size + 1]
    assert [count for count, _ in sums].count(13 * size) == 1
    # The scaling model knows them all. It also has the hosts' exchange, but not the mending of the replicas.
    counted = count_step(tiny(problem=PROBLEM, optimizer={"refresh_every": 1}), iterations=0).reductions
    assert sum(times for times, _ in counted.values()) == len(sums)

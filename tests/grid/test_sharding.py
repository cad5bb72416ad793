"""The grid in JAX: the same steps on any devices, and no gather."""

import jax
import numpy as np
import pytest

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.measuring import observables
from dgpe.grid.multistart.starts import Starts
from dgpe.grid.solvers.minimiser import Energy, Minimiser, StepLimits
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.identity.request import Request

pytestmark = pytest.mark.usefixtures("x64")
# Complex, with two components, kernels, profiles, a periodic axis, and a first axis that is too long for matrices.
PROBLEM = {"dimension": 3, "beta": [[30, 9], [9, 20]], "potential": ["r^2/2", "r^2 + x"], "domain": [-4, 4]}
PROBLEM |= {
    "rotation": 0.4,
    "boundary": ["dirichlet", "dirichlet", "periodic"],
    "dipolar": {"strength": [[5, 2], [2, 0]]},
}
PROBLEM |= {"pair_potential": "exp(-r)/r", "vector_potential": ["sin(x)", "x", "0.3"], "local_energy": "y*rho1*rho^2"}
PROBLEM |= {"coupling": [{"matrix": "sigma_y", "strength": "1/(1 + x^2)", "momentum": "x"}]}


def steps(problem, space):
    """Five iterations, the measurement, and ψ on a finer grid."""
    equation, start = Equation.tabulate(problem, space), Starts(problem, space.basis, 0).numbered(1)
    psi = space.build(lambda rows: space.basis.tabulate(start, rows))
    solver = Minimiser.begin(equation, Energy(), psi)
    energies = [iterate.energy for iterate in solver.advance(StepLimits(kinetic=1.0, goal=0.0, halt=0.0, steps=5))]
    values = observables.measure(equation, solver.psi)
    finer = space.like(Basis(problem.domain, np.add(space.basis.shape, 4))).resampled(solver.psi, space.basis)
    numbers = [*energies, *(values[name] for name in ("dipolar", "angular_momentum", "peak_density", "wall_virial"))]
    return numbers, finer


@pytest.mark.parametrize(("devices", "shape"), [(1, (13, 11, 9)), pytest.param(4, (335, 9, 5), marks=pytest.mark.slow)])
def test_devices_take_the_steps_of_numpy(devices, shape):
    problem = Request.read({"problem": PROBLEM}).problem
    basis = Basis(problem.domain, shape)
    expected, expected_psi = steps(problem, Space(basis))
    found, psi = steps(problem, ShardedSpace(basis, make_mesh(jax.devices()[:devices])))
    assert expected[4] < 0.9 * expected[0] and psi.dtype == complex
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    np.testing.assert_allclose(np.asarray(psi)[:, : shape[0] + 4], expected_psi, atol=1e-11)
    assert {shard.data.shape[1] for shard in psi.addressable_shards} == {-(-(shape[0] + 4) // devices)}


def minimiser_on_a_device(beta):
    problem = Request.read({"problem": {"dimension": 2, "beta": beta, "potential": "r^2/2", "domain": [-5, 5]}}).problem
    space = ShardedSpace(Basis(problem.domain, (15, 15)), make_mesh(jax.devices()[:1]))
    psi = space.build(lambda rows: space.basis.tabulate(lambda x: np.exp(-(x**2).sum(axis=1))[None], rows))
    return Minimiser.begin(Equation.tabulate(problem, space), Energy(), psi)


def test_steps_reuse_the_memory_of_their_work_fields_but_leave_what_a_checkpoint_is_writing():
    minimiser = minimiser_on_a_device(beta=50)
    orders = StepLimits(kinetic=1.0, goal=0.0, halt=0.0, steps=2)
    consumed = minimiser.work
    minimiser.advance(orders)
    assert all(field.is_deleted() for field in consumed)

    being_written = [minimiser.equation.space.store(field).own[0] for field in minimiser.work]
    expected = np.copy(being_written)
    minimiser.advance(orders)
    np.testing.assert_array_equal(being_written, expected)
    assert not np.allclose(minimiser.work.direction, expected[1])


def test_steps_go_on_in_double_precision_after_single_has_overflowed():
    orders = StepLimits(kinetic=1.0, goal=0.0, halt=0.0, steps=3)
    expected = [iterate.energy for iterate in minimiser_on_a_device(beta=1e45).advance(orders)]
    minimiser = minimiser_on_a_device(beta=1e45)
    assert minimiser.advance(orders, in_single_precision=True) == []
    np.testing.assert_allclose([iterate.energy for iterate in minimiser.advance(orders)], expected, rtol=1e-12)
    assert expected[-1] < expected[0]

"""The grid in JAX: the same steps on any devices, and no gather."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding

from dgpe.grid import minimiser, observables
from dgpe.grid.basis import Basis
from dgpe.grid.convolution import split_size, transform_sizes
from dgpe.grid.equation import Equation, Numbers
from dgpe.grid.minimiser import Energy, Minimiser, WorkFields
from dgpe.grid.operators import Linearisation
from dgpe.grid.preconditioner import Preconditioner
from dgpe.grid.sharded import FIELD, TRANSPOSED, ShardedSpace
from dgpe.grid.soft_mode import RayleighQuotient
from dgpe.grid.space import Space
from dgpe.grid.starts import Starts
from dgpe.parallel.mesh import AXIS, make_mesh
from dgpe.runs.request import Request

pytestmark = pytest.mark.usefixtures("x64")
# Complex, with two components, a kernel, a periodic axis, and a first axis that is too long for dense products.
PROBLEM = {"dimension": 3, "beta": [[30, 9], [9, 20]], "potential": ["r^2/2", "r^2 + x"], "domain": [-4, 4]}
PROBLEM |= {"rotation": 0.4, "boundary": ["dirichlet", "dirichlet", "periodic"], "dipolar": {"strength": 5}}


def steps(problem, space):
    """Five iterations, the measurement, and ψ on a finer grid."""
    equation, start = Equation.tabulate(problem, space), Starts(problem, space.basis, 0).numbered(1)
    psi = space.build(lambda rows: space.basis.tabulate(start, rows))
    solver = Minimiser.begin(equation, problem.constraints, Energy(), psi)
    energies = [solver.step(1.0, 0.0).energy for _ in range(5)]
    values = observables.measure(equation, solver.psi)
    finer = space.like(Basis(problem.domain, np.add(space.basis.shape, 4))).resampled(solver.psi, space.basis)
    numbers = [*energies, *(values[name] for name in ("dipolar", "angular_momentum", "peak_density", "wall_virial"))]
    return numbers, finer


@pytest.mark.parametrize(("devices", "shape"), [(1, (13, 11, 9)), (4, (335, 9, 5))])
def test_devices_take_the_steps_of_numpy(devices, shape):
    problem = Request.read({"problem": PROBLEM}).problem
    basis = Basis(problem.domain, shape)
    expected, expected_psi = steps(problem, Space(basis))
    found, psi = steps(problem, ShardedSpace(basis, make_mesh(jax.devices()[:devices])))
    assert expected[4] < 0.9 * expected[0] and psi.dtype == complex
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    np.testing.assert_allclose(np.asarray(psi)[:, : shape[0] + 4], expected_psi, atol=1e-11)
    assert {shard.data.shape[1] for shard in psi.addressable_shards} == {-(-(shape[0] + 4) // devices)}


@pytest.mark.parametrize("devices", [8, 64])
def test_the_step_lowers_for_cuda_and_gathers_no_field(devices):
    problem, mesh = Request.read({"problem": PROBLEM}).problem, AbstractMesh((devices,), (AXIS,))
    basis = Basis(problem.domain, (511, 255, 127))
    space = ShardedSpace(basis, mesh)

    def abstract(shape, dtype, spec):
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    field, table = (abstract((2, 512, 255, 127), dtype, FIELD) for dtype in (complex, float))
    sizes = transform_sizes(basis)
    kernels = {"dipolar": abstract((1, sizes[0], space.share(split_size(basis)) * devices, 64), float, TRANSPOSED)}
    numbers = Numbers(table, tuple(term.numbers() for term in problem.terms), kernels)
    equation, one, normal = Equation(problem, space, 0.0, numbers), np.float64(1), np.eye(2)
    calls = [(minimiser._local_terms_on_line, field, field, np.ones(2), one), (observables._sums, field, np.zeros(3))]
    for objective in (Energy(), RayleighQuotient(Linearisation(field, table), normal, Preconditioner(table, one))):
        calls += [
            (minimiser._propose, objective, field, WorkFields(field, field, field), normal, one, one),
            (minimiser._line_products, objective, field, field, field),
        ]
    for program, *arguments in calls:
        jitted = space.jitted(equation.as_pure(program), (numbers, *arguments))
        text = jax.export.export(jitted, platforms=["cuda"])(numbers, *arguments).mlir_module()
        assert "stablehlo.all_to_all" in text and not re.search("all_gather|callback|infeed|outfeed|f32", text)
        inside = text[text.index("manual_computation") :].split("\n", 1)[1].split("sdy.return")[0]
        largest = max(
            np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in re.findall(r"tensor<([\dx]+x)", inside)
        )
        assert largest < 9 * basis.size / devices, "the doubled box of the dipoles, shared out, is the most"
        reduced = re.findall(r"\}\) : \(tensor<([\dx]*)", text)
        assert reduced and max(np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in reduced) <= 2 * 511

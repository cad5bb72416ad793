"""The gradient and the Gram operators, against quadrature and finite differences of ψ in float64."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgpe.config.schema import AnsatzSettings, OptimizerSettings, Scales
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.initial import initial_constants, initial_parameters
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.initialisation.start import structure_of
from dgpe.network.initialisation.survey.pairs import find_pairs
from dgpe.network.training.gradient import energy_gradient, walker_averages
from dgpe.network.training.gram import Blocks, Geometry
from dgpe.network.training.metrics import make_metric
from dgpe.network.training.natural_gradient import make_optimizer, preconditioner_of, rebuilt_preconditioner
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.mesh import Layout
from dgpe.runs.identity.request import Request
from tests.support import call_on_mesh

pytestmark = pytest.mark.usefixtures("x64")
RING = {"domain": [[-2, 3], [-1, 1]], "boundary": ["dirichlet", "periodic"]}
PROBLEMS = {
    "real": RING | {"beta": 7.0, "potential": "x^2 + sin(pi*y/2)^2"},
    "vortices": {"domain": [-2, 2], "beta": [[7, 9], [9, 5]], "potential": ["r^2", "r^2 + x"], "rotation": 0.6}
    | {"mixture": {"masses": [1, 2], "rabi": 1.5}},
    "spinor": RING
    | {"domain": [[-2, 2], [-1, 1]], "beta": 7, "potential": "x^2", "odd": ["x"]}
    | {"spinor": {"beta": -2, "magnetization": 0.3}},
}
SMALL = {"width": 2, "depth": 1, "fourier": "none", "quadratic_features": 1}
RICH = {"width": 3, "depth": 2, "fourier_features": 2, "quadratic_features": 1, "overtones": 2, "profiles": 2}

METRICS = {name: OptimizerSettings(metric=name) for name in ("energy", "curvature")}
METRICS["l2"] = OptimizerSettings(method="sr")


def quadrature(domain, axis):
    """Gauss's rule on each half of an axis with walls, since an odd state is smooth only on those."""
    lower, length = domain.lower[axis], domain.lengths[axis]
    if domain.periodic[axis]:
        return lower + length * np.arange(24) / 24, np.full(24, length / 24)
    places, weights = np.polynomial.legendre.leggauss(50 if domain.periodic.any() else 32)
    return lower + length * np.append(places + 1, places + 3) / 4, length * np.tile(weights, 2) / 4


@cache
def make_case(name):
    """A random network, with a quadrature grid for walkers. ψ is differentiated by JAX, and not by the ansatz."""
    problem, random = Request.read({"problem": PROBLEMS[name] | {"dimension": 2}}).problem, np.random.default_rng(0)
    scales, ansatz = (
        Scales(center=[0, 0], covariance=[[0.7, 0], [0, 0.5]]),
        AnsatzSettings(**RICH if name == "real" else SMALL),
    )
    pairs = find_pairs(problem, scales)
    structure, known = structure_of(problem, ansatz.width, pairs), pairs._asdict()
    if name == "vortices":
        structure = replace(structure, planes=(0,), cores=2)
        known["cores"] = np.array([[[[0.4, 0.1, 1], [-0.7, 0.5, -1]]], [[[0.1, -0.6, 1], [0, 0, 0]]]], float)
    wavefunction = wavefunction_of(ansatz, problem.domain, structure)
    constants = initial_constants(wavefunction, scales, 0.3, problem.domain, random)._replace(**known)
    theta = initial_parameters(wavefunction, random) + 0.1 * random.normal(size=wavefunction.size)
    (x, dx), (y, dy) = (quadrature(problem.domain, axis) for axis in range(2))
    points, cells = np.array(np.meshgrid(x, y, indexing="ij")).reshape(2, -1), np.outer(dx, dy).ravel()

    def with_slopes(theta, kept):
        def values(points):
            moduli, units = nodes.logarithms(
                structure, constants, points, kept[:, None] * wavefunction.values(theta, constants, points)
            )
            return jnp.exp(moduli) * units

        return jnp.stack(
            [values(points), *(jax.jvp(values, (points,), (0 * points + unit[:, None],))[1] for unit in np.eye(2))]
        )

    field = compile_later(jax.jit(with_slopes), theta, np.ones(structure.channels)).result()

    def psi(theta):
        """(3, C, n): the values and the two derivatives, under the constraints."""
        found = np.asarray(field(theta, np.ones(structure.channels)))
        return found * problem.constraints.factors(np.abs(found[0]) ** 2 @ cells)[:, None]

    potential, hamiltonian = problem.values(points.T), Hamiltonian.of(problem, scales)
    return SimpleNamespace(**locals())


def differences(function, theta):
    return np.array([(function(theta + step) - function(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))])


def local_energy(name, psi):
    """Per volume, of the terms without V or derivatives, written out afresh."""
    densities = np.abs(psi) ** 2
    if name == "vortices":
        return (
            np.einsum("jn,jk,kn->n", densities, PROBLEMS[name]["beta"], densities) / 2
            + 1.5 * (psi[0].conj() * psi[1]).real
        )
    spin = (densities[0] - densities[2]) ** 2 + 2 * (psi[1] * (psi[0] + psi[2])) ** 2 if name == "spinor" else 0
    return 3.5 * densities.sum(axis=0) ** 2 - spin


@cache
def linearized(name):
    """The gradient, the mean scores, and each metric by name."""
    case = make_case(name)
    structure, hamiltonian = case.structure, case.hamiltonian
    log_norms = np.log(np.abs(case.field(case.theta, np.ones(structure.channels))[0]) ** 2 @ case.cells)

    def inside(theta, points):
        jets, layout = case.wavefunction.jets(theta, case.constants, points), Layout(len(case.cells), 1, 1200)
        local = hamiltonian.at_jets(structure, case.constants, jnp.asarray(log_norms), points, jets, case.potential)
        errors = walker_averages(local, case.cells * jnp.exp(local.log_guide), hamiltonian.constraints)[0]

        def model(theta, points):
            return case.wavefunction.values(theta, case.constants, points)

        # As at a solution, where Hψ = μψ, but with a residual of 1.
        level = errors._replace(values=0 * errors.values)
        return *energy_gradient(model, structure, theta, points, local, errors, layout), {
            metric: make_metric(settings, hamiltonian, local, level, 1.0, structure.free_phase, np.float64)
            for metric, settings in METRICS.items()
        }

    return call_on_mesh(inside, case.theta, case.points)


def with_geometry(function, name, metric, *arguments, chunk=None, **tactics):
    """`function(geometry, *arguments)`. The blocks need padding."""
    case, (_, mean_scores, metrics) = make_case(name), linearized(name)
    count = len(case.cells)
    sizes = Layout(count, 1, chunk or count), Blocks(3000, chunk - 7 if chunk else count, 700, **tactics)

    def inside(arrays, arguments):
        return function(Geometry(case.wavefunction, case.constants, *arrays, *sizes), *arguments)

    return call_on_mesh(inside, (case.theta, case.points, metrics[metric], mean_scores), arguments)


def positive_curvature(case, psi):
    """(n, R, R): the local energy's second variation along ψe^u, by the |ψⱼ|uⱼ, with no negative eigenvalue."""
    turns = [1, 1j] if case.structure.free_phase else [1]
    moves = [turn * np.eye(len(psi))[:, [j]] * psi for turn in turns for j in range(len(psi))]

    def change(move):
        return (local_energy(case.name, psi + 1e-3 * move) - local_energy(case.name, psi - 1e-3 * move)) / 2e-3

    def bend(a, b):
        corners = [s * t * local_energy(case.name, psi + 1e-3 * (s * a + t * b)) for s in (1, -1) for t in (1, -1)]
        return sum(corners) / 8e-6

    # The part that is a field on each component belongs to the residual.
    fields = np.tile([change(move) / 2 for move in moves[: len(psi)]], (len(turns), 1))
    sizes = np.tile(np.abs(psi), (len(turns), 1))
    matrix = np.array([[bend(a, b) for a in moves] for b in moves]) - np.eye(len(moves))[..., None] * fields
    values, vectors = np.linalg.eigh((matrix / (sizes * sizes[:, None])).T)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.mT, fields[: len(psi)] / sizes[: len(psi)] ** 2


@cache
def dense_gram(name, metric):
    """From the definition: the inner products of the constrained ψ's derivatives by the parameters."""
    case = make_case(name)
    psi, tangents = case.psi(case.theta), differences(case.psi, case.theta)
    values, slopes, (curvature, fields) = tangents[:, 0], tangents[:, 1:], positive_curvature(case, psi[0])

    def inner(rows, weights):
        return ((rows * weights * case.cells).reshape(len(rows), -1) @ rows.reshape(len(rows), -1).conj().T).real

    if metric == "l2":
        return inner(values, 1)
    mobility = 0.5 / case.problem.masses[:, None]
    if metric == "energy":
        return inner(values, np.maximum(case.potential, 0) + np.maximum(fields, 0)) + inner(slopes, mobility)
    drift = -psi[1:] / psi[0]
    if case.structure.cores:
        cores = np.asarray(case.field(case.theta, 1.0 * (np.arange(case.structure.channels) >= 4)))
        drift += cores[1:] / cores[0] - 1j * (cores[0].conj() * cores[1:]).imag
    aligned = values * np.abs(psi[0]) / psi[0]
    parts = np.concatenate([aligned.real, aligned.imag], axis=1) if case.structure.free_phase else aligned
    local = np.einsum("pan,nab,qbn->pq", parts * case.cells, curvature, parts, optimize=True)
    return local + inner(values, 0.5) + inner(slopes + drift * values[:, None], mobility)


@pytest.mark.parametrize("name", PROBLEMS)
def test_gradient_is_the_derivative_of_the_quadrature_energy(name):
    case = make_case(name)

    def energy(theta):
        (psi, *slopes), (x, y) = case.psi(theta), case.points
        turning = (psi.conj() * (x * slopes[1] - y * slopes[0])).imag * PROBLEMS[name].get("rotation", 0)
        linear = (np.abs(slopes) ** 2).sum(axis=0) / (2 * case.problem.masses[:, None]) + case.potential * np.abs(
            psi
        ) ** 2
        return case.cells @ ((linear - turning).sum(axis=0) + local_energy(name, psi))

    expected = differences(energy, case.theta)
    assert (np.abs(expected).reshape(case.structure.channels, -1).max(axis=1) > 1e-3).all()
    np.testing.assert_allclose(linearized(name)[0], expected, atol=2e-7)


@pytest.mark.parametrize(
    ("name", "metric", "chunk"),
    [
        *(("real", "energy", None), ("real", "curvature", 400), ("real", "l2", None)),
        *(("vortices", "curvature", 1024), ("vortices", "energy", None), ("vortices", "l2", None)),
        ("spinor", "curvature", None),
    ],
)
def test_implicit_explicit_and_dense_products_agree_and_match_the_definition(name, metric, chunk):
    vector = np.random.default_rng(1).normal(size=len(make_case(name).theta))

    def products(geometry, vector):
        found = [geometry.implicit_local_product()(vector), geometry.explicit_local_product()(vector)]
        return found + [geometry.diagonal_blocks([slice(None)])[0] @ vector for _ in range(name == "real")]

    implicit, *stored = with_geometry(products, name, metric, vector, chunk=chunk)
    np.testing.assert_allclose(stored, [implicit] * len(stored), atol=1e-10)
    np.testing.assert_allclose(implicit, dense_gram(name, metric) @ vector, atol=2e-5)
    assert np.abs(implicit).max() > 0.1


@pytest.mark.parametrize("name", ["real", "vortices"])
@pytest.mark.parametrize("tactics", [{"saves_launches": True}, {"multiple": 1000}], ids=str)
def test_the_products_that_a_gpu_makes_match_the_definition(name, tactics):
    vector = np.random.default_rng(1).normal(size=len(make_case(name).theta))

    def product(geometry, vector):
        return geometry.implicit_local_product()(vector)

    found = with_geometry(product, name, "curvature", vector, **tactics)
    np.testing.assert_allclose(found, dense_gram(name, "curvature") @ vector, atol=2e-5)


@pytest.mark.parametrize(("name", "metric"), [("real", "energy"), ("real", "l2"), ("vortices", "curvature")])
def test_the_rough_products_average_to_the_exact_ones(name, metric):
    case, random = make_case(name), np.random.default_rng(1)
    vectors, keys = random.normal(size=(2, len(case.theta))), random.integers(2**32, size=(48, 2), dtype=np.uint32)

    def draws(geometry, keys):
        return jax.lax.map(lambda key: geometry.rough_local_products(vectors, key), keys)

    found, expected = with_geometry(draws, name, metric, keys), vectors @ dense_gram(name, metric)
    errors = np.linalg.norm([found[0] - expected, found.mean(axis=0) - expected], axis=(1, 2)) / np.linalg.norm(
        expected
    )
    assert errors[0] < 0.3 and errors[1] < max(errors[0] / 3, 1e-6)


@pytest.mark.parametrize(
    "choice",
    [{}, {"gram": "dense"}, {"gram": "walkers"}, {"gram": "explicit", "preconditioner": "block_jacobi"}],
    ids=str,
)
def test_each_solver_gives_the_damped_natural_gradient(choice):
    settings = OptimizerSettings(metric="energy", nystrom_rank=12, pcg_iterations=200, pcg_tolerance=1e-10, **choice)
    case = make_case("real")
    gradient, optimizer = linearized("real")[0], make_optimizer(settings, case.wavefunction.layers())
    previous, keys = np.random.default_rng(2).normal(size=len(case.theta)), np.arange(4, dtype=np.uint32).reshape(2, 2)

    def solve(geometry, state):
        geometry = replace(geometry, blocks=geometry.blocks._replace(gram=settings.gram))
        if len(state.preconditioner):
            state = state._replace(
                preconditioner=rebuilt_preconditioner(settings, state.preconditioner, geometry, 0.01, keys)
            )
        preconditioner = preconditioner_of(case.wavefunction.layers(), state, 0.01)
        return optimizer.update(gradient, state, geometry=geometry, damping=0.01, preconditioner=preconditioner)[0]

    direction = with_geometry(solve, "real", "energy", optimizer.init(case.theta)._replace(direction=previous))
    matrix = dense_gram("real", "energy") + 0.01 * np.eye(len(previous))
    np.testing.assert_allclose(
        direction, np.linalg.solve(matrix, gradient + 0.01 * settings.momentum * previous), atol=1e-4
    )

"""The ansatz, the gradient and the Gram operators, against quadrature and finite differences of ψ."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from dgpe.config.schema import AnsatzSettings, OptimizerSettings, Scales
from dgpe.network.ansatz.derivatives import with_gradient, with_laplacian
from dgpe.network.ansatz.modules import Overtones
from dgpe.network.ansatz.tangents import slope_tangents
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.gradient import energy_gradient, walker_averages
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.optimize.gram import Blocks, Geometry
from dgpe.network.optimize.metrics import make_metric
from dgpe.network.optimize.natural_gradient import make_optimizer
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import Layout, numerics
from dgpe.runs.request import Request
from tests.support import box, call, call_on_mesh

pytestmark = pytest.mark.usefixtures("x64")
BETA = 7.0


@pytest.fixture(scope="module")
def case():
    """A random network between two walls and round a ring, with a quadrature grid for walkers."""
    settings = {"dimension": 2, "beta": BETA, "potential": "x^2 + sin(pi*y/2)^2", "domain": [[-2, 3], [-1, 1]]}
    problem = Request.read({"problem": settings | {"boundary": ["dirichlet", "periodic"]}}).problem
    scales = Scales(center=[0, 0], covariance=[[0.7, 0], [0, 0.5]])
    ansatz = AnsatzSettings(
        width=3, depth=2, fourier_features=2, fourier_bandwidth=0.3, quadratic_features=1, overtones=2, profiles=2
    )
    nodes, weights = np.polynomial.legendre.leggauss(100)
    points = np.stack(np.meshgrid(0.5 + 2.5 * nodes, np.arange(24) / 12 - 1, indexing="ij"), -1).reshape(-1, 2)
    cells, random = np.repeat(2.5 * weights / 12, 24), np.random.default_rng(0)
    with numerics():
        wavefunction = Wavefunction(ansatz, problem.domain)
        frame = wavefunction.initial_frame(scales, random)
        theta = wavefunction.initial_parameters(random) + 0.1 * random.normal(size=wavefunction.size)

        def model(theta, points):
            return wavefunction.log_psi(theta, frame, points)

        field = compile_later(jax.jit(lambda t, x: with_gradient(partial(model, t), x)), theta, points).result()

    def psi(theta):
        """Normalised values and gradients, side by side."""
        values, slopes = map(np.asarray, field(theta, points))
        unnormalised = np.exp(values)
        return np.column_stack([unnormalised, unnormalised[:, None] * slopes]) / np.sqrt(cells @ unnormalised**2)

    return SimpleNamespace(**locals(), potential=problem.values(points)[0], hamiltonian=Hamiltonian.of(problem, scales))


def differences(function, theta):
    return np.array([(function(theta + step) - function(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))])


def linearize(case, settings, chunk=2400):
    log_norm = np.log(case.cells @ np.exp(2 * np.asarray(case.field(case.theta, case.points)[0])))

    def inside():
        terms = case.hamiltonian.local_terms(partial(case.model, case.theta), log_norm, case.points)
        weights, averages = walker_averages(terms, case.cells, 0.0)
        layout, deviations = Layout(2400, 1, chunk), terms.chemical_potential - averages.chemical_potential
        gradient, mean_score = energy_gradient(case.model, case.theta, case.points, weights, deviations, layout)
        blocks = Blocks(2400 if chunk == 2400 else chunk - 7, 700)  # which need padding
        # As at a solution, where the local μ is constant, but with a residual of 1.
        level = terms._replace(kinetic=terms.kinetic - deviations)
        metric = make_metric(settings, level, weights, averages._replace(residual=1.0), 1.0)
        return gradient, Geometry(
            case.wavefunction, case.frame, case.theta, case.points, metric, mean_score, layout, blocks
        )

    return inside


def dense_gram(case, metric):
    """From the definition: the inner products of the normalised ψ's derivatives by the parameters."""
    psi, tangents = case.psi(case.theta), differences(case.psi, case.theta)
    values, slopes, mean_field = tangents[..., 0], tangents[..., 1:], BETA * psi[:, 0] ** 2
    weight = {"energy": case.potential + mean_field, "curvature": 2 * mean_field + 0.5, "l2": 1}[metric]
    if metric == "curvature":
        slopes = slopes - values[..., None] * psi[:, 1:] / psi[:, :1]
    gram = values * case.cells * weight @ values.T
    return gram if metric == "l2" else gram + np.einsum("pnd,n,qnd->pq", slopes, case.cells / 2, slopes)


def test_gradient_is_the_derivative_of_the_quadrature_energy(case):
    def energy(theta):
        psi, *slopes = case.psi(theta).T
        return case.cells @ (np.square(slopes).sum(axis=0) / 2 + case.potential * psi**2 + BETA / 2 * psi**4)

    inside = linearize(case, OptimizerSettings())
    expected = differences(energy, case.theta)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(call_on_mesh(lambda: inside()[0]), expected, atol=1e-7)


@pytest.mark.parametrize(("metric", "chunk"), [("energy", 2400), ("curvature", 400), ("l2", 2400)])
def test_implicit_explicit_and_dense_products_agree_and_match_the_definition(case, metric, chunk):
    settings = OptimizerSettings(method="sr") if metric == "l2" else OptimizerSettings(metric=metric)
    inside, vector = linearize(case, settings, chunk), np.random.default_rng(1).normal(size=len(case.theta))

    def products(vector):
        geometry = inside()[1]
        stored = geometry.explicit_local_product()(vector), geometry.diagonal_blocks([slice(None)])[0] @ vector
        return geometry.implicit_local_product()(vector), *stored

    implicit, explicit, dense = call_on_mesh(products, vector)
    np.testing.assert_allclose([explicit, dense], [implicit, implicit], atol=1e-12)
    np.testing.assert_allclose(implicit, dense_gram(case, metric) @ vector, atol=1e-7)
    assert np.abs(implicit).max() > 0.1


def test_the_hand_derived_tangents_match_autodiff(case):
    points, random = case.points[::97], np.random.default_rng(3)
    vector, by_value, by_slope = (random.normal(size=shape) for shape in (len(case.theta), len(points), points.shape))

    def both(theta):
        def outputs(theta):
            return with_gradient(partial(case.model, theta), points)

        tangents = slope_tangents(case.wavefunction, theta, case.frame, points)
        values, slopes = tangents.push_forward(vector)
        plain = *jax.jvp(outputs, (theta,), (vector,))[1], *jax.vjp(outputs, theta)[1]((by_value, by_slope))
        return (values, slopes.T, tangents.pull_back(by_value, by_slope.T)), plain

    for found, expected in zip(*call(both, case.theta), strict=True):
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("metric", ["energy", "l2"])
def test_the_rough_products_average_to_the_exact_ones(case, metric):
    settings = OptimizerSettings(method="sr") if metric == "l2" else OptimizerSettings(metric=metric)
    inside, vectors = linearize(case, settings), np.random.default_rng(1).normal(size=(2, len(case.theta)))

    def draws(seeds):
        return jax.lax.map(partial(inside()[1].rough_local_products, vectors), seeds)

    found, expected = call_on_mesh(draws, np.arange(64, dtype=np.uint32) * 7919), vectors @ dense_gram(case, metric)
    errors = np.linalg.norm([found[0] - expected, found.mean(axis=0) - expected], axis=(1, 2)) / np.linalg.norm(
        expected
    )
    assert errors[0] < 0.2 and errors[1] < max(errors[0] / 3, 1e-6)


@pytest.mark.parametrize(
    "choice", [{}, {"gram": "dense"}, {"gram": "explicit", "preconditioner": "block_jacobi"}], ids=str
)
def test_each_solver_gives_the_damped_natural_gradient(case, choice):
    settings = OptimizerSettings(metric="energy", nystrom_rank=12, pcg_iterations=200, pcg_tolerance=1e-10, **choice)
    inside, optimizer = linearize(case, settings), make_optimizer(settings, case.wavefunction.layers())
    previous = np.random.default_rng(2).normal(size=len(case.theta))

    def solve(state):
        gradient, geometry = inside()
        return gradient, optimizer.update(gradient, state, geometry=geometry, damping=0.01, key=jax.random.key(0))[0]

    gradient, direction = call_on_mesh(
        solve, optimizer.init(case.theta)._replace(direction=previous, iterations=np.int32(200))
    )
    matrix = dense_gram(case, "energy") + 0.01 * np.eye(len(previous))
    np.testing.assert_allclose(
        direction, np.linalg.solve(matrix, gradient + 0.01 * settings.momentum * previous), atol=1e-5
    )


def test_laplacian_boundary_and_period(case):
    values, slopes, laplacians = call(partial(with_laplacian, partial(case.model, case.theta)), case.points)
    moves = 1e-6 * np.eye(2)
    changes = [case.field(case.theta, case.points + m)[1] - case.field(case.theta, case.points - m)[1] for m in moves]
    np.testing.assert_allclose(laplacians, (changes[0][:, 0] + changes[1][:, 1]) / 2e-6, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(case.field(case.theta, case.points + np.array([0, 2]))[0], values, atol=1e-12)
    # ψ vanishes linearly at each wall.
    np.testing.assert_allclose(slopes[[0, -1], 0] * (case.points[[0, -1], 0] - [-2, 3]), 1, rtol=0.02)


def test_overtones_are_the_multiples_of_a_wave():
    phases, amplitudes = np.linspace(0, 7, 9)[None], np.array([[2.0, 0.0], [0.0, -3.0], [4.0, 8.0]])
    waves = np.concatenate([np.cos(phases), np.sin(phases)])
    found = call(lambda waves: Overtones(3).apply({"params": {"amplitudes": amplitudes}}, waves), waves)
    expected = np.cos(2 * phases) - np.sin(3 * phases) + np.cos(4 * phases) + 2 * np.sin(4 * phases)
    np.testing.assert_allclose(found, expected[0], atol=1e-12)


@pytest.mark.parametrize("d", [4, 8])
def test_the_papers_network_has_its_parameter_count(d):
    paper = AnsatzSettings(width=50, depth=5, fourier="none", quadratic_features=0, shortcut=False, wall="fixed")
    assert Wavefunction(paper, box([[-9, 9]] * d)).size == d**2 + 50 * d + 10_301

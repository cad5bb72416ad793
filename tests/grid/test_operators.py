"""The grid's operators, against analytic answers."""

import numpy as np
import pytest
from scipy.special import erf

from dgpe.grid.discretisation import convolution
from dgpe.grid.discretisation.axis import Axis, good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.cells import mean_potential
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import evaluate_local_terms
from dgpe.model.potential.smoothness import Roughness
from dgpe.parallel.process import threads
from dgpe.runs.identity.request import Request


def problem(dimension, potential="0", domain=(-8, 8), **more):
    return Request.read(
        {"problem": {"dimension": dimension, "beta": 0, "potential": potential, "domain": list(domain)} | more}
    ).problem


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [63, 500])
def test_dense_and_fast_transforms_and_derivatives(periodic, size):
    axis = Axis(-9.0, 19.0, periodic, good_size(size, periodic))
    x = axis.points[:, None]
    values = np.exp(-(x**2) / 2 + 1j * x) * np.ones(70)
    coefficients = axis.apply("analysis", np, values, 0)
    np.testing.assert_allclose(axis.functions(axis.points) @ coefficients * axis.spacing**0.5, values, atol=1e-11)
    np.testing.assert_allclose(axis.apply("synthesis", np, coefficients.T, 1).T, values, atol=1e-13)
    np.testing.assert_allclose(axis.apply("first", np, values, 0), (1j - x) * values, atol=1e-10)
    np.testing.assert_allclose(axis.apply("second", np, values, 0), ((1j - x) ** 2 - 1) * values, atol=1e-10)


def dipolar_energy(problem, shape, density):
    equation = Equation.tabulate(problem, Space(Basis(problem.domain, shape)))
    psi = np.sqrt(equation.space.basis.tabulate(density))
    return evaluate_local_terms(equation, psi).energies[-1]


@pytest.mark.parametrize("axis", [[0, 0, 1], [1, 0, 0], [1, 2, 2]])
def test_the_dipolar_energy_of_a_gaussian_feels_no_images(axis):
    """With the anisotropy function f of the aspect ratio, it is −λ f P₂(cos tilt)/2 times ∫ρ²."""
    gas, widths = problem(3, domain=[[-4, 4], [-4, 4], [-8, 8]], dipolar={"strength": 1, "axis": axis}), [0.6, 0.6, 1.2]
    found = dipolar_energy(gas, (31, 33, 35), lambda x: np.exp(-((x / widths) ** 2).sum(axis=1) / 2))
    f = (1 + 2 * 0.25) / 0.75 - 3 * 0.25 * np.arctanh(0.75**0.5) / 0.75**1.5
    tilt = (3 * axis[2] ** 2 / np.dot(axis, axis) - 1) / 2
    assert found == pytest.approx(-f * tilt / 2 * np.pi**1.5 * np.prod(widths), rel=1e-9)


def test_dipoles_in_an_endless_tube_and_an_endless_sheet():
    """Across a round tube the kernel averages to ½, and across a sheet it is 2."""
    for walls, mean in ((2, 0.5), (1, 2)):
        boundary = ["dirichlet"] * walls + ["periodic"] * (3 - walls)
        gas = problem(3, boundary=boundary, dipolar={"strength": 1, "axis": [1, 0, 0]})
        found = dipolar_energy(gas, (35, 35, 5), lambda x, walls=walls: np.exp(-(x[:, :walls] ** 2).sum(axis=1) / 2))
        assert found == pytest.approx(mean / 2 * np.pi ** (walls / 2) * 16 ** (3 - walls), rel=1e-8)


@pytest.mark.parametrize(
    ("dimension", "potential", "roughness", "integral"),
    [
        (1, "5*(x > 0.3)", Roughness.JUMPS, 2.5 * np.pi**0.5 * (1 - erf(0.3))),
        (2, lambda x: 1.0 * (x @ x < 1), Roughness.JUMPS, np.pi * (1 - 1 / np.e)),
        (2, "abs(x - y)", Roughness.KINKS, (2 * np.pi) ** 0.5),
        (3, "-1/r", Roughness.SINGULAR, -2 * np.pi),
    ],
)
def test_rough_potentials_are_recognised_and_integrated(dimension, potential, roughness, integral):
    rough = problem(dimension, potential, (-5, 5))
    basis = Basis(rough.domain, [55] * dimension)
    means, density = mean_potential(rough, basis, slice(0, 55)), basis.tabulate(lambda x: np.exp(-(x**2).sum(axis=1)))
    assert rough.roughness == roughness and np.vdot(means, density) * basis.cell == pytest.approx(integral, rel=1e-4)
    np.testing.assert_allclose(mean_potential(rough, basis, slice(20, 31)), means[:, 20:31], atol=1e-13)


@pytest.mark.parametrize("potential", ["r^2/2", "30*sin(40*x)^2", "tanh(300*y)", "sinh(2*x)^2", "0"])
def test_smooth_potentials_are_taken_as_such(potential):
    assert problem(2, potential).roughness == Roughness.SMOOTH


@pytest.mark.parametrize("boundary", ["dirichlet", ["periodic", "dirichlet", "dirichlet"]], ids=str)
def test_a_mirrored_convolution_is_that_by_ffts(boundary):
    dipoles = problem(3, dipolar={"strength": 1}, boundary=boundary)
    space = Space(Basis(dipoles.domain, (9, 13, 11)))
    kernel = Equation.tabulate(dipoles, space).numbers.kernels["dipolar"]
    field = np.random.default_rng(0).normal(size=(2, *space.basis.shape))
    sizes = convolution.transform_sizes(space.basis)
    expected = space.convolved(kernel, field, sizes)
    np.testing.assert_allclose(convolution.mirrored_convolution(kernel, field, sizes), expected, atol=1e-13)


def test_no_inverse_transform_is_handed_an_imaginary_shortest_wave(monkeypatch):
    """NumPy would drop it, but cuFFT need not."""
    handed = []
    inverse = np.fft.irfft
    monkeypatch.setattr(np.fft, "irfft", lambda waves, *rest: (handed.append(waves[-1]), inverse(waves, *rest))[1])
    axis = Axis(0.0, 1.0, False, good_size(400, False))
    axis.apply("first", np, np.random.default_rng(0).normal(size=axis.size), 0)
    assert len(handed) == 1 and handed[0].imag == 0


@pytest.mark.parametrize("shapes", [((9001, 63), (63, 63)), ((63, 63), (70, 63, 65)), ((63, 63), (1, 63, 9001))])
def test_a_product_in_threads_has_the_same_bits_on_any_number_of_cores(shapes, monkeypatch):
    left, right = map(np.random.default_rng(0).standard_normal, shapes)
    products = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "own_cores", lambda cores=cores: cores)
        products.append(threads.product(left, right))
    np.testing.assert_array_equal(*products)
    np.testing.assert_allclose(products[0], left @ right, atol=1e-12)

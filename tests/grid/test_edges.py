"""Sizes and peaks where a sum over the points would not do, and rotation in a periodic box."""

import numpy as np
import pytest
from scipy.integrate import simpson

import dgpe
from dgpe.errors import InputError
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.kernels import GridSpectrum
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.measuring.observables import moments_of
from dgpe.grid.measuring.peak import peak_density
from dgpe.runs.identity.request import Request

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def on_grid(shape, **problem):
    settings = {"dimension": len(shape), "beta": 0, "potential": "0", "domain": [1, 4]} | problem
    problem = Request.read({"problem": settings}).problem
    return Equation.tabulate(problem, Space(Basis(problem.domain, shape)))


def assert_within_bars(estimate, exact, uncertainty=0.0):
    assert abs(estimate.value - exact) < 3 * estimate.error + uncertainty < 1e-5 * max(abs(exact), 1)


@pytest.mark.parametrize("boundary", [["periodic", "dirichlet"], ["dirichlet", "periodic"]])
def test_the_moments_of_any_state_are_its_integrals(boundary):
    equation = on_grid([7, 9], boundary=boundary)
    psi = np.random.default_rng(0).normal(size=(2, 7, 9, 2)) @ [1, 1j]
    x = np.linspace(1, 4, 1201)
    densities = np.abs(GridState.from_values(equation.space.basis, psi).on_mesh([x, x])) ** 2
    moments = moments_of(equation, psi)
    for axis, marginal in enumerate((simpson(densities, x=x, axis=2), simpson(densities, x=x, axis=1))):
        offsets = x - simpson(marginal.sum(axis=0) * x, x=x) / simpson(marginal.sum(axis=0), x=x)
        found = [moments.populations, moments.means[:, axis], moments.squares[:, axis]]
        np.testing.assert_allclose(found, [simpson(marginal * offsets**n, x=x) for n in range(3)], atol=1e-7)


def test_the_size_of_a_gas_on_a_ring_is_that_of_an_independent_solver():
    ring = {"dimension": 1, "beta": 20, "potential": "cos(x)", "domain": [0, "2*pi"], "boundary": "periodic"}
    solution = dgpe.refine({"problem": ring})
    assert_within_bars(solution.mean_square_radius, 12.58058536, 1e-8)
    assert_within_bars(solution.rms_size[0], 1.64650568, 1e-8)


def test_so_is_that_of_a_gas_that_sloshes_between_walls():
    box = {"dimension": 1, "beta": 100, "potential": "0", "domain": [-5, 5]}
    motion = dgpe.evolve({"problem": box, "evolution": {"duration": 5, "changes": {"potential": "0.5*x"}}})
    assert_within_bars(motion.mean_square_radius, 7.71418391, 4e-8)
    assert motion.history["rms_size_x"][-1] == pytest.approx(2.76990304, abs=3e-7)


def test_an_ideal_gas_that_is_thrown_against_a_wall_has_the_values_of_a_dense_solve():
    k = np.pi / 4 * np.arange(1, 601)
    x = np.linspace(-2, 2, 12001)
    waves = np.sin(np.outer(x + 2, k)) / np.sqrt(2)
    step = x[1] - x[0]
    levels, states = np.linalg.eigh(np.diag(k**2 / 2) + step * waves.T * 20 * x @ waves)
    coefficients = states @ (np.exp(-0.3j * levels) * states[0])
    density = np.abs(waves @ coefficients) ** 2
    box = {"dimension": 1, "beta": 0, "potential": "0", "domain": [-2, 2]}
    motion = dgpe.evolve(
        {"problem": box, "evolution": {"duration": 0.3, "frames": 2, "changes": {"potential": "20*x"}}}
    )
    assert_within_bars(motion.mean_square_radius, step * density @ x**2)
    assert_within_bars(motion.kinetic, np.abs(coefficients) ** 2 @ k**2 / 2)


@pytest.mark.parametrize("shape", [[63], [9, 63], [63, 9]])
@pytest.mark.parametrize("seed", range(3))
def test_the_peak_of_fast_fringes_is_found_wherever_it_lies_between_the_points(shape, seed):
    """All three waves are in phase at one place, which is the peak. The other fringes are nearly as high."""
    equation = on_grid(shape, boundary="periodic", domain=[0, "2*pi"])
    place = np.random.default_rng(seed).uniform(0, 6)

    def state(points):
        x = points[:, np.argmax(shape)] - place
        across = 1 + np.cos(points[:, np.argmin(shape)] - 1) if len(shape) > 1 else 2
        return across * (np.exp(28j * x) + np.exp(24j * x) + 0.01 * np.exp(27j * x))

    assert peak_density(equation, equation.space.basis.tabulate(state)) == pytest.approx(4 * 2.01**2, rel=1e-7)


PLANE = {"dimension": 2, "beta": 1, "potential": "r^2/2", "domain": [-8, 8], "boundary": "periodic", "rotation": 0.5}


def test_a_periodic_box_that_is_far_wider_than_the_cloud_may_turn():
    evolution = {"duration": "2*pi", "frames": 1, "initial": "exp(-((x - 1)^2 + y^2)/1.6)"}
    motion = dgpe.evolve({"problem": PLANE, "evolution": evolution})
    assert_within_bars(motion.energy, 1.624471839, 1e-9)
    assert_within_bars(motion.mean_square_radius, 1.8)
    vortex = {"problem": PLANE | {"beta": 50}, "run": {"guess": "(x + i*y)*exp(-r^2/4)"}}
    between_walls = dgpe.refine(vortex, overrides={"problem.boundary": "dirichlet"})
    assert_within_bars(dgpe.refine(vortex).energy, *between_walls.energy)


def test_a_cloud_that_reaches_its_edge_is_never_converged():
    narrow = PLANE | {"domain": [-4, 4]}
    released = {"duration": 1, "frames": 1, "tolerance": 1e-3, "initial": "exp(-r^2)", "changes": {"rotation": "t/2"}}
    for command, config in [
        (dgpe.refine, {"problem": narrow, "run": {"starts": 1}}),
        (dgpe.evolve, {"problem": narrow | {"rotation": 0, "potential": "0"}, "evolution": released}),
    ]:
        with pytest.warns(UserWarning, match="across which rotation has no meaning"):
            assert command(config).status == "max_steps"
    with pytest.raises(InputError, match=r"On the network, problem\.rotation needs walls"):
        dgpe.solve({"problem": PLANE, "run": {"engine": "network"}})


def test_the_kernel_of_tilted_dipoles_is_the_transform_of_a_real_function():
    equation = on_grid([9, 15, 9], dipolar={"strength": 1, "axis": [1, 2, 3]}, beta=2)
    (term,) = (term for term in equation.problem.terms if term.is_nonlocal)
    kernel = term.kernel(GridSpectrum(equation.space.basis))[0]
    assert kernel.shape == (18, 30, 10)
    np.testing.assert_allclose(np.fft.rfftn(np.fft.irfftn(kernel, (18, 30, 18), (0, 1, 2))), kernel, atol=1e-9)

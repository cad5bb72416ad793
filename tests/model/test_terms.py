"""Every term's action is the derivative of its energy, on both engines."""

from dataclasses import replace
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.approximations.uniform import per_atom
from dgpe.model.terms import TERMS
from dgpe.model.terms.base import add
from dgpe.model.terms.kinetic import GaugedKinetic
from dgpe.model.terms.lhy_mixture import MixtureLeeHuangYang
from dgpe.network.hamiltonian import Derivatives, PointWave
from dgpe.runs.identity.request import Request

PLANE = {"dimension": 2, "beta": 7, "potential": "x^2 + sin(y)", "domain": [-7, 7]}
PAIR = PLANE | {"beta": [[7, 2], [2, 5]], "potential": ["x^2", "y^2"]}
ATOMS = {"dimension": 3, "species": "Dy-164", "atoms": 300, "scattering_length": "90 a0", "domain": [-7, 7]}
ATOMS |= {"trap_frequencies": ["50 Hz"] * 3}
FLAT = {"dimension": 2, "trap_frequencies": ["50 Hz", "50 Hz", "900 Hz"]}
COUPLINGS = [
    {"matrix": "sigma_y", "strength": "cos(x*y/4)"},
    {"matrix": "sigma_z", "strength": "y"},
    {"matrix": [[1, "2 - i"], ["2 + 1j", 0]], "strength": "1 + tanh(x - y)/2", "momentum": "x"},
    {"matrix": "F_z", "strength": 0.7, "momentum": "y"},
]
# Between them, these must have every term.
PROBLEMS = [
    PLANE | {"rotation": 1.3, "local_energy": "9*rho^2*log(3*rho) + rho^2.5", "potential": "r^2"},
    PAIR | {"mixture": {"masses": [1, 3], "rabi": 2, "detuning": 1, "spin_orbit": 0.7}},
    PLANE | {"spinor": {"beta": -3, "quadratic_zeeman": 0.4}},
    PLANE | {"boundary": "periodic", "projection": [[1, 0.618]]},
    ATOMS | {"lhy": True, "dipolar": {"axis": [1, 0, 2]}},
    PAIR
    | {
        "local_energy": "(3*rho1 + rho2)^2.5*(2 + sin(x))/r0 + y*rho*rho2",
        "constants": {"r0": 2},
        "coupling": COUPLINGS,
    },
    PAIR
    | {"vector_potential": ["0.3 + x*y/9", "sin(x)"], "pair_potential": "exp(-r)/r", "mixture": {"masses": [1, 2]}},
    PLANE | {"spinor": {"spin": 2, "beta": 3, "singlet": -20, "quadratic_zeeman": 0.4}},
    ATOMS | {"species": ["Rb-87", "K-41"], "scattering_length": [["9e2 a0", "0 a0"], ["0 a0", "7e2 a0"]], "lhy": True},
    ATOMS | {"species": ["Dy-164", "Er-166"], "dipolar": {}},
    ATOMS | FLAT | {"species": ["Dy-164", "Cr-52"], "dipolar": {"axis": [1, 0, 1]}},
]
CASES = [
    (problem, term)
    for one in PROBLEMS
    for problem in [Request.read({"problem": one}).problem]
    for term in problem.terms
]


def on_grid(problem, term, basis):
    equation = Equation.tabulate(problem, Space(basis))

    def evaluated(psi):
        wave = GridWave(equation, psi)
        return term(wave), term.stiffness(wave)

    return evaluated


def rows(field):
    return field.reshape(len(field), -1)


def on_points(problem, term, basis):
    """The network's wave at the grid's points, with the derivatives of ψ from the grid."""
    equation = Equation.tabulate(problem, Space(basis))

    def evaluated(psi):
        grid = GridWave(equation, psi)
        size, d = np.sqrt(grid.total), problem.dimension
        spinor, curvature, *slopes = (rows(a / size) for a in (psi, grid.laplacian(), *map(grid.derivative, range(d))))
        derivatives = Derivatives(np.stack(slopes, 1), curvature)
        positions = rows(basis.tabulate(np.transpose))
        wave = PointWave(np.log(grid.total.ravel()), positions, rows(grid.potential()), spinor, derivatives)
        part, stiffness = term(wave), term.stiffness(wave)
        energy = np.vdot(np.asarray(part.energy), grid.total) * basis.cell
        field, action, stiffness = (
            None if a is None else np.asarray(a * np.ones(wave.psi.shape)).reshape(psi.shape)
            for a in (*part[1:], stiffness)
        )
        return part._replace(energy=energy, field=field, action=None if action is None else action * size), stiffness

    return evaluated


def test_the_cases_have_every_term():
    assert {type(term) for _, term in CASES} == {*TERMS, GaugedKinetic, MixtureLeeHuangYang}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("engine", "problem", "term"),
    [
        (engine, *case)
        for engine in (on_grid, on_points)
        for case in CASES
        if engine is on_grid or not case[1].is_nonlocal
    ],
    ids=lambda value: getattr(value, "__name__", getattr(value, "name", "")),
)
def test_the_action_is_the_derivative_of_the_energy(engine, problem, term):
    basis, random = Basis(problem.domain, [31, 29, 27][: problem.dimension]), np.random.default_rng(0)
    if engine is on_points and term.order and term.profiles:  # the rule of a product holds for what the grid resolves
        basis = Basis(replace(problem.domain, lower=np.full(2, -11.0), upper=np.full(2, 11.0)), [99, 99])
    evaluated = engine(problem, term, basis)
    psi, change = random_field(problem, basis, random), random_field(problem, basis, random)
    part, stiffness = evaluated(psi)
    action = sum(
        piece for piece in (part.action, None if part.field is None else part.field * psi) if piece is not None
    )
    ahead, behind = (evaluated(psi + step * change)[0].energy for step in (1e-5, -1e-5))
    assert abs(ahead - behind) / 2e-5 > 1e-3, "it would compare 0 with 0"
    assert 2 * np.vdot(change, np.asarray(action)).real * basis.cell == pytest.approx((ahead - behind) / 2e-5, rel=1e-7)
    if stiffness is not None:
        is_last = (np.arange(len(psi)) == len(psi) - 1).reshape(-1, *[1] * problem.dimension)
        denser, thinner = (evaluated(psi * np.exp(is_last * step / 2))[0].field[-1] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(stiffness[-1], (denser - thinner) / 2e-5, rtol=1e-6, atol=1e-9)


def random_field(problem, basis, random):
    shifts, waves = random.normal(0, 0.6, (2, problem.components, 1, problem.dimension))
    return 0.3 * basis.tabulate(lambda x: np.exp((-((x - shifts) ** 2) / 4 + 1j * waves * x).sum(axis=2)))


def gradient(term, equation, psi):
    value = term(GridWave(equation, psi))
    return add([None if value.field is None else value.field * psi, value.action])


@pytest.mark.parametrize("state", [np.real, np.asarray], ids=["real", "complex"])
@pytest.mark.parametrize(("problem", "term"), CASES, ids=lambda value: getattr(value, "name", ""))
def test_the_variation_is_the_derivative_of_the_action(problem, term, state):
    """The change is complex, also where the state is real."""
    basis, random = Basis(problem.domain, [31, 29, 27][: problem.dimension]), np.random.default_rng(1)
    equation = Equation.tabulate(problem, Space(basis))
    psi, change = state(random_field(problem, basis, random)), random_field(problem, basis, random)
    wave = GridWave(equation, psi)
    field, variation = term(wave).field, term.variation(wave, GridWave(equation, change))
    found = add(
        [
            None if field is None else field * change,
            None if variation.field is None else variation.field * psi,
            variation.action,
        ]
    )
    expected = (gradient(term, equation, psi + 1e-6 * change) - gradient(term, equation, psi - 1e-6 * change)) / 2e-6
    assert np.abs(expected).max() > 1e-3, "it would compare 0 with 0"
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(("problem", "term"), CASES, ids=lambda value: getattr(value, "name", ""))
def test_more_atoms_act_as_a_denser_state(problem, term):
    basis = Basis(problem.domain, [31, 29, 27][: problem.dimension])
    equation, psi = Equation.tabulate(problem, Space(basis)), random_field(problem, basis, np.random.default_rng(2))
    denser = term(GridWave(equation, 3**0.5 * psi)).energy
    assert term.with_atoms(3)(GridWave(equation, psi)).energy == pytest.approx(denser / 3, rel=1e-12)
    by_numbers = term.with_numbers(term.with_atoms(3).numbers())  # by which a problem is known to be nonlinear
    assert by_numbers(GridWave(equation, psi)).energy == pytest.approx(denser / 3, rel=1e-12)


@pytest.mark.parametrize("keys", [{}, {"local_energy": "5*rho^2"}, {"pair_potential": "exp(-r^2)"}])
def test_a_term_without_beta_makes_a_problem_nonlinear(keys):
    line = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-5, 5]}
    assert Request.read({"problem": line | keys}).problem.is_linear == (not keys)


@pytest.mark.parametrize("dipolar_bohr_radii", [0, 90, 130.8])
def test_the_size_of_the_lhy_energy(dipolar_bohr_radii):
    """Lee, Huang and Yang's energy per atom is (2πħ²an/m)(128/15)√(na³/π). Lima and Pelster's Q₅(1) is 3√3/2."""
    dipoles = {"length": f"{dipolar_bohr_radii} a0"}
    problem = Request.read({"problem": ATOMS | {"lhy": True, "dipolar": dipoles}}).problem
    (term,) = (term for term in problem.terms if term.name == "lhy")
    mass, a, omega = 163.9291819 * constants.atomic_mass, 90 * constants.value("Bohr radius"), 100 * np.pi
    length, n, epsilon = np.sqrt(constants.hbar / (mass * omega)), 3e20, dipolar_bohr_radii / 90
    q5 = {0: 1, 1: 3 * 3**0.5 / 2}.get(epsilon) or quad(
        lambda u: ((1 + epsilon * (3 * u * u - 1) + 0j) ** 2.5).real, 0, 1
    )[0]
    expected = 2 * np.pi * constants.hbar**2 * a * n / mass * 128 / 15 * np.sqrt(n * a**3 / np.pi) * q5
    found = per_atom([term], np.array([n * length**3 / 300]), np.ones((1, 1)))[0][0]
    assert found * constants.hbar * omega == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("share", [0, 0.03, 0.4, 1])
@pytest.mark.parametrize("mass_ratio", [1, 2, 0.1])
def test_the_lhy_energy_of_a_mixture_is_the_zero_point_energy_of_both_branches(mass_ratio, share):
    """The integrand cancels to one part in k⁶, so it is evaluated with 60 digits."""
    lengths = [["70 a0", "-50 a0"], ["-50 a0", "40 a0"]]
    mixture = {"mass": ["40 u", f"{40 * mass_ratio} u"], "scattering_length": lengths, "lhy": True}
    problem = Request.read({"problem": {key: ATOMS[key] for key in ATOMS if key != "species"} | mixture}).problem
    (term,) = (term for term in problem.terms if term.name == "lhy")
    density, shares = 0.3, np.array([1 - share, share])
    first, second = map(mpmath.mpf, problem.beta.diagonal() * density * shares)
    mass = mpmath.mpf(mass_ratio)

    def integrand(k):
        free = k**2 / 2, k**2 / (2 * mass)
        alone = [energy * (energy + 2 * field) for energy, field in zip(free, (first, second))]
        splitting = mpmath.sqrt((alone[0] - alone[1]) ** 2 / 4 + 4 * free[0] * free[1] * first * second)
        branches = sum(mpmath.sqrt(abs(sum(alone) / 2 + sign * splitting)) for sign in (1, -1))
        second_born = first**2 + mass * second**2 + 4 * mass / (1 + mass) * first * second
        return k**2 * (branches - sum(free) - first - second) + second_born

    with mpmath.workdps(60):
        edges = [0, *np.geomspace(1e-2, 1e10, 25)]
        expected = sum(quad(lambda k: float(integrand(mpmath.mpf(k))), *pair)[0] for pair in pairwise(edges))
    found = per_atom([term], np.array([density]), np.sqrt(shares)[:, None])[0][0]
    assert found == pytest.approx(expected / (4 * np.pi**2 * 300 * density), rel=1e-8)

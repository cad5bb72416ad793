"""The keys of the general terms: their units, and what is refused."""

import numpy as np
import pytest
from scipy import constants

import dgpe
from dgpe.config.files import read_config
from dgpe.errors import InputError
from dgpe.runs.identity.request import Request

PLANE = {"dimension": 2, "beta": 10, "potential": "r^2/2", "domain": [-6, 6]}
PAIR = PLANE | {"beta": [[10, 5], [5, 10]]}
ATOMS = {"dimension": 1, "mass": "87 u", "atoms": 10, "trap_frequencies": ["50 Hz", "9 kHz", "9 kHz"]}
IDEAL_PAIR = ATOMS | {"scattering_length": [["0 a0"] * 2] * 2}
MICRONS = {"units": {"length": "um", "energy": "Hz"}}
SPIN_TWO = {"spin": 2, "beta": 1}
MASS = 87 * constants.atomic_mass


def coupled(problem, matrix="sigma_x", strength=1, **more):
    return problem | {"coupling": [{"matrix": matrix, "strength": strength} | more]}


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (coupled(PAIR, [[0, 1], [2, 0]]), "not Hermitian: row 1, column 2"),
        (coupled(PAIR, [["i", 0], [0, 1]]), "not Hermitian"),
        (coupled(PAIR, [[1]]), "each of the 2 component"),
        (coupled(PAIR, "sigma_w"), "unknown"),
        (coupled(PLANE), "matrix beta"),
        (coupled(PLANE | {"spinor": {"beta": 1}}), "Use F_x"),
        (coupled(PAIR, momentum="z"), "no axis 'z'"),
        (coupled(PAIR, strength="exp(i*x)"), "must be real"),
        (coupled(PAIR, strength="5 Hz"), "laboratory units"),
        (coupled(PAIR, strength="1/r"), "not finite"),
        (coupled(PAIR, strength="sqrt(x)"), "not finite"),
        (coupled(PAIR, strength="1/0"), "not finite"),
        (coupled(PAIR, strength="rho"), "local_energy"),
        (coupled(IDEAL_PAIR, strength="5 Hz", momentum="x"), "a velocity"),
        (coupled(PAIR | {"mixture": {"populations": [1, 2]}}), "populations cannot be held with coupling"),
        (coupled(PLANE | {"spinor": {"beta": 1, "magnetization": 0}}, "F_y"), "magnetization cannot be held"),
        (coupled(PAIR | {"odd": ["x"]}, strength="x"), "the term 'coupling' is not"),
        (coupled(PAIR | {"odd": ["x"]}, momentum="x"), "the term 'momentum_coupling' is not"),
        (coupled(PAIR | {"winding": 1}, "sigma_y"), "run.guess"),
        (PAIR | {"coupling": [{"matrix": "sigma_x"}]}, "needs a matrix.*and a strength"),
        (PAIR | {"coupling": [{"matrix": "sigma_x", "strenght": 1}]}, "Did you mean 'strength'"),
        (PAIR | {"mixture": {"detuning": "-12*y"}}, r"\[\[problem.coupling\]\] with matrix = \"sigma_z\""),
        (PAIR | {"mixture": {"rabi": "cos(x)"}}, "problem.coupling"),
        (PAIR | {"mixture": {"spin_orbit": "y"}}, 'momentum = "x"'),
        (PLANE | {"spinor": {"beta": 1, "quadratic_zeeman": "x^2"}}, "problem.coupling"),
        (PLANE | {"beta": "40*tanh(x)"}, "problem.local_energy"),
        (PLANE | {"rotation": "exp(-r)"}, "problem.vector_potential"),
        (PLANE | {"potential": "r^2 + rho"}, "problem.local_energy"),
        (PLANE | {"dipolar": {"strength": 1}}, "pair_potential"),
        (PLANE | {"vector_potential": ["y"]}, "give 2"),
        (PLANE | {"vector_potential": ["-y/r^2", "x/r^2"]}, "soften"),
        (PLANE | {"vector_potential": ["-y", "0"], "boundary": "periodic"}, "two ends of the periodic axis y"),
        (PLANE | {"vector_potential": ["-y", "0"], "winding": 1}, "the term 'kinetic' is not"),
        (PLANE | {"vector_potential": ["x", "y"], "winding": 1}, "run.guess"),
        (PLANE | {"vector_potential": [1, 0], "projection": [[1, 2]], "boundary": "periodic"}, "projection"),
        (PLANE | {"pair_potential": "1/r^2"}, "energy is infinite in 2D"),
        (PLANE | {"pair_potential": "sqrt(1 - r)"}, "not finite at r = 1"),
        (PLANE | {"pair_potential": "1/(1 + r^2)", "boundary": "periodic"}, "diverges"),
        (PLANE | {"pair_potential": "1/r", "boundary": ["periodic", "dirichlet"]}, "diverges"),
        (PLANE | {"pair_potential": "x^2"}, "r alone"),
        (PLANE | {"dimension": 4, "pair_potential": "exp(-r)"}, "dimension ≤ 3"),
        (PAIR | {"local_energy": "rho3^2"}, "Use rho1, rho2, rho"),
        (PAIR | {"local_energy": "sqrt(rho2)"}, "vanish"),
        (PLANE | {"local_energy": "x^2"}, "vanish"),
        (PLANE | {"local_energy": "((1 + step(x))*rho)^1.5"}, "must multiply"),
        (PLANE | {"spinor": {"beta": 1, "singlet": 1}}, "needs spin = 2"),
        (PLANE | {"spinor": SPIN_TWO | {"magnetization": 2.5}}, "magnetization"),
        (ATOMS | {"spinor": {"spin": 2, "scattering_lengths": ["1 a0", "2 a0"]}}, "a₄"),
        (PAIR | {"dimension": 3, "dipolar": {"strength": [[1, 2], [3, 4]]}}, "not symmetric"),
        (IDEAL_PAIR | {"dipolar": {"length": ["1 a0"] * 3}}, "each of the 2"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_cause(problem, message):
    with pytest.raises(InputError, match=message):
        Request.read({"problem": problem})


@pytest.mark.parametrize(
    "more",
    [
        {"pair_potential": "exp(-r)"},
        {"vector_potential": ["step(x)", 0]},
        {"coupling": [{"matrix": [[1]], "strength": "x > 0", "momentum": "x"}]},
    ],
    ids=str,
)
def test_the_network_refuses_what_needs_a_grid_and_names_that(more):
    with pytest.raises(InputError, match=r'run\.engine = "grid"'):
        dgpe.solve({"problem": PLANE | more, "run": {"engine": "network"}})


def energy_in_hertz(problem):
    return dgpe.refine({"problem": problem, "run": {"starts": 2}}).laboratory["energy_hz"].value


@pytest.mark.parametrize(
    ("strength", "more"),
    [
        ("1 mm/s", {}),
        (f"{1e3 / (2 * np.pi)} Hz*um", {}),
        (1e3 / (2 * np.pi), MICRONS),
        ("v", MICRONS | {"constants": {"v": "1 mm/s"}}),
        ("hbar*v", {"constants": {"v": "1 mm/s"}, "units": {"length": "m", "energy": "J"}}),
    ],
)
def test_a_strength_with_a_momentum_is_a_velocity(strength, more):
    found = energy_in_hertz(coupled(IDEAL_PAIR | more, strength=strength, momentum="x"))
    assert found == pytest.approx(25 - MASS * 1e-6 / 2 / constants.h, rel=1e-8)


def test_a_gradient_pulls_the_cloud_out_of_the_box_of_its_trap():
    force = 900 * constants.h / 1e-6
    expected = 25 - force**2 / (2 * MASS * (100 * np.pi) ** 2) / constants.h
    for matrix in ("sigma_z", "sigma_x"):
        assert energy_in_hertz(coupled(IDEAL_PAIR | MICRONS, matrix, "900*x")) == pytest.approx(expected, rel=1e-8)


def test_a_vector_potential_is_a_wavenumber():
    """A field B = 0.4/um² gives the Fock-Darwin energy."""
    plane = ATOMS | {"dimension": 2, "scattering_length": "0 a0", "trap_frequencies": ["50 Hz", "50 Hz", "9 kHz"]}
    larmor = constants.hbar * 0.4e12 / (2 * MASS) / (2 * np.pi)
    found = energy_in_hertz(plane | MICRONS | {"vector_potential": ["0.5 / um", "0.4*x"]})
    assert found == pytest.approx(np.hypot(50, larmor), rel=1e-8)


def test_three_scattering_lengths_give_the_three_couplings_of_spin_two():
    gas = ATOMS | {"dimension": 3, "spinor": {"spin": 2, "scattering_lengths": ["88 nm", "91 nm", "99 nm"]}}
    problem = Request.read({"problem": gas}).problem
    found = [term.numbers()["beta"].item() for term in problem.terms if "beta" in term.numbers()]
    lengths = np.array([4 * 91 + 3 * 99, 99 - 91, 7 * 88 - 10 * 91 + 3 * 99]) * 1e-9 / problem.laboratory.length
    np.testing.assert_allclose(found, 40 * np.pi / 7 * lengths, rtol=1e-12)


def test_each_species_has_its_own_dipole_and_may_have_none():
    gas = {"dimension": 3, "species": ["Dy-164", "Er-166", "Rb-87"], "atoms": 30, "scattering_length": "100 a0"}
    problem = Request.read({"problem": gas | {"trap_frequencies": ["50 Hz"] * 3, "dipolar": {}}}).problem
    (strength,) = (term.strength for term in problem.terms if term.is_nonlocal)
    moments = np.array([9.93, 6.98, 0]) * constants.value("Bohr magneton")
    laboratory = problem.laboratory
    expected = 30 * constants.mu_0 / 3 * np.outer(moments, moments) / (laboratory.energy * laboratory.length**3)
    np.testing.assert_allclose(strength, expected, rtol=3e-3)


def test_one_of_several_couplings_can_be_set_and_a_complex_array_is_stored(tmp_path):
    config = {"problem": coupled(PAIR | {"dimension": 1}, np.array([[0, -1j], [1j, 0]])), "run": {"starts": 1}}
    changed = read_config(config, ["problem.coupling.0.strength=3"])[0]
    assert dgpe.refine(changed, tmp_path).coupling.value == pytest.approx(-3, abs=1e-6)
    assert dgpe.refine(tmp_path / "config.toml").coupling.value == pytest.approx(-3, abs=1e-6)
    with pytest.raises(InputError, match="number one of the 1 entries from 0"):
        read_config(config, ["problem.coupling.strength=3"])

"""Couplings, gauge fields, spin 2 and general local energies, against independent answers and against each other."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import mathieu_b

import dgpe
from benchmarks.common import TERM_CASES, case_file
from dgpe.config.files import read_config
from dgpe.errors import DgpeError, InputError
from dgpe.model.constraints import Constraints
from dgpe.model.spin import projections
from tests.runs.test_grid_runs import stopping_at
from tests.support import outcome, run_here

LINE = {"dimension": 1, "beta": 20, "potential": "x^2/2", "domain": [-10, 10]}
PLANE = {"dimension": 2, "beta": 60, "potential": "r^2/2", "domain": [-8, 8]}
FREE_PAIR = LINE | {"beta": [[0, 0], [0, 0]]}
RING = {"dimension": 1, "beta": 3, "potential": "0", "domain": [0, "2*pi"], "boundary": "periodic"}


def solved(problem, **run):
    return dgpe.refine({"problem": problem, "run": run})


def agrees(estimate, exact, most_error=1e-8):
    return abs(estimate.value - exact) < 3 * estimate.error + 1e-12 * max(1, abs(exact)) and estimate.error < most_error


def coupling(matrix, strength, momentum=None):
    return {"matrix": matrix, "strength": strength} | ({"momentum": momentum} if momentum else {})


@pytest.mark.parametrize("case", [case for case in TERM_CASES if not case.endswith("5d")])
def test_each_case_has_the_energy_of_an_independent_solver(case):
    solution, reference = dgpe.refine(case_file(case)), TERM_CASES[case]
    assert solution.status == "converged" and not solution.warnings
    allowed = 1e-7 * abs(reference["energy"]) + 2 * reference["energy_uncertainty"]
    assert abs(solution.energy.value - reference["energy"]) < allowed
    assert solution.chemical_potential.value == pytest.approx(reference["chemical_potential"], abs=1e-5)


def test_a_uniform_field_in_either_gauge_is_a_rotation():
    rotating = solved(PLANE | {"rotation": 0.6})
    for gauge in (["-0.6*y", "0.6*x"], ["-1.2*y + 0.3", "0.1*y^2"]):
        charged = solved(PLANE | {"potential": "(1 - 0.36)*r^2/2", "vector_potential": gauge})
        assert charged.energy.value == pytest.approx(rotating.energy.value, abs=1e-8)
        assert charged.vortices == rotating.vortices > 0
        moving = rotating.kinetic.value + rotating.rotation.value + 0.18 * rotating.mean_square_radius.value
        assert charged.kinetic.value == pytest.approx(moving, abs=1e-4) and np.isnan(charged.virial_ratio.value)


def test_a_field_along_x_makes_the_vortex_that_one_along_z_does():
    cube = PLANE | {"dimension": 3, "beta": 150, "domain": [-5, 5]}
    gauges = (["-1.3*y", "1.3*x", 0], [0, "-1.3*z", "1.3*y"])
    settings = {"run": {"starts": 2}, "refine": {"tolerance": 1e-5}}
    along_z, along_x = (dgpe.refine({"problem": cube | {"vector_potential": one}} | settings) for one in gauges)
    assert (
        along_x.energy.value == pytest.approx(along_z.energy.value, abs=1e-4) and along_z.angular_momentum.value > 0.9
    )


@pytest.mark.parametrize("flux", [0.3, 7.6, -40.45])
def test_a_ring_takes_the_current_that_is_nearest_to_its_flux(flux):
    exact = (flux - round(flux)) ** 2 / 2 + 3 / (4 * np.pi)
    assert agrees(solved(RING | {"vector_potential": [f"{flux} + sin(x)"]}).energy, exact)


def test_a_band_ends_at_mathieus_value():
    lattice = RING | {"beta": 0, "potential": "1.5*cos(2*x)", "domain": [0, "pi"], "vector_potential": [1]}
    assert agrees(solved(lattice).energy, mathieu_b(1, 1.5) / 2)


@pytest.mark.parametrize(
    ("couplings", "exact"),
    [
        ([coupling("sigma_y", 0.3), coupling("sigma_z", 0.4)], 0.5 - 0.5),
        ([coupling([[0, "3 - 4i"], ["3 + 4*i", 0]], -0.1)], 0.5 - 0.5),
        ([coupling("sigma_x", "1.2*x")], 0.5 - 1.2**2 / 2),
        ([coupling("sigma_y", 2, "x")], 0.5 - 2),
        ([coupling("sigma_x", "0.6*x", "x")], np.sqrt(1 - 0.36) / 2),
        ([coupling("sigma_x", "-0.3*cos(4*x)"), coupling("sigma_y", "-0.3*sin(4*x)")], None),
    ],
)
def test_couplings_of_an_ideal_gas(couplings, exact):
    """The last is a Raman coupling in the laboratory's frame, which is a spin-orbit coupling in that of the spin."""
    if exact is None:
        exact = solved(FREE_PAIR | {"mixture": {"rabi": 0.6, "spin_orbit": 2}}).energy.value + 2
    assert agrees(solved(FREE_PAIR | {"coupling": couplings}).energy, exact)


def test_the_named_couplings_are_special_cases():
    pair = LINE | {"beta": [[20, 16], [16, 21]]}
    named = solved(pair | {"mixture": {"rabi": 1, "detuning": 0.2, "spin_orbit": 1.5}})
    couplings = [coupling("sigma_x", 0.5), coupling("sigma_z", 0.1), coupling("sigma_z", -1.5, "x")]
    general = solved(pair | {"coupling": couplings})
    assert general.energy.value == pytest.approx(named.energy.value, abs=1e-9)
    assert general.coupling.value == pytest.approx(named.rabi.value + named.detuning.value, abs=1e-5)
    assert general.momentum_coupling.value == pytest.approx(named.spin_orbit.value, abs=1e-5)


def test_three_frustrated_components_break_time_reversal():
    """Their phases lie 120° apart. No real state has equal populations at this energy."""
    three = RING | {"beta": (3 * np.eye(3)).tolist(), "coupling": [coupling(1 - np.eye(3), 0.2)]}
    assert agrees(solved(three).energy, 3 / (12 * np.pi) - 0.2)


def test_only_the_components_that_a_coupling_mixes_share_their_atoms():
    three = RING | {"beta": np.zeros((3, 3)).tolist(), "mixture": {"populations": [0.5, 0.1, 0.4]}}
    with pytest.warns(UserWarning, match="only the sum of problem.mixture.populations"):
        solution = solved(three | {"coupling": [coupling([[0, 1, 0], [1, 0, 0], [0, 0, -5]], 0.5)]})
    assert [one.value for one in solution.populations] == pytest.approx([0.3, 0.3, 0.4], abs=1e-6)
    assert agrees(solution.energy, -0.6 * 0.5 - 0.4 * 2.5)


def test_a_coupling_that_jumps_has_a_bar_that_holds():
    """It is a square well of depth 4 and width 2, for one sign of σₓ."""
    well = FREE_PAIR | {"potential": "0", "domain": [-9, 9], "coupling": [coupling("sigma_x", "4*(abs(x - 0.1) < 1)")]}
    k = brentq(lambda k: k * np.tan(k) - np.sqrt(8 - k**2), 0.1, 1.5)
    assert agrees(solved(well, starts=2).energy, k**2 / 2 - 4, 1e-6)


@pytest.mark.parametrize("text", ["where(abs(x - 0.1) < 1, -4*rho, 0)", "-2*rho*step(1 - abs(x - 0.1))*2"])
def test_so_has_a_local_energy_that_jumps(text):
    k = brentq(lambda k: k * np.tan(k) - np.sqrt(8 - k**2), 0.1, 1.5)
    well = LINE | {"beta": 0, "potential": "0", "domain": [-9, 9], "local_energy": text}
    assert agrees(solved(well, starts=1).energy, k**2 / 2 - 4, 1e-6)


def test_a_local_energy_in_each_density_and_the_position_can_stand_for_beta_and_v():
    usual = LINE | {"beta": [[20, 8], [8, 14]], "potential": ["x^2/2", "x^2 + x"], "mixture": {"populations": [1, 2]}}
    text = "10*rho1^2 + 8*rho1*rho2 + 7*ρ₂^2 + (r^2/2 + x)*(rho - rho1)"
    written_out = usual | {"beta": [[0, 0], [0, 0]], "potential": "x^2/2", "local_energy": text}
    assert solved(written_out).energy.value == pytest.approx(solved(usual).energy.value, abs=1e-9)


def test_a_constant_named_as_a_density_keeps_its_meaning():
    named = solved(LINE | {"beta": 0, "local_energy": "rho1*rho^2", "constants": {"rho1": 10}})
    assert named.energy.value == pytest.approx(solved(LINE).energy.value, abs=1e-10)


@pytest.mark.parametrize(
    ("spinor", "added"),
    [
        ({"beta": -1, "singlet": 3}, -4),  # ferromagnetic
        ({"beta": 2, "singlet": -10}, -2),  # nematic
        ({"beta": 2, "singlet": 10}, 0),  # cyclic
        ({"beta": 2, "singlet": 10, "magnetization": 2}, 8),
        ({"beta": 2, "singlet": 10, "magnetization": -0.7}, None),
        ({"beta": -1, "singlet": 3, "magnetization": 1}, -4),
    ],
)
def test_the_phases_of_spin_two_reduce_to_one_component(spinor, added):
    """A uniform gas keeps the cyclic phase when it is magnetised."""
    gas = RING | {"beta": 20} if added is None else LINE
    added = 2 * 0.7**2 if added is None else added
    solution = solved(gas | {"spinor": {"spin": 2} | spinor})
    assert solution.energy.value == pytest.approx(solved(gas | {"beta": 20 + added}).energy.value, abs=1e-8)
    if "magnetization" in spinor:
        populations = [one.value for one in solution.populations]
        assert populations @ projections(5) == pytest.approx(spinor["magnetization"], abs=1e-12)


@pytest.mark.parametrize("components", [3, 5])
def test_any_populations_are_scaled_to_any_magnetisation(components):
    random, m = np.random.default_rng(0), projections(components)
    for magnetization in (0, 0.3, -0.999, m[0] - 1, m[0] - 1e-6):
        constraints = Constraints(np.array([np.ones(components), m]), np.array([1, magnetization]))
        for populations in 10 ** random.uniform(-40, 3, (50, components)):
            scaled = constraints.factors(populations) ** 2 * populations
            np.testing.assert_allclose(constraints.rows @ scaled, [1, magnetization], atol=1e-12)


@pytest.mark.filterwarnings("ignore:With this much attraction")
@pytest.mark.parametrize(
    "attraction", [{"local_energy": "-40*exp(-r^2)*rho^2"}, {"pair_potential": "-3/r^2.5", "dimension": 3}], ids=str
)
def test_an_energy_without_a_lower_bound_gives_no_number(attraction):
    with pytest.raises(DgpeError, match="collapsed"):
        dgpe.refine({"problem": PLANE | {"beta": 0, "domain": [-4, 4]} | attraction, "run": {"starts": 2}})


SEARCH = {"problem": read_config(case_file("rashba2d"))[0].problem.model_dump(exclude_none=True), "run": {"starts": 2}}
SEARCH["problem"] |= {"vector_potential": ["0.1*y^2", "0"], "pair_potential": "3*(r < 1)", "local_energy": "x*rho1^2"}
SEARCH["refine"] = {"tolerance": 1e-5}


def test_a_run_with_all_of_them_resumes_to_the_same_bits_and_no_other_problem_does(tmp_path):
    whole = run_here(SEARCH, tmp_path / "whole")
    for step in (5, whole.steps // 2):
        assert run_here(SEARCH, tmp_path / "parts", stopping_at(step)).exit_status == 75
    for change in ("coupling.1.matrix=sigma_z", "pair_potential=3*(r < 2)", 'vector_potential=["0", "0"]'):
        with pytest.raises(InputError, match=change.split("=")[0].split(".")[0]):
            run_here(read_config(SEARCH, [f"problem.{change}"])[0], tmp_path / "parts")
    run_here(SEARCH, tmp_path / "parts")
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")
    assert dgpe.refine(tmp_path / "parts").energy.value == pytest.approx(
        whole.report.estimates["energy"].value, rel=1e-5
    )

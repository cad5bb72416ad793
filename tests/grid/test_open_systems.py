"""Losses, pumps, damping and open walls, against exact solutions, reference values and an independent integration."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import solve_ivp
from scipy.special import erf

import dgpe
from benchmarks.open.cases import CASES, FOLDER, misses
from dgpe.config.schema import EvolutionSettings
from dgpe.formulas.complex_parts import real_and_imaginary
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import propagate
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.kernels import kernel_probe
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import apply_hamiltonian
from dgpe.reading.in_time.schedule import read_schedule
from dgpe.runs.identity.request import Request
from tests.grid.test_motion import LINE, assert_density_within_bar, assert_within_bar, evolved
from tests.model.test_terms import PROBLEMS

RING = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, 40], "boundary": "periodic"}
FREE = {"dimension": 1, "beta": 0, "potential": "0", "domain": [-8, 8]}
NOISE = {"quantum": True, "cutoff": 20, "atoms": 1e4}


@pytest.mark.parametrize("case", [name for name in CASES if "noise" not in (FOLDER / f"{name}.toml").read_text()])
def test_the_reference_cases(case):
    solution = dgpe.evolve(FOLDER / f"{case}.toml", overrides={"evolution.frames": 2})
    error, bars = misses(solution._result.to_json(), CASES[case])
    assert solution.status == "converged" and error < CASES[case]["tolerance"] and bars < 3


@pytest.mark.parametrize("text", ["(x + 2*i)/(1 - i*x^2)", "-exp(i*x - x)*where(x > 0, i, 2)", "sin(i*x) + i*i", "x"])
def test_a_formula_is_its_real_part_plus_i_times_its_imaginary_part(text):
    formula = parse_formula(text, 1, {"i": 1j}, "key")
    points = np.linspace(-1, 1, 8)[:, None]
    real, imaginary = (Formula(part)(np, points) for part in real_and_imaginary(formula.tree))
    assert real.dtype == imaginary.dtype == float
    np.testing.assert_allclose(real + 1j * imaginary, formula(np, points), atol=1e-14)


@pytest.mark.parametrize("is_pumped", [False, True])
@pytest.mark.parametrize("settings", [one for one in PROBLEMS if one["dimension"] <= 3], ids=lambda value: "")
def test_the_open_steps_have_order_four_for_every_term(settings, is_pumped):
    """Without a pump, μ is such that the damping keeps the atoms."""
    request = Request.read({"problem": settings})
    problem = request.problem
    given = {"loss": "2 + sin(x + 5*t) + 3*rho1 - rho^2", "damping": "0.3 + t"}
    given |= {"pump": "0.2*exp(i*(x + 3*t))", "chemical_potential": "1 - 4*t"} if is_pumped else {}
    section = EvolutionSettings(duration=0.2, **given)
    schedule = read_schedule(
        request.config.problem, problem, section, 0.2, Path(), partial(kernel_probe, problem.domain)
    )
    basis = Basis(problem.domain, [(15,), (9, 9), (5, 5, 5)][problem.dimension - 1])
    space = Space(basis)
    parts = np.random.default_rng(0).normal(size=(2, problem.components, *basis.shape))
    first = (parts[0] + 1j * parts[1]) / np.sqrt(basis.cell * (parts**2).sum())
    closed = Equation.tabulate(problem, space)
    x = closed.coordinates()[0]
    groups = problem.constraints.rows[:1] if "spinor" in settings else problem.constraints.rows

    def rate(time, values):
        psi = values.reshape(first.shape)
        image = apply_hamiltonian(closed, psi)
        rho = np.abs(psi) ** 2
        change = -(1j + 0.3 + time) * image - (2 + np.sin(x + 5 * time) + 3 * rho[0] - rho.sum(axis=0) ** 2) / 2 * psi
        if is_pumped:
            return (change + (1j + 0.3 + time) * (1 - 4 * time) * psi + 0.2 * np.exp(1j * (x + 3 * time))).ravel()
        means, atoms = (groups @ space.real_dots(psi, one) for one in (image, psi))
        return (change + (0.3 + time) * space.per_component(means / atoms @ groups) * psi).ravel()

    end = min(0.2, np.abs(first).max() / np.abs(rate(0, first)).max())
    exact = solve_ivp(rate, [0, end], first.ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    equation = tabulate(schedule.family, space, floor=0.7)
    errors = []
    for steps in (2, 4):
        psi = propagate(equation, first, schedule.parameters, 0, end, steps).ravel()
        errors.append(np.abs(psi - exact).max() / np.abs(exact).max())
    assert errors[1] < max(errors[0] / 10, 3e-9) < 1e-3


def test_an_imaginary_potential_is_a_loss():
    of_loss = evolved(LINE, duration=1, loss="exp(-(x - t)^2)")
    of_potential = evolved(LINE, duration=1, changes={"potential": "(x^2 - i*exp(-(x - t)^2))/2"})
    assert of_loss.norm.value < 0.8
    assert_within_bar(of_potential.norm, of_loss.norm.value)


def test_a_brief_loss_takes_its_share():
    assert_within_bar(evolved(LINE, duration=0.5, loss="1000*(0.2 < t < 0.201)").norm, np.exp(-1))


def test_a_cloud_that_has_all_but_vanished_keeps_its_relative_errors():
    """A uniform loss leaves the shape of an ideal gas alone."""
    solution = evolved(LINE | {"beta": 0, "potential": "x^2/2 + 50"}, duration=2, loss=20, imprint="exp(2*i*x)")
    assert_within_bar(solution.norm, np.exp(-40))
    assert_within_bar(solution.energy, 52.5 * np.exp(-40))
    assert_within_bar(solution.mean_square_radius, 0.5 + 4 * np.sin(2) ** 2)


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_laboratorys_losses_are_averaged_over_the_frozen_axes(dimension):
    gas = {"species": "Rb-87", "atoms": 20**dimension * 200, "scattering_length": "0 a0", "dimension": dimension}
    gas |= {"trap_frequencies": ["0 Hz"] * dimension + ["2 kHz", "3 kHz"][: 3 - dimension]}
    gas |= {"domain": ["0 um", "20 um"], "boundary": "periodic"}
    losses = {"lifetime": "40 ms", "two_body_loss": "2e-14 cm^3/s", "three_body_loss": "1e-28 cm^6/s"}
    solution = evolved(gas, duration="10 ms", initial="1", loss="7 / s", **losses)
    z = np.linspace(-3e-6, 3e-6, 2001)
    stiffness = 86.90918053 * constants.atomic_mass * 2 * np.pi / constants.hbar
    profiles = [np.exp(-stiffness * hertz * z**2) for hertz in [2e3, 3e3][: 3 - dimension]]
    squares, cubes = (np.prod([np.trapezoid((one / np.trapezoid(one, z)) ** n, z) for one in profiles]) for n in (2, 3))

    def rate(_, atoms):
        n = atoms / 20e-6**dimension
        return -atoms * (7 + 1 / 0.04 + 2e-20 * squares * n + 1e-40 * cubes * n**2)

    atoms = solve_ivp(rate, [0, 0.01], [float(gas["atoms"])], rtol=1e-10).y[0, -1]
    assert atoms < 0.72 * gas["atoms"]
    assert solution.laboratory["atoms"].value == pytest.approx(atoms, rel=1e-6)


def test_a_pump_fills_an_empty_box_at_its_detuning():
    solution = evolved(RING, duration=3, initial=0, pump="0.5*exp(i*pi*x/2 - 2*i*t)", loss=0.8)
    rate = 0.4 + 1j * (np.pi**2 / 8 - 2)
    psi = 0.5 * (1 - np.exp(-3 * rate)) / rate * np.exp(1j * np.pi / 2 - 6j)
    assert_within_bar(solution.norm, 40 * abs(psi) ** 2)
    assert solution.psi([1.0]) == pytest.approx(psi, abs=1e-5) and solution.history["norm"][0] == 0


def test_strong_damping_leads_to_the_ground_state_with_the_same_populations():
    gas = LINE | {"beta": [[8, 1], [1, 5]], "mixture": {"populations": [0.7, 0.3]}}
    solution = evolved(gas, duration=1.5, damping=4, imprint="exp(0.05*i*x)", tolerance=1e-4)
    excess = solution.history["energy"] - dgpe.refine({"problem": gas}).energy.value
    assert excess[0] > 1e-3 and 0 < excess[-1] < 1e-5
    assert_within_bar(solution.populations[1], 0.3)


def free_packet(x, time, velocity):
    width = (1 + time**2) ** 0.5
    return np.exp(-(((x - velocity * time) / width) ** 2)) / (np.pi**0.5 * width)


@pytest.mark.parametrize("velocity", [0, 3])
def test_inside_open_walls_a_packet_is_that_of_free_space(velocity, tmp_path):
    motion = {"duration": 4, "frames": 2, "absorb": True, "initial": f"exp(-x^2/2 + {velocity}*i*x)"}
    dgpe.evolve({"problem": FREE, "evolution": motion, "observables": {"place": "x"}}, tmp_path)
    solution = dgpe.load(tmp_path)
    x = np.linspace(-8, 8, 4001)
    exact = free_packet(x, 4, velocity)
    assert_density_within_bar(solution, x[1:-1, None], exact[1:-1])
    assert_within_bar(solution.norm, (erf((8 - 4 * velocity) / 17**0.5) + erf((8 + 4 * velocity) / 17**0.5)) / 2)
    for place in (solution.observables["place"], solution.expect("x"), solution.frames[-1].expect("x")):
        assert place.value == pytest.approx(np.trapezoid(x * exact, x), abs=2e-5)
    assert solution.peak_density.value == pytest.approx(exact.max(), rel=1e-5)
    assert solution.mean_square_radius.value == pytest.approx(
        np.trapezoid(x**2 * exact, x) / solution.norm.value, rel=1e-5
    )
    assert float(solution.marginal("x", pixel=1).sum()) == pytest.approx(solution.norm.value, abs=1e-5)
    assert solution.density([8.1]) == 0 and solution.to_xarray().x.min() == -8


def test_a_layer_that_reflects_slow_atoms_is_widened(monkeypatch):
    monkeypatch.setattr("dgpe.grid.evolution.first_state.first_layer", lambda *_: 4.0)
    solution = evolved(FREE, duration=5, absorb=True, initial="exp(-x^2/2)", tolerance=1e-4)
    x = np.linspace(-7.9, 7.9, 100)
    assert solution._result.report.diagnostics["layer"] > 4
    assert np.abs(solution.density(x[:, None]) - free_packet(x, 5, 0)).max() < 1e-4 * free_packet(0, 5, 0)


@pytest.mark.parametrize(("beta", "loss"), [(200, -3), (0, -50), (0, "-50*rho")])
def test_a_gain_that_blows_up_ends_as_diverged_and_keeps_its_frames(beta, loss):
    with pytest.warns(UserWarning, match="gain blows up"):
        solution = evolved(RING | {"beta": beta}, "diverged", duration=20, frames=200, loss=loss, tolerance=1e-3)
    assert 1 < len(solution.frames) < 50 and solution.frames[-1].density([1]) > solution.frames[0].density([1])


def test_a_gain_that_saturates_far_above_the_first_density_is_followed():
    solution = evolved(RING, duration=12, loss="-2 + rho/1e4")
    assert_within_bar(solution.norm, 40 * 2e4 / (1 + (2e4 / 0.025 - 1) * np.exp(-24)))


def test_a_gain_in_one_place_is_left_to_be_saturated_by_the_repulsion():
    gas = LINE | {"beta": 0.01, "domain": [-12, 12]}
    assert 500 < evolved(gas, duration=18, loss="1 - 3*exp(-x^2)", tolerance=1e-3).norm.value < 1e4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"damping": -0.1}, "evolution.damping is negative. It must"),
        ({"damping": {"times": [0, 1], "values": [1, -1]}}, "negative at t = 0.5"),
        ({"damping": "1/0"}, "evolution.damping must be finite"),
        ({"damping": "0.1*x^2"}, "cannot depend on the position"),
        ({"loss": ["1", "2"]}, "has 2 entries"),
        ({"loss": "log(x - 20)"}, "evolution.loss must be finite"),
        ({"loss": "i*rho"}, "unknown name 'i'"),
        ({"lifetime": "1 s"}, "needs laboratory units"),
        ({"initial": 0, "loss": 1}, "not zero"),
        ({"absorb": True, "changes": {"potential": "-sqrt(122 - x^2)"}}, "beyond the walls"),
        ({"noise": NOISE | {"temperature": 1}}, "temperature needs evolution.damping"),
        ({"noise": NOISE | {"temperature": 1}, "damping": "0*t", "chemical_potential": 1}, "needs evolution.damping"),
        ({"noise": NOISE | {"temperature": 1}, "damping": 1}, "needs evolution.chemical_potential"),
        ({"noise": NOISE | {"temperature": -1}, "damping": 1, "chemical_potential": 1}, "temperature is negative"),
        ({"noise": NOISE, "damping": 1}, "would drain the half quanta"),
        ({"noise": NOISE, "absorb": True}, "no meaning with noise"),
        ({"noise": {"quantum": True, "cutoff": 5}}, "atoms is missing"),
        ({"noise": {"quantum": True, "atoms": 5}}, "evolution.noise.cutoff"),
        ({"noise": {"cutoff": 5, "atoms": 5}}, "needs a temperature, or quantum"),
        ({"noise": NOISE | {"cutoff": 1e-4}}, "below the kinetic energy"),
        ({"noise": NOISE | {"cutoff": 1e20}}, "exceeds refine.max_points"),
    ],
)
def test_an_open_system_without_a_meaning_is_refused(given, message):
    with pytest.raises(dgpe.InputError, match=message):
        dgpe.evolve({"problem": LINE, "evolution": {"duration": 1} | given})

"""Real time against exact solutions, reference values and an independent integration."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dgpe
from benchmarks.common import MOTION_CASES, motion_case
from benchmarks.grid.motion import errors
from dgpe.config.schema import EvolutionSettings
from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import propagate
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.kernels import kernel_probe
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import apply_hamiltonian
from dgpe.reading.in_time.schedule import read_schedule
from dgpe.runs.identity.request import Request
from tests.model.test_terms import PROBLEMS

LINE = {"dimension": 1, "beta": 20, "potential": "x^2/2", "domain": [-11, 11]}
RUBIDIUM = {"species": "Rb-87", "atoms": 300, "scattering_length": "100 a0"}
X = np.linspace(-9, 9, 181)[:, None]


def evolved(problem, status="converged", **evolution):
    solution = dgpe.evolve({"problem": problem, "evolution": {"frames": 4} | evolution})
    assert solution.status == status
    return solution


def assert_density_within_bar(solution, points, exact):
    error = np.abs(solution.density(points) - exact).max() / exact.max()
    assert error < 3 * solution.history["density_error"][-1] < 3e-5


def assert_within_bar(estimate, exact):
    assert abs(estimate.value - exact) < 3 * estimate.error < 1e-4 * abs(exact)


@pytest.mark.filterwarnings("ignore:With this much attraction")
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * ("stir" in case)) for case in MOTION_CASES if case[-2:] != "3d"],
)
def test_the_reference_cases(case):
    """That in 3D takes minutes, and is left to `benchmarks.grid.motion`."""
    solution = dgpe.evolve(motion_case(case))
    assert max(errors(solution, MOTION_CASES[case])) < 1e-5 + 3 * MOTION_CASES[case]["uncertainty"]
    assert [one.value for one in solution.populations] == pytest.approx(MOTION_CASES[case]["populations"], abs=1e-5)
    assert solution.status == "converged" and len(solution.frames) == len(solution.history["time"]) == 101
    np.testing.assert_allclose(solution.history["norm"], 1, atol=1e-7)


def test_a_kicked_cloud_swings_rigidly_and_keeps_its_energy():
    """Kohn's theorem."""
    at_rest = dgpe.refine({"problem": LINE, "refine": {"tolerance": 1e-13}})
    solution = evolved(LINE, duration=7, imprint="exp(1.5*i*x)", frames=14)
    np.testing.assert_allclose(solution.history["center_x"], 1.5 * np.sin(solution.history["time"]), atol=1e-6)
    np.testing.assert_allclose(solution.history["energy"], at_rest.energy.value + 1.5**2 / 2, rtol=1e-7)
    assert_density_within_bar(solution, X, at_rest.density(X - 1.5 * np.sin(7)))
    assert_within_bar(solution.mean_square_radius, at_rest.mean_square_radius.value + (1.5 * np.sin(7)) ** 2)
    np.testing.assert_allclose(solution.frames[3].density(X), at_rest.density(X - 1.5 * np.sin(1.5)), atol=2e-6)
    assert solution.frames[3].time == pytest.approx(1.5)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-8])
def test_a_bright_soliton_keeps_its_shape_and_has_its_phase(tolerance):
    ring = {"dimension": 1, "beta": -2, "potential": "0", "domain": [-30, 30], "boundary": "periodic"}
    solution = evolved(ring, duration=6, initial="sech(x + 3)*exp(i*x)", tolerance=tolerance)
    exact = np.exp(1j * X[:, 0]) / np.cosh(X[:, 0] - 3) / np.sqrt(2)
    assert np.abs(solution.density(X) - np.abs(exact) ** 2).max() < 0.5 * 3 * solution.history["density_error"][-1]
    np.testing.assert_allclose(solution.psi(X), exact, atol=10 * tolerance)


def test_a_kick_that_is_too_short_for_the_first_grid_is_not_taken_for_a_long_wave():
    free = {"dimension": 1, "beta": 0, "potential": "0", "domain": [-8, 8], "boundary": "periodic"}
    solution = evolved(free, duration=0.05, initial="exp(-x^2 + 50*i*x)")
    assert solution.history["center_x"][-1] == pytest.approx(2.5, abs=1e-5)


def test_a_pulse_turns_the_populations_by_its_area():
    """The coupling is added to populations that were fixed, and it has two jumps between the frames."""
    gas = LINE | {"beta": [[9, 9], [9, 9]]}
    pulse = {"mixture": {"rabi": "3*step(t - 0.31)*step(0.77 - t)"}}
    solution = evolved(gas, duration=2, initial=["exp(-x^2/4)", "0"], changes=pulse, frames=2)
    assert_within_bar(solution.populations[1], np.sin(3 * 0.46 / 2) ** 2)


def test_a_pulse_far_shorter_than_a_step_is_not_missed():
    pulse = {"potential": "x^2/2 - x*exp(-((t - 3.3)/0.002)^2)/0.002"}
    solution = evolved(LINE, duration=5, changes=pulse, frames=1)
    assert solution.history["center_x"][-1] == pytest.approx(np.sqrt(np.pi) * np.sin(1.7), abs=1e-5)


def test_a_flat_gas_scales_as_its_trap_is_ramped_and_its_box_grows():
    """In 2D, b″ = 1/b³ − ω²b for any interaction (Kagan, Surkov and Shlyapnikov)."""
    gas = RUBIDIUM | {"dimension": 2, "trap_frequencies": ["50 Hz", "50 Hz", "2 kHz"], "units": {"time": "ms"}}
    ramp = {"times": [0, "2 ms"], "values": ["50 Hz", "0 Hz"]}
    solution = evolved(gas, duration=9, changes={"trap_frequencies": [ramp, ramp, "2 kHz"]}, frames=3)
    unit = 2 * np.pi * 50e-3

    def rates(time, state):
        return state[1], state[0] ** -3 - max(1 - time / (2 * unit), 0) ** 2 * state[0]

    scale = solve_ivp(rates, [0, 9 * unit], [1, 0], rtol=1e-11, atol=1e-12).y[0, -1]
    at_rest = dgpe.refine({"problem": gas, "refine": {"tolerance": 1e-13}})
    points = np.random.default_rng(0).normal(size=(300, 2)) * scale
    assert_density_within_bar(solution, points, at_rest.density(points / scale) / scale**2)
    assert_within_bar(solution.mean_square_radius, scale**2 * at_rest.mean_square_radius.value)
    assert solution._state.domain.upper[0] > 1.5 * at_rest._state.domain.upper[0] and not solution.warnings
    assert solution.history["time_ms"] == pytest.approx([0, 3, 6, 9]) == solution.history["time"]


def test_a_uniform_gas_does_not_resonate_with_the_steps():
    """A faint sound wave rings at Bogoliubov's frequency, for 40 periods."""
    ring = {"dimension": 1, "beta": 2000, "potential": "0", "domain": [0, 10], "boundary": "periodic"}
    solution = evolved(ring, duration=3, initial="1 + 1e-4*cos(6*pi*x)")
    kinetic = (6 * np.pi) ** 2 / 2
    wave = 2e-4 * np.cos(3 * np.sqrt(kinetic * (kinetic + 400))) * np.cos(6 * np.pi * X[:, 0])
    assert_density_within_bar(solution, X, (1 + wave) / 10)


def test_a_vortex_is_counted_and_a_line_of_nodes_is_not():
    trap = {"dimension": 2, "beta": 10, "potential": "r^2/2", "domain": [-6, 6]}
    vortex = evolved(trap | {"winding": -1}, duration=0.1, tolerance=1e-3, frames=1).history
    assert (vortex["vortices"][-1], vortex["vortex_charge"][-1]) == (1, -1)
    assert vortex["angular_momentum"] == pytest.approx(-1, abs=1e-4)
    assert not evolved(trap | {"odd": ["x"]}, duration=0.1, tolerance=1e-3, frames=2).history["vortices"].any()


CHANGING = [
    (LINE | {"beta": [[9, 4], [4, 7]]}, {"mixture": {"masses": [1, "1 + t"], "spin_orbit": "sin(3*t)", "rabi": 2}}),
    (
        LINE | {"constants": {"g": 1}, "local_energy": "g*rho^3"},
        {"constants": {"g": {"times": [0, 1], "values": [1, 90]}}},
    ),
    (LINE, {"vector_potential": ["t*cos(x)"], "local_energy": "rho^(2 + t)", "pair_potential": "exp(-r^2*(1 + t))"}),
    (LINE | {"spinor": {"beta": 3}}, {"spinor": {"beta": "-9*t"}, "coupling": [{"matrix": "F_x", "strength": "x*t"}]}),
    (
        RUBIDIUM | {"dimension": 2, "trap_frequencies": ["50 Hz", "60 Hz", "1 kHz"], "dipolar": {"length": "60 a0"}},
        {
            "dipolar": {"axis": ["cos(4*t)", "sin(4*t)", 0.5]},
            "scattering_length": {"formula": "100 - 80*t", "unit": "a0"},
            "rotation": "t",
        },
    ),
]


@pytest.mark.parametrize(
    ("settings", "changes"),
    [*((one, {}) for one in PROBLEMS if one["dimension"] <= 3), *CHANGING],
    ids=lambda value: "",
)
def test_the_steps_have_order_four_for_every_term_and_change(settings, changes):
    """The reference takes Hψ from the problem as it is read anew at each time."""
    request = Request.read({"problem": settings})
    domain = request.problem.domain
    schedule = read_schedule(
        request.config.problem,
        request.problem,
        EvolutionSettings(duration=0.2, changes=changes),
        0.2,
        Path(),
        partial(kernel_probe, domain),
    )
    basis = Basis(domain, [(15,), (9, 9), (5, 5, 5)][domain.dimension - 1])
    space = Space(basis)
    parts = np.random.default_rng(0).normal(size=(2, request.problem.components, *basis.shape))
    first = (parts[0] + 1j * parts[1]) / np.sqrt(basis.cell * (parts**2).sum())
    steady = Equation.tabulate(schedule.at(0), space)

    def rate(time, psi):
        equation = Equation.tabulate(schedule.at(time), space) if changes else steady
        return -1j * apply_hamiltonian(equation, psi.reshape(first.shape)).ravel()

    end = min(0.2, 1.5 * np.abs(first).max() / np.abs(rate(0, first)).max())
    exact = solve_ivp(rate, [0, end], first.ravel(), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    equation = tabulate(schedule.family, space)
    misses = []
    for steps in (2, 4):
        psi = propagate(equation, first, schedule.parameters, 0, end, steps)
        misses.append(np.abs(psi.ravel() - exact).max() / np.abs(exact).max())
    assert misses[1] < max(misses[0] / 11, 3e-9) < 1e-3


def test_a_cloud_that_reaches_a_wall_is_reported():
    with pytest.warns(UserWarning, match="reaches a wall of the box at t = 1"):
        evolved(LINE, duration=3, changes={"potential": "0"}, tolerance=1e-3)


def test_a_collapse_ends_as_diverged_and_keeps_its_frames():
    """The quintic line collapses as the cubic plane does."""
    gas = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-7, 7]}
    with pytest.warns(UserWarning, match="collapses soon after"):
        solution = evolved(gas, "diverged", duration=2, frames=20, changes={"local_energy": "-8*rho^3"}, tolerance=1e-3)
    assert 1 < len(solution.frames) < 15 and np.isnan(solution.energy.value)
    assert solution.frames[-1].density([0]) > solution.frames[0].density([0])


@pytest.mark.slow
def test_an_instability_that_grows_from_round_off_is_called_unpredictable():
    ring = {"dimension": 1, "beta": -60, "potential": "0", "domain": [0, 10], "boundary": "periodic"}
    with pytest.warns(UserWarning) as caught:
        solution = evolved(ring, "max_steps", duration=9, initial="1", tolerance=1e-3)
    assert any("unpredictable after t =" in str(warning.message) for warning in caught)
    assert solution.history["density_error"][1] < 1e-3 < 0.02 < solution.history["density_error"][-1]


def test_a_jump_in_the_first_state_is_named():
    with pytest.warns(UserWarning) as caught:
        evolved(LINE, "max_steps", duration=1e-5, imprint="exp(i*step(x - 0.1))", frames=1)
    assert any("has a jump or a singularity" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("edge", "tolerances"),
    [("2*step(x - 0.3)", (1e-2, 3e-4)), ("2*step(x - 0.3 - t)", (1e-1, 5e-3)), ("3*abs(x - 0.3)", (1e-3, 3e-5))],
)
def test_the_bar_covers_a_potential_with_an_edge(edge, tolerances):
    changes = {"potential": f"x^2/2 + {edge}"}
    rough, fine = (evolved(LINE, duration=0.5, changes=changes, tolerance=one, frames=1) for one in tolerances)
    assert rough._state.basis.size < fine._state.basis.size
    error = np.abs(rough.density(X) - fine.density(X)).max() / fine.peak_density.value
    assert error < 3 * rough.history["density_error"][-1]


def test_a_cloud_in_a_box_trap_stays_at_rest_on_a_coarser_grid_than_its_energy_needs():
    box = {"dimension": 1, "beta": 30, "potential": "60*step(abs(x) - 3)", "domain": [-4, 4]}
    at_rest = dgpe.refine({"problem": box})
    solution = evolved(box, duration=0.1, frames=1)
    error = np.abs(solution.density(X) - at_rest.density(X)).max() / at_rest.peak_density.value
    assert error < 3 * solution.history["density_error"][-1] < 3e-3
    assert solution._state.basis.size < at_rest._state.basis.size

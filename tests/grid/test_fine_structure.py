"""What lies between the points of a grid, or between its times, against exact answers and brute force."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import dgpe
from benchmarks.grid.demanding import CASES, FOLDER, is_right
from benchmarks.unchosen import brute_force
from benchmarks.unchosen.features import Feature
from benchmarks.unchosen.judge import judge
from dgpe.errors import InputError
from dgpe.grid.evolution import pace
from tests.runs.test_grid_runs import stopping_at
from tests.runs.test_motion_runs import evolve_here

IDEAL = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-9, 9]}
QUICK = ("thin-barrier", "fast-packet")


def evolved(problem=IDEAL, status="converged", **evolution):
    solution = dgpe.evolve({"problem": problem, "evolution": {"frames": 1} | evolution})
    assert solution.status == status
    return solution


def assert_within_bar(estimate, exact, relative_bar=1e-4):
    assert abs(estimate.value - exact) < 3 * estimate.error + 1e-11 < relative_bar * abs(exact)


def by_elements(feature):
    elements = brute_force.Elements(brute_force.edges_for(-9, 9, [feature]), 1, level=1)
    return brute_force.GroundState(elements, lambda x: x**2 / 2 + feature.function(np, x), 0)


@pytest.mark.filterwarnings("ignore:The first state has a kink", "ignore:The cloud reaches a wall")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK))
        for case in CASES
        if case[-2:] not in ("2d", "3d") and "soliton" not in case
    ],
)
def test_the_demanding_cases(case, tmp_path):
    """The longest are left to `benchmarks.grid.demanding`."""
    getattr(dgpe, CASES[case]["command"])(FOLDER / f"{case}.toml", tmp_path)
    assert is_right(json.loads((tmp_path / "result.json").read_text()), CASES[case])


@pytest.mark.slow
def test_some_random_problems():
    judged = list(map(judge, (1, 2, 7, 10, 11, 13, 15, 40, 82, 162)))
    assert {one.command for one in judged} == {"refine", "modes", "evolve"}
    assert all(one.status == "converged" and max(one.ratios.values()) < 3 for one in judged)


THIN = Feature("", lambda xp, x: 40 * xp.exp(-(((x - 0.31) / 0.003) ** 2)), (0.31,), 0.003)


@pytest.mark.parametrize("form", ["expanded square", "function", "table"])
def test_a_thin_barrier_is_found_however_it_is_given(form, tmp_path):
    x = np.linspace(-9, 9, 90001)
    np.savez(tmp_path / "v.npz", x=x, V=x**2 / 2 + THIN.function(np, x))
    potential = {
        "expanded square": "x^2/2 + 40*exp(-(x^2 - 0.62*x + 0.31^2)/0.003^2)",
        "function": lambda x: x**2 / 2 + THIN.function(jnp, x),
        "table": {"table": str(tmp_path / "v.npz")},
    }[form]
    solution = dgpe.refine({"problem": IDEAL | {"potential": potential}})
    assert solution.energy.value == pytest.approx(by_elements(THIN).values([])["energy"], abs=3e-9)


def test_a_fine_lattice_takes_no_more_steps_than_its_trap():
    """In second order, V₀ cos kx lowers the energy by (V₀/k)²."""
    solution = dgpe.refine({"problem": IDEAL | {"potential": "x^2/2 + 20*cos(100*x)"}})
    assert solution.energy.value == pytest.approx(0.5 - 0.04, abs=1e-5)
    assert len(solution.history["energy"]) < 60


def test_a_thin_barrier_with_edges_is_found_in_a_function():
    slab = Feature("", lambda xp, x: 30.0 * ((x > 0.31) & (x < 0.318)), (0.31, 0.318), 0.008)
    problem = IDEAL | {"potential": lambda x: x**2 / 2 + slab.function(jnp, x)}
    solution = dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-5, "max_points": 20000}})
    assert_within_bar(solution.energy, by_elements(slab).values([])["energy"])


def test_a_feature_counts_only_where_there_are_atoms_or_modes():
    far = Feature("", lambda xp, x: 50 * xp.exp(-(((x - 5.3) / 0.01) ** 2)), (5.3,), 0.01)
    config = {"problem": IDEAL | {"potential": "x^2/2 + 50*exp(-((x - 5.3)/0.01)^2)"}, "modes": {"count": 8}}
    assert dgpe.refine({"problem": config["problem"]})._state.basis.size < 300
    exact = by_elements(far).frequencies(8, 1)["frequency_7"]
    assert exact > 8.0001
    assert_within_bar(dgpe.modes(config).modes[7].frequency, exact)


SPOT = "r^2/2 + 1e6*exp(-((x - 0.2)^2 + y^2)/1e-4^2)"


def test_a_structure_beyond_any_grid_is_named_and_is_in_the_bar():
    with pytest.warns(UserWarning, match=r"V has a structure near x = 0\.2, y = .* needs a grid of \d+ × \d+"):
        solution = dgpe.refine({"problem": IDEAL | {"dimension": 2, "potential": SPOT}})
    first_order = 1e-2 * np.exp(-0.04)
    assert solution.status == "max_steps" and solution._state.basis.size < 100**2
    assert first_order / 3 < solution.energy.error < 10 * first_order
    with pytest.warns(UserWarning, match=r"V has a structure near x = 0\.2"):
        evolved(IDEAL | {"dimension": 2}, "max_steps", duration=0.1, changes={"potential": SPOT})
    with pytest.raises(InputError, match="the first state has a structure near"):
        evolved(IDEAL | {"dimension": 2}, duration=0.1, initial="exp(-r^2 + 1e5*i*x)")


@pytest.mark.parametrize(
    "pulse",
    [
        "(0.2013 < t < 0.2013002)",
        "(abs(t - 0.2013001) < 1e-7)",
        "exp(-pi*((t - 0.2013)/2e-7)^2)",
        {"times": [0.2013, 0.2013002, 0.2013004], "values": [0, 1, 0]},
    ],
    ids=str,
)
def test_a_brief_kick_gives_its_momentum_in_any_spelling(pulse):
    solution = evolved(duration=0.5, changes={"constants": {"f": pulse}, "potential": "x^2/2 - 5e6*x*f"})
    assert solution.energy.value == pytest.approx(1, abs=1e-5)
    assert solution.history["center_x"][-1] == pytest.approx(np.sin(0.2987), abs=1e-5)


def test_a_pulse_within_round_off_is_refused():
    with pytest.raises(InputError, match=r"has a pulse at t = 0\.3 that lasts less than 1e-08"):
        evolved(duration=1, changes={"potential": "x^2/2 - 1e10*x*(0.3 < t < 0.3 + 1e-10)"})


def test_a_beam_that_sweeps_by_between_two_steps_leaves_its_phase():
    """In the limit of a fast sweep, the phase is the area of the beam at each place."""
    sweep = "x^2/2 - 1e6*x*exp(-pi*(x - 1e6*(t - 0.17))^2)"
    assert evolved(duration=0.3, changes={"potential": sweep}).energy.value == pytest.approx(1, abs=1e-5)


def test_a_thin_lattice_pulse_is_diffracted_into_all_of_its_orders():
    """In the limit of Raman and Nath, a phase a·cos(kx) adds (ak)²/4 to the energy."""
    pulse = "x^2/2 + 1e8*cos(15*x)*(2e-3 < t < 2e-3 + 1e-8)"
    assert_within_bar(evolved(duration=4e-3, changes={"potential": pulse}).energy, 0.5 + 15**2 / 4)


def test_the_first_row_of_a_history_has_a_barrier_that_is_switched_on():
    energies = evolved(duration=1e-4, changes={"potential": "x^2/2 + 200*exp(-((x - 0.37)/0.01)^2)"}).history["energy"]
    np.testing.assert_allclose(energies, 0.5 + 2 / 1.0001**0.5 * np.exp(-(0.37**2) / 1.0001), rtol=1e-7)


@pytest.mark.parametrize(
    "step", ["(2 + t)*(x > 0.3)", "2*((x > 0.3) & (t < 1))", "where(t < 1 and x > 0.3, 2, 0)", "2*(x > 0.3 or t > 1)"]
)
def test_a_step_that_changes_in_time_lies_where_it_was_put(step):
    solution = evolved(duration=1e-3, changes={"potential": f"x^2/2 + {step}"})
    assert solution.history["energy"][0] == pytest.approx(0.5 + erfc(0.3), abs=1e-4)


def test_a_first_state_that_no_point_of_the_first_grid_touches_is_found():
    solution = evolved(duration=1e-7, initial="exp(-((x - 0.37)/0.002)^2/2)")
    assert_within_bar(solution.rms_size[0], np.hypot(0.002, 1e-7 / 0.002) / 2**0.5)


def test_the_short_waves_of_a_stored_state_are_kept(tmp_path):
    x = np.linspace(-9, 9, 1024, endpoint=False)
    np.savez(tmp_path / "packet.npz", x=x, psi=np.exp(-(x**2) / 2 + 134j * x))
    assert_within_bar(evolved(duration=1e-5, initial=str(tmp_path / "packet.npz")).energy, 0.5 + 134**2 / 2)


def test_the_waves_that_two_packets_mix_do_not_pass_for_long_ones():
    """The wave of 3k leaps over the highest sixth of a grid that holds k."""
    gas = IDEAL | {"beta": 30}
    solution = evolved(gas, duration=0.01, initial="exp(-x^2/8)*cos(11*x)*exp(-x^8/1e5)")
    grid = brute_force.Motion(9, 1, 150, level=0)
    x = grid.line
    grid.run(np.exp(-(x**2) / 8 - x**8 / 1e5) * np.cos(11 * x), lambda *_: x**2 / 2, lambda _: 30, [0, 0.01], [1])
    points = np.linspace(-3, 3, 301)[:, None]
    error = np.abs(solution.density(points) - grid.density(points)).max() / solution.peak_density.value
    assert error < 3 * solution.history["density_error"][-1] < 3e-5


def test_a_first_state_with_a_kink_gets_a_tolerance_that_it_can_meet(monkeypatch):
    """The sum over the states of the wider well is exact."""
    monkeypatch.setattr("dgpe.grid.evolution.grids._AFFORDABLE_WORK", 1e5)
    well = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, 2]}
    with pytest.warns(UserWarning, match="has a kink.* evolution.tolerance is 1e-02"):
        solution = evolved(well, duration=0.01, initial="sin(pi*x)*(x < 1)")
    n = np.arange(1, 20001)
    amplitudes = (np.sinc(n / 2 - 1) - np.sinc(n / 2 + 1)) / 2**0.5 * np.exp(-0.01j * (np.pi * n / 2) ** 2 / 2)
    x = np.linspace(0, 2, 81)
    exact = np.abs(np.sin(np.pi / 2 * np.outer(x, n)) @ amplitudes) ** 2
    error = np.abs(solution.density(x[:, None]) - exact).max() / exact.max()
    assert 1e-5 < error < 3 * solution.history["density_error"][-1] < 3e-2
    assert_within_bar(solution.energy, np.pi**2 / 2, relative_bar=0.1)


def test_a_long_motion_says_so_at_its_start_and_shows_the_time_that_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr("dgpe.grid.evolution.grids._LEAST_COMPILED_WORK", np.inf)
    listener = stopping_at(8)
    advice = []
    lines = []
    listener.advise = advice.append
    step = listener.step
    listener.step = lambda row, text: (lines.append(text), step(row, text))
    evolve_here({"problem": IDEAL, "evolution": {"duration": 1e7, "initial": "exp(-x^2)"}}, tmp_path, listener)
    assert len(advice) == 1 and "will take about" in advice[0] and "raise evolution.tolerance" in advice[0]
    assert lines[-1].endswith((" h left", " days left"))
    assert list(map(pace.describe_seconds, (90, 150, 9000))) == ["90 s", "2 min", "2 h"]

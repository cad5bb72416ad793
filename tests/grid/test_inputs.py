"""Problems as people pose them, and the faults that they invite."""

import json
import re
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import dgpe
from benchmarks.common import INPUTS, case_file
from dgpe.config.files import read_config

pytestmark = pytest.mark.filterwarnings("ignore:The mean field", "ignore:.*metastable")
SLOW = ("hydrogen-cigar", "raman-stripes", "rotating-beam", "rotating-ring")


def refined(case, *overrides):
    return dgpe.refine(read_config(case_file(case), overrides)[0])


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c in SLOW)) for c in INPUTS if "command" not in INPUTS[c]]
)
def test_each_kind_of_input_gives_its_reference(case):
    solution, reference = dgpe.refine(case_file(case)), dict(INPUTS[case])
    found = {"energy": solution.energy, "rms_size": solution.rms_size[0]} | solution.laboratory
    tolerance = reference.pop("tolerance")
    assert solution.status == "converged" and all(
        re.search("mean field|metastable", text) for text in solution.warnings
    )
    for name, value in reference.items():
        assert found[name].value == pytest.approx(value, rel=tolerance)
        assert abs(found[name].value - value) < 3 * found[name].error + tolerance / 30 * abs(value)


def double_well(tilt, domain=(-7, 7), barrier=0.7):
    potential = f"(0.01*sinh(x)^2 - {barrier}*cosh(x))/2 + {tilt}*x"
    return {"problem": {"dimension": 1, "beta": 0, "potential": potential, "domain": list(domain)}}


@pytest.mark.parametrize("tilt", [1e-6, 1e-8])
def test_the_slow_mode_between_wells_is_converged(tilt):
    """Against a dense solve in the sine basis."""
    x, k = np.linspace(-7, 7.5, 302)[1:-1], np.pi / 14.5 * np.arange(1, 301)
    sines = np.sin(np.outer(x + 7, k)) * np.sqrt(2 / 301)
    potential = (0.01 * np.sinh(x) ** 2 - 0.7 * np.cosh(x)) / 2 + tilt * x
    density = np.linalg.eigh(sines * k**2 / 2 @ sines.T + np.diag(potential))[1][:, 0] ** 2
    exact, (size, error) = (
        np.sqrt(density @ x**2 - (density @ x) ** 2),
        dgpe.refine(double_well(tilt, (-7, 7.5))).rms_size[0],
    )
    assert abs(size - exact) < 3 * error + 1e-4 * exact and error < 0.02 * exact


def test_a_balance_below_round_off_is_said_to_be_open():
    with pytest.warns(UserWarning, match="balance between nearly equal wells"):
        solution = dgpe.refine(
            {"problem": {"dimension": 1, "beta": 0, "potential": "(x^2 - 25)^2/4", "domain": [-9, 8]}}
        )
    assert solution.rms_size[0].error > 1


def test_a_singular_potential_gives_a_sound_value_and_says_what_it_lacks():
    with pytest.warns(UserWarning, match="did not reach.*singularity"):
        solution = refined("hydrogen", "refine.max_points=400000")
    assert solution.status == "max_steps" and abs(solution.energy.value + 0.5) < min(3 * solution.energy.error, 0.02)


@pytest.mark.parametrize(("dimension", "potential"), [(1, "-1/abs(x)"), (2, "-1/r^2")])
def test_a_potential_without_a_ground_state_gives_no_number(dimension, potential):
    with pytest.raises(dgpe.DgpeError, match="too singular"):
        dgpe.refine({"problem": {"dimension": dimension, "beta": 0, "potential": potential, "domain": [-8, 8]}})


@pytest.mark.parametrize("height", [1e3, 1e6, 1e12])
def test_a_wall_of_any_height_binds_no_false_state(height):
    k = brentq(lambda k: k * np.tan(k) - np.sqrt(2 * height - k * k), 1, np.pi / 2 - 1e-12)
    problem = {"dimension": 1, "beta": 0, "potential": f"{height}*(abs(x) > 1)", "domain": [-1.3, 1.4]}
    with warnings.catch_warnings(action="ignore"):
        energy = dgpe.refine({"problem": problem, "refine": {"max_points": 6000}}).energy
    assert abs(energy.value - k * k / 2) < min(3 * energy.error, 3e-3)


def test_a_trap_over_a_lower_floor_names_the_domain_that_solves_for_it():
    with pytest.warns(UserWarning, match=r"sits on a wall .* well is at \(-6\.1\d* um\)") as caught:
        refined("sagging-trap", 'problem.domain=["-200 um", "50 um"]')
    domain = re.search(r"domain = (.*)\.$", str(caught[0].message))[1]
    found = refined("sagging-trap", f"problem.domain={domain}").laboratory["energy_hz"].value
    assert found == pytest.approx(INPUTS["sagging-trap"]["energy_hz"], rel=1e-8)


def test_the_automatic_box_stays_within_the_barrier_of_a_sagging_trap():
    settings = read_config(case_file("sagging-trap"))[0].problem.model_dump(exclude_unset=True) | {"domain": None}
    found = dgpe.refine({"problem": settings}).laboratory["energy_hz"].value
    assert found == pytest.approx(INPUTS["sagging-trap"]["energy_hz"], rel=1e-8)


def test_a_box_that_the_cloud_reaches_grows(monkeypatch, tmp_path):
    monkeypatch.setattr("dgpe.model.potential.basin._DECAY", 0.01)
    solution = dgpe.refine(case_file("si-formula"), tmp_path)
    first = json.loads((tmp_path / "run.json").read_text())["identity"]["domain"][0]
    assert solution.laboratory["energy_hz"].value == pytest.approx(INPUTS["si-formula"]["energy_hz"], rel=1e-8)
    assert dgpe.load(tmp_path).psi([first[1]]) > 1e-4


def test_an_axis_may_have_any_number_of_points():
    problem = {"dimension": 1, "beta": 0, "potential": "2*cos(2*x)", "domain": [0, "700*pi"], "boundary": "periodic"}
    solution = dgpe.refine({"problem": problem | {"beta": 1e-3 * 700}})
    cell = dgpe.refine({"problem": problem | {"beta": 1e-3, "domain": [0, "pi"]}})
    assert solution._state.basis.size > 4095 and solution.energy.value == pytest.approx(cell.energy.value, rel=1e-8)


def test_a_guess_replaces_the_search():
    for side in (-1, 1):
        solution = refined(
            "attractive-wells", "problem.potential=x^2/2 + 4*exp(-x^2) + 0.01*x", f"run.guess=exp(-(x - {side})^2)"
        )
        assert solution._state.center[0] * side > 1 and [one["starts"] for one in solution.minima] == [1]


@pytest.mark.parametrize(
    ("guess", "message"), [("0*x", "not zero"), ("exp(-q)", "unknown name"), ("a.npz", "Cannot read")]
)
def test_a_bad_guess_leaves_no_directory(tmp_path, guess, message):
    with pytest.raises(dgpe.InputError, match=message):
        dgpe.refine(read_config(case_file("square-well"), [f"run.guess='{guess}'"])[0], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_values_are_printed_to_the_digits_of_their_bars():
    assert str(dgpe.Estimate(10.899046213, 3.7e-7)) == "10.89904621 ± 3.7e-07"


@pytest.mark.parametrize("strength", [1.2, 1.3])
def test_a_quintic_line_collapses_beyond_its_critical_strength(strength):
    """That is π²/8."""
    line = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8], "local_energy": f"-{strength}*rho^3"}
    config = {"problem": line, "run": {"starts": 1}}
    if strength < np.pi**2 / 8:
        assert dgpe.refine(config).virial_ratio.value == pytest.approx(1, abs=1e-4)
    else:
        with pytest.raises(dgpe.DgpeError, match="collapsed"):
            dgpe.refine(config)

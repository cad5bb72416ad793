"""Traps of finite depth that turn."""

import numpy as np
import pytest

import dgpe
from benchmarks.common import INPUTS, case_file
from dgpe.config.files import read_config
from dgpe.errors import InputError
from dgpe.model.results.vortices import circulation, windings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The mean field")
BEAM = {"dimension": 2, "beta": 30, "potential": "12*(1 - exp(-r^2/24))", "domain": [-6, 6], "rotation": 0.45}
DISC = {"dimension": 2, "beta": 50, "potential": "15*(1 + tanh(3*(r - 3.5)))", "domain": [-6, 6], "rotation": 0.3}


def solved(problem, **run):
    return dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-7}, "run": {"guess": "exp(-r^2/8)"} | run})


@pytest.mark.parametrize("problem", [BEAM, DISC], ids=["beam", "disc"])
def test_the_well_is_solved_for_in_a_box_that_has_a_lower_place(problem):
    """Below the first vortex the state does not turn, and so is that of the trap at rest."""
    at_rest = solved({key: value for key, value in problem.items() if key != "rotation"})
    tight = solved(problem)
    assert not tight.warnings and tight.energy.value == pytest.approx(at_rest.energy.value, rel=1e-6)
    with pytest.warns(UserWarning, match="not the lowest place in the box"):
        wide = solved(problem | {"domain": [-19, 19]})
    assert wide.status == "converged" and wide.energy.value == pytest.approx(at_rest.energy.value, rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (BEAM | {"rotation": 1.05}, "no well of the trap survives"),
        (BEAM | {"rotation": 0.8, "beta": 300}, "too shallow"),
        (DISC | {"rotation": 4}, "no well of the trap survives"),
    ],
)
def test_a_trap_without_a_well_is_refused_and_no_frequency_is_made_up(problem, message):
    with pytest.raises(InputError, match=message) as refusal:
        solved(problem)
    assert "trap's frequency" not in str(refusal.value)


def test_a_bucket_with_a_dimple_keeps_its_walls():
    bucket = {"dimension": 2, "beta": 200, "potential": "-2*exp(-4*r^2)", "domain": [-3, 3], "rotation": 0.2}
    solution = dgpe.refine({"problem": bucket, "refine": {"tolerance": 1e-5}, "run": {"starts": 1}})
    assert solution.status == "converged" and solution.rms_size[0].value > 1.4


def test_a_ring_reports_its_circulation_in_a_box_of_any_size():
    config = read_config(case_file("rotating-ring"), ["problem.domain=[-40, 40]", "run.starts=1"])[0]
    solution = dgpe.refine(config)
    assert (solution.circulation, solution.vortices) == (3, 0) and "3, round a hole" in repr(solution)
    assert solution.laboratory["energy_hz"].value == pytest.approx(INPUTS["rotating-ring"]["energy_hz"], rel=1e-8)


@pytest.mark.parametrize("link", [1, 0.05])
def test_circulation_and_vortices_are_counted_apart(link):
    """A ring with the winding −2, a vortex in its bulk, and perhaps a weak link."""
    lines = [np.linspace(-12, 12, 240)] * 2
    z = lines[0][:, None] + 1j * lines[1]
    ring = np.exp(-((np.abs(z) - 7) ** 2) / 6 - 2j * np.angle(z)) * (z - 7j) / np.sqrt(0.1 + np.abs(z - 7j) ** 2)
    psi = ring * (1 - (1 - link) * np.exp(-(np.angle(z) ** 4) / 0.05))
    assert (circulation(psi, lines), windings(psi, lines).sum()) == (-2, 1)
    assert circulation(z * np.exp(-(np.abs(z) ** 2) / 8) / np.sqrt(0.1 + np.abs(z) ** 2), lines) == 0


@pytest.mark.parametrize("winding", [1, -2])
def test_a_winding_state_is_its_phase_factor_times_a_positive_function(winding):
    solution = solved(
        {"dimension": 2, "beta": 20, "potential": "r^2/2", "domain": [-7, 7], "winding": winding}, guess=None
    )
    points = np.random.default_rng(0).normal(size=(50, 2))
    radial = solution.psi(points) * np.exp(-1j * winding * np.arctan2(points[:, 1], points[:, 0]))
    assert np.abs(radial.imag).max() < 1e-5 and radial.real.min() > 0

"""Choosing among minima, following a state that no start finds, and bars where the energy hardly feels an error."""

import re

import numpy as np
import pytest

import dgpe
from benchmarks.common import case_file
from dgpe.config.files import read_config
from dgpe.errors import DgpeError
from dgpe.grid.multistart.findings import Findings, Minimum
from dgpe.grid.multistart.signature import Signature
from tests.runs.test_grid_runs import stopping_at
from tests.support import outcome, run_here

pytestmark = pytest.mark.filterwarnings("ignore:The mean field", "ignore:With .* no ground state exists")
TUBE = {"dimension": 1, "species": "Rb-87", "atoms": 1000, "trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}
SPHERE = {"dimension": 3, "potential": "r^2/2", "domain": [-5, 5]}


def refined(case, *overrides):
    return dgpe.refine(read_config(case_file(case), overrides)[0])


def within_bars(estimate, exact):
    return abs(estimate.value - exact) <= 3 * estimate.error


def wells(tilt):
    return {"dimension": 1, "beta": -3, "potential": f"x^2/2 + 4*exp(-x^2) + {tilt}*x", "domain": [-8, 8]}


@pytest.mark.parametrize("tilt", [0.02, 1e-5, -1e-5, 1e-7, -1e-7])
def test_every_minimum_has_a_bar_that_holds_and_the_lowest_is_chosen(tilt):
    solution = dgpe.refine({"problem": wells(tilt), "run": {"starts": 8}})
    sides = [dgpe.refine({"problem": wells(tilt), "run": {"guess": f"exp(-(x - {side})^2)"}}) for side in (-1, 1)]
    exact = sorted(side.energy.value for side in sides)
    assert solution._state.center[0] * tilt < 0 and solution.energy.value == pytest.approx(exact[0], abs=1e-11)
    assert len(solution.minima) == 2
    for minimum, energy in zip(solution.minima, exact):
        assert abs(minimum["energy"] - energy) < 3 * minimum["error"] + 1e-12 and minimum["error"] < 1e-5


def test_a_minimum_close_is_polished_and_can_overtake():
    def minimum(energy, reach, peak):
        return Minimum(Signature(energy, reach, {"peak_density": (peak, 0.01)}), reach / 3, reach, saved="a state")

    findings, (first, close, far) = (
        Findings(),
        [minimum(1.0, 1e-6, 1), minimum(1.00001, 2e-5, 2), minimum(1.1, 1e-3, 3)],
    )
    for one in (first, close, far):
        findings.add(one)
    assert findings.next_to_polish() is first and far.saved is None
    findings.replace_by_polished(first, minimum(1.0, 1e-10, 1))
    assert findings.next_to_polish() is close
    findings.replace_by_polished(close, minimum(0.999995, 1e-10, 2))
    assert findings.next_to_polish() is None and [one.energy for one in findings.distinct()] == [0.999995, 1.0, 1.1]


@pytest.mark.slow
def test_a_polarised_state_next_to_lower_stripes_is_left():
    guess = 'run.guess=["exp(13.3*i*x - x^2/60)", "-0.036*exp(13.3*i*x - x^2/60)"]'
    assert refined("raman-stripes", guess).energy.value == pytest.approx(-66.5216238, rel=1e-8)


@pytest.mark.parametrize(("atoms", "trap", "rabi", "seed"), [(1000, 10, 300, 0), (300, 20, 100, 3)])
def test_bars_cover_an_imbalance_along_a_soft_mode(atoms, trap, rabi, seed):
    """Symmetry gives the populations of the stripes, and the virial theorem the ratio."""
    frequencies = f'problem.trap_frequencies=["{trap} Hz", "1 kHz", "1 kHz"]'
    changes = (f"problem.atoms={atoms}", f"problem.mixture.rabi='{rabi} Hz'", "run.starts=1", f"run.seed={seed}")
    solution = refined("raman-stripes", frequencies, *changes)
    assert within_bars(solution.populations[0], 0.5) and within_bars(solution.virial_ratio, 1)
    assert solution.populations[0].error < 1e-3


def test_a_single_light_atom_has_a_box_and_bars_of_its_own():
    problem = TUBE | {"species": ["Rb-87", "H-1"], "atoms": [1e6, 1], "scattering_length": "0 a0"}
    solution = dgpe.refine({"problem": problem})
    assert within_bars(solution.chemical_potentials[1], 0.5) and solution.chemical_potentials[1].error < 1e-6
    assert within_bars(solution.component_sizes[1], (86.90918053 / 1.00782503 / 2) ** 0.5)
    assert within_bars(solution.component_sizes[0], 0.5**0.5) and "component size (µm), 1" in repr(solution)


@pytest.mark.parametrize("winding", [3, 8])
@pytest.mark.parametrize("tolerance", [1e-9, 1e-5])
def test_the_error_of_an_automatic_box_is_in_the_bars(winding, tolerance):
    disc = {"dimension": 2, "scattering_length": "0 a0", "trap_frequencies": ["20 Hz", "20 Hz", "1 kHz"]}
    solution = dgpe.refine({"problem": TUBE | disc | {"winding": winding}, "refine": {"tolerance": tolerance}})
    for estimate in (solution.energy, solution.chemical_potential, solution.mean_square_radius):
        assert within_bars(estimate, winding + 1)
    assert solution.energy.error < 3 * tolerance * (winding + 1)


def test_a_box_that_cannot_grow_has_its_error_in_the_bars(monkeypatch):
    monkeypatch.setattr("dgpe.grid.ground_state.policy.RefinementPolicy.wider", lambda _: None)
    monkeypatch.setattr("dgpe.model.potential.basin._DECAY", 5.0)
    solution = dgpe.refine({"problem": TUBE | {"scattering_length": "0 a0", "potential": "0"}})
    assert solution.energy.value - 0.5 > 1e-8, "the walls were meant to matter"
    for estimate in (solution.energy, solution.chemical_potential, solution.mean_square_radius):
        assert within_bars(estimate, 0.5) and estimate.error < 1e-2


@pytest.mark.parametrize("atoms", [300, 1500])
def test_a_free_soliton_is_one_minimum_in_the_middle(atoms):
    gas = {"species": "Li-7", "atoms": atoms, "scattering_length": "-3 a0"}
    solution = dgpe.refine({"problem": TUBE | gas | {"trap_frequencies": ["0 Hz", "700 Hz", "700 Hz"]}})
    radius = solution.laboratory["rms_radius_um"]
    assert within_bars(radius, np.pi / 3**0.5 / abs(solution.laboratory["beta"])) and radius.error < 1e-4 * radius.value
    assert len(solution.minima) == 1


def test_a_state_just_short_of_collapse_is_found_by_following_it(tmp_path):
    """The run is also stopped on the way there, to the same bits."""
    settings = {
        "problem": SPHERE | {"beta": -7.21},
        "refine": {"tolerance": 1e-6},
        "run": {"engine": "grid", "starts": 1},
    }
    whole = run_here(settings, tmp_path / "whole")
    assert whole.status == "converged" and 1.16 < whole.report.estimates["energy"].value < 1.1746
    for step in range(20, whole.steps, whole.steps // 5):
        assert run_here(settings, tmp_path / "parts", stopping_at(step)).exit_status == 75
    run_here(settings, tmp_path / "parts")
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("beta", [-7.25, -12])
def test_a_collapse_is_claimed_with_the_place_where_the_state_ends(beta):
    """In a spherical trap the critical N|a|/ℓ is 0.575, and so β = −4π · 0.575."""
    with pytest.raises(DgpeError, match="followed from weaker attraction") as failure:
        dgpe.refine({"problem": SPHERE | {"beta": beta}, "run": {"starts": 2}})
    end = float(re.search(r"about ([\d.]+)%", str(failure.value))[1]) / 100 * beta
    assert abs(end + 4 * np.pi * 0.575) < 0.1 * abs(beta + 4 * np.pi * 0.575)


def droplet(atoms, half_width):
    """Petrov's units, in which a droplet is metastable from 18.65 atoms on, and stable from 22.55."""
    problem = {"dimension": 3, "beta": -3 * atoms, "potential": "0", "local_energy": f"{atoms**1.5}*rho^2.5"}
    return {"problem": problem | {"domain": [-half_width, half_width]}, "refine": {"tolerance": 1e-6}}


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [12, 14], ids=["a start finds it", "no start finds it"])
def test_a_metastable_droplet_that_loses_to_the_gas_is_pointed_out(half_width):
    with pytest.warns(UserWarning, match="A self-bound droplet exists too") as caught:
        gas = dgpe.refine(droplet(19.5, half_width))
    assert not any("enlarge" in text for text in gas.warnings)
    guess = re.search(r'run\.guess = "(.*)"', str(caught[0].message))[1]
    found = dgpe.refine(droplet(19.5, half_width) | {"run": {"guess": guess}})
    assert found.energy.value == pytest.approx(gas.minima[1]["energy"], abs=3 * gas.minima[1]["error"])
    assert found.energy.value > gas.energy.value and found.peak_density.value > 10 * gas.peak_density.value


def test_a_cloud_beside_the_axis_of_rotation_obeys_the_virial_theorem():
    trap = {"dimension": 2, "beta": 5, "potential": "((x - 1)^2 + 2*y^2)/2", "domain": [-7, 7], "rotation": 0.3}
    assert within_bars(dgpe.refine({"problem": trap, "run": {"starts": 1}}).virial_ratio, 1)

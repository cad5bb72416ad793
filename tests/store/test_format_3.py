"""Run directories of format 3, as that release wrote them. They must never be regenerated."""

import json
import shutil

import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from tests.support import ROOT, contents, run_here

pytestmark = pytest.mark.filterwarnings("ignore:.*not evaluated")
DATA = ROOT / "tests" / "data"
VALUES = json.loads((DATA / "format-3-values.json").read_text())


def copy_of(name, tmp_path):
    folder = shutil.copytree(DATA / f"format-3-{name}", tmp_path / "old")
    (folder / ".lock").touch()
    return folder


@pytest.mark.parametrize("name", VALUES)
def test_they_open_with_the_psi_that_their_release_gave(name):
    solution, expected = dgpe.load(DATA / name), VALUES[name]
    psi = np.array(expected["real"]) + 1j * np.array(expected["imag"])
    np.testing.assert_allclose(solution.psi(expected["points"]), psi, rtol=1e-11, atol=1e-15)
    assert (solution.steps, solution.status) == (expected["step"], expected["status"])
    assert len([frame.psi([0.0]) for frame in solution.frames]) == expected["frames"]


@pytest.mark.parametrize(
    "name", ["motion", "modes", "paused-motion", "motion-from-run", "paused-modes", "search", "cut-search"]
)
def test_they_end_with_the_result_of_their_release(tmp_path, name):
    folder, expected = copy_of(name, tmp_path), VALUES[f"format-3-{name}"]
    before, steps = contents(folder), []
    solution = getattr(dgpe, expected["command"])(folder / "config.toml", folder, callback=steps.append)
    if expected["status"] == "converged":
        assert contents(folder) == before
    else:
        assert steps[0]["step"] == expected["step"] + 1
    assert solution.status == "converged"
    assert solution.energy.value == pytest.approx(expected["final_energy"], rel=1e-10)
    assert solution.mean_square_radius.value == pytest.approx(expected["final_mean_square_radius"], rel=1e-8)
    assert [mode.frequency.value for mode in solution.modes] == pytest.approx(expected["final_frequencies"])


def test_a_network_trains_on(tmp_path):
    folder = copy_of("network", tmp_path)
    value, error = run_here(folder / "config.toml", folder).report.estimates["energy"]
    assert value == pytest.approx(VALUES["format-3-network"]["final_energy"], abs=error / 10)


def test_a_motion_knows_the_state_that_it_started_from(tmp_path):
    folder = copy_of("motion-from-run", tmp_path)
    problem = dgpe.Config(**json.loads((folder / "run.json").read_text())["settings"]).problem
    own, other = (dgpe.refine({"problem": problem.model_copy(update={"beta": beta})}) for beta in (12.0, 13.0))
    with pytest.raises(InputError, match="started from another state"):
        dgpe.evolve(folder / "config.toml", folder, overrides={"run.start_from": other})
    assert dgpe.evolve(folder / "config.toml", folder, overrides={"run.start_from": own}).status == "converged"


def test_a_motion_that_has_lost_its_first_state_goes_on_and_can_begin_again(tmp_path):
    """Format 3 dropped that state from a run that was extended with its own folder as the start."""
    folder = copy_of("motion", tmp_path)
    with np.load(folder / "psi.npz") as file:
        arrays = {name: file[name] for name in file if name.startswith(("evolution", "format", "step", "seconds"))}
    np.savez(folder / "psi.npz", **arrays)
    longer = {"evolution.duration": 1.25, "evolution.frames": 5}
    extended = dgpe.evolve(folder / "config.toml", folder, overrides=longer)
    (folder / "frames" / "000001.0.npz").unlink()
    anew = dgpe.evolve(folder / "config.toml", folder, overrides={"evolution.duration": 1.5, "evolution.frames": 6})
    assert extended.status == anew.status == "converged" and not extended.warnings
    np.testing.assert_allclose(anew.history["center_x"][:6], extended.history["center_x"], atol=1e-5)


def test_modes_that_took_a_lattice_for_a_symmetry_get_a_warning_and_are_mended_when_they_go_on(tmp_path):
    folder = copy_of("lattice-modes", tmp_path)
    with pytest.warns(UserWarning, match="may have taken a lattice for a symmetry"):
        assert dgpe.modes(folder / "config.toml", folder).zero_modes == 2
    mended = dgpe.modes(folder / "config.toml", folder, overrides={"modes.count": 14})
    fresh = dgpe.modes(folder / "config.toml")
    assert mended.zero_modes == 1 and not mended.warnings
    assert [one.frequency.value for one in mended.modes] == pytest.approx([one.frequency.value for one in fresh.modes])

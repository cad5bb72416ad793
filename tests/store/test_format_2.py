"""Run directories of format 2, as that release wrote them. They must never be regenerated."""

import json
import shutil

import numpy as np
import pytest

import dgpe
from dgpe.cli.status import describe_run
from dgpe.config.files import read_config
from dgpe.errors import DgpeError
from dgpe.views.sheet import plot_runs
from tests.support import ROOT, Listener, contents, run_here

pytestmark = pytest.mark.filterwarnings("ignore:.*not evaluated")
DATA = ROOT / "tests" / "data"
VALUES = json.loads((DATA / "format-2-values.json").read_text())


@pytest.mark.parametrize("name", VALUES)
def test_they_open_with_the_psi_that_their_release_gave(name):
    solution, expected = dgpe.load(DATA / name), VALUES[name]
    psi = np.array(expected["real"]) + 1j * np.array(expected["imag"])
    np.testing.assert_allclose(solution.psi(expected["points"]), psi, rtol=1e-11, atol=1e-15)
    assert solution.steps == expected["step"]


@pytest.mark.parametrize(
    ("name", "devices", "tolerance"),
    [("search", 1, 1e-10), ("sharded", 1, 1e-6), ("sharded", 2, 1e-6), ("network", 1, 1e-6)],
)
def test_they_resume_to_the_result_of_their_release(tmp_path, name, devices, tolerance):
    """A search that was stopped midway; slabs of two devices; and a network with two complex components."""
    folder, expected = shutil.copytree(DATA / f"format-2-{name}", tmp_path / "old"), VALUES[f"format-2-{name}"]
    listener = Listener()
    result = run_here(folder / "config.toml", folder, listener, devices)
    assert listener.heard(f"Resuming from step {expected['step']}") and not listener.heard("Skipping")
    # Another version of JAX draws other last digits, which a short training does not forget.
    allowed = result.report.estimates["energy"].error if name == "network" else 0
    assert dgpe.load(folder).energy.value == pytest.approx(expected["final_energy"], rel=tolerance, abs=allowed / 10)
    if name == "search":
        assert [minimum["starts"] for minimum in result.report.facts["minima"]] == [4, 2] and not result.warnings


def test_a_finished_search_stays_as_it_is_and_goes_on_when_asked(tmp_path):
    folder = shutil.copytree(DATA / "format-2-finished", tmp_path / "old")
    (folder / ".lock").touch()
    before, old = contents(folder), dgpe.solve(folder / "config.toml", folder)
    assert contents(folder) == before and "1.572127 (2)" in repr(old)
    new = dgpe.solve(read_config(folder / "config.toml", ["run.starts=9"])[0], folder)
    assert sum(minimum["starts"] for minimum in new.minima) == 9 and len(new.minima) == 2
    assert new.energy.value == pytest.approx(old.energy.value, rel=1e-11)


def test_a_checkpoint_that_was_written_under_square_brackets_is_recovered(tmp_path):
    folder, listener = shutil.copytree(DATA / "format-2-brackets", tmp_path / "old"), Listener()
    result = run_here(folder / "config.toml", folder, listener)
    assert listener.heard("Resuming from step 3")
    assert result.report.estimates["energy"].value == pytest.approx(dgpe.refine(folder / "config.toml").energy.value)


def test_a_run_whose_ranks_lost_their_slabs_says_so_keeps_its_result_and_is_solved_again(tmp_path):
    folder = shutil.copytree(DATA / "format-2-two-ranks", tmp_path / "old")
    stored, loss = (folder / "result.json").read_text(), "saved only the first rank's part"
    with pytest.warns(UserWarning, match=loss):
        old = dgpe.load(folder)
    assert old.status == "converged" and old.energy.value == json.loads(stored)["energy"]["value"]
    assert loss in describe_run(folder) and str(old.energy) in describe_run(folder)
    for use_of_psi in (lambda: old.psi([0, 0]), lambda: plot_runs([folder], tmp_path / "a.png")):
        with pytest.raises(DgpeError, match=loss):
            use_of_psi()

    with pytest.warns(UserWarning, match=loss):
        new = dgpe.refine(folder / "config.toml", folder)
    assert (folder / "result.earlier.json").read_text() == stored
    assert abs(new.energy.value - old.energy.value) < 3 * old.energy.error
    assert dgpe.load(folder).density([0, 0]) == pytest.approx(old.peak_density.value, rel=1e-3)

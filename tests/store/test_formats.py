"""Run directories of format 1, as that release wrote them. They must never be regenerated."""

import json
import shutil

import numpy as np
import pytest

import dgpe
from dgpe.cli.status import describe_run
from dgpe.config.files import read_config
from dgpe.runs.sweeps.sweep import run_sweep
from dgpe.store.directory import FORMAT
from dgpe.views.sweep_plot import plot_sweep
from tests.support import ROOT, Listener, contents, run_here

DATA = ROOT / "tests" / "data"
VALUES = json.loads((DATA / "format-1-values.json").read_text())


@pytest.mark.parametrize("name", VALUES)
def test_they_open_with_the_psi_that_their_release_gave(name):
    solution, expected = dgpe.load(DATA / name), VALUES[name]
    np.testing.assert_allclose(solution.psi(expected["points"]), expected["psi"], rtol=1e-12)
    assert solution.energy.value == expected["energy"] and solution.status in describe_run(DATA / name)


def test_a_grid_run_stays_finished_and_can_be_tightened(tmp_path):
    folder = shutil.copytree(DATA / "format-1-grid", tmp_path / "old")
    (folder / ".lock").touch()
    before, old = contents(folder), dgpe.refine(folder / "config.toml", folder)
    assert contents(folder) == before
    new = dgpe.refine(read_config(folder / "config.toml", ["refine.tolerance=1e-11"])[0], folder)
    assert new.status == "converged" and new.energy.value == pytest.approx(old.energy.value, rel=1e-9)
    assert json.loads((folder / "run.json").read_text())["format"] == FORMAT


def test_a_sweep_keeps_its_box_and_its_reading_of_a_table_and_goes_on(tmp_path):
    """Its table names units, which format 1 ignored, and does not cover the box that is derived today."""
    folder = shutil.copytree(DATA / "format-1-sweep", tmp_path / "old")
    config = folder / "sweep.toml"
    listener = Listener()
    table, status = run_sweep(
        config, [], "problem.atoms", "100,110", folder, False, listener.stop, listener, plot_sweep
    )
    assert status == 0 and listener.said.count("This run has finished already.") == 2
    assert listener.heard("this run began by reading it in the solver's units")
    assert [line.split(",")[3] for line in table.split("\n")[1:3]] == [
        repr(VALUES[f"format-1-sweep/00{i}"]["energy"]) for i in (0, 1)
    ]

    for steps in (30, 32):  # the second time, the directory is of the present format
        listener = Listener()
        result = run_here(
            read_config(config, [f"run.max_steps={steps}", f"problem.potential.table={folder}/bump.csv"])[0],
            folder / "000",
            listener,
        )
        assert listener.heard("Resuming from step") and result.steps == steps and "began by" in result.warnings[0]
        assert result.report.estimates["energy"].value == pytest.approx(
            VALUES["format-1-sweep/000"]["energy"], rel=1e-4
        )

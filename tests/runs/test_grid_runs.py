"""The grid as a full engine: signals, checkpoints, other layouts, sweeps."""

import csv
import sys

import jax
import numpy as np
import pytest

import dgpe
from benchmarks.common import case_file
from dgpe.cli.status import describe_run
from dgpe.errors import InputError
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.sweeps.sweep import run_sweep
from dgpe.views.sweep_plot import plot_sweep
from tests.runs.test_resume import flip
from tests.support import ROOT, Listener, outcome, run_here, shell, write_config

WELLS = {"dimension": 2, "beta": -2, "potential": "r^2/2 + 3*exp(-x^2)", "domain": [-6, 6]}
SEARCH = {"problem": WELLS, "refine": {"tolerance": 1e-7}, "run": {"engine": "grid", "starts": 3}}
PLAIN = {"problem": WELLS | {"beta": 20}, "refine": {"tolerance": 1e-6}, "run": {"engine": "grid"}}


def stopping_at(step):
    return Listener(lambda event: isinstance(event, dict) and event["step"] == step)


def test_a_search_stopped_anywhere_ends_bit_for_bit_the_same(tmp_path):
    whole = run_here(SEARCH, tmp_path / "whole")
    for step in range(3, whole.steps, 9):  # in every start, check and grid
        assert run_here(SEARCH, tmp_path / "parts", stopping_at(step)).exit_status == 75
    assert "interrupted" in describe_run(tmp_path / "parts") and dgpe.load(tmp_path / "parts").status == "interrupted"
    run_here(SEARCH, tmp_path / "parts")
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole") and whole.status == "converged"


def test_a_finished_search_goes_on_when_asked_for_more(tmp_path):
    first, listener = run_here(SEARCH | {"refine": {"tolerance": 1e-3}}, tmp_path), Listener()
    more = run_here(SEARCH | {"refine": {"tolerance": 1e-12}, "run": SEARCH["run"] | {"starts": 5}}, tmp_path, listener)
    assert (
        listener.heard(f"Resuming from step {first.steps}")
        and listener.heard("Start 5")
        and not listener.heard("Start 3")
    )
    assert more.report.facts["minima"][0]["starts"] == 5
    assert more.report.estimates["energy"].error < first.report.estimates["energy"].error / 10


def test_limits_on_steps_and_time(tmp_path):
    cut = run_here(PLAIN | {"run": PLAIN["run"] | {"max_steps": 4}}, tmp_path)
    assert run_here(PLAIN | {"run": PLAIN["run"] | {"max_seconds": 1e-3}}, tmp_path).exit_status == 75
    done, (value, error) = run_here(PLAIN, tmp_path), cut.report.estimates["energy"]
    assert (cut.status, done.status) == ("max_steps", "converged") and "steps ran out" in cut.warnings[0]
    assert 0 < value - done.report.estimates["energy"].value < error


def test_blocks_resume_on_other_devices_and_a_damaged_one_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")
    expected, folder = run_here(PLAIN, tmp_path / "one"), tmp_path / "many"
    settings = PLAIN | {"run": PLAIN["run"] | {"checkpoint_every": 3}}
    assert run_here(settings, folder, stopping_at(5), devices=4).exit_status == 75
    blocks = sorted((folder / "checkpoints" / "5.blocks").glob("psi.*"))
    assert len(blocks) == 4 and not (folder / "psi.npz").exists()
    flip(max((path for path in blocks[1].rglob("*") if path.is_file()), key=lambda path: path.stat().st_size))
    listener = stopping_at(7)
    run_here(settings, folder, listener, devices=3)
    assert listener.heard("Skipping checkpoint 5") and listener.heard("Resuming from step 3")
    np.testing.assert_allclose(dgpe.load(folder).psi([[1, 0]]), dgpe.load(tmp_path / "one").psi([[1, 0]]), rtol=0.02)
    assert run_here(settings, folder).steps == expected.steps
    np.testing.assert_allclose(outcome(folder)[1]["energy"], outcome(tmp_path / "one")[1]["energy"], rtol=1e-12)


def test_a_grid_that_cannot_fit_is_refused_with_the_devices_that_it_needs(tmp_path):
    lattice = {"dimension": 3, "beta": 1, "potential": "sin(40*x) + sin(40*y) + sin(40*z)", "domain": [-40, 40]}
    with pytest.raises(InputError, match=r"takes \d+ devices"):
        dgpe.refine({"problem": lattice, "refine": {"max_points": 2**32}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_sweep_varies_a_list_and_tabulates_the_components(tmp_path, monkeypatch):
    monkeypatch.setattr("dgpe.parallel.devices.mesh.make_mesh", lambda _: make_mesh(jax.devices()[:1]))
    listener, key = Listener(), "problem.mixture.populations"
    run_sweep(case_file("miscible2d"), [], key, "[1, 1],[3, 2]", tmp_path, False, listener.stop, listener, plot_sweep)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["population_0"]) for row in rows] == pytest.approx([0.5, 0.6])
    assert float(rows[1]["energy"]) == pytest.approx(5.852350543, rel=1e-8) and (tmp_path / "sweep.png").exists()


def test_refine_on_a_small_grid_imports_neither_jax_nor_orbax(tmp_path):
    """And the limits that a config sets for the network do not bind it."""
    config = write_config(tmp_path / "c.toml", {"problem": PLAIN["problem"], "run": {"max_steps": 2}})
    done = shell(
        sys.executable, "-X", "importtime", "-m", "dgpe", "refine", config, "--out", tmp_path / "out", cwd=ROOT
    )
    assert (
        done.returncode == 0 and "converged" in done.stdout and " jax" not in done.stderr and "orbax" not in done.stderr
    )

"""Sweeps of several keys: their dataset, their picture, and how they are shared out."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import dgpe
from dgpe import InputError
from dgpe.parallel.launch.launcher import array_task
from dgpe.runs.sweeps.points import Points
from dgpe.store.directory import RunDirectory
from tests.support import ROOT, environment, shell, write_config

TRAP = {"dimension": 1, "beta": 0, "potential": "w^2*(x - a)^2/2", "constants": {"w": 1, "a": 0}, "domain": [-9, 9]}
CONFIG = {"problem": TRAP, "observables": {"place": "x"}, "run": {"engine": "grid"}}
KEYS = {"problem.constants.a": [1, 2], "problem.constants.w": [1, 2, 3]}
FLAGS = (
    "--parameter",
    "problem.constants.a",
    "--values",
    "1,2",
    "--parameter",
    "problem.constants.w",
    "--values",
    "1,2,3",
)


def assert_is_whole(results):
    assert results.place.dims == ("a", "w") and (results.status == "converged").all()
    assert (np.abs(results.place - results.a) < 3 * results.place_error).all()
    np.testing.assert_allclose(results.energy - results.w / 2, 0, atol=1e-9)


def rows_of(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def test_two_keys_give_two_axes_and_values_can_be_appended_to_either(tmp_path):
    dgpe.sweep(CONFIG, {"problem.constants.a": [1], "problem.constants.w": [1, 2]}, tmp_path)
    steps = []
    results = dgpe.sweep(CONFIG, KEYS, out=tmp_path, callback=steps.append)
    assert_is_whole(results)
    assert len(steps) == results.steps.sum() - results.steps[0, :2].sum()
    rows = rows_of(tmp_path)
    assert [(row["problem.constants.a"], row["problem.constants.w"]) for row in rows[2:4]] == [("1", "3"), ("2", "1")]
    assert float(rows[3]["place"]) == dgpe.load(tmp_path / "001-000").observables["place"].value
    assert (tmp_path / "sweep.png").exists()


def test_modes_and_motions_are_swept_over_two_keys():
    keys = {"problem.beta": [0, 5], "problem.constants.w": [1, 2]}
    spectra = dgpe.sweep(CONFIG | {"modes": {"count": 1}}, keys)
    np.testing.assert_allclose(spectra.frequency.isel(mode=0) - spectra.w, 0, atol=1e-5)
    config = CONFIG | {"evolution": {"duration": 1, "frames": 1, "changes": {"constants": {"a": 1}}}}
    motions = dgpe.sweep(config, {"problem.constants.a": [0, 0.5], "evolution.changes.constants.a": [1, 2]})
    first, later = motions.problem_constants_a, motions.evolution_changes_constants_a
    np.testing.assert_allclose(motions.place - (later + (first - later) * np.cos(1)), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "needs 1 to"),
        (({"beta": [1]},), "no key of a section"),
        ((KEYS, [1]), "Leave `values` out"),
        (("problem.beta",), "must be a list"),
    ],
)
def test_a_bad_sweep_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        dgpe.sweep(CONFIG, *arguments)


def test_a_row_stays_whole_only_if_it_may_follow_one_minimum():
    points = Points({"a": [0, 1, 2], "b": [0, 1]})
    first, second, third = ([(row, 0), (row, 1)] for row in range(3))
    assert points.shares(2, is_warm=True, keeps_rows=True) == [[first, third], [second]]
    assert points.shares(2, is_warm=True, keeps_rows=False) == [[first, second[:1]], [second[1:], third]]
    assert points.shares(2, is_warm=False, keeps_rows=True)[1] == [[(0, 1)], [(1, 1)], [(2, 1)]]


def in_array(index, count, least, most, step=1):
    names = ("ID", "COUNT", "MIN", "MAX", "STEP")
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in zip(names, (index, count, least, most, step))}


def test_a_task_finds_its_place_in_an_array():
    assert array_task({}) is None and array_task(in_array(4, 1, 4, 4)) is None
    assert array_task(in_array(3, 3, 1, 3)) == (2, 3, True)
    assert array_task(in_array(5, 4, 1, 7, 2)) == (2, 4, True)
    assert not array_task(in_array(2, 3, 1, 7)).is_sure


def test_the_tasks_of_an_array_share_the_points_and_any_layout_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as task:
        for name, value in in_array(2, 3, 1, 3).items():
            task.setenv(name, value)
        with pytest.warns(UserWarning, match="Only 2 of 6 runs have ended"):
            assert (dgpe.sweep(CONFIG, KEYS, tmp_path).status == "converged").sum() == len(rows_of(tmp_path)) == 2
    assert_is_whole(dgpe.sweep(CONFIG, KEYS, tmp_path))


def test_a_task_with_one_key_takes_all_that_no_other_holds(tmp_path, monkeypatch):
    for name, value in in_array(0, 3, 0, 2).items():
        monkeypatch.setenv(name, value)
    with RunDirectory(tmp_path / "001") as held, pytest.warns(UserWarning, match="Only 2 of 3"):
        held.lock()
        results = dgpe.sweep(CONFIG, "problem.constants.w", [1, 2, 3], tmp_path, cold=True)
    np.testing.assert_allclose(results.energy, [0.5, np.nan, 1.5])


@pytest.mark.slow
def test_two_tasks_at_once_write_one_table(tmp_path):
    command = ["dgpe", "sweep", write_config(tmp_path / "c.toml", CONFIG), "--out", tmp_path / "out", *FLAGS]
    tasks = [subprocess.Popen(command, env=environment(**in_array(index, 2, 0, 1))) for index in (0, 1)]
    assert [task.wait(300) for task in tasks] == [0, 0]
    assert [round(float(row["place"]), 6) for row in rows_of(tmp_path / "out")] == [1, 1, 1, 2, 2, 2]


ON_RANKS = f"""
import sys, dgpe
from tests.runs.test_sweeps import assert_is_whole
steps = []
results = dgpe.sweep({CONFIG}, {KEYS}, sys.argv[1], callback=steps.append)
assert_is_whole(results)
assert 0 < len(steps) < results.steps.sum()
network = {CONFIG} | dict(run=dict(max_steps=30), ansatz=dict(width=8, depth=1))
results = dgpe.sweep(network, {{"problem.constants.a": [1, 2], "problem.beta": [1]}})
assert (abs(results.place - results.a) < 3 * results.place_error).all()
"""


@pytest.mark.slow
def test_ranks_share_the_points_of_either_engine_and_each_gets_all_results(tmp_path):
    done = shell("mpirun", "-n", "2", sys.executable, "-c", ON_RANKS, tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert {json.loads(path.read_text())["processes"] for path in tmp_path.glob("*/result.json")} == {1}
    assert len(rows_of(tmp_path)) == 6

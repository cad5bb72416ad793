"""A run keeps what it has: its result until the next is whole, its modes, and its frames with their times."""

import copy
import errno
import gc
import json
import pickle
import shutil

import numpy as np
import pytest

import dgpe
from dgpe.cli.status import describe_run
from dgpe.errors import DgpeError
from tests.runs.test_grid_runs import stopping_at
from tests.runs.test_motion_runs import LINE, SHAKEN, X, all_frames, evolve_here


def lasting(frames):
    return {"evolution.duration": frames / 2, "evolution.frames": frames}


@pytest.fixture(scope="module")
def longest():
    return dgpe.evolve(SHAKEN, overrides=lasting(6))


def assert_is_part_of(folder, longest):
    frames = dgpe.load(folder).frames
    assert [frame.time for frame in frames] == pytest.approx(np.arange(len(frames)) / 2)
    expected = [frame.density(X) for frame in longest.frames[: len(frames)]]
    np.testing.assert_allclose(np.abs(all_frames(folder, X)) ** 2, expected, atol=3e-5)


def test_a_motion_is_extended_with_its_own_folder_as_the_start_and_then_without(tmp_path, longest):
    dgpe.evolve(SHAKEN, tmp_path, overrides=lasting(2))
    dgpe.evolve(SHAKEN, tmp_path, overrides=lasting(4) | {"run.start_from": tmp_path})
    assert len(dgpe.evolve(SHAKEN, tmp_path, overrides=lasting(6)).frames) == 7
    assert_is_part_of(tmp_path, longest)


@pytest.mark.parametrize(
    ("command", "settings", "more"),
    [
        (dgpe.modes, {"problem": LINE, "modes": {"count": 2}}, {"modes.count": 5}),
        (dgpe.evolve, SHAKEN, lasting(6)),
        (dgpe.refine, {"problem": LINE}, {"refine.tolerance": 1e-13}),
    ],
    ids=["modes", "evolve", "refine"],
)
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch, command, settings, more):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    savez = np.savez
    first = command(settings, tmp_path)
    with monkeypatch.context() as patched, pytest.raises(DgpeError, match="What was saved before is intact"):
        patched.setattr(np, "savez", lambda file, **arrays: (full if "plan" in arrays else savez)(file, **arrays))
        command(settings, tmp_path, overrides=more)
    kept = dgpe.load(tmp_path)
    assert (kept.status, kept.energy, len(kept.modes)) == ("converged", first.energy, len(first.modes))
    assert len(kept.frames) == len(first.frames) and len(kept.history["step"]) == len(first.history["step"])
    assert "is still that of the settings before" in describe_run(tmp_path)
    assert command(settings, tmp_path).energy == first.energy
    assert command(settings, tmp_path, overrides=more).steps > first.steps


def test_a_successor_that_is_paused_sets_the_result_aside(tmp_path):
    first = dgpe.evolve(SHAKEN, tmp_path)
    assert evolve_here(SHAKEN, tmp_path, stopping_at(first.steps + 1), overrides=lasting(6)).status == "interrupted"
    assert json.loads((tmp_path / "result.earlier.json").read_text())["energy"]["value"] == first.energy.value
    assert dgpe.load(tmp_path).status == "interrupted"


def test_a_result_is_not_taken_for_that_of_a_later_checkpoint(tmp_path):
    def die(row):
        if row["step"] > first.steps + 3:
            raise KeyboardInterrupt

    settings = {"problem": LINE, "modes": {"count": 2}, "run": {"checkpoint_every": 1}}
    first = dgpe.modes(settings, tmp_path)
    with pytest.raises(KeyboardInterrupt):
        dgpe.modes(settings, tmp_path, overrides={"modes.count": 8}, callback=die)
    assert dgpe.load(tmp_path).status == "interrupted" and (tmp_path / "result.json").exists()
    again = dgpe.modes(settings, tmp_path)
    assert again.status == "converged" and [mode.frequency.value for mode in again.modes][:1] == pytest.approx([1])


def test_a_solve_in_a_folder_of_modes_keeps_them(tmp_path):
    first = dgpe.modes({"problem": LINE, "modes": {"count": 3}}, tmp_path)
    assert dgpe.refine({"problem": LINE}, tmp_path).steps == first.steps
    finer = dgpe.refine({"problem": LINE, "refine": {"tolerance": 1e-13}}, tmp_path)
    assert finer.energy.error < first.energy.error
    for mode, earlier in zip(dgpe.load(tmp_path).modes, first.modes, strict=True):
        np.testing.assert_allclose(np.abs(mode.u(X)), np.abs(earlier.u(X)), atol=1e-3)


@pytest.mark.parametrize("kept_lines", [0, 3])
def test_frames_have_their_own_times_when_the_history_is_lost(tmp_path, longest, kept_lines):
    dgpe.evolve(SHAKEN, tmp_path)
    history = tmp_path / "history.csv"
    history.write_text("".join(history.read_text().splitlines(keepends=True)[:kept_lines]))
    with pytest.warns(UserWarning, match="Rows of history.csv are lost"):
        assert_is_part_of(tmp_path, longest)
        damaged = dgpe.load(tmp_path)
    assert damaged.to_xarray().sizes["time"] == 5 and damaged.plot().axes
    extended = dgpe.evolve(SHAKEN, tmp_path, overrides=lasting(6))
    np.testing.assert_allclose(extended.history["center_x"], longest.history["center_x"], atol=1e-4)
    assert_is_part_of(tmp_path, longest)


def test_a_live_solution_never_returns_the_frames_of_another_run(tmp_path):
    first = dgpe.evolve(SHAKEN, tmp_path / "out")
    before = first.frames[2].psi(X)
    dgpe.evolve(SHAKEN, tmp_path / "out", overrides=lasting(5))
    np.testing.assert_array_equal(first.frames[2].psi(X), before)
    shutil.rmtree(tmp_path / "out")
    dgpe.evolve(SHAKEN, tmp_path / "out", overrides={"evolution.changes.potential": "x^2"})
    with pytest.raises(DgpeError, match="have been replaced"):
        first.frames[2].psi(X)


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy])
def test_a_motion_without_a_folder_takes_its_frames_along(duplicate):
    motion = dgpe.evolve(SHAKEN)
    expected = [frame.psi(X) for frame in motion.frames]
    other = duplicate(motion)
    del motion
    gc.collect()
    other = pickle.loads(other) if isinstance(other, bytes) else other
    np.testing.assert_array_equal([frame.psi(X) for frame in other.frames], expected)

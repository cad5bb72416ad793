"""Checkpoints and the run directory."""

import shutil

import numpy as np
import pytest

import dgpe
from dgpe.cli.status import describe_run
from dgpe.config.files import read_config
from dgpe.errors import DgpeError, InputError
from dgpe.parallel.process.watch import Watch
from dgpe.store.checkpoints import newest_sound
from dgpe.store.directory import RunDirectory, stored_steps
from tests.support import ROOT, Listener, contents, outcome, run_here, tiny


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run_here(tiny(), folder)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def data_file(folder, step):
    files = (path for path in (folder / "checkpoints" / str(step)).rglob("*") if path.parent.name == "d")
    return max(files, key=lambda path: path.stat().st_size)


def flip(path, place=0.5, count=64):
    """Flip a bit in each of some bytes. A single one may hit a key that no reader needs, and leave the arrays sound."""
    data = bytearray(path.read_bytes())
    for index in range(int(place * len(data)), len(data))[:count]:
        data[index] ^= 4
    path.write_bytes(data)


class Countdown:
    """A stop request that fires at its n-th inspection after the run has said `text`."""

    elapsed = 0.0

    def __init__(self, listener, text, count):
        self.listener, self.text, self.count = listener, text, count

    @property
    def signal_name(self):
        self.count -= self.listener.heard(self.text)
        return "SIGUSR1" * (self.count <= 0)


def test_a_run_stopped_in_every_phase_ends_bit_for_bit_the_same(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Watch, "result", lambda self, future: future.result())
    folder, stops = tmp_path / "run", []
    for text, count in [("Running", 1), ("Compiling", 3), ("'step': 13", 1), ("Evaluating", 9)]:
        listener = Listener()
        listener.stop = Countdown(listener, text, count)
        assert run_here(tiny(), "run", listener).exit_status == 75
        checkpoint = newest_sound(folder / "checkpoints", pytest.fail)
        stops.append((checkpoint.step, int(checkpoint.arrays["burn_in_left"])))
    assert stops == [(0, 6), (0, 3), (13, 0), (30, 0)]
    assert "interrupted" in describe_run(folder) and (folder / "evaluation.partial.json").exists()
    run_here(tiny(), "run")
    assert outcome(folder) == outcome(finished)
    assert outcome(folder)[1]["step"] == list(range(1, 31)) and stored_steps(folder / "checkpoints") == [30, 20, 13]


def test_damaged_checkpoints_are_skipped(finished, copy):
    (copy / "result.json").unlink()
    flip(data_file(copy, 30))
    data_file(copy, 20).write_bytes(data_file(copy, 20).read_bytes()[:100])
    (copy / "checkpoints" / "40.orbax-checkpoint-tmp").mkdir()
    listener = Listener()
    run_here(tiny(), copy, listener)
    assert all(map(listener.heard, ["checkpoint 30", "checkpoint 20", "half-written", "Resuming from step 10"]))
    assert outcome(copy) == outcome(finished)


def test_with_no_sound_checkpoint_nothing_is_overwritten(copy):
    flip(data_file(copy, 30), 0.2)
    flip(copy / "checkpoints" / "20" / "record" / "metadata", count=1)
    shutil.rmtree(copy / "checkpoints" / "10" / "state")
    before = contents(copy)
    with pytest.raises(DgpeError, match="No sound checkpoint"):
        run_here(tiny(run={"max_steps": 40}), copy)
    assert contents(copy) == before


def test_a_finished_run_is_left_alone_also_by_its_own_config(copy):
    before = contents(copy)
    for config in (tiny(run={"max_seconds": 500}), copy / "config.toml"):
        assert run_here(config, copy).report.estimates["energy"] == dgpe.load(copy).energy
    assert contents(copy) == before


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"problem": {"beta": 11}}, "problem.beta: 10.0 -> 11.0"),
        ({"problem": {"potential": "x^2"}}, "'x^2/2' -> 'x^2'"),
        ({"ansatz": {"width": 9}}, "ansatz.width: 8 -> 9"),
        ({"run": {"seed": 1}}, "run.seed: 0 -> 1"),
    ],
)
def test_a_changed_problem_or_ansatz_is_refused(copy, change, difference):
    before = contents(copy)
    with pytest.raises(InputError) as refusal:
        run_here(tiny(**change), copy)
    assert difference in str(refusal.value) and contents(copy) == before


def test_new_limits_walkers_and_devices_are_honoured(finished, copy):
    result = run_here(tiny(run={"max_steps": 36}, sampling={"walkers": 303}), copy, devices=4)
    assert (result.steps, result.devices) == (36, 4)
    assert newest_sound(copy / "checkpoints", pytest.fail).arrays["current-chains-walkers"].shape == (303, 1)
    assert outcome(copy)[1]["residual"][:30] == outcome(finished)[1]["residual"]
    assert result.report.estimates["energy"].value == pytest.approx(dgpe.refine(copy).energy.value, rel=1e-4)


def test_a_second_job_and_foreign_files_are_refused(copy, tmp_path):
    (copy / "result.json").unlink()
    with RunDirectory(copy) as other:
        other.lock()
        assert "running" in describe_run(copy) and "30 of at most 30" in describe_run(copy)
        with pytest.raises(InputError, match="Another job"):
            run_here(tiny(), copy)
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(InputError, match="not a dgpe run"):
        run_here(tiny(), tmp_path)


def test_the_time_limit_pauses_a_run(tmp_path):
    result = run_here(tiny(run={"max_seconds": 1e-3}), tmp_path)
    assert result.exit_status == 75 and "max_seconds" in result.reason and stored_steps(tmp_path / "checkpoints") == [0]


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    """The stored run has walls, a periodic axis and every part of the ansatz."""
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-1", tmp_path / "old")
    old, exact = dgpe.load(folder), dgpe.refine(folder / "config.toml")
    points = exact.sample(50)
    np.testing.assert_allclose(old.psi(points), exact.psi(points), rtol=0.02)
    listener = Listener(lambda event: isinstance(event, dict))
    run_here(read_config(folder / "config.toml", ["run.max_steps=99"])[0], folder, listener)
    assert listener.said[-1]["step"] == old.steps + 1 and listener.said[-1]["residual"] < 10 * old.residual.value

"""What the manual promises about stopping, resuming and loading, on two real ranks. Each test reads ψ back."""

import json
import shutil
import sys
from typing import NamedTuple

import numpy as np
import pytest

import dgpe
from dgpe.config.files import with_value
from tests.runs.test_grid_runs import stopping_at
from tests.support import outcome, run_here, shell, steps_done, tiny, write_config

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(not evaluated|residual|sampling error)")]


class Case(NamedTuple):
    settings: dict
    search: dict  # a problem whose minimum is not unique
    tolerance: float  # of ψ, between layouts. The network's training amplifies round-off.


TRAP = {"dimension": 2, "beta": 30, "potential": "(x^2 + 2*y^2)/2 + x/4", "domain": [-6, 6]}
GRID = {"problem": TRAP, "refine": {"tolerance": 1e-6}, "run": {"engine": "grid", "checkpoint_every": 3}}
WELLS = TRAP | {"beta": -2, "potential": "r^2/2 + 3*exp(-x^2) + x/20"}
COUPLED = {"beta": [[10, 14], [14, 10]], "mixture": {"rabi": 0.5, "detuning": 0.3}}
STEADY = {"optimizer": {"damping": 40.0}}
CASES = {
    "grid": Case(GRID, GRID | {"problem": WELLS, "run": {"engine": "grid", "starts": 4}}, 1e-9),
    "network": Case(
        tiny(run={"max_steps": 14, "checkpoint_every": 3}, **STEADY),
        tiny(problem=COUPLED, run={"engine": "network", "max_steps": 6}, **STEADY),
        1e-5,
    ),
}
STOP = 8

# The command line, whose rank 1 sends itself a signal after a given step.
SIGNALLING = """
import os, signal, sys
from dgpe.cli.display import Display
from dgpe.runs.saving import Saver
name, step, show = sys.argv.pop(1), int(sys.argv.pop(1)), Display.step
def signalling(self, row, text):
    if row["step"] == step and os.environ["PMI_RANK"] == "1":
        os.kill(os.getpid(), signal.Signals[name])
    show(self, row, text)
Display.step = signalling
Saver.steps_until_due = lambda self, step: 1
import dgpe.__main__
"""


def on_two_ranks(command, settings, folder, *options, launcher=("dgpe",)):
    config = write_config(folder.with_suffix(".toml"), settings)
    return shell("mpirun", "-n", "2", *launcher, command, config, "--out", folder, *options)


def finish_on_two_ranks(*arguments):
    done = on_two_ranks(*arguments)
    assert done.returncode == 0 and "Skipping" not in done.stderr, done.stderr
    return done


def assert_same_psi(folder, expected, tolerance):
    found, expected = dgpe.load(folder), dgpe.load(expected)
    points = np.random.default_rng(0).uniform(-3, 3, (200, expected._state.domain.dimension))
    assert np.abs(expected.psi(points)).max() > 0.1
    np.testing.assert_allclose(found.psi(points), expected.psi(points), atol=tolerance)
    assert found.status == expected.status


@pytest.fixture(autouse=True)
def slabs_for_any_grid(monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def on_one(case, tmp_path_factory):
    """The run in one process: finished, and stopped."""
    folder = tmp_path_factory.mktemp("one")
    run_here(case.settings, folder / "whole")
    assert run_here(case.settings, folder / "stopped", stopping_at(STOP)).exit_status == 75
    return folder


def test_a_run_that_finished_on_two_ranks_loads_on_one(case, on_one, tmp_path):
    folder = tmp_path / "run"
    finish_on_two_ranks("refine" if "refine" in case.settings else "run", case.settings, folder)
    assert outcome(folder)[0]["processes"] == 2
    assert_same_psi(folder, on_one / "whole", case.tolerance)
    assert shell("dgpe", "plot", folder).returncode == 0


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGKILL"])
def test_a_run_that_was_stopped_on_two_ranks_resumes_on_one_and_on_two(case, on_one, tmp_path, name):
    two, launcher = tmp_path / "two", (sys.executable, "-c", SIGNALLING, name, STOP)
    done = on_two_ranks("run", case.settings, two, launcher=launcher)
    if name == "SIGUSR1":
        assert done.returncode == 75 and steps_done(two) == STOP, done.stderr
        assert_same_psi(two, on_one / "stopped", case.tolerance)
    else:
        assert done.returncode not in (0, 75)
    one = shutil.copytree(two, tmp_path / "one")
    run_here(case.settings, one)
    done = on_two_ranks("run", case.settings, two)
    assert done.returncode == 0 and "Resuming from step" in done.stderr and "Skipping checkpoint" not in done.stderr
    for folder in (one, two):
        assert_same_psi(folder, on_one / "whole", case.tolerance)
        assert outcome(folder)[1]["step"] == outcome(on_one / "whole")[1]["step"]


@pytest.mark.parametrize(("beta", "steps"), [(0, 2), (5, 6)])
def test_a_level_that_was_stopped_on_one_rank_is_finished_in_slabs_on_two(beta, steps, tmp_path):
    level = GRID | {"problem": TRAP | {"beta": beta, "level": 2}}
    run_here(level, tmp_path / "whole")
    assert run_here(level, tmp_path / "run", stopping_at(steps)).exit_status == 75
    assert f"Resuming from step {steps}" in finish_on_two_ranks("run", level, tmp_path / "run").stderr
    found, expected = dgpe.load(tmp_path / "run"), dgpe.load(tmp_path / "whole")
    points = expected.sample(50)
    assert found.status == "converged" and len(found.states) == (0 if beta else 3)
    for own, other in zip([found, *found.states], [expected, *expected.states]):
        np.testing.assert_allclose(own.density(points), other.density(points), atol=1e-6)


def test_the_networks_levels_go_on_from_one_rank_on_two(tmp_path):
    levels = tiny(problem={"beta": 0.0, "potential": "x^4/2", "level": 2}, run={"engine": "network", "max_steps": 40})
    run_here(levels, tmp_path / "whole")
    assert run_here(levels, tmp_path / "run", stopping_at(37)).exit_status == 75
    assert "Resuming from step 37" in finish_on_two_ranks("run", levels, tmp_path / "run").stderr
    found, expected = dgpe.load(tmp_path / "run"), dgpe.load(tmp_path / "whole")
    points = expected.sample(50)
    assert len(found.states) == 3 and found.levels[2].value == pytest.approx(3.72785, abs=1e-3)
    for own, other in zip(found.states, expected.states):
        np.testing.assert_allclose(own.density(points), other.density(points), atol=CASES["network"].tolerance)


def test_a_run_that_was_stopped_on_one_rank_resumes_on_two(case, on_one, tmp_path):
    folder = shutil.copytree(on_one / "stopped", tmp_path / "run")
    assert f"Resuming from step {STOP}" in finish_on_two_ranks("run", case.settings, folder).stderr
    assert_same_psi(folder, on_one / "whole", case.tolerance)


def test_a_search_on_two_ranks_keeps_its_last_state(case, tmp_path):
    expected = run_here(case.search, tmp_path / "one")
    finish_on_two_ranks("run", case.search, tmp_path / "two")
    assert_same_psi(tmp_path / "two", tmp_path / "one", max(case.tolerance, 1e-7))
    found = dgpe.load(tmp_path / "two").minima
    assert [minimum["starts"] for minimum in found] == [
        minimum["starts"] for minimum in expected.report.facts["minima"]
    ]


def test_a_sweep_on_two_ranks_starts_each_run_from_the_one_before(case, tmp_path):
    options = ("--parameter", "problem.beta", "--values", "12,13")
    table = finish_on_two_ranks("sweep", case.settings, tmp_path / "sweep", *options).stdout
    assert len(table.splitlines()) == 3
    second = with_value(case.settings, "problem.beta", 13)
    run_here(with_value(second, "run.start_from", str(tmp_path / "sweep" / "000")), tmp_path / "one")
    assert_same_psi(tmp_path / "sweep" / "001", tmp_path / "one", case.tolerance)


def test_a_solve_without_a_folder_gives_every_rank_the_state(case, on_one, tmp_path):
    """Each rank has a temporary folder that the other does not see, as on two nodes."""
    code = f"""
import json, os, dgpe
solution = dgpe.solve({case.settings!r})
point = [0.3] * {case.settings["problem"]["dimension"]}
os.write(1, f"{{json.dumps(float(solution.psi(point)))}} ".encode())  # in one piece, or the ranks' texts may mingle
assert not os.listdir(os.environ["TMPDIR"])
"""
    (tmp_path / "scratch").mkdir()
    private = f'mount -t tmpfs none {tmp_path}/scratch; TMPDIR={tmp_path}/scratch exec "$@"'
    done = shell("mpirun", "-n", "2", "unshare", "--mount", "sh", "-c", private, "-", sys.executable, "-c", code)
    assert done.returncode == 0, done.stderr
    whole = dgpe.load(on_one / "whole")
    expected = float(whole.psi([0.3] * whole._state.domain.dimension))
    assert list(map(json.loads, done.stdout.split())) == pytest.approx([expected] * 2, abs=case.tolerance)


@pytest.mark.parametrize("settings", [GRID, CASES["grid"].search], ids=["plain", "search"])
def test_a_job_whose_rank_cannot_save_learns_it_before_its_first_step(settings, tmp_path):
    losing = """
import os
from dgpe.store import orbax_writer
if os.environ["PMI_RANK"] == "1":
    orbax_writer.write_arrays = lambda folder, arrays: folder.mkdir()
import dgpe.__main__
"""
    done = on_two_ranks("refine", settings, tmp_path / "run", launcher=(sys.executable, "-c", losing))
    assert done.returncode == 1 and "On rank 1: The checkpoint that was just written cannot be read back" in done.stderr
    assert steps_done(tmp_path / "run") == 0 and "Traceback" not in done.stderr


def test_a_small_grid_stays_on_the_hosts_and_goes_into_slabs_when_it_has_grown(tmp_path, monkeypatch):
    whole = run_here(GRID, tmp_path / "one")
    sizes = sorted(set(outcome(tmp_path / "one")[1]["grid_points"]))
    assert len(sizes) > 1
    for name, limit in (("hosts", ""), ("slabs", f"{sizes[0]:.0f}")):
        monkeypatch.setenv("DGPE_SLABS_ABOVE", limit)
        finish_on_two_ranks("run", GRID, tmp_path / name)
        assert_same_psi(tmp_path / name, tmp_path / "one", 1e-9)
        assert steps_done(tmp_path / name) == whole.steps
        assert any((tmp_path / name / "checkpoints").glob("*.blocks")) == (name == "slabs")

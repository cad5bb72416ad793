"""An ensemble as a run: resuming, more trajectories, devices and ranks, and what is read back."""

import pickle
import shutil
import sys

import h5py
import numpy as np
import pytest

import dgpe
from dgpe.cli.status import describe_run
from dgpe.config.files import with_value
from dgpe.grid.ensemble.progress import STATES
from tests.parallel.test_state_on_ranks import SIGNALLING
from tests.runs.test_motion_runs import evolve_here
from tests.support import Listener, outcome, shell, write_config

WARM = {
    "problem": {"dimension": 1, "beta": 10.0, "potential": "x^2/2", "domain": [-6, 6]},
    "evolution": {
        **{"duration": 1, "frames": 3, "damping": 0.2, "chemical_potential": {"times": [0, 0.5], "values": [3, 4]}},
        "noise": {"temperature": 10, "cutoff": 12, "atoms": 300, "trajectories": 300},
    },
    "observables": {"size": "x^2"},
}
X = np.linspace(-4, 4, 9)[:, None]


def with_trajectories(count):
    return with_value(WARM, "evolution.noise.trajectories", count)


def last_states(folder):
    return np.array([one.psi(X) for one in dgpe.load(folder).trajectories])


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert evolve_here(WARM, folder).status == "converged"
    return folder


def test_the_results_are_the_means_of_the_trajectories_that_are_read_back(whole):
    solution = dgpe.load(whole)
    sizes = np.array([one.history["size"] for one in solution.trajectories])
    assert sizes.shape == (300, 4) and len(np.unique(sizes[:, -1])) == 300
    np.testing.assert_allclose(solution.history["size"], sizes.mean(axis=0), rtol=1e-12)
    assert solution.observables["size"].error == pytest.approx(sizes[:, -1].std(ddof=1) / 300**0.5, rel=0.1)
    assert solution.expect("x^2") == pytest.approx(solution.observables["size"], rel=0.01)
    assert solution.trajectories[-1].expect("x^2").value == pytest.approx(sizes[-1, -1], rel=1e-5)
    for first in (solution, solution.frames[-1]):
        np.testing.assert_allclose(first.psi(X), solution.trajectories[0].psi(X), atol=1e-12)
    np.testing.assert_allclose(solution.density(X), (np.abs(last_states(whole)) ** 2).mean(axis=0), rtol=1e-12)
    assert float(solution.marginal("x", pixel=1).sum()) == pytest.approx(solution.norm.value, rel=1e-6)


def test_the_views_show_the_mean_beside_one_trajectory(whole, tmp_path):
    solution = dgpe.load(whole)
    titles = [axes.get_title() for axes in solution.plot().get_axes()]
    assert "mean of 300" in titles and "one trajectory, at the end" in titles
    with h5py.File(solution.export(tmp_path / "psi.h5", points=12)) as file:
        np.testing.assert_allclose(file["mean_density"], solution.density(file["x"][:][:, None]), atol=1e-12)
        assert file["psi"].shape == (4, 12) and file.attrs["trajectories"] == 300
    assert {"mean_density_error", "size_error", "norm"} < set(solution.to_xarray(points=12).data_vars)


def test_a_run_that_is_stopped_again_and_again_has_the_same_bits(whole, tmp_path):
    steps = dgpe.load(whole).steps
    listeners = [Listener(lambda event: isinstance(event, dict) and event["step"] > steps - 17) for _ in range(6)]
    stops = sum(evolve_here(WARM, tmp_path, listener).status == "interrupted" for listener in listeners)
    assert "trajectories" in describe_run(tmp_path) and dgpe.load(tmp_path).status == "interrupted"
    evolve_here(WARM, tmp_path)
    assert stops == 6 and outcome(tmp_path) == outcome(whole)
    np.testing.assert_array_equal(last_states(tmp_path), last_states(whole))


def test_more_trajectories_on_more_devices_are_those_of_one_run(whole, tmp_path):
    evolve_here(with_trajectories(70), tmp_path)
    for settings, message in (
        (with_trajectories(20), "has 70 trajectories"),
        (WARM | {"run": {"seed": 1}}, "run.seed"),
    ):
        with pytest.raises(dgpe.InputError, match=message):
            evolve_here(settings, tmp_path)
    assert evolve_here(WARM, tmp_path, devices=2).devices == 2
    np.testing.assert_array_equal(last_states(tmp_path), last_states(whole))
    assert dgpe.load(tmp_path).energy == pytest.approx(dgpe.load(whole).energy, rel=1e-12)


def test_a_lost_file_of_trajectories_is_an_error_and_a_resumed_run_makes_it_again(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "run")
    (folder / "frames" / "trajectories" / "000000128.0.npz").unlink()
    with pytest.raises(dgpe.DgpeError, match=r"Trajectory 200 .* is missing"):
        dgpe.load(folder).trajectories[200]
    evolve_here(with_trajectories(301), folder)
    np.testing.assert_array_equal(last_states(folder)[:300], last_states(whole))


@pytest.mark.slow
def test_another_seed_gives_other_trajectories_which_a_copy_keeps(whole):
    solution = pickle.loads(pickle.dumps(dgpe.evolve(with_trajectories(12) | {"run": {"seed": 1}})))
    assert np.abs(solution.trajectories[11].psi(X) - last_states(whole)[11]).max() > 0.01


@pytest.mark.slow
def test_two_ranks_are_preempted_and_give_the_same_trajectories(whole, tmp_path):
    arguments = ("evolve", write_config(tmp_path / "c.toml", WARM), "--out", tmp_path / "run")
    signalling = (sys.executable, "-c", SIGNALLING, "SIGUSR1", dgpe.load(whole).steps - 15)
    assert shell("mpirun", "-n", "2", *signalling, *arguments).returncode == 75
    assert STATES in dgpe.load(tmp_path / "run")._contents.checkpoint.arrays
    done = shell("mpirun", "-n", "2", "dgpe", *arguments)
    assert done.returncode == 0 and "Resuming" in done.stderr, done.stderr
    np.testing.assert_array_equal(last_states(tmp_path / "run"), last_states(whole))

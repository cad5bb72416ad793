"""`dgpe evolve` as a run: resuming, continuing, devices and ranks, first states, refusals and views."""

import json
import shutil
import sys
from collections import namedtuple

import h5py
import jax
import numpy as np
import pytest
from PIL import Image

import dgpe
from dgpe.cli.status import describe_run
from dgpe.config.files import with_value
from dgpe.errors import DgpeError, InputError
from dgpe.grid.evolution import grids
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs import solve
from dgpe.runs.adapters.evolution import EvolutionAdapter
from dgpe.views.export import export_run
from dgpe.views.sheet import plot_runs
from tests.parallel.test_state_on_ranks import SIGNALLING
from tests.runs.test_grid_runs import stopping_at
from tests.support import Listener, contents, outcome, shell, write_config

LINE = {"dimension": 1, "beta": 10.0, "potential": "x^2/2", "domain": [-9, 9]}
SHAKEN = {"problem": LINE, "evolution": {"duration": 2, "frames": 4, "changes": {"potential": "(x - sin(3*t))^2*2"}}}
PLANE = {
    "problem": {"dimension": 2, "beta": [[9, 5], [5, 8]], "potential": "r^2/2", "domain": [-6, 6]},
    "evolution": {
        **{"duration": 0.3, "frames": 3, "tolerance": 1e-3, "damping": 0.05, "loss": "0.1*rho1"},
        "changes": {"potential": "r^2/2 + t/(1 + (x - t)^2)", "rotation": 0.3, "mixture": {"rabi": "1 + t"}},
    },
}
RELEASED = {
    "problem": {
        **{"dimension": 2, "species": "Rb-87", "atoms": 300, "scattering_length": "100 a0"},
        **{"trap_frequencies": ["50 Hz", "70 Hz", "1 kHz"], "potential": "exp(-(r/0.15)^2)"},
        "dipolar": {"length": "60 a0"},
    },
    "refine": {"tolerance": 1e-4},
    "run": {"starts": 1},
    "evolution": {
        "duration": 2,
        "frames": 3,
        "tolerance": 1e-3,
        "changes": {"trap_frequencies": ["0 Hz", "0 Hz", "1 kHz"], "potential": "0"},
    },
}
X = np.linspace(-4, 4, 33)[:, None]
POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 2))


def evolve_here(settings, out, listener=None, devices=1, overrides=()):
    listener = listener or Listener()
    adapter = EvolutionAdapter()
    adapter.always_uses_jax = devices > 1
    request = solve.evolution_request(settings, overrides, out)
    return solve.run(request, out, listener.stop, listener, mesh=make_mesh(jax.devices()[:devices]), adapter=adapter)


def all_frames(folder, points):
    return np.array([frame.psi(points) for frame in dgpe.load(folder).frames])


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert evolve_here(SHAKEN, folder).status == "converged"
    return folder


@pytest.mark.parametrize("least_compiled_work", [np.inf, 0], ids=["host", "compiled"])
def test_a_run_that_is_stopped_again_and_again_has_each_frame_once_and_the_same_bits(
    whole, tmp_path, monkeypatch, least_compiled_work
):
    monkeypatch.setattr(grids, "_LEAST_COMPILED_WORK", least_compiled_work)
    steps = evolve_here(SHAKEN, tmp_path / "whole").steps
    stops = 0
    for step in range(steps - 4, steps):
        stops += evolve_here(SHAKEN, tmp_path / "parts", stopping_at(step)).status == "interrupted"
    assert stops > 2 and "time" in describe_run(tmp_path / "parts")
    evolve_here(SHAKEN, tmp_path / "parts")
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")
    np.testing.assert_array_equal(all_frames(tmp_path / "parts", X), all_frames(tmp_path / "whole", X))
    np.testing.assert_allclose(all_frames(tmp_path / "parts", X), all_frames(whole, X), atol=1e-10)


def test_a_longer_duration_continues_and_keeps_the_frames(whole, tmp_path):
    longer = SHAKEN | {"evolution": SHAKEN["evolution"] | {"duration": 3, "frames": 6}}
    folder = shutil.copytree(whole, tmp_path / "run")
    before = contents(folder / "frames")
    for settings in (with_value(SHAKEN, "evolution.duration", 3), with_value(longer, "evolution.changes.beta", 3)):
        with pytest.raises(InputError, match=r"still 0\.5 apart"):
            evolve_here(settings, folder)
    assert dgpe.load(folder).status == evolve_here(longer, folder).status == "converged"
    assert before.items() < contents(folder / "frames").items()
    assert dgpe.load(folder).history["time"] == pytest.approx(np.arange(7) / 2)
    np.testing.assert_allclose(dgpe.load(folder).density(X), dgpe.evolve(longer).density(X), atol=1e-5)


def test_a_lost_frame_is_an_error_and_a_resumed_run_makes_it_again(whole, tmp_path):
    evolve_here(SHAKEN, tmp_path, stopping_at(dgpe.load(whole).steps - 1))
    (tmp_path / "frames" / "000001.0.npz").unlink()
    with pytest.raises(DgpeError, match=r"Frame 1 .* is missing"):
        dgpe.load(tmp_path).frames[1].psi(X)
    evolve_here(SHAKEN, tmp_path)
    np.testing.assert_allclose(all_frames(tmp_path, X), all_frames(whole, X), atol=1e-5)


def test_another_run_or_its_export_gives_the_first_state_as_it_is(whole, tmp_path):
    onwards = {"problem": LINE, "evolution": {"duration": 0.1, "frames": 1}}
    last = dgpe.load(whole).psi(X)
    assert evolve_here(onwards, tmp_path / "a", overrides=[f"run.start_from={whole}"]).status == "converged"
    np.testing.assert_allclose(all_frames(tmp_path / "a", X)[0], last, atol=1e-7)
    export_run(whole, tmp_path / "psi.h5", "256", None, [], 0, 0)
    evolve_here(with_value(onwards, "evolution.initial", str(tmp_path / "psi.h5")), tmp_path / "b")
    (tmp_path / "psi.h5").unlink()
    again = dgpe.evolve(tmp_path / "b" / "config.toml")
    np.testing.assert_allclose(again.frames[0].psi(X), last, atol=1e-6)


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    evolve_here(PLANE, folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("slabs_above", ["0", ""])
def test_two_ranks_are_preempted_and_resume(plane, tmp_path, monkeypatch, slabs_above):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", slabs_above)
    arguments = ("evolve", write_config(tmp_path / "c.toml", PLANE), "--out", tmp_path / "run")
    signalling = (sys.executable, "-c", SIGNALLING, "SIGUSR1", dgpe.load(plane).steps - 1)
    assert shell("mpirun", "-n", "2", *signalling, *arguments).returncode == 75
    done = shell("mpirun", "-n", "2", "dgpe", *arguments)
    assert done.returncode == 0 and "Resuming" in done.stderr, done.stderr
    np.testing.assert_allclose(all_frames(tmp_path / "run", POINTS), all_frames(plane, POINTS), atol=1e-7)


@pytest.mark.slow
def test_two_ranks_follow_a_released_cloud_in_slabs_and_one_device_resumes(tmp_path, monkeypatch):
    """The first state has a thin spot, which the ranks weigh: each by itself in a search, and together in slabs."""
    steps = evolve_here(RELEASED, tmp_path / "alone").steps
    search = ("refine", write_config(tmp_path / "c.toml", RELEASED), "--out", tmp_path / "search", "--set=run.starts=3")
    assert shell("mpirun", "-n", "2", "dgpe", *search).returncode == 0
    first_energy = dgpe.load(tmp_path / "search").energy
    at_rest = dgpe.refine({"problem": RELEASED["problem"], "run": RELEASED["run"]}).energy
    assert first_energy.value == pytest.approx(at_rest.value, abs=3 * (first_energy.error + at_rest.error))
    assert dgpe.load(tmp_path / "alone").frames[2]._state.phases is not None
    arguments = ("evolve", tmp_path / "c.toml", "--out", tmp_path / "run")
    signalling = (sys.executable, "-c", SIGNALLING, "SIGUSR1", steps - 2)
    with monkeypatch.context() as in_slabs:
        in_slabs.setenv("DGPE_SLABS_ABOVE", "0")
        assert shell("mpirun", "-n", "2", *signalling, *arguments).returncode == 75
    assert len(list((tmp_path / "run" / "frames").glob("000002.*"))) == 2
    evolve_here(RELEASED, tmp_path / "run")
    np.testing.assert_allclose(all_frames(tmp_path / "run", POINTS), all_frames(tmp_path / "alone", POINTS), atol=1e-6)


@pytest.mark.slow
def test_two_ranks_sweep_a_motion_from_a_run_and_know_that_run(tmp_path, monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")
    config = write_config(tmp_path / "c.toml", PLANE)
    with monkeypatch.context() as on_the_host:
        on_the_host.delenv("DGPE_SLABS_ABOVE")
        for name, potential in (("A", "r^2/2"), ("B", "r^2")):
            dgpe.refine({"problem": PLANE["problem"] | {"potential": potential}}, tmp_path / name)
        alone = dgpe.evolve(PLANE, overrides={"run.start_from": tmp_path / "A"})
    sweep = ("mpirun", "-n", "2", "dgpe", "sweep", config, "--out", tmp_path / "out", "--parameter", "evolution.frames")
    done = shell(*sweep, "--values", "1,2", "--set", f"run.start_from={tmp_path / 'A'}")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(dgpe.load(tmp_path / "out" / "001").density(POINTS), alone.density(POINTS), atol=1e-4)
    other = shell(*sweep, "--values", "1,2", "--set", f"run.start_from={tmp_path / 'B'}")
    assert other.returncode == 2 and "started from another state" in other.stderr, other.stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dimension": 2}, "dimension has no meaning in time"),
        ({"odd": ["x"]}, "only prepares the first state"),
        ({"mixture": {"populations": [1, 2]}}, "populations has no meaning in time"),
        ({"beta": [[1, 0], [0, 1]]}, r"2 component\(s\) in place of 1"),
        ({"beta": "1/(t - 1)"}, "beta is not finite at t = 1"),
        ({"beta": "1/(t - 0.77777)"}, "beta is not finite at t = 0.7778"),
        ({"potential": "x^2*sqrt(1.5 - t)"}, "not finite at t = 1.5"),
        ({"potential": "log(x + 10 - t)"}, "potential is nan"),
        ({"beta": "sin(t"}, "expected '\\)'"),
        ({"beta": {"times": [0, 1], "values": [1]}}, "as many `values`"),
        ({"beta": {"times": [1, 0], "values": [1, 2]}}, "must increase"),
        ({"betta": 3}, "not a config key.*beta"),
        ({"atoms": 3}, "laboratory quantities"),
    ],
)
def test_a_change_without_a_meaning_is_refused_before_any_work(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        dgpe.evolve({"problem": LINE, "evolution": {"duration": 2, "changes": changes}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_refusals(whole, tmp_path, monkeypatch):
    for call, cause in [
        (lambda: dgpe.evolve({"problem": LINE}), r"no \[evolution\]"),
        (lambda: dgpe.evolve({"problem": LINE, "evolution": {"duration": "2 ms"}}), "needs laboratory units"),
        (lambda: dgpe.evolve(with_value(SHAKEN, "problem.dimension", 4)), "dimension ≤ 3"),
        (lambda: dgpe.modes(whole), "not stationary"),
        (lambda: dgpe.refine({"problem": LINE}, whole), "holds a run of `dgpe evolve`"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**6))
    with pytest.raises(InputError, match=r"evolution\.frames is too many"):
        dgpe.evolve(with_value(SHAKEN, "evolution.frames", 1000), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["all.h5", "last.npz"])
def test_an_export_without_room_is_a_clear_error_and_keeps_the_older_file(plane, tmp_path, name):
    (tmp_path / name).write_text("older")
    done = shell("sh", "-c", 'ulimit -f 20; exec dgpe export "$0" --out "$1"', plane, tmp_path / name)
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "older"}


def test_the_frames_go_into_hdf5_a_vtk_series_a_sheet_and_a_film(plane, whole, tmp_path):
    export_run(plane, tmp_path / "all.h5", "12", None, [], 0, 0)
    with h5py.File(tmp_path / "all.h5") as file:
        points = np.stack(np.meshgrid(file["x"], file["y"], indexing="ij"), axis=-1)
        np.testing.assert_allclose(file["psi"], all_frames(plane, points), atol=1e-12)
        assert file["time"][:] == pytest.approx([0, 0.1, 0.2, 0.3]) and file["density"].shape == (4, 12, 12)
    (index,) = export_run(plane, tmp_path / "all.vtk", "12", None, [], 0, 0)
    files = json.loads(index.read_text())["files"]
    assert len({(tmp_path / entry["name"]).read_bytes() for entry in files}) == 4 and files[-1]["time"] == 0.3
    for folder, frames in ((plane, 4), (whole, 5)):
        assert Image.open(plot_runs([folder], tmp_path / "film.gif")).n_frames == frames
        assert Image.open(plot_runs([folder], tmp_path / "sheet.png")).width > 1000

"""`dgpe modes` as a run: its sources, resuming, devices, refusals and views."""

import csv

import jax
import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs import solve
from dgpe.runs.adapters.modes import ModesAdapter
from dgpe.runs.sweeps.sweep import run_sweep
from dgpe.views.sweep_plot import plot_sweep
from tests.runs.test_grid_runs import stopping_at
from tests.support import Listener, run_here, shell, tiny, write_config

VORTEX = {"dimension": 2, "beta": 8, "potential": "r^2/2", "domain": [-6, 6], "winding": 1}
SMALL = {"problem": VORTEX, "modes": {"count": 3, "tolerance": 1e-4}, "refine": {"tolerance": 1e-6}}
LINE = {"dimension": 1, "beta": 10.0, "potential": "x^2/2", "domain": [-7, 7]}


def modes_here(settings, out, listener=None, devices=1):
    listener = listener or Listener()
    request = solve.modes_request(settings, (), out, run_code=False)
    mesh = make_mesh(jax.devices()[:devices])
    adapter = ModesAdapter()
    adapter.always_uses_jax = devices > 1
    return solve.run(request, out, listener.stop, listener, mesh=mesh, adapter=adapter)


def frequencies(folder):
    return np.array([mode.frequency.value for mode in dgpe.load(folder).modes])


def assert_same_modes(folder, expected):
    """Each mode of a vortex has its own m, and so is unique up to its phase."""
    points = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    found, expected = (sorted(dgpe.load(one).modes, key=lambda mode: mode.symmetry["m"]) for one in (folder, expected))
    for one, other in zip(found, expected, strict=True):
        assert one.frequency.value == pytest.approx(other.frequency.value, abs=1e-4)
        np.testing.assert_allclose(np.abs(one.u(points)), np.abs(other.u(points)), atol=1e-2)
        np.testing.assert_allclose(np.abs(one.v(points)), np.abs(other.v(points)), atol=1e-2)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert modes_here(SMALL, folder).status == "converged"
    return folder


def test_a_run_that_is_stopped_again_and_again_finds_the_same_modes(whole, tmp_path):
    for step in range(2, 1000, 7):
        if modes_here(SMALL, tmp_path, stopping_at(step)).status != "interrupted":
            break
    assert step > 30 and dgpe.load(tmp_path).stability == "energetically unstable"
    assert_same_modes(tmp_path, whole)


def test_a_finished_run_goes_on_to_more_modes(tmp_path):
    first = modes_here({"problem": LINE, "modes": {"count": 2}}, tmp_path)
    lowest = frequencies(tmp_path)
    listener = Listener()
    modes_here({"problem": LINE, "modes": {"count": 6}}, tmp_path, listener)
    assert listener.heard(f"Resuming from step {first.steps}") and len(frequencies(tmp_path)) == 6
    np.testing.assert_allclose(frequencies(tmp_path)[:2], lowest, atol=1e-6)


@pytest.mark.slow
def test_slabs_give_the_same_modes_and_resume_on_one_device(whole, tmp_path, monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")
    stop = dgpe.load(whole).steps - 3
    assert modes_here(SMALL, tmp_path, stopping_at(stop), devices=3).status == "interrupted"
    assert len(list((tmp_path / "checkpoints" / f"{stop}.blocks").glob("modes-block.*"))) == 3
    modes_here(SMALL, tmp_path)
    assert_same_modes(tmp_path, whole)


@pytest.mark.slow
@pytest.mark.parametrize("slabs_above", ["0", ""])
def test_two_ranks_find_the_same_modes(whole, tmp_path, monkeypatch, slabs_above):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", slabs_above)
    config = write_config(tmp_path / "c.toml", SMALL)
    done = shell("mpirun", "-n", "2", "dgpe", "modes", config, "--out", tmp_path / "run")
    assert done.returncode == 0 and "energetically unstable" in done.stdout, done.stderr
    assert_same_modes(tmp_path / "run", whole)


def test_the_run_of_either_engine_gives_the_state(tmp_path):
    dgpe.refine({"problem": LINE}, tmp_path / "grid")
    run_here(tiny(), tmp_path / "network")
    for source in ("grid", "network"):
        kohn = dgpe.modes(tmp_path / source).modes[0]
        assert kohn.frequency.value == pytest.approx(1, abs=1e-6) and kohn.symmetry == {"x": -1}


def test_refusals_name_their_cause(tmp_path):
    run_here({"problem": LINE, "run": {"engine": "grid", "max_steps": 1}}, tmp_path / "early")
    for source, cause in [
        (tmp_path / "early", "not stationary"),
        ({"problem": LINE, "run": {"engine": "grid", "max_steps": 2}}, "not stationary.*run.max_steps"),
        ({"problem": LINE | {"dimension": 4, "potential": "r^2/2"}}, "dimension ≤ 3"),
        ({"problem": LINE, "modes": {"count": 10**6}}, "modes.count = 1000000 is too many"),
    ]:
        with pytest.raises(InputError, match=cause):
            dgpe.modes(source)


def test_exports_hold_u_and_v_and_the_command_line_draws_them(whole, tmp_path):
    done = shell("dgpe", "export", whole, "--out", tmp_path / "modes.npz", "--points", "24")
    assert done.returncode == 0, done.stderr
    data = np.load(tmp_path / "modes.npz")
    points = np.stack(np.meshgrid(data["x"], data["y"], indexing="ij"), axis=-1)
    for number, mode in enumerate(dgpe.load(whole).modes):
        np.testing.assert_allclose([data["u"][number], data["v"][number]], [mode.u(points), mode.v(points)], atol=1e-12)
        assert data["frequency"][number] == mode.frequency.value
    assert shell("dgpe", "export", whole, "--out", tmp_path / "modes.vtk").returncode == 0
    assert b"v2_real" in (tmp_path / "modes.vtk").read_bytes()
    assert shell("dgpe", "plot", whole, "--out", tmp_path / "modes.png").returncode == 0


def test_a_sweep_shows_a_mode_going_soft(tmp_path, monkeypatch):
    """On a ring, the longest spin wave has ω² = ε(ε + 2n(g − g₁₂)), with the density n = 1/8 of each component."""
    monkeypatch.setattr("dgpe.parallel.devices.mesh.make_mesh", lambda _: make_mesh(jax.devices()[:1]))
    ring = {"dimension": 1, "beta": [[9, 0], [0, 9]], "potential": "0", "domain": [0, 4], "boundary": "periodic"}
    config = write_config(tmp_path / "c.toml", {"problem": ring, "modes": {"count": 2}})
    listener = Listener()
    values = "[[9,3],[3,9]],[[9,13],[13,9]]"
    run_sweep(config, [], "problem.beta", values, tmp_path / "out", False, listener.stop, listener, plot_sweep)
    rows = list(csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines()))
    kinetic = np.pi**2 / 8
    exact = [np.sqrt(kinetic * (kinetic + (9 - between) / 4)) for between in (3, 13)]
    assert [float(row["frequency_0"]) for row in rows] == pytest.approx(exact, abs=1e-6)
    assert (tmp_path / "out" / "sweep.png").exists()

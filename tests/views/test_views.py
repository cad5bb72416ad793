import re
import shutil

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import dgpe
from dgpe.model.report import Estimate, Report
from dgpe.runs.sweep import _table
from dgpe.store.result import Result
from dgpe.views.export import export_run
from dgpe.views.panels import Pictures, Shown
from dgpe.views.sheet import plot_runs
from tests.support import ROOT

OMEGAS = np.array([1, 2, 3])


@pytest.fixture(scope="module")
def oscillator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "_costs $\\oops{ $"
    problem = {"dimension": 3, "beta": 0, "potential": "(x^2 + 4*y^2 + 9*z^2)/2", "domain": [-5, 5]}
    dgpe.refine({"problem": problem}, folder)
    return folder


def exact(*coordinates):
    grid = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
    return np.prod((OMEGAS / np.pi) ** 0.25 * np.exp(-OMEGAS * grid**2 / 2), axis=-1).squeeze()


def test_hdf5_holds_the_grid_and_samples(oscillator, tmp_path):
    export_run(oscillator, tmp_path / "a.h5", "10,12,14", None, [], 500, 0)
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_allclose(file["psi"], exact(file["x"], file["y"], file["z"]), atol=1e-5)
        assert file["samples"][:].var(axis=0) == pytest.approx(0.5 / OMEGAS, rel=4 * np.sqrt(2 / 500))
        assert file.attrs["energy"] == pytest.approx(3)


def test_npz_holds_a_slice(oscillator, tmp_path):
    export_run(oscillator, tmp_path / "a.npz", "16", None, ["y=0.5"], 0, 0)
    with np.load(tmp_path / "a.npz") as file:
        np.testing.assert_allclose(file["psi"], exact(file["x"], [0.5], file["z"]), atol=1e-5)


def test_vtk_runs_through_x_fastest(oscillator, tmp_path):
    export_run(oscillator, tmp_path / "a.vtk", "4,6,8", None, [], 0, 0)
    data = (tmp_path / "a.vtk").read_bytes()

    def block(header, count):
        return np.frombuffer(data, ">f8", count, re.search(header, data).end())

    axes = [block(b"%c_COORDINATES %d double\n" % (letter, count), count) for letter, count in zip(b"XYZ", (4, 6, 8))]
    assert b"DIMENSIONS 4 6 8" in data
    np.testing.assert_allclose(block(b"psi double 1\nLOOKUP_TABLE default\n", 192), exact(*axes).ravel("F"), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "points", "axes", "at", "message"),
    [
        ("a.txt", None, None, [], "must end in"),
        ("a.h5", "9999", None, [], "limit"),
        ("a.h5", None, "x,w", [], "no axis 'w'"),
        ("a.h5", None, None, ["z=9"], "runs from"),
    ],
)
def test_bad_export_requests(oscillator, tmp_path, name, points, axes, at, message):
    with pytest.raises(dgpe.InputError, match=message):
        export_run(oscillator, tmp_path / name, points, axes, at, 0, 0)


@pytest.mark.filterwarnings("ignore:.*has not converged")
def test_sheets_are_drawn_whatever_the_runs_are_called(oscillator, tmp_path):
    picture = imread(plot_runs([oscillator, oscillator], tmp_path / "a.png"))
    assert (picture[:, :, :3].max(axis=2) < 0.1).mean() > 0.05, "the maps are missing"
    network = shutil.copytree(ROOT / "tests" / "data" / "format-1", tmp_path / "network")
    assert plot_runs([network], tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(dgpe.InputError, match="differ in dimension"):
        plot_runs([network, oscillator], tmp_path / "b.png")


@pytest.fixture(scope="module")
def spinning(tmp_path_factory):
    """Two components without interaction, each with one quantum of circulation."""
    folder, mixture = tmp_path_factory.mktemp("spinning"), {"populations": [3, 1]}
    problem = {"dimension": 2, "beta": [[0, 0], [0, 0]], "potential": "r^2/2", "domain": [-6, 6], "winding": 1}
    dgpe.refine({"problem": problem | {"mixture": mixture}}, folder)
    return folder


def test_exports_carry_complex_components_and_serve_as_a_guess(spinning, tmp_path):
    export_run(spinning, tmp_path / "a.npz", "48,40", None, [], 0, 0)
    with np.load(tmp_path / "a.npz") as file:
        z = file["x"][:, None] + 1j * file["y"]
        expected = (z * np.exp(-(np.abs(z) ** 2) / 2) / np.pi**0.5)[..., None] * np.sqrt([0.75, 0.25])
        np.testing.assert_allclose(file["psi"] * expected[30, 20] / file["psi"][30, 20], expected, atol=1e-5)
        np.testing.assert_allclose(file["density"], (np.abs(expected) ** 2).sum(axis=-1), atol=1e-5)
    export_run(spinning, tmp_path / "a.vtk", "8", None, [], 0, 0)
    assert (
        re.findall(rb"SCALARS (\w+)", (tmp_path / "a.vtk").read_bytes())[-5:]
        == b"psi_1_real psi_1_imag psi_1_phase density_1 density".split()
    )
    ring = {"dimension": 2, "beta": [[300, 0], [0, 300]], "potential": "20*(r - 3)^2", "domain": [-6, 6]}
    current = dgpe.refine({"problem": ring, "refine": {"tolerance": 1e-5}, "run": {"guess": str(tmp_path / "a.npz")}})
    assert current.angular_momentum.value == pytest.approx(1, abs=1e-3)


def test_a_complex_mixture_shows_components_phases_and_spin(spinning, tmp_path):
    solution, figure = dgpe.load(spinning), Figure()
    titles = []
    for panel in Pictures([Shown("", solution, solution.sample(500), 1.0)], "").panels():
        panel(axes := figure.add_subplot())
        titles.append(axes.get_title())
    assert {"Density, component 1", "Phase, component 0; winding 1", "Spin density σz"} <= set(titles)
    assert imread(plot_runs([spinning], tmp_path / "a.png")).shape[0] > 1000


def test_text_in_a_sweep_table_is_no_spreadsheet_formula():
    result = Result("converged", "", 3, 1.0, report=Report({"energy": Estimate(-2.5, 0.1)}))
    assert [line[:22] for line in _table("k", [("=1+x", result), (-1, result)]).split("\n")[1:3]] == [
        "'=1+x,converged,3,-2.5",
        "-1,converged,3,-2.5,0.",
    ]

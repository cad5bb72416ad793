import itertools
import shutil

import h5py
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkDataSetReader

import dgpe
from dgpe.config.files import read_config
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Report
from dgpe.runs.sweeps.points import Points
from dgpe.runs.sweeps.table import table
from dgpe.store.result import Result
from dgpe.views.export import export_run
from dgpe.views.figures import figure_file
from dgpe.views.panels import density_cut, panels_of
from dgpe.views.sheet import draw_sheet, plot_runs, scene_of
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


def read_vtk(path):
    """With the reader's default settings. Returns the data set, and its arrays by name."""
    reader = vtkDataSetReader()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    arrays = {data.GetArrayName(index): vtk_to_numpy(data.GetArray(index)) for index in range(data.GetNumberOfArrays())}
    return reader.GetOutput(), arrays


def test_vtks_own_reader_finds_every_field_and_a_cell_for_each_sample(oscillator, tmp_path):
    export_run(oscillator, tmp_path / "a.vtk", "4,6,8", None, [], 300, 0)
    grid, arrays = read_vtk(tmp_path / "a.vtk")
    axes = [vtk_to_numpy(line) for line in (grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates())]
    np.testing.assert_allclose(arrays["psi"], exact(*axes).ravel("F"), atol=1e-5)
    np.testing.assert_allclose(arrays["density"], arrays["psi"] ** 2)
    samples = read_vtk(tmp_path / "a.samples.vtk")[0]
    assert samples.GetNumberOfCells() == 300 and samples.GetCell(299).GetPointId(0) == 299
    np.testing.assert_array_equal(vtk_to_numpy(samples.GetPoints().GetData()), dgpe.load(oscillator).sample(300))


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
    assert list(read_vtk(tmp_path / "a.vtk")[1])[-5:] == [
        "psi_1_real",
        "psi_1_imag",
        "psi_1_phase",
        "density_1",
        "density",
    ]
    ring = {"dimension": 2, "beta": [[300, 0], [0, 300]], "potential": "20*(r - 3)^2", "domain": [-6, 6]}
    current = dgpe.refine({"problem": ring, "refine": {"tolerance": 1e-5}, "run": {"guess": str(tmp_path / "a.npz")}})
    assert current.angular_momentum.value == pytest.approx(1, abs=1e-3)


def titles_of(*folders):
    figure = Figure()
    titles = []
    for panel in panels_of(scene_of(list(map(dgpe.load, folders)))):
        panel(axes := figure.add_subplot())
        titles.append(axes.get_title())
    return titles


def test_a_complex_mixture_shows_components_phases_and_spin(spinning, tmp_path):
    assert {"Density, component 1", "Phase, component 0; winding 1", "Spin density σz"} <= set(titles_of(spinning))
    assert imread(plot_runs([spinning], tmp_path / "a.png")).shape[0] > 1000


@pytest.fixture(scope="module")
def two_species(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_species")
    problem = {"dimension": 2, "species": ["Na-23", "Rb-87"], "atoms": [3000, 1000]}
    problem |= {"scattering_length": [["54.5 a0", "76 a0"], ["76 a0", "100.4 a0"]]}
    problem |= {"trap_frequencies": [["30 Hz", "40 Hz", "3 kHz"], ["25 Hz", "35 Hz", "2.5 kHz"]]}
    dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-5}, "run": {"starts": 1}}, folder)
    return folder


def test_species_have_their_names_and_no_spin(two_species):
    titles = titles_of(two_species)
    assert {"Density, Na-23", "Density, Rb-87"} <= set(titles) and not any("Spin" in title for title in titles)


def test_no_label_is_clipped_or_runs_into_another_panel(two_species, tmp_path):
    dgpe.refine(read_config(ROOT / "configs" / "spinor.toml", ["run.starts=1", "refine.tolerance=1e-5"])[0], tmp_path)
    for folder in (two_species, tmp_path):
        with figure_file(tmp_path / "a.png", 12, 7) as figure:
            draw_sheet(figure, scene_of([dgpe.load(folder)]))
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            boxes = [axes.get_tightbbox(canvas.get_renderer()) for axes in figure.axes]
        assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
        assert not any(first.padded(-1).overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_every_curve_of_an_overlay_has_a_colour_and_an_entry_of_its_own(spinning, tmp_path):
    dgpe.refine({"problem": {"dimension": 2, "beta": 5, "potential": "r^2/2", "domain": [-6, 6]}}, tmp_path / "other")
    density_cut(scene_of([dgpe.load(spinning), dgpe.load(tmp_path / "other")]), axes := Figure().add_subplot())
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert len({line.get_color() for line in axes.lines}) == len(set(labels)) == 3 and labels[2].endswith("other")


@pytest.mark.parametrize(
    ("along", "across", "title"), [("y", "x", "at x = 0"), ("(x + y)/sqrt(2)", "(x - y)/sqrt(2)", "along")]
)
def test_the_cut_runs_along_a_row_of_droplets_whose_centre_is_empty(tmp_path, along, across, title):
    row = f"8*({across})^2 + ({along})^2/8 + 12*cos(2*{along})"
    dgpe.refine({"problem": {"dimension": 2, "beta": 60, "potential": row, "domain": [-8, 8]}}, tmp_path)
    density_cut(scene_of([dgpe.load(tmp_path)]), axes := Figure().add_subplot())
    density = axes.lines[0].get_ydata()
    is_peak = (density[1:-1] > density[2:]) & (density[1:-1] > density[:-2]) & (density[1:-1] > 0.2 * density.max())
    assert is_peak.sum() == 4 and density.max() > 0.9 * dgpe.load(tmp_path).peak_density.value
    assert title in axes.get_title()


def test_the_plot_of_a_ring_gives_its_circulation(tmp_path):
    ring = {"dimension": 2, "beta": 100, "potential": "4*(r - 6)^2", "domain": [-10, 10], "winding": 3}
    dgpe.refine({"problem": ring, "refine": {"tolerance": 1e-5}}, tmp_path)
    assert "Phase\ncirculation 3 round a hole; vortices 0" in titles_of(tmp_path)


def test_text_in_a_sweep_table_is_no_spreadsheet_formula():
    result = Result("converged", "", 3, 1.0, report=Report({"energy": Estimate(-2.5, 0.1)}))
    assert [
        line[:22] for line in table(Points({"k": ["=1+x", -1]}), {(0,): result, (1,): result}).split("\n")[1:3]
    ] == [
        "'=1+x,converged,3,-2.5",
        "-1,converged,3,-2.5,0.",
    ]


def labels_of(figure):
    return [axes.get_ylabel() for axes in figure.get_axes()]


def test_a_motion_on_a_line_has_a_map_and_its_observables_in_place_of_flat_curves():
    problem = {"dimension": 1, "beta": 0, "potential": "(x - 1)^2/2", "domain": [-8, 8]}
    evolution = {"duration": np.pi, "frames": 6, "changes": {"potential": "x^2/2"}}
    figure = dgpe.evolve({"problem": problem, "evolution": evolution, "observables": {"right": "x > 0"}}).plot()
    assert {"right", "centre of mass"} <= set(labels_of(figure)) and "rms size" not in labels_of(figure)
    assert "constant:  energy 1;  rms size 0.70711" in figure.get_suptitle()
    (mesh,) = next(axes for axes in figure.get_axes() if axes.get_ylabel() == "x").collections
    places = mesh.get_coordinates()[mesh.get_array().argmax(axis=0), 0, 1]
    np.testing.assert_allclose(places, np.cos(np.linspace(0, np.pi, 7)), atol=0.03)


def test_frames_in_a_plane_mark_each_vortex_and_those_in_space_say_what_they_sum():
    problem = {"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-6, 6]}
    evolution = {"duration": 0.01, "frames": 1, "tolerance": 1e-2, "initial": "(x - 1 + i*y)*(x + 1 - i*y)*exp(-r^2/4)"}
    figure = dgpe.evolve({"problem": problem, "evolution": evolution}).plot()
    vortices, antivortices = (line.get_xydata() for line in figure.get_axes()[0].lines)
    np.testing.assert_allclose([vortices, antivortices], [[[1, 0]], [[-1, 0]]], atol=0.06)
    assert {"density", "phase"} <= set(labels_of(figure))
    ball = {"problem": problem | {"dimension": 3}, "evolution": evolution | {"initial": "exp(-r^2/2)"}}
    assert "column density along z" in labels_of(dgpe.evolve(ball).plot())

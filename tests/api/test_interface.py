"""The Python interface: callbacks and progress, arrays and solutions as input, datasets, plots and sweeps."""

import doctest
import gc
import inspect
import io
import pickle
import shutil
import sys
import tempfile
from importlib import import_module

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import dgpe
from dgpe import InputError
from dgpe.progress import Progress
from dgpe.runs.evaluate import evaluate
from dgpe.runs.results.parts import Frame, Mode
from tests.support import shell, tiny

LINE = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}
PLANE = {"dimension": 2, "beta": 0, "potential": "x^2/2 + 2*y^2", "domain": [[-7, 7], [-5, 5]]}
RUBIDIUM = {"dimension": 1, "species": "Rb-87", "atoms": 10, "scattering_length": "0 a0"}
RUBIDIUM |= {"trap_frequencies": ["30 Hz", "2 kHz", "2 kHz"]}
OSCILLATOR_LENGTH_UM = 1.968932  # √(ħ/mω)
ON_GRID = {"run": {"engine": "grid"}}
X = np.linspace(-7, 7, 71)
Y = np.linspace(-5, 5, 41)
V = X[:, None] ** 2 / 2 + 2 * Y**2
METHODS = ("psi", "log_psi", "density", "expect", "marginal", "sample", "evaluate", "plot", "export", "to_xarray")
PUBLIC = {name: getattr(dgpe, name) for name in dgpe.__all__} | {name: getattr(dgpe.Solution, name) for name in METHODS}
PUBLIC |= {method.__qualname__: method for method in (Mode.u, Mode.v, Frame.psi, Frame.density)}
PUBLIC |= {method.__qualname__: method for method in (Frame.expect, Frame.marginal, Frame.sample)}


@pytest.fixture(scope="module")
def oscillator():
    return dgpe.refine({"problem": LINE})


@pytest.fixture(scope="module")
def names_of_examples(oscillator):
    frame = dgpe.evolve({"problem": LINE, "evolution": {"duration": 1, "frames": 1}}).frames[1]
    return {"dgpe": dgpe, "np": np, "solution": oscillator, "mode": dgpe.modes(oscillator).modes[0], "frame": frame}


@pytest.mark.filterwarnings("ignore:With this much attraction")
@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_documented_with_an_example_that_runs(name, names_of_examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(PUBLIC[name]):
        arguments = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
        assert all(f"    {argument}: " in text for argument in arguments) and "Returns:" in text and "Raises:" in text
    test = doctest.DocTestParser().get_doctest(text, dict(names_of_examples), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_dir_lists_the_interface_and_a_small_solve_imports_nothing_heavy():
    assert [name for name in dir(dgpe) if not name.startswith("__")] == sorted(dgpe.__all__)
    code = f"import sys, dgpe; assert 'numpy' not in sys.modules; dgpe.sweep; dgpe.refine({{'problem': {LINE}}})"
    done = shell(sys.executable, "-c", code + "; print({'jax', 'xarray', 'matplotlib', 'rich'} & set(sys.modules))")
    assert (done.stdout, done.stderr) == ("set()\n", "")


@pytest.mark.parametrize(
    ("function", "config"),
    [(dgpe.solve, tiny(run={"max_steps": 3})), (dgpe.refine, {"problem": LINE}), (dgpe.modes, {"problem": LINE})],
)
@pytest.mark.filterwarnings("ignore")
def test_a_callback_gets_each_row_of_the_history(function, config):
    rows = []
    solution = function(config, callback=rows.append)
    assert [row["step"] for row in rows] == list(range(1, solution.steps + 1))
    np.testing.assert_array_equal([row["energy"] for row in rows], solution.history["energy"])


def test_an_exception_in_a_callback_ends_the_run_and_frees_its_folder(tmp_path):
    config = {"problem": LINE, "evolution": {"duration": 1, "frames": 4}}

    def fail(figures):
        if figures.get("time", 0) > 0.4:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        dgpe.evolve(config, tmp_path, callback=fail)
    assert dgpe.evolve(config, tmp_path).history["time"] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    with pytest.raises(InputError, match="callback must be a function"):
        dgpe.refine({"problem": LINE}, callback=[])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("progress", [True, False])
def test_a_terminal_shows_a_bar_and_the_quicker_engine_unless_that_is_turned_off(progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    solution = dgpe.solve(tiny(run={"max_steps": 3}), progress=progress)
    shown = terminal.getvalue()
    assert shown.count("the grid is quicker") == ("━" in shown) == bool(shown) == progress
    assert (solution.status, solution.reason) == ("max_steps", "run.max_steps = 3 was reached")
    assert "not converged: run.max_steps = 3 was reached" in repr(solution)


@pytest.mark.slow
def test_a_notebook_shows_a_bar_a_table_and_a_figure():
    manager, client = import_module("jupyter_client.manager").start_new_kernel()
    messages = []
    try:
        for code in (f"import dgpe; solution = dgpe.refine({{'problem': {LINE}}}); solution", "solution.plot()"):
            assert (
                client.execute_interactive(code, output_hook=messages.append, timeout=200)["content"]["status"] == "ok"
            )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    shown = [message["content"].get("data", {}) for message in messages]
    pages = "".join(data.get("text/html", "") for data in shown)
    assert "<progress" in pages and "<table>" in pages and sum("image/png" in data for data in shown) == 1


@pytest.mark.parametrize(
    "table",
    [V, {"x": X[::-1], "y": Y, "V": V[::-1]}, xarray.DataArray(V.T, {"y": Y, "x": X}), xarray.DataArray(V)],
    ids=["array", "mapping", "transposed", "unnamed"],
)
def test_a_table_may_be_an_array(table):
    config = dgpe.Config(problem=PLANE | {"potential": {"table": table}})
    solution = dgpe.refine(config)
    assert [size.value**2 for size in solution.rms_size] == pytest.approx([0.5, 0.25], rel=1e-6)


def test_the_units_of_an_array_count():
    x = np.linspace(-20e3, 20e3, 101)
    slope = xarray.DataArray(5e-3 * x, {"x": ("x", x, {"units": "nm"})}, attrs={"units": "Hz"})
    solution = dgpe.refine({"problem": RUBIDIUM | {"potential": {"table": slope}}})
    data = solution.to_xarray()
    assert float((data.x * data.density).integrate("x")) == pytest.approx(-5 * OSCILLATOR_LENGTH_UM**2 / 30, rel=1e-5)


def test_a_run_keeps_its_arrays_and_refuses_others(tmp_path):
    config = {"problem": PLANE | {"potential": {"table": V}}, "run": {"guess": np.exp(-V)}}
    first = dgpe.refine(config, tmp_path)
    assert dgpe.refine(config, tmp_path).energy == first.energy == dgpe.refine(tmp_path / "config.toml").energy
    for key, other in (("problem.potential.table", 2 * V), ("run.guess", np.exp(-2 * V))):
        with pytest.raises(InputError, match="started with other settings"):
            dgpe.refine(config, tmp_path, overrides={key: other})


@pytest.mark.parametrize("side", [-1, 1])
def test_a_guess_as_an_array_chooses_the_well(side):
    wells = {"dimension": 1, "beta": -3, "potential": "(x^2 - 9)^2/20", "domain": [-7, 7]}
    solution = dgpe.refine({"problem": wells, "run": {"guess": np.exp(-((X - 3 * side) ** 2))}})
    assert solution.density([3 * side]) > 100 * solution.density([-3 * side])


def test_a_first_state_as_an_array_is_taken_as_it_is():
    ring = {"dimension": 1, "beta": [[0, 0], [0, 0]], "potential": "0", "domain": [-7, 7], "boundary": "periodic"}
    waves = [np.exp(2j * np.pi * X / 14) + 2, np.ones_like(X)]
    for initial in (waves, {"x": X[:-1], "psi": np.stack(waves, axis=-1)[:-1]}):
        solution = dgpe.evolve({"problem": ring, "evolution": {"duration": 0.1, "frames": 1, "initial": initial}})
        np.testing.assert_allclose(solution.frames[0].psi(X[:, None]).T * np.sqrt(6 * 14), waves, atol=1e-7)
    with pytest.raises(InputError, match="differs between the two ends"):
        dgpe.evolve({"problem": ring, "evolution": {"duration": 0.1, "initial": waves[0][:-1]}})


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("problem.potential", {"table": V[0]}, r"shape \(41,\), but needs an axis for each of x, y"),
        ("problem.potential", {"table": V * np.nan}, "finite numbers"),
        ("problem.potential", {"table": V + 1j}, "real numbers"),
        ("problem.potential", {"table": {"x": X, "V": V}}, "coordinates for all"),
        ("problem.potential", {"table": {"x": Y, "y": X, "V": V}}, "x must be 71 distinct"),
        ("problem.potential", {"table": {"x": X, "y": Y}}, "under `V` or `psi`"),
        ("run.guess", 0 * V, "not zero"),
        ("run.guess", np.ones((5, 5, 3)), "3 components"),
        ("run.guess", xarray.DataArray(V, dims=["a", "b"]), "has the axes a, b"),
        ("run.guess", xarray.DataArray(V, {"x": ("x", X, {"units": "um"}), "y": Y}), "laboratory units"),
        ("beta", 3, "Write its section too"),
    ],
)
def test_an_unsuitable_array_is_refused(key, value, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        dgpe.refine({"problem": PLANE}, tmp_path / "out", overrides={key: value})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("potential", ["x^2/2", {"table": X**2 / 2}, lambda r: r[0] ** 2 / 2], ids=type)
def test_a_solution_serves_as_a_run_directory_though_it_has_none(potential, tmp_path):
    problem = LINE | {"beta": 5, "potential": potential, "domain": [-7, 7]}
    state = dgpe.refine({"problem": problem}, tmp_path / "gone")
    shutil.rmtree(tmp_path / "gone")
    spectrum = dgpe.modes(state, tmp_path / "modes", overrides={"modes.count": 1})
    assert spectrum.modes[0].frequency.value == pytest.approx(1, abs=1e-5)
    assert dgpe.refine(spectrum).energy.value == pytest.approx(state.energy.value, rel=1e-9)
    moved = {"problem": LINE | {"potential": "2*x^2"}, "evolution": {"duration": 0.1, "frames": 1}}
    motion = dgpe.evolve(moved | {"run": {"start_from": state}})
    np.testing.assert_allclose(motion.frames[0].density(X[:, None]), state.density(X[:, None]), atol=1e-6)
    assert dgpe.load(state) is state and pickle.loads(pickle.dumps(state)).psi([0.3]) == state.psi([0.3])
    with pytest.raises(InputError, match=r"run\.start_from"):
        dgpe.refine({"problem": problem, "run": {"guess": state}})


@pytest.mark.filterwarnings("ignore")
def test_a_network_goes_on_from_a_solution():
    first = dgpe.solve(tiny())
    second = dgpe.solve(tiny(run={"start_from": first, "max_steps": 0}))
    np.testing.assert_allclose(second.density(X[:, None]), first.density(X[:, None]), rtol=1e-3, atol=1e-6)
    assert float(first.to_xarray().density.integrate("x")) == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_solution_is_evaluated_as_its_folder_would_be(oscillator, tmp_path):
    first = dgpe.solve(tiny(), tmp_path / "run")
    again = first.evaluate(np.int64(2**15), seed=3)
    assert dgpe.load(tmp_path / "run").energy == first.energy != again.energy
    assert again.energy == evaluate(tmp_path / "run", 2**15, 3, False, Progress()).report.estimates["energy"]
    assert again.psi([0.3]) == dgpe.load(tmp_path / "run").psi([0.3]) and again.steps == first.steps
    for solution, samples, cause in [(oscillator, None, "grid solution"), (first, 1e5, "whole"), (first, 9, "4096")]:
        with pytest.raises(InputError, match=cause):
            solution.evaluate(samples)


def test_no_temporary_file_outlives_its_solution(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    motion = dgpe.evolve({"problem": LINE, "evolution": {"duration": 0.1, "frames": 1, "initial": np.exp(-(X**2))}})
    gc.collect()
    assert motion.frames[1].density([0]) > 0 and len(list(tmp_path.iterdir())) == 1
    del motion
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_datasets_have_laboratory_units_and_an_axis_for_time_or_the_mode():
    spectrum = dgpe.modes({"problem": RUBIDIUM, "modes": {"count": 2}})
    data = spectrum.to_xarray()
    length = OSCILLATOR_LENGTH_UM
    np.testing.assert_allclose(data.density, np.exp(-((data.x / length) ** 2)) / (np.pi**0.5 * length), atol=1e-6)
    np.testing.assert_allclose(abs(data.u.sel(mode=0)), abs(2**0.5 * data.x / length * data.psi), atol=1e-4)
    assert data.frequency.values == pytest.approx([30, 60]) and data.density_change.dims == ("mode", "x")
    assert [data[name].units for name in ("x", "psi", "density", "frequency")] == ["um", "um^-0.5", "um^-1", "Hz"]

    again = {"duration": "10 ms", "frames": 5, "initial": data.psi, "imprint": "exp(i*x)"}
    motion = dgpe.evolve({"problem": RUBIDIUM, "evolution": again}).to_xarray()
    assert motion.psi.dims == ("time", "x") and motion.time.units == "ms"
    swing = length * np.sin(2 * np.pi * 0.03 * np.arange(0, 11, 2))
    np.testing.assert_allclose([motion.center_x, (motion.x * motion.density).integrate("x")], [swing] * 2, atol=1e-4)


def test_a_dataset_and_an_export_take_slices_and_components(tmp_path):
    mixture = PLANE | {"beta": [[0, 0], [0, 0]], "mixture": {"populations": [3, 1]}}
    solution = dgpe.refine({"problem": mixture})
    assert solution.to_xarray().psi.dims == ("x", "y", "component")
    line = solution.to_xarray(points=50, at={"x": 1.0})
    exact = np.exp(-1 - 2 * line.y.values**2) * 2**0.5 / np.pi
    np.testing.assert_allclose(line.psi**2, exact[:, None] * [0.75, 0.25], atol=1e-6)
    with np.load(solution.export(tmp_path / "line.npz", points=50, at={"x": 1.0})) as file:
        np.testing.assert_array_equal(file["psi"], line.psi)
    for options, cause in [
        ({"at": {"x": 9}}, "runs from -7 to 7"),
        ({"axes": ["q"]}, "no axis"),
        ({"points": 1.5}, "whole"),
    ]:
        with pytest.raises(InputError, match=cause):
            solution.to_xarray(**options)


def test_a_plot_is_a_figure_with_the_density_of_each_solution(oscillator):
    figure = oscillator.plot(dgpe.refine({"problem": LINE | {"potential": "8*x^2"}}))
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    peaks = [line.get_ydata().max() for line in figure.axes[0].lines[:2]]
    assert peaks == pytest.approx([np.pi**-0.5, 2 * np.pi**-0.5], rel=1e-2)


def test_a_sweep_gives_a_dataset_and_resumes(tmp_path):
    config = {"problem": LINE | {"potential": "w^2*x^2/2"}, "modes": {"count": 2}}
    results = dgpe.sweep(config, "problem.constants.w", np.array([1.0, 2.0]), tmp_path)
    assert (abs(results.energy - results.w / 2) < 3 * results.energy_error + 1e-14).all()
    np.testing.assert_allclose(results.frequency, [[1, 2], [2, 4]], atol=1e-5)
    assert list(results.stability) == ["stable"] * 2 and results.rms_size.dims == ("w", "axis")
    steps = []
    longer = dgpe.sweep(config, "problem.constants.w", range(1, 4), tmp_path, callback=steps.append)
    assert len(steps) == longer.steps[2] and len((tmp_path / "sweep.csv").read_text().splitlines()) == 4
    assert (longer.energy[:2] == results.energy).all() and (tmp_path / "sweep.png").exists()


def test_a_sweep_takes_quantities_and_keeps_its_axis_where_a_result_has_that_name():
    results = dgpe.sweep({"problem": RUBIDIUM} | ON_GRID, "problem.scattering_length", ["0 a0", "50 a0"])
    assert results.scattering_length.units == "a0" and results.energy_hz.units == "Hz"
    assert results.energy_hz.sel(scattering_length=0) == pytest.approx(15) and results.energy_hz[1] > 15.1
    pair = {"problem": LINE | {"beta": [[0, 0], [0, 0]]}, "run": {"starts": 1}}
    results = dgpe.sweep(pair, "problem.mixture.rabi", [1, 2])
    np.testing.assert_allclose(results.rabi_result, -results.rabi / 2, atol=1e-7)
    np.testing.assert_allclose(results.populations.sel(component=1), 0.5, atol=1e-4)


def test_a_sweep_names_an_entry_of_a_list_as_a_ramp_does():
    ideal = {"problem": RUBIDIUM | {"scattering_length": "0 a0"}} | ON_GRID
    results = dgpe.sweep(ideal, "problem.trap_frequencies.0", ["10 Hz", "24 Hz"])
    np.testing.assert_allclose(results.energy_hz, [5, 12], rtol=1e-8)
    np.testing.assert_array_equal(results.trap_frequencies_0, [10, 24])


def test_a_sweep_checks_all_values_first_and_marks_what_has_no_result():
    steps = []
    for values, cause in [([1, "much"], "problem.beta = 'much'"), ([], "1 to"), ("1,2", "must be a list")]:
        with pytest.raises(InputError, match=cause):
            dgpe.sweep({"problem": LINE} | ON_GRID, "problem.beta", values, callback=steps.append)
    assert not steps
    quintic = {"problem": LINE | {"local_energy": "-g*rho^3"}, "run": {"starts": 1}}
    with pytest.warns(UserWarning) as caught:
        results = dgpe.sweep(quintic, "problem.constants.g", [0, 30])
    assert any("g = 30 diverged" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    assert list(results.status) == ["converged", "diverged"] and np.isnan(results.energy[1])
    with pytest.warns(UserWarning, match="interrupted after 0 of 2"):
        paused = dgpe.sweep({"problem": LINE} | ON_GRID, "problem.beta", [1, 2], overrides={"run.max_seconds": 1e-9})
    assert list(paused.status) == ["interrupted"] * 2 and paused.energy.isnull().all()


ON_RANKS = f"""
import numpy as np, dgpe
x, y = np.linspace(-7, 7, 71), np.linspace(-5, 5, 41)
V = x[:, None] ** 2 / 2 + 2 * y**2
problem = {PLANE} | dict(potential=dict(table=V))
rows = []
state = dgpe.solve(dict(problem=problem, run=dict(engine="grid", guess=np.exp(-V))), callback=rows.append)
mode = dgpe.modes(state, overrides={{"modes.count": 1, "modes.tolerance": 1e-3}}).modes[0]
results = dgpe.sweep(dict(problem=problem, run=dict(engine="grid")), "problem.beta", [1, 0])
network = dgpe.solve({tiny()})
assert abs(network.evaluate(2**14).energy.value / network.energy.value - 1) < 1e-2
assert len(rows) == state.steps and state._result.processes == 2
np.testing.assert_allclose([state.energy.value, mode.frequency.value, results.energy[1]], [1.5, 1, 1.5], atol=1e-3)
"""


@pytest.mark.slow
def test_two_ranks_take_arrays_and_solutions_and_sweep_without_a_folder():
    done = shell("mpirun", "-n", "2", sys.executable, "-c", ON_RANKS)
    assert done.returncode == 0, done.stderr


FAILING_ON_ONE_RANK = f"""
import os, sys, dgpe
def callback(row):
    if os.environ["PMI_RANK"] == sys.argv[1]:
        raise KeyError("the caller's mistake")
dgpe.solve(dict(problem={LINE}, run=dict(engine="grid")), callback=callback)
"""


@pytest.mark.slow
@pytest.mark.parametrize("rank", "01")
def test_an_exception_on_one_rank_ends_all(rank):
    done = shell("mpirun", "-n", "2", sys.executable, "-c", FAILING_ON_ONE_RANK, rank)
    assert done.returncode and "the caller's mistake" in done.stderr and "ends all ranks" in done.stderr

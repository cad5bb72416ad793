"""Configs, data files and laboratory units, as people write them."""

import sys

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from dgpe.reading.files.delimited import read_delimited
from dgpe.reading.files.tables import read_matrix
from dgpe.runs.identity.request import Request
from tests.support import ROOT, call, shell

CONFIG = '# Größe\n[problem]\ndimension = 2\nbeta = 10\npotential = "r^2/2"\ndomain = [-4, 4]\n'
BASE = {"dimension": 2, "beta": 10, "potential": "r^2/2", "domain": [-4, 4]}
RUBIDIUM = {"dimension": 3, "species": "Rb-87", "atoms": 1e4, "scattering_length": "100.4 a0"}
RUBIDIUM |= {"trap_frequencies": ["50 Hz", "50 Hz", "100 Hz"]}
POINTS = np.random.default_rng(0).uniform(-4, 4, (50, 2))


def problem(base=BASE, **changes):
    return Request.read({"problem": base | changes}).problem


@pytest.mark.parametrize(
    "data",
    [
        *(CONFIG.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CONFIG.replace("\n", "\r\n").encode(),
        CONFIG.replace("-4", "−4").replace('"r^2/2"', "“r²/2”").encode(),
    ],
    ids=range(6),
)
def test_saved_forms_give_the_same_problem(tmp_path, data):
    (tmp_path / "c.toml").write_bytes(data)
    read = Request.read(tmp_path / "c.toml", ["sampling.walkers=1e4"])
    assert read.problem.fingerprint() == problem().fingerprint()
    assert read.config.sampling.walkers == 10_000


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampling.walker=100", "sampling.walker is not a config key. Did you mean 'walkers'"),
        ("problem.seed=1", r"belongs under \[run\]"),
        ("smapling.walkers=100", "Did you mean 'sampling'"),
        ("sampling.walkers=100.5", "sampling.walkers = 100.5"),
        ("problem.beta=nan", "problem.beta"),
        ("problem.beta=true", "problem.beta"),
        ("problem.beta=-6", "no ground state exists"),
        ("problem.dimension=257", "256"),
        ("problem.boundary=neumann", "problem.boundary"),
        ("problem.potential=sqrt(x)", "is nan at"),
        ("problem.potential=x+z", "no axis 'z'"),
        ("problem.domain=[4,-4]", "lower first"),
        ("problem.domain=[-4,5,4,5]", "decimal points"),
        ("problem.potential.quadratic=[[1,2],[3,4]]", "not symmetric"),
        ("problem.potential.quadratic=[[1,2],[3]]", "must be 2 × 2"),
        ("problem.potential.quadratc=[[1]]", "Did you mean 'quadratic'"),
        ("problem.potential.table=absent.npy", "Cannot read"),
        ("problem.constants.x=1", "already has a meaning"),
        ("seed=3", "section.key=value"),
    ],
)
def test_bad_settings_are_named(override, message):
    with pytest.raises(InputError, match=message):
        Request.read({"problem": BASE}, [override])


@pytest.mark.parametrize("arguments", [["--help"], ["run", "c.toml", "--out", "out"]])
def test_help_and_config_errors_come_without_jax_or_a_directory(tmp_path, arguments):
    (tmp_path / "c.toml").write_text(CONFIG.replace("10", "1,5"))
    done = shell(sys.executable, "-X", "importtime", "-m", "dgpe", *arguments, cwd=tmp_path)
    assert done.returncode == (0 if arguments == ["--help"] else 2)
    assert "refine" in done.stdout or "decimal point" in done.stderr
    assert "dgpe.cli.main" in done.stderr and " jax" not in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    assert np.isfinite(Request.read(path).problem.fingerprint()).all()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-0.25\n-0.25,2\n",
        "Matrix A, run 3\n\n1,5;-0,25\r\n;\r\n-0,25;2\r\n",
        "a\tb\n1.5\t−0.25\n−0.25\t2\n",
        '# saved by hand\n"1,5","-0,25",\n"-0,25","2",\n',
        "  1.5e0   -2.5D-1\n -0.25  2\n",
        "0,1\n1.5,-0.25\n-0.25,2\n",
    ],
)
def test_matrix_spellings(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-16")
    assert read_matrix(tmp_path / "a.csv").tolist() == [[1.5, -0.25], [-0.25, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,250;0\n0;1\n", "decimals or thousands"),
        ("1,oops\n0,1\n", "line 1, column 2"),
        ("1,0\n0\n", "missing"),
        ("1,0\n#DIV/0!,1\n", "line 2, column 1"),
    ],
)
def test_ambiguous_or_broken_csv_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.csv")


def cubic(x, y):
    return x**3 / 9 + x * y + 2 * y**2


@pytest.mark.parametrize("name", ["v.npy", "v.h5", "v.csv"])
def test_tables_reproduce_a_cubic(tmp_path, name, x64):
    x, y = np.linspace(-4, 4, 9), np.linspace(-4, 4, 6) if name == "v.npy" else np.array([5, 3, 0.5, 0, -2, -4])
    grid = np.meshgrid(x, y, indexing="ij")
    np.save(tmp_path / "v.npy", cubic(*grid))
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file.update({"x": x, "y": y, "V": cubic(*grid)})
    rows = np.random.default_rng(0).permutation(np.reshape([cubic(*grid), grid[1], grid[0]], (3, -1)).T)
    np.savetxt(tmp_path / "v.csv", rows, delimiter=",", header="V,y,x", comments="")
    table = problem(potential={"table": str(tmp_path / name)})
    np.testing.assert_allclose(table.values(POINTS)[0], cubic(*POINTS.T), atol=1e-11)
    np.testing.assert_allclose(call(lambda p: table.potentials[0](jnp, p), POINTS), cubic(*POINTS.T), atol=1e-11)
    if name != "v.npy":
        with pytest.raises(InputError, match="Extend the table"):
            problem(potential={"table": str(tmp_path / name)}, domain=[-4, 5])


@pytest.mark.parametrize("function", [cubic, lambda r: cubic(r[0], r[1]), lambda r: cubic(r[:, 0], r[:, 1])])
def test_functions_of_coordinates_points_or_batches(function):
    np.testing.assert_allclose(problem(potential=function).values(POINTS)[0], cubic(*POINTS.T))


def test_a_function_that_is_not_jax_is_explained():
    with pytest.raises(InputError, match=r"use jax\.numpy"):
        problem(potential=lambda r: np.sin(np.asarray(r)).sum())


def test_opening_a_result_runs_no_code_from_it(tmp_path):
    mark = tmp_path / "ran"
    (tmp_path / "trap.py").write_text(f"open({str(mark)!r}, 'w').close()\ndef trap(x, y):\n    return x**2 + y**2\n")
    (tmp_path / "c.toml").write_text(CONFIG.replace("r^2/2", "trap.py:trap"))
    first = dgpe.refine(tmp_path / "c.toml", tmp_path / "out")
    mark.unlink()
    (tmp_path / "trap.py").unlink()
    assert dgpe.load(tmp_path / "out").psi([[0.1, 0.2]]) == first.psi([[0.1, 0.2]])
    with pytest.raises(InputError, match="--run-code"):
        dgpe.refine(tmp_path / "out")
    assert not mark.exists()
    assert dgpe.refine(tmp_path / "out" / "config.toml").energy == first.energy


def test_rubidium_in_laboratory_units():
    solution = dgpe.refine({"problem": RUBIDIUM})
    assert solution.laboratory["beta"] == pytest.approx(437.763, abs=1e-3)
    assert solution.laboratory["chemical_potential_hz"].value == pytest.approx(418.663, abs=1e-3)
    assert solution.laboratory["rms_radius_um"].value == pytest.approx(3.5137, abs=1e-4)
    assert solution.laboratory["chemical_potential_nk"].value == pytest.approx(418.663 * 0.04799243, abs=1e-3)
    assert "ω/2π" in repr(solution) and "<table>" in solution._repr_html_() and not solution.warnings


def test_reductions_follow_the_textbook_couplings():
    scattering = 437.763 / (4 * np.pi)  # N a over the oscillator length at 50 Hz
    flat = problem(RUBIDIUM, dimension=2, trap_frequencies=["50 Hz", "314.159265 rad/s", "5 kHz"])
    thin = problem(RUBIDIUM, dimension=1, species="87Rb", trap_frequencies=["50 Hz", "5 kHz", "5 kHz"])
    assert flat.beta == pytest.approx(np.sqrt(8 * np.pi) * scattering * 10, rel=1e-5)
    assert thin.beta == pytest.approx(2 * scattering * 100, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scattering_length": "100 Hz"}, "scattering_length"),
        ({"scattering_length": "100,4 a0"}, "decimal point"),
        ({"scattering_length": 100}, "with its unit"),
        ({"trap_frequencies": ["50 s", "50 Hz", "50 Hz"]}, "give ω/2π"),
        ({"species": "Rb-86"}, "Did you mean"),
        ({"beta": 3}, "either"),
        ({"dimension": 1}, "tightly confined"),
    ],
)
def test_wrong_laboratory_input(change, message):
    with pytest.raises(InputError, match=message):
        problem(RUBIDIUM, **change)


def test_a_remark_below_the_header_does_not_hide_its_units(tmp_path):
    (tmp_path / "trap.csv").write_text("x (um),V (Hz)\nset,measured\n-1,2\n0,0\n1,2\n")
    assert read_delimited(tmp_path / "trap.csv").header == ["x (um)", "V (Hz)"]

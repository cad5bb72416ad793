"""Quantities, potentials and tables in physical units."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import constants

from benchmarks.common import term_numbers
from dgpe.errors import InputError
from dgpe.reading.files.tables import read_matrix
from dgpe.runs.identity.request import Request
from dgpe.units.quantities import angular_frequency, quantity

TUBE = {"dimension": 1, "species": "Rb-87", "atoms": 500, "scattering_length": "100.4 a0"}
TUBE |= {"trap_frequencies": ["0 Hz", "1 kHz", "1 kHz"], "domain": ["-9 um", "9 um"]}
MASS, BOHR = 86.90918053 * constants.atomic_mass, constants.value("Bohr radius")
HERTZ = constants.hbar / (MASS * 1e-12) / (2 * np.pi)  # the unit of energy, when that of length is 1 µm
X = np.linspace(-8, 8, 17)[:, None]


def problem(base=TUBE, **changes):
    return Request.read({"problem": base | changes}).problem


@pytest.mark.parametrize(
    "text",
    ["200 Hz", "2*pi*200 Hz", "2π × 200 Hz", "2pi x 0.2 kHz", "(2π) 200 Hz", "200 Hz × 2π", "2π·200 rad/s", "2×10² Hz"],
)
def test_frequencies_as_papers_print_them(text):
    assert angular_frequency(text, "") == pytest.approx(2 * np.pi * 200)


@pytest.mark.parametrize("unit", ["a0", "a₀", "a_0", "Bohr", "bohr", "a_B", "a.u.", "au", "AU"])
def test_bohr_radii(unit):
    assert quantity(f"100.4(1) {unit}", "m", "", "") == pytest.approx(100.4 * BOHR)


@pytest.mark.parametrize(
    ("units", "potential", "more"),
    [
        ({"length": "um", "energy": "Hz"}, "400*exp(-x^2/9)", {"domain": [-9, 9]}),
        ({"length": "µm", "energy": "nK"}, "U*exp(-x^2/w^2)", {"constants": {"U": "0.4 kHz", "w": "3000 nm"}}),
        ({"length": "m", "energy": "J"}, "h*400*exp(-(x/3e-6)^2) + 0*hbar*kB*mass", {"domain": [-9e-6, 9e-6]}),
        ({"length": "m", "energy": "J"}, "h*exp(-(x/3e-6)^2)", {"constants": {"h": 400 * constants.h}}),
        ({"length": "mm", "energy": "kHz"}, lambda x: 0.4 * 2.718281828459045 ** (-((x[0] / 3e-3) ** 2)), {}),
        ({}, "U*exp(-(k*x)^2)", {"constants": {"U": f"{400 * constants.h / constants.k} K", "k": f"{1 / 3} / um"}}),
    ],
)
def test_one_barrier_in_many_units(units, potential, more):
    found = problem(units=units, potential=potential, **more)
    np.testing.assert_allclose(found.values(X)[0] * HERTZ, 400 * np.exp(-(X[:, 0] ** 2) / 9), rtol=1e-7)
    assert found.domain.upper == pytest.approx([9]) and not found.warnings


@pytest.mark.parametrize(
    "header",
    [
        "x (um),V (Hz)",
        "x [µm],V/h [Hz]",
        "x / um,V / Hz",
        "x_um,V_Hz",
        "X (UM),V (HZ)",
        "x（um）,V（Hz）",
        "x,V\num,Hz",
        "# x (um),V (Hz)",
        "position (micron),U (Hz)",
    ],
)
def test_a_header_carries_units(tmp_path, header):
    (tmp_path / "v.csv").write_text("\n".join([header, *(f"{x},{x * x}" for x in range(-9, 10))]), "utf-8")
    table = {"table": str(tmp_path / "v.csv")}
    found = problem(potential=table, units={"length": "m", "energy": "J"})
    np.testing.assert_allclose(found.values(X)[0] * HERTZ, X[:, 0] ** 2, atol=1e-6)
    bare = problem({"dimension": 1, "beta": 1, "domain": [-9, 9]}, potential=table)
    assert not found.warnings and "names units" in bare.warnings[0] and bare.values(X)[0, 0] == pytest.approx(64)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"potential": "2.6e-31*exp(-x^2/(3e-6)^2)"}, "next to nothing"),
        ({"potential": "400*exp(-x^2)", "units": {"energy": "J"}}, "enormous"),
        ({"scattering_length": "100.4 m"}, "orders of magnitude"),
        ({"trap_frequencies": ["20 Hz", "1 GHz", "1 GHz"]}, "orders of magnitude"),
        ({"domain": [-9, 9], "units": {"length": "m"}}, "box measures"),
        (
            {"potential": "h*U + mass*x", "constants": {"U": "4 Hz"}, "units": {"length": "m", "energy": "J"}},
            "no effect",
        ),
    ],
)
def test_likely_slips_get_a_warning(change, warning):
    assert warning in " ".join(problem(**change).warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"units": {"length": "Hz"}}, "no unit of length"),
        ({"units": {"energy": "um"}}, "no unit of energy"),
        ({"potential": "kB*x", "units": {"length": "um"}}, 'length = "m"'),
        ({"potential": "g*x", "constants": {"g": "9.81 m/s^2"}}, "no length, energy or time"),
        ({"potential": "g*x", "constants": {"g": "heavy"}}, "expected a number"),
        ({"domain": None}, "No trap"),
    ],
)
def test_wrong_units_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        problem(**change)


def test_a_depth_of_zero_is_no_slip_but_joules_beside_beta_are():
    assert not problem(potential="U*exp(-x^2)", constants={"U": "0 Hz"}).warnings
    assert (
        "next to nothing" in problem({"dimension": 1, "beta": 1, "domain": [-9, 9]}, potential="1e-31*x^2").warnings[0]
    )


def test_units_need_laboratory_quantities():
    with pytest.raises(InputError, match="needs laboratory units"):
        problem({"dimension": 1, "beta": 1, "potential": "x^2", "domain": [-9, 9], "units": {"length": "um"}})


def test_choices_in_any_letter_case():
    config = Request.read({"problem": TUBE | {"boundary": ["PERIODIC"]}, "optimizer": {"method": "Adam"}}).config
    assert (config.problem.boundary, config.optimizer.method) == (["periodic"], "adam")


def test_couplings_of_mixtures_spinors_and_dipoles():
    trap = {"dimension": 3, "trap_frequencies": ["50 Hz"] * 3, "domain": [-9, 9]}
    length = np.sqrt(constants.hbar / (MASS * 2 * np.pi * 50)) / BOHR
    lengths, ratio = [["100 a0", "20 a0"], ["20 a0", "60 a0"]], 40.96182526 / 86.90918053
    rows = [["50 Hz"] * 3, ["80 Hz"] * 3]
    pair = problem(trap, species=["Rb-87", "K-41"], atoms=[300, 100], scattering_length=lengths, trap_frequencies=rows)
    expected = 2 * np.pi * 400 / length * np.array([[200, 20 * (1 + 1 / ratio)], [20 * (1 + 1 / ratio), 120 / ratio]])
    np.testing.assert_allclose(pair.beta, expected, rtol=1e-7)
    np.testing.assert_allclose(pair.values(np.array([[1.0, 0, 0]]))[:, 0], [0.5, 0.5 * ratio * 1.6**2])
    assert pair.constraints.targets.tolist() == [0.75, 0.25]

    spin = {"scattering_lengths": ["102 a0", "99 a0"], "quadratic_zeeman": "5 Hz"}
    spinor = problem(trap, species="Rb-87", atoms=100, spinor=spin, rotation="2π × 10 Hz")
    found = [term_numbers(spinor, name)["beta"].item() for name in ("interaction", "spin_interaction")]
    assert found == pytest.approx([4 * np.pi * 1e4 / length, -4 * np.pi * 100 / length])
    assert (
        term_numbers(spinor, "quadratic_zeeman")["shift"],
        *term_numbers(spinor, "rotation")["rates"],
    ) == pytest.approx((0.1, 0.2))

    for species, moment in {"Cr-52": 6, "Er-166": 6.98, "Dy-164": 9.93}.items():
        gas = problem(trap, species=species, atoms=1, scattering_length="90 a0", dipolar={})
        squared = constants.mu_0 * (moment * constants.value("Bohr magneton")) ** 2
        a_dd = squared * gas.laboratory.mass / (12 * np.pi * constants.hbar**2)
        assert term_numbers(gas, "dipolar")["strength"] == pytest.approx(
            4 * np.pi * a_dd / gas.laboratory.length, rel=5e-3
        )


PLANE = {"dimension": 2, "beta": 1, "domain": [-2, 2]}
POINTS = np.random.default_rng(0).uniform(-2, 2, (20, 2))


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize(
    ("indexing", "sizes", "whole", "ambiguous"),
    [("xy", (9, 7), 0, 0), ("ij", (9, 7), 0, 0), ("xy", (7, 7), 0, 1), ("ij", (7, 7), 1, 0), ("xy", (7, 7), 1, 0)],
)
def test_matlab_files_in_either_axis_order(tmp_path, version, indexing, sizes, whole, ambiguous):
    x, y = (np.linspace(-2, 2, size) for size in sizes)
    big_x, big_y = np.meshgrid(x, y, indexing=indexing)
    variables = {"V": big_x**2 + 3 * big_y} | ({"X": big_x, "Y": big_y} if whole else {"x": x[None], "y": y[None]})
    if version == "5":
        scipy.io.savemat(tmp_path / "v.mat", variables | {"note": "measured", "gain": 2.0})
    else:
        with h5py.File(tmp_path / "v.mat", "w", userblock_size=512) as file:
            file.update({name: array.T for name, array in variables.items()})
    found = problem(PLANE, potential={"table": str(tmp_path / "v.mat")})
    np.testing.assert_allclose(found.values(POINTS)[0], POINTS[:, 0] ** 2 + 3 * POINTS[:, 1], atol=1e-12)
    assert ["order" in text and "meshgrid" in text for text in found.warnings] == [True] * ambiguous


def test_values_that_are_constant_on_cells(tmp_path):
    np.save(tmp_path / "v.npy", np.arange(8.0).reshape(4, 2))
    (tmp_path / "v.csv").write_text("".join(f"{i - 1.5},{2 * j - 1},{2 * i + j}\n" for i in range(4) for j in range(2)))
    for name in ("v.npy", "v.csv"):
        found = problem(PLANE, potential={"table": str(tmp_path / name), "interpolation": "Nearest"})
        assert (found.values(POINTS)[0] == 2 * np.floor(POINTS[:, 0] + 2) + (POINTS[:, 1] > 0)).all()


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1,250.5;2\n3;4,000\n",
        "1.250,5;2\n3;4.000\n",
        "1 250,5\t2\n3\t4 000\n",
        "name,a,b,note\nfirst,1'250.5,2,good one\nsecond,3,4'000,\n",
        '"1,250.5",2\n3,"4,000"\n',
    ],
)
def test_thousands_separators_and_columns_of_text(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_matrix(tmp_path / "a.csv").tolist() == [[1250.5, 2], [3, 4000]]


@pytest.mark.parametrize(
    "start", ["x,V\noops,4", "x,V\n-2.O,4", "-2.O,4", "x,V\n#N/A,#N/A", "x,V\n-2,", "x,V\n(3),9\n(2),4"]
)
def test_a_bad_first_row_is_named(tmp_path, start):
    (tmp_path / "v.csv").write_text(f"{start}\n-1,1\n0,0\n1,1\n2,4\n")
    with pytest.raises(InputError, match=f"line {1 + start.startswith('x')}, column"):
        problem(PLANE, dimension=1, potential={"table": str(tmp_path / "v.csv")})

"""Input as people write it: formulas for numbers, numbers for formulas, arrays, small units, and HDF5 of all kinds."""

import h5py
import numpy as np
import pytest
import xarray

import dgpe
from dgpe.errors import InputError
from dgpe.runs.identity.request import Request

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}
RING = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, "2*pi"], "boundary": "periodic"}
RUBIDIUM = {
    **{"dimension": 1, "species": "Rb-87", "atoms": 10, "scattering_length": "100 a0"},
    "trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"],
}


@pytest.mark.parametrize("duration", ["2*pi", "2*half", "2*π"])
def test_a_duration_may_be_a_formula(duration):
    evolution = {"duration": duration, "frames": 2, "initial": "exp(-(x - 1)^2/2)"}
    motion = dgpe.evolve({"problem": LINE | {"constants": {"half": "4*atan(1)"}}, "evolution": evolution})
    assert motion.history["center_x"] == pytest.approx([1, -1, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("duration", "cause"), [("2*q", "unknown name 'q'"), ("1/0", "not finite"), ("2 ms", "needs laboratory units")]
)
def test_a_duration_that_is_no_number_says_why(duration, cause):
    with pytest.raises(InputError, match=cause):
        dgpe.evolve({"problem": LINE, "evolution": {"duration": duration}})


@pytest.mark.parametrize("initial", [[3, 4j], (0.6, "0.8*i"), np.array([3, 4j]), [np.float64(3), np.complex128(4j)]])
def test_numbers_are_a_uniform_first_state(initial):
    """A Rabi coupling turns (3, 4i)/5 into (3 cos θ + 4 sin θ, …)/5, with θ = Ωt/2."""
    problem = RING | {"beta": [[0, 0], [0, 0]], "mixture": {"rabi": "2/4"}}
    motion = dgpe.evolve({"problem": problem, "evolution": {"duration": 1, "frames": 1, "initial": initial}})
    assert motion.populations[0].value == pytest.approx((0.6 * np.cos(0.25) + 0.8 * np.sin(0.25)) ** 2)


def test_a_number_serves_as_a_guess_and_as_an_imprint():
    config = {"problem": RING, "run": {"guess": 1}, "evolution": {"duration": 0.1, "frames": 1, "imprint": 1j}}
    assert dgpe.evolve(config).psi([1.0]) == pytest.approx(1j / np.sqrt(2 * np.pi))


def test_a_ramp_takes_arrays_and_tuples_and_is_the_same_run(tmp_path):
    def evolve(times, values):
        changes = {"beta": {"times": times, "values": values}}
        return dgpe.evolve({"problem": LINE, "evolution": {"duration": 1, "frames": 1, "changes": changes}}, tmp_path)

    first = evolve(np.linspace(0, 1, 3), np.arange(3))
    assert evolve((0.0, 0.5, 1.0), [np.int64(0), 1, 2]).steps == first.steps and first.interaction.value > 0.3
    assert dgpe.evolve(tmp_path / "config.toml").energy == first.energy


def test_x0_is_a_name_like_any_other():
    problem = LINE | {"potential": "(x - x0)^2/2", "constants": {"x0": 1}}
    changes = {"beta": "0*x0*t", "constants": {"x0": 2}}
    motion = dgpe.evolve({"problem": problem, "evolution": {"duration": "pi", "frames": 1, "changes": changes}})
    assert motion.history["center_x"] == pytest.approx([1, 3], abs=1e-5)
    with pytest.raises(InputError, match="axes count from x1"):
        Request.read({"problem": LINE | {"potential": "x0^2"}})


@pytest.mark.parametrize("harmonic", [30, -31])
def test_an_array_on_a_periodic_axis_keeps_its_short_waves(harmonic):
    x = 2 * np.pi * np.arange(64) / 64
    initial = {"x": x, "psi": 1 + 0.3 * np.exp(1j * harmonic * x)}
    motion = dgpe.evolve({"problem": RING, "evolution": {"duration": 0.01, "frames": 1, "initial": initial}})
    assert motion.energy.value == pytest.approx(0.09 / 1.09 * harmonic**2 / 2, rel=1e-9)


@pytest.mark.parametrize(
    ("state", "energy"),
    [
        (lambda x: np.exp(-(x**2) / 2 + 12j * x), 0.25 + 72),
        (lambda x: np.sin(70 * np.pi * (x + 8) / 16), (70 * np.pi / 16) ** 2 / 2),
    ],
    ids=["packet", "standing wave"],
)
def test_an_array_between_walls_does_too(state, energy):
    evolution = {"duration": 0.001, "frames": 1, "initial": state(np.linspace(-8, 8, 101))}
    motion = dgpe.evolve({"problem": LINE | {"potential": "0"}, "evolution": evolution})
    assert motion.energy.value == pytest.approx(energy, rel=1e-8)


def test_an_array_with_too_few_points_gets_a_warning():
    x = np.linspace(-8, 8, 21)
    evolution = {"duration": 0.001, "frames": 1, "initial": np.exp(-(x**2))}
    with pytest.warns(UserWarning, match="too few points for its shortest waves"):
        dgpe.evolve({"problem": LINE, "evolution": evolution})


def test_one_particle_needs_no_tight_axes_and_shows_its_times_in_their_own_unit():
    """An electron in V = x² eV/Å² has ħω = 3.9038 eV, and a period of 1.0594 fs."""
    electron = {"dimension": 1, "mass": "1 me", "atoms": 1, "scattering_length": "0 Å", "potential": "x^2"}
    electron |= {"domain": ["-8 Å", "8 Å"], "units": {"length": "Å", "energy": "eV", "time": "fs"}}
    changes = {"potential": "(x - 1)^2"}
    motion = dgpe.evolve({"problem": electron, "evolution": {"duration": 1.0594 / 2, "frames": 1, "changes": changes}})
    assert motion.history["center_x"][1] * motion.laboratory["length_unit_um"] == pytest.approx(2e-4, rel=1e-5)
    assert motion.laboratory["energy_hz"].value * 4.135667697e-15 == pytest.approx(1 + 3.9038 / 2, rel=1e-4)
    assert motion.reason.startswith("t = 0.5297 fs") and "t (fs)" in {axes.get_xlabel() for axes in motion.plot().axes}
    for interacting in ({"scattering_length": "1 a0"}, {"dipolar": {"length": "1 a0"}}):
        with pytest.raises(InputError, match=r"an interaction needs three problem\.trap_frequencies"):
            dgpe.refine({"problem": electron | interacting})


def driven(units, constant, changes):
    problem = RUBIDIUM | {"units": units, "constants": {"f": constant, "depth": "2 Hz", "ramp": "3 ms", "phase": 0}}
    return dgpe.evolve({"problem": problem, "evolution": {"duration": "5 ms", "frames": 1, "changes": changes}})


@pytest.mark.parametrize(
    "changes",
    [
        {"potential": "depth*x*sin(2*pi*f*t)"},
        {"potential": "depth*x*cos(t/(1/f)*6.283)^2"},
        {"potential": "depth*x*(t < 0.05/f)"},
        {"potential": "depth*x*sin(phase)", "constants": {"phase": "2*pi*f*(t - ramp)"}},
        {"scattering_length": {"formula": "100 + sin(f*t)", "unit": "a0"}},
    ],
)
def test_a_constant_in_hertz_that_multiplies_the_time_gets_a_warning(changes):
    with pytest.warns(UserWarning, match=r'constants\.f = "20 Hz" is multiplied by a time.*0\.02 per.*"20 / s"'):
        driven({"time": "ms"}, "20 Hz", changes)


def test_a_rate_drives_at_its_frequency_and_an_energy_may_be_ramped():
    drive = {"potential": "depth*x*sin(2*pi*f*t)*min(t/ramp, 1)"}
    plain = driven({"time": "ms"}, 0.02, drive).history["center_x"][1]
    assert driven({"time": "ms"}, "20 / s", drive).history["center_x"][1] == pytest.approx(plain) != 0
    assert driven({"time": "ms", "energy": "kHz"}, "20 Hz", drive).history["center_x"][1] == pytest.approx(plain)
    driven({}, "2*pi*20 Hz", {"potential": "depth*x*sin(f*t) + max(depth*t/ramp, x^2/9)*0 + f*t*x/100"})


X = np.linspace(-8, 8, 33)


def write_reference(kind, file, source):
    if kind == "virtual":
        layout = h5py.VirtualLayout(X.shape, float)
        layout[:] = h5py.VirtualSource(source, "V", X.shape)
        file.create_virtual_dataset("V", layout)
    elif kind == "external storage":
        file.create_dataset("V", data=X**2 / 2, external=[(str(source) + ".raw", 0, 8 * len(X))])
    else:
        file["V" if kind == "external link" else "group/far"] = h5py.ExternalLink(str(source), "V")
        if kind != "external link":
            file["V"] = h5py.SoftLink("group/far")


@pytest.mark.parametrize("suffix", [".h5", ".mat"])
@pytest.mark.parametrize("kind", ["virtual", "external link", "external storage", "link to a link"])
def test_hdf5_whose_values_lie_in_another_file_is_refused(tmp_path, kind, suffix):
    path = tmp_path / f"table{suffix}"
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["V"] = X**2 / 2
    with h5py.File(path, "w") as file:
        file["x"] = X
        write_reference(kind, file, tmp_path / "source.h5")
    with pytest.raises(InputError, match=r"V in .* is .*, which a run could not keep a copy of"):
        Request.read({"problem": LINE | {"potential": {"table": path}}})
    if suffix == ".h5":
        with h5py.File(path, "a") as file:
            file["psi"] = h5py.SoftLink("V")
        with pytest.raises(InputError, match=r"psi in .* could not keep a copy of"):
            dgpe.refine({"problem": LINE, "run": {"guess": path}})


def test_links_within_a_file_are_followed_and_others_that_it_does_not_need_are_ignored(tmp_path):
    with h5py.File(tmp_path / "table.h5", "w") as file:
        file["x"], file["data/trap"] = X, X**2 / 2
        file["V"] = h5py.SoftLink("/data/trap")
        file["notes"] = h5py.ExternalLink("missing.h5", "notes")
    solution = dgpe.refine({"problem": LINE | {"potential": {"table": tmp_path / "table.h5"}}})
    assert solution.energy.value == pytest.approx(0.5)


@pytest.mark.parametrize("suffix", [".h5", ".mat"])
def test_the_hdf5_of_octave_is_read(tmp_path, suffix):
    """The layout is that of Octave 7's `save -hdf5`, for x = -4:0.5:4, a linspace y, and V from their meshgrid."""
    x, y = np.linspace(-4, 4, 17), np.linspace(-3, 3, 9)
    ranges = np.array((-4.0, 4.0, 0.5), [("base", float), ("limit", float), ("increment", float)])
    variables = {"x": ("double_range", ranges), "y": ("matrix", y[:, None]), "V": ("matrix", x[:, None] ** 2 + y)}
    with h5py.File(tmp_path / f"v{suffix}", "w") as file:
        for name, (kind, value) in (variables | {"note": ("sq_string", np.int8([[104], [105]]))}).items():
            file[f"{name}/type"], file[f"{name}/value"] = np.bytes_(kind), value
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        file["x/value"].attrs["OCTAVE_RANGE_NELEM"] = 17
    plane = LINE | {"dimension": 2, "domain": [-3, 3], "potential": {"table": tmp_path / f"v{suffix}"}}
    assert Request.read({"problem": plane}).problem.values(np.array([[1.3, -2.1]])).item() == pytest.approx(1.69 - 2.1)


def test_a_complex_dataset_goes_to_netcdf_and_back(tmp_path):
    evolution = {"duration": 0.1, "frames": 2, "imprint": "exp(i*x)"}
    data = dgpe.evolve({"problem": RUBIDIUM, "evolution": evolution}).to_xarray()
    data.to_netcdf(tmp_path / "motion.nc", engine="h5netcdf")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "motion.nc", engine="h5netcdf"), data)


@pytest.mark.parametrize("name", ["T", "s", "a", "period"])
def test_a_duration_may_be_a_formula_of_a_constant_that_is_named_like_a_unit(name):
    problem = RUBIDIUM | {"units": {"time": "ms"}, "constants": {name: "0.1 ms"}}
    motion = dgpe.evolve({"problem": problem, "evolution": {"duration": f"2*{name}", "frames": 1}})
    assert motion.history["time_ms"][1] == pytest.approx(0.2)

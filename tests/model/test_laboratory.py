"""Symbols as physicists mean them, couplings that are zero, and files that another program has open."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import constants

import dgpe
from dgpe.errors import InputError
from dgpe.runs.identity.request import Request
from dgpe.units.quantities import quantity

TUBE = {"dimension": 1, "species": "Rb-87", "atoms": 500, "scattering_length": "100.4 a0"}
TUBE |= {"trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}
PAIR = {"dimension": 1, "beta": [[10, 8], [8, 9]], "potential": "x^2/2", "domain": [-8, 8]}
BOHR_MAGNETON = constants.value("Bohr magneton")


def problem_of(settings):
    return Request.read({"problem": settings}).problem


@pytest.mark.parametrize(
    ("text", "joules"),
    [
        *((text, 3e-6 * constants.k) for text in ("3 uK*kB", "3 µK k_B", "kB × 3 uK", "3 kB*uK", "3 uK·kb")),
        *((text, 50 * constants.h) for text in ("50 Hz*h", "h × 50 Hz", "0.05 h*kHz", "2π × 50 Hz", "ħ*2*pi*50 Hz")),
        ("2*pi*50 Hz*hbar", 50 * constants.h),
        ("314 hbar*rad/s", 314 * constants.hbar),
        ("2 G*muB", 2e-4 * BOHR_MAGNETON),
        ("2 mG*µB", 2e-7 * BOHR_MAGNETON),
        ("2 Eh", 2 * constants.value("Hartree energy")),
        ("2 me*c^2", 2 * constants.m_e * constants.c**2),
        ("2 peV", 2e-12 * constants.e),
    ],
)
def test_physicists_symbols_come_first(text, joules):
    assert quantity(text, "J", "key", "") == pytest.approx(joules, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "text", ["3 Er", "3 ER", "3 nk", "3 uK*k", "3 B", "3 uK*MB", "3 hHz", "3 ha", "3 degC", "3 M", "1 g", "2π × 5 Hz*h"]
)
def test_a_unit_that_has_no_place_here_is_refused(text):
    """SI units are those in which a constant may be of any kind."""
    settings = TUBE | {"potential": "c*x", "constants": {"c": text}, "units": {"length": "m", "energy": "J"}}
    with pytest.raises(InputError, match=r"problem\.constants\.c = .*: ('\w+' (is|could)|h multiplies)"):
        problem_of(settings)


def test_one_scattering_length_serves_all_species():
    two = TUBE | {"species": ["Rb-87", "K-41"]}
    np.testing.assert_array_equal(
        problem_of(two).beta, problem_of(two | {"scattering_length": [["100.4 a0"] * 2] * 2}).beta
    )
    assert problem_of(TUBE | {"atoms": [100, 200, 300]}).constraints.targets == pytest.approx([1 / 6, 2 / 6, 3 / 6])


@pytest.mark.parametrize("lhy", [True, False])
def test_a_magnetic_species_without_dipoles_gets_a_warning(lhy):
    gas = TUBE | {"dimension": 3, "species": "Dy-164", "lhy": lhy}
    (warning,) = problem_of(gas).warnings
    assert "without dipoles" in warning and ("lhy" in warning) == lhy
    assert not problem_of(gas | {"dipolar": {}}).warnings
    assert not problem_of(gas | {"dipolar": {"length": "0 a0"}}).warnings
    assert not problem_of(TUBE | {"species": "Er-166", "dipolar": {"length": "0 a0"}}).warnings


def test_a_coupling_of_zero_holds_the_populations_only_if_they_are_given():
    held = dgpe.refine({"problem": PAIR | {"mixture": {"populations": [0.7, 0.3], "rabi": 0}}})
    without = dgpe.refine({"problem": PAIR | {"mixture": {"populations": [0.7, 0.3]}}})
    assert held.energy.value == pytest.approx(without.energy.value, rel=1e-12) and held.rabi.value == 0
    free = dgpe.refine({"problem": PAIR | {"mixture": {"rabi": 0}}})
    assert free.populations[0].value == pytest.approx(1 / 3, abs=1e-4)  # (β₂₂ − β₁₂)/(β₁₁ + β₂₂ − 2β₁₂)
    mixture = {"populations": [0.7, 0.3], "rabi": "0 Hz"}
    assert problem_of(TUBE | {"mixture": mixture}).constraints.each_is_fixed


@pytest.mark.parametrize(
    ("settings", "zero"),
    [
        (PAIR | {"odd": ["x"]}, {"mixture": {"spin_orbit": 0}}),
        (
            PAIR | {"dimension": 2, "potential": "cos(x)", "domain": [0, "2*pi"], "boundary": "periodic"},
            {"rotation": 0},
        ),
    ],
)
def test_no_term_of_zero_strength_is_refused(settings, zero):
    expected = dgpe.refine({"problem": settings}).energy.value
    found = dgpe.refine({"problem": settings | zero, "run": {"starts": 1}})
    assert found.energy.value == pytest.approx(expected, rel=1e-8)


HOLDER = """
import sys, h5py, numpy as np
with h5py.File(sys.argv[1], "w", libver=sys.argv[2]) as file:
    file["x"] = x = np.linspace(-8, 8, 200)
    file["V"] = x**2 / 2
    file["psi"] = np.exp(-x**2)
    if sys.argv[3] == "flushed":
        file.flush()
    print(flush=True)
    input()
"""


@pytest.mark.parametrize(
    ("version", "state"), [("earliest", "flushed"), ("latest", "flushed"), ("earliest", "unwritten")]
)
def test_an_hdf5_file_that_another_program_has_open(tmp_path, version, state):
    path = str(tmp_path / "v.h5")
    settings = {"problem": PAIR | {"beta": 0, "potential": {"table": path}}, "run": {"guess": path}}
    command = [sys.executable, "-c", HOLDER, path, version, state]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        try:
            holder.stdout.readline()
            if state == "flushed":
                assert dgpe.refine(settings).energy.value == pytest.approx(0.5, rel=1e-8)
            else:
                with pytest.raises(InputError, match="open in another program"):
                    dgpe.refine(settings)
        finally:
            holder.communicate("\n")

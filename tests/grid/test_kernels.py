"""Pair potentials and flat dipoles, against the energies of Gaussian clouds."""

from itertools import product

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import dblquad
from scipy.special import erf, erfcx, zeta

import dgpe
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.runs.identity.request import Request


def nonlocal_energy(settings, shape, densities):
    problem = Request.read({"problem": settings}).problem
    equation = Equation.tabulate(problem, Space(Basis(problem.domain, shape)))
    (term,) = (term for term in problem.terms if term.is_nonlocal)
    return term(GridWave(equation, np.sqrt(equation.space.basis.tabulate(densities)))).energy


def gaussian(points):
    """The distance between two of its atoms has the variance 1 along each axis."""
    return np.exp(-(points**2).sum(axis=1)) / np.pi ** (points.shape[1] / 2)


def pairs(dimension, text, **more):
    return {"dimension": dimension, "beta": 0, "potential": "0", "domain": [-6, 6], "pair_potential": text} | more


@pytest.mark.parametrize(
    ("dimension", "text", "mean"),
    [
        (3, "1/r", np.sqrt(2 / np.pi)),
        (2, "1/r", np.sqrt(np.pi / 2)),
        (3, "1/r^2", 1),
        (2, "log(r)", (np.log(2) - np.euler_gamma) / 2),
        (1, "r", np.sqrt(2 / np.pi)),
        (1, "step(1.3 - r)", erf(1.3 / 2**0.5)),
        (2, "r < 1.3", 1 - np.exp(-(1.3**2) / 2)),
        (3, "r < 1.3", erf(1.3 / 2**0.5) - np.sqrt(2 / np.pi) * 1.3 * np.exp(-(1.3**2) / 2)),
        (2, "(2 < r < 2.01)", np.exp(-2) - np.exp(-(2.01**2) / 2)),
        (3, "1e9*exp(-(r/1e-3)^2)", 1e9 * (1 + 2e6) ** -1.5),
        (1, "3", 3),
    ],
)
def test_the_energy_of_a_gaussian_is_half_the_mean_of_the_pair_potential(dimension, text, mean):
    settings = pairs(dimension, text, domain=[[-6, 6], [-6, 9], [-7, 6]][:dimension])
    assert nonlocal_energy(settings, (39, 47, 43)[:dimension], gaussian) == pytest.approx(mean / 2, rel=1e-9)


@pytest.mark.parametrize("boundary", list(product(["dirichlet", "periodic"], repeat=2)), ids=str)
def test_the_images_along_periodic_axes_are_summed(boundary):
    """Two atoms a distance s apart in the mean have ⟨exp(−r²/200)⟩ = exp(−s²/202)·100/101."""
    offsets = [12.0 * np.arange(-20, 21) if word == "periodic" else np.zeros(1) for word in boundary]
    expected = np.prod([np.exp(-(line**2) / 202).sum() for line in offsets]) * 100 / 101 / 2
    found = nonlocal_energy(pairs(2, "exp(-r^2/200)", boundary=list(boundary)), (39, 41), gaussian)
    assert found == pytest.approx(expected, rel=1e-10)


def test_so_are_those_of_a_tail_that_falls_slowly():
    """In 3D, ⟨1/r²⟩ at a mean distance s is Σ (2n − 1)!!/s^(2n + 2)."""
    images = 2 * sum(np.prod(np.arange(1, 2 * n, 2.0)) * zeta(2 * n + 2) / 12 ** (2 * n + 2) for n in range(12))
    found = nonlocal_energy(pairs(3, "1/r^2", boundary=["periodic", "dirichlet", "dirichlet"]), (33, 33, 33), gaussian)
    assert found == pytest.approx((1 + images) / 2, rel=1e-8)


def test_a_uniform_gas_feels_the_whole_integral():
    torus = pairs(2, "1/(1 + r^3)", boundary="periodic")
    found = nonlocal_energy(torus, (21, 21), lambda points: np.full(len(points), 1 / 144))
    assert found == pytest.approx(2 * np.pi * 2 * np.pi / 27**0.5 / 144 / 2, rel=1e-9)


def test_a_harmonic_pair_potential_binds_an_oscillator():
    solution = dgpe.refine({"problem": pairs(2, "2*r^2")})
    assert (
        solution.energy.value == pytest.approx(2, abs=1e-8) and solution.status == "converged" and not solution.warnings
    )


@pytest.mark.slow
def test_a_boson_star_in_laboratory_units_finds_its_own_box():
    """Its energy is −0.0542564 m(NG)²/ħ² (Moroz, Penrose and Tod)."""
    star = {"dimension": 3, "mass": "87 u", "atoms": 1e4, "scattering_length": "0 a0", "pair_potential": "-G/r"}
    star |= {"constants": {"G": "0.004 Hz*um"}, "units": {"length": "um", "energy": "Hz"}}
    strength = 1e4 * 0.004 * constants.h * 1e-6
    expected = -0.0542564 * 87 * constants.atomic_mass * (strength / constants.hbar) ** 2 / constants.h
    solution = dgpe.refine({"problem": star, "run": {"starts": 2}})
    assert solution.laboratory["energy_hz"].value == pytest.approx(expected, rel=2e-6) and not solution.warnings


def dipolar_mean(variances, axis):
    """∫d³k/(2π)³ (3cos²θ − 1) exp(−Σ kᵢ²σᵢ²)."""

    def along(phi, cosine):
        k = np.array([np.sqrt(1 - cosine**2) * np.cos(phi), np.sqrt(1 - cosine**2) * np.sin(phi), cosine])
        return (3 * (k @ axis) ** 2 / (axis @ axis) - 1) * np.sqrt(np.pi) / 4 * (k**2 @ variances) ** -1.5

    return dblquad(along, -1, 1, 0, 2 * np.pi, epsabs=1e-11, epsrel=1e-11)[0] / (2 * np.pi) ** 3


@pytest.mark.parametrize("axis", [(0, 0, 1), (2, 1, 1)], ids=str)
@pytest.mark.parametrize("dimension", [1, 2])
def test_flat_dipoles_of_two_species_have_the_energy_of_their_gaussians_in_3d(dimension, axis):
    frequencies = np.array([1, 1 if dimension == 2 else 4, 6])
    gas = {"dimension": dimension, "mass": ["100 u", "50 u"], "atoms": 1000, "scattering_length": "100 a0"}
    gas |= {"trap_frequencies": [f"{100 * one} Hz" for one in frequencies], "domain": [-6, 6]}
    gas |= {"dipolar": {"length": ["90 a0", "20 a0"], "axis": list(axis)}}
    length = np.sqrt(constants.hbar / (100 * constants.atomic_mass * 200 * np.pi)) / constants.value("Bohr radius")
    masses, shares = np.array([1, 0.5]), np.array([0.7, 0.3])
    moments = np.sqrt(4 * np.pi * 1000 * np.array([90, 20]) / length / masses) * shares
    variances = np.where(np.arange(3) < dimension, 0.5, 0.5 / np.outer(masses, frequencies))
    pairs_of = product(range(2), repeat=2)
    expected = sum(
        moments[j] * moments[k] * dipolar_mean(variances[[j, k]].mean(0), np.array(axis)) for j, k in pairs_of
    )
    found = nonlocal_energy(gas, (41, 39)[:dimension], lambda points: np.outer(shares, gaussian(points)))
    assert found == pytest.approx(expected / 2, rel=1e-8)


def test_a_sheet_of_upright_dipoles_has_the_known_kernel():
    """It is (2 − 3√π u exp(u²) erfc u)/√(2π)ℓ, with u = kℓ/√2."""
    sheet = {"dimension": 2, "species": "Dy-164", "atoms": 1, "scattering_length": "100 a0", "dipolar": {}}
    sheet |= {"trap_frequencies": ["9 Hz", "9 Hz", "144 Hz"], "domain": [0, 2], "boundary": "periodic"}
    problem = Request.read({"problem": sheet}).problem
    kernel = Equation.tabulate(problem, Space(Basis(problem.domain, (15, 15)))).numbers.kernels["dipolar"][0, 0]
    u = np.pi * np.arange(8) / 4 / 2**0.5
    np.testing.assert_allclose(kernel, (2 - 3 * np.pi**0.5 * u * erfcx(u)) * 4 / np.sqrt(2 * np.pi), atol=1e-10)

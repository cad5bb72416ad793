"""Thermal and quantum noise, against equilibrium, a master equation and reference values."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import dgpe
from benchmarks.open.cases import CASES, FOLDER, misses
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ensemble.noise import threefry
from dgpe.grid.ensemble.waves import Waves
from dgpe.model.results.sample_means import SampleMeans
from dgpe.model.results.vortices import vortices_and_charge
from dgpe.parallel.devices.mesh import numerics
from tests.support import box

RING = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, 2], "boundary": "periodic"}


def ensemble(problem, noise, observables=None, **evolution):
    solution = dgpe.evolve(
        {"problem": problem, "evolution": {"frames": 2, "noise": noise} | evolution, "observables": observables}
    )
    assert solution.status == "converged"
    return solution


def assert_within_bars(estimate, exact, most):
    assert abs(estimate.value - exact) < 3 * estimate.error < 3 * most


def test_the_generator_gives_the_published_words_of_threefry():
    words = np.array([[0x13198A2E], [0x03707344], [0x243F6A88], [0x85A308D3]], np.uint32)
    assert np.ravel(threefry(words[:2], *words[2:])).tolist() == [0xC4923A9C, 0x483DF7A0]


def test_means_that_are_added_part_by_part_are_those_of_all():
    values, coarse = np.random.default_rng(0).normal(1e6, 1, (2, 50, 3))
    means = SampleMeans.of(values[:1], coarse[:1]) + SampleMeans.of(values[1:], coarse[1:])
    np.testing.assert_allclose(means.sampling_errors, values.std(axis=0, ddof=1) / 50**0.5, rtol=1e-8)
    np.testing.assert_allclose(means.means, [values.mean(axis=0), (values - coarse).mean(axis=0)], atol=1e-8)


@pytest.mark.parametrize(
    ("bounds", "periodic", "cutoff"), [([[0, 3], [-2, 5]], [True, False], 30), ([[0, 90]], [False], 40)]
)
def test_a_contact_interaction_has_no_alias_below_the_cutoff(bounds, periodic, cutoff):
    waves = Waves(box(bounds, periodic), np.array([1.0, 2.0]), cutoff)
    coefficients = waves.random_phases(1)
    images = []
    for basis in (waves.grid_for_products(), Basis(waves.box, 4 * np.array(waves.shape[1:]) | 1)):
        psi = waves.on_grid(Space(basis), coefficients)
        images.append(waves.exist * waves.from_grid(Space(basis), np.abs(psi) ** 2 * psi))
        assert basis.cell * (np.abs(psi) ** 2).sum() == pytest.approx(1)
    np.testing.assert_allclose(*images, atol=1e-14)
    assert waves.exist[0].sum() < waves.exist[1].sum() and waves.energies.max() <= cutoff


def test_vortices_are_counted_across_a_periodic_edge_too():
    line = 2 * np.pi * np.arange(20) / 20
    psi = (np.sin(line + 0.1)[:, None] + 1j * np.sin(line + 0.2))[None]
    count = partial(vortices_and_charge, lines=[line, line], periodic=np.ones(2, bool))
    with numerics():
        assert count(psi).tolist() == jax.jit(count)(psi).tolist() == [4, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "damping"), [("ideal-growth1d", 0.2), ("quasicondensate1d", 0.1), ("quench-pairs1d", 0)]
)
def test_the_reference_cases(case, damping):
    """The quasicondensate's values are those of its equilibrium, and it has a third of its own damping here."""
    solution = dgpe.evolve(FOLDER / f"{case}.toml", overrides={"evolution.frames": 2, "evolution.damping": damping})
    error, bars = misses(solution._result.to_json(), CASES[case])
    assert solution.status == "converged" and not solution.warnings
    assert error < 3 * CASES[case]["tolerance"] and bars < 3


@pytest.mark.slow
def test_an_empty_trap_fills_to_the_ideal_gass_occupations_whatever_the_damping():
    """Each level of the projected Hamiltonian holds T/(ε − μ) atoms."""
    x = np.linspace(-4, 4, 4001)
    k = np.pi / 8 * np.arange(1, 13)
    sines = np.sin(np.outer(k, x + 4)) / 2
    levels, vectors = np.linalg.eigh(np.diag(k**2 / 2) + np.trapezoid(sines[:, None] * sines * (x**2 / 2 + x), x))
    occupations = 30 / (levels + 1) / 100
    trap = {"dimension": 1, "beta": 0, "potential": "x^2/2 + x", "domain": [-4, 4]}
    noise = {"temperature": 30, "cutoff": 12, "atoms": 100, "trajectories": 1500}
    for damping in (0.2, 2):
        gas = ensemble(trap, noise, initial=0, duration=4 / damping, damping=damping, chemical_potential=-1)
        assert_within_bars(gas.norm, occupations.sum(), 0.015)
        assert_within_bars(gas.energy, occupations @ levels, 0.04)
    density = occupations @ (vectors.T @ sines) ** 2
    assert_within_bars(gas.expect("x"), np.trapezoid(x * density, x), 0.02)
    np.testing.assert_allclose(gas.density(x[500:-500:500, None]), density[500:-500:500], rtol=0.1)


@pytest.mark.slow
def test_collisions_take_atoms_out_of_one_wave_as_its_master_equation_does():
    """The mean field would leave 25 atoms, and the Wigner function without its corrections 0.4 fewer than the truth."""
    n = np.arange(121)
    rates = 0.01 * n * (n - 1)

    def change(_, chances):
        return np.append((rates * chances)[2:], [0, 0]) - rates * chances

    chances = solve_ivp(change, [0, 1], poisson.pmf(n, 50), "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    noise = {"quantum": True, "cutoff": 1, "atoms": 50, "trajectories": 8000}
    gas = ensemble(RING, noise, {"square": "2*rho"}, duration=1, loss="2*rho")
    assert_within_bars(gas.norm, chances @ n / 50, 1.3e-3)
    assert_within_bars(gas.observables["square"], chances @ (n * (n - 1)) / 50**2, 1.5e-3)


@pytest.mark.slow
def test_collisions_between_two_species_keep_the_difference_of_their_numbers():
    noise = {"quantum": True, "cutoff": 1, "atoms": 2000, "trajectories": 64}
    gas = ensemble(RING | {"beta": [[0, 0], [0, 0]]}, noise, duration=1, loss=["4*rho2", "4*rho1"])
    differences = np.array([one.history["population_0"] - one.history["population_1"] for one in gas.trajectories])
    assert gas.norm.value == pytest.approx(0.5, abs=0.01)
    assert np.std(differences[:, -1] - differences[:, 0]) < 0.2 * np.std(differences[:, 0])


@pytest.mark.slow
def test_a_gain_makes_atoms_out_of_the_vacuum_and_few_for_each_wave_are_warned_of():
    noise = {"quantum": True, "cutoff": 25, "atoms": 10, "trajectories": 1000}
    with pytest.warns(UserWarning, match="atoms for 5 waves"):
        gas = ensemble(RING, noise, initial=0, duration=1, loss=-1)
    assert_within_bars(gas.norm, 5 * (np.e - 1) / 10, 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bars of 4")
def test_faint_noise_leaves_the_motion_of_every_kind_of_term():
    """The first steps are too long for so sharp a mean, and are shortened."""
    gas = {"dimension": 2, "beta": [[6, 3], [3, 5]], "potential": "r^2/2", "domain": [-5.5, 5.5]}
    gas |= {"pair_potential": "exp(-r^2)"}
    changes = {"potential": "(x - t*(t < 0.3))^2/2 + y^2", "rotation": 0.3, "mixture": {"rabi": "1 + t"}}
    motion = {"duration": 0.6, "frames": 2, "changes": changes, "loss": "0.2 + rho1", "pump": "0.1*exp(i*x - r^2)"}
    observables = {"spin": {"matrix": "sigma_y"}, "inner": "r < 1", "moving": "t*kx", "same": {"overlap": "initial"}}
    exact = dgpe.evolve({"problem": gas, "evolution": motion, "observables": observables})
    noisy = ensemble(gas, {"quantum": True, "cutoff": 22, "atoms": 1e10, "trajectories": 4}, observables, **motion)
    for name, column in exact.history.items():
        if name in noisy.history and name not in ("step", "seconds"):
            np.testing.assert_allclose(noisy.history[name], column, atol=2e-4, err_msg=name)

"""Bogoliubov modes against exact spectra, reference values and a dense solve."""

import numpy as np
import pytest

import dgpe
from benchmarks.common import MODE_CASES, mode_case
from benchmarks.grid.modes import distance
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.modes.search import ModeSearch
from dgpe.grid.operators import apply_hamiltonian, hessian_product, linearise
from dgpe.runs.identity.request import Request

LINE = {"dimension": 1, "beta": 20, "potential": "x^2/2", "domain": [-9, 9]}


def modes_of(problem, count, **settings):
    solution = dgpe.modes({"problem": problem, "modes": {"count": count, **settings}})
    assert solution.status == "converged" and len(solution.modes) == count
    return solution


def frequencies(solution):
    return np.array([mode.frequency.value for mode in solution.modes])


def assert_within_bars(solution, exact):
    bars = np.array([mode.frequency.error for mode in solution.modes])
    assert (np.abs(frequencies(solution) - exact) <= 3 * bars).all(), (frequencies(solution) - exact, bars)


@pytest.mark.parametrize(
    ("case", "zero_modes", "stability"),
    [
        ("harmonic1d", 1, "stable"),
        ("thomas-fermi2d", 1, "stable"),
        ("mixture1d", 2, "stable"),
        ("polar1d", 1, "stable"),
        ("droplet1d", 2, "stable"),
        ("dark-soliton1d", 1, "energetically unstable"),
        ("double-vortex2d", 1, "dynamically unstable"),
        pytest.param("vortex-pair2d", 1, "stable", marks=pytest.mark.slow),
        pytest.param("dipolar3d", 1, "stable", marks=pytest.mark.slow),
    ],
)
def test_the_reference_cases(case, zero_modes, stability):
    solution = dgpe.modes(mode_case(case))
    modes = [(mode.frequency.value, mode.growth_rate.value) for mode in solution.modes]
    error = distance(modes, solution.growth_rate.value, MODE_CASES[case])
    assert error < 1e-6 + 3 * MODE_CASES[case]["uncertainty"]
    assert (solution.status, solution.zero_modes, solution.stability) == ("converged", zero_modes, stability)
    assert max(mode.frequency.error for mode in solution.modes) < 1e-6


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_an_ideal_gas_has_every_level_of_its_trap_as_often_as_it_is_degenerate(tolerance):
    solution = modes_of({"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-8, 8]}, 9, tolerance=tolerance)
    assert_within_bars(solution, [1, 1, 2, 2, 2, 3, 3, 3, 3])
    labels = sorted((round(mode.frequency.value), mode.symmetry["m"]) for mode in solution.modes)
    assert labels == [(level, m) for level in (1, 2, 3) for m in range(-level, level + 1, 2)]
    for mode in solution.modes:
        turned = mode.u([0.6 * np.cos(0.5), 0.6 * np.sin(0.5)]) / mode.u([0.6, 0.0])
        assert turned == pytest.approx(np.exp(0.5j * mode.symmetry["m"]), abs=0.02)


def test_kohns_modes_split_in_a_turning_frame_and_a_plane_breathes_at_twice_its_trap():
    trap = {"dimension": 2, "beta": 40, "potential": "r^2/2", "domain": [-7.5, 7.5], "rotation": 0.2}
    solution = dgpe.modes({"problem": trap, "run": {"starts": 1, "guess": "exp(-r^2/4)"}, "modes": {"count": 9}})
    lowest = {mode.symmetry["m"]: mode.frequency for mode in reversed(solution.modes)}
    for m, exact in ((1, 0.8), (-1, 1.2), (0, 2)):
        assert abs(lowest[m].value - exact) < 3 * lowest[m].error < 3e-6


def test_a_uniform_gas_with_soft_cores_has_its_roton():
    """ω² = ε(ε + 2nŨ(k)), with Ũ = 2U₀ sin(k)/k for a step of the radius 1."""
    ring = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, 10], "boundary": "periodic"}
    solution = modes_of(ring | {"pair_potential": "90*(r < 1)"}, 10)
    k = 2 * np.pi / 10 * np.arange(1, 30)
    exact = np.sqrt(k**2 / 2 * (k**2 / 2 + 2 * 18 * np.sin(k) / k))
    assert exact[5] < min(exact[6], exact[4], exact[2])
    np.testing.assert_allclose(frequencies(solution), np.sort(np.repeat(exact, 2))[:10], atol=1e-6)
    assert solution.zero_modes == 1


def test_a_uniform_gas_of_dipoles_is_softer_across_them():
    """ω² = ε(ε + 2n(β + λ(3cos²θ − 1)))."""
    torus = {"dimension": 3, "beta": 60, "potential": "0", "domain": [0, 4], "boundary": "periodic"}
    solution = dgpe.modes({"problem": torus | {"dipolar": {"strength": 20}}, "run": {"guess": "1"}})
    k = np.pi / 2 * np.array([k for k in np.ndindex(5, 5, 5) if k != (2, 2, 2)]) - np.pi
    squares = (k**2).sum(axis=1)
    exact = np.sqrt(squares / 2 * (squares / 2 + (60 + 20 * (3 * k[:, 2] ** 2 / squares - 1)) / 32))
    assert_within_bars(solution, np.sort(exact)[:10])


def test_the_odd_state_of_two_wells_breaks_its_symmetry_at_the_rate_of_a_dense_solve():
    wells = {"dimension": 1, "beta": 2, "potential": "x^2/2 + 6*exp(-2*x^2)", "domain": [-8, 8], "odd": ["x"]}
    solution = modes_of(wells, 3)
    exact = dense_spectrum(wells, solution, [121])
    assert solution.stability == "dynamically unstable" and solution.modes[0].frequency.value == pytest.approx(0)
    assert (
        solution.modes[0].growth_rate.value == solution.growth_rate.value == pytest.approx(exact.imag.max(), abs=1e-6)
    )
    assert solution.modes[1].growth_rate.value == 0 and "along 1 direction" in str(solution)


def linearised(problem, solution, shape):
    """Return the grid's points, and the map from δψ to its derivative in time, for a single chemical potential."""
    problem = Request.read({"problem": problem}).problem
    basis = Basis(problem.domain, shape)
    equation = Equation.tabulate(problem, Space(basis))
    psi = solution._state.on_mesh([axis.points for axis in basis.axes]) + 0j
    mu = np.vdot(psi, apply_hamiltonian(equation, psi)).real / np.vdot(psi, psi).real
    return basis, lambda change: -1j * (hessian_product(equation, linearise(equation, psi), change) - mu * change)


def dense_spectrum(problem, solution, shape):
    basis, rate = linearised(problem, solution, shape)
    size = basis.size * solution._state.components
    changes = np.concatenate([np.eye(size), 1j * np.eye(size)]).reshape(2 * size, -1, *shape)
    rates = np.array([rate(change).ravel() for change in changes])
    return 1j * np.linalg.eigvals(np.hstack([rates.real, rates.imag]))


@pytest.mark.parametrize(
    ("changes", "zero_modes"),
    [
        ({"beta": [[20, 12], [12, 18]], "mixture": {"rabi": 1.5, "detuning": 0.4, "spin_orbit": 0.7}}, 1),
        ({"spinor": {"spin": 1, "beta": -2}}, 2),  # the phase, and one magnon for two broken turns of the spin
        ({"local_energy": "30*rho^3 + x*rho^2", "pair_potential": "4*exp(-r^2)", "vector_potential": ["0.3*x"]}, 1),
    ],
    ids=["Raman", "ferromagnet", "general"],
)
def test_a_dense_solve_has_the_same_modes_and_u_and_v_solve_their_equation(changes, zero_modes):
    problem = LINE | changes
    solution = dgpe.modes({"problem": problem, "refine": {"tolerance": 1e-12}, "run": {"starts": 2}})
    exact = dense_spectrum(problem, solution, [95]).real
    np.testing.assert_allclose(frequencies(solution), np.sort(exact[exact > 0.01])[:10], atol=3e-6)
    assert solution.zero_modes == zero_modes

    basis, rate = linearised(problem, solution, [95])
    points = basis.axes[0].points[:, None]
    for mode in solution.modes[:4]:
        u, v = (function(points).reshape(95, -1).T for function in (mode.u, mode.v))
        assert (np.vdot(u, u) - np.vdot(v, v)).real * basis.cell == pytest.approx(1)
        np.testing.assert_allclose(rate(u + v.conj()), -1j * mode.frequency.value * (u - v.conj()), atol=2e-3)


@pytest.mark.filterwarnings("ignore:Mode")
@pytest.mark.slow
def test_a_soft_mode_is_not_taken_for_a_zero_mode():
    """A soliton in a very weak trap swings at its frequency."""
    solution = modes_of({"dimension": 1, "beta": -4, "potential": "0.002^2*x^2/2", "domain": [-12, 12]}, 2)
    assert solution.zero_modes == 1 and frequencies(solution)[0] == pytest.approx(0.002, rel=1e-3)


LATTICE = {"dimension": 1, "beta": 6, "potential": "2.5*sin(x)^2", "domain": [0, "6*pi"], "boundary": "periodic"}


@pytest.mark.parametrize(
    "changes",
    [{}, {"potential": "0.01*sin(x)^2"}, {"potential": "cos(3*x)"}, {"vector_potential": ["0.1"]}],
    ids=["six cells", "weak", "nine cells", "moving"],
)
def test_a_lattice_of_many_cells_is_not_taken_for_empty_space(changes):
    solution = modes_of(LATTICE | changes, 14)
    exact = dense_spectrum(LATTICE | changes, solution, [153]).real
    np.testing.assert_allclose(frequencies(solution), np.sort(exact[exact > 0.01])[:14], atol=3e-6)
    assert solution.zero_modes == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"beta": 60, "potential": "sin(x)^2 + sin(y)^2"},
        {
            **{"beta": 20, "domain": [-8, 8], "boundary": "dirichlet"},
            "potential": "(r^2 - 16)^2/32 + cos(16*atan2(y, x))*(r/4)^16*exp(8 - r^2/2)/2",
        },
    ],
    ids=["square", "ring"],
)
def test_a_lattice_in_a_plane_has_the_zero_mode_of_its_phase_alone(changes):
    assert modes_of(LATTICE | {"dimension": 2} | changes, 2).zero_modes == 1


def test_levels_that_are_degenerate_with_the_state_are_all_listed():
    """The oscillator's level 2 has the states m = 2, 0 and −2."""
    solution = modes_of({"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-7, 7], "winding": 2}, 6)
    np.testing.assert_allclose(np.abs(frequencies(solution)), [0, 0, 1, 1, 1, 1], atol=1e-6)
    assert {mode.symmetry["m"] for mode in solution.modes[:2]} == {-2, -4} and solution.zero_modes == 1


@pytest.mark.parametrize("odd", [None, ["x"]])
@pytest.mark.parametrize("distance", [3, 4])
def test_wells_that_no_atom_tunnels_between_have_a_mode_at_rest_whose_stability_is_open(odd, distance):
    wells = {"dimension": 1, "beta": 30, "potential": f"(x^2 - {distance}^2)^2", "domain": [-7, 7]}
    with pytest.warns(UserWarning) as caught:
        solution = dgpe.modes({"problem": wells | {"odd": odd}, "modes": {"count": 3}})
    assert any("mode(s) 0 is within its error of zero" in str(warning.message) for warning in caught)
    (value, error), *others = (mode.frequency for mode in solution.modes)
    assert abs(value) < 3 * error < 1e-3 and not any(mode.growth_rate.value for mode in solution.modes)
    one_well = modes_of(wells | {"beta": 15, "domain": [0, 7]}, 1)
    assert [value for value, _ in others] == pytest.approx([frequencies(one_well)[0]] * 2, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Mode")
def test_modes_above_a_droplets_threshold_are_said_to_belong_to_the_box():
    solution = dgpe.modes(
        {"problem": LINE | {"beta": -4, "potential": "0", "domain": [-15, 15]}, "modes": {"count": 2}}
    )
    assert frequencies(solution).min() > -solution.chemical_potential.value
    assert any("Mode(s) 0, 1 reach walls" in warning for warning in solution.warnings)
    assert not dgpe.modes(mode_case("droplet1d")).warnings


def test_an_automatic_box_grows_until_it_holds_the_highest_mode():
    gas = {"dimension": 1, "species": "Rb-87", "atoms": 10, "scattering_length": "0 a0"}
    solution = modes_of(gas | {"trap_frequencies": ["30 Hz", "2 kHz", "2 kHz"]}, 30)
    assert_within_bars(solution, np.arange(1, 31))
    assert [one.value for one in solution.laboratory["mode_frequencies_hz"]] == pytest.approx(30 * np.arange(1, 31))
    assert "Hz)" in str(solution) and not solution.warnings


STRIPES = LINE | {"beta": [[100, 70], [70, 100]], "domain": [-16, 16], "mixture": {"rabi": 3, "spin_orbit": 2}}


def test_a_weak_saddle_is_left_and_modes_never_pass_for_those_of_another_state(monkeypatch):
    """The first start leads to stripes with a minimum in the middle, whose energy is 8e-3 above the lowest."""
    loose = {"problem": STRIPES, "refine": {"tolerance": 1e-4}, "run": {"starts": 1}}
    with monkeypatch.context() as patched:
        patched.setattr(Descent, "_needs_check", lambda _: False)
        saddle = dgpe.refine(loose)
        at_saddle = dgpe.modes(saddle, overrides={"modes.count": 2})
        assert at_saddle.growth_rate.value == pytest.approx(
            dense_spectrum(STRIPES, at_saddle, [185]).imag.max(), abs=1e-5
        )
        assert at_saddle.stability == "dynamically unstable"

        begin = ModeSearch.__init__

        def begin_off_the_saddle(search, context, progress, psi, block):
            begin(search, context, progress, psi * (1 + 0.2 * np.sin(4 * progress.basis.axes[0].points + 1)), block)

        patched.setattr(ModeSearch, "__init__", begin_off_the_saddle)
        with pytest.warns(UserWarning, match="has moved on to one of energy"):
            assert dgpe.modes(saddle, overrides={"modes.count": 2}).status == "max_steps"
    assert saddle.energy.value == pytest.approx(5.45584, abs=1e-4)
    assert dgpe.refine(loose).energy.value == pytest.approx(5.447819, abs=1e-4)
    for seed in range(4):
        again = dgpe.refine(saddle, overrides={"run.starts": 1, "run.seed": seed})
        assert again.energy.value == pytest.approx(5.4478187832, abs=1e-8)

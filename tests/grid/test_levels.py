"""`problem.level` on the grid, against exact spectra and a dense continuation in float64."""

import numpy as np
import pytest
from scipy.linalg import eigh

import dgpe

LINE = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-9, 9]}
PLANE = {"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-8, 8]}
TILTED = LINE | {"beta": 20, "potential": "x^2/2 + 2*exp(-(x - 1)^2)", "level": 3}
WELLS = LINE | {"potential": "x^2/2 + 4*exp(-x^2) + tilt*x", "constants": {"tilt": 0}, "domain": [-7, 7]}
RUBIDIUM = {"dimension": 1, "species": "Rb-87", "atoms": 10, "scattering_length": "0 a0"}
RUBIDIUM |= {"trap_frequencies": ["30 Hz", "2 kHz", "2 kHz"]}


def solved(problem, **keys):
    return dgpe.refine({"problem": problem | keys}, progress=False)


def assert_within_bars(estimates, exact, most_error=1e-6):
    values, bars = np.transpose(estimates)
    assert (np.abs(values - exact) <= 3 * bars + 1e-11).all() and bars.max() < most_error


def sine_hamiltonian(potential, half_width, count):
    x = np.linspace(-half_width, half_width, count + 2)[1:-1]
    numbers = np.arange(1, count + 1)
    sines = np.sqrt(2 / (count + 1)) * np.sin(np.pi * np.outer(numbers, numbers) / (count + 1))
    return x, sines * (np.pi * numbers / (2 * half_width)) ** 2 / 2 @ sines + np.diag(potential(x))


def followed(potential, half_width, level, beta):
    """Return μ and ⟨x⟩ of a level's branch, from many short strides with a dense Jacobian."""
    x, hamiltonian = sine_hamiltonian(potential, half_width, 140)
    energies, vectors = eigh(hamiltonian)
    mu, psi = energies[level], vectors[:, level]
    for strength in beta * np.geomspace(1e-3, 1, 400) / (x[1] - x[0]):
        for _ in range(4):
            jacobian = hamiltonian + np.diag(3 * strength * psi**2 - mu)
            residual = np.append(hamiltonian @ psi + (strength * psi**2 - mu) * psi, (1 - psi @ psi) / 2)
            step = np.linalg.solve(np.block([[jacobian, -psi[:, None]], [-psi, 0]]), residual)
            psi, mu = psi - step[:-1], mu - step[-1]
    assert np.abs(step).max() < 1e-7
    return mu, x @ psi**2


@pytest.fixture(scope="module")
def oscillator():
    return solved(LINE, level=3)


@pytest.fixture(scope="module")
def tilted():
    return solved(TILTED)


def test_the_levels_and_gaps_of_an_oscillator(oscillator):
    assert oscillator.status == "converged" and not oscillator.warnings
    assert_within_bars(oscillator.levels, [0.5, 1.5, 2.5, 3.5])
    assert_within_bars(oscillator.gaps, [0, 1, 2, 3])
    assert_within_bars([oscillator.energy, oscillator.mean_square_radius], 3.5, 1e-4)
    assert "level 3" in repr(oscillator) and "gap 3.0000" in repr(oscillator)


def test_each_stored_level_can_be_read_measured_and_sampled(tmp_path):
    dgpe.refine({"problem": LINE | {"level": 2}}, out=tmp_path, progress=False)
    run = dgpe.load(tmp_path)
    x = np.linspace(-3, 3, 13)
    first = 2**0.5 * x * np.exp(-(x**2) / 2) / np.pi**0.25
    psi = run.states[1].psi(x[:, None])
    np.testing.assert_allclose(psi * np.sign(psi[-1]), first, atol=1e-6)
    assert_within_bars([state.expect("x^2") for state in run.states], [0.5, 1.5, 2.5], 1e-3)
    assert run.states[1].sample(20_000).var() == pytest.approx(1.5, rel=0.03)
    np.testing.assert_allclose(run.psi(x[:, None]), run.states[2].psi(x[:, None]), atol=1e-12)


def test_levels_are_exported_and_drawn(oscillator, tmp_path):
    data = oscillator.to_xarray()
    np.testing.assert_allclose((data.level_psi**2 * data.x**2).integrate("x"), data.level_energy, rtol=1e-6)
    stored = np.load(oscillator.export(tmp_path / "levels.npz", points=64))
    assert stored["level_psi"].shape == (4, 64)
    np.testing.assert_array_equal(stored["gaps"], oscillator.gaps)
    titles = [axes.get_title() for axes in oscillator.plot().get_axes()]
    assert {"Levels", "Level 1: 1.500000"} <= set(titles)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (PLANE, [1, 2, 2, 3, 3]),
        (PLANE | {"odd": "x"}, [2, 3, 4, 4]),
        (PLANE | {"rotation": 0.4}, [1, 1.6, 2.2, 2.4, 2.8]),
        (LINE | {"potential": "0", "domain": [0, "2*pi"], "boundary": "periodic"}, [0, 0.5, 0.5, 2]),
        (LINE | {"beta": [[0, 0], [0, 0]], "mixture": {"rabi": 0.6}}, [0.2, 0.8, 1.2, 1.8]),
    ],
)
@pytest.mark.filterwarnings("ignore:Level . is degenerate")
def test_each_degenerate_level_is_counted(problem, exact):
    run = solved(problem, level=len(exact) - 1)
    assert run.status == "converged"
    assert_within_bars(run.levels, exact)


def test_a_degenerate_state_gets_a_warning():
    with pytest.warns(UserWarning, match="Level 1 is degenerate"):
        solved(PLANE, level=1)


def test_a_level_in_a_narrow_well_far_from_the_others_is_not_skipped():
    run = solved(LINE, potential="x^2/2 - 60*exp(-((x - 6)/0.08)^2)", domain=[-8, 8], level=2)
    hamiltonian = sine_hamiltonian(lambda x: x**2 / 2 - 60 * np.exp(-(((x - 6) / 0.08) ** 2)), 8, 900)[1]
    assert_within_bars(run.levels, eigh(hamiltonian, eigvals_only=True)[:3])
    assert max(state.expect("x").value for state in run.states) > 5.9


def test_gaps_in_hertz_in_a_box_that_grows_with_the_level():
    run = solved(RUBIDIUM, level=25)
    assert run.status == "converged" and not run.warnings
    assert_within_bars(run.laboratory["gaps_hz"], 30 * np.arange(26), 1e-4)


def test_the_state_that_a_level_becomes(tilted):
    exact = followed(lambda x: x**2 / 2 + 2 * np.exp(-((x - 1) ** 2)), 9, 3, 20)
    assert tilted.status == "converged" and not tilted.levels
    assert tilted.chemical_potential.value == pytest.approx(exact[0], abs=1e-6)
    assert tilted.expect("x").value == pytest.approx(exact[1], abs=1e-6)


def test_a_local_energy_rises_with_the_interactions(tilted):
    assert_within_bars([solved(TILTED, beta=0, local_energy="10*rho^2").energy], tilted.energy.value)


def test_a_branch_bends_where_a_slight_tilt_has_broken_up_its_bifurcation():
    run = solved(WELLS, constants={"tilt": 1e-4}, beta=1, level=1)
    mu, center = followed(lambda x: x**2 / 2 + 4 * np.exp(-(x**2)) + 1e-4 * x, 7, 1, 1)
    assert center > 1 and run.status == "converged" and not run.warnings
    assert run.chemical_potential.value == pytest.approx(mu, abs=1e-6)


@pytest.mark.parametrize("wells", [WELLS, LINE | {"potential": "(x^2 - 9)^2/8"}], ids=["shallow", "split by 5e-7"])
def test_a_symmetric_branch_goes_through_its_bifurcation_and_says_so(wells):
    with pytest.warns(UserWarning, match="Other branches leave this one"):
        run = solved(wells, beta=1, level=1)
    assert_within_bars([run.energy], solved(wells, beta=1, odd="x").energy.value)


def test_a_degenerate_level_has_no_branch():
    with pytest.raises(dgpe.DgpeError, match="level 1 of the linear equation is degenerate"):
        solved(PLANE, beta=5, level=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_branch_that_folds_back_says_where():
    """In a round trap that of the ground state ends at Na/ℓ = −0.575, or β = −7.225."""
    with pytest.raises(dgpe.DgpeError, match=r"folds back at about 72\.2"):
        solved(PLANE, dimension=3, domain=[-4.5, 4.5], beta=-10, level=0)


@pytest.mark.filterwarnings("error")
def test_modes_and_motions_keep_the_level(tilted):
    modes = dgpe.modes(tilted, progress=False)
    frequencies = np.array([mode.frequency.value for mode in modes.modes])
    assert modes.energy.value == pytest.approx(tilted.energy.value, abs=1e-8)
    assert modes.stability != "stable" and (frequencies < 0).any()
    motion = dgpe.evolve({"problem": TILTED, "evolution": {"duration": 1, "frames": 1}}, progress=False)
    x = np.linspace(-5, 5, 41)[:, None]
    np.testing.assert_allclose(motion.density(x), tilted.density(x), atol=1e-5)


def test_the_modes_of_a_linear_level_are_its_gaps():
    modes = dgpe.modes({"problem": LINE | {"level": 2}, "modes": {"count": 5}}, progress=False).modes
    np.testing.assert_allclose(sorted(mode.frequency.value for mode in modes), [-2, -1, 1, 2, 3], atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("steps", [2, 12])
def test_a_run_that_is_stopped_goes_on_to_the_same_bits(tilted, steps, tmp_path):
    config = {"problem": TILTED, "run": {"engine": "grid", "max_steps": steps}}
    stopped = dgpe.refine(config, out=tmp_path, progress=False)
    assert stopped.status == "max_steps" and np.isnan(stopped.energy.value)
    resumed = dgpe.refine({"problem": TILTED}, out=tmp_path, progress=False)
    assert (resumed.energy, resumed.steps) == (tilted.energy, tilted.steps)


@pytest.mark.parametrize("problem", [TILTED, TILTED | {"beta": 0}])
def test_a_finished_run_goes_on_to_a_tighter_tolerance_but_not_to_another_level(problem, tmp_path):
    rough = dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-4}}, out=tmp_path, progress=False)
    fine = dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-12}}, out=tmp_path, progress=False)
    assert_within_bars([rough.energy], fine.energy.value, 1e-3)
    assert fine.energy.error < 1e-11
    with pytest.raises(dgpe.InputError, match="level"):
        dgpe.refine({"problem": problem | {"level": 2}}, out=tmp_path, progress=False)


def test_starts_have_no_effect_on_a_level_and_a_warning_says_so(oscillator):
    with pytest.warns(UserWarning, match="run.starts, run.start_from have no effect.*problem.level"):
        run = dgpe.refine({"problem": LINE | {"level": 1}, "run": {"start_from": oscillator, "starts": 3}})
    assert_within_bars([run.energy], 1.5)


def test_a_sweep_of_the_level():
    data = dgpe.sweep({"problem": LINE | {"level": 0}}, "problem.level", [0, 2], progress=False)
    np.testing.assert_allclose(data.energy, [0.5, 2.5])


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (LINE | {"level": -1}, "problem.level = -1"),
        (LINE | {"level": 1, "beta": [[1, 0], [0, 1]]}, "several populations"),
        (PLANE | {"level": 1, "winding": 1}, "every winding"),
        (PLANE | {"level": 90_000}, "too high"),
    ],
)
def test_a_level_without_a_meaning_or_without_room_is_refused(problem, message):
    with pytest.raises(dgpe.InputError, match=message):
        solved(problem)

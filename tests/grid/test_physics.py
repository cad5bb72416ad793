"""Vortices, mixtures, spinors, dipoles and droplets."""

import numpy as np
import pytest

import dgpe
from benchmarks.common import PHYSICS, case_file
from benchmarks.grid.bars import ratios
from dgpe.config.files import read_config
from dgpe.errors import DgpeError, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*metastable")
QUICK = [name for name in PHYSICS if name.endswith(("1d", "2d"))] + ["eightfold4d", "dipolar3d"]
WITHOUT_TRAP = ("eightfold4d", "droplet2d", "droplet3d")  # the virial ratio is defined by one
TRAP = {"dimension": 2, "beta": 50, "potential": "r^2/2", "domain": [-7, 7]}
PAIR = TRAP | {"beta": [[50, 20], [20, 50]]}
ATOMS = {"dimension": 3, "species": "Dy-164", "atoms": 1e4, "scattering_length": "90 a0"}


def solved(problem, **sections):
    return dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-7}} | sections)


@pytest.mark.parametrize("case", QUICK + [pytest.param(c, marks=pytest.mark.slow) for c in ("vortices7", "droplet3d")])
def test_references(case):
    solution, reference = dgpe.refine(case_file(case)), PHYSICS[case]
    assert solution.status == "converged" and all("metastable" in text for text in solution.warnings)
    assert solution.energy.value == pytest.approx(
        reference["energy"], rel=1e-7, abs=2 * reference["energy_uncertainty"]
    )
    for name in {"chemical_potential", "mean_square_radius", "angular_momentum"} & set(reference):
        assert getattr(solution, name).value == pytest.approx(reference[name], rel=1e-5)
    assert [one.value for one in solution.populations] == pytest.approx(reference.get("populations", [1]), abs=2e-6)
    assert solution.vortices == reference.get("vortices", 2 if case == "winding2d" else None)
    assert solution.minima[0]["energy"] == solution.energy.value
    assert solution.minima[0]["error"] == solution.energy.error
    if case in WITHOUT_TRAP:
        assert np.isnan(solution.virial_ratio.value)
    else:
        assert solution.virial_ratio.value == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("case", ["harmonic2d", "box2d", "rabi1d", "winding2d"])
def test_bars_hold_at_loose_tolerances(case):
    sizes = np.array([entry[2] for entry in ratios(case, (1e-4, 1e-6))])
    assert np.mean(sizes < 3) > 0.9 and 0.05 < sizes.max() < 10


def test_the_state_has_the_shape_and_the_kind_of_the_problem():
    points, mixed = [[0.5, 0.1], [-0.5, 0.1], [9, 0]], solved(PAIR | {"odd": ["x"], "mixture": {"populations": [4, 1]}})
    psi = mixed.psi(points)
    assert psi.shape == (3, 2) and psi.dtype == float and not psi[2].any()
    np.testing.assert_allclose(psi[0], -psi[1], rtol=1e-9)
    np.testing.assert_allclose(np.exp(mixed.log_psi(points[:2])), psi[:2], atol=1e-12)
    np.testing.assert_allclose(mixed.density(points), mixed.density(points, 0) + mixed.density(points, component=1))
    shares = [one.value * mu.value for one, mu in zip(mixed.populations, mixed.chemical_potentials, strict=True)]
    assert sum(shares) == pytest.approx(mixed.chemical_potential.value)
    assert mixed.sample(3000).var(axis=0) == pytest.approx([size.value**2 for size in mixed.rms_size], rel=0.1)


def test_an_elliptic_trap_turns_as_two_oscillators():
    """Without interaction the energy is half the sum of the two normal frequencies."""
    mean, half = (1 + 2.25) / 2 + 0.36, np.sqrt((2.25 - 1) ** 2 / 4 + 2 * 0.36 * (1 + 2.25))
    solution = solved(TRAP | {"beta": 0, "potential": "(x^2 + 2.25*y^2)/2", "rotation": -0.6}, run={"starts": 2})
    assert solution.energy.value == pytest.approx((np.sqrt(mean + half) + np.sqrt(mean - half)) / 2, rel=1e-7)
    assert solution.angular_momentum.value < 0 and solution.vortices == 0


def test_a_quartic_trap_holds_a_cloud_that_turns_faster_than_its_frequency():
    fast = TRAP | {"beta": 10, "potential": "r^2/2 + r^4/8", "domain": [-5, 5], "rotation": 1.6}
    solution = solved(fast, run={"starts": 4})
    giant = min(solved(fast | {"winding": m}, run={"starts": 1}).energy.value for m in (4, 5, 6))
    assert solution.energy.value < giant + 1e-6 and solution.angular_momentum.value > 3


@pytest.mark.parametrize(
    ("spinor", "beta", "shift", "populations"),
    [
        ({"beta": -5}, 45, 0, None),
        ({"beta": 5, "quadratic_zeeman": 0.3, "magnetization": 0}, 50, 0, [0, 1, 0]),
        ({"beta": 5, "quadratic_zeeman": -0.3}, 50, -0.3, [0.5, 0, 0.5]),
        ({"beta": 5, "magnetization": -1}, 55, 0, [0, 0, 1]),
    ],
)
def test_spinor_phases_reduce_to_one_component(spinor, beta, shift, populations):
    solution, line = (
        solved(TRAP | {"dimension": 1, "domain": [-9, 9], "spinor": spinor}),
        TRAP | {"dimension": 1, "domain": [-9, 9]},
    )
    assert solution.status == "converged"
    assert solution.energy.value == pytest.approx(solved(line | {"beta": beta}).energy.value + shift, rel=1e-7)
    assert not populations or [one.value for one in solution.populations] == pytest.approx(populations, abs=1e-4)


def test_a_soliton_finds_its_own_box():
    atoms = {"dimension": 1, "species": "Li-7", "atoms": 300, "scattering_length": "-3 a0"}
    solution = dgpe.refine({"problem": atoms | {"trap_frequencies": ["0 Hz", "700 Hz", "700 Hz"]}})
    assert solution.energy.value == pytest.approx(-(solution.laboratory["beta"] ** 2) / 24, rel=1e-7)


def test_a_search_that_saw_its_lowest_state_once_says_so():
    with pytest.warns(UserWarning, match="Only one of 2 starts"):
        solution = dgpe.refine(
            read_config(case_file("vortices7"), ["run.starts=2", "refine.tolerance=1e-5", "run.seed=1"])[0]
        )
    assert len(solution.minima) == 2 and "lower one may exist" in repr(solution)


def test_a_mixture_that_is_not_stable_in_three_dimensions_is_called_metastable():
    with pytest.warns(UserWarning, match="metastable"):
        found = solved(PAIR | {"dimension": 3, "domain": [-5, 5], "beta": [[5, -9], [-9, 5]]}, run={"starts": 1})
    with pytest.warns(UserWarning, match="metastable"):
        alike = solved(TRAP | {"dimension": 3, "domain": [-5, 5], "beta": -2}, run={"starts": 1})
    assert found.energy.value == pytest.approx(alike.energy.value, rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (TRAP | {"dimension": 3, "beta": 10, "domain": [-5, 5], "dipolar": {"strength": 200}}, "collapsed"),
        (PAIR | {"beta": [[1, -20], [-20, 1]]}, "collapsed"),
        (
            TRAP | {"dimension": 3, "beta": -50, "potential": "0", "domain": [-16, 16], "local_energy": "1000*rho^2.5"},
            "self-bound",
        ),
    ],
)
def test_what_has_no_state_says_why(problem, message):
    with pytest.raises(DgpeError, match=message):
        solved(problem, run={"starts": 2})


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (TRAP | {"rotation": 1}, "at or above the trap's frequency"),
        (TRAP | {"rotation": 1.1, "potential": "(x^2 + 4*y^2)/2"}, "at or above"),
        (ATOMS | {"trap_frequencies": ["50 Hz"] * 3, "rotation": "51 Hz"}, "51 Hz is at or above .* 50 Hz"),
        (TRAP | {"rotation": 0.5, "boundary": "periodic", "potential": "0"}, "needs walls"),
        (TRAP | {"rotation": [0.5, 0.5]}, "two axes"),
        (TRAP | {"beta": [[1, 2], [3, 4]]}, "not symmetric"),
        (TRAP | {"beta": [[1, 2], [2]]}, "square matrix"),
        (PAIR | {"potential": ["x^2"] * 3}, "3 entries"),
        (PAIR | {"mixture": {"populations": [1, 1, 1]}}, "each of the 2 components"),
        (PAIR | {"mixture": {"populations": [1, 1], "rabi": 1}}, "exchanges atoms"),
        (TRAP | {"mixture": {"rabi": 1}}, "two components"),
        (ATOMS | {"species": ["Rb-87", "K-39"], "atoms": [1, 2, 3]}, "is for 2 components"),
        (TRAP | {"spinor": {"beta": 1, "magnetization": 1.2}}, "magnetization"),
        (TRAP | {"spinor": {"beta": 1, "spin": 3}}, "problem.spinor.spin"),
        (TRAP | {"spinor": {"bta": 1}}, "Did you mean 'beta'"),
        (TRAP | {"odd": ["x"], "potential": "r^2 + x"}, "symmetric under x"),
        (TRAP | {"odd": ["x"], "domain": [-7, 8]}, "symmetric about x = 0"),
        (TRAP | {"odd": ["x"], "rotation": 0.5}, "'rotation' is not"),
        (TRAP | {"winding": 1, "potential": "x^2 + 2*y^2"}, "under turns"),
        (TRAP | {"dipolar": {"strength": 1}}, "dimension = 3"),
        (TRAP | {"lhy": True}, "laboratory units"),
        (ATOMS | {"dimension": 2, "trap_frequencies": ["9 Hz", "9 Hz", "9 kHz"], "lhy": True}, "dimension = 3"),
        (TRAP | {"projection": [[1, 0.5]]}, "torus"),
        (TRAP | {"local_energy": "1 + rho"}, "vanish"),
        (TRAP | {"local_energy": "z*rho"}, "no axis"),
    ],
)
def test_bad_physics_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        solved(problem)


def test_the_network_points_dipoles_to_the_grid(tmp_path):
    config = read_config(case_file("dipolar3d"), ["run.engine=network"])[0]
    with pytest.raises(InputError, match=r'run\.engine = "grid"'):
        dgpe.solve(config, tmp_path / "out")
    assert not (tmp_path / "out").exists()

import numpy as np
import pytest

from benchmarks.common import REFERENCES, case_file
from dgpe.config.files import read_config
from dgpe.config.schema import Scales
from dgpe.errors import InputError
from dgpe.network.initialisation.survey.gaussian import best_gaussian
from dgpe.network.initialisation.survey.pairs import find_pairs
from dgpe.network.initialisation.survey.probe import make_probe
from dgpe.network.initialisation.survey.scales import survey
from dgpe.runs.identity.request import Request

pytestmark = pytest.mark.usefixtures("x64")


def surveyed(potential, dimension=2, beta=0, domain=(-9, 9), **more):
    settings = {"dimension": dimension, "beta": beta, "potential": potential, "domain": list(domain)}
    return survey(Request.read({"problem": settings | more}).problem)


@pytest.mark.parametrize("case", ["coupled4d", "coupled32d"])
def test_best_gaussian_energy(case):
    problem = Request.read(case_file(case)).problem
    start = np.ones(problem.dimension)
    found = best_gaussian(problem, make_probe(problem), start / 2, start)
    assert found.energy == pytest.approx(REFERENCES[case]["best_gaussian_energy"], rel=1e-5)


def test_a_distant_thin_trap_with_a_constant_added():
    scales, several_wells, harmonic, _ = surveyed(
        "((x - 500)^2 + 900*(y + 300)^2)/2 - 1e4", domain=[[480, 530], [-310, -295]]
    )
    np.testing.assert_allclose(scales["center"], [500, -300], atol=1e-3)
    np.testing.assert_allclose(scales["covariance"], np.diag([1 / 2, 1 / 60]), atol=1e-3)
    assert (scales["potential_floor"], scales["energy"]) == pytest.approx((-1e4, 15.5), abs=1e-3)
    assert harmonic and not several_wells and not scales["wavevectors"]


@pytest.mark.parametrize(("case", "variance", "kinetic"), [("hydrogen", 0.884, 0.424), ("helium", 0.326, 2.3)])
def test_no_scale_hangs_on_the_depth_of_a_singularity(case, variance, kinetic):
    """The best Gaussians of both are known in closed form."""
    scales = survey(Request.read(case_file(case)).problem).scales
    np.testing.assert_allclose(np.diag(scales["covariance"]), variance, rtol=0.2)
    assert scales["energy"] == pytest.approx(2 * kinetic, rel=0.2) and -4 * kinetic < scales["potential_floor"] < 0


def test_attraction_starts_in_one_of_two_equal_wells():
    assert abs(surveyed("(x^2 - 25)^2/4", 1, -2).scales["center"][0]) == pytest.approx(5, abs=0.1)


def test_the_first_envelope_reaches_both_wells():
    scales, several_wells, harmonic, _ = surveyed("(x^2 - 25)^2/4 + y^2/2 + 0.1*x", beta=20)
    assert several_wells and not harmonic
    assert abs(scales["center"][0]) + 5 < 2 * np.sqrt(scales["covariance"][0][0])


@pytest.mark.parametrize(
    ("potential", "more", "expected"),
    [
        ("r^2/2 + 4*sin(2*x + y)^2 + cos(3*x - 5*y)", {"beta": 300}, [[4, 2], [3, -5]]),
        (
            "cos(x1 + 2*x5) + cos(x2 - x3 + x6)",
            {"dimension": 6, "beta": 1e4, "domain": [0, "2*pi"], "boundary": "periodic"},
            [[1, 0, 0, 0, 2, 0], [0, 1, -1, 0, 0, 1]],
        ),
        (
            "2*cos(x1) + 0.3*sin(x2) + cos(2*x2) + cos(x1 - x4)",
            {"dimension": 4, "domain": [0, "2*pi"], "boundary": "periodic"},
            [[1, 0, 0, 0], [0, 1, 0, 0], [0, 2, 0, 0], [1, 0, 0, -1]],
        ),
    ],
)
def test_lattices_are_found_in_any_direction(potential, more, expected):
    found = np.array(surveyed(potential, **more)[0]["wavevectors"])
    assert len(found) == len(expected)
    for wavevector in expected:
        assert np.abs(np.concatenate([found, -found]) - wavevector).max(axis=1).min() < 0.02


def pairs_of(potential, d, **more):
    problem = Request.read(
        {"problem": {"dimension": d, "beta": 0, "potential": potential, "domain": [-9, 9]} | more}
    ).problem
    return find_pairs(problem, Scales(center=[0.1] * d, covariance=np.eye(d).tolist()))


@pytest.mark.parametrize(
    ("potential", "differences", "distances"),
    [
        ("r^2/2 + (x1 - x2)^2 + (x1 + x2)*(x3 - x4) + cos(x1 - x3) + x1^4 + r^4", [], 0),
        ("r^2 + 3*exp(-(x1 - x2)^2/0.5) + sech(2*x2 - 2*x1) + (x3 + x4 - 1)^4", [[1, -1, 0, 0], [0, 0, 1, 1]], 0),
        ("r^2 + exp(-(x1 - x3)^2 - (x2 - x4)^2) + 1/sqrt(1 + (x3 - x1)^2 + (x4 - x2)^2) + hypot(x1, x2)", [], 2),
    ],
)
def test_differences_and_distances_are_read_off_the_formula(potential, differences, distances):
    found = pairs_of(potential, 4)
    np.testing.assert_allclose(np.abs(found.differences), np.abs(differences).reshape(-1, 4) / 2**0.5, atol=1e-12)
    assert len(found.distances) == distances and not found.cusps.any()


def test_cusps_are_those_of_kato():
    """Per unit of distance: −Z at a nucleus, ½ between two electrons, and −2Zm in a plane."""
    helium = pairs_of(read_config(case_file("helium"))[0].problem.potential, 6)
    np.testing.assert_allclose(
        helium.cusps[0] * np.abs(helium.distances[:, 0, :-1]).max(axis=1), [-2, -2, 0.5], rtol=1e-4
    )
    plane = pairs_of("-0.3/hypot(x - 1, y)", 2, beta=[[0, 0], [0, 0]], mixture={"masses": [1, 2]})
    np.testing.assert_allclose(plane.cusps[:, 0] * plane.distances[0, 0, 0], [-0.6, -1.2], rtol=1e-4)


def test_an_inverse_square_gives_a_power():
    """V = λ(λ − 1)/(x − y)² has ψ ∝ |x − y|^λ. With a/r² + b/r in 3D, ψ ∝ r^λ (1 + br/(λ + 1)), for λ(λ + 1) = 2a."""
    pair = pairs_of("r^2/2 + 3.75/(x1 - x2)^2", 4)
    np.testing.assert_allclose([pair.powers, pair.cusps], [[[2.5]], [[0]]], atol=1e-3)
    atom = pairs_of("1/r^2 - 3/r", 3)
    np.testing.assert_allclose([atom.powers, atom.cusps * atom.distances[0, 0, 0]], [[[1]], [[-1.5]]], rtol=1e-3)


def test_a_fall_to_the_centre_is_refused():
    assert pairs_of("r^2 - 0.12/r^2", 3).powers == pytest.approx(-0.4, abs=1e-3)
    with pytest.raises(InputError, match="no ground state"):
        pairs_of("r^2 - 0.13/r^2", 3)


def test_a_rotated_axis_is_left_to_the_pursuit():
    assert len(pairs_of("r^2 + (x1 + x2 + x3 - x4)^4 + exp(-(x5 - x6)^2)", 8).differences) == 1

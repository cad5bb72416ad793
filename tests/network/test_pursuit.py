"""Projection pursuit against finite differences and exact states, and the network that starts from it."""

import tomllib
from itertools import pairwise

import numpy as np
import pytest
import sympy

import dgpe
from benchmarks.common import case_file
from benchmarks.traps.generator import Shape, draw, manufactured
from dgpe.config.schema import AnsatzSettings
from dgpe.network.initialisation.pursuit.batch import Frame
from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import Expansion
from dgpe.network.initialisation.pursuit.rounds import _is_slow
from dgpe.network.initialisation.pursuit.sharded import ShardedPoints
from dgpe.network.initialisation.start import needs_pursuit, with_pursuit
from dgpe.network.initialisation.survey.scales import survey
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.identity.request import Request
from tests.support import Listener, outcome, run_here, tiny

pytestmark = pytest.mark.usefixtures("x64")
RIDGES = np.array([[1.2, -0.8, 0.5, 0.3, 0.0], [0.1, 0.9, 1.1, -0.6, 0.7]])
ALONG, ACROSS = sympy.symbols("y:2")
TWO_RIDGES = manufactured("ridges", Shape([0.3 * sympy.cos(ALONG + 0.5), 0.4 * sympy.tanh(ACROSS)], RIDGES))


@pytest.fixture
def random_expansion():
    """An equation with a mean field and near walls, an expansion with every kind of term, and some points."""
    random = np.random.default_rng(0)
    whitening = np.eye(3) + 0.2 * random.normal(size=(3, 3))
    expansion = Expansion.first(3)
    expansion = expansion._replace(
        ridges=expansion.ridges.extended(list(0.6 * random.normal(size=(2, 4)))),
        quadrics=expansion.quadrics.extended(list(0.3 * random.normal(size=(1, 10)))),
    )
    size = sum(array.size for array in expansion.arrays())
    walls = np.full(3, 3.0)
    frame = Frame(np.linalg.inv(whitening.T), whitening.T @ whitening, -walls, walls, np.ones(()))
    equation = ScalarEquation(frame, np.zeros_like, lambda rho: 0.7 * rho, ShardedPoints(make_mesh(), frame))
    return equation, expansion.moved(0.1 * random.normal(size=size)), whitening.T @ random.uniform(-2, 2, (3, 5000))


def test_the_residual_is_that_of_log_psi(random_expansion):
    equation, expansion, points = random_expansion
    logs, gradients = equation.with_slopes(expansion, points)
    laplacians = 0
    for direction in np.linalg.inv(equation.colouring).T:  # a unit step along an axis of the box
        (above, rising), (below, falling) = (
            equation.with_slopes(expansion, points + sign * 0.01 * direction[:, None]) for sign in (1, -1)
        )
        np.testing.assert_allclose(direction @ gradients, (above - below) / 0.02, atol=2e-3)
        laplacians += direction @ (rising - falling) / 0.02 + (direction @ gradients) ** 2
    expected = -laplacians / 2 + 0.7 * np.exp(2 * logs) - expansion.chemical_potential
    np.testing.assert_allclose(equation.residuals(expansion, points, 0)[0], expected, atol=3e-3)


def test_the_jacobian_matches_finite_differences(random_expansion):
    equation, expansion, points = random_expansion
    size = sum(array.size for array in expansion.arrays())
    random = np.random.default_rng(1)
    roots, weights, residuals = random.random((3, 5000)) / [[5000**0.5], [5000], [1]]

    def slope(step):
        above, below = (np.array(equation.residuals(expansion.moved(sign * step), points, 0)) for sign in (1, -1))
        return (above - below) / 4e-3

    of_residuals, of_logs = np.array([slope(step) for step in 2e-3 * np.eye(size)]).swapaxes(0, 1)
    jacobian = of_residuals * roots
    linearised = equation.linearised(expansion, points, roots, weights, size)
    np.testing.assert_allclose(linearised.matrix, jacobian @ jacobian.T, rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(linearised.gradient(residuals), jacobian @ (roots * residuals), rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(linearised.of_mean, of_logs @ weights, atol=1e-4)


def test_a_jacobian_of_several_tiles_is_that_of_its_members_alone(random_expansion):
    """Members without a profile leave ψ as it is, so they only move the rows of the others."""
    equation, expansion, points = random_expansion
    roots = np.full(5000, 5000**-0.5)
    size = sum(array.size for array in expansion.arrays())
    few = equation.linearised(expansion, points, roots, roots**2, size)
    more = expansion._replace(ridges=expansion.ridges.extended(list(np.random.default_rng(2).normal(size=(14, 4)))))
    rows = np.r_[0, 1 + 14 * 24 : 1 + 17 * 24 + 10, 419 + 14 * 4 : 419 + 16 * 4 + 10]
    many = equation.linearised(more, points, roots, roots**2, rows[-1] + 1)
    np.testing.assert_allclose(many.matrix[np.ix_(rows, rows)], few.matrix, rtol=1e-4, atol=1e-5)


def test_the_periodogram_is_the_sum_over_the_points(random_expansion):
    equation, _, points = random_expansion
    random = np.random.default_rng(3)
    wavevectors, residuals = random.normal(size=(70, 3)), np.cos(points[0]) + random.normal(size=5000)
    powers = equation.periodogram(wavevectors, points, residuals)[0]
    np.testing.assert_allclose(powers**0.5, np.abs(np.exp(1j * wavevectors @ points) @ residuals), atol=0.02)


def test_the_directions_of_two_ridges_are_found():
    problem = Request.read({"problem": TWO_RIDGES.problem}).problem
    learned = with_pursuit(problem, survey(problem), make_mesh(), wants_state=True)[1]
    found, true = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (learned.ridges[:, :-1], RIDGES))
    assert learned.is_close and len(found) <= 4
    np.testing.assert_allclose(np.abs(true @ found.T).max(axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("growth", [1.3, 1.7, 2.2])
@pytest.mark.parametrize(("power", "is_slow"), [(0.8, True), (1.2, True), (2.5, False)])
def test_the_pace_is_judged_alike_however_the_work_is_divided_into_rounds(growth, power, is_slow):
    works = 1.5e11 * growth ** np.arange(-8.0, 1)
    misfits = 1e-4 * (works / works[-1]) ** -power
    assert _is_slow(list(misfits), list(works)) == is_slow


def test_a_pair_potential_gets_neither_waves_nor_a_pursuit():
    """Both would make each step dearer, and the fit worse."""
    bosons = tomllib.loads(case_file("bosons3x2d").read_text("utf-8"))["problem"]
    for further_term, is_needed in (("", False), (" + 2*tanh(x1 + x4)*tanh(x5)", True)):
        problem = Request.read({"problem": bosons | {"potential": bosons["potential"] + further_term}}).problem
        surveyed = survey(problem)
        assert needs_pursuit(AnsatzSettings(), problem, surveyed) == is_needed
        assert not needs_pursuit(AnsatzSettings(pursuit=False), problem, surveyed)
        assert is_needed or not surveyed.scales["wavevectors"]


@pytest.mark.slow
def test_the_network_starts_as_the_pursuit_ended_and_is_stored_whole(tmp_path):
    settings = tiny(problem=TWO_RIDGES.problem, evaluation={"samples": 2**15}, run={"max_steps": 6})
    settings["normalization"]["components"] = 1
    result = run_here(settings, tmp_path / "whole")
    assert outcome(tmp_path / "whole")[1]["residual"][0] < 1e-4
    assert result.report.estimates["energy"].value == pytest.approx(2.5, rel=2e-5)

    points = np.random.default_rng(0).normal(0, 0.7, (50, 5))
    along, across = RIDGES @ points.T
    exact = -(points**2).sum(axis=1) + 0.6 * np.cos(along + 0.5) + 0.8 * np.tanh(across)
    assert np.std(np.log(dgpe.load(tmp_path / "whole").density(points)) - exact) < 5e-3

    pause = Listener(lambda event: isinstance(event, dict) and event["step"] == 3)
    assert run_here(settings, tmp_path / "paused", pause).status == "interrupted"
    run_here(settings, tmp_path / "paused")
    assert outcome(tmp_path / "paused") == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_an_interacting_chain_in_six_dimensions_with_default_settings():
    y = sympy.symbols("y:6")
    terms = [0.25 * sympy.cos(1.6 * (first - second) + 0.7) for first, second in pairwise(y)]
    trap = manufactured("chain", Shape(terms, np.eye(6), is_chain=True), beta=30)
    solution = dgpe.solve({"problem": trap.problem})
    assert solution.status == "converged" and not solution.warnings
    assert solution.energy.value == pytest.approx(trap.exact["energy"], rel=2e-5)
    for name, exact in trap.exact.items():
        assert abs(getattr(solution, name).value - exact) < 3 * getattr(solution, name).error, name


@pytest.mark.slow
@pytest.mark.parametrize("family", range(9))
def test_the_generators_answers_are_those_of_the_grid(family, monkeypatch):
    """In three dimensions, where the grid is exact."""
    monkeypatch.setattr("benchmarks.traps.generator.DIMENSIONS", (3, 3))
    trap = draw(family)
    solution = dgpe.refine({"problem": trap.problem, "refine": {"tolerance": 1e-7}})
    for name, exact in trap.exact.items():
        assert getattr(solution, name).value == pytest.approx(exact, rel=1e-6 if name == "energy" else 1e-4), name

"""The graph of V, and the networks on it: their own derivatives against JAX's, and what they guarantee."""

from functools import cache
from itertools import pairwise

import jax
import numpy as np
import pytest

from dgpe.config.schema import AnsatzSettings, Scales
from dgpe.model.pair_state import PairState
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.initial import initial_parameters, widened
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.initialisation.start import choose_kind
from dgpe.network.initialisation.survey.graphs import find_graph
from dgpe.network.initialisation.survey.scales import Survey
from dgpe.network.settings import Settings
from dgpe.network.training.memory import gram_form
from dgpe.parallel.devices.compiling import compile_later
from dgpe.runs.identity.request import Request
from tests.support import call

pytestmark = pytest.mark.usefixtures("x64")
SMALL = AnsatzSettings(depth=2, fourier="none")
PROBLEMS = {
    "coordinates": {
        "dimension": 4,
        "potential": "x1^4 + x2^2*cos(x3) + cos(x3 - x4) + x1*x2",
        "boundary": ["dirichlet", "dirichlet", "periodic", "periodic"],
    },
    "contact": {"dimension": 1, "particles": 3, "beta": 3, "potential": "cos(x)", "boundary": "periodic"},
    "power": {"dimension": 2, "particles": 3, "potential": "r^2/2", "pair_potential": "2/r^2 + 1/r"},
}


def problem_of(**given):
    return Request.read({"problem": {"beta": 0, "domain": ["-pi", "pi"]} | given}).problem


def scales_of(problem, center=0.1):
    d = problem.dimension
    return Scales(center=(center * np.cos(np.arange(d))).tolist(), covariance=(0.6 * np.eye(d)).tolist(), energy=d)


def graph_of(**given):
    problem = problem_of(**given)
    return find_graph(problem, scales_of(problem))


def chain(order, bond="({} - {})^2"):
    names = [f"x{number}" for number in order]
    return " + ".join([*(f"{name}^4" for name in names), *(bond.format(*pair) for pair in pairwise(names))])


@cache
def network(name, width=3):
    """A random one, with its constants, its parameters, some points, and its centre."""
    problem = problem_of(**PROBLEMS[name])
    scales = scales_of(problem)
    graph, nodes = find_graph(problem, scales)
    domain = problem.domain.relative_to(np.array(scales.center))
    ansatz = wavefunction_of(SMALL, domain, AnsatzStructure(width, graph=graph._replace(bumps=3)))
    random = np.random.default_rng(0)
    theta = initial_parameters(ansatz, random) + 0.2 * random.normal(size=ansatz.size)
    points = random.uniform(-2, 2, (problem.dimension, 5))
    return ansatz, ansatz.blank_constants()._replace(nodes=nodes, box=domain), theta, points, np.array(scales.center)


def log_psi(name, points):
    """At points (d, n) in the problem's own coordinates."""
    ansatz, constants, theta, _, center = network(name)
    return call(ansatz.values, theta, constants, points - center[:, None])[0]


@pytest.mark.parametrize("name", ["coordinates", "contact", pytest.param("power", marks=pytest.mark.slow)])
def test_the_laplacian_and_the_scores_are_those_of_finite_differences(name):
    ansatz, constants, theta, points, center = network(name)
    random = np.random.default_rng(1)
    by_value, direction, change = (random.normal(size=shape) for shape in (5, points.shape, theta.shape))

    def derived(theta, constants, points):
        channel = jax.tree.map(lambda array: array[0], ansatz.split(theta, constants))
        return ansatz.jets(theta, constants, points), ansatz.scores(channel, constants, points, by_value, direction)

    program = compile_later(jax.jit(derived), theta, constants, points).result()
    jets, scores = program(theta, constants, points)
    moved = points[:, None, None] + 1e-4 * np.arange(-1, 2)[:, None, None] * np.eye(len(points))[:, None, :, None]
    below, values, above = log_psi(name, moved.reshape(len(points), -1) + center[:, None]).reshape(3, len(points), -1)
    np.testing.assert_allclose(jets.slopes[0], (above - below) / 2e-4, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        jets.laplacians[0], (above + below - 2 * values).sum(axis=0) / 1e-8, rtol=1e-4, atol=1e-4
    )

    ends = [program(theta + step * change, constants, points)[0] for step in (-1e-6, 1e-6)]
    before, after = (by_value * one.values[0] + (direction * one.slopes[0]).sum(axis=0) for one in ends)
    np.testing.assert_allclose(change @ scores, (after - before) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_default_derivatives_of_an_ansatz_agree_with_the_quick_ones():
    ansatz, constants, theta, points, _ = network("contact")

    def both(theta, constants, points):
        channel = jax.tree.map(lambda array: array[0], ansatz.split(theta, constants))
        arguments = (channel, constants, points, points[0], points**2)
        return [
            (kind._jets(ansatz, *arguments[:3]), kind.scores(ansatz, *arguments)) for kind in (Ansatz, type(ansatz))
        ]

    for default, own in zip(*map(jax.tree.leaves, call(both, theta, constants, points))):
        np.testing.assert_allclose(default, own, rtol=1e-8, atol=1e-8)


def test_bosons_are_symmetric_and_periodic_and_have_the_contacts_cusp():
    """With β δ(x₁ − x₂), the slope of log ψ by the distance is β/2 on either side."""
    start = np.array([0.4, 0.4, -1.3])
    apart = [start + side * 5e-7 * np.array([1, -1, 0]) for side in (1, -1)]
    points = np.array([[0.3, -2, 1], [1, 0.3, -2], [0.3 + 2 * np.pi, -2, 1], start, *apart]).T
    first, exchanged, shifted, together, *beside = log_psi("contact", points)
    assert (exchanged, shifted) == pytest.approx((first, first), abs=1e-10)
    assert (np.array(beside) - together) / 1e-6 == pytest.approx([1.5, 1.5], abs=1e-3)


def test_a_wider_graph_network_has_the_same_values():
    (old, constants, theta, points, center), new = network("coordinates"), network("coordinates", 6)[0]
    values = call(new.values, widened(theta, old, new, np.random.default_rng(0)), constants, points)[0]
    np.testing.assert_allclose(values, log_psi("coordinates", points + center[:, None]), atol=1e-12)


def test_a_chain_is_found_however_it_is_spelt_and_numbered():
    order = [7, 2, 11, 16, 5, 1, 14, 9, 12, 4, 18, 8, 3, 15, 10, 17, 6, 13]
    classes = [*range(7), *[7] * 4, *range(6, -1, -1)]
    plain = graph_of(dimension=18, potential=chain(range(1, 19))).graph
    assert list(plain.classes) == classes and set(plain.neighbours[8]) == set(range(2, 15))
    assert graph_of(dimension=18, potential=chain(range(1, 19), "{0}*{0} - {1}*({0} + {0} - {1})")).graph == plain
    scrambled = graph_of(dimension=18, potential=chain(order)).graph
    along = [scrambled.classes[number - 1] for number in order]
    assert [along.index(label) for label in along] == classes
    assert set(scrambled.neighbours[order[8] - 1]) == {number - 1 for number in order[2:15]}


def test_a_place_holds_the_same_shell_at_every_node():
    neighbours = graph_of(dimension=18, potential=chain(range(1, 19))).graph.neighbours
    assert neighbours[8][:7] == (8, 9, 7, 10, 6, 11, 5) and neighbours[1][:7] == (1, 2, 0, 3, -1, 4, -1)


def test_nodes_are_of_one_class_only_where_v_is_alike():
    with_defect = graph_of(dimension=24, potential=chain(range(1, 25)) + " + 0.01*x1^3").graph.classes
    assert with_defect[0] != with_defect[-1] and with_defect[7] == with_defect[-8]
    directed = graph_of(dimension=6, potential=chain(range(1, 7), "{}^2*{}")).graph.classes
    assert len(set(directed)) == 6


@pytest.mark.parametrize("axes", [((0, 1), (2, 3), (4, 5)), ((0, 3), (1, 4), (2, 5))])
def test_identical_atoms_are_found_in_a_python_function(axes):
    def potential(point):
        places = point[np.array(axes)]
        return (point**2).sum() + sum(1 / (1 + ((places[i] - places[i - 1]) ** 2).sum()) for i in range(3))

    assert graph_of(dimension=6, potential=potential).graph.axes == axes


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        ({"potential": chain(range(1, 6))}, "graph"),
        ({"potential": chain(range(1, 6)), "beta": 5}, "dense"),
        ({"potential": "r^2 + cos(x1 + x2 + x3 + x4 + x5)"}, "dense"),
        ({"potential": "r^4"}, "dense"),
        ({"potential": chain(range(1, 6)) + " + 0.1*x1*x2*x3"}, "dense"),
    ],
)
def test_the_graph_network_is_the_default_where_psi_is_a_sum_over_nodes(given, kind):
    problem = problem_of(dimension=5, **given)
    surveyed = Survey(scales_of(problem).model_dump(), several_wells=False, harmonic=False)
    assert choose_kind(AnsatzSettings(), problem, surveyed) == kind
    assert choose_kind(AnsatzSettings(shortcut=False), problem, surveyed) == "dense"


@pytest.mark.parametrize(
    ("potential", "contact", "dimension", "cusp", "power"),
    [
        (None, 3.0, 1, 1.5, 0),
        (lambda r: 1 / r + np.cos(r), 0, 3, 0.5, 0),  # Kato's, for two electrons
        (lambda r: -2 / r, 0, 2, -2, 0),
        (lambda r: 2 / r**2, 5.0, 1, 0, 2),  # Calogero's
        (lambda r: 6 / r**2 + 3 / r, 0, 3, 0.5, 2),
        (lambda r: np.exp(-(r**2)), 0, 2, 0, 0),
    ],
)
def test_the_state_of_a_pair_cancels_each_divergence(potential, contact, dimension, cusp, power):
    state = PairState.of(potential, contact, dimension, 0.8)
    assert (state.cusp, state.power) == pytest.approx((cusp, power), abs=1e-6)
    assert state.is_smooth == (not cusp and not power)


@pytest.mark.parametrize(
    ("size", "per_pass", "walkers", "form"),
    [
        (300, 10**4, 1024, "dense"),
        (3000, 10**5, 2048, "explicit"),
        (3000, 10**5, 64, "walkers"),
        (3000, 3000, 2048, "implicit"),
    ],
)
def test_the_form_of_the_solve_follows_the_sizes(size, per_pass, walkers, form):
    class Sizes:
        structure, is_sum_over_nodes, multiplications = AnsatzStructure(1), per_pass > size, per_pass

    Sizes.size = size
    given = {"optimizer": {"gram": "auto"}, "sampling": {"walkers": walkers}, "scales": {"center": [0] * 8}}
    config = Request.read(
        {"problem": {"dimension": 8, "beta": 0, "potential": "r^2", "domain": [-3, 3]}} | given
    ).config
    assert gram_form(Settings.of(config), Sizes) == form

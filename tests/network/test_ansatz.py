"""The ansatz's own derivatives against JAX's, and what it guarantees at walls, periods and nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgpe.config.schema import AnsatzSettings, Scales
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.curves import Ridges
from dgpe.network.ansatz.initial import initial_constants, initial_parameters, widened
from dgpe.network.ansatz.modules import Overtones
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.ansatz.tangents import DenseTangents
from tests.support import box, call

pytestmark = pytest.mark.usefixtures("x64")
BOX = box([[-2, 3], [-2, 2], [-2, 2], [-1, 1]], [False, False, False, True])
ANSATZ = AnsatzSettings(depth=2, fourier_features=2, quadratic_features=1, overtones=2, profiles=2)
# Between them they have every part. The second also has a projection.
FORMS = [
    AnsatzStructure(3, odd=(2, 3), free_phase=True, planes=(0,), cores=2, differences=2),
    AnsatzStructure(3, distances=2, distance_axes=2, ridges=2, quadrics=1),
]


def network(form):
    random, wavefunction = np.random.default_rng(0), wavefunction_of(ANSATZ, BOX, form)
    constants = initial_constants(
        wavefunction, Scales(center=[0] * 4, covariance=(0.6 * np.eye(4)).tolist()), 0.3, BOX, random
    )
    of_walls = np.append(~BOX.periodic, 1)
    quadrics = 0.2 * random.normal(size=constants.quadrics.shape) * np.outer(of_walls, of_walls)
    constants = constants._replace(
        differences=random.normal(size=constants.differences.shape) * ~BOX.periodic,
        distances=random.normal(size=constants.distances.shape) * of_walls,
        cusps=random.normal(size=constants.cusps.shape),
        powers=random.uniform(size=constants.powers.shape),
        ridges=random.normal(size=constants.ridges.shape) * of_walls,
        quadrics=quadrics + quadrics.mT,
        currents=np.array([[0.7, 0, 0, 0]]),
        cores=np.resize([0.4, 0.1, 2, -0.7, 0.5, -1], constants.cores.shape),
        projection=None if form.odd else random.normal(size=(2, 4)),
    )
    theta = initial_parameters(wavefunction, random) + 0.1 * random.normal(size=wavefunction.size)

    def psi(points):
        moduli, units = nodes.logarithms(form, constants, points, wavefunction.values(theta, constants, points))
        return (jnp.exp(moduli) * units)[0]

    return wavefunction, constants, theta, psi, (BOX.lower + BOX.lengths * random.uniform(0.05, 0.95, (24, 4))).T


@pytest.mark.parametrize("form", FORMS, ids=["complex", "distances"])
def test_gradient_and_laplacian_match_finite_differences(form):
    wavefunction, constants, theta, psi, points = network(form)
    directions = np.eye(4) if constants.projection is None else constants.projection
    moved = points[:, None, None] + 1e-4 * np.arange(-1, 2)[:, None, None] * directions.T[:, None, :, None]
    below, values, above = call(psi, moved.reshape(4, -1)).reshape(3, len(directions), -1)
    slopes, laplacians, _ = call(
        lambda x: nodes.log_derivatives(form, constants, x, wavefunction.jets(theta, constants, x)), points
    )
    np.testing.assert_allclose(slopes[0], (above - below) / (2e-4 * values), rtol=1e-4, atol=1e-5)
    expected = ((above + below) / values - 2).sum(axis=0) / 1e-8
    np.testing.assert_allclose((laplacians + (slopes**2).sum(axis=1))[0], expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("form", FORMS, ids=["complex", "distances"])
def test_the_hand_derived_tangents_match_autodiff(form):
    (wavefunction, constants, theta, _, points), random = network(form), np.random.default_rng(3)
    shapes = (len(theta), (form.channels, 24), (form.channels, 4 if constants.projection is None else 2, 24))
    vector, by_value, by_slope = (random.normal(size=shape) for shape in shapes)

    def both(theta):
        def outputs(theta):
            return wavefunction.jets(theta, constants, points)[:2]

        tangents = DenseTangents(wavefunction, theta, constants)
        linear = tangents.at(points)
        plain = *jax.jvp(outputs, (theta,), (vector,))[1], *jax.vjp(outputs, theta)[1]((by_value, by_slope))
        return (*tangents.push_forward(linear, vector), tangents.pull_back(linear, by_value, by_slope)), plain

    for found, expected in zip(*call(both, theta), strict=True):
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_boundary_period_and_nodes():
    *_, psi, points = network(FORMS[0])
    near = [np.vstack([np.full(24, 3 - gap), points[1:]]) for gap in (1e-7, 2e-7)]
    images = [points + 2 * np.eye(4)[:, 3:], points * [[1], [1], [-1], [1]], points * [[1], [1], [1], [-1]]]
    values, period, *mirrored, nearer, further = call(psi, np.hstack([points, *images, *near])).reshape(6, -1)
    np.testing.assert_allclose([period, *mirrored], [values, -values, -values], rtol=1e-10)
    np.testing.assert_allclose(further / nearer, 2, rtol=1e-4)  # ψ vanishes linearly at a wall


def test_a_wider_network_computes_the_same():
    old, constants, theta, _, points = network(FORMS[0])
    new = wavefunction_of(ANSATZ, BOX, AnsatzStructure(**vars(FORMS[0]) | {"width": 7}))
    wider = widened(theta, old, new, np.random.default_rng(0))
    np.testing.assert_allclose(
        *call(lambda: (new.values(wider, constants, points), old.values(theta, constants, points))), atol=1e-13
    )
    assert np.count_nonzero(wider) > 1.2 * len(theta)


def test_overtones_are_the_multiples_of_a_wave():
    phases, amplitudes = np.linspace(0, 7, 9)[None], np.array([[2.0, 0.0], [0.0, -3.0], [4.0, 8.0]])
    found = call(
        lambda a: Overtones(3).apply({"params": {"amplitudes": a}}, Ridges(phases, np.eye(1))).total(), amplitudes
    )
    expected = np.cos(2 * phases) - np.sin(3 * phases) + np.cos(4 * phases) + 2 * np.sin(4 * phases)
    np.testing.assert_allclose(found, expected[0], atol=1e-12)


@pytest.mark.parametrize("d", [4, 8])
def test_the_papers_network_has_its_parameter_count(d):
    paper = AnsatzSettings(depth=5, fourier="none", quadratic_features=0, shortcut=False, wall="fixed")
    assert wavefunction_of(paper, box([[-9, 9]] * d), AnsatzStructure(50)).size == d**2 + 50 * d + 10_301

"""Nodes, phases and several components on the network, against exact states and the grid."""

import jax
import numpy as np
import pytest

import dgpe
from benchmarks.common import TERM_CASES, case_file
from benchmarks.training import untrained
from dgpe.config.files import read_config
from dgpe.config.schema import Scales
from dgpe.network.initialisation.phases import find_cores
from dgpe.network.training.state import to_devices
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.adapters.first_pattern import find_pattern
from dgpe.runs.identity.request import Request
from dgpe.runs.sweeps.sweep import run_sweep
from dgpe.views.export import export_run
from dgpe.views.sheet import plot_runs
from dgpe.views.sweep_plot import plot_sweep
from tests.support import TINY_VORTEX, Listener, outcome, run_here, tiny, write_config

pytestmark = pytest.mark.usefixtures("x64")
NETWORK = {"engine": "network", "max_steps": 60}
APART = {
    "beta": [[8, 2], [2, 5]],
    "potential": ["(x + 3)^2/2", "(x - 3)^2"],
    "mixture": {"populations": [97, 3], "masses": [1, 2]},
}


@pytest.mark.parametrize(
    "problem",
    [
        {"odd": ["x"]},
        APART,
        {"beta": [[10, 7], [7, 10]], "mixture": {"rabi": 3, "detuning": 0.5, "spin_orbit": 1}},
        {"spinor": {"beta": -2, "magnetization": 0.3, "quadratic_zeeman": 0.2}},
        {
            "dimension": 2,
            "potential": "cos(x) + cos(y)",
            "domain": [0, "2*pi"],
            "boundary": "periodic",
            "projection": [[1, 0.618]],
            "beta": 90,
        },
        {
            "beta": [[10, 7], [7, 10]],
            "local_energy": "2*tanh(x)*rho1*rho",
            "vector_potential": ["0.3*x"],
            "coupling": [
                {"matrix": "sigma_x", "strength": "-1 - exp(-x^2)"},
                {"matrix": "sigma_y", "strength": "0.4*cos(x/2)", "momentum": "x"},
            ],
        },
    ],
    ids=["odd", "far apart", "spin-orbit", "spinor", "projection", "general terms"],
)
def test_every_quantity_matches_the_grid(tmp_path, problem):
    settings = tiny(problem=problem, run=NETWORK)
    result, exact = run_here(settings, tmp_path), dgpe.refine({"problem": settings["problem"]})
    network, points = dgpe.load(tmp_path), exact.sample(200)
    assert -1e-6 < network.energy.value / exact.energy.value - 1 < 1e-4
    for name in set(result.report.estimates) - {"residual", "virial_ratio"}:
        assert getattr(network, name).value == pytest.approx(getattr(exact, name).value, rel=0.01, abs=0.005), name
    for name in ("populations", "chemical_potentials"):
        np.testing.assert_allclose(
            np.array(getattr(network, name))[:, 0], np.array(getattr(exact, name))[:, 0], rtol=0.01
        )
    assert network.psi(points).dtype == exact.psi(points).dtype
    np.testing.assert_allclose(np.abs(network.psi(points)), np.abs(exact.psi(points)), atol=0.02)
    # The walkers have reached every component, and both sides of a node.
    assert (network._state.walkers[:, 0] > 0).mean() > 0.1 or "projection" in problem


@pytest.mark.parametrize(("symmetry", "energy"), [({"odd": ["x"]}, 2), ({"winding": -1}, 2)])
def test_estimators_have_a_finite_variance_at_the_nodes_of_an_exact_excited_state(symmetry, energy):
    """Close to x·exp(−r²/2) and (x − iy)·exp(−r²/2), where the local energy of any but the exact state has a pole."""
    problem = {"dimension": 2, "beta": 0, "potential": "r^2/2"} | symmetry
    request = Request.read(tiny(problem=problem, sampling={"walkers": 4000}, run=NETWORK))
    settings, wavefunction, host = untrained(request)
    trainer = Trainer(request.problem, settings, wavefunction, make_mesh(jax.devices()[:1]))
    trainer.compile(state := to_devices(host, trainer.mesh, trainer.steps.layout))
    for _ in range(30):
        state, diagnostics, _ = trainer.step(state)
    assert diagnostics.averages.energy == pytest.approx(energy, abs=1e-3) and diagnostics.averages.residual < 1e-3

    def terms(state, sample, potential, hamiltonian):
        jets = wavefunction.jets(state.current.parameters, state.constants, sample.points)
        local = hamiltonian.at_jets(
            wavefunction.structure, state.constants, state.current.norm.log_value, sample.points, jets, potential
        )
        return abs(local.action - energy * local.spinor)[0], abs(local.spinor[0])

    later, sample = trainer.sample(state)
    points = np.array(sample.points)
    points[:, :100] *= np.geomspace(1e-8, 1e-3, 100)  # onto the node
    points = jax.device_put(points, sample.points.sharding)
    arguments = (later, sample._replace(points=points), trainer.program("potential")(points), trainer.hamiltonian)
    errors, sizes = map(np.asarray, jax.jit(terms)(*arguments))
    # What the estimators average stays bounded there, as the walkers' weights do.
    assert errors[:100].max() < 10 * errors[100:].max() < (errors / sizes)[:100].max() / 100
    sides = np.asarray(state.current.chains.walkers[:, 0] * later.current.chains.walkers[:, 0])
    assert (sides < 0).mean() > 0.1


@pytest.fixture(scope="module")
def vortex(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vortex")
    run_here(TINY_VORTEX, folder)
    return folder


def test_a_complex_run_that_is_killed_resumes_to_the_same_bits(vortex, tmp_path):
    def kill(event):
        if isinstance(event, dict) and event["step"] == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_here(TINY_VORTEX, tmp_path, Listener(kill))
    run_here(TINY_VORTEX, tmp_path, listener := Listener())
    assert listener.heard("Resuming from step 4") and outcome(tmp_path) == outcome(vortex)


def test_a_complex_mixture_is_refined_sampled_plotted_and_exported(vortex, tmp_path):
    network, polished = dgpe.load(vortex), dgpe.refine(vortex / "config.toml")
    assert 0 < network.energy.value - polished.energy.value <= network.energy.error < 0.05
    assert dgpe.refine(vortex).energy.value <= polished.energy.value + 1e-9
    assert "A lower one may exist" in repr(network) and network.angular_momentum.value == pytest.approx(0.5, abs=0.1)
    circle = np.exp(2j * np.pi * np.arange(33) / 32)
    psi = network.psi(np.column_stack([circle.real, circle.imag]))
    np.testing.assert_allclose(np.angle(psi[1:] / psi[:-1]).sum(axis=0) / (2 * np.pi), [1, 0], atol=1e-9)
    np.testing.assert_allclose(np.exp(network.log_psi([1.0, 0.0])), psi[0])
    assert (network.sample(4000) ** 2).sum(axis=1).mean() == pytest.approx(network.mean_square_radius.value, rel=0.05)
    with pytest.warns(UserWarning, match="not converged"):
        (path,), picture = (
            export_run(vortex, tmp_path / "psi.npz", "64", None, [], 0, 0),
            plot_runs([vortex], tmp_path / "p.png"),
        )
    assert (np.abs(np.load(path)["psi"]) ** 2).sum(axis=(0, 1)) * (10 / 64) ** 2 == pytest.approx([0.5, 0.5], abs=1e-3)
    assert picture.stat().st_size > 10**4


def test_a_sweep_of_a_mixture_goes_on_from_its_neighbour(tmp_path, monkeypatch):
    monkeypatch.setattr("dgpe.parallel.devices.mesh.make_mesh", lambda _: make_mesh(jax.devices()[:1]))
    config, listener = write_config(tmp_path / "c.toml", tiny(problem=APART, run=NETWORK)), Listener()
    run_sweep(
        config,
        [],
        "problem.mixture.populations",
        "[97,3],[95,5]",
        tmp_path / "out",
        False,
        listener.stop,
        listener,
        plot_sweep,
    )
    first, second = (dgpe.load(tmp_path / "out" / name) for name in ("000", "001"))
    assert (
        second.populations[1].value == pytest.approx(0.05)
        and second.history["residual"][0] < first.history["residual"][0] / 30
    )


def test_above_three_dimensions_the_pattern_is_that_of_the_plane():
    """By finite differences in the two radii, one vortex pays from Ω = 0.68, and a doubly wound one from 0.86.

    A cloud that could not swell along its other axes would have one at 0.5 already.
    """
    scales = Scales(center=[0] * 5, covariance=np.diag([2, 2, 0.5, 0.5, 0.5]).tolist())
    for rotation, count in ((0.74, 1), (0.6, 0)):
        settings = {
            "dimension": 5,
            "beta": 60 * (2 * np.pi) ** 1.5,
            "potential": "r^2/2",
            "domain": [-7, 7],
            "rotation": rotation,
        }
        problem = Request.read({"problem": settings}).problem
        cores = find_cores(find_pattern(problem, scales, 0, None), problem.domain, scales, (0,), ())[0, 0]
        assert cores[np.hypot(*cores.T[:2]) < 2.5, 2].sum() == count


def test_a_dipolar_problem_is_pointed_to_the_grid(tmp_path):
    config = read_config(tiny(problem={"dimension": 3, "dipolar": {"strength": 2}}, run=NETWORK))[0]
    with pytest.raises(dgpe.InputError, match=r'dipolar.*run\.engine = "grid"'):
        run_here(config, tmp_path)


@pytest.mark.slow
def test_general_terms_on_a_ring():
    """Those in five dimensions take a minute, and are left to `benchmarks.digits`."""
    case = "bloch-momentum1d"
    solution = dgpe.solve(read_config(case_file(case), ["run.engine=network"])[0])
    value, bar = solution.energy
    assert solution.status == "converged" and abs(value - TERM_CASES[case]["energy"]) < 3 * bar + 1e-9 < 1e-4

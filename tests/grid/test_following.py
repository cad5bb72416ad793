"""Grids that follow a cloud, against exact solutions and against grids at rest."""

import jax
import numpy as np
import pytest

import dgpe
from dgpe.config.schema import EvolutionSettings
from dgpe.grid.core.numbers import for_row, tabulate
from dgpe.grid.core.propagate import stages_between, take_steps
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.evolution import following, grids, stretch
from dgpe.grid.evolution.flow import placed
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.operators import apply_hamiltonian, energy
from dgpe.model.domain import Domain
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.reading.family import Variants
from dgpe.reading.in_time.schedule import read_schedule
from dgpe.runs.identity.request import Request
from dgpe.views.camera import Camera
from tests.model.test_terms import PROBLEMS
from tests.runs.test_grid_runs import stopping_at
from tests.runs.test_motion_runs import all_frames, evolve_here
from tests.support import ROOT, outcome

GAS = {"species": "Rb-87", "atoms": 300, "scattering_length": "100 a0"}
LINE = GAS | {"dimension": 1, "trap_frequencies": ["50 Hz", "1 kHz", "1 kHz"]}
PLANE = GAS | {"dimension": 2, "trap_frequencies": ["50 Hz", "70 Hz", "1 kHz"]}
OFF_A_LINE = {"trap_frequencies": ["0 Hz", "1 kHz", "1 kHz"]}
OFF_A_PLANE = {"trap_frequencies": ["0 Hz", "0 Hz", "1 kHz"]}
FALLING = {
    "problem": LINE | {"scattering_length": "0 a0"},
    "evolution": {"duration": 30, "frames": 3, "changes": OFF_A_LINE | {"potential": "20*x"}},
}


@pytest.fixture(autouse=True)
def on_the_host(monkeypatch):
    monkeypatch.setattr(grids, "_LEAST_COMPILED_WORK", np.inf)


def falling_packet(x, t):
    """Up to a constant phase."""
    return (np.pi * (1 + t**2)) ** -0.25 * np.exp(-((x + 10 * t**2) ** 2) / (2 + 2j * t) - 20j * t * x)


def assert_same_but_for_a_phase(found, exact, tolerance):
    overlap = np.vdot(exact, found)
    np.testing.assert_allclose(found, overlap / abs(overlap) * exact, atol=tolerance * np.abs(exact).max())


def test_a_packet_falls_for_thousands_of_its_sizes_on_one_grid_and_is_stored_in_the_laboratory(tmp_path):
    dgpe.evolve(FALLING, tmp_path)
    solution = dgpe.load(tmp_path)
    assert solution.status == "converged" and not solution.warnings and solution.history["grid_points"].max() < 300
    times = solution.history["time"]
    np.testing.assert_allclose(solution.history["center_x"], -10 * times**2, atol=1e-5)
    np.testing.assert_allclose(solution.history["energy"], 0.25, atol=1e-5)
    assert abs(solution.rms_size[0].value - (901 / 2) ** 0.5) < 3 * solution.rms_size[0].error < 1e-3
    for state, time in [(solution, 30), (solution.frames[1], 10)]:
        x = np.linspace(-3, 3, 50) * time - 10 * time**2
        assert_same_but_for_a_phase(state.psi(x[:, None]), falling_packet(x, time), 1e-5)
    solution.export(tmp_path / "last.npz")
    with np.load(tmp_path / "last.npz") as exported:
        assert_same_but_for_a_phase(exported["psi"], falling_packet(exported["x"], 30), 1e-5)


def test_the_views_of_a_fall_have_every_frame(tmp_path):
    solution = dgpe.evolve(FALLING, tmp_path)
    camera = Camera(solution)
    for frame in solution.frames:
        (x,), density, *_ = camera.picture(frame)
        assert np.trapezoid(density[0], x) == pytest.approx(1, abs=0.02)
    with pytest.warns(UserWarning, match="further apart than the cloud is wide"):
        solution.to_xarray()
    np.testing.assert_allclose(solution.to_xarray(points=20000).density.integrate("x"), 1, atol=1e-6)


def test_it_resumes_to_the_same_bits(tmp_path):
    steps = evolve_here(FALLING, tmp_path / "whole").steps
    assert evolve_here(FALLING, tmp_path / "parts", stopping_at(steps - 5)).status == "interrupted"
    evolve_here(FALLING, tmp_path / "parts")
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")
    x = np.linspace(-9100, 10, 999)[:, None]
    np.testing.assert_array_equal(all_frames(tmp_path / "parts", x), all_frames(tmp_path / "whole", x))


def test_another_motion_goes_on_from_a_released_cloud(tmp_path):
    release = {"duration": 3, "frames": 1, "changes": OFF_A_LINE}
    first = dgpe.evolve({"problem": FALLING["problem"], "evolution": release}, tmp_path)
    assert first._state.phases is not None
    later = dgpe.evolve({"problem": FALLING["problem"], "evolution": release, "run": {"start_from": str(tmp_path)}})
    assert later.rms_size[0].value == pytest.approx((37 / 2) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("settings", [one for one in PROBLEMS if one["dimension"] <= 2], ids=lambda _: "")
def test_every_term_acts_in_comoving_coordinates_as_it_does_in_the_laboratory(settings):
    settings = {key: value for key, value in settings.items() if key not in ("boundary", "projection")}
    request = Request.read({"problem": settings | {"domain": [-7, 7]}})
    problem = request.problem
    d = problem.dimension
    family = Variants(problem, ROOT).family(request.config.problem, [])
    comoving = Comoving(
        *(np.array(values[:d]) for values in ([0.3, -0.2], [1.2, 0.9], [0.4, -0.3], [0.2, 0.1], [0, 0], [0, 0]))
    )
    basis = Basis(problem.domain, [71] * d)
    offsets = np.random.default_rng(0).normal(size=(problem.components, 1, d)) * (0.3 + 0.2j)
    phi = basis.tabulate(lambda points: np.exp(-((points - offsets) ** 2).sum(axis=-1) / 2))
    if np.ptp(problem.masses) and any(term.exchanges for term in problem.terms):
        comoving = comoving._replace(velocities=np.zeros(d), scale_rates=np.zeros(d))
    moving = for_row(placed(tabulate(family, Space(basis)), family, comoving), np.zeros(0))
    at_rest = Equation.tabulate(problem, Space(comoving.in_laboratory(basis)))

    def in_laboratory(field):
        state = GridState.from_values(
            at_rest.space.basis, field / comoving.volume**0.5, comoving.phases(problem.masses)
        )
        return state.on_mesh([axis.points for axis in state.basis.axes])

    exact = apply_hamiltonian(at_rest, in_laboratory(phi))
    np.testing.assert_allclose(in_laboratory(apply_hamiltonian(moving, phi)), exact, atol=1e-6 * np.abs(exact).max())
    assert energy(moving, phi) == pytest.approx(energy(at_rest, in_laboratory(phi)), rel=1e-8)


@pytest.mark.parametrize("is_comoving", [False, True])
@pytest.mark.slow
def test_three_devices_take_the_steps_of_numpy(is_comoving):
    settings = {"dimension": 2, "beta": [[9, 4], [4, 7]], "potential": "r^2/2", "domain": [-5, 5]}
    changes = {"potential": "x*y + t/r + t*(y > 1)", "coupling": [{"matrix": "sigma_x", "strength": "cos(y)"}]}
    request = Request.read({"problem": settings})
    schedule = read_schedule(
        request.config.problem, request.problem, EvolutionSettings(duration=0.1, changes=changes), 0.1, ROOT, None
    )
    basis = Basis(Domain(np.array([-5, -5.1]), np.array([5.2, 5]), np.zeros(2, bool)), (13, 17))
    comoving = (
        Comoving.at_rest(2)._replace(scale_rates=np.array([1.0, 2]), accelerations=np.ones(2)) if is_comoving else None
    )
    stages = stages_between(schedule.family, basis, schedule.parameters, (0, 0.1), 2, room=3, comoving=comoving)
    first = np.random.default_rng(0).normal(size=(2, *basis.shape)) / 10 + 0j
    results = []
    for space in (Space(basis), ShardedSpace(basis, make_mesh(jax.devices()[:3]))):
        psi = tabulate(schedule.family, space).run(take_steps, space.adopt(first), stages)[0]
        results.append(np.asarray(psi)[:, :13])
    np.testing.assert_allclose(*results, atol=1e-12)


MIXTURE = {
    "species": ["Rb-87", "K-41"],
    "atoms": [200, 100],
    "scattering_length": [["100 a0", "30 a0"], ["30 a0", "60 a0"]],
}
RELEASES = {
    "mixture": (LINE | MIXTURE, {"duration": 1.5, "changes": OFF_A_LINE | {"potential": ["2*x", "x"]}}),
    "fringes": (LINE | {"potential": "40*exp(-x^2)"}, {"duration": 2, "changes": OFF_A_LINE | {"potential": "0"}}),
    "weakened": (LINE, {"duration": 6, "changes": {"trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}}),
    "dipoles": (PLANE | {"dipolar": {"length": "60 a0", "axis": [1, 0, 1]}}, {"duration": 1.2, "changes": OFF_A_PLANE}),
    "vortex": (PLANE | {"rotation": "10 Hz"}, {"duration": 1.2, "imprint": "x + i*y", "changes": OFF_A_PLANE}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASES)
def test_a_release_has_the_psi_that_a_grid_at_rest_gives(name, monkeypatch):
    problem, evolution = RELEASES[name]
    config = {"problem": problem, "evolution": evolution | {"frames": 2}}
    followed = dgpe.evolve(config)
    monkeypatch.setattr(grids.Grids, "free_axes", lambda *_: np.zeros(problem["dimension"], bool))
    at_rest = dgpe.evolve(config)
    assert followed.status == at_rest.status == "converged"
    assert followed._state.phases is not None and at_rest._state.phases is None
    points = at_rest.sample(200)
    np.testing.assert_allclose(followed.psi(points), at_rest.psi(points), atol=3e-5 * at_rest.peak_density.value**0.5)
    for column in followed.history.keys() - {"step", "seconds", "grid_points", "density_error"}:
        np.testing.assert_allclose(followed.history[column], at_rest.history[column], rtol=1e-5, atol=1e-6)


def test_a_cloud_that_meets_the_wall_of_a_wide_box_is_reflected_all_the_same(monkeypatch):
    """By the method of images."""
    box = {"dimension": 1, "beta": 0, "potential": "0", "domain": [-120, 12]}
    evolution = {"duration": 3, "frames": 1, "initial": "exp(-x^2/2 + 3*i*x)"}
    is_followed = []
    monkeypatch.setattr(
        stretch, "set_out", lambda motion, _: is_followed.append(following.begins_to_follow(motion, True))
    )
    with pytest.warns(UserWarning, match="reaches a wall"):
        solution = dgpe.evolve({"problem": box, "evolution": evolution})
    assert is_followed == [True, False] and solution.status == "converged"
    x = np.linspace(0, 12, 61)
    direct, image = (np.exp(-((u - 9) ** 2) / (2 + 6j) + 3j * u) / (10 * np.pi) ** 0.25 for u in (x, 24 - x))
    assert_same_but_for_a_phase(solution.psi(x[:, None]), direct - image, 3e-5)

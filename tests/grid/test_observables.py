"""The user's observables on the grid, against closed forms: at rest, in motion, and measured afterwards."""

import json
import pickle
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfc

import dgpe
from dgpe import InputError
from dgpe.formulas.user_functions import black_box
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.measuring import observer
from dgpe.grid.measuring.observer import Aim, FieldOnGrid, Observer
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.identity.request import Request
from tests.support import ROOT

A = 0.3
LINE = {"dimension": 1, "beta": 0, "potential": f"(x - {A})^2/2", "domain": [-8, 9]}
PLANE = {"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-7, 7]}
BOX = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, 1]}
RING = {"dimension": 1, "beta": 1, "potential": "0", "domain": [0, "2*pi"], "boundary": "periodic"}
PAIR = LINE | {"beta": [[0, 0], [0, 0]], "mixture": {"rabi": 3, "detuning": 4}}
RUBIDIUM = {"dimension": 1, "species": "Rb-87", "atoms": 10, "scattering_length": "0 a0"}
RUBIDIUM |= {"trap_frequencies": ["30 Hz", "2 kHz", "2 kHz"], "units": {"length": "um", "time": "ms"}}
LENGTH_UM = 1.9689295  # √(ħ/mω)


def assert_contains(estimate, truth, most_error):
    assert abs(estimate.value - truth) <= 3 * estimate.error <= 3 * most_error


def slow_atoms_in_a_box():
    return quad(lambda k: 4 * np.pi * (np.cos(k / 2) / (np.pi**2 - k**2)) ** 2, -3, 3)[0]


@pytest.mark.parametrize(
    ("problem", "observable", "truth", "most_error"),
    [
        (LINE, "sign(x)", erf(A), 1e-6),
        (LINE, f"exp(-((x - {A})/0.001)^2)", (1 + 1e6) ** -0.5, 1e-8),
        (LINE, "cos(200*x)", 0, 1e-6),
        (LINE, f"abs(x - {A})^-0.5", 3.625609908221908 / np.pi**0.5, 1e-4),
        (LINE, "-log(rho)", (1 + np.log(np.pi)) / 2, 1e-6),
        (LINE, f"(x > {A})*rho", (8 * np.pi) ** -0.5, 1e-6),
        (LINE, "rho > 0.3", erf(np.log(1 / (0.3 * np.pi**0.5)) ** 0.5), 1e-3),
        (LINE, "step(kx - 1)", erfc(1) / 2, 1e-6),
        (LINE, "k^6", 15 / 8, 1e-5),
        (LINE, lambda point: jnp.sign(point[0]), erf(A), 1e-6),
        (LINE, {"overlap": "exp(-x^2/2 + i*x)"}, np.exp(-(A**2 + 1) / 2), 1e-6),
        (LINE | {"constants": {"kx": 2}}, "kx*x", 2 * A, 1e-6),
        (PAIR, {"formula": "x", "matrix": "sigma_z"}, -0.8 * A, 1e-6),
        (PAIR, {"matrix": [[0, 1], [1, 0]]}, -0.6, 1e-6),
        (PAIR, "rho2/rho", 0.9, 1e-6),
        (PLANE, "(x > 0.5) & (y > 0.2)", erfc(0.5) * erfc(0.2) / 4, 1e-6),
        (PLANE, "abs(x - 0.1) < 0.04", (erf(0.14) - erf(0.06)) / 2, 1e-7),
        (PLANE, "r < 1", 1 - np.exp(-1), 2e-5),
        (BOX, "x^2", 1 / 3 - 1 / (2 * np.pi**2), 1e-7),
        (BOX, "kx^2", np.pi**2, 0.1),
        (BOX, "abs(kx) < 3", slow_atoms_in_a_box(), 1e-5),
        (BOX, {"overlap": 1}, 8 / np.pi**2, 1e-9),
        (RING, "x^2", 4 * np.pi**2 / 3, 1e-9),
        (RING | {"vector_potential": [2.2]}, "kx == 2", 1, 1e-6),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_bar_of_a_ground_states_observable_is_small_and_holds_the_truth(problem, observable, truth, most_error):
    solution = dgpe.refine({"problem": problem, "observables": {"mine": observable}, "run": {"starts": 1}})
    assert solution.status == "converged"
    assert_contains(solution.observables["mine"], truth, most_error)


def test_formulas_follow_the_users_units():
    asked = {"square": "x^2", "waves": "kx^2", "crowding": "rho", "near": "abs(x) < w"}
    solution = dgpe.refine({"problem": RUBIDIUM | {"constants": {"w": "1968.9295 nm"}}, "observables": asked})
    truths = [LENGTH_UM**2 / 2, 0.5 / LENGTH_UM**2, (2 * np.pi) ** -0.5 / LENGTH_UM, erf(1)]
    np.testing.assert_allclose([one.value for one in solution.observables.values()], truths, rtol=2e-6)
    image = solution.marginal("x", pixel="3937.859 nm")
    assert image.x.units == "um" and float(image.sel(x=0)) == pytest.approx(erf(1) / (2 * LENGTH_UM), rel=2e-6)


def test_the_grid_is_refined_for_an_observable_that_needs_it():
    config = {"problem": LINE | {"beta": 4000, "domain": [-22, 22]}}
    plain, asked = (dgpe.refine(config | more) for more in ({}, {"observables": {"tail": "abs(kx) > 7"}}))
    assert asked.history["grid_points"][-1] > plain.history["grid_points"][-1]
    truth = dgpe.refine(config | {"refine": {"tolerance": 1e-13}}).expect("abs(kx) > 7").value
    assert_contains(asked.observables["tail"], truth, 0.02 * truth)


def test_an_infinite_observable_warns():
    with pytest.warns(UserWarning, match="observables.steep does not settle"):
        dgpe.refine({"problem": BOX, "observables": {"steep": "kx^4"}})


def test_a_finished_run_measures_new_observables_and_keeps_them(tmp_path):
    dgpe.refine({"problem": LINE}, tmp_path)
    x = np.linspace(-8, 9, 200)
    for edge in (0, 1):
        asked = {"right": lambda r, edge=edge: r[0] > edge, "value": "x", "like": {"overlap": np.exp(-(x**2) / 2)}}
        assert_contains(
            dgpe.refine({"problem": LINE, "observables": asked}, tmp_path).observables["right"],
            erfc(edge - A) / 2,
            1e-6,
        )
    stored = json.loads((tmp_path / "result.json").read_text())["observables"]
    assert list(stored) == ["right", "value", "like", "like_phase"]
    assert dgpe.load(tmp_path).observables["like"] == tuple(stored["like"].values())
    with pytest.warns(UserWarning, match="observables.right was a Python object"):
        spectrum = dgpe.modes(tmp_path, overrides={"modes.count": 1, "observables.square": "x^2"})
    assert_contains(spectrum.observables["like"], np.exp(-(A**2) / 2), 1e-6)
    assert_contains(spectrum.observables["square"], 0.5 + A**2, 1e-6)


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"a": "sing(x)"}, "observables.a, character 1: unknown function 'sing'. Did you mean"),
        ({"a": "ky"}, "unknown name 'ky'"),
        ({"a": ""}, "expected a number, a name"),
        ({"a": "x*kx"}, "mixes wavenumbers with positions"),
        ({"a": "rho*k"}, "mixes wavenumbers with rho"),
        ({"energy": "x"}, "has a result of this name"),
        ({"center_x": "x"}, "has a result of this name"),
        ({"a": {"overlap": "x"}, "a_phase": "x"}, "the phase of an overlap"),
        ({"a,b": "x"}, "is no name"),
        ({"a": {"fromula": "x"}}, "observables.a.fromula is not a config key. Did you mean"),
        ({"a": {"formula": "x", "overlap": "x"}}, "or else an overlap"),
        ({"a": ["x"]}, "should be a formula in quotes"),
        ({"a": "sqrt(x)"}, "must be finite"),
        ({"a": {"matrix": "sigma_z"}}, "does not suit the problem's 1 component"),
        ({"a": lambda r: np.sin(r[0])}, "observables.a: the function must"),
    ],
)
def test_a_bad_observable_is_refused_before_any_work(observables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        dgpe.refine({"problem": LINE, "observables": observables}, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_wavenumbers_choose_the_grid_and_are_refused_on_the_network():
    config = {"problem": LINE, "observables": {"fast": "kx > 1"}}
    assert Request.read(config).wants_grid
    with pytest.raises(InputError, match="the network has no wavenumbers"):
        dgpe.solve(config | {"run": {"engine": "network"}})


SWING = {
    "problem": LINE | {"potential": "(x - 1)^2/2 + 3", "domain": [-10, 10], "constants": {"edge": 0}},
    "evolution": {"duration": 2, "frames": 4, "changes": {"potential": "x^2/2 + 3", "constants": {"edge": "t/4"}}},
    "observables": {"beyond": "x > edge", "kinetic": "t*kx^2/2", "survival": {"overlap": "initial"}},
}


def swung(t):
    phase = np.angle(np.exp(-3.5j * t - 0.5j * np.sin(t)))
    return [erfc(t / 4 - np.cos(t)) / 2, t * (0.5 + np.sin(t) ** 2) / 2, np.exp(np.cos(t) - 1), phase]


@pytest.fixture(scope="module")
def swing(tmp_path_factory):
    """It is made in two parts, so the first state has been through a checkpoint."""
    folder = tmp_path_factory.mktemp("swing")
    dgpe.evolve(SWING, folder, overrides={"evolution.duration": 1, "evolution.frames": 2})
    dgpe.evolve(SWING, folder)
    return dgpe.load(folder)


def test_a_motion_has_a_column_and_an_estimate_for_each(swing, tmp_path):
    assert tuple(np.load(swing.export(tmp_path / "last.npz"))["observables.beyond"]) == swing.observables["beyond"]
    for (name, estimate), truths in zip(swing.observables.items(), swung(swing.history["time"]), strict=True):
        np.testing.assert_allclose(swing.history[name], truths, atol=1e-6)
        assert_contains(estimate, truths[-1], 1e-5)
    np.testing.assert_allclose(swing.to_xarray().survival, swing.history["survival"])


def test_a_frame_is_measured_afterwards_at_its_own_time(swing):
    frame = pickle.loads(pickle.dumps(swing)).frames[3]
    for estimate, truth in zip(frame.expect(list(SWING["observables"].values())), swung(1.5)):
        assert_contains(estimate, truth, 1e-5)
    assert_contains(swing.expect("x > edge"), swung(2)[0], 1e-5)


def test_a_motion_does_not_go_on_with_other_observables(tmp_path):
    brief = {"evolution.duration": 0.1, "evolution.frames": 1}
    dgpe.evolve(SWING, tmp_path, overrides=brief)
    with pytest.raises(InputError, match=r"another \[evolution\] or \[observables\]"):
        dgpe.evolve(SWING, tmp_path, overrides=brief | {"observables.beyond": "x > 1"})


def test_observables_see_through_a_grid_that_falls_and_stretches():
    t = 20
    problem = RUBIDIUM | {"units": {}}
    changes = {"trap_frequencies": ["0 Hz", "2 kHz", "2 kHz"], "potential": "0.1*x"}
    evolution = {"duration": t, "frames": 2, "changes": changes}
    asked = {"fast": "kx > -1", "near": "x > -15", "crowding": "rho", "survival": {"overlap": "initial"}}
    solution = dgpe.evolve({"problem": problem, "evolution": evolution, "observables": asked})
    assert solution._state.phases is not None
    width = np.hypot(1, t)
    # ψ̂(k, t) = ψ̂(k + t/10, 0) times a phase.
    k = np.linspace(-12, 12, 100_001)
    turns = ((k + t / 10) ** 3 - k**3) / 0.6
    overlap = np.trapezoid(np.exp(-(k**2 + (k + t / 10) ** 2) / 2 - 1j * turns), k) / np.pi**0.5
    truths = [erfc(1) / 2, erfc(5 / width) / 2, (2 * np.pi) ** -0.5 / width, abs(overlap) ** 2, np.angle(overlap)]
    for estimate, truth in zip(solution.observables.values(), truths, strict=True):
        assert_contains(estimate, truth, 1e-4)
    assert_contains(solution.expect("kx > -1"), truths[0], 1e-4)


def test_a_potential_in_time_may_be_a_function_and_its_brief_pulse_is_found():
    def kicked(position, t):
        return position[0] ** 2 / 2 - 1e3 * position[0] * (jnp.abs(t - 0.3) < 5e-4)

    evolution = {"duration": 0.5, "frames": 1, "changes": {"potential": kicked}}
    solution = dgpe.evolve({"problem": LINE | {"potential": "x^2/2"}, "evolution": evolution})
    assert solution.energy.value == pytest.approx(1, abs=1e-6)
    with pytest.raises(InputError, match="this function takes the time"):
        dgpe.refine({"problem": LINE | {"potential": kicked}})


@pytest.mark.parametrize(
    ("function", "takes_time"),
    [(lambda x, y: y**2, False), (lambda r, t: jnp.sum(r**2) * t, True), (lambda x, y, s: x * s, True)],
)
def test_two_coordinates_are_not_taken_for_a_point_and_a_time(function, takes_time):
    assert black_box(function, 2, "").takes_time == takes_time


def test_a_callback_reads_the_state_of_its_step():
    seen = {}
    steps = []

    def watch(step):
        steps.append(step)
        if "norm" in step:
            seen[step["time"]] = step.state.expect("x > edge").value, float(step.state.density([1.0]))

    dgpe.evolve(SWING | {"observables": {}}, callback=watch)
    t = np.array(list(seen))
    np.testing.assert_allclose(
        list(seen.values()), np.transpose([swung(t)[0], np.exp(-((1 - np.cos(t)) ** 2)) / np.pi**0.5]), atol=1e-6
    )
    assert len(t) == 5 and pickle.loads(pickle.dumps(steps)) == steps
    with pytest.raises(InputError, match="within the callback"):
        steps[0].state  # noqa: B018


def test_a_marginal_is_the_mean_over_each_pixel():
    problem = {"dimension": 3, "beta": 0, "potential": "(x^2 + 4*y^2 + 9*z^2)/2", "domain": [-6, 6]}
    solution = dgpe.refine({"problem": problem})
    image = solution.marginal("z", "x", pixel=[0.25, 1])

    def means(centres, size, omega):
        return (erf(omega**0.5 * (centres + size / 2)) - erf(omega**0.5 * (centres - size / 2))) / (2 * size)

    truth = np.outer(means(image.z.values, 0.25, 3), means(image.x.values, 1, 1))
    assert image.dims == ("z", "x") and (np.abs(image - truth) < 3 * image.error).all() and image.error.max() < 1e-5
    line = solution.marginal("y")
    np.testing.assert_allclose(line, np.exp(-2 * line.y**2) * (2 / np.pi) ** 0.5, atol=1e-6)
    wavy = dgpe.evolve({"problem": RING, "evolution": {"duration": 1e-9, "frames": 1, "initial": "2 + sin(x)"}})
    line = wavy.frames[0].marginal("x")
    np.testing.assert_allclose(line, (2 + np.sin(line.x)) ** 2 / (9 * np.pi), atol=1e-12)
    for axes, pixel in ((["w"], None), (["x", "x"], None), (["x"], -1), (["x", "y"], 1e-6)):
        with pytest.raises(InputError):
            solution.marginal(*axes, pixel=pixel)


RELEASED_RUNS = sorted(path.parent for path in (ROOT / "tests" / "data").glob("format-*/result.json"))
RELEASED_RUNS.remove(ROOT / "tests" / "data" / "format-2-two-ranks")  # whose state is lost


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("folder", RELEASED_RUNS, ids=lambda folder: folder.name)
def test_the_runs_of_every_release_can_be_measured(folder):
    solution = dgpe.load(folder)
    line = solution.marginal("x")
    assert float(line.sum() * (line.x[1] - line.x[0])) == pytest.approx(1, abs=1e-4)
    assert solution.expect(1).value == pytest.approx(1, abs=1e-6)


def test_slabs_give_what_the_host_does():
    asked = {
        "a": "x > 0.3",
        "b": {"formula": "y*rho", "matrix": "sigma_y"},
        "c": "kx*ky",
        "d": {"overlap": "exp(-r^2)"},
    }
    problem = Request.read({"problem": PLANE | {"beta": [[1, 0], [0, 1]]}, "observables": asked}).problem
    basis = Basis(problem.domain, (35, 41))
    psi = basis.tabulate(
        lambda p: np.exp(-((p - 0.4) ** 2).sum(axis=1) / 2 + 1j * np.outer([0.2, 0.5], p.prod(axis=1)))
    )
    slabs = ShardedSpace(basis, make_mesh(jax.devices()[:2]))
    aim = Aim(1.0, meshes=2)
    on_host = Observer(problem).read(problem.observables, FieldOnGrid(Space(basis), psi), aim)
    with patch.object(observer, "HOST_LIMIT", 0):
        sharded = Observer(problem).read(problem.observables, FieldOnGrid(slabs, slabs.adopt(psi)), aim)
    np.testing.assert_allclose(sharded, on_host, atol=1e-12)
    assert min(abs(reading.value) for reading in on_host) > 1e-3


@pytest.mark.parametrize("periodic", [False, True])
def test_a_long_line_has_weights_at_its_edges_and_its_ends(periodic):
    asked = {"a": "x*(x > 0.3)", "b": "exp(-((x - 0.7)/1e-7)^2)*1e7", "c": "abs(x - 0.4)"}
    boundary = "periodic" if periodic else "dirichlet"
    problem = Request.read({"problem": BOX | {"boundary": boundary}, "observables": asked}).problem
    basis = Basis(problem.domain, [6561 if periodic else 8191])

    def psi(x):
        return np.sin(2 * np.pi * x) + periodic

    state = FieldOnGrid(Space(basis), psi(basis.axes[0].points)[None])
    truths = [quad(lambda x: x * psi(x) ** 2, 0.3, 1)[0], np.pi**0.5 * psi(0.7) ** 2]
    truths.append(quad(lambda x: abs(x - 0.4) * psi(x) ** 2, 0, 1, points=[0.4])[0])
    readings = Observer(problem).read(problem.observables, state, Aim(1e-11))
    np.testing.assert_allclose([one.value for one in readings], truths, rtol=1e-9, atol=1e-9)

"""Error bars against exact answers, and `run.accuracy`."""

import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import sqrtm

import dgpe
from benchmarks.training import untrained
from dgpe.network.evaluation.diffusion import Diffusion
from dgpe.network.evaluation.evaluator import Evaluator
from dgpe.network.evaluation.report import measure_stored
from dgpe.network.settings import Settings as NetworkSettings
from dgpe.network.stored import Network
from dgpe.network.training.accuracy import AccuracyController, ErrorBudget, next_samples
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.parallel.process.watch import Watch
from dgpe.runs.adapters.grid_reference import GridReference
from dgpe.runs.identity.request import Request
from tests.support import TINY, Listener, outcome, run_here, tiny

pytestmark = pytest.mark.usefixtures("x64")
QUANTITIES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius")
MESH = make_mesh(jax.devices()[:1])


def measured(network, problem):
    return measure_stored(network, problem, GridReference(problem, None), 2**15, 0, MESH, {})


def gaussian(variances, **problem):
    """The untrained network is the Gaussian with these variances."""
    problem = {"dimension": 5, "beta": 0, "potential": "r^2/2", "domain": [-30, 30]} | problem
    scales = {"center": [0] * 5, "covariance": np.diag(variances).tolist()}
    request = Request.read(tiny(problem=problem, scales=scales, normalization={"components": 1}))
    settings, *rest = untrained(request)
    return Network.of(settings, request.problem.domain, *rest, request.problem.constraints), request.problem


def test_sampling_errors_match_the_scatter_around_an_exact_value():
    network, problem = gaussian([1.0] * 5, beta=400)
    evaluator, watch = Evaluator(problem, network, 2**15, MESH, True), Watch(Listener().stop)
    summaries = [evaluator.summary(network, 2**15, seed, watch, {}) for seed in range(20)]
    exact = 5 / 8 + 5 / 2 + 200 / (4 * np.pi) ** 2.5
    scores = [(one.values["energy"] - exact) / one.sampling["energy"] for one in summaries]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.7


def test_the_bar_of_an_observable_is_its_distance_to_the_exact_state():
    """The error of ψ is a correlation between two axes, which no function of one coordinate shows."""
    coupled = "r^2/2 + 0.1*x1*x5"
    exact = np.linalg.inv(sqrtm(np.eye(5) + 0.1 * np.eye(5, k=4) + 0.1 * np.eye(5, k=-4))) / 2
    truths = {"x1*x5": exact[0, 4], "sign(x1*x5)": 2 / np.pi * np.arcsin(exact[0, 4] / exact[0, 0])}
    truths |= {"x2^2": 0.5, "rho": np.linalg.det(4 * np.pi * exact) ** -0.5}
    network, problem = gaussian([0.5, 0.51, 0.5, 0.5, 0.5], potential=coupled)
    asked = {"problem": TINY["problem"] | {"dimension": 5}, "observables": dict(zip("abcd", truths))}
    report = measured(network, replace(problem, observables=Request.read(asked).problem.observables))
    for (value, bar), truth in zip(report.observables.values(), truths.values(), strict=True):
        assert 0.2 < abs(value - truth) / bar < 1.5


def test_above_three_dimensions_the_bar_is_the_distance_to_the_exact_state():
    """An oscillator's ground state has the variance ½ along each axis."""
    report = measured(*gaussian([0.52, 0.51, 0.49, 0.52, 0.53]))
    exact = dict(zip(QUANTITIES, (2.5, 2.5, 1.25, 1.25, 0, 2.5)))
    for name in ("energy", "chemical_potential", "kinetic", "potential", "mean_square_radius"):
        value, bar = report.estimates[name]
        assert 0.7 < abs(value - exact[name]) / bar < 1.2 and report.diagnostics["sampling_error"][name] < bar / 3, name
    assert all(0.5 < abs(value - 0.5**0.5) / bar < 1.2 for value, bar in report.rms_size)
    assert "no error bar" in str(report.estimates["peak_density"])
    assert report.estimates["peak_density"].value == pytest.approx((2 * np.pi) ** -2.5 / 0.03581**0.5, rel=1e-3)


@pytest.mark.parametrize(("frequency", "most"), [(1, 1.15), (4, 1.6)])
def test_the_diffusion_finds_the_excitation_energy_of_the_residual(frequency, most):
    """A wrong width along an axis of frequency ω is a mode of energy 2ω. Stiffer modes err on the safe side."""
    potential = f"r^2/2 + {frequency**2 - 1}*x1^2/2"
    network, problem = gaussian([0.51 / frequency, 0.5, 0.5, 0.5, 0.5], potential=potential)
    random = np.random.default_rng(0)
    spreads = np.sqrt(np.diag(network.settings.scales.covariance) / network.settings.sampling.tempering)
    chains = network.snapshot.chains._replace(walkers=spreads * random.normal(size=(2048, 5)))
    network = replace(network, snapshot=network.snapshot._replace(chains=chains))
    time = Diffusion(network, problem, MESH).correlation_time(network, 2.0, Watch(Listener().stop))
    assert 0.85 < time * 2 * frequency < most


def test_far_from_a_solution_no_bar_is_given():
    report = measured(*gaussian([2.0] * 5))
    assert np.isnan(report.estimates["energy"].error) and any("No error bar" in text for text in report.warnings)


@pytest.mark.parametrize("judged", [True, False], ids=["by the grid", "by the residual"])
def test_bars_cover_the_truth_and_are_not_padded(tmp_path, monkeypatch, judged):
    if not judged:
        monkeypatch.setattr(GridReference, "is_sure", False)
        monkeypatch.setattr(GridReference, "_solve", lambda *_: {})
    scores = []
    for seed, (beta, potential) in enumerate([(10, "x^2/2"), (40, "x^2/2 + x^4/9"), (2, "x^2 + sin(x)"), (90, "x^2")]):
        settings = tiny(problem={"beta": beta, "potential": potential}, run={"seed": seed, "max_steps": 40})
        found, exact = run_here(settings, tmp_path / str(seed)).report, dgpe.refine({"problem": settings["problem"]})
        assert (found.diagnostics["error_method"] == "grid") == judged
        scores += [
            abs(found.estimates[name].value - getattr(exact, name).value) / found.estimates[name].error
            for name in QUANTITIES
        ]
    assert max(scores) < 3 and np.median(scores) > 0.3


@pytest.mark.slow
def test_a_request_grows_the_run_which_resumes_in_the_middle_and_can_be_asked_for_more(tmp_path):
    """Two units cannot reach it, however many walkers they have."""
    settings = tiny(ansatz={"width": 2}, run={"accuracy": 2e-8, "tolerance": 1e-4, "max_steps": 3000})
    folder, listener = tmp_path / "run", Listener()
    loose = run_here(settings | {"run": settings["run"] | {"accuracy": 1e-4}}, folder)
    assert loose.status == "converged" and loose.report.diagnostics["walkers"] == 201
    paused = shutil.copytree(folder, tmp_path / "paused")
    result, exact = run_here(settings, folder, listener), dgpe.refine(folder).energy.value
    value, bar = result.report.estimates["energy"]
    assert result.status == "converged" and abs(value - exact) < 3 * bar <= 6e-8 * exact
    assert all(map(listener.heard, [f"Resuming from step {loose.steps}", "Growing the walkers", "Growing the width"]))
    assert dgpe.load(folder).density([[0.0]]) == pytest.approx(dgpe.refine(folder).density([[0.0]]), rel=1e-3)

    for text in ("Growing the walkers", "Growing the width"):
        assert run_here(settings, paused, Listener(lambda event, text=text: text in str(event))).status == "interrupted"
    run_here(settings, paused)
    assert outcome(paused) == outcome(folder)


def test_a_request_out_of_reach_says_what_stood_in_the_way(tmp_path):
    result = run_here(tiny(run={"accuracy": 1e-10, "max_steps": 20}), tmp_path)
    assert (
        result.status == "max_steps" and "network's own error" in result.warnings[-1] and "times" in result.warnings[-1]
    )


def test_samples_grow_only_while_they_can_meet_the_goal():
    assert next_samples(ErrorBudget(goal=1, model=0.5, sampling=0.8), 100, 10**5, False) is None
    assert next_samples(ErrorBudget(goal=1, model=0.5, sampling=3), 100, 10**5, False) == 1600
    assert next_samples(ErrorBudget(goal=1, model=0.5, sampling=1e5), 100, 10**5, False) is None
    assert next_samples(ErrorBudget(goal=1, model=0.5, sampling=1e5), 100, 10**5, True) == 400
    settings = NetworkSettings.of(Request.read(tiny(scales={"center": [0] * 5}, run={"accuracy": 1e-12})).config)
    effort, growth = AccuracyController(1e-12).reviewed(ErrorBudget(1e-12, 1e-5, 1e-5), settings, 1e-5, True, 50)
    assert effort.done and not growth and "evaluation.samples = " in effort.obstacle


def test_near_its_goal_a_run_trains_on_for_as_long_as_that_gains():
    settings = NetworkSettings.of(Request.read(tiny(scales={"center": [0] * 5}, run={"accuracy": 1e-4})).config)
    controller = AccuracyController()
    decisions = []
    for step, error in ((50, 2.0), (100, 1.4), (200, 1.3), (230, 1.0)):
        controller, growth = controller.reviewed(ErrorBudget(1, error, 0.1), settings, 1e-4, True, step)
        decisions.append(growth or controller.wait_until)
    assert decisions == [100, 200, "walkers", 260]


def test_on_the_grid_the_key_means_the_same(tmp_path):
    problem = {"dimension": 2, "beta": 100, "potential": "r^2/2 + 3*sin(2*x)^2", "domain": [-8, 8]}
    exact = dgpe.refine({"problem": problem, "refine": {"tolerance": 1e-13}}).energy.value
    for accuracy in (1e-4, 1e-11):
        found = dgpe.refine({"problem": problem, "run": {"accuracy": accuracy}}, tmp_path)
        assert (
            found.status == "converged"
            and abs(found.energy.value - exact) < 3 * found.energy.error < 3 * accuracy * exact
        )
    short = dgpe.Config(problem=problem, run={"accuracy": 1e-11}, refine={"max_points": 3400})
    with pytest.warns(UserWarning) as said:
        assert dgpe.refine(short).status == "max_steps"
    assert "times the work" in str(said[-1].message)

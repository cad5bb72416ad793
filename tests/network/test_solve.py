"""Whole solves of small problems, against exact answers."""

import re
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import dgpe
from benchmarks.common import INPUTS, case_file
from benchmarks.training import untrained
from dgpe.config.files import read_config
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Report
from dgpe.network.evaluation.verdict import judge
from dgpe.network.settings import Settings as NetworkSettings
from dgpe.network.training.drift import Drift
from dgpe.network.training.gradient import Averages
from dgpe.network.training.memory import estimate_bytes
from dgpe.network.training.state import to_devices
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.devices import compiling
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.evaluate import evaluate
from dgpe.runs.identity.request import Request
from dgpe.runs.results.verdict import conclude
from dgpe.store.result import Result
from tests.support import ROOT, Listener, call, environment, outcome, run_here, shell, tiny


def test_without_interaction_the_energy_is_half_the_sum_of_frequencies(tmp_path):
    """From Python, in float32 on four devices, far from the origin, and from an envelope that is wrong."""
    omegas, center = np.array([1.0, 2.0, 0.5, 3.0]), np.array([1000.0, 0, 0, 0])

    def potential(r):
        return jnp.sum((omegas * (r - center)) ** 2) / 2 - 1e6

    settings = tiny(
        problem={"dimension": 4, "beta": 0, "potential": potential, "domain": center[:, None] + [-9, 9]},
        scales={"covariance": 0.6 * np.eye(4)},
        normalization={"samples": 1024},
        evaluation={"samples": 2**15},
        optimizer={"pcg_iterations": 20},
        run={"precision": "float32", "tolerance": 1e-6, "max_steps": 100},
    )
    solution = dgpe.solve(dgpe.Config(**settings, observables={"slab": "abs(x2) < 0.5"}), out=tmp_path)
    # A run that is loaded lacks its function, and so is measured without the equation.
    for value, bar in (solution.observables["slab"], dgpe.load(tmp_path).expect("abs(x2) < 0.5")):
        assert abs(value - erf(0.5**0.5)) < 3 * bar < 0.02
    histogram = solution.marginal("x2", pixel=1).sel(x2=0)
    assert abs(histogram - erf(0.5**0.5)) < 3 * histogram.error < 0.02
    assert solution.status == "converged" and not solution.warnings and not jax.config.jax_enable_x64
    assert solution.energy.value + 1e6 == pytest.approx(omegas.sum() / 2, abs=1e-4)
    offsets = np.random.default_rng(0).normal(0, 0.4, (20, 4))
    exact = np.prod(np.sqrt(omegas / np.pi) * np.exp(-omegas * offsets**2), axis=1)
    np.testing.assert_allclose(dgpe.load(tmp_path).density(center + offsets), exact, rtol=1e-2)
    slopes = call(jax.grad(lambda x: solution.log_psi(x).sum()), (center + offsets).astype(np.float32))
    np.testing.assert_allclose(slopes, -omegas * offsets, atol=1e-2)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    run_here(tiny(run={"tolerance": 2e-5, "max_steps": 200}), folder)
    return folder


def test_all_quantities_match_the_grid_and_a_warm_start_is_quicker(solved):
    network, cold, warm = dgpe.load(solved), dgpe.refine(solved / "config.toml"), dgpe.refine(solved)
    assert network.status == "converged" and not network.warnings
    assert 0 < network.energy.value - cold.energy.value < 1e-5
    for name in ("chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "peak_density"):
        assert getattr(network, name).value == pytest.approx(getattr(cold, name).value, rel=5e-3)
    assert warm.energy.value == pytest.approx(cold.energy.value, rel=1e-9) and warm.steps < cold.steps


def test_evaluate_replaces_the_result_with_a_finer_one(solved):
    before = dgpe.load(solved)
    result = evaluate(solved, None, None, False, Listener())
    assert result.report.diagnostics["evaluation_samples"] == 4 * 4096
    assert dgpe.load(solved).energy == result.report.estimates["energy"]
    samples = [solution._result.report.diagnostics["evaluation_samples"] for solution in (before, dgpe.load(solved))]
    assert samples == [4096, 4 * 4096]
    assert result.report.estimates["energy"].value == pytest.approx(before.energy.value, abs=1e-8)


def test_a_sweep_step_from_a_neighbour_starts_close(solved, tmp_path):
    settings = tiny(problem={"beta": 10.5}, run={"start_from": str(solved), "tolerance": 4e-5, "max_steps": 200})
    result = run_here(settings, tmp_path)
    assert result.status == "converged" and result.steps < dgpe.load(solved).steps
    assert result.report.estimates["energy"].value == pytest.approx(dgpe.refine(tmp_path).energy.value, rel=2e-5)


@pytest.mark.parametrize(("method", "steps"), [("adam", 600), ("sr", 150)])
def test_the_baselines_converge(tmp_path, method, steps):
    result = run_here(tiny(optimizer={"method": method}, run={"max_steps": steps, "checkpoint_every": 1000}), tmp_path)
    assert result.report.estimates["energy"].value == pytest.approx(dgpe.refine(tmp_path).energy.value, rel=1e-3)


def test_steps_that_blow_up_are_undone(tmp_path):
    result = run_here(tiny(optimizer={"step_size": 8, "max_change": 100}, run={"max_steps": 60}), tmp_path)
    history = outcome(tmp_path)[1]
    assert result.status == "max_steps" and sum(history["undone"]) >= 1
    assert np.isfinite(result.report.estimates["energy"].value)


def test_a_run_that_cannot_recover_has_diverged_and_no_energy(tmp_path):
    result = run_here(tiny(problem={"beta": 1e300}, scales={"center": [0], "covariance": [[1]], "energy": 1}), tmp_path)
    assert (result.status, result.exit_status) == ("diverged", 1)
    assert outcome(tmp_path)[0]["energy"] == {"value": None, "error": None}


@pytest.mark.parametrize("choice", [{"gram": "dense"}, {"gram": "explicit"}])
def test_what_cannot_fit_is_refused_beforehand(tmp_path, choice):
    settings = tiny(ansatz={"width": 1000, "depth": 4}, sampling={"walkers": 10**6}, optimizer=choice)
    with pytest.raises(dgpe.InputError, match=r"needs about .* GB .* optimizer\.gram"):
        run_here(settings, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "warning", "status"),
    [
        ({}, None, "converged"),
        ({"frozen_share": 0.5}, "frozen", "max_steps"),
        ({"r_hat": 2}, "mix poorly", "converged"),
        ({"pareto_k": 0.7}, "ADIS sample is poor", "converged"),
        ({"virial_defect": 0.02}, "virial ratio", "converged"),
        ({"wall_energy": 0.01}, "box cuts", "converged"),
        ({"residual": 5e-5, "stalled": True}, "stalled", "converged"),
        ({"residual": 0.1, "training_residual": 1e-7}, "miss some region", "max_steps"),
        ({"saddle": True}, "saddle", "max_steps"),
    ],
)
def test_each_fault_has_its_warning(change, warning, status):
    good = {"frozen_share": 0, "r_hat": 1, "pareto_k": 0, "effective_sample_size": 500, "wall_share": 0}
    good |= {"sampling_error": {"energy": 1e-6, "kinetic": 1e-6}, "virial_defect": 1e-4, "virial_defect_error": 1e-5}
    values = {"energy": 2, "kinetic": 1, "virial_ratio": 1, "residual": change.get("residual", 1e-7)}
    report = Report({name: Estimate(value, 1e-6) for name, value in values.items()}, [], good | change)
    request, result = Request.read(tiny()), Result("converged", "", 1, 1.0)
    conclude(result, judge(report, request.problem, NetworkSettings.of(request.config)), request.problem, 1.0)
    assert result.status == status and [warning in text for text in result.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kinetic": Estimate(-0.3, 1e-3)}, "negative"),
        ({"residual": Estimate(1e6, 1e5)}, "far beyond"),
        ({"energy": Estimate(2, np.nan)}, "stalled"),
    ],
)
def test_numbers_that_describe_no_state_are_withheld(change, cause):
    estimates = {name: Estimate(1, 1e-3) for name in ("energy", "kinetic", "residual")} | change
    report = Report(estimates, [], {"sampling_error": {"kinetic": 1e-3}, "stalled": True})
    request = Request.read(tiny())
    judged = judge(report, request.problem, NetworkSettings.of(request.config))
    assert judged.objection.status == "diverged" and cause in judged.objection.reason and not judged.estimates


@pytest.mark.slow
def test_calogeros_gas_is_solved_as_a_formula_and_diverges_as_a_function(tmp_path):
    """Four particles with λ = 2 have E = 2 + 6λ. The dense network sees no singularity in a function."""
    config = read_config(ROOT / "benchmarks" / "manufactured" / "calogero4d.toml")[0]
    problem = {"dimension": 4, "beta": 0, "potential": config.problem.potential, "domain": [-8, 8]}
    solution = dgpe.solve({"problem": problem, "evaluation": {"samples": 2**17}})
    assert solution.status == "converged" and solution.energy.value == pytest.approx(14, rel=1e-5)

    def potential(x):
        first, second = np.triu_indices(4, 1)
        return x @ x / 2 + jnp.sum(2 / (x[first] - x[second]) ** 2)

    result = run_here(tiny(problem=problem | {"potential": potential}), tmp_path / "function")
    assert result.status == "diverged" and "singularity" in result.reason and not result.report.estimates


def test_a_plateau_of_the_residual_is_not_idle_while_mu_moves():
    """One step's μ has a noise of 1e-3 here."""
    noise = 1e-3 * np.random.default_rng(0).normal(size=100)
    for slope, is_moving in ((0, False), (1e-3, True)):
        drift = Drift()
        for step, value in enumerate(slope * np.arange(100) + noise):
            drift = drift.after(step, Averages(value, value, 1e-3, 1.0), 1000, 0.0)
        assert (drift.step > 90) if is_moving else (drift.step == 0)
    assert Drift.read({"drift": drift.record()}) == drift


def test_walkers_that_cannot_leave_their_well_are_never_converged(tmp_path):
    problem = {"potential": "(x^2 - 100)^2/200", "domain": [-15, 15]}
    settings = tiny(problem=problem, sampling={"jumps": False}, run={"tolerance": 1e-2, "max_steps": 300})
    result = run_here(settings, tmp_path)
    assert (result.status, "frozen chains" in result.reason) == ("max_steps", True)
    assert any("chains are frozen" in warning for warning in result.warnings)


def test_a_second_trap_compiles_no_step(solved, tmp_path, caplog, monkeypatch):
    """Another formula, box and β, as a new process meets them: only V's own programs are traced."""
    monkeypatch.setattr(compiling, "_recent", {})
    problem = {"beta": 3.0, "potential": "x^4/9 + x", "domain": [-5, 6]}
    with jax.log_compiles():
        result = run_here(tiny(problem=problem), tmp_path)
    names = Counter(re.findall(r"Compiling jit\((\S+)\) with", caplog.text))
    assert names.pop("potential") == 2 and set(names) <= {"with_gradient", "cholesky"}, names
    assert result.report.estimates["energy"].value == pytest.approx(dgpe.refine(tmp_path).energy.value, rel=1e-3)


def test_a_program_that_jax_could_have_cached_too_still_loads(tmp_path):
    """Two identities with one text: the second could come from JAX's own cache, in the same folder."""
    code = """
import sys, jax, numpy as np
from dgpe.parallel.devices import compiling
for identity in sys.argv[1:]:
    compiling._recent.clear()
    jax.clear_caches()
    program = compiling.compile_later(jax.jit(lambda x: jax.numpy.sin(x @ x).sum()), np.eye(3), identity=identity)
    print(program.result()(np.eye(3)))
"""
    variables = environment(JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    done = shell(sys.executable, "-c", code, "first", "second", "second", env=variables)
    assert list(map(float, done.stdout.split())) == pytest.approx([3 * np.sin(1)] * 3), done.stderr


def test_a_residual_that_has_levelled_off_ends_the_run(tmp_path):
    result = run_here(
        tiny(problem={"potential": "x^2/2 + 2*sin(4*x)"}, run={"tolerance": 1e-9, "max_steps": 400}), tmp_path
    )
    assert result.status == "max_steps" and "levelled off" in result.reason and 100 < result.steps + 60 < 400
    assert any("It has stalled" in warning for warning in result.warnings)
    assert not any("max_steps" in warning for warning in result.warnings)


def test_many_walkers_need_little_more_memory_than_their_positions(x64):
    """The compiler's own count of a step's buffers, against the estimate by which a run is refused."""
    request = Request.read(tiny(ansatz={"width": 64, "depth": 3}, sampling={"walkers": 10**6}))
    settings, wavefunction, state = untrained(request)
    trainer = Trainer(request.problem, settings, wavefunction, make_mesh(jax.devices()[:1]))
    trainer.compile(to_devices(state, trainer.mesh, trainer.steps.layout))
    found = max(trainer.program(name).memory_analysis().temp_size_in_bytes for name in ("sample", "learn"))
    estimate = sum(estimate_bytes(settings, wavefunction, Hardware.of(trainer.mesh)).values())
    assert estimate / 10 < found < estimate < 10**6 * wavefunction.activations * 8


def test_nearly_equal_wells_are_not_passed_off_as_converged(tmp_path):
    problem = read_config(case_file("tilted-wells"))[0].problem.model_dump(exclude_unset=True)
    result = run_here(tiny(problem=problem, run={"tolerance": 3e-2, "max_steps": 200}), tmp_path)
    size = result.report.rms_size[0]
    assert result.status == "max_steps" and "balance" in result.reason and "balance" in result.warnings[-1]
    assert abs(size.value - INPUTS["tilted-wells"]["rms_size"]) < 1.5 * size.error


def test_a_saddle_is_left_along_its_unstable_mode(tmp_path):
    """The first envelope is made symmetric, and the tolerance so loose that the symmetric state meets it."""
    problem = read_config(case_file("attractive-wells"))[0].problem.model_dump(exclude_unset=True)
    scales, listener = {"center": [0], "covariance": [[2.5]]}, Listener()
    result = run_here(
        tiny(problem=problem, scales=scales, run={"tolerance": 0.2, "max_steps": 300}), tmp_path, listener
    )
    assert listener.heard("saddle") and result.status == "converged"
    assert result.report.estimates["energy"].value == pytest.approx(INPUTS["attractive-wells"]["energy"], rel=0.02)


def test_a_guess_chooses_the_well(tmp_path):
    problem = {"beta": -1, "potential": "x^2/2 + 4*exp(-x^2) + 0.02*x"}
    result = run_here(tiny(problem=problem, run={"guess": "exp(-2*(x - 1.5)^2)", "max_steps": 40}), tmp_path)
    first = outcome(tmp_path)[1]["energy"][0]
    assert result.report.diagnostics["center"][0] > 1.3 and dgpe.refine(tmp_path).energy.value < 2.17 < first < 2.6


def test_a_local_energy_is_solved_as_on_the_grid(tmp_path):
    settings = tiny(problem={"beta": -3, "local_energy": "40*rho^2.5"}, run={"engine": "network", "max_steps": 80})
    found, exact = run_here(settings, tmp_path).report.estimates, dgpe.refine(tmp_path)
    assert found["energy"].value == pytest.approx(exact.energy.value, rel=1e-5)
    assert found["local_energy"].value == pytest.approx(exact.local_energy.value, rel=3e-3)


def test_a_collapse_gives_no_energy(tmp_path):
    problem = {"dimension": 3, "beta": -30, "potential": "r^2/2"}
    result = run_here(tiny(problem=problem, run={"max_steps": 200}), tmp_path)
    assert result.status == "diverged" and "collapsed" in result.reason and not result.report.estimates
    assert "no ground state exists" in result.warnings[0]

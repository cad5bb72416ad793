"""Excited states on the network, against dense matrices, sums of 1D levels, two exact atoms and the grid."""

import pickle

import h5py
import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rgamma

import dgpe
from benchmarks.levels.separable import sum_of_lines
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Report
from dgpe.network.ansatz.structure import Factors
from dgpe.network.evaluation.levels import BlockSummary, add_states, judge_branch
from dgpe.network.levels.branch import Branch, Surroundings
from dgpe.network.levels.engine import finished_branch
from dgpe.network.levels.mixing import Spectrum, mixing
from dgpe.network.levels.wells import Cloud, faint_wells
from dgpe.runs.adapters.network import NetworkAdapter
from dgpe.runs.identity.request import Request
from tests.runs.test_grid_runs import stopping_at
from tests.support import outcome, run_here, shell, tiny

ON_NETWORK = {"engine": "network"}
BUMP = {"dimension": 1, "beta": 20, "potential": "x^2/2 + 2*exp(-(x - 1)^2)", "domain": [-10, 10], "level": 3}
TILTED = "(t^2 - 9)^2/8 + t/4"  # whose ground state has 1e-13 of its atoms in the upper well


def form(level, count, is_linear=True):
    return Factors(level, count, is_linear, False, False, 1, ((0,), (1,)), 1, 0)


def within_bars(estimates, truths, most):
    values, errors = np.transpose(estimates)
    return bool((np.abs(values - truths) <= 3 * errors + 1e-12).all() and errors.max() < most)


def matrices_of(functions, operator):
    images = operator @ functions
    return np.array([functions.conj().T @ functions, functions.conj().T @ images, images.conj().T @ images])


@pytest.mark.parametrize("dtype", [float, complex])
def test_mixing_leads_to_the_orthonormal_eigenvectors_of_close_and_degenerate_levels(dtype, x64):
    random = np.random.default_rng(0)
    energies = np.array([0, 1, 1, 1.001, 2.5])
    functions = (
        np.eye(5) + 0.2 * random.normal(size=(5, 5)) + (0.2j * random.normal(size=(5, 5)) if dtype is complex else 0)
    )
    step = jax.jit(lambda matrices: mixing(Spectrum.of(matrices, np.ones(5), 2, 10**4), form(2, 5), False))
    for _ in range(120):
        functions = functions + 0.5 * functions @ np.asarray(step(matrices_of(functions, np.diag(energies))))
    overlaps, with_images, _ = matrices_of(functions, np.diag(energies))
    np.testing.assert_allclose(overlaps, np.eye(5), atol=1e-5)
    np.testing.assert_allclose(with_images, np.diag(with_images.diagonal()), atol=1e-5)
    np.testing.assert_allclose(np.sort(with_images.diagonal().real), energies, atol=1e-5)


def test_on_a_branch_the_state_takes_newtons_step_towards_a_saddle(x64):
    hessian = np.array([[-1, 0.01, 0], [0.01, 0, 0.04], [0, 0.04, 2]])
    spectrum = Spectrum(np.eye(3), hessian, np.zeros(3), np.zeros(3), np.ones(3))
    np.testing.assert_allclose(mixing(spectrum, form(1, 3, False), True)[:, 1], [0.01, 0, -0.02], atol=1e-12)


def followed(gaps_at, newton_step_at=lambda atoms: 0.0):
    """A branch whose state is always exact, but for the given Newton step."""
    branch = Branch()
    for step in range(1, 400):
        gaps = np.array(gaps_at(branch.atoms), float)
        near = Surroundings(gaps, np.full(len(gaps), 1e-3), newton_step_at(branch.atoms), 1e-6, 3.0)
        branch = branch.after(step, near, 0.5, 0.4 * branch.atoms, is_idle=step > 40)
        if branch.failure or branch.has_arrived:
            return branch
    raise AssertionError("it never ended")


def test_a_branch_arrives_and_notes_where_a_mode_crosses_its_state():
    assert followed(lambda atoms: [-1 + atoms / 2, 1, 2]).bifurcations == []
    crossed = followed(lambda atoms: [-1, 0.6 - atoms, 2])
    assert crossed.has_arrived and crossed.bifurcations == [pytest.approx(0.62, abs=0.03)]
    assert Branch.read({"branch": crossed.record()}) == crossed


def test_what_only_the_way_to_a_level_has_shown_goes_into_each_measurement():
    report = Report()
    stored = {"branch": Branch(has_arrived=True, bifurcations=[0.25], misses_wells=True).record()}
    finished_branch(stored, Request.read({"problem": BUMP}).problem).add_findings(report)
    assert "25%" in report.warnings[0] and "a well" in report.warnings[1] and report.objection


def test_a_branch_under_attraction_measures_its_norm_as_finely_as_any():
    requests = [Request.read({"problem": BUMP | {"beta": beta}}) for beta in (0, -2, 2)]
    linear, *others = (NetworkAdapter().complete(one.config, one.problem).normalization.samples for one in requests)
    assert linear < others[0] == others[1]


def test_a_branch_ends_at_a_fold_and_never_leaves_a_degenerate_level():
    folded = followed(lambda atoms: [-1, max(0.5 - atoms, 0) ** 0.5, 2], lambda atoms: float(atoms > 0.5))
    assert folded.failure == "lost" and 0.5 < folded.atoms < 0.55
    degenerate = followed(lambda atoms: [-1, 1e-4, 2])
    assert (degenerate.failure, degenerate.atoms) == ("degenerate", 0)


def summary_of(level, energies, residuals, is_linear=True):
    energies = np.array(energies, float)
    matrices = np.array([np.eye(len(energies)), np.diag(energies), np.diag(energies**2 + residuals)])
    noise = 1e-9 * np.random.default_rng(0).normal(size=(16, 1, *matrices.shape))
    return BlockSummary.of(form(level, len(energies), is_linear), np.array([matrices, 0 * matrices]) + noise, 10.0)


def test_a_rough_function_above_a_level_widens_its_bar():
    values, _, errors = summary_of(1, [0, 1, 1.01, 2], [0, 1e-6, 0.5, 0]).listed(time=0.1)
    np.testing.assert_allclose([values["levels"], values["gaps"]], [[10, 11], [0, 1]], atol=1e-8)
    np.testing.assert_allclose(errors["gaps"], [0, 0.04], atol=1e-6)


@pytest.mark.parametrize(
    ("energies", "words", "objects"),
    [([0, 1, 1.2, 2], None, False), ([0, 1, 1, 2], "degenerate", False), ([0, 1, 1.001, 1.002], "a mixture", True)],
)
def test_a_level_among_close_ones_says_so(energies, words, objects):
    blank = Estimate(0.0, 0.0)
    report = Report({"energy": blank}, lists={"levels": [blank] * 2, "gaps": [blank] * 2})
    add_states(report, summary_of(1, energies, 1e-6), 0.1, 2.0)
    assert [words in text for text in report.warnings] == [True] * bool(words)
    assert bool(report.objection) == objects


@pytest.mark.parametrize(("gap", "objects"), [(0.3, False), (0.005, True)])
def test_a_state_that_could_drift_along_a_soft_mode_is_not_converged(gap, objects):
    report = Report()
    judge_branch(report, summary_of(1, [1 - gap, 1, 2], 1e-4, is_linear=False), 0.1)
    assert bool(report.objection) == bool(report.warnings) == objects


@pytest.mark.parametrize(("gap", "count"), [(2.0, 1), (0.1, 0)])
def test_a_well_that_the_ground_state_lacks_is_found_if_it_lies_low_enough(gap, count, x64):
    wells = {"dimension": 4, "beta": 0, "domain": [-7, 7], "level": 1}
    problem = Request.read({"problem": wells | {"potential": "(x1^2 - 9)^2/8 + x1/3 + x2^2 + x3^2 + x4^2"}}).problem
    cloud = Cloud(np.random.default_rng(0).normal(0, 0.5, (4, 2000)), np.full(2000, 1 / 2000))
    found = faint_wells(problem, np.array([-3.0, 0, 0, 0]), cloud, gap)
    assert [(well.mean[0], well.gap) for well in found] == [pytest.approx((5.9, 1.95), abs=0.1)] * count


@pytest.mark.parametrize(
    ("solve", "change", "message"),
    [
        (dgpe.solve, {"level": 100_000}, "too high"),
        (dgpe.solve, {"level": -1}, "problem.level"),
        (dgpe.solve, {"winding": 1}, "every winding"),
        (dgpe.refine, {"dimension": 1, "particles": 2}, "no grid holds"),
    ],
)
def test_a_level_without_a_meaning_or_without_room_is_refused(solve, change, message, tmp_path):
    problem = {"dimension": 6, "beta": 0, "potential": "r^2/2", "domain": [-7, 7], "level": 1}
    with pytest.raises(dgpe.InputError, match=message):
        solve({"problem": problem | change}, out=tmp_path / "run")
    assert not (tmp_path / "run" / "run.json").exists()


@pytest.mark.slow
def test_no_level_of_a_distant_well_is_skipped_and_each_can_be_read_back(tmp_path):
    problem = {"dimension": 1, "beta": 0, "potential": TILTED.replace("t", "x"), "domain": [-8, 8], "level": 3}
    dgpe.solve({"problem": problem, "run": ON_NETWORK}, out=tmp_path / "run")
    solution = dgpe.load(tmp_path / "run")
    energies, square_radii = sum_of_lines([TILTED], 4)
    assert solution.status == "converged" and not solution.warnings
    assert within_bars(solution.levels, energies, 1e-4) and within_bars(solution.gaps, energies - energies[0], 1e-4)
    assert within_bars([state.expect("x^2") for state in solution.states], square_radii, 0.3)

    line = np.linspace(-8, 8, 801)[:, None]
    exact = np.array([state.psi(line) for state in dgpe.refine({"problem": problem}).states])
    own = np.array([state.psi(line) for state in solution.states])
    np.testing.assert_allclose(np.abs(own @ exact.T) * 0.02, np.eye(4), atol=3e-3)
    np.testing.assert_allclose(own[-1], solution.psi(line), atol=1e-9)
    assert solution.states[1].sample(500).min() > 0 > solution.states[0].sample(500).max()

    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).states[1].psi(line), own[1])
    solution.export(tmp_path / "levels.h5", points=800)
    with h5py.File(tmp_path / "levels.h5") as file:
        np.testing.assert_allclose(file["level_psi"], own[:, :-1], atol=1e-9)
    assert sum(axes.get_title().startswith("Level ") for axes in solution.plot().get_axes()) == 4
    assert within_bars(solution.evaluate().levels, energies, 1e-4)


@pytest.mark.slow
def test_the_state_that_a_level_becomes_is_the_grids():
    solution = dgpe.solve({"problem": BUMP, "run": ON_NETWORK})
    exact = dgpe.refine({"problem": BUMP})
    assert solution.status == "converged" and not solution.levels
    assert within_bars([solution.energy], exact.energy.value, 1e-4)
    line = np.linspace(-6, 6, 200)[:, None]
    np.testing.assert_allclose(solution.density(line), exact.density(line), atol=2e-3)


@pytest.mark.slow
def test_the_levels_of_two_bosons_are_the_symmetric_ones():
    """Busch, Englert, Rzążewski and Wilkens give those of the distance. The centre of mass adds whole quanta."""
    lowest, second = (
        1 + brentq(lambda nu: 2**1.5 * rgamma(-nu / 2) + 2 * rgamma((1 - nu) / 2), even, even + 1) for even in (0, 2)
    )
    pair = {"dimension": 1, "particles": 2, "beta": 2, "potential": "x^2/2", "domain": [-8, 8], "level": 2}
    solution = dgpe.solve({"problem": pair})
    assert solution.status == "converged" and within_bars(solution.levels, [lowest, lowest + 1, second], 5e-5)
    points = solution.states[1].sample(4000)
    assert points.sum(axis=1).var() == pytest.approx(3, rel=0.1)
    np.testing.assert_allclose(solution.psi(points[:, ::-1]), solution.psi(points), atol=1e-9)


@pytest.mark.slow
def test_the_levels_of_coupled_components_in_a_turning_frame_need_no_grid():
    trap = {
        "dimension": 4,
        "beta": [[0, 0], [0, 0]],
        "potential": "(x1^2 + x2^2 + 3*x3^2 + 4*x4^2)/2",
        "domain": [-7, 7],
    }
    solution = dgpe.solve({"problem": trap | {"rotation": 0.4, "mixture": {"rabi": 0.9}, "level": 3}})
    assert solution.status == "converged" and within_bars(solution.gaps, [0, 0.6, 0.9, 1.2], 5e-5)
    assert within_bars([solution.angular_momentum], 2, 1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not evaluated|residual|sampling error|steps ran out)")
def test_a_run_resumes_at_each_stage_as_if_it_had_never_stopped(tmp_path):
    level = tiny(problem={"beta": 1.0, "level": 1}, run={"engine": "network", "max_steps": 70})
    run_here(level, tmp_path / "whole")
    for step in (20, 35, 55):
        assert run_here(level, tmp_path / "run", stopping_at(step)).exit_status == 75
        if step == 35:
            assert "has not reached problem.level" in shell("dgpe", "evaluate", tmp_path / "run").stderr
    run_here(level, tmp_path / "run")
    assert outcome(tmp_path / "run") == outcome(tmp_path / "whole") and "energy" in outcome(tmp_path / "run")[0]

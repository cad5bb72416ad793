import json

import jax
import numpy as np
import pytest

import dgpe
from benchmarks.common import REFERENCES, case_file
from tests.support import call, contents

TRAP = {"dimension": 2, "beta": 0, "potential": "(x^2 + 4*y^2)/2", "domain": [-7, 8]}


@pytest.mark.parametrize("case", [case for case, reference in REFERENCES.items() if "grid" in reference])
def test_cold_solves_match_the_references(case):
    solution, reference = dgpe.refine(case_file(case)), REFERENCES[case]
    assert solution.status == "converged" and not solution.warnings
    assert solution.energy.value == pytest.approx(reference["energy"], rel=1e-8)
    assert solution.energy.error < 1e-8 * abs(reference["energy"])
    for name in {"chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius"} & set(reference):
        value, error = getattr(solution, name)
        assert abs(value - reference[name]) < error + reference["other_uncertainty"]


def test_the_oscillator_is_reproduced_anywhere_and_stored(tmp_path, x64):
    dgpe.refine({"problem": TRAP}, tmp_path)
    solution, points = dgpe.load(tmp_path), np.random.default_rng(0).normal(0, 0.6, (30, 2))
    peak = np.sqrt(2) / np.pi
    np.testing.assert_allclose(solution.density(points), peak * np.exp(-(points**2) @ [1, 2]), atol=1e-6)
    slopes = call(jax.grad(lambda x: solution.log_psi(x).sum()), points)
    np.testing.assert_allclose(slopes, -points * [1, 2], atol=1e-4)
    assert solution.psi([[9, 0]]) == 0
    assert solution.peak_density.value == pytest.approx(peak, rel=1e-5)
    assert [size.value for size in solution.rms_size] == pytest.approx([0.5**0.5, 0.5], rel=1e-5)
    assert solution.virial_ratio.value == pytest.approx(1, abs=1e-5)
    assert solution.sample(5000).var(axis=0) == pytest.approx([0.5, 0.25], rel=4 * np.sqrt(2 / 5000))
    assert json.loads((tmp_path / "result.json").read_text())["energy"]["value"] == pytest.approx(1.5, abs=1e-9)

    before = contents(tmp_path)
    dgpe.refine({"problem": TRAP}, tmp_path)
    with pytest.raises(dgpe.InputError, match=r"problem\.beta: 0\.0 -> 1\.0"):
        dgpe.refine({"problem": TRAP | {"beta": 1}}, tmp_path)
    assert contents(tmp_path) == before


def test_an_unresolved_grid_says_so_and_its_error_bar_holds():
    with pytest.warns(UserWarning, match="did not reach"):
        solution = dgpe.refine({"problem": TRAP | {"domain": [-40, 40]}, "refine": {"max_points": 10_000}})
    assert solution.status == "max_steps" and 1e-7 < abs(solution.energy.value - 1.5) < solution.energy.error


def test_a_box_that_cuts_the_cloud_is_reported():
    with pytest.warns(UserWarning, match="box cuts into the cloud"):
        solution = dgpe.refine({"problem": TRAP | {"domain": [-2, 2]}})
    assert np.isnan(solution.virial_ratio.value)


def test_a_tilted_box_is_no_trap_that_its_walls_cut():
    solution = dgpe.refine({"problem": {"dimension": 1, "beta": 20, "potential": "3*x", "domain": [0, 4]}})
    assert solution.status == "converged" and not solution.warnings


def test_attraction_in_three_dimensions():
    """The metastable branch of an isotropic trap ends at β = −4π · 0.575."""
    trap = {"dimension": 3, "potential": "r^2/2", "domain": [-5, 5]}
    with pytest.warns(UserWarning, match="metastable"):
        assert 1.3 < dgpe.refine({"problem": trap | {"beta": -3}}).energy.value < 1.5
    with pytest.raises(dgpe.DgpeError, match="collapsed"):
        dgpe.refine({"problem": trap | {"beta": -9}})

import json
import sys

import numpy as np
import pytest

import dgpe
from benchmarks.common import REFERENCES, case_file, density_error
from tests.support import ROOT, shell

pytestmark = pytest.mark.slow


def read_table(path):
    """Return the columns by name, with numbers where there are any."""

    def cell(text):
        try:
            return float(text.strip() or "nan")
        except ValueError:
            return text.strip()

    names, _, *rows = (list(map(cell, line.split("|")[1:-1])) for line in path.read_text().splitlines()[2:])
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def test_the_paper_runs_in_quick_mode(tmp_path):
    """Three steps of a tiny network show no more than that each experiment measures what it names."""
    done = shell(sys.executable, "-m", "benchmarks.paper", "--size", "quick", "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    tables = {path.stem: read_table(path) for path in tmp_path.glob("*.md")}
    assert len(tables) == 10 and len(list(tmp_path.glob("*.png"))) == 3
    for name, table in tables.items():
        for column in table.keys() & {"steps", "seconds", "residual", "energy", "μ", "density"}:
            assert np.isfinite(table[column]).all() and min(table[column]) > 0, (name, column)
    costs, rank = tables["costs"], tables["nystrom_rank"]
    assert costs["residual"][0] == rank["residual"][0] == tables["fourier"]["residual"][0]  # one training, thrice
    assert 0 < tables["errors"]["energy"][0] < 0.05 and tables["norm_dnn"]["energy"][0] == tables["errors"]["energy"][0]
    assert 0 < rank["Hutchinson error"][0] < 1 < rank["condition number"][0]
    assert tables["adis_against_grid"]["μ"][0] < 0.1 and 0.5 < tables["dimensions"]["virial ratio"][0] < 1.5
    assert 0.5 < tables["alpha"]["effective share"][0] < 1 and 0 < tables["alpha"]["error of Z"][0] < 0.01
    warm, cold = tables["warm_start"]["first energy error"]
    assert warm < cold / 10 and max(tables["warm_start"]["last energy error"]) < 1e-9


def test_the_default_network_solves_the_lattice_of_the_paper(tmp_path):
    solution = dgpe.solve(case_file("lattice2d"), tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["method"] == "network"
    reference = REFERENCES["lattice2d"]
    assert solution.status == "converged" and not solution.warnings
    assert abs(solution.energy.value - reference["energy"]) < 3 * solution.energy.error < 1e-5 * reference["energy"]
    assert solution.chemical_potential.value == pytest.approx(reference["chemical_potential"], rel=2e-4)
    assert density_error(solution, dgpe.refine(case_file("lattice2d"))) < 2e-3


def test_some_random_traps(tmp_path):
    """A distant trap, and three wells."""
    command = [sys.executable, "-m", "benchmarks.robustness", 0, 3, "--out", tmp_path]
    done = shell(*command, cwd=ROOT)
    assert done.returncode == 0 and "2 of 2 within" in done.stdout, done.stdout + done.stderr

import sys

import pytest

from tests.support import ROOT, shell

pytestmark = pytest.mark.slow


def test_the_paper_runs_in_quick_mode(tmp_path):
    done = shell(sys.executable, "-m", "benchmarks.paper", "--size", "quick", "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.md"))) == 10 and len(list(tmp_path.glob("*.png"))) == 3
    assert "| cold |" in (tmp_path / "warm_start.md").read_text()


def test_some_random_traps(tmp_path):
    """A distant trap, and three wells."""
    command = [sys.executable, "-m", "benchmarks.robustness", 0, 3, "--out", tmp_path]
    done = shell(*command, cwd=ROOT)
    assert done.returncode == 0 and "2 of 2 within" in done.stdout, done.stdout + done.stderr

"""The docs and the layout say what the code does."""

import re
import runpy
import sys
import tomllib

import pytest

from dgpe.runs.identity.request import Request
from tests.support import ROOT, shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_config_reference_is_current():
    generate = runpy.run_path(str(ROOT / "docs" / "make_config_reference.py"))["page"]
    assert generate() == (ROOT / "docs" / "config.md").read_text("utf-8"), "run docs/make_config_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_configs_are_valid(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        assert Request.read(tomllib.loads(block)).problem.dimension >= 1


def test_importing_changes_no_jax_setting_and_starts_no_mpi():
    code = "import sys, jax; old = dict(jax.config.values); import dgpe; dgpe.solve"
    checks = "; assert all(jax.config.values[k] == v for k, v in old.items()); assert 'mpi4py.MPI' not in sys.modules"
    done = shell(sys.executable, "-c", code + checks)
    assert done.returncode == 0, done.stderr

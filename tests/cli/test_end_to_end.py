"""The product as users get it, with default settings."""

import csv
import json
import re
import sys
import zipfile

import pytest

from benchmarks.common import REFERENCES, case_file
from tests.support import ROOT, contents, environment, shell, tiny, write_config

pytestmark = pytest.mark.slow


def succeed(*command, **options):
    done = shell(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a user who has installed the wheel, outside the checkout."""
    folder = tmp_path_factory.mktemp("wheel")
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    assert "dgpe/py.typed" in zipfile.ZipFile(wheel).namelist()
    site = folder / "site"
    succeed(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, wheel)
    variables = environment(PYTHONPATH=str(site))
    variables["PATH"] = f"{site / 'bin'}:{variables['PATH']}"
    assert str(site) in succeed("python", "-c", "import dgpe; print(dgpe.__file__)", cwd=folder, env=variables)
    return variables


def follow(page, languages=("sh", "python"), **options):
    """Run a page's commands, and then its Python as one script. Return what that prints."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    commands, script = ("".join(code for kind, code in blocks if kind == one in languages) for one in ("sh", "python"))
    succeed("sh", "-ec", commands, **options)
    return succeed("python", "-c", script, **options)


def test_the_readme_and_the_guides_work_from_a_built_wheel(installed, tmp_path):
    options = {"cwd": tmp_path, "env": installed}
    assert follow("README.md", ["python"], **options).startswith("418.66")
    for page in ("python.md", "modes.md", "evolution.md", "open-systems.md", "observables.md", "sweeps.md"):
        assert follow(f"docs/{page}", **options)
    assert (tmp_path / "film.gif").exists() and (tmp_path / "runs" / "ringing" / "sweep.png").exists()


@pytest.mark.parametrize("page", sorted((ROOT / "docs" / "tutorials").glob("*.md")), ids=lambda page: page.stem)
def test_each_tutorial_prints_and_draws_what_its_page_shows(page, installed, tmp_path):
    shown = page.read_text("utf-8")
    printed = succeed("python", ROOT / "docs" / "run_tutorial.py", page, cwd=tmp_path, env=installed)
    number = re.compile(r"\d+\.(\d+)(?!\d*e)|\de[-+]\d+")
    assert "```text" in shown and number.sub("#", printed) == number.sub("#", shown)
    for now, before in zip(number.finditer(printed), number.finditer(shown)):
        if before[1]:
            assert float(now[0]) == pytest.approx(float(before[0]), abs=2.1 * 0.1 ** len(before[1]))
        else:  # an error bar, which may change with the last bits of the processor
            assert float(now[0]) < 100 * float(before[0]) or now[0] == before[0]
    assert all((tmp_path / name).exists() for name in re.findall(r"!\[.*?\]\((.*?)\)", shown))


def test_the_first_steps_work_from_a_built_wheel(installed, tmp_path):
    follow("docs/first-steps.md", cwd=tmp_path, env=installed)
    first, second = csv.DictReader((tmp_path / "runs" / "sweep" / "sweep.csv").read_text().splitlines())
    assert float(first["energy"]) == pytest.approx(REFERENCES["harmonic2d"]["energy"], rel=1e-5)
    assert int(second["steps"]) < int(first["steps"]) and second["status"] == "converged"


def test_two_ranks_solve_a_coupled_trap(tmp_path):
    result = json.loads(succeed(ROOT / "launch" / "mpirun.sh", 2, case_file("coupled4d"), tmp_path, "--json"))
    reference = REFERENCES["coupled4d"]
    assert (result["status"], result["processes"], result["warnings"]) == ("converged", 2, [])
    assert result["energy"]["value"] == pytest.approx(reference["energy"], rel=1e-4)
    assert result["energy"]["error"] < 5e-5 * reference["energy"]
    assert result["chemical_potential"]["value"] == pytest.approx(reference["chemical_potential"], rel=5e-4)
    assert result["residual"]["value"] < 3e-4 and result["virial_ratio"]["value"] == pytest.approx(1, abs=2e-3)


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path):
    """The run lives on a small file system, in a mount namespace of its own."""
    if shell("unshare", "--mount", "--map-root-user", "true").returncode:
        pytest.skip("needs mount namespaces")
    write_config(tmp_path / "c.toml", tiny(run={"max_steps": 300, "checkpoint_every": 5, "keep_checkpoints": 99}))
    script = "mkdir d; mount -t tmpfs -o size=400k none d; dgpe run c.toml --out d/run; s=$?; cp -r d/run .; exit $s"
    done = shell("unshare", "--mount", "--map-root-user", "sh", "-c", script, cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert re.search("Cannot write .*(disk is full|No space left)", done.stderr)
    saved = {path: sum_ for path, sum_ in contents(tmp_path / "run" / "checkpoints").items() if "-tmp" not in str(path)}
    resumed = shell("dgpe", "run", "c.toml", "--out", "run", "--set", "run.max_steps=60", cwd=tmp_path)
    assert resumed.returncode == 0 and "Skipping checkpoint" not in resumed.stderr
    assert re.search("Resuming from step [1-9]", resumed.stderr)
    assert saved.items() <= contents(tmp_path / "run" / "checkpoints").items()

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


def test_the_first_steps_work_from_a_built_wheel(tmp_path):
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "dgpe/py.typed" in zipfile.ZipFile(wheel).namelist()
    site = tmp_path / "site"
    succeed(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, wheel)
    installed = environment(PYTHONPATH=str(site))
    installed["PATH"] = f"{site / 'bin'}:{installed['PATH']}"
    options = {"cwd": tmp_path, "env": installed}
    assert str(site) in succeed("python", "-c", "import dgpe; print(dgpe.__file__)", **options)

    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "first-steps.md").read_text(), re.DOTALL):
        succeed(*{"sh": ["sh", "-ec"], "python": ["python", "-c"]}[language], code, **options)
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

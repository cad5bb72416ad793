"""Checkpoints under any path and on any file system, and the copies that make a run directory stand alone."""

import os
import shutil

import numpy as np
import orbax.checkpoint as ocp
import pytest

import dgpe
from dgpe.errors import DgpeError, InputError
from dgpe.runs.sweeps.sweep import run_sweep
from dgpe.store.arrays import cause_of
from dgpe.store.checkpoints import newest_sound
from dgpe.views.export import export_run
from dgpe.views.sweep_plot import plot_sweep
from tests.runs.test_grid_runs import stopping_at
from tests.support import Listener, environment, outcome, run_here, shell, write_config

WELLS = {"dimension": 1, "beta": -3, "potential": "x^2/2 + 4*exp(-x^2) + 0.02*x", "domain": [-8, 8]}
PLAIN = {"problem": WELLS | {"beta": 5}, "run": {"engine": "grid"}}
POINTS = np.linspace(-3, 3, 13)[:, None]


@pytest.fixture(scope="module")
def expected():
    return dgpe.refine(PLAIN).psi(POINTS)


@pytest.mark.parametrize(
    "name",
    [
        "pop=[1,1]",
        "a*b?",
        "50%20#x",
        "gs:/bucket",
        "link/../run",
        "x.__lock",
        "back\\slash\nnew",
        os.fsdecode(b"caf\xe9"),
    ],
)
def test_a_run_resumes_under_any_path(tmp_path, expected, name):
    (tmp_path / "far" / "away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far" / "away")
    folder, listener = tmp_path / name, Listener()
    assert run_here(PLAIN, folder, stopping_at(4)).exit_status == 75
    run_here(PLAIN, folder, listener)
    assert listener.heard("Resuming from step 4") and not listener.heard("Skipping")
    (folder / "psi.npz").unlink()
    np.testing.assert_array_equal(dgpe.load(folder).psi(POINTS), expected)
    assert not (tmp_path / "run").exists()


def test_orbax_itself_reads_a_checkpoint(tmp_path):
    run_here(PLAIN, tmp_path, stopping_at(4))
    ours = newest_sound(tmp_path / "checkpoints", pytest.fail).arrays
    np.testing.assert_array_equal(
        ocp.PyTreeCheckpointer().restore(tmp_path / "checkpoints/4/state")["psi"], ours["psi"]
    )


NO_LOCKS = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
int flock(int descriptor, int operation) { errno = ENOSYS; return -1; }
static int unlocked(const char *name, int descriptor, int command, void *argument) {
    if (command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || command == F_OFD_SETLKW) {
        errno = ENOSYS;
        return -1;
    }
    return ((int (*)(int, int, void *)) dlsym(RTLD_NEXT, name))(descriptor, command, argument);
}
int plain(int descriptor, int command, void *argument) __asm__("fcntl");
int plain(int descriptor, int command, void *argument) { return unlocked("fcntl", descriptor, command, argument); }
int large(int descriptor, int command, void *argument) __asm__("fcntl64");
int large(int descriptor, int command, void *argument) { return unlocked("fcntl64", descriptor, command, argument); }
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_checkpoints_need_no_file_locks(tmp_path, expected):
    (tmp_path / "no_locks.c").write_text(NO_LOCKS)
    assert shell("cc", "-shared", "-fPIC", "-o", "no_locks.so", "no_locks.c", cwd=tmp_path).returncode == 0
    options = {"cwd": tmp_path, "env": environment(LD_PRELOAD=str(tmp_path / "no_locks.so"))}
    locking = "import tensorstore; tensorstore.KvStore.open('file://' + %r).result().write('a', 'b').result()"
    assert "not implemented" in shell("python", "-c", locking % f"{tmp_path}/", **options).stderr, "locks still work"
    write_config(tmp_path / "c.toml", PLAIN)
    done = shell("dgpe", "run", "c.toml", "-o", "run", **options)
    assert done.returncode == 0, done.stderr
    (tmp_path / "run" / "psi.npz").unlink()
    np.testing.assert_allclose(dgpe.load(tmp_path / "run").psi(POINTS), expected, atol=1e-12)
    assert "No problem found" in shell("dgpe", "doctor", **options).stdout


def test_a_failure_to_write_is_found_by_doctor_and_keeps_its_cause(tmp_path, monkeypatch):
    from dgpe.parallel.launch.doctor import examine
    from dgpe.store.checkpoints import rehearse

    def failing(*_):
        paths = 'Error writing local file "/' + "long/" * 80 + '": '
        raise ValueError(
            f"UNKNOWN: {paths}Failed to lock [OS error 37: ENOLCK No locks available] [source locations='x']"
        )

    monkeypatch.setattr("dgpe.store.orbax_writer.write_step", failing)
    (fault,) = examine(tmp_path, rehearse)[1]
    assert "No checkpoint can be kept" in fault and "No locks available" in fault and not list(tmp_path.iterdir())
    with pytest.raises(DgpeError, match=r"Cannot write .*: No locks available\."):
        run_here(PLAIN, tmp_path / "run")
    assert cause_of(ValueError("DATA_LOSS: Error reading \"a\": Bad checksum [spec='{}']")) == "Bad checksum"


def test_a_guess_is_copied_and_a_changed_one_is_refused(tmp_path):
    for name, side in (("left", -1), ("right", 1)):
        dgpe.refine({"problem": WELLS, "run": {"guess": f"exp(-(x - {side})^2)"}}, tmp_path / name)
        export_run(tmp_path / name, tmp_path / f"{name}.npz", None, None, [], 0, 0)
    config = write_config(tmp_path / "c.toml", {"problem": WELLS, "run": {"guess": "guess.npz"}})
    shutil.copy(tmp_path / "right.npz", tmp_path / "guess.npz")
    first = dgpe.refine(config, tmp_path / "run")
    assert first._state.center[0] > 1

    shutil.copy(tmp_path / "left.npz", tmp_path / "guess.npz")
    with pytest.raises(InputError, match=r"run\.guess: 'a file with SHA-256 \w+' -> 'a file"):
        dgpe.refine(config, tmp_path / "run")
    (tmp_path / "guess.npz").unlink()
    moved = shutil.move(tmp_path / "run", tmp_path / "left" / "moved")
    np.testing.assert_array_equal(dgpe.refine(moved / "config.toml").psi(POINTS), first.psi(POINTS))
    assert dgpe.refine(moved / "config.toml", moved).energy == first.energy


def test_the_config_of_a_sweep_member_reproduces_it_without_its_neighbour(tmp_path):
    """The sweep follows the right well, which is not the lowest."""
    run = {"engine": "grid", "starts": 1, "guess": "exp(-(x - 1)^2)"}
    config, listener = write_config(tmp_path / "c.toml", {"problem": WELLS, "run": run}), Listener()
    run_sweep(config, [], "problem.beta", "-3,-3.2", tmp_path / "sweep", False, listener.stop, listener, plot_sweep)
    member = shutil.move(tmp_path / "sweep" / "001", tmp_path / "member")
    shutil.rmtree(tmp_path / "sweep")
    run_here(member / "config.toml", tmp_path / "again", devices=4)
    assert outcome(tmp_path / "again")[1] == outcome(member)[1] and dgpe.load(member)._state.center[0] > 1
    run_here(member / "config.toml", member)
    assert 'start_from = "inputs/start"' in (member / "config.toml").read_text()

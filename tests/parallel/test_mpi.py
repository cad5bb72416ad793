"""Real ranks under the mpich wheel's mpirun, on loopback."""

import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from dgpe.store.directory import stored_steps
from tests.network.test_pursuit import TWO_RIDGES
from tests.support import (
    ROOT,
    TINY_VORTEX,
    Listener,
    environment,
    outcome,
    run_here,
    shell,
    steps_done,
    tiny,
    wait_for,
    write_config,
)

pytestmark = pytest.mark.slow
LONG = {"max_steps": 250, "checkpoint_every": 100}


@contextmanager
def launched(config, out, **variables):
    command = [ROOT / "launch" / "mpirun.sh", "2", config, out]
    job = subprocess.Popen(
        command, env=environment(**variables), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    try:
        yield job
    finally:
        job.terminate()
        job.wait(60)


def rank(job, number):
    children = psutil.Process(job.pid).children(recursive=True)
    return next(child for child in children if child.environ().get("PMI_RANK") == str(number))


def test_two_ranks_agree_with_one_process_and_survive_signals(tmp_path):
    # A PCG that is cut short amplifies round-off by the condition number, which the damping keeps down.
    settings = tiny(run=LONG, optimizer={"damping": 40.0})
    config, one, two = write_config(tmp_path / "c.toml", settings), tmp_path / "one", tmp_path / "two"
    run_here(settings, one)
    # The proxy does not exist: start-up would hang if it were used.
    with launched(config, two, https_proxy="http://127.0.0.1:9") as job:
        wait_for(lambda: steps_done(two) > 5 or job.poll() is not None)
        rank(job, 1).send_signal(signal.SIGTERM)
        printed, said = job.communicate(timeout=120)
    assert job.returncode == 75, said
    assert printed.count("interrupted") == 1 and said.count("Compiling") == 1
    assert stored_steps(two / "checkpoints")[0] == steps_done(two) < 250

    with launched(config, two) as job:
        stopped_at = steps_done(two)
        wait_for(lambda: steps_done(two) > stopped_at or job.poll() is not None)
        rank(job, 0).kill()
        assert job.wait(60) not in (0, 75)

    # The dead job's lock is gone, and one process carries on from the checkpoint of two.
    run_here(settings, two)
    (expected, expected_history), (result, history) = outcome(one), outcome(two)
    assert history["step"] == expected_history["step"]
    for column in ("energy", "chemical_potential", "residual"):
        np.testing.assert_allclose(history[column][:6], expected_history[column][:6], rtol=1e-10)
    assert result["energy"]["value"] == pytest.approx(expected["energy"]["value"], rel=1e-5)


def test_two_ranks_agree_with_one_device_on_a_complex_mixture(tmp_path):
    run_here(TINY_VORTEX, tmp_path / "one")
    with launched(write_config(tmp_path / "c.toml", TINY_VORTEX), tmp_path / "two") as job:
        assert job.wait(600) == 0, job.stderr.read()
    (expected, expected_history), (result, history) = outcome(tmp_path / "one"), outcome(tmp_path / "two")
    np.testing.assert_allclose(history["residual"], expected_history["residual"], rtol=1e-6)
    for name in ("energy", "angular_momentum"):
        assert result[name] == pytest.approx(expected[name], rel=1e-5) and result["processes"] == 2


def test_two_ranks_share_the_pursuit(tmp_path):
    settings = tiny(problem=TWO_RIDGES.problem, evaluation={"samples": 2**15}, run={"max_steps": 1})
    with launched(write_config(tmp_path / "c.toml", settings), tmp_path / "two") as job:
        assert job.wait(600) == 0, job.stderr.read()
    result, history = outcome(tmp_path / "two")
    assert result["processes"] == 2 and history["residual"][0] < 1e-4
    assert result["energy"]["value"] == pytest.approx(TWO_RIDGES.exact["energy"], rel=2e-5)


def test_ranks_with_different_configs_stop_at_once(tmp_path):
    run = ["-n", "1", "dgpe", "run", write_config(tmp_path / "c.toml", tiny()), "--out", tmp_path / "out"]
    done = shell("mpirun", *run, ":", *run, "--set", "run.seed=1")
    assert done.returncode == 2 and done.stderr.count("differ in run.seed") == 1 and not (tmp_path / "out").exists()


def test_a_launcher_of_another_mpi_is_an_error(tmp_path):
    foreign = environment(OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK="0")
    done = shell("dgpe", "doctor", cwd=tmp_path, env=foreign)
    assert done.returncode == 2 and "different MPI implementations" in done.stderr


def test_an_exception_on_one_rank_ends_all(tmp_path):
    """Rank 0 would wait for rank 1's config for ever."""
    failing = "import dgpe.runs.identity.request as m; m.Request.read = None; import dgpe.__main__"
    run = ["run", write_config(tmp_path / "c.toml", tiny()), "--out", tmp_path / "out"]
    done = shell("mpirun", "-n", "1", "dgpe", *run, ":", "-n", "1", sys.executable, "-c", failing, *run)
    assert done.returncode not in (0, 75) and "unexpected failure on rank 1" in done.stderr


def test_doctor_finds_a_folder_that_is_not_shared(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    first, second = (["-n", "1", "-wdir", tmp_path / name, "dgpe", "doctor"] for name in "ab")
    done = shell("mpirun", *first, ":", *second)
    assert done.returncode == 1 and "Rank(s) 1 do not see" in done.stdout
    assert "2 process(es), 2 device(s)" in done.stdout and done.stdout.count("all-reduce") == 1


def test_unequal_device_counts_are_explained(tmp_path):
    first, second = (["-n", "1", "env", f"JAX_NUM_CPU_DEVICES={count}", "dgpe", "doctor"] for count in (2, 1))
    done = shell("mpirun", *first, ":", *second, cwd=tmp_path)
    assert done.returncode == 1 and "different numbers of devices (2, 1)" in done.stdout, done.stderr


def test_mpi_can_be_forced_under_a_launcher_that_leaves_no_trace(tmp_path):
    hidden = "import dgpe.parallel.launch.launcher as l; l._MPI = (); import dgpe.__main__"
    done = shell(
        "mpirun", "-n", "2", sys.executable, "-c", hidden, "doctor", cwd=tmp_path, env=environment(DGPE_LAUNCHER="mpi")
    )
    assert done.returncode == 0 and done.stdout.count("2 process(es)") == 1, done.stderr


def test_ranks_load_a_program_only_if_all_have_it(tmp_path):
    """Each rank has a cache folder of its own, as on two nodes."""
    code = """
import jax, numpy as np
from dgpe.parallel.launch import cluster
from dgpe.parallel.devices import compiling
from dgpe.parallel.devices import mesh
from dgpe.parallel.devices import programs
from dgpe.parallel.devices.mesh import place
cluster.join_cluster()
store, devices, stored = programs.store, mesh.make_mesh(), []
programs.store = lambda *a: stored.append(store(*a))
program = jax.jit(mesh.over_devices(mesh.all_reduce, devices, mesh.SHARDED, mesh.REPLICATED))
numbers = place(np.arange(2.0), devices, mesh.SHARDED)
assert compiling.compile_later(program, numbers).result()(numbers)[0] == 1
print("compiled" if stored else "loaded", flush=True)
"""
    first, second = (
        ["-n", "1", "env", f"JAX_COMPILATION_CACHE_DIR={tmp_path / n}", sys.executable, "-c", code] for n in "ab"
    )
    paths = []
    for attempt in range(3):
        if attempt == 2:
            shutil.rmtree(tmp_path / "b")
        done = shell("mpirun", *first, ":", *second)
        assert done.returncode == 0, done.stderr
        paths.append(re.findall("loaded|compiled", done.stdout))
    assert paths == [["compiled"] * 2, ["loaded"] * 2, ["compiled"] * 2]


def test_each_program_is_compiled_by_one_rank_and_kept_by_all(tmp_path):
    code = """
import jax, numpy as np
from dgpe.parallel.launch import cluster
from dgpe.parallel.devices import compiling, mesh
from dgpe.parallel.devices.mesh import place
cluster.join_cluster()
make, devices = compiling._compile_and_store, mesh.make_mesh()
compiling._compile_and_store = lambda *a: (print("compiled", flush=True), make(*a))[1]
numbers = place(np.arange(2.0), devices, mesh.SHARDED)
def power(n):
    return jax.jit(mesh.over_devices(lambda x: mesh.all_reduce((1 + x) ** n), devices, mesh.SHARDED, mesh.REPLICATED))
futures = [compiling.compile_later(power(n), numbers, identity=n) for n in (1, 2, 3)]
assert [future.result()(numbers)[0] for future in futures] == [3, 5, 9]
"""
    for compilations in (3, 0):
        done = shell("mpirun", "-n", "2", "env", f"JAX_COMPILATION_CACHE_DIR={tmp_path}", sys.executable, "-c", code)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("compiled") == compilations


def test_one_rank_of_a_job_can_refine_alone():
    code = """
import dgpe, jax
from dgpe.parallel.launch.cluster import join_cluster
join_cluster()
if jax.process_index():
    print(dgpe.refine({"problem": {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}}).energy.value)
"""
    done = shell("mpirun", "-n", "2", sys.executable, "-c", code)
    assert done.returncode == 0 and float(done.stdout) == pytest.approx(0.5), done.stderr


def test_two_ranks_share_the_starts_and_shard_the_polish(tmp_path, monkeypatch):
    """They are stopped in the polish, and three devices of one process carry on."""
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")
    problem = {"dimension": 2, "beta": 60, "potential": "(x^2 + 1.2*y^2)/2", "domain": [-7, 7], "rotation": 0.65}
    settings = {"problem": problem, "refine": {"tolerance": 1e-7}, "run": {"starts": 5}}
    config, two = write_config(tmp_path / "c.toml", settings), tmp_path / "two"
    expected = run_here(settings, tmp_path / "one")
    with launched(config, two) as job:
        assert any("Grid" in line for line in job.stderr)
        rank(job, 1).send_signal(signal.SIGUSR1)
        assert job.wait(120) == 75
    assert steps_done(two) < 0.8 * expected.steps
    assert len(list((two / "checkpoints" / f"{steps_done(two)}.blocks").glob("psi.*"))) == 2
    found = run_here(settings, two, listener := Listener(), devices=3)
    assert listener.heard("Resuming from step") and not listener.heard("Skipping")
    assert [m["starts"] for m in found.report.facts["minima"]] == [m["starts"] for m in expected.report.facts["minima"]]
    assert found.report.estimates["energy"].value == pytest.approx(expected.report.estimates["energy"].value, rel=1e-11)


def test_a_signal_during_compilation_is_answered_with_a_checkpoint(tmp_path):
    config, uncached = write_config(tmp_path / "c.toml", tiny()), str(tmp_path / "cache")
    with launched(config, tmp_path / "out", JAX_COMPILATION_CACHE_DIR=uncached) as job:
        assert any("Compiling" in line for line in job.stderr)
        job.send_signal(signal.SIGUSR1)
        assert job.wait(120) == 75
    assert stored_steps(tmp_path / "out" / "checkpoints") == [0] and steps_done(tmp_path / "out") == 0


def test_doctor_solves_known_problems_on_two_ranks(tmp_path):
    done = shell("mpirun", "-n", "2", "dgpe", "doctor", "--solve", cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("ms a step") == 2, done.stdout + done.stderr

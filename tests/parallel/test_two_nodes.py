"""MPI and a real SLURM across two nodes. Run it with `make test-slurm`."""

import json
import os
import pty
import re
import subprocess
import time
from functools import partial

import numpy as np
import psutil
import pytest

import dgpe
from benchmarks.common import PHYSICS, case_file
from dgpe.store.history import read_history
from tests.parallel.nodes import ADDRESSES, make_nodes, running_slurm, succeed, write_hosts
from tests.support import ROOT, environment, outcome, run_here, shell, steps_done, tiny, wait_for, write_config

pytestmark = pytest.mark.slurm
# A PCG that is cut short amplifies round-off by the condition number, which the damping keeps down.
SETTINGS = tiny(run={"max_steps": 200, "checkpoint_every": 20}, optimizer={"damping": 40.0})


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    make_nodes(folder := tmp_path_factory.mktemp("nodes"))
    return folder


@pytest.fixture(scope="module")
def mpirun(nodes):
    return ["mpirun", "-launcher", "ssh", "-launcher-exec", nodes / "enter", "-hosts", "n1,n2", "-n", "2"]


@pytest.fixture(scope="module")
def config(nodes):
    return write_config(nodes / "my $(trap).toml", SETTINGS)


@pytest.fixture(scope="module")
def undisturbed(mpirun, config, nodes):
    succeed(*mpirun, "dgpe", "run", config, "--out", nodes / "whole")
    return outcome(nodes / "whole")


def test_mpirun_over_two_nodes_takes_the_steps_of_one_process(undisturbed, tmp_path):
    run_here(SETTINGS, tmp_path)
    (result, history), (expected, expected_history) = undisturbed, outcome(tmp_path)
    assert result["processes"] == 2 and history["step"] == expected_history["step"]
    for column in ("energy", "chemical_potential", "residual"):
        np.testing.assert_allclose(history[column][:6], expected_history[column][:6], rtol=1e-10)
    assert result["energy"]["value"] == pytest.approx(expected["energy"]["value"], rel=1e-5)


@pytest.mark.parametrize("fault", ["link", "kill"])
def test_a_lost_node_ends_all_ranks_and_loses_nothing(mpirun, config, undisturbed, tmp_path, fault):
    """Each rank runs under a shell that notes its status and outlives it, so that mpirun ends none of them."""
    command = ["dgpe", "run", config, "--out", tmp_path / "run"]
    noting = ["sh", "-c", f'"$@"; echo $? > {tmp_path}/status-$PMI_RANK; sleep 200', "-", *command]
    statuses = [tmp_path / f"status-{rank}" for rank in (0, 1)]
    with (tmp_path / "log").open("w") as log:
        job = subprocess.Popen([*mpirun, "-disable-auto-cleanup", *noting], env=environment(), stdout=log, stderr=log)
    try:
        wait_for(lambda: steps_done(tmp_path / "run") > 45)
        family = psutil.Process(job.pid).children(recursive=True)
        if fault == "link":
            succeed("ip", "link", "set", "to-n2", "down")
        else:
            next(one for one in family if one.name() == "dgpe" and one.environ()["PMI_RANK"] == "1").kill()
        wait_for(lambda: all(path.exists() and path.read_text() for path in statuses), 120)
    finally:
        succeed("ip", "link", "set", "to-n2", "up")
        for process in [*psutil.Process(job.pid).children(recursive=True), job]:
            process.kill()
        job.wait()
    assert not {int(path.read_text()) for path in statuses} & {0, 75}
    assert "rank 1 has died or cannot be reached" in (tmp_path / "log").read_text() or fault == "kill"
    assert re.search("Resuming from step [1-9]", shell(*mpirun, *command).stderr)
    assert outcome(tmp_path / "run") == undisturbed


@pytest.fixture(scope="module")
def slurm(nodes):
    with running_slurm(nodes) as variables:
        yield partial(succeed, env=variables, cwd=nodes)


def submit(slurm, name, log, *arguments, options=("--nodes=2", "--ntasks-per-node=1")):
    """With what a user would edit: these nodes have two CPUs and no GPU."""
    lines = (ROOT / "slurm" / f"{name}.sbatch").read_text().splitlines(keepends=True)
    script = log.with_suffix(".sbatch")
    script.write_text("".join(line for line in lines if "--gpus-per-node" not in line))
    return slurm("sbatch", "--parsable", *options, "--cpus-per-task=1", f"--output={log}", script, *arguments)


def finish(slurm):
    wait_for(lambda: time.sleep(0.5) or not slurm("squeue", "--noheader"), 600)


def test_the_many_nodes_script_shards_a_grid(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "0")
    log, options = tmp_path / "job.log", ("--set", "refine.tolerance=1e-7")
    submit(slurm, "many-nodes", log, case_file("miscible2d"), tmp_path / "run", *options)
    finish(slurm)
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert (result["status"], result["processes"]) == ("converged", 2), log.read_text()
    assert result["energy"]["value"] == pytest.approx(PHYSICS["miscible2d"]["energy"], rel=1e-7)
    points, alone = [[0.5, -1.0], [2.0, 0.3]], dgpe.refine(case_file("miscible2d"))
    np.testing.assert_allclose(dgpe.load(tmp_path / "run").psi(points), alone.psi(points), rtol=1e-3)


def test_the_scaling_script_times_each_number_of_tasks(slurm, config, tmp_path):
    log, same_programs = (
        tmp_path / "job.log",
        ("--set", "optimizer.pcg_iterations=6", "--set", "evaluation.samples=4096"),
    )
    submit(slurm, "scaling", log, config, tmp_path / "o ut", 201, *same_programs)
    finish(slurm)
    rows = [line.split(",") for line in (tmp_path / "o ut" / "scaling.csv").read_text().splitlines()[1:]]
    assert [row[:2] for row in rows] == [["1", "1"], ["2", "2"]], log.read_text()
    seconds = read_history(tmp_path / "o ut" / "tasks-2" / "history.csv")["seconds"]
    assert float(rows[1][2]) == pytest.approx((seconds[65] - seconds[5]) / 60, rel=1e-4)


def test_the_preemptible_script_requeues_itself_to_the_uninterrupted_result(slurm, config, undisturbed, tmp_path):
    preempted, log = tmp_path / "pre; empted", tmp_path / "job.log"
    job = submit(slurm, "preemptible", log, config, preempted)
    wait_for(lambda: steps_done(preempted) > 3)
    slurm("scancel", "--signal=USR1", job)
    finish(slurm)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job), log.read_text()
    assert "interrupted" in log.read_text() and "Resuming from step" in log.read_text()
    assert outcome(preempted) == undisturbed


def test_the_last_task_of_an_array_requeues_only_itself(slurm, tmp_path):
    arguments = (case_file("rabi1d"), tmp_path, "problem.mixture.detuning", "0 0.5", "--set", "run.starts=80")
    job = submit(slurm, "array", tmp_path / "job.log", *arguments, options=["--array=0-1"])
    wait_for(lambda: steps_done(tmp_path / "001") > 30)
    slurm("scancel", "--signal=USR1", f"{job}_1")
    finish(slurm)
    shown = slurm("scontrol", "--oneliner", "show", "job", job)
    assert sorted(re.findall(r"ArrayTaskId=(\d).* Restarts=(\d)", shown)) == [("0", "0"), ("1", "1")], shown
    results = [json.loads((tmp_path / name / "result.json").read_text()) for name in ("000", "001")]
    assert results[0]["detuning"]["value"] == 0 and results[1]["minima"][0]["starts"] == 80
    assert results[1]["energy"]["value"] == pytest.approx(PHYSICS["rabi1d"]["energy"], rel=1e-8)


@pytest.mark.parametrize("opener", [["srun", "-N2", "-n2", "--pty"], ["salloc", "-N2", "-n2"]], ids=["pty", "salloc"])
def test_in_an_interactive_shell_srun_makes_one_job_and_a_bare_command_one_process(slurm, tmp_path, opener):
    script = '[ "${SLURM_PROCID:-0}" = 0 ] || exit 0; dgpe doctor >bare; srun --overlap -N2 -n2 dgpe doctor >step; exit'
    master, terminal = pty.openpty()
    options = {"env": slurm.keywords["env"], "cwd": tmp_path, "stdin": terminal, "stdout": terminal, "timeout": 200}
    subprocess.run(["setsid", "--ctty", "--wait", *opener, "bash", "-c", script], check=True, **options)
    for descriptor in (master, terminal):
        os.close(descriptor)
    assert "none; 1 process(es)" in (tmp_path / "bare").read_text()
    report = (tmp_path / "step").read_text()
    assert report.count("launcher") == 1 and "srun; 2 process(es)" in report and re.search(r"rank 1 +n2", report)


def test_a_name_on_the_wrong_network_is_reported_and_the_address_can_be_set(slurm, nodes, tmp_path):
    """On both nodes, each name resolves to a loopback address, as Debian's own does."""
    write_hosts(tmp_path / "hosts", n1="127.0.1.1", n2="127.0.1.2")
    command = [
        "srun",
        "-N2",
        "-n2",
        "unshare",
        "--mount",
        "sh",
        "-c",
        "mount --bind hosts /etc/hosts; exec dgpe doctor",
    ]
    variables = slurm.keywords["env"]
    done = shell(*command, env=variables | {"DGPE_CONNECT_SECONDS": "3"}, cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert len(re.findall(r"could not meet at n1:\d+.*JAX_COORDINATOR_ADDRESS", done.stderr)) == 2
    address = {"JAX_COORDINATOR_ADDRESS": f"{ADDRESSES['n1']}:7123"}
    assert "No problem found" in succeed(*command, env=variables | address, cwd=tmp_path)

"""A real one-node SLURM, started here without systemd or cgroups. Run it with `make test-slurm`."""

import socket
import subprocess
from contextlib import ExitStack

import pytest

from dgpe.store.history import read_history
from tests.support import ROOT, environment, outcome, shell, steps_done, tiny, wait_for, write_config

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
"""


@pytest.fixture
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder))
    variables = environment(SLURM_CONF=str(folder / "slurm.conf"))

    def command(*words):
        done = shell(*words, env=variables, cwd=folder)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    command("mungekey", "--create", "--keyfile", folder / "munge.key")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))
        for words in (munged, ["slurmctld", "-D", "-c"], ["slurmd", "-D"]):
            daemon = stack.enter_context(subprocess.Popen(words, env=variables, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_for((folder / "munge.socket").exists, 60)
        wait_for(lambda: "idle" in shell("sinfo", env=variables).stdout, 120)
        stack.callback(shell, "scancel", "--user=root", env=variables)
        yield command


def submit(slurm, name, log, *arguments):
    """With what a user would edit: this node has two CPUs and no GPU."""
    lines = (ROOT / "slurm" / f"{name}.sbatch").read_text().splitlines(keepends=True)
    script = log.with_suffix(".sbatch")
    script.write_text("".join(line for line in lines if "--gpus-per-node" not in line))
    options = ["--parsable", "--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1", f"--output={log}"]
    return slurm("sbatch", *options, script, *arguments)


def test_the_scaling_script_times_each_number_of_tasks(slurm, tmp_path):
    config, log = write_config(tmp_path / "c.toml", tiny()), tmp_path / "job.log"
    same_programs = ("--set", "optimizer.pcg_iterations=6", "--set", "evaluation.samples=4096")
    submit(slurm, "scaling", log, config, tmp_path / "o ut", 201, *same_programs)
    wait_for(lambda: not slurm("squeue", "--noheader"), 600)
    rows = [line.split(",") for line in (tmp_path / "o ut" / "scaling.csv").read_text().splitlines()[1:]]
    assert [row[:2] for row in rows] == [["1", "1"], ["2", "2"]], log.read_text()
    seconds = read_history(tmp_path / "o ut" / "tasks-2" / "history.csv")["seconds"]
    assert float(rows[1][2]) == pytest.approx((seconds[65] - seconds[5]) / 60, rel=1e-4)


def test_the_preemptible_script_requeues_itself_to_the_uninterrupted_result(slurm, tmp_path):
    config = write_config(tmp_path / "my $(trap).toml", tiny(run={"max_steps": 200, "checkpoint_every": 80}))
    whole, preempted, log = tmp_path / "whole", tmp_path / "pre; empted", tmp_path / "job.log"
    slurm("srun", "-n", "2", "--kill-on-bad-exit", "dgpe", "run", config, "--out", whole)

    job = submit(slurm, "preemptible", log, config, preempted)
    wait_for(lambda: steps_done(preempted) > 3)
    slurm("scancel", "--signal=USR1", job)
    wait_for(lambda: not slurm("squeue", "--noheader"), 600)

    assert "Restarts=1" in slurm("scontrol", "show", "job", job), log.read_text()
    assert "interrupted" in log.read_text() and "Resuming from step" in log.read_text()
    assert outcome(preempted) == outcome(whole) and outcome(whole)[0]["processes"] == 2

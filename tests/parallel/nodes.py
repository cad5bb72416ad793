"""Two nodes, n1 and n2, made of network namespaces on a bridge, and a SLURM on them without systemd or cgroups."""

import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.support import environment, shell, wait_for

ADDRESSES = {"n1": "192.0.2.1", "n2": "192.0.2.2", "head": "192.0.2.3"}

# Stands in for ssh: NODE COMMAND... `ip netns exec` would hide /sys/fs/cgroup, which slurmd looks for.
ENTER = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
node=$1
shift
exec nsenter --net="/run/netns/$node" unshare --uts sh -c "hostname $node; exec $*"
"""

SLURM = """
ClusterName=test
SlurmctldHost=head
NodeName=n[1-2] CPUs=2 RealMemory=65536
PartitionName=all Nodes=ALL Default=YES State=UP
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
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
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
"""


def succeed(*words, **options):
    done = shell(*words, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def write_hosts(path, **changed):
    path.write_text(
        "".join(f"{ip} {name}\n" for name, ip in ({"localhost": "127.0.0.1"} | ADDRESSES | changed).items())
    )


def make_nodes(folder):
    """Changes nothing outside the namespaces of `make test-slurm`, and refuses to run in others."""
    assert not shell("ip", "-o", "link", "show", "up").stdout, "run these tests with `make test-slurm`"
    write_hosts(folder / "hosts")
    (folder / "enter").write_text(ENTER)
    (folder / "enter").chmod(0o755)
    socket.sethostname("head")
    lines = ["mount -t tmpfs none /run", f"mount --bind {folder}/hosts /etc/hosts", "ip link set lo up"]
    lines += ["ip link add hub type bridge", f"ip addr add {ADDRESSES['head']}/24 dev hub", "ip link set hub up"]
    for node in ("n1", "n2"):
        lines += [f"ip netns add {node}", f"ip link add to-{node} type veth peer name eth0 netns {node}"]
        lines += [f"ip link set to-{node} master hub up", f"ip -n {node} addr add {ADDRESSES[node]}/24 dev eth0"]
        lines += [f"ip -n {node} link set {link} up" for link in ("lo", "eth0")]
    succeed("sh", "-ec", "\n".join(lines))


@contextmanager
def running_slurm(folder):
    """Yields the environment for its commands."""
    for name in ("state", "spool-n1", "spool-n2"):
        (folder / name).mkdir()
    (folder / "slurm.conf").write_text(SLURM.format(folder=folder))
    variables = environment(SLURM_CONF=str(folder / "slurm.conf"))
    succeed("mungekey", "--create", "--keyfile", folder / "munge.key")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))
        for words in (
            munged,
            ["slurmctld", "-D", "-c"],
            *([folder / "enter", n, "slurmd", "-D"] for n in ("n1", "n2")),
        ):
            daemon = stack.enter_context(subprocess.Popen(words, env=variables, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_for((folder / "munge.socket").exists, 60)
        wait_for(lambda: shell("sinfo", "-h", "-o", "%D %t", env=variables).stdout.strip() == "2 idle", 120)
        stack.callback(shell, "scancel", "--user=root", env=variables)
        yield variables

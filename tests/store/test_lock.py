"""The guard on a run directory, where `flock` does not reach from one node to the next."""

import json
import os
import time

import pytest

from dgpe.errors import DgpeError, InputError
from dgpe.store import lock


@pytest.fixture
def on_node(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_flock", lambda *_: True)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.05)
    made = []

    def make(host, **variables):
        monkeypatch.setattr("socket.gethostname", lambda: host)
        monkeypatch.setattr("os.environ", variables)
        made.append(lock.Lock(tmp_path))
        return made[-1]

    yield make
    for one in made:
        one.release()


def killed(holder):
    holder.acquire()
    holder._released.set()
    time.sleep(0.1)
    return holder


def test_a_job_on_another_node_is_refused_until_the_first_ends(on_node):
    first, second = on_node("n1"), on_node("n2")
    first.acquire()
    assert second.is_held()
    with pytest.raises(InputError, match=r"Another job is running .* on n1"):
        second.acquire()
    first.check()
    first.release()
    second.acquire()
    assert json.loads(second.lease.read_text())["host"] == "n2"


def test_the_lease_of_a_killed_job_lapses_and_that_job_writes_no_more(on_node, monkeypatch):
    monkeypatch.setattr(lock, "LAPSE_SECONDS", 0.5)
    first, second = killed(on_node("n1")), on_node("n2")
    second.acquire()
    with pytest.raises(DgpeError, match="taken over"):
        first.check()
    first.release()
    second.check()


@pytest.mark.parametrize("heir", ["same node", "requeued", "long ago"])
def test_a_holder_that_is_surely_dead_is_not_waited_for(on_node, monkeypatch, heir):
    first = killed(on_node("n1", SLURM_JOB_ID="7"))
    second = on_node(
        "n1" if heir == "same node" else "n2", SLURM_JOB_ID="7", SLURM_RESTART_COUNT=str(int(heir == "requeued"))
    )
    if heir == "long ago":
        os.utime(first.lease, (0, 0))
    monkeypatch.setattr(lock.time, "sleep", pytest.fail)
    second.acquire()
    assert second._is_own()

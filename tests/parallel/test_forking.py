"""Pools of processes, and the threads of a run, in a process that starts as a user's does."""

import sys

from tests.support import ROOT, environment, shell

PREAMBLE = f"""
import multiprocessing, pathlib, sys
import dgpe
LINE = dict(dimension=1, beta=10, potential="x^2/2", domain=[-8, 8])
DATA = pathlib.Path({str(ROOT / "tests" / "data")!r})

def in_pool(function, method="fork"):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            return pool.apply_async(function).get(timeout=200)
        except dgpe.DgpeError as error:
            return error
"""


def printed(code, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(PREAMBLE + code)
    kept = {name: value for name, value in environment().items() if name != "OPENBLAS_NUM_THREADS"}
    done = shell(sys.executable, script, cwd=tmp_path, env=kept)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_forked_worker_has_threads_of_its_own_and_sends_its_frames_back(tmp_path):
    code = """
import numpy as np
from dgpe.parallel.process import threads
threads.own_cores = lambda: 2

def multiply():
    return threads.product(np.ones((2**16, 8)), np.ones((8, 8))).sum()

def move():
    return dgpe.evolve(dict(problem=LINE, evolution=dict(duration=0.2, frames=2)))

print(multiply() == in_pool(multiply) == 2**22)
print((in_pool(move).frames[1].psi([0.5]) == move().frames[1].psi([0.5])))
"""
    assert printed(code, tmp_path) == ["True", "True"]


def test_a_forked_worker_that_needs_the_threads_of_a_library_advises_spawn(tmp_path):
    code = """
def load():
    return dgpe.load(DATA / "format-3-paused-motion").steps

def solve():
    return dgpe.solve(dict(problem=LINE)).status

def refine():
    return dgpe.refine(dict(problem=LINE, run=dict(checkpoint_every=3)), "out").status

if __name__ == "__main__":
    print(load(), in_pool(load, "spawn"))
    print(in_pool(load))
    import jax
    jax.numpy.ones(3).sum()
    print(in_pool(solve))
    print(in_pool(refine))
"""
    steps, of_load, of_solve, status = printed(code, tmp_path)
    assert steps == "18 18" and status == "converged"
    assert "started TensorStore" in of_load and "started JAX" in of_solve and '"spawn"' in of_solve


def test_a_blas_that_is_loaded_during_a_run_has_one_thread_and_its_own_number_afterwards(tmp_path):
    code = """
from threadpoolctl import threadpool_info

def threads():
    import scipy.linalg
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

seen = []
dgpe.refine(dict(problem=LINE), callback=lambda row: seen.extend(threads()))
print(set(seen), len(set(threads())))
"""
    assert printed(code, tmp_path) == ["{1} 1"]

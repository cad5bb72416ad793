"""Small problems, and ways to run them."""

import hashlib
import json
import os
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

from dgpe.config.files import to_toml
from dgpe.model.domain import Domain
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.mesh import REPLICATED, make_mesh, over_devices
from dgpe.parallel.process.signals import StopRequest
from dgpe.progress import Progress
from dgpe.runs import solve
from dgpe.runs.identity.request import Request
from dgpe.runs.saving import Saver
from dgpe.store.history import read_history

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent

# The walkers do not divide among two or four devices.
TINY = {
    "problem": {"dimension": 1, "beta": 10.0, "potential": "x^2/2", "domain": [-7, 7]},
    "ansatz": {"width": 8, "depth": 1, "fourier": "none", "quadratic_features": 2},
    "sampling": {"walkers": 201, "burn_in": 6, "sweeps": 1},
    "normalization": {"samples": 250, "components": 2},
    "optimizer": {"nystrom_rank": 16, "pcg_iterations": 6, "pcg_tolerance": 0.0, "refresh_every": 4},
    "evaluation": {"samples": 4096},
    "run": {"max_steps": 30, "tolerance": 0.0, "precision": "float64", "checkpoint_every": 10},
}


def tiny(**changes):
    return {name: TINY.get(name, {}) | changes.get(name, {}) for name in TINY | changes}


# Two components, of which one has a vortex.
TINY_VORTEX = tiny(
    problem={"dimension": 2, "beta": [[20, 10], [10, 20]], "potential": "r^2/2", "domain": [-5, 5], "rotation": 0.6},
    run={"engine": "network", "guess": ["(x + i*y)*exp(-r^2/3)", "exp(-r^2/3)"], "max_steps": 8, "checkpoint_every": 2},
)


def write_config(path, settings):
    path.write_text(to_toml(settings))
    return path


def box(bounds, periodic=None):
    lower, upper = np.array(bounds, float).T
    return Domain(lower, upper, np.array(periodic or [False] * len(lower)))


class Listener(Progress):
    """Keeps what a run says, and asks it to stop when `stop_at(text or row)` is true."""

    def __init__(self, stop_at=None):
        super().__init__()
        self.said, self.stop, self.stop_at = [], StopRequest(), stop_at

    def say(self, event, *_):
        self.said.append(event)
        if self.stop_at and self.stop_at(event):
            self.stop.signal_name = "SIGUSR1"

    step = warn = say

    def heard(self, text):
        return any(text in str(event) for event in self.said)


def run_here(settings, out, listener=None, devices=1):
    """A run that is to be stopped takes one step at a time, so that it stops at the very step."""
    listener = listener or Listener()
    mesh = make_mesh(jax.devices()[:devices])
    with patch.object(Saver, "steps_until_due", return_value=1) if listener.stop_at else nullcontext():
        return solve.run(Request.read(settings, out=out), out, listener.stop, listener, mesh=mesh)


def call(function, *arguments):
    """Compiled as a whole, which is far quicker than operation by operation."""
    return jax.device_get(compile_later(jax.jit(function), *arguments).result()(*arguments))


def call_on_mesh(function, *arguments):
    return call(over_devices(function, make_mesh(jax.devices()[:1]), REPLICATED, REPLICATED), *arguments)


def environment(**extra):
    """For a child process, which chooses its devices as it would for a user."""
    kept = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    if kept.get("DGPE_SLABS_ABOVE") == "0":  # on such small slabs, nearly all the time is compilation
        kept["XLA_FLAGS"] = f"{kept.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()
    return kept | {"PATH": f"{BIN}{os.pathsep}{kept['PATH']}"} | extra


def shell(*command, cwd=None, env=None):
    words = list(map(str, command))
    return subprocess.run(words, capture_output=True, text=True, cwd=cwd, env=env or environment(), timeout=900)


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def steps_done(folder):
    return len(read_history(folder / "history.csv")["step"])


def outcome(folder):
    """All that must not depend on interruptions."""
    result, history = json.loads((folder / "result.json").read_text()), read_history(folder / "history.csv")
    del result["seconds"], result["timings"], history["seconds"]
    return result, {name: column.tolist() for name, column in history.items()}


def contents(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}

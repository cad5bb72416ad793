"""Open systems against XMDS2, which is Debian's `xmds2`, and an ensemble on two ranks.

Each code has the quickest of its settings that meets the same error, on one core. No compilation is timed.
"""

import subprocess
import time
from functools import cache
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np

import dgpe
from benchmarks.common import run_dgpe
from benchmarks.speed.figure import Figure
from benchmarks.speed.ranks import mpirun
from dgpe.grid.discretisation import sharded
from dgpe.grid.ensemble import batches
from dgpe.parallel.devices.compiling import compile_later

_GOAL = 2
_DENSITY_ERROR = 1e-5
_HALF = 10
_DAMPED = {
    "problem": {"dimension": 2, "beta": 500, "potential": "(x^2 + 1.3*y^2)/2", "domain": [-_HALF, _HALF]},
    "evolution": {
        **{"duration": 10, "frames": 1, "damping": 0.03, "chemical_potential": 14},
        "initial": "(x - 1.5 + i*y)/sqrt((x - 1.5)^2 + y^2 + 0.5)*exp(-(r^2/24)^2)",
    },
}
_THERMAL = Path(__file__).parents[1] / "open" / "quasicondensate1d.toml"
_TRAJECTORIES = 1000
_FRAMES = 20
_SETTLED = slice(5, None)  # the frames in equilibrium

_SCRIPT = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>{name}</name>
  <features>
    <auto_vectorise/><fftw plan="measure"/><validation kind="run-time"/>
    <arguments><argument name="points" type="integer" default_value="64"/></arguments>
  </features>
  {body}
</simulation>
"""
_DAMPED_BODY = """
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>
      <dimension name="x" lattice="points" domain="(-10, 10)"/><dimension name="y" lattice="points" domain="(-10, 10)"/>
    </transverse_dimensions>
  </geometry>
  <vector name="trap" type="real">
    <components>V</components><initialisation><![CDATA[V = (x*x + 1.3*y*y)/2 - 14;]]></initialisation>
  </vector>
  <vector name="state" type="complex">
    <components>psi</components>
    <initialisation><![CDATA[
      psi = {factor}*(x - 1.5 + i*y)/sqrt((x - 1.5)*(x - 1.5) + y*y + 0.5)*exp(-pow((x*x + y*y)/24, 2));
    ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="{algorithm}" interval="10" tolerance="{accuracy}">
      <samples>1</samples>
      <operators>
        <integration_vectors>state</integration_vectors><dependencies>trap</dependencies>
        <operator kind="ip">
          <operator_names>L</operator_names><![CDATA[L = -(i + 0.03)*0.5*(kx*kx + ky*ky);]]>
        </operator>
        <![CDATA[dpsi_dt = L[psi] - (i + 0.03)*(V + 500*mod2(psi))*psi;]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="x y" initial_sample="no">
      <moments>density</moments><dependencies>state</dependencies><![CDATA[density = mod2(psi);]]>
    </sampling_group>
  </output>
"""
_THERMAL_BODY = """
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions><dimension name="x" lattice="points" domain="(0, 20)"/></transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="{paths}"/>
  <noise_vector name="noise" dimensions="x" initial_basis="kx" kind="wiener" type="complex" method="dsfmt" seed="1 2 3">
    <components>eta</components>
  </noise_vector>
  <vector name="projector" type="real" initial_basis="kx">
    <components>P</components><initialisation><![CDATA[P = kx*kx/2 <= 8 ? 1 : 0;]]></initialisation>
  </vector>
  <vector name="state" type="complex">
    <components>psi</components><initialisation><![CDATA[psi = sqrt(0.05);]]></initialisation>
  </vector>
  <computed_vector name="cubic" dimensions="x" type="complex">
    <components>N</components>
    <evaluation><dependencies basis="x">state</dependencies><![CDATA[N = (20*mod2(psi) - 1)*psi;]]></evaluation>
  </computed_vector>
  <sequence>
    <integrate algorithm="RK4" interval="200" steps="{steps}">
      <samples>{frames}</samples>
      <operators>
        <integration_vectors basis="kx">state</integration_vectors><dependencies>cubic noise projector</dependencies>
        <operator kind="ip">
          <operator_names>L</operator_names><![CDATA[L = -(i + 0.3)*0.5*kx*kx*(kx*kx/2 <= 8);]]>
        </operator>
        <![CDATA[dpsi_dt = L[psi] + P*(sqrt(2*0.3*4.0/500.0)*eta - (i + 0.3)*N);]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="kx(0)" initial_sample="yes">
      <moments>atoms kinetic</moments><dependencies>state</dependencies>
      <![CDATA[atoms = mod2(psi); kinetic = kx*kx/2*mod2(psi);]]>
    </sampling_group>
  </output>
"""


def built(folder, name, body):
    (folder / f"{name}.xmds").write_text(_SCRIPT.format(name=name, body=body))
    subprocess.run(["xmds2", f"{name}.xmds"], cwd=folder, check=True, capture_output=True)
    return folder / name


def ran(program, **arguments):
    """Its seconds and its output."""
    words = [f"--{name}={value}" for name, value in arguments.items()]
    started = time.perf_counter()
    subprocess.run([program, *words], cwd=program.parent, check=True, capture_output=True)
    seconds = time.perf_counter() - started
    with h5py.File(program.with_suffix(".h5")) as file:
        return seconds, {name: array[:] for name, array in file["1"].items()}


def timed(config, **overrides):
    """The seconds of a run, less those in which it traces and compiles its programs, and its solution."""
    compiling = []

    def compile_now(*arguments, **options):
        started = time.perf_counter()
        future = compile_later(*arguments, **options)
        future.result()
        compiling.append(time.perf_counter() - started)
        return future

    with patch.object(sharded, "compile_later", compile_now), patch.object(batches, "compile_later", compile_now):
        started = time.perf_counter()
        solution = dgpe.evolve(config, overrides=overrides, progress=False)
    return time.perf_counter() - started - sum(compiling), solution


def damped_motion(out):
    line = np.linspace(-_HALF, _HALF, 400, endpoint=False)
    x, y = np.meshgrid(line, line, indexing="ij")
    first = ((x - 1.5) ** 2 + y**2) / ((x - 1.5) ** 2 + y**2 + 0.5) * np.exp(-2 * ((x**2 + y**2) / 24) ** 2)
    factor = (first.sum() * (line[1] - line[0]) ** 2) ** -0.5
    truth = dgpe.evolve(_DAMPED, overrides={"evolution.tolerance": 3e-7}, progress=False)

    def error(density, axis):
        exact = truth.density(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1))
        return np.abs(density - exact).max() / exact.max()

    @cache
    def program(algorithm, accuracy):
        body = _DAMPED_BODY.format(algorithm=algorithm, accuracy=accuracy, factor=factor)
        return built(out, f"{algorithm}_{-round(np.log10(accuracy))}", body)

    def theirs(algorithm, points, accuracy):
        seconds, output = ran(program(algorithm, accuracy), points=points)
        return seconds if error(output["density"], output["x"]) < _DENSITY_ERROR else np.inf

    points = next(count for count in (96, 112, 128, 144, 160, 192) if theirs("ARK45", count, 1e-5) < np.inf)
    best = []
    for algorithm in ("ARK45", "ARK89"):
        tries = ((theirs(algorithm, points, accuracy), accuracy) for accuracy in (1e-3, 1e-4, 1e-5))
        best.append((*next(one for one in tries if one[0] < np.inf), algorithm))
    their_seconds, accuracy, algorithm = min(best)
    for tolerance in (1e-4, 3e-5, 1e-5):
        seconds, solution = timed(_DAMPED, **{"evolution.tolerance": tolerance})
        if error(solution.density(np.stack([x, y], axis=-1)[::4, ::4]), line[::4]) < _DENSITY_ERROR:
            break
    detail = f"{their_seconds:.1f} s ({algorithm}, {accuracy:g}, {points}²) and {seconds:.1f} s ({tolerance:g})"
    yield Figure("Speed over XMDS2's on a damped motion in 2D", their_seconds / seconds, _GOAL, None, detail)


def thermal_ensemble(out):
    """The bias from the steps must be within the sampling error. The mean over the later frames shows it."""

    def theirs(steps):
        body = _THERMAL_BODY.format(paths=_TRAJECTORIES, steps=steps, frames=_FRAMES)
        seconds, output = ran(built(out, "thermal", body), points=50)
        return seconds, np.array([output[f"mean_{name}"][_SETTLED].mean() for name in ("atoms", "kinetic")])

    seconds, solution = timed(_THERMAL, **{"evolution.noise.trajectories": _TRAJECTORIES, "evolution.frames": _FRAMES})
    truth = theirs(8000)[1]
    names = ("norm", "kinetic")
    bars = np.array([solution._result.report.diagnostics["sampling_error"][name] for name in names])
    bias = np.abs([solution.history[name][_SETTLED].mean() for name in names] - truth) / bars
    for steps in (1400, 2000, 2800, 4000, 5600):
        their_seconds, means = theirs(steps)
        if (np.abs(means - truth) < bars).all():
            break
    own_steps = solution._result.report.diagnostics["time_steps"]
    detail = f"{their_seconds:.1f} s ({steps}) and {seconds:.1f} s ({own_steps} steps, {bias.max():.1f} bars off)"
    yield Figure("Speed over XMDS2's on a thermal ensemble in 1D", their_seconds / seconds, _GOAL, None, detail)


def ensemble_on_ranks(out):
    """Each rank has a core. A run of one round shows the time of the start, and the one before it fills the cache."""

    def seconds(ranks, trajectories):
        settings = (f"evolution.noise.trajectories={trajectories}", f"evolution.frames={_FRAMES}")
        folder = out / f"{ranks}-{trajectories}"
        return run_dgpe(_THERMAL, folder, *settings, prefix=mpirun(ranks), command="evolve").seconds

    (_, start, whole), (_, start_on_two, on_two) = (
        [seconds(ranks, one) for one in (255, 256, 6400)] for ranks in (1, 2)
    )
    detail = f"{whole:.0f} and {on_two:.0f} s for 6400 trajectories, {start:.1f} and {start_on_two:.1f} s for 256"
    speed_up = (whole - start) / (on_two - start_on_two)
    yield Figure("Speed-up of two ranks over one on an ensemble, without the start", speed_up, 1.8, None, detail)

"""Real time against PyGPE, and on two ranks against one."""

import json
import subprocess
import sys
import time
import tomllib
from itertools import product
from unittest.mock import patch

import numpy as np
import pygpe.scalar as gpe

import dgpe
from benchmarks.common import motion_case
from benchmarks.speed.figure import Figure
from benchmarks.speed.large_grids import MPIRUN
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.evolution import grids, stretch
from dgpe.runs.identity.request import Request

GOAL = 1e-5
QUENCH_3D = {
    "problem": {"dimension": 3, "beta": 200, "potential": "(x^2 + y^2 + 1.5*z^2)/2", "domain": [-6, 6]},
    "evolution": {"duration": 2, "changes": {"potential": "1.5*(x^2 + y^2 + 1.5*z^2)/2"}},
}
SIDES = {2: (48, 56, 64, 72, 80, 96), 3: (32, 36, 40, 48)}


def with_motion(config, **settings):
    return config | {"evolution": config["evolution"] | {"frames": 1} | settings}


def own_seconds(config):
    """Return the solution, and the time of all of its stretches, with their checks, but without compilation."""
    laps = []
    compiling = []
    advance = stretch.advance
    compile_program = ShardedSpace.compile

    def timed_compile(*arguments):
        start = time.perf_counter()
        future = compile_program(*arguments)
        future.result()
        compiling.append(time.perf_counter() - start)
        return future

    def timed_stretch(motion):
        compiling.clear()
        start = time.perf_counter()
        advance(motion)
        laps.append(time.perf_counter() - start - sum(compiling))

    with (
        patch.object(stretch, "advance", timed_stretch),
        patch.object(ShardedSpace, "compile", timed_compile),
        patch.object(grids, "_LEAST_COMPILED_WORK", 0),
    ):
        return dgpe.evolve(config), sum(laps)


class Rival:
    """PyGPE's split steps on one grid, from dgpe's first state."""

    def __init__(self, config, exact, side):
        changed = Request.read({"problem": config["problem"] | config["evolution"]["changes"]}).problem
        self.grid = gpe.Grid((side,) * changed.dimension, tuple(changed.domain.lengths / side))
        points = np.stack([getattr(self.grid, f"{axis}_mesh") for axis in "xyz"[: changed.dimension]], axis=-1)
        lines = [np.unique(points[..., axis]) for axis in range(changed.dimension)]
        self.first, last = (exact.frames[index]._state.on_mesh(lines)[0] for index in (0, -1))
        self.density = np.abs(last) ** 2
        trap = changed.values(points.reshape(-1, changed.dimension)).reshape(self.grid.shape)
        self.parameters = {"g": changed.beta.item(), "trap": trap}
        self.duration = config["evolution"]["duration"]

    def run(self, steps):
        """Return the seconds and the error."""
        state = gpe.ScalarWavefunction(self.grid)
        state.set_wavefunction(self.first.copy())
        start = time.perf_counter()
        state.fft()
        for _ in range(steps):
            gpe.step_wavefunction(state, self.parameters | {"dt": self.duration / steps})
        state.ifft()
        return time.perf_counter() - start, np.abs(state.density() - self.density).max() / self.density.max()

    def fewest_steps(self):
        """Return about the fewest that reach the goal, or None if the grid is too coarse."""
        steps = int(self.duration * 100)
        error = np.inf
        while error > GOAL:
            last, error = error, self.run(steps)[1]
            if GOAL < error < 0.01 and error > 0.85 * last:
                return None
            found, steps = steps, int(steps * np.clip(1.03 * (error / GOAL) ** 0.5, 1.15, 3))
        return found


def real_time(_):
    cases = {"`trap-quench2d`": tomllib.loads(motion_case("trap-quench2d").read_text()), "a 3D quench": QUENCH_3D}
    for name, config in cases.items():
        exact = dgpe.evolve(with_motion(config, tolerance=3e-7))
        rivals = (Rival(config, exact, side) for side in SIDES[config["problem"]["dimension"]])
        rival, steps = next((rival, steps) for rival in rivals if (steps := rival.fewest_steps()))
        lines = [np.linspace(*config["problem"]["domain"], 61)] * config["problem"]["dimension"]
        expected = np.abs(exact._state.on_mesh(lines)) ** 2
        # PyGPE has its best step, which is found from the answer. dgpe is run with its default, and with its best too.
        for words, tolerances in (("by default", [GOAL]), ("with its best tolerance", [1e-4, 5e-5, 3e-5, 2e-5, GOAL])):
            for tolerance in tolerances:
                solution = own_seconds(with_motion(config, tolerance=tolerance))[0]
                error = np.abs(np.abs(solution._state.on_mesh(lines)) ** 2 - expected).max() / expected.max()
                if error < GOAL:
                    break
            settings = with_motion(config, tolerance=tolerance)
            laps = np.array([(own_seconds(settings)[1], rival.run(steps)[0]) for _ in range(3)])
            own, rivals = np.median(laps, axis=0)
            side = rival.grid.shape[0]
            detail = f"{own:.2f} s, to {error:.0e}; {rivals:.2f} s with {side} points a side and {steps} steps"
            yield Figure(
                f"Speed-up over PyGPE on {name}, {words}", np.median(laps[:, 1] / laps[:, 0]), 10, None, detail
            )


def real_time_on_ranks(_):
    def seconds(ranks):
        command = [MPIRUN, "-bind-to", "core", "-n", ranks, sys.executable, "-m", "benchmarks.grid.time_step", "127"]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])

    laps = np.array([seconds(ranks) for _, ranks in product(range(3), "12")]).reshape(-1, 2)
    detail = "{:.2f} and {:.2f} s a time step".format(*np.median(laps, axis=0))
    yield Figure("Speed-up of two ranks over one, on 128³", np.median(laps[:, 0] / laps[:, 1]), 1.6, None, detail)

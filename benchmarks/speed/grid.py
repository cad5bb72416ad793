"""`dgpe refine` from cold to an energy error of 1e-8, against PyGPE's imaginary time to 1e-6."""

import time

import numpy as np
import pygpe.scalar as gpe

import dgpe
from benchmarks.common import REFERENCES, case_file
from benchmarks.speed.figure import Figure
from dgpe.runs.identity.request import Request

SIDES = {"lattice2d": (96, 128), "lattice3d": (24, 32, 48)}
TARGETS = {"lattice2d": 3, "lattice3d": 6}
TIME_STEPS = (1.6e-2, 8e-3, 4e-3, 3e-3, 2e-3, 1.4e-3, 1e-3, 5e-4)


def imaginary_time(case, side, time_step, limit):
    """Seconds from a Gaussian to an error of 1e-6, without those that measuring it takes; infinite if it stalls."""
    problem, exact = Request.read(case_file(case)).problem, REFERENCES[case]["energy"]
    d, beta, start = problem.dimension, problem.beta.item(), time.perf_counter()
    grid = gpe.Grid((side,) * d, tuple(problem.domain.lengths / side))
    points = np.stack([getattr(grid, f"{axis}_mesh") for axis in "xyz"[:d]], axis=-1)
    trap, cell = problem.values(points.reshape(-1, d)).reshape(grid.shape), grid.grid_spacing_product
    psi, state = np.exp(-(points**2).sum(axis=-1) / 8), gpe.ScalarWavefunction(grid)
    state.set_wavefunction(psi / np.sqrt(cell * (psi**2).sum()) + 0j)
    state.fft()
    seconds, arrival, errors = time.perf_counter() - start, np.inf, [np.inf]
    while min(seconds, arrival) < limit:
        start = time.perf_counter()
        for _ in range(10):
            gpe.step_wavefunction(state, {"g": beta, "trap": trap, "dt": -1j * time_step})
        seconds += time.perf_counter() - start
        power, density = np.abs(state.fourier_component) ** 2, np.abs(np.fft.ifftn(state.fourier_component)) ** 2
        energy = np.vdot(grid.wave_number, power) / power.sum() / 2 + cell * np.vdot(trap + beta / 2 * density, density)
        errors.append(energy / exact - 1)
        if abs(errors[-1]) < 1e-6:
            arrival = min(arrival, seconds)
        if abs(errors[-2] - errors[-1]) < 3e-3 * max(abs(errors[-1]), 1e-6):
            break
    # On too coarse a grid the energy falls through the reference: that is no arrival.
    return arrival if abs(errors[-1]) < 1e-6 else np.inf


def refinement(case):
    start = time.perf_counter()
    solution = dgpe.refine(case_file(case))
    seconds = time.perf_counter() - start
    return seconds if abs(solution.energy.value / REFERENCES[case]["energy"] - 1) < 1e-8 else np.inf


def grid(_):
    dgpe.refine({"problem": {"dimension": 1, "beta": 1, "potential": "x^2", "domain": [-6, 6]}})  # the imports
    for case, sides in SIDES.items():
        best = (60, 0, 0)
        for side in sides:
            for time_step in TIME_STEPS:
                best = min(best, (imaginary_time(case, side, time_step, best[0]), side, time_step))
        laps = np.array([(refinement(case), imaginary_time(case, *best[1:], 60)) for _ in range(5)])
        detail = "{:.2f} s; {:.2f} s with {} points a side and dt = {:g}".format(*np.median(laps, axis=0), *best[1:])
        yield Figure(
            f"Speed-up of `refine` over PyGPE, `{case}`",
            np.median(laps[:, 1] / laps[:, 0]),
            TARGETS[case],
            None,
            detail,
        )

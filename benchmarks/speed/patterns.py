"""One start of the grid engine to an energy error of 1e-8, against tuned imaginary time to 1e-6."""

import time
from itertools import count, product
from unittest.mock import patch

import numpy as np
import pygpe.spinone as gpe
from scipy import fft

import dgpe
from benchmarks.common import PHYSICS, case_file, term_numbers
from benchmarks.speed.figure import Figure
from dgpe.config.files import read_config
from dgpe.grid.adaptivity.resolution import first_basis
from dgpe.grid.context import GridContext
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import Purpose
from dgpe.grid.settings import GridSettings
from dgpe.grid.solvers import minimiser, soft_mode
from dgpe.runs.identity.request import Request


def descend(problem, number):
    """The energy, the seconds, and the applications of H on the last grid."""
    start, applied = time.perf_counter(), []

    def counted(function):
        return lambda equation, *rest: (applied.append(equation.space.basis.size), function(equation, *rest))[1]

    with (
        patch.object(minimiser, "apply_derivative_terms", counted(minimiser.apply_derivative_terms)),
        patch.object(soft_mode, "hessian_product", counted(soft_mode.hessian_product)),
    ):
        descent = Descent.from_start(context_of(problem), first_basis(problem), number, Purpose.POLISH, is_serial=False)
        while not descent.state.outcome:
            descent.advance(minimiser.MOST_STEPS_AT_ONCE)
    return descent.state.last.energy, time.perf_counter() - start, applied.count(descent.state.basis.size)


def context_of(problem):
    return GridContext(problem, GridSettings(1e-8, 2**23, 0), None)


def arrival(advance, error, limit, stride, stall=1e-4):
    """Seconds until the error is below 1e-6, without those of measuring it; infinite past the limit or if it stalls."""
    seconds, errors = 0.0, [np.inf]
    while seconds < limit:
        start = time.perf_counter()
        for _ in range(stride):
            advance()
        seconds += time.perf_counter() - start
        errors.append(error())
        if abs(errors[-1]) < 1e-6:
            return seconds
        if not (errors[-1] > 0 and errors[-2] - errors[-1] > stall * errors[-1]):
            break
    return np.inf


def split_step(problem, start, exact, side, dt, limit):
    """Strang splitting, with the rotation in the kinetic step of each axis in turn (Bao and Wang).

    Returns the seconds, and its last state as a start.
    """
    beta, omega = problem.beta.item(), problem.rotation_rates.item()
    h = problem.domain.lengths[0] / side
    x, k = (problem.domain.lower[0] + h * np.arange(side))[:, None], 2 * np.pi * np.fft.fftfreq(side, h)[:, None]
    points = np.stack(np.broadcast_arrays(x, x.T), axis=-1).reshape(-1, 2)
    trap, psi = (f(points).reshape(side, side) for f in (problem.values, start))
    symbols = k**2 / 2 + omega * k * x.T, k.T**2 / 2 - omega * x * k.T
    half, whole = np.exp(-dt / 2 * symbols[0]), np.exp(-dt * symbols[1])

    def local():
        psi[:] = psi * np.exp(
            -dt / 2 * (trap + beta * (density := psi.real**2 + psi.imag**2) / (density.sum() * h * h))
        )

    def advance():
        local()
        for axis, factor in ((0, half), (1, whole), (0, half)):
            psi[:] = fft.ifft(factor * fft.fft(psi, axis=axis), axis=axis)
        local()
        psi[:] = psi / (np.linalg.norm(psi) * h)

    def error():
        linear = sum(np.vdot(symbols[axis], np.abs(fft.fft(psi, axis=axis)) ** 2) for axis in (0, 1)) / side
        return (linear + np.vdot(trap + beta / 2 * np.abs(psi) ** 2, np.abs(psi) ** 2)) * h * h / exact - 1

    return arrival(advance, error, limit, 200, stall=-np.inf), lambda _: psi


def vortices(_):
    """Both begin from the first of the engine's starts that leads to the ground state."""
    problem, exact = Request.read(case_file("vortices19")).problem, PHYSICS["vortices19"]["energy"]
    number = next(number for number in count() if abs(descend(problem, number)[0] / exact - 1) < 1e-8)
    _, seconds, applications = np.median([descend(problem, number) for _ in range(3)], axis=0)
    start = context_of(problem).starts(first_basis(problem)).numbered(number)
    # The time step's own error is about dt², so only the last of these is short enough to arrive.
    limit, psi, spent = 25 * seconds, start, 0.0
    for dt, share in ((0.03, 0.4), (0.008, 0.2), (0.002, 0.15), (0.0008, 0.25)):
        lap, psi = split_step(problem, psi, exact, 96, dt, share * limit)
        spent += min(lap, share * limit)
    best = min(spent if np.isfinite(lap) else limit, split_step(problem, start, exact, 96, 0.0008, limit)[0])
    rival = (
        f"{best:.0f} s" if best < limit else f"stopped at {limit:.0f} s, with ever shorter steps and with the shortest"
    )
    yield Figure("Speed-up over split-step, `vortices19`", best / seconds, 20, None, f"{seconds:.1f} s; {rival}")
    yield Figure("Applications of H on its last grid", applications, None, 1000)


def pygpe_spinor(problem, exact, side, dt, limit):
    """PyGPE cannot hold the magnetisation, so it is given the linear Zeeman energy that leads to it."""
    d, (up, _, down), q = (
        problem.dimension,
        [mu.value for mu in exact.chemical_potentials],
        term_numbers(problem, "quadratic_zeeman"),
    )
    h, m, p = problem.domain.lengths[0] / side, problem.constraints.targets[1], (up - down) / 2
    grid = gpe.Grid(side if d == 1 else (side,) * d, h if d == 1 else (h,) * d)
    points = np.stack([getattr(grid, f"{axis}_mesh") for axis in "xy"[:d]], axis=-1)
    trap, cloud = (
        problem.values(points.reshape(-1, d)).reshape(points.shape[:-1]),
        np.exp(-(points**2).sum(axis=-1) / 16),
    )
    state, shares = gpe.SpinOneWavefunction(grid), np.array([one.value for one in exact.populations]) + 1e-3
    state.set_wavefunction(*(cloud * np.sqrt(n / shares.sum() / (cloud**2).sum() / h**d) + 0j for n in shares))
    state.fft()
    c0, c2 = (term_numbers(problem, name)["beta"].item() for name in ("interaction", "spin_interaction"))
    parameters = {"c0": c0, "c2": c2, "p": p, "q": float(q.get("shift", 0)), "trap": trap, "dt": -1j * dt}

    def error():
        waves = np.array([state.fourier_plus_component, state.fourier_zero_component, state.fourier_minus_component])
        psi = np.array([np.fft.ifftn(wave) for wave in waves])
        (a, b, c), raised = np.abs(psi) ** 2, (psi[:-1].conj() * psi[1:]).sum(axis=0)
        local = (trap + c0 / 2 * (a + b + c)) * (a + b + c) + c2 / 2 * ((a - c) ** 2 + 2 * np.abs(raised) ** 2)
        local += parameters["q"] * (a + c) - p * (a - c)
        energy = (grid.wave_number * np.abs(waves) ** 2).sum() / (np.abs(waves) ** 2).sum() / 2 + local.sum() * h**d
        return (energy + p * m) / exact.energy.value - 1

    return arrival(lambda: gpe.step_wavefunction(state, parameters), error, limit, 20)


def spinors(_):
    for case, sides in {"spinor1d": (96, 128), "ferromagnet2d": (40, 48)}.items():
        problem, exact = Request.read(case_file(case)).problem, dgpe.refine(read_config(case_file(case))[0])
        energy, seconds, _ = np.median([descend(problem, 0) for _ in range(5)], axis=0)
        assert abs(energy / PHYSICS[case]["energy"] - 1) < 1e-8
        best = (limit := 200 * seconds), 0, 0
        for side, dt in product(sides, (3.2e-2, 1.6e-2, 8e-3, 4e-3, 2e-3, 1e-3)):
            best = min(best, (pygpe_spinor(problem, exact, side, dt, best[0]), side, dt))
        rival = (
            f"{best[0]:.2f} s with {best[1]} points a side and dt = {best[2]:g}"
            if best[1]
            else f"stopped at {limit:.0f} s"
        )
        yield Figure(f"Speed-up over PyGPE, `{case}`", best[0] / seconds, 10, None, f"{seconds:.2f} s; {rival}")

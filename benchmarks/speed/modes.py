"""Bogoliubov modes against ARPACK, on the same operator."""

import time
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, eigs

from benchmarks.common import mode_case
from benchmarks.speed.figure import Figure
from dgpe.grid.modes.background import apply_operator, precondition
from dgpe.grid.modes.engine import ModesEngine
from dgpe.grid.modes.progress import ModeSettings
from dgpe.grid.settings import GridSettings
from dgpe.progress import Progress
from dgpe.runs.identity.request import Request

COUNT = 10
TOLERANCE = 1e-6
KRYLOV_SIZES = (60, 120, 240)


def own_modes():
    """Return the finished search, its last block solver, and its time on all grids, without the ground state's."""
    problem = Request.read(mode_case("thomas-fermi2d")).problem
    settings = GridSettings(1e-9, 2**23, max_steps=10**5)
    engine = ModesEngine(problem, settings, None, Progress(), ModeSettings(COUNT, TOLERANCE))
    engine.prepare(None)
    while not engine.ground.has_state:
        engine.advance(100)
    start = time.perf_counter()
    solver = None
    while not engine.ending():
        engine.advance(1)
        solver = engine.search._solver or solver
    return engine.search, solver, time.perf_counter() - start


def arpack(_):
    """ARPACK gets the last grid and its state for nothing, and the best of a few sizes of its Krylov space."""
    own_modes()
    search, solver, seconds = min((own_modes() for _ in range(3)), key=lambda lap: lap[2])
    expected = search.progress.spectrum.frequencies.real[:COUNT]
    equation = solver.equation
    shape = (2, *equation.space.basis.shape)
    size = int(np.prod(shape))
    sigma = np.repeat([1.0, -1.0], size // 2)
    forbidden = solver.forbidden.reshape(-1, size) * equation.space.basis.cell**0.5

    def on_vector(function, vector):
        return function(equation, solver.background, vector.reshape(shape)).ravel()

    def allowed(vector):
        return vector - forbidden.T @ (forbidden @ vector)

    def operator(function):
        return LinearOperator((size, size), function, dtype=float)

    def directly(krylov_size):
        """The zero mode takes two of the eigenvalues."""
        product = operator(lambda vector: sigma * on_vector(apply_operator, vector))
        return eigs(product, 2 * COUNT + 2, which="SM", ncv=krylov_size, tol=TOLERANCE, rng=0)[0]

    def inverted(krylov_size):
        """M is inverted by conjugate gradients, with dgpe's preconditioner and zero modes."""
        product, preconditioner = (
            operator(lambda vector, one=one: allowed(on_vector(one, vector))) for one in (apply_operator, precondition)
        )
        solve = partial(cg, product, rtol=TOLERANCE / 10, M=preconditioner)
        inverse = operator(lambda vector: solve(allowed(sigma * allowed(vector)))[0])
        return 1 / eigs(inverse, 2 * COUNT, ncv=krylov_size, tol=TOLERANCE, rng=0)[0]

    for name, rival, target in (("ARPACK", directly, 10), ("ARPACK on the inverse", inverted, None)):
        laps = []
        for krylov_size in KRYLOV_SIZES:
            start = time.perf_counter()
            values = rival(krylov_size).real
            laps.append(time.perf_counter() - start)
            found = np.sort(values[values > 0.1])[:COUNT]
        detail = f"{seconds:.2f} and {min(laps):.1f} s; the frequencies differ by {np.abs(found - expected).max():.0e}"
        yield Figure(f"Speed-up over {name}, 10 modes of `thomas-fermi2d`", min(laps) / seconds, target, None, detail)

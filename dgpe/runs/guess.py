"""The wavefunction that a run starts from, if its config names one."""

import numpy as np

from dgpe.errors import InputError
from dgpe.model.guess import Guess, checked
from dgpe.model.problem import Problem
from dgpe.reading.guess import read_guess
from dgpe.runs.opened import OpenedRun
from dgpe.runs.request import Request


def first_guess(request: Request) -> Guess | None:
    """Return ψ of `run.guess` or, without that, of the run `run.start_from`."""
    run = request.config.run
    if run.guess is not None:
        return read_guess(run.guess, request.problem, request.config.problem.constants, request.folder)
    if run.start_from is None:
        return None
    return stored_guess(OpenedRun._open(request.folder / run.start_from), request.problem)


def stored_guess(source: OpenedRun, problem: Problem) -> Guess:
    """Return ψ of the run `run.start_from`, if it suits the problem."""
    if source._state.domain.dimension != problem.dimension:
        raise InputError("run.start_from: that run has another dimension. Start without it.")

    def psi(points: np.ndarray) -> np.ndarray:
        return np.asarray(source.psi(points)).reshape(len(points), -1).T

    return checked(psi, problem, "run.start_from")

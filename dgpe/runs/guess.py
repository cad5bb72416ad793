"""The wavefunction that a run starts from, if its config names one."""

from contextlib import suppress

import numpy as np

from dgpe.errors import InputError
from dgpe.model.guess import GivenState, Guess, checked
from dgpe.model.problem import Problem
from dgpe.reading.guess import read_guess
from dgpe.runs.identity.request import Request
from dgpe.runs.results.opened import OpenedRun
from dgpe.store.manifest import Manifest


def first_guess(request: Request) -> Guess | None:
    """Return ψ of `run.guess` or, without that, of the run `run.start_from`."""
    run = request.config.run
    if run.guess is not None:
        return read_guess(run.guess, request.problem, request.config.problem.constants, request.folder)
    if run.start_from is None:
        return None
    return stored_guess(OpenedRun._open(request.folder / run.start_from), request.problem)


def given_state(request: Request) -> GivenState | None:
    """Return the state that the user means to keep: `run.guess`, or a stationary state of this same problem."""
    run = request.config.run
    with suppress(InputError):  # a file that a resumed run no longer needs may be gone
        if run.guess is not None:
            return GivenState(read_guess(run.guess, request.problem, request.config.problem.constants, request.folder))
        if run.start_from is not None:
            source = OpenedRun._open(request.folder / run.start_from)
            if source._result.is_stationary and _has_problem(source._contents.manifest, request):
                return GivenState(stored_guess(source, request.problem), source.energy.value)
    return None


def _has_problem(manifest: Manifest, request: Request) -> bool:
    """An automatic box may have come out otherwise."""
    theirs, own = ({**identity, "domain": None} for identity in (manifest["identity"], request.identity()))
    has_same_box = request.problem.limits or manifest["identity"]["domain"] == request.identity()["domain"]
    return theirs == own and bool(has_same_box)


def stored_guess(source: OpenedRun, problem: Problem) -> Guess:
    """Return ψ of the run `run.start_from`, if it suits the problem."""
    if source._state.domain.dimension != problem.dimension:
        raise InputError("run.start_from: that run has another dimension. Start without it.")

    def psi(points: np.ndarray) -> np.ndarray:
        return np.asarray(source.psi(points)).reshape(len(points), -1).T

    return checked(psi, problem, "run.start_from")

"""A process that makes later starts of a search ahead of time, on a spare core. `scouts` is the other end."""

import os
import pickle
import sys
import time
from typing import NamedTuple, NoReturn

from dgpe.grid.basis import Basis
from dgpe.grid.context import GridContext
from dgpe.grid.descent import Descent
from dgpe.grid.descent_state import Purpose, Row, SavedDescent
from dgpe.grid.minimiser import MOST_STEPS_AT_ONCE
from dgpe.grid.signature import Signature
from dgpe.parallel.memory import keep_freed_memory
from dgpe.parallel.threads import leave_cores

_SECONDS_BETWEEN_REPORTS = 0.06  # about this much work is lost when the search takes over a start


class Errand(NamedTuple):
    """A start, which is the same wherever it is made."""

    start: int
    basis: Basis


class Answer(NamedTuple):
    """What a descent was told when it asked whether the search had seen a minimum before."""

    sighting: Signature
    is_known: bool

    def holds(self, sightings: list[Signature]) -> bool:
        """Tell whether a search that has seen these would have said the same."""
        return any(map(self.sighting.matches, sightings)) == self.is_known


class ScoutReport(NamedTuple):
    """How far a start has come."""

    saved: SavedDescent
    rows: list[Row]  # of all its steps
    answers: list[Answer]  # on which those steps rest


class _Walk:
    """One start under way."""

    def __init__(self, context: GridContext, errand: Errand) -> None:
        self.errand = errand
        self.rows: list[Row] = []
        self.answers: list[Answer] = []
        self.sightings: list[Signature] = []
        self.descent = Descent.from_start(context, errand.basis, errand.start, Purpose.SIGHT, True, 1.0, self._is_known)

    def _is_known(self, sighting: Signature) -> bool:
        self.answers.append(Answer(sighting, any(map(sighting.matches, self.sightings))))
        return self.answers[-1].is_known

    def go_on(self, sightings: list[Signature]) -> ScoutReport:
        self.sightings = sightings
        state = self.descent.state
        deadline = time.monotonic() + _SECONDS_BETWEEN_REPORTS
        while not state.outcome and time.monotonic() < deadline:
            points = state.basis.size
            self.rows += [iterate.row(points) for iterate in self.descent.advance(MOST_STEPS_AT_ONCE)]
        return ScoutReport(self.descent.saved(), self.rows, self.answers)


def _no_devices() -> NoReturn:
    raise SystemExit  # the search goes on by itself


def serve() -> None:
    """Read the problem and the settings, and answer each errand with a report. The end of the input ends this."""
    orders = sys.stdin.buffer
    reports = sys.stdout.buffer
    keep_freed_memory()
    leave_cores(sys.maxsize)
    problem, settings = pickle.load(orders)
    context = GridContext(problem, settings, _no_devices)
    os.nice(19)  # so that it takes only the time that no other process wants
    walk = None
    while True:
        errand, sightings = pickle.load(orders)
        if walk is None or walk.errand != errand:
            walk = _Walk(context, errand)
        pickle.dump(walk.go_on(sightings), reports, pickle.HIGHEST_PROTOCOL)
        reports.flush()

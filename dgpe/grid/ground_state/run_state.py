"""How far a run of the grid engine has come, apart from the descent that is under way."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.multistart.continuation import Continuation
from dgpe.grid.multistart.findings import Findings


class Stage(StrEnum):
    """The stages of a run, in their order. A unique minimum needs only the polish."""

    SEARCHING = "searching"
    FOLLOWING = "following"  # only if no start has found a state
    POLISHING = "polishing"
    DONE = "done"


class Demands(NamedTuple):
    """The settings whose change makes a finished run go on."""

    tolerance: float
    max_points: int
    starts: int | None
    observables: tuple[str, ...] = ()  # the keys of the user's


@dataclass
class RunState:
    """With the descent that is under way, this is the engine's whole state."""

    stage: Stage
    demands: Demands
    first_basis: Basis  # on which each start begins
    step: int = 0
    findings: Findings = field(default_factory=Findings)
    continuation: Continuation | None = None
    shares_starts: bool = True  # whether the ranks make different starts, each by itself, as they do on small grids

"""How far an ensemble has come, and its place in a checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from dgpe.engine import StateArrays
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.evolution.progress import Failure
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.records import codec

# The names of a checkpoint's arrays.
PLAN = "ensemble-plan"
GIVEN_STATE = "ensemble-given"  # the coefficients of the first state, without noise
SHOT = "ensemble-shot"  # trajectory 0 at its last frame, at the points of `shot_basis`
MEANS = "ensemble-means"  # (2, 2, frames, quantities): the `means` and the `squares` of `SampleMeans`
STATES = "ensemble-states"  # (trajectories, 2, …): the parts of ψ and of the coarse solution, in the present round
VALUES = "ensemble-values"  # (trajectories, 2, frames, quantities): what has been measured of those


@dataclass
class EnsembleProgress:
    """With the arrays, this is all that a resumed ensemble needs. A **round** takes one batch on each device."""

    identity: str  # of all that the trajectories depend on
    basis: Basis  # on which the equation is evaluated
    shot_basis: Basis
    time_step: float  # of the coarse solution, at most
    shift: float  # see `Tables`
    aliasing: float  # the error of that grid, as a share of the fluctuations
    beyond_cutoff: float  # the share of the first state's atoms that the cutoff has taken
    mean_field: float  # near the peak of the density, roughly
    step: int = 0  # of the run
    attempt: int = 0  # each has shorter steps, and begins with trajectory 0
    judged: list[list[list[float]]] = field(default_factory=list)  # the last values of those that judge the step
    failure: Failure | None = None
    names: list[str] = field(default_factory=list)  # of the quantities
    done: int = 0  # the number of trajectories in the means
    frames: int = 0  # of trajectory 0, that are recorded
    shot_time: float = 0.0

    round: list[int] = field(default_factory=list)  # its first trajectory and their number, while one is under way
    interval: int = 0  # the number of those between stops that it has passed
    steps_in_interval: int = 0  # of the coarse solution
    coarse_steps: int = 0  # since the time 0
    round_frames: int = 0  # that it has measured


def read_shot(arrays: StateArrays) -> tuple[EnsembleProgress, GridState]:
    """Return a checkpoint's progress, and the last state of trajectory 0."""
    progress = codec.decode(EnsembleProgress, arrays[PLAN])
    return progress, GridState.from_values(progress.shot_basis, np.asarray(arrays[SHOT]))

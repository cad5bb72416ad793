"""What the engine of real time is told."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.model.guess import SampledState, StateFormulas
from dgpe.model.results.user_observables import UserObservable
from dgpe.model.schedule import Schedule
from dgpe.parallel.blocks import Blocks


class RecordedState(NamedTuple):
    """ψ at one time, in the laboratory's coordinates."""

    time: float  # in the user's unit
    basis: Basis
    values: np.ndarray | Blocks  # at its points
    phases: np.ndarray | None  # that multiply those, if they were taken from a comoving grid. See `Comoving.phases`.


class Recorder(Protocol):
    """Keeps the frames. All ranks make each call together."""

    def check_room(self, frames: int, numbers: int) -> None:
        """Refuse to go on if so many more frames, each of so many complex numbers, cannot be kept."""

    def keep_first(self, frames: int, attempt: int) -> bool:
        """Forget all later frames. Tell whether those that remain are all there, and of this attempt."""

    def record(self, frame: int, attempt: int, state: RecordedState) -> None:
        """Keep one."""


class MotionSettings(NamedTuple):
    """The Hamiltonian in time, the first state, and what is asked for."""

    schedule: Schedule
    frames: int  # besides that of the time 0
    tolerance: float
    identity: str  # see `MotionProgress`
    read_first_state: Callable[[], SampledState] | None  # in place of the ground state
    formulas: StateFormulas | None  # that multiply either
    may_loosen: bool  # whether the tolerance is only a default
    observables: tuple[UserObservable, ...] = ()  # whose parameters are those of the schedule

    def frame_time(self, frame: int) -> float:
        """Return the time of a frame."""
        return self.schedule.duration * (frame / self.frames)

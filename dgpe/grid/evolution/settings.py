"""What the engine of real time is told."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.model.dissipation import Noise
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


class RecordedTrajectories(NamedTuple):
    """Some trajectories of an ensemble in a row, which lie along a first axis."""

    basis: Basis  # that has their waves, and may have more
    coefficients: np.ndarray  # (trajectories, 2, components, *waves): of the last ψ, and of the coarse solution
    probe_sizes: np.ndarray  # (components, *waves): the amplitude of half a quantum, if each wave has one, or else 0
    history: dict[str, np.ndarray]  # (trajectories, frames) for each column


class Recorder(Protocol):
    """Keeps the frames, and an ensemble's trajectories. All ranks make each call together."""

    def check_room(self, frames: int, numbers: int, trajectories: int = 0, numbers_of_each: int = 0) -> None:
        """Refuse to go on if so many more frames and trajectories, of so many complex numbers, cannot be kept."""

    def keep_first(self, frames: int, attempt: int) -> bool:
        """Forget all later frames. Tell whether those that remain are all there, and of this attempt."""

    def record(self, frame: int, attempt: int, state: RecordedState) -> None:
        """Keep one."""

    def keep_trajectories(self, frames: int, trajectories: int, attempt: int) -> bool:
        """Do what `keep_first` does for an ensemble, whose history does not follow its frames."""

    def record_trajectories(self, first: int, attempt: int, trajectories: RecordedTrajectories) -> None:
        """Keep those from the number `first` on."""

    def has_rows(self, count: int) -> bool:
        """Tell whether the history has so many."""

    def forget_rows(self) -> None:
        """Empty the history."""


class EnsembleSettings(NamedTuple):
    """What a motion with noise has besides."""

    noise: Noise
    trajectories: int
    seed: int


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
    ensemble: EnsembleSettings | None = None

    def frame_time(self, frame: int) -> float:
        """Return the time of a frame."""
        return self.schedule.duration * (frame / self.frames)

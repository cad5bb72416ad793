"""Following a state in the number of atoms, to where no start has found one.

Close to a collapse the barrier round a metastable state is thin, and close to evaporation a droplet's basin is small.
Starts then miss a state that exists. So one is found with fewer atoms, or for a droplet with more, and followed in
steps that are halved wherever it is lost. Either it arrives, or the place where its branch ends has been found.
"""

from dataclasses import dataclass
from typing import Self

from dgpe.grid.ground_state.descent_state import Outcome, SavedDescent

# For each kind of failure: the factor on the atoms from one search for a first state to the next, and their limit.
_RETREATS = {Outcome.COLLAPSED: (0.5, 2.0**-10), Outcome.UNBOUND: (2.0, 8.0)}
# A state counts as lost only in a step that is small: both beside its atoms and beside the way that is left, or at all.
_SMALL_BESIDE_ATOMS = 0.02
_SMALL_BESIDE_WAY_LEFT = 0.25
_SMALLEST_STEP = 1e-4


@dataclass
class Continuation:
    """Numbers of atoms are multiples of the problem's, so the goal is 1."""

    failure: Outcome  # of the starts
    trial: float  # the atoms to try next
    held: SavedDescent | None = None  # the state that is nearest to the goal so far
    reached: float | None = None  # its atoms
    has_ended: bool = False  # without arriving

    @classmethod
    def after(cls, failure: Outcome) -> Self | None:
        """Begin a continuation, if it is one that could mend this failure."""
        return cls(failure, _RETREATS[failure][0]) if failure in _RETREATS else None

    def succeed(self, saved: SavedDescent) -> None:
        """Note that the trial has a state. The next step is twice as long."""
        step = 1 - self.trial if self.reached is None else 2 * (self.trial - self.reached)
        self.held = saved
        self.reached = self.trial
        self.trial = 1.0 if abs(step) >= abs(1 - self.trial) else self.trial + step

    def fail(self) -> None:
        """Note that the trial has none."""
        if self.reached is None:
            factor, limit = _RETREATS[self.failure]
            self.has_ended = self.trial == limit
            self.trial *= factor
            return
        step = abs(self.trial - self.reached)
        small = min(_SMALL_BESIDE_ATOMS * self.reached, _SMALL_BESIDE_WAY_LEFT * abs(1 - self.reached))
        self.has_ended = step <= max(small, _SMALLEST_STEP)
        if not self.has_ended:
            self.trial = (self.trial + self.reached) / 2

"""What the network's evaluation asks of a second, independent solver."""

from typing import Protocol

import numpy as np

from dgpe.model.guess import Guess
from dgpe.model.results.estimate import Estimate


class Reference(Protocol):
    """A more exact solution of the same problem, whose distance from the network's values gives their error bars."""

    @property
    def is_competent(self) -> bool:
        """Whether it can solve the problem at all."""

    @property
    def is_sure(self) -> bool:
        """Whether it will be so precise that the network needs no estimate of its own."""

    def prepare(self) -> None:
        """Do what can be done before the network is trained."""

    def estimates(self, psi: Guess) -> dict[str, np.ndarray]:
        """Return values and errors, stacked, by name: of the minimum nearest to ψ, if one is found."""

    def mean_field(self, lines: list[np.ndarray]) -> tuple[Estimate, np.ndarray] | None:
        """Return the total energy of identical bosons in their mean field, and its density on a mesh, if found."""

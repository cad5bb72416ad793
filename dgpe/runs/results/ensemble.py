"""The stored trajectories of an ensemble: each by itself, and the mean of any function of their last states."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import overload

import numpy as np

from dgpe.grid.discretisation.axis import padded
from dgpe.grid.evolution.settings import RecordedTrajectories
from dgpe.grid.ground_state.stored import GridState
from dgpe.model.results.half_quanta import without_half_quanta
from dgpe.model.results.sample_means import SampleMeans
from dgpe.runs.results.expectations import Expectations
from dgpe.runs.results.parts import Trajectory
from dgpe.store.stored_frames import StoredTrajectories


class Trajectories(Sequence[Trajectory]):
    """Reads each when it is asked for, so that the memory does not grow with their number."""

    def __init__(
        self,
        stored: StoredTrajectories,
        count: int,
        times: np.ndarray,
        expectations: Expectations,
        length: float | None,
    ) -> None:
        self._stored = stored
        self._count = count
        self._times = times
        self._shared = (expectations, length)

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, number: int) -> Trajectory: ...

    @overload
    def __getitem__(self, number: slice) -> list[Trajectory]: ...

    def __getitem__(self, number: int | slice) -> Trajectory | list[Trajectory]:
        chosen = range(self._count)[number]
        if isinstance(chosen, range):
            return [self[one] for one in chosen]
        first = self._stored.first_in_file_of(chosen)
        recorded = _read(self._stored, first)
        history = {"time": self._times} | {name: rows[chosen - first] for name, rows in recorded.history.items()}
        read = partial(_state, recorded, recorded.coefficients[chosen - first, 0])
        return Trajectory(chosen, history, read, *self._shared)

    def __repr__(self) -> str:
        return f"<{self._count} trajectories>"

    def mean_of(self, function: Callable[[GridState], np.ndarray], most: int | None = None) -> SampleMeans:
        """Average a real function of the last states, without any half quanta: of all, or of the first so many."""
        total = None
        for values, coarse in islice(self._values(function), most):
            of_one = SampleMeans.of(values[None], coarse[None])
            total = total + of_one if total else of_one
        assert total is not None
        return total

    def _values(self, function: Callable[[GridState], np.ndarray]) -> Iterator[list[np.ndarray]]:
        for number in range(self._count):
            first = self._stored.first_in_file_of(number)
            recorded = _read(self._stored, first)
            sizes = recorded.probe_sizes
            probe = sizes * np.exp(2j * np.pi * np.random.default_rng(number).random(sizes.shape))
            found = []
            for coefficients in recorded.coefficients[number - first]:
                signs = (0, 1, -1) if sizes.any() else (0,)
                results = [function(_state(recorded, coefficients + sign * probe)) for sign in signs]
                found.append(np.asarray(without_half_quanta(*results) if sizes.any() else results[0]))
            yield found


@lru_cache(1)
def _read(stored: StoredTrajectories, first: int) -> RecordedTrajectories:
    return stored.read_from(first)


def _state(recorded: RecordedTrajectories, coefficients: np.ndarray) -> GridState:
    for along, size in enumerate(recorded.basis.shape, 1):
        coefficients = np.asarray(padded(np, coefficients, along, 0, size - coefficients.shape[along]))
    return GridState(recorded.basis, coefficients, False)

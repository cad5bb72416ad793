"""What all descents of a run share: the equation on each grid, in the right place, and the starts."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dgpe.grid.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.settings import HOST_LIMIT, Settings
from dgpe.grid.space import Space
from dgpe.grid.starts import Starts, flat_axes
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.parallel.ranks import process_count

# A solve holds at most this many fields at once, and a dipolar one that many further arrays of the grid's size.
_FIELDS, _CONVOLUTION = 20, 32


class Outgrown(Exception):
    """A descent that one rank made alone needs a grid that all must share."""


class Workshop:
    def __init__(self, problem: Problem, settings: Settings, mesh: Callable[[], Any]) -> None:
        self.problem, self.settings, self.mesh = problem, settings, mesh
        points = problem.domain.lower + problem.domain.lengths * np.random.default_rng(0).random(
            (4096, problem.dimension)
        )
        self.floor = float(np.quantile(problem.values(points), 0.001))
        self._equations: dict[Any, Equation] = {}
        self._starts: dict[Any, Starts] = {}

    @cached_property
    def flat(self) -> np.ndarray:
        """The axes along which only the walls, or the atoms' attraction, hold the cloud."""
        return flat_axes(self.problem) & ~self.problem.domain.periodic

    @cached_property
    def guess(self) -> Guess | None:
        return self.settings.guess() if self.settings.guess else None

    def starts(self, basis: Basis) -> Starts:
        key = str(basis.record())
        if key not in self._starts:
            self._starts = dict(list(self._starts.items())[-3:]) | {
                key: Starts(self.problem, basis, self.settings.seed)
            }
        return self._starts[key]

    def equation(self, basis: Basis, alone: bool) -> Equation:
        """A descent `alone` stays on the host while it can. One axis alone cannot be split, and always does."""
        size = basis.size * self.problem.components * (1 + self.problem.is_complex)
        sharded = len(basis.shape) > 1 and size > (HOST_LIMIT if alone else self.settings.host_limit)
        if sharded and alone and process_count() > 1:
            raise Outgrown
        key = str(basis.record()), sharded
        if key not in self._equations:
            kept = [(other, old) for other, old in self._equations.items() if old.space.basis.size <= 2**20][-5:]
            self._equations = dict(kept) | {key: Equation(self.problem, self._space(basis, sharded), self.floor)}
        return self._equations[key]

    def _space(self, basis: Basis, sharded: bool) -> Space:
        if not sharded:
            return Space(basis)
        from dgpe.grid.sharded import ShardedSpace

        return ShardedSpace(basis, self.mesh())

    def bytes_needed(self, basis: Basis) -> int:
        problem = self.problem
        arrays = _FIELDS * problem.components * (1 + problem.is_complex)
        return 8 * basis.size * (arrays + _CONVOLUTION * bool(problem.numbers("dipolar")))

    def devices_needed(self, basis: Basis) -> int:
        """0 if the grid fits on those that there are."""
        needed = self.bytes_needed(basis)
        if needed < 2**28:
            return 0
        from dgpe.parallel.memory import device_memory, host_memory

        if type(self.equation(basis, False).space) is Space:
            return math.ceil(needed / host_memory()) * (needed > host_memory())
        devices = math.ceil(needed / device_memory())
        return devices * (devices > self.mesh().size)

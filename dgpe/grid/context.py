"""What all descents of a run share: the equation on each grid, in the right place, and the starts."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from dgpe.engine import MeshSource
from dgpe.grid.discretisation.axis import DENSE_LIMIT
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.multistart.starts import Starts
from dgpe.grid.settings import GridSettings, level_vectors
from dgpe.grid.solvers.minimiser import MOST_STEPS_AT_ONCE
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.process.memory import device_memory, host_memory

_FIELDS = 20  # that a solve holds at once, at most
_HOST_FIELDS = 10  # further ones on the host, where the fields of one step cannot take the place of the last
_FFT_FIELDS = 12  # further ones on a device, where an axis is so long that it takes FFTs, of twice its length
_LEVEL_BLOCKS = 22  # that an iteration for the levels holds at once
_SPAN_MATRICES = 8  # of three blocks' vectors by as many, that it holds beside those
_CONVOLUTION_ARRAYS = 32  # further real arrays of the grid's size, for each array that is convolved
_SURELY_FREE_BYTES = 2**26
# Steps times the numbers in a field, that are done without a look at the signals: about a second's work.
_HOST_WORK = 2**22
_CPU_DEVICE_WORK = 2**24
_GPU_WORK = 2**30
_KEPT_EQUATIONS = 5  # the starts of a search pass through the same few grids
_MOST_KEPT_POINTS = 2**20


class GridContext:
    """The problem, the settings and the devices of a run, with what is costly to make again."""

    def __init__(self, problem: Problem, settings: GridSettings, mesh: MeshSource, is_moving: bool = False) -> None:
        """A state that `is_moving` is complex, whatever the problem."""
        self._is_complex = is_moving or problem.is_complex
        self.problem = problem
        self.settings = settings
        self.mesh = mesh
        self.starts: Callable[[Basis], Starts] = lru_cache(4)(lambda basis: Starts(problem, basis, settings.seed))
        self._equations: dict[tuple[Basis, bool], Equation] = {}

    def with_atoms(self, factor: float) -> "GridContext":
        """Return the context of the same problem with this multiple of the atoms."""
        return self if factor == 1 else GridContext(self.problem.with_atoms(factor), self.settings, self.mesh)

    @cached_property
    def floor(self) -> float:
        """A low value of V, from which the energies count, so that a constant in V costs no digits."""
        domain = self.problem.domain
        points = domain.lower + domain.lengths * np.random.default_rng(0).random((4096, domain.dimension))
        return float(np.quantile(self.problem.values(points), 0.001))

    @cached_property
    def guess(self) -> Guess | None:
        """The first start, if the user gave one."""
        return self.settings.read_guess() if self.settings.read_guess else None

    def _real_numbers_per_point(self) -> int:
        return self.problem.components * (2 if self._is_complex else 1)

    def _numbers(self, basis: Basis) -> int:
        return basis.size * self._real_numbers_per_point()

    def _is_on_host(self, basis: Basis, is_serial: bool) -> bool:
        placement = self.settings.placement
        if len(basis.shape) == 1:
            return True
        return (is_serial or not placement.has_several_devices) and self._numbers(basis) <= placement.host_limit

    def needs_slabs(self, basis: Basis, is_start: bool) -> bool:
        """Tell whether a grid is too large for a serial descent. That of a search's start may be larger."""
        placement = self.settings.placement
        limit = placement.start_limit if is_start else placement.common_limit
        return len(basis.shape) > 1 and self._numbers(basis) > limit

    def space(self, basis: Basis, is_serial: bool) -> Space:
        """Return the place of a grid's fields: the host, one device for a descent that `is_serial`, or else all."""
        if self._is_on_host(basis, is_serial):
            return Space(basis)
        from dgpe.grid.discretisation.sharded import ShardedSpace

        return ShardedSpace.on(basis, self.mesh(), is_serial)

    def steps_at_once(self, equation: Equation) -> int:
        """Return the most steps that one program should take."""
        space = equation.space
        work = _HOST_WORK
        if space.xp is not np:
            hardware = Hardware.of(self.mesh())
            work = hardware.devices * (_GPU_WORK if hardware.is_gpu else _CPU_DEVICE_WORK)
        return max(1, min(work // self._numbers(space.basis), MOST_STEPS_AT_ONCE))

    def equation(self, basis: Basis, is_serial: bool) -> Equation:
        """Return the problem on a grid."""
        key = (basis, is_serial)
        if key not in self._equations:
            small = [entry for entry in self._equations.items() if entry[1].space.basis.size <= _MOST_KEPT_POINTS]
            self._equations = dict(small[-_KEPT_EQUATIONS:])
            self._equations[key] = Equation.tabulate(self.problem, self.space(basis, is_serial), self.floor)
        return self._equations[key]

    def bytes_needed(self, basis: Basis) -> int:
        """Estimate the memory of a solve on a grid, over all devices."""
        fields = _FIELDS
        if self._is_on_host(basis, is_serial=False):
            fields += _HOST_FIELDS
        elif max(basis.shape) > DENSE_LIMIT:
            fields += _FFT_FIELDS
        vectors = 0 if self.problem.level is None else level_vectors(self.problem.level) * (1 + self._is_complex)
        fields += _LEVEL_BLOCKS * vectors
        arrays = fields * self._real_numbers_per_point()
        arrays += 2 * len(self.problem.profiles)  # which are kept in both precisions
        arrays += _CONVOLUTION_ARRAYS * sum(term.convolutions for term in self.problem.terms)
        return 8 * (basis.size * arrays + _SPAN_MATRICES * (3 * vectors) ** 2)

    def devices_needed(self, basis: Basis, further_bytes: int = 0) -> int:
        """Return the number of devices that a grid takes, or 0 if it fits on those that there are."""
        needed = self.bytes_needed(basis) + further_bytes
        if needed < _SURELY_FREE_BYTES:
            return 0
        if self.needs_slabs(basis, is_start=False) or not self._is_on_host(basis, is_serial=True):
            available = self.mesh().size
            devices = math.ceil(needed / device_memory())
        else:
            available = 1
            devices = math.ceil(needed / host_memory())
        return devices if devices > available else 0

"""Which grid a moving state needs, and where that lives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dgpe.grid.adaptivity.refiner import Growth, Refiner
from dgpe.grid.context import GridContext
from dgpe.grid.core.propagate import coarse_cutoff
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.evolution.flow import KERNEL_NODES
from dgpe.grid.evolution.inputs import Inputs
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.limits import MAX_TIME_STEPS
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule

# Amplitudes over the tolerance, beyond which the grid grows.
MOST_TAIL = 0.8
MOST_EDGE = 1.0
_REFINEMENT = (1.2, 1.6)  # the least and the most of an axis at once
_MOST_ROUGH_REFINEMENT = (16, 3, 2)  # in 1D, 2D and 3D: where V has jumps, the work grows faster than the error falls
# The waves beyond the grid's fall off slowly if V has a kink or a jump, and all add up in phase there.
_ROUGH_TAIL_WEIGHT = 20
# The interaction pumps a wave that a step turns by a multiple of π. To avoid that resonance, none is turned as far.
# But the waves in the corners of the spectrum are nearly empty, and in a short time or a small cloud they stay so.
_ANGLE_BELOW_RESONANCE = 0.9 * np.pi
_LARGEST_ANGLE = 1.5 * np.pi  # of the shortest wave along one axis
_POINTS_OF_OVERHEAD = 1500  # for which NumPy's calls cost as much as their work
_LEAST_COMPILED_WORK = 4e6  # steps of the coarse solution times points: a few seconds on the host
_WORK_OF_OPEN_STEPS = 3  # on the host, over that of a closed system's
_COMPILED_OVERHEAD = 100  # the same for a compiled loop
_AFFORDABLE_WORK = 1.5e7  # some twenty seconds on a CPU
_FURTHER_FIELDS = 10  # complex ones, that a motion holds beyond those of a solve


def longest_step(problem: Problem, basis: Basis, mass: float, mean_field: float, avoids_resonance: bool) -> float:
    """Return the coarse solution's longest step for a grid's shortest waves, whose energy the mean field raises."""
    highest = np.array([coarse_cutoff(axis) for axis in basis.axes])
    if problem.projection is not None:
        highest = np.abs(problem.projection) @ [axis.wavenumbers[-1] for axis in basis.axes]
    energies = highest**2 / (2 * mass)
    if avoids_resonance:
        return float(_ANGLE_BELOW_RESONANCE / (energies.sum() + mean_field))
    return float(_LARGEST_ANGLE / energies.max())


def fewest_steps(problem: Problem, basis: Basis, time: float) -> float:
    """Return the number of the coarse solution's steps that so much time takes on a grid, at least."""
    return time / longest_step(problem, basis, problem.masses.min(), 0, avoids_resonance=False)


class Grids:
    """Chooses the grids of one motion."""

    def __init__(self, context: GridContext, schedule: Schedule) -> None:
        """The context is that of the schedule's problem."""
        self.context = context
        self.schedule = schedule
        self.refiner = Refiner(context, self.further_bytes)

    @cached_property
    def is_rough(self) -> bool:
        """Whether a potential has kinks or jumps."""
        return any(problem.roughness for problem in self.schedule.extremes)

    @property
    def tail_weight(self) -> float:
        """The factor by which a tail counts for more than that of a smooth state."""
        return _ROUGH_TAIL_WEIGHT if self.is_rough else 1.0

    @cached_property
    def is_linear(self) -> bool:
        """Whether the atoms never interact."""
        dissipation = self.schedule.problem.dissipation
        has_collisions = dissipation is not None and dissipation.depends_on_density
        return all(problem.is_linear for problem in self.schedule.extremes) and not has_collisions

    @cached_property
    def inputs(self) -> Inputs:
        """The fine structure of the Hamiltonian."""
        return Inputs(self.schedule, self.schedule.problem.domain, self.is_rough)

    def free_axes(self, is_clear: np.ndarray) -> np.ndarray:
        """Mark the axes along which a grid can follow the cloud, which at first `is_clear` of some walls (d, 2).

        A jump of V must stay where it is between the points. And components that exchange atoms must share a phase.
        Damping, a pump and an open box each single out the laboratory's coordinates.
        """
        problem = self.schedule.problem
        exchanges = (pair for term in problem.terms for pair in term.exchanges)
        has_one_phase = all(problem.masses[first] == problem.masses[second] for first, second in exchanges)
        can_move = has_one_phase and not self.is_rough and not self.schedule.family.masses and not problem.inside
        can_move &= not (problem.dissipation and (problem.dissipation.is_damped or problem.dissipation.pumps))
        is_endless = np.isinf((problem.limits or problem.domain).lengths)
        return can_move & ~problem.domain.periodic & (is_endless | is_clear.all(axis=1))

    def checked(self, basis: Basis) -> Growth:
        """Return this grid, with any obstacle to a motion on it."""
        if fewest_steps(self.schedule.problem, basis, self.schedule.duration) > MAX_TIME_STEPS:
            return Growth(basis, obstacle=f"that would take more than {MAX_TIME_STEPS:.0e} time steps")
        return self.refiner.checked(basis)

    def is_affordable(self, basis: Basis) -> bool:
        """Tell whether the whole motion takes well under a minute on a grid."""
        return self._work(basis, self.schedule.duration, _COMPILED_OVERHEAD) < _AFFORDABLE_WORK

    def is_costly(self, basis: Basis) -> bool:
        """Tell whether it takes more than a few seconds."""
        return self._work(basis, self.schedule.duration, _COMPILED_OVERHEAD) > _LEAST_COMPILED_WORK

    def finer(self, basis: Basis, tails: np.ndarray, most_tail: float) -> Growth | None:
        """Refine the axes whose tails exceed the limit, by little: the work grows with a high power of the points."""
        if not (tails > most_tail).any():
            return None
        if_gaussian = (np.log(most_tail / 2) / np.log(np.clip(tails, 1e-300, 0.1))) ** 0.75
        factors = np.where(tails > most_tail / 2, np.clip(if_gaussian, *_REFINEMENT), 1)
        sizes = (good_size(factor * axis.size, axis.periodic) for factor, axis in zip(factors, basis.axes))
        return self.refiner.checked(Basis(basis.domain, sizes))

    def wider(
        self, basis: Basis, diagnostics: MotionDiagnostics, most_edge: float, followed_axes: Sequence[bool] = ()
    ) -> Growth | None:
        """Widen an automatic or a comoving box at the walls that are reached, and not by short waves alone."""
        limits = self.context.problem.limits or self.context.problem.domain
        if followed_axes:
            lower, upper = np.where(followed_axes, [[-np.inf], [np.inf]], [limits.lower, limits.upper])
            limits = replace(limits, lower=lower, upper=upper)
        return self.refiner.wider(basis, diagnostics.edges > max(most_edge, diagnostics.tails.max()), limits=limits)

    def lack_of_gain(self, basis: Basis, first_spacings: list[float]) -> str:
        """Say why a grid is not worth its work, for a motion that began with these spacings, or return ""."""
        most = _MOST_ROUGH_REFINEMENT[len(basis.shape) - 1]
        is_futile = self.is_rough and (first_spacings > most * basis.spacings).any()
        return "the potential has jumps or kinks, at which finer grids gain little" if is_futile else ""

    def further_bytes(self, basis: Basis) -> int:
        """Estimate the memory beyond that of a ground state's solve."""
        problem = self.schedule.problem
        kernels = sum(len(kernel.terms) for kernel in self.schedule.family.kernels.values())
        if problem.limits:  # and so likely to be followed
            kernels += KERNEL_NODES * max(kernels, sum(term.is_nonlocal for term in problem.terms)) // 2
        arrays = 2 * _FURTHER_FIELDS * self.context.problem.components + kernels * 2 ** len(basis.shape)
        return 8 * basis.size * arrays

    def repays_compiling(self, basis: Basis, time: float) -> bool:
        """Tell whether so much time on a grid is quicker on a device, which must first compile its programs."""
        stages = _WORK_OF_OPEN_STEPS if self.schedule.problem.dissipation else 1
        return stages * self._work(basis, time, _POINTS_OF_OVERHEAD) > _LEAST_COMPILED_WORK

    def _work(self, basis: Basis, time: float, overhead: int) -> float:
        points = basis.size * self.schedule.problem.components + overhead
        return fewest_steps(self.schedule.problem, basis, time) * points

    def space(self, basis: Basis, is_compiled: bool) -> Space:
        """Return the place of a grid: in slabs if it is large, and else on one device if it `is_compiled`."""
        is_serial = not self.context.needs_slabs(basis, is_start=False)
        if not is_compiled:
            return self.context.space(basis, is_serial)
        from dgpe.grid.discretisation.sharded import ShardedSpace

        return ShardedSpace.on(basis, self.context.mesh(), is_serial)

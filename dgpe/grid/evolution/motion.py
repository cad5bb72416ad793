"""ψ and the coarse solution on their way through time: what they are, and how they are carried on."""

import math
from functools import partial

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.core.numbers import tabulate
from dgpe.grid.core.propagate import stages_between, take_steps, turn_of
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.evolution import measures
from dgpe.grid.evolution.absorber import absorbing_potentials
from dgpe.grid.evolution.flow import MovingKernels, placed
from dgpe.grid.evolution.grids import Grids
from dgpe.grid.evolution.progress import MotionProgress
from dgpe.grid.evolution.settings import MotionSettings
from dgpe.grid.measuring.observer import FieldOnGrid, Observer
from dgpe.grid.measuring.report import ACROSS_THE_EDGE, CLEAR_THE_EDGE
from dgpe.model.schedule import SAME_TIME

MOST_STEPS = 24  # of one program
TIME_MARGIN = 20 * SAME_TIME  # by which a kick stays on its own side of a jump in time
STEP_RATIO = 1.5  # of the coarse solution's step to ψ's, at least. Its error is then five times as large.
ERROR_OVER_DISTANCE = 0.5  # which leaves room for an error that falls more slowly than that
HIDDEN_SHARE = 0.1  # of the tolerance, for the phase that an unseen part of V would give
LOST_ERROR = 0.02  # of the density, beyond which ψ and the coarse solution have nothing to say of each other
AT_PERIODIC_EDGE = f"{ACROSS_THE_EDGE}. {CLEAR_THE_EDGE}"  # an obstacle that no finer grid removes


class Motion:
    """The arguments are its whole state. In comoving coordinates, `psi` and `coarse` are their φ."""

    def __init__(
        self,
        settings: MotionSettings,
        grids: Grids,
        progress: MotionProgress,
        psi: Array,
        coarse: Array,
        initial: Array | None = None,
    ) -> None:
        self.settings = settings
        self.schedule = settings.schedule
        self.grids = grids
        self.progress = progress
        self._tabulate()
        self.psi = self.equation.space.adopt(psi)
        self.coarse = self.equation.space.adopt(coarse)
        self.observer = Observer(self.schedule.problem, rungs=progress.rungs)
        if initial is not None and progress.initial_basis:
            space = grids.space(progress.initial_basis, False)
            self.observer.initial = FieldOnGrid(space, space.adopt(initial))

    def _tabulate(self) -> None:
        space = self.grids.space(self.progress.basis, self.progress.is_compiled)
        self.equation = tabulate(self.schedule.family, space, self.grids.context.floor)
        self.place(self.progress.comoving)
        problem = self.schedule.problem
        self._absorbers = {
            is_coarse: absorbing_potentials(space.basis, problem.inside, problem.masses.min(), is_coarse)
            if problem.inside
            else ()
            for is_coarse in (False, True)
        }

    def place(self, comoving: Comoving | None) -> None:
        """Give the grid these coordinates."""
        self.progress.comoving = comoving
        if comoving:
            self.equation = placed(self.equation, self.schedule.family, comoving)

    @property
    def coordinates(self) -> Comoving:
        """Those of the grid, even if they are the laboratory's."""
        return self.progress.comoving or Comoving.at_rest(self.schedule.problem.dimension)

    @property
    def basis_in_laboratory(self) -> Basis:
        """The grid, where it is now."""
        comoving = self.progress.comoving
        return comoving.in_laboratory(self.progress.basis) if comoving else self.progress.basis

    @property
    def tolerance(self) -> float:
        """The error that the density may have at the end."""
        return self.progress.looser_tolerance or self.settings.tolerance

    @property
    def goal(self) -> float:
        """The tolerance by which this attempt chooses its steps and grids."""
        return max(self.tolerance * self.progress.tolerance_factor, self.progress.least_tail)

    @property
    def same_time(self) -> float:
        """The distance within which two times are one."""
        return SAME_TIME * self.schedule.duration

    def row(self) -> np.ndarray:
        """Return that of the family now."""
        return self.schedule.row(self.progress.time)

    @staticmethod
    def steps_for(coarse_steps: float) -> int:
        """Return the number of ψ's steps that go with so many of the coarse solution."""
        return math.ceil(STEP_RATIO * coarse_steps)

    def carried(self, end: float, *solutions: tuple[Array, int, bool]) -> list[Array]:
        """Take each of some states to a time, with its number of steps, and as a coarse solution or not."""
        schedule = self.schedule
        progress = self.progress
        kernels = None
        if progress.comoving and schedule.problem.is_nonlocal:
            kernels = MovingKernels(self.equation, schedule.family, progress.comoving, progress.time, end)

        def carry(psi: Array, steps: int, is_coarse: bool) -> Array:
            stages = stages_between(
                schedule.family,
                progress.basis,
                schedule.parameters,
                (progress.time, end),
                steps,
                room=MOST_STEPS,
                margin=TIME_MARGIN * schedule.duration,
                is_coarse=is_coarse,
                comoving=progress.comoving,
            )._replace(turn=turn_of(self.equation, end - progress.time), absorber=self._absorbers[is_coarse])
            with np.errstate(all="ignore"):
                return self.equation.launch(take_steps, psi, kernels.added_to(stages) if kernels else stages)[0]

        return self.equation.space.launch_all([partial(carry, *solution) for solution in solutions])

    def frame(self) -> list[float]:
        """Measure ψ as it is now."""
        return measures.frame(self.equation, self.psi, self.row())

    @property
    def is_at_frame(self) -> bool:
        """Whether the next frame is due."""
        return self.settings.frame_time(self.progress.frames) - self.progress.time < self.same_time

    def carry_to(self, growth: Growth) -> None:
        """Take both solutions to another grid."""
        progress = self.progress
        source = progress.basis
        progress.basis = growth.basis
        time_left = self.schedule.duration - progress.time
        progress.is_compiled |= self.grids.repays_compiling(self.basis_in_laboratory, time_left)
        progress.unchecked_steps = -1
        self._tabulate()
        self.psi = self.equation.space.resampled(self.psi, source, growth.margins)
        self.coarse = self.equation.space.resampled(self.coarse, source, growth.margins)

"""From noise to a level on ever finer grids and, if the atoms interact, along its branch to all of them.

The levels of the linear equation are found as one block, with the next one and some spare vectors. The descent's ψ is
the one that is asked for, and its `mode` is that block. On a branch, `mode` has the Hessian's lowest eigenvectors.
"""

import math
from dataclasses import replace

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.diagnostics import diagnose, marginals_of, worst_of
from dgpe.grid.adaptivity.errors import ENERGIES, Measurement, errors_of_shift
from dgpe.grid.adaptivity.hidden import Weights, density_near
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import LastIterate, LevelProgress, Outcome
from dgpe.grid.levels import branch
from dgpe.grid.levels.eigenvectors import Goals, improve_levels, vector_of, with_noise
from dgpe.grid.settings import level_vectors
from dgpe.grid.solvers.newton import iterate_at, with_constraints
from dgpe.model.fine_structure.misfit import FineStructure
from dgpe.model.results.report import Values

_MOST_ROUNDS = 300  # on one grid, after which the block has stalled
_MOST_WIDENINGS = 12  # of an automatic box, which make it some twenty times as wide
_CLOSE_GAP = 1e-3  # of the scale. If the next level is nearer, the grid must resolve it too, to tell the two apart.
_SPARE_GOAL = 1e-4  # of the scale, for the decrement of the first spare vector: no level then hides below it
_BRANCH_TAIL = 1e-7  # of the grids along a branch
_SOFT = 0.03  # of the scale: the curvature below which that tail is lowered in proportion
_LEAST_SHARE_OF_TAIL = 1e-3  # since the curvature vanishes at each bifurcation
_GAP_OVER_TAIL = 100  # from which a level is surely apart from the others, whatever finer grids would show
_FINEST_MOVE = 1e-9  # a step that round-off still allows


class LevelDescent(Descent):
    """Each step is a round of the block's iterations, or a stride along the branch."""

    @property
    def level(self) -> int:
        """The number of the level that is asked for."""
        assert self.problem.level is not None
        return self.problem.level

    @property
    def progress(self) -> LevelProgress:
        """What this descent has besides the state of any other."""
        self.state.level_progress = self.state.level_progress or LevelProgress()
        return self.state.level_progress

    def _equation_on(self, basis: Basis) -> Equation:
        return branch.with_atoms(super()._equation_on(basis), self.progress.atoms)

    def advance(self, most: int) -> list[LastIterate]:
        self._measured = None
        if not self.progress.is_on_branch:
            self._improve_levels()
        elif self.progress.curvatures is None:
            self._settle()
        else:
            self._stride()
        assert self.state.last is not None
        return [self.state.last]

    def _relax_from(self, psi: Array) -> None:
        """On each grid the spare vectors begin as noise again: it may hold a level that the last one could not."""
        progress = self.progress
        progress.rounds = 0
        progress.curvatures = None
        self.state.settled_basis = self.state.basis  # so that the fields are always carried on
        self.psi = self.equation.run(with_constraints, psi)[0]
        self._measure()
        if not progress.is_on_branch:
            vectors = level_vectors(self.level)
            seed = self.context.settings.seed + self.state.basis.size
            self.mode = with_noise(self.equation, self.mode, self.level + 2, vectors, psi.dtype.kind == "c", seed)

    def _measure(self) -> None:
        """Renew the state's last iterate and its diagnostics."""
        iterate = iterate_at(self.equation, self.psi, self.state.diagnostics.kinetic)
        self.state.last = LastIterate.of(iterate, self.equation.floor)
        self.state.diagnostics = diagnose(self.equation, marginals_of(self.equation, self.psi), iterate)

    def _count_error(self, decrement: float) -> None:
        assert self.state.last is not None
        self.state.last = self.state.last._replace(decrement=max(self.state.last.decrement, decrement))

    # The levels of the linear equation

    def _improve_levels(self) -> None:
        state = self.state
        progress = self.progress
        assert self.mode is not None
        needed = self.level + 2
        goals = np.full(level_vectors(self.level), np.inf)
        goals[:needed] = self.policy.goal
        goals[needed] = _SPARE_GOAL * state.diagnostics.scale
        self.mode, found = self.equation.run(improve_levels, self.psi, self.mode, Goals(goals))
        progress.rounds += 1
        progress.energies = np.asarray(found.values[:needed]) + self.equation.floor
        self.psi = vector_of(self.equation, self.mode, self.level)
        self._measure()
        self._count_error(float(found.decrements[:needed].max()))
        others = (diagnose(self.equation, marginals_of(self.equation, one), None) for one in self._states())
        state.diagnostics = worst_of(state.diagnostics, others)
        has_converged = found.has_converged and goals[0] < 2 * self.policy.goal  # which the diagnostics may lower
        state.has_stalled = not has_converged
        if has_converged or progress.rounds >= _MOST_ROUNDS:
            self._after_relaxing()

    @property
    def _gaps(self) -> np.ndarray:
        """The distances of the level from the others, up to the next one."""
        energies = self.progress.energies
        assert energies is not None
        return np.abs(np.delete(energies, self.level) - energies[self.level])

    def _states(self) -> list[Array]:
        if self.progress.is_on_branch:
            return [self.psi]
        assert self.mode is not None
        is_next_close = self._gaps[-1] < _CLOSE_GAP * self.state.diagnostics.scale
        return [vector_of(self.equation, self.mode, number) for number in range(self.level + 1 + is_next_close)]

    def _weights(self) -> Weights:
        """Wherever V dips below the level, another one may lie that this grid cannot hold."""
        if self.progress.is_on_branch:
            return super()._weights()
        assert self.state.last is not None
        energy = self.state.last.energy
        even_density = 1 / self.state.basis.domain.lengths.prod()

        def weights(structure: FineStructure) -> np.ndarray:
            points = structure.probes.points
            densities = [density_near(self.equation, one, points) for one in self._states()]
            is_allowed = self.problem.confinement(points).min(axis=0) < energy
            return np.max([*densities, even_density * is_allowed], axis=0)

        return weights

    def _values_of(self, psi: Array) -> Values:
        values = super()._values_of(psi)
        if not self.progress.is_on_branch and self.progress.energies is not None:
            values["levels"] = self.progress.energies[: self.level + 1]
        return values

    # Along the branch

    def _begin_branch(self) -> None:
        self.progress.is_on_branch = True
        self.state.outcome = None
        self.state.measurement = None
        self.mode = None
        self._relax_from(self.psi)

    def _curvatures(self, equation: Equation, psi: Array) -> branch.Curvatures:
        self.progress.rounds += 1
        seed = self.context.settings.seed + self.progress.rounds
        return branch.curvatures_at(equation, psi, self.mode, self.state.diagnostics.scale, seed)

    def _settle(self) -> None:
        """Solve the equation for the present atoms, on a new grid or to all digits."""
        state = self.state
        progress = self.progress
        finest = max(math.sqrt(self.policy.finest_goal / state.diagnostics.scale), _FINEST_MOVE)
        correction = branch.corrected(self.equation, self.psi, finest if progress.atoms == 1 else branch.STRIDE_GOAL)
        if correction.psi is None:
            return self._end(Outcome.LOST)
        self.psi = correction.psi
        progress.curvatures, self.mode = self._curvatures(self.equation, self.psi)
        self._measure()
        if progress.atoms < 1:
            state.before = None
            state.energies = []
            return self._keep_resolved()
        self._count_error(correction.moves[-1] ** 2 * state.diagnostics.scale)
        state.curvature = float(np.abs(progress.curvatures).min())
        return self._after_relaxing()

    def _stride(self) -> None:
        progress = self.progress
        equation = branch.with_atoms(self.equation, branch.next_atoms(progress))
        correction = branch.stride_from(self.equation, self.psi, equation)
        curvatures = None if correction.psi is None else self._curvatures(equation, correction.psi)
        values = curvatures.values if curvatures else None
        if not branch.judge_stride(progress, correction, values, self.state.diagnostics.scale):
            failure = branch.failure(progress)
            return self._end(failure) if failure else None
        assert correction.psi is not None and curvatures is not None
        self.equation = equation
        self.psi = correction.psi
        self.mode = curvatures.block
        self._measure()
        if progress.atoms == 1:
            progress.curvatures = None
            return None
        return self._keep_resolved()

    @property
    def _branch_tail(self) -> float:
        """The tail that a grid may have on the way. Where a soliton or a vortex moves easily, less would pin it."""
        if self.problem.roughness:
            return max(_BRANCH_TAIL, 10 * self.policy.tolerance)
        curvatures = self.progress.curvatures
        softness = 1.0 if curvatures is None else np.abs(curvatures).min() / self.state.diagnostics.scale
        return _BRANCH_TAIL * float(np.clip(softness / _SOFT, _LEAST_SHARE_OF_TAIL, 1))

    def _keep_resolved(self) -> None:
        """Go to a finer grid or a wider box, if the state has outgrown these on its way."""
        if self._resolve_potential() or self._mend_box() or self.state.diagnostics.tail < self._branch_tail:
            return None
        finer, self.state.obstacle = self.policy.finer_within(self._branch_tail / 100, math.inf)
        if finer:
            return self._carry_to(finer)
        return self._end(Outcome.LOST) if self.policy.is_pinning else None

    # From grid to grid

    def _mend_box(self) -> bool:
        wider = self.policy.wider()
        if wider is None:
            return False
        self.progress.widenings += not self.progress.is_on_branch
        if self.progress.widenings > _MOST_WIDENINGS:
            self._end(Outcome.UNBOUND)
        else:
            self.state.before = None
            self._carry_to(wider.basis, wider.margins)
        return True

    def _after_relaxing(self) -> None:
        """With interactions, the linear levels are only resolved as far as it takes to tell this one from the rest."""
        state = self.state
        if self._resolve_potential() or self._mend_box():
            return None
        if self.problem.is_linear or self.progress.is_on_branch:
            return self._conclude()
        error = state.diagnostics.tail * state.diagnostics.scale + state.hidden.amount
        is_apart = self._gaps.min() > max(_GAP_OVER_TAIL * error, _CLOSE_GAP * state.diagnostics.scale)
        if state.diagnostics.tail < self._branch_tail and is_apart and not state.has_stalled:
            return self._begin_branch()
        self._conclude()
        if state.outcome is Outcome.MINIMUM and not self.progress.is_degenerate:
            return self._begin_branch()
        if state.outcome and state.outcome.has_state:
            self._end(Outcome.DEGENERATE if self.progress.is_degenerate else Outcome.LOST)
        return None

    def _measurement(self, free_shift: float = 0.0, along_mode: list[Values] | None = None) -> Measurement | None:
        """Whatever errs the energy also mixes the state with those beside it, in proportion to that error over the gap.

        Among degenerate levels any mixture is as good as another.
        """
        state = self.state
        scale = state.diagnostics.scale
        if not self.progress.is_on_branch:
            state.curvature = None
            is_apart = self._gaps > resolution_of(self.policy.measurement(self.values()), self.policy.tolerance)
            self.progress.is_degenerate = not is_apart.all()
            state.curvature = float(self._gaps[is_apart].min(initial=scale))
        assert state.curvature is not None
        now = self.policy.measurement(self.values())
        mixing = errors_of_shift(now.values, scale, min(now.energy_error / state.curvature, 1))
        errors = {name: bar + (0 if name in ENERGIES else mixing[name]) for name, bar in now.errors.items()}
        if not self.progress.is_on_branch:
            errors["chemical_potential"] = errors["energy"]
        return replace(now, errors=errors)


def resolution_of(measurement: Measurement, tolerance: float) -> float:
    """Return the least gap at which two levels count as different: three bars of each, or the tolerance."""
    return max(6 * measurement.energy_error, tolerance * measurement.scale)

"""From a stationary state to its modes, on grids and in boxes that grow until the frequencies agree."""

import math

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.grid.adaptivity.diagnostics import ResolutionDiagnostics, diagnose, marginals_of
from dgpe.grid.adaptivity.hidden import by_density, hidden_from
from dgpe.grid.adaptivity.refiner import Growth, Refiner
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.handover import StationaryState, converge_further, solver_from
from dgpe.grid.measuring.observables import moments_of
from dgpe.grid.modes import blocks
from dgpe.grid.modes.background import Background, background_of, chemical_potentials, without_symmetry
from dgpe.grid.modes.lobpcg import BlockSolver
from dgpe.grid.modes.progress import ModeProgress, ModeSettings, Phase
from dgpe.grid.modes.spectrum import ERROR_OVER_DECREMENT, Spectrum, labelled, spectrum_of, with_errors
from dgpe.grid.modes.symmetries import find_symmetries
from dgpe.grid.modes.zero_modes import ZeroModes, confirmed, zero_modes
from dgpe.grid.solvers.minimiser import Minimiser
from dgpe.grid.solvers.newton import Newton
from dgpe.model.fine_structure import of_inputs
from dgpe.parallel.process.memory import return_freed_memory
from dgpe.parallel.ranks import on_leader

_BLOCKS = 13  # of which a step holds 11 at once, and the writing of a checkpoint 2
_COSTLY_POINTS = 2**17  # above which the modes are first found on a grid coarser than the state's
_COARSENING = 0.75
_COSTLY_GROWTH = 2.5  # of the points of such a grid, at most: its tails ask for more than the frequencies need
_POINTS_PER_VECTOR = 8
_STATE_DIGITS = 1e-4  # the relative error of the state, over the tolerance of the frequencies
_MOST_RESIDUAL = 1e-2  # ‖Hψ − μψ‖ over the scale, beyond which a state is not stationary
_POSITIVE_CURVATURES = 3
_CURVATURE_SHARE = 1e-4  # to which those are found
_PATIENCE = 300  # steps, within which a block solver must halve its error
_GROWTH_EVERY = 12  # steps, after which the block grows if an anomalous mode lies among modes that it lacks
_ITERATION_SHARE = 0.3  # of the allowed error
_ROUGH_SHARE = 10  # the same on a costly grid that cannot be the last
_SETTLED = 30  # allowed errors, by which the frequencies may move from one grid to the last
_HIDDEN_SHARE = 0.1  # of the allowed error, for the part of V that the grid does not see
_MOST_WIDENINGS = 8
UNBOUND_EDGE = 1e-3  # of a mode's weight at the wall of an axis without a trap, which no wider box would cure


def ordinary_vectors(count: int) -> int:
    """Return the block's size for so many modes. Spare vectors speed up the last, and keep any from being missed."""
    return count + max(3, count // 5)


def check_memory(context: GridContext, basis: Basis, count: int) -> None:
    """Refuse a number of modes that does not fit into the memory on this grid."""
    if lack := _refiner(context, ordinary_vectors(count)).lack_of_memory(basis):
        raise InputError(f"modes.count = {count} is too many: {lack}. Lower it, or launch on more nodes or GPUs.")


def _refiner(context: GridContext, vectors: int) -> Refiner:
    problem = context.problem

    def bytes_of_blocks(basis: Basis) -> int:
        points = max(basis.size, _POINTS_PER_VECTOR * vectors // problem.components)
        return 16 * _BLOCKS * vectors * points * problem.components * (2 if problem.is_complex else 1)

    return Refiner(context, bytes_of_blocks)


def _distance(spectrum: np.ndarray, ritz_values: np.ndarray) -> float:
    return float(np.abs(np.abs(spectrum)[:, None] - np.abs(ritz_values)).min(axis=1).max())


def _sources(equation: Equation, noise: Array, psi: Array, scaling: Array) -> tuple[Array, None]:
    """Confine noise to the cloud, and to wherever else V is low."""
    xp = equation.space.xp
    total = (xp.abs(psi) ** 2).sum(axis=0)
    low = scaling**8 / (equation.space.total(equation.space.dots(scaling**8, scaling**8).sum()) + 1e-300) ** 0.5
    envelope = xp.sqrt(total) + 0.3 * low
    return (noise.reshape(-1, *psi.shape) * envelope).reshape(noise.shape), None


def _joined(equation: Equation, first: Array, second: Array) -> tuple[Array, None]:
    return equation.space.xp.concatenate([first, second]), None


class ModeSearch:
    """Takes a step at a time, until its phase is `DONE`. The arguments are its whole state."""

    def __init__(self, context: GridContext, progress: ModeProgress, psi: Array, block: Array | None) -> None:
        self.context = context
        self.progress = progress
        self.equation = self._equation_on(progress.basis)
        self.psi = self.equation.space.adopt(psi)
        self._block = None if block is None else self.equation.space.adopt(block)
        self.shapes: Array | None = None  # the block of the modes, once they are found
        self._minimiser: Minimiser | Newton | None = None
        self._solver: BlockSolver | None = None
        self._zeros: ZeroModes | None = None
        self._diagnostics = self._diagnose()

    @classmethod
    def begin(cls, context: GridContext, state: StationaryState, asked: ModeSettings) -> "ModeSearch":
        """Start from a state that the search for the ground state has found."""
        basis = state.equation.space.basis
        check_memory(context, basis, asked.count)
        free = without_symmetry(state.equation)
        multipliers = chemical_potentials(free, state.psi)
        widths = np.sqrt(moments_of(state.equation, state.psi).squares.sum(axis=0))
        diagnostics = state.diagnostics
        symmetries = find_symmetries(free, state.psi, multipliers, diagnostics.center, widths, diagnostics.tail)
        least = _POINTS_PER_VECTOR * ordinary_vectors(asked.count) / context.problem.components
        factor = max((least / basis.size) ** (1 / len(basis.shape)), _COARSENING if basis.size > _COSTLY_POINTS else 1)
        first = Basis(basis.domain, [good_size(factor * axis.size, axis.periodic) for axis in basis.axes])
        psi = context.space(first, not context.needs_slabs(first, False)).resampled(state.psi, basis)
        return cls(context, ModeProgress(asked, first, symmetries), psi, None)

    def _equation_on(self, basis: Basis) -> Equation:
        return self.context.equation(basis, is_serial=not self.context.needs_slabs(basis, is_start=False))

    def _diagnose(self) -> ResolutionDiagnostics:
        marginals = marginals_of(self.equation, self.psi)
        return on_leader(lambda: diagnose(self.equation, marginals, None))

    @property
    def block(self) -> Array | None:
        """The vectors as they are now."""
        return self._solver.pair[0] if self._solver else self._block

    def ask(self, asked: ModeSettings) -> None:
        """Go on towards another number of modes, or another tolerance."""
        progress = self.progress
        if asked != progress.asked:
            check_memory(self.context, progress.basis, asked.count)
            progress.asked = asked
            progress.spectrum = None
            progress.obstacle = ""
            self._enter(Phase.RELAXING)

    def _enter(self, phase: Phase) -> None:
        self._block = self.block
        self._solver = self._minimiser = None
        self.progress.phase = phase
        self.progress.steps = 0
        self.progress.milestone = (0, math.inf)

    def advance(self) -> float:
        """Take a step, and return the largest error that the iteration has left."""
        self.progress.steps += 1
        if self.progress.phase is Phase.RELAXING:
            return self._relax()
        solver = self._solver = self._solver or self._begin_solver()
        return self._find_modes(solver) if solver.has_sigma else self._find_curvatures(solver)

    def _relax(self) -> float:
        progress = self.progress
        minimiser = self._minimiser = self._minimiser or solver_from(self.equation, self.psi)
        error = _STATE_DIGITS * progress.asked.tolerance
        last, is_done = converge_further(self.context, minimiser, self._diagnostics, error)
        self.psi = minimiser.psi
        progress.state_energy = last.energy + self.equation.floor
        progress.state_error = math.sqrt(last.decrement * self._diagnostics.scale)
        if is_done:
            self._diagnostics = self._diagnose()
            self._enter(Phase.MODES if progress.ordinary else self._first_phase())
        return progress.state_error

    def _first_phase(self) -> Phase:
        """The positive ground state of a convex energy has no negative directions to be counted."""
        problem = self.context.problem
        constraints = problem.constraints
        is_unconstrained = not (constraints.odd or constraints.winding or constraints.has_empty_components)
        is_unconstrained &= not problem.level
        is_surely_stable = problem.is_convex and is_unconstrained and self.psi.dtype.kind != "c"
        return Phase.MODES if is_surely_stable else Phase.CURVATURES

    def _confirm_symmetries(self, free: Equation, background: Background, residual: float) -> None:
        """If one of them proves false, begin anew: the vectors so far were kept away from a mode."""
        progress = self.progress
        supposed = progress.symmetries
        progress.symmetries = confirmed(free, background, supposed, residual)
        if progress.symmetries.coefficients.shape != supposed.coefficients.shape:
            self._block = None
            progress.ordinary = 0
            progress.spectrum = None
            self._enter(self._first_phase())

    def _begin_solver(self) -> BlockSolver:
        progress = self.progress
        if self.equation.space.xp is not np:
            return_freed_memory()
        free = without_symmetry(self.equation)
        background, residual = background_of(
            free, self.psi, chemical_potentials(free, self.psi), self._diagnostics.kinetic
        )
        if not on_leader(lambda: residual < _MOST_RESIDUAL * self._diagnostics.scale):
            raise InputError(
                f"The state is not stationary, so it has no modes: ‖Hψ − μψ‖ is {residual:.2g}. A state that "
                "problem.winding holds may break that symmetry, or touch the walls. Leave it out, or enlarge the box."
            )
        self._confirm_symmetries(free, background, residual)
        self._zeros = zero_modes(free, self.psi, progress.symmetries)
        has_sigma = progress.phase is Phase.MODES
        block, self._block = self._block, None
        if has_sigma:
            ordinary = max(progress.ordinary, ordinary_vectors(progress.asked.count))
            fresh = ordinary - progress.ordinary
            progress.ordinary = ordinary
        else:
            ordinary = fresh = _POSITIVE_CURVATURES
        if fresh:
            noise = free.run(_sources, self._noise(fresh, has_sigma), self.psi, background.of_phase.scaling)[0]
            block = noise if block is None else free.run(_joined, block, noise)[0]
        assert block is not None
        return BlockSolver(free, background, self._zeros.forbidden, block, has_sigma, ordinary, progress.state_error)

    def _noise(self, count: int, has_sigma: bool) -> Array:
        """Return a block of smooth noise. That for the modes has no v, so that each vector has a positive norm."""
        basis = self.progress.basis
        starts = self.context.starts(basis)
        is_complex = self.psi.dtype.kind == "c"
        first = 2 * self.progress.ordinary

        def noise(points: np.ndarray) -> np.ndarray:
            parts = (starts.ripples(first + index, 0, is_complex) for index in range(0, 2 * count, 1 + has_sigma))
            values = np.array([part(points) for part in parts])
            return (np.stack([values, 0 * values], axis=1) if has_sigma else values).reshape(-1, len(points))

        return self.equation.space.build(lambda rows: basis.tabulate(noise, rows))

    def _has_stalled(self, error: float) -> bool:
        """Note this step's error, and tell whether the last that halved it is too long ago."""
        progress = self.progress
        if error < progress.milestone[1] / 2:
            progress.milestone = (progress.steps, error)
        return progress.steps > progress.milestone[0] + _PATIENCE

    def _find_curvatures(self, solver: BlockSolver) -> float:
        """All negative directions are found once the lowest positive one has converged."""
        solver.step(np.ones(len(solver.errors), bool))
        relevant = slice(solver.ritz.anomalous + 1)
        goals = np.maximum(_CURVATURE_SHARE * np.abs(solver.ritz.values), 1e-12 * self._diagnostics.scale)
        error = float(solver.errors[relevant].max())
        has_positive = len(goals) > solver.ritz.anomalous
        if (has_positive and (solver.errors < goals)[relevant].all()) or self._has_stalled(error):
            self._enter(Phase.MODES)
        return error

    def _goal(self, frequencies: np.ndarray) -> float:
        """Return the error that is allowed, given the frequencies that will be listed."""
        highest = float(np.abs(frequencies).max())
        return self.progress.asked.tolerance * float(np.clip(highest, 1e-3, max(1, 1e-3 * highest)))

    def _iteration_goal(self, frequencies: np.ndarray) -> float:
        """A costly grid that cannot be the last is solved only roughly: the next inherits little of its error."""
        goal = self._goal(frequencies)
        before = self.progress.spectrum
        is_settling = before is not None and _distance(before.frequencies, frequencies) < _SETTLED * goal
        is_rough = self.progress.basis.size > _COSTLY_POINTS and not is_settling
        return goal * (_ROUGH_SHARE if is_rough else _ITERATION_SHARE) / ERROR_OVER_DECREMENT

    def _find_modes(self, solver: BlockSolver) -> float:
        progress = self.progress
        ritz = solver.ritz
        needed = ritz.anomalous + progress.asked.count
        goal = self._iteration_goal(ritz.values[:needed])
        # The first spare vector converges roughly, which shows that no mode lies below it.
        goals = np.select(
            [np.arange(len(ritz.values)) < needed + spare for spare in (0, 1)], [goal, 1e3 * goal], np.inf
        )
        goals = np.maximum(goals, ritz.noise / ERROR_OVER_DECREMENT)  # no step mends the error of M itself
        is_near_the_end = (solver.errors < goals).all()
        solver.step(is_near_the_end | (solver.errors > 0.3 * goal))
        error = float(solver.errors[:needed].max())
        has_converged = solver.are_errors_current and len(goals) > needed and bool((solver.errors < goals).all())
        if has_converged or self._has_stalled(error):
            self._conclude(solver, has_converged)
        elif progress.steps % _GROWTH_EVERY == 0 and ritz.anomalous:
            is_beyond = np.abs(ritz.values.real[: ritz.anomalous]) > 0.8 * ritz.values.real[-1]
            more = solver.ordinary * 3 // 2
            fits = not _refiner(self.context, more + ritz.anomalous).lack_of_memory(progress.basis)
            if (is_beyond & (solver.errors[: ritz.anomalous] > goal)[: len(is_beyond)]).any() and fits:
                progress.ordinary = solver.ordinary = more
        return error

    def _conclude(self, solver: BlockSolver, has_converged: bool) -> None:
        """Compare with the grid before, and go on to a wider box or a finer grid unless they agree."""
        progress = self.progress
        problem = self.context.problem
        count = progress.asked.count
        assert self._zeros is not None
        solver.forget_changes()
        resolution_ = self._goal(solver.ritz.values[: solver.ritz.anomalous + count])
        spectrum, modes = spectrum_of(solver, self._zeros, count, resolution_)
        before = progress.spectrum if progress.spectrum_shape else None
        state_ratio = self._diagnostics.tail / max(progress.state_tail, 1e-3 * resolution_ / self._diagnostics.scale)
        spectrum.errors = with_errors(spectrum, before, state_ratio, bool(problem.roughness))
        goal = self._goal(spectrum.frequencies[:count])
        progress.spectrum = spectrum
        progress.spectrum_shape = progress.basis.shape
        progress.state_tail = self._diagnostics.tail

        structures = of_inputs.at_rest(problem, progress.basis.domain)
        hidden = hidden_from(progress.basis, structures, by_density(self.equation, modes.block), _HIDDEN_SHARE * goal)
        spectrum.errors = spectrum.errors + hidden.amount

        if not has_converged:
            progress.obstacle = "the iteration has not converged"
        elif hidden.shape:
            needed = self._refiner.checked(Basis(progress.basis.domain, hidden.shape))
            if not needed.obstacle:
                progress.spectrum_shape = ()
                return self._carry_to(needed)
            progress.obstacle = f"{hidden.described('V', problem)}, and {needed.obstacle}"
        elif wider := self._wider(spectrum, goal):
            progress.widenings += 1
            progress.spectrum_shape = ()
            return self._carry_to(wider)
        elif before is None or (spectrum.errors - spectrum.iteration_errors)[:count].max() > goal / 2:
            if finer := self._finer(spectrum, goal, is_first=before is None):
                return self._carry_to(finer)
        elif spectrum.errors[:count].max() > goal:
            progress.obstacle = "the state cannot be converged far enough for so soft a mode"
        self._enter(Phase.DONE)
        self.shapes, spectrum.labels = labelled(solver.equation, self.psi, modes, resolution_)
        return_freed_memory()
        return None

    def _wider(self, spectrum: Spectrum, goal: float) -> Growth | None:
        """Add cells to an automatic box on each side whose wall shifts a bound mode."""
        problem = self.context.problem
        if problem.limits is None or self.progress.widenings >= _MOST_WIDENINGS:
            return None
        listed = slice(self.progress.asked.count)
        is_bound = (spectrum.edges[listed][:, problem.walled_flat_axes] < UNBOUND_EDGE).all(axis=(1, 2))
        # A coarse grid scatters some of a mode everywhere.
        least = np.maximum(0.1 * goal, spectrum.tails[listed].max(axis=1))[:, None, None]
        reached = (spectrum.wall_shifts[listed] > least)[is_bound].any(axis=0)
        wider = self._refiner.wider(self.progress.basis, reached)
        return None if wider is None or wider.obstacle else wider

    def _finer(self, spectrum: Spectrum, goal: float, is_first: bool) -> Growth | None:
        progress = self.progress
        state = self._diagnostics
        tails = np.maximum(state.tails, spectrum.tails[: progress.asked.count].max(axis=0) / state.scale)
        together = state._replace(tails=tails, tail_powers=np.minimum(state.tail_powers, spectrum.tail_powers))
        tested = np.full(len(tails), not is_first)
        most_points = _COSTLY_GROWTH * max(progress.basis.size, _COSTLY_POINTS)
        finer = self._refiner.finer(progress.basis, together, goal / state.scale, tested, most_points)
        progress.obstacle = finer.obstacle
        return None if finer.obstacle else finer

    @property
    def _refiner(self) -> Refiner:
        assert self.block is not None
        return _refiner(self.context, blocks.count_of(self.equation, self.block))

    def _carry_to(self, growth: Growth) -> None:
        basis, margins, _ = growth
        source = self.progress.basis
        self._enter(Phase.RELAXING)
        assert self._block is not None
        self.progress.basis = basis
        self.equation = self._equation_on(basis)
        self.psi = self.equation.space.resampled(self.psi, source, margins)
        self._block = self.equation.space.resampled(self._block, source, margins)
        self._zeros = None

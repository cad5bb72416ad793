"""The state at the time 0, on a grid and in a box that hold it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.grid.adaptivity import resolution
from dgpe.grid.adaptivity.hidden import by_density, density_near, hidden_from
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis, on_mesh
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation, Numbers
from dgpe.grid.evolution import absorber, measures
from dgpe.grid.evolution.grids import MOST_EDGE, MOST_TAIL, Grids
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.ground_state.handover import StationaryState, converge_further, solver_from
from dgpe.model.fine_structure import of_inputs
from dgpe.model.fine_structure.misfit import FineStructure
from dgpe.model.guess import MeshFunction, SampledState, StateFormulas
from dgpe.parallel.ranks import on_leader

_HEADROOM = 0.3  # of the limits, so that the first steps do not call for another grid
STATE_DIGITS = 1e-3  # the error of a ground state, over the tolerance
_ALIASED = 0.05  # a tail above this says nothing of how the spectrum falls
_MOST_SLOW_GROWTH = 64  # of the points, after which a state whose spectrum still falls slowly counts as not smooth
_LOOSER_TOLERANCES = (1e-4, 1e-3, 1e-2)  # of which such a state gets the first that is affordable
_FASTER = 4  # than in the first state, that the atoms may be when they leave
_TOLERANCE_OVER_TAIL = 10  # of such a state

# Gives the state on a grid, in any normalisation.
Maker = Callable[[Space, Growth], Array]


class FirstState(NamedTuple):
    """A normalised, complex ψ."""

    equation: Equation
    psi: Array
    diagnostics: MotionDiagnostics
    least_tail: float = 0.0  # 0 for a state that is smooth
    obstacle: str = ""  # to the grid that it would need
    hidden: float = 0.0  # the amplitude that its grid lacks because of that
    tolerance: float | None = None  # that it allows, if that is looser than the one asked for

    @property
    def tail(self) -> float:
        """The largest amplitude in the highest sixth of an axis's wavenumbers."""
        return float(self.diagnostics.tails.max())


def _on_grid(space: Space, function: MeshFunction) -> Array:
    first, *others = (axis.points for axis in space.axes)
    return space.build(lambda rows: function([first[rows], *others]))


def from_function(function: MeshFunction) -> Maker:
    """Return the `Maker` that takes a function as it is."""
    return lambda space, _: _on_grid(space, function)


class GroundState:
    """A `Maker` that takes a stationary state to each grid, and converges it there."""

    def __init__(self, context: GridContext, state: StationaryState, tolerance: float) -> None:
        self._context = context
        self._diagnostics = state.diagnostics
        self._error = STATE_DIGITS * tolerance
        self._basis = state.equation.space.basis
        self._psi = state.psi

    def __call__(self, space: Space, growth: Growth) -> Array:
        equation = Equation.tabulate(self._context.problem, space, self._context.floor)
        solver = solver_from(equation, space.resampled(self._psi, self._basis, growth.margins))
        is_done = False
        while not is_done:
            _, is_done = converge_further(self._context, solver, self._diagnostics, self._error)
        self._basis = space.basis
        self._psi = solver.psi
        return self._psi


def basis_for_ground_state(grids: Grids, ground: StationaryState, tolerance: float) -> Basis:
    """Return the grid from which a ground state sets out.

    Where V is rough, the energy's digits take a far finer grid than the motion's do, and the work of a motion grows
    as the power d + 2 of the points along an axis.
    """
    own = ground.equation.space.basis
    problem = ground.equation.problem
    if not problem.roughness:
        return own
    coarse = Basis(own.domain, np.minimum(resolution.first_basis(problem).shape, own.shape))
    structures = of_inputs.at_rest(problem, own.domain)
    allowed = _most_tail(grids, tolerance) * ground.diagnostics.kinetic
    needed = hidden_from(coarse, structures, by_density(ground.equation, ground.psi), allowed).shape
    growth = Growth(Basis(own.domain, needed or coarse.shape))
    while growth.basis.size < own.size:
        state = _state_on(grids, lambda space, _: space.resampled(ground.psi, own), None, growth)
        finer = grids.finer(growth.basis, state.diagnostics.tails, _most_tail(grids, tolerance))
        if finer is None:
            return growth.basis
        growth = finer
    return own


def basis_for_samples(grids: Grids, given: SampledState, first: Basis, tolerance: float) -> Growth:
    """Return a grid with all the waves that a stored state has, which only its own spacing can tell."""
    sizes = np.maximum(first.domain.lengths / given.spacings - 1, first.shape)
    own = grids.refiner.checked(Basis(first.domain, map(good_size, sizes, first.domain.periodic)))
    if own.basis == first or own.obstacle:
        return Growth(first, obstacle=own.obstacle)
    spectra = _state_on(grids, from_function(given.on_mesh), None, own).diagnostics.spectra
    occupied = [(np.cumsum(powers[::-1]) > _most_tail(grids, tolerance) ** 2).sum() for powers in spectra]
    return Growth(Basis(first.domain, map(good_size, np.maximum(occupied, first.shape), first.domain.periodic)))


def _most_tail(grids: Grids, tolerance: float) -> float:
    return _HEADROOM * MOST_TAIL * tolerance / grids.tail_weight


def _normalised(equation: Equation, psi: Array, factor: Array) -> tuple[Array, Array]:
    space = equation.space
    psi = factor * psi + 0j
    norm = space.total(space.real_dots(psi, psi).sum())
    return psi / space.xp.sqrt(norm + 1e-300), norm


def _without_tables(grids: Grids, basis: Basis) -> Equation:
    return Equation(grids.schedule.problem, grids.space(basis, is_compiled=False), 0.0, Numbers(np.zeros(0), (), {}))


def _state_on(grids: Grids, make: Maker, formulas: StateFormulas | None, growth: Growth) -> FirstState:
    equation = _without_tables(grids, growth.basis)
    factor = _on_grid(equation.space, partial(on_mesh, formulas)) if formulas else np.ones(())
    psi, norm = equation.run(_normalised, make(equation.space, growth), factor)
    dissipation = equation.problem.dissipation
    may_be_empty = bool(dissipation and dissipation.has_source)
    if not on_leader(lambda: bool((may_be_empty or norm > 0) and norm < np.inf)):
        raise InputError("The first state vanishes in the whole box. Check evolution.imprint and evolution.initial.")
    return FirstState(equation, psi, measures.diagnose(equation, psi, psi))


def _basis_for_formulas(
    grids: Grids, make: Maker, formulas: StateFormulas, basis: Basis, tolerance: float
) -> tuple[Growth, float]:
    """Return a grid that sees all of the formulas or, with an obstacle, the given one and the amplitude it misses."""
    equation = _without_tables(grids, basis)

    def weights(structure: FineStructure) -> np.ndarray:
        densities = density_near(equation, make(equation.space, Growth(basis)), structure.probes.points)
        norm = (structure.probes.volumes * densities) @ (np.abs(structure.values) ** 2).sum(axis=0)
        return densities / (norm + 1e-300)

    structures = of_inputs.of_state(
        formulas if basis.domain is formulas.domain else replace(formulas, domain=basis.domain)
    )
    hidden = hidden_from(basis, structures, weights, _most_tail(grids, tolerance) ** 2, power=2)
    needed = grids.checked(Basis(basis.domain, hidden.shape)) if hidden.shape else Growth(basis)
    if not needed.obstacle:
        return needed, 0.0
    cause = f"{hidden.described('the first state', equation.problem)}, and {needed.obstacle}"
    if hidden.amount > _ALIASED**2:
        raise InputError(f"The motion cannot begin: {cause}. Widen that structure, or shrink problem.domain.")
    return Growth(basis, obstacle=cause), hidden.amount**0.5


def prepare(
    grids: Grids, make: Maker, formulas: StateFormulas | None, growth: Growth, tolerance: float, may_loosen: bool
) -> FirstState:
    """Make a state times some formulas on ever larger grids, until it is resolved or shows that it never will be."""
    hidden = _ALIASED if growth.obstacle else 0.0
    if formulas and not growth.obstacle:
        growth, hidden = _basis_for_formulas(grids, make, formulas, growth.basis, tolerance)
    obstacle = growth.obstacle
    tails: dict[Basis, float] = {}  # on the last grids, if the spectrum has fallen only as a low power on each
    while True:
        state = _state_on(grids, make, formulas, growth)._replace(obstacle=obstacle, hidden=hidden)
        diagnostics = state.diagnostics
        wider = grids.wider(growth.basis, diagnostics, _HEADROOM * MOST_EDGE * tolerance)
        needed = wider or grids.finer(growth.basis, diagnostics.tails, _most_tail(grids, tolerance))
        is_slow = not wider and diagnostics.falls_slowly and state.tail < _ALIASED
        tails = tails | {growth.basis: state.tail} if is_slow else {}
        is_hopeless = any(_MOST_SLOW_GROWTH * basis.size < growth.basis.size for basis in tails)
        if needed and not needed.obstacle and not is_hopeless:
            growth = needed
        elif len(tails) > 1 and (needed or (may_loosen and not grids.is_affordable(growth.basis))):
            basis, looser = _compromise(grids, tails, tolerance if may_loosen else np.inf)
            state = _state_on(grids, make, formulas, Growth(basis))
            return state._replace(least_tail=state.tail, obstacle=obstacle, hidden=hidden, tolerance=looser)
        else:
            return state._replace(obstacle=needed.obstacle if needed else obstacle)


def first_layer(grids: Grids, state: FirstState, tolerance: float) -> float:
    """Return the width of the layer to try first around an open box: the widest, unless that is much work."""
    schedule = grids.schedule
    basis = state.equation.space.basis
    widest = absorber.widest(schedule.duration, schedule.problem.masses.min(), tolerance)
    typical = (2 * state.diagnostics.kinetic(basis, np.ones(len(basis.shape)))) ** 0.5
    width = widest
    while width / 2 > absorber.width_for(_FASTER * typical, tolerance) and grids.is_costly(
        absorber.with_layers(basis, width)
    ):
        width /= 2
    return width


def with_layer(grids: Grids, state: FirstState, width: float, tolerance: float, may_loosen: bool) -> FirstState:
    """Put a layer around the box of a state. If that leans on a wall, it now has a kink there."""
    own = state.equation.space.basis
    growth = grids.checked(absorber.with_layers(own, width))
    if growth.obstacle:
        raise InputError(
            f"evolution.absorb needs a layer around the box, and {growth.obstacle}. Shorten evolution.duration, or "
            "raise evolution.tolerance."
        )
    try:
        growth.basis.tabulate(grids.schedule.at(0.0).values, slice(0, None, growth.basis.shape[0] - 1))
    except InputError:
        raise InputError(
            "With evolution.absorb, the potential must go on beyond the walls of problem.domain, and there it is not "
            "finite. Give one that is, under [evolution.changes]."
        ) from None

    def make(space: Space, _: Growth) -> Array:
        return space.resampled(state.psi, own, projects=True)

    wider = prepare(grids, make, None, growth, tolerance, may_loosen)
    least_tail = max(state.least_tail, wider.least_tail)
    looser = max(state.tolerance or 0, wider.tolerance or 0) or None
    obstacle = state.obstacle or wider.obstacle
    return wider._replace(least_tail=least_tail, obstacle=obstacle, hidden=state.hidden, tolerance=looser)


def _compromise(grids: Grids, tails: dict[Basis, float], tolerance: float) -> tuple[Basis, float | None]:
    """Choose the grid of a state that is not smooth and, if there is one, a looser tolerance that it meets."""
    affordable = [basis for basis in tails if grids.is_affordable(basis)] or list(tails)[:1]
    for looser in (one for one in _LOOSER_TOLERANCES if one > tolerance):
        for basis in affordable:
            if max(_TOLERANCE_OVER_TAIL, grids.tail_weight) * tails[basis] < looser:
                return basis, looser
    return affordable[-1], None

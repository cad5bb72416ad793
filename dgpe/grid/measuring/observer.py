"""Measuring the user's observables on a grid, each to its own error.

An observable is summed on a few meshes of slightly different fineness, and the spread of those sums is its
error. While that is too large it climbs a **rung**, to meshes that are twice as fine. On the first rung a plain
function is taken at the nodes, and else it is integrated between them. No rung changes ψ, whose error comes on top.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation import line_maps
from dgpe.grid.discretisation.axis import DENSE_LIMIT, Axis
from dgpe.grid.discretisation.line_maps import Nodes
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation, Numbers
from dgpe.grid.measuring import rules
from dgpe.grid.measuring.rules import Mesh, PlacedGrid, SumsOnMesh
from dgpe.model.problem import Problem
from dgpe.model.results.user_observables import Mean, Overlap, Reading, UserObservable
from dgpe.parallel.blocks import Blocks, joined

Kept = TypeVar("Kept")

HOST_LIMIT = 2**20  # of the numbers in a state, up to which it takes less time to fetch it than to compile
_FINENESSES = (1.0, 1.3, 1.14)  # of the meshes on the first rung. The finest that is used gives the value.
_ERROR_OVER_SPREAD = 2
_ERROR_ON_A_LINE = 1e-8  # which costs so little that the frames of a motion share their weights with its result
_RUNGS = 7
_LEAST_GAIN = 5  # of a rung that takes a cubature, for another to follow. With less, the nodes are not at fault.
_MOST_NODES = 2**20  # of a mesh, unless that is within the next factor of the grid's points
_MOST_EXPANSION = 6


class FieldOnGrid(NamedTuple):
    """A field, with the space that holds it."""

    space: Space
    field: Array

    def moved_to(self, space: Space) -> Array:
        """Return the field in the place where another space has its own."""
        if space.xp is np and self.space.xp is not np:
            stored = self.space.store(self.field)
            return joined(stored) if isinstance(stored, Blocks) else stored
        return self.field if space.xp is np else space.like(self.space.basis).adopt(self.field)


class Aim(NamedTuple):
    """What is asked of a measurement."""

    error: float  # of an integral, over the rms of its function
    meshes: int = 3  # One gives a value, and a second checks it. A bar takes a third, since two may agree by chance.


class Rung(NamedTuple):
    """How finely an observable is summed."""

    number: int = 0
    accepted: float = 0.0  # the relative error at which it has stopped gaining, if it has


class _Rule(NamedTuple):
    mesh: Mesh
    bare: Mean | None  # see `SumsOnMesh`
    tables: tuple[Array, ...]
    cell: float  # the volume that each node stands for
    is_plain: bool
    is_costly: bool = False  # to make


class FixedSum(NamedTuple):
    """The arrays with which a `SumsOnMesh` measures one observable, in any program."""

    maps: Sequence[Array | None]
    tables: tuple[Array, ...]
    cell: Array


class Observer:
    """Measures one state after another, and keeps the tables for as long as they serve. All ranks call it together.

    Args:
        initial: The first state of a motion, if an overlap needs it.
        rungs: The rung that each observable has needed so far, by its name. It is kept up to date.
    """

    def __init__(
        self, problem: Problem, initial: FieldOnGrid | None = None, rungs: dict[str, Rung] | None = None
    ) -> None:
        self.problem = problem
        self.initial = initial
        self.rungs = {} if rungs is None else rungs
        self._place = 0  # counts the grids
        self._lines: Sequence[Hashable] = []  # describes each axis of the last
        self._kept: dict[Hashable, Any] = {}
        self._equations: dict[Hashable, Equation] = {}

    def read(
        self, observables: Sequence[UserObservable], state: FieldOnGrid, aim: Aim, grid: PlacedGrid | None = None
    ) -> list[Reading]:
        """Measure a state, which lies on its space's own grid unless another is given."""
        if not observables:
            return []
        psi = self._set_up(state, grid or PlacedGrid(state.space.basis))
        readings: dict[str, Reading] = {}
        costly_errors: dict[str, float] = {}
        waiting = list(observables)
        while waiting:
            pairs = list(zip(waiting, self._on_their_rungs(waiting, psi, aim)))
            waiting = []
            for observable, reading in pairs:
                name = observable.name
                readings[name] = reading
                rung = self.rungs[name]
                error = reading.error / (reading.size + 1e-300)
                if not error > max(aim.error, _LEAST_GAIN * rung.accepted):
                    continue
                if _LEAST_GAIN * error > costly_errors.get(name, np.inf):
                    self.rungs[name] = Rung(rung.number, max(error, costly_errors[name]))
                elif self._can_climb(observable, rung.number):
                    if self._rules(observable, aim)[0].is_costly:
                        costly_errors[name] = error
                    self.rungs[name] = Rung(rung.number + 1)
                    waiting.append(observable)
        return [readings[observable.name] for observable in observables]

    def fixed_sums(self, observables: Sequence[UserObservable], aim: Aim) -> list[tuple[SumsOnMesh, FixedSum]]:
        """Return the finest sum of each on its present rung, for the grid of the last state that was `read`."""
        sums = []
        for observable in observables:
            rule = self._rules(observable, aim)[0]
            lines = zip(self._nodes(rule.mesh), self._grid.basis.axes)
            maps = [line_maps.as_matrix(nodes.map, axis) if nodes.map else None for nodes, axis in lines]
            sums.append((SumsOnMesh((rule.bare,)), FixedSum(maps, rule.tables, np.array(rule.cell))))
        return sums

    def _set_up(self, state: FieldOnGrid, grid: PlacedGrid) -> Array:
        """Choose where the sums are made, and return ψ there."""
        space = state.space
        is_on_host = space.xp is np or space.basis.size * self.problem.components <= HOST_LIMIT
        key = (is_on_host, space.basis)
        if key not in self._equations:
            bare = Numbers(np.zeros(0), (), {})
            self._equations = {key: Equation(self.problem, Space(space.basis) if is_on_host else space, 0.0, bare)}
        phases = (grid.phases_along(index) for index in range(len(grid.basis.axes)))
        lines = [(is_on_host, axis, one is None or one.tobytes()) for axis, one in zip(grid.basis.axes, phases)]
        self._place += lines != self._lines
        self._lines = lines
        self._grid = grid
        self._equation = self._equations[key]
        return state.moved_to(self._equation.space)

    def _cached(
        self, key: Hashable, make: Callable[[], Kept], version: Hashable = None, axes: Iterable[int] | None = None
    ) -> Kept:
        """Only the last version is kept. It lasts until the grid changes, or only until some of its axes do."""
        version = (version, self._place if axes is None else tuple(self._lines[axis] for axis in axes if axis >= 0))
        if key not in self._kept or self._kept[key][0] != version:
            self._kept[key] = version, make()
        return self._kept[key][1]

    def _mesh(self, observable: UserObservable, fineness: float) -> Mesh:
        if isinstance(observable, Mean):
            return rules.mesh_of_mean(observable, self._grid, fineness)
        target = rules.basis_of_state(observable, fineness) if observable.state else self._first_state.space.basis
        return Mesh(False, (1.0,) * self.problem.dimension, True, target)

    @property
    def _first_state(self) -> FieldOnGrid:
        assert self.initial is not None
        return self.initial

    def _nodes(self, mesh: Mesh) -> list[Nodes]:
        return self._cached(("nodes", mesh), lambda: mesh.nodes(self._grid))

    def _can_climb(self, observable: UserObservable, rung: int) -> bool:
        fits = partial(self._fits, observable, rung + 1)
        return rung + 1 < _RUNGS and self._cached(("fits", observable.name, rung), fits)

    def _fits(self, observable: UserObservable, rung: int) -> bool:
        mesh = self._mesh(observable, 2**rung * max(_FINENESSES))
        most = max(_MOST_NODES, _MOST_EXPANSION * self._grid.basis.size)
        if isinstance(observable, Overlap):
            return mesh.target is not None and mesh.target.size <= most
        nodes = self._nodes(mesh)
        pairs = zip(observable.factors, self._are_plain(observable))
        can_be_summed = all(is_plain or rules.can_integrate(factor, nodes) for factor, is_plain in pairs)
        return can_be_summed and math.prod(one.axis.size for one in nodes) <= most

    def _are_plain(self, mean: Mean) -> list[bool]:
        def find() -> list[bool]:
            return [rules.is_plain(factor, self._nodes(self._mesh(mean, 1.0))) for factor in mean.factors]

        return self._cached(("plain", mean.name), find, mean.key, mean.axes)

    def _rules(self, observable: UserObservable, aim: Aim) -> list[_Rule]:
        version = (observable.key, self.rungs.setdefault(observable.name, Rung()), aim.error)
        return self._cached(("rules", observable.name, aim.meshes), partial(self._new_rules, observable, aim), version)

    def _new_rules(self, observable: UserObservable, aim: Aim) -> list[_Rule]:
        """Return those of an observable's rung. It steps down from one that a larger grid has put beyond the limits."""
        rung = self.rungs[observable.name].number
        while rung and not self._can_climb(observable, rung - 1):
            rung -= 1
            self.rungs[observable.name] = Rung(rung)
        version = (observable.key, rung, aim.error)
        found = [
            self._cached((observable.name, fineness), partial(self._rule, observable, rung, fineness, aim), version)
            for fineness in sorted(_FINENESSES[: aim.meshes], reverse=True)
        ]
        return list({rule.mesh: rule for rule in found}.values())

    def _rule(self, observable: UserObservable, rung: int, fineness: float, aim: Aim) -> _Rule:
        mesh = self._mesh(observable, 2**rung * fineness)
        if isinstance(observable, Overlap):
            return self._rule_of_overlap(observable, mesh)
        nodes = self._nodes(mesh)
        finest = self._nodes(self._mesh(observable, 2**rung * max(_FINENESSES)))
        are_plain = self._are_plain(observable)
        tables = []
        is_costly = False
        for number, (factor, is_plain) in enumerate(zip(observable.factors, are_plain)):
            is_worth_it = observable.is_linear_in_factors and (rung > 0 or not is_plain)
            is_integrated = is_worth_it and rules.can_integrate(factor, finest)
            error = aim.error if len(factor.axes) > 1 else min(aim.error, _ERROR_ON_A_LINE)
            make = partial(rules.table, factor, nodes, self._equation.space, error * is_integrated)
            version = (factor, rung, error * is_integrated)
            tables.append(self._cached((observable.name, fineness, number), make, version, factor.axes))
            is_costly |= is_integrated and not observable.has_densities
        bare = replace(observable, name="", factors=())
        return _Rule(mesh, bare, tuple(tables), math.prod(one.axis.spacing for one in nodes), all(are_plain), is_costly)

    def _rule_of_overlap(self, overlap: Overlap, mesh: Mesh) -> _Rule:
        target = mesh.target
        assert target is not None
        if overlap.state is None:
            return _Rule(mesh, None, (self._first_state.moved_to(self._equation.space),), target.cell, True)
        on_mesh = overlap.state.on_mesh
        first, *others = (axis.points for axis in target.axes)
        values = self._equation.space.like(target).build(lambda rows: np.array(on_mesh([first[rows], *others])))
        return _Rule(mesh, None, (values,), target.cell, False, is_costly=True)

    def _maps(self, mesh: Mesh) -> list[line_maps.LineMap | Array | None]:
        is_compiled = self._equation.space.xp is not np

        def is_small(nodes: Nodes, axis: Axis) -> bool:
            is_applied_often = len(self._grid.basis.axes) > 1 or nodes.axis.size < 3 * DENSE_LIMIT
            return axis.is_dense and is_applied_often and not nodes.is_one_fft

        maps: list[line_maps.LineMap | Array | None] = []
        for index, (one, axis) in enumerate(zip(self._nodes(mesh), self._grid.basis.axes)):
            key = ("matrix", index, mesh._replace(finenesses=(mesh.finenesses[index],)))
            if one.map and (is_compiled or is_small(one, axis)):
                maps.append(self._cached(key, partial(line_maps.as_matrix, one.map, axis), axes=[index]))
            else:
                maps.append(one.map)
        return maps

    def _window(self, mesh: Mesh) -> list[np.ndarray]:
        inside = self.problem.inside
        if inside is None or mesh.over_wavenumbers or mesh.target:
            return []
        return self._cached(("window", mesh), lambda: rules.basis_of_nodes(self._nodes(mesh)).shares_in(inside))

    def _on_their_rungs(self, observables: Sequence[UserObservable], psi: Array, aim: Aim) -> list[Reading]:
        by_mesh: dict[Mesh, list[tuple[int, _Rule]]] = defaultdict(list)
        of_each = [self._rules(observable, aim) for observable in observables]
        for index, own in enumerate(of_each):
            for rule in own:
                by_mesh[rule.mesh].append((index, rule))
        sums: dict[tuple[int, Mesh], Reading] = {}
        for mesh, users in by_mesh.items():
            maps = self._cached(("maps", mesh), partial(self._maps, mesh))
            program = SumsOnMesh(tuple(rule.bare for _, rule in users))
            found = self._equation.run(program, psi, maps, [rule.tables for _, rule in users], self._window(mesh))[1]
            sums |= {(index, mesh): _reading(rule, *one.tolist()) for (index, rule), one in zip(users, found)}
        return [_compared([sums[index, rule.mesh] for rule in own]) for index, own in enumerate(of_each)]


def _reading(rule: _Rule, first: complex, second: complex) -> Reading:
    norm = abs(second * rule.cell) ** 0.5
    if rule.bare is None:
        return Reading(first * rule.cell / (norm + 1e-300), 0.5, 0.0 if rule.is_plain else 0.5)
    size = norm * rule.bare.integrand.matrix_norm
    return Reading(first * rule.cell, size, 0.0 if rule.is_plain else size)


def _compared(readings: list[Reading]) -> Reading:
    value, size, sharp_size, _ = readings[0]
    spread = max((abs(one.value - other.value) for one, other in combinations(readings, 2)), default=0.0)
    return Reading(value, size, sharp_size, _ERROR_OVER_SPREAD * spread + 1e-14 * size)

"""A user's observable as a sum over nodes: the maps that take ψ there, and the tables that weigh it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.formulas.expressions import PARAMETER_AXIS, substituted
from dgpe.formulas.parser import Formula
from dgpe.formulas.user_functions import black_boxes
from dgpe.grid.core.observe import ObservedWave, observe
from dgpe.grid.discretisation import cubature, line_maps
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.line_maps import LineMap, Nodes
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.model.domain import Domain
from dgpe.model.fine_structure.search import probes_of_formulas
from dgpe.model.results.user_observables import Mean, Overlap

_VISIBLE_CELL = 0.15  # in spacings. A feature that is plain in cells of this size shows at some nodes.
_MOST_STATE_POINTS = (2**13, 2**9, 2**7, 2**5)  # along each axis of a given φ at first, for 1 to 4 axes


class PlacedGrid(NamedTuple):
    """A grid in the laboratory's coordinates, with any phases that ψ has beyond its values. See `Comoving.phases`."""

    basis: Basis
    phases: np.ndarray | None = None

    def phases_along(self, axis: int) -> np.ndarray | None:
        """Return the coefficients (3, components) of one axis, if it has any."""
        return self.phases[..., axis] if self.phases is not None and self.phases[..., axis].any() else None


class Mesh(NamedTuple):
    """Names the nodes along all axes. Observables that have the same share the work of taking ψ there."""

    over_wavenumbers: bool
    finenesses: tuple[float, ...]  # or 0 along an axis that is only summed over
    has_phases: bool = False
    target: Basis | None = None  # the grid of an overlap's φ

    def nodes(self, grid: PlacedGrid) -> list[Nodes]:
        """Make them for a grid."""
        found = []
        for index, (axis, fineness) in enumerate(zip(grid.basis.axes, self.finenesses)):
            phases = grid.phases_along(index) if self.has_phases else None
            if self.target:
                found.append(line_maps.projection(axis, self.target.axes[index], phases))
            elif self.over_wavenumbers and fineness:
                found.append(line_maps.wavenumbers(axis, fineness, phases))
            else:
                found.append(line_maps.positions(axis, fineness or 1, phases if fineness else None))
        return found


def mesh_of_mean(mean: Mean, grid: PlacedGrid, fineness: float) -> Mesh:
    """Choose the mesh of a mean. Only a matrix sees the phases between the components, unless waves are counted."""
    has_own_phases = grid.phases is not None and bool(mean.integrand.matrix) and np.ptp(grid.phases, axis=1).any()
    along_others = fineness if mean.has_densities or has_own_phases else 0.0
    finenesses = tuple(fineness if axis in mean.axes else along_others for axis in range(len(grid.basis.axes)))
    return Mesh(mean.over_wavenumbers, finenesses, bool(has_own_phases or mean.over_wavenumbers))


def basis_of_state(overlap: Overlap, fineness: float) -> Basis:
    """Choose a grid for a φ that is given. It is periodic, so that φ need not vanish at its ends."""
    assert overlap.state is not None
    box = overlap.state.box
    sizes = fineness * np.minimum(box.lengths / overlap.state.spacings, _MOST_STATE_POINTS[box.dimension - 1])
    return Basis(replace(box, periodic=np.ones(box.dimension, bool)), [good_size(size, True) for size in sizes])


def basis_of_nodes(nodes: Sequence[Nodes]) -> Basis:
    """Return the grid whose points these are."""
    axes = [one.axis for one in nodes]
    lower, lengths, periodic = np.array([(axis.lower, axis.length, axis.periodic) for axis in axes]).T
    return Basis(Domain(lower, lower + lengths, periodic > 0), [axis.size for axis in axes])


def _on_own_axes(factor: Formula) -> tuple[Formula, list[int]]:
    """Return a factor with the axes that it depends on numbered anew, and those axes."""
    axes = sorted(factor.axes - {PARAMETER_AXIS})
    renumbered = [("axis", axes.index(axis)) if axis in axes else None for axis in range(max(axes, default=0) + 1)]
    return Formula(substituted(factor.tree, renumbered)), axes


def is_plain(factor: Formula, nodes: Sequence[Nodes]) -> bool:
    """Tell whether a factor surely has no edge, and nothing that lies between the nodes."""
    function, axes = _on_own_axes(factor)
    own = [nodes[axis] for axis in axes]
    if all(one.is_discrete for one in own):
        return True
    if black_boxes(function.tree):
        return False
    lower = np.array([one.axis.lower for one in own])
    upper = lower + [one.axis.length for one in own]
    fewest_cells = min(one.axis.cells for one in own)
    halvings = max(1, math.ceil(math.log2(fewest_cells / _VISIBLE_CELL / 6)))  # which end below that size
    return bool(probes_of_formulas([function.tree], lower, upper, halvings).sizes.min() * fewest_cells > _VISIBLE_CELL)


def can_integrate(factor: Formula, nodes: Sequence[Nodes]) -> bool:
    """Tell whether the cubature of a factor is within the limit on its work."""
    own = [nodes[axis] for axis in _on_own_axes(factor)[1]]
    return not all(one.is_discrete for one in own) and cubature.values_needed(own) <= cubature.MOST_VALUES


def table(factor: Formula, nodes: Sequence[Nodes], space: Space, error: float) -> Array:
    """Return a factor's weights to a relative error, or for 0 its values. Along other axes it has one entry."""
    function, axes = _on_own_axes(factor)
    shape = [1, *(one.axis.size if axis in axes else 1 for axis, one in enumerate(nodes))]
    weights = cubature.weights(function, [nodes[axis] for axis in axes], error).reshape(shape) if error else None

    def on_rows(rows: slice) -> np.ndarray:
        if weights is not None:
            return weights[:, rows]
        lines = [one.points[rows if axis == 0 else slice(None)] for axis, one in enumerate(nodes)]
        with np.errstate(all="ignore"):
            values = np.asarray(factor.at(np, list(np.ix_(*lines))) + np.zeros((1,) * len(shape)))
        return np.nan_to_num(values, nan=0, posinf=0, neginf=0) if axes else values

    return space.like(basis_of_nodes(nodes)).build(on_rows) if 0 in axes else on_rows(slice(None))


def _sums_of_mean(mean: Mean, tables: Sequence[Array], window: Sequence[Array], wave: ObservedWave) -> Array:
    """The observable that has Σ f ψ̄Mψ and Σ f²ρ."""
    xp = wave.xp
    integrand = mean.integrand
    weight = integrand.weight(xp, wave.density, tables) if mean.has_densities else tables[0]
    forms = [integrand.form(wave.psi), wave.total] if integrand.matrix else [wave.total]
    if window:
        forms = [form * wave.space.product_of(window) for form in forms]
    if summed := tuple(axis for axis in range(1, weight.ndim) if weight.shape[axis] < wave.psi.shape[axis]):
        forms = [form.sum(axis=summed, keepdims=True) for form in forms]
    return xp.asarray([xp.vdot(weight, forms[0]), xp.vdot(weight, weight * forms[-1])])


def _sums_of_overlap(tables: Sequence[Array], wave: ObservedWave) -> Array:
    """The observable that has Σ φ̄ψ and Σ|φ|²."""
    return wave.xp.asarray([wave.xp.vdot(tables[0], wave.psi), wave.xp.vdot(tables[0], tables[0])])


@dataclass(frozen=True)
class SumsOnMesh:
    """The program of the observables that share a mesh. Those that it has are bare of their factors, or None."""

    means: tuple[Mean | None, ...]  # None stands for an overlap

    def __call__(
        self,
        equation: Equation,
        psi: Array,
        maps: Sequence[LineMap | Array | None],
        tables: Sequence[Sequence[Array]],
        window: Sequence[Array],
    ) -> tuple[None, list[Array]]:
        """A `window` has a factor for the nodes of each axis, which leaves out those beyond an open box."""
        space = equation.space
        if maps[0] is not None:
            psi = space.untransposed(line_maps.mapped(space.xp, maps[0], space.transposed(psi), 1))
        for along, line_map in enumerate(maps[1:], 2):
            if line_map is not None:
                psi = line_maps.mapped(space.xp, line_map, psi, along)
        observables = [
            partial(_sums_of_mean, mean, own, window) if mean else partial(_sums_of_overlap, own)
            for mean, own in zip(self.means, tables)
        ]
        with np.errstate(all="ignore"):
            return None, observe(equation, psi, observables)

"""The points at which a state is exported: a rectangular mesh through the box, or through a slice of it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from dgpe.errors import InputError, suggestion
from dgpe.limits import MAX_EXPORT_POINTS
from dgpe.model.domain import Domain, axis_names, axis_numbers
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.states import StoredState
from dgpe.views.slices import on_slice

Counts = int | Sequence[int] | None
Axes = str | Sequence[str] | None

_DEFAULT_POINTS = {1: 1024, 2: 256, 3: 64}


class Mesh(NamedTuple):
    """Along each axis that it spans, the points run from the lower bound, and stop one spacing short of the upper."""

    spanned: list[int]
    lines: list[np.ndarray]  # the coordinates along each of those axes
    through: np.ndarray  # a point of the mesh's plane or line, which gives the other coordinates

    @classmethod
    def of(
        cls, run: OpenedRun, domain: Domain, points: Counts, axes: Axes, at: Mapping[str, float], length: float = 1.0
    ) -> "Mesh":
        """Read the user's choice. `length` is the solver's unit in that of `at`. Other axes cut the cloud's centre."""
        fixed = _fixed(at, domain, length)
        spanned = _spanned_axes(axes, fixed, domain)
        counts = _counts(points, len(spanned))
        lines = [np.linspace(domain.lower[a], domain.upper[a], n, endpoint=False) for a, n in zip(spanned, counts)]
        through = run._state.center.copy()
        through[list(fixed)] = list(fixed.values())
        return cls(spanned, lines, through)

    @property
    def names(self) -> list[str]:
        """Those of the axes that are spanned."""
        return [axis_names(len(self.through))[axis] for axis in self.spanned]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each."""
        return tuple(map(len, self.lines))

    def psi(self, run: OpenedRun) -> np.ndarray:
        """Evaluate a run's last state, to an array (components, *shape)."""
        return self.values(run._state)

    def values(self, function: StoredState) -> np.ndarray:
        """Evaluate a frame, a level or half a mode in the same way."""
        return on_slice(function, self.through, self.spanned, self.lines)

    def mode_shapes(self, run: OpenedRun) -> dict[str, np.ndarray]:
        """Return u and v, each of shape (modes, components, *shape), if the run has modes."""
        self.check_room(2 * len(run.modes), f"{len(run.modes)} modes")
        halves = enumerate("uv" if run.modes else "")
        return {name: np.array([self.values(mode._shape(half)) for mode in run.modes]) for half, name in halves}

    def mean_density(self, run: OpenedRun) -> dict[str, np.ndarray]:
        """Return that of an ensemble's last states and its error, by their names in an export."""
        if run._ensemble is None:
            return {}
        means = run._ensemble.mean_of(lambda state: (np.abs(self.values(state)) ** 2).sum(axis=0))
        return {"mean_density": means.values, "mean_density_error": means.errors}

    def level_states(self, run: OpenedRun) -> np.ndarray:
        """Return ψ of each level, of shape (levels, components, *shape)."""
        self.check_room(len(run.states), f"{len(run.states)} levels")
        return np.array([self.values(state._state) for state in run.states])

    def warn_of_narrow_frames(self, run: OpenedRun) -> None:
        """Warn if a motion's cloud is at some time so small, beside its whole way, that the points miss its shape."""
        for name, line in zip(self.names, self.lines):
            size = np.fmin.reduce(run.history.get(f"rms_size_{name}", []), initial=np.inf)
            if line[1] - line[0] > size:
                warnings.warn(
                    f"The {len(line)} points along {name} are further apart than the cloud is wide in some frames. Ask "
                    f"for {len(line) * (line[1] - line[0]) / size * 2:.0f} or more, or evaluate each frame's own psi.",
                    stacklevel=2,
                )
                return

    def check_room(self, fields: int, what: str) -> None:
        """Refuse to hold so many fields at once, if they are too large."""
        if fields * math.prod(self.shape) > MAX_EXPORT_POINTS:
            raise InputError(f"With {what}, that is too many points. Ask for fewer points, or take a slice.")


def components_last(psi: np.ndarray, axis: int = 0) -> np.ndarray:
    """Move the axis of the components to the end, or drop it if there is only one."""
    return psi.squeeze(axis) if psi.shape[axis] == 1 else np.moveaxis(psi, axis, -1)


def _spanned_axes(axes: Axes, fixed: dict[int, float], domain: Domain) -> list[int]:
    """By default they are all that are not fixed or, if those are more than three, the first two."""
    free = [axis for axis in range(domain.dimension) if axis not in fixed]
    names = axes.split(",") if isinstance(axes, str) else axes
    chosen = [_axis(name, domain) for name in names] if axes and names else free[: 3 if len(free) <= 3 else 2]
    if not 1 <= len(set(chosen)) == len(chosen) <= 3 or set(chosen) & set(fixed):
        raise InputError("`axes` needs one to three different axes, none of which is fixed by `at`.")
    return chosen


def _axis(name: str, domain: Domain) -> int:
    names = axis_numbers(domain.dimension)
    name = str(name).strip()
    if name not in names:
        raise InputError(f"This run has no axis '{name}'. {suggestion(name, axis_names(domain.dimension))}")
    return names[name]


def _fixed(at: Mapping[str, float], domain: Domain, length: float) -> dict[int, float]:
    fixed: dict[int, float] = {}
    for name, place in at.items():
        axis = _axis(name, domain)
        lower = length * domain.lower[axis]
        upper = length * domain.upper[axis]
        if not isinstance(place, int | float | np.number) or not lower <= place <= upper:
            raise InputError(f"No slice can be cut at {name} = {place}: that axis runs from {lower:g} to {upper:g}.")
        fixed[axis] = float(place) / length
    return fixed


def _counts(points: Counts, axes: int) -> list[int]:
    given = np.ravel(np.array(_DEFAULT_POINTS[axes] if points is None else points, object)).tolist()
    if len(given) not in (1, axes) or not all(isinstance(count, Integral) and int(count) >= 2 for count in given):
        raise InputError(f"points = {points}: give one whole number of at least 2, or one for each of the {axes} axes.")
    counts = [int(count) for count in given] * (axes // len(given))
    if math.prod(counts) > MAX_EXPORT_POINTS:
        raise InputError(f"points = {points} makes {math.prod(counts)} points; the limit is {MAX_EXPORT_POINTS}.")
    return counts

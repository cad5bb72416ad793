"""What is seen of each frame of a motion: the window, the plane, and the density and the phase there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgpe.grid.ground_state.stored import GridState
from dgpe.model.results.vortices import signed_vortices
from dgpe.runs.results.opened import OpenedRun
from dgpe.runs.results.parts import Frame
from dgpe.units.quantities import time_unit_for

_POINTS = {1: 600, 2: 200, 3: 96}  # along each axis
_FRAMES_FOR_A_WINDOW = 12
_VISIBLE = 2e-3  # of the peak of the density along an axis, down to which the window reaches
_LONGEST_WAY = 8  # that a window shows, over the greatest length of the cloud
_STEADY_PEAK = 2.5  # the ratio of peaks, up to which all frames share a colour scale
_FAINT = 1e-4  # of the peak density: a component below it has no vortices
_MOST_TURN = 1.5  # of the phase from one point of a picture to the next


class Picture(NamedTuple):
    """One frame, in the units in which it is shown."""

    lines: list[np.ndarray]  # the coordinates along each axis of the plane
    densities: np.ndarray  # (components, …)
    psi: np.ndarray  # likewise, in 1D and 2D, in any unit
    vortices: list[np.ndarray]  # for each component in 2D: x, y and the charge of each, in an array (3, n)


def evenly(frames: Sequence[Frame], most: int) -> list[Frame]:
    """Pick at most so many, with the first and the last."""
    return [frames[index] for index in np.unique(np.linspace(0, len(frames) - 1, most).round().astype(int))]


def _extent(state: GridState) -> np.ndarray:
    """Return the bounds (2, d) of what is visible of a cloud."""
    marginals = (np.moveaxis(state.cell_shares, index, 0) for index in range(state.domain.dimension))
    along = (shares.reshape(len(shares), -1).sum(axis=1) for shares in marginals)
    return np.transpose(
        [axis.points[one >= _VISIBLE * one.max()][[0, -1]] for axis, one in zip(state.basis.axes, along)]
    )


class Camera:
    """Looks at all frames of a run through one window, or follows a cloud that travels far.

    A cloud in 3D is summed along the axis that shows least.
    """

    def __init__(self, solution: OpenedRun, time_unit: tuple[str, float] | None = None) -> None:
        self.solution = solution
        self.dimension = solution._state.domain.dimension
        self.components = solution._state.components
        self._box = solution._whole_box
        self.length = solution.laboratory.get("length_unit_um", 1.0)
        history = solution.history
        self.times = history["time"]
        self._time_unit = ""
        self.time_label = "t"
        if np.isfinite(history.get("time_ms", np.nan)).all():
            name, seconds = time_unit or time_unit_for(1e-3 * history["time_ms"][-1] or 1)
            self.times = history["time_ms"] * 1e-3 / seconds
            self._time_unit = f" {name}"
            self.time_label = f"t ({name})"
        self.length_unit = " (µm)" if solution.laboratory else ""
        self.plane = list(range(self.dimension))
        if self.dimension == 3:
            spans = {name: np.ptp(np.nan_to_num(column)) for name, column in history.items()}
            moves = [spans.get(f"center_{x}", 0) + spans.get(f"rms_size_{x}", 0) for x in "xyz"]
            others = [np.delete(moves, axis) for axis in range(3)]
            del self.plane[int(np.argmax([two.sum() + 2 * np.ptp(two) + 1e-3 * i for i, two in enumerate(others)]))]

    @cached_property
    def _extents(self) -> np.ndarray:
        return np.array([_extent(frame._state) for frame in evenly(self.solution.frames, _FRAMES_FOR_A_WINDOW)])

    @property
    def is_following(self) -> np.ndarray:
        """Whether the window moves along each axis."""
        return np.ptp(self._extents, axis=(0, 1)) > _LONGEST_WAY * np.ptp(self._extents, axis=1).max(axis=0)

    @cached_property
    def hides_flow(self) -> bool:
        """Whether the phase of a cloud that falls or expands turns too quickly to be shown, and so is taken out."""
        for frame in evenly(self.solution.frames, _FRAMES_FOR_A_WINDOW):
            state = frame._state
            window = self._window(state)
            if state.phases is not None:
                slopes = np.abs(state.phases[1] + 2 * state.phases[2] * window[:, None]).max(axis=(0, 1))
                if (slopes * np.ptp(window, axis=0) / _POINTS[self.dimension]).max() > _MOST_TURN:
                    return True
        return False

    def _window(self, state: GridState, may_follow: bool = True) -> np.ndarray:
        common = np.array([self._extents[:, 0].min(axis=0), self._extents[:, 1].max(axis=0)])
        followed = _extent(state).mean(axis=0) + np.outer([-0.5, 0.5], np.ptp(self._extents, axis=1).max(axis=0))
        lower, upper = np.where(self.is_following & may_follow, followed, common)
        return np.clip([1.08 * lower - 0.08 * upper, 1.08 * upper - 0.08 * lower], self._box.lower, self._box.upper)

    def picture(self, frame: Frame, may_follow: bool = True) -> Picture:
        """Look at a frame. Unless it `may_follow`, the window shows the cloud's whole way."""
        state = frame._state
        lines, psi, densities = self._seen(state, may_follow)
        vortices = [self._vortices(one, lines, np.abs(psi).max() ** 2) for one in psi] if self.dimension == 2 else []
        return Picture([lines[axis] * self.length for axis in self.plane], densities, psi, vortices)

    def densities(self, state: GridState) -> np.ndarray:
        """Return those that a picture of a state has, in the window that shows the cloud's whole way."""
        return self._seen(state, may_follow=False)[2]

    def _seen(self, state: GridState, may_follow: bool) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        lines = [np.linspace(start, end, _POINTS[self.dimension]) for start, end in self._window(state, may_follow).T]
        summed = tuple(set(range(self.dimension)) - set(self.plane))
        for axis in summed:
            lines[axis] = state.basis.axes[axis].points
        psi = (replace(state, phases=None) if self.dimension != 2 or self.hides_flow else state).on_mesh(lines)
        densities = (np.abs(psi) ** 2).sum(axis=tuple(axis + 1 for axis in summed))
        weight = state.basis.spacings[list(summed)].prod() / self.length ** len(self.plane)
        return lines, psi, weight * densities

    def _vortices(self, psi: np.ndarray, lines: list[np.ndarray], peak: float) -> np.ndarray:
        if np.abs(psi).max() ** 2 <= _FAINT * peak:
            return np.zeros((3, 0))
        charges = signed_vortices(psi[None], lines)[0]
        cells = np.nonzero(charges)
        places = [self.length * (line[index] + line[index + 1]) / 2 for line, index in zip(lines, cells)]
        return np.array([*places, charges[cells]])

    def peak(self, frames: Sequence[Frame]) -> float | None:
        """Return the top of a scale that suits these frames, or None if each needs its own."""
        peaks = [self.picture(frame).densities.max() for frame in frames]
        return max(peaks) if self.dimension == 1 or max(peaks) < _STEADY_PEAK * min(peaks) else None

    def time_of(self, frame: Frame) -> str:
        """Give the time of a frame, for a title."""
        return f"t = {self.times[self.solution.frames.index(frame)]:.3g}{self._time_unit}"

    def density_label(self, component: int | None = None) -> str:
        """Say what the densities of a picture are."""
        summed = [name for axis, name in enumerate("xyz"[: self.dimension]) if axis not in self.plane]
        name = f"column density along {summed[0]}" if summed else "density"
        unit = f" (µm{'⁻¹' if self.dimension == 1 else '⁻²'})" if self.solution.laboratory else ""
        return name + unit + (f", component {component}" if component is not None and self.components > 1 else "")

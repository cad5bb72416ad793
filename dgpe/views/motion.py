"""The pictures of a motion: its curves with a strip of frames, and a film."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from dgpe.errors import InputError
from dgpe.grid.ground_state.stored import GridState
from dgpe.runs.results.opened import Frame, OpenedRun
from dgpe.store.directory import atomic_file
from dgpe.units.quantities import time_unit_for
from dgpe.views.figures import style

_STRIP_FRAMES = 6
_MOST_FILM_FRAMES = 240
_FILM_SECONDS = 6
_POINTS = {1: 600, 2: 200, 3: 96}  # along each axis
_VISIBLE = 2e-3  # of the peak of the density along an axis, down to which the window reaches
_LONGEST_WAY = 8  # that a window shows, over the greatest length of the cloud
_STEADY_PEAK = 2.5  # the ratio of peaks, up to which all frames share a colour scale


def _evenly(frames: Sequence[Frame], most: int) -> list[Frame]:
    return [frames[index] for index in np.unique(np.linspace(0, len(frames) - 1, most).round().astype(int))]


def _extent(state: GridState) -> np.ndarray:
    """Return the bounds (2, d) of what is visible of a cloud."""
    marginals = (np.moveaxis(state.cell_shares, index, 0) for index in range(state.domain.dimension))
    along = (shares.reshape(len(shares), -1).sum(axis=1) for shares in marginals)
    return np.transpose(
        [axis.points[one > _VISIBLE * one.max()][[0, -1]] for axis, one in zip(state.basis.axes, along)]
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
        return np.array([_extent(frame._state) for frame in _evenly(self.solution.frames, 2 * _STRIP_FRAMES)])

    @property
    def is_following(self) -> np.ndarray:
        """Whether the window moves along each axis."""
        return np.ptp(self._extents, axis=(0, 1)) > _LONGEST_WAY * np.ptp(self._extents, axis=1).max(axis=0)

    def picture(self, frame: Frame) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the coordinates of the plane, and the density (components, …) there, in the picture's units."""
        state = frame._state
        own = _extent(state)
        common = np.array([self._extents[:, 0].min(axis=0), self._extents[:, 1].max(axis=0)])
        followed = own.mean(axis=0) + np.outer([-0.5, 0.5], np.ptp(self._extents, axis=1).max(axis=0))
        lower, upper = np.where(self.is_following, followed, common)
        bounds = np.clip([1.08 * lower - 0.08 * upper, 1.08 * upper - 0.08 * lower], self._box.lower, self._box.upper)
        lines = [np.linspace(start, end, _POINTS[self.dimension]) for start, end in bounds.T]
        summed = tuple(set(range(self.dimension)) - set(self.plane))
        for axis in summed:
            lines[axis] = state.basis.axes[axis].points
        densities = (np.abs(state.on_mesh(lines)) ** 2).sum(axis=tuple(axis + 1 for axis in summed))
        weight = state.basis.spacings[list(summed)].prod() / self.length ** len(self.plane)
        return [lines[axis] * self.length for axis in self.plane], weight * densities

    def peak(self, frames: Sequence[Frame]) -> float | None:
        """Return the top of a scale that suits these frames, or None if each needs its own."""
        peaks = [self.picture(frame)[1].max() for frame in frames]
        return max(peaks) if self.dimension == 1 or max(peaks) < _STEADY_PEAK * min(peaks) else None

    @property
    def panels(self) -> int:
        """The number of those that a frame takes."""
        return 1 if self.dimension == 1 else self.components

    def draw(self, frame: Frame, all_axes: Sequence[Axes], peak: float | None) -> Callable[[Frame], None]:
        """Draw a frame into its panels. Return the function that puts another in its place."""
        labels = ["xyz"[axis] + self.length_unit for axis in self.plane]
        places, picture = self.picture(frame)
        if self.dimension == 1:
            curves = all_axes[0].plot(places[0], picture.T)
            all_axes[0].set(xlabel=labels[0], ylabel="|ψ|²", ylim=(0, 1.05 * (peak or picture.max())))
        else:
            aspect = "equal" if np.ptp(places, axis=1).max() < 4 * np.ptp(places, axis=1).min() else "auto"
            images = [axes.imshow([[0]], "magma", origin="lower", aspect=aspect) for axes in all_axes]  # type: ignore[arg-type]
            for axes in all_axes:
                axes.set(xlabel=labels[0], ylabel=labels[1])

        def show(other: Frame) -> None:
            lines, densities = self.picture(other)
            ends = [end for line in lines for end in line[[0, -1]]]
            for component, density in enumerate(densities):
                if self.dimension == 1:
                    curves[component].set_data(lines[0], density)
                    all_axes[0].set_xlim(*ends)
                else:
                    images[component].set(data=density.T, extent=ends, clim=(0, peak or densities.max()))
            time = self.times[self.solution.frames.index(other)]
            for component, axes in enumerate(all_axes):
                axes.set_title(f"t = {time:.3g}{self._time_unit}" + (f", component {component}" * (self.panels > 1)))

        show(frame)
        return show


def _curves(camera: Camera) -> dict[str, list[str]]:
    """Choose the columns of the history for each panel, by its label."""
    axes = "xyz"[: camera.dimension]
    curves = {
        "energy (Hz)" if camera.solution.laboratory else "energy": ["energy"],
        f"rms size{camera.length_unit}": [f"rms_size_{axis}" for axis in axes],
        f"centre of mass{camera.length_unit}": [f"center_{axis}" for axis in axes],
    }
    if camera.components > 1:
        curves["population"] = [f"population_{component}" for component in range(camera.components)]
    if camera.dimension > 1:
        curves |= {"angular momentum": ["angular_momentum"], "vortices": ["vortices"]}
    return curves | {"error of the density, over its peak": ["density_error"]}


def _draw_curve(axes: Axes, cameras: Sequence[Camera], label: str, columns: list[str]) -> None:
    for camera, dashes in zip(cameras, ["-", "--", ":", "-."] * len(cameras)):
        history = camera.solution.history
        factor = camera.length if "µm" in label else 1.0
        if "Hz" in label:
            factor = camera.solution.laboratory.get("energy_unit_hz", 1.0)
        for index, column in enumerate(column for column in columns if column in history):
            name = column.rpartition("_")[2] if camera is cameras[0] else None
            axes.plot(camera.times, factor * history[column], dashes, color=f"C{index}", label=name)
    axes.set(xlabel=cameras[0].time_label, ylabel=label)
    if columns == ["density_error"]:
        axes.set_yscale("log", nonpositive="mask")
    elif columns == ["vortices"]:
        axes.set_ylim(-0.2, max(1.2, axes.get_ylim()[1]))
        axes.locator_params(axis="y", integer=True)
    else:  # what is constant should look so, and not show its round-off
        low, high = axes.get_ylim()
        least = 0.01 * max(abs(low), abs(high), 1)
        axes.set_ylim(min(low, (low + high) / 2 - least), max(high, (low + high) / 2 + least))
    if len(columns) > 1:
        axes.legend()


def draw_motion(figure: Figure, solutions: Sequence[OpenedRun], title: str) -> None:
    """Fill a figure with a strip of the first run's frames, and the curves of all, and set its height to fit them."""
    milliseconds = max(solution.history.get("time_ms", [0])[-1] for solution in solutions)
    cameras = [Camera(solution, time_unit_for(1e-3 * milliseconds or 1)) for solution in solutions]
    camera = cameras[0]
    if any(other.dimension != camera.dimension for other in cameras):
        raise InputError("These runs differ in dimension. Plot them one at a time.")
    curves = _curves(camera)
    rows = -(-len(curves) // 4) if len(curves) != 6 else 2
    figure.set_figheight(0.4 + 2.1 * camera.panels + 2.6 * rows)
    parts = figure.add_gridspec(2, 1, height_ratios=[2.1 * camera.panels, 2.6 * rows])
    upper = figure.add_subfigure(parts[0])
    lower = figure.add_subfigure(parts[1])
    frames = _evenly(camera.solution.frames, _STRIP_FRAMES)
    peak = camera.peak(frames)
    moves = [*camera.is_following[camera.plane], False]
    strip = upper.subplots(camera.panels, len(frames), sharex=not moves[0], sharey=not moves[1], squeeze=False)
    for frame, column in zip(frames, strip.T):
        camera.draw(frame, list(column), peak)
    for axes in strip.flat:
        axes.label_outer()
        if moves[1]:
            axes.tick_params(labelleft=True)
    places = lower.add_gridspec(rows, -(-len(curves) // rows))
    for index, (label, columns) in enumerate(curves.items()):
        _draw_curve(lower.add_subplot(places[index]), cameras, label, columns)
    scale = "" if peak else ";  each frame has its own colour scale"
    figure.suptitle(f"{title}:  {camera.solution._result.status_text}{scale}")


def write_film(solution: OpenedRun, out: Path) -> None:
    """Write the frames as an animated GIF."""
    if not solution.frames:
        raise InputError(f"{out}: a film needs the frames of a motion, and this run has none. See `dgpe evolve`.")
    camera = Camera(solution)
    frames = _evenly(solution.frames, _MOST_FILM_FRAMES)
    images = []
    with style():
        figure = Figure(figsize=(0.6 + 4 * camera.panels, 4), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        all_axes = figure.subplots(1, camera.panels, squeeze=False)[0]
        show = camera.draw(frames[0], list(all_axes), camera.peak(_evenly(frames, 4 * _STRIP_FRAMES)))
        for frame in frames:
            show(frame)
            canvas.draw()
            figure.set_layout_engine("none")  # so that the axes keep their place
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize())
    milliseconds = int(np.clip(1000 * _FILM_SECONDS / len(frames), 40, 400))
    with atomic_file(out) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=milliseconds, loop=0)

"""The pictures of a motion: its curves with a strip of frames, and a film."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from dgpe.errors import InputError
from dgpe.runs.results.opened import OpenedRun
from dgpe.store.directory import atomic_file
from dgpe.units.quantities import time_unit_for
from dgpe.views.camera import Camera, evenly
from dgpe.views.figures import literal, style
from dgpe.views.frame_panels import VORTEX_LEGEND, FramePanels, draw_map, panels_per_frame
from dgpe.views.mean_panels import BAND_LEGEND, BAND_OPACITY, draw_shot_and_mean

_STRIP_FRAMES = 6
_MOST_FILM_FRAMES = 240
_FILM_SECONDS = 6
_MOST_COLUMNS = 4
_FLAT = 30  # times the density's error, by which a curve must change to be drawn
_KEPT_NORM = 1e-6
_INCHES = {"strip": 1.9, "map": 2.8, "curves": 2.5}  # of the height of a row


class _Curve(NamedTuple):
    """A panel with some columns of the history."""

    label: str
    columns: list[str]
    size: float | None = None  # against which its changes count, or None if it is always drawn
    unit: str = ""  # of the laboratory, that it is converted to

    def factor(self, camera: Camera) -> float:
        """Return what takes its columns to its unit."""
        return {"µm": camera.length, "Hz": camera.solution.laboratory.get("energy_unit_hz", 1.0)}.get(self.unit, 1.0)

    @property
    def title(self) -> str:
        """Its label, with the unit."""
        return literal(self.label) + (f" ({self.unit})" if self.unit else "")


def _curves(camera: Camera) -> list[_Curve]:
    """List the user's observables, and then the main ones of the built-in columns."""
    history = camera.solution.history
    axes = "xyz"[: camera.dimension]
    micrometres, hertz = ("µm", "Hz") if camera.solution.laboratory else ("", "")
    sizes = [f"rms_size_{axis}" for axis in axes]
    size = np.nanmax([history.get(name, [1.0]) for name in sizes])
    curves = [_Curve(name, [name]) for name in _observed_columns(camera.solution)]
    if "norm" in history and (np.abs(history["norm"] - 1) > _KEPT_NORM).any():
        curves.append(_Curve("norm", ["norm"], 1))
    curves += [
        _Curve("energy", ["energy"], np.nanmax(np.abs(history.get("energy", [1.0]))), hertz),
        _Curve("rms size", sizes, size, micrometres),
        _Curve("centre of mass", [f"center_{axis}" for axis in axes], size, micrometres),
    ]
    if camera.components > 1:
        curves.append(_Curve("population", [f"population_{component}" for component in range(camera.components)], 1))
    if camera.dimension > 1:
        curves += [_Curve("angular momentum", ["angular_momentum"], 1), _Curve("vortices", ["vortices"], 0)]
    return [*curves, _Curve("density error / peak", ["density_error"])] if "density_error" in history else curves


def _observed_columns(solution: OpenedRun) -> list[str]:
    names = solution._contents.manifest["settings"].get("observables", {})
    return [column for name in names for column in (name, f"{name}_phase") if column in solution.history]


def _constant_values(curve: _Curve, cameras: Sequence[Camera]) -> list[float]:
    """Return the value of each column if it is the same at all times and in all runs, and else nothing."""
    histories = [camera.solution.history for camera in cameras]
    if curve.size is None or not all(name in history for history in histories for name in curve.columns):
        return []
    errors = [np.fmax.reduce(history.get("density_error", [0])) for history in histories]
    noise = min(_FLAT * max(errors) + 1e-9, 0.01) * curve.size
    columns = [np.concatenate([history[name] for history in histories]) for name in curve.columns]
    if any(np.nanmax(column) - np.nanmin(column) > noise for column in columns):
        return []
    return [curve.factor(cameras[0]) * column[-1] if abs(column[-1]) > noise else 0.0 for column in columns]


def _draw_curve(axes: Axes, cameras: Sequence[Camera], curve: _Curve) -> None:
    for camera, dashes in zip(cameras, ["-", "--", ":", "-."] * len(cameras)):
        history = camera.solution.history
        for index, column in enumerate(column for column in curve.columns if column in history):
            name = column.rpartition("_")[2] if camera is cameras[0] else None
            axes.plot(camera.times, curve.factor(camera) * history[column], dashes, color=f"C{index}", label=name)
            if (error := history.get(f"{column}_error")) is not None:
                low, high = (curve.factor(camera) * (history[column] + side * error) for side in (-1, 1))
                axes.fill_between(camera.times, low, high, color=f"C{index}", alpha=BAND_OPACITY, linewidth=0)
    axes.set(xlabel=cameras[0].time_label, ylabel=curve.title)
    axes.ticklabel_format(axis="y", useOffset=False)
    if curve.columns == ["density_error"]:
        axes.set_yscale("log", nonpositive="mask")
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(min(low, high - 1)), 10 ** np.ceil(high))
    elif curve.columns == ["vortices"]:
        axes.set_ylim(-0.2, max(1.2, axes.get_ylim()[1]))
        axes.locator_params(axis="y", integer=True)
    elif curve.size is None:  # an observable that is constant should look so, and not show its round-off
        low, high = axes.get_ylim()
        least = 1e-4 * max(abs(low), abs(high), 1e-4)
        axes.set_ylim(min(low, (low + high) / 2 - least), max(high, (low + high) / 2 + least))
    if len(curve.columns) > 1:
        axes.legend()


def _draw_strip(figure: SubFigure, camera: Camera) -> bool:
    """Draw a few frames side by side. Tell whether any has vortices."""
    frames = evenly(camera.solution.frames, _STRIP_FRAMES)
    peak = camera.peak(frames)
    moves = [*camera.is_following[camera.plane], False]
    rows = panels_per_frame(camera)
    strip = figure.subplots(rows, len(frames), sharex=not moves[0] or "col", sharey=not moves[1], squeeze=False)
    columns = [FramePanels(camera, list(column), peak) for column in strip.T]
    for panels, frame in zip(columns, frames):
        panels.show(frame)
    for row, all_axes in enumerate(strip if camera.dimension > 1 else []):
        columns[0].add_colour_bar(figure, row, all_axes)
    for axes in strip.flat:
        axes.label_outer()
        if moves[1]:
            axes.tick_params(labelleft=True)
    return any(panels.has_marked_vortices for panels in columns)


def draw_motion(figure: Figure, solutions: Sequence[OpenedRun], title: str) -> None:
    """Fill a figure with the first run's frames, and the curves of all, and set its height to fit them.

    A built-in curve that stays flat is not drawn, and its value goes into the title.
    """
    milliseconds = max(solution.history.get("time_ms", [0])[-1] for solution in solutions)
    cameras = [Camera(solution, time_unit_for(1e-3 * milliseconds or 1)) for solution in solutions]
    camera = cameras[0]
    if any(other.dimension != camera.dimension for other in cameras):
        raise InputError("These runs differ in dimension. Plot them one at a time.")
    constants = [(curve, _constant_values(curve, cameras)) for curve in _curves(camera)]
    curves = [curve for curve, values in constants if not values]
    rows = -(-len(curves) // _MOST_COLUMNS)
    heights = {"strip": 0.5 + _INCHES["strip"] * panels_per_frame(camera), "curves": _INCHES["curves"] * rows}
    if camera.dimension == 1 and len(camera.solution.frames) > 2:
        heights = {"map": _INCHES["map"]} | heights
    if has_mean := camera.solution._ensemble is not None:
        heights = {"mean": _INCHES["map"]} | heights
    figure.set_figheight(0.5 + sum(heights.values()))
    layout = figure.add_gridspec(len(heights), 1, height_ratios=list(heights.values()))
    parts = {name: figure.add_subfigure(layout[index]) for index, name in enumerate(heights)}
    has_vortices = _draw_strip(parts["strip"], camera)
    if "map" in parts:
        draw_map(parts["map"], camera)
    if has_mean:
        draw_shot_and_mean(parts["mean"], camera)
    places = parts["curves"].add_gridspec(rows, -(-len(curves) // rows))
    for index, curve in enumerate(curves):
        _draw_curve(parts["curves"].add_subplot(places[index]), cameras, curve)
    steady = [f"{curve.title} {', '.join(f'{one:.5g}' for one in values)}" for curve, values in constants if values]
    lines = [f"{title}:  {camera.solution._result.status_text}" + f";  {VORTEX_LEGEND}" * has_vortices]
    lines += [f"frames are of one trajectory; {BAND_LEGEND}"] * has_mean
    figure.suptitle("\n".join(lines + textwrap.wrap(f"constant:  {';  '.join(steady)}" if steady else "", 130)))


def write_film(solution: OpenedRun, out: Path) -> None:
    """Write the frames as an animated GIF."""
    if not solution.frames:
        raise InputError(f"{out}: a film needs the frames of a motion, and this run has none. See `dgpe evolve`.")
    camera = Camera(solution)
    frames = evenly(solution.frames, _MOST_FILM_FRAMES)
    count = panels_per_frame(camera)
    rows = 2 if camera.dimension == 2 and camera.components > 1 else 1
    images = []
    with style():
        figure = Figure(figsize=(4.8 * count / rows, 3.8 * rows), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        all_axes = list(figure.subplots(rows, count // rows, squeeze=False).flat)
        panels = FramePanels(camera, all_axes, camera.peak(evenly(frames, 4 * _STRIP_FRAMES)))
        for row, axes in enumerate(all_axes if camera.dimension > 1 else []):
            panels.add_colour_bar(figure, row, [axes])
        for frame in frames:
            panels.show(frame)
            canvas.draw()
            figure.set_layout_engine("none")  # so that the axes keep their place
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize())
    milliseconds = int(np.clip(1000 * _FILM_SECONDS / len(frames), 40, 400))
    with atomic_file(out) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=milliseconds, loop=0)

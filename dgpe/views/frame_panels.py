"""The panels that show one frame of a motion, and the map of all frames of a motion in 1D."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import FigureBase
from matplotlib.image import AxesImage

from dgpe.runs.results.parts import Frame
from dgpe.views.camera import Camera, evenly

DENSITY_COLOURS = "magma"
_PHASE_COLOURS = "twilight_shifted"
_OPAQUE = 0.02  # of the peak density, below which the phase fades out
_MARKS = {1: ("o", "cyan"), -1: ("s", "lime")}  # of a vortex, by its sign
_MOST_MAP_FRAMES = 400
_WIDE_RANGE = 5  # of the peaks in a map, from which its colours follow the root of the density
VORTEX_LEGEND = "○ vortex, □ antivortex"


def panels_per_frame(camera: Camera) -> int:
    """Count them: one for all curves in 1D, a density for each component in 3D, and in 2D a phase for each too."""
    return {1: 1, 2: 2 * camera.components, 3: camera.components}[camera.dimension]


class FramePanels:
    """Shows one frame after another in the same axes. With a `peak`, all have the same scale, and else their own."""

    def __init__(self, camera: Camera, all_axes: Sequence[Axes], peak: float | None) -> None:
        self.camera = camera
        self.all_axes = all_axes
        self.peak = peak
        self.has_marked_vortices = False
        labels = ["xyz"[axis] + camera.length_unit for axis in camera.plane]
        if camera.dimension == 1:
            self._curves = all_axes[0].plot([0], np.zeros((1, camera.components)))
            all_axes[0].set(xlabel=labels[0], ylabel=camera.density_label())
            return
        self._images: list[AxesImage] = []
        self._marks = []
        for row, axes in enumerate(all_axes):
            colours, limits = self._colours(row)
            self._images.append(axes.imshow([[0]], colours, limits, origin="lower", interpolation_stage="rgba"))
            axes.set(xlabel=labels[0], ylabel=labels[1])
            style = {"linestyle": "", "fillstyle": "none", "markersize": 5, "scalex": False, "scaley": False}
            self._marks.append({sign: axes.plot([], marker=m, color=c, **style)[0] for sign, (m, c) in _MARKS.items()})  # type: ignore[arg-type]

    def _is_phase(self, row: int) -> bool:
        return row >= self.camera.components

    def _colours(self, row: int) -> tuple[str, Normalize]:
        if self._is_phase(row):
            return _PHASE_COLOURS, Normalize(-np.pi, np.pi)
        return DENSITY_COLOURS, Normalize(0, self.peak or 1)

    def add_colour_bar(self, figure: FigureBase, row: int, beside: Sequence[Axes]) -> None:
        """Give a row of panels its bar."""
        camera = self.camera
        colours, limits = self._colours(row)
        bar = figure.colorbar(ScalarMappable(limits, colours), ax=list(beside), pad=0.01, aspect=14)
        component = row % camera.components
        if self._is_phase(row):
            label = "phase without the mean flow" if camera.hides_flow else "phase"
            label += f", component {component}" * (camera.components > 1)
            bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
        else:
            label = camera.density_label(component) + ("" if self.peak else ", over the frame's peak")
            label = label if self.peak else label.replace(" (µm⁻²)", "")
        bar.set_label(label.replace(", ", "\n"))

    def show(self, frame: Frame) -> None:
        """Put a frame into the panels."""
        picture = self.camera.picture(frame)
        ends = [end for line in picture.lines for end in line[[0, -1]]]
        highest = picture.densities.max() + 1e-300
        self.all_axes[0].set_title(self.camera.time_of(frame))
        if self.camera.dimension == 1:
            for curve, density in zip(self._curves, picture.densities):
                curve.set_data(picture.lines[0], density)
            self.all_axes[0].set(xlim=ends, ylim=(0, 1.05 * (self.peak or highest)))
            return
        lengths = np.ptp(picture.lines, axis=1)
        for row, (axes, image, marks) in enumerate(zip(self.all_axes, self._images, self._marks)):
            component = row % self.camera.components
            density = picture.densities[component].T
            if self._is_phase(row):
                image.set_data(np.angle(picture.psi[component]).T)
                image.set_alpha(np.minimum(density / (_OPAQUE * highest), 1) ** 0.5)
            else:
                image.set_data(density if self.peak else density / highest)
            image.set_extent(tuple(ends))
            axes.set(xlim=ends[:2], ylim=ends[2:], aspect="equal" if lengths.max() < 4 * lengths.min() else "auto")
            for sign, line in marks.items() if picture.vortices else ():
                x, y, charges = picture.vortices[component]
                line.set_data(x[sign * charges > 0], y[sign * charges > 0])
                self.has_marked_vortices |= len(charges) > 0


def draw_map(figure: FigureBase, camera: Camera) -> None:
    """Draw the density of each component of a motion in 1D over the time and the position."""
    frames = evenly(camera.solution.frames, _MOST_MAP_FRAMES)
    pictures = [camera.picture(frame, may_follow=False) for frame in frames]
    densities = np.array([picture.densities for picture in pictures])
    times = np.linspace(camera.times[0], camera.times[-1], len(frames))
    peaks = densities.max(axis=(1, 2))
    limits = PowerNorm(0.5 if peaks.max() > _WIDE_RANGE * peaks.min() else 1, 0, peaks.max())
    all_axes = figure.subplots(1, camera.components, sharey=True, squeeze=False)[0]
    for component, axes in enumerate(all_axes):
        values = densities[:, component].T
        image = axes.pcolormesh(times, pictures[0].lines[0], values, cmap=DENSITY_COLOURS, norm=limits, rasterized=True)
        axes.set(xlabel=camera.time_label, title=f"component {component}" * (camera.components > 1))
    all_axes[0].set_ylabel("x" + camera.length_unit)
    figure.colorbar(image, ax=list(all_axes), pad=0.01, aspect=14, label=camera.density_label())

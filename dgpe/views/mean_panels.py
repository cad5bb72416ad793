"""The last density of one trajectory, beside the mean of an ensemble."""

import numpy as np
from matplotlib.figure import FigureBase

from dgpe.views.camera import Camera
from dgpe.views.frame_panels import DENSITY_COLOURS

BAND_LEGEND = "curves are means, in a band of their error bars"
BAND_OPACITY = 0.3
_MOST_TRAJECTORIES = 1000  # whose mean is drawn


def draw_shot_and_mean(figure: FigureBase, camera: Camera) -> None:
    """Draw both on one scale, for each component."""
    ensemble = camera.solution._ensemble
    assert ensemble is not None
    shot = camera.picture(camera.solution.frames[-1], may_follow=False)
    means = ensemble.mean_of(camera.densities, _MOST_TRAJECTORIES)
    titles = ("one trajectory, at the end", f"mean of {means.count}")
    labels = ["xyz"[axis] + camera.length_unit for axis in camera.plane]
    if camera.dimension == 1:
        of_shot, of_mean = figure.subplots(1, 2, sharey=True)
        of_shot.plot(shot.lines[0], shot.densities.T)
        for mean, error in zip(means.values, np.nan_to_num(means.errors)):
            (line,) = of_mean.plot(shot.lines[0], mean)
            of_mean.fill_between(shot.lines[0], mean - error, mean + error, color=line.get_color(), alpha=BAND_OPACITY)
        of_shot.set(title=titles[0], xlabel=labels[0], ylabel=camera.density_label(), ylim=(0, None))
        of_mean.set(title=titles[1], xlabel=labels[0])
        return
    ends = tuple(end for line in shot.lines for end in line[[0, -1]])
    all_axes = figure.subplots(1, 2 * camera.components, sharey=True).reshape(-1, 2)
    for component, pair in enumerate(all_axes):
        for axes, densities, title in zip(pair, (shot.densities, means.values), titles):
            highest = shot.densities[component].max()
            image = axes.imshow(
                densities[component].T, DENSITY_COLOURS, vmin=0, vmax=highest, origin="lower", extent=ends
            )
            axes.set(title=title, xlabel=labels[0])
        figure.colorbar(image, ax=list(pair), pad=0.01, aspect=14, label=camera.density_label(component))
    all_axes[0, 0].set_ylabel(labels[1])

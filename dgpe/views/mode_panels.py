"""The pictures of a run's modes: the spectrum, and what each mode does to the density."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dgpe.grid.ground_state.stored import GridState
from dgpe.store.modes_text import describe_symmetry
from dgpe.views.panels import Panel, draw_map
from dgpe.views.scene import Scene

_MOST_SHOWN = 35
_POINTS = {1: 800, 2: 160, 3: 56}  # along each axis
_FAINT = 1e-3  # of a change, over that which the mode's size would allow


def mode_panels(scene: Scene) -> list[Panel]:
    """Choose those of the first run, if it has modes."""
    count = min(len(scene.first.solution.modes), _MOST_SHOWN)
    return (
        [partial(spectrum, scene), *(partial(density_change, scene, number) for number in range(count))]
        if count
        else []
    )


def energy_unit(scene: Scene) -> tuple[float, str]:
    """Return the factor on an energy or a frequency, and what follows the number."""
    return (scene.first.solution.laboratory["energy_unit_hz"], " Hz") if scene.in_micrometres else (1.0, "")


def spectrum(scene: Scene, axes: Axes) -> None:
    """Draw each frequency, and each growth rate that is not zero."""
    solution = scene.first.solution
    factor, unit = energy_unit(scene)
    frequencies, rates = (
        factor * np.array([[mode.frequency.value, mode.growth_rate.value] for mode in solution.modes]).T
    )
    axes.plot(frequencies, "o", label="Re ω")
    if rates.any():
        axes.plot(np.where(rates > 0, rates, np.nan), "^", color="C3", label="Im ω")
        axes.legend()
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="mode", ylabel="ω/2π (Hz)" if unit else "ω", title=f"Spectrum: {solution.stability}")


def _changes(psi: np.ndarray, u: np.ndarray, v: np.ndarray) -> dict[str, np.ndarray]:
    """Return the changes that are worth a picture, by name. A spin mode may leave every density as it is."""
    of_each = 2 * (psi.conj() * u + psi * v).real
    least = _FAINT * np.abs(psi).max() * np.abs([u, v]).max()
    if np.abs(of_each).max() < least:
        return {"|u|² + |v|²": (np.abs(u) ** 2 + np.abs(v) ** 2).sum(axis=0)}
    if len(psi) == 1:
        return {"δρ": of_each[0]}
    return {f"δρ{j}".translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")): one for j, one in enumerate(of_each)}


def density_change(scene: Scene, number: int, axes: Axes) -> None:
    """Draw a mode's change of the densities at the time 0: along the axis, or in the plane where it is strongest."""
    solution = scene.first.solution
    mode = solution.modes[number]
    state = solution._state
    assert isinstance(state, GridState)
    lines = [np.linspace(lower, upper, _POINTS[scene.dimension]) for lower, upper in zip(scene.lower, scene.upper)]
    changes = _changes(state.on_mesh(lines), *(mode._shape(half).on_mesh(lines) for half in (0, 1)))
    places = [line * scene.first.length for line in lines]
    if scene.dimension == 1:
        for name, values in changes.items():
            axes.plot(places[0], values, label=name)
        axes.set(xlabel=scene.axis_label(0), ylabel=", ".join(changes), yticks=[0])
        if len(changes) > 1:
            axes.legend(fontsize=8)
    else:
        name, values = max(changes.items(), key=lambda entry: np.abs(entry[1]).max())
        plane = [0, 1]
        if scene.dimension == 3:
            across = int(np.argmax([np.square(values.sum(axis=axis)).sum() * (1 + 1e-6 * axis) for axis in range(3)]))
            plane = [axis for axis in range(3) if axis != across]
            name, values = f"∫{name} d{'xyz'[across]}", values.sum(axis=across)
        draw_map(
            scene, axes, plane, [places[axis] for axis in plane], values / np.abs(values).max(), name, (-1, 1), "RdBu_r"
        )
    factor, unit = energy_unit(scene)
    growth = f" + {factor * mode.growth_rate.value:.4g}i" if mode.growth_rate.value else ""
    title = f"Mode {number}: {factor * mode.frequency.value:.5g}{growth}{unit}"
    axes.set_title("; ".join(filter(None, [title, describe_symmetry(mode.symmetry)])))

"""The pictures of a state: densities, its phase, its spin, and its samples."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.domain import axis_names
from dgpe.model.vortices import windings
from dgpe.runs.solution import Solution
from dgpe.views.slices import psi_on_slice

Panel = Callable[[Any], None]
_STYLES = ["-", "--", ":", "-."]


class Shown(NamedTuple):
    label: str
    solution: Solution
    samples: np.ndarray
    length: float  # of the solver's unit, in the unit of the picture


class Pictures:
    """Curves of several runs are overlaid; maps show the first."""

    def __init__(self, runs: list[Shown], unit: str) -> None:
        self.runs, self.first, self.unit = runs, runs[0], unit
        solution = self.first.solution
        self.domain, self.components = solution._state.domain, solution._state.components
        self.names = axis_names(self.domain.dimension)
        samples = np.concatenate([run.samples * run.length / self.first.length for run in runs])
        margin = 0.2 * np.ptp(samples, axis=0)
        self.lower = np.maximum(samples.min(axis=0) - margin, self.domain.lower)
        self.upper = np.minimum(samples.max(axis=0) + margin, self.domain.upper)
        # Cuts go through the centre, unless that is empty, as in a ring.
        points = np.vstack([solution._state.center, self.first.samples])
        logs = solution.log_psi(points).real.reshape(len(points), -1).max(axis=1)
        self.through = points[0 if logs[0] > logs.max() - 1 else logs.argmax()]
        self.is_complex = solution.psi(points[:1]).dtype.kind == "c"
        self.is_spinor = hasattr(solution, "spin_interaction")

    def panels(self) -> list[Panel]:
        d, several = self.domain.dimension, self.components > 1
        each: list[Any] = list(range(self.components)) if several else [None]
        found: list[Any] = [partial(self.density_map, j) for j in each if d == 2]
        if d == 3:
            found += [partial(self.column, None, plane) for plane in ([0, 1], [0, 2], [1, 2])]
            found += [partial(self.column, j, [0, 1]) for j in each] * several
        if d > 3:
            found += [self.marginals, self.joint_marginal]
            found += [partial(self.density_map, j) for j in each] * (several or self.is_complex)
        else:
            found.append(self.cut)
        if self.is_complex:
            found += [self.phase_cut] if d == 1 else [partial(self.phase_map, j or 0) for j in each]
        if self.components == 2 or self.is_spinor:
            found += [self.spin_cut] if d == 1 else [partial(self.spin_map, part) for part in (0, 1)]
        return found + [self.walkers] * hasattr(self.first.solution._state, "snapshot")

    def label(self, axis: int) -> str:
        return self.names[axis] + self.unit

    def component(self, j: int | None) -> str:
        return "" if j is None or self.components == 1 else f", m = {1 - j}" if self.is_spinor else f", component {j}"

    def where(self, spanned: list[int]) -> str:
        others = [axis for axis in range(self.domain.dimension) if axis not in spanned]
        places = [f"{self.names[axis]} = {round(self.through[axis] * self.first.length, 2) + 0:g}" for axis in others]
        return " at " * bool(places) + ", ".join(places[:2]) + ", …" * (len(places) > 2)

    def density_label(self, dimension: int | None = None) -> str:
        power = " ²³"[(dimension or self.domain.dimension) - 1].strip() if self.unit else ""
        return "|ψ|²" + (f" (1/µm{power})" if self.unit else "")

    def psi(self, run: Shown, spanned: list[int], count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Coordinates and ψ (components, …), in the picture's units."""
        coordinates = [np.linspace(self.lower[axis], self.upper[axis], count) * self.first.length for axis in spanned]
        through = self.through * self.first.length / run.length
        psi = psi_on_slice(run.solution, through, spanned, [values / run.length for values in coordinates])
        return coordinates, psi / run.length ** (self.domain.dimension / 2)

    def cut(self, axes: Any) -> None:
        for index, run in enumerate(self.runs):
            (x,), psi = self.psi(run, [0], 1200)
            for j, values in enumerate(psi):
                color, style = (j, _STYLES[index % 4]) if len(psi) > 1 else (index, "-")
                axes.plot(x, np.abs(values) ** 2, style, color=f"C{color}", label=self.component(j)[2:] * (index == 0))
        axes.set(xlabel=self.label(0), ylabel=self.density_label(), title="Density" + self.where([0]))
        if self.components > 1:
            axes.legend()

    def show(self, axes: Any, plane: list[int], lines: Any, values: np.ndarray, label: str, **style: Any) -> None:
        mesh = axes.pcolormesh(*lines, values.T, rasterized=True, **{"cmap": "magma", "vmin": 0} | style)
        extents = np.ptp(lines, axis=1)
        if extents.max() < 4 * extents.min():  # true to shape, unless that leaves a sliver
            axes.set_aspect("equal")
        axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
        axes.set(xlabel=self.label(plane[0]), ylabel=self.label(plane[1]))

    def density_map(self, j: int | None, axes: Any) -> None:
        lines, psi = self.psi(self.first, [0, 1], 240)
        densities = np.abs(psi) ** 2
        self.show(axes, [0, 1], lines, densities[j or 0], self.density_label(), vmax=densities.max())
        axes.set_title("Density" + self.component(j) + self.where([0, 1]))

    def column(self, j: int | None, plane: list[int], axes: Any) -> None:
        (along,) = {0, 1, 2} - set(plane)
        lines, psi = self.psi(self.first, [0, 1, 2], 160 if hasattr(self.first.solution._state, "on_mesh") else 56)
        density = (np.abs(psi if j is None else psi[j : j + 1]) ** 2).sum(axis=0)
        columns = np.trapezoid(density, lines[along], axis=along)
        self.show(axes, plane, [lines[axis] for axis in plane], columns, "∫" + self.density_label(2))
        axes.set_title(f"Column density along {self.names[along]}{self.component(j)}")

    def phase_map(self, j: int, axes: Any) -> None:
        lines, psi = self.psi(self.first, [0, 1], 240)
        densities = np.abs(psi) ** 2
        phases = np.where(densities[j] > 1e-6 * densities.max(), np.angle(psi[j]), np.nan)
        self.show(axes, [0, 1], lines, phases, "phase", cmap="twilight", vmin=-np.pi, vmax=np.pi)
        turns = windings(psi[j], [line / self.first.length for line in lines]) * (
            densities[j].max() > 1e-6 * densities.max()
        )
        for sign, marker in ((1, "o"), (-1, "s")):
            places = [(line[i] + line[i + 1]) / 2 for line, i in zip(lines, np.nonzero(sign * turns > 0))]
            axes.scatter(*places, s=40, marker=marker, facecolors="none", edgecolors="lime", linewidths=1.2)
        axes.set_title(f"Phase{self.component(j)}{self.where([0, 1])}; winding {turns.sum()}")

    def phase_cut(self, axes: Any) -> None:
        (x,), psi = self.psi(self.first, [0], 1200)
        for values in psi:
            filled = np.abs(values) > 1e-3 * np.abs(psi).max()
            axes.plot(x[filled], np.unwrap(np.angle(values[filled])))
        axes.set(xlabel=self.label(0), ylabel="phase", title="Phase")

    def spin(self, psi: np.ndarray) -> dict[str, np.ndarray]:
        """The spin density along z, and its size across z."""
        raised = (psi[:-1].conj() * psi[1:]).sum(axis=0) * (2**0.5 if self.is_spinor else 2)
        name = "F" if self.is_spinor else "σ"
        return {f"{name}z": np.abs(psi[0]) ** 2 - np.abs(psi[-1]) ** 2, f"|{name}x + i{name}y|": np.abs(raised)}

    def spin_cut(self, axes: Any) -> None:
        (x,), psi = self.psi(self.first, [0], 1200)
        for name, values in self.spin(psi).items():
            axes.plot(x, values, label=name)
        axes.set(xlabel=self.label(0), ylabel="spin density", title="Spin")
        axes.legend()

    def spin_map(self, part: int, axes: Any) -> None:
        lines, psi = self.psi(self.first, [0, 1], 240)
        (name, values), most = list(self.spin(psi).items())[part], (np.abs(psi) ** 2).sum(axis=0).max()
        self.show(axes, [0, 1], lines, values, name, cmap="RdBu_r", vmin=-most, vmax=most)
        axes.set_title(f"Spin density {name}{self.where([0, 1])}")

    def marginals(self, axes: Any) -> None:
        for run, style in zip(self.runs, _STYLES * len(self.runs)):
            for axis in range(min(self.domain.dimension, 8)):
                heights, edges = np.histogram(run.samples[:, axis], 30, density=True)
                name = self.names[axis] if run is self.first else None
                axes.plot((edges[1:] + edges[:-1]) / 2, heights, style, color=f"C{axis}", label=name)
        axes.legend(ncols=2)
        axes.set(xlabel="coordinate", ylabel="probability density", title="Marginals, from samples")

    def joint_marginal(self, axes: Any) -> None:
        mesh = axes.hist2d(*self.first.samples.T[:2], 36, density=True, cmap="magma", rasterized=True)[3]
        axes.figure.colorbar(mesh, ax=axes, label="probability density")
        axes.set(xlabel=self.label(0), ylabel=self.label(1), title="Marginal of two axes")

    def walkers(self, axes: Any) -> None:
        network: Any = self.first.solution._state
        proposed = network.propose(2000, np.random.default_rng(0))[0]
        clouds = {
            "ADIS samples": proposed[self.domain.contains(proposed)],
            "walkers": network.walkers[:2000],
        }
        for (name, points), color in zip(clouds.items(), ("0.6", "C3")):
            if self.domain.dimension == 1:
                axes.hist(points[:, 0] * self.first.length, 60, density=True, histtype="step", color=color, label=name)
            else:
                axes.scatter(*(points.T[:2] * self.first.length), s=3, color=color, linewidths=0, label=name)
        axes.set(
            xlabel=self.label(0),
            ylabel=self.label(1) if self.domain.dimension > 1 else "share per length",
            title="Samples",
        )
        axes.legend(markerscale=3, loc="upper right", frameon=True)

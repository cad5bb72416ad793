"""What the panels of a sheet share: the runs, the window on them, their units, and the names of their components."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgpe.config.schema import ProblemSettings
from dgpe.model.domain import axis_names
from dgpe.model.spin import projections
from dgpe.runs.results.opened import OpenedRun
from dgpe.views.figures import literal
from dgpe.views.slices import on_slice

_TRIED_DIRECTIONS = 48  # towards the densest samples, for the cut
_SHARE_FOR_AN_AXIS = 0.85  # of the atoms on the best line, with which a cut along an axis is preferred


class ShownRun(NamedTuple):
    """A run on a sheet."""

    label: str
    solution: OpenedRun
    problem: ProblemSettings
    samples: np.ndarray  # (n, d), of its density
    length: float  # the solver's unit of length, in the unit of the picture

    @property
    def species(self) -> list[str]:
        """The species of each component, if they differ."""
        given = self.problem.species
        return given if isinstance(given, list) and len(set(given)) > 1 else []

    @property
    def component_names(self) -> list[str]:
        """A name for each component, which is empty if there is only one."""
        count = self.solution._state.components
        if self.problem.spinor:
            return [f"m = {m:+.0f}".replace("+0", "0").replace("-", "−") for m in projections(count)]
        if count == 1:
            return [""]
        if len(set(self.species)) == count:
            return [literal(name) for name in self.species]
        return [f"{literal(name)} ({j})" for j, name in enumerate(self.species)] or [
            f"component {j}" for j in range(count)
        ]

    @property
    def has_spin(self) -> bool:
        """Whether the components are states of one kind of atom: those of a spinor, or two of the same mass."""
        mixture = self.problem.mixture
        masses = [self.species, self.problem.mass, mixture.masses if mixture else None]
        are_alike = not any(isinstance(entries, list) and len(set(entries)) > 1 for entries in masses)
        return self.problem.spinor is not None or (self.solution._state.components == 2 and are_alike)


class Scene:
    """Curves of all runs are overlaid, and maps show the first. Positions are in the first run's solver's units."""

    def __init__(self, runs: Sequence[ShownRun], in_micrometres: bool) -> None:
        self.runs = runs
        self.first = runs[0]
        self.in_micrometres = in_micrometres
        self.domain = self.first.solution._state.domain
        self.dimension = self.domain.dimension
        self.center = self.first.solution._state.center
        self.is_complex = self.first.solution.psi(self.center[None]).dtype.kind == "c"
        samples = np.concatenate([run.samples * run.length / self.first.length for run in runs])
        margin = 0.2 * np.ptp(samples, axis=0)
        self.lower = np.maximum(samples.min(axis=0) - margin, self.domain.lower)
        self.upper = np.minimum(samples.max(axis=0) + margin, self.domain.upper)

    @cached_property
    def _log_amplitudes(self) -> np.ndarray:
        """Those of the strongest component: at the centre, and then at each sample."""
        points = np.vstack([self.center, self.first.samples])
        return np.asarray(self.first.solution.log_psi(points)).real.reshape(len(points), -1).max(axis=1)

    @cached_property
    def through(self) -> np.ndarray:
        """The point through which planes go: the centre, unless that is empty, as in a ring."""
        logs = self._log_amplitudes
        return self.center if logs[0] > logs.max() - 1 else self.first.samples[logs[1:].argmax()]

    @cached_property
    def cut_direction(self) -> np.ndarray:
        """The direction of the line through the centre that meets the most atoms, as along a row of droplets."""
        towards = self.first.samples[np.argsort(-self._log_amplitudes[1:])[:_TRIED_DIRECTIONS]] - self.center
        candidates = np.vstack([np.eye(self.dimension), towards / np.linalg.norm(towards, axis=1, keepdims=True)])
        radius = np.linalg.norm(self.first.samples - self.center, axis=1).max()
        points = self.center + np.linspace(-radius, radius, 128)[:, None] * candidates[:, None]
        atoms = np.asarray(self.first.solution.density(points)).sum(axis=1)
        good_axes = np.flatnonzero(atoms[: self.dimension] > _SHARE_FOR_AN_AXIS * atoms.max())
        return candidates[good_axes[0] if len(good_axes) else atoms.argmax()]

    def psi_on_cut(self, run: ShownRun, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return places along the cut and ψ (components, count) there, in the picture's units."""
        direction = self.cut_direction
        with np.errstate(divide="ignore"):
            reaches = np.array([self.lower - self.center, self.upper - self.center]) / direction
        distances = np.linspace(reaches.min(axis=0).max(), reaches.max(axis=0).min(), count)
        points = (self.center + distances[:, None] * direction) * self.first.length / run.length
        psi = np.asarray(run.solution.psi(points)).reshape(count, -1).T
        is_axis = direction.max() == 1
        places = distances + self.center @ direction if is_axis else distances
        return places * self.first.length, psi / run.length ** (self.dimension / 2)

    def describe_cut(self) -> tuple[str, str]:
        """Return the label of the cut's axis, and words on where it runs."""
        direction = self.cut_direction
        if direction.max() == 1:
            axis = int(direction.argmax())
            return self.axis_label(axis), self.where([axis], self.center)
        entries = ", ".join(f"{round(entry, 2) + 0:g}" for entry in direction)
        return "distance from the centre" + self._unit, f" along ({entries})"

    def psi(self, spanned: list[int], count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return coordinates along some axes and the first run's ψ (components, …) there, in the picture's units."""
        lines = [np.linspace(self.lower[axis], self.upper[axis], count) for axis in spanned]
        psi = on_slice(self.first.solution._state, self.through, spanned, lines)
        return [line * self.first.length for line in lines], psi / self.first.length ** (self.dimension / 2)

    @property
    def _unit(self) -> str:
        return " (µm)" if self.in_micrometres else ""

    def axis_label(self, axis: int) -> str:
        """Name an axis, with its unit."""
        return axis_names(self.dimension)[axis] + self._unit

    def density_label(self, dimension: int | None = None) -> str:
        """Name a density in the problem's dimension, or in another, with its unit."""
        if not self.in_micrometres:
            return "|ψ|²"
        return "|ψ|² (1/µm" + ("", "²", "³")[(dimension or self.dimension) - 1] + ")"

    def of_component(self, component: int | None) -> str:
        """Return the words that end a title about one of the first run's components."""
        name = "" if component is None else self.first.component_names[component]
        return f", {name}" if name else ""

    def where(self, spanned: list[int], point: np.ndarray | None = None) -> str:
        """Return the words that say where a line or a plane cuts the other axes."""
        point = (self.through if point is None else point) * self.first.length
        names = axis_names(self.dimension)
        places = [f"{names[axis]} = {round(point[axis], 2) + 0:g}" for axis in range(len(names)) if axis not in spanned]
        if not places:
            return ""
        return " at " + ", ".join(places if len(places) <= 2 else [*places[:2], "…"])

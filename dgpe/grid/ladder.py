"""Whether a descent's grid and box will do, and which come next. It reads the descent's plan, and touches no field."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgpe.grid import resolution
from dgpe.grid.bars import Values, error_bars, with_memory
from dgpe.grid.basis import Basis
from dgpe.grid.observables import Outline
from dgpe.grid.workshop import Workshop
from dgpe.model.smoothness import Roughness

COARSE_TAIL = 1e-3  # above it, a grid pins solitons and vortices, and its state is no start for the next
_SEARCH_TOLERANCE = 1e-6  # at which a start's energy is good enough to rank it
_CHEAP_POINTS = 2**19  # up to which a rough potential is refined beyond its tolerance


class Ladder:
    def __init__(self, workshop: Workshop, plan: dict[str, Any]) -> None:
        self.workshop, self.problem, self.plan = workshop, workshop.problem, plan

    @property
    def basis(self) -> Basis:
        return Basis.from_record(self.plan["grid"])

    @property
    def outline(self) -> Outline:
        return Outline._make(np.array(part) if isinstance(part, list) else part for part in self.plan["outline"])

    @property
    def tolerance(self) -> float:
        wanted = self.workshop.settings.tolerance
        return wanted if self.plan["final"] else max(wanted, _SEARCH_TOLERANCE)

    @property
    def _tested(self) -> np.ndarray:
        """Whether each axis has had another size, whose points may have met a narrow feature of V."""
        return np.not_equal(self.plan["grid"]["shape"], self.plan["first_shape"])

    def level(self, values: Values, slack: float, along_mode: list[Values]) -> dict[str, Any]:
        """What this grid has found. The state could move by `slack` along its softest mode, to the other values."""
        plan, outline, before = self.plan, self.outline, self.plan["before"]
        level = {name: plan[name] for name in ("grid", "size", "curvature", "earlier")}
        level |= {"values": values, "slack": slack, "along_mode": along_mode, "resolved": False}
        level |= {"scale": outline.scale, "tail": float(outline.tails.max()), "beyond": outline.beyond}
        level["touches"] = bool(outline.pressed.max() > max(1e-4, 100 * level["tail"]))
        level["errors"] = level["own_errors"] = error_bars(level, before, bool(self.problem.roughness))
        if not before:
            return level
        if self.problem.roughness:
            level["errors"] = with_memory(level, before)
        grown, allowed = np.greater(plan["grid"]["shape"], before["grid"]["shape"]), self.tolerance * outline.scale
        if grown.any() and (grown | (self._tested & (outline.tails < 0.3 * self.tolerance))).all():
            change = max(abs(values["energy"] - before["values"]["energy"]), level["tail"] * outline.scale)
            level["resolved"] = bool(level["errors"]["energy"] < allowed and change < 1e3 * allowed)
        return level

    def after(self, level: dict[str, Any] | None) -> Basis | None:
        """The next grid, if one is wanted and allowed. A start of the search has no `level`."""
        outline = self.outline
        if not (level["resolved"] if level else outline.tails.max() <= 10 * self.tolerance):
            return self.finer()
        if (
            level
            and self.problem.roughness
            and level["errors"]["energy"] > 1e-9 * outline.scale
            and level["tail"] > 1e-10
        ):
            most = min(_CHEAP_POINTS, self.workshop.settings.max_points)
            return resolution.finer(self.basis, outline, 1e-9, most, True, self._tested)
        return None

    def finer(self, room: float = 1) -> Basis | None:
        """Within this share of the points allowed. If there is none, `plan["limit"]` says why."""
        goal, most = self.tolerance * (1 if self.plan["final"] else 3), room * self.workshop.settings.max_points
        found = resolution.finer(self.basis, self.outline, goal, most, bool(self.problem.roughness), self._tested)
        self.plan["limit"] = "" if found else "points"
        if found and (devices := self.workshop.devices_needed(found)):
            self.plan["limit"] = f"the grid {found} needs {devices} devices like these"
            return None
        return found

    def keeps_falling(self) -> bool:
        """Whether at a singularity each finer grid has gained about as much as the one before, or more."""
        drops = -np.diff(self.plan["energies"])
        if self.problem.roughness != Roughness.SINGULAR or len(drops) < 3:
            return False
        return bool(drops.min() > 1e-3 * self.outline.scale and (drops[1:] > 0.9 * drops[:-1]).all())

    def loose_axes(self) -> np.ndarray:
        """Those along which attraction should hold the cloud, but walls do. A plain gas may be meant for its box."""
        problem, outline = self.problem, self.outline
        should_bind = problem.attracts and bool(problem.limits or not problem.is_basic)
        return should_bind & self.workshop.flat & (outline.pressed > 0.3) & (outline.tails.max() < COARSE_TAIL)

    def doubled(self, axes: np.ndarray) -> Basis | None:
        """As many points in an automatic box of twice the length along these axes, until that is of no use."""
        basis, limits = self.basis, self.problem.limits or self.basis.domain
        domain = basis.domain
        lower = np.where(axes, np.maximum(domain.lower - domain.lengths / 2, limits.lower), domain.lower)
        upper = np.where(axes, np.minimum(domain.upper + domain.lengths / 2, limits.upper), domain.upper)
        if (1.01 * domain.lengths < upper - lower).any() and (upper - lower < 300 * self.problem.domain.lengths).all():
            return Basis(replace(domain, lower=lower, upper=upper), basis.shape)
        return None

    def wider(self) -> tuple[Basis, list[tuple[int, int]]] | None:
        """An automatic box with further cells where the cloud reaches it, and their numbers."""
        basis, outline, workshop = self.basis, self.outline, self.workshop
        reached = (outline.edges > max(self.tolerance, outline.tails.max())) & ~basis.domain.periodic[:, None]
        found = resolution.wider(basis, reached, self.problem.limits or basis.domain)
        fits = found and found[0].size <= workshop.settings.max_points and not workshop.devices_needed(found[0])
        return found if fits else None

    def centring(self) -> np.ndarray | None:
        """The shift that puts a free droplet in the middle: a coarse grid moves it, and the walls take ages to."""
        domain, outline = self.basis.domain, self.outline
        free = self.problem.attracts and self.workshop.flat & (outline.pressed < 0.05)
        offsets = ((domain.lower + domain.upper) / 2 - outline.center) * free
        return None if (np.abs(offsets) < 1e-9 * domain.lengths).all() or self.problem.numbers("rotation") else offsets

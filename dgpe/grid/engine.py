"""The grid engine: a search over starts where the minimum need not be unique, then the polish of the lowest.

Starts on small grids are made `alone`: on the host, a different one on each rank. Their outcomes are counted in the
order of their numbers, so the result does not depend on the number of ranks.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dgpe.engine import Ending
from dgpe.errors import InputError
from dgpe.grid import resolution, search
from dgpe.grid.basis import Basis
from dgpe.grid.descent import Descent
from dgpe.grid.findings import ending_of, report_of
from dgpe.grid.ladder import Ladder
from dgpe.grid.settings import Settings
from dgpe.grid.workshop import Outgrown, Workshop
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.parallel.blocks import StoredBlocks
from dgpe.parallel.memory import device_memory
from dgpe.parallel.ranks import gather_numbers, gather_objects, process_count, process_index
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress


def check_fits(problem: Problem, settings: Settings, mesh: Callable[[], Any]) -> None:
    basis, workshop = resolution.first_basis(problem), Workshop(problem, settings, mesh)
    needed = Basis(basis.domain, [1.2 * size + 2 for size in basis.shape])
    need = f"Even the first two grids need {needed.size} points and {workshop.bytes_needed(needed) / 1e9:.3g} GB"
    if devices := workshop.devices_needed(needed):
        raise InputError(
            f"{need}: that takes {devices} devices with the memory of these. "
            "Launch on more nodes or GPUs, with refine.max_points above that; or shrink problem.domain."
        )
    if needed.size > settings.max_points:
        raise InputError(f"{need}. Raise refine.max_points, or use the network.")


class GridEngine:
    columns = ("energy", "chemical_potential", "residual", "grid_points")

    def __init__(
        self, problem: Problem, settings: Settings, mesh: Callable[[], Any], progress: Progress, arrays: Any = None
    ) -> None:
        """From the `arrays` of a checkpoint, or afresh. Nothing is computed yet."""
        self.problem, self.settings, self.progress = problem, settings, progress
        self.workshop, self._stored = Workshop(problem, settings, mesh), arrays
        self.plan: dict[str, Any] = json.loads(arrays["plan"].tobytes()) if arrays else self._first_plan()
        self.best: dict[str, Any] = {}
        self._announced = ""
        if process_count() > 1:
            device_memory()  # agreed now, since a rank may later need it while it works alone

    def _first_plan(self) -> dict[str, Any]:
        basis, settings = resolution.first_basis(self.problem), self.settings
        searching = not self.problem.is_convex and settings.starts != 1
        plan = {"step": 0, "tally": search.empty_tally(), "base": basis.record(), "best": None, "descent": None}
        return plan | {"searching": searching, "shared": True, "done": False, "asked": self._asked}

    @property
    def _asked(self) -> list[Any]:
        return [self.settings.tolerance, self.settings.max_points, self.settings.starts]

    @property
    def step(self) -> int:
        return self.plan["step"]

    @property
    def unit(self) -> float:
        return self.descent.outline.scale

    def prepare(self, watch: Watch) -> None:
        plan, arrays, self._stored = self.plan, self._stored or {}, None
        self.best = {name[5:]: self._held(array, plan["best"]) for name, array in arrays.items() if name[:5] == "best-"}
        fields = {name: array for name, array in arrays.items() if name != "plan" and name[:5] != "best-"}
        stored = plan["descent"]
        if stored and stored["alone"] and self._too_large_alone():  # one process began it, and several go on
            stored["alone"] = False
        # Of the starts that the ranks were making alone, only the leader's was stored.
        if stored and not (stored["alone"] and plan["searching"] and process_index()):
            self.descent = Descent.resume(self.workshop, stored, fields)
        else:
            self._begin()
        if plan["done"] and plan["asked"] != self._asked and plan["best"]:
            more = plan["tally"]["starts"] < (self.settings.starts or 0) and not self.problem.is_convex
            plan |= {"done": False, "searching": more, "best": self.descent.plan}
            self.best = self._kept(self.descent)
            self._begin()
        plan["asked"] = self._asked

    def _too_large_alone(self) -> bool:
        with suppress(Outgrown):
            self.workshop.equation(Basis.from_record(self.plan["descent"]["grid"]), True)
            return False
        return True

    def _held(self, array: Any, plan: dict[str, Any]) -> Any:
        if not isinstance(array, StoredBlocks):
            return array
        return self.workshop.equation(Basis.from_record(plan["grid"]), False).space.adopt(array)

    @staticmethod
    def _kept(descent: Descent) -> dict[str, Any]:
        return {"psi": descent.minimiser.psi} | ({} if descent.mode is None else {"mode": descent.mode})

    def _begin(self) -> None:
        """The next descent: a start, or the polish."""
        plan, best, number = self.plan, self.plan["best"], self.plan["tally"]["starts"]
        alone = (plan["searching"] and plan["shared"]) or self.problem.dimension == 1
        if plan["searching"] or not best:
            number += process_index() * (alone and plan["searching"] and number > 0)
            arguments = (Basis.from_record(plan["base"]), number, not plan["searching"], alone)
        else:
            arguments = (Basis.from_record(best["grid"]), best["number"], True, alone, self.best)  # type: ignore[assignment]
        try:
            self.descent = Descent.begin(self.workshop, *arguments)
        except Outgrown:
            plan["shared"] = False
            self._begin()
        if not plan["searching"]:
            self.best = {}

    def ending(self) -> Ending | None:
        if self.plan["done"]:
            return ending_of(self.plan["tally"], self.descent.plan, self.problem)
        if self.step >= self.settings.max_steps:
            return Ending("max_steps", f"run.max_steps = {self.settings.max_steps} was reached")
        return None

    def advance(self) -> tuple[float, ...]:
        descent, plan, points = self.descent, self.plan, self.descent.basis.size
        self._announce()
        try:
            if not descent.plan["outcome"]:
                descent.step()
        except Outgrown:
            descent.plan["outcome"] = "outgrown"
        plan["step"] += 1
        row = (*descent.plan["now"], points)
        if not descent.plan["alone"] or process_count() == 1:
            if descent.plan["outcome"]:
                self._collect([(descent.plan, self._kept(descent))])
        elif gather_numbers(bool(descent.plan["outcome"])).all():
            outcomes = gather_objects(
                (descent.plan, {} if descent.plan["outcome"] == "outgrown" else self._kept(descent))
            )
            self._collect(outcomes if plan["searching"] and plan["tally"]["starts"] else outcomes[:1])
        return row

    def _collect(self, outcomes: list[tuple[dict[str, Any], dict[str, Any]]]) -> None:
        plan, tally, costly = self.plan, self.plan["tally"], self.problem.dimension > 2
        if not plan["searching"]:
            self.descent.plan |= outcomes[0][0]
            plan |= {"done": True, "best": self.descent.plan if self.descent.plan.get("level") else None}
            self.descent.mode = None
            return
        for ended, fields in outcomes:
            if ended["outcome"] == "outgrown":
                plan["shared"] = False
                break
            outline = Ladder(self.workshop, ended).outline
            if search.enter(tally, ended, (1e-7 + 0.1 * outline.tails.max() + outline.beyond) * outline.scale):
                plan["best"], self.best = ended, fields
            if tally["starts"] == 1 and plan["best"] and ended["settled"]:
                plan["base"] = ended["settled"]
            if search.is_complete(tally, self.settings.starts, costly):
                plan |= {"searching": False, "done": not plan["best"]}
                break
        if not plan["done"]:
            self._begin()

    def _announce(self) -> None:
        plan, minima = self.descent.plan, self.plan["tally"]["minima"]
        if plan["final"]:
            text = f"Grid {self.descent.basis}"
        else:
            text = f"Start {plan['number'] + 1}" + (
                f"; the lowest energy so far is {minima[0]['energy']:.7g}" if minima else ""
            )
        if text != self._announced:
            self.progress.say(text)
        self._announced = text

    def describe(self, row: dict[str, float]) -> str:
        energy = f"energy {row['energy']:.10g}  residual {row['residual']:.1e}"
        return f"step {row['step']}  grid {self.descent.basis}  {energy}"

    def arrays(self) -> dict[str, Any]:
        plan: dict[str, Any] = self.plan | {"descent": self.descent.plan, "nodeless": self.problem.is_nodeless}
        arrays: dict[str, Any] = {"plan": np.frombuffer(json.dumps(plan).encode(), np.uint8)}
        for name, field in self.best.items():
            space = self.workshop.equation(Basis.from_record(plan["best"]["grid"]), False).space
            arrays[f"best-{name}"] = field if isinstance(field, np.ndarray) else space.store(field)
        return arrays | self.descent.fields()

    def measure(self, watch: Watch, partial: dict[str, Any]) -> Report:
        """Of the polish or, if the steps ran out before that ended, of the state at hand."""
        if self.descent.plan["alone"] and process_count() > 1:
            return gather_objects(report_of(self.descent, self.plan["tally"], self.settings))[0]
        return report_of(self.descent, self.plan["tally"], self.settings)

    def profile(self, folder: Any) -> None:
        self.progress.say("\n".join(f"  {phase:<16}{spent:7.1f} s" for phase, spent in self.progress.timings.items()))

"""The state of a ground state's run as the arrays of a checkpoint.

The numbers are one document, in the array `plan`. The fields of the descent that is under way are `psi`, with `relax-1`
to `relax-5` and `mode` while it relaxes, or with `check-0` to `check-4` while it checks. Those of a descent at rest
have a prefix. Format 2 lacks the fields from 4 on.
"""

from functools import partial
from itertools import count

from dgpe.arrays import Array
from dgpe.engine import StateArrays
from dgpe.grid.context import GridContext
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.ground_state.descent_state import DescentFields, DescentState, SavedDescent
from dgpe.grid.ground_state.run_state import RunState, Stage
from dgpe.grid.multistart.findings import Minimum
from dgpe.grid.records import codec
from dgpe.grid.records.earlier import Record, upgraded_plan
from dgpe.grid.solvers.minimiser import WorkFields

PLAN = "plan"


def write_run(state: RunState, descent: SavedDescent, context: GridContext) -> StateArrays:
    """Turn the engine's state into the arrays of a checkpoint."""
    arrays: StateArrays = {}
    numbers = count()

    def write_saved(saved: SavedDescent) -> Record:
        prefix = "" if saved is descent else f"at-rest-{next(numbers)}-"
        space = context.space(saved.state.basis, saved.state.is_serial)
        psi, mode, work = saved.fields
        for name, field in zip(_field_names(saved.state, prefix), [psi, mode, *(work or ())]):
            if field is not None:
                arrays[name] = space.store(field)
        return {"state": saved.state, "prefix": prefix}

    plan = {"run": state, "descent": descent, "is_nodeless": context.problem.is_nodeless}
    return {PLAN: codec.encode(plan, {SavedDescent: write_saved})} | arrays


def read_grid(arrays: StateArrays) -> tuple[Basis, bool]:
    """Return the grid of the array `psi`, and whether its problem's ground state is one positive function."""
    plan = upgraded_plan(codec.document(arrays[PLAN]))
    return codec.read(DescentState, plan["descent"]["state"]).basis, plan["is_nodeless"]


def read_run(arrays: StateArrays, context: GridContext) -> tuple[RunState, SavedDescent]:
    """Turn the arrays of a checkpoint into the engine's state, and its descent. Their fields are read at once."""
    plan = upgraded_plan(codec.document(arrays[PLAN]))
    read_saved = partial(_read_saved, arrays, context)
    state = codec.read(RunState, plan["run"], {SavedDescent: read_saved})
    descent = read_saved(plan["descent"])
    if "format_2_best" in plan:
        _complete_format_2(state, descent, read_saved(plan["format_2_best"]) if "best-psi" in arrays else None)
    return state, descent


def _field_names(state: DescentState, prefix: str) -> list[str]:
    """Name ψ, the mode, and the work fields."""
    phase, mode = ("check", "check-0") if state.mode_search else ("relax", "mode")
    return [prefix + name for name in ("psi", mode, *(f"{phase}-{number}" for number in range(1, 6)))]


def _read_saved(arrays: StateArrays, context: GridContext, record: Record) -> SavedDescent:
    state = codec.read(DescentState, record["state"])
    space = context.space(state.basis, state.is_serial)

    def field(name: str) -> Array:
        return space.adopt(arrays[name])  # type: ignore[arg-type]

    psi, mode, *work = _field_names(state, record["prefix"])
    has_work = work[3] in arrays and not state.outcome
    work_fields = WorkFields(*(field(name) for name in work if name in arrays)) if has_work else None
    return SavedDescent(state, DescentFields(field(psi), field(mode) if mode in arrays else None, work_fields))


def _complete_format_2(state: RunState, descent: SavedDescent, best: SavedDescent | None) -> None:
    """Format 2 kept the state of the lowest minimum alone and, during the polish, not even that."""
    findings = state.findings
    outcome = descent.state.outcome
    if state.stage is not Stage.DONE:
        if findings.minima:  # the descent under way stands in for the state that it began at
            findings.minima[0].saved = best or SavedDescent(descent.state, DescentFields(descent.fields.psi))
    elif outcome and outcome.has_state and descent.state.measurement:
        polished = Minimum.found_by(descent, is_self_bound=False)
        if not findings.minima:
            findings.starts = 1
            findings.minima.append(polished)
        findings.replace_by_polished(findings.minima[0], polished)
        findings.minima[0].saved = None
    elif outcome:
        findings.add_failure(outcome)

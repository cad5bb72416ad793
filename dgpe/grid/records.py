"""The grid engine's state, to and from what a checkpoint holds. No other module knows how that is spelt.

The numbers are one JSON document, in the array `plan`. The fields of the descent that is under way are `psi`, with
`relax-1` to `relax-5` and `mode` while it relaxes, or with `check-0` to `check-4` while it checks. Those of a descent
at rest have a prefix. Earlier formats lack the keys that are read with a default, and format 2 the fields from 4 on.
"""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dgpe.arrays import Array
from dgpe.engine import StateArrays
from dgpe.grid.bars import EarlierIterate, Measurement
from dgpe.grid.basis import Basis
from dgpe.grid.context import GridContext
from dgpe.grid.continuation import Continuation
from dgpe.grid.descent_state import (
    BestSoFar,
    DescentFields,
    DescentState,
    LastIterate,
    Outcome,
    Overrun,
    Purpose,
    SavedDescent,
)
from dgpe.grid.diagnostics import ResolutionDiagnostics
from dgpe.grid.minimiser import MinimiserMemory, WorkFields
from dgpe.grid.run_state import Demands, RunState, Stage
from dgpe.grid.search import Minimum, Tally
from dgpe.grid.signature import Signature
from dgpe.model.domain import Domain
from dgpe.model.report import Values

Record = dict[str, Any]  # a JSON object
Source = TypeVar("Source")
Target = TypeVar("Target")

_MEMORY_KEYS = ("populations", "local_energies", "count", "size", "step", "energy", "shift", "doubt")
_FORMAT_2_ERROR_OVER_MARGIN = 100  # its margins were a tenth of the spectral tail, and no error of the grid


def _optional(convert: Callable[[Source], Target], value: Source | None) -> Target | None:
    return None if value is None else convert(value)


def write_run(state: RunState, descent: SavedDescent, context: GridContext) -> StateArrays:
    """Turn the engine's state into the arrays of a checkpoint."""
    arrays = _field_arrays(descent, context, "")

    def at_rest(saved: SavedDescent | None, prefix: str) -> Record | None:
        if saved is None:
            return None
        arrays.update(_field_arrays(saved, context, prefix))
        return _descent_record(saved.state)

    minima = [
        _minimum_record(minimum) | {"descent": at_rest(minimum.saved, f"minimum-{index}-")}
        for index, minimum in enumerate(state.tally.minima)
    ]
    plan = {
        "step": state.step,
        "stage": state.stage,
        "asked": list(state.demands),
        "base": basis_record(state.first_basis),
        "shared": state.shares_starts,
        "tally": {"starts": state.tally.starts, "minima": minima, "failures": state.tally.failures},
        "descent": _descent_record(descent.state),
        "nodeless": context.problem.is_nodeless,
    }
    if state.continuation:
        plan["continuation"] = vars(state.continuation) | {"held": at_rest(state.continuation.held, "held-")}
    text = json.dumps(plan, default=lambda array: array.tolist())
    return {"plan": np.frombuffer(text.encode(), np.uint8), **arrays}


def has_run(arrays: StateArrays) -> bool:
    """Tell whether the arrays of a checkpoint hold a state of this engine that it can go on from."""
    return "plan" in arrays


def _read_plan(arrays: StateArrays) -> Record:
    return json.loads(np.asarray(arrays["plan"]).tobytes())


def read_grid(arrays: StateArrays) -> tuple[Basis, bool]:
    """Return the grid of the array `psi`, and whether its problem's ground state is one positive function."""
    plan = _read_plan(arrays)
    return read_basis(plan["descent"]["grid"]), plan["nodeless"]


def read_run(arrays: StateArrays, context: GridContext) -> tuple[RunState, SavedDescent]:
    """Turn the arrays of a checkpoint into the engine's state, and its descent. Their fields are read at once."""
    plan = _read_plan(arrays)

    def saved(record: Record | None, prefix: str) -> SavedDescent | None:
        return _optional(lambda saved_record: _read_saved(saved_record, arrays, context, prefix), record)

    descent = _read_saved(plan["descent"], arrays, context, "")
    failures = {Outcome(name): count for name, count in plan["tally"]["failures"].items()}
    tally = Tally(plan["tally"]["starts"], [], failures)
    if "stage" in plan:
        stage = Stage(plan["stage"])
        for index, record in enumerate(plan["tally"]["minima"]):
            tally.minima.append(_read_minimum(record, saved(record["descent"], f"minimum-{index}-")))
    else:
        stage = Stage.DONE if plan["done"] else Stage.SEARCHING if plan["searching"] else Stage.POLISHING
        _fill_format_2_tally(tally, plan, descent, saved(plan["best"], "best-") if "best-psi" in arrays else None)
    state = RunState(stage, Demands(*plan["asked"]), read_basis(plan["base"]), plan["step"], tally)
    state.shares_starts = plan["shared"]
    if record := plan.get("continuation"):
        converted = {"failure": Outcome(record["failure"]), "held": saved(record["held"], "held-")}
        state.continuation = Continuation(**record | converted)
    return state, descent


def _fill_format_2_tally(tally: Tally, plan: Record, descent: SavedDescent, best: SavedDescent | None) -> None:
    """Format 2 gave its minima no bars, and kept the state of the lowest alone: during the polish, not even that."""
    for record in plan["tally"]["minima"]:
        error = _FORMAT_2_ERROR_OVER_MARGIN * record["margin"]
        signature = Signature(record["energy"], record["margin"], {})
        tally.minima.append(Minimum(signature, error, error, record["starts"], [signature]))
    outcome = descent.state.outcome
    if not plan["done"]:
        if tally.minima:  # the descent under way stands in for the state that it began at
            tally.minima[0].saved = best or SavedDescent(descent.state, DescentFields(descent.fields.psi))
    elif outcome and outcome.has_state and descent.state.measurement:
        polished = Minimum.found_by(descent, is_self_bound=False)
        if not tally.minima:
            tally.starts = 1
            tally.minima.append(polished)
        tally.replace_by_polished(tally.minima[0], polished)
        tally.minima[0].saved = None
    elif outcome:
        tally.add_failure(outcome)


def _field_arrays(saved: SavedDescent, context: GridContext, prefix: str) -> StateArrays:
    state, (psi, mode, work) = saved
    phase = "check" if state.mode_search else "relax"
    fields = {"psi": psi, "check-0" if state.mode_search else "mode": mode}
    fields |= {f"{phase}-{number}": field for number, field in enumerate(work or (), 1)}
    space = context.space(state.basis, state.is_serial)
    return {prefix + name: space.store(field) for name, field in fields.items() if field is not None}


def _read_saved(record: Record, arrays: StateArrays, context: GridContext, prefix: str) -> SavedDescent:
    state = _read_descent(record)
    space = context.space(state.basis, state.is_serial)

    def field(name: str) -> Array:
        return space.adopt(arrays[prefix + name])  # type: ignore[arg-type]

    phase = "check" if state.mode_search else "relax"
    mode_name = "check-0" if state.mode_search else "mode"
    mode = field(mode_name) if prefix + mode_name in arrays else None
    names = [f"{phase}-{number}" for number in range(1, 6) if f"{prefix}{phase}-{number}" in arrays]
    work = WorkFields(*map(field, names)) if len(names) > 3 and not state.outcome else None
    return SavedDescent(state, DescentFields(field("psi"), mode, work))


def _descent_record(state: DescentState) -> Record:
    record = {
        "number": state.start,
        "purpose": state.purpose,
        "alone": state.is_serial,
        "grid": basis_record(state.basis),
        "first_shape": state.first_shape,
        "outline": list(state.diagnostics),
        "atoms": state.atoms,
        "outcome": state.outcome or "",
        "relax": _optional(_memory_record, state.relaxation),
        "single": state.in_single_precision,
        "magnetic": state.is_magnetic,
        "may_cut": state.may_cut_box,
        "progress": list(state.best),
        "earlier": _optional(_earlier_record, state.earlier),
        "first_kinetic": state.first_kinetic,
        "tighter": state.tightening,
        "overrun": state.overrun,
        "flips": state.node_removals,
        "stalled": state.has_stalled,
        "on_slope": state.may_be_on_slope,
        "check": _optional(_memory_record, state.mode_search),
        "curvature": state.curvature,
        "escapes": state.escapes,
        "expected_floor": state.expected_floor,
        "left_saddle": state.has_left_saddle,
        "saddle": state.is_saddle,
        "settled": _optional(basis_record, state.settled_basis),
        "limit": state.obstacle,
        "energies": state.energies,
        "before": _optional(_measurement_record, state.before),
        "level": _optional(_measurement_record, state.measurement),
        "sighting": state.sighting,
    }
    if last := state.last:
        record["now"] = [last.energy, last.chemical_potential, last.residual]
        record["size"] = last.decrement
        record["multipliers"] = last.multipliers
    return record


def _read_descent(record: Record) -> DescentState:
    last = None
    if "now" in record:
        energy, chemical_potential, residual = record["now"]
        last = LastIterate(energy, chemical_potential, residual, record["size"], np.array(record["multipliers"]))
    return DescentState(
        start=record["number"],
        purpose=Purpose(record.get("purpose") or (Purpose.POLISH if record["final"] else Purpose.SIGHT)),
        is_serial=record["alone"],
        basis=read_basis(record["grid"]),
        first_shape=tuple(record["first_shape"]),
        diagnostics=_read_diagnostics(record["outline"]),
        atoms=record.get("atoms", 1.0),
        outcome=Outcome(record["outcome"]) if record["outcome"] else None,
        relaxation=_optional(_read_memory, record["relax"]),
        in_single_precision=record.get("single", False),
        is_magnetic=record.get("magnetic", False),
        may_cut_box=record.get("may_cut", False),
        last=last,
        best=BestSoFar(*record.get("progress") or record["lowest"][::2]),
        earlier=_optional(_read_earlier, record["earlier"]),
        first_kinetic=record["first_kinetic"],
        tightening=record["tighter"],
        overrun=_optional(_read_overrun, record.get("overrun")),
        node_removals=record["flips"],
        has_stalled=record.get("stalled", False),
        may_be_on_slope=record.get("on_slope", False),
        mode_search=_optional(_read_memory, record["check"]),
        curvature=record["curvature"],
        escapes=record["escapes"],
        expected_floor=record.get("expected_floor", -np.inf),
        has_left_saddle=record.get("left_saddle", False),
        is_saddle=record.get("saddle", False),
        settled_basis=_optional(read_basis, record["settled"]),
        obstacle=record["limit"],
        energies=record.get("energies", []),
        before=_optional(_read_measurement, record["before"]),
        measurement=_optional(_read_measurement, record.get("level")),
        sighting=_optional(_read_signature, record.get("sighting")),
    )


def _read_diagnostics(entries: list[Any]) -> ResolutionDiagnostics:
    parts = [np.array(entry) if isinstance(entry, list) else entry for entry in entries]
    if len(parts) < len(ResolutionDiagnostics._fields):  # format 2 has no errors of the walls
        parts.append(np.zeros((len(entries[2]), 2)))
    return ResolutionDiagnostics._make(parts)


def basis_record(basis: Basis) -> Record:
    """Spell a grid."""
    domain = basis.domain
    return {"shape": basis.shape, "lower": domain.lower, "upper": domain.upper, "periodic": domain.periodic}


def read_basis(record: Record) -> Basis:
    """Read one."""
    domain = Domain(np.array(record["lower"]), np.array(record["upper"]), np.array(record["periodic"]))
    return Basis(domain, record["shape"])


def _memory_record(memory: MinimiserMemory) -> Record:
    return dict(zip(_MEMORY_KEYS, memory, strict=True))


def _read_memory(record: Record) -> MinimiserMemory:
    """Of format 2's, only the count is of use, since its minimiser begins anew."""
    if "doubt" not in record:
        return MinimiserMemory(np.array(record["populations"]), np.zeros(0), record["count"])
    return MinimiserMemory._make(np.float64(record[key]) for key in _MEMORY_KEYS)


def _read_values(record: Record) -> Values:
    return {name: np.array(value, float) for name, value in record.items()}


def _earlier_record(earlier: EarlierIterate) -> Record:
    return {"values": earlier.values, "size": earlier.decrement}


def _read_earlier(record: Record) -> EarlierIterate:
    return EarlierIterate(_read_values(record["values"]), record["size"])


def _read_overrun(entries: list[Any]) -> Overrun:
    return Overrun(_read_values(entries[0]), entries[1])


def _measurement_record(measurement: Measurement) -> Record:
    return {
        "grid": basis_record(measurement.basis),
        "values": measurement.values,
        "scale": measurement.scale,
        "tail": measurement.tail,
        "beyond": measurement.beyond,
        "touches": measurement.touches_wall,
        "size": measurement.decrement,
        "curvature": measurement.curvature,
        "earlier": _optional(_earlier_record, measurement.earlier),
        "slack": measurement.slack,
        "along_mode": measurement.along_mode,
        "own_errors": measurement.own_errors,
        "errors": measurement.errors,
        "resolved": measurement.is_resolved,
    }


def _read_measurement(record: Record) -> Measurement:
    return Measurement(
        basis=read_basis(record["grid"]),
        values=_read_values(record["values"]),
        scale=record["scale"],
        tail=record["tail"],
        beyond=record["beyond"],
        touches_wall=record["touches"],
        decrement=record["size"],
        curvature=record["curvature"],
        earlier=_optional(_read_earlier, record["earlier"]),
        slack=record["slack"],
        along_mode=[_read_values(values) for values in record["along_mode"]],
        own_errors=_read_values(record["own_errors"]),
        errors=_read_values(record["errors"]),
        is_resolved=record["resolved"],
    )


def _read_signature(entries: list[Any]) -> Signature:
    energy, margin, invariants = entries
    return Signature(energy, margin, {name: (value, own_margin) for name, (value, own_margin) in invariants.items()})


def _minimum_record(minimum: Minimum) -> Record:
    return {
        "energy": minimum.energy,
        "margin": minimum.signature.margin,
        "invariants": minimum.signature.invariants,
        "error": minimum.error,
        "reach": minimum.reach,
        "starts": minimum.starts,
        "sightings": minimum.sightings,
        "sizes": minimum.sizes,
        "self_bound": minimum.is_self_bound,
        "degenerate": minimum.is_degenerate,
        "polished": minimum.is_polished,
    }


def _read_minimum(record: Record, saved: SavedDescent | None) -> Minimum:
    return Minimum(
        signature=_read_signature([record["energy"], record["margin"], record["invariants"]]),
        error=record["error"],
        reach=record["reach"],
        starts=record["starts"],
        sightings=[_read_signature(entries) for entries in record["sightings"]],
        sizes=record["sizes"],
        is_self_bound=record["self_bound"],
        is_degenerate=record.get("degenerate", False),
        is_polished=record["polished"],
        saved=saved,
    )

"""How formats 2 and 3 spelt the progress of the grid's drivers. A field that they lack takes its default."""

from collections.abc import Callable
from typing import Any

from dgpe.grid.adaptivity.refiner import TOO_MANY_POINTS

Record = dict[str, Any]  # a JSON object

_FORMAT_2_ERROR_OVER_MARGIN = 100  # its margins were a tenth of the spectral tail, and no error of the grid

# For each class, the present name of each field that had another.
_RENAMED = {
    "RunState": {"asked": "demands", "base": "first_basis", "shared": "shares_starts", "tally": "findings"},
    "Minimum": {
        "reach": "error_bound",
        "sightings": "coarse_signatures",
        "self_bound": "is_self_bound",
        "degenerate": "is_degenerate",
        "polished": "is_polished",
    },
    "DescentState": {
        "number": "start",
        "alone": "is_serial",
        "grid": "basis",
        "outline": "diagnostics",
        "relax": "relaxation",
        "single": "in_single_precision",
        "magnetic": "is_magnetic",
        "may_cut": "may_cut_box",
        "progress": "best",
        "tighter": "tightening",
        "overrun": "extra_steps",
        "flips": "node_removals",
        "stalled": "has_stalled",
        "on_slope": "may_be_on_slope",
        "check": "mode_search",
        "left_saddle": "has_left_saddle",
        "saddle": "is_saddle",
        "settled": "settled_basis",
        "limit": "obstacle",
        "level": "measurement",
        "sighting": "coarse_signature",
    },
    "MinimiserMemory": {"count": "steps", "size": "last_decrement", "step": "step_length", "doubt": "action_error"},
    "EarlierIterate": {"size": "decrement"},
    "Measurement": {
        "grid": "basis",
        "touches": "touches_wall",
        "size": "decrement",
        "slack": "free_shift",
        "resolved": "is_resolved",
    },
    "MotionProgress": {"strictness": "tolerance_factor", "is_cautious": "avoids_resonance", "fate": "failure"},
}


def upgraded(name: str, record: Record) -> Record:
    """Return the record of a class in the present spelling."""
    record = _RESHAPED.get(name, dict)(record)
    renamed = _RENAMED.get(name, {})
    return {renamed.get(key, key): value for key, value in record.items()}


def _without(record: Record, *keys: str) -> Record:
    return {key: value for key, value in record.items() if key not in keys}


def _descent_state(record: Record) -> Record:
    if "number" not in record:
        return record
    purpose = record.get("purpose") or ("polish" if record["final"] else "sight")
    changed = {
        "purpose": purpose.replace("sight", "identify"),
        "outcome": record["outcome"] or None,
        "progress": record.get("progress") or record["lowest"][::2],
        "last": [*record["now"], record["size"], record["multipliers"]] if "now" in record else None,
        "limit": record["limit"].replace("points", TOO_MANY_POINTS),
    }
    unused = ("final", "lowest", "now", "size", "multipliers", "shift", "measured")
    return _without(record, *unused) | changed


def _minimiser_memory(record: Record) -> Record:
    """Of format 2's, only the count is of use, since its minimiser begins anew."""
    if "count" in record and "doubt" not in record:
        return {"populations": record["populations"], "local_energies": [], "count": record["count"]}
    return record


def _diagnostics(record: Record) -> Record:
    return {"wall_errors": [[0.0, 0.0]] * len(record["tails"])} | record


def _spectrum(record: Record) -> Record:
    if isinstance(record["frequencies"], dict):
        return record
    return record | {"frequencies": dict(zip(("real", "imag"), record["frequencies"]))}


_RESHAPED: dict[str, Callable[[Record], Record]] = {
    "DescentState": _descent_state,
    "MinimiserMemory": _minimiser_memory,
    "ResolutionDiagnostics": _diagnostics,
    "Spectrum": _spectrum,
}


def upgraded_plan(plan: Record) -> Record:
    """Return the document of a ground state's run with its present parts: `run`, `descent` and `is_nodeless`."""
    if "run" in plan:
        return plan

    def saved(state: Record | None, prefix: str) -> Record | None:
        return state and {"state": state, "prefix": prefix}

    run = {key: plan[key] for key in ("step", "asked", "base", "shared")}
    if "stage" in plan:
        run["stage"] = plan["stage"]
        minima = [
            _without(one, "energy", "margin", "invariants", "descent")
            | {"signature": [one["energy"], one["margin"], one["invariants"]]}
            | {"saved": saved(one["descent"], f"minimum-{index}-")}
            for index, one in enumerate(plan["tally"]["minima"])
        ]
    else:
        run["stage"] = "done" if plan["done"] else "searching" if plan["searching"] else "polishing"
        minima = list(map(_format_2_minimum, plan["tally"]["minima"]))
    run["tally"] = {"starts": plan["tally"]["starts"], "failures": plan["tally"]["failures"], "minima": minima}
    if continuation := plan.get("continuation"):
        run["continuation"] = continuation | {"held": saved(continuation["held"], "held-")}
    parts = {"run": run, "descent": saved(plan["descent"], ""), "is_nodeless": plan["nodeless"]}
    return parts if "stage" in plan else parts | {"format_2_best": saved(plan["best"], "best-")}


def _format_2_minimum(record: Record) -> Record:
    """It had no error bar, and no state of its own."""
    error = _FORMAT_2_ERROR_OVER_MARGIN * record["margin"]
    signature: list[Any] = [record["energy"], record["margin"], {}]
    return {
        "signature": signature,
        "error": error,
        "reach": error,
        "starts": record["starts"],
        "sightings": [signature],
    }

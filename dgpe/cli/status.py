"""`dgpe status`. Reads only, and imports no JAX."""

import time
from pathlib import Path

from dgpe.store.directory import RunDirectory, stored_steps
from dgpe.store.history import read_history
from dgpe.store.manifest import NETWORK_KIND, read_manifest
from dgpe.store.result import current_result
from dgpe.store.states import loss_of_state


def describe_run(path: Path) -> str:
    """Return a finished run's result, or else how far the run is."""
    directory = RunDirectory(path)
    manifest = read_manifest(directory)
    is_running = directory.is_locked()
    result = current_result(directory, manifest)
    if result and result.status != "interrupted":
        warnings = filter(None, [*result.warnings, loss_of_state(directory)])
        return "\n".join([str(result), *(f"warning: {warning}" for warning in warnings)])

    stopped = "interrupted" if result else "stopped without a result"
    history = read_history(directory.history)
    limits = manifest["settings"]["run"]
    is_network = manifest["kind"] == NETWORK_KIND
    step = int(history["step"].max(initial=0))
    rows = {
        "status": "running" if is_running else f"{stopped}; the same command resumes it",
        "step": f"{step} of at most {limits['max_steps']}" if is_network else f"{step}",
        "checkpoints": ", ".join(map(str, stored_steps(directory.checkpoints)[::-1])) or "none",
    }
    if len(history["step"]):
        last = {name: column[-1] for name, column in history.items()}
        if is_network:
            rows["chemical potential"] = f"{last['chemical_potential']:.6g} (walker estimate)"
            rows["residual"] = f"{last['residual']:.2e} (tolerance {limits['tolerance']:g})"
        elif "trajectories" in last:
            rows["trajectories"] = f"{last['trajectories']:.0f}, with the mean energy {last['energy']:.6g} at the end"
        else:
            rows["energy"] = f"{last['energy']:.10g} on {last['grid_points']:.0f} points"
            rows |= {name: f"{last[name]:.3g}" for name in ("residual", "time") if name in last}
        rows["seconds"] = (
            f"{last['seconds']:.0f}; last step {time.time() - directory.history.stat().st_mtime:.0f} s ago"
        )
    if directory.result.exists() and result is None:
        rows["result.json"] = "is still that of the settings before"
    return "\n".join(f"{name:<18}  {value}" for name, value in rows.items())

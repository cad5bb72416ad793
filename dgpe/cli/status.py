"""`dgpe status`. Reads only, and imports no JAX."""

import time
from pathlib import Path

from dgpe.store.directory import RunDirectory, stored_steps
from dgpe.store.history import read_history
from dgpe.store.manifest import read_manifest
from dgpe.store.result import Result
from dgpe.store.states import loss_of_state


def describe_run(path: Path) -> str:
    directory = RunDirectory(path)
    manifest, running = read_manifest(directory), directory.is_locked()
    limits, on_grid = manifest["settings"]["run"], manifest["kind"] != "network"
    result = Result.read(directory.result) if directory.result.exists() else None
    if result and (loss := loss_of_state(directory)):
        result.warnings.append(loss)
    if result and result.status != "interrupted":
        return "\n".join([str(result), *(f"warning: {warning}" for warning in result.warnings)])

    state = "running" if running else "interrupted" if result else "stopped without a result"
    history = read_history(directory.history)
    rows = [
        ("status", state if running else f"{state}; the same command resumes it"),
        ("step", f"{int(history['step'].max(initial=0))}" + f" of at most {limits['max_steps']}" * (not on_grid)),
        ("checkpoints", ", ".join(map(str, stored_steps(directory.checkpoints)[::-1])) or "none"),
    ]
    if len(history["step"]):
        rows += [
            ("energy", f"{history['energy'][-1]:.10g} on {history['grid_points'][-1]:.0f} points")
            if on_grid
            else ("chemical potential", f"{history['chemical_potential'][-1]:.6g} (walker estimate)"),
            ("residual", f"{history['residual'][-1]:.2e}" + f" (tolerance {limits['tolerance']:g})" * (not on_grid)),
            (
                "seconds",
                f"{history['seconds'][-1]:.0f}; last step {time.time() - directory.history.stat().st_mtime:.0f} s ago",
            ),
        ]
    return "\n".join(f"{name:<18}  {value}" for name, value in rows)

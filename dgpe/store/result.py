"""`result.json`."""

import json
import math
import platform
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dgpe import __version__
from dgpe.model.results.estimate import UNKNOWN, Estimate
from dgpe.model.results.report import ESTIMATES, LISTS, QUANTITIES, Report
from dgpe.store.directory import FORMAT, Damaged, RunDirectory, check_format, read_json, write_atomically
from dgpe.store.manifest import EVOLUTION_KIND, NETWORK_KIND, Manifest
from dgpe.store.modes_text import mode_rows
from dgpe.store.result_text import Row, laboratory_rows, level_rows, notes_on_errors, report_rows
from dgpe.store.states import newest_step

__all__ = ["UNKNOWN", "Estimate", "Result"]

_FACTS = (
    *("vortices", "circulation", "minima", "time", "distributions", "trajectories", "mean_vortices"),
    *("modes", "zero_modes", "stability", "growth_rate", "negative_directions"),
)
_NEARLY_STATIONARY = 1e-3  # the error of the energy, over the size of its terms
_EXIT_STATUS = {"converged": 0, "max_steps": 0, "diverged": 1, "interrupted": 75}


@cache
def _installed() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")
    return {name: version(name) for name in libraries}


def _versions() -> dict[str, str]:
    return {"dgpe": __version__, "python": platform.python_version()} | _installed()


@dataclass
class Result:
    """How a run has ended, what it has measured, and on what it ran."""

    status: str
    reason: str
    steps: int
    seconds: float
    method: str = NETWORK_KIND
    devices: int = 1
    processes: int = 1
    warnings: list[str] = field(default_factory=list)
    report: Report = field(default_factory=Report)
    laboratory: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    settings_digest: str = ""
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def exit_status(self) -> int:
        """That of the command line."""
        return _EXIT_STATUS[self.status]

    @property
    def has_values(self) -> bool:
        """Whether the run has got as far as to measure its state."""
        return self.status in ("converged", "max_steps")

    @property
    def is_stationary(self) -> bool:
        """Whether it describes a state at rest, or one so near that the grid finishes it."""
        estimates = self.report.estimates
        if self.method == EVOLUTION_KIND or "energy" not in estimates:
            return False
        size = abs(estimates["kinetic"].value) + abs(estimates["interaction"].value)
        return self.status == "converged" or estimates["energy"].error < _NEARLY_STATIONARY * size

    @property
    def status_text(self) -> str:
        """The status for the screen. The stored `max_steps` stands for every way of not converging."""
        return "not converged" if self.status == "max_steps" else self.status

    def to_json(self) -> str:
        """Write strict JSON, in which what was not measured is null."""
        head = {name: value for name, value in vars(self).items() if name != "report"}
        estimates = dict.fromkeys(QUANTITIES, UNKNOWN) | self.report.estimates
        body = {"rms_size": self.report.rms_size, **self.report.lists, **self.report.facts}
        body |= {"observables": self.report.observables} if self.report.observables else {}
        body["diagnostics"] = self.report.diagnostics
        return json.dumps(_encode({"format": FORMAT} | head | estimates | body), indent=2) + "\n"

    def write(self, path: Path) -> None:
        """Store the result."""
        write_atomically(path, self.to_json())

    @classmethod
    def read(cls, path: Path) -> "Result":
        """Read a stored result, of any format."""
        data = _decode(read_json(path))
        try:
            check_format(data, path)
            estimates = {name: data[name] for name in ESTIMATES if math.isfinite(data.get(name, UNKNOWN).value)}
            head = {name: data[name] for name in cls.__dataclass_fields__ if name != "report"}
            lists = {name: data[name] for name in LISTS if name in data}
            facts = {name: data[name] for name in _FACTS if name in data}
            report = Report(estimates, data["rms_size"], data["diagnostics"], lists, facts, data.get("observables", {}))
            return cls(**head, report=report)
        except (KeyError, AttributeError) as error:
            raise Damaged(f"{path} is incomplete ({error}). Delete it, and run the same command again.") from None

    def rows(self) -> list[Row]:
        """List the names and the values to display."""
        head = [("status", f"{self.status_text}: {self.reason}"), ("steps", f"{self.steps} in {self.seconds:.1f} s")]
        hertz = self.laboratory.get("energy_unit_hz")
        spectra = level_rows(self.report, hertz) + mode_rows(self.report, hertz)
        observables = [(name, str(estimate)) for name, estimate in self.report.observables.items()]
        return head + report_rows(self.report) + laboratory_rows(self.laboratory) + observables + spectra

    def notes(self) -> list[str]:
        """List the sentences that go below those."""
        are_totals = "condensate_fraction" in self.report.estimates
        notes = ["Energies are those of all atoms together, and sizes those of the cloud."] if are_totals else []
        if self.laboratory:
            notes.append(
                f"Trap frequencies in Hz are ω/2π, and energies in Hz are E/h{'' if are_totals else ', per atom'}."
            )
        return notes + notes_on_errors(self.report, self.method == NETWORK_KIND)

    def __str__(self) -> str:
        width = max(len(name) for name, _ in self.rows())
        return "\n".join([f"{name:<{width}}  {value}" for name, value in self.rows()] + self.notes())


def current_result(directory: RunDirectory, manifest: Manifest) -> Result | None:
    """Return the result of the run as it was last asked for, unless the folder has none, or only its predecessor's."""
    if not directory.result.exists():
        return None
    result = Result.read(directory.result)
    answers_settings = manifest.get("settings_digest", result.settings_digest) == result.settings_digest
    return (
        result if answers_settings and (result.status == "diverged" or newest_step(directory) <= result.steps) else None
    )


def _encode(value: Any) -> Any:
    if isinstance(value, Estimate):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _encode(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_encode(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        parts = {key: _decode(part) for key, part in value.items()}
        is_estimate = parts.keys() == {"value", "error"} and isinstance(parts["value"], int | float)
        return Estimate(**parts) if is_estimate else parts
    if isinstance(value, list):
        return [_decode(part) for part in value]
    return math.nan if value is None else value

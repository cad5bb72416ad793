"""`result.json`, and the result as text."""

import json
import math
import platform
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dgpe import __version__
from dgpe.model.domain import axis_names
from dgpe.model.problem import Problem
from dgpe.model.quantities import BOLTZMANN
from dgpe.model.report import EXTRAS, LISTS, QUANTITIES, Estimate, Report
from dgpe.store.directory import FORMAT, Damaged, check_format, read_json, write_atomically

__all__ = ["Estimate", "Result"]

UNKNOWN = Estimate(math.nan, math.nan)
_ESTIMATES = (*QUANTITIES[:5], *EXTRAS, *QUANTITIES[5:], "peak_density", "virial_ratio")
_FACTS = ("vortices", "circulation", "minima")
_EXIT_STATUS = {"converged": 0, "max_steps": 0, "diverged": 1, "interrupted": 75}


@cache
def _installed() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")
    return {name: version(name) for name in libraries}


def _versions() -> dict[str, str]:
    return {"dgpe": __version__, "python": platform.python_version()} | _installed()


@dataclass
class Result:
    status: str
    reason: str
    steps: int
    seconds: float
    method: str = "network"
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
        return _EXIT_STATUS[self.status]

    def to_json(self) -> str:
        """Strict JSON: what was not measured is null."""
        head = {name: value for name, value in vars(self).items() if name != "report"}
        estimates = dict.fromkeys(QUANTITIES, UNKNOWN) | self.report.estimates
        body = {"rms_size": self.report.rms_size, **self.report.lists, **self.report.facts}
        body["diagnostics"] = self.report.diagnostics
        return json.dumps(_encode({"format": FORMAT} | head | estimates | body), indent=2) + "\n"

    def write(self, path: Path) -> None:
        write_atomically(path, self.to_json())

    @classmethod
    def read(cls, path: Path) -> "Result":
        data = _decode(read_json(path))
        try:
            check_format(data, path)
            estimates = {name: data[name] for name in _ESTIMATES if math.isfinite(data.get(name, UNKNOWN).value)}
            head = {name: data[name] for name in cls.__dataclass_fields__ if name != "report"}
            lists, facts = ({name: data[name] for name in names if name in data} for names in (LISTS, _FACTS))
            return cls(**head, report=Report(estimates, data["rms_size"], data["diagnostics"], lists, facts))
        except (KeyError, AttributeError) as error:
            raise Damaged(f"{path} is incomplete ({error}). Delete it, and run the same command again.") from None

    def rows(self) -> list[tuple[str, str]]:
        """Names and values, for display."""
        rows = [("status", f"{self.status}: {self.reason}"), ("steps", f"{self.steps} in {self.seconds:.1f} s")]
        rows += [(name.replace("_", " "), str(estimate)) for name, estimate in self.report.estimates.items()]
        sizes, facts = self.report.rms_size, self.report.facts
        if len(sizes) <= 8:
            rows += [(f"rms size {axis}", str(size)) for axis, size in zip(axis_names(len(sizes)), sizes)]
        for name, values in self.report.lists.items():
            rows += [(f"{name[:-1].replace('_', ' ')} {j}", str(value)) for j, value in enumerate(values)]
        rows += [("vortices", str(facts["vortices"]))] if "vortices" in facts else []
        if facts.get("circulation"):
            rows.append(("circulation", f"{facts['circulation']}, round a hole"))
        if self._starts > 1:
            shown = [f"{_shown_energy(one)} ({one['starts']})" for one in facts["minima"]]
            rows.append(("minima (starts)", ", ".join(shown[:6]) + ", …" * (len(shown) > 6)))
        for name, value in self.laboratory.items():
            if isinstance(value, list):
                parts = "xyz" if name == "rms_size_um" else range(len(value))
                rows += [(f"{_LABELS[name]}, {part}", _shown(entry)) for part, entry in zip(parts, value)]
            elif name in _LABELS:
                rows.append((_LABELS[name], _shown(value)))
        return rows

    @property
    def _starts(self) -> int:
        return sum(one["starts"] for one in self.report.facts.get("minima", []))

    def notes(self) -> list[str]:
        notes = ["Trap frequencies in Hz are ω/2π, and energies in Hz are E/h, per atom."] if self.laboratory else []
        if method := self.report.diagnostics.get("error_method"):
            source = "as a grid solve finds it" if method == "grid" else "as the residual predicts it"
            notes.append(f"± is the sampling error and the distance to the exact state, {source}.")
        elif self.report.estimates and self.method == "network":
            notes.append(
                "± is the sampling error alone, as an earlier version gave it. `dgpe evaluate` gives the whole error."
            )
        elif self.report.estimates:
            notes.append("± is the error of the grid and of the iteration.")
        if self.report.diagnostics.get("unique") is False:
            lowest = f"the lowest of {self._starts} starts" if self._starts > 1 else "the one nearest to the start"
            notes.append(f"This minimum is {lowest}. A lower one may exist, and ± does not cover that.")
        return notes

    def __str__(self) -> str:
        width = max(len(name) for name, _ in self.rows())
        return "\n".join([f"{name:<{width}}  {value}" for name, value in self.rows()] + self.notes())


def _shown(value: Estimate | float | list[float]) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return str(value) if isinstance(value, Estimate) else f"{value:.7g}"


def _shown_energy(minimum: dict[str, float]) -> str:
    """Give a minimum's energy to the digits that its error allows, up to nine. Format 2 has no error."""
    if not math.isfinite(minimum.get("error", math.nan)):
        return f"{minimum['energy']:.7g}"
    return Estimate(minimum["energy"], 10 * minimum["error"]).digits(most=9)


_LABELS = {
    "beta": "beta",
    "length_unit_um": "unit of length (µm)",
    "energy_unit_hz": "unit of energy (Hz)",
    "energy_hz": "energy (Hz)",
    "energy_nk": "energy (nK)",
    "chemical_potential_hz": "chemical potential (Hz)",
    "chemical_potential_nk": "chemical potential (nK)",
    "chemical_potentials_hz": "chemical potential (Hz)",
    "rms_radius_um": "rms radius (µm)",
    "rms_size_um": "rms size (µm)",
    "component_sizes_um": "component size (µm)",
    "peak_density_per_um": "peak density (atoms/µm^d)",
}


def in_laboratory_units(report: Report, problem: Problem) -> dict[str, Any]:
    laboratory, beta = problem.laboratory, problem.beta
    if laboratory is None:
        return {}
    micrometres, omega = laboratory.length * 1e6, laboratory.angular_frequency
    values: dict[str, Any] = {
        "beta": float(beta[0, 0]) if len(beta) == 1 else beta.tolist(),
        "length_unit_um": micrometres,
        "energy_unit_hz": omega / math.tau,
    }
    if not report.estimates:
        return values
    for name in ("energy", "chemical_potential"):
        values[f"{name}_hz"] = report.estimates[name].scaled(omega / math.tau)
        values[f"{name}_nk"] = report.estimates[name].scaled(laboratory.energy / BOLTZMANN * 1e9)
    if "chemical_potentials" in report.lists:
        values["chemical_potentials_hz"] = [mu.scaled(omega / math.tau) for mu in report.lists["chemical_potentials"]]
    square = report.estimates["mean_square_radius"]
    values["rms_radius_um"] = Estimate(square.value**0.5, square.error / (2 * square.value**0.5)).scaled(micrometres)
    values["rms_size_um"] = [size.scaled(micrometres) for size in report.rms_size]
    if "component_sizes" in report.lists:
        values["component_sizes_um"] = [size.scaled(micrometres) for size in report.lists["component_sizes"]]
    if "peak_density" in report.estimates:
        atoms_per_cell = laboratory.atoms / micrometres**problem.dimension
        values["peak_density_per_um"] = report.estimates["peak_density"].scaled(atoms_per_cell)
    return values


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
        return Estimate(**parts) if parts.keys() == {"value", "error"} else parts
    if isinstance(value, list):
        return [_decode(part) for part in value]
    return math.nan if value is None else value

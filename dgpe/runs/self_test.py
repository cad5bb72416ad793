"""`dgpe doctor --solve`: each engine solves a problem with a known answer, on all the devices at hand.

The state ψ ∝ (1 + r²/4) exp(−r²/2) is chosen, and V = μ + Δψ/2ψ − βψ² follows from it. Then E = μ − ½β∫ψ⁴.
"""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from dgpe.config.schema import Config
from dgpe.engine import MeshSource
from dgpe.grid.discretisation.placement import Placement
from dgpe.grid.settings import GridSettings
from dgpe.parallel.process.signals import StopRequest
from dgpe.parallel.ranks import on_leader
from dgpe.progress import Progress
from dgpe.runs import solve
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.adapters.network import NetworkAdapter
from dgpe.runs.identity.request import Request

_BETA = 100.0
_CHEMICAL_POTENTIAL = 5.0


class _GridOnDevices(GridAdapter):
    """A run would leave so small a grid on the host."""

    def _settings(self, request: Request, config: Config, mesh: MeshSource) -> GridSettings:
        return super()._settings(request, config, mesh)._replace(placement=Placement(0, 0, 0))


class Trial(NamedTuple):
    """An engine, and what it is asked."""

    adapter: EngineAdapter
    dimension: int
    accuracy: float  # that the energy must have, relative to itself
    further_problem: Mapping[str, object]
    run: Mapping[str, object]


TRIALS = (
    # A slow rotation leaves the state as it is, and brings in complex fields and single precision.
    Trial(_GridOnDevices(), 3, 1e-8, {"rotation": 0.1}, {"guess": "exp(-r^2/3)"}),
    Trial(NetworkAdapter(), 4, 2e-5, {}, {}),
)


class _Stopwatch(Progress):
    """Finds the time of the quickest steps on the last grid, which have no compilation in them."""

    def __init__(self) -> None:
        super().__init__()
        self._laps: dict[float, list[float]] = {}  # the grid's points in each step, by the time at which it was known

    def step(self, row: dict[str, float], text: str) -> None:
        self._laps.setdefault(self.timings["training"], []).append(row.get("grid_points", 0))

    def warn(self, text: str) -> None:
        """The other checks report what is wrong with the devices."""

    @property
    def seconds_per_step(self) -> float:
        """NaN if there was no step."""
        laps = list(self._laps.values())
        durations = np.diff([0.0, *self._laps])
        return min((took / len(lap) for took, lap in zip(durations, laps) if lap[0] == laps[-1][0]), default=math.nan)


def known_problem(dimension: int) -> tuple[dict[str, object], float]:
    """Return the section [problem], and its exact energy."""

    def integral(power: int) -> float:
        """That of the unnormalised ψ to this power, from the moments of a Gaussian."""
        moments = [math.gamma(dimension / 2 + k) / math.gamma(dimension / 2) for k in range(power + 1)]
        terms = (math.comb(power, k) * moment / (2 * power) ** k for k, moment in enumerate(moments))
        return (2 * math.pi / power) ** (dimension / 2) * sum(terms)

    of_laplacian = f"(r^2 - {dimension})/2 + ({dimension} - 2*r^2)/(4 + r^2)"
    of_interaction = f"{_BETA / integral(2)!r} * (1 + r^2/4)^2 * exp(-r^2)"
    potential = f"{_CHEMICAL_POTENTIAL} + {of_laplacian} - {of_interaction}"
    energy = _CHEMICAL_POTENTIAL - _BETA / 2 * integral(4) / integral(2) ** 2
    return {"dimension": dimension, "beta": _BETA, "potential": potential, "domain": [-7, 7]}, energy


def carry_out(trial: Trial) -> tuple[str, list[str]]:
    """Return a line of findings, and the faults. All ranks must call this."""
    name = "grid" if isinstance(trial.adapter, GridAdapter) else "network"
    problem, exact = known_problem(trial.dimension)
    request = Request.read({"problem": {**problem, **trial.further_problem}, "run": {"engine": name, **trial.run}})
    stopwatch = _Stopwatch()
    with ExitStack() as contexts:
        folder = on_leader(lambda: contexts.enter_context(TemporaryDirectory()))
        result = solve.run(request, folder, StopRequest(), stopwatch, adapter=trial.adapter, is_temporary=True)
    advice = "Do not trust runs on these devices. If JAX_PLATFORMS=cpu passes, suspect the drivers or JAX's plugin."
    if result.status != "converged":
        return f"{name:<12}{result.status}", [f"The {name} has not converged: {result.reason}. {advice}"]
    value, bar = result.report.estimates["energy"]
    error = value - exact
    line = (
        f"{name:<12}{trial.dimension}D: the energy's relative error is {error / exact:.1e}, and its error bar "
        f"{bar / exact:.1e}; {1e3 * stopwatch.seconds_per_step:.3g} ms a step, {result.seconds:.0f} s in all"
    )
    is_right = abs(error) <= trial.accuracy * exact
    return line, [] if is_right else [f"The {name}'s energy is {value:.10g}, and not {exact:.10g}. {advice}"]

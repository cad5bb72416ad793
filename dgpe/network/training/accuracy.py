"""What a run has grown so far for the sake of its goal, and what to grow next. A resume repeats each decision."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dgpe.model.results.report import Report
from dgpe.network.records import as_record, read_record
from dgpe.network.settings import Settings

# The network's own error may take this share of the goal. In quadrature, 0.7 is left for the sampling.
_MODEL_SHARE = 0.7
_MOST_GROWTHS = 5
_MOST_GROWTHS_UNASKED = 2  # without run.accuracy
MOST_SAMPLES = 2**12  # as a factor on evaluation.samples
_LEAST_GAIN_OF_TWO_GROWTHS = 1.5  # with less, the run is stuck
_MOST_GAIN_OF_A_GROWTH = 30  # a generous bound, by which a hopeless goal is told early
# An error within this factor of its share may fall enough by further steps alone, which need no compilation.
_NEAR = 3
_LEAST_GAIN_OF_WAITING = 1.2  # with less, that is not tried again
# The sampling error falls as a power of the samples, from 1/2 for random points to about 1 for smooth integrands.
_USUAL_RATE = 0.6
_BEST_RATE = 1.0


class ErrorBudget(NamedTuple):
    """The energy's bar, in parts, and what was asked for."""

    goal: float
    model: float
    sampling: float

    @classmethod
    def of(cls, report: Report, goal: float) -> "ErrorBudget":
        """Split a report's bar on the energy into the network's own error and that of the sampling."""
        bar = report.estimates["energy"].error
        sampling = report.diagnostics["sampling_error"]["energy"]
        return cls(goal, max(bar**2 - sampling**2, 0) ** 0.5 if math.isfinite(bar) else math.inf, sampling)

    @property
    def is_met(self) -> bool:
        """Whether the bar is within the goal."""
        return math.hypot(self.model, self.sampling) <= self.goal

    def more_samples(self, rate: float = _USUAL_RATE) -> float:
        """Return the factor on the samples that would meet the goal, if the network's error is within its share."""
        room = (self.goal**2 - min(self.model, _MODEL_SHARE * self.goal) ** 2) ** 0.5
        return (self.sampling / room) ** (1 / rate)


@dataclass(frozen=True)
class AccuracyController:
    """Decides what to grow until the error bar meets the goal. Its fields are stored, under these names."""

    asked: list[float | None] | None = None  # the accuracy, and the walkers that were given
    scale: int = 1  # on the walkers and the ADIS samples
    precise: bool = False
    tolerance: float | None = None  # the residual at which to look at the error again
    since: int = 0  # the step of the last growth
    growths: list[tuple[str, float]] = field(default_factory=list)  # each with the network's error before it
    wait_until: int = 0  # the step before which nothing is grown
    error_before_waiting: float | None = None  # if the run has waited since its last growth
    done: bool = False
    obstacle: str = ""

    @classmethod
    def read(cls, arrays: dict[str, Any], settings: Settings) -> "AccuracyController":
        """Read a checkpoint's record. If another accuracy is now asked for, what has been grown stays."""
        stored = cls(**read_record(arrays, "effort"))
        asked = [settings.accuracy, settings.sampling.walkers]
        return stored if stored.asked == asked else cls(asked, stored.scale, stored.precise, since=stored.since)

    def record(self) -> np.ndarray:
        """Return the record for a checkpoint.

        A resume, which may bring more memory, decides anew whether it is done.
        """
        return as_record(**asdict(replace(self, done=False, obstacle="")))

    def applied(self, settings: Settings) -> Settings:
        """Return the settings as they have grown."""
        sampling = settings.sampling
        normalization = settings.normalization
        return settings._replace(
            sampling=sampling.model_copy(update={"walkers": sampling.walkers * self.scale}),
            normalization=normalization.model_copy(update={"samples": normalization.samples * self.scale}),
            precision="float64" if self.precise else settings.precision,
        )

    def reviewed(
        self, budget: ErrorBudget, settings: Settings, residual: float, levelled: bool, step: int
    ) -> tuple["AccuracyController", str]:
        """Decide how to go on after a measurement. `levelled` says that the residual has stopped falling.

        Returns the next controller, and what it has grown: "walkers", "width", "precision" or nothing.
        """
        if budget.is_met or budget.model <= _MODEL_SHARE * budget.goal:
            return replace(self, done=True), ""
        if settings.accuracy and not settings.has_grid and budget.more_samples(_BEST_RATE) > 16 * MOST_SAMPLES:
            return replace(self, done=True, obstacle=lack_of_samples(budget, settings.evaluation.samples)), ""
        excess = budget.model / (_MODEL_SHARE * budget.goal)
        lowered = replace(self, tolerance=residual * min(max(0.7 / excess, 0.01), 0.7))
        if not levelled:
            return lowered, ""
        if excess < _NEAR and budget.model < (self.error_before_waiting or math.inf) / _LEAST_GAIN_OF_WAITING:
            # The noise of the residual hides a slow descent. So train for as long again.
            return replace(lowered, wait_until=2 * step - self.since, error_before_waiting=budget.model), ""
        errors = [error for _, error in self.growths] + [budget.model]
        is_stuck = len(errors) > 2 and errors[-1] > errors[-3] / _LEAST_GAIN_OF_TWO_GROWTHS
        growths_left = (_MOST_GROWTHS if settings.accuracy else _MOST_GROWTHS_UNASKED) - len(self.growths)
        if is_stuck or growths_left <= 0 or excess > _MOST_GAIN_OF_A_GROWTH**growths_left:
            obstacle = lack_of_training(
                budget, "more walkers and width no longer help enough", "raise sampling.walkers"
            )
            return replace(self, done=True, obstacle=obstacle), ""
        kind = self._limit(errors, settings, residual)
        growths = [*self.growths, (kind, min(budget.model, 1e300))]
        grown = replace(lowered, since=step, growths=growths, error_before_waiting=None)
        if kind == "walkers":
            grown = replace(grown, scale=(4 if excess > 3 else 2) * self.scale)
        return replace(grown, precise=self.precise or kind == "precision"), kind

    def _limit(self, errors: list[float], settings: Settings, residual: float) -> str:
        """Noise in the gradient is the usual limit. If more walkers did little, it is the network's width."""
        if not self.precise and settings.precision == "float32" and residual < 1e-10 * settings.scales.energy**2:
            return "precision"
        if self.growths and self.growths[-1][0] == "walkers" and errors[-1] > errors[-2] / 2:
            return "walkers" if settings.ansatz.module else "width"
        return "walkers"

    def shortfall(self, budget: ErrorBudget, samples: int) -> str:
        """Say why the goal is missed, and what would meet it."""
        if budget.sampling > budget.model:
            return lack_of_samples(budget, samples)
        return self.obstacle or lack_of_training(budget, "the steps ran out", "raise run.max_steps")


def next_samples(budget: ErrorBudget, samples: int, most: int, on_grids: bool, is_random: bool = False) -> int | None:
    """Return the samples of a further evaluation, if at `most` could meet the goal or tell whether the network does.

    The error of a rule on grids can fall faster than any power. That of points which are `random` falls as the root.
    """
    room = min(most, 2**35) // samples
    if budget.is_met or not budget.sampling > 0.2 * max(budget.goal, budget.model) or room < 2:
        return None
    if not on_grids and budget.more_samples(_BEST_RATE) > room:
        return None
    wanted = 1.2 * budget.more_samples(0.5 if is_random else _USUAL_RATE)
    return samples * min(2 ** max(1, math.ceil(math.log2(wanted))), 4 if on_grids else 16, room)


def wants_margin(budget: ErrorBudget) -> bool:
    """Tell whether a bar meets the goal so narrowly that the noise could well put the true error beyond it."""
    return budget.is_met and budget.model + 2 * budget.sampling > budget.goal


def lack_of_samples(budget: ErrorBudget, samples: int) -> str:
    """Say how many samples the goal would take."""
    needed = budget.more_samples()
    return (
        f"the evaluation's noise stands in the way. It would take about {needed:.1g} times its work: "
        f"evaluation.samples = {samples * needed:.1g}"
    )


def lack_of_training(budget: ErrorBudget, cause: str, cure: str) -> str:
    """Say how much more training the goal would take. The network's error falls at best in proportion to the work."""
    if not math.isfinite(budget.model):
        return f"the network is still far from a ground state, and {cause}: {cure}"
    return (
        f"the network's own error stands in the way, and {cause}. It would take about "
        f"{max(budget.model / (_MODEL_SHARE * budget.goal), 2):.1g} times the work so far: "
        f"{cure}"
    )

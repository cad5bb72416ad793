"""`run.accuracy`: what a run has grown so far, and what to grow next. A resume repeats each decision."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from dgpe.model.report import Report
from dgpe.network.settings import Settings
from dgpe.network.state import as_record, read_record

# The network's own error may take this share of the goal. In quadrature, 0.7 is left for the sampling.
_MODEL_SHARE = 0.7
_MOST_GROWTHS, MOST_SAMPLES = 5, 2**12  # the latter as a factor on evaluation.samples
# The sampling error falls as a power of the samples, from 1/2 for random points to about 1 for smooth integrands.
_USUAL_RATE, _BEST_RATE = 0.6, 1.0


class Budget(NamedTuple):
    """The energy's bar, in parts, and what was asked for."""

    goal: float
    model: float
    sampling: float

    @classmethod
    def of(cls, report: Report, goal: float) -> "Budget":
        bar, sampling = report.estimates["energy"].error, report.diagnostics["sampling_error"]["energy"]
        return cls(goal, max(bar**2 - sampling**2, 0) ** 0.5 if math.isfinite(bar) else math.inf, sampling)

    @property
    def is_met(self) -> bool:
        return math.hypot(self.model, self.sampling) <= self.goal

    def more_samples(self, rate: float = _USUAL_RATE) -> float:
        """The factor on the samples that would meet the goal, if the network's error is within its share."""
        room = (self.goal**2 - min(self.model, _MODEL_SHARE * self.goal) ** 2) ** 0.5
        return (self.sampling / room) ** (1 / rate)


@dataclass(frozen=True)
class Effort:
    asked: Any = None  # the accuracy, and the walkers that were given
    scale: int = 1  # on the walkers and the ADIS samples
    precise: bool = False
    tolerance: float | None = None  # the residual at which to look at the error again
    since: int = 0  # the step of the last growth
    growths: list[Any] = field(default_factory=list)  # what was grown, and the network's error before that
    done: bool = False
    obstacle: str = ""

    @classmethod
    def read(cls, arrays: dict[str, Any], settings: Settings) -> "Effort":
        """For another request, what has been grown stays."""
        found, asked = cls(**read_record(arrays, "effort")), [settings.accuracy, settings.sampling.walkers]
        return found if found.asked == asked else cls(asked, found.scale, found.precise, since=found.since)

    def record(self) -> Any:
        """Whether it is done is decided anew on a resume, which may bring more memory or samples."""
        return as_record(**asdict(replace(self, done=False, obstacle="")))

    def applied(self, settings: Settings) -> Settings:
        sampling, normalization = settings.sampling, settings.normalization
        return settings._replace(
            sampling=sampling.model_copy(update={"walkers": sampling.walkers * self.scale}),
            normalization=normalization.model_copy(update={"samples": normalization.samples * self.scale}),
            precision="float64" if self.precise else settings.precision,
            tolerance=settings.tolerance if self.tolerance is None else self.tolerance,
        )

    def reviewed(
        self, budget: Budget, settings: Settings, residual: float, levelled: bool, step: int
    ) -> tuple["Effort", str]:
        """The effort to go on with, and what in it has grown: "walkers", "width", "precision" or nothing."""
        if budget.is_met or budget.model <= _MODEL_SHARE * budget.goal:
            return replace(self, done=True), ""
        if budget.more_samples(_BEST_RATE) > 16 * MOST_SAMPLES and settings.dimension > 3:
            return replace(self, done=True, obstacle=lack_of_samples(budget, settings.evaluation.samples)), ""
        excess = budget.model / (_MODEL_SHARE * budget.goal)
        lowered = replace(self, tolerance=residual * min(max(0.7 / excess, 0.01), 0.7))
        if not levelled:
            return lowered, ""
        errors = [error for _, error in self.growths] + [budget.model]
        stuck = len(errors) > 2 and errors[-1] > errors[-3] / 1.5
        if stuck or len(self.growths) >= _MOST_GROWTHS or excess > 30 ** (_MOST_GROWTHS - len(self.growths)):
            return replace(
                self,
                done=True,
                obstacle=lack_of_training(
                    budget, "more walkers and width no longer help enough", "raise sampling.walkers"
                ),
            ), ""
        # Noise in the gradient is the usual limit. If more walkers did little, it is what the network can represent.
        kind = (
            "width" if self.growths and self.growths[-1][0] == "walkers" and errors[-1] > errors[-2] / 2 else "walkers"
        )
        if not self.precise and settings.precision == "float32" and residual < 1e-10 * settings.scales.energy**2:
            kind = "precision"
        growth = {
            "walkers": {"scale": (4 if excess > 3 else 2) * self.scale},
            "precision": {"precise": True},
            "width": {},
        }[kind]
        return replace(lowered, since=step, growths=[*self.growths, [kind, min(budget.model, 1e300)]], **growth), kind  # type: ignore[arg-type]

    def shortfall(self, budget: Budget, samples: int) -> str:
        """Why the goal is missed."""
        if budget.sampling > budget.model:
            return lack_of_samples(budget, samples)
        return self.obstacle or lack_of_training(budget, "the steps ran out", "raise run.max_steps")


def next_samples(budget: Budget, samples: int, most: int, on_grids: bool) -> int | None:
    """Those of the next evaluation, if one of at `most` could meet the goal or tell whether the network does.

    The error of a rule on grids can fall faster than any power.
    """
    room = min(most, 2**35) // samples
    if budget.is_met or not budget.sampling > 0.2 * max(budget.goal, budget.model) or room < 2:
        return None
    if not on_grids and budget.more_samples(_BEST_RATE) > room:
        return None
    return samples * min(2 ** max(1, math.ceil(math.log2(1.2 * budget.more_samples()))), 4 if on_grids else 16, room)


def lack_of_samples(budget: Budget, samples: int) -> str:
    needed = budget.more_samples()
    return (
        f"the evaluation's noise stands in the way. It would take about {needed:.1g} times its work: "
        f"evaluation.samples = {samples * needed:.1g}"
    )


def lack_of_training(budget: Budget, cause: str, cure: str) -> str:
    """The network's error falls at best in proportion to the work."""
    if not math.isfinite(budget.model):
        return f"the network is still far from a ground state, and {cause}: {cure}"
    return (
        f"the network's own error stands in the way, and {cause}. It would take about "
        f"{max(budget.model / (_MODEL_SHARE * budget.goal), 2):.1g} times the work so far: "
        f"{cure}"
    )

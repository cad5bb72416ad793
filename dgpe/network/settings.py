"""The network engine's part of a config."""

from typing import NamedTuple

from dgpe.config.schema import (
    AnsatzSettings,
    Config,
    EvaluationSettings,
    NormalizationSettings,
    OptimizerSettings,
    SamplingSettings,
    Scales,
)

_ERROR_PER_RESIDUAL = 20  # which makes the default tolerance stand for 1e-5


class Settings(NamedTuple):
    """The sections of a config that the network reads, and its keys under `[run]`."""

    scales: Scales
    ansatz: AnsatzSettings
    sampling: SamplingSettings
    normalization: NormalizationSettings
    optimizer: OptimizerSettings
    evaluation: EvaluationSettings
    seed: int
    precision: str
    max_steps: int
    tolerance: float
    accuracy: float | None

    @classmethod
    def of(cls, config: Config) -> "Settings":
        """Pick the network's sections, and its keys under `[run]`, out of a config."""
        return cls._make(getattr(config if name in Config.model_fields else config.run, name) for name in cls._fields)

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.scales.center)

    @property
    def goal(self) -> float | None:
        """The relative bar on the energy that the run works for: `run.accuracy`, or what the tolerance stands for.

        Up to three dimensions, where the grid gives digits far more cheaply, only the first counts.
        """
        if self.accuracy or self.dimension <= 3 or self.optimizer.method != "sobolev":
            return self.accuracy
        return _ERROR_PER_RESIDUAL * self.tolerance / self.scales.energy**2 or None

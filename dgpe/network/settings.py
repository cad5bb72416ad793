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

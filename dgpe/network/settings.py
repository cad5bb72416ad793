"""What the network engine is told."""

from typing import NamedTuple

from dgpe.config.schema import (
    AnsatzSettings,
    EvaluationSettings,
    NormalizationSettings,
    OptimizerSettings,
    SamplingSettings,
    Scales,
)


class Settings(NamedTuple):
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

    @property
    def dimension(self) -> int:
        return len(self.scales.center)

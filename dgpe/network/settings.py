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
    particles: int | None = None
    level: int | None = None

    @classmethod
    def of(cls, config: Config) -> "Settings":
        """Pick the network's sections, and its keys under `[run]`, out of a config."""
        sections = (config, config.run, config.problem)
        return cls._make(next(getattr(one, name) for one in sections if hasattr(one, name)) for name in cls._fields)

    @property
    def has_grid(self) -> bool:
        """Whether the problem has so few axes that the grid can solve it too."""
        return self.dimension <= 3 and not self.particles

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.scales.center)

    @property
    def goal(self) -> float | None:
        """The relative bar on the energy that the run works for: `run.accuracy`, or what the tolerance stands for.

        Up to three dimensions, where the grid gives digits far more cheaply, only the first counts for a ground state.
        """
        if self.accuracy or (self.has_grid and self.level is None) or self.optimizer.method != "sobolev":
            return self.accuracy
        return _ERROR_PER_RESIDUAL * self.tolerance / self.scales.energy**2 or None

"""The energy of a frame that turns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave, add, angular_momentum


@dataclass(frozen=True, eq=False)
class Rotation(Term):
    """−Ω⟨L_z⟩, for each of the planes (x1, x2), (x3, x4), …"""

    rates: np.ndarray  # Ω of each plane
    planes: tuple[int, ...]  # those that turn

    name = "rotation"
    order = 1
    is_complex = True
    stretch_power = 0

    @classmethod
    def read(cls, inputs: TermInputs) -> Term | None:
        rotation = inputs.settings.rotation
        dimension = inputs.settings.dimension
        if rotation is None:
            return None
        values = rotation if isinstance(rotation, list) else [rotation]
        if not 0 < 2 * len(values) <= dimension:
            raise InputError(f"problem.rotation needs two axes for each of its entries, but dimension = {dimension}.")
        for value in values:
            inputs.refuse_formula(value, "problem.rotation", 'problem.vector_potential, such as ["-f(r)*y", "f(r)*x"]')
        rates = np.array([inputs.units.frequency(value, "problem.rotation") for value in values])
        return cls(rates, tuple(np.flatnonzero(rates).tolist()) or (0,))

    def __call__(self, wave: Wave) -> TermValue:
        action = add(-self.rates[plane] * angular_momentum(wave, plane) for plane in self.planes)
        return TermValue(wave.overlap(action), action=action)

    @property
    def is_convex(self) -> bool:
        return not self.rates.any()

    @property
    def rotation_rates(self) -> np.ndarray:
        return self.rates

    def centrifugal_potential(self, points: Array, masses: np.ndarray) -> Array:
        return masses[:, None] / 2 * (points[:, : 2 * len(self.rates)] ** 2 @ np.repeat(self.rates**2, 2))

    def dimension_reduced(self, axes: Sequence[int], center: np.ndarray, dilution: float) -> Term | None:
        plane = axes[0] // 2
        return Rotation(self.rates[[plane]], (0,)) if plane < len(self.rates) else None

    def respects(self, transformation: np.ndarray) -> bool:
        generator = np.zeros_like(transformation)
        generator[: 2 * len(self.rates), : 2 * len(self.rates)] = np.kron(np.diag(self.rates), [[0, -1], [1, 0]])
        return np.allclose(transformation @ generator, generator @ transformation)

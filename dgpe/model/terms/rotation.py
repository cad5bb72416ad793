"""−Ω⟨L_z⟩ with L_z = −i(x∂_y − y∂_x), for each of the planes (x1, x2), (x3, x4), …"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.terms.base import Given, Part, Term, Wave


def angular_momentum(wave: Wave, plane: int = 0) -> Any:
    """L_z ψ."""
    x, y = 2 * plane, 2 * plane + 1
    return -1j * wave.coordinate(x) * wave.derivative(y) + 1j * wave.coordinate(y) * wave.derivative(x)


@dataclass(frozen=True, eq=False)
class Rotation(Term):
    rates: np.ndarray
    planes: tuple[int, ...]  # those that turn
    name, order, is_complex = "rotation", 1, True

    @classmethod
    def read(cls, given: Given) -> Term | None:
        rotation, d = given.settings.rotation, given.settings.dimension
        if rotation is None:
            return None
        values = rotation if isinstance(rotation, list) else [rotation]
        if not 0 < 2 * len(values) <= d:
            raise InputError(f"problem.rotation needs two axes for each of its entries, but dimension = {d}.")
        rates = np.array([given.units.frequency(value, "problem.rotation") for value in values])
        return cls(rates, tuple(np.flatnonzero(rates).tolist()) or (0,))

    def __call__(self, wave: Wave) -> Part:
        action = sum(-self.rates[plane] * angular_momentum(wave, plane) for plane in self.planes)
        return Part(wave.overlap(action), action=action)

    @property
    def convex(self) -> bool:
        return not self.rates.any()

    def repulsion(self, points: np.ndarray, masses: np.ndarray) -> Any:
        return masses[:, None] / 2 * (points[:, : 2 * len(self.rates)] ** 2 @ np.repeat(self.rates**2, 2))

    def respects(self, transformation: np.ndarray) -> bool:
        generator = np.zeros_like(transformation)
        generator[: 2 * len(self.rates), : 2 * len(self.rates)] = np.kron(np.diag(self.rates), [[0, -1], [1, 0]])
        return np.allclose(transformation @ generator, generator @ transformation)

    def check(self, domain: Domain) -> None:
        if any(domain.periodic[2 * plane : 2 * plane + 2].any() for plane in self.planes):
            raise InputError("problem.rotation needs walls on both axes of its plane: a periodic axis cannot turn.")

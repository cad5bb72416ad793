"""A tensor-product basis: sines between walls, and a real Fourier series along periodic axes."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from dgpe.model.domain import Domain


@dataclass(frozen=True, eq=False)
class Axis:
    """`size` orthonormal functions, and as many evenly spaced points. A periodic axis has an odd size."""

    lower: float
    length: float
    periodic: bool
    size: int

    @property
    def spacing(self) -> float:
        return self.length / (self.size + (not self.periodic))

    @property
    def points(self) -> np.ndarray:
        return self.lower + self.spacing * (np.arange(self.size) + (0.5 if self.periodic else 1))

    @property
    def wavenumbers(self) -> np.ndarray:
        """Ascending, so that a larger basis begins with a smaller one."""
        order = np.arange(1, self.size + 1)
        return np.pi / self.length * (2 * (order // 2) if self.periodic else order)

    def functions(self, x: Any, xp: Any = np) -> Any:
        """Their values (n, size) at x (n,)."""
        order = np.arange(self.size)
        shifts = np.pi / 2 * (order % 2 == 0) * self.periodic
        heights = np.sqrt(np.where(self.wavenumbers > 0, 2, 1) / self.length)
        wavenumbers, shifts, heights = (array.astype(x.dtype) for array in (self.wavenumbers, shifts, heights))
        return heights * xp.sin((x[:, None] - self.lower) * wavenumbers + shifts)

    @cached_property
    def transform(self) -> np.ndarray:
        """The orthogonal matrix from coefficients to values times √spacing."""
        return self.functions(self.points) * self.spacing**0.5


class Basis:
    """Arrays on the grid hold ψ·√(cell volume), so that the L² product is the plain sum."""

    def __init__(self, domain: Domain, shape: tuple[int, ...]) -> None:
        self.domain, self.shape = domain, shape
        bounds = zip(domain.lower.tolist(), domain.lengths.tolist(), domain.periodic.tolist(), shape)
        self.axes = [Axis(*arguments) for arguments in bounds]
        self.cell = float(np.prod([axis.spacing for axis in self.axes]))

    @cached_property
    def kinetic(self) -> np.ndarray:
        """k²/2 for each coefficient."""
        return reduce(np.add.outer, [axis.wavenumbers**2 / 2 for axis in self.axes])

    def tabulate(self, function: Any) -> np.ndarray:
        """`function`, which maps points (n, d) to values (n,), on the grid."""
        total, parts = int(np.prod(self.shape)), []
        for start in range(0, total, 2**17):
            indices = np.unravel_index(np.arange(start, min(start + 2**17, total)), self.shape)
            parts.append(function(np.array([axis.points[index] for axis, index in zip(self.axes, indices)]).T))
        return np.concatenate(parts).reshape(self.shape)

    def to_grid(self, coefficients: np.ndarray) -> np.ndarray:
        return _along_each_axis(coefficients, [axis.transform.T for axis in self.axes])

    def to_coefficients(self, values: np.ndarray) -> np.ndarray:
        return _along_each_axis(values, [axis.transform for axis in self.axes])

    def marginals(self, values: np.ndarray) -> list[np.ndarray]:
        """Per axis, the sums over all other axes."""
        return [np.moveaxis(values, axis, 0).reshape(size, -1).sum(axis=1) for axis, size in enumerate(self.shape)]

    def extended(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of a smaller basis, in this one."""
        return np.pad(coefficients, [(0, new - old) for new, old in zip(self.shape, coefficients.shape)])

    def evaluate(self, coefficients: np.ndarray, points: Any, xp: Any = np) -> Any:
        """ψ at points (n, d) anywhere in the box."""
        first, *others = (axis.functions(points[:, index], xp) for index, axis in enumerate(self.axes))
        values = first @ coefficients.reshape(self.shape[0], -1).astype(points.dtype)
        for functions in others:
            values = (functions[:, None] @ values.reshape(*functions.shape, -1))[:, 0]
        return values[:, 0]


def _along_each_axis(array: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Each product contracts the first axis and appends the result last, so d of them restore the order.

    At these sizes a dense product beats an FFT, and it suits any size.
    """
    shape = array.shape
    for matrix in matrices:
        array = array.reshape(len(matrix), -1).T @ matrix
    return array.reshape(shape)

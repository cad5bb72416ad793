"""A grid state, read back. Needs neither the potential nor the run's devices."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgpe.grid.axis import contract
from dgpe.grid.basis import Basis
from dgpe.model.domain import Domain
from dgpe.parallel.blocks import rows_of


@dataclass(frozen=True, eq=False)
class GridState:
    basis: Basis
    coefficients: np.ndarray  # (components, *shape), of the orthonormal functions
    nodeless: bool

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], domain: Domain) -> "GridState":
        """Format 1 has only the coefficients, in the run's `domain`."""
        if "coefficients" in arrays:
            return cls(Basis(domain, arrays["coefficients"].shape), arrays["coefficients"][None], True)
        plan, psi = json.loads(arrays["plan"].tobytes()), rows_of(arrays["psi"])
        basis = Basis.from_record(plan["descent"]["grid"])
        # Of the phase that is free, take the one that makes the largest value positive.
        peak = psi.flat[np.abs(psi).argmax()]
        coefficients = basis.transformed("analysis", psi) * (basis.cell**0.5 * np.conj(peak) / abs(peak))
        return cls(basis, coefficients, plan["nodeless"] and psi.dtype.kind != "c")

    @property
    def domain(self) -> Domain:
        return self.basis.domain

    @property
    def components(self) -> int:
        return len(self.coefficients)

    @property
    def center(self) -> np.ndarray:
        """The centre of mass."""
        masses, axes = self.cell_masses, self.basis.axes
        return np.array(
            [np.moveaxis(masses, i, 0).reshape(x.size, -1).sum(axis=1) @ x.points for i, x in enumerate(axes)]
        )

    @property
    def chunk(self) -> int:
        return max(16, 2**22 // (self.coefficients[:, 0].size + sum(self.basis.shape)))

    def psi(self, points: Any) -> Any:
        """(n, components). Without nodes it is |ψ|: in the far tails, below its error, ψ can dip under zero."""
        xp = points.__array_namespace__()
        first, *others = (axis.functions(points[:, index], xp) for index, axis in enumerate(self.basis.axes))
        table = np.moveaxis(self.coefficients, 0, -1).reshape(self.basis.shape[0], -1)
        values = first @ table.astype(
            np.result_type(points.dtype, np.complex64 if table.dtype.kind == "c" else np.float32)
        )
        for functions in others:
            values = (functions[:, None] @ values.reshape(*functions.shape, -1))[:, 0]
        return xp.abs(values) if self.nodeless else values

    def log_psi(self, points: Any) -> Any:
        with np.errstate(divide="ignore"):
            return points.__array_namespace__().log(self.psi(points) if self.nodeless else self.psi(points) + 0j)

    def on_mesh(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """ψ (components, …) at all combinations of the coordinates, which is far quicker than point by point."""
        values = self.coefficients
        for index in np.argsort([len(x) / size for x, size in zip(coordinates, self.basis.shape)]):
            axis, x = self.basis.axes[index], coordinates[index]
            inside = axis.periodic | ((x > axis.lower) & (x < axis.lower + axis.length))
            values = contract(np, axis.functions(x) * inside[:, None], values, index + 1)
        return np.abs(values) if self.nodeless else values

    @cached_property
    def cell_masses(self) -> np.ndarray:
        return (np.abs(self.basis.transformed("synthesis", self.coefficients)) ** 2).sum(axis=0)

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of a density that is constant on each cell, with a tenth spread evenly, and its logarithm there."""
        domain, spacings, masses = self.domain, self.basis.spacings, self.cell_masses.ravel() / self.cell_masses.sum()
        corner = np.array([axis.points[0] for axis in self.basis.axes]) - spacings / 2
        cells = np.column_stack(np.unravel_index(random.choice(len(masses), count, p=masses), self.basis.shape))
        cube = random.random(cells.shape)
        points = np.where(
            random.random((count, 1)) < 0.9, corner + (cells + cube) * spacings, domain.lower + domain.lengths * cube
        )
        cells = np.floor((points - corner) / spacings).astype(int)
        covered = ((cells >= 0) & (cells < self.basis.shape)).all(axis=1)
        local = masses[np.ravel_multi_index(tuple(cells.T), self.basis.shape, mode="clip")] * covered
        return points, np.log(0.9 * local / self.basis.cell + 0.1 / domain.lengths.prod())

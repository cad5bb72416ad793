"""The stored form of a grid solution: its coefficients, in `psi.npz`."""

import io
import zipfile
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgpe.grid.basis import Basis
from dgpe.model.domain import Domain
from dgpe.store.directory import FORMAT, Damaged, RunDirectory, check_format, write_atomically
from dgpe.store.manifest import stored_domain


@dataclass(frozen=True, eq=False)
class GridState:
    basis: Basis
    coefficients: np.ndarray

    @property
    def domain(self) -> Domain:
        return self.basis.domain

    @property
    def center(self) -> np.ndarray:
        """The centre of mass."""
        marginals = self.basis.marginals(self._cell_masses.reshape(self.basis.shape))
        return np.array([marginal @ axis.points for marginal, axis in zip(marginals, self.basis.axes)])

    @property
    def chunk(self) -> int:
        return max(16, 2**22 // (self.coefficients[0].size + sum(self.basis.shape)))

    def log_psi(self, points: Any) -> Any:
        """log |ψ|: in the far tails, where ψ is below the discretisation error, it can dip under zero."""
        xp = points.__array_namespace__()
        with np.errstate(divide="ignore"):
            return xp.log(xp.abs(self.basis.evaluate(self.coefficients, points, xp)))

    @cached_property
    def _cell_masses(self) -> np.ndarray:
        return self.basis.to_grid(self.coefficients).ravel() ** 2

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points of a density that is constant on each cell, with a tenth spread evenly, and its logarithm there."""
        domain, axes, masses = self.domain, self.basis.axes, self._cell_masses / self._cell_masses.sum()
        spacings = np.array([axis.spacing for axis in axes])
        corner = np.array([axis.points[0] for axis in axes]) - spacings / 2
        cells = np.column_stack(np.unravel_index(random.choice(len(masses), count, p=masses), self.basis.shape))
        cube = random.random(cells.shape)
        points = np.where(
            random.random((count, 1)) < 0.9, corner + (cells + cube) * spacings, domain.lower + domain.lengths * cube
        )
        cells = np.floor((points - corner) / spacings).astype(int)
        covered = ((cells >= 0) & (cells < self.basis.shape)).all(axis=1)
        local = masses[np.ravel_multi_index(tuple(cells.T), self.basis.shape, mode="clip")] * covered
        return points, np.log(0.9 * local / self.basis.cell + 0.1 / domain.lengths.prod())


def write_grid_state(directory: RunDirectory, coefficients: np.ndarray) -> None:
    content = io.BytesIO()
    np.savez(content, format=FORMAT, coefficients=coefficients)
    write_atomically(directory.spectral_state, content.getvalue())


def read_grid_state(directory: RunDirectory) -> GridState:
    path = directory.spectral_state
    try:
        with np.load(path) as file:  # a zip archive, whose checksums are verified on reading
            version, coefficients = int(file["format"]), file["coefficients"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise Damaged(f"{path} is missing or damaged: the refinement did not end with a state.") from None
    check_format({"format": version}, path)
    return GridState(Basis(stored_domain(directory.read_manifest()), coefficients.shape), coefficients)

"""A grid state, read back as a function of position. It needs neither the potential nor the run's devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgpe.arrays import Array, library_of
from dgpe.engine import StateArrays
from dgpe.grid.discretisation.axis import contract
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.records.ground_state import read_grid
from dgpe.model.domain import Domain
from dgpe.parallel.blocks import rows_of

_EVEN_SHARE = 0.1  # of the proposal for samples, that is spread over the whole box


@dataclass(frozen=True, eq=False)
class GridState:
    """ψ as a sum of the grid's functions. See `runs.results.states.StoredState` for its methods."""

    basis: Basis
    coefficients: np.ndarray  # (components, *shape), of the orthonormal functions
    is_nodeless: bool
    # (3, components, d): the coefficients of 1, x and x² along each axis, in a phase that multiplies that sum.
    phases: np.ndarray | None = None
    inside: Domain | None = None  # the open box of a motion, beyond which the grid holds nothing of interest

    @classmethod
    def from_arrays(cls, arrays: StateArrays, domain: Domain, winding: int | None) -> "GridState":
        """Read a checkpoint of a problem with this `winding`. Format 1 has only the coefficients, in `domain`."""
        if "coefficients" in arrays:
            coefficients = np.asarray(arrays["coefficients"])
            return cls(Basis(domain, coefficients.shape), coefficients[None], True)
        basis, is_nodeless = read_grid(arrays)
        return cls.with_real_peak(basis, rows_of(arrays["psi"]), winding, is_nodeless)  # type: ignore[arg-type]

    @classmethod
    def with_real_peak(
        cls, basis: Basis, psi: np.ndarray, winding: int | None = None, is_nodeless: bool = False
    ) -> "GridState":
        """Take the values of a stationary state at a grid's points, and choose its free phase."""
        coefficients = basis.transformed("analysis", psi) * (basis.cell**0.5 / _free_phase(psi, basis, winding))
        return cls(basis, coefficients, is_nodeless and psi.dtype.kind != "c")

    @classmethod
    def from_values(
        cls, basis: Basis, psi: np.ndarray, phases: np.ndarray | None = None, inside: Domain | None = None
    ) -> "GridState":
        """Take the values at a grid's points as they are."""
        return cls(basis, basis.transformed("analysis", psi) * basis.cell**0.5, False, phases, inside)

    @property
    def domain(self) -> Domain:
        return self.inside or self.basis.domain

    @property
    def components(self) -> int:
        return len(self.coefficients)

    @property
    def center(self) -> np.ndarray:
        axes = enumerate(self.basis.axes)
        marginals = [np.moveaxis(self.cell_shares, index, 0).reshape(axis.size, -1).sum(axis=1) for index, axis in axes]
        moments = np.array([marginal @ axis.points for marginal, axis in zip(marginals, self.basis.axes)])
        return moments / (self.cell_shares.sum() + 1e-300)

    @property
    def spacings(self) -> np.ndarray:
        """Those of a grid that holds all of its waves."""
        if self.phases is None:
            return self.basis.spacings
        ends = np.array([self.domain.lower, self.domain.upper])[:, None]
        return np.pi / (
            np.pi / self.basis.spacings + np.abs(self.phases[1] + 2 * self.phases[2] * ends).max(axis=(0, 1))
        )

    def _phase_factor(self, axis: int, x: Array) -> Array:
        """Return that of one axis, as (n, components)."""
        assert self.phases is not None
        constant, linear, quadratic = self.phases[..., axis]
        return library_of(x).exp(1j * (constant + x[:, None] * (linear + x[:, None] * quadratic)))

    @property
    def needs_chains(self) -> bool:
        """It never does: its cells are a good proposal."""
        return False

    @property
    def chunk(self) -> int:
        return max(16, 2**22 // (self.coefficients[:, 0].size + sum(self.basis.shape)))

    def psi(self, points: Array) -> Array:
        """A state without nodes gives |ψ|: in the far tails, below its error, ψ can dip under zero."""
        xp = library_of(points)
        first, *others = (axis.functions(points[:, index], xp) for index, axis in enumerate(self.basis.axes))
        table = np.moveaxis(self.coefficients, 0, -1).reshape(self.basis.shape[0], -1)
        precision = np.result_type(points.dtype, np.complex64 if table.dtype.kind == "c" else np.float32)
        values = first @ table.astype(precision)
        for functions in others:
            values = (functions[:, None] @ values.reshape(*functions.shape, -1))[:, 0]
        for index in range(0 if self.phases is None else points.shape[1]):
            values = values * self._phase_factor(index, points[:, index]).astype(precision)
        return xp.abs(values) if self.is_nodeless else values

    def log_psi(self, points: Array) -> Array:
        psi = self.psi(points)
        with np.errstate(divide="ignore"):
            return library_of(points).log(psi if self.is_nodeless else psi + 0j)

    def on_mesh(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """Return ψ (components, …) at all combinations of the coordinates, far more quickly than point by point."""
        values: Array = self.coefficients
        for index in np.argsort([len(x) / size for x, size in zip(coordinates, self.basis.shape)]):
            axis = self.basis.axes[index]
            x = coordinates[index]
            is_inside = axis.periodic | ((x > self.domain.lower[index]) & (x < self.domain.upper[index]))
            values = contract(np, axis.functions(x) * is_inside[:, None], values, index + 1)
            if self.phases is not None:
                others = [along for along in range(1, values.ndim) if along != index + 1]
                values = values * np.expand_dims(self._phase_factor(index, np.asarray(x)).T, others)
        return np.abs(values) if self.is_nodeless else np.asarray(values)

    @property
    def values(self) -> np.ndarray:
        """ψ at the grid's points, without any `phases`."""
        return self.basis.transformed("synthesis", self.coefficients) / self.basis.cell**0.5

    @cached_property
    def cell_shares(self) -> np.ndarray:
        """The share of the atoms at each point of the grid."""
        shares = (np.abs(self.basis.transformed("synthesis", self.coefficients)) ** 2).sum(axis=0)
        return shares * Space(self.basis).product_of(self.basis.points_in(self.inside))[0] if self.inside else shares

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The proposal is constant on the cell round each point."""
        basis = self.basis
        shares = self.cell_shares.ravel() / self.cell_shares.sum()
        corner = np.array([axis.points[0] for axis in basis.axes]) - basis.spacings / 2
        cells = np.column_stack(np.unravel_index(random.choice(len(shares), count, p=shares), basis.shape))
        fractions = random.random(cells.shape)
        in_cells = corner + (cells + fractions) * basis.spacings
        anywhere = self.domain.lower + self.domain.lengths * fractions
        points = np.where(random.random((count, 1)) < 1 - _EVEN_SHARE, in_cells, anywhere)

        cells = np.floor((points - corner) / basis.spacings).astype(int)
        is_covered = ((cells >= 0) & (cells < basis.shape)).all(axis=1)
        local = np.where(is_covered, shares[np.ravel_multi_index(tuple(cells.T), basis.shape, mode="clip")], 0)
        return points, np.log((1 - _EVEN_SHARE) * local / basis.cell + _EVEN_SHARE / self.domain.lengths.prod())


def _free_phase(psi: np.ndarray, basis: Basis, winding: int | None) -> complex:
    """Return the constant phase to take out: that which makes the largest value positive, apart from exp(imθ)."""
    index = np.unravel_index(np.abs(psi).argmax(), psi.shape)
    peak = psi[index]
    if winding:
        x, y = (axis.points[position] for axis, position in zip(basis.axes[:2], index[1:]))
        return np.sign((peak * np.exp(-1j * winding * np.arctan2(y, x))).real)
    return peak / abs(peak)

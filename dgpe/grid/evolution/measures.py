"""What is measured of a moving state: how it sits on its grid, its distance from the coarse solution, and a frame.

What a decision hangs on is the first rank's number, since ranks that each hold a small grid may differ in the last bit.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.core.numbers import for_row
from dgpe.grid.core.observe import observe
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.moments import Moments, raw_moments
from dgpe.grid.measuring.observables import mean_angular_momentum, mean_hamiltonians, term_energies
from dgpe.grid.measuring.sampling import sampled_plane
from dgpe.grid.operators import GridWave
from dgpe.model.domain import axis_names
from dgpe.model.problem import Problem
from dgpe.model.results.vortices import vortices_and_charge
from dgpe.parallel.ranks import on_leader

FAINTEST = 0.01  # of the first norm and the first peak
_EMPTY = 1e-200
_OUTLET_SHARE = 10  # the outermost 1/10 of an open box is near its walls
_EDGE_SHARE = 20  # the outermost 1/20 of the box counts as its edge
_SLOW_FALL = 0.04  # of the power, from the third sixth of a spectrum to the highest: as k⁻⁷. At a kink it is k⁻⁴.
_MIRRORED_SIXTH = 7 / 6  # of the highest wavenumber. The alias of a wave up to this lies in the highest sixth.
_BANDS = 24  # of a spectrum, in the search for its peaks
_PEAK_OVER_VALLEY = 30


class MotionDiagnostics(NamedTuple):
    """Amplitudes are the roots of shares of the atoms."""

    tails: np.ndarray  # (d,): the amplitude in the highest sixth of the wavenumbers
    edges: np.ndarray  # (d, 2): the amplitude at each wall
    periodic_edges: np.ndarray  # (d, 2): the same at each end of a periodic axis
    peak: float  # of the density
    distance: float  # the largest difference of a density from the coarse solution's, over that peak
    ripple: float  # the most that the highest sixth adds to a density, over that peak
    densities: list[np.ndarray]  # for each axis, the share of the atoms at each of its points
    spectra: list[np.ndarray]  # and in each of its waves
    norm: float = 1.0  # of which those are shares
    at_outlet: float = 0.0  # the largest distance near an open wall

    def kinetic(self, basis: Basis, scales: Array) -> float:
        """Return the kinetic energy for a unit mass, kept away from zero, on a grid that is stretched by the scales."""
        squares = [powers @ axis.wavenumbers**2 + axis.length**-2 for powers, axis in zip(self.spectra, basis.axes)]
        return float(np.sum(np.array(squares) / scales**2) / 2)

    @property
    def beyond(self) -> np.ndarray:
        """What the next sixth along each axis would have, if the spectrum went on: as an amplitude, or as a ripple."""
        sixths = (len(powers) // 6 for powers in self.spectra)
        second = np.sqrt([powers[-2 * sixth : -sixth].sum() for powers, sixth in zip(self.spectra, sixths)])
        gathering = max(self.ripple / (self.tails.max() + 1e-300), 1)
        return gathering * self.tails * np.minimum(self.tails / (second + 1e-300), 1)

    @property
    def falls_slowly(self) -> bool:
        """Whether the spectrum with the largest tail falls as that of a kink does, or more slowly."""
        powers = self.spectra[self.tails.argmax()]
        sixth = len(powers) // 6
        return bool(powers[-sixth:].sum() > _SLOW_FALL * powers[-3 * sixth : -2 * sixth].sum())

    def next_orders(self, is_linear: bool) -> np.ndarray:
        """Estimate the amplitude along each axis of the waves that leap over the highest sixth, and return as aliases.

        A lattice turns the waves a and b into 2b − a. An interaction does so too, and turns ±a and ±b into 2b + a.
        """
        amplitudes = []
        for k, powers in map(_peaks, self.spectra):
            a, b = np.triu_indices(len(k))
            leaping = [(2 * k[b] - k[a] > _MIRRORED_SIXTH) * powers[b] ** 2 / np.maximum(powers[a], powers[b])]
            if not is_linear:
                leaping.append((2 * k[b] + k[a] > _MIRRORED_SIXTH) * (k[a] > 0) * powers[b] ** 2 * powers[a])
            amplitudes.append(np.max(leaping, initial=0) ** 0.5)
        return np.array(amplitudes)


def _peaks(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavenumbers of the peaks that stand apart, as shares of the highest, and their powers."""
    width = max(2, len(spectrum) // _BANDS // 2 * 2)
    bands = np.concatenate([[0], np.add.reduceat(spectrum, np.arange(0, len(spectrum), width)), [0]])
    inner = bands[1:-1]
    is_apart = inner > _PEAK_OVER_VALLEY * np.minimum.accumulate(inner)
    peaks = np.flatnonzero(is_apart & (inner >= bands[:-2]) & (inner > bands[2:]))
    wavenumbers = (peaks + 0.5) * width / len(spectrum)
    return np.append(0, wavenumbers), np.append(
        inner[: np.append(is_apart, True).argmax()].sum() + 1e-300, inner[peaks]
    )


def _diagnostic_sums(
    equation: Equation, psi: Array, coarse: Array
) -> tuple[None, tuple[list[Array], list[Array], Array]]:
    space = equation.space
    xp = space.xp
    equation = equation.with_numbers(equation.numbers._replace(comoving=None))
    wave = GridWave(equation, psi)
    coefficients = space.analysis(psi)
    powers = space.marginals(coefficients.real**2 + coefficients.imag**2, transposed=True)
    is_long = (1.0 * (np.arange(axis.size) < axis.size - axis.highest_sixth) for axis in space.axes)
    of_long_waves = space.product_of(list(is_long), transposed=True)
    ripple = 2 * xp.sqrt(wave.density * GridWave(equation, space.synthesis((1 - of_long_waves) * coefficients)).density)
    distances = xp.abs(wave.density - GridWave(equation, coarse).density)
    fields = [wave.cropped(field) for field in (wave.total, distances, ripple)]
    if inside := wave.inside:
        margins = inside.lengths * ~inside.periodic / _OUTLET_SHARE
        core = space.basis.points_in(replace(inside, lower=inside.lower + margins, upper=inside.upper - margins))
        fields.append(fields[1] * (1 - space.product_of(core)))
    in_rows = xp.stack([field.reshape(*field.shape[:2], -1).max(axis=(0, 2)) for field in fields])
    return None, space.total((space.marginals(wave.density), powers, space.spread(in_rows, space.basis.shape[0])))


def diagnose(equation: Equation, psi: Array, coarse: Array, first_peak: float = 0.0) -> MotionDiagnostics:
    """See how a state sits on its grid, in its own coordinates. A component counts as it adds to the density.

    What is left in an open box is at last only what its walls reflect. So it counts as no fainter than `FAINTEST`.
    """
    densities, powers, in_rows = equation.run(_diagnostic_sums, psi, coarse)[1]
    basis = equation.space.basis
    tails = [power[:, -axis.highest_sixth :].sum() for power, axis in zip(powers, basis.axes)]
    outermost = [max(1, size // _EDGE_SHARE) for size in basis.shape]
    edges = [[density[:, :count].sum(), density[:, -count:].sum()] for density, count in zip(densities, outermost)]
    peak, distance, ripple, *at_outlet = np.asarray(in_rows).max(axis=1)
    faintest = FAINTEST if equation.problem.inside else 0.0
    peak = max(peak, faintest * first_peak, _EMPTY)
    norm = max(basis.cell * np.sum(densities[0]), faintest, _EMPTY) if equation.problem.dissipation else 1.0
    weight = basis.cell / norm
    in_tails, at_edges = (np.sqrt(weight * np.array(shares)) for shares in (tails, edges))
    periodic = basis.domain.periodic[:, None]
    return on_leader(
        lambda: MotionDiagnostics(
            tails=in_tails,
            edges=at_edges * ~periodic * (equation.problem.inside is None),
            periodic_edges=at_edges * periodic,
            peak=float(peak),
            distance=float(distance / peak),
            ripple=float(ripple / peak),
            densities=[weight * np.sum(line, axis=0) for line in densities],
            spectra=[weight * np.sum(line, axis=0) for line in powers],
            norm=float(norm),
            at_outlet=float(sum(at_outlet) / peak),
        )
    )


def _distance(equation: Equation, first: Array, second: Array) -> tuple[None, Array]:
    space = equation.space
    overlap = space.total(space.dots(second, first).sum())
    dissipation = equation.problem.dissipation
    is_locked = dissipation and dissipation.pumps
    difference = first - (1 if is_locked else overlap / (space.xp.abs(overlap) + 1e-300)) * second
    square, norm = space.total([space.real_dots(one, one).sum() for one in (difference, first)])
    faintest = FAINTEST if equation.problem.inside else _EMPTY
    return None, square / space.xp.maximum(norm, faintest) if dissipation else square


def distance(equation: Equation, first: Array, second: Array) -> float:
    """Return ‖first − second‖/‖first‖. Unless a pump fixes the phase between them, that makes it least."""
    return on_leader(partial(float, equation.run(_distance, first, second)[1])) ** 0.5


def frame_columns(problem: Problem) -> tuple[str, ...]:
    """Name the values of a `frame`."""
    axes = axis_names(problem.dimension)
    return (
        "norm",
        "energy",
        *(f"population_{component}" for component in range(problem.components)),
        *(f"center_{axis}" for axis in axes),
        *(f"rms_size_{axis}" for axis in axes),
        "mean_square_radius",
        *(("angular_momentum", "vortices", "vortex_charge") if len(axes) > 1 else ()),
    )


def _of_frame(equation: Equation, psi: Array, row: Array) -> tuple[None, list[Array]]:
    turning = [mean_angular_momentum] if len(equation.space.axes) > 1 else []
    return None, observe(for_row(equation, row), psi, [raw_moments, term_energies, *turning])


def frame(equation: Equation, psi: Array, row: Array) -> list[float]:
    """Return the values of the `frame_columns`, under the Hamiltonian that a row of the family gives."""
    moments, energies, *turning = equation.run(_of_frame, psi, row)[1]
    on_grid, populations, _, squares = Moments.of(moments, equation.space.basis.domain)
    comoving = equation.numbers.comoving or Comoving.at_rest(len(on_grid))
    center = comoving.shifts + comoving.scales * on_grid
    norm = populations.sum()
    energy = energies.sum() + equation.floor * norm
    variances = comoving.scales**2 * squares.sum(axis=0) / (norm + 1e-300)
    sizes = [*np.sqrt(np.maximum(variances, 0)), (variances + center**2).sum()]
    values = list(map(float, [norm, energy, *populations, *center, *sizes, *turning]))
    return [*values, *count_vortices(equation, psi, on_grid)] if turning else values


def _of_virial(equation: Equation, psi: Array, row: Array) -> tuple[None, list[Array]]:
    return None, observe(for_row(equation, row), psi, [term_energies, mean_hamiltonians])


def attraction(equation: Equation, psi: Array, row: Array) -> float:
    """Return the inward pull of the interaction over the quantum pressure, as in the virial theorem."""
    energies, means = equation.run(_of_virial, psi, row)[1]
    kinetic = sum(energy for term, energy in zip(equation.problem.terms, energies) if term.is_kinetic)
    of_density = means.sum() - energies.sum()
    return on_leader(partial(float, -equation.problem.dimension * of_density / (2 * kinetic + 1e-300)))


def count_vortices(equation: Equation, psi: Array, center: np.ndarray) -> tuple[int, int]:
    """Count the vortices of either sign in all components, and their net charge, in the first plane through a point."""
    plane, lines = sampled_plane(equation, psi, list(center[2:, None]), points_per_cell=1)
    count, charge = vortices_and_charge(plane, lines, equation.space.basis.domain.periodic).tolist()
    return count, charge

"""The modes that one grid has found: their vectors, their frequencies, and how well the grid and the box hold them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.modes import blocks
from dgpe.grid.modes.labels import label
from dgpe.grid.modes.lobpcg import BlockSolver
from dgpe.grid.modes.ritz import eigenpairs
from dgpe.grid.modes.zero_modes import ZeroModes
from dgpe.parallel.ranks import on_leader

ERROR_OVER_DECREMENT = 30  # which allows for a mode that is softer than the preconditioner knows
_EDGE_SHARE = 20  # the outermost 1/20 of the box counts as its edge


@dataclass
class Spectrum:
    """The lowest modes in the order of |Re ω|, and then any further anomalous ones. Arrays have a row for each."""

    frequencies: np.ndarray  # ω, complex
    labels: list[dict[str, int]]  # on the last grid only
    iteration_errors: np.ndarray  # from the vector's residual, and from the state's
    tails: np.ndarray  # (modes, d): the frequency that lies in the highest sixth of the wavenumbers
    tail_powers: np.ndarray  # (d,): the least power of the wavenumber by which that falls there
    edges: np.ndarray  # (modes, d, 2): the share of ∫|u|² + |v|² at each wall
    wall_shifts: np.ndarray  # (modes, d, 2): by which each wall raises the frequency, at most
    zero_modes: int
    errors: np.ndarray  # the whole error of each frequency


class Unlabelled(NamedTuple):
    """All modes of a block, so that a degenerate one can be labelled whether or not its partners are listed."""

    block: Array
    frequencies: np.ndarray
    kept: np.ndarray  # the indices of those in the spectrum


def _sums(equation: Equation, block: Array) -> tuple[None, tuple[list[Array], list[Array]]]:
    """Sum each vector's density, and its squared coefficients, over all axes but one."""
    space = equation.space
    count = blocks.count_of(equation, block)

    def by_vector(field: Array) -> Array:
        return (field.real**2 + field.imag**2).reshape(count, -1, *field.shape[1:]).sum(axis=1) * space.basis.cell

    coefficients = space.analysis(block)
    return None, space.total((space.marginals(by_vector(block)), space.marginals(by_vector(coefficients), True)))


def _shapes(
    equation: Equation, parts: tuple[Array, ...], coefficients: tuple[Array, ...], is_mirrored: Array
) -> tuple[Array, None]:
    """Combine some blocks, and replace some of the vectors by their mirror images."""
    block = blocks.combination(equation, parts, coefficients)[0]
    by_vector = (one.reshape(len(is_mirrored), -1) for one in (blocks.mirrored(equation, block), block))
    return equation.space.xp.where(is_mirrored[:, None], *by_vector).reshape(block.shape), None


def _real_if_it_is(coefficients: np.ndarray) -> np.ndarray:
    """Real coefficients leave a real block real, which halves its size."""
    return coefficients if coefficients.imag.any() else coefficients.real


def _in_order(frequencies: np.ndarray, resolution: float) -> np.ndarray:
    """Sort by |Re ω|, and then by the rate of growth. Of a mode that grows, the partner that decays is left out."""
    sizes = np.where(np.abs(frequencies.real) < resolution, 0, np.abs(frequencies.real))
    order = np.lexsort((-frequencies.imag, sizes))
    return order[frequencies.imag[order] >= 0]


def spectrum_of(solver: BlockSolver, zeros: ZeroModes, count: int, resolution: float) -> tuple[Spectrum, Unlabelled]:
    """Return the spectrum of a solver that has converged, without labels, and its modes.

    Args:
        resolution: The distance within which two frequencies count as one.
    """
    equation = solver.equation
    run = equation.run
    vectors, images = solver.pair
    gram, sigma = run(blocks.both_overlaps, vectors, vectors)[1]
    operator = run(blocks.both_overlaps, vectors, images)[1][0]
    with_zeros = run(blocks.both_overlaps, zeros.vectors, vectors)[1][0]
    images_with_zeros = run(blocks.both_overlaps, zeros.vectors, images)[1][1]

    def combinations() -> tuple[np.ndarray, ...]:
        values, columns = eigenpairs(np.asarray(sigma), np.asarray(operator))
        norms = (columns.conj() * (sigma @ columns)).sum(axis=0).real
        chosen = _in_order(values, resolution)
        values = values[chosen]
        is_mirrored = (values.imag == 0) & (norms[chosen] < 0)
        columns = columns[:, chosen] / np.sqrt((columns.conj() * (gram @ columns)).sum(axis=0).real[chosen])
        # What remains of Mx − ωσx lies along σz, and a multiple of z makes up for it.
        of_zeros = (
            images_with_zeros @ columns / np.where(np.abs(values) > resolution, values, np.inf) - with_zeros @ columns
        )
        shares = np.abs(columns) ** 2 / (np.abs(columns) ** 2).sum(axis=0)
        of_vectors = ERROR_OVER_DECREMENT * solver.errors + solver.ritz.noise
        errors = (shares * np.where(shares > 1e-6, of_vectors[:, None], 0)).sum(axis=0)
        return np.where(is_mirrored, -values.real + 0j, values), is_mirrored, columns + 0j, of_zeros, errors

    values, is_mirrored, columns, of_zeros, errors = on_leader(combinations)
    coefficients = (_real_if_it_is(columns), _real_if_it_is(of_zeros))
    block = run(_shapes, (vectors, zeros.vectors), coefficients, is_mirrored)[0]
    kept = np.flatnonzero((np.arange(len(values)) < count) | (values.imag > 0) | (values.real < 0))
    densities, powers = ([np.asarray(part)[kept] for part in parts] for parts in run(_sums, block)[1])
    fit = on_leader(lambda: _fit_on_grid(equation, densities, powers))
    spectrum = Spectrum(values[kept], [], errors[kept], *fit, zeros.modes, np.full(len(kept), np.inf))
    return spectrum, Unlabelled(block, values, kept)


def labelled(
    equation: Equation, psi: Array, modes: Unlabelled, resolution: float
) -> tuple[Array, list[dict[str, int]]]:
    """Return the block of a spectrum's modes, each with the right norm, and their quantum numbers."""
    mixing, labels = label(equation, psi, modes.block, modes.frequencies, resolution)
    block = equation.run(blocks.combination, (modes.block,), (_real_if_it_is(mixing[:, modes.kept]),))[0]
    return block, [labels[index] for index in modes.kept]


def _fit_on_grid(
    equation: Equation, densities: list[np.ndarray], powers: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    mass = equation.problem.masses.min()
    sixths = []
    edges = []
    for axis, density, power in zip(equation.space.axes, densities, powers):
        width = axis.highest_sixth
        energies = (np.asarray(power) * axis.wavenumbers**2 / (2 * mass))[:, ::-1]
        sixths.append([energies[:, index * width : (index + 1) * width].sum(axis=1) for index in (0, 2)])
        outermost = max(1, axis.size // _EDGE_SHARE)
        edges.append([density[:, :outermost].sum(axis=1), density[:, -outermost:].sum(axis=1)])
    tails, third_sixths = np.transpose(sixths, (1, 2, 0)) + 1e-300
    # The highest sixth and the third are centred on 11/12 and 7/12 of the highest wavenumber.
    tail_powers = np.clip(np.log(third_sixths.max(axis=0) / tails.max(axis=0)) / np.log(11 / 7), 3, 100)
    domain = equation.space.basis.domain
    at_walls = np.transpose(edges, (2, 0, 1)) * ~domain.periodic[:, None]
    # A vector rises at least linearly from a wall, so its weight at the edge bounds its pressure.
    shifts = 1.5 * at_walls / (mass * (domain.lengths[:, None] / _EDGE_SHARE) ** 2)
    return tails, tail_powers, at_walls / np.asarray(densities[0]).sum(axis=1)[:, None, None], shifts


def with_errors(now: Spectrum, before: Spectrum | None, state_ratio: float, is_rough: bool) -> np.ndarray:
    """Return each frequency's error from the grid and the iteration. Without a grid before, that is unknown.

    Errors fall as the tails do: those of the modes, and that of the state, which has fallen by `state_ratio`.
    """
    from scipy.optimize import linear_sum_assignment

    errors = np.full(len(now.frequencies), np.inf)
    if before is None:
        return errors
    distances = np.abs(now.frequencies[:, None] - before.frequencies)
    rows, columns = linear_sum_assignment(distances)
    ratio = np.clip(max(now.tails.max() / before.tails.max(), state_ratio), 0.5 if is_rough else 0.01, 0.5)
    errors[rows] = distances[rows, columns] * min(3 * ratio, 1) / (1 - ratio)
    return errors + now.iteration_errors + 1e-13 * np.abs(now.frequencies).max()

"""How a state sits on its grid and in its box: what the choice of the next grid, and the error bars, follow from."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.discretisation.axis import Axis
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.grid.solvers.minimiser import Iterate
from dgpe.grid.solvers.nodes import share_beyond_nodes

_EDGE_SHARE = 20  # the outermost 1/20 of the box counts as its edge


class ResolutionDiagnostics(NamedTuple):
    """Arrays have an entry for each axis. In all but the first two, minorities count as much as other components."""

    kinetic: float  # the kinetic energy, kept away from zero
    scale: float  # the size of the energies, whatever constant V has
    tails: np.ndarray  # the energy in the highest sixth of the wavenumbers, over the scale
    tail_powers: np.ndarray  # the power of the wavenumber by which that falls there
    beyond: float  # the energy beyond the highest wavenumbers, as extrapolated, over the scale
    edges: np.ndarray  # (d, 2): the share of the atoms at the lower and at the upper edge of the box
    wall_forces: np.ndarray  # the force of the walls over the quantum pressure, which is 1 in an empty box
    center: np.ndarray  # of mass
    beyond_nodes: float  # the share of the atoms beyond nodes that the ground state does not have
    wall_errors: np.ndarray  # (d, 2): the energy that removing each wall would gain, at most, over the scale

    @property
    def tail(self) -> float:
        """The largest of the tails."""
        return float(self.tails.max())


class Marginals(NamedTuple):
    """Sums over all axes but one, without the volume of a cell. Lists have an entry for each axis."""

    densities: list[Array]  # (components, points)
    powers: list[Array]  # (components, wavenumbers): the squared coefficients, over 2m
    wall_pressures: list[Array]  # (components, 2): |∂ψ/∂n|²/2m on the lower and the upper wall
    potential_spread: Array  # ⟨|V − ⟨V⟩|⟩
    beyond_nodes: Array


def sum_marginals(equation: Equation, psi: Array) -> tuple[None, Marginals]:
    """The program behind `marginals_of`."""
    space = equation.space
    xp = space.xp
    twice_masses = space.per_component(2 * equation.problem.masses)
    wave = GridWave(equation, psi)
    densities = space.marginals(wave.density)
    powers = space.marginals(xp.abs(space.analysis(psi)) ** 2 / twice_masses, transposed=True)
    spread = wave.mean(xp.abs(wave.potential() - space.total(wave.mean(wave.potential()))))
    pressures = []
    for index, axis in enumerate(space.axes):
        slopes = space.contracted(psi, {index: axis.wall_slopes})
        if index == 0:  # each part has a share of the slopes, and not the slopes on its share of the wall
            slopes = space.total(slopes)
        squares = xp.moveaxis(xp.abs(slopes) ** 2 / (twice_masses * axis.spacing), index + 1, 1)
        on_walls = squares.reshape(len(psi), 2, -1).sum(axis=2)
        pressures.append(on_walls if index == 0 else space.total(on_walls))
    densities, powers, spread = space.total((densities, powers, spread))
    return None, Marginals(densities, powers, pressures, spread, share_beyond_nodes(equation, psi))


def marginals_of(equation: Equation, psi: Array) -> Marginals:
    """Sum a state's density, spectrum and pressure on the walls over all axes but one."""
    return equation.run(sum_marginals, psi)[1]


def diagnose(equation: Equation, marginals: Marginals, iterate: Iterate | None) -> ResolutionDiagnostics:
    """Judge a state's marginals. Without the `iterate` of a step near it, its interaction is left out of the scale."""
    basis = equation.space.basis
    lengths = basis.domain.lengths
    weights = basis.cell * equation.problem.constraints.minority_weights
    squares = [axis.wavenumbers**2 for axis in basis.axes]

    in_all_waves = basis.cell * sum(float(power.sum(axis=0) @ k2) for power, k2 in zip(marginals.powers, squares))
    least = 0.1 / lengths.max() ** 2  # a uniform gas on a torus has no kinetic energy at all
    # Under a projection only a part of each wavenumber counts.
    is_projected = equation.problem.projection is not None
    kinetic = least + (iterate.linear_energy if iterate and is_projected else in_all_waves)
    interaction = 0.0
    if iterate:
        pairs = zip(equation.local_terms, iterate.local_energies)
        interaction = float(sum(abs(energy) for term, energy in pairs if not term.is_trap))
    scale = kinetic + float(marginals.potential_spread) + 2 * interaction

    # Where the interaction outweighs the kinetic energy of the shortest waves, it is what a coarse grid gets wrong.
    powers = [weights @ power for power in marginals.powers]
    counted_share = kinetic / (in_all_waves + least)
    spectra = [(counted_share * k2 + interaction) * power / scale for power, k2 in zip(powers, squares)]
    tails, second_sixths, third_sixths = np.transpose(list(map(_highest_sixths, basis.axes, spectra)))
    decay = np.minimum(tails / (second_sixths + 1e-300), 0.75)
    # The highest sixth and the third are centred on 11/12 and 7/12 of the highest wavenumber.
    tail_powers = np.clip(np.log((third_sixths + 1e-300) / (tails + 1e-300)) / np.log(11 / 7), 3, 100)

    densities = [weights @ density for density in marginals.densities]
    edges = np.array([_edge_shares(density) for density in densities])
    pressures = np.array([weights @ pressure for pressure in marginals.wall_pressures])
    kinetic_by_axis = np.array([power @ k2 for power, k2 in zip(powers, squares)])
    return ResolutionDiagnostics(
        kinetic=float(kinetic),
        scale=float(scale),
        tails=tails,
        tail_powers=tail_powers,
        beyond=float((tails * decay / (1 - decay)).sum()),
        edges=edges,
        wall_forces=pressures.sum(axis=1) * lengths / (4 * kinetic_by_axis + 1e-300),
        center=np.array([density @ axis.points / density.sum() for density, axis in zip(densities, basis.axes)]),
        beyond_nodes=float(marginals.beyond_nodes),
        wall_errors=_wall_energies(pressures, edges, lengths, equation.problem.masses.min()) / scale,
    )


def worst_of(own: ResolutionDiagnostics, others: Iterable[ResolutionDiagnostics]) -> ResolutionDiagnostics:
    """Return the diagnostics of one state, with what the grid and the box miss of any other in their place."""
    for other in others:
        ratio = other.scale / own.scale
        is_worse = ratio * other.tails > own.tails
        own = own._replace(
            tails=np.where(is_worse, ratio * other.tails, own.tails),
            tail_powers=np.where(is_worse, other.tail_powers, own.tail_powers),
            beyond=max(own.beyond, ratio * other.beyond),
            edges=np.maximum(own.edges, other.edges),
            wall_forces=np.maximum(own.wall_forces, other.wall_forces),
            wall_errors=np.maximum(own.wall_errors, ratio * other.wall_errors),
        )
    return own


def _highest_sixths(axis: Axis, spectrum: np.ndarray) -> list[float]:
    """Sum the highest sixth of a spectrum, and each of the two below."""
    count = axis.highest_sixth
    return [spectrum[::-1][index * count : (index + 1) * count].sum() for index in range(3)]


def _edge_shares(density: np.ndarray) -> tuple[float, float]:
    count = max(1, len(density) // _EDGE_SHARE)
    return density[:count].sum(), density[-count:].sum()


def _wall_energies(pressures: np.ndarray, edges: np.ndarray, lengths: np.ndarray, mass: float) -> np.ndarray:
    """Estimate what each wall adds to the energy: its pressure, times half the length over which ψ decays there.

    A cloud that fits its box has decayed by ten such lengths or more on its way to a wall. The slope at a wall also
    has noise from the shortest waves. But ψ rises at least linearly from a wall, so the atoms at the edge bound it.
    """
    widths = lengths[:, None] / _EDGE_SHARE
    from_edges = 1.5 * edges / (mass * widths**3)
    return np.minimum(pressures, from_edges) * widths

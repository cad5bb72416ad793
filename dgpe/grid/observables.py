"""What is measured on a grid state."""

from typing import Any, NamedTuple

import numpy as np

from dgpe.grid.axis import contract
from dgpe.grid.equation import Equation, GridWave
from dgpe.model.report import Integrals, observables
from dgpe.model.terms.rotation import angular_momentum


class Outline(NamedTuple):
    """How a state sits on its grid. Arrays have an entry per axis."""

    kinetic: float
    scale: float  # the size of the energies, whatever constant V has
    tails: np.ndarray  # the energy in the highest sixth of the wavenumbers, over the scale
    powers: np.ndarray  # of the wavenumber, by which that falls there
    beyond: float  # that beyond the highest, as extrapolated
    edges: np.ndarray  # (d, 2): the share of the atoms in the outermost twentieth of the box
    pressed: np.ndarray  # the force of the walls over the quantum pressure: 1 in an empty box
    center: np.ndarray
    flipped: float  # the share of the atoms beyond nodes that the ground state does not have


def _pattern(equation: Equation, data: Any, psi: Any) -> Any:
    """The signs or phases that the symmetry prescribes, or None if those of the ground state are not known."""
    space, domain = equation.space, equation.space.basis.domain
    if psi.dtype.kind == "c" and (not equation.constraints.winding or equation.problem.numbers("spin_orbit")):
        return None
    pattern = data.get("phase", 1.0)
    for index in equation.constraints.odd:
        sides = np.sign(np.round(space.axes[index].points - (domain.lower + domain.upper)[index] / 2, 12))
        pattern = pattern * space.line(sides, index)
    return pattern


def _signed_masses(equation: Equation, psi: Any, pattern: Any) -> Any:
    """Per component, the atoms that have the pattern's sign less those that have the other."""
    signed = (equation.space.xp.conj(pattern) * psi).real
    return equation.space.total(equation.space.dots(signed, equation.space.xp.abs(signed)))


def _without_nodes(equation: Equation, data: Any, psi: Any, _: Any) -> Any:
    xp, pattern = equation.space.xp, _pattern(equation, data, psi)
    return equation.each(xp.where(_signed_masses(equation, psi, pattern) < 0, -1, 1)) * pattern * xp.abs(psi), ()


def without_nodes(equation: Equation, psi: Any) -> Any:
    return equation.run(_without_nodes, psi)[0]


def _integrals(equation: Equation, data: Any, psi: Any, _: Any) -> Any:
    space, xp, masses = equation.space, equation.space.xp, equation.each(equation.problem.masses)
    wave = GridWave(equation, data, psi)
    power = xp.abs(space.analysis(psi)) ** 2 / (2 * masses)
    spread = wave.mean(xp.abs(wave.potential() - space.total(wave.mean(wave.potential()))))
    pressures = []
    for index, axis in enumerate(space.axes):
        slopes = space.contracted(psi, {index: axis.wall_slopes()})
        squares = xp.abs(slopes if index else space.total(slopes)) ** 2 / (2 * masses * axis.spacing)
        squares = xp.moveaxis(squares, index + 1, 0).reshape(2, -1).sum(axis=1)
        pressures.append(space.total(squares) if index else squares)
    pattern = _pattern(equation, data, psi)
    aligned = xp.ones(()) if pattern is None else xp.abs(_signed_masses(equation, psi, pattern)).sum()
    sums = space.total((space.marginals(wave.density), space.marginals(power, True), spread))
    return (), (*sums, pressures, aligned)


def outline(equation: Equation, psi: Any, interaction: float, linear: float | None) -> Outline:
    """`interaction` is the size of the local terms but V, and `linear` the energy of those with derivatives."""
    basis = equation.space.basis
    masses, powers, spread, pressures, aligned = equation.run(_integrals, psi)[1]
    spectra = [power * axis.wavenumbers**2 * basis.cell for power, axis in zip(powers, basis.axes)]
    along = np.array([spectrum.sum() for spectrum in spectra])
    # Under a projection only a part of each wavenumber counts.
    kinetic = float(along.sum() if equation.problem.projection is None or linear is None else linear)
    least = 0.1 / basis.domain.lengths.max() ** 2
    scale = kinetic + float(spread) + 2 * interaction + least
    # Where the interaction outweighs the kinetic energy of the shortest waves, it is what a coarse grid gets wrong.
    share = (kinetic + least) / (along.sum() + least)
    spectra = [
        (share * spectrum + interaction * power * basis.cell) / scale for spectrum, power in zip(spectra, powers)
    ]
    sixths = [(spectrum, max(2, len(spectrum) // 12 * 2)) for spectrum in spectra]
    tails, before, third = np.array([[s[::-1][i * n : (i + 1) * n].sum() for i in range(3)] for s, n in sixths]).T
    decay = np.minimum(tails / (before + 1e-300), 0.75)
    falls = np.clip(np.log((third + 1e-300) / (tails + 1e-300)) / np.log(11 / 7), 3, 100)
    edges = [(mass[:n].sum(), mass[-n:].sum()) for mass in masses for n in [max(1, len(mass) // 20)]]
    pressed = np.sum(pressures, axis=1) * basis.cell * basis.domain.lengths / (4 * along + 1e-300)
    center = np.array([mass @ axis.points for mass, axis in zip(masses, basis.axes)]) * basis.cell
    beyond = float((tails * decay / (1 - decay)).sum())
    return Outline(
        kinetic + least, scale, tails, falls, beyond, np.array(edges) * basis.cell, pressed, center, (1 - aligned) / 2
    )


def _shifted(equation: Equation, data: Any, psi: Any, phases: Any) -> Any:
    space = equation.space
    for index, (axis, phase) in enumerate(zip(space.axes, phases)):
        psi = (
            axis.filtered(phase, space.xp, psi, index + 1)
            if index
            else space.untransposed(axis.filtered(phase, space.xp, space.transposed(psi), 1))
        )
    return psi, ()


def shifted(equation: Equation, psi: Any, displacement: np.ndarray) -> Any:
    phases = [np.exp(-1j * axis.frequencies * move) for axis, move in zip(equation.space.axes, displacement)]
    return equation.run(_shifted, psi, phases)[0]


def _energies(equation: Equation, data: Any, psi: Any, center: Any) -> Any:
    space, xp, problem = equation.space, equation.space.xp, equation.problem
    wave: Any = GridWave(equation, data, psi)
    parts = [term(wave) for term in equation.linear_terms]
    local = equation.local(data, psi)
    overlaps = space.dots(psi, sum((part.action for part in parts), local.action)).real
    # ⟨r·∇V⟩ = −∫V ∇·(rρ), which needs no derivative of V.
    stretch = sum((wave.coordinate(i) - center[i]) * wave.derivative(i) for i in range(len(space.axes)))
    slope = -len(space.axes) * wave.mean(wave.potential()) - 2 * wave.overlap(wave.potential() * stretch)
    turning = wave.overlap(angular_momentum(wave)) if psi.dtype.kind == "c" and problem.dimension > 1 else 0 * slope
    rows = wave.total.reshape(wave.total.shape[1], -1)
    peaks = space.spread(xp.stack([rows.max(axis=1), 1.0 * rows.argmax(axis=1)]), space.basis.shape[0])
    energies = [part.energy for part in parts] + local.energies
    return (), space.total((energies, overlaps, space.dots(psi, psi).real, slope, turning, peaks))


def _on_lines(equation: Equation, data: Any, psi: Any, matrices: Any) -> Any:
    return (), equation.space.total(equation.space.contracted(psi, dict(enumerate(matrices))))


def sampled(equation: Equation, psi: Any, coordinates: list[np.ndarray]) -> np.ndarray:
    """ψ at all combinations of a few coordinates along each axis, on the host."""
    return equation.run(_on_lines, psi, [axis.interpolation(x) for axis, x in zip(equation.space.axes, coordinates)])[1]


def measure(equation: Equation, psi: Any) -> dict[str, Any]:
    """Every reported quantity but the residual, as plain data."""
    problem, basis = equation.problem, equation.space.basis
    masses, _, _, pressures, _ = equation.run(_integrals, psi)[1]
    center = np.array([mass @ axis.points for mass, axis in zip(masses, basis.axes)]) * basis.cell
    variances = np.array([m @ (axis.points - c) ** 2 for m, axis, c in zip(masses, basis.axes, center)]) * basis.cell
    found, overlaps, populations, slope, turning, peaks = equation.run(_energies, psi, center)[1]
    energies = {term.name: value for term, value in zip(equation.linear_terms + equation.local_terms, found)}
    energies["potential"] = energies["potential"] + equation.floor
    integrals = Integrals(
        *([energies[term.name] for term in problem.terms], overlaps.sum() + equation.floor, 0.0),
        *(np.zeros(problem.dimension), variances, slope, np.transpose(pressures) * basis.cell),
    )
    with np.errstate(all="ignore"):
        values = observables(integrals, problem, basis.domain, center)
    values["peak_density"] = _peak(equation, psi, peaks)
    if psi.dtype.kind == "c" and problem.dimension > 1:
        values["angular_momentum"] = turning
    if problem.components > 1:
        multipliers = problem.constraints.normal_matrix(populations) @ overlaps + equation.floor
        values["populations"] = populations
        values["chemical_potentials"] = np.where(problem.constraints.occupied, multipliers, np.nan)
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def _peak(equation: Equation, psi: Any, peaks: np.ndarray) -> float:
    """The highest density near the highest point, from a polynomial through ψ in the cells around that."""
    basis, row = equation.space.basis, int(peaks[0].argmax())
    index: Any = (row, *np.unravel_index(int(peaks[1, row]), basis.shape[1:])) if len(basis.shape) > 1 else (row,)
    nodes = np.cos(np.pi * (np.arange(9) + 0.5) / 9)
    patch = sampled(equation, psi, [axis.points[i] + axis.spacing * nodes for axis, i in zip(basis.axes, index)])
    places, inverse = np.zeros(len(index)), np.linalg.inv(np.vander(nodes))
    for width in 0.25 ** np.arange(8):
        values, lines = patch, np.clip(places[:, None] + width * np.linspace(-1, 1, 9), -1, 1)
        for along, line in enumerate(lines, 1):
            values = contract(np, np.vander(line) @ inverse, values, along)
        density = (np.abs(values) ** 2).sum(axis=0)
        places = lines[np.arange(len(index)), np.unravel_index(density.argmax(), density.shape)]
    return float(density.max())

"""What is measured of each trajectory at a frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array, library_of
from dgpe.grid.core.drift import joined
from dgpe.grid.core.numbers import for_row
from dgpe.grid.core.observe import observe
from dgpe.grid.discretisation.axis import contract
from dgpe.grid.ensemble.noise import Use, key_of, white_noise
from dgpe.grid.ensemble.stepper import Tables
from dgpe.grid.ensemble.waves import Waves
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.moments import raw_moments
from dgpe.grid.measuring.observables import mean_angular_momentum, term_energies
from dgpe.grid.measuring.observer import FixedSum
from dgpe.grid.measuring.rules import SumsOnMesh
from dgpe.grid.measuring.sampling import plane_lines
from dgpe.model.dissipation import Noise
from dgpe.model.domain import axis_names
from dgpe.model.results.half_quanta import without_half_quanta
from dgpe.model.results.user_observables import Overlap, UserObservable
from dgpe.model.results.vortices import vortices_and_charge

_EDGE_SHARE = 20  # the outermost 1/20 of the box counts as its edge
AT_WALLS = "share at the walls"


class Integrals(NamedTuple):
    """Those of one trajectory or, along first axes, of several."""

    moments: Array  # see `raw_moments`
    energies: Array  # of each term
    angular_momentum: Array
    at_walls: Array  # the atoms there
    observed: Array  # (observables, 3): a mean, or an overlap and the parts of its amplitude
    vortices: Array  # their number, and their net charge


@dataclass(frozen=True)
class Measurer:
    """The program that measures one trajectory."""

    waves: Waves
    noise: Noise
    programs: tuple[SumsOnMesh, ...]  # of the user's observables

    def __call__(
        self,
        equation: Equation,
        tables: Tables,
        row: Array,
        sums: Sequence[FixedSum],
        state: Array,
        trajectory: Array,
    ) -> Integrals:
        member = for_row(equation, row)

        def integrals(coefficients: Array) -> Integrals:
            return self._integrals(member, sums, joined(self.waves.on_grid(member.space, coefficients)))

        found = (
            self._without_half_quanta(integrals, tables, state, trajectory)
            if self.noise.is_quantum
            else integrals(state)
        )
        return (
            found._replace(vortices=self._vortices(member, state, found.moments))
            if len(member.space.axes) > 1
            else found
        )

    def _vortices(self, member: Equation, state: Array, moments: Array) -> Array:
        """In 3D they are counted in the plane through the centre of mass."""
        box = self.waves.box
        populations, firsts, _ = moments.sum(axis=1)
        center = box.middle + firsts / (populations + 1e-300)
        lines = plane_lines(member, points_per_cell=1)
        for along, (axis, x) in enumerate(zip(member.space.axes, [*lines, center[2:]]), 1):
            state = contract(jnp, axis.functions(x, library_of(x))[:, : state.shape[along]], state, along)
        return vortices_and_charge(joined(state).reshape(-1, *map(len, lines)), lines, box.periodic)

    def _without_half_quanta(
        self, integrals: Callable[[Array], Integrals], tables: Tables, state: Array, trajectory: Array
    ) -> Integrals:
        white = joined(white_noise(key_of(tables.seed, trajectory, Use.MEASUREMENT), 0, self.waves.shape))
        probe = tables.exist * white / jnp.abs(white) * (2 * self.noise.atoms) ** -0.5
        shifted = state + jnp.tensordot(np.array([0.0, 1, -1]), jnp.concatenate([probe.real, probe.imag]), 0)
        return jax.tree.map(lambda three: without_half_quanta(*three), jax.lax.map(integrals, shifted))

    def _integrals(self, member: Equation, sums: Sequence[FixedSum], psi: Array) -> Integrals:
        space = member.space
        turning: Callable = mean_angular_momentum if len(space.axes) > 1 else lambda _: jnp.zeros(())
        core = [1.0 * (axis.periodic | _is_inner(axis.size)) for axis in space.axes]
        built_in = observe(
            member, psi, [raw_moments, term_energies, turning, lambda wave: wave.mean(1 - space.product_of(core))]
        )
        observed = [jnp.zeros((0, 3))]
        for program, (maps, factors, cell) in zip(self.programs, sums):
            first, second = program(member, psi, maps, [factors], [])[1][0] * cell
            amplitude = first / jnp.sqrt(jnp.abs(second) + 1e-300)
            is_overlap = program.means == (None,)
            value = amplitude.real**2 + amplitude.imag**2 if is_overlap else first.real
            observed.append(jnp.stack([value, amplitude.real, amplitude.imag])[None])
        return Integrals._make([*built_in, jnp.concatenate(observed), jnp.zeros(2)])


def _is_inner(size: int) -> np.ndarray:
    outermost = max(1, size // _EDGE_SHARE)
    return (np.arange(size) >= outermost) & (np.arange(size) < size - outermost)


def named_values(
    integrals: Integrals, equation: Equation, observables: Sequence[UserObservable]
) -> dict[str, np.ndarray]:
    """Derive each quantity of some trajectories, which lie along a first axis."""
    problem = equation.problem
    populations, firsts, seconds = integrals.moments.swapaxes(0, 1)
    norm = populations[..., 0].sum(axis=1)
    offsets, squares = (one.sum(axis=1) / np.where(norm > 0, norm, np.inf)[:, None] for one in (firsts, seconds))
    centers = equation.space.basis.domain.middle + offsets
    variances = np.maximum(squares - offsets**2, 0)
    energies = np.asarray(integrals.energies) + np.outer(
        norm, [equation.floor * term.is_trap for term in problem.terms]
    )
    axes = axis_names(problem.dimension)
    values = {"norm": norm, "energy": energies.sum(axis=1)}
    values |= {f"population_{component}": one for component, one in enumerate(populations[..., 0].T)}
    values |= {f"center_{axis}": one for axis, one in zip(axes, centers.T)}
    values |= {f"rms_size_{axis}": one**0.5 for axis, one in zip(axes, variances.T)}
    values["mean_square_radius"] = (variances + centers**2).sum(axis=1)
    values["angular_momentum"] = np.asarray(integrals.angular_momentum)
    values["vortices"], values["vortex_charge"] = np.transpose(integrals.vortices)
    values[AT_WALLS] = np.asarray(integrals.at_walls)
    values |= {of_term(term.name): one for term, one in zip(problem.terms, energies.T)}
    for observable, (value, *amplitude) in zip(observables, np.transpose(integrals.observed, (1, 2, 0))):
        values[observable.name] = value
        if isinstance(observable, Overlap):
            values |= dict(zip(of_amplitude(observable.name), amplitude))
    return values


def of_term(name: str) -> str:
    """Name the energy of a term, apart from any observable of its name."""
    return f"term {name}"


def of_amplitude(name: str) -> tuple[str, str]:
    """Name the parts of an overlap's amplitude."""
    return f"real {name}", f"imaginary {name}"

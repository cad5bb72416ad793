"""The time steps of one trajectory: Runge and Kutta's method of order four, in the picture of the kinetic energy.

The noise of a step has the variance that makes a free wave exact. It enters two of the four stages whole, and so the
means are of second order in the step for any equation. All arrays hold parts, as in `core.drift`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.grid.core.drift import joined, parted, turned
from dgpe.grid.core.numbers import family_of, for_row, varying_fields
from dgpe.grid.core.rates import rates_of
from dgpe.grid.ensemble.noise import Key, Use, growth_by_ordering, key_of, noise_of_losses, white_noise
from dgpe.grid.ensemble.waves import Waves
from dgpe.grid.equation import Equation
from dgpe.grid.operators import GridWave
from dgpe.model.dissipation import Noise, Reservoir
from dgpe.model.terms.base import add
from dgpe.parallel.devices.compiling import computed_once


class Tables(NamedTuple):
    """What all steps of an ensemble share."""

    seed: Array
    exist: Array  # see `Waves`
    energies: Array  # that are taken exactly: the kinetic energy of each wave, and the `shift`
    shift: Array  # a typical value of the field, so that the rest is small
    vacuum: Array  # the density of one quantum in each wave


class Steps(NamedTuple):
    """Some steps of one length. The rows may be padded."""

    count: Array  # type: ignore[assignment]
    length: Array
    rows: Array  # the family's, at the start, the middle and the end of each
    first_noise: Array  # the number of noises that the trajectory has had so far
    noises: Array  # in each step: 1, or 2 for the coarse solution


@dataclass(frozen=True)
class Stepper:
    """The programs of one trajectory. The equation is that of a family, on a whole grid."""

    waves: Waves
    noise: Noise

    def first_state(self, tables: Tables, given: Array, trajectory: Array) -> Array:
        """Add any half quanta to a given state."""
        if not self.noise.is_quantum:
            return given
        white = white_noise(key_of(tables.seed, trajectory, Use.VACUUM), 0, self.waves.shape)
        return given + _twice(tables.exist) * white * (2 * self.noise.atoms) ** -0.5

    def take_steps(self, equation: Equation, tables: Tables, steps: Steps, state: Array, trajectory: Array) -> Array:
        """Carry the coefficients through some steps."""
        half = steps.length / 2
        cosine, sine = jnp.cos(half * tables.energies), jnp.sin(half * tables.energies)
        offsets = steps.length * ((jnp.arange(2) + 0.5) / steps.noises - 0.5)  # of the noises, from a step's middle
        angles = jnp.tensordot(offsets, tables.energies, 0)
        turns_of_noises = computed_once(jnp.stack([jnp.cos(angles), -jnp.sin(angles)], axis=1))

        of_reservoir, of_losses = (key_of(tables.seed, trajectory, use) for use in (Use.RESERVOIR, Use.LOSS))

        def step(number: Array, state: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(steps.rows, 2 * number, 3)
            start, middle, end = (_member(equation, row) for row in rows)
            reservoir = family_of(equation).reservoir_in(rows)
            assert reservoir is not None
            dampings = np.array([[5, 8, -1], [-1, 8, 5]]) / 12 @ reservoir.damping  # the mean of each half
            decays = computed_once(tables.exist * jnp.exp(-half * jnp.tensordot(dampings, tables.energies, 0)))
            early, late = ((decay * cosine, decay * sine) for decay in decays)
            noises = steps.first_noise + number * steps.noises + jnp.arange(2)
            random = jnp.zeros_like(state)
            if self.noise.is_thermal:
                factors = self._factors_on_noises(tables, steps, reservoir, offsets)[:, None] * turns_of_noises

                def add_noise(index: Array, total: Array) -> Array:
                    return total + turned(white_noise(of_reservoir, noises[index], self.waves.shape), *factors[index])

                random = lax.fori_loop(0, steps.noises, add_noise, random)
            if self.noise.is_quantum and equation.problem.dissipation and equation.problem.dissipation.losses:
                random += self._noise_of_losses(start, tables, steps, state, of_losses, noises)

            def change(member: Equation, stage: Array) -> Array:
                return steps.length * self.rest_of_change(member, tables, stage)

            halfway = turned(state, *early)
            first = turned(change(start, state), *early)
            second = change(middle, halfway + first / 2 + random)
            third = change(middle, halfway + second / 2)
            fourth = change(end, turned(halfway + third + random, *late))
            return turned(halfway + first / 6 + (second + third) / 3 + random, *late) + fourth / 6

        return lax.fori_loop(0, steps.count, step, state)

    def rest_of_change(self, member: Equation, tables: Tables, state: Array) -> Array:
        """Return the rate at which the coefficients change under all but the `Tables.energies`."""
        space = member.space
        dissipation = member.problem.dissipation
        assert dissipation is not None and member.numbers.reservoir is not None
        parts = self.waves.on_grid(space, state)
        field, growth, source = rates_of(member, joined(parts))
        growths = [member.numbers.reservoir.damping * tables.shift, growth]
        if self.noise.is_quantum and dissipation.depends_on_density:
            growths.append(growth_by_ordering(dissipation, GridWave(member, joined(parts)), tables.vacuum))
        change = turned(parts, add(growths), field - tables.shift)
        if source is not None:
            change = change + parted(space, source)
        return _twice(tables.exist) * self.waves.from_grid(space, change)

    def _factors_on_noises(self, tables: Tables, steps: Steps, reservoir: Reservoir, offsets: Array) -> Array:
        """Return the size of the reservoir's noises in each wave, as seen from the middle of a step."""
        at_start, at_middle, at_end = reservoir.damping * reservoir.temperature
        strengths = jnp.maximum(
            (at_start + 4 * at_middle + at_end) / 6 + (at_end - at_start) * offsets / steps.length, 0
        )
        duration = steps.length / steps.noises
        rates = reservoir.damping[1] * tables.energies
        exponents = jnp.abs(rates * duration) + 1e-30
        variances = 2 * duration / self.noise.atoms * jnp.tensordot(strengths, jnp.sinh(exponents) / exponents, 0)
        return computed_once(tables.exist * jnp.sqrt(variances) * jnp.exp(jnp.tensordot(offsets, rates, 0)))

    def _noise_of_losses(
        self, member: Equation, tables: Tables, steps: Steps, state: Array, key: Key, noises: Array
    ) -> Array:
        """Its size is that at the start of the step, as in Itô's calculus."""
        space = member.space
        assert member.problem.dissipation is not None
        psi = joined(self.waves.on_grid(space, state))
        white = lax.fori_loop(
            0,
            steps.noises,
            lambda index, total: total + white_noise(key, noises[index], psi.shape),
            parted(space, 0 * psi),
        )
        coloured = noise_of_losses(member.problem.dissipation, GridWave(member, psi), joined(white))
        size = jnp.sqrt(steps.length / (steps.noises * self.noise.atoms * space.basis.cell))
        return size * _twice(tables.exist) * self.waves.from_grid(space, parted(space, coloured))


def _member(equation: Equation, row: Array) -> Equation:
    """XLA would otherwise evaluate a potential anew for each trajectory of a batch."""
    return for_row(equation, row, list(map(computed_once, varying_fields(equation, row))))


def _twice(array: Array) -> Array:
    """Repeat an array of the components, for both parts."""
    return array.__array_namespace__().concatenate([array, array])

"""An expansion and its derivatives at one batch of points, as pure JAX functions in float32.

The members of a family are taken one at a time, in a loop whose length is an argument. So one program serves an
expansion of any size, and nothing is compiled again as it grows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgpe.arrays import Array
from dgpe.network.ansatz import sigmoids
from dgpe.network.ansatz.one_body import half_angle
from dgpe.network.initialisation.pursuit.expansion import Jet, polynomial_jet
from dgpe.parallel.devices.compiling import computed_once
from dgpe.parallel.devices.mesh import Tree

MOST_MEMBERS = 80
MOST_PARAMETERS = 3000  # that a step solves for


class Frame(NamedTuple):
    """The whitened coordinates z, and the walls, which lie at fixed x."""

    colouring: Array  # (d, d): takes z to x
    mobility: Array  # (d, d)
    lower: Array  # (d,)
    upper: Array
    wall_steepness: Array


class Members(NamedTuple):
    """A family, in arrays of `MOST_MEMBERS` rows of which the first are in use."""

    used: Array
    coordinates: Array
    weights: Array  # of the steps


class Terms(NamedTuple):
    """An expansion, in arrays whose shapes depend on the dimension alone."""

    envelope: Array
    ridges: Members
    quadrics: Members


class FitPoints(NamedTuple):
    """What a fit knows of each point."""

    stiffness: Array  # 2ρ field′(ρ)
    roots: Array  # of its weight in the misfit
    weights: Array  # under which the points follow the density


class _Member:
    """One coordinate t with its steps and its profile f, and their derivatives up to an order."""

    def __init__(self, family: Members, number: Array, points: Array, mobility: Array, order: int) -> None:
        self.coordinate = polynomial_jet(family.coordinates[number], points, mobility)
        places = computed_once(self.coordinate.values)[None]
        self.steps = [steps[0] for steps in sigmoids.steps_with_derivatives(places, order)]
        self.profile = [family.weights[number] @ steps for steps in self.steps]  # f, f′, …
        self.flux = mobility @ self.coordinate.gradients  # S∇t
        self.speed = _column_sums(self.flux * self.coordinate.gradients)  # ∇t·S∇t

    def jet(self) -> Jet:
        value, first, second, *_ = self.profile
        return Jet(value, first * self.coordinate.gradients, second * self.speed + first * self.coordinate.laplacians)


def _column_sums(array: Array) -> Array:
    """A CPU takes a sum over the first axis far more quickly as a product."""
    return np.ones(len(array), np.float32) @ array


def _wall_factor(frame: Frame, points: Array) -> Jet:
    """Evaluate the ansatz's Σ log tanh(k (L/π) sin(π t/L)), with t the distance from a wall."""
    lengths = (frame.upper - frame.lower)[:, None]
    sines, cosines = half_angle((frame.colouring @ points - frame.lower[:, None]) / lengths)
    arguments = computed_once(frame.wall_steepness * lengths / np.pi * jnp.abs(sines))
    rates = frame.wall_steepness * cosines * jnp.sign(sines)
    factors = jnp.tanh(arguments)
    first = 1 / factors - factors
    second = (factors**2 - 1 / factors**2) * rates**2 - first * arguments * (np.pi / lengths) ** 2
    mobilities = jnp.diag(frame.colouring @ frame.mobility @ frame.colouring.T)
    return Jet(_column_sums(jnp.log(factors)), frame.colouring.T @ (first * rates), mobilities @ second)


def up_to(count: Array, step: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """Apply a step for each number below a count, which need not be known at compilation."""
    return lax.fori_loop(np.int32(0), count, step, first)


def log_psi(frame: Frame, terms: Terms, points: Array) -> Jet:
    """Evaluate u = log ψ and its derivatives, at points (d, n)."""

    def add_member(family: Members, number: Array, total: Jet) -> Jet:
        return jax.tree.map(jnp.add, total, _Member(family, number, points, frame.mobility, 2).jet())

    total = jax.tree.map(jnp.add, _wall_factor(frame, points), polynomial_jet(terms.envelope, points, frame.mobility))
    for family in (terms.ridges, terms.quadrics):
        total = up_to(family.used, partial(add_member, family), total)
    return total


def local_kinetic_energy(frame: Frame, jet: Jet) -> Array:
    """Return −(Δu + |∇u|²)/2."""
    return -(jet.laplacians + _column_sums(jet.gradients * (frame.mobility @ jet.gradients))) / 2


def spectrum(wavevectors: Array, points: Array, amplitudes: Array) -> Array:
    """Sum amplitude·(1, z)·cos(k·z) over the points, and the same with sin, to an array (2, wavevectors, 1 + d)."""
    sines, cosines = half_angle(wavevectors @ points / np.float32(2 * np.pi))
    weighted = jnp.concatenate([amplitudes[None], amplitudes * points]).T
    return jnp.stack([(1 - 2 * sines * sines) @ weighted, (2 * sines * cosines) @ weighted])


class Rows(NamedTuple):
    """The derivatives by some of an expansion's parameters."""

    of_residuals: Array  # (parameters, n): each times the root of its point's weight
    of_mean: Array  # (parameters,): of Σ weight·u


Writer = Callable[[Rows, Array, Rows], Rows]


class Linearisation:
    """The derivatives of the residuals by the parameters.

    A change δu changes μ_L by Lδu = −Δδu/2 − ∇u·S∇δu + 2ρ field′(ρ) δu. A change in a profile has δu = δf(t), and one
    in a coordinate has δu = f′(t) δt.
    """

    def __init__(self, frame: Frame, terms: Terms, points: Array, drift: Array, fit: FitPoints) -> None:
        """`drift` is S∇u."""
        self.mobility = frame.mobility
        self.terms = terms
        self.points = points
        self.drift = drift
        self.fit = fit

    def written(self, write: Writer, rows: Rows) -> Rows:
        """Let `write` put each group of new rows into the others, at its place among the arrays of an `Expansion`."""
        envelope, ridges, quadrics = self.terms
        of_quadric_amplitudes = 1 + sigmoids.COUNT * ridges.used
        of_envelope = of_quadric_amplitudes + sigmoids.COUNT * quadrics.used
        of_ridges = of_envelope + len(envelope)
        of_quadrics = of_ridges + ridges.used * ridges.coordinates.shape[1]

        def add_member(family: Members, degree: int, places: tuple[Array, Array], number: Array, rows: Rows) -> Rows:
            member = _Member(family, number, self.points, self.mobility, 3)
            rows = write(rows, places[0] + number * sigmoids.COUNT, self._by_amplitudes(member))
            return write(rows, places[1] + number * family.coordinates.shape[1], self._by_coordinate(member, degree))

        zero = np.array(0, np.int32)
        ones = jnp.ones_like(self.fit.roots)
        rows = write(rows, zero, Rows(-self.fit.roots[None], jnp.zeros(1, np.float32)))
        rows = write(rows, of_envelope, self._by_polynomial(2, ones, self.fit.stiffness, -self.drift))
        rows = up_to(ridges.used, partial(add_member, ridges, 1, (zero + 1, of_ridges)), rows)
        return up_to(quadrics.used, partial(add_member, quadrics, 2, (of_quadric_amplitudes, of_quadrics)), rows)

    def _on_functions_of(self, member: _Member, values: Array, first: Array, second: Array) -> Array:
        """Apply L to functions of a member's coordinate, given their first two derivatives."""
        advection = _column_sums(member.coordinate.gradients * self.drift) + member.coordinate.laplacians / 2
        return self.fit.stiffness * values - advection * first - member.speed / 2 * second

    def _by_amplitudes(self, member: _Member) -> Rows:
        mixing = sigmoids.WEIGHTS_OF_AMPLITUDES.astype(np.float32)
        of_steps = self._on_functions_of(member, *member.steps[:3])
        return Rows(mixing @ (of_steps * self.fit.roots), member.steps[0] @ self.fit.weights @ mixing)

    def _by_coordinate(self, member: _Member, degree: int) -> Rows:
        _, first, second, third = member.profile
        of_value = self._on_functions_of(member, first, second, third)
        return self._by_polynomial(degree, first, of_value, -first * self.drift - second * member.flux)

    def _by_polynomial(self, degree: int, factor: Array, of_value: Array, of_gradient: Array) -> Rows:
        """Take δu = factor·g for each monomial g, given that Lδu = of_value·g + of_gradient·∇g − factor·Δg/2."""
        points = self.points
        weights = factor * self.fit.weights
        on_linear = of_value * points + of_gradient
        rows = [of_value[None], on_linear]
        means = [weights.sum()[None], points @ weights]
        if degree == 2:
            first, second = (axes[: MOST_PARAMETERS - 1 - len(points)] for axes in np.triu_indices(len(points)))
            of_first, of_second = (np.eye(len(points), dtype=np.float32)[axes] for axes in (first, second))
            on_products = (of_first @ on_linear) * (of_second @ points) + (of_second @ of_gradient) * (
                of_first @ points
            )
            rows.append(on_products - self.mobility[first, second][:, None] * factor)
            means.append((points * weights @ points.T)[first, second])
        return Rows(jnp.concatenate(rows) * self.fit.roots, jnp.concatenate(means))

"""One iteration for a block of functions U, whose images under the equation are A. It runs inside `shard_map`.

The matrix Λ = ⟨U|U⟩⁻¹⟨U|A⟩ splits the error in two. Outside the block, the residual A − UΛ calls for a Sobolev natural
gradient step. Inside it, the entries of Λ off its diagonal call for a mixing of the functions. Both vanish at every
single walker once the functions are exact, so their noise falls with the error. No penalty has to be tuned.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.factors import FactorAnsatz, Parts
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.hamiltonian import Hamiltonian, overlaps
from dgpe.network.levels.block import Block
from dgpe.network.levels.mixing import Spectrum, mixing
from dgpe.network.sampling.hashing import random_signs, split
from dgpe.network.training import control, normalization
from dgpe.network.training.gradient import Averages, walker_averages
from dgpe.network.training.natural_gradient import NaturalGradientState
from dgpe.network.training.state import Snapshot, State
from dgpe.network.training.steps import Diagnostics, Sample, Steps, Update, accept_or_undo
from dgpe.parallel.devices.compiling import computed_once
from dgpe.parallel.devices.mesh import all_reduce

def T(name, default):
    return float(os.environ.get(name, default))

_STEP_SIZE = T("TAU", 0.5)  # in Newton's steps
_SHIFT = T("SHIFT", 0.1)  # the weight of values in the metric, over the block's range of energies
_HEADS_DAMPING = T("HD", 0.03)  # over the residual, in the same unit
_TRUNK_DAMPING = T("TD", 0.1)
_LEAST_DAMPING = 1e-7
_ROUND_OFF = 20  # of the Gram matrix, in units of the last place
_ITERATIONS = int(T("IT", 12))  # of the conjugate gradients for the trunk
_NEIGHBOURS_SAY = T("SAY", 0.1)  # in the trunk's training, of a function that is not asked for


class Estimates(NamedTuple):
    """What the walkers show of the block, for K functions."""

    spectrum: Spectrum
    averages: Averages  # of the state, but with the residual of all functions that are asked for
    errors: Array  # (K, parts, n): the weighted residuals, as forces on the factors
    value_weights: Array  # (n,): of the metric
    slope_weights: Array
    densities: Array  # (C, n): the state's weights
    moduli: Array  # (C, n): log |ψⱼ| of the state


def learn(
    steps: Steps, state: State, walkers: Sample, potential: Array, hamiltonian: Hamiltonian, is_on_branch: Array
) -> tuple[State, Diagnostics, Spectrum]:
    """Take the place of `algorithm.learn`. On a branch, the state keeps its place in the block."""
    wavefunction = steps.wavefunction
    assert isinstance(wavefunction, FactorAnsatz) and isinstance(state.optimizer, NaturalGradientState)
    parameters, chains, norm = state.current
    parts = wavefunction.unpack(parameters)
    estimates = _estimates(steps, state, walkers, potential, hamiltonian)
    controls = control.after_success(state.control, estimates.averages.residual)
    size = _STEP_SIZE * controls.share / jnp.maximum(controls.caution, 1)

    last_direction = wavefunction.unpack(state.optimizer.direction)
    moved, direction, damping = _descend(steps, state, walkers.points, estimates, last_direction, controls, size)
    moved = _mixed(wavefunction, parts, moved, estimates.spectrum, size, is_on_branch)

    new_parameters = wavefunction.pack(moved)
    moduli = steps.layout.map(partial(steps.log_moduli, new_parameters, state.constants), walkers.points, axis=-1)
    current = Snapshot(new_parameters, chains, normalization.predict(norm, estimates.densities, moduli - estimates.moduli))
    optimizer = state.optimizer._replace(direction=wavefunction.pack(direction))
    updated = state._replace(
        current=current, last_sound=state.current, optimizer=optimizer, control=control.settled(controls)
    )
    update = Update(size, damping, jnp.float64(_ITERATIONS), jnp.float64(0))
    return *accept_or_undo(state, updated, update, estimates.averages, hamiltonian.unit), estimates.spectrum


def _is_asked_for(wavefunction: FactorAnsatz) -> np.ndarray:
    level, count, *_ = wavefunction.factors
    return np.arange(count) <= level if wavefunction.factors.is_linear else np.arange(count) == level


@jax.named_scope("local_energy")
def _estimates(steps: Steps, state: State, walkers: Sample, potential: Array, hamiltonian: Hamiltonian) -> Estimates:
    wavefunction = steps.wavefunction
    assert isinstance(wavefunction, FactorAnsatz)
    structure = wavefunction.structure
    parameters, _, norm = state.current
    jets = steps.layout.map(partial(wavefunction.plain_jets, parameters, state.constants), walkers.points, axis=-1)
    jets = Jets(*(jnp.concatenate([part[:1]] * (structure.components - 1) + [part]) for part in jets))
    envelope, factors = hamiltonian.envelope_and_factors(
        structure, state.constants, norm.log_value, walkers.points, jets, potential
    )
    # The envelope itself goes along as a last function. Its image tells how stiff a change is at each walker.
    ones = Jets(jnp.ones_like(factors.values[:1]), 0 * factors.slopes[:1], 0 * factors.laplacians[:1])
    extended = Block.of(wavefunction.factors, hamiltonian, envelope, Jets(*map(jnp.concatenate, zip(factors, ones))))
    block = extended._replace(functions=extended.functions[:-1], images=extended.images[:-1])

    importance = (steps.layout.indices() < steps.layout.count) * jnp.exp(envelope.log_guide - walkers.log_targets)
    masses = overlaps(envelope.psi, envelope.psi).mean(axis=0)
    weights = importance / all_reduce(importance @ masses)
    spectrum = Spectrum.of(all_reduce(block.matrices(weights)), steps.layout.count)
    residuals = block.images - jnp.tensordot(spectrum.matrix.T, block.functions, 1)
    forces = jnp.conj(envelope.psi) * residuals * weights
    excess = extended.images[-1] - spectrum.energies.min() * envelope.psi
    stiffness = jnp.abs(envelope.psi * excess).max(axis=0) + _SHIFT * spectrum.range * masses
    of_state, averages = walker_averages(block.state, importance, hamiltonian.constraints)
    densities = block.state.densities
    return Estimates(
        spectrum=spectrum,
        averages=averages._replace(residual=spectrum.residuals[_is_asked_for(wavefunction)].mean()),
        errors=jnp.concatenate([forces.real, forces.imag], axis=1) if structure.free_phase else forces,
        value_weights=weights * stiffness,
        slope_weights=weights * masses / (2 * hamiltonian.particle_masses.min()),
        densities=of_state.weights * densities,
        moduli=steps.layout.map(partial(steps.log_moduli, parameters, state.constants), walkers.points, axis=-1),
    )


def _tangent_rows(
    wavefunction: FactorAnsatz, constants: AnsatzConstants, points: Array, signs: Array, trunk: Array
) -> Callable[[Array], Array]:
    """Return the map from a trunk near this one to its features (M, 2n): their values, and their slopes along `signs`.

    They are counted from the present envelope, so a change of the gain is a change of them all.
    """
    flat, unravel = ravel_pytree(trunk)

    def with_slopes(flat: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(partial(wavefunction.features, unravel(flat), constants), (points,), (signs,))

    (first_gain, _), (first_slope, _) = with_slopes(flat)

    def rows(flat: Array) -> Array:
        (gain, features), (gain_slope, slopes) = with_slopes(flat)
        growth = jnp.exp(gain - first_gain)
        return jnp.concatenate([features * growth, (slopes + features * (gain_slope - first_slope)) * growth], axis=1)

    return rows


@jax.named_scope("solve")
def _descend(
    steps: Steps,
    state: State,
    points: Array,
    estimates: Estimates,
    last_direction: Parts,
    controls: control.Control,
    size: Array,
) -> tuple[Parts, Parts, Array]:
    """Take the natural gradient step. Returns the new parameters, the trunk's direction, and its damping.

    All functions have the same features, so one Gram matrix serves all heads. The trunk is solved for by conjugate
    gradients, on what the heads cannot do in its place: that is, on the Schur complement.
    """
    wavefunction = steps.wavefunction
    assert isinstance(wavefunction, FactorAnsatz)
    dtype = points.dtype
    parts = wavefunction.unpack(state.current.parameters)
    heads = parts.heads.reshape(-1, parts.heads.shape[-1])
    trunk, unravel = ravel_pytree(parts.trunk)
    signs = random_signs(split(state.key[::-1], 3)[3], steps.layout.indices(), len(points)).T.astype(dtype)
    rows_of = _tangent_rows(wavefunction, state.constants, points, signs, parts.trunk)
    metric = jnp.concatenate([estimates.value_weights, estimates.slope_weights]).astype(dtype)
    errors = jnp.pad(estimates.errors.reshape(len(heads), -1), [(0, 0), (0, points.shape[1])]).astype(dtype)
    unit = estimates.spectrum.range
    scale = jnp.clip(controls.residual / unit, _LEAST_DAMPING * unit, unit) * jnp.maximum(controls.caution, 1) ** 2

    _, push, rows = jax.linearize(lambda flat: (heads @ (own := rows_of(flat)), own), trunk, has_aux=True)
    rows = computed_once(rows)
    gram = all_reduce(rows * metric @ rows.T).astype(float)
    gram += jnp.diag(_HEADS_DAMPING * scale + _ROUND_OFF * jnp.finfo(dtype).eps * jnp.diag(gram))
    inverse = cho_solve((jnp.linalg.cholesky(gram), True), jnp.eye(len(gram)))

    def fitted(forces: Array) -> Array:
        """Return the change of the heads that answers these forces on the rows."""
        return (all_reduce(forces @ rows.T).astype(float) @ inverse).astype(dtype)

    says = np.where(_is_asked_for(wavefunction), 1, _NEIGHBOURS_SAY)
    says = np.repeat(says / says.sum(), wavefunction.parts_per_function)[:, None].astype(dtype)

    def on_trunk(forces: Array) -> Array:
        return all_reduce(jax.linear_transpose(push, trunk)(says * (forces - metric * (fitted(forces) @ rows)))[0])

    damping = (_TRUNK_DAMPING * scale).astype(dtype)
    start = steps.settings.momentum * ravel_pytree(last_direction.trunk)[0]
    direction = _conjugate_gradients(lambda x: metric * push(x), on_trunk, damping, errors, start)

    # The heads make up for the trunk's whole change, and not only for its first order.
    def change_after(size: Array) -> tuple[Array, Array]:
        of_trunk = heads @ (rows_of(trunk - size * direction) - rows)
        of_heads = -fitted(size * errors + metric * of_trunk)
        return of_heads, of_trunk + of_heads @ rows

    linear = push(direction)
    net = linear + fitted(errors - metric * linear) @ rows
    squares = all_reduce((net**2 @ metric).reshape(wavefunction.factors.count, -1).sum(axis=1)) / unit
    size = jnp.minimum(size, steps.settings.max_change / jnp.sqrt(squares.max())).astype(dtype)
    of_heads, _ = change_after(size)
    moved = parts._replace(trunk=unravel(trunk - size * direction), heads=(heads + of_heads).reshape(parts.heads.shape))
    return moved, last_direction._replace(trunk=unravel(direction)), damping.astype(float)


def _conjugate_gradients(
    forces_of: Callable[[Array], Array], pull: Callable[[Array], Array], damping: Array, errors: Array, start: Array
) -> Array:
    """Solve pull(forces_of(x)) + damping·(x − start) = pull(errors), in a fixed number of iterations from `start`."""

    def iterate(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Pass −1 finds the first residual, so that the program holds the product only once.
        solution, residual, direction = carry
        is_opening = number < 0
        pulled = pull(forces_of(direction) - is_opening * errors)
        image = pulled + damping * direction
        square = residual @ residual
        length = square / (direction @ image + 1e-30)
        following = jnp.where(is_opening, -pulled, residual - length * image)
        kept = jnp.where(is_opening, 0, following @ following / (square + 1e-30))
        return solution + length * direction, following, following + kept * direction

    return lax.fori_loop(-1, _ITERATIONS, iterate, (start, 0 * start, start))[0]


def _mixed(
    wavefunction: FactorAnsatz, old: Parts, moved: Parts, spectrum: Spectrum, size: Array, is_on_branch: Array
) -> Parts:
    """Mix the functions among themselves, and put them in the order of their energies."""
    change = size * mixing(spectrum, wavefunction.factors.level, is_on_branch).T
    heads = moved.heads + jnp.tensordot(change.real, moved.heads, 1)
    if wavefunction.structure.free_phase:
        real, imaginary = jnp.split(moved.heads, 2, axis=1)
        heads += jnp.tensordot(change.imag, jnp.concatenate([-imaginary, real], axis=1), 1)
    energies = old.energies + size * (spectrum.energies - old.energies)
    order = jnp.where(is_on_branch, jnp.arange(len(energies)), jnp.argsort(energies))
    return moved._replace(heads=heads[order], energies=energies[order])

"""One iteration for a block of functions U, whose images under the equation are A. It runs inside `shard_map`.

The matrix Λ = ⟨U|U⟩⁻¹⟨U|A⟩ splits the error in two. Outside the block, the residual A − UΛ calls for a Sobolev natural
gradient step. Inside it, the entries of Λ off its diagonal call for a mixing of the functions. Both vanish at every
single walker once the functions are exact, so their noise falls with the error. No penalty has to be tuned.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.factors import FactorAnsatz, Parts
from dgpe.network.hamiltonian import Hamiltonian, overlaps
from dgpe.network.levels.block import Block
from dgpe.network.levels.descent import MOST_ITERATIONS, Descent, Forces, StepLimits, descend
from dgpe.network.levels.mixing import Spectrum, mixing
from dgpe.network.sampling.hashing import random_signs, split
from dgpe.network.training import control, normalization
from dgpe.network.training.gradient import Averages, walker_averages
from dgpe.network.training.natural_gradient import NaturalGradientState
from dgpe.network.training.state import Snapshot, State
from dgpe.network.training.steps import Diagnostics, Sample, Steps, Update, accept_or_undo
from dgpe.parallel.devices.mesh import all_reduce

_STEP_SIZE = 0.5  # in Newton's steps
# These three are in units of the block's range of energies.
_SHIFT = 0.1  # the least weight of a value in the metric
_DAMPING = 0.1  # over the residual
_LEAST_RESIDUAL = 1e-7  # that the damping follows
_EARLY_ITERATIONS = 10  # for the trunk, while the residual falls fast


class Estimates(NamedTuple):
    """What the walkers show of the block."""

    spectrum: Spectrum
    averages: Averages  # of the state, but with the mean residual of all functions that are asked for
    forces: Forces
    densities: Array  # (C, n): the state's weights


def learn(
    steps: Steps, state: State, walkers: Sample, potential: Array, hamiltonian: Hamiltonian, is_on_branch: Array
) -> tuple[State, Diagnostics, Spectrum]:
    """Take the place of `algorithm.learn`. On a branch, the state keeps its place in the block."""
    wavefunction = steps.wavefunction
    assert isinstance(wavefunction, FactorAnsatz) and isinstance(state.optimizer, NaturalGradientState)
    parameters, chains, norm = state.current
    estimates = _estimates(steps, wavefunction, state, walkers, potential, hamiltonian)
    controls = control.after_success(state.control, estimates.averages.residual)
    limits = _limits(controls, estimates.spectrum.range, steps.settings.max_change, is_on_branch)

    last = wavefunction.unpack(steps.settings.momentum * state.optimizer.direction)
    descent = descend(
        wavefunction, wavefunction.unpack(parameters), state.constants, estimates.forces, limits, last.trunk
    )
    parts, change = _mixed(wavefunction, descent, estimates.spectrum, limits.size, is_on_branch)

    updated = state._replace(
        current=Snapshot(wavefunction.pack(parts), chains, normalization.predict(norm, estimates.densities, change)),
        last_sound=state.current,
        optimizer=state.optimizer._replace(direction=wavefunction.pack(last._replace(trunk=descent.direction))),
        control=control.settled(controls),
    )
    update = Update(descent.size, limits.damping, limits.iterations.astype(float), jnp.zeros(()))
    return *accept_or_undo(state, updated, update, estimates.averages, hamiltonian.unit), estimates.spectrum


def _limits(controls: control.Control, unit: Array, max_change: float, is_on_branch: Array) -> StepLimits:
    caution = jnp.maximum(controls.caution, 1)
    damping = _DAMPING * unit * jnp.clip(controls.residual / unit**2, _LEAST_RESIDUAL, 1) * caution**2
    # Devices may differ in the last bit, but must not differ in their number of collectives.
    is_hard = all_reduce((is_on_branch | (controls.share < 1)).astype(jnp.int32)) > 0
    iterations = jnp.where(is_hard, MOST_ITERATIONS, _EARLY_ITERATIONS)
    return StepLimits(_STEP_SIZE * controls.share / caution, max_change * jnp.sqrt(unit), damping, iterations)


@jax.named_scope("local_energy")
def _estimates(
    steps: Steps, wavefunction: FactorAnsatz, state: State, walkers: Sample, potential: Array, hamiltonian: Hamiltonian
) -> Estimates:
    structure = wavefunction.structure
    form = wavefunction.factors
    layout = steps.layout
    points = walkers.points
    parameters, _, norm = state.current
    jets = layout.map(partial(wavefunction.plain_jets, parameters, state.constants), points, axis=-1)
    jets = Jets(*(jnp.concatenate([part[:1]] * (structure.components - 1) + [part]) for part in jets))
    arguments = (structure, state.constants, norm.log_value, points, jets, potential)
    envelope, factors = hamiltonian.envelope_and_factors(*arguments)

    # The envelope itself goes along as a last function. Its image tells how stiff a change is at each walker.
    ones = Jets(jnp.ones_like(factors.values[:1]), 0 * factors.slopes[:1], 0 * factors.laplacians[:1])
    extended = Block.of(form, hamiltonian, envelope, Jets(*map(jnp.concatenate, zip(factors, ones))))
    block = extended._replace(functions=extended.functions[:-1], images=extended.images[:-1])

    importance = (layout.indices() < layout.count) * jnp.exp(envelope.log_guide - walkers.log_targets)
    masses = overlaps(envelope.psi, envelope.psi).mean(axis=0)
    weights = importance / all_reduce(importance @ masses)
    densities = overlaps(block.functions, block.functions).sum(axis=1)
    sums = all_reduce((block.matrices(weights), densities**2 @ (weights * jnp.exp(envelope.log_guide))))
    spectrum = Spectrum.of(*sums, form.level, layout.count)

    errors = jnp.conj(envelope.psi) * (block.images - jnp.tensordot(spectrum.matrix.T, block.functions, 1)) * weights
    excess = extended.images[-1] - spectrum.energies.min() * envelope.psi
    stiffness = jnp.abs(envelope.psi * excess).max(axis=0) + _SHIFT * spectrum.range * masses
    forces = Forces(
        points=points,
        signs=random_signs(split(state.key[::-1], 3)[3], layout.indices(), len(points)).T.astype(points.dtype),
        errors=jnp.concatenate([errors.real, errors.imag], axis=1) if structure.free_phase else errors,
        metric=jnp.concatenate([weights * stiffness, weights * masses / (2 * hamiltonian.particle_masses.min())]),
    )
    of_state, averages = walker_averages(block.state, importance, hamiltonian.constraints)
    averages = averages._replace(residual=spectrum.residuals[form.is_asked_for].mean())
    return Estimates(spectrum, averages, forces, of_state.weights * block.state.densities)


@jax.named_scope("step_control")
def _mixed(
    wavefunction: FactorAnsatz, descent: Descent, spectrum: Spectrum, size: Array, is_on_branch: Array
) -> tuple[Parts, Array]:
    """Mix the functions among themselves, and put them in the order of their energies.

    Also returns the change (C, n) of the state's log |ψⱼ| in the whole step.
    """
    form = wavefunction.factors
    parts = descent.parts
    energies = parts.energies + size * (spectrum.energies - parts.energies)
    order = jnp.where(is_on_branch, jnp.arange(form.count), jnp.argsort(energies))
    matrix = (jnp.eye(form.count) + size * mixing(spectrum, form, is_on_branch).T)[order]

    def mixed(rows: Array) -> Array:
        if not jnp.iscomplexobj(matrix):
            return jnp.tensordot(matrix, rows, 1)
        real, imaginary = jnp.split(rows, 2, axis=1)
        both = jnp.tensordot(matrix, real + 1j * imaginary, 1)
        return jnp.concatenate([both.real, both.imag], axis=1)

    def log_moduli(rows: Array) -> Array:
        squares = rows[form.level].astype(float).reshape(-1, wavefunction.structure.components, rows.shape[-1]) ** 2
        return jnp.log(squares.sum(axis=0) + 1e-30) / 2

    before, after = descent.factors
    change = log_moduli(mixed(after)) - log_moduli(before)
    return parts._replace(heads=mixed(parts.heads), energies=energies[order]), change

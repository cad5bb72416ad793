"""The parts of a training step, as pure functions that run inside `shard_map`: sample, learn, and precondition.

None of them knows V, the box, or any other number of the problem, except as an argument.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgpe.config.schema import NormalizationSettings, OptimizerSettings, SamplingSettings
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.form import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators import normalization
from dgpe.network.estimators.gradient import Averages, Errors, energy_gradient, walker_averages
from dgpe.network.estimators.hamiltonian import Hamiltonian, Local
from dgpe.network.memory import chunk_size, gram_blocks
from dgpe.network.optimize import control
from dgpe.network.optimize.gram import Geometry
from dgpe.network.optimize.metrics import Metric, make_metric
from dgpe.network.optimize.natural_gradient import NaturalGradientState, make_optimizer, rebuilt_preconditioner
from dgpe.network.sampling.chains import Acceptance, advance, log_core_boost
from dgpe.network.sampling.hashing import split
from dgpe.network.sampling.mixture import refit
from dgpe.network.sampling.rules import Rule, adis_rule, grid_rule, grid_side
from dgpe.network.settings import Settings
from dgpe.network.state import Snapshot, State, map_walkers
from dgpe.parallel.mesh import Layout, all_reduce
from dgpe.parallel.replicas import mended, unanimous


class Sample(NamedTuple):
    """What `sample` has found besides the new snapshot. All but the acceptance is sharded."""

    points: Array  # (d, n)
    log_targets: Array  # (n,): the density that the walkers follow
    rule_weights: Array
    acceptance: Acceptance


class Update(NamedTuple):
    """What the optimiser did. All zero but the last when a step was undone."""

    step_size: Any = 0.0
    damping: Any = 0.0
    pcg_iterations: Any = 0.0
    undone: Any = 0.0


class Diagnostics(NamedTuple):
    """Estimates for the parameters that the step began with."""

    averages: Averages
    update: Update
    drifted: Array  # whether the devices' replicated state had come apart


class Stepper:
    """It keeps only what shapes a program, and its repr tells all of that."""

    def __init__(self, settings: Settings, wavefunction: Wavefunction, devices: int) -> None:
        self.wavefunction, self.form = wavefunction, wavefunction.form
        self.sampling: SamplingSettings = settings.sampling.model_copy(update={"burn_in": 1})
        self.normalization: NormalizationSettings = settings.normalization
        self.settings: OptimizerSettings = settings.optimizer
        self.optimizer = make_optimizer(settings.optimizer, wavefunction.layers())
        chunk, count = chunk_size(settings, wavefunction), self.normalization.samples
        self.layout = Layout(settings.sampling.walkers, devices, chunk)
        self.blocks = gram_blocks(settings, wavefunction, self.layout.per_device)
        if self.normalization.method == "grid":
            count = grid_side(count, settings.dimension) ** settings.dimension
        self.rule_layout = Layout(count, devices, min(chunk, 2**15))

    def identity(self, name: str) -> Any:
        """All that the method of this name depends on."""
        own = (
            (self.sampling, self.normalization, self.rule_layout) if name == "sample" else (self.settings, self.blocks)
        )
        return name, self.wavefunction, self.layout, own

    @property
    def heavy(self) -> bool:
        """Whether the steps will take longer than their compilation."""
        return self.layout.per_device * self.wavefunction.size >= 2**23

    def rule(self, frame: Frame) -> Rule:
        settings = self.normalization
        if settings.method == "adis":
            return adis_rule(frame.box, settings.samples, settings.alpha)
        return grid_rule(frame.box, grid_side(settings.samples, frame.box.dimension))

    def log_moduli(self, parameters: Array, frame: Frame, points: Array) -> Array:
        return nodes.logarithms(self.form, frame, points, self.wavefunction.values(parameters, frame, points))[0]

    def sample(
        self, key: Array, snapshot: Snapshot, frame: Frame, hamiltonian: Hamiltonian
    ) -> tuple[Array, Snapshot, Sample]:
        """Move the walkers, measure Z, and refit the proposal. Also returns the next key."""
        (parameters, chains, norm), sampling, keys = snapshot, self.sampling, split(key, 2)

        def log_guide(points: Array) -> Array:
            amplitudes = self.wavefunction.values(parameters, frame, points.T, self.form.components)
            return hamiltonian.log_guide(norm.log_value, amplitudes)

        def log_target(points: Array) -> Array:
            logs = log_guide(points)
            return sampling.tempering * logs + log_core_boost(logs, chains, sampling)

        with jax.named_scope("sampling"):
            moved, log_targets, acceptance = advance(keys[1], chains, log_target, sampling, frame.box, self.layout)
            counted = (self.layout.indices() < self.layout.count).astype(parameters.dtype)
            if sampling.core_weight:
                logs = self.layout.map(log_guide, moved.walkers)
                counted *= jnp.exp(-log_core_boost(logs, chains, sampling))
                total, count = all_reduce((counted @ jnp.exp(logs - chains.log_mean_density), counted.sum()))
                shift = jnp.log(jnp.clip(total / count, 1e-30, 1e30)) / 2
                moved = moved._replace(log_mean_density=chains.log_mean_density + shift)
            moved = moved._replace(proposal=refit(chains.proposal, frame.box, self.layout, moved.walkers, counted))
        with jax.named_scope("normalization"):
            arguments = (norm.log_value, self.rule(frame), chains.proposal, self.rule_layout)
            measured, weights = normalization.measure_norm(
                keys[2], partial(self.log_moduli, parameters, frame), *arguments
            )
        snapshot = Snapshot(parameters, moved, normalization.combine(norm, measured))
        return keys[0], snapshot, Sample(moved.walkers.T, log_targets, weights, acceptance)

    def measure(
        self, state: State, sample: Sample, potential: Array, hamiltonian: Hamiltonian
    ) -> tuple[Array, Local, Errors, Averages]:
        """The channels and all else at the walkers of `state.current`."""
        (parameters, _, norm), frame = state.current, state.frame
        jets = self.layout.map(partial(self.wavefunction.jets, parameters, frame), sample.points, axis=-1)
        local = hamiltonian.at_jets(self.form, frame, norm.log_value, sample.points, jets, potential)
        importance = (self.layout.indices() < self.layout.count) * jnp.exp(local.log_guide - sample.log_targets)
        return jets.values, local, *walker_averages(local, importance, hamiltonian.constraints)

    def linearize(
        self, state: State, points: Array, local: Local, errors: Errors, residual: Array, hamiltonian: Hamiltonian
    ) -> tuple[Array, Geometry]:
        """The gradient and the metric, in units of `hamiltonian.unit`."""
        parameters, frame = state.current.parameters, state.frame

        def model(parameters: Array, points: Array) -> Array:
            return self.wavefunction.values(parameters, frame, points)

        scaled = errors._replace(residuals=errors.residuals / hamiltonian.unit)
        gradient, mean_scores = energy_gradient(model, self.form, parameters, points, local, scaled, self.layout)
        metric = make_metric(
            self.settings, hamiltonian, local, errors, residual, self.form.free_phase, parameters.dtype
        )
        return gradient, self.geometry(parameters, frame, points, metric, mean_scores)

    def geometry(self, parameters: Array, frame: Frame, points: Array, metric: Metric, mean_scores: Array) -> Geometry:
        return Geometry(self.wavefunction, frame, parameters, points, metric, mean_scores, self.layout, self.blocks)

    def learn(
        self, state: State, sample: Sample, potential: Array, hamiltonian: Hamiltonian
    ) -> tuple[State, Diagnostics, Array, Metric]:
        """From a state whose `current` has just been sampled. The last two outputs are for `precondition`."""
        with jax.named_scope("local_energy"):
            channels, local, errors, averages = self.measure(state, sample, potential, hamiltonian)
        with jax.named_scope("gradient"):
            gradient, geometry = self.linearize(state, sample.points, local, errors, averages.residual, hamiltonian)
        weights = errors.weights * local.masses
        done = self._update(state, gradient, geometry, channels, weights, averages.residual, hamiltonian.unit)
        sound = unanimous(control.is_sound(state.control, averages.residual, hamiltonian.unit))
        state, update = jax.tree.map(partial(jnp.where, sound), done, _undone(state))
        replicated, drifted = mended(map_walkers(lambda _: None, state))
        walkers = iter((state.current.chains.walkers, state.last_sound.chains.walkers))
        state = map_walkers(lambda _: next(walkers), replicated)._replace(step=state.step + 1)
        metric = jax.tree.map(jnp.transpose, geometry.metric)  # so that it is sharded along its first axis
        return state, Diagnostics(averages, update, drifted), geometry.mean_scores, metric

    def _update(
        self,
        state: State,
        gradient: Array,
        geometry: Geometry,
        channels: Array,
        weights: Array,
        residual: Array,
        unit: Array,
    ) -> tuple[State, Update]:
        (parameters, chains, norm), frame, points = state.current, state.frame, geometry.points
        controls = control.after_success(state.control, residual)
        size, damping = control.schedule(self.settings, controls, residual, unit)
        with jax.named_scope("solve"):
            direction, optimizer = self.optimizer.update(
                gradient, state.optimizer, geometry=geometry, damping=damping.astype(parameters.dtype)
            )

        def moved(size: Array) -> Array:
            return parameters - size.astype(parameters.dtype) * direction

        def change_of(size: Array) -> Array:
            return self.layout.map(partial(self.wavefunction.values, moved(size), frame), points, axis=-1) - channels

        with jax.named_scope("step_control"):
            taken, change = control.limit_step(change_of, weights, size, self.settings.max_change)
            old, new = (nodes.logarithms(self.form, frame, points, one)[0] for one in (channels, channels + change))
            current = Snapshot(moved(taken), chains, normalization.predict(norm, weights, new - old))
        iterations = 0
        if isinstance(optimizer, NaturalGradientState):
            # Momentum carries on the step that was taken, not the one that was refused.
            optimizer = optimizer._replace(direction=(taken / size).astype(parameters.dtype) * direction)
            iterations = optimizer.iterations
        state = state._replace(current=current, last_sound=state.current, optimizer=optimizer, control=controls)
        return state, _floats(Update(taken, damping, iterations))

    @jax.named_scope("preconditioner")
    def precondition(self, state: State, mean_scores: Array, metric: Metric, damping: Array) -> Any:
        """A new preconditioner, from the walkers and the metric of the step that has just been taken."""
        parameters, chains, _ = state.last_sound
        metric = jax.tree.map(jnp.transpose, metric)
        geometry = self.geometry(parameters, state.frame, chains.walkers.T, metric, mean_scores)
        damping, key = damping.astype(parameters.dtype), split(state.key[::-1], 2)[1:]
        return rebuilt_preconditioner(self.settings, state.optimizer.preconditioner, geometry, damping, key)


def _undone(state: State) -> tuple[State, Update]:
    optimizer = jax.tree.map(jnp.zeros_like, state.optimizer)
    state = state._replace(current=state.last_sound, optimizer=optimizer, control=control.after_failure(state.control))
    return state, _floats(Update(undone=1))


def _floats(update: Update) -> Update:
    return Update(*(jnp.asarray(value, jnp.float64) for value in update))

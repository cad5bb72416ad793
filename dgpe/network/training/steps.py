"""The five steps of the paper's algorithm in detail. `dgpe.network.algorithm` calls them in order.

They are pure functions that run inside `shard_map`, each device on its own walkers. None knows V, the box, or any
other number of the problem, except as an argument. Equations are named by their labels in the paper's source.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dgpe.arrays import Array
from dgpe.config.schema import NormalizationSettings, OptimizerSettings, SamplingSettings
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.hamiltonian import Hamiltonian, LocalValues
from dgpe.network.sampling.chains import Acceptance, Chains, advance, log_core_boost
from dgpe.network.sampling.hashing import random_signs, split
from dgpe.network.sampling.mixture import refit
from dgpe.network.sampling.rules import Rule, adis_rule, grid_rule, grid_side
from dgpe.network.settings import Settings
from dgpe.network.training import control, normalization
from dgpe.network.training.gradient import Averages, Residuals, energy_gradient, walker_averages
from dgpe.network.training.gram import Geometry, Product
from dgpe.network.training.memory import chunk_size, gram_blocks
from dgpe.network.training.metrics import Metric, make_metric
from dgpe.network.training.natural_gradient import (
    NaturalGradientState,
    OptimizerState,
    Preconditioner,
    make_optimizer,
    preconditioner_of,
    rebuilt_preconditioner,
)
from dgpe.network.training.normalization import Norm
from dgpe.network.training.state import Snapshot, State, map_walkers
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import Layout, all_reduce
from dgpe.parallel.devices.replicas import mended, unanimous

_MOST_RULE_CHUNK = 2**15


class Sample(NamedTuple):
    """What step 1 gives besides the new snapshot. All but the acceptance is sharded."""

    points: Array  # (d, n): the walkers
    log_targets: Array  # (n,): the density that they follow
    rule_weights: Array  # the importance weights in the estimate of Z
    acceptance: Acceptance


class Estimates(NamedTuple):
    """ψ, Hψ and their averages at the walkers."""

    channels: Array  # (channels, n): the network's outputs
    local: LocalValues
    residuals: Residuals
    averages: Averages


class Update(NamedTuple):
    """What the optimiser did. All are zero but the last when a step was undone."""

    step_size: ArrayLike = 0.0
    damping: ArrayLike = 0.0
    pcg_iterations: ArrayLike = 0.0
    undone: ArrayLike = 0.0


class Diagnostics(NamedTuple):
    """The outcome of an iteration. The averages are those of the parameters that it began with."""

    averages: Averages
    update: Update
    drifted: Array  # whether the devices' replicated state had come apart


class Steps:
    """The steps for one ansatz, one set of settings and the devices at hand: all that shapes their programs."""

    def __init__(self, settings: Settings, wavefunction: Ansatz, hardware: Hardware) -> None:
        self.wavefunction = wavefunction
        self.structure = wavefunction.structure
        self.sampling: SamplingSettings = settings.sampling.model_copy(update={"burn_in": 1})
        self.normalization: NormalizationSettings = settings.normalization
        self.settings: OptimizerSettings = settings.optimizer
        self.optimizer = make_optimizer(settings.optimizer, wavefunction.layers())
        chunk = chunk_size(settings, wavefunction, hardware)
        self.layout = Layout(settings.sampling.walkers, hardware.devices, chunk)
        self.blocks = gram_blocks(settings, wavefunction, hardware, self.layout.per_device)
        samples = self.normalization.samples
        if self.normalization.method == "grid":
            samples = grid_side(samples, settings.dimension) ** settings.dimension
        self.rule_layout = Layout(samples, hardware.devices, chunk if hardware.is_gpu else min(chunk, _MOST_RULE_CHUNK))

    def identity(self, name: str) -> Hashable:
        """Return all that the program of this name depends on, besides its arguments."""
        if name == "sample":
            return name, self.wavefunction, self.layout, (self.sampling, self.normalization, self.rule_layout)
        return name, self.wavefunction, self.layout, (self.settings, self.blocks)

    @property
    def heavy(self) -> bool:
        """Whether the steps will take longer than their compilation."""
        return self.layout.per_device * self.wavefunction.size >= 2**23

    # Step 1

    @jax.named_scope("sampling")
    def move_walkers(
        self, key: Array, snapshot: Snapshot, constants: AnsatzConstants, hamiltonian: Hamiltonian
    ) -> tuple[Chains, Array, Acceptance]:
        """Move the walkers by Markov chains, and fit the ADIS proposal q to them.

        They follow the guide to the power `sampling.tempering`, whose logarithm at the walkers is also returned.
        """
        parameters, chains, norm = snapshot
        sampling = self.sampling

        def log_guide(points: Array) -> Array:
            amplitudes = self.wavefunction.values(parameters, constants, points.T, self.structure.components)
            return hamiltonian.log_guide(norm.log_value, amplitudes)

        def log_target(points: Array) -> Array:
            logs = log_guide(points)
            return sampling.tempering * logs + log_core_boost(logs, chains, sampling)

        moved, log_targets, acceptance = advance(
            key, chains, log_target, sampling, constants.box, self.layout, self.structure.graph
        )
        weights = (self.layout.indices() < self.layout.count).astype(parameters.dtype)
        if sampling.core_weight:
            logs = self.layout.map(log_guide, moved.walkers)
            weights *= jnp.exp(-log_core_boost(logs, chains, sampling))
            total, count = all_reduce((weights @ jnp.exp(logs - chains.log_mean_density), weights.sum()))
            shift = jnp.log(jnp.clip(total / count, 1e-30, 1e30)) / 2
            moved = moved._replace(log_mean_density=chains.log_mean_density + shift)
        proposal = refit(chains.proposal, constants.box, self.layout, moved.walkers, weights)
        return moved._replace(proposal=proposal), log_targets, acceptance

    @jax.named_scope("normalization")
    def estimate_norm(self, key: Array, snapshot: Snapshot, constants: AnsatzConstants) -> tuple[Norm, Array]:
        """Estimate Z = ∫|ψ|² = E_q[|ψ|²/q] by adaptive defensive importance sampling (ADIS).

        The measurement is averaged with those of earlier iterations. Its importance weights are also returned.
        """
        parameters, chains, norm = snapshot
        log_moduli = partial(self.log_moduli, parameters, constants)
        guess = None if self.structure.graph else norm.log_value  # N² pairs can put log Z far from any guess
        measured, weights = normalization.measure_norm(
            key, log_moduli, guess, self.rule(constants), chains.proposal, self.rule_layout
        )
        return normalization.combine(norm, measured), weights

    def rule(self, constants: AnsatzConstants) -> Rule:
        """Return the integration rule for Z."""
        settings = self.normalization
        if settings.method == "adis":
            return adis_rule(constants.box, settings.samples, settings.alpha)
        return grid_rule(constants.box, grid_side(settings.samples, constants.box.dimension))

    def log_moduli(self, parameters: Array, constants: AnsatzConstants, points: Array) -> Array:
        """Evaluate the unnormalised log |ψⱼ|, of shape (components, n), at points (d, n)."""
        channels = self.wavefunction.values(parameters, constants, points)
        return nodes.logarithms(self.structure, constants, points, channels)[0]

    # Step 2

    @jax.named_scope("local_energy")
    def local_chemical_potential(
        self, state: State, sample: Sample, potential: Array, hamiltonian: Hamiltonian
    ) -> Estimates:
        """Evaluate μ_L = Hψ/ψ at the walkers, its mean μ, and its variance, the residual.

        Args:
            potential: V at the walkers, of shape (components, n).
        """
        parameters, _, norm = state.current
        jets = self.layout.map(partial(self.wavefunction.jets, parameters, state.constants), sample.points, axis=-1)
        local = hamiltonian.at_jets(self.structure, state.constants, norm.log_value, sample.points, jets, potential)
        importance = (self.layout.indices() < self.layout.count) * jnp.exp(local.log_guide - sample.log_targets)
        return Estimates(jets.values, local, *walker_averages(local, importance, hamiltonian.constraints))

    @jax.named_scope("gradient")
    def energy_gradient(
        self, state: State, points: Array, estimates: Estimates, hamiltonian: Hamiltonian
    ) -> tuple[Array, Array]:
        """Estimate g = 2 E[(μ_L − μ) ∇_θ log ψ], in units of `hamiltonian.unit` (eq:grad_total_final).

        Returns g, of shape (P,), and the mean scores E[∇_θ log ψⱼ], of shape (components, P).
        """

        def model(parameters: Array, points: Array) -> Array:
            return self.wavefunction.values(parameters, state.constants, points)

        scaled = estimates.residuals._replace(values=estimates.residuals.values / hamiltonian.unit)
        parameters = state.current.parameters
        return energy_gradient(model, self.structure, parameters, points, estimates.local, scaled, self.layout)

    # Step 3

    def preconditioner(self, state: State, damping: Array) -> Product:
        """Return v ↦ P⁻¹v for G + λI, from the state's Nyström approximation of G, or its other preconditioner."""
        damping = damping.astype(state.current.parameters.dtype)
        return preconditioner_of(self.wavefunction.layers(), state.optimizer, damping)

    @jax.named_scope("preconditioner")
    def sketch_gram_matrix(self, state: State, mean_scores: Array, metric: Metric, damping: Array) -> Preconditioner:
        """Form Y = GΩ for a random Ω, and from it a new Nyström approximation of G.

        G is that of the iteration which has just ended: it has the walkers of `state.last_sound`.
        """
        assert isinstance(state.optimizer, NaturalGradientState)
        parameters, chains, _ = state.last_sound
        gram = self.geometry(parameters, state.constants, chains.walkers.T, metric, mean_scores)
        keys = split(state.key[::-1], 2)[1:]
        damping = damping.astype(parameters.dtype)
        return rebuilt_preconditioner(self.settings, state.optimizer.preconditioner, gram, damping, keys)

    # Step 4

    @jax.named_scope("gradient")
    def sobolev_gram_matrix(
        self, state: State, points: Array, estimates: Estimates, mean_scores: Array, hamiltonian: Hamiltonian
    ) -> Geometry:
        """Set up G, the Gram matrix of the tangents ∂ψ/∂θ in a Sobolev metric (eq:sobolev_gram_final).

        The mean scores project the tangents onto the constraints (eq:tangent_vec_centered). G itself is not formed.
        """
        parameters = state.current.parameters
        metric = make_metric(
            self.settings,
            hamiltonian,
            estimates.local,
            estimates.residuals,
            estimates.averages.residual,
            self.structure.free_phase,
            parameters.dtype,
            len(self.structure.graph.axes) if self.structure.graph else 1,
        )
        if self.wavefunction.is_sum_over_nodes and metric.slope_root is not None:
            signs = random_signs(split(state.key[::-1], 3)[3], self.layout.indices(), len(points))
            metric = metric._replace(signs=signs.T.astype(parameters.dtype))
        return self.geometry(parameters, state.constants, points, metric, mean_scores)

    def geometry(
        self, parameters: Array, constants: AnsatzConstants, points: Array, metric: Metric, mean_scores: Array
    ) -> Geometry:
        """Return the Gram matrix of a given metric at this device's points."""
        return Geometry(self.wavefunction, constants, parameters, points, metric, mean_scores, self.layout, self.blocks)

    @jax.named_scope("solve")
    def solve_by_pcg(
        self, state: State, gram: Geometry, damping: Array, gradient: Array, preconditioner: Product
    ) -> tuple[Array, OptimizerState]:
        """Solve (G + λI) x = g for the natural gradient x, by products with G (eq:mvp-explicit-contraction).

        Returns x, and the optimiser's next state. The baseline "adam" makes its own direction from g.
        """
        damping = damping.astype(gradient.dtype)
        return self.optimizer.update(  # type: ignore[return-value]
            gradient, state.optimizer, geometry=gram, damping=damping, preconditioner=preconditioner
        )

    # Step 5

    def step_size_and_damping(self, state: State, residual: Array, unit: Array) -> tuple[Array, Array]:
        """Choose τ and λ from the smoothed residual (eq:tau_k and eq:lambda_k)."""
        return control.schedule(self.settings, control.after_success(state.control, residual), residual, unit)

    @jax.named_scope("step_control")
    def update_parameters(
        self,
        state: State,
        points: Array,
        estimates: Estimates,
        direction: Array,
        optimizer: OptimizerState,
        step_size: Array,
        damping: Array,
    ) -> tuple[State, Update]:
        """Set θ ← θ − τx (eq:nat_grad_descent), with τ shortened until log ψ changes by at most `max_change`.

        The walkers also predict what the step does to Z.
        """
        parameters, chains, norm = state.current
        channels = estimates.channels
        weights = estimates.residuals.weights * estimates.local.densities

        def moved(size: Array) -> Array:
            return parameters - size.astype(parameters.dtype) * direction

        def change_of(size: Array) -> Array:
            values = partial(self.wavefunction.values, moved(size), state.constants)
            return self.layout.map(values, points, axis=-1) - channels

        taken, change = control.limit_step(change_of, weights, step_size, self.settings.max_change)
        old_moduli = nodes.logarithms(self.structure, state.constants, points, channels)[0]
        new_moduli = nodes.logarithms(self.structure, state.constants, points, channels + change)[0]
        current = Snapshot(moved(taken), chains, normalization.predict(norm, weights, new_moduli - old_moduli))
        iterations: ArrayLike = 0
        if isinstance(optimizer, NaturalGradientState):
            # Momentum carries on the step that was taken, not the one that was refused.
            optimizer = optimizer._replace(direction=(taken / step_size).astype(parameters.dtype) * direction)
            iterations = optimizer.iterations
        controls = control.after_success(state.control, estimates.averages.residual)
        if self.wavefunction.is_sum_over_nodes and self.settings.method == "sobolev":
            controls = control.settled(controls)
        state = state._replace(current=current, last_sound=state.current, optimizer=optimizer, control=controls)
        return state, _floats(Update(taken, damping, iterations))


def accept_or_undo(
    before: State, after: State, update: Update, averages: Averages, unit: Array
) -> tuple[State, Diagnostics]:
    """End an iteration. If its residual has blown up, return to the last sound parameters, with more caution.

    Should the devices' copies of the replicated state have come apart, all take the first one's.
    """
    is_sound = unanimous(jnp.asarray(control.is_sound(before.control, averages.residual, unit)))
    state, update = jax.tree.map(partial(jnp.where, is_sound), (after, update), _undone(before))
    replicated, drifted = mended(map_walkers(lambda _: None, state))
    walkers = iter((state.current.chains.walkers, state.last_sound.chains.walkers))
    state = map_walkers(lambda _: next(walkers), replicated)._replace(step=state.step + 1)
    return state, Diagnostics(averages, update, drifted)


def _undone(state: State) -> tuple[State, Update]:
    optimizer = jax.tree.map(jnp.zeros_like, state.optimizer)
    state = state._replace(current=state.last_sound, optimizer=optimizer, control=control.after_failure(state.control))
    return state, _floats(Update(undone=1))


def _floats(update: Update) -> Update:
    return Update(*(jnp.asarray(value, jnp.float64) for value in update))

"""One training step: a pure function from state to (state, diagnostics), in one `shard_map` program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dgpe.model.domain import Domain
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators import normalization
from dgpe.network.estimators.gradient import Averages, Model, energy_gradient, walker_averages
from dgpe.network.estimators.hamiltonian import Hamiltonian, LocalTerms
from dgpe.network.memory import chunk_size, gram_blocks
from dgpe.network.optimize import control
from dgpe.network.optimize.gram import Geometry
from dgpe.network.optimize.metrics import make_metric
from dgpe.network.optimize.natural_gradient import NaturalGradientState, make_optimizer
from dgpe.network.sampling.chains import Acceptance, advance, log_core_boost
from dgpe.network.sampling.mixture import refit
from dgpe.network.sampling.rules import adis_rule, grid_rule
from dgpe.network.settings import Settings
from dgpe.network.state import Snapshot, State, map_walkers, state_specs
from dgpe.parallel.mesh import REPLICATED, SHARDED, Layout, over_devices
from dgpe.parallel.replicas import mended, unanimous


class Update(NamedTuple):
    """What the optimiser did. All zero when the parameters were left alone."""

    step_size: Any = 0.0
    damping: Any = 0.0
    pcg_iterations: Any = 0.0
    undone: Any = 0.0


class Diagnostics(NamedTuple):
    """Estimates for the parameters that the step began with."""

    averages: Averages
    acceptance: Acceptance
    update: Update
    drifted: Array  # whether the devices' replicated state had come apart


class Sample(NamedTuple):
    """Fresh walkers, and all that is measured on them."""

    snapshot: Snapshot
    terms: LocalTerms
    weights: Array
    averages: Averages
    acceptance: Acceptance
    rule_weights: Array


class Stepper:
    """The parts of a step for one config on one mesh. Its methods other than `program` run inside `shard_map`."""

    def __init__(self, settings: Settings, domain: Domain, mesh: Any) -> None:
        self.settings, self.mesh = settings, mesh
        self.domain = domain.relative_to(settings.scales.center)
        self.wavefunction = Wavefunction(settings.ansatz, self.domain)
        self.optimizer = make_optimizer(settings.optimizer, self.wavefunction.layers())
        norm = settings.normalization
        adis = norm.method == "adis"
        self.rule = adis_rule(self.domain, norm.samples, norm.alpha) if adis else grid_rule(self.domain, norm.samples)
        chunk = chunk_size(settings, self.wavefunction)
        self.layout = Layout(settings.sampling.walkers, mesh.size, chunk)
        self.blocks = gram_blocks(settings, self.wavefunction, self.layout.per_device)
        self.rule_layout = Layout(self.rule.count, mesh.size, min(chunk, 2**15))

    @property
    def heavy(self) -> bool:
        """Whether the steps will take longer than their compilation."""
        return self.layout.per_device * self.wavefunction.size >= 2**23

    def program(self, like: State) -> Any:
        """`step`, jitted over the mesh."""
        specs = state_specs(like)
        return jax.jit(
            over_devices(self.step, self.mesh, (specs, REPLICATED, REPLICATED), (specs, REPLICATED, SHARDED))
        )

    def step(self, state: State, hamiltonian: Hamiltonian, train: Array) -> tuple[State, Diagnostics, Array]:
        """With `train` false it only samples and measures. The last output is the weights of the rule for Z."""
        keys = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"), 4)
        state = state._replace(key=jax.random.key_data(keys[0]))
        sample = self.sample(state, hamiltonian, keys[1], keys[2])
        sound = unanimous(control.is_sound(state.control, sample.averages.residual, hamiltonian.unit))
        branches = [
            partial(_keep, state, sample.snapshot),
            partial(_undo, state),
            partial(self.update, state, sample, hamiltonian.unit, keys[3]),
        ]
        state, update = lax.switch(jnp.where(train, 1 + sound, 0), branches)
        replicated, drifted = mended(map_walkers(lambda _: None, state))
        walkers = iter((state.current.chains.walkers, state.last_sound.chains.walkers))
        state = map_walkers(lambda _: next(walkers), replicated)
        return state, Diagnostics(sample.averages, sample.acceptance, update, drifted), sample.rule_weights

    def model(self, state: State) -> Model:
        return lambda parameters, points: self.wavefunction.log_psi(parameters, state.frame, points)

    def sample(self, state: State, hamiltonian: Hamiltonian, chain_key: Array, rule_key: Array) -> Sample:
        parameters, chains, norm = state.current
        log_psi, sampling = partial(self.model(state), parameters), self.settings.sampling

        def log_target(points: Array) -> Array:
            log_density = 2 * log_psi(points) - norm.log_value.astype(points.dtype)
            return sampling.tempering * log_density + log_core_boost(log_density, chains, sampling)

        with jax.named_scope("sampling"):
            moved, acceptance = advance(chain_key, chains, log_target, sampling, self.domain, self.layout)
        with jax.named_scope("normalization"):
            measured, rule_weights = normalization.measure_norm(
                rule_key, log_psi, norm.log_value, self.rule, chains.proposal, self.rule_layout
            )
            filtered = normalization.combine(norm, measured)
        with jax.named_scope("local_energy"):
            terms = self.layout.map(partial(hamiltonian.local_terms, log_psi, filtered.log_value), moved.walkers)
            # The weights undo the target exactly as the walkers saw it, with the norm before this measurement.
            boost = log_core_boost(terms.log_density + filtered.log_value - norm.log_value, chains, sampling)
            counted = (self.layout.indices() < self.layout.count) * jnp.exp(-boost)
            weights, averages = walker_averages(terms, counted, sampling.tempering)
        with jax.named_scope("sampling"):
            proposal = refit(chains.proposal, self.domain, self.layout, moved.walkers, counted.astype(parameters.dtype))
            log_mean_density = (chains.log_mean_density + jnp.log(averages.density).astype(parameters.dtype)) / 2
            moved = moved._replace(proposal=proposal, log_mean_density=log_mean_density)
        return Sample(Snapshot(parameters, moved, filtered), terms, weights, averages, acceptance, rule_weights)

    @jax.named_scope("gradient")
    def linearize(self, state: State, sample: Sample, unit: Array) -> tuple[Array, Geometry]:
        """The gradient and the metric, in units of the energy `unit`."""
        model, (parameters, chains, _) = self.model(state), sample.snapshot
        deviations = (sample.terms.chemical_potential - sample.averages.chemical_potential) / unit
        gradient, mean_score = energy_gradient(
            model, parameters, chains.walkers, sample.weights, deviations, self.layout
        )
        metric = make_metric(self.settings.optimizer, sample.terms, sample.weights, sample.averages, unit)
        at = (self.wavefunction, state.frame, parameters, chains.walkers)
        return gradient, Geometry(*at, metric, mean_score, self.layout, self.blocks)

    def update(self, state: State, sample: Sample, unit: Array, key: Array) -> tuple[State, Update]:
        settings, (parameters, chains, norm) = self.settings.optimizer, sample.snapshot
        controls = control.after_success(state.control, sample.averages.residual)
        size, damping = control.schedule(settings, controls, sample.averages.residual, unit)
        gradient, geometry = self.linearize(state, sample, unit)
        with jax.named_scope("solve"):
            direction, optimizer = self.optimizer.update(
                gradient, state.optimizer, geometry=geometry, damping=damping.astype(parameters.dtype), key=key
            )

        def moved(size: Array) -> Array:
            return parameters - size.astype(parameters.dtype) * direction

        def change_of(size: Array) -> Array:
            log_psi = self.layout.map(partial(self.model(state), moved(size)), chains.walkers)
            return log_psi - (sample.terms.log_density + norm.log_value) / 2

        with jax.named_scope("step_control"):
            taken, change = control.limit_step(change_of, sample.weights, size, settings.max_change)
            current = Snapshot(moved(taken), chains, normalization.predict(norm, sample.weights, change))
        iterations = 0
        if isinstance(optimizer, NaturalGradientState):
            # Momentum carries on the step that was taken, not the one that was refused.
            optimizer = optimizer._replace(direction=(taken / size).astype(parameters.dtype) * direction)
            iterations = optimizer.iterations
        state = state._replace(current=current, last_sound=sample.snapshot, optimizer=optimizer, control=controls)
        return state._replace(step=state.step + 1), _floats(Update(taken, damping, iterations))


def _keep(state: State, snapshot: Snapshot) -> tuple[State, Update]:
    burn_in_left = jnp.maximum(state.burn_in_left - 1, 0)
    return state._replace(current=snapshot, last_sound=snapshot, burn_in_left=burn_in_left), _floats(Update())


def _undo(state: State) -> tuple[State, Update]:
    state = state._replace(
        step=state.step + 1,
        current=state.last_sound,
        optimizer=jax.tree.map(jnp.zeros_like, state.optimizer),
        control=control.after_failure(state.control),
    )
    return state, _floats(Update(undone=1))


def _floats(update: Update) -> Update:
    return Update(*(jnp.asarray(value, jnp.float64) for value in update))

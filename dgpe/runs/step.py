"""One training step: a pure function from state to (state, diagnostics), in one `shard_map` program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dgpe.ansatz.wavefunction import Wavefunction
from dgpe.config.schema import Config
from dgpe.estimators import normalization
from dgpe.estimators.gradient import Averages, Model, energy_gradient, walker_averages
from dgpe.estimators.terms import Hamiltonian, LocalTerms
from dgpe.optimize import control
from dgpe.optimize.gram import Geometry
from dgpe.optimize.metrics import make_metric
from dgpe.optimize.natural_gradient import make_optimizer
from dgpe.parallel.mesh import REPLICATED, Layout, over_devices
from dgpe.problem.problem import Problem
from dgpe.runs.memory import chunk_size
from dgpe.runs.state import Snapshot, State, state_specs
from dgpe.sampling.chains import advance
from dgpe.sampling.rules import adis_rule, grid_rule


class Update(NamedTuple):
    """What the optimiser did. All zero when the parameters were left alone."""

    step_size: Any = 0.0
    damping: Any = 0.0
    pcg_iterations: Any = 0.0
    undone: Any = 0.0


class Diagnostics(NamedTuple):
    """Estimates for the parameters that the step began with."""

    energy: Any
    chemical_potential: Any
    residual: Any
    kinetic: Any
    acceptance: Any
    jump_acceptance: Any
    adis_efficiency: Any
    update: Update


class Stepper:
    """The parts of a step for one config on one mesh. Its methods other than `program` run inside `shard_map`."""

    def __init__(self, config: Config, problem: Problem, mesh: Any) -> None:
        self.config, self.mesh = config, mesh
        self.domain = problem.domain.relative_to(config.scales.center)
        self.wavefunction = Wavefunction(config.ansatz, self.domain)
        self.hamiltonian = Hamiltonian(problem, config.scales)
        self.optimizer = make_optimizer(config.optimizer, self.wavefunction.layers())
        norm = config.normalization
        adis = norm.method == "adis"
        self.rule = adis_rule(self.domain, norm.samples, norm.alpha) if adis else grid_rule(self.domain, norm.samples)
        chunk = chunk_size(config, self.wavefunction)
        self.layout = Layout(config.sampling.walkers, mesh.size, chunk)
        self.rule_layout = Layout(self.rule.count, mesh.size, min(chunk, 2**15))

    def program(self, like: State) -> Any:
        """The jitted map (state, train) → (state, diagnostics). With `train` false it only samples and measures."""
        specs = state_specs(like)
        return jax.jit(over_devices(self.step, self.mesh, (specs, REPLICATED), (specs, REPLICATED)))

    def step(self, state: State, train: Array) -> tuple[State, Diagnostics]:
        keys = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"), 4)
        state = state._replace(key=jax.random.key_data(keys[0]))
        sampled, acceptance, efficiency = self.sample(state, keys[1], keys[2])
        terms, weights, averages = self.measure(state, sampled)

        def keep() -> tuple[State, Update]:
            burn_in_left = jnp.maximum(state.burn_in_left - 1, 0)
            return state._replace(current=sampled, last_sound=sampled, burn_in_left=burn_in_left), _floats(Update())

        sound = control.is_sound(state.control, averages.residual, self.config.scales.energy)
        branches = [keep, partial(self.undo, state), partial(self.update, state, sampled, terms, weights, averages, keys[3])]
        state, update = lax.switch(jnp.where(train, 1 + sound, 0), branches)
        floor = self.config.scales.potential_floor
        estimates = averages._replace(energy=averages.energy + floor, chemical_potential=averages.chemical_potential + floor)
        return state, Diagnostics(*estimates, *acceptance, efficiency, update)

    def model(self, state: State) -> Model:
        return lambda parameters, points: self.wavefunction.log_psi(parameters, state.frame, points)

    def sample(self, state: State, chain_key: Array, rule_key: Array) -> tuple[Snapshot, Any, Array]:
        """Move the walkers and measure the norm. Also returns the acceptance rates and the rule's efficiency."""
        parameters, chains, norm = state.current
        log_psi, sampling = partial(self.model(state), parameters), self.config.sampling
        with jax.named_scope("sampling"):
            chains, acceptance = advance(
                chain_key, chains, lambda x: 2 * sampling.tempering * log_psi(x), sampling, self.domain, self.layout
            )
        with jax.named_scope("normalization"):
            measured, efficiency = normalization.measure_norm(
                rule_key, log_psi, norm.log_value, self.rule, chains.proposal, self.rule_layout
            )
        return Snapshot(parameters, chains, normalization.combine(norm, measured)), acceptance, efficiency

    @jax.named_scope("local_energy")
    def measure(self, state: State, sampled: Snapshot) -> tuple[LocalTerms, Array, Averages]:
        log_psi = partial(self.model(state), sampled.parameters)
        local_terms = partial(self.hamiltonian.local_terms, log_psi, sampled.norm.log_value)
        terms = self.layout.map(local_terms, sampled.chains.walkers)
        present = self.layout.indices() < self.layout.count
        return terms, *walker_averages(terms, self.config.sampling.tempering, present)

    @jax.named_scope("gradient")
    def linearize(
        self, state: State, sampled: Snapshot, terms: LocalTerms, weights: Array, averages: Averages
    ) -> tuple[Array, Geometry]:
        """The gradient and the metric, in units of `scales.energy`."""
        model, unit, points = self.model(state), self.config.scales.energy, sampled.chains.walkers
        deviations = (terms.chemical_potential - averages.chemical_potential) / unit
        gradient, mean_score = energy_gradient(model, sampled.parameters, points, weights, deviations, self.layout)
        metric = make_metric(self.config.optimizer, terms, weights, averages.residual, unit)
        return gradient, Geometry(model, sampled.parameters, points, metric, mean_score, self.layout)

    def update(
        self, state: State, sampled: Snapshot, terms: LocalTerms, weights: Array, averages: Averages, key: Array
    ) -> tuple[State, Update]:
        settings, (parameters, chains, norm) = self.config.optimizer, sampled
        controls = control.after_success(state.control, averages.residual)
        size, damping = control.schedule(settings, controls, averages.residual, self.config.scales.energy)
        gradient, geometry = self.linearize(state, sampled, terms, weights, averages)
        with jax.named_scope("solve"):
            direction, optimizer = self.optimizer.update(
                gradient, state.optimizer, geometry=geometry, damping=damping.astype(parameters.dtype), key=key
            )

        def moved(size: Array) -> Array:
            return parameters - size.astype(parameters.dtype) * direction

        def change_of(size: Array) -> Array:
            log_psi = self.layout.map(partial(geometry.model, moved(size)), chains.walkers)
            return log_psi - (terms.log_density + norm.log_value) / 2

        taken, change = control.limit_step(change_of, weights, size, settings.max_change)
        if hasattr(optimizer, "direction"):
            # Momentum carries on the step that was taken, not the one that was refused.
            optimizer = optimizer._replace(direction=(taken / size).astype(parameters.dtype) * direction)
        current = Snapshot(moved(taken), chains, normalization.predict(norm, weights, change))
        state = state._replace(step=state.step + 1, current=current, last_sound=sampled, optimizer=optimizer, control=controls)
        return state, _floats(Update(taken, damping, getattr(optimizer, "iterations", 0)))

    @staticmethod
    def undo(state: State) -> tuple[State, Update]:
        state = state._replace(
            step=state.step + 1,
            current=state.last_sound,
            optimizer=jax.tree.map(jnp.zeros_like, state.optimizer),
            control=control.after_failure(state.control),
        )
        return state, _floats(Update(undone=1))


def _floats(update: Update) -> Update:
    return Update(*(jnp.asarray(value, jnp.float64) for value in update))

"""Projected Sobolev natural gradient descent: one iteration, in the five steps of the paper's Algorithm 1.

The paper is Bao, Cui, Jiang and Shu, "Projected Sobolev Natural Gradient Descent for Efficient Neural Network Solution
of the Gross–Pitaevskii Equation". Its equations are named here by the labels in its source. The state is ψ_θ/√Z, for a
network with parameters θ and Z = ∫|ψ_θ|². E[·] averages over its density.

An iteration is `sample` and then `learn`. Every few iterations, `precondition` follows. Each is compiled into one
program over all devices by `training.trainer`, and `training.steps` has the steps in detail.
"""

import jax
import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.sampling.hashing import split
from dgpe.network.training.metrics import Metric
from dgpe.network.training.natural_gradient import Preconditioner
from dgpe.network.training.state import Snapshot, State
from dgpe.network.training.steps import Diagnostics, Sample, Steps, accept_or_undo


def sample(
    steps: Steps, key: Array, snapshot: Snapshot, constants: AnsatzConstants, hamiltonian: Hamiltonian
) -> tuple[Array, Snapshot, Sample]:
    """Take step 1, which is also all of the burn-in. Returns the next key, the new snapshot, and the sample."""
    next_key, chain_key, norm_key = split(key, 2)

    # Step 1, hybrid sampling ("Hybrid sampling strategy"). Markov chains sample the density. Z = E_q[|ψ|²/q] comes
    # from adaptive defensive importance sampling (ADIS): q is Gaussians fitted to the walkers, plus a uniform density.
    chains, log_targets, acceptance = steps.move_walkers(chain_key, snapshot, constants, hamiltonian)
    norm, rule_weights = steps.estimate_norm(norm_key, snapshot, constants)

    walkers = Sample(chains.walkers.T, log_targets, rule_weights, acceptance)
    return next_key, Snapshot(snapshot.parameters, chains, norm), walkers


def learn(
    steps: Steps, state: State, walkers: Sample, potential: Array, hamiltonian: Hamiltonian
) -> tuple[State, Diagnostics, Array, Metric]:
    """Take steps 2 to 5, given V at the walkers. The last two results describe G, for `precondition`."""
    points = walkers.points

    # Step 2, the gradient: g = 2 E[(μ_L − μ) ∇_θ log ψ], with μ_L = Hψ/ψ (eq:grad_total_final).
    estimates = steps.local_chemical_potential(state, walkers, potential, hamiltonian)
    gradient, mean_scores = steps.energy_gradient(state, points, estimates, hamiltonian)

    # Step 3, the randomised Nyström preconditioner of G + λI, for the λ that the residual calls for (eq:lambda_k).
    step_size, damping = steps.step_size_and_damping(state, estimates.averages.residual, hamiltonian.unit)
    preconditioner = steps.preconditioner(state, damping)

    # Step 4, the natural gradient: solve (G + λI) x = g, where G is the Gram matrix of the projected tangents in a
    # Sobolev metric (eq:sobolev_gram_final), by conjugate gradients with products Gv (eq:mvp-explicit-contraction).
    gram = steps.sobolev_gram_matrix(state, points, estimates, mean_scores, hamiltonian)
    direction, optimizer = steps.solve_by_pcg(state, gram, damping, gradient, preconditioner)

    # Step 5, the update: θ ← θ − τx (eq:nat_grad_descent).
    updated, update = steps.update_parameters(state, points, estimates, direction, optimizer, step_size, damping)

    state, diagnostics = accept_or_undo(state, updated, update, estimates.averages, hamiltonian.unit)
    return state, diagnostics, mean_scores, _transposed(gram.metric)


def precondition(steps: Steps, state: State, mean_scores: Array, metric: Metric, damping: Array) -> Preconditioner:
    """Take the costly half of step 3, the paper's lazy update: sketch G anew, for the iterations to come."""
    return steps.sketch_gram_matrix(state, mean_scores, _transposed(metric), damping)


def _transposed(metric: Metric) -> Metric:
    """Between the programs the walkers lie along the first axis, which is the one that is sharded."""
    return jax.tree.map(jnp.transpose, metric)

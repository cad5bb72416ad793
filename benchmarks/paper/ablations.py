"""The experiments of the paper's appendices. Each yields a header and then rows."""

from functools import partial

import jax
import numpy as np

from benchmarks.paper.lab import yardstick
from dgpe.network.evaluation.mixing import weight_diagnostics
from dgpe.network.sampling.rules import adis_rule
from dgpe.network.training import nystrom
from dgpe.network.training.diagnostics import hutchinson_error, lanczos_condition
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.mesh import all_reduce


def fourier(lab):
    yield "case", "features", "residual", "energy"
    counts = lab.pick((), (8, 32), (8, 32, 64))
    variants = [("lattice2d",), ("lattice2d", "ansatz.fourier=fixed"), ("lattice2d", "ansatz.fourier=none")]
    variants += [("lattice2d", f"ansatz.fourier_features={count}") for count in counts]
    variants += [("coupled8d",), ("coupled8d", "ansatz.fourier=trainable", "ansatz.coordinates=false")]
    for case, *overrides in lab.some(*variants):
        training = lab.training(case, *overrides).run(lab.pick(3, 40, 100))
        ansatz = training.config.ansatz
        energy = yardstick(case).errors(training.log_psi)[0] if case == "lattice2d" else np.nan
        name = "none" if ansatz.fourier == "none" else f"{ansatz.fourier_features} {ansatz.fourier}"
        yield case, name, training.residual, energy


def nystrom_rank(lab):
    """The residual comes from a training at each rank; the two diagnostics from fresh sketches of one state."""
    yield "rank", "residual", "PCG iterations", "Hutchinson error", "condition number"
    ranks, steps = lab.pick((8,), (32, 128, 512), (32, 64, 128, 256, 512)), lab.pick(3, 40, 100)
    base = lab.training("lattice2d").run(steps)
    damping = np.float32(base.diagnostics[-1].update.damping)

    def diagnose(gradient, geometry):
        local = geometry.implicit_local_product()
        probes, found = jax.random.normal(jax.random.key(1), (8, len(gradient)), gradient.dtype), []
        for rank in ranks:
            empty = nystrom.Nystrom(np.zeros((rank, len(gradient)), np.float32), np.zeros(rank, np.float32))
            sketch = nystrom.sketch(np.ones(2, np.uint32), partial(jax.lax.map, local), empty)
            precondition = partial(nystrom.precondition, sketch, damping)
            condition = lanczos_condition(lambda v: all_reduce(local(v)) + damping * v, precondition, probes[0], 40)
            found.append((hutchinson_error(lambda v: all_reduce(local(v)), sketch, probes), condition))
        return found

    for rank, found in zip(ranks, base.measure(diagnose)):
        own = rank == base.config.optimizer.nystrom_rank
        training = lab.training("lattice2d", *[f"optimizer.nystrom_rank={rank}"] * (not own)).run(steps)
        yield rank, training.residual, training.iterations, *map(float, found)


def alpha(lab):
    """On one trained state per case. The error of Z is the rms over 16 draws, against their mean at α = 0.8."""
    yield "case", "α", "effective share", "Pareto k", "error of Z"
    for case in lab.some("lattice3d", "coupled8d"):
        training = lab.training(case).run(lab.pick(3, 40, 100))
        draws = {share: _weights(training, share) for share in lab.some(0.8, 0.0, 0.2, 0.5, 0.95, 1.0)}
        for share, weights in sorted(draws.items()):
            found = weight_diagnostics(weights[0])
            error = np.sqrt(np.mean((weights.sum(axis=1) / draws[0.8].sum(axis=1).mean() - 1) ** 2))
            yield case, share, found["effective_share"], found["pareto_k"], error


def _weights(training, share):
    steps = training.steps
    count = steps.rule_layout.count

    def log_weights(state, key):
        rule, indices = adis_rule(state.constants.box, count, share), jax.numpy.arange(count, dtype=np.uint32)
        points, logs = rule.draw(key, state.current.chains.proposal, indices)
        return logs + 2 * steps.log_moduli(state.current.parameters, state.constants, points)[0]

    state, keys = (
        jax.device_get(training.state),
        np.random.default_rng(0).integers(2**32, size=(16, 2), dtype=np.uint32),
    )
    program = compile_later(jax.jit(log_weights), state, keys[0]).result()
    return np.exp(np.array([program(state, key) for key in keys], float))

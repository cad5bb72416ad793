"""The measurement at frozen parameters. Its sums are in float64.

It is repeated on independent randomisations of a rule, and a jackknife over these replicates gives error bars that
include the error of Z. Each replicate has a fine rule for what needs ψ alone, and a coarse one for the local
chemical potential, whose Laplacian is costly but whose variance is small.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgpe.model.problem import Problem
from dgpe.model.report import Integrals, Report, observables
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.sampling.rules import adis_rule, grid_rule
from dgpe.parallel.mesh import REPLICATED, Layout, all_reduce, over_devices

REPLICATES = 32
_ALPHA = 0.9


class Frozen(NamedTuple):
    """The state to measure."""

    parameters: Any
    frame: Frame
    proposal: Mixture
    log_norm: Any  # a guess, which the measurement corrects
    hamiltonian: Hamiltonian


class Sums(NamedTuple):
    """One replicate's integrals over the density that is normalised by the guess."""

    mass: Any
    potential: Any
    interaction: Any  # (3, terms): energies, fields and stiffness
    mean: Any  # (d,)
    mean_square: Any  # (d,)
    radial_slope: Any
    wall_pressure: Any  # (2, d)
    moments: Any  # (3, 3), on the coarse rule: products of 1, the local μ and the mean field's response to ρ


def replicate_program(wavefunction: Wavefunction, samples: int, mesh: Any) -> Any:
    """The jitted map (frozen, raw key) → Sums, for one of the replicates that share `samples` points."""
    domain = wavefunction.domain
    count, thinning = samples // REPLICATES, {1: 1, 2: 1, 3: 4}.get(domain.dimension, 16)
    make_rule = grid_rule if domain.dimension <= 3 else partial(adis_rule, alpha=_ALPHA)
    fine, coarse = make_rule(domain, count), make_rule(domain, count // thinning)
    chunk = max(64, 2**20 // wavefunction.activations)

    def sums(frozen: Frozen, raw_key: Array) -> Sums:
        hamiltonian, keys = frozen.hamiltonian, jax.random.split(jax.random.wrap_key_data(raw_key, impl="threefry2x32"))
        log_psi = partial(wavefunction.log_psi, frozen.parameters, frozen.frame)
        # Next to a wall ψ² = (∂ψ/∂n)² t², so the mass in a thin layer gives the pressure.
        layer = jnp.minimum(0.5 / jnp.sqrt(hamiltonian.unit), domain.lengths / 8)

        def fine_sums(indices: Array) -> tuple[Array, ...]:
            points, log_weights = fine.draw(keys[0], frozen.proposal, indices)
            log_density = 2 * log_psi(points).astype(jnp.float64) - frozen.log_norm
            weights = jnp.exp(log_density + log_weights)
            points = points.astype(jnp.float64)
            near = jnp.stack([points - domain.lower, domain.upper - points]) < layer
            return (
                weights.sum(),
                weights @ hamiltonian.potential(points),
                jnp.stack(hamiltonian.interaction(log_density)) @ weights,
                weights @ points,
                weights @ points**2,
                weights @ _radial_slope(hamiltonian.potential, points),
                weights @ near * 1.5 / layer**3 * ~domain.periodic,
            )

        def coarse_sums(indices: Array) -> Array:
            points, log_weights = coarse.draw(keys[1], frozen.proposal, indices)
            terms = hamiltonian.local_terms(log_psi, frozen.log_norm, points)
            rows = jnp.stack([jnp.ones(len(points)), terms.chemical_potential, terms.response])
            return rows * jnp.exp(terms.log_density + log_weights) @ rows.T

        layouts = [Layout(rule.count, mesh.size, chunk) for rule in (fine, coarse)]
        first, second = (layout.sum(f, layout.indices()) for layout, f in zip(layouts, (fine_sums, coarse_sums)))
        return all_reduce(Sums._make([*first, second]))

    return jax.jit(over_devices(sums, mesh, (REPLICATED, REPLICATED), REPLICATED))


def _radial_slope(potential: Any, points: Array) -> Array:
    """r·∇V, for the virial theorem. Differences towards the origin stay in the box and need no derivative of V."""
    step = 2.0**-17
    outer, middle, inner = (potential(points * (1 - count * step)) for count in range(3))
    return (3 * outer - 4 * middle + inner) / (2 * step)


def summarize(replicates: list[Sums], frozen: Frozen, problem: Problem, peak: float | None) -> Report:
    """The report. `peak` is the largest density under the guessed norm, if it is known."""
    stacked = Sums(*map(np.array, zip(*replicates)))
    count, center, floor = len(replicates), frozen.hamiltonian.center, frozen.hamiltonian.floor

    def derive(sums: Sums) -> dict[str, Any]:
        # The true density is smaller by the factor `mass`. To first order in that, and exactly for βρ:
        local = np.array([0, 1, 1 / sums.mass - 1])
        mu = sums.moments[0] @ local / sums.moments[0, 0]
        energies, fields, stiffness = sums.interaction / sums.mass
        energies, fields = energies + local[2] * (fields - energies), fields + local[2] * stiffness
        potential = sums.potential / sums.mass
        # The kinetic energy is what is left of μ, because μ alone has no variance at the solution.
        integrals = Integrals(
            energies=[mu - potential - fields.sum(), potential + floor, *energies],
            chemical_potential=mu + floor,
            residual=max(local @ sums.moments @ local / sums.moments[0, 0] - mu**2, 0),
            mean=sums.mean / sums.mass,
            mean_square=sums.mean_square / sums.mass,
            radial_slope=sums.radial_slope / sums.mass,
            wall_pressure=sums.wall_pressure / sums.mass,
        )
        values = observables(integrals, problem, problem.domain, center) | {
            "log_norm": frozen.log_norm + np.log(sums.mass)
        }
        return values if peak is None else values | {"peak_density": peak / sums.mass}

    with np.errstate(all="ignore"):
        values = derive(Sums(*(part.mean(axis=0) for part in stacked)))
        without = [derive(Sums(*(np.delete(part, i, 0).mean(axis=0) for part in stacked))) for i in range(count)]
        errors = {name: np.std([one[name] for one in without], axis=0) * (count - 1) ** 0.5 for name in values}
    for name in ("energy", "chemical_potential", "kinetic", "potential"):
        errors[name] = np.hypot(errors[name], 1e-14 * (abs(floor) + frozen.hamiltonian.unit))  # round-off
    report = Report.from_arrays(values, errors, problem)
    report.diagnostics["log_norm"] = float(values["log_norm"])
    # A residual R shifts ψ by at most √R over the gap, for which the energy per axis stands in. A sum over d axes
    # feels twice that shift, since ρ = ψ², through its own relative spread, √(2/d).
    shift = values["residual"] ** 0.5 * problem.dimension / frozen.hamiltonian.unit
    report.diagnostics["model_error"] = float(2 * shift * (2 / problem.dimension) ** 0.5)
    return report

"""Running an evaluation's programs: a pilot, and then the replicates."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from dgpe.engine import PartialEvaluation
from dgpe.model.problem import Problem
from dgpe.model.results.user_observables import Mean
from dgpe.network.ansatz.structure import in_precision
from dgpe.network.evaluation.diffusion import Diffusion, can_diffuse
from dgpe.network.evaluation.one_atom import GROUPS, OneAtom, Orbitals
from dgpe.network.evaluation.points import ChainPoints, Replicate, RulePoints, merged
from dgpe.network.evaluation.response import Response
from dgpe.network.evaluation.summary import Summary, summarize
from dgpe.network.evaluation.sums import DRAW_SPECS, REPLICATES, Draw, EvaluationPrograms, FrozenState, Sums
from dgpe.network.hamiltonian import Hamiltonian, log_scales
from dgpe.network.potential import potential_program
from dgpe.network.sampling.walks import MOVES
from dgpe.network.stored import Network, resampled
from dgpe.network.training.state import gather
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, over_devices, replicated, sharded_shape
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_FLOAT32_ACCURACY = 1e-6
_HEAVY_WORK = 2**34  # samples times multiplications on a device, from which a slower compilation pays


def freeze(network: Network, problem: Problem, uses_chains: bool) -> FrozenState:
    """Prepare a network for measurement.

    It is in float64 where the rule, or the request, is more exact than float32.
    """
    parameters, chains, norm = network.snapshot
    is_exact = (problem.dimension <= 2 and not problem.bosons) or (network.settings.accuracy or 1) < _FLOAT32_ACCURACY
    dtype = float if is_exact and not uses_chains else parameters.dtype
    cloud = merged(chains.proposal)[0]
    offsets = np.linalg.solve(cloud.factors[0], (chains.walkers - cloud.means[0]).T)
    log_radii = np.log(np.linalg.norm(offsets, axis=0) + 1e-30)
    # The median is that of the density, whose walkers are tempered. The scale makes the law a little wider than theirs.
    median = np.median(log_radii) + np.log(network.settings.sampling.tempering) / 2
    return FrozenState(
        parameters=in_precision(parameters, dtype),
        constants=in_precision(network.constants, dtype),
        proposal=in_precision(chains.proposal, dtype),
        cloud=in_precision(cloud, dtype),
        law=np.array([median, 0.7 * log_radii.std()]),
        log_norms=np.asarray(norm.log_value),
        levels=np.array([np.zeros(problem.components), np.ones(problem.components)]),
        hamiltonian=Hamiltonian.of(problem, network.settings.scales),
    )


class _Replicates(NamedTuple):
    """The replicates of an evaluation that are done."""

    sums: list[Sums]
    response: list[np.ndarray]  # the arrays of a `Response`, as their share of its mean; or none, if it is not wanted

    @classmethod
    def read(cls, partial: PartialEvaluation, label: list[Any]) -> "_Replicates":
        """Read those that a pause has left, if they have this label."""
        if partial.get("label") != label:
            return cls([], [np.zeros(())] * len(Response._fields))
        stored: Any = partial
        sums = [Sums(*(np.array(part, float) for part in parts)) for parts in stored["replicates"]]
        return cls(sums, [np.array(part, float) for part in stored["response"]])

    def write(self, partial: PartialEvaluation, label: list[Any]) -> None:
        replicates = [[part.tolist() for part in sums] for sums in self.sums]
        partial.update(label=label, replicates=replicates, response=[part.tolist() for part in self.response])

    def added(self, sums: Sums, response: Response | tuple[()]) -> "_Replicates":
        shares = [np.asarray(old + new / REPLICATES) for old, new in zip(self.response, response)]
        return _Replicates([*self.sums, sums], shares)


def uses_chains(network: Network, problem: Problem) -> bool:
    """Tell whether Markov chains give the points. A mean field needs a more precise Z than they can find."""
    return problem.is_linear and (problem.bosons is not None or on_leader(lambda: network.needs_chains))


class Evaluator:
    """Measures networks of the same structure as `like`. It starts compiling when it is made.

    `with_response` also estimates the distance to the ground state, for which a reference may leave no need.
    """

    def __init__(
        self, problem: Problem, like: Network, samples: int, mesh: Mesh, with_response: bool, uses_chains: bool = False
    ) -> None:
        self.problem = problem
        self.mesh = mesh
        self.uses_chains = uses_chains
        frozen = freeze(like, problem, uses_chains)
        means = tuple(one for one in problem.observables if isinstance(one, Mean))
        chains = ChainPoints(like, mesh) if uses_chains else None
        from_chains = MOVES * chains.walks.layout.count if chains else 0
        wavefunction = like.wavefunction
        evaluation = EvaluationPrograms.of(wavefunction, samples, Hardware.of(mesh), with_response, means, from_chains)
        self.evaluation = evaluation
        is_heavy = (
            samples * wavefunction.multiplications >= mesh.size * _HEAVY_WORK or like.settings.accuracy is not None
        )
        count = evaluation.batch_size
        points = sharded_shape(mesh, COLUMNS, frozen.parameters.dtype, problem.dimension, count)
        draw = Draw(points, sharded_shape(mesh, SHARDED, np.float64, count))
        potential = sharded_shape(mesh, COLUMNS, np.float64, 2 * problem.components, count)
        program = jax.jit(over_devices(evaluation.sums, mesh, (REPLICATED, DRAW_SPECS, COLUMNS), REPLICATED))
        arguments = (*replicated(mesh, frozen), draw, potential)
        self._sums = compile_later(program, *arguments, heavy=is_heavy, identity=("sums", evaluation))
        self._potential = compile_later(
            potential_program(problem, like.settings.scales, mesh, True), points, heavy=is_heavy
        )
        self.points = chains or RulePoints(evaluation, frozen, mesh, is_heavy)
        like.program(1024)
        self._diffusion: Diffusion | None = None
        self._orbitals: Orbitals | None = None

    def diffusion(self, like: Network) -> Diffusion:
        """Return the diffusion. The first call begins its compilation."""
        self._diffusion = self._diffusion or Diffusion(like, self.problem, self.mesh)
        return self._diffusion

    def orbitals(self, like: Network) -> Orbitals:
        """Return the orbitals of identical bosons, in the same way."""
        assert self.problem.bosons
        self._orbitals = self._orbitals or Orbitals(like, self.problem.bosons.count, self.mesh)
        return self._orbitals

    def summary(self, network: Network, samples: int, seed: int, watch: Watch, partial: PartialEvaluation) -> Summary:
        """Measure a network. A pause leaves the finished replicates in `partial`, as plain data, to go on from."""
        frozen = freeze(network, self.problem, self.uses_chains)
        potential, add = map(watch.result, (self._potential, self._sums))
        keys = np.random.default_rng([seed, 1]).integers(2**32, size=(1 + REPLICATES, 2), dtype=np.uint32)

        def replicate(placed: FrozenState, number: int) -> tuple[Sums, Any]:
            def measure(draw: Draw) -> tuple[Sums, Any]:
                return jax.device_get(add(placed, draw, potential(draw.points)))

            return self.points.integrals(Replicate(network, samples, number, keys[number]), placed, measure, watch)

        pilot = replicate(replicated(self.mesh, frozen)[0], 0)[0]
        frozen = on_leader(lambda: _improved(frozen, pilot, self.problem))
        label = [*Sums._fields, samples, seed, float(np.abs(frozen.parameters).sum())]
        label += [observable.key for observable in self.problem.observables]
        done = _Replicates.read(partial, label)
        (placed,) = replicated(self.mesh, frozen)
        try:
            for number in range(1 + len(done.sums), 1 + REPLICATES):
                done = done.added(*replicate(placed, number))
        finally:
            done.write(partial, label)
        response = Response(*done.response) if done.response else None
        return self._summarized(network, frozen, done.sums, response, watch)

    def _summarized(
        self, network: Network, frozen: FrozenState, replicates: list[Sums], response: Response | None, watch: Watch
    ) -> Summary:
        """Where the bound on the energy's error matters, a diffusion sharpens it."""
        structure = network.wavefunction.structure
        arguments = (replicates, response, frozen, self.problem, structure, network.settings.scales.potential_floor)
        summary = on_leader(lambda: summarize(*arguments))
        if not (summary.distance and summary.has_loose_bound and can_diffuse(network, self.problem)):
            return summary
        normalised = network if self.uses_chains else replace(network, log_norms=summary.values["log_norm"])
        softest = min(summary.distance.typical, np.ptp(summary.block.levels) if summary.block else np.inf)
        time = self.diffusion(network).correlation_time(normalised, softest, watch)
        return on_leader(lambda: summarize(*arguments, correlation_time=time))

    def one_atom(self, network: Network, shift: float, seed: int, watch: Watch) -> OneAtom:
        """Measure what one of the identical bosons does, for a ψ that lies within `shift` of the ground state."""
        assert isinstance(self.points, ChainPoints)
        orbitals = self.orbitals(network)
        atoms = orbitals.atoms
        random = np.random.default_rng([seed, 2])

        def chosen(points: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
            logs = 2 * network.log_psi(points)[:, 0].real + log_weights
            samples = points[resampled(logs, orbitals.count, random)].reshape(orbitals.count, atoms, -1)
            order = np.argsort(random.random((orbitals.count, atoms, 1)), axis=1)
            return np.take_along_axis(samples, order, axis=1).reshape(orbitals.count, -1)

        groups = []
        tables = []
        for number, key in enumerate(random.integers(2**32, size=(GROUPS, 2), dtype=np.uint32)):
            draw = next(self.points.draws(network, number, key, watch))
            points, log_weights = gather(draw.points).T + network.center, gather(draw.log_weights)
            groups.append(on_leader(lambda points=points, logs=log_weights: chosen(points, logs)))  # type: ignore[misc]
            tables.append(orbitals.tabulate(network, groups[-1], watch))
            watch.check()
        return on_leader(lambda: orbitals.summarize(network, groups, tables, shift))


def _improved(frozen: FrozenState, pilot: Sums, problem: Problem) -> FrozenState:
    """Replace the guesses of the norms and the levels by what a pilot replicate has found."""
    with np.errstate(all="ignore"):
        mean, square = pilot.levels / pilot.norms
        log_norms = np.log(pilot.norms) - log_scales(problem.constraints, frozen.log_norms)
        return frozen._replace(
            log_norms=log_norms, levels=np.array([mean, np.sqrt(np.maximum(square - mean**2, 1e-6))])
        )

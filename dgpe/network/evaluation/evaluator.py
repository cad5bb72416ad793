"""Running an evaluation's programs: a pilot, and then the replicates."""

from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.engine import PartialEvaluation
from dgpe.model.problem import Problem
from dgpe.model.results.user_observables import Mean
from dgpe.network.ansatz.structure import in_precision
from dgpe.network.evaluation.diffusion import can_diffuse, correlation_time
from dgpe.network.evaluation.response import Response
from dgpe.network.evaluation.summary import Summary, summarize
from dgpe.network.evaluation.sums import REPLICATES, Draw, EvaluationPrograms, FrozenState, Sums
from dgpe.network.hamiltonian import Hamiltonian, log_scales
from dgpe.network.potential import potential_program
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.stored import Network
from dgpe.network.training.state import place
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, Specs, over_devices, sharded_shape
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_DRAW = Draw(COLUMNS, SHARDED)  # type: ignore[arg-type]
_FLOAT32_ACCURACY = 1e-6
_ONE_CLOUD = 3  # the most that its variance exceeds that of its parts by, in any direction
_HEAVY_WORK = 2**34  # samples times parameters on a device, from which a slower compilation pays


def _merged(mixture: Mixture) -> tuple[Mixture, bool]:
    """Return one Gaussian in place of a mixture, and whether that is one cloud: nowhere much wider than its parts."""
    weights, means, factors = in_precision(mixture, float)
    offsets = means - weights @ means
    within = np.einsum("k,kij,klj->il", weights, factors, factors)
    total = within + offsets.T * weights @ offsets
    merged = Mixture._make([np.ones(1), (weights @ means)[None], np.linalg.cholesky(total)[None]])
    return merged, bool(np.linalg.eigvals(np.linalg.solve(within, total)).real.max() < _ONE_CLOUD)


def freeze(network: Network, problem: Problem) -> FrozenState:
    """Prepare a network for measurement.

    It is in float64 where the rule, or the request, is more exact than float32.
    """
    parameters, chains, norm = network.snapshot
    is_exact = problem.dimension <= 2 or (network.settings.accuracy or 1) < _FLOAT32_ACCURACY
    dtype = float if is_exact else parameters.dtype
    cloud = _merged(chains.proposal)[0]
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


class Evaluator:
    """Measures networks of the same structure as `like`. It starts compiling when it is made.

    `with_response` also estimates the distance to the ground state, for which a reference may leave no need.
    """

    def __init__(self, problem: Problem, like: Network, samples: int, mesh: Mesh, with_response: bool) -> None:
        self.problem = problem
        self.mesh = mesh
        self._like = freeze(like, problem)
        means = tuple(one for one in problem.observables if isinstance(one, Mean))
        evaluation = EvaluationPrograms.of(like.wavefunction, samples, Hardware.of(mesh), with_response, means)
        self.evaluation = evaluation
        self._heavy = samples * like.wavefunction.size >= mesh.size * _HEAVY_WORK or like.settings.accuracy is not None
        count = mesh.size * (evaluation.fine.per_device + evaluation.coarse.per_device)
        points = sharded_shape(mesh, COLUMNS, self._like.parameters.dtype, problem.dimension, count)
        draw = Draw(points, sharded_shape(mesh, SHARDED, np.float64, count))
        potential = sharded_shape(mesh, COLUMNS, np.float64, 2 * problem.components, count)
        self._sums = self._compiled(evaluation, "sums", (_DRAW, COLUMNS), REPLICATED, draw, potential)
        self._potential = compile_later(
            potential_program(problem, like.settings.scales, mesh, True), points, heavy=self._heavy
        )
        self._draw(evaluation.rule)
        like.program(1024)

    def _compiled(
        self, evaluation: EvaluationPrograms, name: str, inputs: tuple[Specs, ...], outputs: Specs, *arguments: Any
    ) -> "Future[Compiled]":
        program = jax.jit(over_devices(getattr(evaluation, name), self.mesh, (REPLICATED, *inputs), outputs))
        return compile_later(
            program, *self._placed(self._like), *arguments, heavy=self._heavy, identity=(name, evaluation)
        )

    def _draw(self, rule: str) -> "Future[Compiled]":
        arguments = self._placed(np.zeros(2, np.uint32), np.zeros((2, 2), np.uint32))
        evaluation = replace(self.evaluation, rule=rule, observables=())
        return self._compiled(evaluation, "draw", (REPLICATED, REPLICATED), _DRAW, *arguments)

    def _placed(self, *trees: Any) -> Any:
        return jax.tree.map(lambda array: place(array, self.mesh), trees)

    def summary(self, network: Network, samples: int, seed: int, watch: Watch, partial: PartialEvaluation) -> Summary:
        """Measure a network. A pause leaves the finished replicates in `partial`, as plain data, to go on from."""
        rule = self.evaluation.rule
        frozen = freeze(network, self.problem)
        if rule == "radial" and not on_leader(lambda: _merged(frozen.proposal)[1]):
            rule = "adis"
        draw, potential, add = map(watch.result, (self._draw(rule), self._potential, self._sums))
        keys = np.random.default_rng([seed, 1]).integers(2**32, size=(1 + REPLICATES, 2), dtype=np.uint32)
        batches = self._placed(*self.evaluation.batches(samples))

        def replicate(placed: FrozenState, key: np.ndarray) -> tuple[Sums, Any]:
            total: Any = None
            for batch in batches:
                points = draw(placed, *self._placed(key), batch)
                of_batch = jax.device_get(add(placed, points, potential(points.points)))
                total = jax.tree.map(np.add, total, of_batch) if total else of_batch
                watch.check()
            return total

        pilot = replicate(self._placed(frozen)[0], keys[0])[0]
        frozen = on_leader(lambda: _improved(frozen, pilot, self.problem))
        label = [*Sums._fields, samples, seed, float(np.abs(frozen.parameters).sum())]
        label += [observable.key for observable in self.problem.observables]
        done = _Replicates.read(partial, label)
        (placed,) = self._placed(frozen)
        try:
            for key in keys[1 + len(done.sums) :]:
                done = done.added(*replicate(placed, key))
        finally:
            done.write(partial, label)
        response = Response(*done.response) if done.response else None
        return on_leader(lambda: self._summarized(network, frozen, done.sums, response))

    def _summarized(
        self, network: Network, frozen: FrozenState, replicates: list[Sums], response: Response | None
    ) -> Summary:
        def time_of(log_norms: np.ndarray, typical: float) -> float:
            return correlation_time(replace(network, log_norms=log_norms), self.problem, typical)

        return summarize(
            replicates,
            response,
            frozen,
            self.problem,
            network.wavefunction.structure,
            network.settings.scales.potential_floor,
            time_of if can_diffuse(network, self.problem) else None,
        )


def _improved(frozen: FrozenState, pilot: Sums, problem: Problem) -> FrozenState:
    """Replace the guesses of the norms and the levels by what a pilot replicate has found."""
    with np.errstate(all="ignore"):
        mean, square = pilot.levels / pilot.norms
        log_norms = np.log(pilot.norms) - log_scales(problem.constraints, frozen.log_norms)
        return frozen._replace(
            log_norms=log_norms, levels=np.array([mean, np.sqrt(np.maximum(square - mean**2, 1e-6))])
        )

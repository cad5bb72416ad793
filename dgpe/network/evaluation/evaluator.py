"""Running an evaluation's programs: a pilot, and then the replicates."""

from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.engine import PartialEvaluation
from dgpe.model.problem import Problem
from dgpe.network.ansatz.structure import in_precision
from dgpe.network.evaluation.response import Response
from dgpe.network.evaluation.summary import Summary, summarize
from dgpe.network.evaluation.sums import REPLICATES, Draw, EvaluationPrograms, FrozenState, Sums
from dgpe.network.hamiltonian import Hamiltonian, log_scales
from dgpe.network.potential import potential_program
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.stored import Network
from dgpe.network.training.state import place
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import COLUMNS, REPLICATED, SHARDED, Specs, over_devices, sharded_shape
from dgpe.parallel.ranks import on_leader
from dgpe.parallel.watch import Watch

_DRAW = Draw(COLUMNS, SHARDED)  # type: ignore[arg-type]


def _merged(mixture: Mixture) -> tuple[Mixture, bool]:
    """Return one Gaussian in place of a mixture, and whether that is one cloud: nowhere much wider than its parts."""
    weights, means, factors = in_precision(mixture, float)
    offsets = means - weights @ means
    within = np.einsum("k,kij,klj->il", weights, factors, factors)
    total = within + offsets.T * weights @ offsets
    merged = Mixture._make([np.ones(1), (weights @ means)[None], np.linalg.cholesky(total)[None]])
    return merged, bool(np.linalg.eigvals(np.linalg.solve(within, total)).real.max() < 3)


def freeze(network: Network, problem: Problem) -> FrozenState:
    """Prepare a network for measurement.

    It is in float64 where the rule, or the request, is more exact than float32.
    """
    parameters, chains, norm = network.snapshot
    exact = problem.dimension <= 2 or (network.settings.accuracy or 1) < 1e-6
    cloud = _merged(chains.proposal)[0]
    arrays = in_precision((parameters, network.constants, chains.proposal, cloud), float if exact else parameters.dtype)
    offsets = np.linalg.solve(cloud.factors[0], (chains.walkers - cloud.means[0]).T)
    radii = np.log(np.linalg.norm(offsets, axis=0) + 1e-30)
    # The median is that of the density, whose walkers are tempered. The scale makes the law a little wider than theirs.
    law = np.array([np.median(radii) + np.log(network.settings.sampling.tempering) / 2, 0.7 * radii.std()])
    levels = np.array([[0.0], [1.0]]) * np.ones(problem.components)
    return FrozenState._make(
        [*arrays, law, np.asarray(norm.log_value), levels, Hamiltonian.of(problem, network.settings.scales)]
    )


class Evaluator:
    """Measures networks of the same structure as `like`. It starts compiling when it is made.

    `with_response` also estimates the distance to the ground state, for which a reference may leave no need.
    """

    def __init__(self, problem: Problem, like: Network, samples: int, mesh: Mesh, with_response: bool) -> None:
        self.problem = problem
        self.mesh = mesh
        self._like = freeze(like, problem)
        self.evaluation = evaluation = EvaluationPrograms.of(like.wavefunction, samples, mesh.size, with_response)
        self._heavy = samples * like.wavefunction.size >= mesh.size * 2**34 or like.settings.accuracy is not None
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
        return self._compiled(replace(self.evaluation, rule=rule), "draw", (REPLICATED, REPLICATED), _DRAW, *arguments)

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
        stored: Any = partial if partial.get("label") == label else {"replicates": [], "response": [0, 0, 0]}
        done = [Sums(*(np.array(part, float) for part in parts)) for parts in stored["replicates"]]
        response = [np.array(part, float) for part in stored["response"]]
        (placed,) = self._placed(frozen)
        try:
            for key in keys[1 + len(done) :]:
                sums, more = replicate(placed, key)
                done = [*done, sums]
                response = [old + new / REPLICATES for old, new in zip(response, more)]
        finally:
            plain = jax.tree.map(np.ndarray.tolist, ([list(sums) for sums in done], list(map(np.asarray, response))))
            partial.update(label=label, replicates=plain[0], response=plain[1])
        structure = network.wavefunction.structure
        floor = network.settings.scales.potential_floor
        return on_leader(
            lambda: summarize(done, Response(*response) if response else None, frozen, self.problem, structure, floor)
        )


def _improved(frozen: FrozenState, pilot: Sums, problem: Problem) -> FrozenState:
    with np.errstate(all="ignore"):
        mean, square = pilot.levels / pilot.norms
        log_norms = np.log(pilot.norms) - log_scales(problem.constraints, frozen.log_norms)
        return frozen._replace(
            log_norms=log_norms, levels=np.array([mean, np.sqrt(np.maximum(square - mean**2, 1e-6))])
        )

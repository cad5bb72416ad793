"""Running an evaluation's programs: a pilot, and then the replicates."""

from typing import Any

import jax
import numpy as np

from dgpe.model.problem import Problem
from dgpe.network.ansatz.form import in_precision
from dgpe.network.estimators.evaluation import REPLICATES, Draw, Evaluation, Frozen, Sums
from dgpe.network.estimators.hamiltonian import Hamiltonian, log_scales
from dgpe.network.estimators.potential import potential_program
from dgpe.network.estimators.response import Response
from dgpe.network.estimators.summary import Summary, summarize
from dgpe.network.referee import is_sure
from dgpe.network.state import place
from dgpe.network.stored import Network
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import COLUMNS, REPLICATED, SHARDED, over_devices, sharded_shape
from dgpe.parallel.ranks import on_leader
from dgpe.parallel.watch import Watch


def freeze(network: Network, problem: Problem) -> Frozen:
    """It is in float64 where the rule, or the request, is more exact than float32."""
    parameters, chains, norm = network.snapshot
    exact = problem.dimension <= 2 or (network.settings.accuracy or 1) < 1e-6
    arrays = in_precision((parameters, network.frame, chains.proposal), float if exact else parameters.dtype)
    offsets = np.linalg.solve(chains.proposal.factors[0].astype(float), (chains.walkers - chains.proposal.means[0]).T)
    radii = np.log(np.linalg.norm(offsets, axis=0) + 1e-30)
    # The median is that of the density, whose walkers are tempered. The scale makes the law a little wider than theirs.
    law = np.array([np.median(radii) + np.log(network.settings.sampling.tempering) / 2, 0.7 * radii.std()])
    levels = np.array([[0.0], [1.0]]) * np.ones(problem.components)
    return Frozen._make(
        [*arrays, law, np.asarray(norm.log_value), levels, Hamiltonian.of(problem, network.settings.scales)]
    )


class Evaluator:
    """Starts compiling when it is made, for networks of the same form as `like`."""

    def __init__(self, problem: Problem, like: Network, samples: int, mesh: Any) -> None:
        self.problem, self.mesh, frozen = problem, mesh, freeze(like, problem)
        self.evaluation = evaluation = Evaluation.of(
            like.wavefunction, frozen.proposal, samples, mesh.size, not is_sure(problem)
        )
        count, specs = mesh.size * (evaluation.fine.per_device + evaluation.coarse.per_device), Draw(COLUMNS, SHARDED)
        heavy = samples * like.wavefunction.size >= mesh.size * 2**34 or like.settings.accuracy is not None

        def compiled(name: str, inputs: Any, outputs: Any, *arguments: Any) -> Any:
            program = jax.jit(over_devices(getattr(evaluation, name), mesh, (REPLICATED, *inputs), outputs))
            return compile_later(program, *self._placed(frozen), *arguments, heavy=heavy, identity=(name, evaluation))

        points = sharded_shape(mesh, COLUMNS, frozen.parameters.dtype, problem.dimension, count)
        draw = Draw(points, sharded_shape(mesh, SHARDED, np.float64, count))
        potential = sharded_shape(mesh, COLUMNS, np.float64, 2 * problem.components, count)
        batch = self._placed(np.zeros(2, np.uint32), evaluation.batches(samples)[0])
        self._futures = [
            compiled("draw", (REPLICATED, REPLICATED), specs, *batch),
            compile_later(potential_program(problem, like.settings.scales, mesh, True), draw.points, heavy=heavy),
            compiled("sums", (specs, COLUMNS), REPLICATED, draw, potential),
        ]
        like.program(1024)

    def _placed(self, *trees: Any) -> Any:
        return jax.tree.map(lambda array: place(array, self.mesh), trees)

    def summary(self, network: Network, samples: int, seed: int, watch: Watch, partial: dict[str, Any]) -> Summary:
        """A pause leaves the finished replicates in `partial`, as plain data, to be taken up again."""
        (draw, potential, add), frozen = map(watch.result, self._futures), freeze(network, self.problem)
        keys = np.random.default_rng([seed, 1]).integers(2**32, size=(1 + REPLICATES, 2), dtype=np.uint32)
        batches = self._placed(*self.evaluation.batches(samples))

        def replicate(placed: Frozen, key: np.ndarray) -> tuple[Sums, Any]:
            total: Any = None
            for batch in batches:
                points = draw(placed, *self._placed(key), batch)
                found = jax.device_get(add(placed, points, potential(points.points)))
                total = jax.tree.map(np.add, total, found) if total else found
                watch.check()
            return total

        pilot = replicate(*self._placed(frozen), keys[0])[0]
        frozen = on_leader(lambda: _improved(frozen, pilot, self.problem))
        label = [*Sums._fields, samples, seed, float(np.abs(frozen.parameters).sum())]
        stored = partial if partial.get("label") == label else {"replicates": [], "response": [0, 0, 0]}
        done = [Sums(*(np.array(part, float) for part in parts)) for parts in stored["replicates"]]
        response, (placed,) = [np.array(part, float) for part in stored["response"]], self._placed(frozen)
        try:
            for key in keys[1 + len(done) :]:
                sums, more = replicate(placed, key)
                done, response = [*done, sums], [old + new / REPLICATES for old, new in zip(response, more)]
        finally:
            plain = jax.tree.map(np.ndarray.tolist, ([list(sums) for sums in done], list(map(np.asarray, response))))
            partial.update(label=label, replicates=plain[0], response=plain[1])
        form, floor = network.wavefunction.form, network.settings.scales.potential_floor
        return on_leader(
            lambda: summarize(done, Response(*response) if response else None, frozen, self.problem, form, floor)
        )


def _improved(frozen: Frozen, pilot: Sums, problem: Problem) -> Frozen:
    with np.errstate(all="ignore"):
        mean, square = pilot.levels / pilot.masses
        log_norms = np.log(pilot.masses) - log_scales(problem.constraints, frozen.log_norms)
        return frozen._replace(
            log_norms=log_norms, levels=np.array([mean, np.sqrt(np.maximum(square - mean**2, 1e-6))])
        )

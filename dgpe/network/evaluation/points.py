"""Where a measurement gets its weighted points: from an integration rule, or from Markov chains."""

import math
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled
from scipy.special import logsumexp

from dgpe.model.results.estimate import Estimate
from dgpe.network.ansatz.structure import in_precision
from dgpe.network.evaluation.sums import DRAW_SPECS, REPLICATES, Draw, EvaluationPrograms, FrozenState
from dgpe.network.sampling.mixture import Mixture
from dgpe.network.sampling.walks import MOVES
from dgpe.network.stored import Network
from dgpe.network.training.state import gather, replicated
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import REPLICATED, over_devices
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader

_ONE_CLOUD = 3  # the most that its variance exceeds that of its parts by, in any direction
_LEAST_SHARE_FOR_A_NORM = 0.01  # of the proposal's points that count, below which Z is found by annealing
_ANNEALING_CALLS = (16, 64)  # the second if the first leaves the weights too uneven


def merged(mixture: Mixture) -> tuple[Mixture, bool]:
    """Return one Gaussian in place of a mixture, and whether that is one cloud: nowhere much wider than its parts."""
    weights, means, factors = in_precision(mixture, float)
    offsets = means - weights @ means
    within = np.einsum("k,kij,klj->il", weights, factors, factors)
    total = within + offsets.T * weights @ offsets
    whole = Mixture._make([np.ones(1), (weights @ means)[None], np.linalg.cholesky(total)[None]])
    return whole, bool(np.linalg.eigvals(np.linalg.solve(within, total)).real.max() < _ONE_CLOUD)


class RulePoints:
    """The points of a randomised rule that follows the proposal."""

    def __init__(self, evaluation: EvaluationPrograms, like: FrozenState, mesh: Mesh, is_heavy: bool) -> None:
        self.evaluation = evaluation
        self.mesh = mesh
        self._like = like
        self._is_heavy = is_heavy
        self._programs: dict[str, Future[Compiled]] = {}
        self.program = self._program_of(evaluation.rule)

    def _program_of(self, rule: str) -> "Future[Compiled]":
        if rule not in self._programs:
            evaluation = replace(self.evaluation, rule=rule, observables=())
            program = jax.jit(over_devices(evaluation.draw, self.mesh, (REPLICATED,) * 3, DRAW_SPECS))
            arguments = replicated(self.mesh, self._like, np.zeros(2, np.uint32), np.zeros((2, 2), np.uint32))
            self._programs[rule] = compile_later(
                program, *arguments, heavy=self._is_heavy, identity=("draw", evaluation)
            )
        return self._programs[rule]

    def batches(
        self, network: Network, frozen: FrozenState, samples: int, number: int, key: np.ndarray, watch: Watch
    ) -> Iterator[Draw]:
        """Yield the points of the replicate with this number and this key. All ranks call this together."""
        rule = self.evaluation.rule
        if rule == "radial" and not on_leader(lambda: merged(network.snapshot.chains.proposal)[1]):
            rule = "adis"
        draw = watch.result(self._program_of(rule))
        for batch in self.evaluation.batches(samples):
            yield draw(frozen, *replicated(self.mesh, key, batch))


class ChainPoints:
    """The places that Markov chains visit. Each replicate starts from walkers of its own."""

    def __init__(self, like: Network, mesh: Mesh) -> None:
        self.mesh = mesh
        self.walks = like.walks(Hardware.of(mesh))
        self.program = self.walks.compile(like.target(), mesh)

    def batches(
        self, network: Network, frozen: FrozenState, samples: int, number: int, key: np.ndarray, watch: Watch
    ) -> Iterator[Draw]:
        """Do what `RulePoints.batches` does. The weights are known up to a factor, which is the same in all."""
        per_call = MOVES * self.walks.layout.count
        calls = math.ceil(EvaluationPrograms.chain_points(samples) / per_call)
        starts = np.asarray(network.snapshot.chains.walkers)[number % REPLICATES :: REPLICATES]
        program = watch.result(self.program)
        for stretch in self.walks.stretches(program, network.target(), self.mesh, starts, key, np.ones(calls)):
            yield Draw(stretch.points, -(stretch.log_targets.astype(float) + math.log(calls * per_call)))

    def log_norm(self, network: Network, watch: Watch) -> Estimate:
        """Measure log Z, which the chains do not show: by the proposal if that is near enough, and else by annealing."""
        if on_leader(lambda: network.effective_share) > _LEAST_SHARE_FOR_A_NORM:
            return on_leader(lambda: _mean_of(network.log_weights(network.proposal_size)[1] + network.log_norms[0]))
        for calls in _ANNEALING_CALLS:
            log_weights = self._annealed(network, calls, watch)
            if np.var(log_weights[np.isfinite(log_weights)]) < 1:
                break
        return _mean_of(log_weights + network.log_norms[0])

    def _annealed(self, network: Network, calls: int, watch: Watch) -> np.ndarray:
        """Return the logarithm of each chain's weight, on its way from the proposal to the density."""
        count = self.walks.layout.count
        starts, first = on_leader(lambda: network.log_weights(count))
        starts = np.where(np.isfinite(first)[:, None], starts, network.walkers[0]) - network.center
        blends = np.linspace(0, 1, calls * MOVES + 2) ** 2  # the divergence of log ψ at a wall needs short first steps
        rows = blends[1:-1].reshape(calls, MOVES)
        target = network.target(tempering=1.0)
        key = np.array([calls, 1], np.uint32)
        rises = [first[None]]
        for stretch in self.walks.stretches(watch.result(self.program), target, self.mesh, starts, key, rows):
            rises.append(self.walks.by_move(gather(stretch.log_targets).astype(float) - gather(stretch.log_proposals)))
            watch.check()
        return np.diff(blends) @ np.concatenate(rises)


def _mean_of(log_weights: np.ndarray) -> Estimate:
    """Return the logarithm of the weights' mean, with the error that the scatter of its parts shows."""
    mean = float(logsumexp(log_weights)) - math.log(len(log_weights))
    parts = np.exp(log_weights - mean).reshape(REPLICATES, -1).mean(axis=1)
    return Estimate(mean, float(parts.std(ddof=1)) / REPLICATES**0.5)

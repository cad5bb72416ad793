"""Where a measurement gets its weighted points: from an integration rule, or from Markov chains."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, NamedTuple, cast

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
from dgpe.network.training.state import gather
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import REPLICATED, Tree, over_devices, replicated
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


class Replicate(NamedTuple):
    """One of the independent parts of a measurement. Number 0 is the pilot."""

    network: Network
    samples: int  # of the whole measurement
    number: int
    key: np.ndarray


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

    def integrals(
        self, replicate: Replicate, frozen: FrozenState, measure: Callable[[Draw], Tree], watch: Watch
    ) -> Tree:
        """Add up what `measure` gives for the batches of a replicate. All ranks call this together."""
        rule = self.evaluation.rule
        if rule == "radial" and not on_leader(lambda: merged(replicate.network.snapshot.chains.proposal)[1]):
            rule = "adis"
        draw = watch.result(self._program_of(rule))
        total = None
        for batch in self.evaluation.batches(replicate.samples):
            of_batch = measure(draw(frozen, *replicated(self.mesh, replicate.key, batch)))
            total = jax.tree.map(np.add, total, of_batch) if total else of_batch
            watch.check()
        return cast(Tree, total)


@dataclass
class _Walked:
    """How far a replicate's chains have come."""

    label: object  # of the ψ and the key
    draws: Iterator[Draw]
    count: int = 0
    total: Any = None


class ChainPoints:
    """The places that Markov chains visit. Each replicate starts from walkers of its own.

    A measurement on more samples goes on along the same chains, so the sums of the one before are kept.
    """

    def __init__(self, like: Network, mesh: Mesh) -> None:
        self.mesh = mesh
        self.walks = like.walks(Hardware.of(mesh))
        self.program = self.walks.compile(like.target(), mesh)
        self._kept: dict[int, _Walked] = {}

    def draws(self, network: Network, number: int, key: np.ndarray, watch: Watch) -> Iterator[Draw]:
        """Yield a replicate's points without end. The weights of each draw are right up to one common factor."""
        starts = np.asarray(network.snapshot.chains.walkers)[number % REPLICATES :: REPLICATES]
        stretches = self.walks.stretches(
            watch.result(self.program), network.target(), self.mesh, starts, key, repeat(1.0)
        )
        log_count = math.log(MOVES * self.walks.layout.count)
        return (Draw(one.points, -(one.log_targets.astype(float) + log_count)) for one in stretches)

    def integrals(
        self, replicate: Replicate, frozen: FrozenState, measure: Callable[[Draw], Tree], watch: Watch
    ) -> Tree:
        """Do what `RulePoints.integrals` does. The pilot, which only sets scales, takes one draw."""
        network, samples, number, key = replicate
        calls = math.ceil(EvaluationPrograms.chain_points(samples) / (MOVES * self.walks.layout.count)) if number else 1
        label = float(np.abs(network.snapshot.parameters).sum()), key.tolist()
        walked = self._kept.get(number)
        if walked is None or walked.label != label or walked.count > calls:
            walked = self._kept[number] = _Walked(label, self.draws(network, number, key, watch))
        while walked.count < calls:
            sums = measure(next(walked.draws))
            walked.total = jax.tree.map(np.add, walked.total, sums) if walked.count else sums
            walked.count += 1
            watch.check()
        return jax.tree.map(lambda total: total / calls, walked.total)

    def log_norm(self, network: Network, watch: Watch) -> Estimate:
        """Measure log Z, which the chains do not show: by the proposal if that is near enough, or by annealing."""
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
        rises = [(first - network.log_over_envelope(starts + network.center))[None]]
        for stretch in self.walks.stretches(watch.result(self.program), target, self.mesh, starts, key, rows):
            rises.append(self.walks.by_move(gather(stretch.log_targets).astype(float) - gather(stretch.log_proposals)))
            watch.check()
        ends = self.walks.by_move(gather(stretch.points))[:, -1].T + network.center
        return np.diff(blends) @ np.concatenate(rises) + network.log_over_envelope(ends)


def _mean_of(log_weights: np.ndarray) -> Estimate:
    """Return the logarithm of the weights' mean, with the error that the scatter of its parts shows."""
    mean = float(logsumexp(log_weights)) - math.log(len(log_weights))
    parts = np.exp(log_weights - mean).reshape(REPLICATES, -1).mean(axis=1)
    return Estimate(mean, float(parts.std(ddof=1)) / REPLICATES**0.5)

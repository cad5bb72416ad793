"""Carrying out an evaluation: its replicates, and the search for the peak."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.evaluation import REPLICATES, Frozen, Sums, replicate_program, summarize
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.state import Snapshot, place
from dgpe.network.stored import Network
from dgpe.network.verdict import judge
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch

_PEAK_STARTS = 1024


def freeze(frame: Frame, snapshot: Snapshot, hamiltonian: Hamiltonian) -> Frozen:
    """In one or two dimensions the rules are more exact than float32, so float64 is used whatever the training's."""
    dtype = np.float64 if len(hamiltonian.center) <= 2 else snapshot.parameters.dtype
    arrays = jax.tree.map(
        lambda array: np.asarray(array, dtype), (snapshot.parameters, frame, snapshot.chains.proposal)
    )
    return Frozen._make([*arrays, np.asarray(snapshot.norm.log_value), hamiltonian])


class Evaluator:
    """Starts compiling when it is made, from a state of the right shapes."""

    def __init__(self, problem: Problem, wavefunction: Wavefunction, samples: int, mesh: Any, like: Frozen) -> None:
        self.problem, self.mesh, self.samples = problem, mesh, samples
        arguments, heavy = self._placed(like, np.zeros(2, np.uint32)), samples * wavefunction.size >= mesh.size * 2**34
        self._program = compile_later(replicate_program(wavefunction, samples, mesh), *arguments, heavy=heavy)

        def slopes(parameters: Any, frame: Frame, points: Any) -> Any:
            return with_gradient(partial(wavefunction.log_psi, parameters, frame), points)

        self._slopes = compile_later(
            jax.jit(slopes),
            *(like.parameters, like.frame, np.zeros((_PEAK_STARTS, problem.dimension), like.parameters.dtype)),
        )
        self._domain = wavefunction.domain

    def _placed(self, *trees: Any) -> Any:
        return jax.tree.map(lambda array: place(array, self.mesh), trees)

    def measure(self, frozen: Frozen, walkers: np.ndarray, seed: int, watch: Watch, done: list[Sums]) -> Report:
        """Add the missing replicates to `done`, which a pause leaves partly filled, and summarise them."""
        program, (placed,) = watch.result(self._program), self._placed(frozen)
        keys = np.random.default_rng([seed, 1]).integers(2**32, size=(REPLICATES, 2), dtype=np.uint32)
        for key in keys[len(done) :]:
            done.append(jax.device_get(program(placed, *self._placed(key))))
            watch.check()
        slopes = partial(watch.result(self._slopes), frozen.parameters, frozen.frame)
        peak = self._highest(slopes, walkers.astype(frozen.parameters.dtype))
        report = summarize(done, frozen, self.problem, None if peak is None else np.exp(2 * peak - frozen.log_norm))
        report.diagnostics["evaluation_samples"] = self.samples
        return report

    def _highest(self, slopes: Callable[[np.ndarray], Any], walkers: np.ndarray) -> float | None:
        """The largest log ψ, by ascent from the best walkers; None if it lies far above all of them.

        In high dimensions no walker comes near the peak, so the network was never trained there.
        """
        walkers = np.resize(walkers, (_PEAK_STARTS, walkers.shape[1]))
        heights, widths = np.asarray(slopes(walkers)[0]), walkers.std(axis=0) + 1e-30

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            point = (scaled * widths).astype(walkers.dtype)
            if not self._domain.contains(point):
                return 1e3 - heights.max(), np.zeros_like(point)
            values, gradients = map(np.asarray, slopes(np.broadcast_to(point, walkers.shape)))
            return -float(values[0]), -gradients[0].astype(float) * widths

        starts = walkers[np.argsort(heights)[-4:]] / widths
        best = max(
            -minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxfun": 40}).fun for start in starts
        )
        return float(best) if best - heights.max() < 1 else None


def measure_stored(
    network: Network, problem: Problem, samples: int, seed: int, mesh: Any, earlier: dict[str, Any]
) -> Report:
    """The diagnostics of the training are taken from the `earlier` ones."""
    frozen = freeze(network.frame, network.snapshot, Hamiltonian.of(problem, network.settings.scales))
    evaluator = Evaluator(problem, network.wavefunction, samples, mesh, frozen)
    report = evaluator.measure(frozen, np.asarray(network.snapshot.chains.walkers), seed, Watch(StopRequest()), [])
    report.diagnostics = earlier | report.diagnostics
    return judge(report, problem, network.settings)

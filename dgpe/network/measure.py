"""Carrying out an evaluation: its replicates, the search for the peak, and `dgpe evaluate`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.model.report import Report
from dgpe.network.ansatz.derivatives import with_gradient
from dgpe.network.ansatz.modules import Frame
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.evaluation import REPLICATES, Frozen, Sums, replicate_program, summarize
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.state import Snapshot, place
from dgpe.network.stored import read_network
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import make_mesh, numerics
from dgpe.parallel.ranks import is_leader, on_all, on_leader
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress
from dgpe.runs.verdict import conclude
from dgpe.store.directory import Damaged, RunDirectory, read_record, write_record
from dgpe.store.manifest import Request
from dgpe.store.result import Result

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


def save_replicates(path: Path, label: str, done: list[Sums]) -> None:
    write_record(path, {"label": label, "replicates": [[np.asarray(part).tolist() for part in sums] for sums in done]})


def load_replicates(path: Path, label: str) -> list[Sums]:
    """The replicates that a paused evaluation with the same label has finished."""
    try:
        record = read_record(path)
    except Damaged:
        return []
    return [Sums(*map(np.array, parts)) for parts in record["replicates"]] if record["label"] == label else []


def evaluate(path: Path, samples: int | None, seed: int | None, run_code: bool, progress: Progress) -> Result:
    """Measure a run's stored state again. The run's result is replaced if this one has more samples."""
    with RunDirectory(path) as directory, numerics():

        def read() -> Any:
            request = Request.stored_in(directory, run_code)
            return request, read_network(directory, progress.warn)

        request, network = on_all(read, lambda pair: {"step": pair[1].step, "samples": samples, "seed": seed})
        config, problem = request.config, request.problem
        stored = on_leader(lambda: _stored_result(directory, network.step))
        frozen = freeze(network.frame, network.snapshot, Hamiltonian.of(problem, config.scales))
        evaluator = Evaluator(
            problem, network.wavefunction, samples or 4 * config.evaluation.samples, make_mesh(), frozen
        )
        progress.say(f"Evaluating step {network.step} on {evaluator.samples} points.")
        seed = config.run.seed + 1 if seed is None else seed
        report = evaluator.measure(frozen, network.snapshot.chains.walkers, seed, Watch(StopRequest()), [])
        earlier = stored.report.diagnostics
        report.diagnostics = earlier | report.diagnostics
        result = replace(stored, warnings=[])
        conclude(result, report, problem, config, config.scales.energy)
        if is_leader() and evaluator.samples > earlier.get("evaluation_samples", 0):
            _replace_result(directory, result, progress)
        return result


def _stored_result(directory: RunDirectory, step: int) -> Result:
    result = Result.read(directory.result) if directory.result.exists() else None
    if result and result.status == "diverged":
        raise InputError(f"{directory.path} has no state to evaluate: {result.reason}.")
    if result and result.steps == step:
        return result
    return Result("interrupted", "training has not finished", step, 0.0)


def _replace_result(directory: RunDirectory, result: Result, progress: Progress) -> None:
    try:
        directory.lock()
    except InputError as error:
        progress.warn(f"The result was not stored. {error}")
    else:
        result.write(directory.result)

"""Measuring a network in training: on as many samples as its request calls for, and with the checks of its chains."""

from functools import partial
from typing import Any

import numpy as np

from dgpe.model.problem import Problem
from dgpe.model.report import Report, allowed_error
from dgpe.network.effort import Budget, next_samples
from dgpe.network.estimators.mixing import chain_diagnostics, weight_diagnostics
from dgpe.network.evaluator import Evaluator
from dgpe.network.measure import report_of
from dgpe.network.referee import Referee
from dgpe.network.settings import Settings
from dgpe.network.state import State, gather
from dgpe.network.stored import Network
from dgpe.network.trainer import Trainer
from dgpe.parallel.ranks import on_leader
from dgpe.parallel.watch import Watch
from dgpe.progress import Progress

_MIXING_STEPS, _TRACED_WALKERS = 20, 1024


class Examiner:
    def __init__(self, problem: Problem, settings: Settings, mesh: Any, progress: Progress) -> None:
        self.problem, self.settings, self.mesh, self.progress = problem, settings, mesh, progress
        self.referee = Referee(problem, settings.accuracy)
        self._evaluators: dict[Any, Evaluator] = {}

    def evaluator(self, network: Network) -> Evaluator:
        """The first call for a form and a precision begins the compilation."""
        kind = network.wavefunction.form, network.snapshot.parameters.dtype
        if kind not in self._evaluators:
            self._evaluators = {kind: Evaluator(self.problem, network, self.settings.evaluation.samples, self.mesh)}
        return self._evaluators[kind]

    def budget(self, report: Report, accuracy: float) -> Budget:
        return Budget.of(report, allowed_error(accuracy, report.estimates["energy"].value, self.settings.scales.energy))

    def report(self, network: Network, step: int, most: int, watch: Watch, stored: dict[str, Any]) -> Report:
        """On up to `most` times the samples of the settings. A pause leaves what is done in `stored`."""
        first, accuracy = self.settings.evaluation.samples, self.settings.accuracy
        samples: Any = stored["samples"] if stored.get("job") == [step, first, accuracy] else first
        while samples:
            self.progress.say(f"Evaluating on {samples} points.")
            stored.update(job=[step, first, accuracy], samples=samples)
            summary = self.evaluator(network).summary(network, samples, self.settings.seed, watch, stored)
            report = on_leader(partial(report_of, summary, network, self.problem, self.referee, samples))
            on_grids = self.problem.dimension <= 3
            samples = accuracy and next_samples(self.budget(report, accuracy), samples, most * first, on_grids)
        return report


def sampler_diagnostics(trainer: Trainer, state: State, watch: Watch) -> dict[str, float]:
    """From further rounds of sampling at the last sound parameters, whose outcome is discarded."""
    state, stepper, trace = state._replace(current=state.last_sound), trainer.stepper, []
    for _ in range(_MIXING_STEPS):
        state, sample = trainer.sample(state)
        trace.append(gather(state.current.chains.walkers)[: min(_TRACED_WALKERS, stepper.layout.count)].copy())
        watch.check()
    found = chain_diagnostics(np.array(trace))
    if stepper.normalization.method == "adis":
        found |= weight_diagnostics(gather(sample.rule_weights)[: stepper.rule_layout.count])
    return found

"""Measuring a network in training: on as many samples as its request calls for, and with the checks of its chains."""

from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from dgpe.engine import PartialEvaluation
from dgpe.model.problem import Problem
from dgpe.model.results.report import Report, allowed_error
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.evaluation.diffusion import can_diffuse
from dgpe.network.evaluation.evaluator import Evaluator, uses_chains
from dgpe.network.evaluation.mixing import chain_diagnostics, weight_diagnostics
from dgpe.network.evaluation.reference import Reference
from dgpe.network.evaluation.report import completed, report_of
from dgpe.network.settings import Settings
from dgpe.network.stored import Network
from dgpe.network.training.accuracy import ErrorBudget, next_samples, wants_margin
from dgpe.network.training.state import State, gather
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.process.watch import Watch
from dgpe.parallel.ranks import on_leader
from dgpe.progress import Progress

_MIXING_STEPS = 20
_TRACED_WALKERS = 1024
_MOST_FOR_A_MARGIN = 4  # a factor on evaluation.samples
_MOST_FOR_OBSERVABLES = 16  # likewise
_OBSERVABLES_SHARE = 0.1  # of the goal's root, since an observable feels an error of ψ in first order
_USUAL_GOAL = 1e-5
_NOISY_SHARE = 0.4


def needs_walkers_to_prepare(problem: Problem, structure: AnsatzStructure) -> bool:
    """Tell whether the nodes of a level decide between a rule and Markov chains. The first block shows them."""
    return bool(structure.factors and structure.graph) and problem.is_linear and not problem.bosons


class AdaptiveEvaluation:
    """Measures a network on more and more samples, until the bar meets the run's goal or more would not help."""

    def __init__(
        self, problem: Problem, settings: Settings, mesh: Mesh, progress: Progress, reference: Reference
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.mesh = mesh
        self.progress = progress
        self.reference = reference
        self._evaluators: dict[Any, Evaluator] = {}
        self._last: dict[tuple[int, int], Report] = {}  # by the step and the samples

    def evaluator(self, network: Network, with_chains: bool) -> Evaluator:
        """Return the evaluator for a network. The first call for a structure and a precision begins the compilation."""
        kind = network.wavefunction.structure, network.snapshot.parameters.dtype, with_chains
        if kind not in self._evaluators:
            samples = self.settings.evaluation.samples
            with_response = not self.reference.is_sure
            self._evaluators = {kind: Evaluator(self.problem, network, samples, self.mesh, with_response, with_chains)}
        return self._evaluators[kind]

    def prepare(self, network: Network) -> None:
        """Begin to compile what the trained network is likely to need. Gaussians fit no cloud that fills a torus."""
        problem = self.problem
        has_graph = network.wavefunction.structure.graph is not None
        fills_torus = has_graph and problem.is_linear and bool(problem.domain.periodic.any())
        has_nodes = needs_walkers_to_prepare(problem, network.wavefunction.structure) and uses_chains(network, problem)
        evaluator = self.evaluator(network, fills_torus or has_nodes or problem.bosons is not None)
        if (has_graph or problem.level is not None) and can_diffuse(network, problem):
            evaluator.diffusion(network)
        if problem.bosons:
            evaluator.orbitals(network)
        on_leader(self.reference.prepare)

    def budget(self, report: Report, accuracy: float) -> ErrorBudget:
        """Compare a report's bar on the energy with the one that an accuracy allows."""
        return ErrorBudget.of(
            report, allowed_error(accuracy, report.estimates["energy"].value, self.settings.scales.energy)
        )

    def report(
        self, network: Network, step: int, most: int, watch: Watch, stored: PartialEvaluation, is_result: bool = False
    ) -> Report:
        """Measure on up to `most` times the samples of the settings. A pause leaves what is done in `stored`.

        If this `is_result`, the user's observables may call for more.
        """
        first = self.settings.evaluation.samples
        evaluator = self.evaluator(network, uses_chains(network, self.problem))
        accuracy = self.settings.goal
        samples: Any = stored["samples"] if stored.get("job") == [step, first, accuracy] else first
        while samples:
            stored.update(job=[step, first, accuracy], samples=samples)
            if (step, samples) not in self._last:
                self.progress.say(f"Evaluating on {samples} points.")
                summary = evaluator.summary(network, samples, self.settings.seed, watch, stored)
                report = on_leader(
                    partial(report_of, summary, network, self.problem, self.reference, samples, evaluator.uses_chains)
                )
                self._last = {(step, samples): report}
            report = self._last[step, samples]
            is_noisy = is_result and samples < _MOST_FOR_OBSERVABLES * first and self._has_noisy_observable(report)
            samples = self._next_samples(report, samples, most * first) or (4 * samples if is_noisy else None)
        return completed(report, evaluator, network, self.reference, watch) if is_result else report

    def _has_noisy_observable(self, report: Report) -> bool:
        """Tell whether the sampling is most of any one's bar, and beyond what goes with the goal for the energy."""
        tolerance = _OBSERVABLES_SHARE * (self.settings.goal or _USUAL_GOAL) ** 0.5
        return any(
            noise["sampling_error"] > max(tolerance * noise["rms"], _NOISY_SHARE * report.observables[name].error)
            for name, noise in report.diagnostics.get("observables", {}).items()
        )

    def _next_samples(self, report: Report, samples: int, most: int) -> int | None:
        if not self.settings.goal:
            return None
        budget = self.budget(report, self.settings.goal)
        on_grids = self.settings.has_grid
        is_cheap = 4 * samples <= min(most, _MOST_FOR_A_MARGIN * self.settings.evaluation.samples)
        if self.settings.accuracy and not on_grids and is_cheap and wants_margin(budget):
            return 4 * samples
        return next_samples(budget, samples, most, on_grids, report.diagnostics.get("sampler") == "chains")


def sampler_diagnostics(trainer: Trainer, state: State, watch: Watch) -> dict[str, float]:
    """Check the chains and the importance weights, on further rounds of sampling whose outcome is discarded."""
    state = state._replace(current=state.last_sound)
    steps = trainer.steps
    trace = []
    for _ in range(_MIXING_STEPS):
        state, sample = trainer.sample(state)
        trace.append(gather(state.current.chains.walkers)[: min(_TRACED_WALKERS, steps.layout.count)].copy())
        watch.check()
    places = np.array(trace)
    if (graph := steps.structure.graph) and graph.is_of_atoms:  # which of identical atoms is where does not matter
        places = np.sort(places[..., np.array(graph.axes)], axis=2).reshape(places.shape)
    diagnostics = chain_diagnostics(places)
    if steps.normalization.method == "adis":
        diagnostics |= weight_diagnostics(gather(sample.rule_weights)[: steps.rule_layout.count])
    return diagnostics

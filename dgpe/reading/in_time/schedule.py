"""From `[problem]` and `[evolution.changes]` to a checked schedule."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dgpe.config.schema import EvolutionSettings, ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import Node, evaluate, substituted, with_parameters
from dgpe.formulas.user_functions import black_boxes
from dgpe.formulas.varying import Varying
from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.family import Family, Parameters
from dgpe.model.problem import Problem
from dgpe.model.schedule import Schedule
from dgpe.model.terms.base import Term
from dgpe.reading.checks import check_terms
from dgpe.reading.family import Variants
from dgpe.reading.in_time.changes import KEY, Changes, Control, Setting
from dgpe.reading.in_time.dissipation import NEEDS_DAMPING, DissipationReader
from dgpe.reading.in_time.kernels import KernelInTime, KernelProbe
from dgpe.reading.in_time.smooth_pieces import check_finite, smooth_pieces
from dgpe.units.quantities import angular_frequency

_CHECKED_TIMES = 9  # at which the whole problem is read and checked, besides both ends
_RESERVOIR_TIMES = 1025  # at which the signs of the damping and the temperature are checked
_ROUND_OFF = 1e-12
_PLACES = 64  # at which a Python function is watched
_REFERENCE = 0.618  # of the duration: the time whose numbers the family's problem has


class _Timeline:
    """Reads the problem at single times."""

    def __init__(self, settings: ProblemSettings, first: Problem, section: EvolutionSettings, folder: Path) -> None:
        self.changes = Changes.read(settings, section.changes, first.units)
        inside = first.domain if section.absorb else None
        moving = replace(first, constraints=Constraints.of_norm(first.components), inside=inside)
        self.variants = Variants(moving, folder, DissipationReader(section, self.changes, first.domain))

    @contextmanager
    def explaining(self, time: float) -> Iterator[None]:
        """Say of an error that it comes from the changes, and when."""
        try:
            yield
        except InputError as error:
            cause = str(error)
            if cause.startswith("evolution."):
                raise
            if "should be a number with its unit" in cause:
                cause += ' Write a formula for it as { formula = "100 - t", unit = "a0" }.'
            raise InputError(f"With [{KEY}], at t = {time / self.changes.units.time:.4g}: {cause}") from None

    def problem(self, time: float) -> Problem:
        with self.explaining(time):
            return self.variants.problem(self.changes.settings_at(time))

    def check(self, time: float) -> Problem:
        problem = self.problem(time)
        with self.explaining(time):
            check_terms(problem)
        return problem

    def family(self, time: float) -> Family:
        with self.explaining(time):
            return self.variants.family(self.changes.settings_at(time), self.changes.parameters)

    def term(self, name: str, time: float) -> Term:
        """Return a term of the family, which has the same form at all times."""
        return next(term for term in self.family(time).problem.terms if term.name == name)


def read_schedule(
    settings: ProblemSettings,
    first: Problem,
    section: EvolutionSettings,
    duration: float,
    folder: Path,
    probe: KernelProbe,
) -> Schedule:
    """Check the changes at all times up to the `duration`. The box and the units stay those of the `first` problem."""
    timeline = _Timeline(settings, first, section, folder)
    changes = timeline.changes
    check_finite(list(changes.parameters.values()), duration, first.units.time)
    _check_atoms(timeline.check(_REFERENCE * duration), first)
    family = timeline.family(_REFERENCE * duration)
    edges = smooth_pieces(_signals(family, changes), changes.knots, duration, first.units.time)
    middles = (edges[:-1] + edges[1:]) / 2
    thirds = np.concatenate([(2 * edges[:-1] + middles) / 3, middles, (2 * edges[1:] + middles) / 3])
    for time in np.unique([0, *np.quantile(thirds, np.linspace(0, 1, _CHECKED_TIMES), method="nearest"), duration]):
        timeline.check(time)
    _check_reservoir(family, changes, np.union1d(thirds, np.linspace(0, duration, _RESERVOIR_TIMES)))

    kernels = [KernelInTime(name, partial(timeline.term, name), probe, edges) for name in family.varying_kernels]
    for name, kernel in zip(family.varying_kernels, kernels):
        family = family.with_kernel(name, kernel.terms, kernel.weights)

    def parameters(at: np.ndarray) -> Parameters:
        return changes.parameters_at(at) | {name: one for kernel in kernels for name, one in kernel.at(at).items()}

    warnings = (*changes.warnings, *_about_tight_axes(changes, first, section.changes, duration))
    constants: dict = first.units.constants(changes.constants)
    constants |= {name: Varying.parameter(f"constants.{name}", 0.0) for name in changes.varying_constants}
    return Schedule(duration, family, parameters, changes.trees, timeline.problem, edges[1:], warnings, constants)


def _signals(family: Family, changes: Changes) -> list[Control]:
    """List the functions of time that the steps must follow. A constant matters only as the formulas use it."""
    controls = changes.parameters if family.varying_kernels else changes.controls
    parts = (Control(f"A formula of [{KEY}]", with_parameters(part, changes.trees)) for part in family.parts)
    clock = [("axis", family.problem.dimension)]
    in_time = {name: substituted(tree, clock) for name, tree in changes.trees.items()}
    trees = (with_parameters(one.tree, in_time) for one in family.potentials if black_boxes(one.tree))
    functions = (Control(f"{KEY}.potential", _at_fixed_places(tree, family.problem.domain)) for tree in trees)
    return [*controls.values(), *parts, *functions]


def _at_fixed_places(tree: Node, domain: Domain) -> Node:
    """Of a Python function only values are known. Their sum over some places changes whenever it does."""
    random = np.random.default_rng(0)
    offsets = (random.random((_PLACES, domain.dimension)) - 0.5) * 0.5 ** random.integers(5, size=(_PLACES, 1))
    places = domain.middle + domain.lengths * offsets
    return (lambda xp, times: evaluate(tree, xp, [*places.T, times[..., None]]).sum(axis=-1), ("axis", 0))


def _check_reservoir(family: Family, changes: Changes, times: np.ndarray) -> None:
    reservoir = family.reservoir_in(family.row(np, changes.parameters_at(times)))
    given = {"damping": reservoir.damping, "noise.temperature": reservoir.temperature} if reservoir else {}
    for name, values in given.items():
        if not np.isfinite(values).all():
            raise InputError(f"evolution.{name} must be finite at all times. Look for a division by zero in it.")
        for time in times[np.broadcast_to(values, times.shape) < -_ROUND_OFF * np.abs(values).max()][:1]:
            when = f" at t = {time / changes.units.time:.4g}" if np.ptp(values) else ""
            advice = " For a gain, give a negative evolution.loss." if name == "damping" else ""
            raise InputError(f"evolution.{name} is negative{when}. It must be 0 or more.{advice}")
    if reservoir and reservoir.temperature.any() and not reservoir.damping.any():
        raise InputError(NEEDS_DAMPING)


def _check_atoms(later: Problem, first: Problem) -> None:
    now, at_first = (one.laboratory.shares if one.laboratory else None for one in (later, first))
    if now is not None and (at_first is None or not np.allclose(now, at_first)):
        raise InputError(f"{KEY}.atoms: the populations follow from the motion. Change only the number of all.")


def _about_tight_axes(changes: Changes, first: Problem, given: Mapping[str, Setting], duration: float) -> list[str]:
    settings = changes.settings_at(duration)
    frequencies = np.atleast_2d(settings.trap_frequencies or [])[:, settings.dimension :]
    is_changed = "trap_frequencies" in given and first.laboratory is not None and first.laboratory.frozen.any()
    if is_changed and any(angular_frequency(text, KEY) == 0 for text in frequencies.flat):
        return [f"{KEY}.trap_frequencies: the tight axes stay frozen as they were. To release them, use dimension = 3."]
    return []

"""Measuring a user's observable on a stored state. That needs neither the potential nor the run's devices."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.grid.discretisation.axis import good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.measuring.observer import Aim, FieldOnGrid, Observer
from dgpe.grid.measuring.rules import PlacedGrid
from dgpe.model.constraints import Constraints
from dgpe.model.problem import Problem
from dgpe.model.results.estimate import Estimate
from dgpe.model.results.user_observables import (
    Mean,
    UserObservable,
    is_initial_overlap,
    is_of_positions,
    uncertainty_warnings,
)
from dgpe.reading.build import assemble, term_inputs
from dgpe.reading.files.given import with_state_files
from dgpe.reading.in_time.changes import Changes
from dgpe.reading.observables import ObservableReader
from dgpe.runs.results.states import StoredState, weighted_samples
from dgpe.store.manifest import EVOLUTION_KIND, Manifest, open_box, stored_domain
from dgpe.store.scratch import Scratch

# An observable as a value under `[observables]` has it.
Given = str | float | Mapping[str, Any] | Callable[..., Any]

_NAME = "expect"
_ERROR_OVER_STATE_ERROR = 1.5
_INTEGRALS_SHARE = 0.1  # of the state's error
_INTEGRALS_ERRORS = (1e-9, 1e-5)  # the least and the most that are aimed for
_SAMPLES = 2**18


class Expectations(NamedTuple):
    """Measures the states of one run."""

    manifest: Manifest
    read_first_frame: Callable[[], GridState] | None  # if it has frames

    def observables(self, given: Sequence[Given], time: float = 0.0) -> tuple[Problem, list[UserObservable]]:
        """Read some at a time, in the user's unit. The problem that is returned has no terms and no potential."""
        settings = self.manifest["settings"]
        named = {f"{_NAME}_{number}" if len(given) > 1 else _NAME: one for number, one in enumerate(given)}
        config = Config(problem=settings["problem"], observables=named)
        inputs = term_inputs(config.problem)
        box = stored_domain(self.manifest)
        problem = assemble(inputs, box, [], (), Constraints.of_norm(len(inputs.masses)))
        problem = replace(problem, limits=None if config.problem.domain else box, inside=open_box(self.manifest))
        constants = None
        if self.manifest["kind"] == EVOLUTION_KIND:
            changes = Changes.read(config.problem, settings["evolution"]["changes"], inputs.units)
            constants = inputs.units.constants(changes.constants_at(time * inputs.units.time))
        scratch = Scratch()
        section = with_state_files(config, problem, lambda: scratch.path).observables or {}
        reader = ObservableReader(problem, config.problem.constants, Path.cwd(), constants)
        return problem, [reader.read(name, one, name) for name, one in section.items()]

    def on_grid(self, given: Sequence[Given], state: GridState, error: float, time: float = 0.0) -> list[Estimate]:
        """Measure a state that has this relative error."""
        problem, observables = self.observables(given, time)
        initial = self._initial() if any(map(is_initial_overlap, observables)) else None
        aim = Aim(float(np.clip(np.nan_to_num(_INTEGRALS_SHARE * error, nan=1), *_INTEGRALS_ERRORS)))
        field = FieldOnGrid(Space(state.basis), state.values)
        readings = Observer(problem, initial).read(observables, field, aim, PlacedGrid(state.basis, state.phases))
        estimates = []
        for observable, reading in zip(observables, readings):
            for text in uncertainty_warnings(observable, reading):
                warnings.warn(text.removeprefix("observables."), stacklevel=4)
            bar = reading.error + _ERROR_OVER_STATE_ERROR * error * reading.size
            estimates.append(observable.estimates(reading.value, bar)[observable.name])
        return estimates

    def function_of_states(self, given: Sequence[Given], time: float) -> Callable[[GridState], np.ndarray]:
        """Return what measures one state after another on the same grid, without error bars."""
        problem, observables = self.observables(given, time)
        if any(map(is_initial_overlap, observables)):
            raise InputError(f"{_NAME}: for an ensemble, list an overlap with the initial state under [observables].")
        observer = Observer(problem)

        def values(state: GridState) -> np.ndarray:
            aim = Aim(_INTEGRALS_ERRORS[1], meshes=1 if observer.rungs else 3)
            readings = observer.read(observables, FieldOnGrid(Space(state.basis), state.values), aim)
            return np.array([one.estimates(read.value, 0)[one.name].value for one, read in zip(observables, readings)])

        return values

    def _initial(self) -> FieldOnGrid:
        if self.read_first_frame is None:
            raise InputError(f"{_NAME}: the initial state is a motion's first frame, and this has none. Give another.")
        first = self.read_first_frame()
        if first.phases is None:
            return FieldOnGrid(Space(first.basis), first.values)
        box = first.domain
        basis = Basis(box, map(good_size, box.lengths / first.spacings, box.periodic))
        return FieldOnGrid(Space(basis), first.on_mesh([axis.points for axis in basis.axes]))

    def means(self, given: Sequence[Given]) -> list[Mean]:
        """Read some that a network can measure."""
        observables = self.observables(given)[1]
        if not all(map(is_of_positions, observables)):
            raise InputError(f"{_NAME}: the network has no wavenumbers and no overlaps. Use dgpe.refine(solution).")
        return [one for one in observables if isinstance(one, Mean)]


def by_samples(means: Sequence[Mean], state: StoredState, error: float) -> list[Estimate]:
    """Measure any state that has this relative error."""
    points, psi, weights = weighted_samples(state, _SAMPLES)
    densities = np.abs(psi) ** 2
    spinor = psi / (densities.sum(axis=0) ** 0.5 + 1e-300)
    estimates = []
    for mean in means:
        with np.errstate(all="ignore"):
            factors = [factor.at(np, list(points.T)) for factor in mean.factors]
        values = np.ravel(mean.integrand.weight(np, densities, factors) if mean.has_densities else factors[0])
        values = np.where(weights > 0, values, 0)
        size = mean.integrand.matrix_norm * (weights @ values**2) ** 0.5
        if mean.integrand.matrix:
            values = values * mean.integrand.form(spinor)[0]
        value = float(weights @ values)
        estimates.append(Estimate(value, math.hypot(np.linalg.norm(weights * (values - value)), error * size)))
    return estimates

"""The network's first state: untrained, taken from another run, or fitted to a guess."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgpe.config.schema import Scales
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.network.ansatz.form import Form, in_precision
from dgpe.network.ansatz.wavefunction import wavefunction_of
from dgpe.network.effort import Effort
from dgpe.network.fit import matched
from dgpe.network.memory import check_memory
from dgpe.network.optimize.control import MAX_FAILURES
from dgpe.network.pattern import has_free_phase, needs_pattern
from dgpe.network.phases import find_cores, find_waves
from dgpe.network.settings import Settings
from dgpe.network.state import (
    Snapshot,
    State,
    as_arrays,
    initial_state,
    into_box,
    stored_wavefunction,
    unknown_norm,
)
from dgpe.network.stored import Network
from dgpe.network.survey.pairs import Pairs, find_pairs


def form_of(problem: Problem, width: int, pairs: Pairs) -> Form:
    """Without vortex cores, unless the winding prescribes one."""
    wound = bool(problem.constraints.winding)
    symmetry = (problem.components, problem.constraints.odd, has_free_phase(problem), (0,) * wound, int(wound))
    return Form(width, *symmetry, len(pairs.differences), *pairs.distances.shape[:2])


def can_take_over(source: Network, problem: Problem) -> bool:
    """Whether its network suits the problem as it is. Otherwise it serves as a guess."""
    form = source.wavefunction.form
    if source.domain.dimension != problem.dimension:
        return True  # and is refused
    return not needs_pattern(problem) and form == form_of(
        problem, form.width, find_pairs(problem, source.settings.scales)
    )


def first_arrays(
    settings: Settings, problem: Problem, devices: int, source: Network | None, guess: Guess | None
) -> dict[str, np.ndarray]:
    scales, pairs = settings.scales, find_pairs(problem, settings.scales)
    form = form_of(problem, source.wavefunction.form.width if source else settings.ansatz.width, pairs)
    known: dict[str, Any] = pairs._asdict()
    if winding := problem.constraints.winding:
        known["cores"] = np.tile([-scales.center[0], -scales.center[1], winding], (form.components, 1, 1, 1))
    elif guess and form.free_phase:
        planes = problem.turning_planes
        if planes and (cores := find_cores(guess, problem.domain, scales, planes, form.odd)).size:
            form, known["cores"] = replace(form, planes=planes, cores=cores.shape[2]), cores
        if problem.drift_wavenumber:
            known["currents"] = np.outer(
                find_waves(guess, problem.domain, scales, form.odd)[0], np.eye(problem.dimension)[0]
            )
    wavefunction = wavefunction_of(settings.ansatz, problem.domain, form)
    check_memory(settings, wavefunction, devices)
    state = initial_state(settings, wavefunction, problem.domain)
    state = _taken_over(state, source, settings) if source else state
    frame, snapshot = state.frame._replace(**in_precision(known, settings.precision)), state.current
    if guess:
        # The first walkers are spread more widely than the guess.
        arguments = (
            snapshot.parameters,
            snapshot.chains.walkers,
            lambda x: guess(problem.domain.wrap(x + scales.center)),
        )
        frame, parameters = matched(wavefunction, frame, *arguments)
        snapshot = snapshot._replace(parameters=parameters)
    return as_arrays(state._replace(frame=frame, current=snapshot, last_sound=snapshot), form, problem.constraints)


def resumed_arrays(settings: Settings, domain: Domain, devices: int, arrays: dict[str, Any]) -> dict[str, Any]:
    """A run that has diverged gets a new chance."""
    check_memory(
        Effort.read(arrays, settings).applied(settings), stored_wavefunction(arrays, settings, domain), devices
    )
    return arrays | ({"control-failures": np.float64(0)} if arrays["control-failures"] >= MAX_FAILURES else {})


def _taken_over(state: State, source: Network, settings: Settings) -> State:
    frame, parameters, chains = in_precision((source.frame, *source.snapshot[:2]), settings.precision)
    walkers = into_box(chains.walkers, state.frame.box, np.random.default_rng(settings.seed))
    snapshot = Snapshot(parameters, chains._replace(walkers=walkers), unknown_norm(source.snapshot.norm.log_value))
    return state._replace(frame=frame._replace(box=state.frame.box), current=snapshot, last_sound=snapshot)


def inherited(source: Network, domain: Domain) -> dict[str, dict[str, Any]]:
    """The config keys that the source's network depends on."""
    settings, periods = source.settings, source.domain.lengths[source.domain.periodic]
    if not np.array_equal(domain.periodic, source.domain.periodic) or not np.allclose(
        domain.lengths[domain.periodic], periods
    ):
        raise InputError("run.start_from: that run has another dimension, boundary or period. Start without it.")
    return {
        "ansatz": settings.ansatz.model_dump(),
        "scales": settings.scales.model_dump(include={"center", "covariance", "wavevectors"}),
        "normalization": {"components": settings.normalization.components},
    }


def check_scales(scales: Scales, problem: Problem) -> None:
    d, given = problem.dimension, scales.model_fields_set
    if "center" in given and (len(scales.center) != d or not problem.domain.contains(np.array(scales.center))):
        raise InputError(f"scales.center must be a point of {d} coordinates inside problem.domain.")
    if "center" in given and any(scales.center[axis] for axis in problem.constraints.odd):
        raise InputError("scales.center must be 0 along the axes of problem.odd.")
    if any(len(row) != d for row in scales.wavevectors):
        raise InputError(f"scales.wavevectors must be a list of vectors with {d} entries each.")
    if "covariance" in given:
        square = [len(row) for row in scales.covariance] == [d] * d
        if not square or np.linalg.eigvalsh(scales.covariance).min() <= 0:
            raise InputError(f"scales.covariance must be a positive definite {d} × {d} matrix.")

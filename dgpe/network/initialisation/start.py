"""The network's first state: untrained, taken from another run, or fitted to a guess."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from dgpe.config.schema import AnsatzSettings, Scales
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.guess import Guess
from dgpe.model.problem import Problem
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.structure import AnsatzStructure, in_precision
from dgpe.network.initialisation.fit import matched
from dgpe.network.initialisation.phases import find_cores, find_waves
from dgpe.network.initialisation.pursuit.learned import Learned, learn
from dgpe.network.initialisation.survey.bosons import survey_bosons
from dgpe.network.initialisation.survey.graphs import find_graph, is_sum_over_nodes
from dgpe.network.initialisation.survey.pairs import Pairs, find_pairs, is_pair_potential
from dgpe.network.initialisation.survey.scales import Survey, survey
from dgpe.network.records import as_arrays, stored_wavefunction
from dgpe.network.settings import Settings
from dgpe.network.stored import Network
from dgpe.network.training.accuracy import AccuracyController
from dgpe.network.training.control import MAX_FAILURES
from dgpe.network.training.memory import check_memory
from dgpe.network.training.state import Snapshot, State, initial_state, into_box, unknown_norm
from dgpe.parallel.devices.hardware import Hardware

_MOST_CHANGE_OF_LENGTH = 2  # as a factor, with which the functions of a pair still serve
GRAPH_KEYS = {"kind", "width", "depth", "module"}  # those under [ansatz] that a graph network has


def has_free_phase(problem: Problem) -> bool:
    """Tell whether ψ is complex, with a phase that no winding prescribes."""
    return problem.is_complex and problem.constraints.winding is None


def needs_pattern(problem: Problem) -> bool:
    """Tell whether the state could have several patterns, between which descent does not move."""
    return not problem.is_convex and (problem.components > 1 or has_free_phase(problem))


def structure_of(problem: Problem, width: int, pairs: Pairs) -> AnsatzStructure:
    """Return the ansatz that a problem calls for. It has no vortex cores, unless a winding prescribes one."""
    is_wound = bool(problem.constraints.winding)
    return AnsatzStructure(
        width,
        problem.components,
        problem.constraints.odd,
        has_free_phase(problem),
        planes=(0,) if is_wound else (),
        cores=1 if is_wound else 0,
        differences=len(pairs.differences),
        distances=len(pairs.distances),
        distance_axes=pairs.distances.shape[1],
    )


def survey_of(problem: Problem) -> Survey:
    """Find the size and the shape of the cloud."""
    return survey_bosons(problem.bosons) if problem.bosons else survey(problem)


def check_kind(settings: AnsatzSettings, problem: Problem) -> None:
    """Refuse a kind of ansatz that cannot hold the problem's state."""
    if problem.bosons and settings.kind == "dense":
        raise InputError("A dense network is not symmetric in the atoms of problem.particles. Leave out ansatz.kind.")
    if settings.kind == "graph" and (not problem.is_nodeless or problem.projection is not None):
        raise InputError(
            'ansatz.kind = "graph" holds one positive ψ: no mixture, phase, node or projection. Leave the key out.'
        )


def choose_kind(settings: AnsatzSettings, problem: Problem, surveyed: Survey) -> str:
    """Take the graph network where ψ is a sum over nodes: without a mean field, and with a V that couples pairs.

    The dense network's envelope solves a harmonic trap by itself, and its distances follow a singularity.
    """
    if problem.bosons:
        return "graph"
    is_plain = problem.is_nodeless and problem.projection is None and not problem.profiles
    if settings.module or problem.dimension <= 3 or surveyed.harmonic or not is_plain or not problem.is_linear:
        return "dense"
    scales = Scales(**surveyed.scales)
    if settings.model_fields_set - GRAPH_KEYS - {"pursuit"} or not is_sum_over_nodes(problem, scales):
        return "dense"
    if find_pairs(problem, scales).is_singular:
        return "dense"
    try:
        find_graph(problem, scales)
    except InputError:  # the pair potential diverges in a way that it cannot follow
        return "dense"
    return "graph"


def symmetrised(problem: Problem, surveyed: Survey) -> Survey:
    """Make the first cloud the same for all atoms, if V treats them alike. The best Gaussian may keep them in order."""
    if problem.bosons:
        return surveyed
    graph, constants = find_graph(problem, Scales(**surveyed.scales))
    if not graph.is_of_atoms:
        return surveyed
    axes = np.array(graph.axes)
    center = np.array(surveyed.scales["center"])
    variances = np.diag(surveyed.scales["covariance"]).copy()
    center[axes] += constants.origins
    variances[axes] = (variances[axes] + constants.origins**2).mean(axis=0)
    scales = surveyed.scales | {"center": center.tolist(), "covariance": np.diag(variances).tolist()}
    return surveyed._replace(scales=scales, several_wells=False)


def needs_pursuit(settings: AnsatzSettings, problem: Problem, surveyed: Survey) -> bool:
    """Tell whether the network needs the pursuit's help.

    The functions of the distances serve better for a pair potential, and at a singularity, which no smooth profile
    can follow.
    """
    is_wanted = settings.kind != "graph" and settings.pursuit is not False and not settings.module
    if not is_wanted or problem.dimension <= 3 or surveyed.harmonic:
        return False
    scales = Scales(**surveyed.scales)
    pairs = find_pairs(problem, scales)
    return not pairs.is_singular and not is_pair_potential(problem, scales, pairs)


def with_pursuit(problem: Problem, surveyed: Survey, mesh: Mesh, wants_state: bool) -> tuple[Survey, Learned]:
    """Run the pursuit, and let it better the survey."""
    learned = learn(problem, Scales(**surveyed.scales), mesh, surveyed.several_wells, wants_state)
    better = surveyed.scales
    if learned.state:
        better = better | learned.state.scales | ({"wavevectors": []} if learned.is_close else {})
    return surveyed._replace(scales=better, needs_profiles=learned.needs_more), learned


def can_take_over(source: Network, problem: Problem) -> bool:
    """Tell whether another run's network suits the problem as it is. Otherwise it serves as a guess."""
    structure = source.wavefunction.structure
    if source.domain.dimension != problem.dimension:
        return True  # and is refused
    if structure.graph:
        assert source.constants.nodes
        graph, constants = find_graph(problem, source.settings.scales)
        new, old = constants.pair, source.constants.nodes.pair
        has_like_pairs = new.cusp * old.cusp >= 0 and abs(np.log(new.length / old.length)) < np.log(
            _MOST_CHANGE_OF_LENGTH
        )
        return problem.is_nodeless and graph == structure.graph and bool(has_like_pairs)
    needed = structure_of(problem, structure.width, find_pairs(problem, source.settings.scales))
    # These only help: the network keeps those that it has.
    needed = replace(needed, differences=structure.differences, ridges=structure.ridges, quadrics=structure.quadrics)
    needed = replace(needed, module=structure.module)
    return not needs_pattern(problem) and not problem.bosons and structure == needed


def first_arrays(
    settings: Settings,
    problem: Problem,
    hardware: Hardware,
    source: Network | None,
    guess: Guess | None,
    learned: Learned | None = None,
) -> dict[str, np.ndarray]:
    """Make the first checkpoint's arrays: from another run's network, a guess or the pursuit, or else untrained."""
    scales = settings.scales
    structure, features = (_on_graph if settings.ansatz.kind == "graph" else _dense)(settings, problem, source)
    if settings.ansatz.module and not source:
        structure = replace(structure, width=0, module=settings.ansatz.module)
        features["center"] = np.array(scales.center)
    if learned:
        learned = learned.around(np.array(scales.center))
        structure = replace(structure, ridges=len(learned.ridges), quadrics=len(learned.quadrics))
        features |= {"ridges": learned.ridges, "quadrics": learned.quadrics}
        if learned.state:
            features["wall_steepness"] = np.full(problem.dimension, learned.state.wall_steepness)
    if winding := problem.constraints.winding:
        features["cores"] = np.tile([-scales.center[0], -scales.center[1], winding], (structure.components, 1, 1, 1))
    elif guess and structure.free_phase:
        planes = problem.vortex_planes
        if planes and (cores := find_cores(guess, problem.domain, scales, planes, structure.odd)).size:
            structure = replace(structure, planes=planes, cores=cores.shape[2])
            features["cores"] = cores
        features["currents"] = np.zeros((structure.components, problem.dimension))
        for axis in np.flatnonzero(problem.current_axes).tolist():
            features["currents"][:, axis] = find_waves(guess, problem.domain, scales, axis, structure.odd)[0]
    wavefunction = wavefunction_of(settings.ansatz, problem.domain, structure)
    check_memory(settings, wavefunction, hardware)
    state = initial_state(settings, wavefunction, problem.domain)
    state = _taken_over(state, source, settings) if source else state
    constants = state.constants._replace(**in_precision(features, settings.precision))
    snapshot = state.current
    if learned and learned.state:
        snapshot = learned.started(snapshot, wavefunction, np.asarray(constants.whitening))
    if guess:
        # The first walkers are spread more widely than the guess.
        arguments = (
            np.asarray(snapshot.parameters),
            np.asarray(snapshot.chains.walkers),
            lambda x: guess(problem.domain.wrap(x + scales.center)),
        )
        constants, parameters = matched(wavefunction, constants, *arguments)
        snapshot = snapshot._replace(parameters=parameters)
    return as_arrays(
        state._replace(constants=constants, current=snapshot, last_sound=snapshot), structure, problem.constraints
    )


def _dense(settings: Settings, problem: Problem, source: Network | None) -> tuple[AnsatzStructure, dict[str, Any]]:
    """Return the structure of a dense network, and those of its constants that follow from the problem."""
    pairs = find_pairs(problem, settings.scales)
    structure = source.wavefunction.structure if source else structure_of(problem, settings.ansatz.width, pairs)
    features: dict[str, Any] = pairs._asdict()
    if len(pairs.differences) != structure.differences:
        del features["differences"]
    return structure, features


def _on_graph(settings: Settings, problem: Problem, source: Network | None) -> tuple[AnsatzStructure, dict[str, Any]]:
    """Do so for a graph network. One that is taken over keeps its descriptors, but needs this problem's cusp."""
    graph, constants = find_graph(problem, settings.scales)
    if source is None or source.constants.nodes is None:
        return AnsatzStructure(settings.ansatz.width, graph=graph), {"nodes": constants}
    pair = constants.pair
    kept = source.constants.nodes.pair
    kept = kept._replace(cusp=pair.cusp * kept.length / pair.length, power=pair.power, is_smooth=pair.is_smooth)
    return source.wavefunction.structure, {"nodes": source.constants.nodes._replace(pair=kept)}


def resumed_arrays(settings: Settings, domain: Domain, hardware: Hardware, arrays: dict[str, Any]) -> dict[str, Any]:
    """Check that a stored state fits on the devices. A run that has diverged gets a new chance."""
    check_memory(
        AccuracyController.read(arrays, settings).applied(settings),
        stored_wavefunction(arrays, settings, domain),
        hardware,
    )
    return arrays | ({"control-failures": np.float64(0)} if arrays["control-failures"] >= MAX_FAILURES else {})


def _taken_over(state: State, source: Network, settings: Settings) -> State:
    constants, parameters, chains = in_precision((source.constants, *source.snapshot[:2]), settings.precision)
    walkers = into_box(chains.walkers, state.constants.box, np.random.default_rng(settings.seed))
    snapshot = Snapshot(parameters, chains._replace(walkers=walkers), unknown_norm(source.snapshot.norm.log_value))
    return state._replace(constants=constants._replace(box=state.constants.box), current=snapshot, last_sound=snapshot)


def inherited(source: Network, domain: Domain) -> dict[str, dict[str, Any]]:
    """Return the config keys that the source's network depends on."""
    settings = source.settings
    periods = source.domain.lengths[source.domain.periodic]
    if not np.array_equal(domain.periodic, source.domain.periodic) or not np.allclose(
        domain.lengths[domain.periodic], periods
    ):
        raise InputError("run.start_from: that run has another dimension, boundary or period. Start without it.")
    return {
        "ansatz": settings.ansatz.model_dump(exclude_none=True) | {"kind": settings.ansatz.kind or "dense"},
        "scales": settings.scales.model_dump(include={"center", "covariance", "wavevectors"}),
        "normalization": {"components": settings.normalization.components},
    }


def check_scales(scales: Scales, problem: Problem) -> None:
    """Refuse values under `[scales]` that do not suit the problem."""
    d = problem.dimension
    given = scales.model_fields_set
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

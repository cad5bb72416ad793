"""What a run that began in an earlier format keeps from it, and what its user must be told about that."""

import numpy as np

from dgpe.errors import InputError
from dgpe.model.potential.smoothness import Roughness
from dgpe.model.problem import Problem
from dgpe.reading.build import build_problem
from dgpe.runs.identity.request import Request
from dgpe.store.manifest import GRID_KIND, NETWORK_KIND, Manifest, first_format
from dgpe.store.result import Result


def has_only_refine_settings(manifest: Manifest) -> bool:
    """Tell whether only `[refine]` counts among the stored settings: a grid of format 1 stored the network's too."""
    return manifest["kind"] == GRID_KIND and manifest["format"] == 1


def inherited_faults(request: Request, manifest: Manifest, finished: Result | None = None) -> list[str]:
    """Return a warning for each fault of an earlier version that still bears on this run, or on its result."""
    faults = []
    if finished and manifest["format"] == 3 and _may_lack_a_mode(finished, request.problem):
        faults.append("This result may have taken a lattice for a symmetry, and so lack a mode")
    if first_format(manifest) == 1:
        faults += _faults_of_the_first_engines(manifest, request.problem)
        if _box_ignored_the_potential(request):
            faults.append("This run took its box from the harmonic trap alone, and may cut the cloud")
    return [f"{fault}: an earlier version of dgpe began it. Solve afresh in another folder." for fault in faults]


def _may_lack_a_mode(result: Result, problem: Problem) -> bool:
    """Format 3 did not confirm its zero modes. Those of the phases are beyond doubt, and so are any in free space."""
    return result.report.facts.get("zero_modes", 0) > problem.components and not problem.flat_axes.all()


def _faults_of_the_first_engines(manifest: Manifest, problem: Problem) -> list[str]:
    faults = []
    was_never_resumed = manifest["format"] == 1
    if manifest["kind"] == NETWORK_KIND:
        if problem.dimension <= 32 and problem.roughness == Roughness.SINGULAR:
            faults.append("This run took its scales and its tolerance from a singularity of V")
        if was_never_resumed and not problem.is_convex:
            faults.append("This run may have kept the symmetry of its start, and be a saddle")
    elif was_never_resumed and (not problem.is_convex or problem.roughness):
        faults.append("This result was not checked for a saddle, nor for jumps or singularities of V")
    return faults


def _box_ignored_the_potential(request: Request) -> bool:
    """Tell whether the run has the box of its harmonic trap, where today's automatic box would be larger."""
    problem = request.problem
    settings = request.config.problem
    if not problem.laboratory or not settings.sources:
        return False
    if not np.allclose(problem.domain.upper, problem.laboratory.harmonic_half_widths()):
        return False
    try:
        box = build_problem(settings.model_copy(update={"domain": None}), request.folder, None, True).domain
    except InputError:
        return False
    return bool((box.lengths > 1.02 * problem.domain.lengths).any())

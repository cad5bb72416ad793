"""When a motion changes to `Comoving` coordinates, and how those keep up with its cloud.

Any choice gives the same ψ. One in which the cloud keeps its place and its size, and has no mean flow, keeps the grid
small through a time of flight, however long that is.
"""

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.adaptivity.refiner import Growth
from dgpe.grid.discretisation.comoving import Comoving
from dgpe.grid.evolution import measures
from dgpe.grid.evolution.flow import Flow, boosted, flow_of, placed, window
from dgpe.grid.evolution.grids import MOST_EDGE
from dgpe.grid.evolution.measures import MotionDiagnostics
from dgpe.grid.evolution.motion import TIME_MARGIN, Motion

_NOTABLE_FLOW = 0.08  # of the grid's wavenumbers, that the cloud's flow against the coordinates takes up
_LEAST_CUT = 4  # the factor by which a given box must be too large, for its walls to be left aside


def flow_ahead(motion: Motion, psi: Array, comoving: Comoving, time: float) -> Flow:
    """Measure it under the Hamiltonian that lies ahead."""
    ahead = min(time + TIME_MARGIN * motion.schedule.duration, motion.schedule.duration)
    return flow_of(placed(motion.equation, motion.schedule.family, comoving), psi, motion.schedule.row(ahead))


def _flow_against(motion: Motion, flow: Flow, comoving: Comoving, axes: np.ndarray) -> float:
    return float((axes * flow.against(comoving, motion.progress.basis, motion.schedule.problem.masses.max())).max())


def begins_to_follow(motion: Motion, is_needed: bool) -> bool:
    """Change to comoving coordinates where they can serve, if that `is_needed` or the cloud has a notable flow."""
    progress = motion.progress
    axes = motion.grids.free_axes(np.array(progress.first_edges) < MOST_EDGE * motion.goal)
    if progress.comoving or not progress.may_follow or not axes.any():
        return False
    diagnostics = measures.diagnose(motion.equation, motion.psi, motion.psi)
    negligible = max(0.1 * MOST_EDGE * motion.goal, diagnostics.tails.max()) ** 2
    basis, margins = window(progress.basis, diagnostics.densities, axes, negligible)
    is_too_large = _LEAST_CUT * basis.size < progress.basis.size
    if not is_too_large and not motion.schedule.problem.limits:
        return False
    at_rest = motion.coordinates
    flow = flow_ahead(motion, motion.psi, at_rest, progress.time)
    if not is_needed and not is_too_large and _flow_against(motion, flow, at_rest, axes) < _NOTABLE_FLOW:
        return False
    progress.followed_axes = axes.tolist()
    progress.masses = motion.schedule.problem.masses.tolist()
    progress.unchecked_steps = -1
    if is_too_large:
        motion.carry_to(Growth(basis, margins))
    follow(motion, flow, at_rest)
    return True


def follow(motion: Motion, flow: Flow, present: Comoving) -> None:
    """Let the coordinates move with a flow, from where they are at `present`."""
    comoving = flow.followed(present, np.array(motion.progress.followed_axes))
    motion.place(comoving)
    motion.psi = boosted(motion.equation, motion.psi, present, comoving)
    motion.coarse = boosted(motion.equation, motion.coarse, present, comoving)


def has_lost_the_cloud(motion: Motion, flow: Flow, arrived: Comoving, end: float, steps: int) -> bool:
    """Tell whether the forces have changed so much in a stretch that it must be shorter. Set the next's length."""
    progress = motion.progress
    excess = _flow_against(motion, flow, arrived, np.array(progress.followed_axes)) / _NOTABLE_FLOW
    has_lost = excess > 1 and steps > 1
    length = (end - progress.time) * (0.5 / (excess + 1e-300)) ** 0.5
    progress.longest_leg = max(min(length, 4 * progress.longest_leg), (end - progress.time) / steps)
    return has_lost


def is_beyond_the_walls(motion: Motion, diagnostics: MotionDiagnostics) -> bool:
    """Tell whether the cloud has come to a wall of the user's box, or to the end of a table."""
    problem = motion.schedule.problem
    limits = problem.limits or problem.domain
    lines = zip(motion.basis_in_laboratory.axes, diagnostics.densities, limits.lower, limits.upper)
    beyond = [shares[(axis.points < low) | (axis.points > high)].sum() for axis, shares, low, high in lines]
    return bool(max(beyond) ** 0.5 > max(MOST_EDGE * motion.goal, diagnostics.tails.max()))

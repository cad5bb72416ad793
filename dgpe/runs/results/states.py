"""A stored state of either engine, as a function of position."""

import sys
import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dgpe.arrays import Array, ArrayLibrary
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.parallel.process.caller_settings import library_defaults

_COORDINATES_AT_ONCE = 2**23
_MOST_FROM_CHAINS = 2**15
_ACCEPTED_JUMPS = 12  # on average, after which a chain of independent proposals has forgotten its start
_MOST_JUMPS = 500


class StoredState(Protocol):
    """A network or a grid solution."""

    @property
    def domain(self) -> Domain:
        """The box."""

    @property
    def center(self) -> np.ndarray:
        """A point in the middle of the cloud."""

    @property
    def chunk(self) -> int:
        """The number of points to evaluate at once."""

    @property
    def components(self) -> int:
        """The number of components."""

    @property
    def needs_chains(self) -> bool:
        """Whether `propose` runs Markov chains, whose points are costly but follow the density itself."""

    def psi(self, points: Array) -> Array:
        """Evaluate the normalised ψ at points (n, d) inside the box, to an array (n, components)."""

    def log_psi(self, points: Array) -> Array:
        """Evaluate log ψ in the same way."""

    def propose(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw points (count, d) from something near the density, and return them with its logarithm there."""


@library_defaults(keeps_mesh=True)
def evaluated(state: StoredState, function: Callable[[Array], Array], points: ArrayLike, beyond_walls: float) -> Array:
    """Evaluate a function of a state at a user's points (…, d), as `Solution.psi` does."""
    xp = _library(points)
    array = np.asarray(points, float) if xp is np else xp.asarray(points) * 1.0
    domain = state.domain
    if array.shape[-1:] != (domain.dimension,):
        raise InputError(f"points must have shape (n, {domain.dimension}), not {array.shape}.")
    rows = array.reshape(-1, domain.dimension)
    is_outside = (~domain.contains(rows) & ~xp.isnan(rows).any(axis=1))[:, None]
    rows = xp.where(is_outside, (domain.middle).astype(rows.dtype), rows)
    chunk = state.chunk
    components = state.components
    chunks = [function(rows[start : start + chunk]) for start in range(0, len(rows), chunk)]
    values = xp.where(is_outside, beyond_walls, xp.concatenate([xp.zeros((0, components), rows.dtype), *chunks]))
    return values.reshape(array.shape[:-1] if components == 1 else (*array.shape[:-1], components))


@library_defaults(keeps_mesh=True)
def density_of(state: StoredState, points: ArrayLike, component: int | None) -> Array:
    """Do so for the density of one component, or of all."""
    count = state.components
    psi = evaluated(state, state.psi, points, 0)
    if component is not None and component not in range(count):
        raise InputError(f"component = {component}: this state has the components 0 to {count - 1}.")
    squares = psi.real**2 + psi.imag**2
    if count == 1:
        return squares
    return squares.sum(axis=-1) if component is None else squares[..., component]


def _library(points: ArrayLike) -> ArrayLibrary:
    jax = sys.modules.get("jax")
    return jax.numpy if jax and isinstance(points, jax.Array) else np


def independent_samples(state: StoredState, count: int, seed: int) -> np.ndarray:
    """Draw points (count, d) from the density, as `Solution.sample` does."""
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count = {count!r}: give the number of points, such as 1000.")
    random = np.random.default_rng(seed)
    if count and state.needs_chains:
        return state.propose(count, random)[0]
    points = np.zeros((count, state.domain.dimension))
    log_weights = np.full(count, -np.inf)
    moves = 0.0
    for _ in range(_MOST_JUMPS):
        candidates, log_proposal = state.propose(count, random)
        log_psi = evaluated(state, state.log_psi, candidates, -np.inf)
        candidate_weights = np.logaddexp.reduce(2 * log_psi.real.reshape(count, -1), axis=1) - log_proposal
        accepted = candidate_weights > log_weights + np.log(random.random(count))
        points[accepted] = candidates[accepted]
        log_weights[accepted] = candidate_weights[accepted]
        moves += accepted.sum()
        if moves >= _ACCEPTED_JUMPS * count and np.isfinite(log_weights).all():
            return points
    warnings.warn("The proposal fits the density poorly, so these samples are biased.", stacklevel=3)
    return points


def weighted_samples(state: StoredState, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw points (n, d). Return them with ψ there (components, n), and their shares of the atoms."""
    count = min(most, _MOST_FROM_CHAINS if state.needs_chains else _COORDINATES_AT_ONCE // state.domain.dimension)
    points, log_proposal = state.propose(count, np.random.default_rng(0))
    log_psi = np.asarray(evaluated(state, state.log_psi, points, -np.inf)).reshape(count, -1).T
    log_weights = np.logaddexp.reduce(2 * log_psi.real, axis=0) - log_proposal
    weights = np.exp(log_weights - log_weights.max())
    return state.domain.wrap(points), np.exp(log_psi), weights / weights.sum()

"""The one tree that an iteration maps to the next and a checkpoint holds, and its way between host and devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.initial import initial_constants, initial_parameters
from dgpe.network.ansatz.structure import AnsatzConstants, in_precision
from dgpe.network.sampling.chains import Chains
from dgpe.network.sampling.mixture import MAX_ANGULAR_WIDTH, Mixture
from dgpe.network.settings import Settings
from dgpe.network.training.control import Control, initial_control
from dgpe.network.training.natural_gradient import OptimizerState, make_optimizer
from dgpe.network.training.normalization import Norm
from dgpe.parallel.devices.mesh import REPLICATED, SHARDED, Layout, place

_FIRST_MOVE_SIZE = 0.4  # in widths of the proposal; it tunes itself during burn-in


class Snapshot(NamedTuple):
    """A wavefunction with the samples that belong to it."""

    parameters: Array  # (P,)
    chains: Chains
    norm: Norm


class State(NamedTuple):
    """All that training carries on. Its arrays are NumPy's on the host, and JAX's on the devices."""

    step: Array
    burn_in_left: Array
    key: Array
    constants: AnsatzConstants
    current: Snapshot
    last_sound: Snapshot  # what a failed step returns to
    optimizer: OptimizerState
    control: Control


def initial_state(settings: Settings, wavefunction: Ansatz, box: Domain, projection: np.ndarray | None = None) -> State:
    """Return the state before burn-in, on the host. The walkers and the proposal follow the first envelope."""
    random = np.random.default_rng(settings.seed)
    domain = box.relative_to(np.array(settings.scales.center))
    constants = initial_constants(wavefunction, settings.scales, settings.ansatz.fourier_bandwidth, domain, random)
    constants = constants._replace(projection=projection)
    parameters = initial_parameters(wavefunction, random)
    chains, log_norm = _initial_chains(settings, domain, random)
    constants, parameters, chains = in_precision((constants, parameters, chains), settings.precision)
    snapshot = Snapshot(parameters, chains, unknown_norm(np.full(wavefunction.structure.components, log_norm)))
    return State(
        step=np.array(0, np.int32),
        burn_in_left=np.array(settings.sampling.burn_in, np.int32),
        key=random.integers(2**32, size=2, dtype=np.uint32),
        constants=constants,
        current=snapshot,
        last_sound=snapshot,
        optimizer=initial_optimizer(settings, wavefunction, parameters),
        control=initial_control(),
    )


def _initial_chains(settings: Settings, domain: Domain, random: np.random.Generator) -> tuple[Chains, float]:
    """Draw walkers and a proposal from the first envelope, tempered. Also returns the envelope's log Z."""
    d = domain.dimension
    count = settings.normalization.components
    coupled = np.outer(~domain.periodic, ~domain.periodic) | np.eye(d, dtype=bool)
    factor = np.linalg.cholesky(np.array(settings.scales.covariance) * coupled)
    log_norm = np.log(np.minimum(np.sqrt(2 * np.pi) * np.diag(factor), domain.lengths)).sum()
    factor = factor / np.sqrt(settings.sampling.tempering)
    widest = MAX_ANGULAR_WIDTH * domain.lengths / (2 * np.pi)
    factor = np.where(np.diag(domain.periodic), np.minimum(factor, widest), factor)
    walkers = into_box(random.normal(size=(settings.sampling.walkers, d)) @ factor.T, domain, random)
    means = random.normal(size=(count, d)) @ factor.T * (0.7 if count > 1 else 0)
    proposal = Mixture(np.full(count, 1 / count), domain.wrap(means), np.tile(factor, (count, 1, 1)))
    log_mean_density = np.array(-log_norm - d / 2 * np.log(2))
    return Chains(walkers, np.array(_FIRST_MOVE_SIZE), proposal, log_mean_density), log_norm


def initial_optimizer(settings: Settings, wavefunction: Ansatz, parameters: Array) -> OptimizerState:
    """Return a fresh state of the optimiser, on the host."""
    optimizer = settings.optimizer
    if wavefunction.structure.factors:  # whose own solve keeps only its last direction
        optimizer = optimizer.model_copy(update={"method": "sobolev", "preconditioner": "none"})
    return jax.device_get(make_optimizer(optimizer, wavefunction.layers()).init(parameters))


def unknown_norm(guess: Array) -> Norm:
    """Return a norm so uncertain that the first measurement replaces it. The guess of log Z only prevents overflow."""
    return Norm(np.array(guess, float), np.full(len(guess), 1e6))  # type: ignore[arg-type]


def restarted(state: State, parameters: np.ndarray, burn_in: int) -> State:
    """Return the state with other parameters, and with nothing remembered of the descent."""
    snapshot = state.last_sound._replace(parameters=parameters, norm=unknown_norm(state.last_sound.norm.log_value))
    state = state._replace(optimizer=jax.tree.map(np.zeros_like, state.optimizer), control=initial_control())
    return state._replace(current=snapshot, last_sound=snapshot, burn_in_left=np.array(burn_in, np.int32))


def into_box(points: Array, domain: Domain, random: np.random.Generator) -> np.ndarray:
    """Return the points, with each coordinate that lies at or beyond a wall drawn afresh."""
    points = domain.wrap(points)
    margin = 1e-5 * domain.lengths
    inside = domain.periodic | ((points > domain.lower + margin) & (points < domain.upper - margin))
    fresh = domain.lower + domain.lengths * random.uniform(0.1, 0.9, points.shape)
    return np.where(inside, points, fresh).astype(points.dtype)


def map_walkers(function: Callable[[Array], Any], state: State) -> State:
    """Apply a function to both sets of walkers, which are all of a state that is sharded."""

    def apply(snapshot: Snapshot) -> Snapshot:
        return snapshot._replace(chains=snapshot.chains._replace(walkers=function(snapshot.chains.walkers)))

    return state._replace(current=apply(state.current), last_sound=apply(state.last_sound))


def state_specs(state: State) -> State:
    """Return a tree that says how each array is split: the walkers are sharded, and all else is replicated."""
    return map_walkers(lambda _: SHARDED, jax.tree.map(lambda _: REPLICATED, state))


def to_devices(state: State, mesh: Mesh, layout: Layout) -> State:
    """Place a host state, which every process holds whole. Walkers are repeated or cut to fill the layout."""
    state = map_walkers(lambda a: np.resize(a, (layout.devices * layout.per_device, a.shape[1])), state)
    return jax.tree.map(lambda array, spec: place(array, mesh, spec), state, state_specs(state))


def to_host(state: State, count: int) -> State:
    """Give every process the whole state, with the first `count` walkers. All must call this together."""
    return jax.device_get(map_walkers(lambda walkers: gather(walkers)[:count], state))


def gather(array: Array) -> np.ndarray:
    """Give every process the whole of a sharded array. All must call this together."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)

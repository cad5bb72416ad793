"""The one tree that a step maps to the next and a checkpoint holds."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.network.ansatz.form import Form, Frame, in_precision
from dgpe.network.ansatz.initial import initial_frame, initial_parameters
from dgpe.network.ansatz.wavefunction import Wavefunction, wavefunction_of
from dgpe.network.estimators.normalization import Norm
from dgpe.network.optimize.control import Control, initial_control
from dgpe.network.optimize.natural_gradient import make_optimizer
from dgpe.network.sampling.chains import Chains
from dgpe.network.sampling.mixture import MAX_ANGULAR_WIDTH, Mixture
from dgpe.network.settings import Settings
from dgpe.parallel.mesh import REPLICATED, SHARDED, Layout


class Snapshot(NamedTuple):
    """A wavefunction with the samples that belong to it."""

    parameters: Any  # (P,)
    chains: Chains
    norm: Norm


class State(NamedTuple):
    step: Any
    burn_in_left: Any
    key: Any
    frame: Frame
    current: Snapshot
    last_sound: Snapshot  # what a failed step returns to
    optimizer: Any
    control: Control


def initial_state(settings: Settings, wavefunction: Wavefunction, box: Domain, projection: Any = None) -> State:
    """The state before burn-in, as NumPy arrays."""
    random, domain = np.random.default_rng(settings.seed), box.relative_to(np.array(settings.scales.center))
    d, count, covariance = domain.dimension, settings.normalization.components, np.array(settings.scales.covariance)
    frame = initial_frame(wavefunction, settings.scales, settings.ansatz.fourier_bandwidth, domain, random)
    frame, parameters = frame._replace(projection=projection), initial_parameters(wavefunction, random)

    coupled = np.outer(~domain.periodic, ~domain.periodic) | np.eye(d, dtype=bool)
    factor = np.linalg.cholesky(covariance * coupled)
    log_norm = np.log(np.minimum(np.sqrt(2 * np.pi) * np.diag(factor), domain.lengths)).sum()
    factor = factor / np.sqrt(settings.sampling.tempering)
    factor = np.where(
        np.diag(domain.periodic), np.minimum(factor, MAX_ANGULAR_WIDTH * domain.lengths / (2 * np.pi)), factor
    )
    walkers = into_box(random.normal(size=(settings.sampling.walkers, d)) @ factor.T, domain, random)
    means = random.normal(size=(count, d)) @ factor.T * (0.7 if count > 1 else 0)
    arrays: list[Any] = [np.full(count, 1 / count), domain.wrap(means), np.tile(factor, (count, 1, 1))]
    chains = Chains(walkers, np.array(0.4), Mixture(*arrays), np.array(-log_norm - d / 2 * np.log(2)))  # type: ignore[arg-type]

    frame, parameters, chains = in_precision((frame, parameters, chains), settings.precision)
    snapshot = Snapshot(parameters, chains, unknown_norm(np.full(wavefunction.form.components, log_norm)))
    key = random.integers(2**32, size=2, dtype=np.uint32)
    optimizer = initial_optimizer(settings, wavefunction, parameters)
    return State(
        np.int32(0), np.int32(settings.sampling.burn_in), key, frame, snapshot, snapshot, optimizer, initial_control()
    )


def initial_optimizer(settings: Settings, wavefunction: Wavefunction, parameters: np.ndarray) -> Any:
    return jax.device_get(make_optimizer(settings.optimizer, wavefunction.layers()).init(parameters))


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-")


def as_record(**fields: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(fields).encode(), np.uint8)


def read_record(arrays: dict[str, np.ndarray], name: str) -> dict[str, Any]:
    """Empty for format 1, which has none."""
    return json.loads(arrays[name].tobytes()) if name in arrays else {}


def as_arrays(state: State, form: Form, held: Constraints) -> dict[str, np.ndarray]:
    """A host state by the paths in its tree. Orbax cannot hold empty arrays, so those are left out."""
    leaves = jax.tree_util.tree_leaves_with_path(state._replace(frame=state.frame._replace(box=None, projection=None)))
    records = {
        "form": as_record(**asdict(form)),
        "constraints": as_record(rows=held.rows.tolist(), targets=held.targets.tolist()),
    }
    return {_name(path): np.asarray(leaf) for path, leaf in leaves if np.size(leaf)} | records


def stored_wavefunction(arrays: dict[str, np.ndarray], settings: Settings, box: Domain) -> Wavefunction:
    fields: Any = {
        name: tuple(value) if isinstance(value, list) else value for name, value in read_record(arrays, "form").items()
    }
    return wavefunction_of(settings.ansatz, box, Form(**fields) if fields else Form(settings.ansatz.width))


def from_arrays(
    arrays: dict[str, np.ndarray], settings: Settings, box: Domain, projection: Any
) -> tuple[Wavefunction, State]:
    """What format 1 lacks keeps its first value. That format's norm is a number, and not an array of one."""
    wavefunction, precision = stored_wavefunction(arrays, settings, box), str(arrays["current-parameters"].dtype)
    like = initial_state(settings._replace(precision=precision), wavefunction, box, projection)

    def stored(path: Any, leaf: Any) -> Any:
        return np.array(arrays.get(_name(path), leaf), ndmin=np.ndim(leaf))

    return wavefunction, jax.tree_util.tree_map_with_path(stored, like)


def unknown_norm(guess: Any) -> Norm:
    return Norm(np.array(guess, float), np.full(len(guess), 1e6))  # type: ignore[arg-type]


def restarted(state: State, parameters: np.ndarray, burn_in: int) -> State:
    """With other parameters, and nothing remembered of the descent."""
    snapshot = state.last_sound._replace(parameters=parameters, norm=unknown_norm(state.last_sound.norm.log_value))
    state = state._replace(optimizer=jax.tree.map(np.zeros_like, state.optimizer), control=initial_control())
    return state._replace(current=snapshot, last_sound=snapshot, burn_in_left=np.int32(burn_in))


def into_box(points: np.ndarray, domain: Domain, random: np.random.Generator) -> np.ndarray:
    """The points, with each coordinate that lies at or beyond a wall drawn afresh."""
    points, margin = domain.wrap(points), 1e-5 * domain.lengths
    inside = domain.periodic | ((points > domain.lower + margin) & (points < domain.upper - margin))
    fresh = domain.lower + domain.lengths * random.uniform(0.1, 0.9, points.shape)
    return np.where(inside, points, fresh).astype(points.dtype)


def map_walkers(function: Any, state: State) -> State:
    def apply(snapshot: Snapshot) -> Snapshot:
        return snapshot._replace(chains=snapshot.chains._replace(walkers=function(snapshot.chains.walkers)))

    return state._replace(current=apply(state.current), last_sound=apply(state.last_sound))


def state_specs(state: State) -> State:
    """The walkers are sharded, and all else is replicated."""
    return map_walkers(lambda _: SHARDED, jax.tree.map(lambda _: REPLICATED, state))


def to_devices(state: State, mesh: Any, layout: Layout) -> State:
    """Place a host state, which every process holds whole. Walkers are repeated or cut to fill the layout."""
    state = map_walkers(lambda a: np.resize(a, (layout.devices * layout.per_device, a.shape[1])), state)
    return jax.tree.map(lambda array, spec: place(array, mesh, spec), state, state_specs(state))


def place(array: Any, mesh: Any, spec: Any = REPLICATED) -> jax.Array:
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def to_host(state: State, count: int) -> State:
    """The whole state on every process, with the first `count` walkers. All processes must call this together."""
    return jax.device_get(map_walkers(lambda walkers: gather(walkers)[:count], state))


def gather(array: jax.Array) -> np.ndarray:
    return np.asarray(array if array.is_fully_addressable else multihost_utils.process_allgather(array, tiled=True))

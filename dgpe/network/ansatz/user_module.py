"""A user's Flax module as the network, within a frame that keeps the walls, the envelope and any cusps.

No run directory holds its code. A config names it by a digest of what it computes, under which this process keeps it.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.config.files import UNSTORED_FUNCTION
from dgpe.errors import InputError, ModuleNotGivenError
from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz, Channel, Name, Shapes
from dgpe.network.ansatz.structure import AnsatzConstants

_KEY = "ansatz.module"
_PROBES = 8
_SAME = 1e-4  # of the module's values, in single precision


class UserModule(NamedTuple):
    """A module as pure functions of a list of arrays."""

    draw: Callable[[Array], list[Array]]  # the first parameters, from a random key
    apply: Callable[[list[Array], Array], Array]  # to one point (d,)
    shapes: list[tuple[int, ...]]


_known: dict[str, UserModule] = {}


def _as_functions(module: object, point: Array) -> tuple[Callable[[Array], Any], Callable[[Any, Array], Array]]:
    """Return the first parameters as a function of a key, and the value as one of those and a point."""
    if isinstance(module, nn.Module):
        if others := set(jax.eval_shape(module.init, jax.random.key(0), point)) - {"params"}:
            raise TypeError(f"it has the collection {others.pop()!r}, and only 'params' is trained")
        return lambda key: module.init(key, point), module.apply  # type: ignore[arg-type,return-value]
    from flax import nnx

    if not isinstance(module, nnx.Module):
        raise TypeError(f"it is a {type(module).__name__}, and no instance of flax.linen.Module or flax.nnx.Module")
    definition, parameters, *rest = nnx.split(module, nnx.Param, ...)
    return lambda _: parameters, lambda tree, place: nnx.merge(definition, tree, *rest)(place)  # type: ignore[operator]


def register(module: object, problem: Problem) -> str:
    """Check a module against the problem, keep it, and return its name."""
    shape = (problem.bosons.count, problem.bosons.mean_field.dimension) if problem.bosons else (problem.dimension,)
    try:
        first, value = _as_functions(module, np.zeros(shape, np.float32))
        leaves, tree = jax.tree.flatten(jax.eval_shape(first, jax.random.key(0)))

        def apply(arrays: list[Array], point: Array) -> Array:
            return jnp.reshape(value(jax.tree.unflatten(tree, arrays), point.reshape(shape)), ())

        lowered = jax.jit(apply).lower(leaves, np.zeros(problem.dimension, np.float32))
        if any(one.dtype.kind != "f" for one in (*leaves, lowered.out_info)):
            raise TypeError("its parameters or its value are not real")
    except Exception as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{_KEY} must be a Flax module that maps one point of shape {shape} to one real number, but: {cause}"
        ) from None
    user_module = UserModule(jax.jit(lambda key: jax.tree.leaves(first(key))), apply, [leaf.shape for leaf in leaves])
    _check_symmetries(user_module, problem)
    name = f"{UNSTORED_FUNCTION} {hashlib.sha256(lowered.as_text().encode()).hexdigest()[:12]}"
    _known[name] = user_module
    return name


def _check_symmetries(module: UserModule, problem: Problem) -> None:
    """They must hold for all parameters, so random ones are tried."""
    domain = problem.domain
    random = np.random.default_rng(0)
    arrays = [(0.3 * random.normal(size=shape)).astype(np.float32) for shape in module.shapes]
    points = domain.middle + np.minimum(domain.lengths, 4) * random.uniform(-0.5, 0.5, (_PROBES, domain.dimension))
    program = jax.jit(jax.vmap(module.apply, (None, 0)))
    values = np.asarray(program(arrays, points.astype(np.float32)))

    def check(images: np.ndarray, fault: str) -> None:
        if not np.abs(program(arrays, images.astype(np.float32)) - values).max() <= _SAME * (1 + np.abs(values).max()):
            raise InputError(f"{_KEY} {fault}.")

    check(points, "is not finite in the box. Look for a root or logarithm of a negative number")
    if domain.periodic.any():
        turns = random.integers(2, size=points.shape) * domain.periodic
        check(points + turns * domain.lengths, "must be periodic along the periodic axes. Feed it sines and cosines")
    if problem.bosons:
        exchanged = [random.permutation(point.reshape(problem.bosons.count, -1)).ravel() for point in points]
        check(np.array(exchanged), "must not change when two atoms are exchanged. Sum over the atoms, or their pairs")


class ModuleAnsatz(Ansatz):
    """Each channel is that of the frame, which has no hidden layers, plus the module with parameters of its own."""

    def __init__(self, frame: Ansatz, name: str) -> None:
        if name not in _known:
            raise ModuleNotGivenError(
                f"This run's {_KEY} was a Python object, which a run directory cannot hold. "
                "Call dgpe.solve with that config and this folder again."
            )
        self.frame = frame
        self.module = _known[name]
        super().__init__(frame.settings, tuple(frame.periodic.tolist()), replace(frame.structure, module=name))

    def _shapes(self) -> Shapes:
        return self.frame.shapes | {
            ("module", f"{number:04}"): shape for number, shape in enumerate(self.module.shapes)
        }

    def draw(self, name: Name, random: np.random.Generator) -> np.ndarray:
        if name in self.frame.shapes:
            return self.frame.draw(name, random)
        return np.asarray(self.module.draw(jax.random.key(int(random.integers(2**31))))[int(name[1])], float)

    @property
    def activations(self) -> int:
        atoms = len(self.structure.graph.axes) if self.structure.graph else 1
        widths = sum(shape[-1] for shape in self.module.shapes if shape)
        return self.frame.activations + self.structure.channels * atoms**2 * widths

    def _value(self, channel: Channel, constants: AnsatzConstants, points: Array) -> Array:
        assert constants.center is not None
        arrays = self.by_name(channel.parameters)
        of_frame = jnp.concatenate([arrays.pop(name).ravel() for name in self.frame.shapes])
        places = self.mirrored(constants, points).T + constants.center
        own = jax.vmap(self.module.apply, (None, 0))(list(arrays.values()), places)
        return self.frame.value(channel._replace(parameters=of_frame), constants, points) + own.astype(points.dtype)

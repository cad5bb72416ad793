"""A user's JAX functions of the position, and perhaps of the time, as operations of a formula."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.text import check_file
from dgpe.errors import InputError, suggestion
from dgpe.formulas.expressions import Node, operations
from dgpe.formulas.intervals import UNKNOWN, Interval
from dgpe.limits import MAX_CONFIG_BYTES

# As a user writes it: of one point, of one coordinate for each axis, or of a batch of points; and then of any time.
UserFunction = Callable[..., Array]

_NAMES_OF_THE_TIME = ("t", "time", "tau", "τ")


def import_function(path: Path, name: str) -> UserFunction:
    """Run a Python file and take a function from it."""
    import runpy

    import jax

    check_file(path, MAX_CONFIG_BYTES)
    try:
        with jax.enable_x64(True):
            namespace = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(f"problem.potential.function: {path} raised {type(error).__name__}: {error}") from None
    if not callable(namespace.get(name)):
        functions = [key for key, value in namespace.items() if inspect.isfunction(value)]
        raise InputError(f"problem.potential.function: {path} has no function '{name}'. {suggestion(name, functions)}")
    return namespace[name]


class BlackBox:
    """The operation that evaluates a JAX function. Its operands are the coordinates, and then the time."""

    def __init__(self, of_point: UserFunction, dimension: int, takes_time: bool) -> None:
        """`of_point` takes a point (d,) and a time, whether or not it uses that."""
        import jax

        self.dimension = dimension
        self.takes_time = takes_time
        self._compiled = jax.jit(jax.vmap(lambda row: of_point(row[:-1], row[-1]).astype(row.dtype)))

    def __call__(self, xp: ArrayLibrary, *operands: Array) -> Array:
        import jax

        with jax.enable_x64(True):
            columns = xp.stack(xp.broadcast_arrays(*operands), axis=-1)
            rows = columns.reshape(-1, self.dimension + 1)
            count = len(rows)
            if xp is np:  # in a few lengths only, since each is compiled
                rows = np.resize(
                    rows, (4 ** ((count.bit_length() + 1) // 2) if count < 2**16 else count, len(operands))
                )
            return xp.asarray(self._compiled(rows))[:count].reshape(columns.shape[:-1])

    def potential(self, xp: ArrayLibrary, points: Array) -> Array:
        """Evaluate one that takes no time, at points (n, d)."""
        return self(xp, *points.T, xp.zeros((), points.dtype))

    def tree(self, time: Node) -> Node:
        """Return the formula that evaluates it, with this tree for the time."""
        return (self, *(("axis", axis) for axis in range(self.dimension)), time if self.takes_time else 0.0)

    def bounds(self, *operands: Interval) -> Interval:
        """Nothing is known of it between its values."""
        return UNKNOWN

    @cached_property
    def fingerprint(self) -> str:
        """A digest of what it computes. Its values at some points would not show that an edge has moved a little."""
        import jax

        with jax.enable_x64(True):
            text = self._compiled.lower(np.zeros((1, self.dimension + 1))).as_text()
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def __repr__(self) -> str:
        return f"the function {self.fingerprint}"


def black_boxes(tree: Node) -> list[BlackBox]:
    """List those among the operations of a tree."""
    return [operation for operation in operations(tree) if isinstance(operation, BlackBox)]


def _required_parameters(function: UserFunction) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [one.name for one in parameters if one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD]


def _forms(function: UserFunction) -> list[tuple[UserFunction, bool]]:
    """List the ways to call a function for a point and a time, each with whether that passes the time on.

    In two dimensions f(x, y) and f(point, t) may both work, and then the name of the last parameter decides.
    """
    at_rest: list[tuple[UserFunction, bool]] = [
        (lambda point, _: function(point), False),
        (lambda point, _: function(*point), False),
        (lambda point, _: function(point[None])[0], False),
    ]
    in_time: list[tuple[UserFunction, bool]] = [
        (function, True),
        (lambda point, time: function(*point, time), True),
        (lambda point, time: function(point[None], time)[0], True),
    ]
    names = _required_parameters(function)
    if len(names) < 2:
        return at_rest
    return in_time + at_rest if names[-1] in _NAMES_OF_THE_TIME else at_rest + in_time


def black_box(function: UserFunction, dimension: int, key: str) -> BlackBox:
    """Find out how a function is called. Its errors are reported under the `key`."""
    import jax
    import jax.numpy as jnp

    failures = []
    for form, takes_time in _forms(function):
        try:
            with jax.enable_x64(True):
                shapes = (jax.ShapeDtypeStruct((3, *shape), float) for shape in ((dimension,), ()))
                result = jax.eval_shape(jax.vmap(form), *shapes)
            if result.shape == (3,) and result.dtype.kind != "c":
                return BlackBox(lambda point, time: jnp.asarray(form(point, time)), dimension, takes_time)  # noqa: B023
            failures.append(f"it returned {result.dtype} of shape {result.shape[1:]}")
        except Exception as error:
            failures.append(f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}")
    reason = next((failure for failure in failures if "positional argument" not in failure), failures[0])
    raise InputError(
        f"{key}: the function must take a point of shape ({dimension},), use jax.numpy, "
        f"and return a real number, but {reason}"
    )

"""Where a grid's fields live, and the operations on them that need more than one point.

Work on fields is written as **programs**: functions that return a pair, of fields and of small arrays that are the same
on all devices. `Space` holds fields whole, and runs a program as it is. `ShardedSpace` compiles it for slabs.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial, reduce
from operator import mul
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.grid.discretisation.axis import Operator, contract, cut, padded
from dgpe.grid.discretisation.basis import Basis
from dgpe.parallel.blocks import Blocks, StoredBlocks, rows_of
from dgpe.parallel.process.threads import side_by_side, workers

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Tree = TypeVar("Tree")

Margins = Sequence[tuple[int, int]]  # for each axis, the points that another box adds below and above, or takes away

_LEAST_FOR_THREADS = 6000  # points. With fewer, threads mostly wait for the interpreter.
_COMPLEX = {np.float32: np.complex64, np.float64: np.complex128}


class Consumed(NamedTuple, Generic[Tree]):
    """An argument whose fields the caller gives up, so that a device can put a program's results in their place."""

    fields: Tree


class Space:
    """Fields that are held whole: on the host in NumPy or, with `xp=jax.numpy`, in any JAX program.

    A sharded field is split along the grid's first axis or, when it is `transposed`, along its second. Here there is
    one part, so the methods that deal with parts do nothing. Those from `total` on are for use inside a program.
    """

    def __init__(self, basis: Basis, xp: ArrayLibrary = np) -> None:
        self.basis = basis
        self.axes = basis.axes
        self.xp = xp
        self.precision: type[np.floating] = np.float64  # of the real numbers in its fields
        self._cell = np.float64(basis.cell)  # so that all sums are in double precision
        self._component_shape = (-1,) + (1,) * len(self.axes)

    @cached_property
    def single(self) -> "Space":
        """The same space, for fields in single precision."""
        space = copy(self)
        space.precision = np.float32
        return space

    @property
    def is_bound_by_arithmetic(self) -> bool:
        """Whether it pays to save multiplications by more operations on arrays. In NumPy and on a GPU it does not."""
        return False

    def like(self, basis: Basis) -> "Space":
        """Return the space of another grid, in the same place."""
        return Space(basis, self.xp)

    def compiled(self, program: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        """Make a program callable from the host. What a call returns must be `awaited` before the host reads it."""
        return program

    def awaited(self, output: Output) -> Output:
        """Wait for a program's fields, and bring its numbers to the host."""
        return output

    def launch_all(self, launches: Sequence[Callable[[], Output]]) -> list[Output]:
        """Call programs that do not depend on each other, at the same time if that is quicker."""
        if self.basis.size < _LEAST_FOR_THREADS:
            return [launch() for launch in launches]
        return side_by_side(launches, self.basis.size)

    def build(self, rows: Callable[[slice], np.ndarray], second_size: int | None = None) -> Array:
        """Make a field from a function that gives rows of the first axis. With `second_size`, a transposed one."""
        return rows(slice(0, second_size or self.basis.shape[0]))

    def adopt(self, stored: Array | StoredBlocks) -> Array:
        """Make a field from a host array, or from a checkpoint."""
        return self.build(lambda rows: rows_of(stored, rows))

    def store(self, field: Array) -> np.ndarray | Blocks:
        """Return a field in the form that a checkpoint takes."""
        return np.asarray(field)

    def resampled(self, field: Array, source: Basis, margins: Margins | None = None, projects: bool = False) -> Array:
        """Carry a field of the `source` grid over to this one: a finer one, one with `margins`, or a wider box.

        In a wider box it is interpolated, unless this `projects` it. See `Axis.projection`.
        """
        old_space = self.like(source)

        def resample_axis(values: Array, index: int) -> Array:
            old = source.axes[index]
            new = self.axes[index]
            if margins:
                return padded(self.xp, values, index + 1, *margins[index])
            if (old.lower, old.length) != (new.lower, new.length):
                if projects:
                    return contract(self.xp, old.projection(new), values, index + 1)
                is_inside = (new.points > old.lower) & (new.points < old.lower + old.length)
                return contract(self.xp, is_inside[:, None] * old.interpolation(new.points), values, index + 1)
            return old.carried_to(new, self.xp, values, index + 1)

        def program(values: Array) -> tuple[Array, None]:
            values = resample_axis(old_space.transposed(values), 0)
            if len(self.axes) > 1:
                values = self.untransposed(values, source.shape[1])
            for index in range(1, len(self.axes)):
                values = resample_axis(values, index)
            return values, None

        return self.awaited(self.compiled(program)(old_space.adopt(field)))[0]

    def rounded(self, array: Array) -> Array:
        """Return a real or complex array in this space's precision."""
        return array.astype(_COMPLEX[self.precision] if array.dtype.kind == "c" else self.precision, copy=False)

    def rounded_tree(self, tree: Tree) -> Tree:
        """Do so with each such array in some tuples and dicts."""
        if isinstance(tree, dict):
            return {name: self.rounded_tree(entry) for name, entry in tree.items()}  # type: ignore[return-value]
        if isinstance(tree, tuple):
            return getattr(tree, "_make", tuple)(map(self.rounded_tree, tree))  # type: ignore[return-value]
        is_inexact = hasattr(tree, "dtype") and tree.dtype.kind in "fc"
        return self.rounded(tree) if is_inexact else tree  # type: ignore[arg-type, return-value]

    def total(self, shares: Tree) -> Tree:
        """Sum a tree of small arrays over all parts."""
        return shares

    def transposed(self, field: Array) -> Array:
        """Split a field along the second axis, so that each part has whole lines of the first."""
        return field

    def untransposed(self, field: Array, second_size: int | None = None) -> Array:
        """Split it along the first axis again. `second_size` is the second's length, if that is not the grid's."""
        return field

    def own_entries(self, array: Array, along: int) -> Array:
        """Pick this part's entries of an array whose axis `along` runs along the axis that is split."""
        return array

    def spread(self, entries: Array, size: int) -> Array:
        """Undo `own_entries` along the last axis, with zeros for the other parts."""
        return entries

    def dots(self, first: Array, second: Array) -> Array:
        """Return this part's share of ⟨first, second⟩, for each component."""
        if self.xp is np and len(first) == 1:
            return np.array([np.vdot(first, second) * self._cell])
        return self.xp.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1)) * self._cell

    def real_dots(self, first: Array, second: Array) -> Array:
        """Return the real part of `dots`."""
        if self.xp is not np and first.dtype.kind == second.dtype.kind == "c":
            return self.dots(first.real, second.real) + self.dots(first.imag, second.imag)
        return self.dots(first, second).real

    def per_component(self, numbers: Array) -> Array:
        """Shape a number for each component so that it multiplies a field."""
        return self.rounded(numbers).reshape(self._component_shape)

    def cosine_and_sine(self, angle: Array) -> tuple[Array, Array]:
        """Return both, for a real field."""
        return self.xp.cos(angle), self.xp.sin(angle)

    def line(self, values: Array, index: int, transposed: bool = False) -> Array:
        """Shape values along the grid's axis `index` so that they multiply a field."""
        entries = self.own_entries(values, 0) if index == _split_axis(transposed) else values
        return self.rounded(entries).reshape((1,) * (index + 1) + (-1,) + (1,) * (len(self.axes) - index - 1))

    def product_of(self, lines: Sequence[Array], transposed: bool = False) -> Array:
        """Multiply values along each axis to a field."""
        return reduce(mul, (self.line(line, index, transposed) for index, line in enumerate(lines)))

    def apply(self, operator: Operator, field: Array, index: int) -> Array:
        """Apply an operator along the grid's axis `index`."""
        if index > 0:
            return self.axes[index].apply(operator, self.xp, field, index + 1)
        return self.untransposed(self.axes[0].apply(operator, self.xp, self.transposed(field), 1))

    def analysis(self, field: Array) -> Array:
        """Return a field's coefficients, transposed."""
        for index in range(1, len(self.axes)):
            field = self.apply("analysis", field, index)
        return self.axes[0].apply("analysis", self.xp, self.transposed(field), 1)

    def synthesis(self, coefficients: Array) -> Array:
        """Undo `analysis`."""
        field = self.untransposed(self.axes[0].apply("synthesis", self.xp, coefficients, 1))
        for index in range(1, len(self.axes)):
            field = self.apply("synthesis", field, index)
        return field

    def convolved(self, symbol: Array, field: Array, sizes: Sequence[int]) -> Array:
        """Multiply a field's FFT of these sizes by `symbol`, which is transposed and has half of the last axis."""
        if field.dtype.kind == "c":
            return self.convolved(symbol, field.real, sizes) + 1j * self.convolved(symbol, field.imag, sizes)
        forward, backward, real_forward, real_backward = map(self.fft, ("fft", "ifft", "rfft", "irfft"))
        last = len(sizes)
        waves = real_forward(field, sizes[-1], last)
        for along in range(last - 1, 1, -1):
            waves = forward(waves, sizes[along - 1], along)
        if last > 1:
            second_size = waves.shape[2]
            waves = backward(symbol * forward(self.transposed(waves), sizes[0], 1), axis=1)
            waves = self.untransposed(cut(waves, 1, 0, self.basis.shape[0]), second_size)
        else:
            waves = symbol * waves
        for along in range(2, last):
            waves = cut(backward(waves, axis=along), along, 0, self.basis.shape[along - 1])
        return cut(real_backward(waves, sizes[-1], last), last, 0, self.basis.shape[-1])

    def fft(self, name: str) -> Callable[..., Array]:
        """Return the fast transform of this name, which works along an axis that is not split."""
        if self.xp is not np:
            return getattr(self.xp.fft, name)
        import scipy.fft

        return partial(getattr(scipy.fft, name), workers=workers(self.basis.size))

    def marginals(self, values: Array, transposed: bool = False) -> list[Array]:
        """Return, for each axis, this part's sums (components, size) over all other axes."""
        axes = range(len(self.axes))
        sums = [values.sum(axis=tuple(other + 1 for other in axes if other != index)) for index in axes]
        split = _split_axis(transposed)
        return [
            self.spread(part, self.basis.shape[index]) if index == split else part for index, part in enumerate(sums)
        ]

    def contracted(self, field: Array, matrices: Mapping[int, Array]) -> Array:
        """Multiply a matrix into the field along some axes. Along the first, this gives this part's share."""
        for index, matrix in matrices.items():
            field = contract(self.xp, matrix if index > 0 else self.own_entries(matrix, 1), field, index + 1)
        return field


def _split_axis(transposed: bool) -> int:
    return 1 if transposed else 0

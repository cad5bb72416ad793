"""Where a grid's fields live, and the operations that need more than one point: here on the host, in NumPy."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from dgpe.grid.axis import contract, cut, padded, workers
from dgpe.grid.basis import Basis
from dgpe.parallel.blocks import rows_of

# Maps (tables, kernels, fields, numbers) to (fields, numbers). Kernels are transposed fields; numbers are small.
Program = Callable[[Any, Any, Any, Any], tuple[Any, Any]]


class Space:
    """A field is split along the grid's first axis or, when `transposed`, along its second. The host has one part.

    The methods from `total` on are for use inside a program.
    """

    xp: Any = np

    def __init__(self, basis: Basis) -> None:
        self.basis, self.axes = basis, basis.axes

    def like(self, basis: Basis) -> "Space":
        return Space(basis)

    def compiled(self, program: Program) -> Program:
        return program

    def build(self, part: Callable[[slice], np.ndarray], size: int | None = None) -> Any:
        """A field from its parts, by rows of the first axis. With the second axis's `size`, a transposed one."""
        return part(slice(0, size or self.basis.shape[0]))

    def adopt(self, stored: Any) -> Any:
        """A field from a host array or from a checkpoint."""
        return self.build(lambda rows: rows_of(stored, rows))

    def store(self, field: Any) -> Any:
        """A field, for a checkpoint."""
        return field

    def resampled(self, field: Any, source: Basis, margins: list[tuple[int, int]] | None = None) -> Any:
        """A field of the `source` grid on this one: a finer one, or one that has these further points at its ends."""
        xp, old = self.xp, self.like(source)

        def change(values: Any, index: int) -> Any:
            before, after = source.axes[index], self.axes[index]
            if margins or before == after:
                return padded(xp, values, index + 1, *(margins[index] if margins else (0, 0)))
            coefficients = before.apply("analysis", xp, values, index + 1) * (before.spacing / after.spacing) ** 0.5
            coefficients = padded(xp, coefficients, index + 1, 0, after.size - before.size)
            return after.apply("synthesis", xp, coefficients, index + 1)

        def program(_: Any, __: Any, values: Any, ___: Any) -> tuple[Any, Any]:
            values = self.untransposed(change(old.transposed(values), 0), source.shape[1:2])
            for index in range(1, len(self.axes)):
                values = change(values, index)
            return values, ()

        return self.compiled(program)((), (), old.adopt(field), ())[0]

    def total(self, numbers: Any) -> Any:
        """The sums over all parts."""
        return numbers

    def transposed(self, field: Any) -> Any:
        return field

    def untransposed(self, field: Any, second: tuple[int, ...] = ()) -> Any:
        """`second` is the length of the second axis, if it is not the grid's."""
        return field

    def own(self, array: np.ndarray, along: int) -> Any:
        """This part's entries of an array whose axis `along` runs along the axis that is split."""
        return array

    def spread(self, entries: Any, size: int) -> Any:
        """The reverse of `own` for the last axis, with zeros for the other parts."""
        return entries

    def dots(self, first: Any, second: Any) -> Any:
        """This part's share of ⟨first, second⟩, for each component."""
        return np.array([np.vdot(one, other) for one, other in zip(first, second)]) * self.basis.cell

    def line(self, values: np.ndarray, index: int, transposed: bool = False) -> Any:
        """Values along one axis, shaped to multiply a field."""
        entries = self.own(values, 0) if index == transposed else values
        return entries.reshape([-1 if along == index + 1 else 1 for along in range(len(self.axes) + 1)])

    def apply(self, operator: str, field: Any, index: int) -> Any:
        """An operator of one axis."""
        if index:
            return self.axes[index].apply(operator, self.xp, field, index + 1)
        return self.untransposed(self.axes[0].apply(operator, self.xp, self.transposed(field), 1))

    def analysis(self, field: Any) -> Any:
        """The coefficients, transposed."""
        for index in range(1, len(self.axes)):
            field = self.apply("analysis", field, index)
        return self.axes[0].apply("analysis", self.xp, self.transposed(field), 1)

    def synthesis(self, coefficients: Any) -> Any:
        field = self.untransposed(self.axes[0].apply("synthesis", self.xp, coefficients, 1))
        for index in range(1, len(self.axes)):
            field = self.apply("synthesis", field, index)
        return field

    def convolved(self, symbol: Any, field: Any, sizes: tuple[int, ...]) -> Any:
        """With the transposed `symbol` of an FFT of these sizes. For real values, the last axis has half of it."""
        fft, last = self.fft, len(sizes)
        if field.dtype.kind == "c":
            return self.convolved(symbol, field.real, sizes) + 1j * self.convolved(symbol, field.imag, sizes)
        field = fft.rfft(field, sizes[-1], last)
        for along in range(last - 1, 1, -1):
            field = fft.fft(field, sizes[along - 1], along)
        if last > 1:
            second = field.shape[2:3]
            field = fft.ifft(symbol * fft.fft(self.transposed(field), sizes[0], 1), axis=1)
            field = self.untransposed(cut(field, 1, 0, self.basis.shape[0]), second)
        else:
            field = symbol * field
        for along in range(2, last):
            field = cut(fft.ifft(field, axis=along), along, 0, self.basis.shape[along - 1])
        return cut(fft.irfft(field, sizes[-1], last), last, 0, self.basis.shape[-1])

    @property
    def fft(self) -> Any:
        import scipy.fft

        names = ("fft", "ifft", "rfft", "irfft")
        return SimpleNamespace(**{f: partial(getattr(scipy.fft, f), workers=workers(self.basis.size)) for f in names})

    def marginals(self, values: Any, transposed: bool = False) -> list[Any]:
        """Per axis, this part's sums over the components and all other axes."""
        d = len(self.axes)
        sums = [values.sum(axis=tuple(a for a in range(d + 1) if a != index + 1)) for index in range(d)]
        return [self.spread(s, self.basis.shape[i]) if i == transposed else s for i, s in enumerate(sums)]

    def contracted(self, field: Any, matrices: dict[int, Any]) -> Any:
        """This part's share of the field times a matrix along some axes, among them the first."""
        for index, matrix in matrices.items():
            field = contract(self.xp, matrix if index else self.own(matrix, 1), field, index + 1)
        return field

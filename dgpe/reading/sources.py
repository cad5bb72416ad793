"""One potential, from the formula, file or function that a config gives, in the solver's units."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Potential
from dgpe.config.files import UNSTORED_FUNCTION
from dgpe.config.schema import OnePotential, PotentialSource, ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.complex_parts import Parts, real_and_imaginary
from dgpe.formulas.expressions import Node, times
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.formulas.user_functions import UserFunction, black_box, import_function
from dgpe.formulas.varying import tree_of
from dgpe.model.domain import Domain, axis_names
from dgpe.model.potential import functions
from dgpe.model.terms.base import TermInputs
from dgpe.reading.files.tables import Table, read_matrix, read_table
from dgpe.units.user import Units

_FUNCTION_REFERENCE = re.compile(r".+\.py:\w+")
_SAMPLES_OF_A_FUNCTION = 2**18
_SAMPLES_PER_ENTRY = 1.5  # of a table, along each axis


class Source(NamedTuple):
    """A potential as it was read, with what is known of it."""

    potential: Potential
    continuous: bool = True  # as far as is known
    data_file: Path | None = None
    extent: np.ndarray | None = None  # (2, d): the bounds of a table
    stretched: bool = False  # a table without coordinates, which was spread over the box
    warnings: tuple[str, ...] = ()
    formula: Formula | None = None
    samples: int = 0  # the number of values from which its fine structure is found, if nothing else is known of it


class Reader(NamedTuple):
    """Reads the potentials of one config."""

    settings: ProblemSettings
    units: Units
    folder: Path  # that paths are relative to
    box: Domain  # the given one or, without one, that of the harmonic trap alone
    plain_tables: bool  # read tables as format 1 did: without their units, and skipping a spoiled first row
    takes_real_parts: bool = False  # of formulas, which may then use i. See `imaginary_potentials`.

    def read(self, source: OnePotential) -> Source:
        """Read a formula, a number, a function or a `[problem.potential]` table."""
        d = self.settings.dimension
        converted = partial(self.units.converted, dimension=d)
        if callable(source):
            return self._function(source)
        if not isinstance(source, PotentialSource):
            text = source if isinstance(source, str) else repr(source)
            if not _FUNCTION_REFERENCE.fullmatch(text):
                formula = Formula(_parts(text, self.settings, self.units, self.takes_real_parts)[0])
                return Source(converted(formula), formula.continuous, formula=formula)
            source = PotentialSource(function=text)
        if len(source.model_dump(exclude_none=True, exclude={"interpolation"})) != 1:
            raise InputError("[problem.potential] needs exactly one of quadratic, table and function.")
        if source.table is not None:
            return self._table(self.folder / source.table, source.interpolation == "nearest")
        if source.interpolation:
            raise InputError("problem.potential.interpolation is for a table. Leave it out.")
        if source.function == UNSTORED_FUNCTION:
            raise InputError(
                "This run's potential was a Python object, which a run directory cannot hold. "
                "Pass the config with that function from Python again."
            )
        if source.function is not None:
            file, _, name = source.function.rpartition(":")
            if not file:
                raise InputError(f'problem.potential.function = "{source.function}": write "file.py:name".')
            return self._function(import_function(self.folder / file, name), self.folder / file)
        path = self.folder / source.quadratic if isinstance(source.quadratic, str) else None
        matrix = read_matrix(path) if path else source.quadratic
        assert matrix is not None and not isinstance(matrix, str)
        return Source(converted(functions.quadratic_potential(matrix, d)), data_file=path)

    def _function(self, function: UserFunction, path: Path | None = None) -> Source:
        """One that takes the time becomes a formula of that, which is a constant of the changes."""
        d = self.settings.dimension
        operation = black_box(function, d, "problem.potential")
        if not operation.takes_time:
            return Source(self.units.converted(operation.potential, d), data_file=path, samples=_SAMPLES_OF_A_FUNCTION)
        if "t" not in self.settings.constants:
            raise InputError("problem.potential: this function takes the time. Give it under [evolution.changes].")
        formula = Formula(operation.tree(tree_of(self.units.constants(self.settings.constants)["t"])))
        return Source(self.units.converted(formula, d), True, path, formula=formula, samples=_SAMPLES_OF_A_FUNCTION)

    def _table(self, path: Path, nearest: bool) -> Source:
        box = self.box
        d = self.settings.dimension
        if d > 3:
            raise InputError("problem.potential.table works for dimension ≤ 3. Use a formula or a function.")
        table = read_table(path, d, self.plain_tables)
        least = 2 if nearest else 4
        if min(table.values.shape) < least:
            raise InputError(f"{path} has the shape {table.values.shape}; it needs {d} axes of {least} or more.")
        (*lengths, energy), warnings = self._table_units(table, path)
        axes = [axis * length for axis, length in zip(table.axes, lengths)]
        if not axes and not np.isfinite(box.lengths).all():
            raise InputError(f"{path} has no coordinates, so it needs problem.domain to say what it covers.")
        if not axes:
            places = [(np.arange(n) + 0.5) / n if nearest else np.linspace(0, 1, n) for n in table.values.shape]
            axes = [lower + length * place for lower, length, place in zip(box.lower, box.lengths, places)]
        margin = 0.5 if nearest else 0.0  # in spacings, beyond the outermost points
        extent = np.array([[x[0] - margin * (x[1] - x[0]), x[-1] + margin * (x[-1] - x[-2])] for x in axes]).T
        round_off = 1e-6 * box.lengths
        short = (extent[0] > box.lower + round_off) | (extent[1] < box.upper - round_off)
        for axis in np.flatnonzero(short & (box.periodic | (self.settings.domain is not None))):
            first, last, lower, upper = np.array([*extent[:, axis], box.lower[axis], box.upper[axis]]) / lengths[axis]
            raise InputError(
                f"{path} covers {axis_names(d)[axis]} from {first:g} to {last:g}, but problem.domain runs from "
                f"{lower:g} to {upper:g}, in the table's unit. Extend the table or shrink the domain.{table.hint}"
            )
        interpolate = functions.nearest_potential if nearest else functions.spline_potential
        return Source(
            potential=interpolate(axes, table.values * energy),
            continuous=not nearest,
            data_file=path,
            extent=extent,
            stretched=not table.axes,
            warnings=warnings,
            samples=int(_SAMPLES_PER_ENTRY * max(table.values.shape) + 8) ** d,
        )

    def _table_units(self, table: Table, path: Path) -> tuple[list[float], tuple[str, ...]]:
        """Return the unit of each column in the solver's, and warnings.

        The table's own come before `[problem.units]`.
        """
        units = self.units
        named = ", ".join(filter(None, table.units))
        factors = [units.length] * (len(table.units) - 1) + [units.energy]
        warnings = [table.warning]
        if named and (units.laboratory is None or self.plain_tables):
            cause = (
                "this run began by reading it" if units.laboratory else "a problem with beta has none, so it is read"
            )
            fix = "Start a new run" if units.laboratory else "Give species, atoms and scattering_length"
            warnings.append(f"{path.name} names units ({named}), but {cause} in the solver's units. {fix} to use them.")
        elif named:
            for column, name in enumerate(table.units):
                convert = units.length_named if column < len(factors) - 1 else units.energy_named
                # In a header, a.u. means arbitrary units.
                if name and (factor := None if re.fullmatch(r"a\.? ?u\.?", name) else convert(name)):
                    factors[column] = factor
                elif name:
                    fallback = "those of [problem.units]" if self.settings.units else "the solver's"
                    warnings.append(
                        f"{path.name}: the unit '{name}' is not understood, so that column is read in {fallback}. "
                        "Write a header such as x (um),V (Hz), and save the file as UTF-8."
                    )
        return factors, tuple(filter(None, warnings))


def _parts(text: str, settings: ProblemSettings, units: Units, may_be_complex: bool) -> Parts:
    constants = {**({"i": 1j} if may_be_complex else {}), **units.constants(settings.constants)}
    return real_and_imaginary(parse_formula(text, settings.dimension, constants, "problem.potential").tree)


def imaginary_potentials(inputs: TermInputs) -> list[Node]:
    """Return the imaginary part of each potential of the settings, in the solver's units."""
    settings = inputs.settings
    units = inputs.units
    texts = [
        one if isinstance(one, str) and not _FUNCTION_REFERENCE.fullmatch(one) else "0" for one in settings.sources
    ]
    parts = (Formula(_parts(text, settings, units, may_be_complex=True)[1]) for text in texts)
    return [times(units.energy, units.in_solver_lengths(part, settings.dimension).tree) for part in parts]


def runs_code(settings: ProblemSettings) -> bool:
    """Tell whether building this problem executes a Python file."""
    return any(
        source.function not in (None, UNSTORED_FUNCTION)
        if isinstance(source, PotentialSource)
        else isinstance(source, str) and _FUNCTION_REFERENCE.fullmatch(source)
        for source in settings.sources
    )

"""The problem at single times, as `[evolution.changes]` makes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgpe.errors import InputError
from dgpe.model.constraints import Constraints
from dgpe.model.problem import Problem
from dgpe.model.terms.base import TermInputs
from dgpe.reading.automatic_box import outer_bounds
from dgpe.reading.build import assemble, read_sources, read_terms, term_inputs
from dgpe.reading.changes import KEY, Changes
from dgpe.reading.sources import Reader, Source

NumberName = tuple[str, str]  # that of its term, and its own
MASSES = ("", "masses")
STIFFNESSES = ("", "stiffnesses")  # mω² of the laboratory's trap


class Snapshots:
    """Reads the problem at single times."""

    def __init__(self, changes: Changes, first: Problem, folder: Path) -> None:
        self.changes = changes
        self.first = first
        self.folder = folder
        self._files: dict[str, Source] = {}

    @contextmanager
    def explaining(self, time: float) -> Iterator[None]:
        """Say of an error that it comes from the changes, and when."""
        try:
            yield
        except InputError as error:
            cause = str(error)
            if "should be a number with its unit" in cause:
                cause += ' Write a formula for it as { formula = "100 - t", unit = "a0" }.'
            raise InputError(f"With [{KEY}], at t = {time / self.first.units.time:.4g}: {cause}") from None

    def inputs(self, time: float, keeps_parameters: bool) -> TermInputs:
        """Read the settings of a time, in the units of the first problem."""
        inputs = term_inputs(self.changes.settings_at(time, keeps_parameters), self.first.laboratory)
        laboratory = inputs.units.laboratory
        if len(inputs.masses) != self.first.components:
            raise InputError(
                f"The problem would have {len(inputs.masses)} component(s) in place of {self.first.components}. Their "
                "number has no meaning in time: give each list and matrix an entry for each."
            )
        if (laboratory is None) != (self.first.laboratory is None):
            raise InputError("The laboratory's quantities cannot be added in time. Give them under [problem].")
        return inputs

    def sources(self, inputs: TermInputs) -> list[Source]:
        """Read the potentials. A file is read only once."""
        name = repr(inputs.settings.potential)
        reader = Reader(inputs.settings, inputs.units, self.folder, self.first.domain, plain_tables=False)
        if name in self._files:
            return [self._files[name]]
        sources = read_sources(reader, inputs)
        if len(sources) == 1 and sources[0].formula is None:
            self._files[name] = sources[0]
        return sources

    def problem_of(self, inputs: TermInputs, sources: list[Source]) -> Problem:
        """Put a problem together, in which only the norm is held."""
        constraints = Constraints(np.ones((1, self.first.components)), np.ones(1))
        problem = assemble(inputs, self.first.domain, sources, read_terms(inputs), constraints)
        return replace(problem, limits=outer_bounds(problem.domain, sources)[1] if self.first.limits else None)

    def problem(self, time: float) -> Problem:
        """Return the problem at a time, with plain numbers."""
        with self.explaining(time):
            inputs = self.inputs(time, keeps_parameters=False)
            return self.problem_of(inputs, self.sources(inputs))

    def numbers(self, time: float) -> dict[NumberName, np.ndarray]:
        """Return all numbers but those of the formulas, by name."""
        with self.explaining(time):
            inputs = self.inputs(time, keeps_parameters=True)
            terms = read_terms(inputs)
        numbers = {(term.name, key): np.asarray(one) for term in terms for key, one in term.numbers().items()}
        numbers[MASSES] = inputs.masses
        if laboratory := inputs.units.laboratory:
            numbers[STIFFNESSES] = inputs.masses[:, None] * laboratory.trap**2
        return numbers

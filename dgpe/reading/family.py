"""Reading variants of a problem: one with other settings, or the family in which some of them are parameters."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dgpe.arrays import Array
from dgpe.config.files import with_entry
from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, Node, axes_of, times
from dgpe.formulas.factoring import fixed_edges
from dgpe.formulas.parser import Formula
from dgpe.formulas.varying import Varying, VaryingQuantity, present, tree_of, varies
from dgpe.model.dissipation import Dissipation
from dgpe.model.family import Family, Slot
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term, TermInputs
from dgpe.reading.automatic_box import outer_bounds
from dgpe.reading.build import assemble, read_sources, read_terms, term_inputs
from dgpe.reading.sources import Reader, Source
from dgpe.units.quantities import number_and_unit

DissipationSource = Callable[[TermInputs, Sequence[Term]], Dissipation | None]

_FIXED_KEYS = {
    "the box and its axes stay those of [problem]": ("dimension", "domain", "boundary", "projection"),
    "it only prepares the first state": ("level", "odd", "winding", "mixture.populations", "spinor.magnetization"),
    "the components stay those of [problem]": ("species", "spinor.spin"),
    "the units stay those of [problem]": ("units",),
}


def why_fixed(key: str) -> str:
    """Say why all variants of a problem must have the same value of a key, or return "" if they need not."""
    reasons = (reason for reason, names in _FIXED_KEYS.items() for name in names if f"{key}.".startswith(f"{name}."))
    return next(reasons, "")


class Variants:
    """Reads other settings of a problem. The box, the units, the components and the constraints stay the `first`'s."""

    def __init__(self, first: Problem, folder: Path, read_dissipation: DissipationSource | None = None) -> None:
        """With `read_dissipation` they may be open systems."""
        self._read_dissipation = read_dissipation
        self.first = first
        self.folder = folder
        self._files: dict[str, Source] = {}

    def problem(self, settings: ProblemSettings) -> Problem:
        """Return the problem of some settings, with plain numbers."""
        inputs = self._inputs(settings)
        terms = read_terms(inputs)
        return self._assembled(inputs, self._sources(inputs), terms, self._dissipation(inputs, terms))

    def family(self, settings: ProblemSettings, keys: Iterable[str]) -> Family:
        """Return the family whose parameters are these keys, such as "beta", "constants.w" or "trap_frequencies.0"."""
        plain = self._inputs(settings)
        values: dict[str, float] = {}
        for key in keys:
            if reason := why_fixed(key):
                raise InputError(f"problem.{key} cannot vary: {reason}.")
            settings = with_entry(settings, key, partial(_as_parameter, key, values))
        inputs = self._inputs(settings)
        sources = self._sources(inputs)
        terms = read_terms(inputs)
        if len(self.first.constraints.targets) > 1 and isinstance(settings.atoms, list) and varies(settings.atoms):
            raise InputError("problem.atoms cannot vary for one species alone, while the populations are fixed.")
        pieces = [fixed_edges(one.tree, self.first.dimension) for one in _varying_potentials(sources, inputs)]
        potentials = tuple(Formula(tree) for tree, _ in pieces)
        formulas = [*potentials, *(profile for term in terms for profile in term.profiles)]
        dissipation = self._dissipation(inputs, terms)
        if dissipation:
            formulas += [*dissipation.profiles, *(Formula(tree_of(one)) for one in dissipation.reservoir.flattened())]
        parts = tuple(dict.fromkeys(part for formula in formulas for part in _parts_without_position(formula.tree)))
        entries = list(parts)

        def slot(numbers: Array) -> Slot:
            entries.extend(map(tree_of, np.ravel(numbers)))
            return Slot(len(entries) - numbers.size, numbers.shape)

        term_numbers = [{key: slot(one) for key, one in term.numbers().items() if varies(one)} for term in terms]
        masses = slot(inputs.masses) if varies(inputs.masses) else None
        reservoir = slot(dissipation.reservoir.flattened()) if dissipation else None
        stiffnesses = None
        if inputs.units.laboratory and plain.units.laboratory and varies(inputs.units.laboratory.stiffnesses):
            stiffnesses = slot(inputs.units.laboratory.stiffnesses)
            untrapped = replace(plain.units.laboratory, trap=0 * plain.units.laboratory.trap)
            plain = plain._replace(units=replace(plain.units, laboratory=untrapped))
        steady_sources = [
            Source(Formula(0.0), data_file=one.data_file) if _has_parameters(one) else one for one in sources
        ]
        return Family(
            parameters=values,
            problem=self._assembled(plain, steady_sources, tuple(map(_with_present_numbers, terms)), dissipation),
            entries=tuple(map(Formula, entries)),
            parts=parts,
            potentials=potentials,
            edges=tuple(dict.fromkeys(Formula(edge) for _, edges in pieces for edge in edges)),
            term_numbers=tuple(term_numbers),
            stiffnesses=stiffnesses,
            masses=masses,
            reservoir=reservoir,
            varying_kernels=tuple(term.name for term in terms if term.has_varying_kernel),
        )

    def _inputs(self, settings: ProblemSettings) -> TermInputs:
        inputs = term_inputs(settings, self.first.laboratory)
        if len(inputs.masses) != self.first.components:
            raise InputError(
                f"The problem would have {len(inputs.masses)} component(s) in place of {self.first.components}. Their "
                "number has no meaning in time: give each list and matrix an entry for each."
            )
        if (inputs.units.laboratory is None) != (self.first.laboratory is None):
            raise InputError("The laboratory's quantities cannot be added in time. Give them under [problem].")
        return inputs

    def _sources(self, inputs: TermInputs) -> list[Source]:
        """Read the potentials. A file is read only once."""
        name = repr(inputs.settings.potential)
        is_open = self._read_dissipation is not None
        reader = Reader(inputs.settings, inputs.units, self.folder, self.first.domain, False, takes_real_parts=is_open)
        if name in self._files:
            return [self._files[name]]
        sources = read_sources(reader, inputs)
        if len(sources) == 1 and sources[0].formula is None:
            self._files[name] = sources[0]
        return sources

    def _dissipation(self, inputs: TermInputs, terms: tuple[Term, ...]) -> Dissipation | None:
        return self._read_dissipation(inputs, terms) if self._read_dissipation else None

    def _assembled(
        self, inputs: TermInputs, sources: list[Source], terms: tuple[Term, ...], dissipation: Dissipation | None
    ) -> Problem:
        problem = assemble(inputs, self.first.domain, sources, terms, self.first.constraints)
        limits = outer_bounds(problem.domain, sources)[1] if self.first.limits else None
        return replace(problem, limits=limits, dissipation=dissipation, inside=self.first.inside)


def _as_parameter(key: str, values: dict[str, float], setting: object) -> Varying | VaryingQuantity:
    """Return the parameter that takes the place of a key's setting, and add it to the `values`."""
    if isinstance(setting, float):
        values[key] = setting
        return Varying.parameter(key, setting)
    if isinstance(setting, str) and (quantity := number_and_unit(setting)):
        values[key], unit = quantity
        return VaryingQuantity(Varying.parameter(key, values[key]), unit)
    raise InputError(f"problem.{key} is no number or quantity of this problem, so it cannot vary.")


def _with_present_numbers(term: Term) -> Term:
    return term.with_numbers({key: present(numbers) for key, numbers in term.numbers().items()})


def _has_parameters(source: Source) -> bool:
    return source.formula is not None and PARAMETER_AXIS in source.formula.axes


def _varying_potentials(sources: list[Source], inputs: TermInputs) -> tuple[Formula, ...]:
    """Return the potentials that have parameters, in the solver's units, with 0 in the place of the others."""
    if not any(map(_has_parameters, sources)):
        return ()
    units = inputs.units
    formulas = [source.formula if source.formula and _has_parameters(source) else Formula(0.0) for source in sources]
    converted = (units.in_solver_lengths(formula, inputs.settings.dimension) for formula in formulas)
    return tuple(Formula(times(units.energy, formula.tree)) for formula in converted)


def _parts_without_position(node: Node) -> Iterator[Node]:
    """Find the largest parts of a tree that depend on parameters alone."""
    if axes_of(node) == {PARAMETER_AXIS}:
        yield node
    elif PARAMETER_AXIS in axes_of(node):
        yield from (part for operand in node[1:] for part in _parts_without_position(operand))

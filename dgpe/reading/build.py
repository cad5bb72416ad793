"""From the `[problem]` section to a checked problem."""

import re
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from dgpe.arrays import Potential
from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import plus, times
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.model.potential.rotating_trap import with_barriers
from dgpe.model.problem import Problem
from dgpe.model.terms import TERMS
from dgpe.model.terms.base import Term, TermInputs
from dgpe.reading import bosons
from dgpe.reading.automatic_box import with_automatic_box
from dgpe.reading.checks import check_problem, input_warnings
from dgpe.reading.constraints import positive_per_component, read_constraints
from dgpe.reading.sources import Reader, Source
from dgpe.units.laboratory import Laboratory, read_laboratory, symmetric
from dgpe.units.quantities import quantity
from dgpe.units.user import Units


def build_problem(
    settings: ProblemSettings,
    folder: Path,
    earlier_box: Domain | None = None,
    plain_tables: bool = False,
    is_exact: bool = False,
) -> Problem:
    """Check the settings and read the files that they name, relative to `folder`.

    A run that exists keeps the automatic box that it began with, `earlier_box`, and its way of reading tables. If it
    `is_exact`, a problem with `particles` has the coordinates of all atoms, and else it is their mean field.
    """
    if settings.particles:
        bosons.check_keys(settings)
    inputs = term_inputs(settings)
    laboratory = inputs.units.laboratory
    reader = Reader(settings, inputs.units, folder, _given_box(settings, inputs.units), plain_tables)
    sources = read_sources(reader, inputs)
    terms = read_terms(inputs)
    constraints, about_constraints = read_constraints(settings, laboratory, len(inputs.masses), terms)
    problem = assemble(inputs, reader.box, sources, terms, constraints)
    if settings.domain is None:
        problem = with_automatic_box(problem, sources)
        d = problem.dimension
        if earlier_box and earlier_box.dimension == d * (settings.particles if is_exact and settings.particles else 1):
            problem = replace(
                problem, domain=Domain(earlier_box.lower[:d], earlier_box.upper[:d], problem.domain.periodic)
            )
    if is_exact and settings.particles:
        many = bosons.many_bosons(problem, inputs)
    else:
        many = None
        bosons.check_mean_field(settings)
        check_problem(problem)
    warnings = [
        *(laboratory.warnings if laboratory else []),
        *(text for source in sources for text in source.warnings),
        *(text for kind in TERMS for text in kind.input_warnings(inputs)),
        *about_constraints,
        *input_warnings(problem, reader, sources),
        *(many.warnings if many else bosons.mean_field_warnings(settings)),
    ]
    return replace(many or with_barriers(problem), warnings=tuple(dict.fromkeys(warnings)))


def term_inputs(settings: ProblemSettings, at_first: Laboratory | None = None) -> TermInputs:
    """Read the units, β and the masses. Settings that have changed in time keep the units that they had `at_first`."""
    laboratory = read_laboratory(settings, at_first)
    return TermInputs(settings, Units.read(settings, laboratory), *_interaction(settings, laboratory))


def read_terms(inputs: TermInputs) -> tuple[Term, ...]:
    """Read the terms that the settings have."""
    return tuple(term for kind in TERMS if (term := kind.read(inputs)))


def read_sources(reader: Reader, inputs: TermInputs) -> list[Source]:
    """Read the potentials: one for all components, or one for each."""
    settings = inputs.settings
    if not settings.sources and inputs.units.laboratory is None:
        raise InputError('problem.potential is missing. Give a formula such as "r^2/2", or "0" for an empty box.')
    if isinstance(settings.potential, list) and len(settings.sources) != len(inputs.masses):
        raise InputError(
            f"problem.potential has {len(settings.sources)} entries, but the problem has {len(inputs.masses)} "
            "component(s). Give one potential for all, or one for each; a matrix beta sets their number."
        )
    return [reader.read(source) for source in settings.sources]


def assemble(
    inputs: TermInputs, box: Domain, sources: list[Source], terms: tuple[Term, ...], constraints: Constraints
) -> Problem:
    """Put together what has been read, without any check."""
    return Problem(
        domain=box,
        given_potentials=_with_trap(sources, inputs.units.laboratory),
        terms=terms,
        constraints=constraints,
        units=inputs.units,
        masses=inputs.masses,
        beta=inputs.beta,
        projection=_projection(inputs.settings, box),
        continuous=all(source.continuous for source in sources),
        data_files=tuple(source.data_file for source in sources),
        formulas=tuple(source.formula for source in sources if source.formula),
        level=inputs.settings.level,
        samples=max((source.samples for source in sources), default=0),
    )


def _interaction(settings: ProblemSettings, laboratory: Laboratory | None) -> tuple[np.ndarray, np.ndarray]:
    """Return β, and the mass of each component."""
    if laboratory:
        beta = laboratory.coupling(laboratory.scattering)
        masses = laboratory.masses
    elif settings.beta is None:
        raise InputError("problem.beta is missing. Give it, or species, atoms, scattering_length and trap_frequencies.")
    else:
        beta = symmetric(settings.beta if isinstance(settings.beta, list) else [[settings.beta]], "problem.beta")
        masses = np.ones(len(beta))
    if particles := settings.particles:  # each feels the others
        beta = beta * (particles - 1) / (particles if laboratory else 1)
    if settings.spinor:
        if settings.mixture or len(beta) > 1:
            raise InputError("A spinor has its own components. Give a number as beta, and no [problem.mixture].")
        return beta, np.ones(2 * settings.spinor.spin + 1)
    if settings.mixture and settings.mixture.masses is not None:
        if laboratory:
            raise InputError("problem.mixture.masses follows from problem.species or problem.mass. Leave it out.")
        masses = positive_per_component(settings.mixture.masses, "problem.mixture.masses", len(beta))
    return beta, masses


def _with_trap(sources: list[Source], laboratory: Laboratory | None) -> tuple[Potential, ...]:
    """Add the laboratory's harmonic trap to each of the given potentials."""
    extras = [source.potential for source in sources]
    if laboratory is None:
        return tuple(extras)
    stiffnesses = laboratory.stiffnesses
    are_alike = (stiffnesses == stiffnesses[0]).all()
    traps = list(map(_harmonic_trap, stiffnesses[:1] if are_alike else stiffnesses))
    if not extras:
        return tuple(traps)

    def total(trap: Formula, extra: Potential) -> Potential:
        if isinstance(extra, Formula):
            return Formula(plus(trap.tree, extra.tree))
        return lambda xp, points: trap(xp, points) + extra(xp, points)

    count = max(len(traps), len(extras))
    return tuple(total(traps[j % len(traps)], extras[j % len(extras)]) for j in range(count))


def _harmonic_trap(stiffnesses: np.ndarray) -> Formula:
    squares = (times(float(stiffness) / 2, ("^", ("axis", axis), 2.0)) for axis, stiffness in enumerate(stiffnesses))
    return Formula(reduce(plus, squares))


def _projection(settings: ProblemSettings, box: Domain) -> np.ndarray | None:
    rows = settings.projection
    d = settings.dimension
    if rows is None:
        return None
    if not 0 < len(rows) <= d or any(len(row) != d for row in rows) or np.linalg.matrix_rank(rows) < len(rows):
        raise InputError(f"problem.projection must have 1 to {d} independent rows of {d} numbers, as dimension = {d}.")
    if not box.periodic.all():
        raise InputError('problem.projection describes a torus. Set problem.boundary = "periodic".')
    return np.array(rows)


def _given_box(settings: ProblemSettings, units: Units) -> Domain:
    """Read `domain` and `boundary`. Without the former, return the box of the harmonic trap alone."""
    d = settings.dimension
    laboratory = units.laboratory
    boundary = [settings.boundary] * d if isinstance(settings.boundary, str) else settings.boundary
    if len(boundary) != d:
        raise InputError(f"problem.boundary has {len(boundary)} entries; give one word, or {d} as dimension = {d}.")
    periodic = np.array([word == "periodic" for word in boundary])
    if settings.domain is None:
        if laboratory is None or np.isinf(laboratory.harmonic_half_widths()[periodic]).any():
            raise InputError("problem.domain is missing. Give the box, such as domain = [-8, 8].")
        return Domain(-laboratory.harmonic_half_widths(), laboratory.harmonic_half_widths(), periodic)
    nested = any(isinstance(entry, list | tuple) for entry in settings.domain)
    pairs = settings.domain if nested else [settings.domain] * d
    if len(pairs) != d or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"problem.domain must be [lower, upper] or {d} such pairs, with decimal points, not commas.")
    lower, upper = np.array([[_bound(value, settings, units) for value in pair] for pair in pairs]).T
    for axis in np.flatnonzero(lower >= upper):
        raise InputError(
            f"problem.domain: axis {axis + 1} runs from {lower[axis] / units.length:g} to "
            f"{upper[axis] / units.length:g}; put the lower first."
        )
    return Domain(lower, upper, periodic)


def _bound(value: float | str, settings: ProblemSettings, units: Units) -> float:
    """Convert a number, a formula or a length with its unit to the solver's units."""
    if isinstance(value, str) and units.laboratory and re.search(r"[\d.]\s*([^\W\d]*m|microns?|[ÅÅ])\s*$", value):
        return quantity(value, "m", "problem.domain", "20 um") / units.laboratory.length
    if isinstance(value, str):
        value = float(parse_formula(value, 0, units.constants(settings.constants), "problem.domain")(np, np.zeros(0)))
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not -1e15 < value < 1e15:
        raise InputError(f"problem.domain: {value!r} is not a number between -1e15 and 1e15.")
    return float(value) * units.length

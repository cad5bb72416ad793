"""Problems that have no answer are refused, and those that look like a slip get a warning."""

import numpy as np

from dgpe.arrays import on_host
from dgpe.errors import InputError
from dgpe.model.domain import axis_names
from dgpe.model.potential.smoothness import Roughness, find_roughness
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term
from dgpe.reading.sources import Reader, Source

# Half the mass of the Townes soliton: at and below it, the 2D energy has no minimiser.
CRITICAL_BETA_2D = -5.85


def _probes(problem: Problem, count: int) -> np.ndarray:
    domain = problem.domain
    return domain.lower + domain.lengths * np.random.default_rng(0).random((count, domain.dimension))


def check_problem(problem: Problem) -> None:
    """Refuse a problem that has no ground state, or lacks the symmetry that it asks of one."""
    d = problem.dimension
    beta = problem.beta[0, 0]
    if d == 2 and problem.is_basic and beta <= CRITICAL_BETA_2D:
        raise InputError(
            f"problem.beta = {beta:.6g}: no ground state exists in 2D for β ≤ {CRITICAL_BETA_2D}, "
            "where the condensate collapses. Weaken the attraction."
        )
    check_terms(problem)
    if problem.level is not None:
        _check_level(problem)
    for axis in problem.constraints.odd:
        name = axis_names(d)[axis]
        lower = problem.domain.lower[axis]
        upper = problem.domain.upper[axis]
        offset = (lower + upper) / (upper - lower)
        if problem.domain.periodic[axis]:  # the cell may also begin at the node
            offset -= round(offset)
        if abs(offset) > 1e-12:
            raise InputError(f"problem.odd needs a box that is symmetric about {name} = 0. Change problem.domain.")
        reflection = np.diag(np.where(np.arange(d) == axis, -1.0, 1.0))
        _check_symmetry(problem, reflection, "odd", f"under {name} → −{name}")
    if problem.constraints.winding is not None:
        if problem.domain.periodic[:2].any() or not ((problem.domain.lower < 0) & (problem.domain.upper > 0))[:2].all():
            raise InputError("problem.winding needs walls in the first plane, with the origin between them.")
        turn = np.eye(d)
        turn[:2, :2] = [[0.6, -0.8], [0.8, 0.6]]
        _check_symmetry(problem, turn, "winding", "under turns about the origin in the first plane")
        for term in (term for term in problem.terms if not term.allows_winding):
            raise InputError(
                f"problem.winding makes ψ exp(imθ) times a real function, which the term '{term.name}' does not keep. "
                "Leave it out, and give the vortex as run.guess."
            )


def _check_level(problem: Problem) -> None:
    """Levels are those of one linear operator, among all states of the same norm."""
    if len(problem.constraints.targets) > 1:
        raise InputError(
            "problem.level has no meaning while several populations, or the magnetisation, are held: each would have "
            "levels of its own. Leave it out, or couple the components so that only their sum is held."
        )
    if problem.constraints.winding is not None:
        raise InputError("problem.level counts the states of every winding. Leave out it or problem.winding.")
    if problem.projection is not None:
        raise InputError("With problem.projection the spectrum is dense, and has no levels. Leave out problem.level.")


def check_terms(problem: Problem) -> None:
    """Refuse a potential or a term that has no meaning somewhere in the box."""
    problem.values(_probes(problem, 2**16 // max(1, problem.dimension // 4)))
    for term in problem.terms:
        term.check(problem.domain)
        _check_profiles(problem, term)


def _check_profiles(problem: Problem, term: Term) -> None:
    domain = problem.domain
    points = np.vstack([_probes(problem, 4096), domain.middle])
    for profile in (profile for profile in term.profiles if profile.axes):
        with np.errstate(all="ignore"):
            values = np.asarray(profile(np, points))
        is_finite = np.isfinite(values).all() and np.abs(values).max() < 1e50
        if not is_finite or find_roughness(on_host(profile), domain) == Roughness.SINGULAR:
            raise InputError(
                f"A formula of the term '{term.name}' is not finite in all of the box. Look for a root or logarithm "
                'of a negative number, and soften a singularity, as in "1/(r^2 + 0.01)".'
            )


def _check_symmetry(problem: Problem, transformation: np.ndarray, key: str, words: str) -> None:
    points = _probes(problem, 4096)
    images = problem.domain.wrap(points @ transformation.T)
    inside = problem.domain.contains(images)
    values = problem.values(points[inside])
    images_values = problem.values(images[inside])
    broken = [f"the term '{term.name}'" for term in problem.terms if not term.respects(transformation)]
    if problem.projection is not None:
        kinetic = problem.projection.T @ problem.projection
        if not np.allclose(transformation.T @ kinetic @ transformation, kinetic):
            broken.append("problem.projection")
    share = 1e-3 if any(problem.data_files) else 1e-9  # an interpolated table is only as symmetric as its spline
    allowed = share * (np.abs(values - values.min()) + values.std()) + 1e-12 * np.abs(values)
    if (np.abs(values - images_values) > allowed).any():
        broken.append("problem.potential")
    if broken:
        raise InputError(f"problem.{key} needs a problem that is symmetric {words}, but {broken[0]} is not. Drop one.")


def _is_absurd(sides: np.ndarray, unit: float) -> bool:
    """Judge the sides of a box, in metres. One of atomic size is meant, if the user's unit of length is that small."""
    return sides.max() > 1 or sides.min() < min(1e-9, unit / 100)


def input_warnings(problem: Problem, reader: Reader, sources: list[Source]) -> list[str]:
    """Return a warning for each sign that a unit is missing or wrong."""
    settings = reader.settings
    laboratory = problem.laboratory
    sides = problem.domain.lengths
    warnings = []
    points = _probes(problem, 4096)
    if laboratory and _is_absurd(sides * laboratory.length, reader.units.length * laboratory.length):
        metres = " × ".join(f"{side * laboratory.length:.2g}" for side in sides)
        warnings.append(
            f"The box measures {metres} m. Bare bounds are in the length under [problem.units]: check them."
        )
    for given, source in zip(settings.sources, sources):
        with np.errstate(all="ignore"):
            values = source.potential(np, points)
            # A formula that was meant in metres may show only very near the origin.
            seen = np.nan_to_num(np.append(values, source.potential(np, 1e-6 * points)))
        tiny = np.ptp(seen) > 0 and np.abs(seen).max() < 1e-9 * min(1, sides.max() ** -2)
        if tiny or (np.abs(values).max() > 1e20 and source.continuous and reader.units.energy > 1e10):
            warnings.append(
                f"problem.potential is of the size {np.abs(seen).max():.1e} in the solver's unit of energy, which is "
                f"{'next to nothing' if tiny else 'enormous'}. With laboratory quantities, name its units under "
                '[problem.units], such as length = "m" and energy = "J".'
            )
        elif isinstance(given, str) and source.data_file is None:
            warnings += _idle_constants(reader, given, points, np.asarray(values))
    return warnings


def _idle_constants(reader: Reader, text: str, points: np.ndarray, values: np.ndarray) -> list[str]:
    """Warn of constants in Hz without effect.

    A frequency is an energy already, so `h*depth` is smaller by 34 orders.
    """
    warnings = []
    constants = reader.settings.constants
    for name, value in constants.items():
        if isinstance(value, str) and "Hz" in value and name in text:
            doubled = constants | {name: 2 * reader.units.constants(constants)[name]}
            other = reader._replace(settings=reader.settings.model_copy(update={"constants": doubled})).read(text)
            if doubled[name] and np.abs(other.potential(np, points) - values).max() < 1e-12:
                warnings.append(
                    f'problem.constants.{name} = "{value}" has no effect on the potential. A constant in Hz becomes '
                    "the energy h times that frequency; for the frequency itself, give a bare number."
                )
    return warnings

"""From the `[problem]` section to a checked problem."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dgpe.config.files import UNSTORED_FUNCTION
from dgpe.config.schema import PotentialSource, ProblemSettings
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.formula import parse_formula
from dgpe.model.potentials import (
    Potential,
    function_potential,
    import_function,
    quadratic_potential,
    spline_potential,
)
from dgpe.model.tables import read_matrix, read_table
from dgpe.model.units import LABORATORY_KEYS, Laboratory, quantity, read_laboratory

# Half the mass of the Townes soliton: at and below it, the 2D energy has no minimiser.
CRITICAL_BETA_2D = -5.85
_FUNCTION_REFERENCE = re.compile(r".+\.py:\w+")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ∫ ½|∇ψ|² + Vψ² + (β/2)ψ⁴ over the domain, with ∫ψ² = 1."""

    domain: Domain
    beta: float
    potential: Potential
    continuous: bool = True
    laboratory: Laboratory | None = None
    data_file: Path | None = None

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    def values(self, points: np.ndarray) -> np.ndarray:
        """V at NumPy points of shape (n, d), refused where it is not finite."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.potential(np, points))
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))[0]
            place = ", ".join(f"{x:.4g}" for x in points[bad][:8])
            raise InputError(
                f"problem.potential is {values[bad]} at ({place}), inside the domain. It must be finite: "
                "look for a root or logarithm of a negative number, an overflow or a division by zero."
            )
        return values

    def fingerprint(self) -> list[float]:
        """V at fixed points: tells whether a file or function that a config names has changed."""
        words = np.frombuffer(hashlib.shake_128(b"dgpe").digest(4 * 256 * self.dimension), "<u4")
        return self.values(self.domain.lower + self.domain.lengths * (words.reshape(256, -1) + 0.5) / 2**32).tolist()


def build_problem(settings: ProblemSettings, folder: Path) -> Problem:
    """Check the settings and read the files that they name, relative to `folder`."""
    laboratory = _laboratory(settings)
    beta = laboratory.beta if laboratory else settings.beta
    if beta is None:
        raise InputError("problem.beta is missing. Give it, or species, atoms, scattering_length and trap_frequencies.")
    if settings.dimension == 2 and beta <= CRITICAL_BETA_2D:
        raise InputError(
            f"problem.beta = {beta:.6g}: no ground state exists in 2D for β ≤ {CRITICAL_BETA_2D}, "
            "where the condensate collapses. Weaken the attraction."
        )
    if settings.potential is None and laboratory is None:
        raise InputError('problem.potential is missing. Give a formula such as "r^2/2", or "0" for an empty box.')
    domain = build_domain(settings)
    potential, continuous, data_file = _potential(settings, domain, folder)
    if laboratory:
        trap, extra = quadratic_potential(np.diag(laboratory.trap**2), domain.dimension), potential

        def potential(xp: Any, points: Any) -> Any:
            return trap(xp, points) + extra(xp, points)

    problem = Problem(domain, beta, potential, continuous, laboratory, data_file)
    probes = np.random.default_rng(0).random((2**16 // max(1, domain.dimension // 4), domain.dimension))
    problem.values(domain.lower + domain.lengths * probes)
    return problem


def build_domain(settings: ProblemSettings) -> Domain:
    d, laboratory = settings.dimension, _laboratory(settings)
    boundary = [settings.boundary] * d if isinstance(settings.boundary, str) else settings.boundary
    if len(boundary) != d:
        raise InputError(f"problem.boundary has {len(boundary)} entries; give one word, or {d} as dimension = {d}.")
    periodic = np.array([word == "periodic" for word in boundary])
    if settings.domain is None:
        if laboratory is None:
            raise InputError("problem.domain is missing. Give the box, such as domain = [-8, 8].")
        return Domain(-laboratory.default_half_widths(), laboratory.default_half_widths(), periodic)
    nested = any(isinstance(entry, list | tuple) for entry in settings.domain)
    pairs = settings.domain if nested else [settings.domain] * d
    if len(pairs) != d or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"problem.domain must be [lower, upper] or {d} such pairs, with decimal points, not commas.")
    lower, upper = np.array([[_bound(value, settings, laboratory) for value in pair] for pair in pairs]).T
    for axis in np.flatnonzero(lower >= upper):
        raise InputError(
            f"problem.domain: axis {axis + 1} runs from {lower[axis]:g} to {upper[axis]:g}; put the lower first."
        )
    return Domain(lower, upper, periodic)


def _laboratory(settings: ProblemSettings) -> Laboratory | None:
    return read_laboratory(settings) if any(getattr(settings, key) is not None for key in LABORATORY_KEYS) else None


def _bound(value: Any, settings: ProblemSettings, laboratory: Laboratory | None) -> float:
    if isinstance(value, str) and laboratory and re.search(r"[\d.]\s*[^\W\d]*m\s*$", value):
        value = quantity(value, "m", "problem.domain", "20 um") / laboratory.length
    elif isinstance(value, str):
        value = parse_formula(value, 0, settings.constants, "problem.domain").term
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not -1e15 < value < 1e15:
        raise InputError(f"problem.domain: {value!r} is not a number between -1e15 and 1e15.")
    return float(value)


def _potential(settings: ProblemSettings, domain: Domain, folder: Path) -> tuple[Potential, bool, Path | None]:
    """The potential, whether it is free of known jumps, and the file that it came from."""
    source, d = settings.potential, domain.dimension
    if callable(source):
        return function_potential(source, d), True, None
    if not isinstance(source, PotentialSource):
        text = source if isinstance(source, str) else repr(source or 0)
        if _FUNCTION_REFERENCE.fullmatch(text):
            source = PotentialSource(function=text)
        else:
            formula = parse_formula(text, d, settings.constants, "problem.potential")
            return formula, formula.continuous, None
    if len(source.model_dump(exclude_none=True)) != 1:
        raise InputError("[problem.potential] needs exactly one of quadratic, table and function.")
    if isinstance(source.quadratic, str):
        return quadratic_potential(read_matrix(folder / source.quadratic), d), True, folder / source.quadratic
    if source.table is not None:
        if d > 3:
            raise InputError("problem.potential.table works for dimension ≤ 3. Use a formula or a function.")
        return spline_potential(*read_table(folder / source.table, domain)), True, folder / source.table
    if source.function == UNSTORED_FUNCTION:
        raise InputError(
            "This run's potential was a Python object, which a run directory cannot hold. "
            "Pass the config with that function from Python again."
        )
    if source.function is not None:
        file, _, name = source.function.rpartition(":")
        if not file:
            raise InputError(f'problem.potential.function = "{source.function}": write "file.py:name".')
        return function_potential(import_function(folder / file, name), d), True, folder / file
    return quadratic_potential(source.quadratic, d), True, None


def runs_code(settings: ProblemSettings) -> bool:
    """Whether building this problem executes a Python file."""
    source = settings.potential
    if isinstance(source, PotentialSource):
        return source.function not in (None, UNSTORED_FUNCTION)
    return isinstance(source, str) and bool(_FUNCTION_REFERENCE.fullmatch(source))

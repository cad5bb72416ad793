"""From the section `[observables]` to the user's observables."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from pathlib import Path

import numpy as np

from dgpe.config.files import UNSTORED_FUNCTION
from dgpe.config.schema import Config, EvolutionSettings, ObservableSettings, OneObservable
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, Node, axes_of, plus, substituted, times
from dgpe.formulas.factoring import factored, is_linear
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.formulas.user_functions import black_box
from dgpe.formulas.varying import tree_of
from dgpe.model.domain import Domain
from dgpe.model.fine_structure.search import MOST_AXES, probes_of_formulas
from dgpe.model.guess import StateFormulas
from dgpe.model.matrices import read_matrix
from dgpe.model.problem import Problem
from dgpe.model.results.report import ESTIMATES, LISTS, TERM_NAMES
from dgpe.model.results.user_observables import Integrand, Mean, Overlap, OverlapState, UserObservable
from dgpe.reading.guess import is_file, read_export, read_formulas

_INITIAL = "initial"
# Those that a result, a history or a dataset has besides the estimates.
_OWN_NAMES = re.compile(
    r"norm|time(_ms)?|steps?|seconds|status|reason|warnings|grid_points|density|psi|axis|component|vortices|"
    r"vortex_charge|circulation|minima|modes?|zero_modes|stability|rms_size|(center|rms_size)_[xyz]|\w*_error|"
    r"(frequency|growth_rate)(_\d+)?|(population|chemical_potential|component_size)_\d+|growth_rates_per_s|"
    r"(energy|chemical_potentials?|mode_frequencies)_(hz|nk)|(rms_radius|rms_size|component_sizes|peak_density_per)_um"
)
_PROBES = 512
_WIDER_BOX = 8  # than an automatic one, in which a state is normalised
_NEGLIGIBLE_AMPLITUDE = 1e-12
_POINTS_PER_FEATURE = 2  # for a first try
_FEWEST_POINTS = 24


def read_observables(
    config: Config, problem: Problem, folder: Path, constants: Mapping[str, float] | None = None
) -> tuple[UserObservable, ...]:
    """Read all that a config has. A function that no file could hold is left out.

    Args:
        constants: Those of a motion, of which some are parameters. By default those of `[problem]`, and the time 0.
    """
    reader = ObservableReader(problem, config.problem.constants, folder, constants)
    given = {name: one for name, one in (config.observables or {}).items() if not _is_unstored(one)}
    observables = tuple(reader.read(name, one, f"observables.{name}") for name, one in given.items())
    columns = [column for one in observables for column in one.columns]
    for name in given:
        _check_name(name, columns, config.evolution)
    return observables


def warnings_about_observables(config: Config) -> list[str]:
    """Name the observables that are left out."""
    return [
        f"observables.{name} was a Python object, which a run directory cannot hold, so it is left out."
        for name, one in (config.observables or {}).items()
        if _is_unstored(one)
    ]


def names_initial_state(given: OneObservable) -> bool:
    """Tell whether it is the overlap with the first state of a motion."""
    return isinstance(given, ObservableSettings) and str(given.overlap).strip().lower() == _INITIAL


def _is_unstored(given: OneObservable) -> bool:
    return (given.formula if isinstance(given, ObservableSettings) else given) == UNSTORED_FUNCTION


def _check_name(name: str, columns: Sequence[str], motion: EvolutionSettings | None) -> None:
    """The history of a motion does not have the terms of the energy, so there an observable may stand for one."""
    if not name.isidentifier():
        raise InputError(f"observables: {name!r} is no name. Use letters, digits and _, and begin with a letter.")
    is_own = name in (*ESTIMATES, *LISTS) or _OWN_NAMES.fullmatch(name)
    if is_own and not (motion and name in TERM_NAMES and name != "angular_momentum"):
        raise InputError(f"observables.{name}: dgpe has a result of this name already. Choose another.")
    if motion and motion.noise and name in ("trajectories", "mean_density"):
        raise InputError(f"observables.{name}: an ensemble has a result of this name already. Choose another.")
    if columns.count(name) > 1:
        raise InputError(f"observables.{name}: the phase of an overlap has this name already. Choose another.")


class ObservableReader:
    """Reads the observables of one problem. See `read_observables` for the arguments."""

    def __init__(
        self,
        problem: Problem,
        given_constants: Mapping[str, float | str],
        folder: Path,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        self.problem = problem
        self.folder = folder
        self._given_constants = given_constants
        self._constants = constants

    @property
    def constants(self) -> Mapping[str, float]:
        """The names that formulas know, besides the coordinates, the wavenumbers and the densities."""
        self._constants = self._constants or {"t": 0.0} | self.problem.units.constants(self._given_constants)
        return self._constants

    def read(self, name: str, given: OneObservable, key: str) -> UserObservable:
        """Read one. Its errors are reported under the `key`."""
        table = given if isinstance(given, ObservableSettings) else ObservableSettings(formula=given)
        if (table.overlap is None) == (table.formula is None and table.matrix is None):
            raise InputError(f'{key} needs a formula, a matrix or both; or else an overlap, such as "{_INITIAL}".')
        if names_initial_state(table):
            return Overlap(name, _INITIAL)
        if table.overlap is not None:
            return self._overlap(name, table.overlap, f"{key}.overlap")
        matrix = None
        if table.matrix is not None:
            entries = read_matrix(table.matrix, self.problem.components, self.constants, f"{key}.matrix")
            matrix = tuple(map(tuple, np.real_if_close(entries).tolist()))
        if callable(table.formula):
            tree = black_box(table.formula, self.problem.dimension, key).tree(tree_of(self.constants["t"]))
        else:
            tree = self._parsed("1" if table.formula is None else table.formula, key)
        return self._mean(name, tree, matrix, key)

    def _parsed(self, text: str, key: str) -> Node:
        """The wavenumbers are further coordinates after those of space, and then come the densities."""
        d = self.problem.dimension
        densities = [("axis", 2 * d + j) for j in range(self.problem.components)]
        wavenumbers = [("axis", d + axis) for axis in range(d)]
        variables: dict[str, Node] = {f"k{axis}": k for axis, k in zip("xyz", wavenumbers)}
        variables |= {f"k{axis + 1}": k for axis, k in enumerate(wavenumbers)}
        variables["k"] = ("sqrt", reduce(plus, (("^", k, 2.0) for k in wavenumbers)))
        for rho in ("rho", "ρ"):
            variables |= {rho: reduce(plus, densities)} | {f"{rho}{j + 1}": one for j, one in enumerate(densities)}
        free = {name: node for name, node in variables.items() if name not in self.constants}
        return parse_formula(text, d, self.constants, key, free).tree

    def _mean(self, name: str, tree: Node, matrix: tuple[tuple[complex, ...], ...] | None, key: str) -> Mean:
        d = self.problem.dimension
        components = self.problem.components
        length = self.problem.units.length
        tree = substituted(tree, [("axis", axis) for axis in range(2 * d + components)], d)
        kinds = {min(axis // d, 2) for axis in axes_of(tree) - {PARAMETER_AXIS}}
        over_wavenumbers = 1 in kinds
        if over_wavenumbers and len(kinds) > 1:
            raise InputError(
                f"{key} mixes wavenumbers with {'positions' if 0 in kinds else 'rho'}, which have no joint "
                "distribution. Give each part of a sum as an observable of its own."
            )
        arguments = [times(factor, ("axis", axis)) for factor in (1 / length, length) for axis in range(d)]
        arguments += [times(length**d, ("axis", d + j)) for j in range(components)]
        tree = substituted(tree, arguments)
        self._check_finite(tree, over_wavenumbers, key)
        if 2 not in kinds:
            return Mean(name, Integrand(Formula(1.0), matrix), (Formula(tree),), False, True, over_wavenumbers)
        outer, factors = factored(tree, {PARAMETER_AXIS, *range(d)}, first_axis=d + components)
        outer = substituted(outer, [("axis", axis - d) for axis in range(d + components + len(factors))])
        is_linear_in_factors = is_linear(outer, set(range(components, components + len(factors))))
        return Mean(name, Integrand(Formula(outer), matrix), tuple(map(Formula, factors)), True, is_linear_in_factors)

    def _check_finite(self, tree: Node, over_wavenumbers: bool, key: str) -> None:
        if PARAMETER_AXIS in axes_of(tree):
            return
        domain = self.problem.domain
        random = np.random.default_rng(0)
        points = domain.lower + domain.lengths * random.random((_PROBES, domain.dimension))
        if over_wavenumbers:
            points = 10 * (points - domain.middle) / domain.lengths**2
        densities = random.random((self.problem.components, _PROBES)) / domain.lengths.prod()
        with np.errstate(all="ignore"):
            values = Formula(tree).at(np, [*points.T, *densities])
        if not np.isfinite(values).all():
            raise InputError(
                f"{key} must be finite in the whole box. Look for a root or logarithm of a negative number, an "
                "overflow or a division by zero."
            )

    def _overlap(self, name: str, given: str | list[str], key: str) -> Overlap:
        problem = self.problem
        if problem.dimension > MOST_AXES:
            raise InputError(
                f"{key} needs a grid, and problem.dimension ≤ {MOST_AXES}. Give a formula of the position."
            )
        if is_file(given):
            path = self.folder / str(given)
            state = OverlapState(*read_export(path, problem, key)[0], problem.domain)
            return Overlap(name, hashlib.sha256(path.read_bytes()).hexdigest()[:12], state)
        formulas = read_formulas(given, problem, self._given_constants, key)
        description = hashlib.sha256(repr(formulas.formulas).encode()).hexdigest()[:12]
        return Overlap(name, description, _sampled(formulas, problem))


def _sampled(formulas: StateFormulas, problem: Problem) -> OverlapState:
    """Find the box in which formulas have their weight, and a spacing that begins to resolve them there."""
    domain = problem.domain
    half_widths = np.where(domain.periodic | (problem.limits is None), 1, _WIDER_BOX) * domain.lengths / 2
    lower = domain.middle - half_widths
    upper = domain.middle + half_widths
    for _ in range(2):  # since the probes of a wide box are too few to find the cloud's edge
        probes = probes_of_formulas([formula.tree for formula in formulas.formulas], lower, upper)
        sizes = np.abs(formulas(probes.points)).max(axis=0)
        counts = sizes > _NEGLIGIBLE_AMPLITUDE * sizes.max()
        cells = probes.sizes[counts, None] * (upper - lower)
        lower = np.where(domain.periodic, lower, np.maximum(lower, (probes.points[counts] - 2 * cells).min(axis=0)))
        upper = np.where(domain.periodic, upper, np.minimum(upper, (probes.points[counts] + 2 * cells).max(axis=0)))
    spacings = np.minimum(_POINTS_PER_FEATURE * cells.min(axis=0), (upper - lower) / _FEWEST_POINTS)
    on_mesh = partial(_on_mesh, formulas, problem.components)
    return OverlapState(on_mesh, spacings, Domain(lower, upper, domain.periodic))


def _on_mesh(formulas: StateFormulas, components: int, lines: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = [formula.at(np, list(np.ix_(*lines))) for formula in formulas.formulas]
    shape = tuple(map(len, lines))
    stacked = np.nan_to_num([np.broadcast_to(one, shape) for one in values], posinf=0, neginf=0)
    return np.broadcast_to(stacked, (components, *shape))

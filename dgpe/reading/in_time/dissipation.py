"""Reading the losses, the pump, the reservoir and the noise of `[evolution]`."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from dgpe.config.schema import EvolutionSettings, NoiseSettings
from dgpe.errors import InputError
from dgpe.formulas.complex_parts import real_and_imaginary
from dgpe.formulas.expressions import PARAMETER_AXIS, Node, axes_of, plus, substituted, times, without_radius
from dgpe.formulas.factoring import factored
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.formulas.varying import Number, Varying, tree_of
from dgpe.model.dissipation import Dissipation, Noise, Reservoir
from dgpe.model.domain import Domain
from dgpe.model.profiles import ENERGY
from dgpe.model.schedule import Schedule
from dgpe.model.terms.base import Term, TermInputs
from dgpe.reading.constraints import exchanging_groups
from dgpe.reading.in_time.changes import Changes, Setting
from dgpe.reading.sources import imaginary_potentials
from dgpe.units.laboratory import Laboratory
from dgpe.units.quantities import is_quantity, quantity
from dgpe.units.user import NEEDS_LABORATORY

# For the loss of so many atoms at once: its key, the unit of that, and an example.
_LABORATORY_LOSSES = {
    1: ("lifetime", "s", "20 s"),
    2: ("two_body_loss", "m**3/s", "1e-14 cm^3/s"),
    3: ("three_body_loss", "m**6/s", "6e-30 cm^6/s"),
}
_PROBES = 512
NEEDS_DAMPING = (
    "evolution.noise.temperature needs evolution.damping, through which the thermal cloud acts. Add one, such as "
    "damping = 0.01. The equilibrium does not depend on it."
)


class DissipationReader:
    """Reads them for the settings of any time, whose constants may be parameters."""

    def __init__(self, section: EvolutionSettings, changes: Changes, box: Domain) -> None:
        """Each ramp becomes one of the constants of the `changes`."""
        _check_combination(section)
        self._section = section
        self._box = box
        given: dict[str, Setting] = {name: getattr(section, name) for name in ("loss", "pump", "damping")}
        given["chemical_potential"] = section.chemical_potential
        given["noise.temperature"] = section.noise.temperature if section.noise else None
        self._texts = {
            name: [changes.as_formula(one, f"evolution.{name}") for one in _listed(value)]
            for name, value in given.items()
        }

    def __call__(self, inputs: TermInputs, terms: Sequence[Term]) -> Dissipation | None:
        """Return nothing for a closed system."""
        section = self._section
        components = len(inputs.masses)
        losses, factors = self._losses(inputs)
        pumps = [self._pump(text, inputs) for text in self._for_each("pump", components)]
        damping = self._damping(self._texts["damping"][0], inputs) if self._texts["damping"] else 0.0
        temperature = (self._energies("noise.temperature", inputs) or [0.0])[0]
        potentials = self._energies("chemical_potential", inputs)
        is_damped = isinstance(damping, Varying) or damping != 0
        if not (losses or pumps or is_damped or potentials or section.absorb or section.noise):
            return None
        groups = np.ones((1, components)) if inputs.settings.spinor else exchanging_groups(components, terms)
        return Dissipation(
            losses=losses,
            factors=factors,
            pumps=tuple(pumps),
            reservoir=Reservoir(np.array(damping), np.array(temperature), np.array(potentials or [0.0] * components)),
            is_damped=is_damped,
            kept_groups=groups.T @ groups if is_damped and not potentials else None,
            has_noise=section.noise is not None,
        )

    def _for_each(self, name: str, components: int) -> list[str]:
        return _for_each(self._texts[name], name, components)

    def _energies(self, name: str, inputs: TermInputs) -> list[Number]:
        return [_energy(text, name, inputs) for text in self._for_each(name, len(inputs.masses))]

    def _damping(self, text: str, inputs: TermInputs) -> Number:
        key = "evolution.damping"
        d = inputs.settings.dimension
        tree = without_radius(parse_formula(text, d, _constants(inputs), key).tree, d)
        if axes_of(tree) - {PARAMETER_AXIS}:
            raise InputError(
                f"{key} cannot depend on the position. For an edge, use evolution.absorb or evolution.loss."
            )
        return _number(tree)

    def _pump(self, text: str, inputs: TermInputs) -> tuple[Formula, Formula]:
        key = "evolution.pump"
        units = inputs.units
        d = inputs.settings.dimension
        formula = units.in_solver_lengths(parse_formula(text, d, {"i": 1j, **_constants(inputs)}, key), d)
        self._check_finite(formula.tree, key)
        factor = 1 / (units.time * units.length ** (d / 2))
        real, imaginary = (Formula(times(factor, part)) for part in real_and_imaginary(formula.tree))
        return real, imaginary

    def _losses(self, inputs: TermInputs) -> tuple[tuple[Formula, ...], tuple[Formula, ...]]:
        """While they are added up, the densities are further coordinates after those of space."""
        d = inputs.settings.dimension
        components = len(inputs.masses)
        densities: list[Node] = [("axis", d + j) for j in range(components)]
        contributions = [[self._loss(text, inputs, densities) for text in self._for_each("loss", components)]]
        contributions.append([times(-2.0, part) for part in imaginary_potentials(inputs)] * components)
        for atoms, (name, _, _) in _LABORATORY_LOSSES.items():
            if (given := getattr(self._section, name)) is not None:
                contributions.append(_laboratory_losses(atoms, given, inputs.units.laboratory, densities))
        totals = [reduce(plus, [rates[j] for rates in contributions if rates], 0.0) for j in range(components)]
        if all(total == 0.0 for total in totals):
            return (), ()
        losses = []
        factors: list[Node] = []
        for total in totals:
            self._check_finite(total, "evolution.loss", components)
            outer, parts = factored(total, {PARAMETER_AXIS, *range(d)}, first_axis=d + components)
            factors += [part for part in parts if part not in factors]
            places = [*range(components), *(components + factors.index(part) for part in parts)]
            losses.append(Formula(substituted(outer, [*[None] * d, *(("axis", place) for place in places)])))
        return tuple(losses), tuple(map(Formula, factors))

    def _loss(self, text: str, inputs: TermInputs, densities: list[Node]) -> Node:
        key = "evolution.loss"
        units = inputs.units
        d = inputs.settings.dimension
        constants = _constants(inputs)
        variables: dict[str, Node] = {}
        for rho in ("rho", "ρ"):
            variables |= {rho: reduce(plus, densities)} | {f"{rho}{j + 1}": one for j, one in enumerate(densities)}
        free = {name: node for name, node in variables.items() if name not in constants}
        try:
            tree = parse_formula(text, d, constants, key, free).tree
        except InputError:
            if not is_quantity(text):
                raise
            return quantity(text, "1/s", key, "3 / s") / _laboratory(units.laboratory, key).angular_frequency
        arguments = [times(1 / units.length, ("axis", axis)) for axis in range(d)]
        arguments += [times(units.length**d, density) for density in densities]
        return times(1 / units.time, substituted(tree, arguments, d))

    def _check_finite(self, tree: Node, key: str, densities: int = 0) -> None:
        box = self._box
        random = np.random.default_rng(0)
        points = box.lower + box.lengths * random.random((_PROBES, box.dimension))
        with np.errstate(all="ignore"):
            values = Formula(tree).at(np, [*points.T, *random.random((densities, _PROBES)) / box.lengths.prod()])
        if not np.isfinite(values).all():
            raise InputError(
                f"{key} must be finite in the whole box. Look for a root or logarithm of a negative number, an "
                "overflow or a division by zero."
            )


def _listed(value: Setting) -> list[Setting]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _for_each(texts: list[str], name: str, components: int) -> list[str]:
    if len(texts) not in (0, 1, components):
        raise InputError(
            f"evolution.{name} has {len(texts)} entries, but the problem has {components} component(s). Give one for "
            "all, or one for each."
        )
    return texts * components if len(texts) == 1 else texts


def _constants(inputs: TermInputs) -> dict[str, float]:
    return inputs.units.constants(inputs.settings.constants)


def _number(tree: Node) -> Number:
    return Varying(tree) if isinstance(tree, tuple) else tree


def _energy(text: str, name: str, inputs: TermInputs) -> Number:
    key = f"evolution.{name}"
    profile = inputs.profile(text, key, ENERGY)
    if profile.axes - {PARAMETER_AXIS}:
        raise InputError(f'{key} = "{text}" cannot depend on the position. Give a number, a formula in t or a ramp.')
    return _number(profile.tree)


def _laboratory(laboratory: Laboratory | None, key: str) -> Laboratory:
    if laboratory is None:
        raise InputError(f"{key} {NEEDS_LABORATORY}. Or write the rate as a formula, under evolution.loss.")
    return laboratory


def _laboratory_losses(
    atoms: int, given: str | list[str], laboratory: Laboratory | None, densities: list[Node]
) -> list[Node]:
    """Return the Γ of each component from dn/dt = −Knᵃ. One K for all acts on the total density n."""
    name, unit, example = _LABORATORY_LOSSES[atoms]
    key = f"evolution.{name}"
    laboratory = _laboratory(laboratory, key)
    components = len(densities)
    rates = []
    for j, text in enumerate(_for_each([given] if isinstance(given, str) else given, name, components)):
        value = quantity(text, unit, key, example)
        if value < 0 or (atoms == 1 and value == 0):
            raise InputError(f'{key} = "{text}" must be positive. For a gain, give a negative evolution.loss.')
        coefficient = 1 / value if atoms == 1 else value * (laboratory.atoms / laboratory.length**3) ** (atoms - 1)
        rate: Node = 0.0
        for partners in product(range(components) if isinstance(given, str) else [j], repeat=atoms - 1):
            factor = coefficient * laboratory.frozen_overlap([j, *partners]) / laboratory.angular_frequency
            rate = plus(rate, reduce(times, [densities[k] for k in partners], tree_of(factor)))
        rates.append(rate)
    return rates


def _check_combination(section: EvolutionSettings) -> None:
    noise = section.noise
    if noise is None:
        return
    if noise.temperature is None and not noise.quantum:
        raise InputError("[evolution.noise] needs a temperature, or quantum = true, or both.")
    if noise.temperature is not None and section.damping in (None, 0):
        raise InputError(NEEDS_DAMPING)
    if noise.temperature is not None and section.chemical_potential is None:
        raise InputError("evolution.noise.temperature needs evolution.chemical_potential, that of the thermal cloud.")
    if noise.temperature is None and section.damping not in (None, 0):
        raise InputError(
            "evolution.damping alone would drain the half quanta of evolution.noise.quantum. Give the reservoir a "
            "temperature and a chemical_potential, or leave the damping out."
        )
    if section.absorb:
        raise InputError(
            "evolution.absorb has no meaning with noise, which would fill the space beyond the box too. Enlarge "
            "problem.domain, and give its outer part an evolution.loss."
        )


def read_noise(noise: NoiseSettings, schedule: Schedule, inputs: TermInputs) -> Noise:
    """Read the part of `[evolution.noise]` that does not change."""
    problem = schedule.problem
    if schedule.family.masses or not np.array_equal(problem.masses, inputs.masses):
        raise InputError("With noise the masses cannot change, since they say which waves lie below the cutoff.")
    if problem.projection is not None:
        raise InputError("[evolution.noise] needs the axes of space. Leave out problem.projection.")
    own = inputs.units.laboratory.atoms if inputs.units.laboratory else inputs.settings.particles
    if own and noise.atoms and noise.atoms != own:
        raise InputError(f"evolution.noise.atoms differs from the {own:g} atoms of [problem]. Leave it out.")
    if not (atoms := own or noise.atoms):
        raise InputError("evolution.noise.atoms is missing. Give the number of atoms for which ∫ρ = 1 stands.")
    cutoff = _energy(str(noise.cutoff), "noise.cutoff", inputs)
    if not cutoff > 0:
        raise InputError(f"evolution.noise.cutoff = {noise.cutoff} must be positive.")
    return Noise(float(atoms), cutoff, noise.quantum, noise.temperature is not None)

"""Laboratory quantities, and their translation to the solver's units.

With m the first species' mass and ω its lowest non-zero trap frequency among the axes that are kept, the unit of
length is √(ħ/mω) and that of energy ħω. Then β_jk = 2πN a_jk (1/m_j + 1/m_k) in 3D, and each frozen axis, with
oscillator lengths ℓ, multiplies it by 1/√(π(ℓ_j² + ℓ_k²)).
"""

import re
from dataclasses import dataclass

import numpy as np

from dgpe.arrays import Array, ArrayLibrary
from dgpe.config.schema import ProblemSettings, SpinorSettings
from dgpe.config.text import plain
from dgpe.errors import InputError, suggestion
from dgpe.formulas.varying import function_of, present
from dgpe.units.quantities import HBAR, angular_frequency, quantity

_KEYS = ("species", "mass", "atoms", "scattering_length", "trap_frequencies")
_LENGTH_WITHOUT_TRAP = 1e-6  # the unit of length then, in m

# By the spin: from the lengths a₀, a₂, … of each total spin to those of the density, the spin and singlet pairs.
_SPINOR_COMBINATIONS = {
    1: np.array([[1, 2], [-1, 1], [0, 0]]) / 3,
    2: np.array([[0, 4, 3], [0, -1, 1], [7, -10, 3]]) / 7,
}

# Atomic masses in u.
_SPECIES = {
    **{"H-1": 1.00782503, "He-4": 4.00260325, "Li-7": 7.01600344, "Na-23": 22.98976928, "K-39": 38.96370649},
    **{"K-41": 40.96182526, "Ca-40": 39.96259086, "Cr-52": 51.9405062, "Sr-84": 83.9134191, "Sr-86": 85.9092606},
    **{"Sr-88": 87.9056125, "Rb-85": 84.91178974, "Rb-87": 86.90918053, "Cs-133": 132.90545196},
    **{"Dy-162": 161.9268056, "Dy-164": 163.9291819, "Er-166": 165.9302995, "Er-168": 167.9323767},
    **{"Yb-170": 169.9347664, "Yb-174": 173.9388664},
}


@dataclass(frozen=True, eq=False)
class Laboratory:
    """The atoms and their trap. Arrays have a row for each species, and are in the solver's units."""

    species: list[str]  # empty if masses were given
    atoms: float  # of all species together
    shares: np.ndarray | None  # of each species in them, if they were given
    mass: float  # the unit of mass, in kg
    angular_frequency: float  # ω, in rad/s
    length: float  # the unit of length, in m
    masses: np.ndarray
    trap: np.ndarray  # (species, d) trap frequencies
    frozen: np.ndarray  # (species, 3 − d) the same for the axes that were integrated out, or 0 if not given
    scattering: np.ndarray  # (species, species) scattering lengths
    spin_scattering: np.ndarray  # of a spinor: the length that acts on its spin, and that on its singlet pairs
    warnings: list[str]

    @property
    def energy(self) -> float:
        """The unit of energy, in J."""
        return HBAR * self.angular_frequency

    @property
    def stiffnesses(self) -> np.ndarray:
        """mω², of shape (species, d)."""
        return self.masses[:, None] * self.trap**2

    def check_frozen(self) -> None:
        """Refuse tight axes whose widths are unknown. Only interactions need them."""
        d = self.trap.shape[1]
        if not self.frozen.all():
            raise InputError(
                f"With dimension = {d}, an interaction needs three problem.trap_frequencies, with the tightly confined "
                'axes last. A kept axis may have "0 Hz".'
            )

    def coupling(self, scattering: np.ndarray) -> np.ndarray:
        """Return β (species, species) for these scattering lengths, with the frozen axes integrated out."""
        if not np.any(scattering):
            return np.zeros(self.scattering.shape)
        self.check_frozen()
        squares = 1 / (self.masses[:, None] * self.frozen)
        overlap = (np.pi * (squares[:, None] + squares)).prod(axis=-1) ** -0.5
        return 2 * np.pi * self.atoms * scattering * np.add.outer(1 / self.masses, 1 / self.masses) * overlap

    def frozen_overlap(self, components: list[int]) -> float:
        """Return the integral over the frozen axes of the product of these components' densities along them."""
        if len(components) == 1:
            return 1.0
        self.check_frozen()
        stiffnesses = (self.masses[:, None] * self.frozen / np.pi)[np.mod(components, len(self.masses))]
        return ((stiffnesses.prod(axis=0) / stiffnesses.sum(axis=0)) ** 0.5).prod()

    def harmonic_half_widths(self) -> np.ndarray:
        """Return the half widths of a box for the first species in its harmonic trap alone.

        They are the Thomas-Fermi radii, and a margin in which ψ² falls by 1e15. An axis without a trap has no end.
        """
        trap = self.trap[0]
        beta = self.coupling(self.scattering)[0, 0]
        d = len(trap)
        ball = (2.0, np.pi, 4 * np.pi / 3)[d - 1]
        mu = (max(beta, 0) * trap.prod() * (d + 2) / (2 * ball * 2 ** (d / 2))) ** (2 / (d + 2))
        with np.errstate(all="ignore"):
            return np.where(trap > 0, np.ceil(10 * np.sqrt(2 * mu + 36 * trap) / trap * 1.1) / 10, np.inf)


def read_laboratory(settings: ProblemSettings, at_first: Laboratory | None = None) -> Laboratory | None:
    """Read the laboratory quantities, or return None if the config gives β instead.

    Quantities that have changed since `at_first` keep its units, and an axis that was frozen is not released.
    """
    if all(getattr(settings, key) is None for key in _KEYS):
        return None
    if settings.beta is not None:
        raise InputError("problem.beta follows from the laboratory quantities. Give either it or them.")
    number = float(settings.particles) if settings.particles else settings.atoms
    if number is None:
        raise InputError("Laboratory units also need problem.atoms.")
    d = settings.dimension
    names, masses = _masses(settings)
    scattering, spin_scattering = _scattering_lengths(settings)
    omegas = _frequencies(settings, at_first)
    atoms = np.atleast_1d(number)
    if isinstance(settings.scattering_length, str):  # one serves for all pairs
        populations = settings.mixture.populations if settings.mixture else None
        count = max(len(masses), len(atoms), len(omegas), len(settings.sources), len(populations or []))
        scattering = np.full((count, count), scattering[0, 0])
    count = len(scattering)
    for key, entries in (("species" if names else "mass", masses), ("atoms", atoms), ("trap_frequencies", omegas)):
        if len(entries) not in (1, count):
            raise InputError(
                f"problem.{key} is for {len(entries)} components, but the problem has {count}. Give each list an "
                "entry for each, and problem.scattering_length one value or a row and a column for each."
            )
    if (atoms <= 0).any():
        raise InputError("problem.atoms must be positive.")
    mass = float(present(masses)[0])
    kept = present(omegas)[0, :d]
    omega = float(kept[kept > 0].min()) if kept.any() else HBAR / (mass * _LENGTH_WITHOUT_TRAP**2)
    if at_first:
        mass = at_first.mass
        omega = at_first.angular_frequency
    length = float(np.sqrt(HBAR / (mass * omega)))
    warnings = [
        *_absurd("problem.mass", masses, 1e-31, 1e-23, "kg"),
        *_absurd("problem.scattering_length", scattering, 1e-15, 1e-5, "m"),
        *_absurd("problem.trap_frequencies", omegas / (2 * np.pi), 1e-2, 1e7, "Hz"),
        *_absurd("problem.atoms", atoms, 1, 1e13, "atoms"),
    ]
    omegas = np.resize(omegas, (count, 3)) / omega
    return Laboratory(
        species=names,
        atoms=sum(atoms.tolist()),
        shares=atoms / atoms.sum() if len(atoms) > 1 else None,
        mass=mass,
        angular_frequency=omega,
        length=length,
        masses=np.resize(masses, count) / mass,
        trap=omegas[:, :d],
        frozen=omegas[:, d:],
        scattering=scattering / length,
        spin_scattering=spin_scattering / length,
        warnings=warnings,
    )


def _absurd(key: str, values: np.ndarray, least: float, most: float, unit: str) -> list[str]:
    """Return a warning if a value that is not zero lies outside the range of any experiment."""
    sizes = np.abs(present(values[values != 0]))
    return [
        f"{key} comes to {size:.3g} {unit}, orders of magnitude from any cold gas. Check its number and its unit."
        for size in sizes[(sizes < least) | (sizes > most)][:1]
    ]


def _frequencies(settings: ProblemSettings, at_first: Laboratory | None) -> np.ndarray:
    """Return the trap frequencies in rad/s, of shape (rows, 3)."""
    d = settings.dimension
    key = "problem.trap_frequencies"
    given = settings.trap_frequencies
    if given is None:
        given = ["0 Hz"] * 3
    rows = [row for row in given if isinstance(row, list)] or [[text for text in given if isinstance(text, str)]]
    rows = [row + ["0 Hz"] * (3 - d) if len(row) == d else row for row in rows]
    if d > 3 or any(len(row) != 3 for row in rows):
        raise InputError(
            f"{key} needs three entries, and problem.dimension at most 3. "
            "With dimension 1 or 2, the last entries are the tightly confined axes."
        )
    omegas = np.array([[angular_frequency(text, key) for text in row] for row in rows])
    if (omegas < 0).any():
        raise InputError(f"{key} must not be negative. Write an expulsive trap as a potential.")
    if at_first and len(omegas) in (1, len(at_first.frozen)):
        omegas = np.resize(omegas, (len(at_first.frozen), 3))
        for (row, axis), frozen in np.ndenumerate(at_first.frozen * at_first.angular_frequency):
            omegas[row, d + axis] = function_of(_unless_zero, omegas[row, d + axis], frozen)
    elif omegas[:, d:].any() and (omegas[:, d:].min(axis=1) <= omegas[:, :d].max(axis=1)).any():
        raise InputError(f"{key}: with dimension = {d}, put the tightly confined axes last.")
    return omegas


def _unless_zero(xp: ArrayLibrary, value: Array, otherwise: Array) -> Array:
    return xp.where(value > 0, value, otherwise)


def _spinor_scattering(settings: ProblemSettings, table: SpinorSettings) -> np.ndarray:
    """Return, in m, the lengths that act on the density, on the spin and on singlet pairs."""
    key = "problem.spinor.scattering_lengths"
    given = table.scattering_lengths or []
    others = (settings.scattering_length, table.beta, table.singlet)
    if len(given) != table.spin + 1 or any(other is not None for other in others):
        example = '["101.8 a0", "100.4 a0"], for a₀ and a₂'
        if table.spin == 2:
            example = '["87.9 a0", "91.3 a0", "99.0 a0"], for a₀, a₂ and a₄'
        raise InputError(
            f"In laboratory units a spinor of spin {table.spin} takes {key} = {example}, "
            "and neither problem.scattering_length nor problem.spinor.beta nor problem.spinor.singlet."
        )
    return _SPINOR_COMBINATIONS[table.spin] @ [quantity(text, "m", key, "100.4 a0") for text in given]


def _scattering_lengths(settings: ProblemSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return, in m, the matrix of the lengths that act on the densities, and a spinor's further two."""
    given = settings.scattering_length
    key = "problem.scattering_length"
    if settings.spinor:
        lengths = _spinor_scattering(settings, settings.spinor)
        return lengths[None, :1], lengths[1:]
    if given is None:
        raise InputError(f"Laboratory units also need {key}.")
    rows = [[given]] if isinstance(given, str) else given
    return symmetric([[quantity(text, "m", key, "100.4 a0") for text in row] for row in rows], key), np.zeros(2)


def symmetric(rows: list[list[float]], key: str) -> np.ndarray:
    """Return the value of a config key as a matrix, and refuse one that is not square and symmetric."""
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(f"{key} must be one value, or a square matrix with a row and a column for each component.")
    matrix = np.array(rows)
    for j, k in np.argwhere(~np.isclose(present(matrix), present(matrix).T, rtol=1e-9, atol=0)):
        raise InputError(
            f"{key} is not symmetric: row {j + 1}, column {k + 1} differs from row {k + 1}, column {j + 1}. Make them "
            "equal. The densities of all components together integrate to 1, so no atom number enters an entry."
        )
    return matrix


def _masses(settings: ProblemSettings) -> tuple[list[str], np.ndarray]:
    """Return the species' names, and their masses in kg."""
    given = settings.species or settings.mass
    if not given or (settings.species and settings.mass):
        raise InputError("Laboratory units need one of problem.species and problem.mass.")
    texts = [given] if isinstance(given, str) else given
    names = [_species(text) for text in texts] if settings.species else []
    texts = [f"{_SPECIES[name]} u" for name in names] or texts
    masses = np.array([quantity(text, "kg", "problem.mass", "86.909 u") for text in texts])
    if (masses <= 0).any():
        raise InputError("problem.mass must be positive.")
    return names, masses


def _species(text: str) -> str:
    text = plain(text).translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))
    name = f"{re.sub('[^A-Za-z]', '', text).capitalize()}-{re.sub('[^0-9]', '', text)}"
    if name not in _SPECIES:
        raise InputError(f"problem.species = {text!r} is unknown. {suggestion(name, _SPECIES)} Or give problem.mass.")
    return name

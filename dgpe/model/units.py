"""Laboratory quantities, and their translation to oscillator units.

With ω the lowest trap frequency among the axes that are kept, the unit of length is √(ħ/mω) and that of
energy ħω. Then β = 4πNa in 3D, and each frozen axis of oscillator length ℓ multiplies it by 1/(√(2π) ℓ).
"""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import constants

from dgpe.config.schema import ProblemSettings
from dgpe.config.text import plain
from dgpe.errors import InputError, suggestion

LABORATORY_KEYS = ("species", "mass", "atoms", "scattering_length", "trap_frequencies")

# Atomic masses in u.
_SPECIES = {
    **{"H-1": 1.00782503, "He-4": 4.00260325, "Li-7": 7.01600344, "Na-23": 22.98976928, "K-39": 38.96370649},
    **{"K-41": 40.96182526, "Ca-40": 39.96259086, "Cr-52": 51.9405062, "Sr-84": 83.9134191, "Sr-86": 85.9092606},
    **{"Sr-88": 87.9056125, "Rb-85": 84.91178974, "Rb-87": 86.90918053, "Cs-133": 132.90545196},
    **{"Dy-162": 161.9268056, "Dy-164": 163.9291819, "Er-166": 165.9302995, "Er-168": 167.9323767},
    **{"Yb-170": 169.9347664, "Yb-174": 173.9388664},
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d][\w]{0,30}(?:\s*/\s*\w{1,10})?)\s*")


@dataclass(frozen=True, eq=False)
class Laboratory:
    atoms: float
    beta: float
    angular_frequency: float  # ω, in rad/s
    length: float  # the unit of length, in m
    trap: np.ndarray  # (d,) trap frequencies over ω
    frozen: np.ndarray  # (3 − d,) the same for the axes that were integrated out

    def default_half_widths(self) -> np.ndarray:
        """Per axis, the Thomas-Fermi radius plus a margin in which ψ² falls below 1e-15 of its peak."""
        d = len(self.trap)
        ball = (2.0, np.pi, 4 * np.pi / 3)[d - 1]
        mu = (max(self.beta, 0) * self.trap.prod() * (d + 2) / (2 * ball * 2 ** (d / 2))) ** (2 / (d + 2))
        return np.ceil(10 * np.sqrt(2 * mu + 36 * self.trap) / self.trap * 1.1) / 10


def read_laboratory(settings: ProblemSettings) -> Laboratory:
    if settings.beta is not None:
        raise InputError("problem.beta follows from the laboratory quantities. Give either it or them.")
    if settings.atoms is None or settings.scattering_length is None or settings.trap_frequencies is None:
        missing = [f"problem.{key}" for key in LABORATORY_KEYS[2:] if getattr(settings, key) is None]
        raise InputError(f"Laboratory units also need {' and '.join(missing)}.")
    d = settings.dimension
    if d > 3 or len(settings.trap_frequencies) != 3:
        raise InputError(
            "problem.trap_frequencies needs three entries, and problem.dimension at most 3. "
            "With dimension 1 or 2, the last entries are the tightly confined axes."
        )
    omegas = np.array([_angular_frequency(text) for text in settings.trap_frequencies])
    if (omegas <= 0).any():
        raise InputError("problem.trap_frequencies must be positive.")
    if d < 3 and omegas[d:].min() <= omegas[:d].max():
        raise InputError(f"problem.trap_frequencies: with dimension = {d}, put the tightly confined axes last.")
    omega = float(omegas[:d].min())
    length = float(np.sqrt(constants.hbar / (_mass(settings) * omega)))
    scattering_length = quantity(settings.scattering_length, "m", "problem.scattering_length", "100.4 a0")
    frozen = omegas[d:] / omega
    beta = 4 * np.pi * settings.atoms * scattering_length / length * np.sqrt(frozen / (2 * np.pi)).prod()
    return Laboratory(settings.atoms, float(beta), omega, length, omegas[:d] / omega, frozen)


def quantity(text: str, unit: str, key: str, example: str) -> float:
    """The value, in `unit`, of a number followed by a unit."""
    import pint

    match = _QUANTITY.fullmatch(plain(text).replace("a₀", "a0").replace("µ", "u").replace("μ", "u"))
    if match and np.isfinite(float(match[1])):
        try:
            return float(_registry().Quantity(float(match[1]), match[2]).to(unit).magnitude)
        except (pint.PintError, ValueError):
            pass
    raise InputError(
        f'{key} = "{text}": expected a number with a decimal point and a unit that converts to {unit}, '
        f'such as "{example}".'
    )


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _angular_frequency(text: str) -> float:
    key = "problem.trap_frequencies"
    if re.search(r"rad\s*/", text):
        return quantity(text, "rad/s", key, "314 rad/s")
    if not re.search(r"(Hz|hertz)\s*$", text):
        raise InputError(f'{key} = "{text}": give ω/2π as in "50 Hz", or ω as in "314 rad/s".')
    return 2 * np.pi * quantity(text, "Hz", key, "50 Hz")


def _mass(settings: ProblemSettings) -> float:
    if (settings.species is None) == (settings.mass is None):
        raise InputError("Laboratory units need one of problem.species and problem.mass.")
    if settings.mass is not None:
        mass = quantity(settings.mass, "kg", "problem.mass", "86.909 u")
        if mass <= 0:
            raise InputError("problem.mass must be positive.")
        return mass
    text = plain(str(settings.species)).translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))
    name = f"{re.sub('[^A-Za-z]', '', text).capitalize()}-{re.sub('[^0-9]', '', text)}"
    if name not in _SPECIES:
        raise InputError(f"problem.species = {text!r} is unknown. {suggestion(name, _SPECIES)} Or give problem.mass.")
    return _SPECIES[name] * constants.atomic_mass

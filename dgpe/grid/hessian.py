"""The softest mode of the energy: whether a stationary ψ is a minimum, and how well it is determined.

The Hessian's lowest eigenvalue is the minimum of its Rayleigh quotient, which the same minimiser finds.
"""

from typing import Any, NamedTuple

import numpy as np

from dgpe.grid.equation import Equation
from dgpe.grid.minimiser import Line, Minimiser, tangent
from dgpe.model.constraints import Constraints

_DIFFERENCE = 1e-4
_ANGLES = np.geomspace(1e-6, 4, 23)


class Hessian:
    """Half the second variation of the energy at the table "psi". `known` are its μⱼ and its normal matrix."""

    is_quadratic = True

    @staticmethod
    def linear(equation: Equation, data: Any, known: Any, field: Any) -> Any:
        space = equation.space
        step = _DIFFERENCE / space.xp.sqrt(space.total(space.dots(field, field).real.sum()) + 1e-300)
        ahead, behind = (equation.local(data, data["psi"] + move * field, False).action for move in (step, -step))
        return equation.linear(data, field) + (ahead - behind) / (2 * step) - equation.each(known[0]) * field

    @staticmethod
    def allowed(equation: Equation, data: Any, known: Any, field: Any) -> Any:
        return tangent(equation, data["psi"], known[1], equation.constrained(data, field))


def _weight(equation: Equation, data: Any, psi: Any, numbers: Any) -> Any:
    return equation.curvature(equation.local(data, psi, False), *numbers)


def _first_mode(equation: Equation, data: Any, field: Any, known: Any) -> Any:
    return Hessian.allowed(equation, data, known, equation.odd_part(field)), ()


def _modulated(equation: Equation, data: Any, fields: Any, _: Any) -> Any:
    """The noise where the cloud is, in all components."""
    psi, noise = fields
    return equation.space.xp.sqrt((equation.space.xp.abs(psi) ** 2).sum(axis=0)) * noise, ()


def mode_finder(relaxed: Minimiser, multipliers: np.ndarray, kinetic: float) -> tuple[Minimiser, float]:
    """The minimiser of the Rayleigh quotient, not yet begun; and the shift of its preconditioner."""
    equation, psi = relaxed.equation, relaxed.psi
    weight, shift = equation.run(_weight, psi, (multipliers, np.float64(kinetic)))
    known = multipliers, relaxed.constraints.normal_matrix(np.array(relaxed.memory["populations"]))
    unit_norm = Constraints(np.ones((1, len(multipliers))), np.ones(1))
    return Minimiser(equation, unit_norm, Hessian, known, {"psi": psi, "weight": weight}), float(shift)


def begin_search(finder: Minimiser, field: Any, is_noise: bool) -> None:
    if is_noise:
        field = finder.equation.run(_modulated, (finder.tables["psi"], field))[0]
    finder.begin(finder.equation.run(_first_mode, field, finder.known, finder.tables)[0])


class Scan(NamedTuple):
    """The energy along a mode, where ψ + t·mode is the place t."""

    best: float  # the place of the lowest energy
    gain: float  # over ψ
    flat: float  # the farthest place at which the energy cannot be told from that of ψ


def scan(line: Line, noise: float) -> Scan:
    """Along a symmetry the line leaves the valley, so the energy rises as t⁴; between equal wells it stays flat."""
    energy, slope = line(0.0)
    best = gain = flat = 0.0
    for sign in (-1, 1) if slope > 0 else (1, -1):
        for t in sign * _ANGLES:
            drop = energy - line(t)[0]
            if drop > gain + noise:
                best, gain = t, drop
            if not drop > -noise:
                break
            flat = max(flat, t, key=abs)
    return Scan(float(best), float(gain), float(flat))

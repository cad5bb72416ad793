"""Preconditioned Riemannian conjugate gradients, on one grid.

With T the kinetic operator, W the local curvature and s their mean, the preconditioner is (s + W)^-½ (s + T)⁻¹
(s + W)^-½ s. The terms with derivatives are linear, so a line search needs no transform for them. Programs do the
work on fields, and the host decides from their reduced numbers alone.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dgpe.grid.equation import Equation
from dgpe.model.constraints import Constraints

_REFRESH = 50  # steps after which Lψ is computed anew, which removes the round-off that has gathered in it


class Energy:
    """What is minimised. Its methods run inside a program, where `known` are its own numbers."""

    is_quadratic = False

    @staticmethod
    def linear(equation: Equation, data: Any, known: Any, field: Any) -> Any:
        return equation.linear(data, field)

    @staticmethod
    def allowed(equation: Equation, data: Any, known: Any, field: Any) -> Any:
        return equation.constrained(data, field)


class Iterate(NamedTuple):
    """ψ before a step."""

    energies: np.ndarray  # of the local terms
    linear: float  # the energy of the others
    chemical_potential: float
    multipliers: np.ndarray  # μ of each component
    residual: float  # ‖Hψ − μψ‖²
    size: float  # the same in the preconditioner's norm: about the energy that is still to be gained

    @property
    def energy(self) -> float:
        return self.linear + float(self.energies.sum())


def tangent(equation: Equation, psi: Any, normal: Any, field: Any) -> Any:
    """The part of a field that changes neither a fixed population nor a free phase."""
    return field - equation.each(normal @ equation.space.total(equation.space.dots(psi, field))) * psi


@cache
def programs(objective: Any) -> dict[str, Any]:
    def refresh(equation: Equation, data: Any, psi: Any, known: Any) -> Any:
        space = equation.space
        return objective.linear(equation, data, known, psi), space.total(space.dots(psi, psi).real)

    def line(equation: Equation, data: Any, fields: Any, known: Any) -> Any:
        (psi, image, direction), space = fields, equation.space
        moved = objective.linear(equation, data, known, direction)
        pairs = (psi, psi), (psi, direction), (direction, direction), (psi, image), (direction, image)
        return moved, space.total([space.dots(*pair).real for pair in (*pairs, (direction, moved))])

    def propose(equation: Equation, data: Any, fields: Any, numbers: Any) -> Any:
        (psi, image, direction, last), (known, normal, kinetic, last_size) = fields, numbers
        space, xp, dots = equation.space, equation.space.xp, equation.space.dots
        local = None if objective.is_quadratic else equation.local(data, psi)
        push = image + local.action if local else image
        energies, overlaps = space.total((local.energies if local else [], dots(psi, push).real))
        multipliers = normal @ overlaps
        residual = objective.allowed(equation, data, known, push - equation.each(multipliers) * psi)
        weight, shift = equation.curvature(local, multipliers, kinetic) if local else (data["weight"], kinetic)
        outer = xp.sqrt(shift / (shift + weight))
        gradient = objective.allowed(equation, data, known, outer * equation.smoothed(data, outer * residual, shift))
        square, size, cross = space.total([dots(residual, other).real.sum() for other in (residual, gradient, last)])
        # The lesser of Fletcher-Reeves and Polak-Ribière.
        momentum = xp.maximum(0, xp.minimum(size, size - cross)) / last_size
        direction = tangent(equation, psi, normal, momentum * direction - gradient)
        slope = 2 * space.total(dots(residual, direction).real.sum())
        return (direction, gradient), (energies, overlaps, multipliers, square, size, slope)

    return {"refresh": refresh, "line": line, "propose": propose}


def _trial(equation: Equation, data: Any, fields: Any, numbers: Any) -> Any:
    space, psi = equation.space, _combined(equation, *fields, *numbers)
    local = equation.local(data, psi)
    return (), space.total([sum(local.energies), *(space.dots(field, local.action).real for field in (psi, fields[1]))])


def _combined(equation: Equation, field: Any, change: Any, factors: Any, step: Any) -> Any:
    return equation.each(factors) * (field + step * change)


def _point(equation: Equation, data: Any, fields: Any, numbers: Any) -> Any:
    return _combined(equation, *fields, *numbers), ()


def _scaled(equation: Equation, data: Any, fields: Any, factors: Any) -> Any:
    psi, image = (equation.each(factors) * field for field in fields)
    return (psi, image, 0 * psi, 0 * psi), ()


@dataclass
class Line:
    """The curve ψ + t·direction, with each component scaled back to the constraints."""

    owner: "Minimiser"
    direction: Any
    moved: Any  # the linear terms' action on it
    products: np.ndarray  # (6, components), as the program `line` gives them

    @property
    def length(self) -> float:
        return float(self.products[2].sum()) ** 0.5

    def factors(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The scale of each component, and its population then."""
        populations = np.array([1, 2 * t, t * t]) @ self.products[:3]
        factors = self.owner.constraints.factors(populations)
        return factors, factors**2 * populations

    def __call__(self, t: float) -> tuple[float, float]:
        """The energy and its slope."""
        owner, (factors, populations) = self.owner, self.factors(t)
        overlaps = factors**2 * (np.array([1, 2 * t, t * t]) @ self.products[3:])
        energy, pushes = overlaps.sum(), factors * (self.products[4] + t * self.products[5])
        if not owner.objective.is_quadratic:
            local = owner.equation.run(_trial, (owner.psi, self.direction), (factors, np.float64(t)))[1]
            energy, overlaps, pushes = energy + local[0], overlaps + local[1], pushes + local[2]
        multipliers = owner.constraints.normal_matrix(populations) @ overlaps
        return float(energy), 2 * factors @ (pushes - multipliers * factors * (self.products[1] + t * self.products[2]))

    def minimum(self, energy: float, slope: float, t: float, noise: float) -> float:
        """The first minimum, by secants of the slope: near a solution, differences of energy are lost in round-off."""
        low, low_energy, low_slope, longest = 0.0, energy, slope, 1 / self.length
        high, t = longest, min(t, longest / 3)
        for _ in range(12):
            found, found_slope = self(t)
            if not found <= low_energy + noise:
                high, t = t, low + (t - low) / 4
                continue
            curved = found_slope > low_slope
            guess = min(low + (t - low) * low_slope / (low_slope - found_slope) if curved else 4 * t, (t + high) / 2)
            if abs(found_slope) < -0.5 * slope or (curved and max(guess, t) < 1e-4 * longest):
                return guess
            if found_slope > 0:
                high = t
            elif t > longest / 2:
                return t
            else:
                low, low_energy, low_slope = t, found, found_slope
            t = min(guess, 10 * t)
        return low


class Minimiser:
    """`fields` and `memory` are its whole state. `known` and `tables` belong to the objective."""

    def __init__(
        self, equation: Equation, constraints: Constraints, objective: Any = Energy, known: Any = (), tables: Any = None
    ) -> None:
        self.equation, self.constraints, self.objective = equation, constraints, objective
        self.known, self.tables = known, tables
        self.fields: list[Any] = []  # ψ, the linear terms' action on it, the last direction and the last gradient
        self.memory: dict[str, Any] = {}

    @property
    def psi(self) -> Any:
        return self.fields[0]

    def _run(self, name: str, fields: Any, numbers: Any) -> Any:
        return self.equation.run(programs(self.objective)[name], fields, numbers, self.tables)

    def begin(self, psi: Any) -> None:
        self.fields = []
        image, populations = self._run("refresh", psi, self.known)
        factors = self.constraints.factors(populations)
        self.fields = list(self.equation.run(_scaled, (psi, image), factors)[0])
        self.memory = {"populations": (factors**2 * populations).tolist(), "size": np.inf, "step": 1.0, "count": 0}

    def line(self, direction: Any) -> Line:
        moved, products = self._run("line", (*self.fields[:2], direction), self.known)
        return Line(self, direction, moved, np.array(products))

    def step(self, kinetic: float, goal: float) -> Iterate:
        """Measure ψ, and move it unless its `size` is within `goal`. `kinetic` is the preconditioner's least shift."""
        memory = self.memory
        memory["count"] += 1
        if memory["count"] % _REFRESH == 0:
            self.fields[1] = self._run("refresh", self.psi, self.known)[0]
        normal = self.constraints.normal_matrix(np.array(memory["populations"]))
        numbers = (self.known, normal, np.float64(kinetic), np.float64(memory["size"]))
        self.fields[2:], (energies, overlaps, multipliers, residual, size, slope) = self._run(
            "propose", tuple(self.fields), numbers
        )
        line, slope = self.line(self.fields[2]), float(slope)
        now = Iterate(
            *(np.array(energies), float(line.products[3].sum()), float(overlaps.sum())),
            *(multipliers, float(residual), float(size)),
        )
        memory["size"] = np.inf  # the next step starts afresh, unless this one moves
        if now.size > goal and slope < 0:
            noise = 1e-12 * (abs(now.linear) + np.abs(now.energies).sum() + kinetic)
            if t := float(line.minimum(now.energy, slope, memory["step"], noise)):
                self.move(line, t)
                memory.update(size=now.size, step=t)
        return now

    def move(self, line: Line, t: float) -> None:
        factors, populations = line.factors(t)
        for index, change in enumerate((line.direction, line.moved)):
            self.fields[index] = self.equation.run(_point, (self.fields[index], change), (factors, np.float64(t)))[0]
        self.memory["populations"] = populations.tolist()

    def along(self, line: Line, t: float) -> Any:
        """ψ at a place on the line, leaving the state as it is."""
        return self.equation.run(_point, (self.psi, line.direction), (line.factors(t)[0], np.float64(t)))[0]

"""The differences and distances that a formula for V depends on, and the form of ψ where V is singular at one.

They are read off the formula's tree. Those in a quadratic form are left to the envelope, and those in a wave to the
Fourier features.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dgpe.config.schema import Scales
from dgpe.errors import InputError
from dgpe.formulas.expressions import Node
from dgpe.model.problem import Problem
from dgpe.network.ansatz.initial import healing_length

_MOST = 256
_MOST_AXES_OF_A_DIFFERENCE = 3  # one that mixes more is a rotated axis of the trap, which a ridge serves better
_FARTHEST = 6  # in spreads from the centre, at which a distance may vanish
_STEEPEST_CUSP = 2  # in the unit of its distance
_NEAR = 1e-6  # in spreads: where V shows its singularity
_DEGREE = 12  # of the polynomial that is fitted to V's dependence on a distance
_POINTS_PER_FUNCTION = 3  # in that fit
_LEAST_POINTS = 2048
_LEFT_BY_PAIRS = 1e-3  # of the variance of V's anharmonic part


class Pairs(NamedTuple):
    """The differences, the distances and the singularities of ψ, in the form that `AnsatzConstants` has them."""

    differences: np.ndarray
    distances: np.ndarray
    cusps: np.ndarray
    powers: np.ndarray

    @property
    def is_singular(self) -> bool:
        """Whether V diverges at one of the distances."""
        return bool(self.cusps.any() or self.powers.any())


def _scaled(node: Node) -> tuple[float, Node] | None:
    """Split a node into a number and another node, if it is written as their product."""
    match node:
        case ("negative", inner):
            return -1.0, inner
        case ("chain", links, *parts) if set(links) <= set("*/"):
            varying = [(link, part) for link, part in zip("*" + links, parts) if isinstance(part, tuple)]
            numbers = [
                np.float64(part) ** (1 if link == "*" else -1)
                for link, part in zip("*" + links, parts)
                if not isinstance(part, tuple)
            ]
            if len(varying) == 1 and varying[0][0] == "*":
                return float(np.prod(numbers)), varying[0][1]
    return None


def _summands(node: Node, factor: float = 1.0) -> Iterator[tuple[float, Node]]:
    if scaled := _scaled(node):
        yield from _summands(scaled[1], factor * scaled[0])
    elif isinstance(node, tuple) and node[0] == "chain" and set(node[1]) <= set("+-"):
        for link, part in zip("+" + node[1], node[2:]):
            yield from _summands(part, factor if link == "+" else -factor)
    else:
        yield factor, node


def _affine(node: Node, d: int) -> np.ndarray | None:
    """Return a node's coefficients and last its constant, if it is affine in the point."""
    row = np.zeros(d + 1)
    for factor, part in _summands(node):
        if isinstance(part, tuple) and part[0] != "axis":
            return None
        row[part[1] if isinstance(part, tuple) else d] += factor * (1 if isinstance(part, tuple) else part)
    return row


def _squared(node: Node, d: int) -> list[np.ndarray] | None:
    """Return the affine functions whose squares add up to a node, if it is r² or the square of one."""
    match node:
        case ("^", ("radius",), 2.0):
            return list(np.eye(d + 1)[:d])
        case ("^", base, 2.0):
            return None if (row := _affine(base, d)) is None else [row]
        case ("chain", "*", first, second) if first == second:
            return _squared(("^", first, 2.0), d)
    return None


def _groups(node: Node, d: int, is_bent: bool) -> Iterator[np.ndarray]:
    """List the affine functions, and the sums of their squares, on which V depends, each as rows (k, d + 1).

    A node `is_bent` if V depends on it through more than a quadratic form. Only such nodes give a group.
    """
    if not isinstance(node, tuple):
        return
    if (row := _affine(node, d)) is not None:
        yield from [row[None]] if is_bent else []
        return
    summands = [(factor, part) for factor, part in _summands(node) if isinstance(part, tuple)]
    if is_bent:
        yield from _sums_of_squares(summands, d)
    for _, part in summands:
        if _squared(part, d) or part[0] in ("sin", "cos", "axis"):
            continue
        if part[0] == "radius":
            yield np.eye(d + 1)[:d]
        elif part[0] == "hypot":
            yield from _groups(_without_hypot(part), d, True)
        else:
            operands = [one for one in part[1:] if isinstance(one, tuple)]
            is_product = part[0] == "chain" and set(part[1]) == {"*"}
            is_quadratic = is_product and len(operands) == 2 and all(_affine(one, d) is not None for one in operands)
            for operand in operands:
                yield from _groups(operand, d, is_bent or not is_quadratic)


def _sums_of_squares(summands: list[tuple[float, Node]], d: int) -> Iterator[np.ndarray]:
    """Gather the squares among some summands: those that are added, and those that are subtracted."""
    squares = [(factor, row) for factor, part in summands for row in _squared(part, d) or []]
    for sign in (1, -1):
        if rows := [abs(factor) ** 0.5 * row for factor, row in squares if sign * factor > 0]:
            yield np.array(rows)


def _without_hypot(node: Node) -> Node:
    """Return a node's square, in which hypot has become a sum."""
    is_hypot = isinstance(node, tuple) and node[0] == "hypot"
    return ("chain", "+", *map(_without_hypot, node[1:])) if is_hypot else ("^", node, 2.0)


def _singularity(problem: Problem, rows: np.ndarray, scales: Scales) -> np.ndarray:
    """Return the cusp and the power of ψ for each component, of shape (2, C), where a distance s vanishes.

    With k squares in s, and V → c₂/s² + c₁/s, ψ goes as s^λ (1 + γs). The two terms of the equation that diverge give
    λ(λ + k − 2) = 2mc₂/|∇s|², and γ = 2mc₁/((2λ + k − 1)|∇s|²). For λ = 0 that is Kato's condition.
    """
    random = np.random.default_rng(0)
    linear = rows[:, :-1]
    k = len(rows)
    points = random.multivariate_normal(np.zeros(linear.shape[1]), 0.25 * np.array(scales.covariance), 32)
    units = random.normal(size=(32, k))
    units /= np.linalg.norm(units, axis=1, keepdims=True)

    def places_at(distance: float) -> np.ndarray:
        return points + (distance * units - points @ linear.T - rows[:, -1]) @ np.linalg.pinv(linear).T + scales.center

    def limit(function: Callable[[float], np.ndarray], distance: float) -> np.ndarray:
        """Return the function's limit for s → 0, or zero if it has not settled at this distance."""
        near, nearer = (np.median(function(s), axis=1) for s in (distance, distance / 10))
        return np.where(np.abs(near - nearer) < 0.1 * np.abs(nearer), nearer, 0)

    def scaled_potential(distance: float) -> np.ndarray:
        return distance**2 * problem.raw_values(places_at(distance))

    if problem.domain.contains(places_at(_NEAR)).mean() < 0.75:  # it lies on a wall, whose factor makes ψ vanish
        return np.zeros((2, problem.components))
    factor = 2 * problem.masses * k / (linear**2).sum()
    of_square = factor * limit(scaled_potential, _NEAR)
    # A difference takes c₂ out, and must stand clear of its round-off.
    distance = 1e3 * _NEAR if of_square.any() else _NEAR
    of_inverse = factor * limit(lambda s: (scaled_potential(2 * s) - scaled_potential(s)) / s, distance)
    discriminant = (k - 2) ** 2 / 4 + of_square
    if (discriminant < 0).any():
        raise InputError(
            "problem.potential falls as −c/s² so steeply that the particles fall into the singularity: there is no "
            "ground state. Weaken the attraction, or soften it, as in −c/(s² + 0.1)."
        )
    powers = np.where(of_square, 1 - k / 2 + np.sqrt(discriminant), 0)
    room = 2 * powers + k - 1
    return np.array([np.divide(of_inverse, room, out=np.zeros_like(room), where=room > 0), powers])


def _is_difference(rows: np.ndarray, others: list[np.ndarray]) -> bool:
    """Tell whether a group is one function of a few axes, which is none of the others, nor the negative of one."""
    direction = rows[0, :-1]
    is_new = not any(np.allclose(direction, sign * other) for other in others for sign in (1, -1))
    return len(rows) == 1 and 1 < int(np.count_nonzero(direction)) <= _MOST_AXES_OF_A_DIFFERENCE and is_new


def find_pairs(problem: Problem, scales: Scales) -> Pairs:
    """Find what V depends on. Up to three dimensions the network needs no such help, except where ψ is not smooth."""
    d = problem.dimension
    differences: list[np.ndarray] = []
    distances: list[np.ndarray] = []
    singularities = []
    for rows in _distinct_groups(problem, scales):
        if len(differences) + len(distances) >= _MOST:
            break
        singularity = _singularity(problem, rows, scales)
        if singularity.any() or (d > 3 and 1 < len(rows) < d):
            # A cusp has a length of its own, which may be far shorter than the cloud.
            zoom = max(1.0, np.abs(singularity[0]).max() / _STEEPEST_CUSP)
            distances.append(zoom * rows)
            singularities.append(singularity / [[zoom], [1]])
        elif d > 3 and _is_difference(rows, differences):
            differences.append(rows[0, :-1])
    differences += [np.eye(d)[axis] / (2 * healing_length(scales)) for axis in problem.constraints.odd]
    most_squares = max(map(len, distances), default=0)
    padded = [np.pad(rows, [(0, most_squares - len(rows)), (0, 0)]) for rows in distances]
    cusps, powers = np.reshape(singularities, (-1, 2, problem.components)).transpose(1, 2, 0)
    return Pairs(
        np.reshape(differences, (-1, d)), np.reshape(padded, (len(padded), most_squares, d + 1)), cusps, powers
    )


def _distinct_groups(problem: Problem, scales: Scales) -> list[np.ndarray]:
    """List each group of independent affine functions once, around the centre and in units of its spread."""
    with np.errstate(all="ignore"):
        groups = [rows for formula in problem.formulas for rows in _groups(formula.tree, problem.dimension, False)]
    distinct: dict[bytes, np.ndarray] = {}
    for rows in groups:
        linear = rows[:, :-1] / problem.units.length
        spread = np.trace(linear @ np.array(scales.covariance) @ linear.T) ** 0.5
        if problem.domain.periodic[linear.any(axis=0)].any() or not 0 < spread < np.inf:
            continue
        rows = np.column_stack([linear, rows[:, -1] + linear @ scales.center]) / spread
        if np.linalg.norm(rows[:, -1]) < _FARTHEST and np.linalg.matrix_rank(linear) == len(rows):
            distinct.setdefault((np.round(rows.T @ rows, 6) + 0.0).tobytes(), rows)
    return list(distinct.values())


def is_pair_potential(problem: Problem, scales: Scales, pairs: Pairs) -> bool:
    """Tell whether V is a harmonic trap plus a function of each distance, by a least-squares fit over the cloud."""
    if not len(pairs.distances):
        return False
    d = problem.dimension
    first, second = np.triu_indices(d + 1)
    count = max(_LEAST_POINTS, _POINTS_PER_FUNCTION * (len(first) + _DEGREE * len(pairs.distances)))
    offsets = np.random.default_rng(0).multivariate_normal(np.zeros(d), scales.covariance, count)
    offsets = offsets[problem.domain.contains(offsets + scales.center)]
    homogeneous = np.column_stack([offsets, np.ones(len(offsets))])
    potential = problem.raw_values(offsets + scales.center).mean(axis=0)
    if len(offsets) < count / 2 or not np.isfinite(potential).all():
        return False

    def unexplained(*functions: np.ndarray) -> float:
        columns = np.column_stack(functions)
        overlaps = columns.T @ columns
        overlaps[np.diag_indices_from(overlaps)] *= 1 + 1e-10
        return float(np.var(potential - columns @ np.linalg.solve(overlaps, potential @ columns)))

    harmonic = homogeneous[:, first] * homogeneous[:, second]
    distances = np.linalg.norm(pairs.distances @ homogeneous.T, axis=1)
    of_distances = np.polynomial.chebyshev.chebvander(1 - 2 / (1 + distances), _DEGREE)[..., 1:]
    return unexplained(harmonic, *of_distances) < _LEFT_BY_PAIRS * unexplained(harmonic)

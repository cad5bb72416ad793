"""The differences and distances that a formula for V depends on, and the cusp of ψ where V is singular at one.

They are read off the formula's tree. Those in a quadratic form are left to the envelope, and those in a wave to the
Fourier features.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgpe.config.schema import Scales
from dgpe.formulas.expressions import Node
from dgpe.model.problem import Problem
from dgpe.network.ansatz.initial import healing_length

_MOST = 256


class Pairs(NamedTuple):
    """The differences, distances and cusps, in the form that `AnsatzConstants` has them."""

    differences: np.ndarray
    distances: np.ndarray
    cusps: np.ndarray


def _scaled(node: Node) -> tuple[float, Node] | None:
    """The node as a number times another, if it is written so."""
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
    """Its coefficients, and last its constant."""
    row = np.zeros(d + 1)
    for factor, part in _summands(node):
        if isinstance(part, tuple) and part[0] != "axis":
            return None
        row[part[1] if isinstance(part, tuple) else d] += factor * (1 if isinstance(part, tuple) else part)
    return row


def _squared(node: Node, d: int) -> list[np.ndarray] | None:
    """The affine functions whose squares add up to the node."""
    match node:
        case ("^", ("radius",), 2.0):
            return list(np.eye(d + 1)[:d])
        case ("^", base, 2.0):
            return None if (row := _affine(base, d)) is None else [row]
        case ("chain", "*", first, second) if first == second:
            return _squared(("^", first, 2.0), d)
    return None


def _groups(node: Node, d: int, bent: bool) -> Iterator[np.ndarray]:
    """Each as rows (k, d + 1). A node is `bent` if V depends on it through more than a quadratic form."""
    if not isinstance(node, tuple):
        return
    if (row := _affine(node, d)) is not None:
        if bent:
            yield row[None]
        return
    summands = [(factor, part, _squared(part, d)) for factor, part in _summands(node) if isinstance(part, tuple)]
    for sign in (1, -1) if bent else ():
        if rows := [
            abs(factor) ** 0.5 * row for factor, _, squares in summands if sign * factor > 0 for row in squares or []
        ]:
            yield np.array(rows)
    for _, part, squares in summands:
        if squares or part[0] in ("sin", "cos", "axis"):
            continue
        if part[0] == "radius":
            yield np.eye(d + 1)[:d]
        elif part[0] == "hypot":
            yield from _groups(_without_hypot(part), d, True)
        else:
            operands = [one for one in part[1:] if isinstance(one, tuple)]
            product = part[0] == "chain" and set(part[1]) == {"*"}
            quadratic = product and len(operands) == 2 and all(_affine(one, d) is not None for one in operands)
            for operand in operands:
                yield from _groups(operand, d, bent or not quadratic)


def _without_hypot(node: Node) -> Node:
    """The node's square."""
    is_hypot = isinstance(node, tuple) and node[0] == "hypot"
    return ("chain", "+", *map(_without_hypot, node[1:])) if is_hypot else ("^", node, 2.0)


def _cusps(problem: Problem, rows: np.ndarray, scales: Scales) -> np.ndarray:
    """Kato's condition for each component: where V tends to c/s, ∂log ψ/∂s = 2mc/((k − 1)|∇s|²)."""
    random = np.random.default_rng(0)
    linear = rows[:, :-1]
    points = random.multivariate_normal(np.zeros(linear.shape[1]), 0.25 * np.array(scales.covariance), 32)
    inverse = np.linalg.pinv(linear)
    units = random.normal(size=(32, len(rows)))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    places = [points + (s * units - points @ linear.T - rows[:, -1]) @ inverse.T + scales.center for s in (1e-6, 1e-7)]
    near, nearer = (np.median(s * problem.raw_values(x), axis=1) for s, x in zip((1e-6, 1e-7), places))
    strengths = np.where(np.abs(near - nearer) < 0.1 * np.abs(nearer), nearer, 0)
    return 2 * problem.masses * strengths * len(rows) / ((len(rows) - 1) * (linear**2).sum())


def find_pairs(problem: Problem, scales: Scales) -> Pairs:
    """Find what V depends on. Up to three dimensions the network needs no such help, except at a cusp or a node."""
    d = problem.dimension
    covariance = np.array(scales.covariance)
    differences: list[np.ndarray] = []
    distances: list[np.ndarray] = []
    cusps = []
    seen = set()
    with np.errstate(all="ignore"):
        groups = [rows for formula in problem.formulas for rows in _groups(formula.tree, d, False)]
    for rows in groups:
        linear = rows[:, :-1] / problem.units.length
        used = linear.any(axis=0)
        spread = np.trace(linear @ covariance @ linear.T) ** 0.5
        if used.sum() < 2 or problem.domain.periodic[used].any() or not 0 < spread < np.inf:
            continue
        offsets = rows[:, -1] + linear @ scales.center if len(rows) > 1 else np.zeros(1)
        rows = np.column_stack([linear, offsets]) / spread
        mark = (np.round(rows.T @ rows, 6) + 0.0).tobytes()
        if mark in seen or len(differences) + len(distances) >= _MOST or np.linalg.norm(rows[:, -1]) > 6:
            continue
        seen.add(mark)
        if len(rows) == 1:
            # One that mixes more axes is a rotated axis of the trap. Above eight dimensions, profiles serve it better.
            if d > 3 and (d <= 8 or used.sum() <= 3):
                differences.append(rows[0, :-1])
        elif np.linalg.matrix_rank(linear) == len(rows):
            slopes = _cusps(problem, rows, scales)
            if slopes.any() or (d > 3 and len(rows) < d):
                distances.append(rows)
                cusps.append(slopes)
    differences += [np.eye(d)[axis] / (2 * healing_length(scales)) for axis in problem.constraints.odd]
    axes = max(map(len, distances), default=0)
    padded = [np.pad(rows, [(0, axes - len(rows)), (0, 0)]) for rows in distances]
    return Pairs(
        np.reshape(differences, (-1, d)),
        np.reshape(padded, (len(padded), axes, d + 1)),
        np.reshape(cusps, (-1, problem.components)).T,
    )

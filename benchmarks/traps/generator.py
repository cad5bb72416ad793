"""Seeded random traps in 4 to 16 dimensions whose ground state is known, because ψ is chosen and V derived from it.

Each has log ψ = −r²/2 + S(y), for some linear coordinates y = Ax. With u = log ψ and Z = ∫ψ², the potential

    V = μ + (Δu + |∇u|²)/2 − βψ²/Z

makes ψ a solution without nodes, and so the ground state. Its energy is μ − (β/2)∫ψ⁴/Z². Where A is a rotation and S
couples only neighbours, a transfer matrix gives both integrals, and the trap can have β > 0.
"""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import sympy
from sympy import cos, cosh, exp, log, sin, tanh

from dgpe.model.domain import axis_names

DIMENSIONS = (4, 16)
INTERACTION_SHARES = (1e-3, 3e-2)  # of μ, between which the interaction energy is drawn
_WALL = 8
_QUADRATURE = np.linspace(-_WALL, _WALL, 401)


class Shape(NamedTuple):
    """S, as a sum of terms in the symbols y0, y1, …, and A."""

    terms: list
    coordinates: np.ndarray
    is_chain: bool = False  # whether A is a rotation, and each term has one coordinate or two neighbours


class Trap(NamedTuple):
    name: str
    problem: dict  # the section of a config
    exact: dict  # by the names of a result


def _symbols(count):
    return sympy.symbols(f"y:{count}")


def _uniform(random, low, high):
    return round(random.uniform(low, high), 2)


def _directions(random, count, d, shortest, longest):
    rows = random.normal(size=(count, d))
    lengths = random.uniform(shortest, longest, (count, 1))
    return np.round(rows / np.linalg.norm(rows, axis=1, keepdims=True) * lengths, 2)


def _rotation(random, d, layers):
    """Turn random pairs of axes, by angles whose sines and cosines are short decimals. That keeps formulas exact."""
    rotation = np.eye(d)
    for _ in range(layers):
        for pair in random.permutation(d)[: d // 2 * 2].reshape(-1, 2):
            cosine, sine = random.permutation([0.6, 0.8]) * random.choice([-1, 1], 2)
            rotation[pair] = np.array([[cosine, sine], [-sine, cosine]]) @ rotation[pair]
    return rotation


def ridges(random, d):
    """Waves, steps and bumps along a few directions."""
    count = random.integers(2, 6)
    kinds = (cos, cos, tanh, lambda t: exp(-(t**2) / 2))
    terms = [
        _uniform(random, 0.2, 0.4) * kinds[random.integers(4)](y + _uniform(random, -1, 1)) for y in _symbols(count)
    ]
    return Shape(terms, _directions(random, count, d, 1.2, 2.2))


def wavy_chain(random, d):
    """Cosines of the differences between neighbours."""
    wavenumber = _uniform(random, 1.2, 2)
    phase = _uniform(random, 0, 3)
    height = _uniform(random, 0.15, 0.3)
    terms = [height * cos(wavenumber * (first - second) + phase) for first, second in pairwise(_symbols(d))]
    return Shape(terms, np.eye(d), is_chain=True)


def two_humps(random, d):
    """Two clouds, which are skewed in opposite senses."""
    along, across = _symbols(2)
    terms = [log(cosh(along + _uniform(random, -0.3, 0.3))), _uniform(random, 0.1, 0.4) * tanh(along) * tanh(across)]
    return Shape(terms, np.vstack([_directions(random, 1, d, 1.2, 1.9), _directions(random, 1, d, 0.8, 1.2)]))


def valley(random, d):
    """A curved valley: each coordinate's mean follows the one before."""
    terms = []
    for first, second in pairwise(_symbols(d)):
        mean = _uniform(random, 0.7, 1.2) * (1 - exp(-(first**2) / 2))
        terms.append(second * mean - mean**2 / 2)
    return Shape(terms, np.eye(d), is_chain=True)


def triples(random, d):
    """Products of waves along three neighbouring axes."""
    y = _symbols(d)
    shift = _uniform(random, 0, 1)
    terms = [_uniform(random, 0.3, 0.55) * sin(y[i]) * sin(y[i + 1] + shift) * cos(y[i + 2]) for i in range(d - 2)]
    return Shape(terms, np.eye(d))


def obstacle(random, d):
    """A dent in the cloud, off its centre."""
    places = _directions(random, 1, d, 0.4, 1.2)[0]
    width = _uniform(random, 0.8, 1.2) * round(d / 2.5, 1)
    dent = exp(-sum((y - place) ** 2 for y, place in zip(_symbols(d), places)) / round(width, 2))
    return Shape([-_uniform(random, 0.8, 1.6) * dent], np.eye(d))


def rotated_product(random, d):
    """Independent anharmonic oscillators, some of them double wells, along turned axes."""
    terms = []
    for y in _symbols(d):
        quadratic = _uniform(random, 0.55, 0.9) if random.random() < 0.3 else _uniform(random, -0.3, 0.3)
        terms.append(quadratic * y**2 - _uniform(random, 0.03, 0.1) * y**4 + _uniform(random, -0.15, 0.15) * y)
    return Shape(terms, _rotation(random, d, 3 if d <= 10 else 2), is_chain=True)


def blend(random, d):
    """The sum of two Gaussians with different centres and widths."""
    rank = min(d, 5)
    excess = sum(_uniform(random, -0.3, 0.15) * y**2 + _uniform(random, -0.7, 0.7) * y for y in _symbols(rank))
    return Shape([log(1 + exp(excess))], _rotation(random, d, 2)[:rank])


def repelling_pairs(random, d):
    """Up to seven particles on a line, which avoid each other, and spectators."""
    depth = _uniform(random, 0.15, 0.4)
    width = _uniform(random, 1, 2.5)
    count = min(d, 7)
    terms = [-depth * exp(-((first - second) ** 2) / width) for first, second in combinations(_symbols(count), 2)]
    return Shape(terms, np.eye(d)[:count])


FAMILIES = (ridges, wavy_chain, two_humps, valley, triples, obstacle, rotated_product, blend, repelling_pairs)


def _chain_integral(shape, power, tilt=0.0):
    """Return ∫ψ^power exp(tilt·r²), by a transfer matrix."""
    symbols = _symbols(len(shape.coordinates))
    weights = np.exp((tilt - power / 2) * _QUADRATURE**2) * (_QUADRATURE[1] - _QUADRATURE[0])
    message = np.zeros(len(_QUADRATURE))
    message[0] = 1  # the first axis has no neighbour before it
    for before, y in zip((sympy.Dummy(), *symbols), symbols):
        ending_here = [term for term in shape.terms if y in term.free_symbols <= {before, y}]
        values = sympy.lambdify((before, y), sum(ending_here))(_QUADRATURE[:, None], _QUADRATURE)
        message = weights * (message @ np.exp(power * values + np.zeros((len(weights),) * 2)))
    return message.sum()


def _linear_potential(shape, radius_squared):
    """Return (Δu + |∇u|²)/2 + d/2, which is V for β = 0 and μ = d/2."""
    symbols = _symbols(len(shape.coordinates))
    overlaps = np.round(shape.coordinates @ shape.coordinates.T, 12)
    slopes = [sum(term.diff(y) for term in shape.terms) for y in symbols]
    potential = radius_squared / 2
    for i, j in zip(*np.nonzero(np.triu(overlaps))):
        second = slopes[i].diff(symbols[j])
        potential += overlaps[i, j] * (0.5 if i == j else 1) * (slopes[i] * slopes[j] + second)
    return potential - sum(sympy.Mul(y, slope) for y, slope in zip(symbols, slopes))


def _formula(expression, shape):
    names = axis_names(shape.coordinates.shape[1])
    texts = {}
    for y, row in zip(_symbols(len(shape.coordinates)), np.round(shape.coordinates, 12)):
        terms = [name if entry == 1 else f"{entry:.12g}*{name}" for entry, name in zip(row, names) if entry]
        texts[y] = sympy.Symbol(terms[0] if terms[0] in names and len(terms) == 1 else f"({'+'.join(terms)})")
    return str(expression.xreplace(texts)).replace("**", "^").replace(" ", "").replace("+-", "-")


def manufactured(name, shape, interaction_share=0.0, beta=None):
    """Derive the trap of a shape. A chain may be given β, or the interaction energy's share of μ."""
    d = shape.coordinates.shape[1]
    radius_squared = sympy.Symbol("r") ** 2
    potential = _linear_potential(shape, radius_squared)
    exact = {"energy": d / 2, "chemical_potential": d / 2}
    if shape.is_chain:
        norm = _chain_integral(shape, 2)
        interaction_per_beta = _chain_integral(shape, 4) / norm**2 / 2
        if beta is None:
            beta = float(f"{interaction_share * d / 2 / interaction_per_beta:.3g}")
        potential -= float(beta / norm) * exp(2 * sum(shape.terms) - radius_squared)
        exact["energy"] -= beta * interaction_per_beta
        tilted = [_chain_integral(shape, 2, tilt) for tilt in (1e-5, -1e-5)]
        exact["mean_square_radius"] = np.log(tilted[0] / tilted[1]) / 2e-5
        if beta:
            exact["interaction"] = beta * interaction_per_beta
    problem = {"dimension": d, "beta": beta or 0, "potential": _formula(potential, shape), "domain": [-_WALL, _WALL]}
    return Trap(name, problem, {key: float(value) for key, value in exact.items()})


def draw(number):
    """Return the trap with this number. The families take turns, and two in three of the chains interact."""
    random = np.random.default_rng([number, 1])
    family = FAMILIES[number % len(FAMILIES)]
    d = int(random.integers(DIMENSIONS[0], DIMENSIONS[1] + 1))
    share = np.exp(random.uniform(*np.log(INTERACTION_SHARES))) if random.random() < 2 / 3 else 0.0
    return manufactured(f"{number}-{family.__name__.replace('_', '-')}{d}d", family(random, d), share)


def interacting_chain():
    """Return a wavy chain in 12 dimensions with β = 500."""
    terms = [0.25 * cos(1.9 * (first - second) + 0.7) for first, second in pairwise(_symbols(12))]
    return manufactured("wavy-chain12d", Shape(terms, np.eye(12), is_chain=True), beta=500)

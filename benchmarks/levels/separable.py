"""Random sums of functions of one turned coordinate each. Their levels follow from one dimension."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

HALF_WIDTH = 9
_POINTS = 600


class Drawn(NamedTuple):
    problem: dict
    levels: np.ndarray
    square_radii: np.ndarray


def levels_on_a_line(formula, count):
    """The lowest energies of a function of `t`, and each state's ⟨t²⟩, by sines between distant walls."""
    numbers = np.arange(1, _POINTS)
    t = 2 * HALF_WIDTH * numbers / _POINTS - HALF_WIDTH
    sines = np.sin(np.pi * np.outer(numbers, numbers) / _POINTS) * (2 / _POINTS) ** 0.5
    kinetic = sines * (np.pi * numbers / (2 * HALF_WIDTH)) ** 2 / 2 @ sines
    potential = eval(formula.replace("^", "**"), {"t": t, "exp": np.exp, "sqrt": np.sqrt})
    energies, states = np.linalg.eigh(kinetic + np.diag(potential))
    return np.array([energies, t**2 @ states**2])[:, :count].T


def sum_of_lines(formulas, count):
    """The lowest energies of the sum of such functions, and each state's ⟨r²⟩."""
    sums = [(0.0, 0.0)]
    for formula in formulas:
        of_line = levels_on_a_line(formula, count)
        sums = heapq.nsmallest(count, ((total + energy, r2 + t2) for total, r2 in sums for energy, t2 in of_line))
    return np.transpose(sums)


def _well(random, kind):
    a, b, c = random.uniform(0.5, 1.5, 3)
    return (
        f"{a:.3f}*t^2",
        f"{a / 2:.3f}*t^2 + {b / 4:.3f}*t^4 + {c / 5:.3f}*t^3",
        f"{a / 2:.3f}*t^2 + {1.5 * b:.3f}*exp(-(t - {c - 1:.3f})^2)",
        f"{3 * a:.3f}*sqrt(1 + t^2) + 0.1*t^2",
        f"{a / 8:.3f}*(t^2 - {4 * b:.3f})^2 + {c / 5:.3f}*t",
    )[kind]


def draw(seed):
    """One of them: every other is turned, and every fourth has a tilted double well."""
    random = np.random.default_rng([38, seed])
    dimension = int(random.integers(4, 9))
    kinds = random.integers(4, size=dimension)
    kinds[0] = 4 if seed % 4 == 3 else kinds[0]
    wells = [_well(random, kind) for kind in kinds]
    axes = ortho_group.rvs(dimension, random_state=random) if seed % 2 == 0 else np.eye(dimension)
    coordinates = [" + ".join(f"{w:.12f}*x{j + 1}" for j, w in enumerate(row) if w) for row in axes]
    potential = " + ".join(
        well.replace("sqrt", "ROOT").replace("t", f"({along})").replace("ROOT", "sqrt")
        for well, along in zip(wells, coordinates)
    )
    level = int(random.integers(1, 9))
    problem = {"dimension": dimension, "beta": 0, "potential": potential, "domain": [-8, 8], "level": level}
    return Drawn(problem, *sum_of_lines(wells, level + 1))

"""One problem for each seed: a ground state, its modes or a motion, with the values that brute force gives."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.unchosen import brute_force
from benchmarks.unchosen.features import Feature, barrier, beam, between, course, lattice, one_of, wall
from benchmarks.unchosen.observables import Observables

HALF = 9  # of the box
MODES = 4
_WORK = {1: 6e5, 2: 1.5e6}  # the points times the steps of a motion by brute force


class Drawn(NamedTuple):
    command: str
    config: dict
    truth: Callable  # of the level
    points: np.ndarray | None = None  # at which a motion's density is compared


def draw(seed):
    random = np.random.default_rng([2026, seed])
    dimension = one_of(random, 1, 1, 1, 1, 2)
    command = one_of(random, "refine", "refine", "modes", "evolve", "evolve", "evolve")
    beta = one_of(random, 0, between(random, 0.3, 60), between(random, 0.3, 60))
    problem = {"dimension": dimension, "beta": beta, "domain": [-HALF, HALF]}
    return (_motion if command == "evolve" else _at_rest)(random, command, problem)


def _feature(random, kinds, least_width, lowest_place=-1.5):
    return one_of(random, *kinds)(random, between(random, least_width, 3), round(random.uniform(lowest_place, 1.5), 3))


def _ground_state(problem, features, level, table=None):
    """In two dimensions the features are functions of the radius."""
    dimension = problem["dimension"]
    edges = brute_force.edges_for(-HALF if dimension == 1 else 0, HALF, features)
    elements = brute_force.Elements(edges, dimension, level)

    def potential(x):
        return x**2 / 2 + sum(feature.function(np, x) for feature in features)

    return brute_force.GroundState(elements, CubicSpline(*table) if table else potential, problem["beta"])


def _at_rest(random, command, problem):
    dimension = problem["dimension"]
    center = []
    if dimension == 1:
        kinds = (beam, beam, lattice, barrier, wall)
        features = [
            _feature(random, kinds, 3e-4 if command == "refine" else 2e-3) for _ in range(random.integers(1, 3))
        ]
        x = "x"
    else:  # a spot, a ring or a round wall, about any centre
        width = between(random, 0.06 if command == "refine" else 0.3, 0.5)
        features = [one_of(random, beam, wall)(random, width, round(random.uniform(1.5, 2), 2))]
        features = one_of(random, features, features, [beam(random, width, 0.0)])
        features = [beam(random, width, 0.0)] if features[0].is_rough and command == "modes" else features
        center = list(random.uniform(-0.5, 0.5, 2).round(2))
        x = one_of(random, "hypot(x - {}, y - {})", "sqrt((x - {})^2 + (y - {})^2)").format(*center)
    potential = " + ".join([f"{x}^2/2", *(feature.text.format(x=x) for feature in features)])
    table = None
    if dimension == 1 and random.random() < 0.15:
        potential = _as_function(features)
    elif dimension == 1 and random.random() < 0.3 and not any(feature.is_rough for feature in features):
        table = _as_table(features)
        potential = {"table": {"x": table[0], "V": table[1]}}

    observables = Observables.draw(random, least_width=1e-3 if dimension == 1 else 0.01)

    def truth(level):
        state = _ground_state(problem, features, level, table)
        values = state.values(center) | observables.at_rest(state, dimension)
        return values | (state.frequencies(MODES, dimension) if command == "modes" else {})

    config = {"problem": problem | {"potential": potential}, "observables": observables.section(x, dimension == 1)}
    return Drawn(command, config | ({"modes": {"count": MODES}} if command == "modes" else {}), truth)


def _as_function(features):
    def potential(point):
        import jax.numpy as jnp

        return point[0] ** 2 / 2 + sum(feature.function(jnp, point[0]) for feature in features)

    return potential


def _as_table(features):
    """It has five entries to the shortest wave's radian, and stands for the cubic spline through them."""
    x = np.linspace(-HALF, HALF, int(10 * HALF * max(10, *(feature.wavenumber for feature in features))) + 1)
    return x, x**2 / 2 + sum(feature.function(np, x) for feature in features)


def _tilt(random, width, c):
    force = between(random, 0.1, 3)
    return Feature(f"{force}*{{x}}", lambda xp, x: force * x, wavenumber=15)


def _motion(random, command, problem):
    """A feature is switched on, pulsed, ramped or moved. The time is as long as brute force can afford."""
    dimension = problem["dimension"]
    if dimension == 1:
        feature = _feature(random, (beam, beam, lattice, lattice, barrier, wall, _tilt), 2e-3)
    else:
        feature = _feature(random, (beam, lattice, _tilt), 0.35)
    kick = one_of(random, 0, 0, between(random, 0.3, 300 if dimension == 1 else 4))
    wavenumber = 14 + kick + feature.wavenumber
    points = (2 * HALF * wavenumber / np.pi) ** dimension
    longest = max(_WORK[dimension] / points, 30) * 6 / (dimension * wavenumber**2)
    duration = float(f"{min(longest, 4, 2 / (kick + 1e-9)) * between(random, 0.1, 1):.3g}")
    in_time = course(random, duration)
    size = np.abs(feature.function(np, np.append(np.linspace(-2.5, 2.5, 999), np.add(feature.places, 1e-9)))).max()
    strength = float(f"{max(between(random, 0.1, 1.5) / (size * in_time.area), 1):.3g}") if in_time.area else 1.0
    speed = 0.0
    if feature.places and not in_time.area and random.random() < 0.4:
        speed = float(f"{min(between(random, 0.3, 3) / duration, wavenumber / 6):.3g}")
    x = f"(x - {speed}*t)" if speed else "x"
    across = "" if dimension == 1 or not feature.places else "*exp(-y^2)"
    trap = one_of(random, "r^2/2", "0.5*r**2")
    factor = "f" if isinstance(in_time.setting, dict) or random.random() < 0.3 else f"({in_time.setting})"
    changes = {"potential": f"{trap} + {strength}*{factor}*({feature.text.format(x=x)}){across}"}
    changes |= {"constants": {"f": 1.0 if in_time.setting == "1" else in_time.setting}} if factor == "f" else {}
    evolution = {"duration": duration, "frames": int(one_of(random, 1, 3, 10)), "changes": changes}
    beta = problem["beta"]
    final_beta = one_of(random, beta, beta, round(beta / 2 + 1, 3))
    if final_beta != beta:
        changes["beta"] = {"times": [0, duration], "values": [beta, final_beta]}
    size_at_first = one_of(random, None, None, between(random, 0.7, 1.3))
    if size_at_first:
        evolution["initial"] = f"exp(-r^2/(2*{size_at_first}^2))"
    if kick:
        evolution["imprint"] = one_of(random, f"exp({kick}*i*x)", f"cos({kick}*x) + i*sin({kick}*x)")

    @cache
    def shape(grid, shift):
        """Where it is rough, it is averaged under a hat of two cells."""
        offsets = np.linspace(-1, 1, 130)[1:-1] if feature.is_rough else np.zeros(1)
        hat = (1 - np.abs(offsets)) / (1 - np.abs(offsets)).sum()
        line = feature.function(np, grid.mesh[0][..., None] - shift + grid.spacing * offsets) @ hat
        return line * np.exp(-(grid.mesh[1] ** 2)) if across else line

    def potential(time, grid):
        height = strength * in_time.function(time)
        tabulated = shape.__wrapped__ if speed else shape
        return sum(x**2 for x in grid.mesh) / 2 + (height and height * tabulated(grid, speed * time))

    places = np.random.default_rng(0).normal(size=(200, dimension))
    places[:, 0] = np.append(
        places[:180, 0] + kick * duration, np.resize(feature.places or [0.0], 20) + places[180:, 0] / wavenumber
    )

    observables = Observables.draw(random, kick)

    def truth(level):
        grid = brute_force.Motion(HALF, dimension, wavenumber, level)
        radius = np.sqrt(sum(x**2 for x in grid.mesh))
        if size_at_first:
            psi = np.exp(-(radius**2) / (2 * size_at_first**2))
        else:
            psi = _ground_state(problem, [], level).psi(radius)
        stops = np.unique([0, *in_time.stops, duration])
        steps = _longest_steps(stops, in_time, min(feature.width / (speed + 1e-9), 1 / (size * (1 + beta) ** 0.5)))
        first = psi * np.exp(1j * kick * grid.mesh[0])
        values = grid.run(
            first,
            potential,
            lambda time: beta + (final_beta - beta) * time / duration,
            stops,
            steps,
        )
        return values | {"density": grid.density(places)} | observables.in_motion(grid, first)

    config = {"problem": problem | {"potential": trap}, "evolution": evolution}
    config["observables"] = observables.section() | {"survival": {"overlap": "initial"}}
    return Drawn(command, config, truth, places)


def _longest_steps(stops, in_time, time_scale):
    def is_quick(start, end):
        return len(in_time.stops) > 1 and in_time.stops[0] < (start + end) / 2 < in_time.stops[-1]

    return [
        min(0.02, time_scale / 8, in_time.time_scale / 12 if is_quick(*ends) else np.inf) for ends in pairwise(stops)
    ]

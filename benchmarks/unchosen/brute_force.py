"""Independent solvers, which are told where each feature lies. They import nothing of dgpe.

States at rest and their modes come from spectral elements, along a line or a radius, whose ends lie on every edge of V.
Motions come from Yoshida's composition of Strang's steps in a sine basis. Each is solved at two `level`s.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.fft import dstn
from scipy.optimize import minimize
from scipy.sparse.linalg import eigs, splu

_YOSHIDA = np.array([1, -(2 ** (1 / 3)), 1]) / (2 - 2 ** (1 / 3))


class Elements:
    """Polynomials on each interval between some `edges`, that vanish at the walls. With `dimension` 2, of a radius."""

    def __init__(self, edges, dimension, level):
        self.edges = edges
        self.degree = 9 + 3 * level
        self.nodes = np.concatenate([[-1], legendre.Legendre.basis(self.degree).deriv().roots(), [1]])
        places, weights = legendre.leggauss(2 * self.degree)
        halves = np.diff(edges)[:, None] / 2
        self.x = (edges[:-1, None] + halves * (1 + places)).ravel()
        self.weights = (halves * weights).ravel() * (2 * np.pi * self.x if dimension == 2 else 1)
        self.kept = slice(0 if dimension == 2 else 1, -1)
        self.values, self.slopes = (self.matrix(self.x, order) for order in (0, 1))

    def matrix(self, x, order=0):
        """Return the map from the unknowns to ψ, or its derivative, at some points."""
        element = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.edges) - 2)
        halves = np.diff(self.edges)[element] / 2
        cardinal = legendre.legder(np.linalg.inv(legendre.legvander(self.nodes, self.degree)), order)
        entries = legendre.legval((x - self.edges[element]) / halves - 1, cardinal).T / halves[:, None] ** order
        entries *= (x <= self.edges[-1])[:, None]
        columns = self.degree * element[:, None] + np.arange(self.degree + 1)
        shape = (len(x), self.degree * (len(self.edges) - 1) + 1)
        rows = np.arange(len(x)).repeat(self.degree + 1)
        return sparse.csc_array((entries.ravel(), (rows, columns.ravel())), shape)[:, self.kept]

    def form(self, field, functions=None):
        functions = self.values if functions is None else functions
        return (functions.T @ sparse.diags_array(self.weights * field) @ functions).tocsc()


def edges_for(lower, upper, features):
    """Grade the elements towards each feature, and end them at its edges."""
    longest = min([0.7, *(feature.period / 1.5 for feature in features if feature.period)])
    edges = [np.linspace(lower, upper, int((upper - lower) / longest) + 2)]
    for feature in features:
        offsets = min(feature.width, 10) * np.array([0, 0.5, 1, 1.6, 2.3, 3.1, 4, *(5.5 * 1.6 ** np.arange(18))])
        edges += [place + sign * offsets[offsets < 2] for place in feature.places for sign in (-1, 1)]
    exact = np.array([lower, upper, *(place for feature in features for place in feature.places)])
    others = np.sort(np.concatenate(edges))
    least = 0.1 * min([0.1, *(feature.width for feature in features)])
    others = others[(np.abs(others[:, None] - exact).min(axis=1) > least) & (np.diff(others, prepend=-np.inf) > least)]
    edges = np.union1d(exact, others)
    return edges[(lower <= edges) & (edges <= upper)]


class GroundState:
    """By implicit steps in imaginary time, and then by Newton's method."""

    def __init__(self, elements, potential, beta):
        self.elements = elements
        self.beta = beta
        self.potential = potential(elements.x)
        self.mass = elements.form(1)
        self.linear = elements.form(0.5, elements.slopes) + elements.form(self.potential)
        u = self._normalised(
            splu(self.mass).solve(elements.values.T @ (elements.weights * np.exp(-(elements.x**2) / 8)))
        )
        floor = self._floor()
        for _ in range(3000):
            hamiltonian = self.linear + elements.form(beta * self.at(u) ** 2)
            damping = 0.5 + beta * (self.at(u) ** 2).max()
            u, last = self._normalised(splu(hamiltonian + (damping - floor) * self.mass).solve(self.mass @ u)), u
            if (u - last) @ self.mass @ (u - last) < 1e-9:
                break
        for _ in range(8):
            self.mu = self._mean(u, self.potential + beta * self.at(u) ** 2) + self._kinetic(u)
            force = (self.linear + elements.form(beta * self.at(u) ** 2 - self.mu)) @ u
            hessian = self.linear + elements.form(3 * beta * self.at(u) ** 2 - self.mu)
            border = sparse.csc_array((self.mass @ u)[:, None])
            system = sparse.block_array([[hessian, border], [border.T, None]], format="csc")
            u = self._normalised(u - splu(system, "NATURAL", 0.01).solve(np.append(force, 0))[:-1])
        self.u = u

    def _floor(self):
        """Return a number a little below the lowest linear level: for one above, some pivot is negative."""
        floor = 1.0
        while (splu(self.linear - floor * self.mass, "NATURAL", 0).U.diagonal() < 0).any():
            floor -= 0.5 + 0.2 * abs(floor)
        return floor

    def at(self, u):
        return self.elements.values @ u

    def _normalised(self, u):
        return u / np.sqrt(self._mean(u, 1))

    def _mean(self, u, field):
        return self.elements.weights @ (field * self.at(u) ** 2)

    def _kinetic(self, u):
        return self.elements.weights @ (self.elements.slopes @ u) ** 2 / 2

    def psi(self, x):
        return (self.elements.matrix(np.ravel(x)) @ self.u).reshape(np.shape(x))

    def values(self, center):
        """`center` is that of a round problem, and empty for a line."""
        x = self.elements.x
        u = self.u
        density = self.at(u) ** 2
        mean = np.array(center or [self._mean(u, x)])
        variance = self._mean(u, x**2 / 2 if center else (x - mean) ** 2)
        terms = [self._kinetic(u), self._mean(u, self.potential), self._mean(u, self.beta * density / 2)]
        best = density.argmax()
        lower, upper = np.concatenate([self.elements.edges[:1], x, self.elements.edges[-1:]])[[best, best + 2]]
        peak = (self.psi(np.linspace(lower, upper, 20001)) ** 2).max()
        return _named(terms, mean, np.full(len(mean), variance), peak) | {"chemical_potential": self.mu}

    def frequencies(self, count, dimension):
        """Solve (H − μ)(H − μ + 2βρ)f = ω²f, for each angular momentum."""
        found = []
        for turns in range(count + 1 if dimension == 2 else 1):
            elements = self.elements
            kept = slice(1 if turns else 0, None)
            lower = self.linear + elements.form(self.beta * self.at(self.u) ** 2 - self.mu)
            if turns:
                lower = lower + elements.form(turns**2 / (2 * elements.x**2))
            upper = lower + elements.form(2 * self.beta * self.at(self.u) ** 2)
            lower, upper, mass = (matrix[kept, kept] for matrix in (lower, upper, self.mass))
            operator = sparse.block_array([[None, lower], [upper, None]], format="csc")
            masses = sparse.block_diag([mass, mass], format="csc")
            start = np.random.default_rng(0).normal(size=masses.shape[0])
            values = eigs(operator, 2 * count + 4, masses, sigma=0.3, v0=start, return_eigenvectors=False)
            values = values[np.argsort(np.abs(values))][0 if turns else 2 :].real
            found += list(values[values > 0]) * (2 if turns else 1)
        return {f"frequency_{number}": value for number, value in enumerate(sorted(found)[:count])}


def _named(terms, mean, variances, peak):
    values = dict(zip(("kinetic", "potential", "interaction"), terms)) | {"energy": sum(terms), "peak_density": peak}
    sizes = {f"rms_size_{axis}": variance**0.5 for axis, variance in enumerate(variances)}
    return values | sizes | {"mean_square_radius": (variances + mean**2).sum()}


class Motion:
    """ψ in the box [−half, half]^d. V, given as a function of the time and the coordinates, may have jumps."""

    def __init__(self, half, dimension, highest_wavenumber, level):
        self.half = half
        self.level = level
        count = 2 ** np.ceil(np.log2(2 * half * highest_wavenumber / np.pi) - 2)
        count = int(count * np.ceil(2 * half * highest_wavenumber / np.pi / count) * (1 + level / 2))
        self.spacing = 2 * half / count
        self.line = -half + self.spacing * np.arange(1, count)
        self.k = np.pi / (2 * half) * np.arange(1, count)
        self.mesh = np.meshgrid(*[self.line] * dimension, indexing="ij", sparse=True)
        self.energies = sum(np.meshgrid(*[self.k**2 / 2] * dimension, indexing="ij", sparse=True))
        self.cell = self.spacing**dimension

    def run(self, psi, potential, beta, stops, longest_steps):
        """The `stops` are the ends of the pieces of time, each with its own longest step."""
        psi = psi / np.sqrt(self.cell * (np.abs(psi) ** 2).sum()) + 0j
        first_energy = sum(self._terms(psi, potential(0.0, self), beta(0.0)))
        for (start, end), longest in zip(pairwise(stops), longest_steps):
            steps = int(np.ceil((end - start) / min(longest, 3 / self.energies.max()) * (1 + self.level / 2)))
            lengths = _YOSHIDA * (end - start) / steps
            turns = [np.exp(-1j * length * self.energies) for length in (lengths + np.roll(lengths, 1)) / 2]
            half_turn = np.exp(-0.5j * lengths[0] * self.energies)
            times = start + (end - start) / steps * np.arange(steps)[:, None] + np.cumsum(lengths) - lengths / 2
            for number, time in enumerate(times.ravel()):
                psi = _transformed((turns[number % 3] if number else half_turn) * _transformed(psi))
                field = potential(time, self) + beta(time) * (psi.real**2 + psi.imag**2)
                psi *= np.exp(-1j * lengths[number % 3] * field)
            psi = _transformed(half_turn * _transformed(psi))
        self.psi = psi
        density = self.cell * np.abs(psi) ** 2
        mean = np.array([(density * x).sum() for x in self.mesh])
        variances = np.array([(density * x**2).sum() for x in self.mesh]) - mean**2
        terms = self._terms(psi, potential(stops[-1], self), beta(stops[-1]))
        return _named(terms, mean, variances, self._peak()) | {"first_energy": first_energy}

    def _terms(self, psi, potential, beta):
        density = np.abs(psi) ** 2
        fields = (self.energies * np.abs(_transformed(psi)) ** 2, potential * density, beta * density**2 / 2)
        return [self.cell * field.sum() for field in fields]

    def density(self, points):
        values = _transformed(self.psi) * self.cell**0.5
        waves = [np.sin(np.outer(x + self.half, self.k)) / self.half**0.5 for x in points.T]
        values = waves[0] @ values
        return np.abs(values if len(waves) == 1 else (values * waves[1]).sum(axis=1)) ** 2

    def _peak(self):
        """Climb from the highest few points of a grid that is four times as fine."""
        coefficients = _transformed(self.psi)
        count = 4 * (len(self.line) + 1)
        fine = np.abs(_transformed(np.pad(coefficients, (0, count - 1 - len(self.line)))))
        is_summit = np.all(
            [fine >= np.roll(fine, shift, axis) for shift in (-1, 1) for axis in range(fine.ndim)], axis=0
        )
        heights = []
        for index in np.argsort(-(fine * is_summit), axis=None)[:6]:
            start = -self.half + self.spacing / 4 * (1 + np.array(np.unravel_index(index, fine.shape)))
            climb = minimize(
                lambda step, x=start: -self.density((x + self.spacing * step)[None])[0], 0 * start, tol=1e-9
            )
            heights.append(-climb.fun)
        return max(heights)


def _transformed(psi):
    return dstn(psi, 1, norm="ortho")

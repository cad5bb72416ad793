"""Observables as users write them, with their values on the states that brute force gives."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.fft import dct, dst

from benchmarks.unchosen.features import between, one_of


def _gauss(edges, count=24):
    nodes, weights = legendre.leggauss(count)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


class Observables(NamedTuple):
    """The atoms in a stretch, those in a probe beam, those in a band of wavenumbers, and ∫ρ²."""

    start: float
    end: float
    place: float
    width: float
    band: tuple
    spelling: str

    @classmethod
    def draw(cls, random, wavenumber=0.0, least_width=1e-3):
        start, place = random.uniform(0.05, 1.5, 2).round(3)
        band = tuple(np.round(wavenumber + np.array([-between(random, 0.1, 3), between(random, 0.1, 3)]), 3))
        spelling = one_of(random, "{a} < {x} < {b}", "step({x} - {a})*step({b} - {x})", "({x} >= {a}) - ({x} > {b})")
        return cls(
            start, round(start + between(random, 0.01, 5), 3), place, between(random, least_width, 1), band, spelling
        )

    def section(self, x="x", has_band=True):
        """`x` is the text of the coordinate, or of a radius."""
        section = {
            "stretch": self.spelling.format(x=x, a=self.start, b=self.end),
            "probe": f"exp(-(({x} - {self.place})/{self.width})^2)",
            "mean_density": "rho",
        }
        return section | {"band": f"{self.band[0]} < kx < {self.band[1]}"} if has_band else section

    def _in_band(self, x, weighted_psi):
        """The first axis of ψ runs along x, and any other is summed over."""
        k, weights = _gauss(np.linspace(*self.band, 9))
        amplitudes = np.exp(-1j * np.outer(k, x)) @ weighted_psi.reshape(len(x), -1)
        return weights @ (np.abs(amplitudes) ** 2).sum(axis=1) / (2 * np.pi)

    def at_rest(self, state, dimension):
        edges = state.elements.edges
        own = np.clip([self.start, self.end, *(self.place + self.width * np.arange(-6, 7))], edges[0], edges[-1])
        x, weights = _gauss(np.union1d(edges, own))
        psi = state.psi(x)
        atoms = weights * psi**2 * (2 * np.pi * x if dimension == 2 else 1)
        values = {
            "stretch": atoms @ ((self.start < x) & (x < self.end)),
            "probe": atoms @ np.exp(-(((x - self.place) / self.width) ** 2)),
            "mean_density": atoms @ psi**2,
        }
        return values | {"band": self._in_band(x, weights * psi)} if dimension == 1 else values

    def in_motion(self, grid, first):
        """The density along x is a series of cosines, each of which is integrated exactly."""
        psi = grid.psi
        count = 2 * (len(psi) + 1)
        fine = dst(dst(psi, 1, axis=0, norm="ortho"), 1, count - 1, axis=0, norm="ortho")
        shares = grid.cell * (np.abs(fine) ** 2).reshape(count - 1, -1).sum(axis=1)
        cosines = dct(np.pad(shares, 1), 1)[1:-1] / (2 * grid.half)
        k = np.pi / (2 * grid.half) * np.arange(1, count)
        uniform = shares.sum() / (2 * grid.half)
        start, end, place = grid.half + np.array([self.start, self.end, self.place])
        of_probe = np.exp(-((k * self.width) ** 2) / 4) * np.cos(k * place)
        overlap = np.vdot(first, psi) / np.linalg.norm(first) * grid.cell**0.5
        return {
            "stretch": uniform * (end - start) + cosines @ ((np.sin(k * end) - np.sin(k * start)) / k),
            "probe": self.width * np.pi**0.5 * (uniform + cosines @ of_probe),
            "mean_density": grid.cell * (np.abs(psi) ** 4).sum(),
            "band": self._in_band(grid.line, psi) * grid.spacing * grid.cell,
            "survival": abs(overlap) ** 2,
            "survival_phase": np.angle(overlap),
        }

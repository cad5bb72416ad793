"""One open system for each seed, with the values that an explicit integration on a grid of sines gives."""

import numpy as np
from scipy.fft import dstn
from scipy.integrate import solve_ivp

from benchmarks.unchosen.features import between, one_of
from benchmarks.unchosen.problems import HALF, Drawn


def _spot(random, least_width):
    width = between(random, least_width, 2)
    place = round(random.uniform(-1.5, 1.5), 2)
    return f"exp(-((x - {place})/{width})^2)", lambda x: np.exp(-(((x - place) / width) ** 2)), width


def draw_open(seed):
    """Each of a local loss, a loss by collisions, a saturated gain, a pump, damping and open walls may be there."""
    random = np.random.default_rng([2027, seed])
    dimension = one_of(random, 1, 1, 1, 1, 2)
    is_line = dimension == 1
    absorbs = is_line and random.random() < 0.3
    duration = between(random, 0.5, 4 if is_line else 1.5)
    beta = one_of(random, 0, between(random, 0.3, 40), between(random, 0.3, 40))
    size = between(random, 0.7, 1.3)
    kick = one_of(random, 0, between(random, 0.3, 5 if absorbs else 2))
    text, spot, width = _spot(random, 0.15 if is_line else 0.6)
    local, collisions, gain, pump = (between(random, 0.1, most) * (random.random() < 0.45) for most in (10, 20, 1.5, 1))
    power = one_of(random, 1, 2)
    rate = between(random, 0.5, 5)
    damping = between(random, 0.003, 0.5) * (random.random() < 0.5 and not absorbs)
    mu = one_of(random, None, between(random, 0.5, 5)) if damping else None
    evolution = {
        "duration": duration,
        "frames": int(one_of(random, 1, 3, 10)),
        "damping": damping,
        "absorb": bool(absorbs),
    }
    evolution["initial"] = f"exp(-r^2/(2*{size}^2) + {kick}*i*x)"
    evolution["loss"] = f"0.01 + {collisions}*rho^{power} - {gain}*exp(-r^2/4)/(1 + 3*rho)"
    trap = "r^2/2*exp(-r^2/8)" if absorbs else "r^2/2"
    if random.random() < 0.5:
        evolution["loss"] += f" + {local}*sin({rate}*t)^2*{text}"
        evolution["changes"] = {"potential": trap}
    else:
        evolution["changes"] = {"potential": f"{trap} - i*{local}/4*(1 - cos(2*{rate}*t))*{text}"}
    evolution |= {"pump": f"{pump}*exp(-r^2 + i*(x - {rate}*t))"} | ({} if mu is None else {"chemical_potential": mu})
    places = np.random.default_rng(0).uniform(-1, 1, (200, dimension)) * (0.999 * HALF if absorbs else 4)

    def truth(level):
        wavenumber = ((17 if is_line else 10) + kick + 6 / width) * (1 + level / 3)
        grid = _Sines(HALF + absorbs * duration * (8 + kick + 2 / width), dimension, wavenumber)
        x = grid.mesh[0]
        square = sum(axis**2 for axis in grid.mesh)
        potential = square / 2 * (np.exp(-square / 8) if absorbs else 1)

        def change(time, values):
            psi = values.reshape(square.shape)
            rho = np.abs(psi) ** 2
            image = grid.kinetic(psi) + (potential + beta * rho - (mu or 0)) * psi
            kept = np.vdot(psi, image).real / rho.sum() if mu is None else 0
            loss = 0.01 + collisions * rho**power - gain * np.exp(-square / 4) / (1 + 3 * rho)
            loss = loss + local * np.sin(rate * time) ** 2 * spot(x)
            source = pump * np.exp(-square + 1j * (x - rate * time))
            return (-(1j + damping) * image + (damping * kept - loss / 2) * psi + source).ravel()

        first = np.exp(-square / (2 * size**2) + 1j * kick * x) / (np.pi * size**2) ** (dimension / 4)
        precision = 1e-9 / (1 + 9 * level)
        motion = solve_ivp(change, [0, duration], first.ravel(), "DOP853", [duration], rtol=precision, atol=precision)
        psi = motion.y[:, -1].reshape(square.shape)
        nodes, weights = (HALF * one for one in np.polynomial.legendre.leggauss(int(1.2 * HALF * wavenumber)))
        inside, image = (grid.on_mesh(one, nodes) for one in (psi, grid.kinetic(psi)))
        mesh = np.meshgrid(*[nodes] * dimension, indexing="ij")
        volumes = np.prod(np.meshgrid(*[weights] * dimension, indexing="ij"), axis=0)
        atoms = volumes * np.abs(inside) ** 2
        radii = sum(axis**2 for axis in mesh)
        terms = {"kinetic": (volumes * inside.conj() * image).sum().real}
        terms["potential"] = (atoms * radii / 2 * (np.exp(-radii / 8) if absorbs else 1)).sum()
        terms["interaction"] = beta / 2 * (atoms * np.abs(inside) ** 2).sum()
        values = {"norm": atoms.sum(), "energy": sum(terms.values()), "place": (atoms * mesh[0]).sum()}
        values |= {"mean_square_radius": np.average(radii, weights=atoms), "spot": (atoms * spot(mesh[0])).sum()}
        return terms | values | {"density": np.abs(grid.at(psi, places)) ** 2}

    problem = {"dimension": dimension, "beta": beta, "potential": "r^2/2", "domain": [-HALF, HALF]}
    return Drawn(
        "evolve",
        {"problem": problem, "evolution": evolution, "observables": {"place": "x", "spot": text}},
        truth,
        places,
    )


class _Sines:
    def __init__(self, half, dimension, highest_wavenumber):
        cells = 16 * int(np.ceil(2 * half * highest_wavenumber / np.pi / 16))
        self.half = half
        self.k = np.pi / (2 * half) * np.arange(1, cells)
        self.mesh = np.meshgrid(*[-half + 2 * half / cells * np.arange(1, cells)] * dimension, indexing="ij")
        self.energies = sum(np.meshgrid(*[self.k**2 / 2] * dimension, indexing="ij"))

    def kinetic(self, psi):
        return dstn(self.energies * dstn(psi, 1, norm="ortho"), 1, norm="ortho")

    def _functions(self, x):
        return np.sin(np.outer(x + self.half, self.k)) * (2 / (len(self.k) + 1)) ** 0.5

    def on_mesh(self, psi, line):
        values = self._functions(line) @ dstn(psi, 1, norm="ortho")
        return values if psi.ndim == 1 else values @ self._functions(line).T

    def at(self, psi, points):
        values = self._functions(points[:, 0]) @ dstn(psi, 1, norm="ortho")
        return values if psi.ndim == 1 else (values * self._functions(points[:, 1])).sum(axis=1)

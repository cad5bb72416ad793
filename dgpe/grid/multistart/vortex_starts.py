"""The factor of a start that gives it vortices: about as many as a rotation, or a magnetic field, asks for."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from dgpe.grid.multistart.cloud import ThermalCloud
from dgpe.model.guess import Guess

_LOOP = np.exp(2j * np.pi * np.arange(32) / 32)  # the points of a circle
_LEAST_FLUX = 1e-6  # through the cloud, in quanta, that is no round-off


class _Cores(NamedTuple):
    """Vortices of one component in one plane."""

    component: int
    axes: list[int]
    places: np.ndarray  # x + iy
    radius: float
    charge: int


def vortex(z: np.ndarray, radius: float, charge: int) -> np.ndarray:
    """Return the factor of a vortex at z = 0, whose modulus tends to 1 outside its core."""
    return ((z if charge > 0 else z.conj()) / np.sqrt(radius**2 + z.real**2 + z.imag**2)) ** abs(charge)


def _fluxes(cloud: ThermalCloud, axes: list[int], centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return ∮A·dl/2π round circles in a plane, about the centres (n, d)."""
    points = np.repeat(centers[:, None], len(_LOOP), axis=1)
    offsets = radii[:, None] * _LOOP
    points[..., axes] += np.stack([offsets.real, offsets.imag], axis=-1)
    x, y = cloud.problem.vector_potential(cloud.domain.wrap(points.reshape(-1, points.shape[-1])))[axes]
    return (offsets.real * y.reshape(offsets.shape) - offsets.imag * x.reshape(offsets.shape)).mean(axis=1)


def _densities(cloud: ThermalCloud, axes: list[int]) -> np.ndarray:
    """Return the signed density of vortices in a plane that each component follows: (mΩ + B/2)/π."""
    problem = cloud.problem
    is_turning = axes[0] % 2 == 0 and axes[1] == axes[0] + 1
    of_rotation = problem.masses * (problem.rotation_rates[axes[0] // 2] if is_turning else 0) / np.pi
    squares = cloud.square_radii(axes)[:256]
    flux = _fluxes(cloud, axes, np.tile(cloud.center, (len(squares), 1)), np.sqrt(squares)).mean()
    return of_rotation + (flux / (np.pi * squares.mean()) if abs(flux) > _LEAST_FLUX else 0)


def vortices(cloud: ThermalCloud, random: np.random.Generator, number: int) -> Guess:
    """Return the vortices of the start with this number, in each plane that has any."""
    problem = cloud.problem
    planes = [list(axes) for axes in combinations(range(problem.dimension), 2)]
    all_cores = []
    for component, axes in product(range(problem.components), planes):
        if (
            problem.has_vector_potential
            and number % 4 == 3
            and (scattered := _along_field(cloud, random, component, axes))
        ):
            all_cores += scattered
        elif density := _densities(cloud, axes)[component]:
            # A current round a ring cannot change as it relaxes, so half of the starts try one near the right one.
            draw_cores = _in_hole if number % 2 == 0 and cloud.is_hollow(axes) else _on_lattice
            places, radius = draw_cores(cloud, random, number, axes, abs(density))
            all_cores.append(_Cores(component, axes, places, radius, int(np.sign(density))))

    def factor(points: np.ndarray) -> np.ndarray:
        values = np.ones((problem.components, len(points)), complex)
        for cores in all_cores:
            z = points[:, cores.axes] @ [1, 1j]
            for place in cores.places:
                values[cores.component] *= vortex(z - place, cores.radius, cores.charge)
        return values

    return factor


def _in_hole(
    cloud: ThermalCloud, random: np.random.Generator, number: int, axes: list[int], density: float
) -> tuple[np.ndarray, float]:
    """A thin ring follows the frame if it winds as often as vortices of this density would fill its hole."""
    square_radius = float(np.median(cloud.square_radii(axes)))
    winding = np.pi * density * square_radius
    if number > 0:
        winding += random.uniform(-1, 1) * max(1, 0.1 * winding)
    return np.full(max(0, round(winding)), cloud.center[axes] @ [1, 1j]), square_radius**0.5 / 10


def _area(cloud: ThermalCloud, axes: list[int]) -> float:
    """A harmonic trap's cloud ends at √6 standard deviations, and a steeper one's sooner."""
    return np.pi * min(6 * cloud.widths[axes].prod(), np.quantile(cloud.square_radii(axes), 0.99))


def _on_lattice(
    cloud: ThermalCloud, random: np.random.Generator, number: int, axes: list[int], density: float
) -> tuple[np.ndarray, float]:
    """A triangular lattice, whose cores every third start scatters."""
    widths = cloud.widths[axes]
    full = density * _area(cloud, axes)
    count = (full - 1.2 * full**0.5) * random.uniform(0.7, 1.15)  # the outermost ring of the lattice stays empty
    scatter = random.uniform(-1, 1)
    count = max(0, round(count + scatter if number > 0 else count))

    spacing = (2 / 3**0.5 / density) ** 0.5
    last = int(count**0.5) + 3
    rows, columns = np.mgrid[-last : last + 1, -last : last + 1].reshape(2, -1)
    # The axis goes through a core, the middle of an edge or that of a triangle.
    offset = random.choice([0, 0.5, 0.5 + 0.5j / 3**0.5]) + 0.05 * (random.normal() + 1j * random.normal())
    z = spacing * (rows + columns * np.exp(1j * np.pi / 3) + offset) * np.exp(2j * np.pi * random.random())
    z = z[np.argsort(np.hypot(z.real / widths[0], z.imag / widths[1]))[:count]]
    z += spacing * (0.5 if number % 3 == 2 else 0.03) * (random.normal(size=(count, 2)) @ [1, 1j])
    return z + cloud.center[axes] @ [1, 1j], spacing / 4


def _along_field(cloud: ThermalCloud, random: np.random.Generator, component: int, axes: list[int]) -> list[_Cores]:
    """Scatter cores of both signs as a magnetic field is strong. A uniform one gets none."""
    places = cloud.draw(random, 512, power=0.3)
    radii = np.full(len(places), cloud.basis.spacings[axes].min())
    densities = _fluxes(cloud, axes, places, radii) / (np.pi * radii**2)
    sizes = np.abs(densities)
    if densities.std() <= 0.1 * sizes.mean() or sizes.mean() * _area(cloud, axes) < _LEAST_FLUX:
        return []
    count = min(round(sizes.mean() * _area(cloud, axes) * random.uniform(0.3, 1)), np.count_nonzero(sizes))
    chosen = random.choice(len(places), count, replace=False, p=sizes / sizes.sum())
    z = places[chosen][:, axes] @ [1, 1j] + radii[0] * (random.normal(size=(count, 2)) @ [1, 1j])
    radius = sizes.max() ** -0.5 / 4
    return [_Cores(component, axes, z[charge * densities[chosen] > 0], radius, charge) for charge in (1, -1)]

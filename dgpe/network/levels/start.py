"""The first block: the levels of the ground state's own diffusion, among polynomials of its slowest coordinates.

For ψ = ψ₀u the gap is E[|∇u|²/2m] over E[u²], under the ground state's density. That needs nothing but its walkers.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from dgpe.arrays import Array
from dgpe.errors import InputError
from dgpe.model.problem import Problem
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.factors import FactorAnsatz
from dgpe.network.ansatz.initial import initial_parameters
from dgpe.network.ansatz.polynomials import raw_inputs
from dgpe.network.ansatz.structure import AnsatzConstants, FactorConstants, Factors, Table, in_precision
from dgpe.network.levels.wells import Cloud, Well, faint_wells
from dgpe.network.settings import Settings
from dgpe.network.stored import Network
from dgpe.network.training.state import State, initial_optimizer, map_walkers, restarted
from dgpe.parallel.devices.hardware import Hardware

CLOUD_POINTS = 2**15  # from which the first block is found
WALKERS_PER_FEATURE = 3
_BYTES_PER_SLOPE = 48  # of a function at a walker, with its copies
_BYTES_PER_ENTRY = 32  # of a matrix, likewise
_SPARES = 4  # functions above the state, at least
_MOST_SPARES = 64
_CLUSTER = 1.25  # the block holds every level with up to this multiple of the state's gap
_WIDTH = 16
_SLOW = 12  # coordinates, unless the levels need more
_PRODUCTS = 64  # or more, for a large block
_PRODUCTS_PER_FUNCTION = 3
_SPARE_DEGREES = 2  # of a product, beyond those that the block begins with
_RESOLVED = 1e-6  # the least norm, over the largest, of a combination of functions
_MOST_WELLS = 7  # besides the ground state's


class FirstBlock(NamedTuple):
    """An untrained block on a trained guide."""

    wavefunction: FactorAnsatz
    constants: AnsatzConstants
    parameters: np.ndarray
    wells: list[Well]  # that the envelope has besides the guide
    gap: float  # of the level, roughly
    misses_wells: bool = False  # whether V has more that may hold a level

    def state(self, guide: State, settings: Settings) -> State:
        """Return the first state of training. Each further well gets an equal share of the guide's walkers."""
        state = restarted(guide, self.parameters, settings.sampling.burn_in)
        walkers = np.array(state.current.chains.walkers)
        for number, well in enumerate(self.wells, 1):
            share = walkers[number :: 1 + len(self.wells)]
            share[:] = np.resize(well.cloud(self.constants.box).points.T, share.shape)
        optimizer = initial_optimizer(settings, self.wavefunction, self.parameters)
        return map_walkers(lambda _: walkers, state)._replace(constants=self.constants, optimizer=optimizer)


def check_level_fits(problem: Problem, hardware: Hardware) -> None:
    """Refuse a level whose smallest block exceeds the memory, before any guide is trained."""
    functions = ((problem.level or 0) + 1 + _SPARES) * problem.components
    features = _PRODUCTS_PER_FUNCTION * functions
    of_slopes = _BYTES_PER_SLOPE * functions * problem.dimension * WALKERS_PER_FEATURE * features / hardware.devices
    needed = of_slopes + _BYTES_PER_ENTRY * features * (features + CLOUD_POINTS)
    if problem.level and needed > hardware.memory:
        raise InputError(
            f"problem.level = {problem.level} is too high: all levels up to it are held at once, which needs "
            f"{needed / 1e9:.3g} GB on each device, of {hardware.memory / 1e9:.3g} GB. Lower it, halve the count with "
            "problem.odd, or launch on more nodes or GPUs."
        )


def first_block(problem: Problem, guide: Network, cloud: Cloud) -> FirstBlock:
    """Make the block for a problem's level. The `cloud` follows the guide's density."""
    block = _block_over(problem, guide, cloud, [])
    wells = faint_wells(problem, guide.center, cloud, _CLUSTER * block.gap)
    taken = [] if problem.bosons else wells[:_MOST_WELLS]  # a Gaussian is not symmetric in the atoms
    block = _block_over(problem, guide, cloud, taken) if taken else block
    return block._replace(misses_wells=any(one.gap < _CLUSTER * block.gap for one in wells[len(taken) :]))


def _block_over(problem: Problem, guide: Network, cloud: Cloud, wells: list[Well]) -> FirstBlock:
    level = problem.level
    assert level is not None
    least = level + 1 + _SPARES
    mass = float(problem.masses.max())
    constants = in_precision(guide.constants, float)
    clouds = [cloud, *(well.cloud(constants.box) for well in wells)]
    raw = partial(raw_inputs, guide.wavefunction.structure, problem.bosons is not None, constants)
    modes = [_slow_coordinates(raw, one, mass) for one in clouds]
    slow = min(max(_SLOW, least), *(len(one.gaps) for one in modes))
    gaps = np.min([one.gaps[:slow] for one in modes], axis=0)
    degree = max(map(sum, _lowest_products(gaps, least, least))) + _SPARE_DEGREES
    products = _lowest_products(gaps, max(_PRODUCTS, _PRODUCTS_PER_FUNCTION * least), degree)
    constants = constants._replace(factors=_constants(guide, modes, wells))
    is_doubled = guide.wavefunction.structure.free_phase and not problem.is_linear
    form = Factors(
        level=level * (1 + is_doubled),
        count=1,
        is_linear=problem.is_linear,
        is_doubled=is_doubled,
        is_symmetric=problem.bosons is not None,
        inputs=len(modes[0].means),
        products=products,
        width=_WIDTH,
        wells=len(wells),
    )

    def untrained(count: int) -> tuple[FactorAnsatz, np.ndarray]:
        structure = replace(guide.wavefunction.structure, factors=form._replace(count=count))
        wavefunction = wavefunction_of(guide.settings.ansatz, problem.domain, structure)
        assert isinstance(wavefunction, FactorAnsatz)
        parameters = initial_parameters(wavefunction, np.random.default_rng([guide.settings.seed, 3]))
        named = wavefunction.by_name(parameters)
        named["guide",][:] = guide.snapshot.parameters
        named["trunk", "slow", "directions"][:] = [one.directions[:slow] for one in modes]
        return wavefunction, parameters

    wavefunction, parameters = untrained(1)
    polynomials = partial(wavefunction.polynomials, wavefunction.unpack(parameters), constants)
    depths = np.repeat([0, *(well.gap for well in wells)], [len(one.weights) for one in clouds])
    everywhere = Cloud(*(np.concatenate(parts, axis=-1) for parts in zip(*clouds)))
    gaps, combinations = _lowest(polynomials, everywhere, mass, depths)
    if len(gaps) < least:
        raise InputError(
            f"problem.level = {level} lies too far beyond the ground state's cloud for the network, which can tell "
            f"{max(len(gaps) - _SPARES, 0)} levels apart here. Lower it; for d ≤ 4, `dgpe refine` has no such limit."
        )
    count = np.clip(np.searchsorted(gaps[:-1], _CLUSTER * gaps[level]) + 1, least, level + 1 + _MOST_SPARES)

    # Each combination is tried in each component, since nothing tells yet which of those lie lowest.
    components = problem.components * (1 + is_doubled)
    wavefunction, parameters = untrained(int(count) * components)
    named = wavefunction.by_name(parameters)
    heads = named["heads", "polynomials"][:, :components]
    heads[:] = np.einsum("km,cj->kcjm", combinations[:count], np.eye(components)).reshape(heads.shape)
    named["energies",][:] = np.repeat(gaps[:count], components)
    dtype = guide.snapshot.parameters.dtype
    return FirstBlock(wavefunction, in_precision(constants, dtype), parameters.astype(dtype), wells, float(gaps[level]))


class _SlowCoordinates(NamedTuple):
    """Those of one well, as combinations of the inputs once those have the mean 0 and the spread 1."""

    means: np.ndarray
    spreads: np.ndarray
    gaps: np.ndarray
    directions: np.ndarray  # (coordinates, inputs)


def _slow_coordinates(raw: Callable[[Array], Array], cloud: Cloud, mass: float) -> _SlowCoordinates:
    values = np.asarray(jax.jit(raw)(cloud.points))
    means = values @ cloud.weights
    spreads = np.sqrt((values - means[:, None]) ** 2 @ cloud.weights)
    lowest = _lowest(lambda points: (raw(points) - means[:, None]) / spreads[:, None], cloud, mass)
    return _SlowCoordinates(means, spreads, *lowest)


def _constants(guide: Network, modes: list[_SlowCoordinates], wells: list[Well]) -> FactorConstants:
    """Each well's Gaussian gets the norm that the guide has."""
    d = guide.domain.dimension
    factors = np.reshape([well.factor for well in wells], (-1, d, d))
    log_volumes = np.linalg.slogdet((2 * np.pi) ** 0.5 * factors)[1]
    return FactorConstants(
        means=np.array([one.means for one in modes]),
        spreads=np.array([one.spreads for one in modes]),
        centers=np.reshape([well.mean for well in wells], (-1, d)),
        whitenings=np.linalg.inv(factors),
        variances=(factors**2).sum(axis=2),
        log_peaks=np.logaddexp.reduce(np.asarray(guide.snapshot.norm.log_value)) - log_volumes,
    )


def _lowest(
    functions: Callable[[Array], Array], cloud: Cloud, mass: float, depths: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps among the combinations of some functions, and the orthonormal combinations (count, functions).

    One random direction at each point stands for the gradient. `depths` is the energy of the well that each lies in.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], cloud.points.shape)
    values, slopes = map(np.asarray, jax.jit(partial(jax.jvp, functions))((cloud.points,), (signs,)))
    norms = values * cloud.weights @ values.T
    energies = slopes * cloud.weights @ slopes.T / (2 * mass) + values * (cloud.weights * depths) @ values.T
    scales = np.maximum(np.diag(norms), 1e-300) ** -0.5
    sizes, vectors = np.linalg.eigh(norms * np.outer(scales, scales))
    is_resolved = sizes > _RESOLVED * sizes[-1]
    orthonormal = scales[:, None] * vectors[:, is_resolved] / np.sqrt(sizes[is_resolved])
    gaps, combinations = np.linalg.eigh(orthonormal.T @ energies @ orthonormal)
    combinations = (orthonormal @ combinations).T
    signs = np.where(combinations @ (values @ cloud.weights) < 0, -1, 1)  # which makes level 0 positive
    return gaps, cloud.weights.sum() ** 0.5 * signs[:, None] * combinations


def _lowest_products(gaps: np.ndarray, count: int, degree: int) -> Table:
    """List the quanta of the lowest levels of oscillators with these gaps, up to so many quanta in all."""
    found: list[tuple[int, ...]] = []
    waiting = [(0.0, (0,) * len(gaps))]
    while waiting and len(found) < count:
        energy, quanta = heapq.heappop(waiting)
        found.append(quanta)
        last = max(np.flatnonzero(quanta), default=0)
        for mode in range(last, len(gaps) if sum(quanta) < degree else 0):
            heapq.heappush(waiting, (energy + gaps[mode], (*quanta[:mode], quanta[mode] + 1, *quanta[mode + 1 :])))
    return tuple(found)

"""What the ansatz is made of: its structure, which shapes a program, and its constants, which are arguments of one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.config.schema import AnsatzSettings
from dgpe.model.domain import Domain
from dgpe.parallel.devices.mesh import Tree

jax.tree_util.register_pytree_node(
    Domain,
    lambda box: ((box.lower, box.upper), tuple(box.periodic.tolist())),
    lambda periodic, bounds: Domain(bounds[0], bounds[1], np.array(periodic)),
)


Table = tuple[tuple[int, ...], ...]


class Graph(NamedTuple):
    """The nodes of a graph network, which are coordinates or atoms, and what each of them sees."""

    axes: Table  # of each node
    classes: tuple[int, ...]  # of the nodes. Those of one class are alike in V, and share all their weights.
    bumps: int  # among the functions of an axis with walls
    waves: int  # among the functions of a node's place
    # For coordinates:
    neighbours: Table = ()  # of each node, after itself, shell by shell; −1 for an empty place
    steps: Table = ()  # along the graph, from each node to each other; 0 if no path leads there
    # For identical atoms, which all see each other:
    pair_bumps: int = 0  # among the functions of a distance
    has_power: bool = False  # whether ψ vanishes or diverges as a power of the distance

    @property
    def is_of_atoms(self) -> bool:
        """Whether the nodes are identical atoms."""
        return not self.neighbours


class Factors(NamedTuple):
    """The block of signed functions that multiply a ground state's envelope, to make its levels."""

    level: int  # the number of the function that is the state
    count: int  # type: ignore[assignment]  # of the functions
    is_linear: bool  # whether the others are levels too, and not changes of the state
    is_doubled: bool  # whether each complex function counts twice: as it is, and times i
    is_symmetric: bool  # whether they are so in the atoms
    inputs: int
    products: Table  # the exponents of the slow coordinates, in each polynomial
    width: int
    wells: int  # in which a Gaussian adds to the envelope

    @property
    def slow(self) -> int:
        """The number of slow coordinates, which are linear in the inputs."""
        return len(self.products[0])

    @property
    def is_asked_for(self) -> np.ndarray:
        """Whether each function is part of the result."""
        return np.arange(self.count) <= self.level if self.is_linear else np.arange(self.count) == self.level

    @property
    def is_neighbour(self) -> np.ndarray:
        """Whether each function differs from the state by more than a phase."""
        return ~np.isin(np.arange(self.count), [self.level, self.level + self.is_doubled])

    @property
    def shares(self) -> np.ndarray:
        """The share of each function in the envelope. Those above the state have less."""
        weights = np.where(np.arange(self.count) > self.level, 0.2, 1)
        return weights / weights.sum()


@dataclass(frozen=True)
class AnsatzStructure:
    """The network has real outputs, its channels. For each component j:

    ψⱼ = signⱼ · exp(amplitude + i·phase + i·currentⱼ·r) · (a factor per odd axis) · (a factor per vortex core).

    With a free phase, three more channels for each plane of cores move the cores and change their size.

    With `factors`, all that belongs to the guide, and ψⱼ = signⱼ · exp(amplitude) · (a factor per odd axis) · uⱼ. The
    channels after the amplitudes are then the real and, with a free phase, the imaginary parts of each function's u.
    """

    width: int
    components: int = 1
    odd: tuple[int, ...] = ()
    free_phase: bool = False
    planes: tuple[int, ...] = ()
    cores: int = 0  # the most that a component has in a plane
    differences: int = 0  # of coordinates, that V depends on
    distances: int = 0
    distance_axes: int = 0  # the most squares in a distance
    ridges: int = 0  # learned coordinates that are linear in the point
    quadrics: int = 0  # and those that are quadratic
    graph: Graph | None = None  # without one, the network is dense
    module: str = ""  # the name of a user's module, which takes the place of the hidden layers
    factors: Factors | None = None

    @property
    def channels(self) -> int:
        """The number of the network's outputs.

        They come in the order of the kinds above, and then of the components.
        """
        if self.factors:
            return self.components * (1 + self.factors.count * (2 if self.free_phase else 1))
        return self.components * (2 + 3 * len(self.planes) if self.free_phase else 1)

    @property
    def is_complex(self) -> bool:
        """Whether ψ has a phase."""
        return self.free_phase or bool(self.planes)

    @property
    def is_plain(self) -> bool:
        """Whether the one channel is log ψ."""
        return self.components == 1 and not self.is_complex and not self.odd and not self.factors

    @property
    def of_amplitudes(self) -> "AnsatzStructure":
        """The structure of what the `factors` multiply."""
        return AnsatzStructure(self.width, self.components, self.odd)

    def wider(self) -> "AnsatzStructure":
        """Return the structure with twice the width in the part that is trained."""
        if self.factors:
            return replace(self, factors=self.factors._replace(width=2 * self.factors.width))
        return replace(self, width=2 * self.width)


class PairConstants(NamedTuple):
    """The untrained numbers in the functions of the distance r between two identical atoms."""

    length: Array  # ℓ, the shortest on which ψ varies with r
    extent: Array  # about log(1 + r/ℓ), at the largest r that matters
    is_smooth: Array  # 1 if ψ is a smooth function of r², and else 0
    cusp: Array  # the slope of log ψ by r/ℓ, at r = 0
    power: Array  # the λ in ψ ∝ r^λ there
    means: Array  # (pair_bumps,): of the sum of each bump over an atom's partners
    scales: Array  # which bring those sums to a spread near 1


class NodeConstants(NamedTuple):
    """The untrained numbers of a graph network, for N nodes of s axes each."""

    origins: Array  # (N, s)
    inverse_widths: Array  # (N, s): of the first envelope; 0 along a periodic axis
    wavevectors: Array  # (N, waves, s)
    phases: Array  # (N, waves): of those waves, at the centre
    wall_steepness: Array
    pair: PairConstants


class FactorConstants(NamedTuple):
    """The untrained numbers of the factors, for I inputs and W further wells."""

    means: Array  # (1 + W, I): of the inputs, under the guide's density and in each well
    spreads: Array
    # Of the Gaussian densities:
    centers: Array  # (W, d)
    whitenings: Array  # (W, d, d)
    variances: Array  # (W, d)
    log_peaks: Array  # (W,)


class AnsatzConstants(NamedTuple):
    """The untrained numbers, for w axes with walls and p periodic ones. Places count from the envelope's centre."""

    whitening: Array  # (w, w): maps points to coordinates of unit covariance under the first envelope
    angular_widths: Array  # (p,): the first envelope's standard deviations, in radians
    wavevectors: Array  # (d, m), commensurate with the periodic axes
    wall_steepness: Array  # (w,)
    differences: Array  # (differences, d): linear functions, in units of their spread
    distances: Array  # (distances, distance_axes, d + 1): affine ones, whose squares make up each distance, likewise
    cusps: Array  # (components, distances): the slope of log ψ where a distance vanishes
    powers: Array  # (components, distances): the λ in ψ ∝ distance^λ there
    ridges: Array  # (ridges, d + 1): each a in a·x̃, with x̃ = (x, 1), before training
    quadrics: Array  # (quadrics, d + 1, d + 1): each A in ½ x̃ᵀAx̃, likewise
    healing: Array  # the width of nodes and cores
    signs: Array  # (components,)
    currents: Array  # (components, d)
    cores: Array  # (components, planes, cores, 3): two coordinates and the charge, which is 0 for padding
    nodes: NodeConstants | None = None
    center: Array | None = None  # (d,), for a user's module, which takes the problem's own coordinates
    factors: FactorConstants | None = None
    # These come from the problem, and are not stored.
    box: Any = None
    projection: Array | None = None  # (k, d), or None

    @property
    def singularities(self) -> Array:
        """The cusps and the powers together, of shape (components, 2, distances)."""
        return self.cusps.__array_namespace__().stack([self.cusps, self.powers], axis=1)


def frequency_count(settings: AnsatzSettings) -> int:
    """Return the number of a dense network's Fourier features."""
    return 0 if settings.fourier == "none" else settings.fourier_features


def blank_constants(settings: AnsatzSettings, periodic: np.ndarray, structure: AnsatzStructure) -> AnsatzConstants:
    """Return constants of the right shapes, to be filled in."""
    d = len(periodic)
    periodic_axes = int(periodic.sum())
    wall_axes = d - periodic_axes
    return AnsatzConstants(
        whitening=np.zeros((wall_axes, wall_axes)),
        angular_widths=np.zeros(periodic_axes),
        wavevectors=np.zeros((d, frequency_count(settings))),
        wall_steepness=np.zeros(wall_axes),
        differences=np.zeros((structure.differences, d)),
        distances=np.zeros((structure.distances, structure.distance_axes, d + 1)),
        cusps=np.zeros((structure.components, structure.distances)),
        powers=np.zeros((structure.components, structure.distances)),
        ridges=np.zeros((structure.ridges, d + 1)),
        quadrics=np.zeros((structure.quadrics, d + 1, d + 1)),
        healing=np.ones(()),
        signs=np.ones(structure.components),
        currents=np.zeros((structure.components, d)),
        cores=np.zeros((structure.components, len(structure.planes), structure.cores, 3)),
        nodes=structure.graph and blank_node_constants(structure.graph),
        center=np.zeros(d) if structure.module else None,
        box=Domain(-np.ones(d), np.ones(d), periodic),
    )


def blank_node_constants(graph: Graph) -> NodeConstants:
    """Return those of a graph network alone."""
    count, axes = np.shape(graph.axes)
    pair = PairConstants._make([*np.ones((5, 1))[:, 0], np.zeros(graph.pair_bumps), np.ones(graph.pair_bumps)])
    waves = np.zeros((count, graph.waves, axes))
    return NodeConstants(np.zeros((count, axes)), np.ones((count, axes)), waves, waves[..., 0], np.ones(()), pair)


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast the arrays of a tree. A box stays in float64, and is rounded where it is used."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Domain) else leaf.astype(dtype),
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Domain),
    )

"""What the ansatz is made of: its structure, which shapes a program, and its constants, which are arguments of one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.parallel.devices.mesh import Tree

jax.tree_util.register_pytree_node(
    Domain,
    lambda box: ((box.lower, box.upper), tuple(box.periodic.tolist())),
    lambda periodic, bounds: Domain(bounds[0], bounds[1], np.array(periodic)),
)


@dataclass(frozen=True)
class AnsatzStructure:
    """The network has real outputs, its channels. For each component j:

    ψⱼ = signⱼ · exp(amplitude + i·phase + i·currentⱼ·r) · (a factor per odd axis) · (a factor per vortex core).

    With a free phase, three more channels for each plane of cores move the cores and change their size.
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

    @property
    def channels(self) -> int:
        """The number of the network's outputs.

        They come in the order of the kinds above, and then of the components.
        """
        return self.components * (2 + 3 * len(self.planes) if self.free_phase else 1)

    @property
    def is_complex(self) -> bool:
        """Whether ψ has a phase."""
        return self.free_phase or bool(self.planes)

    @property
    def is_plain(self) -> bool:
        """Whether the one channel is log ψ."""
        return self.components == 1 and not self.is_complex and not self.odd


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
    # These come from the problem, and are not stored.
    box: Any = None
    projection: Array | None = None  # (k, d), or None

    @property
    def singularities(self) -> Array:
        """The cusps and the powers together, of shape (components, 2, distances)."""
        return self.cusps.__array_namespace__().stack([self.cusps, self.powers], axis=1)


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast the arrays of a tree. A box stays in float64, and is rounded where it is used."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Domain) else leaf.astype(dtype),
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Domain),
    )

"""What the ansatz is made of: its structure, which shapes a program, and its constants, which are arguments of one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from dgpe.arrays import Array
from dgpe.model.domain import Domain
from dgpe.parallel.mesh import Tree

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
    healing: Array  # the width of nodes and cores
    signs: Array  # (components,)
    currents: Array  # (components, d)
    cores: Array  # (components, planes, cores, 3): two coordinates and the charge, which is 0 for padding
    # These come from the problem, and are not stored.
    box: Any = None
    projection: Array | None = None  # (k, d), or None


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast the arrays of a tree. A box stays in float64, and is rounded where it is used."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Domain) else leaf.astype(dtype),
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Domain),
    )

"""What the ansatz is made of: its `Form`, which fixes a program, and its `Frame`, which is an argument of one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from dgpe.model.domain import Domain

jax.tree_util.register_pytree_node(
    Domain,
    lambda box: ((box.lower, box.upper), tuple(box.periodic.tolist())),
    lambda periodic, bounds: Domain(bounds[0], bounds[1], np.array(periodic)),
)


@dataclass(frozen=True)
class Form:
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
        """In the order of the kinds above, and within a kind in that of the components."""
        return self.components * (2 + 3 * len(self.planes) if self.free_phase else 1)

    @property
    def is_complex(self) -> bool:
        return self.free_phase or bool(self.planes)

    @property
    def is_plain(self) -> bool:
        """Whether the one channel is log ψ."""
        return self.components == 1 and not self.is_complex and not self.odd


class Frame(NamedTuple):
    """The untrained numbers, for w axes with walls and p periodic ones. Places count from the envelope's centre."""

    whitening: Any  # (w, w): maps points to coordinates of unit covariance under the first envelope
    angular_widths: Any  # (p,): the first envelope's standard deviations, in radians
    wavevectors: Any  # (d, m), commensurate with the periodic axes
    wall_steepness: Any  # (w,)
    differences: Any  # (differences, d): linear functions, in units of their spread
    distances: Any  # (distances, distance_axes, d + 1): affine ones, whose squares make up each distance, likewise
    cusps: Any  # (components, distances): the slope of log ψ where a distance vanishes
    healing: Any  # the width of nodes and cores
    signs: Any  # (components,)
    currents: Any  # (components, d)
    cores: Any  # (components, planes, cores, 3): two coordinates and the charge, which is 0 for padding
    # These come from the problem, and are not stored.
    box: Any = None
    projection: Any = None  # (k, d), or None


def in_precision(tree: Any, dtype: Any) -> Any:
    """A box stays in float64, and is rounded where it is used."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Domain) else leaf.astype(dtype),
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Domain),
    )

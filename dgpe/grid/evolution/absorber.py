"""The layer around an open box, in which an imaginary potential −iW takes the atoms that have left.

At the depth uL of a layer of the width L, W = A u⁴ / 2mL²(1 + δ − u)². It reflects a wave the less, the more of its
periods fit into L, and δ is so small that the grid's fastest wave does not come back from the far wall. No layer takes
the slowest waves. But one of `widest` is so wide that these do not return within the duration.
"""

import numpy as np

from dgpe.grid.discretisation.axis import Axis, good_size
from dgpe.grid.discretisation.basis import Basis
from dgpe.model.domain import Domain

# These two give the least kL for a reflection of 1e-3 to 1e-6, as found by transfer matrices.
_STRENGTH = 3000
_PHASE_PER_FOLD = 3.2  # the kL by which the reflected amplitude falls by the factor e
_FOLDS_OF_THE_FASTEST = 14  # on its way to the far wall and back
_WAY_OF_A_REFLECTION = 0.6  # in widths
_COARSE_SHARE = 0.8  # of the width, that the coarse solution's layer has. So it reflects more.


def width_for(wavenumber: float, tolerance: float) -> float:
    """Return that of a layer which takes the waves from this wavenumber on."""
    return float(_PHASE_PER_FOLD * np.log(1 / tolerance) / (_COARSE_SHARE * wavenumber))


def widest(duration: float, mass: float, tolerance: float) -> float:
    """Return the width that serves for any state."""
    return float(width_for(1, tolerance) * duration / (_COARSE_SHARE * _WAY_OF_A_REFLECTION * mass)) ** 0.5


def with_layers(basis: Basis, width: float) -> Basis:
    """Add a layer of about this width beyond each wall, at the same spacing."""
    margins = []
    for axis in basis.axes:
        added = 0 if axis.periodic else good_size(axis.size + 2 * width / axis.spacing, False) - axis.size
        margins.append((added // 2, added // 2))
    return basis.with_margins(margins)


def absorbing_potentials(basis: Basis, inside: Domain, mass: float, is_coarse: bool) -> tuple[np.ndarray, ...]:
    """Return the W at the points of each axis."""
    share = _COARSE_SHARE if is_coarse else 1.0
    return tuple(_along(axis, lower - axis.lower, share) / mass for axis, lower in zip(basis.axes, inside.lower))


def _along(axis: Axis, whole_width: float, share: float) -> np.ndarray:
    if axis.periodic:
        return np.zeros(axis.size)
    width = share * whole_width
    from_wall = np.minimum(axis.points - axis.lower, axis.lower + axis.length - axis.points)
    depths = np.maximum(1 - from_wall / width, 0)
    fine_depths = np.linspace(0, 1, 1000)
    offsets = np.geomspace(1e-3, 1, 200)[:, None]
    folds = _profile(fine_depths, offsets).mean(axis=1) / (width * axis.wavenumbers[-1])
    offset = offsets[max(int((folds > _FOLDS_OF_THE_FASTEST).sum()) - 1, 0)]
    return _profile(depths, offset) / (2 * width**2)


def _profile(depths: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return _STRENGTH * depths**4 / (1 + offset - depths) ** 2

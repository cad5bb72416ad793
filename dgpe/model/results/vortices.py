"""The winding of the phase in a plane: round the vortices in a cloud, and round its holes.

Each function takes ψ on a rectangular mesh, and `lines`, the mesh's evenly spaced coordinates in the solver's units.
"""

from collections.abc import Sequence

import numpy as np

from dgpe.arrays import Array, ArrayLibrary, library_of

_SMOOTHING = 0.7  # the length over which the cores are filled in, unless that would not suit the cloud's size
_BLUR_WIDTHS = 4  # beyond which a point has no weight in that
_CLOUD_EDGE = 0.05  # the share of the smoothed density's peak at which the cloud ends
# A ring with a weak link closes only at a lower density than that. These are tried in turn.
_HOLE_EDGES = (_CLOUD_EDGE, 1e-2, 1e-3, 1e-4)
_FAINT_AMPLITUDE = 1e-2  # of a component, over the strongest
_NODE_ANGLE = 2e-3  # by which a jump of the phase may miss π


def _phase_steps(psi: Array) -> tuple[Array, Array]:
    """Return the change of the phase from each point to the next, along both axes, between −π and π."""
    xp = library_of(psi)
    return xp.angle(psi[1:] * psi[:-1].conj()), xp.angle(psi[:, 1:] * psi[:, :-1].conj())


def _round_cells(along_x: Array, along_y: Array) -> Array:
    """Add up the `_phase_steps` round each cell, in whole turns."""
    round_cell = along_x[:, :-1] + along_y[1:] - along_x[:, 1:] - along_y[:-1]
    return (round_cell / (2 * np.pi)).round().astype(int)


def turns(psi: np.ndarray) -> np.ndarray:
    """Count the turns of the phase round each cell between the points."""
    return np.asarray(_round_cells(*_phase_steps(psi)))


def _blurring(xp: ArrayLibrary, line: np.ndarray, width: Array) -> Array:
    """Return the matrix of a Gaussian blur. To import SciPy's filter would slow a small motion by a tenth."""
    distances = np.abs(line[:, None] - line) / width
    weights = xp.exp(-(xp.minimum(distances, _BLUR_WIDTHS) ** 2) / 2) * (distances < _BLUR_WIDTHS)
    return weights / weights.sum(axis=1, keepdims=True)


def _variance(line: np.ndarray, weights: Array) -> Array:
    shares = weights / weights.sum()
    return shares @ (line - shares @ line) ** 2


def _smoothed_density(psi: Array, lines: Sequence[np.ndarray]) -> Array:
    """Return the density in each cell with the cores filled in, over its peak."""
    xp = library_of(psi)
    density = psi.real**2 + psi.imag**2 + 1e-300
    marginals = (density.sum(axis=1), density.sum(axis=0))
    size = xp.minimum(*map(_variance, lines, marginals)) ** 0.5
    along_x, along_y = (_blurring(xp, line, xp.clip(_SMOOTHING, size / 12, size)) for line in lines)
    smooth = along_x @ density @ along_y.T
    return (smooth[1:, 1:] + smooth[:-1, :-1]) / (2 * smooth.max())


def _is_in_cloud(psi: Array, lines: Sequence[np.ndarray]) -> Array:
    return _smoothed_density(psi, lines) > _CLOUD_EDGE


def windings(psi: np.ndarray, lines: Sequence[np.ndarray]) -> np.ndarray:
    """Return the charge of the vortex in each cell. Cells outside the cloud, or in a hole of it, have none."""
    return np.asarray(turns(psi) * _is_in_cloud(psi, lines))


def signed_vortices(components: Array, lines: Sequence[np.ndarray]) -> Array:
    """Return the `windings` of each component that has atoms, where a line of nodes is not taken for a row of them.

    Across such a line, as in a dark soliton, the phase jumps by π, and round-off decides which way.
    """
    xp = library_of(components)
    peaks = xp.abs(components).max(axis=(1, 2))
    charges = []
    for psi, has_atoms in zip(components, peaks > _FAINT_AMPLITUDE * peaks.max()):
        steps = _phase_steps(psi)
        along_x, along_y = (xp.abs(step) > np.pi - _NODE_ANGLE for step in steps)
        is_on_node = along_x[:, :-1] | along_x[:, 1:] | along_y[:-1] | along_y[1:]
        charges.append(_round_cells(*steps) * (_is_in_cloud(psi, lines) & ~is_on_node & has_atoms))
    return xp.stack(charges)


def vortices_and_charge(components: Array, lines: Sequence[np.ndarray], periodic: np.ndarray) -> Array:
    """Count the `signed_vortices` of either sign, and their net charge. A periodic axis has a cell across its edge.

    This works in NumPy and in JAX.
    """
    xp = library_of(components)
    wrapped = xp.pad(components, [(0, 0), *((0, int(added)) for added in periodic[:2])], "wrap")
    lines = [line[0] + (line[1] - line[0]) * np.arange(size) for line, size in zip(lines, wrapped.shape[1:])]
    charges = signed_vortices(wrapped, lines)
    return xp.stack([xp.abs(charges).sum(), charges.sum()])


def circulation(psi: np.ndarray, lines: Sequence[np.ndarray]) -> int:
    """Return the net winding round the holes that the cloud encloses, which is 0 if it has none.

    The turns in a hole add up to the winding round its edge, so the noise inside it does not matter.
    """
    from scipy.ndimage import binary_fill_holes

    density = _smoothed_density(psi, lines)
    for edge in _HOLE_EDGES:
        cloud = density > edge
        holes = np.asarray(binary_fill_holes(cloud) & ~cloud)
        if holes.any():
            return int(turns(psi)[holes].sum())
    return 0


def plane_of_windings(center: np.ndarray, sizes: np.ndarray, odd_axes: Sequence[int]) -> list[np.ndarray]:
    """Return one coordinate for each axis beyond the first two: the cloud's centre, unless that is a node."""
    return [(sizes if axis in odd_axes else center)[[axis]] for axis in range(2, len(center))]


def count_windings(psi: np.ndarray, lines: Sequence[np.ndarray], dimension: int) -> dict[str, int]:
    """Return a result's `circulation` and, in two dimensions, its `vortices`."""
    counts = {"vortices": int(windings(psi, lines).sum())} if dimension == 2 else {}
    return counts | {"circulation": circulation(psi, lines)}

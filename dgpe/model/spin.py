"""The matrices of a spin, whose components run from the highest m to the lowest."""

import numpy as np


def projections(components: int) -> np.ndarray:
    """Return the m of each component."""
    return (components - 1) / 2 - np.arange(components)


def ladder(components: int) -> np.ndarray:
    """Return the entries of F₊ above its diagonal: √(F(F + 1) − m(m + 1)), for each m but the highest."""
    m = projections(components)
    return np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1))


def spin_matrices(components: int) -> np.ndarray:
    """Return F_x, F_y and F_z."""
    raising = np.diag(ladder(components), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(projections(components))])

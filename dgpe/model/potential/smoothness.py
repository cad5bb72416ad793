"""Whether a potential has kinks, jumps or singularities, found from its values alone."""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from dgpe.model.domain import Domain

_KEPT = 64  # places with the largest differences, at each step
_CHILDREN = 8  # places that are tried near each of them, at the next
_HALVINGS = 22  # of the step, until round-off takes over
_STENCIL = np.array([1, -4, 6, -4, 1])


class Roughness(IntEnum):
    """The worst feature of a potential, in the order of the trouble that they give a grid."""

    SMOOTH = 0
    KINKS = 1
    JUMPS = 2
    SINGULAR = 3


# The largest fourth difference falls as a power of the step: 4 if V is smooth, 1 at a kink and 0 at a jump.
_POWER_LIMITS = {Roughness.KINKS: 1.6, Roughness.JUMPS: 0.4, Roughness.SINGULAR: -0.25}


def find_roughness(
    values: Callable[[np.ndarray], np.ndarray], domain: Domain, suspects: Sequence[np.ndarray] = ()
) -> Roughness:
    """Find the worst feature. The `suspects` are points (n, d) near those that random points would miss."""
    at_random = _followed(values, domain, [])
    if at_random >= Roughness.JUMPS or not any(map(len, suspects)):
        return at_random
    return max(at_random, _followed(values, domain, suspects))


def _followed(values: Callable[[np.ndarray], np.ndarray], domain: Domain, suspects: Sequence[np.ndarray]) -> Roughness:
    """Follow the largest fourth differences to ever smaller steps h. At a kink they fall as h, at a jump they stay."""
    random = np.random.default_rng(0)
    d = domain.dimension
    moves = np.arange(-2, 3)[:, None, None] * np.eye(d)
    places = random.random((2048, d))
    step = 1 / 32
    sizes = []
    for _ in range(_HALVINGS):
        places = np.vstack([places, *((points - domain.lower) / domain.lengths for points in suspects)])
        places = np.clip(places, 2.01 * step, 1 - 2.01 * step)
        points = domain.lower + domain.lengths * (places[:, None, None] + step * moves)
        with np.errstate(all="ignore"):
            sampled = np.nan_to_num(values(points.reshape(-1, d)), posinf=1e300, neginf=-1e300).reshape(-1, 5, d)
            differences = np.abs(_STENCIL @ sampled) - 1e-11 * np.abs(sampled).max(axis=1)
        best = np.argsort(-differences.max(axis=1))[:_KEPT]
        sizes.append(np.median(differences[best[: _KEPT // 4]].max(axis=1)))
        if not sizes[-1] > 1e-11 * sizes[0] > 0:
            return Roughness.SMOOTH
        # The cause lies anywhere along the stencil with the largest difference.
        stencils = np.eye(d)[differences[best].argmax(axis=1)]
        shifts = random.uniform(-2, 2, (_CHILDREN, _KEPT, 1)) * stencils + random.normal(0, 0.3, (_CHILDREN, _KEPT, d))
        places = (places[best] + step * shifts).reshape(-1, d)
        step /= 2
    power = np.log2(sizes[-7] / sizes[-1]) / 6
    return max((kind for kind, limit in _POWER_LIMITS.items() if power < limit), default=Roughness.SMOOTH)

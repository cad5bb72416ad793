"""Random-walk Metropolis-Hastings."""

from dgpe.arrays import Array
from dgpe.network.ansatz.derivatives import Field

TARGET_ACCEPTANCE = 0.4


def propose(
    log_target: Field, points: Array, current: Array, noise: Array, factor: Array
) -> tuple[Array, Array, Array]:
    """Return proposals (n, d), their log target (n,) and the log acceptance ratio (n,).

    `current` is the log target at `points`, `noise` (n, d) is standard normal, and `factor` (d, d) shapes the move.
    """
    proposals = points + noise @ factor.T
    proposed = log_target(proposals)
    return proposals, proposed, proposed - current

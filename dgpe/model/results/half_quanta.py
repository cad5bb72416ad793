"""Taking the half quanta of the truncated Wigner method out of any result.

A **probe** has half a quantum in each wave, with a random phase. To add it changes a result by as much as the half
quanta have. That is exact, in the mean, for a result that is quadratic in ψ. For any other it leaves an error of second
order in the half quanta, as the method's truncation does.
"""

from dgpe.arrays import Array


def without_half_quanta(plain: Array, with_probe: Array, less_probe: Array) -> Array:
    """Combine the results of ψ, of ψ + probe and of ψ − probe."""
    return 2 * plain - (with_probe + less_probe) / 2

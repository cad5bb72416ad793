"""What the equation does to a block of functions, and the small matrices that follow.

Without interactions H acts on every function. With them it acts on the state alone, and the others are changes of the
state, on which the Hessian acts: the derivative of H[ψ]ψ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgpe.arrays import Array
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.structure import Factors
from dgpe.network.hamiltonian import Hamiltonian, LocalValues, PointWave


class Block(NamedTuple):
    """K functions and their images, at n points. Both have the shape (K, C, n), and are divided by the guide's root."""

    functions: Array
    images: Array
    state: LocalValues
    is_linear: bool  # the Hessian is so only for real coefficients

    @classmethod
    def of(cls, form: Factors, hamiltonian: Hamiltonian, envelope: PointWave, factors: Jets) -> "Block":
        """Multiply the envelope by each of the stacked factors, and apply the equation."""
        waves = jax.vmap(lambda factor: envelope.times(factor).jets)(factors)
        of_state = Jets(*(part[form.level] for part in waves))
        state = hamiltonian.at_wave(envelope.with_jets(of_state))

        def action(jets: Jets) -> Array:
            return hamiltonian.at_wave(envelope.with_jets(jets)).action

        if form.is_linear:
            return cls(waves.values, jax.vmap(action)(waves), state, True)
        images = jax.vmap(lambda change: jax.jvp(action, (of_state,), (change,))[1])(waves)
        return cls(waves.values, images.at[form.level].set(state.action), state, False)

    def matrices(self, weights: Array) -> Array:
        """Return ⟨f|f⟩, ⟨f|image⟩ and ⟨image|image⟩ over weighted points, of shape (3, K, K)."""
        count = len(self.functions)
        roots = jnp.sqrt(weights)
        functions = (self.functions * roots).reshape(count, -1)
        images = (self.images * roots).reshape(count, -1)
        pairs = ((functions, functions), (functions, images), (images, images))
        products = jnp.stack([jnp.conj(left) @ right.T for left, right in pairs])
        return products if self.is_linear else products.real

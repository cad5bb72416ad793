"""The model's terms at the network's points, in float64.

The walkers follow a guide: the sum of the components' squared envelopes, which has no zeros. ψ and Hψ are divided by
its root, so both stay finite at nodes and vortex cores. For one component without nodes the guide is the density.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.tree_util import register_dataclass

from dgpe.config.schema import Scales
from dgpe.model.constraints import Constraints
from dgpe.model.problem import Problem
from dgpe.model.terms.base import Term, TermValue
from dgpe.network.ansatz import nodes
from dgpe.network.ansatz.form import Form, Frame
from dgpe.network.ansatz.wavefunction import Jets


def overlaps(first: Array, second: Array) -> Array:
    return (jnp.conj(first) * second).real


class PointWave:
    """What the network supplies to the terms, at n points."""

    xp = jnp

    def __init__(self, log_guide: Array, potential: Any, spinor: Array, **derivatives: Any) -> None:
        """`spinor` (C, n) is ψ over the guide's root, as are `slopes` (C, d, n) and `curvature`. `points` is (d, n)."""
        self.psi, self._potential, self._derivatives = spinor, potential, derivatives
        self.density = jnp.exp(log_guide) * overlaps(spinor, spinor)
        self.total = self.density.sum(axis=0, keepdims=True)

    def potential(self) -> Any:
        return self._potential

    def coordinate(self, axis: int) -> Any:
        return self._derivatives["points"][axis]

    def derivative(self, axis: int) -> Any:
        return self._derivatives["slopes"][:, axis]

    def laplacian(self) -> Any:
        return self._derivatives["curvature"]

    def mean(self, field: Any) -> Array:
        return self.overlap(field * self.psi)

    def overlap(self, action: Any) -> Array:
        return overlaps(self.psi, action).sum(axis=0)


class Local(NamedTuple):
    """Per point, for T terms and C components, with energies counted from the potential's floor."""

    log_guide: Array  # (n,)
    spinor: Array  # (C, n)
    energies: Array  # (T, n)
    actions: Array  # (T, C, n): each term's share of Hψ
    wave: Any
    drift: Any = None  # (C, k, n): ∇log ψ
    cores: nodes.Cores | None = None

    @property
    def masses(self) -> Array:
        return overlaps(self.spinor, self.spinor)

    @property
    def action(self) -> Array:
        return self.actions.sum(axis=0)


@register_dataclass
@dataclass(frozen=True)
class Hamiltonian:
    """The problem but for V, in the solver's frame: points relative to the centre, energies relative to the floor.

    Both shifts are made in float64, so a distant trap or a constant in V costs float32 no digits. The numbers are
    arguments of a compiled program and not constants in it, so that one program serves many problems.
    """

    numbers: Any  # of each term
    rows: Any  # of the constraints
    targets: Any
    unit: Any  # the energy that makes the optimiser's quantities dimensionless
    center: Any  # (d,)
    kinds: tuple[Any, ...] = field(metadata={"static": True})  # each term's class, and its fields that are no numbers

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Hamiltonian":
        kinds = tuple(
            (type(term), tuple((key.name, getattr(term, key.name)) for key in fields(term) if key.name not in numbers))
            for term, numbers in ((term, term.numbers()) for term in problem.terms)
        )
        held = problem.constraints
        rows, targets, unit, center = (
            np.array(x, float) for x in (held.rows, held.targets, scales.energy, scales.center)
        )
        return cls([term.numbers() for term in problem.terms], rows, targets, unit, center, kinds)

    @property
    def terms(self) -> list[Term]:
        return [kind(**dict(fixed), **numbers) for (kind, fixed), numbers in zip(self.kinds, self.numbers)]

    @property
    def constraints(self) -> Constraints:
        return Constraints(self.rows, self.targets)

    @property
    def particle_masses(self) -> Array:
        return self.numbers[0]["masses"]

    def log_guide(self, log_norms: Array, amplitudes: Array) -> Array:
        """In the precision of the amplitudes (C, n). A component's share is the root of its population."""
        if len(log_norms) == 1:
            return 2 * amplitudes[0] - log_norms[0].astype(amplitudes.dtype)
        log_shares = jax.nn.log_softmax((log_scales(self.constraints, log_norms) + log_norms) / 2)
        return logsumexp(2 * amplitudes + (log_shares - log_norms).astype(amplitudes.dtype)[:, None], axis=0)

    def at_values(
        self, form: Form, frame: Frame, log_norms: Array, points: Array, channels: Array, potential: Any
    ) -> Local:
        """The terms without derivatives; the others are zero. `log_norms` (C,) are the logarithms of ∫|ψⱼ|²."""
        log_guide, spinor = self._split(form, frame, log_norms, points, channels)
        return self._local(log_guide, PointWave(log_guide, potential, spinor), 0)

    def at_jets(self, form: Form, frame: Frame, log_norms: Array, points: Array, jets: Jets, potential: Any) -> Local:
        log_guide, spinor = self._split(form, frame, log_norms, points, jets.values)
        drift, laplacians, cores = nodes.log_derivatives(form, frame, points, jets)
        curvature, places = spinor * (laplacians + (drift**2).sum(axis=1)), points + self.center[:, None]
        wave = PointWave(
            log_guide, potential, spinor, points=places, slopes=spinor[:, None] * drift, curvature=curvature
        )
        return self._local(log_guide, wave, 2)._replace(drift=drift, cores=cores)

    def _split(self, form: Form, frame: Frame, log_norms: Array, points: Array, channels: Array) -> tuple[Array, Array]:
        log_guide = self.log_guide(log_norms, channels[: form.components].astype(jnp.float64))
        if form.is_plain:
            return log_guide, jnp.ones_like(log_guide)[None]
        moduli, units = nodes.logarithms(form, frame, points, channels)
        return log_guide, units * jnp.exp(moduli + (log_scales(self.constraints, log_norms)[:, None] - log_guide) / 2)

    def _local(self, log_guide: Array, wave: Any, order: int) -> Local:
        parts = [term(wave) if term.order <= order else TermValue(0 * log_guide) for term in self.terms]
        actions = jnp.stack([_action(part, wave.psi) for part in parts])
        return Local(log_guide, wave.psi, jnp.stack([part.energy for part in parts]), actions, wave)

    def response(self, local: Local, to_phases: bool = False) -> Array:
        """(R, C, n): how (Hψ)ⱼ e^(−uⱼ) changes under ψ → ψe^u, for each real uₖ, and then for each imaginary one."""
        count = len(local.spinor)

        def action(parts: Array) -> Array:
            factors = jnp.exp(parts[:count] + 1j * parts[count:] if to_phases else parts)[:, None]
            wave: Any = PointWave(local.log_guide, 0.0, local.spinor * factors)
            return sum(_action(term(wave), wave.psi) for term in self.terms[2:] if not term.order) / factors

        return jax.jacfwd(lambda parts: action(parts).T)(jnp.zeros(count * (1 + to_phases))).T


def _action(part: TermValue, psi: Array) -> Array:
    return (0 if part.field is None else part.field) * psi + (0 if part.action is None else part.action)


def log_scales(constraints: Constraints, log_norms: Any) -> Any:
    """The logarithms of the factors on the densities |ψⱼ|² that meet the constraints."""
    if len(log_norms) == 1:
        return -log_norms
    xp, top = log_norms.__array_namespace__(), log_norms.max()
    norms = xp.maximum(xp.exp(log_norms - top), 1e-150)
    return xp.log(xp.maximum(constraints.factors(norms) ** 2 * norms, 1e-60)) - log_norms

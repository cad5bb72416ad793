"""How far the true ground state lies from ψ: one Newton step in a small basis of smooth changes ψⱼ → ψⱼ(1 + uⱼ).

For u = Σ cₘbₘ the energy is E + 2g·c + c·Sc, with g the overlaps of the basis with Hψ − μψ, and S the Hessian. The
step c = −S⁻¹g changes a quantity in first order, and the energy in second. A quantity is smooth, so the basis holds
most of what it responds to, whether or not the network could make that change. The rest of the residual lies in
stiffer modes, and adds to the energy's error its square over a typical eigenvalue of S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.constraints import Constraints
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.ansatz.wavefunction import Jets
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.sampling.mixture import Mixture

_KNOTS = np.arange(-2.0, 4)[:, None]
_DRAWS = 16


class Response(NamedTuple):
    """Integrals with the M basis functions of each of the C components. The first function is 1."""

    norms: Array  # (C, M, M)
    hessian: Array  # (C, M, C, M)
    fields: Array  # (C, F, M): with the fields of `response_sums`, then with ρⱼ times r·∇V, each x, and each x²


def _ridges(constants: AnsatzConstants, proposal: Mixture, points: Array) -> tuple[Array, Array, Array]:
    """Values and derivatives (r, n) along directions (r, d): 1, three per axis, and a square per axis of the cloud."""
    box = constants.box
    dtype = points.dtype
    periodic = constants.box.periodic[:, None]
    mean = proposal.weights @ proposal.means
    width = jnp.sqrt(proposal.weights @ ((proposal.factors**2).sum(axis=2) + (proposal.means - mean) ** 2))
    scales = jnp.where(box.periodic, (2 * np.pi / box.lengths).astype(dtype), 1 / width)
    principal = constants.whitening.T @ np.eye(len(points), dtype=dtype)[box.wall_axes]

    def functions(t: Array, turned: Array) -> Array:
        along_axes = [t, t**2, jnp.tanh(2 * t)]
        if periodic.any():
            along_axes = [
                jnp.where(periodic, *pair) for pair in zip([jnp.sin(t), jnp.cos(t), jnp.cos(2 * t)], along_axes)
            ]
        return jnp.concatenate([jnp.ones_like(t[:1]), *along_axes, turned**2])

    arguments = ((points - mean[:, None]) * scales[:, None], principal @ (points - mean[:, None]))
    directions = jnp.concatenate([0 * scales[None], *[jnp.diag(scales)] * 3, principal])
    values, slopes = jax.jvp(functions, arguments, jax.tree.map(jnp.ones_like, arguments))
    return values, slopes, directions if constants.projection is None else directions @ constants.projection.T


def response_sums(
    constants: AnsatzConstants,
    proposal: Mixture,
    levels: Array,
    hamiltonian: Hamiltonian,
    points: Array,
    jets: Jets,
    fields: Array,
    radial_slopes: Array,
) -> Response:
    """Sum the integrals of a `Response` over some points.

    Besides functions of position, the basis has functions of the component's own amplitude. `fields` (F, C, n) are
    weighted overlaps with ψⱼ: of ψⱼ, of Hψⱼ, of its change with each log ρₖ, and others.
    """
    dtype = points.dtype
    count = fields.shape[1]
    ridges, ridge_slopes, directions = _ridges(constants, proposal, points)
    bases = []
    norms = []
    kinetic = []
    sums = []
    for j, (mean, spread) in enumerate(levels.T.astype(dtype)):
        level = (jets.values[j] - mean) / spread
        gradient = jets.slopes[j] / spread
        atoms = fields[0, j].astype(dtype)
        offsets = level - _KNOTS.astype(dtype)
        bends = jnp.sqrt(1 + offsets**2)
        slopes = jnp.concatenate([jnp.ones_like(level)[None], offsets / bends])
        bases.append(basis := jnp.concatenate([ridges, level[None], bends - 1]))
        norms.append(basis * atoms @ basis.T)
        across = ridge_slopes * (directions @ gradient) * atoms @ slopes.T
        along = (ridge_slopes * atoms @ ridge_slopes.T) * (directions @ directions.T)
        blocks = [[along, across], [across.T, slopes * (atoms * (gradient**2).sum(axis=0)) @ slopes.T]]
        kinetic.append(jnp.block(blocks) / (2 * hamiltonian.particle_masses[j]))
        smooth = jnp.concatenate([radial_slopes[j, None].astype(dtype), points, points**2]) * atoms @ basis.T
        sums.append(jnp.concatenate([fields[:, j] @ basis.T.astype(jnp.float64), smooth]))
    hessian = [
        [
            2 * bases[j] * fields[2 + k, j].astype(dtype) @ bases[k].T + (kinetic[j] if j == k else 0)
            for k in range(count)
        ]
        for j in range(count)
    ]
    return Response(
        jnp.stack(norms).astype(jnp.float64), jnp.array(hessian, jnp.float64).swapaxes(1, 2), jnp.stack(sums)
    )


class Distance(NamedTuple):
    """How far the ground state lies from ψ."""

    energy: float
    changes: np.ndarray  # (1 + draws, C, F): of the fields' integrals, in the Newton step and in typical missed ones
    softest: float  # eigenvalue of the Hessian
    typical: float


def distance(
    response: Response,
    constraints: Constraints,
    growth: np.ndarray,
    multipliers: np.ndarray,
    residual: float,
    has_cores: bool,
) -> Distance:
    """Estimate the distance to the ground state by a Newton step.

    Args:
        growth: The relative change of each density that restores the constraints, of shape (C,).
        multipliers: The μⱼ.
        residual: Σⱼ ∫|Hψⱼ − μⱼψⱼ|², of which the basis holds only a part.
        has_cores: Whether vortices could move.
    """
    count, size = response.norms.shape[:2]
    atoms = response.fields[:, 0]
    means = response.fields[:, 1]
    stiffness = response.fields[:, 2 : 2 + count]
    gradient = means + growth @ stiffness - multipliers[:, None] * atoms
    modes = _orthonormal(response.norms, constraints.rows[:, :, None] * atoms)
    hessian = modes.T @ response.hessian.reshape(count * size, -1) @ modes
    curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
    modes = modes @ turn
    typical = float(np.median(np.abs(curvatures)))
    slopes = gradient.ravel() @ modes
    stiff = np.maximum(np.abs(curvatures), 1e-3 * typical)
    gain = slopes**2 @ (1 / stiff)
    # The basis cannot move a vortex, which costs little, so with cores the rest may be as soft as the softest mode.
    energy = gain + max(residual - slopes @ slopes, 0) / (stiff.min() if has_cores else typical)
    # What a quantity responds to outside the basis is taken as half of that inside, and as excited like the modes
    # that are seen. With cores, that one mode may hold all of the energy's error.
    energy_per_mode = energy if has_cores else max(gain, energy / 8) / len(stiff)
    missed = np.random.default_rng(0).choice([-0.5, 0.5], (_DRAWS, len(stiff))) * np.sqrt(energy_per_mode / stiff)
    steps = (np.vstack([-slopes / stiff, missed]) @ modes.T).reshape(-1, count, size)
    return Distance(float(energy), 2 * np.einsum("jfm,sjm->sjf", response.fields, steps), float(curvatures[0]), typical)


def _orthonormal(norms: Array, constraints: np.ndarray) -> np.ndarray:
    """Columns of coefficients (C·M), for changes that keep the `constraints` (rows, C, M).

    The functions are nearly dependent, and combinations that float32 does not resolve are left out.
    """
    count, size, _ = norms.shape
    columns = []
    for j in np.flatnonzero(norms[:, 0, 0] > 1e-14):
        scales = np.maximum(np.diag(norms[j]), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(norms[j] * np.outer(scales, scales))
        kept = values > 1e-5 * values[-1]
        columns.append(np.kron(np.eye(count)[:, [j]], scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])))
    modes = np.hstack(columns)
    _, strengths, directions = np.linalg.svd(constraints.reshape(-1, count * size) @ modes)
    return modes @ directions[(strengths > 1e-9).sum() :].T

"""How far the true ground state lies from ψ: one Newton step in a small basis of smooth changes ψⱼ → ψⱼ(1 + uⱼ).

For u = Σ cₘbₘ the energy is E + 2g·c + c·Sc, with g the overlaps of the basis with Hψ − μψ, and S the Hessian. The
step c = −S⁻¹g changes a quantity in first order, and the energy in second. A quantity is smooth, so the basis holds
most of what it responds to, whether or not the network could make that change. The rest of the residual lies in
stiffer modes, and adds to the energy's error at most its square over a typical eigenvalue of S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgpe.arrays import Array
from dgpe.model.constraints import Constraints
from dgpe.network.ansatz.base import Jets
from dgpe.network.ansatz.structure import AnsatzConstants
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.sampling.mixture import Mixture, axis_widths

_KNOTS = np.arange(-2.0, 4)[:, None]  # of the functions of an amplitude, in its standard deviations from its mean
_DRAWS = 16  # of steps that the basis may have missed
_MISSED_RESPONSE = 0.5  # of a quantity to the modes outside the basis, over that to the modes inside
_LEAST_SEEN_SHARE = 1 / 8  # of the energy's error, that is taken to lie in modes like those of the basis
_SOFTEST = 1e-3  # of a typical curvature: a softer mode is taken to be a symmetry
_SOFTEST_BEYOND_BASIS = 0.1  # likewise, for the functions that the basis lacks
_RESOLVED = 1e-5  # the least norm, over the largest, of a combination of basis functions that float32 resolves
_EMPTY = 1e-14  # the population of a component that has no modes


class Response(NamedTuple):
    """Integrals with the M basis functions of each of the C components. The first function is 1."""

    norms: Array  # (C, M, M)
    hessian: Array  # (C, M, C, M)
    fields: Array  # (C, F, M): with the fields of `response_sums`, then with ρⱼ times r·∇V, each x, and each x²
    # (3, C, M, O), for the user's observables. With ρⱼfⱼ the change of one with log ρⱼ: ρⱼfⱼ, ρⱼfⱼ² and fⱼ ψ̄ⱼHψⱼ.
    observed: Array


class _OfPosition(NamedTuple):
    """r functions, each of one linear coordinate."""

    values: Array  # (r, n)
    slopes: Array  # (r, n): by the coordinate
    directions: Array  # (r, k): the coordinate's gradient


def _functions_of_position(constants: AnsatzConstants, proposal: Mixture, points: Array) -> _OfPosition:
    """Evaluate 1, three functions of each axis of the box, and the square of each axis of the cloud."""
    box = constants.box
    dtype = points.dtype
    mean = proposal.weights @ proposal.means
    widths = axis_widths(proposal)
    scales = jnp.where(box.periodic, (2 * np.pi / box.lengths).astype(dtype), 1 / widths)
    cloud_axes = constants.whitening.T @ np.eye(len(points), dtype=dtype)[box.wall_axes]

    def functions(along_box: Array, along_cloud: Array) -> Array:
        of_axes = [along_box, along_box**2, jnp.tanh(2 * along_box)]
        if box.periodic.any():
            waves = [jnp.sin(along_box), jnp.cos(along_box), jnp.cos(2 * along_box)]
            of_axes = [jnp.where(box.periodic[:, None], wave, other) for wave, other in zip(waves, of_axes)]
        return jnp.concatenate([jnp.ones_like(along_box[:1]), *of_axes, along_cloud**2])

    offsets = points - mean[:, None]
    coordinates = (offsets * scales[:, None], cloud_axes @ offsets)
    values, slopes = jax.jvp(functions, coordinates, jax.tree.map(jnp.ones_like, coordinates))
    directions = jnp.concatenate([0 * scales[None], *[jnp.diag(scales)] * 3, cloud_axes])
    if constants.projection is not None:
        directions = directions @ constants.projection.T
    return _OfPosition(values, slopes, directions)


def _basis(of_position: _OfPosition, level: Array, level_gradient: Array, atoms: Array) -> tuple[Array, Array]:
    """Return one component's basis functions (M, n), and the integrals ∫ρ ∇bᵢ·∇bₖ.

    Besides the functions of position it has a straight one and some bent ones of its own amplitude, the `level` (n,).
    `atoms` (n,) are the points' shares of its density.
    """
    offsets = level - _KNOTS.astype(level.dtype)
    bends = jnp.sqrt(1 + offsets**2)
    level_slopes = jnp.concatenate([jnp.ones_like(level)[None], offsets / bends])
    values, slopes, directions = of_position
    among_positions = (slopes * atoms @ slopes.T) * (directions @ directions.T)
    among_levels = level_slopes * (atoms * (level_gradient**2).sum(axis=0)) @ level_slopes.T
    between = slopes * (directions @ level_gradient) * atoms @ level_slopes.T
    gradient_overlaps = jnp.block([[among_positions, between], [between.T, among_levels]])
    return jnp.concatenate([values, level[None], bends - 1]), gradient_overlaps


def response_sums(
    constants: AnsatzConstants,
    proposal: Mixture,
    levels: Array,
    hamiltonian: Hamiltonian,
    points: Array,
    jets: Jets,
    fields: Array,
    observed: Array,
    radial_slopes: Array,
) -> Response:
    """Sum the integrals of a `Response` over some points.

    Args:
        levels: The mean and the spread of each amplitude, of shape (2, C).
        fields: Weighted overlaps with ψⱼ, of shape (F, C, n): of ψⱼ, of Hψⱼ, of its change with each log ρₖ,
            and others.
        observed: The weighted changes of the user's observables with each log ρⱼ, of shape (O, C, n).
        radial_slopes: r·∇V, of shape (C, n).
    """
    dtype = points.dtype
    components = range(fields.shape[1])
    of_position = _functions_of_position(constants, proposal, points)
    bases = []
    norms = []
    kinetic = []
    sums = []
    for j, (mean, spread) in enumerate(levels.T.astype(dtype)):
        atoms = fields[0, j].astype(dtype)
        basis, gradient_overlaps = _basis(of_position, (jets.values[j] - mean) / spread, jets.slopes[j] / spread, atoms)
        bases.append(basis)
        norms.append(basis * atoms @ basis.T)
        kinetic.append(gradient_overlaps / (2 * hamiltonian.particle_masses[j]))
        observables = jnp.concatenate([radial_slopes[j, None].astype(dtype), points, points**2])
        sums.append(jnp.concatenate([fields[:, j] @ basis.T.astype(jnp.float64), observables * atoms @ basis.T]))

    def hessian_block(j: int, k: int) -> Array:
        of_mean_field = 2 * bases[j] * fields[2 + k, j].astype(dtype) @ bases[k].T
        return of_mean_field + kinetic[j] if j == k else of_mean_field

    shares = jnp.where(fields[0] > 0, observed / fields[0], 0)
    rows = jnp.stack([observed, shares * observed, shares * fields[1]])
    of_observed = jnp.einsum("aojn,jmn->ajmo", rows, jnp.stack(bases).astype(jnp.float64))
    hessian = jnp.array([[hessian_block(j, k) for k in components] for j in components], jnp.float64)
    return Response(jnp.stack(norms).astype(jnp.float64), hessian.swapaxes(1, 2), jnp.stack(sums), of_observed)


def symmetrised(response: Response, axes: np.ndarray) -> Response:
    """Keep the changes that treat identical atoms alike. `axes` (atoms, axes of one) are those of each atom."""
    size = response.norms.shape[-1]
    units = np.eye(size)
    of_atoms = [units[1 + kind * axes.size + same].sum(axis=0) for kind in range(3) for same in axes.T]
    rows = np.array([units[0], *of_atoms, *units[size - 1 - len(_KNOTS) :]])
    hessian = (rows @ response.hessian[0, :, 0] @ rows.T)[None, :, None]
    return Response(rows @ response.norms @ rows.T, hessian, response.fields @ rows.T, rows @ response.observed)


class Distance(NamedTuple):
    """How far the ground state lies from ψ."""

    seen: float  # the energy that the Newton step gains
    unseen: float  # a bound on what the rest of the residual costs
    changes: np.ndarray  # (1 + draws, C, F): of the fields' integrals, in the Newton step and in typical missed ones
    softest: float  # eigenvalue of the Hessian
    typical: float
    observables: np.ndarray  # (O,): the errors of the user's

    @property
    def energy(self) -> float:
        """The energy's error."""
        return self.seen + self.unseen


def distance(
    response: Response,
    constraints: Constraints,
    growth: np.ndarray,
    multipliers: np.ndarray,
    residual: float,
    has_cores: bool,
    mixing: float = 0.0,
) -> Distance:
    """Estimate the distance to the ground state by a Newton step.

    Args:
        growth: The relative change of each density that restores the constraints, of shape (C,).
        multipliers: The μⱼ.
        residual: Σⱼ ∫|Hψⱼ − μⱼψⱼ|², of which the basis holds only a part.
        has_cores: Whether vortices could move. The basis cannot move one, which costs little. So the rest of the
            residual may then be as soft as the softest mode, and any one mode may hold all of the energy's error.
        mixing: The share, in norm, that a level's neighbours may have in it. They cost almost no energy.
    """
    count, size = response.norms.shape[:2]
    with_density = response.fields[:, 0]
    with_action = response.fields[:, 1]
    with_stiffness = response.fields[:, 2 : 2 + count]
    gradient = with_action + growth @ with_stiffness - multipliers[:, None] * with_density

    allowed = _orthonormal(response.norms, constraints.rows[:, :, None] * with_density)
    hessian = allowed.T @ response.hessian.reshape(count * size, -1) @ allowed
    curvatures, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
    modes = allowed @ eigenvectors
    typical = float(np.median(np.abs(curvatures)))
    stiffnesses = np.maximum(np.abs(curvatures), _SOFTEST * typical)
    slopes = gradient.ravel() @ modes

    seen = float(slopes**2 @ (1 / stiffnesses))
    unseen = float(max(residual - slopes @ slopes, 0) / (stiffnesses.min() if has_cores else typical))
    energy = seen + unseen
    energy_per_mode = energy if has_cores else max(seen, _LEAST_SEEN_SHARE * energy) / len(stiffnesses)
    energy_per_mode += mixing**2 * typical
    signs = np.random.default_rng(0).choice([-1, 1], (_DRAWS, len(stiffnesses)))
    missed_steps = _MISSED_RESPONSE * signs * np.sqrt(energy_per_mode / stiffnesses)
    steps = (np.vstack([-slopes / stiffnesses, missed_steps]) @ modes.T).reshape(-1, count, size)
    changes = 2 * np.einsum("jfm,sjm->sjf", response.fields, steps)

    in_basis = 2 * np.einsum("jmo,sjm->so", response.observed[0], steps)
    coupling, variance = _beyond_basis(response, gradient, multipliers)
    # The first function that the basis lacks is a product of two of its own, and so twice as stiff as those.
    stiffness = np.clip(2 * stiffnesses.min(), _SOFTEST_BEYOND_BASIS * typical, typical)
    of_step = np.abs(in_basis[0]) + 2 * np.abs(coupling) / stiffness
    of_missed = (in_basis[1:] ** 2).mean(axis=0) + (2 * _MISSED_RESPONSE) ** 2 * variance * energy_per_mode / stiffness
    return Distance(seen, unseen, changes, float(curvatures[0]), typical, np.sqrt(of_step**2 + of_missed))


def _beyond_basis(response: Response, gradient: Array, multipliers: np.ndarray) -> tuple[Array, Array]:
    """For the part of each observable that the basis lacks, return its overlap with the residual, and its variance."""
    with_basis, squares, with_action = response.observed
    columns = _orthonormal(response.norms, np.zeros((1, *gradient.shape)))
    coefficients = columns.T @ with_basis.reshape(len(columns), with_basis.shape[-1])
    with_residual = (with_action[:, 0] - multipliers[:, None] * with_basis[:, 0]).sum(axis=0)
    variance = squares[:, 0].sum(axis=0) - (coefficients**2).sum(axis=0)
    return with_residual - gradient.ravel() @ columns @ coefficients, np.maximum(variance, 0)


def _orthonormal(norms: Array, constraints: np.ndarray) -> np.ndarray:
    """Return columns of coefficients (C·M), for orthonormal changes that keep the `constraints` (rows, C, M).

    The functions are nearly dependent, and combinations that float32 does not resolve are left out.
    """
    count, size, _ = norms.shape
    columns = []
    for j in np.flatnonzero(norms[:, 0, 0] > _EMPTY):
        scales = np.maximum(np.diag(norms[j]), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(norms[j] * np.outer(scales, scales))
        is_kept = values > _RESOLVED * values[-1]
        of_component = scales[:, None] * vectors[:, is_kept] / np.sqrt(values[is_kept])
        columns.append(np.kron(np.eye(count)[:, [j]], of_component))
    changes = np.hstack(columns)
    _, strengths, directions = np.linalg.svd(constraints.reshape(-1, count * size) @ changes)
    rank = (strengths > 1e-9).sum()
    return changes @ directions[rank:].T

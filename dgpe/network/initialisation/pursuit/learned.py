"""The pursuit for a whole problem, and what it has learned, in the terms of the network's ansatz."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from dgpe.config.schema import Scales
from dgpe.model.approximations.uniform import even_chemical_potential
from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.initial import with_learned_terms
from dgpe.network.initialisation.pursuit.batch import Frame
from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import hessians
from dgpe.network.initialisation.pursuit.rounds import Outcome, pursue
from dgpe.network.initialisation.pursuit.sharded import ShardedPoints
from dgpe.network.training.state import Snapshot
from dgpe.parallel.devices.mesh import mesh_of_ids
from dgpe.parallel.ranks import with_all_ranks

_LEAST_GAIN = 3  # in the misfit over the first envelope's. With less, V is of another kind, and nothing is kept.
_WELL_SOLVED = 1e-3  # the misfit below which the share of each of several wells can be trusted
_CLOSE = 1e-4  # the residual, over the energy scale squared
_WORK_FOR_COORDINATES = 0.2  # of that for a whole state


class LearnedState(NamedTuple):
    """The pursuit's ψ, normalised, for the network to start from."""

    envelope: np.ndarray  # (d + 1, d + 1)
    ridge_amplitudes: np.ndarray
    quadric_amplitudes: np.ndarray
    wall_steepness: float
    walkers: np.ndarray  # (n, d)
    scales: dict[str, Any]  # those keys of `[scales]` that it knows better than the survey


class Learned(NamedTuple):
    """Coordinates, as functions of x̃ = (x − origin, 1): each ridge is a·x̃, and each quadric is ½ x̃ᵀAx̃."""

    origin: np.ndarray
    ridges: np.ndarray  # (r, d + 1)
    quadrics: np.ndarray  # (q, d + 1, d + 1)
    state: LearnedState | None
    is_close: bool  # whether they serve to solve the equation, nearly
    needs_more: bool  # whether V has more such coordinates than the pursuit could afford

    @classmethod
    def nothing(cls, dimension: int, needs_more: bool = False) -> "Learned":
        """Return no coordinates."""
        size = dimension + 1
        return cls(np.zeros(dimension), np.zeros((0, size)), np.zeros((0, size, size)), None, False, needs_more)

    def around(self, center: np.ndarray) -> "Learned":
        """Return the same functions, for another origin."""
        shift = np.eye(len(center) + 1)
        shift[:-1, -1] = center - self.origin
        state = self.state and self.state._replace(envelope=shift.T @ self.state.envelope @ shift)
        return self._replace(
            origin=center, ridges=self.ridges @ shift, quadrics=shift.T @ self.quadrics @ shift, state=state
        )

    def started(self, snapshot: Snapshot, wavefunction: Ansatz, whitening: np.ndarray) -> Snapshot:
        """Give an untrained snapshot the learned state, with the norm that the snapshot expects."""
        assert self.state is not None
        envelope = self.state.envelope.copy()
        envelope[-1, -1] += snapshot.norm.log_value[0]
        amplitudes = (self.state.ridge_amplitudes, self.state.quadric_amplitudes)
        parameters = with_learned_terms(snapshot.parameters, wavefunction, whitening, envelope, *amplitudes)
        like = snapshot.chains.walkers
        walkers = np.resize(self.state.walkers - self.origin, like.shape).astype(like.dtype)
        return snapshot._replace(parameters=parameters, chains=snapshot.chains._replace(walkers=walkers))


def learn(problem: Problem, scales: Scales, mesh: Mesh, has_several_wells: bool, wants_state: bool) -> Learned:
    """Run the pursuit, if there are axes with walls. The first rank calls this, within `on_leader`.

    It solves for one positive ψ in the mean of the components' traps, through the centre along periodic axes. Where
    that is not the problem itself, only its coordinates are kept.
    """
    walls = problem.domain.wall_axes
    if not len(walls):
        return Learned.nothing(problem.dimension)
    wants_state = wants_state and problem.is_nodeless and len(walls) == problem.dimension
    frame = _frame(problem, scales)
    with with_all_ranks(partial(_sharded_points, mesh.device_ids.tolist(), frame)) as devices:
        equation = _scalar_equation(problem, scales, frame, devices)
        first, best, is_exhausted, is_slow = pursue(equation, 1 if wants_state else _WORK_FOR_COORDINATES)
    is_close = best.residual < _CLOSE
    if is_slow or not best.expansion.members or not best.fault < first.fault / _LEAST_GAIN:
        return Learned.nothing(problem.dimension, needs_more=is_exhausted)
    to_whitened = np.zeros((len(walls) + 1, problem.dimension + 1))
    to_whitened[:-1, walls] = np.linalg.inv(equation.colouring)
    to_whitened[-1, -1] = 1
    ridges = np.roll(best.expansion.ridges.coordinates, -1, axis=1) @ to_whitened
    quadrics = to_whitened.T @ _as_matrices(best.expansion.quadrics.coordinates, len(walls)) @ to_whitened
    state = None
    if wants_state and (best.fault < _WELL_SOLVED or not has_several_wells):
        state = _state_of(best, equation, scales, to_whitened)
    return Learned(np.array(scales.center), ridges, quadrics, state, is_close, is_exhausted and not is_close)


def _sharded_points(device_ids: list[int], frame: Frame) -> ShardedPoints:
    return ShardedPoints(mesh_of_ids(device_ids), frame)


def _frame(problem: Problem, scales: Scales) -> Frame:
    domain = problem.domain
    walls = domain.wall_axes
    center = np.array(scales.center)
    variances, directions = np.linalg.eigh(np.array(scales.covariance)[np.ix_(walls, walls)])
    return Frame(
        colouring=directions * np.sqrt(variances),
        mobility=np.diag(np.mean(1 / problem.masses) / (scales.energy * variances)),
        lower=(domain.lower - center)[walls],
        upper=(domain.upper - center)[walls],
        wall_steepness=np.array(scales.energy**0.5),
    )


def _scalar_equation(problem: Problem, scales: Scales, frame: Frame, devices: ShardedPoints) -> ScalarEquation:
    domain = problem.domain
    walls = domain.wall_axes
    center = np.array(scales.center)
    periodic_volume = domain.lengths[domain.periodic].prod()

    def potential(offsets: np.ndarray) -> np.ndarray:
        places = np.tile(center, (len(offsets), 1))
        places[:, walls] += offsets
        return (problem.confinement(places).mean(axis=0) - scales.potential_floor) / scales.energy

    def mean_field(densities: np.ndarray) -> np.ndarray:
        return even_chemical_potential(problem.terms, problem.components, densities / periodic_volume) / scales.energy

    return ScalarEquation(frame, potential, mean_field, devices)


def _as_matrices(coefficients: np.ndarray, dimension: int) -> np.ndarray:
    """Write polynomials of degree two as ½ z̃ᵀAz̃, with z̃ = (z, 1)."""
    matrices = np.zeros((*coefficients.shape[:-1], dimension + 1, dimension + 1))
    matrices[..., :-1, :-1] = hessians(coefficients, dimension)
    matrices[..., :-1, -1] = matrices[..., -1, :-1] = coefficients[..., 1 : 1 + dimension]
    matrices[..., -1, -1] = 2 * coefficients[..., 0]
    return matrices


def _state_of(outcome: Outcome, equation: ScalarEquation, scales: Scales, to_whitened: np.ndarray) -> LearnedState:
    expansion = outcome.expansion
    walkers = (equation.colouring @ outcome.places).T + scales.center
    return LearnedState(
        envelope=to_whitened.T @ _as_matrices(expansion.envelope, equation.dimension) @ to_whitened,
        ridge_amplitudes=expansion.ridges.amplitudes,
        quadric_amplitudes=expansion.quadrics.amplitudes,
        wall_steepness=float(equation.frame.wall_steepness),
        walkers=walkers,
        scales={
            "center": (outcome.weights @ walkers).tolist(),
            "covariance": np.cov(walkers.T, aweights=outcome.weights).tolist(),
            "energy": outcome.unit * scales.energy,
        },
    )

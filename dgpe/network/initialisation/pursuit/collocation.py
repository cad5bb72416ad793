"""Levenberg-Marquardt steps on the squared residual at fixed points, and the removal of terms that do not earn a place.

The linear algebra is dense: an expansion has at most a few thousand parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dgpe.network.ansatz import sigmoids
from dgpe.network.initialisation.pursuit.batch import MOST_PARAMETERS
from dgpe.network.initialisation.pursuit.equation import ScalarEquation
from dgpe.network.initialisation.pursuit.expansion import Expansion, hessians, quadratic
from dgpe.network.initialisation.pursuit.points import TEMPERING, density_weights

_WORK_OF_A_DERIVATIVE = 1000  # in multiplications of the matrix product that take as long
_OUTLIER = 5  # in typical residuals: beyond this, a residual counts in proportion and not by its square

_MOST_TRIALS = 8  # of a step
_LEAST_DAMPING = 3e-6  # relative to the diagonal, of which float32 resolves no less
_GOOD_STEP = 0.55  # the share of the misfit that it leaves
_IDLE_STEP = 0.75
_CLOSE = 1e-3  # the misfit below which steps are corrected
_MOST_CORRECTIONS = 3
_GOOD_CORRECTION = 0.9
_MOST_CHANGE = 0.6  # of log ψ in one fit, as a standard deviation and over √d
_FAR = 0.7  # of that

# Two weak springs settle what the points do not, in proportion to the misfit up to `_ROUGH`. One straightens the
# profiles. The other holds the envelope's curvature near the cloud's, and is tightened if ψ would not stay confined.
_SMOOTHING = 1e-3
_LEAST_HOLD = 1e-3
_ROUGH = 1e-2
_LEAST_CURVATURE = 0.05  # of −log ψ, where the first envelope has 0.5


@dataclass
class Effort:
    """What one fit hands on to the next."""

    damping: float = 1e-3
    hold: float = _LEAST_HOLD
    work: float = 0.0  # so far, in multiplications

    def relax(self) -> None:
        """Loosen the hold on the envelope, and the damping."""
        self.damping = max(min(self.damping / 3, Effort.damping), _LEAST_DAMPING)
        self.hold = max(self.hold / 3, _LEAST_HOLD)


class _NormalEquations(NamedTuple):
    """The misfit is `misfit` + 2 gradient(residuals)·δθ + δθᵀ matrix δθ, for a change δθ that keeps ψ's norm."""

    misfit: float
    matrix: np.ndarray
    gradient: Callable[[np.ndarray], np.ndarray]


class _Trial(NamedTuple):
    expansion: Expansion
    residuals: np.ndarray
    cost: float  # the misfit, and the energy of the springs


def free_parameters(expansion: Expansion) -> int:
    """Count the parameters that a step moves: the first ones, as far as it can afford them."""
    return min(sum(array.size for array in expansion.arrays()), MOST_PARAMETERS)


def _outlier_limit(residuals: np.ndarray) -> float:
    return _OUTLIER * float(np.abs(residuals).mean()) + 1e-12


def misfit_of(residuals: np.ndarray, limit: float | None = None) -> float:
    """Return the mean squared residual, in which those beyond a limit count for less."""
    limit = limit or _outlier_limit(residuals)
    return float(np.mean(2 * limit**2 * (np.hypot(1, residuals / limit) - 1)))


def _is_confining(expansion: Expansion) -> bool:
    if not np.isfinite(expansion.envelope).all():
        return False
    curvatures = -np.linalg.eigvalsh(hessians(expansion.envelope, expansion.dimension))
    return bool(curvatures.min() > _LEAST_CURVATURE)


class Collocation:
    """Improves `expansion` at some points, which follow the tempered density that it begins with."""

    def __init__(
        self, equation: ScalarEquation, expansion: Expansion, points: np.ndarray, potential: np.ndarray, effort: Effort
    ) -> None:
        self.equation = equation
        self.expansion = expansion
        self.points = points
        self.potential = potential
        self.effort = effort
        self.residuals, self._first_logs = equation.residuals(expansion, points, potential)
        self._weights = density_weights(self._first_logs)
        precision = np.linalg.inv(np.atleast_2d(np.cov(points)))
        self._cloud = quadratic(0, np.zeros(len(points)), -precision / (2 * TEMPERING))  # log ψ of a Gaussian like it
        self._size = free_parameters(expansion)
        self._normal = self._normal_equations()

    def _normal_equations(self) -> _NormalEquations:
        size = self._size
        count = len(self.residuals)
        limit = _outlier_limit(self.residuals)
        roots = (np.hypot(1, self.residuals / limit) * count) ** -0.5
        matrix, of_mean, gradient = self.equation.linearised(self.expansion, self.points, roots, self._weights, size)
        self.effort.work += count * size * (size + _WORK_OF_A_DERIVATIVE)
        return _NormalEquations(misfit_of(self.residuals, limit), matrix + np.outer(of_mean, of_mean), gradient)

    def _springs(self) -> np.ndarray:
        """Return the stiffness of each free parameter's spring. A large profile is evidently needed, and has little."""
        expansion = self.expansion
        sizes = np.concatenate([(family.amplitudes**2).sum(axis=1) for family in expansion.families])
        springs = np.zeros(self._size)
        springs[expansion.amplitude_places] = np.repeat(_SMOOTHING / (1 + sizes), sigmoids.COUNT)
        springs[expansion.curvature_places] = self.effort.hold
        return springs * min(self._normal.misfit, _ROUGH)

    def _extensions(self, expansion: Expansion) -> np.ndarray:
        """Return how far each free parameter is from where its spring is at rest."""
        departure = expansion._replace(envelope=expansion.envelope - self._cloud)
        return np.concatenate([array.ravel() for array in departure.arrays()])[: self._size]

    def _evaluated(self, expansion: Expansion) -> tuple[Expansion, np.ndarray]:
        """Scale an expansion to the norm of the first, and return it with its residuals."""
        residuals, logs = self.equation.residuals(expansion, self.points, self.potential)
        with np.errstate(all="ignore"):
            shift = -np.log(self._weights @ np.exp(2 * (logs - self._first_logs))) / 2
            before, after = (self.equation.mean_field(np.exp(2 * values)) for values in (logs, logs + shift))
            return expansion.shifted(shift), residuals + after - before

    def _distance(self, expansion: Expansion) -> float:
        """Tell how far log ψ has moved in this fit. Beyond 1, the points no longer follow it."""
        logs = self.equation.log_psi(expansion, self.points, most=1024)
        return float(np.std(logs - self._first_logs[:1024]) / (_MOST_CHANGE * expansion.dimension**0.5))

    @property
    def has_moved_far(self) -> bool:
        """Whether the points must move before the fit can go on."""
        return self._distance(self.expansion) > _FAR

    def improve(self, most_steps: int) -> bool:
        """Take steps while they gain and the points allow. Tell whether there is much more to be gained."""
        for number in range(most_steps):
            if number:
                self._normal = self._normal_equations()
            self._step()
            if self.has_moved_far:
                return True
            share_left = misfit_of(self.residuals) / self._normal.misfit
            if share_left > _IDLE_STEP and self.effort.damping <= _LEAST_DAMPING:
                break
        return share_left < _GOOD_STEP

    def _step(self) -> None:
        """Take one step, with more damping until it gains."""
        effort = self.effort
        diagonal = np.diag(self._normal.matrix)
        scales = 0.3 * (diagonal + np.median(diagonal))
        for _ in range(_MOST_TRIALS):
            springs = self._springs()
            matrix = self._normal.matrix.copy()
            matrix[np.diag_indices(self._size)] += springs + effort.damping * scales
            try:
                factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            except LinAlgError:
                effort.damping *= 8
                continue
            start = self._trial(self.expansion, self.residuals, springs)
            change = self._change(start, factor, springs)
            change /= max(self._distance(self.expansion.moved(change)), 1)
            if not _is_confining(self.expansion.moved(change)):
                effort.hold *= 10
                continue
            trial = self._trial(*self._evaluated(self.expansion.moved(change)), springs)
            trial = self._corrected(trial, factor, springs) if self._normal.misfit < _CLOSE else trial
            if trial.cost < start.cost:
                foreseen = change @ self._normal.matrix @ change + springs @ change**2
                self.expansion, self.residuals, _ = trial
                is_good = start.cost - trial.cost > foreseen / 2
                effort.damping = max(effort.damping * (0.15 if is_good else 0.7), _LEAST_DAMPING)
                return
            effort.damping *= 8

    def _trial(self, expansion: Expansion, residuals: np.ndarray, springs: np.ndarray) -> _Trial:
        with np.errstate(all="ignore"):
            cost = misfit_of(residuals, _outlier_limit(self.residuals)) + springs @ self._extensions(expansion) ** 2
        return _Trial(expansion, residuals, cost if np.isfinite(cost) else np.inf)

    def _change(self, trial: _Trial, factor: tuple[np.ndarray, bool], springs: np.ndarray) -> np.ndarray:
        """Solve the damped normal equations, whose Cholesky factor is given, for a trial's residuals."""
        gradient = self._normal.gradient(trial.residuals)
        return -cho_solve(factor, gradient + springs * self._extensions(trial.expansion), check_finite=False)

    def _corrected(self, trial: _Trial, factor: tuple[np.ndarray, bool], springs: np.ndarray) -> _Trial:
        """Go on with the same matrix, which is cheap, and bends a step along a curved valley of the misfit."""
        for _ in range(_MOST_CORRECTIONS):
            expansion = trial.expansion.moved(self._change(trial, factor, springs))
            if not _is_confining(expansion):
                break
            following = self._trial(*self._evaluated(expansion), springs)
            if not following.cost < _GOOD_CORRECTION * trial.cost:
                return min(trial, following, key=lambda one: one.cost)
            trial = following
        return trial

    def pruned(self, share: float) -> Expansion:
        """Remove, one by one, each term whose loss the others make up for but for this share of the misfit.

        This is Hassibi and Stork's "Optimal Brain Surgeon", among the parameters in which log ψ is linear.
        """
        expansion = self.expansion
        if self.effort.damping > Effort.damping:  # new terms have then not had their chance
            return expansion
        size = min(self._size, expansion.curvature_places.stop)
        matrix = self._normal.matrix[:size, :size]
        inverse = np.linalg.inv(matrix + np.diag(self._springs()[:size] + _LEAST_DAMPING * np.diag(matrix)))
        first = self._extensions(expansion)[:size]
        values = first.copy()
        groups = np.arange(size)[expansion.amplitude_places].reshape(-1, sigmoids.COUNT)
        allowed = share * misfit_of(self.residuals)
        is_kept = np.ones(len(groups), bool)
        while is_kept.any():
            kept = groups[is_kept]
            forces = np.linalg.solve(inverse[kept[:, :, None], kept[:, None, :]], values[kept][..., None])[..., 0]
            losses = (forces * values[kept]).sum(axis=1)
            if not losses.min() <= allowed:
                break
            group = kept[losses.argmin()]
            values -= inverse[:, group] @ forces[losses.argmin()]
            inverse -= inverse[:, group] @ np.linalg.solve(inverse[np.ix_(group, group)], inverse[group])
            is_kept[np.flatnonzero(is_kept)[losses.argmin()]] = False
        if is_kept.all():
            return expansion
        moved = expansion.moved(values - first)
        of_ridges, of_quadrics = np.split(is_kept, [len(moved.ridges.amplitudes)])
        smaller = moved._replace(ridges=moved.ridges.selected(of_ridges), quadrics=moved.quadrics.selected(of_quadrics))
        smaller, residuals = self._evaluated(smaller)
        return smaller if _is_confining(smaller) and misfit_of(residuals) < 2 * misfit_of(self.residuals) else expansion

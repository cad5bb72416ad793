"""From the integrals over a block of functions to its levels, and to how far the state is mixed with its neighbours."""

from typing import NamedTuple

import numpy as np

from dgpe.model.results.estimate import Estimate
from dgpe.model.results.levels import about_degeneracy
from dgpe.model.results.report import Ending, Report
from dgpe.network.ansatz.structure import Factors

_BARS_APART = 3  # two levels that are closer count as degenerate
_COUPLING = 0.3  # of two levels through what both lack, over its bound: the root of the product of their errors
_LEAST_RATE = 0.05  # of a mode that is counted from the state, over its rate from the lowest function
_OPEN_CLUSTER = 0.05  # of the state's gap to level 0: the least room between it and the top of the block


class BlockSummary(NamedTuple):
    """What is measured of K functions, which are in the order of their energies unless the atoms interact."""

    form: Factors
    samples: np.ndarray  # (1 + replicates, K): the energies on all replicates, and then without each
    norms: np.ndarray  # (K,)
    residuals: np.ndarray
    couplings: np.ndarray  # (K, K): the size of each entry of Λ, with its noise

    @classmethod
    def of(cls, form: Factors, replicates: np.ndarray, floor: float) -> "BlockSummary":
        """Derive it from `Sums.block` of each replicate.

        The levels are the eigenvalues of Λ = ⟨U|U⟩⁻¹⟨U|HU⟩. Unlike its symmetric part, that has no noise for exact U.
        """
        matrices = replicates[:, 0] + 1j * replicates[:, 1]
        total = matrices.sum(axis=0)
        sums = np.concatenate([total[None], total - matrices])
        projected = np.linalg.solve(sums[:, 0], sums[:, 1])
        energies = np.sort(np.linalg.eigvals(projected).real) if form.is_linear else projected.diagonal(0, 1, 2).real
        norms, means, squares = total.diagonal(0, 1, 2).real
        residuals = np.maximum(squares / norms - (means / norms) ** 2, 0)
        return cls(form, energies + floor, norms, residuals, np.hypot(np.abs(projected[0]), _jackknife(projected)))

    @property
    def levels(self) -> np.ndarray:
        """The energies (K,)."""
        return self.samples[0]

    @property
    def noise(self) -> np.ndarray:
        """The sampling error of each energy. Levels that it blurs push each other apart, which adds to it."""
        own = _jackknife(self.samples)
        is_blurred = np.abs(self.levels[:, None] - self.levels) < _BARS_APART * np.hypot(own[:, None], own)
        return np.sqrt((is_blurred | np.eye(len(own), dtype=bool)) @ own**2)

    def time(self, rate: float) -> float:
        """Return the energy's error over the residual, if that lies in modes so far above the lowest function.

        The error counts from the state, and no mode of the residual lies below the top of the block.
        """
        state = self.levels[self.form.level]
        return 1 / max(rate - (state - self.levels.min()), self.levels.max() - state, _LEAST_RATE * rate)

    def errors(self, time: float) -> np.ndarray:
        """Return how far each level may lie above the true one, given the energy's error over the residual.

        A function above it that is less well trained may hide a level below it.
        """
        lowest = self.levels - time * self.residuals
        return self.levels - np.minimum.accumulate(lowest[::-1])[::-1] if self.form.is_linear else time * self.residuals

    def resolution(self, time: float) -> np.ndarray:
        """Return the gap (K, K) below which each pair of levels cannot be told apart."""
        bars = np.hypot(self.noise, self.errors(time))
        return _BARS_APART * np.minimum(bars[:, None] + bars, 2 * bars)

    def mixing(self, time: float) -> np.ndarray:
        """Return the share, in norm, of the other functions in each. Among degenerate levels, any is right."""
        errors = time * self.residuals
        gaps = np.abs(self.levels[:, None] - self.levels)
        counts = gaps > self.resolution(time) if self.form.is_linear else self.form.is_neighbour[:, None] & (gaps > 0)
        couplings = np.hypot(self.couplings, _COUPLING * np.sqrt(np.outer(errors, errors)))
        return np.minimum(np.linalg.norm(couplings / np.where(counts, gaps, np.inf), axis=0), 1)

    def listed(self, time: float) -> list[dict[str, np.ndarray]]:
        """Return the levels up to the state and their gaps: the values, the sampling errors and the network's own."""
        gaps = self.samples - self.samples[:, :1]
        errors = self.errors(time)
        is_excited = np.arange(len(errors)) > 0
        blur = self.noise**2 - _jackknife(self.samples) ** 2
        levels = (self.levels, self.noise, errors)
        of_gaps = (gaps[0], np.sqrt(_jackknife(gaps) ** 2 + np.abs(blur + blur[0])), np.maximum(errors, errors[0]))
        end = self.form.level + 1
        return [{"levels": one[:end], "gaps": (gap * is_excited)[:end]} for one, gap in zip(levels, of_gaps)]


def _jackknife(samples: np.ndarray) -> np.ndarray:
    return samples[1:].std(axis=0) * (len(samples) - 2) ** 0.5


def judge_branch(report: Report, block: BlockSummary, time: float) -> None:
    """Object if the Hessian has a mode whose energy cannot be told from the state's. The state could drift along it."""
    level = block.form.level
    gaps = np.abs(block.levels - block.levels[level])
    # The Hessian feels the state's own error in first order.
    is_unclear = gaps < block.resolution(time)[level] + block.residuals[level] ** 0.5
    if (is_unclear & block.form.is_neighbour).any():
        report.objection = Ending("max_steps", "the state may have drifted from its branch")
        report.warnings.append(
            "The state has a change that costs less energy than this run resolves, as at a bifurcation or for a narrow "
            "soliton. Set run.accuracy, or change the interaction a little; for d ≤ 4, use `dgpe refine`."
        )


def add_states(report: Report, block: BlockSummary, time: float, stiffness: float) -> None:
    """Add to a report of levels what their states need, and any warning. `stiffness` is a smooth mode's energy."""
    level = block.form.level
    squares = block.errors(time) / stiffness + block.mixing(time) ** 2
    report.diagnostics["state_errors"] = np.minimum(np.sqrt(squares), 1)[: level + 1].tolist()
    report.diagnostics["level_norms"] = (block.norms / block.norms[level])[: level + 1].tolist()
    report.lists["levels"][-1] = report.estimates["energy"]
    report.lists["gaps"][0] = Estimate(0.0, 0.0)
    levels = block.levels
    gaps = np.abs(np.delete(levels, level) - levels[level])
    resolution = np.delete(block.resolution(time)[:, level], level)
    if (gaps < resolution).any():
        report.warnings.append(about_degeneracy(level, resolution[gaps.argmin()]))
    if levels[-1] - levels[level] < _OPEN_CLUSTER * (levels[level] - levels[0]) and not gaps[-1] < resolution[-1]:
        report.objection = Ending("max_steps", "too many levels lie close to this one")
        report.warnings.append(
            f"More than {len(levels)} levels lie within {levels[-1] - levels[level]:.1e} above this one, so it "
            "may be a mixture of them, and too high by as much. Ask for a higher problem.level."
        )

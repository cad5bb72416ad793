"""The way from a level of the linear equation to its state with all atoms. The host decides it, step by step.

The atoms rise in strides, each so short that Newton's steps stay on the branch. The other functions of the block are
the lowest modes of the Hessian. One whose energy crosses the state's marks a fold or a bifurcation.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from dgpe.model.results.levels import about_bifurcations
from dgpe.model.results.report import Ending, Report
from dgpe.network.ansatz.structure import Factors
from dgpe.network.levels.mixing import Spectrum
from dgpe.network.records import as_record, read_record

_LEAST_STEPS = 15  # of a new block, in which a level that began too high can come down
_SHARP = 4e-5  # Temple's bound on the error of each level, over the block's range of energies
_FIRST_ATOMS = 1e-9  # too few to change the state, but enough to show their energy
_NOISES = 5  # by which a gap exceeds its noise, to count
_NEWTON_STEP = 0.06  # in norm: the most that is left of it when the next stride is taken
_ROUGH_RESIDUAL = 8e-3  # likewise, over the square of the gap to the second function above the state
_GAP_CHANGE = 0.3  # the share of a gap by which a stride should change it
_NARROW = 0.03  # of the range: a gap that is followed no more closely than that
_RELAXED = 3  # whole Newton's steps after a stride, beyond which a rough residual is the network's own
_LONGEST_WAIT = 60  # steps
_FARTHEST = 0.5  # in norm: the most that Newton's steps may move the state after one stride


class Surroundings(NamedTuple):
    """What one step shows of the state's neighbours."""

    gaps: np.ndarray  # from the state to each other function
    blur: np.ndarray  # how far each gap may be wrong
    newton_step: float  # its length inside the block, beyond the noise and times each mode's peak
    roughness: float  # the state's residual, over the square of a gap
    range: float

    @classmethod
    def of(cls, spectrum: Spectrum, form: Factors) -> "Surroundings":
        """Read it from the matrices of the step."""
        level = form.level
        others = form.is_neighbour
        errors = np.asarray(_NOISES * spectrum.noise + spectrum.residuals / spectrum.range + 1e-6 * spectrum.range)
        gaps = np.asarray(spectrum.energies - spectrum.energies[level])[others]
        forces = np.maximum(np.abs(spectrum.matrix[others, level]) - 3 * spectrum.noise[level], 0)
        newton_step = np.linalg.norm(spectrum.peaks[others] * forces / np.hypot(gaps, errors[others]))
        roughness = spectrum.residuals[level] / np.sort(gaps)[level + 1 + 2 * form.is_doubled] ** 2
        return cls(gaps, errors[others] + errors[level], float(newton_step), float(roughness), float(spectrum.range))


@dataclass(frozen=True)
class Branch:
    """How far the state has come. The fields are stored, under these names."""

    since: int = 0  # the step of the last stride, or that at which the block began
    atoms: float = 0.0  # their share
    stride: float = 0.0
    gaps: list[float] = field(default_factory=list)  # before that stride
    is_below: list[bool] = field(default_factory=list)  # each other function, when its gap was last clear
    roughest: float = 0.0  # since that stride
    relaxed: float = 0.0  # the sum of the steps' sizes, likewise
    moved: float = 0.0  # by Newton's steps, since that stride
    has_arrived: bool = False  # whether the state has settled with all atoms
    bifurcations: list[float] = field(default_factory=list)  # the shares of the atoms there
    misses_wells: bool = False  # whether a level may lie in a well that the envelope lacks
    failure: str = ""  # "degenerate" or "lost"

    @classmethod
    def read(cls, arrays: dict[str, Any]) -> "Branch":
        """Read a checkpoint's record."""
        return cls(**read_record(arrays, "branch"))

    def record(self) -> np.ndarray:
        """Return the record for a checkpoint."""
        return as_record(**asdict(self))

    def add_findings(self, report: Report) -> None:
        """Add to a measurement of the state what only the way to it has shown."""
        if self.bifurcations:
            report.diagnostics["bifurcations"] = self.bifurcations
            report.warnings.append(about_bifurcations(self.bifurcations))
        if self.misses_wells:
            report.objection = report.objection or Ending("max_steps", "a level may have been skipped")
            report.warnings.append(
                "V has a well that the ground state hardly enters, and that may hold a lower level than this one. "
                "Give a problem.domain around each well in turn, or ask for a lower problem.level."
            )

    def without_atoms(self, step: int, spectrum: Spectrum, form: Factors, has_slowed: ArrayLike) -> "Branch":
        """Take in a step of a linear problem. It may end once its gaps are sharp, or no longer improve quickly.

        The run's own goal would not see to that, since a gap can be a very small share of the energy.
        """
        room = spectrum.energies.max() - spectrum.energies[form.level]
        is_sharp = spectrum.residuals[form.is_asked_for].max() < _SHARP * room * spectrum.range
        is_ready = step - self.since >= _LEAST_STEPS and bool(is_sharp or has_slowed)
        return replace(self, has_arrived=self.has_arrived or is_ready)

    def after(self, step: int, near: Surroundings, step_size: float, interaction: float, is_idle: bool) -> "Branch":
        """Take in a step. `interaction` is μ − E, and `is_idle` says that the residual has stopped falling."""
        if not self.atoms:
            return self._before_the_atoms(step, near, is_idle)
        if self.has_arrived:
            return self._with_crossings(near)
        relaxed = self.relaxed + step_size
        moved = self.moved + step_size * near.newton_step
        if moved > _FARTHEST or step - self.since > _LONGEST_WAIT or (near.gaps < 0).all():
            return replace(self, failure="lost")
        is_smooth = near.roughness < _ROUGH_RESIDUAL or relaxed >= _RELAXED
        if near.newton_step > _NEWTON_STEP or not is_smooth:
            return replace(self, moved=moved, relaxed=relaxed, roughest=max(self.roughest, near.roughness))
        settled = self._with_crossings(near)
        if self.atoms == 1:
            return replace(settled, has_arrived=True)
        stride = self._next_stride(near, interaction)
        atoms = min(self.atoms + stride, 1.0)
        return replace(
            settled,
            since=step,
            atoms=atoms,
            stride=stride,
            gaps=near.gaps.tolist(),
            moved=0.0,
            roughest=0.0,
            relaxed=0.0,
        )

    def _before_the_atoms(self, step: int, near: Surroundings, is_idle: bool) -> "Branch":
        """Wait until the level stands apart from its neighbours. If it never does, it is degenerate."""
        if step - self.since < _LEAST_STEPS:
            return self
        if (np.abs(near.gaps) > near.blur).all() and (near.roughness < _ROUGH_RESIDUAL or is_idle):
            return replace(self, since=step, atoms=_FIRST_ATOMS, is_below=(near.gaps < 0).tolist())
        return replace(self, failure="degenerate") if is_idle else self

    def _next_stride(self, near: Surroundings, interaction: float) -> float:
        widths = np.maximum(np.abs(near.gaps), np.maximum(_NARROW * near.range, near.blur))
        if not self.stride:
            return float(_GAP_CHANGE * widths.min() * self.atoms / (4 * abs(interaction) + 1e-300))
        change = ((np.abs(near.gaps - self.gaps) - near.blur) / widths).max() / _GAP_CHANGE
        jump = (self.roughest / (4 * max(near.roughness, _ROUGH_RESIDUAL))) ** 0.5
        return float(min(self.stride / np.clip(max(change, jump, self.moved / (2 * _NEWTON_STEP)), 0.6, 2), self.atoms))

    def _with_crossings(self, near: Surroundings) -> "Branch":
        is_below = np.where(np.abs(near.gaps) > 2 * near.blur, near.gaps < 0, self.is_below)
        places = [self.atoms] if is_below.sum() != sum(self.is_below) and self.atoms not in self.bifurcations else []
        return replace(self, is_below=is_below.tolist(), bifurcations=self.bifurcations + places)

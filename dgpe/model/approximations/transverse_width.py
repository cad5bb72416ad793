"""What a cloud in a plane gains by widening along its other axes, wherever it is dense. For the search of a pattern."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgpe.model.approximations.uniform import per_atom
from dgpe.model.terms.base import Term, TermValue, TermVariation, Wave, total_change

_LOG_DENSITIES = np.linspace(-40, 20, 6000)
_MOST = np.log(4)


@dataclass(frozen=True, eq=False)
class TransverseWidth(Term):
    """The least energy over a factor s on the widths of the Gaussian along those axes, less that at s = 1."""

    terms: tuple[Term, ...]  # of the plane, at s = 1
    components: int
    axes: int
    kinetic: float  # along those axes, at s = 1, as is the potential energy
    potential: float
    name = "transverse_width"

    def _at(self, densities: np.ndarray, logs: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At s = exp(logs): the energy per atom, the chemical potential, and the former's derivative by log s."""
        spinors = np.full((self.components, len(densities)), self.components**-0.5)
        energy, field = per_atom(self.terms, densities * np.exp(-self.axes * logs), spinors)
        kinetic = self.kinetic * np.exp(-2 * logs)
        potential = self.potential * np.exp(2 * logs)
        slope = 2 * (potential - kinetic) - self.axes * (field - energy)
        return energy + kinetic + potential, field + kinetic + potential, slope

    @cached_property
    def _best(self) -> np.ndarray:
        """log s, by bisection."""
        logs = 0 * _LOG_DENSITIES
        for step in _MOST * 0.5 ** np.arange(1, 45):
            logs = logs - step * np.sign(self._at(np.exp(_LOG_DENSITIES), logs)[2])
        return logs

    def __call__(self, wave: Wave) -> TermValue:
        densities = np.maximum(wave.total.ravel(), 1e-100)
        best, fixed = (
            self._at(densities, logs) for logs in (np.interp(np.log(densities), _LOG_DENSITIES, self._best), 0)
        )
        energy, field = ((new - old).reshape(wave.total.shape) for new, old in zip(best[:2], fixed))
        return TermValue(wave.mean(energy), field)

    @cached_property
    def _log_slopes(self) -> np.ndarray:
        """The field's derivative by log ρ. It serves only the check for a saddle, so differences in a table will do."""
        densities = np.exp(_LOG_DENSITIES)
        return np.gradient(self._at(densities, self._best)[1] - self._at(densities, 0)[1], _LOG_DENSITIES)

    def variation(self, wave: Wave, change: Wave) -> TermVariation:
        densities = np.maximum(wave.total, 1e-100)
        slopes = np.interp(np.log(densities), _LOG_DENSITIES, self._log_slopes) / densities
        return TermVariation(slopes * total_change(wave, change))

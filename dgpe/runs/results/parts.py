"""The modes, the levels and the frames of a solution."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from dgpe.arrays import Array
from dgpe.grid.ground_state.stored import GridState
from dgpe.model.results.estimate import Estimate
from dgpe.parallel.process.caller_settings import library_defaults
from dgpe.runs.results.expectations import Expectations, Given, by_samples
from dgpe.runs.results.marginals import Pixel, marginal
from dgpe.runs.results.states import StoredState, density_of, evaluated, independent_samples

if TYPE_CHECKING:
    from xarray import DataArray

_DENSITY_OVER_STATE = 2  # of their relative errors


class Mode:
    """A Bogoliubov mode, which changes ψ by u·exp(−iωt) + v̄·exp(iω̄t).

    Attributes:
        frequency (Estimate): Re ω, in the solver's unit. It is negative if the mode lowers the energy.
        growth_rate (Estimate): Im ω.
        symmetry (dict[str, int]): Its angular momentum `m`, and the parity ±1 of its change of the density along `x`,
            `y` and `z`, as far as it has those.
    """

    def __init__(self, record: dict[str, Any], shape: Callable[[int], GridState]) -> None:
        self.frequency: Estimate = record["frequency"]
        self.growth_rate: Estimate = record["growth_rate"]
        self.symmetry: dict[str, int] = record["symmetry"]
        self._shape = shape

    def u(self, points: ArrayLike) -> Array:
        """Evaluate u. ∫|u|² − |v|² is 1, or for a mode that grows ∫|u|² + |v|².

        Args:
            points: An array (…, d), in the solver's unit of length.

        Returns:
            An array (…), or (…, components) if there are several.

        Raises:
            InputError: The last axis of `points` is not d long.

        Examples:
            >>> abs(mode.u([[0.0], [1.0]])).round(3)
            array([0.   , 0.644])
        """
        shape = self._shape(0)
        return evaluated(shape, shape.psi, points, 0)

    def v(self, points: ArrayLike) -> Array:
        """Evaluate v, which vanishes for a gas without interaction.

        Args:
            points: An array (…, d), in the solver's unit of length.

        Returns:
            An array (…), or (…, components) if there are several.

        Raises:
            InputError: The last axis of `points` is not d long.

        Examples:
            >>> abs(mode.v([[1.0]])).round(3)
            array([0.])
        """
        shape = self._shape(1)
        return evaluated(shape, shape.psi, points, 0)

    def __repr__(self) -> str:
        return f"Mode(frequency {self.frequency}, growth rate {self.growth_rate}, symmetry {self.symmetry})"


class State:
    """One of a solution's many states: a level, or a frame. It is read when it is evaluated."""

    _time = 0.0

    def __init__(
        self, read: Callable[[], StoredState], error: float, expectations: Expectations, length: float | None
    ) -> None:
        """`error` is that of the density over its peak, and `length` is the solver's unit in µm, if it has one."""
        self._read = read
        self._error = error
        self._expectations = expectations
        self._length = length

    @property
    def _state(self) -> StoredState:
        return self._read()

    def psi(self, points: ArrayLike) -> Array:
        """Evaluate ψ.

        Args:
            points: An array (…, d), in the solver's unit of length.

        Returns:
            An array (…), or (…, components) if there are several.

        Raises:
            InputError: The last axis of `points` is not d long.

        Examples:
            >>> abs(frame.psi([[0.0]])).round(4)
            array([0.7511])
        """
        state = self._state
        return evaluated(state, state.psi, points, 0)

    def density(self, points: ArrayLike, component: int | None = None) -> Array:
        """Evaluate |ψ|².

        Args:
            points: An array (…, d), in the solver's unit of length.
            component: The number of one, from 0. By default the sum of all.

        Returns:
            An array (…).

        Raises:
            InputError: The last axis of `points` is not d long, or there is no such component.

        Examples:
            >>> frame.density([[0.0]]).round(4)
            array([0.5642])
        """
        return density_of(self._state, points, component)

    @overload
    def expect(self, observable: list[Given]) -> list[Estimate]: ...

    @overload
    def expect(self, observable: Given) -> Estimate: ...

    @library_defaults()
    def expect(self, observable: Given | list[Given]) -> Estimate | list[Estimate]:
        """Measure an observable. Its `t` is a frame's time.

        Args:
            observable: As for `Solution.expect`.

        Returns:
            Its estimate, or a list of those.

        Raises:
            InputError: As for `Solution.expect`.

        Examples:
            >>> round(frame.expect({"overlap": "initial"}).value, 6)
            1.0
        """
        given = observable if isinstance(observable, list) else [observable]
        state = self._state
        if isinstance(state, GridState):
            estimates = self._expectations.on_grid(given, state, self._error, self._time)
        else:
            estimates = by_samples(self._expectations.means(given), state, _DENSITY_OVER_STATE * self._error)
        return estimates if isinstance(observable, list) else estimates[0]

    @library_defaults()
    def marginal(self, *axes: str, pixel: Pixel = None, component: int | None = None) -> "DataArray":
        """Sum the density over all other axes.

        Args:
            axes: As for `Solution.marginal`.
            pixel: As for `Solution.marginal`.
            component: As for `density`.

        Returns:
            An xarray `DataArray`.

        Raises:
            InputError: As for `Solution.marginal`.

        Examples:
            >>> round(float(frame.marginal("x", pixel=2).sel(x=0)), 4)
            0.4214
        """
        return marginal(self._state, axes, pixel, component, self._error, self._length)

    @library_defaults()
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draw independent points from the density.

        Args:
            count: The number of points.
            seed: The same seed gives the same points.

        Returns:
            An array (count, d), in the solver's unit of length.

        Raises:
            InputError: `count` is negative or not whole.

        Examples:
            >>> frame.sample(10_000).var().round(1).item()
            0.5
        """
        return independent_samples(self._state, count, seed)


class Frame(State):
    """The state of a motion at one time, with all methods of a `State`.

    Attributes:
        time (float): In the unit of `t`.
    """

    def __init__(
        self, time: float, read: Callable[[], GridState], error: float, expectations: Expectations, length: float | None
    ) -> None:
        super().__init__(read, error, expectations, length)
        self.time = self._time = time

    @property
    def _state(self) -> GridState:
        return cast(GridState, self._read())

    def __repr__(self) -> str:
        return f"Frame(time {self.time:g})"


class Trajectory(Frame):
    """One trajectory of an ensemble at its end, with all methods of a `State`. Those include any half quanta.

    Attributes:
        history (dict[str, ndarray]): Its own values of the columns that the ensemble has the means of.
    """

    def __init__(
        self,
        number: int,
        history: dict[str, np.ndarray],
        read: Callable[[], GridState],
        expectations: Expectations,
        length: float | None,
    ) -> None:
        super().__init__(float(history["time"][-1]), read, np.nan, expectations, length)
        self._number = number
        self.history = history

    def __repr__(self) -> str:
        return f"Trajectory({self._number})"

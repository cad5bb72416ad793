"""`dgpe.Solution` and `dgpe.load`."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, overload

from dgpe.api.caller import in_callers_process
from dgpe.errors import InputError
from dgpe.grid.ground_state.stored import GridState
from dgpe.limits import FEWEST_SAMPLES, HIGHEST_SEED, MOST_SAMPLES
from dgpe.model.results.estimate import Estimate
from dgpe.parallel.process.caller_settings import library_defaults
from dgpe.runs.results.expectations import Given
from dgpe.runs.results.marginals import Pixel, marginal
from dgpe.runs.results.opened import OpenedRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataArray, Dataset


class Solution(OpenedRun):
    """The results of a run, and its wavefunction. `solve`, `refine`, `modes`, `evolve` and `load` return one.

    Each result is an `Estimate`, per atom and in the solver's units. One that was not measured is NaN. A solution
    serves wherever a run directory does: as the source of `refine` and `modes`, and as `run.start_from`.

    Attributes:
        status (str): `converged`, `max_steps` (not converged), `diverged` or `interrupted`.
        reason (str): Why the run ended so.
        warnings (list[str]): What to know before trusting the numbers.
        steps (int): The number of steps taken.
        history (dict[str, ndarray]): The columns of `history.csv`, with a row for each step or frame.
        energy (Estimate): E. Its parts are `kinetic`, `potential`, `interaction`, and one for each further term.
        norm (Estimate): ∫ρ, which differs from 1 only in an open system.
        chemical_potential (Estimate): μ. A mixture has `chemical_potentials` too.
        mean_square_radius (Estimate): ⟨r²⟩.
        rms_size (list[Estimate]): The standard deviation of each coordinate.
        peak_density (Estimate): The largest |ψ|².
        residual (Estimate): The norm of (H − μ)ψ.
        virial_ratio (Estimate): 1 for an exact state, where the virial theorem applies.
        angular_momentum (Estimate): ⟨L_z⟩.
        condensate_fraction (Estimate): With `particles`: the largest eigenvalue of the one-body density matrix, over N.
            Energies are then those of all atoms, and `mean_field_energy` is that of their best product state.
        populations (list[Estimate]): Each component's share of the atoms. `component_sizes` has their rms radii.
        vortices (int | None): Their number, in a rotating cloud. `circulation` is the winding round a hole.
        minima (list[dict]): The distinct minima that the grid's search has met, lowest first.
        observables (dict[str, Estimate]): Those of the config's `observables`, by name.
        laboratory (dict): The results in Hz, nK and µm, if the problem has laboratory units.
        levels (list[Estimate]): With `problem.level` and no interaction: the energies from level 0 up to that one.
            `gaps` has their distances from level 0, and `states` has a `State` for each.
        modes (list[Mode]): The Bogoliubov modes, from `dgpe.modes`.
        zero_modes (int | None): The number of those of frequency zero, which are not listed.
        stability (str | None): `stable`, `energetically unstable` or `dynamically unstable`.
        growth_rate (Estimate): The largest Im ω of all modes.
        frames (list[Frame]): The recorded states, from `dgpe.evolve`.
        trajectories (Sequence[Trajectory]): Those of a motion with noise. The results, `history`, `density`, `expect`
            and `marginal` are then their means, and `mean_vortices` that of their vortices. `psi`, `sample` and
            `frames` are those of the first.

    Examples:
        >>> solution = dgpe.refine({"problem": {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}})
        >>> solution.status, round(solution.mean_square_radius.value, 4)
        ('converged', 0.5)
    """

    @overload
    def expect(self, observable: list[Given]) -> list[Estimate]: ...

    @overload
    def expect(self, observable: Given) -> Estimate: ...

    @library_defaults()
    def expect(self, observable: Given | list[Given]) -> Estimate | list[Estimate]:
        """Measure an observable on the stored state. For a motion that is the last one, and each frame can do the same.

        Args:
            observable: A formula, a JAX function or a dict, as under `observables` in a config. Or a list of those,
                which a network measures together.

        Returns:
            Its estimate, or a list of those. The bar includes the error of the state.

        Raises:
            InputError: The observable is wrong, or the network does not have its kind.

        Examples:
            >>> round(solution.expect("abs(x) < 1").value, 6), round(solution.expect("kx^2").value, 6)
            (0.842701, 0.5)
        """
        given = observable if isinstance(observable, list) else [observable]
        state = self._state
        time, error = self._contents.time_and_error()
        if self._ensemble:
            means = self._ensemble.mean_of(self._expectations.function_of_states(given, time))
            estimates = list(map(Estimate, means.values.tolist(), means.errors.tolist()))
        elif isinstance(state, GridState):
            estimates = self._expectations.on_grid(given, state, error, time)
        else:
            from dgpe.runs.evaluate import expect_of_network

            estimates = expect_of_network(self, self._expectations.means(given), error)
        return estimates if isinstance(observable, list) else estimates[0]

    @library_defaults()
    def marginal(self, *axes: str, pixel: Pixel = None, component: int | None = None) -> "DataArray":
        """Sum the density over all other axes, which gives what an absorption image shows.

        A network of more than three axes gives a histogram of samples.

        Args:
            axes: The one to three axes to keep, such as `"x"`, `"y"`.
            pixel: Average over pixels of this size, or of one for each axis. It is in the unit of the coordinates, or
                a quantity such as `"2 um"`. Their centres lie at its multiples.
            component: The number of one, from 0. By default the sum of all, which integrates to 1.

        Returns:
            An xarray `DataArray`, in the units of `to_xarray`. Its coordinate `error` has the bar of each value.

        Raises:
            InputError: An axis or the component is unknown, or the pixels are too many.

        Examples:
            >>> image = solution.marginal("x", pixel=2)
            >>> round(float(image.sel(x=0)), 4), round(2 * float(image.sum()), 6)
            (0.4214, 1.0)
        """
        error = self._contents.time_and_error()[1]
        length = self._contents.length_in_micrometres()
        image = marginal(self._state, axes, pixel, component, error, length)
        if not self._ensemble:
            return image
        means = self._ensemble.mean_of(lambda state: marginal(state, axes, pixel, component, error, length).values)
        return image.copy(data=means.values).assign_coords(error=image.coords["error"].copy(data=means.errors))

    def evaluate(self, samples: int | None = None, *, seed: int | None = None, progress: bool = True) -> "Solution":
        """Measure a network's state again, as `dgpe evaluate` does. This solution and its folder stay as they are.

        Args:
            samples: The number of points, at least 4096. By default four times the run's.
            seed: Another one gives an independent measurement.
            progress: As for `solve`.

        Returns:
            A solution with the same state, and the new results.

        Raises:
            InputError: The state is the grid's, the run has diverged, or an argument is out of range.

        Examples:
            >>> trap = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}
            >>> round(dgpe.solve({"problem": trap}).evaluate(2**14, seed=5).energy.value, 4)
            0.5
        """
        from dgpe.runs.evaluate import evaluate_in_memory

        samples = _whole_number("samples", samples, FEWEST_SAMPLES, MOST_SAMPLES)
        seed = _whole_number("seed", seed, 0, HIGHEST_SEED)
        with in_callers_process(None, progress, is_kept=False) as (_, listener):
            stored = evaluate_in_memory(self, samples, seed, listener)
            for warning in stored.result.warnings:
                listener.warn(warning)
            solution = Solution._of(stored, listener.warn, None)
        solution._own_config = self._own_config
        return solution

    @library_defaults()
    def plot(self, *others: "Solution | str | os.PathLike[str]") -> "Figure":
        """Draw the state with its convergence, its modes or its motion, as `dgpe plot` does.

        Args:
            others: Solutions or run directories of the same dimension, whose curves are drawn over this one's.

        Returns:
            The Matplotlib figure. A notebook shows it, and its `savefig` writes it.

        Raises:
            InputError: The runs differ in dimension.

        Examples:
            >>> solution.plot().savefig("state.png")
        """
        from dgpe.views.sheet import sheet_of

        return sheet_of([self, *map(load, others)])

    @library_defaults()
    def export(
        self,
        path: str | os.PathLike[str],
        *,
        points: int | Sequence[int] | None = None,
        axes: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
        samples: int = 0,
        seed: int = 0,
    ) -> Path:
        """Write ψ with its coordinates, and any modes or frames, in the solver's units, as `dgpe export` does.

        Args:
            path: A `.h5`, `.npz` or `.vtk` file; or a `.gif`, for the film of a motion.
            points: Their number along each axis. They stop one spacing short of the upper bound.
            axes: The one to three axes to span, such as `["x", "z"]`. By default all, or the first two above 3D.
            at: Where the other axes are cut, such as `{"y": 0.5}`. By default at the cloud's centre.
            samples: Also write so many points drawn from the density.
            seed: For those.

        Returns:
            The path of the file. For the frames of a motion as VTK, it is that of the series' index.

        Raises:
            InputError: The suffix or an axis is unknown, or there are too many points.
            DgpeError: The file cannot be written.

        Examples:
            >>> np.load(solution.export("state.npz", points=64))["psi"].shape
            (64,)
        """
        from dgpe.views.export import export

        return export(self, Path(path), points, axes, at or {}, samples, seed)[0]

    @library_defaults()
    def to_xarray(
        self,
        *,
        points: int | Sequence[int] | None = None,
        axes: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> "Dataset":
        """Return `psi` and `density` on coordinates named `x`, `y` and `z`.

        The density is that of all components, and integrates to 1. With several, `psi` has a last axis `component`.
        A motion has a first axis `time`, and the columns of its history. An ensemble has the frames of its first
        trajectory, the means as its history, and `mean_density` with `mean_density_error` at the end. Modes add `u`,
        `v` and `density_change` with a first axis `mode`, along which lie `frequency`, `growth_rate` and their errors.
        Levels add `level_psi` with a first axis `level`, along which lie `level_energy`, `gap` and their errors.

        With `particles` and no argument, it has one atom's `density`, the `mean_field_density`, and along `distance`
        the `pair_distribution` and its `uncorrelated` form. Each has its bar, under its name with `_error`.

        Each variable names its unit in `attrs["units"]`. They are µm, ms and Hz if the problem has laboratory units,
        and else the solver's, written "1".

        Args:
            points: Their number along each axis. By default enough to resolve the state.
            axes: As for `export`.
            at: As for `export`, but in the unit of the coordinates.

        Returns:
            An xarray `Dataset`, whose attributes are the status, the warnings, the energy and μ.

        Raises:
            InputError: An axis is unknown, or there are too many points.

        Examples:
            >>> density = solution.to_xarray().density
            >>> round(float(density.integrate("x")), 6), round(float(density.sel(x=0)) ** -2, 4)
            (1.0, 3.1416)
        """
        from dgpe.views.datasets import state_dataset

        return state_dataset(self, points, axes, at or {})


def _whole_number(name: str, number: int | None, least: int, most: int) -> int | None:
    if number is None:
        return None
    if not isinstance(number, Integral) or not least <= int(number) <= most:
        raise InputError(f"{name} = {number!r}: give a whole number from {least} to {most}.")
    return int(number)


def load(path: "str | os.PathLike[str] | Solution") -> Solution:
    """Open a run directory, of any release and from any machine. No code from it is run.

    Args:
        path: The folder that a run was given as `out`. The run may be paused, or still going.

    Returns:
        The solution, as of the last checkpoint.

    Raises:
        InputError: The folder is no run, or has no state yet.
        DgpeError: Its files are damaged.

    Examples:
        >>> trap = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}
        >>> dgpe.refine({"problem": trap}, out="oscillator").energy == dgpe.load("oscillator").energy
        True
    """
    if isinstance(path, Solution):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A run is a folder or a dgpe.Solution, not {type(path).__name__}.")
    return Solution._open(path)

"""`dgpe.solve`, `refine`, `modes` and `evolve`."""

from collections.abc import Callable
from functools import partial

from dgpe.api.caller import in_callers_process
from dgpe.api.solution import Solution
from dgpe.api.step import Callback, for_rows
from dgpe.config.files import ConfigLike, Overrides
from dgpe.errors import DgpeError
from dgpe.parallel.ranks import on_all, on_leader, solo
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.runs.adapters.evolution import EvolutionAdapter
from dgpe.runs.adapters.grid import GridAdapter
from dgpe.runs.adapters.modes import ModesAdapter
from dgpe.runs.identity.request import Folder, Request
from dgpe.runs.results.stored import StoredRun
from dgpe.runs.solve import agreed_request, evolution_request, modes_request, refinement, run
from dgpe.store.directory import RunDirectory
from dgpe.store.scratch import Scratch


def solve(
    config: ConfigLike,
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    callback: Callback | None = None,
    progress: bool = True,
) -> Solution:
    """Find the ground state, on the engine that `run.engine` names.

    By default that is the grid for d ≤ 3 with more than a potential and a number β, and else the network.
    Under `mpirun` or `srun`, all ranks call this together, and share the work.

    Args:
        config: A dict, a TOML file or a `dgpe.Config`.
        out: The folder in which the run is kept, and from which the same call resumes. With it, SIGUSR1 and SIGTERM
            stop the run at a checkpoint. Without it, nothing is kept, and signals are left to the caller.
        overrides: Values that replace the config's, by dotted key, as in `{"problem.beta": 50}`.
        callback: Called after each step with a dict of its figures: the row that `history` gets, with `step`,
            `seconds`, `energy` and `residual`. Its attribute `state` has ψ as it is now. It is called on every rank.
            An exception in it ends the run.
        progress: Show a progress bar, if there is a notebook or a terminal to show it in.

    Returns:
        The solution. Check its `status`: it is `interrupted` after a signal or `run.max_seconds`, and `diverged` if
            the network's training failed.

    Raises:
        InputError: The config, or a file that it names, is wrong.
        DgpeError: The grid has found no state, or the run cannot be stored.

    Examples:
        >>> trap = {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8]}
        >>> steps = []
        >>> solution = dgpe.solve({"problem": trap, "run": {"engine": "grid"}}, callback=steps.append)
        >>> solution.status, round(solution.energy.value, 8)
        ('converged', 0.5)
        >>> steps[-1]["step"] == solution.steps
        True
    """
    return _carry_out(partial(Request.read, config, overrides, out), out, None, callback, progress)


def refine(
    source: ConfigLike | Solution,
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    callback: Callback | None = None,
    progress: bool = True,
) -> Solution:
    """Find the ground state on a spectral grid, for d ≤ 4. It is the quickest way for d ≤ 3.

    It works within the calling process. For several ranks, call `solve` with `run.engine = "grid"`.

    Args:
        source: A config, or a solution or run directory whose problem is solved from its state.
        out: The folder in which the run is kept, as for `solve`.
        overrides: As for `solve`. With a solution or a directory, only `refine.*` and `run.*` keys.
        callback: As for `solve`.
        progress: As for `solve`.

    Returns:
        The solution.

    Raises:
        InputError: The config is wrong, or the grid does not fit into the memory.
        DgpeError: No state was found, or the run cannot be stored.

    Examples:
        >>> gas = {"dimension": 1, "beta": 400, "potential": "x^2/2", "domain": [-16, 16]}
        >>> rough = dgpe.refine({"problem": gas, "refine": {"tolerance": 1e-4}})
        >>> fine = dgpe.refine(rough, overrides={"refine.tolerance": 1e-12})
        >>> round(fine.energy.value, 4)
        21.3601
    """
    read = partial(refinement, source, overrides, out, run_code=False)
    with solo():
        return _carry_out(read, out, GridAdapter(short=True), callback, progress, joins_ranks=False)


def modes(
    source: ConfigLike | Solution,
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    callback: Callback | None = None,
    progress: bool = True,
) -> Solution:
    """Find a state's Bogoliubov modes, and whether it is stable, on a grid and for d ≤ 3.

    Args:
        source: A config, whose ground state is found first, or the solution or run directory of a state.
        out: The folder in which the run is kept, as for `solve`.
        overrides: As for `solve`, such as `{"modes.count": 20}`.
        callback: As for `solve`. Once the state is found, `residual` is the error of the frequencies.
        progress: As for `solve`.

    Returns:
        The solution, with `modes`, `zero_modes`, `stability` and `growth_rate`.

    Raises:
        InputError: The config is wrong, the state is not stationary, or the modes do not fit into the memory.
        DgpeError: No state was found, or the run cannot be stored.

    Examples:
        The centre of mass swings at the trap's frequency, whatever the interaction:

        >>> state = dgpe.refine({"problem": {"dimension": 1, "beta": 50, "potential": "x^2/2", "domain": [-10, 10]}})
        >>> spectrum = dgpe.modes(state, overrides={"modes.count": 2})
        >>> spectrum.stability, round(spectrum.modes[0].frequency.value, 5)
        ('stable', 1.0)
    """
    read = partial(modes_request, source, overrides, out, run_code=False)
    return _carry_out(read, out, ModesAdapter(), callback, progress)


def evolve(
    config: ConfigLike,
    out: Folder | None = None,
    *,
    overrides: Overrides = (),
    callback: Callback | None = None,
    progress: bool = True,
) -> Solution:
    """Solve i ∂ψ/∂t = δE/δψ̄ as the config's `evolution` says, on a grid and for d ≤ 3.

    Args:
        config: The problem and its changes. The first state is `evolution.initial`, or that of `run.start_from`,
            which may be a solution, or else the problem's ground state.
        out: The folder in which the run is kept, as for `solve`. Without it, the frames go to a temporary folder
            that lasts as long as the solution.
        overrides: As for `solve`.
        callback: As for `solve`. Steps of the motion have `time` and `density_error`, and those that end at a frame
            have its whole row of `history`. The steps towards the ground state come before them.
        progress: As for `solve`.

    Returns:
        The solution at the end, with its `frames` and their `history`.

    Raises:
        InputError: The config is wrong, a change has no meaning in time, or the frames do not fit on the disk.
        DgpeError: No first state was found, or the run cannot be stored.

    Examples:
        A trap that is moved by 1 swings the cloud to 2 in half a period:

        >>> gas = {"dimension": 1, "beta": 10, "potential": "x^2/2", "domain": [-10, 10]}
        >>> moved = {"duration": np.pi, "frames": 2, "changes": {"potential": "(x - 1)^2/2"}}
        >>> motion = dgpe.evolve({"problem": gas, "evolution": moved})
        >>> motion.history["center_x"][1:].round(4)
        array([1., 2.])
    """
    return _carry_out(partial(evolution_request, config, overrides, out), out, EvolutionAdapter(), callback, progress)


def _carry_out(
    read: Callable[[], Request],
    out: Folder | None,
    adapter: EngineAdapter | None,
    callback: Callback | None,
    is_shown: bool,
    joins_ranks: bool = True,
) -> Solution:
    with in_callers_process(for_rows(callback), is_shown, is_kept=out is not None) as (stop, progress):
        request = agreed_request(read, out or "") if joins_ranks else read()
        scratch = Scratch()
        path = on_leader(lambda: scratch.path) if out is None else out
        result = run(request, path, stop, progress, adapter=adapter, is_temporary=out is None)
        frames = adapter.frames.stored() if isinstance(adapter, EvolutionAdapter) else None
        has_no_state = result.method == GridAdapter.name or (frames is not None and len(frames) == 0)
        if result.status == "diverged" and has_no_state:
            raise DgpeError(f"No state was found: {result.reason}.")
        for warning in result.warnings:
            progress.warn(warning)
        if result.status == "diverged":
            progress.warn(f"The run diverged: {result.reason}.")
        stored = on_leader(lambda: StoredRun.read(RunDirectory(path), progress.warn))
        return on_all(lambda: Solution._of(stored, progress.warn, frames, request.config))

"""Opening what a run has stored: its result, and its last state as a function of position."""

import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dgpe.config.schema import Config, ProblemSettings
from dgpe.engine import StateArrays
from dgpe.errors import InputError
from dgpe.grid.ensemble import progress as ensembles
from dgpe.grid.evolution import progress as evolution
from dgpe.grid.ground_state.stored import GridState
from dgpe.grid.records import codec
from dgpe.parallel.blocks import StoredBlocks, rows_of
from dgpe.reading.build import term_inputs
from dgpe.store.checkpoints import Checkpoint
from dgpe.store.directory import RunDirectory, write_atomically, write_record, writing
from dgpe.store.history import read_history
from dgpe.store.manifest import NETWORK_KIND, Manifest, first_format, open_box, read_manifest, stored_domain
from dgpe.store.result import Result
from dgpe.store.states import has_state, read_state, write_compact
from dgpe.store.stored_frames import StoredFrames
from dgpe.units.user import Units

if TYPE_CHECKING:
    from dgpe.network.stored import Network


class StoredRun(NamedTuple):
    """The contents of a run directory, as plain data that one rank can send to the others."""

    manifest: Manifest
    checkpoint: Checkpoint
    result: Result  # a stand-in with the status `interrupted`, if none is stored for the checkpoint's step
    history: dict[str, np.ndarray]
    inputs: dict[str, bytes]  # the files of the potentials and the overlaps, by their names

    @classmethod
    def read(cls, directory: RunDirectory, warn: Callable[[str], None]) -> "StoredRun":
        """Read the newest sound state. No code from the directory is run."""
        read_manifest(directory)  # which says best what is wrong with a folder that is no run
        if not has_state(directory):
            raise InputError(f"{directory.path} has no state: no checkpoint yet, or its solve found none.")
        checkpoint = read_state(directory, warn)
        result = Result.read(directory.result) if directory.result.exists() else None
        if checkpoint.step < 0:  # format 1 stored a finished grid without its step
            checkpoint = checkpoint._replace(step=result.steps if result else 0)
        if result is None or (result.steps != checkpoint.step and result.status != "diverged"):
            result = Result("interrupted", "no result is stored for this step", checkpoint.step, 0.0)
        return cls.around(directory, result)._replace(checkpoint=checkpoint)

    @classmethod
    def around(cls, directory: RunDirectory, result: Result) -> "StoredRun":
        """Read all that goes with a result, but for its state."""
        manifest = read_manifest(directory)
        users = json.dumps([manifest["settings"]["problem"].get("potential"), manifest["settings"].get("observables")])
        named = [file for file in directory.inputs.glob("*") if json.dumps(f"inputs/{file.name}")[:-1] in users]
        inputs = {file.name: file.read_bytes() for file in named if file.is_file()}
        history = read_history(directory.history)
        if result.has_values:  # a successor may have added rows, and no state yet
            history = {name: column[history["step"] <= result.steps] for name, column in history.items()}
        return cls(manifest, Checkpoint(result.steps, 0.0, {}), result, history, inputs)

    def write(self, directory: RunDirectory) -> None:
        """Make a directory from which another run can take the problem and the state."""
        with writing(directory.path):
            directory.inputs.mkdir(parents=True, exist_ok=True)
        for name, content in self.inputs.items():
            write_atomically(directory.inputs / name, content)
        write_record(directory.manifest, {**self.manifest, "began": first_format(self.manifest)})
        self.result.write(directory.result)
        arrays = self.checkpoint.arrays.items()
        whole: StateArrays = {
            name: rows_of(array) if isinstance(array, StoredBlocks) else array for name, array in arrays
        }
        write_compact(directory, self.checkpoint._replace(arrays=whole))

    def state(self, warn: Callable[[str], None]) -> "GridState | Network":
        """Rebuild the wavefunction, on whichever engine made it."""
        if self.manifest["kind"] == NETWORK_KIND:
            return self.network(warn)
        arrays = self.checkpoint.arrays
        if ensembles.PLAN in arrays:
            return ensembles.read_shot(arrays)[1]
        if evolution.PLAN in arrays:
            progress = codec.decode(evolution.MotionProgress, arrays[evolution.PLAN])
            psi = rows_of(arrays[evolution.STATE])  # type: ignore[arg-type]
            if comoving := progress.comoving:
                envelope = psi / float(comoving.volume) ** 0.5
                return GridState.from_values(comoving.in_laboratory(progress.basis), envelope, progress.phases)
            return GridState.from_values(progress.basis, psi, inside=open_box(self.manifest))
        winding = self.manifest["settings"]["problem"].get("winding")
        return GridState.from_arrays(arrays, stored_domain(self.manifest), winding)

    def _units(self) -> Units:
        return term_inputs(ProblemSettings(**self.manifest["settings"]["problem"])).units

    def length_in_micrometres(self) -> float | None:
        """Return the solver's unit of length, if it has one. A paused run has no result that gives it."""
        if self.result.laboratory or not self.manifest["identity"].get("units"):
            return self.result.laboratory.get("length_unit_um")
        laboratory = self._units().laboratory
        return 1e6 * laboratory.length if laboratory else None

    def time_and_error(self) -> tuple[float, float]:
        """Return the state's time in the user's unit, and its relative error.

        At rest, that is the largest of the results which feel it in first order.
        """
        if evolution.PLAN in self.checkpoint.arrays:
            progress = codec.decode(evolution.MotionProgress, self.checkpoint.arrays[evolution.PLAN])
            return progress.time / self._units().time, progress.error
        if ensembles.PLAN in self.checkpoint.arrays:
            return ensembles.read_shot(self.checkpoint.arrays)[0].shot_time, math.nan
        report = self.result.report
        named = (report.estimates[name] for name in ("peak_density", "mean_square_radius") if name in report.estimates)
        shares = [error / value for value, error in (*named, *report.rms_size) if value > 0 and math.isfinite(error)]
        return 0.0, max(shares, default=math.nan)

    @property
    def trajectories(self) -> int | None:
        """The number that an ensemble has finished."""
        arrays = self.checkpoint.arrays
        return codec.document(arrays[ensembles.PLAN])["done"] if ensembles.PLAN in arrays else None

    def history_of(self, frames: StoredFrames, warn: Callable[[str], None]) -> dict[str, np.ndarray]:
        """Return the history with a row for each frame of a motion. Of a row that is lost, only the time is known."""
        arrays = self.checkpoint.arrays
        if not (plan := arrays.keys() & {evolution.PLAN, ensembles.PLAN}):
            return self.history
        count = min(len(frames), codec.document(arrays[plan.pop()])["frames"])
        times = self.history.get("time", np.zeros(0))
        if len(times) >= count and np.allclose(times, np.linspace(0, times.max(initial=0), len(times)), atol=0):
            return self.history
        if self.trajectories != 0:
            warn("Rows of history.csv are lost, so the history has NaN in their place. The frames are not affected.")
        all_times = np.array([frames.time_of(frame) for frame in range(count)])
        rows = {time: row for row, time in enumerate(times)}
        places = [rows.get(time, -1) for time in all_times]
        columns = self.history if len(times) else {}
        return {name: np.append(column, np.nan)[places] for name, column in columns.items()} | {"time": all_times}

    def network(self, warn: Callable[[str], None]) -> "Network":
        """Rebuild the wavefunction of a network run, with the norm that its evaluation measured."""
        from dgpe.network.settings import Settings
        from dgpe.network.stored import Network

        log_norm = self.result.report.diagnostics.get("log_norm", math.nan)
        if np.isnan(log_norm).any():
            step = self.checkpoint.step
            warn(f"Step {step} is not evaluated, so ψ is only roughly normalised. Resume or evaluate the run.")
        settings = Settings.of(Config(**self.manifest["settings"]))
        return Network.from_arrays(settings, stored_domain(self.manifest), self.checkpoint.arrays, log_norm)

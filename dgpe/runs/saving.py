"""When and in which form a run stores its state. All ranks make each call together."""

from dgpe.config.schema import Config
from dgpe.engine import StateArrays
from dgpe.parallel.blocks import Blocks, joined
from dgpe.parallel.process import forking
from dgpe.parallel.ranks import is_leader, on_leader, process_count
from dgpe.runs.adapters.base import EngineAdapter
from dgpe.store import history
from dgpe.store.checkpoints import Checkpoint, CheckpointWriter, rehearse
from dgpe.store.directory import RunDirectory
from dgpe.store.states import write_compact


class Saver:
    """Keeps checkpoints in the run directory, from which the same command resumes."""

    def __init__(self, directory: RunDirectory, adapter: EngineAdapter, config: Config, resumed_step: int) -> None:
        self.directory = directory
        self.keeps_failures = adapter.keeps_failures
        self._limits = config.run
        self._has_slabs = adapter.saves_slabs(config)
        self._resumed_step = resumed_step
        self._stores_compactly = adapter.stores_compactly
        self._writer: CheckpointWriter | None = None
        self.saves_at_ends = adapter.always_uses_jax or process_count() > 1

    def check_storage(self) -> None:
        """Learn now whether every rank can save: a grid's search writes its first slabs only when it has ended."""
        if self._has_slabs and process_count() > 1:
            rehearse(self.directory.path)

    def is_due(self, step: int) -> bool:
        """Tell whether this step is one at which checkpoints are written."""
        return step % self._limits.checkpoint_every == 0

    def steps_until_due(self, step: int) -> int:
        """Count the steps from this one to the next of those."""
        return self._limits.checkpoint_every - step % self._limits.checkpoint_every

    def is_overdue(self, seconds_since_saving: float) -> bool:
        """Tell whether the last checkpoint is too old."""
        return seconds_since_saving > self._limits.checkpoint_seconds

    def save(self, state: Checkpoint, is_last: bool) -> None:
        """Store a state. The last one of a grid that is not sharded goes into one file.

        So does any in a forked process, in which Orbax cannot work.
        """
        is_sharded = any(isinstance(array, Blocks) for array in state.arrays.values())
        has_orbax = forking.is_usable(forking.JAX) and forking.is_usable(forking.TENSORSTORE)
        is_compact = ((is_last and self._stores_compactly) or not has_orbax) and not is_sharded
        if is_leader():
            self.directory.check_lock()
            history.make_durable(self.directory.history)
            if is_compact:
                write_compact(self.directory, state)
        if (self.saves_at_ends and has_orbax) or not is_compact:
            if self._writer is None:
                keep = self._limits.keep_checkpoints
                self._writer = CheckpointWriter(self.directory.checkpoints, keep, self._resumed_step)
            self._writer.save(state)

    def close(self) -> None:
        """Finish the save in the background."""
        if self._writer:
            self._writer.close()


class TemporarySaver(Saver):
    """Serves a solve without an output folder, whose directory only rank 0 sees, and which nobody can resume.

    It stores the state at which the run ends, whole, and nothing before.
    """

    def __init__(self, directory: RunDirectory, adapter: EngineAdapter, config: Config, resumed_step: int) -> None:
        super().__init__(directory, adapter, config, resumed_step)
        self.saves_at_ends = False
        self.keeps_failures = True

    def check_storage(self) -> None:
        pass

    def is_due(self, step: int) -> bool:
        return False

    def is_overdue(self, seconds_since_saving: float) -> bool:
        return False

    def save(self, state: Checkpoint, is_last: bool) -> None:
        arrays: StateArrays = {
            name: joined(array) if isinstance(array, Blocks) else array for name, array in state.arrays.items()
        }
        on_leader(lambda: write_compact(self.directory, state._replace(arrays=arrays)))

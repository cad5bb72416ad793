"""The life of a run on either engine: its steps, its measurement, and the checkpoints between them."""

from contextlib import suppress
from typing import Any, NamedTuple

from dgpe.engine import Ending, Engine
from dgpe.model.report import Report
from dgpe.parallel.blocks import Blocks
from dgpe.parallel.ranks import is_leader, on_leader
from dgpe.parallel.watch import Pause, Watch
from dgpe.progress import Progress
from dgpe.store import history
from dgpe.store.directory import Damaged, RunDirectory, read_record, write_record
from dgpe.store.states import Checkpoint, write_compact


class Saving(NamedTuple):
    every: int
    seconds: float
    keep: int
    at_ends: bool  # also before the first step and after the last
    compact: bool  # a finished state that the host holds whole also goes into one file


class Run:
    """All ranks go through the same calls; only the leader touches the directory, but for its own blocks."""

    def __init__(
        self,
        engine: Engine,
        directory: RunDirectory,
        saving: Saving,
        start: Checkpoint,
        watch: Watch,
        progress: Progress,
    ) -> None:
        self.engine, self.directory, self.saving, self.watch, self.progress = engine, directory, saving, watch, progress
        self._resumed_step, self._earlier_seconds, self._saved_at = start.step, start.seconds, watch.request.elapsed
        self._columns = ("step", "seconds", *engine.columns)
        self._writer: Any = None

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + self.watch.request.elapsed

    def carry_out(self, profile: bool) -> tuple[Ending, Report]:
        report = Report()
        on_leader(lambda: history.rewind(self.directory.history, self._columns, self._resumed_step))
        try:
            self.engine.prepare(self.watch)
            ending = self._steps()
            if ending.status != "diverged":
                self._save(last=True)
                report = self._measure()
                if profile:
                    self.engine.profile(self.directory.path / "profile")
        except Pause as pause:
            ending = Ending("interrupted", f"{pause}. Run the same command to resume")
            self._save()
        finally:
            if self._writer:
                with self.progress.timed("checkpoints"):
                    self._writer.close()
        return ending, report

    def _steps(self) -> Ending:
        engine, saving = self.engine, self.saving
        if engine.step == 0 and saving.at_ends:
            self._save()
        while not (ending := engine.ending()):
            with self.progress.timed("training"):
                values = engine.advance()
            row = dict(zip(self._columns, (engine.step, round(self.seconds, 3), *values), strict=True))
            if is_leader():
                history.append(self.directory.history, row)
            self.progress.step(row, engine.describe(row))
            overdue = self.watch.check(self.watch.request.elapsed - self._saved_at > saving.seconds).any()
            if overdue or engine.step % saving.every == 0:
                self._save()
        return ending

    def _save(self, last: bool = False) -> None:
        with self.progress.timed("checkpoints"):
            state = Checkpoint(self.engine.step, self.seconds, self.engine.arrays())
            compact = last and self.saving.compact and not any(isinstance(a, Blocks) for a in state.arrays.values())
            if is_leader():
                self.directory.check_lock()
                history.make_durable(self.directory.history)
                if compact:
                    write_compact(self.directory, state)
            if self.saving.at_ends or not compact:
                if self._writer is None:
                    from dgpe.store.checkpoints import CheckpointWriter

                    self._writer = CheckpointWriter(self.directory.checkpoints, self.saving.keep, self._resumed_step)
                self._writer.save(state)
        self._saved_at = self.watch.request.elapsed

    def _measure(self) -> Report:
        path = self.directory.partial_evaluation

        def read() -> dict[str, Any]:
            with suppress(Damaged):
                return {key: value for key, value in read_record(path).items() if key != "format"}
            return {}

        partial = on_leader(read)
        with self.progress.timed("evaluation"):
            try:
                return self.engine.measure(self.watch, partial)
            except Pause:
                on_leader(lambda: write_record(path, partial))
                raise

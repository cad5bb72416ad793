"""The loop of a run on either engine: its steps, its measurement, and the checkpoints between them."""

from contextlib import suppress

from dgpe.engine import Engine, PartialEvaluation
from dgpe.model.results.report import Ending, Report
from dgpe.parallel.process.watch import Pause, Watch
from dgpe.parallel.ranks import is_leader, on_leader
from dgpe.progress import Progress
from dgpe.runs.saving import Saver
from dgpe.store import history
from dgpe.store.checkpoints import Checkpoint
from dgpe.store.directory import Damaged, read_record, write_record


class RunLoop:
    """Drives an engine to its end, or to a pause. All ranks go through the same calls."""

    def __init__(self, engine: Engine, saver: Saver, start: Checkpoint, watch: Watch, progress: Progress) -> None:
        self.engine = engine
        self.saver = saver
        self.directory = saver.directory
        self.watch = watch
        self.progress = progress
        self._resumed_step = start.step
        self._earlier_seconds = start.seconds
        self._saved_at = watch.request.elapsed
        self._columns = ("step", "seconds", *engine.columns)

    @property
    def seconds(self) -> float:
        """The time that this job and those before it have spent on the run."""
        return self._earlier_seconds + self.watch.request.elapsed

    def carry_out(self, profile: bool) -> tuple[Ending, Report]:
        """Step until the engine ends, and measure its state. A run that pauses or diverges has an empty report."""
        report = Report()
        on_leader(lambda: history.rewind(self.directory.history, self._columns, self._resumed_step))
        try:
            with self.progress.timed("checkpoints"):
                self.saver.check_storage()
            self.engine.prepare(self.watch)
            ending = self._take_steps()
            if ending.status != "diverged" or self.saver.keeps_failures:
                self._save(is_last=True)
            if ending.status != "diverged":
                report = self._measure()
                if profile:
                    self.engine.profile(self.directory.path / "profile")
        except Pause as pause:
            ending = Ending("interrupted", f"{pause}. Run the same command to resume")
            self._save()
        finally:
            with self.progress.timed("checkpoints"):
                self.saver.close()
        return ending, report

    def _take_steps(self) -> Ending:
        engine = self.engine
        if engine.step == 0 and self.saver.saves_at_ends:
            self._save()
        engine.review()
        while not (ending := engine.ending()):
            with self.progress.timed("training"):
                new_values = engine.advance(self.saver.steps_until_due(engine.step))
            seconds = round(self.seconds, 3)
            numbered = enumerate(new_values, engine.step + 1 - len(new_values))
            rows = [dict(zip(self._columns, (step, seconds, *values), strict=True)) for step, values in numbered]
            if is_leader():
                history.append(self.directory.history, rows)
            for row in rows:
                self.progress.step(row, engine.describe(row))
            is_overdue = self.watch.check(self.saver.is_overdue(self.watch.request.elapsed - self._saved_at)).any()
            if is_overdue or self.saver.is_due(engine.step):
                self._save()
            engine.review()
        return ending

    def _save(self, is_last: bool = False) -> None:
        with self.progress.timed("checkpoints"):
            self.saver.save(Checkpoint(self.engine.step, self.seconds, self.engine.arrays()), is_last)
        self._saved_at = self.watch.request.elapsed

    def _read_partial_evaluation(self) -> PartialEvaluation:
        with suppress(Damaged):
            record = read_record(self.directory.partial_evaluation)
            return {key: value for key, value in record.items() if key != "format"}
        return {}

    def _measure(self) -> Report:
        """A pause keeps the finished part of the measurement."""
        partial = on_leader(self._read_partial_evaluation)
        with self.progress.timed("evaluation"):
            try:
                return self.engine.measure(self.watch, partial)
            except Pause:
                on_leader(lambda: write_record(self.directory.partial_evaluation, partial))
                raise

"""A search's use of further cores, on which scouts make its later starts ahead of time.

The search itself goes through its starts in order, and takes over each from wherever a scout has got. It never waits
for one. And it takes only steps that it would have made itself, so its history and its result are the same to the last
bit on any number of cores. If a scout fails, the search is merely slower.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass

from dgpe.grid.basis import Basis
from dgpe.grid.scout import Errand, ScoutReport
from dgpe.grid.settings import GridSettings
from dgpe.grid.signature import Signature
from dgpe.model.problem import Problem
from dgpe.parallel.threads import leave_cores

_COMMAND = ("-P", "-c", "from dgpe.grid.scout import serve; serve()")
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


@dataclass
class _Scouted:
    """What has been reported of one start."""

    is_taken: bool = False  # by a scout that is at work on it
    latest: ScoutReport | None = None
    unconditional: ScoutReport | None = None  # the latest that rests on no answer

    def is_finished(self, sightings: list[Signature]) -> bool:
        """Tell whether further steps are of no use, if the search will have seen these."""
        latest = self.latest
        if latest is None:
            return False
        return bool(latest.saved.state.outcome) or not all(answer.holds(sightings) for answer in latest.answers)


class Scouts:
    """Some processes, each with a thread here that hands it errands."""

    def __init__(self, problem: Problem, settings: GridSettings, count: int) -> None:
        import cloudpickle

        self._briefing = cloudpickle.dumps((problem, settings._replace(read_guess=None, read_given_state=None)))
        self._changed = threading.Condition()
        self._scouted: dict[Errand, _Scouted] = {}
        self._sightings: list[Signature] = []
        self._is_closed = False
        self._processes: list[subprocess.Popen[bytes]] = []
        self._threads: list[threading.Thread] = []
        folders = os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))  # imports ignore all others
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": folders, "JAX_PLATFORMS": "cpu"}
        with suppress(OSError):
            for _ in range(count):
                self._launch(environment)

    def _launch(self, environment: dict[str, str]) -> None:
        process = subprocess.Popen(
            [sys.executable, *_COMMAND],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            process_group=0,  # the terminal's signals are for the search
        )
        self._processes.append(process)
        self._threads.append(threading.Thread(target=self._direct, args=(process,), daemon=True))
        self._threads[-1].start()

    def plan(self, starts: range, basis: Basis, sightings: list[Signature]) -> None:
        """Say which starts may yet be wanted, on which grid, and which minima the search has seen so far."""
        with self._changed:
            errands = (Errand(start, basis) for start in starts)
            self._scouted = {errand: self._scouted.get(errand) or _Scouted() for errand in errands}
            self._sightings = sightings
            leave_cores(sum(scouted.is_taken for scouted in self._scouted.values()))
            self._changed.notify_all()

    def hand_over(self, errand: Errand, sightings: list[Signature], most_steps: int) -> ScoutReport | None:
        """Return the furthest report of a start that holds for a search which has seen these minima."""
        with self._changed:
            scouted = self._scouted.pop(errand, _Scouted())
        for report in (scouted.latest, scouted.unconditional):
            if report and len(report.rows) <= most_steps and all(answer.holds(sightings) for answer in report.answers):
                return report
        return None

    def close(self) -> None:
        """End the processes."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        for process in self._processes:
            process.kill()
        for process, thread in zip(self._processes, self._threads):
            thread.join()
            with suppress(OSError), process:
                pass
        leave_cores(0)

    def _expected_sightings(self, errand: Errand) -> list[Signature]:
        """Guess what the search will have seen when it comes to a start."""
        earlier = (scouted.latest for other, scouted in self._scouted.items() if other.start < errand.start)
        states = (report.saved.state for report in earlier if report and not any(a.is_known for a in report.answers))
        return [*self._sightings, *(state.sighting for state in states if state.sighting)]

    def _next_errand(self, present: Errand | None) -> Errand | None:
        """Keep to the present one if that is of use, or else wait for another. None means that all is over."""
        while not self._is_closed:
            scouted = self._scouted.get(present) if present else None
            if present and scouted and scouted.is_taken:
                if not scouted.is_finished(self._expected_sightings(present)):
                    return present
                scouted.is_taken = False
            for errand, scouted in self._scouted.items():
                if not scouted.is_taken and scouted.latest is None:
                    scouted.is_taken = True
                    return errand
            present = None
            self._changed.wait()
        return None

    def _direct(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin is not None and process.stdout is not None
        errand = None
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            process.stdin.write(self._briefing)
            process.stdin.flush()
            while True:
                with self._changed:
                    errand = self._next_errand(errand)
                    if errand is None:
                        return
                    order = pickle.dumps((errand, self._expected_sightings(errand)))
                process.stdin.write(order)
                process.stdin.flush()
                self._note(errand, pickle.load(process.stdout))

    def _note(self, errand: Errand, report: ScoutReport) -> None:
        with self._changed:
            if scouted := self._scouted.get(errand):
                scouted.latest = report
                if not report.answers:
                    scouted.unconditional = report

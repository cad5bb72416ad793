"""Ranks on CPUs divide the compilation: the first that is free compiles a program, and hands it to the others.

It travels through the store of JAX's coordinator, which unlike a collective may be used from any thread.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress

import jax
from jax.stages import Compiled

from dgpe.parallel.devices import programs
from dgpe.parallel.ranks import coordinator

_POLLING_SECONDS = 0.02
_NOT_YET = "NOT_FOUND"  # in the coordinator's answer for a key that nobody has set
_NUMBERS = itertools.count()


def can_share(devices: Sequence[jax.Device]) -> bool:
    """Tell whether ranks can hand over programs for these devices. GPUs must tune theirs together."""
    return devices[0].platform == "cpu" and hasattr(coordinator(), "key_value_try_get_bytes")


class SharedCompilation:
    """One program, which all ranks ask for in the same order. Only ranks with like processors share it."""

    def __init__(self, make: Callable[[], Compiled], name: str, devices: Sequence[jax.Device], pool: Executor) -> None:
        """`make` compiles the program and stores it under its `name`."""
        self.future: Future[Compiled] = Future()
        self._make = make
        self._name = name
        self._devices = devices
        self._pool = pool
        self._store = coordinator()
        self._key = f"dgpe-program-{next(_NUMBERS)}-{programs.installation_digest()}"
        self._enqueue(self._claim)

    def _enqueue(self, task: Callable[[], None]) -> None:
        def pass_on_failure(done: "Future[None]") -> None:
            if error := done.exception():
                self.future.set_exception(error)

        self._pool.submit(task).add_done_callback(pass_on_failure)

    def _claim(self) -> None:
        try:
            self._store.key_value_set(f"{self._key}-claim", "taken")
        except jax.errors.JaxRuntimeError:
            self._enqueue(self._fetch)
            return
        content = b""  # which tells the others to compile it themselves
        try:
            program = self._make()
            content = programs.serialised(program) or b""
        finally:
            with suppress(jax.errors.JaxRuntimeError):  # the job is ending
                self._store.key_value_set_bytes(self._key, content)
        self.future.set_result(program)

    def _fetch(self) -> None:
        """Until the program is there, go to the back of the queue, so that this rank can compile others meanwhile."""
        try:
            content = self._store.key_value_try_get_bytes(self._key)
        except jax.errors.JaxRuntimeError as error:
            if _NOT_YET not in str(error):
                raise
            time.sleep(_POLLING_SECONDS)
            self._enqueue(self._fetch)
            return
        if program := programs.deserialised(content, self._devices):
            programs.store(self._name, content)
        self.future.set_result(program or self._make())

"""The ranks' first meeting, over plain TCP and before JAX starts, and the lines that then stay open between them.

JAX's own start-up aborts without a message that helps, and its collectives wait for ever on a rank that is gone.
"""

import json
import os
import selectors
import socket
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from dgpe.errors import DgpeError
from dgpe.parallel.launch.launcher import LOOPBACK

# What the ranks send each other, as JSON.
Message = Sequence["Message"] | str | int | None

_ADVICE = (
    "If that name resolves to a network that the nodes do not share, set JAX_COORDINATOR_ADDRESS to an address of "
    "rank 0's node that all can reach. If the port is closed, set DGPE_PORT. For a slow start, DGPE_CONNECT_SECONDS."
)
# The kernel probes an idle line after this many seconds, at this interval and this often, before it gives up.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 6}


def patience() -> float:
    """Return the seconds for which the ranks wait for each other."""
    with suppress(ValueError):
        return float(os.environ.get("DGPE_CONNECT_SECONDS", ""))
    return 90.0


def unreachable(host: str, port: int, cause: str) -> DgpeError:
    """Return the error for ranks that could not meet, with what to try."""
    return DgpeError(f"The ranks could not meet at {host}:{port} within {patience():g} s: {cause}. {_ADVICE}")


def listen(host: str, port: int) -> socket.socket:
    """Open rank 0's port, or any free one for 0.

    JAX's coordinator would share a busy port silently, and abort its owner.
    """
    both = host != LOOPBACK and socket.has_dualstack_ipv6()
    try:
        address = (host if host == LOOPBACK else "", port)
        family = socket.AF_INET6 if both else socket.AF_INET
        return socket.create_server(address, family=family, backlog=4096, dualstack_ipv6=both)
    except OSError:
        raise DgpeError(f"Port {port} on {host} is in use. Set DGPE_PORT to a free one.") from None


def _send(line: socket.socket, message: Message) -> None:
    line.sendall(json.dumps(message).encode() + b"\n")


def _receive(line: socket.socket, seconds: float) -> Any:
    line.settimeout(max(seconds, 0.01))
    with line.makefile("rb") as file:
        return json.loads(file.readline(2**26))


class Meeting:
    """The ranks' exchange of facts about themselves, which takes place as this is made.

    `facts` then has an entry for each rank, and `address` is this one's on the network over which they met.
    """

    def __init__(
        self, server: socket.socket | None, host: str, port: int, job: Message, rank: int, size: int, own_facts: Message
    ) -> None:
        self._lines: dict[int, socket.socket] = {}
        self._rank = rank
        self._parting = False
        self._deadline = time.monotonic() + patience()
        self.facts = (
            self._host(server, job, size, own_facts) if server else self._visit(host, port, [job, rank, own_facts])
        )
        if missing := [str(rank) for rank, facts in enumerate(self.facts) if facts is None]:
            raise unreachable(host, port, f"rank(s) {', '.join(missing[:12])} did not come")
        addresses = [line.getsockname()[0].removeprefix("::ffff:") for line in self._lines.values()]
        self.address = min(addresses, key=lambda address: address.startswith("127."))

    @property
    def _left(self) -> float:
        return self._deadline - time.monotonic()

    def _host(self, server: socket.socket, job: Message, size: int, own_facts: Message) -> list[Any]:
        facts = [own_facts] + [None] * (size - 1)
        with server:
            while None in facts and self._left > 0:
                server.settimeout(max(self._left, 0.01))
                with suppress(OSError, ValueError, TypeError):  # whatever else knocks at the port is turned away
                    line = server.accept()[0]
                    their_job, rank, theirs = _receive(line, 5)
                    if their_job == job and rank in range(1, size):
                        self._lines[rank] = line
                        facts[rank] = theirs
        for line in self._lines.values():
            with suppress(OSError):
                _send(line, facts)
        return facts

    def _visit(self, host: str, port: int, greeting: Message) -> list[Any]:
        cause = "no answer"
        while self._left > 0:
            try:
                line = self._lines[0] = socket.create_connection((host, port), min(max(self._left, 0.01), 10))
                _send(line, greeting)
                return _receive(line, self._left + 5)
            except (OSError, ValueError) as error:
                cause = f"rank {self._rank} got '{getattr(error, 'strerror', None) or 'no answer'}'"
                time.sleep(0.1)
        raise unreachable(host, port, cause)

    def keep_watch(self) -> None:
        """End this process when another rank dies, or cannot be reached."""
        selector = selectors.DefaultSelector()
        for rank, line in self._lines.items():
            line.settimeout(None)
            line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name in _KEEP_ALIVE.keys() & vars(socket).keys():
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEP_ALIVE[name])
            selector.register(line, selectors.EVENT_READ, rank)
        threading.Thread(target=self._watch, args=(selector,), daemon=True).start()

    def _watch(self, selector: selectors.BaseSelector) -> None:
        while selector.get_map():
            for key, _ in selector.select():
                farewell = b""
                with suppress(OSError):
                    farewell = self._lines[key.data].recv(1)
                selector.unregister(key.fileobj)
                if not farewell and not self._parting:
                    abandon(
                        f"rank {key.data} has died or cannot be reached. The same command resumes the run.", self._rank
                    )

    def part(self) -> None:
        """Tell the others that this rank ends in order."""
        self._parting = True
        for line in self._lines.values():
            with suppress(OSError):
                line.sendall(b".")


def abandon(reason: str, rank: int) -> NoReturn:
    """End this process with an error. Any thread may call this, while the main one is stuck in a collective."""
    print(f"error on rank {rank}: {reason}", file=sys.stderr, flush=True)
    os._exit(1)

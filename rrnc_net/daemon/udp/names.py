"""Keeps a host name's addresses up to date, without ever blocking the loop."""

import asyncio
import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Iterable

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.udp.hosts import Host, from_sockaddr, literal

START_SECONDS = 1.0  # how long a starting daemon waits for its first answers
HURRIED_SECONDS = 0.5  # the least time between two lookups of one name
UNRESOLVED_SECONDS = 5.0  # the wait after a failure doubles up to this
SETTLED_SECONDS = 30.0
# A node that only receives sees no sign of its own name's move: what is sent to it just stops.
OWN_SETTLED_SECONDS = 2.0

_LOOPBACK = (ipaddress.ip_address("127.0.0.1"), ipaddress.ip_address("::1"))


class Name:
    """A host as the network file spells it. Literals and `localhost` are never looked up."""

    def __init__(self, text: str, *, own: bool = False) -> None:
        self.text = text
        self._own = own
        self.hosts: tuple[Host, ...] = ()  # IPv4 first; kept through a resolver's outage
        if host := literal(text):
            self.hosts = (host,)
        elif text.lower().removesuffix(".") == "localhost":
            self.hosts = _LOOPBACK
        self.fixed = bool(self.hosts)
        self.stale = False  # the latest lookup failed
        self.on_change: Callable[[], None] = lambda: None
        self._loop = asyncio.get_running_loop()
        self._answered = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None  # None during a lookup
        self._due = self._answered_at = 0.0
        self._retry_seconds = HURRIED_SECONDS
        self._closed = False
        self._limiter = LogLimiter(60)

    async def start(self, timeout: float) -> None:
        if not self.fixed:
            self._look_up()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._answered.wait(), timeout)

    def hurry(self) -> None:
        """Something suggests that the name has moved. Cheap enough to call for every datagram."""
        if self._timer and self._due > self._answered_at + HURRIED_SECONDS:
            self._timer.cancel()
            self._schedule(HURRIED_SECONDS)

    def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _schedule(self, seconds: float) -> None:
        self._due = self._answered_at + seconds
        self._timer = self._loop.call_later(max(0, self._due - self._loop.time()), self._look_up)

    def _look_up(self) -> None:
        self._timer = None
        # Not the loop's executor: exit would wait for a hung resolver.
        try:
            threading.Thread(target=self._ask_resolver, name="rrnc-resolver", daemon=True).start()
        except RuntimeError as error:  # out of threads
            self._take_answer((), str(error))

    def _ask_resolver(self) -> None:
        hosts: list[Host] = []
        problem = "no address"
        try:
            answers = socket.getaddrinfo(self.text, None, type=socket.SOCK_DGRAM)
            found = {from_sockaddr(answer[4]) for answer in answers}
            # Sorted, so that round-robin answers do not look like a move.
            hosts = sorted(found, key=lambda host: (host.version, str(host)))
        except (OSError, ValueError) as error:  # ValueError: not valid IDNA
            problem = str(error)
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            self._loop.call_soon_threadsafe(
                self._take_answer, tuple(hosts[: limits.ADDRESSES_PER_NAME]), problem
            )

    def _take_answer(self, hosts: tuple[Host, ...], problem: str) -> None:
        if self._closed:
            return
        self._answered_at = self._loop.time()
        before = self.hosts, self.stale
        if hosts:
            self._retry_seconds = HURRIED_SECONDS
            self._schedule(OWN_SETTLED_SECONDS if self._own else SETTLED_SECONDS)
            if hosts != self.hosts and self._answered.is_set() and self._limiter.allow("moved"):
                log.info("name has a new address", name=self.text, addresses=list(map(str, hosts)))
        else:
            self._schedule(self._retry_seconds)
            self._retry_seconds = min(2 * self._retry_seconds, UNRESOLVED_SECONDS)
            if not self.stale and self._limiter.allow("failed"):
                log.warning("name does not resolve; still trying", name=self.text, error=problem)
        self.hosts, self.stale = hosts or self.hosts, not hosts
        self._answered.set()
        if (self.hosts, self.stale) != before:
            self.on_change()


async def start_all(names: Iterable[Name]) -> None:
    await asyncio.gather(*(name.start(START_SECONDS) for name in names if not name.fixed))

"""Runs one state machine on the event loop: sockets in, `poll`, sockets out, and one timer."""

import asyncio
from collections.abc import Callable
from typing import Any

from rrnc_net.daemon.clock import Clock
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.transports.addressed import AddressedTransport
from rrnc_net.daemon.transports.base import Build, Hooks, Transport
from rrnc_net.daemon.transports.guarded import GuardedTransport
from rrnc_net.network.model import Network
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER, Machine

_TICK = 0.001  # uvloop turns a shorter timer into a busy loop


class Driver:
    """`on_poll` gets the events of each poll, even when there are none."""

    machine: Machine

    def __init__(self, network: Network, name: str, on_poll: Callable[[list[Event]], None]) -> None:
        self._network, self._name, self._on_poll = network, name, on_poll
        self._loop = asyncio.get_running_loop()
        self.clock = Clock()
        self._transport: Transport | None = None
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = NEVER
        self._stopped: asyncio.Future[BaseException] = self._loop.create_future()

    async def open(self, build: Build, host: HostSettings) -> None:
        """Listen, and make the machine."""

        def build_and_keep(window_bytes: int) -> tuple[Links, Machine]:
            links, self.machine = build(window_bytes)
            return links, self.machine

        network, name = self._network, self._name
        hooks = Hooks(self.clock, self._deliver, self._deliver_side, self._count_drop, self.poll)
        transport: Transport = (
            AddressedTransport(network, name, host.bind, hooks)
            if network.version == 1
            else GuardedTransport(network, name, host, hooks)
        )
        try:
            await transport.open(build_and_keep)
        except BaseException:
            transport.close()
            raise
        self._transport = transport
        self.clock.start()
        self.wake()

    def lost_addresses(self) -> list[str]:
        return self._transport.lost_addresses() if self._transport else []

    def wake(self) -> None:
        """Poll once the loop has handed over all the input that it has."""
        self._soon = self._soon or self._loop.call_soon(self.poll)

    def wake_within_interval(self) -> None:
        if not (self._transport and self._transport.polling):
            self.wake()

    def poll(self) -> None:
        if self._soon:
            self._soon.cancel()
            self._soon = None
        if self._transport is None:
            return
        try:
            events, deadline = self._transport.poll()
            self._set_timer(deadline)
            self._on_poll(events)
        except Exception as error:  # a bug, or a user's attack: nobody should wait for ever
            self.stop(error)

    def stop(self, error: BaseException) -> None:
        """Stop for good, and make every `wait` raise this."""
        if not self._stopped.done():
            self._stopped.set_result(error)
        self.clock.close()
        for handle in self._soon, self._timer:
            if handle:
                handle.cancel()
        transport, self._transport = self._transport, None
        if transport:
            transport.close()

    def watch(self, task: "asyncio.Task[None]") -> None:
        """Stop if the task fails."""

        def check(_: object) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.stop(error)

        task.add_done_callback(check)

    async def wait(self, *futures: "asyncio.Future[Any]") -> None:
        """Return once one of these is done, or raise what stopped the machine."""
        await asyncio.wait([self._stopped, *futures], return_when=asyncio.FIRST_COMPLETED)
        if self._stopped.done():
            raise self._stopped.result()

    def _deliver(self, handle: Callable[..., None], *arguments: object) -> None:
        self._call(handle, arguments)
        self.wake()

    def _deliver_side(self, handle: Callable[..., None], *arguments: object) -> None:
        self._call(handle, arguments)
        self.wake_within_interval()

    def _call(self, handle: Callable[..., None], arguments: tuple[object, ...]) -> None:
        try:
            handle(self.clock.now(), *arguments)
        except Exception as error:
            self._loop.call_soon(self.stop, error)  # not while a socket is being read

    def _count_drop(self, neighbour: str | None, reason: str, count: int) -> None:
        stats = self.machine.stats
        drops = stats.drops if neighbour is None else stats.links.get(neighbour, stats).drops
        drops[reason] += count

    def _set_timer(self, deadline: float) -> None:
        delay = deadline - self.clock.now()
        if delay <= 0:
            self.wake()
        elif self._transport and self._transport.polling:
            return  # the machine is polled after each interval, the last one too
        elif deadline < self._timer_at:  # an early timer costs less than moving it each time
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = self._loop.call_later(max(delay, _TICK), self._expire)

    def _expire(self) -> None:
        self._timer, self._timer_at = None, NEVER
        self.wake()

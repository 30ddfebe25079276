"""Runs one state machine on the event loop: sockets in, `poll`, sockets out, and one timer."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Any

from rrnc_net.daemon.clock import Clock
from rrnc_net.daemon.udp import Port, SideSocket
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address, Network
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.machine import NEVER, Machine
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.wire import HEADER_BYTES

_TICK = 0.001  # uvloop turns a shorter timer into a busy loop


class Driver:
    """`on_poll` gets the events of each poll, even when there are none."""

    machine: Machine

    def __init__(self, network: Network, name: str, on_poll: Callable[[list[Event]], None]) -> None:
        self._network, self._name, self._on_poll = network, name, on_poll
        self._loop = asyncio.get_running_loop()
        self.clock = Clock()
        self._port: Port | None = None
        self._side: SideSocket | None = None
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = NEVER
        self._stopped: asyncio.Future[BaseException] = self._loop.create_future()

    async def open(self, build: Callable[[int], Machine], bind: Address | None) -> None:
        """Listen, and make the machine. `build` is told the size of the receive queues."""
        network, name = self._network, self._name
        neighbours = (*network.upstreams(name), *network.downstreams(name))
        rates = [link.rate for link in network.links if name in (link.sender, link.receiver)]
        self._port = await Port.open(
            network.nodes[name].address,
            {neighbour: network.nodes[neighbour].address for neighbour in neighbours},
            self._handle_batch,
            self._count_drop,
            bind=bind,
            max_datagram=HEADER_BYTES + network.row_bytes,
            fastest=max(filter(None, rates)) / 8 if all(rates) else None,
            on_interval=self.poll,
        )
        try:
            self.machine = build(self._port.receive_buffer_bytes)
            self._side = await self._open_side(bind)
        except BaseException:
            self._close()
            raise
        self.clock.start()
        self.wake()

    def lost_addresses(self) -> list[str]:
        """This node's addresses that its host no longer has."""
        return self._port.lost_addresses() if self._port else []

    def _close(self) -> None:
        self.clock.close()
        for handle in self._soon, self._timer:
            if handle:
                handle.cancel()
        for sock in self._port, self._side:
            if sock:
                sock.close()
        self._port = self._side = None

    def wake(self) -> None:
        """Poll once the loop has handed over all the input that it has."""
        self._soon = self._soon or self._loop.call_soon(self.poll)

    def wake_within_interval(self) -> None:
        if not (self._port and self._port.poller.running):
            self.wake()

    def poll(self) -> None:
        if self._soon:
            self._soon.cancel()
            self._soon = None
        if self._port is None:
            return
        try:
            batches, side, events, deadline = self.machine.poll(self.clock.now())
            # A hash should reach the sink ahead of its generation.
            for origin, datagram in side:
                if self._side:
                    self._side.send(origin, datagram)
            for neighbour, batch in batches:
                self._port.send(neighbour, batch)
            self._set_timer(deadline)
            self._on_poll(events)
        except Exception as error:  # a bug, or a user's attack: nobody should wait for ever
            self.stop(error)

    def stop(self, error: BaseException) -> None:
        """Stop for good, and make every `wait` raise this."""
        self._close()
        if not self._stopped.done():
            self._stopped.set_result(error)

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

    async def _open_side(self, bind: Address | None) -> SideSocket | None:
        nodes = self._network.nodes
        if side := nodes[self._name].side:
            host = bind.host if bind else None
            return await SideSocket.listen(side, self._handle_side, self._count_drop, host)
        sides = {name: node.side for name, node in nodes.items() if node.side}
        if sides and self._name == self._network.source:
            return await SideSocket.dial(sides, self._handle_side, self._count_drop)
        return None

    def _handle_batch(self, neighbour: str, batch: Matrix) -> None:
        try:
            self.machine.handle_batch(self.clock.now(), neighbour, batch)
        except Exception as error:
            self._loop.call_soon(self.stop, error)  # not while the port is reading
        self.wake()

    def _handle_side(self, datagram: bytes, origin: Hashable) -> None:
        assert isinstance(self.machine, NodeMachine)
        try:
            self.machine.handle_side(self.clock.now(), datagram, origin)
        except Exception as error:
            self._loop.call_soon(self.stop, error)
        self.wake_within_interval()

    def _count_drop(self, neighbour: str | None, reason: str, count: int) -> None:
        stats = self.machine.stats
        drops = stats.drops if neighbour is None else stats.links.get(neighbour, stats).drops
        drops[reason] += count

    def _set_timer(self, deadline: float) -> None:
        delay = deadline - self.clock.now()
        if delay <= 0:
            self.wake()
        elif self._port and self._port.poller.running:
            return  # the machine is polled after each interval, the last one too
        elif deadline < self._timer_at:  # an early timer costs less than moving it each time
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = self._loop.call_later(max(delay, _TICK), self._expire)

    def _expire(self) -> None:
        self._timer, self._timer_at = None, NEVER
        self.wake()

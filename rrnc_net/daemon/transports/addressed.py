"""Version 1: neighbours are known by their addresses, and the source dials each sink's side."""

from collections.abc import Hashable

from rrnc_net.daemon.transports.base import Build, Hooks, fastest_link
from rrnc_net.daemon.udp import Port, SideSocket
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address, Network
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.wire.scattered import gathered


class AddressedTransport:
    def __init__(self, network: Network, name: str, bind: Address | None, hooks: Hooks) -> None:
        self._network, self._name, self._bind, self._hooks = network, name, bind, hooks
        self._port: Port | None = None
        self._side: SideSocket | None = None

    @property
    def polling(self) -> bool:
        return self._port is not None and self._port.poller.running

    async def open(self, build: Build) -> None:
        network, name = self._network, self._name
        addresses = {other: node.address for other, node in network.nodes.items() if node.address}
        self._port = await Port.open(
            addresses[name],
            {neighbour: addresses[neighbour] for neighbour in network.neighbours(name)},
            self._handle_batch,
            self._hooks.on_drop,
            bind=self._bind,
            max_datagram=network.datagram_bytes,
            fastest=fastest_link(network, name),
            on_interval=self._hooks.on_interval,
        )
        _, self._machine = build(self._port.receive_buffer_bytes)
        self._side = await self._open_side()

    def poll(self) -> tuple[list[Event], float]:
        assert self._port is not None
        batches, side, events, deadline = self._machine.poll(self._hooks.clock.now())
        for origin, datagram in side:  # first: a hash should reach the sink ahead of its generation
            if self._side:
                self._side.send(origin, datagram)
        for neighbour, batch in batches:
            self._port.send(neighbour, gathered(batch))
        return events, deadline

    def lost_addresses(self) -> list[str]:
        return self._port.lost_addresses() if self._port else []

    def close(self) -> None:
        for sock in self._port, self._side:
            if sock:
                sock.close()

    async def _open_side(self) -> SideSocket | None:
        nodes, on_drop = self._network.nodes, self._hooks.on_drop
        if side := nodes[self._name].side:
            host = self._bind.host if self._bind else None
            return await SideSocket.listen(side, self._handle_side, on_drop, host)
        sides = {name: node.side for name, node in nodes.items() if node.side}
        if sides and self._name == self._network.source:
            return await SideSocket.dial(sides, self._handle_side, on_drop)
        return None

    def _handle_batch(self, neighbour: str, batch: Matrix) -> None:
        self._hooks.deliver(self._machine.handle_batch, neighbour, batch)

    def _handle_side(self, datagram: bytes, origin: Hashable) -> None:
        assert isinstance(self._machine, NodeMachine)
        self._hooks.deliver_side(self._machine.handle_side, datagram, origin)

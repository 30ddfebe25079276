"""Version 2: neighbours are known by their keys. The side channel is one more guarded link."""

import asyncio
from contextlib import ExitStack

from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.transports.base import Build, Hooks, fastest_link
from rrnc_net.daemon.udp import quirks
from rrnc_net.daemon.udp.inbox import Shared
from rrnc_net.daemon.udp.polling import OnArrival, Poller
from rrnc_net.daemon.udp.port import check_buffers
from rrnc_net.daemon.udp.roaming import Place, RoamingPort
from rrnc_net.network.model import Address, Network
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.secure.node import SecureNode


class GuardedTransport:
    def __init__(self, network: Network, name: str, host: HostSettings, hooks: Hooks) -> None:
        self._network, self._name, self._host, self._hooks = network, name, host, hooks
        nodes, longest = network.nodes, network.datagram_bytes
        self._window = quirks.queue_capacity(check_buffers(), longest)
        self._poller = Poller(self._window, fastest_link(network, name), hooks.on_interval)
        listed = {other: at for other in network.neighbours(name) if (at := nodes[other].address)}
        place = Place(nodes[name].address, host.bind, listed, host.uplinks(network, name))
        self._port = RoamingPort(
            place, Shared(longest, self._poller), hooks.clock.now, hooks.deliver, hooks.on_drop
        )
        self._side = self._side_port() if network.side_peers(name) else None
        self._cleanup = ExitStack()

    @property
    def polling(self) -> bool:
        return self._poller.running

    async def open(self, build: Build) -> None:
        port, side = self._port, self._side
        ports = [port, side] if side else [port]
        for one in ports:
            self._cleanup.callback(one.close)
        await asyncio.gather(*(one.resolve() for one in ports))
        for one in ports:
            one.listen()
        links, machine = build(self._window)
        self._poller.is_interactive = lambda: links.is_interactive(self._hooks.clock.now())
        self._poller.harmless_delay = lambda: links.harmless_delay(self._hooks.clock.now())
        locators = port.locate, (side or port).locate
        now = self._hooks.clock.now()
        self._node = SecureNode(now, machine, links, *locators, self._host.via)
        port.attach(self._node.links)
        if side:
            side.attach(self._node.side)
        self._cleanup.callback(self._say_goodbye)

    def poll(self) -> tuple[list[Event], float]:
        on_links, on_side, events, deadline = self._node.poll(self._hooks.clock.now())
        if self._side:  # first: a hash should reach the sink ahead of its generation
            self._side.send(on_side)
        self._port.send(on_links)
        return events, deadline

    def lost_addresses(self) -> list[str]:
        return []  # it dials out from whichever the host has now

    def close(self) -> None:
        self._cleanup.close()

    def _side_port(self) -> RoamingPort:
        network, bind, hooks = self._network, self._host.bind, self._hooks
        nodes, peers = network.nodes, network.side_peers(self._name)
        listed = {other: at for other in peers if (at := nodes[other].side)}
        place = Place(nodes[self._name].side, bind and Address(bind.host, 0), listed, {})
        shared = Shared(network.datagram_bytes, OnArrival(self._window, None, hooks.on_interval))
        return RoamingPort(place, shared, hooks.clock.now, hooks.deliver_side, hooks.on_drop)

    def _say_goodbye(self) -> None:
        now = self._hooks.clock.now()
        self._port.send(self._node.links.close(now))
        if self._side:
            self._side.send(self._node.side.close(now))

"""A UDP port of version 2, on which a guard decides where each neighbour is.

Each path that the guard uses has a connected socket, and so a kernel queue, of its own.
"""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from rrnc_net.daemon.udp import names, quirks
from rrnc_net.daemon.udp.complaints import Complaints
from rrnc_net.daemon.udp.doorway import Doorway
from rrnc_net.daemon.udp.drops import Drop, OnDrop
from rrnc_net.daemon.udp.hosts import Host, literal, show
from rrnc_net.daemon.udp.inbox import Runs, Shared
from rrnc_net.daemon.udp.path import Path
from rrnc_net.daemon.udp.uplink import Uplink
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address
from rrnc_net.protocol.secure.guard import Guard
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.peer import Outgoing
from rrnc_net.protocol.wire.scattered import gathered

# Calls a function of the guard with the time, and then with these arguments.
Deliver = Callable[..., None]


class Place(NamedTuple):
    """Where a port listens, and whom it may dial."""

    address: Address | None
    bind: Address | None
    listed: Mapping[str, Address]
    uplinks: Mapping[str, Uplink]


class RoamingPort:
    """Call `resolve`; then `listen` and `attach`, before the loop runs again."""

    def __init__(
        self,
        place: Place,
        shared: Shared,
        now: Callable[[], float],
        deliver: Deliver,
        on_drop: OnDrop,
    ) -> None:
        self._place, self._shared, self._now, self._deliver = place, shared, now, deliver
        self.complaints = Complaints(on_drop)
        self._doorway = Doorway(*place[:2], shared.longest, self._handle_datagram, on_drop)
        self._binding = self._doorway.binding
        self._names = {node: names.Name(address.host) for node, address in place.listed.items()}
        self._sockets: dict[PathId, _Socket] = {}

    async def resolve(self) -> None:
        await asyncio.gather(self._binding.resolve(), names.start_all(self._names.values()))

    def listen(self) -> None:
        self._binding.open(remote_peers=self._has_remote_neighbour())

    def attach(self, guard: Guard) -> None:
        self.guard, self._doorway.indices = guard, guard.handshake_indices
        for name in self._names.values():
            name.on_change = self._follow_names
        self._binding.watch(self._follow_names, self._check)

    @property
    def port(self) -> int:
        return self._binding.port

    def locate(self, node: str) -> list[PathId]:
        if node not in self._names:
            return []
        name, port = self._names[node], self._place.listed[node].port
        name.hurry()
        paths, failure = [], None
        for remote in name.hosts:
            try:
                paths.append(PathId(str(remote), port, str(self._source_for(node, remote, port))))
            except OSError as error:
                failure = failure or error
        if failure and not paths:
            self._no_route(node, show(name.text, port), failure)
        return paths

    def send(self, outgoing: list[Outgoing]) -> None:
        """Send each datagram now or never."""
        for node, path, batch in outgoing:
            try:
                if sock := self._sockets.get(path) or self._connect(node, path):
                    sock.path.send(batch)
                elif self._may_use(node, path):
                    self._doorway.reply(path, gathered(batch))
            except OSError as error:
                self.complaints.drop(node, Drop.after(error.errno), len(batch))
                self._no_route(node, str(path), error)

    def close(self) -> None:
        self._hang_up()
        for name in self._names.values():
            name.close()
        self._binding.close()
        self._shared.poller.close()

    def handle_batch(self, path: PathId, batch: Matrix) -> None:
        self._deliver(self.guard.receive, path, batch)

    def _handle_datagram(self, path: PathId, datagram: bytes) -> None:
        self._deliver(self.guard.receive_datagram, path, datagram)

    def _sift(self, path: PathId, buffer: memoryview, runs: Runs) -> Runs:
        return self.guard.sift(self._now(), path, buffer, runs) if len(runs) > 1 else runs

    def _source_for(self, node: str, remote: Host, port: int) -> Host:
        if uplink := self._place.uplinks.get(node):
            return uplink.source_for(remote, port)
        if self._place.bind:
            return self._binding.source_for(remote, port)
        try:
            own = self._binding.source_for(remote, port)
            if quirks.is_local(own) and (remote.is_loopback or not own.is_loopback):
                return own
        except OSError:
            pass
        return quirks.routed_source(remote, port)  # a node that has lost its address dials out

    def _may_use(self, node: str, path: PathId) -> bool:
        uplink, remote = self._place.uplinks.get(node), literal(path.host)
        return not (uplink and remote) or str(uplink.source_for(remote, path.port)) == path.local

    def _connect(self, node: str, path: PathId) -> "_Socket | None":
        """Only a path that the guard keeps gets a socket; an unproven one leaves no state."""
        remote, local = literal(path.host), literal(path.local)
        if not (remote and local and path in self.guard.peers[node].paths()):
            return None
        self._close_unused()
        uplink = self._place.uplinks.get(node)
        sock = quirks.connect(
            local, self.port, remote, path.port, uplink.device if uplink else None
        )
        owner = self._sockets[path] = _Socket(self, node, path, uplink)
        owner.path = Path(sock, self._shared, owner, partial(self._sift, path))
        return owner

    def _check(self) -> None:
        self._doorway.check()
        self._close_unused()

    def _close_unused(self) -> None:
        used = {node: peer.paths() for node, peer in self.guard.peers.items()}
        for path, sock in list(self._sockets.items()):
            if path not in used[sock.node] or sock.outdated:
                self._sockets.pop(path).path.close()

    def _has_remote_neighbour(self) -> bool:
        hosts = [host for name in self._names.values() for host in name.hosts]
        return not hosts or not all(host.is_loopback for host in hosts)

    def _follow_names(self) -> None:
        self._binding.follow(remote_peers=self._has_remote_neighbour(), before_move=self._hang_up)

    def _hang_up(self) -> None:
        """The first socket on a port must be alone there. The others come back when needed."""
        while self._sockets:
            self._sockets.popitem()[1].path.close()

    def _no_route(self, node: str, address: str, error: OSError) -> None:
        uplink = self._place.uplinks.get(node)
        own = uplink.text if uplink else self._binding.name.text
        self.complaints.no_route(node, address, own, error)


class _Socket:
    """The owner of one `Path`."""

    path: Path

    def __init__(self, port: RoamingPort, node: str, path: PathId, uplink: Uplink | None) -> None:
        self.node, self._port, self._id, self._uplink = node, port, path, uplink
        self._incarnation = uplink and uplink.incarnation()

    @property
    def outdated(self) -> bool:
        return self._incarnation != (self._uplink and self._uplink.incarnation())

    def handle_batch(self, path: Path, batch: Matrix) -> None:
        self._port.handle_batch(self._id, batch)

    def handle_drop(self, reason: Drop, count: int) -> None:
        self._port.complaints.drop(self.node, reason, count)

    def handle_unreachable(self, path: Path, code: int) -> None:
        self._port.complaints.unreachable(self.node, str(self._id), code)

    def handle_narrow_path(self, mtu: int | None) -> None:
        self._port.complaints.narrow_path(self.node, mtu)

    def handle_gso_failure(self, code: int) -> None:
        self._port.complaints.gso_failure(self.node, code)

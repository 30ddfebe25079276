"""A node's UDP port: batches to and from its neighbours, and nothing for anybody else.

Each neighbour has connected sockets, and so kernel queues, of its own. Whatever matches none of
them lands on an unconnected socket. That one keeps the kernel from answering strangers with ICMP,
and is read so slowly that a flood there costs almost nothing.
"""

import asyncio
import socket
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.udp import names, quirks
from rrnc_net.daemon.udp.binding import Binding
from rrnc_net.daemon.udp.complaints import Complaints
from rrnc_net.daemon.udp.drops import Drop, OnDrop
from rrnc_net.daemon.udp.hosts import Host, from_sockaddr, show
from rrnc_net.daemon.udp.inbox import Shared
from rrnc_net.daemon.udp.neighbour import Context, Neighbour, OnBatch
from rrnc_net.daemon.udp.polling import Poller
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address

STRANGER_PAUSE_SECONDS = 0.05


class Port:
    """Make one with `await Port.open(...)`."""

    def __init__(
        self,
        address: Address,
        neighbours: Mapping[str, Address],
        on_batch: OnBatch,
        on_drop: OnDrop,
        bind: Address | None,
        max_datagram: int,
        fastest: float | None,
        on_interval: Callable[[], None],
    ) -> None:
        #: The bytes of full-size datagrams that one neighbour's kernel queue holds.
        self.receive_buffer_bytes = quirks.queue_capacity(check_buffers(), max_datagram)
        self._max_datagram = max_datagram
        self._on_drop = on_drop
        self._binding = Binding(address, bind, quirks.share_port, self._read_unclaimed)
        self.poller = Poller(self.receive_buffer_bytes, fastest, on_interval)
        shared = Shared(max_datagram, self.poller)
        context = Context(self._binding, shared, on_batch, Complaints(on_drop))
        self._neighbours = {node: Neighbour(node, at, context) for node, at in neighbours.items()}
        self._senders: dict[tuple[Host, int], Neighbour] = {}
        self._overflows = weakref.WeakKeyDictionary[socket.socket, int]()
        self._stranger_lines = LogLimiter(30, keys=8)
        self._lost_lines = LogLimiter(60)

    @classmethod
    async def open(
        cls,
        address: Address,
        neighbours: Mapping[str, Address],
        on_batch: OnBatch,
        on_drop: OnDrop,
        *,
        bind: Address | None = None,
        max_datagram: int,
        fastest: float | None = None,
        on_interval: Callable[[], None] = lambda: None,
    ) -> Self:
        """Listen on `address`, or on `bind` (whose port 0 means the port of `address`).

        `on_batch(neighbour, batch)` gets datagrams of one length as rows, in arrival order, in a
        buffer that is reused after the call. No callback runs before this returns. `Poller`
        explains `fastest` and `on_interval`.
        """
        port = cls(address, neighbours, on_batch, on_drop, bind, max_datagram, fastest, on_interval)
        theirs = [neighbour.name for neighbour in port._neighbours.values()]
        try:
            await asyncio.gather(port._binding.resolve(), names.start_all(theirs))
            port._binding.open(remote_peers=port._has_remote_neighbour())
            port._assign_addresses()
        except BaseException:
            port.close()
            raise
        for name in theirs:
            name.on_change = port._follow_names
        port._binding.watch(port._follow_names, port._warn_of_lost_addresses)
        return port

    def send(self, name: str, batch: Matrix) -> None:
        """Send each row as a datagram, now or never. What cannot go is counted by `on_drop`."""
        count, length = batch.shape
        if not count:
            return
        if name not in self._neighbours:  # as after close()
            self._on_drop(name, Drop.UNREACHABLE.value, count)
        elif 0 < length <= self._max_datagram:
            self._neighbours[name].send(np.ascontiguousarray(batch))
        else:
            self._on_drop(name, (Drop.TOO_BIG if length else Drop.EMPTY).value, count)

    def lost_addresses(self) -> list[str]:
        """The addresses that this host no longer has, where that cuts a neighbour off."""
        needs = {neighbour.local_hosts for neighbour in self._neighbours.values()}
        lost = {host for hosts in needs if not any(map(quirks.is_local, hosts)) for host in hosts}
        return sorted(map(str, lost))

    def close(self) -> None:
        self._disconnect()
        for neighbour in self._neighbours.values():
            neighbour.name.close()
        self._neighbours = {}
        self._binding.close()
        self.poller.close()

    def _warn_of_lost_addresses(self) -> None:
        for address in self.lost_addresses():
            if self._lost_lines.allow(address):
                log.warning("this host no longer has the node's address", address=address)

    def _has_remote_neighbour(self) -> bool:
        return any(
            not host.is_loopback
            for neighbour in self._neighbours.values()
            for host in neighbour.name.hosts
        )

    def _disconnect(self) -> None:
        for neighbour in self._neighbours.values():
            neighbour.disconnect()

    def _follow_names(self) -> None:
        self._binding.follow(
            remote_peers=self._has_remote_neighbour(), before_move=self._disconnect
        )
        self._assign_addresses()

    def _assign_addresses(self) -> None:
        """An address stays with its holder while the holder's name still resolves to it.

        So a neighbour that controls its own DNS record cannot take over another's link.
        """
        claims = [
            ((host, neighbour.port), neighbour)
            for neighbour in self._neighbours.values()
            for host in neighbour.name.hosts
        ]

        def strength(claim: tuple[tuple[Host, int], Neighbour]) -> tuple[bool, ...]:
            sender, claimant = claim
            return claimant.name.fixed, not claimant.name.stale, sender[0] in claimant.hosts

        self._senders = dict(sorted(claims, key=strength))
        for neighbour in self._neighbours.values():
            hosts = neighbour.name.hosts
            neighbour.move_to(
                tuple(host for host in hosts if self._senders[host, neighbour.port] is neighbour)
            )

    def _read_unclaimed(self, sock: socket.socket) -> None:
        self._binding.readers[sock].pause(STRANGER_PAUSE_SECONDS)
        overflows = quirks.overflows(sock)
        strangers = max(0, overflows - self._overflows.get(sock, 0))
        self._overflows[sock] = overflows
        for _ in range(limits.STRANGER_TURN_DATAGRAMS):
            try:
                data, ancillary, _flags, sender = sock.recvmsg(
                    self._max_datagram + 1, quirks.CONTROL_BYTES
                )
            except OSError:
                break
            remote = from_sockaddr(sender)
            if neighbour := self._senders.get((remote, sender[1])):
                self._accept(neighbour, remote, data, ancillary)
            else:
                strangers += 1
                self._notice_stranger(remote, sender[1])
        if strangers:
            self._on_drop(None, Drop.STRANGER.value, strangers)

    def _accept(self, neighbour: Neighbour, remote: Host, data: bytes, ancillary: Any) -> None:
        """A neighbour wrote before its socket existed, or to another of this host's addresses."""
        if packed := quirks.destination(ancillary):
            neighbour.adopt(remote, quirks.destination_host(packed, remote))
        if 0 < len(data) <= self._max_datagram:
            neighbour.handle_batch(None, np.frombuffer(bytearray(data), np.uint8).reshape(1, -1))
        else:
            neighbour.handle_drop(Drop.OVERSIZED if data else Drop.EMPTY, 1)

    def _notice_stranger(self, host: Host, port: int) -> None:
        for neighbour in self._neighbours.values():
            if neighbour.port == port:
                neighbour.name.hurry()
        if self._stranger_lines.allow(host):
            log.warning(
                "ignoring a sender that is no neighbour; if it is one, the network file must give"
                " the address that it sends from",
                sender=show(host, port),
            )


def check_buffers() -> int:
    """Returns the size of the receive buffers that this host grants."""
    receive, send = quirks.granted_buffers()
    wanted = limits.SOCKET_BUFFER_BYTES
    if min(receive, send) < wanted:
        size = wanted if quirks.LINUX else 2 * wanted  # macOS counts its overhead against the cap
        log.warning(
            "socket buffers are capped, which can slow fast links",
            granted_bytes=min(receive, send),
            fix="sysctl -w " + " ".join(f"{key}={size}" for key in quirks.BUFFER_SYSCTLS),
        )
    return receive

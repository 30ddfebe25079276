"""Reads what arrives from addresses that have no socket yet: handshakes, and strangers."""

import socket
import time
import weakref
from collections.abc import Callable, Collection

from rrnc_net import limits
from rrnc_net.daemon.udp import kernel_filter, quirks
from rrnc_net.daemon.udp.binding import Binding
from rrnc_net.daemon.udp.drops import Drop, OnDrop
from rrnc_net.daemon.udp.hosts import from_sockaddr, literal, to_sockaddr
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.tags import INDEX

_REST_GAIN = 9  # times a turn's length, so that these take a tenth of the CPU at most
_MIN_REST_SECONDS, _MAX_REST_SECONDS = 0.001, 0.05
_ANYWHERE = Address("::", 0)


class Doorway:
    """During a flood, the kernel lets in only what bears one of `indices`."""

    def __init__(
        self,
        address: Address | None,
        bind: Address | None,
        longest: int,
        on_datagram: Callable[[PathId, bytes], None],
        on_drop: OnDrop,
    ) -> None:
        self.binding = Binding(address or _ANYWHERE, bind, quirks.share_port, self._read)
        self.indices: Collection[bytes] = ()
        self._longest, self._on_datagram, self._on_drop = longest, on_datagram, on_drop
        self._overflows = weakref.WeakKeyDictionary[socket.socket, int]()

    def reply(self, path: PathId, batch: Matrix) -> None:
        """Send from the address that was written to, and keep nothing."""
        remote, local = literal(path.host), literal(path.local)
        if not (remote and local):
            return
        for sock in self.binding.readers:
            if literal(sock.getsockname()[0]) in (local, type(local)(0)):
                sender, receiver = quirks.send_from(local.packed), to_sockaddr(remote, path.port)
                sock.sendmsg([batch.data], sender, 0, receiver)

    def check(self) -> None:
        """Call now and then."""
        for sock in self.binding.readers:
            total = quirks.overflows(sock)
            if (dropped := total - self._overflows.get(sock, 0)) > 0:
                self._on_drop(None, Drop.STRANGER.value, dropped)
            if dropped < limits.UNKNOWN_TURN_DATAGRAMS:
                kernel_filter.admit_all(sock)  # so that a wrong network file can be noticed
            self._overflows[sock] = total

    def _read(self, sock: socket.socket) -> None:
        began, reader = time.perf_counter(), self.binding.readers[sock]
        for _ in range(limits.UNKNOWN_TURN_DATAGRAMS):
            try:
                data, ancillary, _flags, sender = sock.recvmsg(self._longest, quirks.CONTROL_BYTES)
            except OSError:
                break
            if not (packed := quirks.destination(ancillary)):
                continue
            if sender[3:] and sender[3]:  # link-local, and so with a zone
                remote = from_sockaddr(sender)
                path = PathId(str(remote), sender[1], str(quirks.destination_host(packed, remote)))
            else:
                path = PathId(sender[0], sender[1], socket.inet_ntop(sock.family, packed))
            self._on_datagram(path, data)
        else:
            kernel_filter.admit_only(sock, INDEX.start, self.indices)
        rest = _REST_GAIN * (time.perf_counter() - began)
        reader.pause(min(max(rest, _MIN_REST_SECONDS), _MAX_REST_SECONDS))

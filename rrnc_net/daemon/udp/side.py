"""The side socket between source and sink. It accepts anyone: its messages are authenticated."""

import errno
import functools
import socket
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.udp import names, quirks
from rrnc_net.daemon.udp.binding import Binding
from rrnc_net.daemon.udp.drops import Drop, OnDrop
from rrnc_net.daemon.udp.hosts import ANY_IPV4, ANY_IPV6, show, to_sockaddr
from rrnc_net.daemon.udp.silence import Silence
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address

OnDatagram = Callable[[bytes, Hashable], None]


class _Origin(NamedTuple):
    sock: socket.socket
    sender: tuple[Any, ...]
    written_to: bytes


class SideSocket:
    """Make one with `await SideSocket.listen(...)` or `await SideSocket.dial(...)`."""

    def __init__(self, on_datagram: OnDatagram, on_drop: OnDrop) -> None:
        self._on_datagram = on_datagram
        self._on_drop = on_drop
        self._buffer = memoryview(bytearray(65536))  # no UDP datagram is longer
        self._closers: list[Callable[[], None]] = []
        self._dialled: dict[str, _Dialled] = {}
        self._limiter = LogLimiter(60)

    @classmethod
    async def listen(
        cls,
        address: Address,
        on_datagram: OnDatagram,
        on_drop: OnDrop,
        bind_host: str | None = None,
    ) -> "SideSocket":
        """The sink's end. `send(origin, data)` replies from the address that was written to."""
        side = cls(on_datagram, on_drop)
        bind = Address(bind_host, address.port) if bind_host else None
        binding = Binding(address, bind, quirks.enlarge_buffers, side._read)
        side._closers.append(binding.close)
        try:
            await binding.resolve()
            binding.open(remote_peers=True)
        except BaseException:
            side.close()
            raise
        binding.watch(functools.partial(binding.follow, remote_peers=True))
        return side

    @classmethod
    async def dial(
        cls, sinks: Mapping[str, Address], on_datagram: OnDatagram, on_drop: OnDrop
    ) -> "SideSocket":
        """The source's end, on an ephemeral port. `send(name, data)` writes to that sink."""
        side = cls(on_datagram, on_drop)
        sockets: dict[int, socket.socket] = {}
        side._dialled = {sink: _Dialled(address, sockets) for sink, address in sinks.items()}
        side._closers += [dialled.name.close for dialled in side._dialled.values()]
        try:
            await names.start_all(dialled.name for dialled in side._dialled.values())
            sockets.update(side._open_ephemeral())
        except BaseException:
            side.close()
            raise
        return side

    def send(self, to: Hashable, data: bytes) -> None:
        """Send to an origin or a dialled name, now or never. `on_drop` counts what cannot go."""
        if isinstance(to, _Origin):
            try:
                to.sock.sendmsg([data], quirks.send_from(to.written_to), 0, to.sender)
            except OSError as error:
                self._on_drop(None, Drop.after(error.errno).value, 1)
        elif isinstance(to, str) and to in self._dialled:
            self._send_to_sink(to, data)
        else:
            self._on_drop(None, Drop.UNRESOLVED.value, 1)

    def close(self) -> None:
        while self._closers:
            self._closers.pop()()

    def _open_ephemeral(self) -> dict[int, socket.socket]:
        sockets: dict[int, socket.socket] = {}
        for host in (ANY_IPV4, ANY_IPV6):
            try:
                sock = quirks.new_socket(host)
                self._closers.append(quirks.Reader(sock, functools.partial(self._read, sock)).close)
                quirks.enlarge_buffers(sock)
                sock.bind(to_sockaddr(host, 0))
                sockets[host.version] = sock
            except OSError as error:
                if host is ANY_IPV4:  # many hosts have no IPv6
                    raise ConfigError(f"cannot open the side socket: {error.strerror}") from None
        return sockets

    def _send_to_sink(self, sink: str, data: bytes) -> None:
        dialled = self._dialled[sink]
        if not dialled.name.hosts:
            dialled.name.hurry()
            self._on_drop(sink, Drop.UNRESOLVED.value, 1)
            return
        try:
            dialled.send(data)
        except OSError as error:
            reason = Drop.after(error.errno)
            self._on_drop(sink, reason.value, 1)
            if reason is Drop.UNREACHABLE and self._limiter.allow(sink):
                address = show(dialled.name.text, dialled.port)
                log.warning("cannot reach a side socket", address=address, error=error.strerror)

    def _read(self, sock: socket.socket) -> None:
        for _ in range(limits.SIDE_TURN_DATAGRAMS):
            try:
                size, ancillary, _flags, sender = sock.recvmsg_into(
                    [self._buffer], quirks.CONTROL_BYTES
                )
            except OSError:  # drained, or closed by the callback
                return
            if not size:
                self._on_drop(None, Drop.EMPTY.value, 1)
                continue
            for dialled in self._dialled.values():
                dialled.notice(sender)
            origin = _Origin(sock, sender, quirks.destination(ancillary))
            self._on_datagram(bytes(self._buffer[:size]), origin)


class _Dialled:
    """A sink's side address. Each of its name's addresses gets a copy until one answers."""

    def __init__(self, address: Address, sockets: Mapping[int, socket.socket]) -> None:
        self.name = names.Name(address.host)
        self.port = address.port
        self._sockets = sockets
        self._silence = Silence()
        self.name.on_change = self._reset
        self._reset()

    def notice(self, sender: tuple[Any, ...]) -> None:
        if sender in self._versions:
            self._targets = [sender]
            self._silence.reset()

    def send(self, data: bytes) -> None:
        """Raises OSError if no copy left."""
        if self._silence.note_send():
            self._reset()
            self.name.hurry()
        failure = OSError(errno.EAFNOSUPPORT, "this host has no IPv6")
        sent = False
        for target in self._targets:
            if sock := self._sockets.get(self._versions[target]):
                try:
                    sock.sendto(data, target)
                    sent = True
                except OSError as error:
                    failure = error
        if not sent:
            self.name.hurry()
            raise failure

    def _reset(self) -> None:
        self._versions = {to_sockaddr(host, self.port): host.version for host in self.name.hosts}
        self._targets = list(self._versions)

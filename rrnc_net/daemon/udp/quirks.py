"""What kernels and event loops do that their manuals hide, each with its cause."""

import asyncio
import contextlib
import errno
import ipaddress
import os
import socket
import struct
import sys
from collections.abc import Callable

from rrnc_net import limits
from rrnc_net.daemon.udp.hosts import Host, from_sockaddr, to_sockaddr

LINUX = sys.platform == "linux"

# Python 3.11 names none of these.
UDP_SEGMENT = 103
UDP_GRO = 104
_SO_MEMINFO = 55
_SO_BINDTODEVICE = 25
_IP_PKTINFO = 8 if LINUX else 26
_IP_MTU_DISCOVER, _IP_PMTUDISC_DONT = 10, 0
_IP_MTU, _IPV6_MTU = 14, 24

GRO_BYTES = 65536  # with less room, the kernel cuts a batch short and discards the rest
CONTROL_BYTES = socket.CMSG_SPACE(32)
BUFFER_SYSCTLS = ("net.core.rmem_max", "net.core.wmem_max") if LINUX else ("kern.ipc.maxsockbuf",)

_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM, errno.EADDRINUSE)

Ancillary = tuple[tuple[int, int, bytes], ...]


def new_socket(host: Host) -> socket.socket:
    """A non-blocking socket of `host`'s family. Raises OSError on a kernel without IPv6."""
    family = socket.AF_INET if host.version == 4 else socket.AF_INET6
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    if family == socket.AF_INET6:  # whether "::" takes IPv4 too would depend on a sysctl
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return sock


def is_local(host: Host) -> bool:
    try:
        with new_socket(host) as probe:
            probe.bind(to_sockaddr(host, 0))
    except OSError as error:
        # A lack of descriptors, memory or ports says nothing about the address.
        return error.errno in _EXHAUSTED
    return True


def tie_to_device(sock: socket.socket, device: str | None) -> None:
    """Before Linux 5.7, this takes CAP_NET_RAW."""
    if device:
        sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTODEVICE, os.fsencode(device))


def routed_source(remote: Host, port: int, device: str | None = None) -> Host:
    """The address that the routing table would send from. Sends nothing."""
    with new_socket(remote) as probe:
        tie_to_device(probe, device)
        probe.connect(to_sockaddr(remote, port))
        return from_sockaddr(probe.getsockname())


def share_port(sock: socket.socket) -> None:
    """Let connected sockets join this socket's port.

    Set before `bind`, the option would let a second daemon in unnoticed. So a daemon's first
    socket binds without it, which fails if anyone is there, and sets it afterwards.
    """
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def connect(
    local: Host, local_port: int, remote: Host, remote_port: int, device: str | None = None
) -> socket.socket:
    """A socket on a shared port whose queue holds nothing but datagrams from `remote`."""
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(new_socket(remote))
        share_port(sock)
        tie_to_device(sock, device)
        # Between bind and connect the socket takes anyone's datagrams. Leave room for only a few,
        # and discard those.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        sock.bind(to_sockaddr(local, local_port))
        sock.connect(to_sockaddr(remote, remote_port))
        with contextlib.suppress(BlockingIOError):
            for _ in range(16):
                sock.recv(1)
        enlarge_buffers(sock)
        on_failure.pop_all()
    return sock


def enlarge_buffers(sock: socket.socket) -> None:
    """Linux clamps a request that is too large, silently. macOS refuses it."""
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        size = limits.SOCKET_BUFFER_BYTES
        while size:
            try:
                sock.setsockopt(socket.SOL_SOCKET, option, size)
                break
            except OSError:
                size //= 2


def granted_buffers() -> tuple[int, int]:
    """The receive and send buffers that `enlarge_buffers` obtains, in the units of its request."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        enlarge_buffers(probe)
        scale = 2 if LINUX else 1  # Linux doubles the request, for its own overhead
        return (
            probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // scale,
            probe.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) // scale,
        )


def queue_capacity(granted: int, length: int) -> int:
    """The bytes of `length`-byte datagrams that fit a receive buffer of `granted` bytes.

    A datagram is charged for its whole allocation: headers and shared info, rounded up to a power
    of two, and a descriptor. And Linux credits what has been read only a quarter buffer at a time.
    """
    charge = (1 << (length + 448).bit_length()) + 320
    usable = granted * 2 * 3 // 4 if LINUX else granted
    return max(1, usable // charge) * length


def overflows(sock: socket.socket) -> int:
    """How many datagrams the kernel has dropped at this socket, modulo 2^32; 0 if it won't say."""
    if LINUX:
        with contextlib.suppress(OSError, struct.error):
            return int(struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])
    return 0


def enable_offload(sock: socket.socket) -> bool:
    """Turn GRO on. True if that worked, and then GSO, which is older, exists too.

    Asking first matters: a kernel without GSO ignores the request and sends one huge datagram.
    """
    if not LINUX or os.environ.get("RRNC_OFFLOAD", "").strip().lower() == "off":
        return False
    try:
        sock.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    except OSError:
        return False
    return True


def gso_segments(length: int) -> int:
    """One GSO send is still one UDP datagram to the socket, and has at most 64 segments."""
    return min(64, 65507 // length)


def header_bytes(sock: socket.socket) -> int:
    return 28 if sock.family == socket.AF_INET else 48


def path_mtu(sock: socket.socket) -> int | None:
    """What the kernel has learnt so far about a connected socket's path."""
    if LINUX:
        with contextlib.suppress(OSError):
            if sock.family == socket.AF_INET:
                return sock.getsockopt(socket.IPPROTO_IP, _IP_MTU)
            return sock.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
    return None


def let_routers_fragment(sock: socket.socket) -> None:
    """Linux marks UDP "don't fragment", which loses everything where ICMP is filtered."""
    if LINUX and sock.family == socket.AF_INET:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)


def report_destinations(sock: socket.socket) -> None:
    """A wildcard socket would reply from the route's address, not from the one written to."""
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


def destination(ancillary: list[tuple[int, int, bytes]]) -> bytes:
    """The packed address that a datagram was written to; empty if the kernel did not say."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
            # Only Linux fills in the first field, which stays unicast for a broadcast.
            return data[4:8] if LINUX else data[8:12]
        if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
            return data[:16]
    return b""


def destination_host(packed: bytes, sender: Host) -> Host:
    """A link-local destination comes without its zone, which is the sender's."""
    host = ipaddress.ip_address(packed)
    zone = getattr(sender, "scope_id", None)
    return ipaddress.ip_address(f"{host}%{zone}") if zone and host.is_link_local else host


def send_from(packed: bytes) -> Ancillary:
    """Ancillary data that makes a datagram leave from this address, on any interface."""
    if len(packed) == 4:
        return ((socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + packed + bytes(4)),)
    return ((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packed + bytes(4)),) if packed else ()


class Reader:
    """Calls back while a socket is readable, and closes it in the end.

    uvloop's own transport has no ancillary data, and a send queue without bound.
    """

    def __init__(self, sock: socket.socket, on_readable: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._on_readable = on_readable
        self._pending: asyncio.Handle | None = None
        self._watching = False
        self.closed = False
        self.resume()

    def resume(self) -> None:
        self.pause()
        if not self.closed:
            self._loop.add_reader(self._sock.fileno(), self._on_readable)
            self._watching = True

    def pause(self, seconds: float | None = None) -> None:
        if self._pending:
            self._pending.cancel()
            self._pending = None
        if self._watching:
            self._watching = False
            self._loop.remove_reader(self._sock.fileno())
        if seconds and not self.closed:
            self._pending = self._loop.call_later(seconds, self.resume)

    def revive(self) -> None:
        """Call after any error, a send's too: it may be the one that the loop has just polled.

        When an ICMP error is pending, uvloop calls the reader once more and then removes it
        silently, so it can be added again only in the loop's next round.
        """
        if self._watching and not self._pending:
            self._pending = self._loop.call_soon(self.resume)

    def close(self) -> None:
        self.closed = True
        self.pause()
        self._sock.close()

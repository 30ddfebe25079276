"""Lets one daemon at a time run a node on this host.

Two would take the links from each other, and without an address no port of theirs would collide.
The claim is a socket in Linux's abstract namespace, so it ends with its process.
"""

import asyncio
import errno
import socket
from contextlib import ExitStack, suppress
from hashlib import blake2s

from rrnc_net.daemon import log
from rrnc_net.daemon.udp.quirks import LINUX
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network

RETRY_SECONDS = 0.1

_FOR_GOOD = " tunnel"


class Claim:
    def __init__(self, network: Network, name: str) -> None:
        # In version 1, unrelated networks of one shape share a fingerprint.
        node = f"{name} {network.nodes[name].address}".encode()
        self._name = name
        self._address = f"\0rrnc {network.fingerprint.hex()} {blake2s(node).hexdigest()}"
        self._sockets = ExitStack()
        self._held: socket.socket | None = None

    def take(self, for_good: bool = False) -> None:
        """A claim `for_good` is not worth waiting for."""
        if not self._bind(""):
            raise ConfigError(f"{self._name} is already running on this host")
        if for_good:
            self._bind(_FOR_GOOD)

    async def take_in_turn(self) -> None:
        if self._bind(""):
            return
        log.info("another rrnc source is sending from this host; waiting its turn", node=self._name)
        while not self._bind(""):
            if self._knock(_FOR_GOOD):
                raise ConfigError(
                    f"{self._name} runs a tunnel on this host; for transfers beside it, add "
                    "another source to the network file"
                )
            self._knock("")
            await asyncio.sleep(RETRY_SECONDS)

    def is_wanted(self) -> bool:
        """Whether another daemon has been waiting."""
        with suppress(BlockingIOError):
            return bool(self._held and self._held.recv(1))
        return False

    def release(self) -> None:
        self._held = None
        self._sockets.close()

    def _bind(self, suffix: str) -> bool:
        if not LINUX:
            return True
        sock = _socket()
        try:
            sock.bind(self._address + suffix)
        except OSError as error:
            sock.close()
            return error.errno != errno.EADDRINUSE
        self._sockets.enter_context(sock)
        self._held = self._held or sock
        return True

    def _knock(self, suffix: str) -> bool:
        """Whether anybody is there."""
        with _socket() as sock:
            try:
                sock.sendto(b"?", self._address + suffix)
            except OSError as error:
                return error.errno == errno.EAGAIN
        return True


def _socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

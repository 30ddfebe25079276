"""A few read-only pages over HTTP, served on the daemon's own loop at a bounded cost.

prometheus-client's server starts a thread for each client, without limit or deadline, and those
threads would read the counts while the loop changes them.
"""

import asyncio
import errno
import os
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from email.utils import formatdate
from http import HTTPStatus
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address

_ACCEPT_PAUSE = 0.005  # a flood of connections waits in the kernel, and leaves the CPU to the links

_VERSION = re.compile(r"HTTP/\d\.\d")
# What the absolute form of a target has before its path (RFC 9112, section 3.2.2).
_ORIGIN = re.compile(r"^https?://[^/?]+", re.IGNORECASE)


class Page(NamedTuple):
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    content_type: str = "text/plain; charset=utf-8"


Pages = Mapping[str, Callable[[], Awaitable[Page]]]


@asynccontextmanager
async def serve_pages(pages: Pages, address: Address) -> AsyncIterator[Address]:
    """Yields the address, with the port that the system chose if it was 0."""
    with ExitStack() as sockets:
        listeners = await _listen(address, sockets)
        server = _Server(pages)
        acceptors = [asyncio.create_task(server.accept(listener)) for listener in listeners]
        try:
            yield Address(address.host, listeners[0].getsockname()[1])
        finally:
            tasks = [*acceptors, *server.clients]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


async def _listen(address: Address, sockets: ExitStack) -> list[socket.socket]:
    problem = f"cannot serve metrics on {address}"
    try:
        found = await asyncio.get_running_loop().getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM
        )
    except (OSError, UnicodeError):
        raise ConfigError(f"{problem}: the name does not resolve") from None
    listeners = []
    for family, sockaddr in dict.fromkeys((entry[0], entry[4]) for entry in found):
        both = address.host == "::" and socket.has_dualstack_ipv6()
        try:
            listener = socket.create_server(sockaddr, family=family, dualstack_ipv6=both)
        except OSError as error:
            if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                continue  # as with localhost's ::1, on a host without IPv6
            in_use = f"TCP port {address.port} is already in use"
            cause = in_use if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0)
            raise ConfigError(f"{problem}: {cause}") from None
        listeners.append(sockets.enter_context(listener))
        listener.setblocking(False)
    if not listeners:
        raise ConfigError(f"{problem}: that is not an address of this host")
    return listeners


class _Server:
    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self._loop = asyncio.get_running_loop()
        self.clients: list[asyncio.Task[None]] = []  # oldest first

    async def accept(self, listener: socket.socket) -> None:
        while True:
            await self._readable(listener)
            with suppress(OSError):  # the client has left, or descriptors have run out
                self._admit(listener.accept()[0])
            await asyncio.sleep(_ACCEPT_PAUSE)

    async def _readable(self, listener: socket.socket) -> None:
        """Unlike `sock_accept`, this loses no connection when it is cancelled."""
        ready = asyncio.Event()
        self._loop.add_reader(listener.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            self._loop.remove_reader(listener.fileno())

    def _admit(self, client: socket.socket) -> None:
        # The oldest makes way, or idle connections could keep a health check out.
        if len(self.clients) >= limits.HTTP_CLIENTS:
            self.clients[-limits.HTTP_CLIENTS].cancel()
        client.setblocking(False)
        task = asyncio.create_task(self._serve(client))
        self.clients.append(task)
        task.add_done_callback(self.clients.remove)
        task.add_done_callback(lambda _: client.close())

    async def _serve(self, client: socket.socket) -> None:
        with suppress(OSError):  # TimeoutError is one
            async with asyncio.timeout(limits.HTTP_CLIENT_SECONDS):
                head = b""
                # Empty lines before the request line end nothing (RFC 9112, section 2.2).
                while b"\n\n" not in head.lstrip(b"\r\n").replace(b"\r", b""):
                    if head:
                        await asyncio.sleep(_ACCEPT_PAUSE)  # so that a trickle costs little
                    bytes_left = limits.HTTP_REQUEST_BYTES - len(head)
                    if not (
                        bytes_left and (more := await self._loop.sock_recv(client, bytes_left))
                    ):
                        return
                    head += more
                await self._loop.sock_sendall(client, await self._answer(head.lstrip(b"\r\n")))
                client.shutdown(socket.SHUT_WR)  # now: on a busy daemon, each turn takes a while

    async def _answer(self, head: bytes) -> bytes:
        match head.partition(b"\n")[0].decode("latin-1").split():
            case ["GET" | "HEAD" as method, target, version] if _VERSION.fullmatch(version):
                make = self._pages.get(_path(target))
                menu = Page(f"try {' or '.join(self._pages)}\n".encode(), HTTPStatus.NOT_FOUND)
                page = await make() if make else menu
                return _header(page) + (page.body if method == "GET" else b"")
            case [_, _, version] if _VERSION.fullmatch(version):
                return _header(Page(b"", HTTPStatus.NOT_IMPLEMENTED))
        return _header(Page(b"", HTTPStatus.BAD_REQUEST))


def _path(target: str) -> str:
    return _ORIGIN.sub("", target).partition("?")[0]


def _header(page: Page) -> bytes:
    return (
        f"HTTP/1.1 {page.status.value} {page.status.phrase}\r\n"
        f"Date: {formatdate(usegmt=True)}\r\n"  # RFC 9110, section 6.6.1
        f"Content-Type: {page.content_type}\r\n"
        f"Content-Length: {len(page.body)}\r\n"
        "Connection: close\r\n\r\n"
    ).encode()

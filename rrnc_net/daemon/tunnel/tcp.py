"""Joins a TCP connection to a tunnel's stream.

A socket is set to send a reset when it is closed, until both directions have ended in good order.
So even a tunnel that is killed cuts no connection short in silence.
"""

import asyncio
import errno
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from rrnc_net.daemon.tunnel.transport import StreamTransport


def reset_on_close(sock: Any, resets: bool) -> None:
    with suppress(OSError):  # it has been reset already
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))


class _Half(asyncio.Protocol):
    """Hands to the `other` half what its own transport brings."""

    transport: asyncio.Transport
    other: "_Half"
    at_eof = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if not self.other.transport.is_closing():
            self.other.transport.write(data)

    def pause_writing(self) -> None:
        if not self.other.transport.is_closing():
            self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        if not (self.other.transport.is_closing() or self.other.at_eof):
            self.other.transport.resume_reading()

    def eof_received(self) -> bool:
        self.at_eof = True
        try:
            if not self.other.transport.is_closing():
                self.other.transport.write_eof()
        except OSError:  # that socket has been reset
            self.other.transport.abort()
        else:
            if self.other.at_eof:
                self.finish()
        return True

    def finish(self) -> None:
        self.other.finish()


class SocketHalf(_Half):
    """`join` makes the stream's transport for the half that it is given, unless there is none."""

    def __init__(
        self, join: Callable[[asyncio.Protocol], StreamTransport | None], live: set["SocketHalf"]
    ) -> None:
        self._join, self._live = join, live
        self._stream: StreamTransport | None = None
        self._in_order = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._socket = transport.get_extra_info("socket")
        reset_on_close(self._socket, True)
        with suppress(OSError):  # or a client that vanishes would keep its connection
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._live.add(self)
        self.other = _StreamHalf()
        self.other.other = self
        self._stream = self._join(self.other)
        if self._stream is None:
            self.abort()

    def eof_received(self) -> bool:
        # Under uvloop 0.21 and 0.22, a reset that comes with the last data looks like an end.
        if self._take_error() in (0, errno.EPIPE):
            return super().eof_received()
        self.abort()
        return True

    def check(self) -> None:
        """While nothing is read or written, no reset would be noticed."""
        is_flushed = not self.transport.get_write_buffer_size()
        if self._take_error() or (self._stream and self._stream.is_stale and is_flushed):
            self.abort()

    def finish(self) -> None:
        """The stream stays open until the socket is flushed, so that the cap counts it."""
        self._in_order = True
        self.transport.close()

    def abort(self) -> None:
        self._in_order = False
        self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._live.discard(self)
        if self._stream and self._in_order and error is None:
            reset_on_close(self._socket, False)
            self._stream.close()
        elif self._stream:
            self._stream.abort()

    def _take_error(self) -> int:
        try:
            return int(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
        except OSError:  # it is closed
            return 0


class _StreamHalf(_Half):
    other: SocketHalf

    def connection_lost(self, error: Exception | None) -> None:
        if error:
            self.other.abort()

"""A tunnel's stream as an asyncio transport."""

import asyncio
from collections.abc import Callable
from typing import Any

from rrnc_net import limits
from rrnc_net.protocol.tunnel.stream import Stream

_READ_BYTES = 256 * limits.KIB  # as asyncio reads from a socket


class StreamTransport(asyncio.Transport):
    """`wake` has the tunnel polled."""

    def __init__(
        self,
        stream: Stream,
        protocol: asyncio.Protocol,
        wake: Callable[[], None],
        extra: dict[str, Any],
    ) -> None:
        super().__init__(extra)
        self._stream, self._protocol, self._wake = stream, protocol, wake
        self._loop = asyncio.get_running_loop()
        self._reading, self._writing = True, True
        self._closing = self._told_eof = self._wrote_eof = False
        stream.on_news = self._serve
        protocol.connection_made(self)
        self._loop.call_soon(self._catch_up)

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def set_protocol(self, protocol: Any) -> None:
        self._protocol = protocol

    def is_closing(self) -> bool:
        return self._closing

    def is_reading(self) -> bool:
        return self._reading and not self._closing

    def pause_reading(self) -> None:
        self._reading = False

    def resume_reading(self) -> None:
        if not self._reading:
            self._reading = True
            self._loop.call_soon(self._catch_up)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._wrote_eof:
            raise RuntimeError("cannot write after write_eof()")
        self._stream.write(data)
        self._wake()
        if self._writing and not (self._stream.writable or self._closing):
            self._writing = False
            self._protocol.pause_writing()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        if not self._closing:
            self._wrote_eof = True
            self._stream.finish()
            self._wake()

    def get_write_buffer_size(self) -> int:
        return self._stream.unsent_bytes

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return 0, limits.SEND_BUFFER_BYTES

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """The far end's window decides."""

    def close(self) -> None:
        if not self._closing:
            self._stream.close()
            self._end(None)

    def abort(self, reason: str = "the program has reset it") -> None:
        if not self._closing:
            self._stream.reset(reason)
            self._end(None)

    def _end(self, error: Exception | None) -> None:
        self._closing = True
        self._wake()
        self._loop.call_soon(self._protocol.connection_lost, error)

    def _catch_up(self) -> None:
        self._serve()
        self._wake()

    def _serve(self) -> None:
        stream, failure = self._stream, self._stream.failure
        while not self._closing and (self._reading or failure is not None):
            if not (data := stream.read(_READ_BYTES)):
                break
            self._protocol.data_received(data)
        if self._closing:
            return
        if failure is not None:
            stream.reset(failure)
            self._end(ConnectionResetError(failure))
            return
        if not self._writing and stream.writable:
            self._writing = True
            self._protocol.resume_writing()
        if stream.at_eof and not self._told_eof:
            self._told_eof = True
            if not self._protocol.eof_received():
                self.close()

"""A tunnel's stream as an asyncio transport."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rrnc_net import limits
from rrnc_net.protocol.tunnel.stream import Stream

_READ_BYTES = 256 * limits.KIB  # as asyncio reads from a socket


class StreamTransport(asyncio.Transport):
    """`wake` has the tunnel polled.

    As in TCP, a stream that has arrived whole can be read to its end after a reset. The program
    hears of that reset when it writes.
    """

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
        self._closing = self._lost = self._told_eof = self._wrote_eof = False
        stream.on_news = self._serve
        with self._guarding():
            protocol.connection_made(self)
        self._loop.call_soon(self._catch_up)

    @property
    def is_stale(self) -> bool:
        """It has been reset, and nothing is left to read."""
        return self._stream.failure is not None and self._told_eof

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
        if self._stream.failure is not None:
            self._loop.call_soon(self._fail)
            return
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
            self._closing = True
            self._stream.close()
            self._loop.call_soon(self._catch_up)

    def abort(self) -> None:
        self._end("the program has reset it", None)

    def _fail(self) -> None:
        failure = self._stream.failure or ""
        self._end(failure, ConnectionResetError(failure))

    def _end(self, reason: str | None, error: Exception | None) -> None:
        if not self._lost:
            self._closing = self._lost = True
            self._stream.on_news = None
            if reason is not None:
                self._stream.reset(reason)
            self._wake()
            self._loop.call_soon(self._protocol.connection_lost, error)

    @contextmanager
    def _guarding(self) -> Iterator[None]:
        """As with asyncio's own transports, a protocol's mistake ends only its connection."""
        try:
            yield
        except Exception as error:
            context = {"message": "a tunnel's protocol has failed", "protocol": self._protocol}
            self._loop.call_exception_handler(context | {"exception": error})
            self._end("the program has failed", error)

    def _catch_up(self) -> None:
        self._serve()
        self._wake()

    def _serve(self) -> None:
        stream = self._stream
        if not self._closing:
            with self._guarding():
                self._hand_on(stream)
        elif stream.failure is not None and stream.has_written:
            self._fail()
        elif not stream.is_sending:
            self._end(None, None)

    def _hand_on(self, stream: Stream) -> None:
        failed = stream.failure is not None and not (stream.is_complete and self._writing)
        while not self._closing and (self._reading or failed):
            if not (data := stream.read(_READ_BYTES)):
                break
            self._protocol.data_received(data)
        if self._closing:
            return
        if failed:
            self._fail()
            return
        if not self._writing and stream.writable:
            self._writing = True
            self._protocol.resume_writing()
        if stream.at_eof and not self._told_eof:
            self._told_eof = True
            if not self._protocol.eof_received():
                self.close()

"""Sends content of unknown length, in chunks as they come."""

import os
import select
from collections.abc import Sequence

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.listing import Skipped
from rrnc_net.daemon.files.names import AnyPath, checked_name, printable
from rrnc_net.daemon.files.stream_format import CHUNK_LENGTH, Entry, Kind
from rrnc_net.errors import ConfigError, TransferError

_CHUNK_BYTES = 16 * limits.MIB  # far below what the length field holds


class StreamFramer:
    """Makes a stream out of chunks, with no I/O: send what frame() and then finish() return."""

    def __init__(self, name: AnyPath) -> None:
        self.content_id = os.urandom(32)
        self.file_bytes = 0
        self._header = Entry(Kind.STREAM, checked_name(name)).pack()
        self._hasher = blake3()

    def frame(self, chunk: bytes | bytearray | memoryview = b"") -> bytes:
        """Return the next part of the stream. The first one starts with the header."""
        content = memoryview(chunk).cast("B")
        self._hasher.update(content)
        self.file_bytes += len(content)
        pieces: list[bytes | memoryview] = [self._header]
        self._header = b""
        for start in range(0, len(content), _CHUNK_BYTES):
            piece = content[start : start + _CHUNK_BYTES]
            pieces += (CHUNK_LENGTH.pack(len(piece)), piece)
        return b"".join(pieces)

    def finish(self) -> bytes:
        """Return the end of the stream, without which no sink takes it for complete."""
        return self.frame() + CHUNK_LENGTH.pack(0) + self._hasher.digest()


class StreamPayload:
    """Whatever a descriptor yields until its end. The descriptor stays the caller's."""

    size = None
    seekable = False
    files = 1
    skipped: Sequence[Skipped] = ()

    def __init__(self, fd: int, name: AnyPath = "stdin") -> None:
        self._framer = StreamFramer(name)
        self._name = printable(name)
        try:
            os.read(fd, 0)
        except BlockingIOError:
            pass  # readable, and empty for now
        except OSError as error:
            raise ConfigError(f"cannot read {self._name}: {error.strerror}") from None
        system.widen_pipe(fd)
        self.content_id = self._framer.content_id
        self._fd = fd
        self._framed = memoryview(self._framer.frame())
        self._buffer = memoryview(bytearray(limits.MIB))
        self._offset = 0
        self._ended = False
        self._stop = system.Stop()

    @property
    def file_bytes(self) -> int:
        return self._framer.file_bytes

    def seek(self, offset: int) -> None:
        if offset != self._offset:
            raise TransferError(
                f"cannot resume {self._name} at byte {offset}: a stream can be read only once"
            )

    def read(self, limit: int) -> memoryview:
        self._stop.check()
        while not self._framed and not self._ended:
            system.wait_until_ready(self._fd, select.POLLIN, self._stop)
            self._stop.check()
            framed = self._framer.frame(self._drain(limit))
            self._framed = memoryview(framed + self._framer.finish() if self._ended else framed)
        piece, self._framed = self._framed[:limit], self._framed[limit:]
        self._offset += len(piece)
        return piece

    def close(self) -> None:
        self._stop.set()

    def _drain(self, limit: int) -> memoryview:
        """Read what is there, without waiting for more."""
        space = self._buffer[: max(limit - CHUNK_LENGTH.size, 1)]
        filled = 0
        while filled < len(space) and not self._ended and system.is_ready(self._fd, select.POLLIN):
            try:
                count = os.readv(self._fd, [space[filled:]])
            except BlockingIOError:
                break
            except OSError as error:
                raise TransferError(f"cannot read {self._name}: {error.strerror}") from error
            filled += count
            self._ended = not count
        return space[:filled]

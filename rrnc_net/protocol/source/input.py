"""The source's read-ahead, which cuts the stream into generations."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

from rrnc_net import limits
from rrnc_net.protocol.generations import Place
from rrnc_net.protocol.machine import NEVER

_COALESCE_SECONDS = 0.030  # that bytes wait for their generation to fill; too short to notice


class Input(Protocol):
    full_bytes: int  # of a generation; no more are waited for

    @property
    def exhausted(self) -> bool: ...

    @property
    def ready_at(self) -> float:
        """When the next generation can be cut."""

    @property
    def backlog(self) -> int:
        """Bytes that are sure to be there for it."""

    def cut(self, now: float, most: int) -> tuple[Place, Sequence[bytes | memoryview]]: ...


class InputBuffer:
    def __init__(self, offset: int, generation_bytes: int) -> None:
        self._offset = offset
        self.full_bytes = generation_bytes
        self._chunks: deque[tuple[float, memoryview]] = deque()
        self._size = self._flushed = 0
        self._ended = False
        self.exhausted = False

    @property
    def writable(self) -> bool:
        return not self._ended and self._size < max(limits.INPUT_BYTES, self.full_bytes)

    @property
    def backlog(self) -> int:
        return self._size

    @property
    def ready_at(self) -> float:
        if self.exhausted:
            return NEVER
        if self._ended or self._flushed or self._size >= self.full_bytes:
            return 0.0
        return self._chunks[0][0] + _COALESCE_SECONDS if self._chunks else NEVER

    def feed(self, now: float, data: bytes | memoryview) -> None:
        """Add bytes; none means that the stream has ended."""
        if len(data):
            self._chunks.append((now, memoryview(data)))
            self._size += len(data)
        else:
            self._ended = True

    def flush(self) -> None:
        """No more is coming for now, so what is here need not wait."""
        self._flushed = self._size

    def cut(self, now: float, most: int) -> tuple[Place, list[memoryview]]:
        length = wanted = min(self._size, most)
        pieces = []
        while wanted:
            fed_at, chunk = self._chunks.popleft()
            pieces.append(chunk[:wanted])
            if len(chunk) > wanted:
                self._chunks.appendleft((fed_at, chunk[wanted:]))
            wanted -= len(pieces[-1])
        self._size -= length
        self._flushed = max(0, self._flushed - length)
        self.exhausted = self._ended and not self._size
        place = Place(self._offset, length, self.exhausted)
        self._offset += length
        return place, pieces

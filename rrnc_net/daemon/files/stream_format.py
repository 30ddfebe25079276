"""The byte stream of a transfer: a row of entries, of which the final one is marked.

    folder   header name
    file     header name content digest
    stream   header name (length content)* zero-length digest

A folder follows what it holds, so a sink can set its time without remembering it.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files.names import check_received, printable
from rrnc_net.errors import TransferError

VERSION = 1
DIGEST_BYTES = 32
CHUNK_LENGTH = struct.Struct(">I")

_HEADER = struct.Struct(">BBBHQq")  # version, kind, flags, name length, size, mtime
_LAST, _EXECUTABLE, _HAS_MTIME = 1, 2, 4


class Kind(IntEnum):
    FILE = 1
    FOLDER = 2
    STREAM = 3


class DigestError(TransferError):
    """An entry's content is not what its digest says."""


@dataclass(frozen=True, slots=True)
class Entry:
    kind: Kind
    name: bytes
    size: int = 0
    mtime_ns: int | None = None
    executable: bool = False
    last: bool = True

    def pack(self) -> bytes:
        flags = _LAST * self.last | _EXECUTABLE * self.executable
        flags |= _HAS_MTIME * (self.mtime_ns is not None)
        mtime_ns = max(-(2**63), min(self.mtime_ns or 0, 2**63 - 1))
        fixed = _HEADER.pack(VERSION, self.kind, flags, len(self.name), self.size, mtime_ns)
        return fixed + self.name

    @classmethod
    def unpack(cls, packed: bytes) -> "Entry":
        name = packed[_HEADER.size :]
        if len(packed) < _HEADER.size or _name_length(packed) != len(name):
            raise TransferError("the source sent a malformed entry")
        check_received(name)
        _, kind, flags, _, size, mtime_ns = _HEADER.unpack_from(packed)
        return cls(
            Kind(kind),
            name,
            size,
            mtime_ns if flags & _HAS_MTIME else None,
            bool(flags & _EXECUTABLE),
            bool(flags & _LAST),
        )

    @property
    def header_bytes(self) -> int:
        return _HEADER.size + len(self.name)

    @property
    def stream_bytes(self) -> int:
        """How much of the stream a file or a folder takes."""
        return self.header_bytes + (self.size + DIGEST_BYTES if self.kind is Kind.FILE else 0)


@dataclass(frozen=True, slots=True)
class Verified:
    """The end of an entry whose content matched its digest."""

    size: int
    digest: bytes


Event = Entry | memoryview | Verified


def _name_length(header: bytes) -> int:
    """Check the fixed part of a header, and return the length of the name that follows."""
    version, kind, flags, length, size, _ = _HEADER.unpack_from(header)
    if version != VERSION:
        raise TransferError(
            f"the source sends stream format {version} and this sink reads {VERSION}: "
            "run the same rrnc version on both"
        )
    known = Kind.FILE <= kind <= Kind.STREAM and flags <= _LAST | _EXECUTABLE | _HAS_MTIME
    if not known or not 0 < length <= limits.PATH_BYTES or (size and kind != Kind.FILE):
        raise TransferError("the source sent a malformed entry")
    return int(length)


class Parser:
    """Turns a stream, cut anywhere, into events. It buffers one header at most.

    Each entry yields its Entry, then views of its content, then Verified.
    """

    def __init__(self, size: int | None) -> None:
        self.offset = 0
        self._size = size
        self._ended = False
        self._entry = Entry(Kind.FOLDER, b"")
        self._hasher = blake3()
        self._content_seen = 0
        self._content_due = 0
        self._field = bytearray()
        self._expect(_HEADER.size, self._on_header)

    def skip_entry(self, entry: Entry, end: int) -> None:
        """Go on after an entry that an earlier attempt received."""
        self.offset = end
        self._ended = entry.last

    def skip_content(self, entry: Entry, length: int, hasher: blake3) -> None:
        """Go on inside the next entry, a file whose first `length` bytes `hasher` has seen."""
        self._begin(entry)
        self.offset += entry.header_bytes + length
        self._hasher = hasher
        self._content_seen = length
        self._content_due -= length

    def feed(self, chunk: bytes | memoryview) -> Iterator[Event]:
        rest = memoryview(chunk).cast("B")
        if self._size is not None and self.offset + len(rest) > self._size:
            raise TransferError("the source sent more bytes than it announced")
        while rest:
            if self._ended:
                raise TransferError("the source sent bytes after the last entry")
            wanted = self._content_due or self._field_bytes - len(self._field)
            piece, rest = rest[:wanted], rest[wanted:]
            self.offset += len(piece)
            if self._content_due:
                self._content_due -= len(piece)
                self._content_seen += len(piece)
                self._hasher.update(piece)
                yield piece
            else:
                self._field += piece
                if len(piece) == wanted:
                    yield from self._on_field(bytes(self._field))

    def finish(self) -> None:
        """Raise unless the stream is whole."""
        if not self._ended or self._size not in (None, self.offset):
            raise TransferError(f"the stream was cut short after {self.offset} bytes")

    def _expect(self, length: int, handler: Callable[[bytes], list[Event]]) -> None:
        self._field.clear()
        self._field_bytes = length
        self._on_field = handler

    def _on_header(self, header: bytes) -> list[Event]:
        self._field_bytes += _name_length(header)
        self._on_field = self._on_name
        return []

    def _on_name(self, packed: bytes) -> list[Event]:
        entry = Entry.unpack(packed)
        self._begin(entry)
        return [entry, self._end()] if entry.kind is Kind.FOLDER else [entry]

    def _on_chunk_length(self, field: bytes) -> list[Event]:
        (self._content_due,) = CHUNK_LENGTH.unpack(field)
        if self._content_due:
            self._expect(CHUNK_LENGTH.size, self._on_chunk_length)
        else:
            self._expect(DIGEST_BYTES, self._on_digest)
        return []

    def _on_digest(self, digest: bytes) -> list[Event]:
        if digest != self._hasher.digest():
            raise DigestError(f"{printable(self._entry.name)} does not match the source's digest")
        return [self._end()]

    def _begin(self, entry: Entry) -> None:
        self._entry = entry
        self._hasher = blake3()
        self._content_seen = 0
        self._content_due = entry.size
        if entry.kind is Kind.STREAM:
            self._expect(CHUNK_LENGTH.size, self._on_chunk_length)
        else:
            self._expect(DIGEST_BYTES, self._on_digest)

    def _end(self) -> Verified:
        self._ended = self._entry.last
        self._expect(_HEADER.size, self._on_header)
        return Verified(self._content_seen, self._hasher.digest())

"""What the source says in stream version 2: records, each a type, a length and a body.

The body of content is raw. Any other is a msgpack array of the record's fields. The rows of all
Listings are numbered in one row from 0, and that is how both ends refer to them.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args, get_origin

import msgpack

from rrnc_net import limits
from rrnc_net.errors import TransferError

VERSION = 2
FACTS = struct.Struct(">IQq")  # of one row: mode, size, mtime

_HEAD = struct.Struct(">BI")
_CONTENT = 0


class Begin(NamedTuple):
    archive: bool
    dry_run: bool


class Listing(NamedTuple):
    """Names in one folder. A sink answers each, and makes the folders and links at once."""

    prefix: bytes  # of the names: empty, or ending in a slash
    bases: bytes  # the rest of each, with slashes between
    facts: bytes
    proofs: list[bytes]  # a file's digest if it is known, a link's target, or nothing
    lookalikes: list[list[bytes]]  # for rows and their folders: a prefix, then its like names


class File(NamedTuple):
    """Content and Holes follow, from `offset` on, and then a Digest or a Cancel."""

    number: int
    to: list[int]  # the sinks that lack it, by their place in the network file
    name: bytes
    mode: int
    size: int
    mtime_ns: int
    offset: int
    stored: int  # its size on disk, which holes make smaller


class Hole(NamedTuple):
    length: int


class Digest(NamedTuple):
    value: bytes  # BLAKE3 of the whole file


class Cancel(NamedTuple):
    """The file changed or could not be read, so what has come of it is worthless."""


class Mark(NamedTuple):
    """How far the run has come, for progress. A sink echoes `position`."""

    position: int
    size: int
    had: int  # bytes that were not sent, since no sink lacked them


class Missing(NamedTuple):
    """Something that the source cannot send."""

    to: list[int]
    name: bytes
    reason: str


class FolderEnd(NamedTuple):
    """Nothing more goes into this folder, so it can get its time and mode."""

    number: int
    to: list[int]
    name: bytes
    mode: int
    mtime_ns: int


class End(NamedTuple):
    """Without it, no sink takes the stream for complete."""


Record = Begin | Listing | File | Hole | Digest | Cancel | Mark | Missing | FolderEnd | End

_TYPES: dict[int, Any] = dict(enumerate(get_args(Record), start=_CONTENT + 1))
_CODES = {kind: code for code, kind in _TYPES.items()}
_FIELD_TYPES = {
    code: [get_origin(one) or one for one in kind.__annotations__.values()]
    for code, kind in _TYPES.items()
}


def pack(record: Record) -> bytes:
    body = msgpack.packb(record)
    return _HEAD.pack(_CODES[type(record)], len(body)) + body


def content_head(length: int) -> bytes:
    return _HEAD.pack(_CONTENT, length)


def malformed() -> TransferError:
    return TransferError("the source sent a malformed stream")


class Reader:
    """Turns a stream, cut anywhere, into records and views of content."""

    def __init__(self) -> None:
        self._held = b""  # the start of a record
        self._content_due = 0

    def feed(self, chunk: bytes | memoryview) -> Iterator[Record | memoryview]:
        view = memoryview(self._held + chunk if self._held else chunk)
        self._held, at, end = b"", 0, len(view)
        while at < end:
            if self._content_due:
                piece = view[at : at + self._content_due]
                self._content_due -= len(piece)
                at += len(piece)
                yield piece
                continue
            if end - at < _HEAD.size:
                break
            code, length = _HEAD.unpack_from(view, at)
            start = at + _HEAD.size
            if code == _CONTENT:
                self._content_due, at = length, start
            elif code not in _TYPES or length > limits.RECORD_BYTES:
                raise malformed()
            elif start + length > end:
                break
            else:
                at = start + length
                yield _unpack(code, view[start:at])
        self._held = bytes(view[at:])

    @property
    def is_between_records(self) -> bool:
        return not (self._held or self._content_due)


def _unpack(code: int, body: memoryview) -> Record:
    try:
        fields = msgpack.unpackb(body, max_map_len=0, max_ext_len=0)
    except Exception:  # msgpack raises ValueError, TypeError and more besides its own
        raise malformed() from None
    if type(fields) is not list or list(map(type, fields)) != _FIELD_TYPES[code]:
        raise malformed()
    record: Record = tuple.__new__(_TYPES[code], fields)
    return record

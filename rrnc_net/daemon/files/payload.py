"""What a source sends, and the two kinds that can start at any offset: paths and bytes."""

import os
import stat
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Protocol

from blake3 import blake3

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.listing import Arguments, Item, Omissions, Skipped
from rrnc_net.daemon.files.names import AnyPath, checked_name, printable
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.errors import TransferError


class Payload(Protocol):
    """The sending end of a stream. Only close() may be called from another thread."""

    @property
    def content_id(self) -> bytes:
        """32 bytes, equal for two payloads only if their streams are."""

    @property
    def size(self) -> int | None:
        """The length of the whole stream, if it is known."""

    @property
    def seekable(self) -> bool: ...

    @property
    def files(self) -> int: ...

    @property
    def file_bytes(self) -> int:
        """Bytes of content; for a stream of unknown length, those read so far."""

    @property
    def skipped(self) -> Sequence[Skipped]: ...

    def seek(self, offset: int) -> None:
        """Go on from `offset`. Inside a file, this hashes the file up to there."""

    def read(self, limit: int) -> bytes | memoryview:
        """Return 1 to `limit` bytes, which stay valid, or none at the end."""

    def close(self) -> None:
        """Make a waiting read, and every later one, raise TransferError."""


def _check_offset(offset: int, size: int) -> None:
    if not 0 <= offset <= size:
        raise TransferError(f"cannot resume at byte {offset} of a stream of {size} bytes")


class _OpenFile:
    """One descriptor for a whole file: without inodes, a stamp may not tell two files apart.

    It closes with its last reference, so never under a read in another thread.
    """

    def __init__(self, path: bytes) -> None:
        self.fd = os.open(path, system.READ)
        weakref.finalize(self, os.close, self.fd)


class ListedPayload:
    """A listing in stream version 1. Between reads, only a partly read file stays open."""

    seekable = True

    def __init__(self, items: Sequence[Item], skipped: Sequence[Skipped] = ()) -> None:
        self.skipped = skipped
        self._items = items
        self._entries = [_entry(item, last=item is items[-1]) for item in items]
        self._starts = [0, *accumulate(entry.stream_bytes for entry in self._entries)]
        self.size = self._starts[-1]
        self.files = sum(not item.is_folder for item in items)
        self.file_bytes = sum(entry.size for entry in self._entries)
        identity = blake3(derive_key_context="rrnc-net content id of a listing")
        for item, entry in zip(items, self._entries, strict=True):
            identity.update(entry.pack() + b"%d %d;" % item.row.stamp[2:])
        self.content_id = identity.digest()
        self._offset = 0
        self._hasher = blake3()
        self._file: _OpenFile | None = None
        self._stop = system.Stop()

    def seek(self, offset: int) -> None:
        _check_offset(offset, self.size)
        self._hasher, self._file = blake3(), None
        if offset < self.size:
            item, entry, position = self._locate(offset)
            if (length := min(position - entry.header_bytes, entry.size)) > 0:
                with self._unchanged(item) as fd:
                    self._hasher = system.hash_start(fd, length, self._stop.check)
        self._offset = offset

    def read(self, limit: int) -> bytes:
        self._stop.check()
        pieces = []
        end = min(self._offset + limit, self.size)
        while self._offset < end:
            self._stop.check()
            pieces.append(self._read_piece(end - self._offset))
            self._offset += len(pieces[-1])
        return b"".join(pieces)  # a single piece is not copied

    def close(self) -> None:
        self._stop.set()
        self._file = None

    def _locate(self, offset: int) -> tuple[Item, Entry, int]:
        index = bisect_right(self._starts, offset) - 1
        return self._items[index], self._entries[index], offset - self._starts[index]

    def _read_piece(self, limit: int) -> bytes:
        item, entry, position = self._locate(self._offset)
        if position < entry.header_bytes:
            self._hasher = blake3()
            return entry.pack()[position : position + limit]
        position -= entry.header_bytes
        with self._unchanged(item) as fd:
            wanted = min(limit, entry.size - position)
            content = os.pread(fd, max(1, wanted), min(position, entry.size))
        if bool(content) != (wanted > 0):
            raise TransferError(
                f"{printable(item.path)} is not as long as its size says, as under /proc: "
                "send it through standard input (-)"
            )
        if not content:
            self._file = None
            return self._hasher.digest()[position - entry.size :][:limit]
        self._hasher.update(content)
        return content

    @contextmanager
    def _unchanged(self, item: Item) -> Iterator[int]:
        """Make sure, after a read, that the file is still the one that was listed."""
        try:
            self._file = file = self._file or _OpenFile(item.path)
            yield file.fd
            if not all(map(item.row.is_unchanged, (os.stat(item.path), os.fstat(file.fd)))):
                raise TransferError(
                    f"{printable(item.path)} changed while it was being sent: "
                    "send it again once it is at rest"
                )
        except OSError as error:
            raise TransferError(f"cannot read {printable(item.path)}: {error.strerror}") from error


class PathPayload(ListedPayload):
    """Files and folders, each arriving under the last part of its path."""

    def __init__(self, paths: Iterable[AnyPath]) -> None:
        omitted = Omissions()
        super().__init__(Arguments(paths).plain_items(omitted), omitted.skipped)


def _entry(item: Item, last: bool) -> Entry:
    if item.is_folder:
        return Entry(Kind.FOLDER, item.name, mtime_ns=item.row.mtime_ns, last=last)
    executable = bool(item.row.mode & stat.S_IXUSR)
    return Entry(Kind.FILE, item.name, item.row.size, item.row.mtime_ns, executable, last)


class BytesPayload:
    """Bytes in memory, arriving as one file."""

    seekable = True
    files = 1
    skipped: Sequence[Skipped] = ()

    def __init__(self, data: bytes | bytearray | memoryview, name: AnyPath) -> None:
        content = bytes(data)  # copies only what the caller could still change
        header = Entry(Kind.FILE, checked_name(name), len(content)).pack()
        digest = blake3(content).digest()
        self._parts = (header, content, digest)
        self.file_bytes = len(content)
        self.size = sum(map(len, self._parts))
        self.content_id = blake3(
            header + digest, derive_key_context="rrnc-net content id of bytes"
        ).digest()
        self._offset = 0
        self._stop = system.Stop()

    def seek(self, offset: int) -> None:
        _check_offset(offset, self.size)
        self._offset = offset

    def read(self, limit: int) -> bytes | memoryview:
        self._stop.check()
        pieces = []
        start, end = self._offset, self._offset + limit
        for part in self._parts:
            if piece := memoryview(part)[max(start, 0) : max(end, 0)]:
                pieces.append(piece)
                self._offset += len(piece)
            start, end = start - len(part), end - len(part)
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def close(self) -> None:
        self._stop.set()

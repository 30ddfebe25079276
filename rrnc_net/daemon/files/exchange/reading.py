"""Reads one of the source's files: its data, its holes and its digest."""

import errno
import os
import stat
import time
from collections.abc import Iterator
from typing import Self

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.listing import Folder, Item, Row

_BLOCK_BYTES = min(limits.READ_AHEAD_CHUNK_BYTES, limits.HOLE_BYTES)


class ChangedError(Exception):
    """The file is not the one that it was when it was opened."""


class OpenFile:
    """`row` is the file as it was opened, which may be later than its listing."""

    def __init__(self, fd: int, listed: Row) -> None:
        self.opened_at_ns, self._fd = time.time_ns(), fd
        try:
            status = os.fstat(self._fd)
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EINVAL, "it is no longer a regular file")
        except OSError:
            os.close(self._fd)
            raise
        self.row = Row.of(listed.base, status)
        self.is_as_listed = self.row == listed or self.row.stamp == listed.stamp
        self.stored = min(status.st_size, status.st_blocks * 512)
        self._hasher = blake3()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._fd)

    def digest(self) -> bytes:
        return self._hasher.digest()

    def pieces(self, offset: int) -> Iterator[bytes | int]:
        """Yield blocks, and lengths of holes. Each block before `offset` yields a 0 instead."""
        at = data_end = 0
        size = self.row.size
        while True:
            if at == data_end < size:
                data_start, data_end = self._next_data(at)
                for start in range(at, data_start, _BLOCK_BYTES):
                    end = min(start + _BLOCK_BYTES, data_start)
                    system.hash_zeros(self._hasher, end - start)
                    yield max(0, end - max(start, offset))
                at = data_start
            wanted = min(_BLOCK_BYTES, data_end - at)
            is_last = at + wanted == size
            block = os.pread(self._fd, wanted + is_last, at)  # one more shows a wrong size
            if not self.row.is_unchanged(os.fstat(self._fd)):
                raise ChangedError
            if len(block) > wanted or (wanted and not block):
                raise OSError(
                    errno.EINVAL,
                    "it is not as long as its size says, as under /proc; "
                    "send it through standard input (-)",
                )
            self._hasher.update(block)
            yield block[max(0, offset - at) :] or 0
            at += len(block)
            if at == size:
                return

    def _next_data(self, at: int) -> tuple[int, int]:
        size = self.row.size
        if self.stored < size:
            try:
                start = os.lseek(self._fd, at, os.SEEK_DATA)
                end = os.lseek(self._fd, start, os.SEEK_HOLE)
                if at <= start < end:
                    return min(start, size), min(end, size)
            except OSError as error:
                if error.errno == errno.ENXIO:  # only a hole is left
                    return size, size
        return at, size


class OpenFolder:
    """Reaches a folder's rows through its descriptor, and follows no link but an argument."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._fd: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._fd is not None:
            os.close(self._fd)

    def item(self, row: Row) -> Item:
        return self._folder.item(row)

    def open(self, row: Row) -> OpenFile:
        flags = system.READ | (not self._folder.is_argument) * os.O_NOFOLLOW
        return OpenFile(os.open(self._locate(row), flags, dir_fd=self._fd), row)

    def look_again(self, row: Row) -> Row:
        follow = self._folder.is_argument
        return Row.of(row.base, os.stat(self._locate(row), dir_fd=self._fd, follow_symlinks=follow))

    def target(self, row: Row) -> bytes:
        return os.readlink(self._locate(row), dir_fd=self._fd)

    def _locate(self, row: Row) -> bytes:
        if self._folder.is_argument:
            return self._folder.path
        if self._fd is None:
            self._fd = self._folder.open()
        return row.base

"""A sink's record of one unfinished transfer: one slot for each entry, rewritten as it advances.

The journal is only a hint. It is never synced, and all that it says is checked against the disk.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.stream_format import DIGEST_BYTES, Entry
from rrnc_net.errors import TransferError

_MAGIC = b"RRNJ\x01"  # the last byte is the version
_PREFIX = struct.Struct(">HI")  # length and CRC-32 of the rest of the slot
_FIELDS = struct.Struct(">BQQQ32sQq")  # progress, start, end, size, digest, inode, ctime


class Progress(IntEnum):
    BEGUN = 1
    VERIFIED = 2
    PLACED = 3


@dataclass(slots=True)
class Record:
    slot: int  # position in the journal
    entry: Entry
    start: int  # position in the stream
    progress: Progress = Progress.BEGUN
    end: int = 0
    size: int = 0
    digest: bytes = bytes(DIGEST_BYTES)
    inode: int = 0
    ctime_ns: int = 0

    @property
    def temporary_name(self) -> bytes:
        return b"%d" % self.start

    def pack(self) -> bytes:
        body = _FIELDS.pack(
            self.progress, self.start, self.end, self.size, self.digest, self.inode, self.ctime_ns
        )
        body += self.entry.pack()
        return _PREFIX.pack(len(body), zlib.crc32(body)) + body


class Journal:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._end = len(_MAGIC)
        if os.pread(fd, len(_MAGIC), 0) != _MAGIC:  # new, or of another version: start afresh
            os.ftruncate(fd, 0)
            system.write_all(fd, _MAGIC, 0)

    def replay(self) -> Iterator[Record]:
        """Yield the records up to the first damaged one."""
        slot = len(_MAGIC)
        while record := self._read(slot):
            yield record
            slot += len(record.pack())

    def cut_after(self, record: Record | None) -> None:
        """Forget all that follows `record`, or everything."""
        self._end = record.slot + len(record.pack()) if record else len(_MAGIC)
        os.ftruncate(self._fd, self._end)

    def append(self, entry: Entry, start: int) -> Record:
        record = Record(self._end, entry, start)
        packed = record.pack()
        system.write_all(self._fd, packed, record.slot)
        self._end += len(packed)
        return record

    def update(self, record: Record) -> None:
        system.write_all(self._fd, record.pack(), record.slot)

    def _read(self, slot: int) -> Record | None:
        try:
            length, checksum = _PREFIX.unpack(os.pread(self._fd, _PREFIX.size, slot))
            body = os.pread(self._fd, length, slot + _PREFIX.size)
            if zlib.crc32(body) != checksum:
                return None
            progress, start, *rest = _FIELDS.unpack_from(body)
            entry = Entry.unpack(body[_FIELDS.size :])
            return Record(slot, entry, start, Progress(progress), *rest)
        except (struct.error, ValueError, TransferError):
            return None

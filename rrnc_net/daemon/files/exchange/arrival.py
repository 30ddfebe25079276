"""One file on its way into a temporary file."""

import os
import stat
from collections.abc import Callable

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.exchange import modes, records
from rrnc_net.daemon.files.exchange.partials import Partials, temporary_name
from rrnc_net.daemon.files.exchange.records import File
from rrnc_net.daemon.files.names import printable
from rrnc_net.daemon.files.out_folder import OutFolder
from rrnc_net.daemon.files.store import damaged_partial
from rrnc_net.daemon.files.stream_format import DigestError, Entry, Kind
from rrnc_net.daemon.files.temporary import TemporaryFile

_SMALL_BYTES = 64 * limits.KIB  # not worth a look at the free space, or an early write-back


class Arrival:
    """The stream starts at the least offset that any sink lacks, so it may repeat what is here."""

    def __init__(self, header: File, partials: Partials, tick: Callable[[], None]) -> None:
        self.header, self._partials, self._tick = header, partials, tick
        self.size, self.digest, self.inode = header.size, b"", 0
        self.temporary_name = temporary_name(header.name, header.size, header.mtime_ns)
        self.workspace = partials.workspace_for(header.name)
        self._position = header.offset  # of the stream, in the file
        self._hasher = blake3()
        self._file: TemporaryFile | None = None

    @property
    def entry(self) -> Entry:
        return Entry(Kind.FILE, self.header.name, self.size, self.header.mtime_ns)

    def open(self) -> None:
        header, partials = self.header, self._partials
        partials.in_use.add(self.temporary_name)
        if partials.redeem(self.workspace, self.temporary_name):
            self._resume()
        if header.offset > (self._file.length if self._file else 0):
            raise damaged_partial(header.name)
        if self._file is None:
            self._file = TemporaryFile(partials.with_room(header.name, self._create), 0)
        if header.stored > _SMALL_BYTES:
            held = os.fstat(self._file.fd).st_blocks * 512
            self.workspace.reserve(header.stored - held, partials.in_use)

    def write(self, content: memoryview) -> None:
        file, fresh = self._advance(len(content))
        if fresh:
            content = content[-fresh:]
            self._partials.with_room(self.header.name, lambda: file.write(content))
            self._hasher.update(content)

    def skip(self, length: int) -> None:
        """Leave a hole."""
        if length > limits.HOLE_BYTES:
            raise records.malformed()
        self._tick()
        file, fresh = self._advance(length)
        if fresh:
            system.hash_zeros(self._hasher, fresh)
            file.length += fresh
            self._partials.with_room(self.header.name, lambda: os.ftruncate(file.fd, file.length))

    def finish(self, digest: bytes, out: OutFolder, archive: bool) -> None:
        header, (file, _) = self.header, self._advance(0)
        if self._position != self.size:
            raise records.malformed()
        if digest != self._hasher.digest() or file.length != self.size:
            if file.resumed:
                raise damaged_partial(header.name)
            raise DigestError(f"{printable(header.name)} does not match the source's digest")
        status = os.fstat(file.fd)
        self.digest, self.inode = digest, status.st_ino
        mode = modes.final(stat.S_IFREG | header.mode & 0o777, status.st_mode, archive)
        if mode != stat.S_IMODE(status.st_mode):
            out.set_mode(file.fd, header.name, mode)
        out.set_mtime(file.fd, header.name, header.mtime_ns)
        if self.size > _SMALL_BYTES:
            file.write_back()
        self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            os.close(file.fd)

    @property
    def is_empty(self) -> bool:
        return not (self._file and self._file.length)

    def _create(self) -> int:
        mode, folder = modes.to_create(self.header.mode & 0o777), self.workspace.folder
        try:
            return os.open(self.temporary_name, system.CREATE, mode, dir_fd=folder)
        except FileExistsError:
            os.unlink(self.temporary_name, dir_fd=folder)
            return os.open(self.temporary_name, system.CREATE, mode, dir_fd=folder)

    def _resume(self) -> None:
        try:
            fd = os.open(
                self.temporary_name, os.O_RDWR | os.O_NOFOLLOW, dir_fd=self.workspace.folder
            )
        except FileNotFoundError:
            return
        self._file = file = TemporaryFile(fd, os.fstat(fd).st_size)
        self._hasher = system.hash_start(fd, file.length, self._tick)

    def _advance(self, length: int) -> tuple[TemporaryFile, int]:
        """The file, and how many of the next `length` bytes it lacks."""
        self._position += length
        if self._file is None or length < 0 or self._position > self.size:
            raise records.malformed()
        return self._file, max(0, self._position - self._file.length)

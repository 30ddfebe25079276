"""Everything that touches a final name under `--out`.

Paths are walked one part at a time from the folder's descriptor, never through a symbolic link,
so nothing that is swapped in meanwhile can lead outside.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.journal import Record
from rrnc_net.daemon.files.names import STATE_FOLDER, printable
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.errors import TransferError

_MAKE_ROOM = f"free some space (unfinished transfers are in {STATE_FOLDER.decode()}) and send again"
_CHECK_ACCESS = "check that the sink's user may write to the folder"
_ADVICE = {
    errno.ENOSPC: f"the disk is full: {_MAKE_ROOM}",
    errno.EDQUOT: _MAKE_ROOM,
    errno.EACCES: _CHECK_ACCESS,
    errno.EPERM: _CHECK_ACCESS,
    errno.EXDEV: "everything under --out must be on one file system",
}


def write_error(path: Path, error: OSError) -> TransferError:
    advice = _ADVICE.get(error.errno or 0)
    cause = f"{error.strerror}; {advice}" if advice else error.strerror
    return TransferError(f"cannot write {printable(path)}: {cause}")


def set_mtime(fd: int, entry: Entry) -> None:
    if entry.mtime_ns is not None:
        with suppress(PermissionError):  # only the owner may, and on FAT that is the mount's
            os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))


def has_content(folder: int, name: bytes, record: Record, stop: system.Stop, sync: bool) -> bool:
    """Whether `name` is a file with the record's content. If so, `sync` makes it durable."""
    status = _status(folder, name)
    if not status or not stat.S_ISREG(status.st_mode) or status.st_size != record.size:
        return False
    with system.closing(os.open(name, system.READ | os.O_NOFOLLOW, dir_fd=folder)) as fd:
        if system.hash_start(fd, record.size + 1, stop).digest() != record.digest:
            return False
        if sync:
            os.fsync(fd)
    return True


def _status(folder: int, name: bytes) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


class OutFolder:
    def __init__(self, path: Path, overwrite: bool, stop: system.Stop) -> None:
        self.fd = os.open(path, system.FOLDER)
        self._path = path
        self._overwrite = overwrite
        self._stop = stop
        self._unsynced: set[bytes] = set()

    def close(self) -> None:
        os.close(self.fd)

    def path_of(self, name: bytes) -> Path:
        return self._path / os.fsdecode(name)

    @contextmanager
    def writing(self, name: bytes) -> Iterator[None]:
        """Report the system's errors as failures to write `name`."""
        try:
            yield
        except OSError as error:
            raise write_error(self.path_of(name), error) from error

    def conflict(self, name: bytes) -> TransferError:
        return TransferError(
            f"{printable(self.path_of(name))} already exists and is different, so it was kept: "
            "move it away, or start the sink with --overwrite"
        )

    def admit(self, entry: Entry) -> int | None:
        """Refuse a file that is bound to fail. Return the size of one that it must equal."""
        status = self._final_status(entry.name)
        if status and stat.S_ISDIR(status.st_mode):
            raise TransferError(
                f"{printable(self.path_of(entry.name))} is a folder, which a file never "
                "replaces, even with --overwrite: move it away"
            )
        if not status or self._overwrite:
            return None
        sizes_differ = entry.kind is Kind.FILE and status.st_size != entry.size
        if sizes_differ or not stat.S_ISREG(status.st_mode):
            raise self.conflict(entry.name)
        return status.st_size

    def check_room(self, size: int) -> None:
        disk = os.fstatvfs(self.fd)
        free = disk.f_bfree * disk.f_frsize
        if disk.f_blocks and size > free:  # some file systems report no figures
            reason = f"{os.strerror(errno.ENOSPC)} ({size:,} bytes needed, {free:,} free)"
            raise OSError(errno.ENOSPC, reason)

    def is_untouched(self, record: Record) -> bool:
        """Whether the file that was placed still stands there, going by its inode alone."""
        status = self._final_status(record.entry.name)
        placed = (record.size, record.inode, record.ctime_ns)
        return status is not None and (status.st_size, status.st_ino, status.st_ctime_ns) == placed

    def holds(self, record: Record) -> bool:
        """Whether the final name has the record's content, going by its digest."""
        parent, base = os.path.split(record.entry.name)
        with suppress(FileNotFoundError), self._folder(parent) as folder:
            return has_content(folder, base, record, self._stop, sync=True)
        return False

    def place_folder(self, entry: Entry) -> None:
        with self._folder(entry.name, create=True) as folder:
            set_mtime(folder, entry)

    def place_file(self, record: Record, workspace: int | None) -> None:
        """Give a synced temporary file its final name; with no workspace, it has it already."""
        parent, base = os.path.split(record.entry.name)
        with self._folder(parent, create=True) as folder:
            if workspace is not None:
                self._rename(record, workspace, folder, base)
            if status := _status(folder, base):  # a consumer may have taken it already
                record.inode, record.ctime_ns = status.st_ino, status.st_ctime_ns

    def sync(self) -> None:
        """Make every name that was placed durable."""
        while self._unsynced:
            name = self._unsynced.pop()
            with self.writing(name), self._folder(name) as folder:
                system.sync_if_possible(folder)

    def _rename(self, record: Record, workspace: int, folder: int, base: bytes) -> None:
        if self._overwrite:
            os.rename(record.temporary_name, base, src_dir_fd=workspace, dst_dir_fd=folder)
            return
        try:
            system.rename_new(workspace, record.temporary_name, folder, base)
        except FileExistsError:
            if not has_content(folder, base, record, self._stop, sync=True):
                raise self.conflict(record.entry.name) from None
            os.unlink(record.temporary_name, dir_fd=workspace)

    def _final_status(self, name: bytes) -> os.stat_result | None:
        parent, base = os.path.split(name)
        with suppress(FileNotFoundError), self._folder(parent) as folder:
            return _status(folder, base)
        return None

    @contextmanager
    def _folder(self, name: bytes, create: bool = False) -> Iterator[int]:
        fd = os.dup(self.fd)
        try:
            walked = b""
            for part in name.split(b"/") if name else ():
                if create:
                    self._unsynced.add(walked)
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=fd)
                walked = os.path.join(walked, part)
                parent, fd = fd, self._enter(fd, part, walked)
                os.close(parent)
            if create:
                self._unsynced.add(walked)
            yield fd
        finally:
            os.close(fd)

    def _enter(self, parent: int, part: bytes, name: bytes) -> int:
        try:
            return os.open(part, system.FOLDER | os.O_NOFOLLOW, dir_fd=parent)
        except OSError as error:
            if error.errno not in (errno.ENOTDIR, errno.ELOOP):
                raise
            raise TransferError(
                f"{printable(self.path_of(name))} is a file or a symbolic link where the source "
                "has a folder: move it away"
            ) from None

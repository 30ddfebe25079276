"""Everything that touches a final name under `--out`.

Paths are walked one part at a time from the folder's descriptor, never through a symbolic link,
so nothing that is swapped in meanwhile can lead outside.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.files import mounts, name_probe, system
from rrnc_net.daemon.files.journal import Record
from rrnc_net.daemon.files.names import STATE_FOLDER, printable
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.daemon.files.workspace import Workspace
from rrnc_net.errors import TransferError

_FREE_SPACE = (
    f"free some space (unfinished transfers are in {STATE_FOLDER.decode()}) and send again"
)
_CHECK_ACCESS = "check that the sink's user may write to the folder"
_HINTS = {
    errno.ENOSPC: f"the disk is full: {_FREE_SPACE}",
    errno.EDQUOT: _FREE_SPACE,
    errno.EACCES: _CHECK_ACCESS,
    errno.EPERM: _CHECK_ACCESS,
}
# rename_new() cannot tell a refused name from a refused way of renaming.
_MAYBE_THE_NAME = name_probe.REFUSALS | {errno.ENOTSUP}


def write_error(path: Path, error: OSError) -> TransferError:
    hint = _HINTS.get(error.errno or 0)
    cause = f"{error.strerror}; {hint}" if hint else error.strerror
    return TransferError(f"cannot write {printable(path)}: {cause}")


def create_temporary(folder: int, record: Record) -> int:
    """Open a new, empty temporary file, unless the disk has no room for the entry."""
    with suppress(FileNotFoundError):
        os.unlink(record.temporary_name, dir_fd=folder)
    _check_free_space(folder, record.entry.size)
    mode = 0o777 if record.entry.executable else 0o666
    return os.open(record.temporary_name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode, dir_fd=folder)


def _check_free_space(folder: int, size: int) -> None:
    disk = os.fstatvfs(folder)
    free = disk.f_bfree * disk.f_frsize
    if disk.f_blocks and size > free:  # some file systems report no figures
        reason = f"{os.strerror(errno.ENOSPC)} ({size:,} bytes needed, {free:,} free)"
        raise OSError(errno.ENOSPC, reason)


def _collision(first: bytes, second: bytes) -> TransferError:
    names = first, second
    shown = [f"'{printable(name)}'" for name in names]
    if not first:
        shown[0] = "a longer name"
    elif not (first + second).isascii():
        # Two Unicode forms look the same on a screen.
        shown = [f"{text} ({os.fsdecode(name)!a})" for text, name in zip(shown, names, strict=True)]
    return TransferError(
        f"{shown[0]} and {shown[1]} are one name on the sink's file system: rename one of them"
    )


def has_content(folder: int, name: bytes, record: Record, stop: system.Stop, sync: bool) -> bool:
    """Whether `name` is a file with the record's content. If so, `sync` makes it durable."""
    status = system.status(folder, name)
    if not status or not stat.S_ISREG(status.st_mode) or status.st_size != record.size:
        return False
    with system.closing(os.open(name, system.READ | os.O_NOFOLLOW, dir_fd=folder)) as fd:
        if system.hash_start(fd, record.size + 1, stop).digest() != record.digest:
            return False
        if sync:
            system.sync(fd)
    return True


class OutFolder:
    def __init__(self, path: Path, overwrite: bool, stop: system.Stop) -> None:
        self.fd = os.open(path, system.FOLDER)
        self._path = path
        self._overwrite = overwrite
        self._stop = stop
        self._unsynced: set[bytes] = set()
        self._warned_of_times = False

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
            if error.errno in _MAYBE_THE_NAME:
                self._check_name(name)
            raise write_error(self.path_of(name), error) from error

    def check_distinct(self, parent: bytes, part: bytes, others: Iterable[bytes]) -> None:
        """Refuse `part` if, in the folder `parent`, it names the same file as one of `others`."""
        with self._nearest(parent) as (folder, _):
            other = name_probe.same_file(folder, part, others)
        if other is not None:
            raise _collision(os.path.join(parent, other), os.path.join(parent, part))

    def mount_point(self, name: bytes) -> bytes:
        """The topmost folder on the file system that holds, or will hold, the folder `name`."""
        top, device = b"", None
        for walked, fd in self._existing(name):
            if (found := os.fstat(fd).st_dev) != device:
                top, device = walked, found
        return top

    def set_mtime(self, fd: int, entry: Entry) -> None:
        if entry.mtime_ns is None:
            return
        try:
            os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))
        except (OSError, OverflowError) as error:  # the latter with a 32-bit time_t
            if isinstance(error, OSError) and error.errno in system.WRITE_FAILURES:
                raise
            if not self._warned_of_times:
                self._warned_of_times = True
                path = printable(self.path_of(entry.name))
                log.warning("modification times cannot be kept", first=path, reason=str(error))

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

    def is_untouched(self, record: Record) -> bool:
        """Whether the file that was placed still stands there, going by its inode alone."""
        status = self._final_status(record.entry.name)
        if not status or not mounts.keeps_inodes(status.st_dev):
            return False
        placed = (record.size, record.inode, record.ctime_ns)
        return (status.st_size, status.st_ino, status.st_ctime_ns) == placed

    def holds(self, record: Record) -> bool:
        """Whether the final name has the record's content, going by its digest."""
        parent, base = os.path.split(record.entry.name)
        with suppress(FileNotFoundError), self.folder(parent) as folder:
            return has_content(folder, base, record, self._stop, sync=True)
        return False

    def place_folder(self, entry: Entry) -> None:
        with self.folder(entry.name, create=True) as folder:
            self.set_mtime(folder, entry)

    def place_file(self, record: Record, workspace: int | None) -> None:
        """Give a synced temporary file its final name; with no workspace, it has it already."""
        parent, base = os.path.split(record.entry.name)
        with self.folder(parent, create=True) as folder:
            self._refuse_alias(folder, record.entry.name)
            if workspace is not None:
                self._move(record, workspace, folder, base)
            if status := system.status(folder, base):  # a consumer may have taken it already
                record.inode, record.ctime_ns = status.st_ino, status.st_ctime_ns

    def sync(self) -> None:
        """Make every name that was placed durable."""
        while self._unsynced:
            name = self._unsynced.pop()
            with self.writing(name), self.folder(name) as folder:
                system.sync_if_possible(folder)

    def _check_name(self, name: bytes) -> None:
        """Raise if the file system forbids a part of `name`."""
        with suppress(OSError), self._nearest(os.path.dirname(name)) as (folder, walked):
            if refusal := name_probe.forbidden(
                folder, name[len(walked) :].lstrip(b"/").split(b"/")
            ):
                part, error = refusal
                fault = (
                    "is too long for" if error.errno == errno.ENAMETOOLONG else "is forbidden by"
                )
                raise TransferError(
                    f"cannot write {printable(self.path_of(name))}: the name '{printable(part)}' "
                    f"{fault} the sink's file system: rename it at the source"
                )

    def _refuse_alias(self, parent: int, name: bytes) -> None:
        folder, part = os.path.split(name)
        if (other := name_probe.long_name(parent, part)) is not None:
            raise _collision(other and os.path.join(folder, other), name)

    def _move(self, record: Record, workspace: int, folder: int, base: bytes) -> None:
        try:
            self._rename(record, workspace, folder, base)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            # A bind mount or a project quota, which the device number did not give away.
            nearby = Workspace.claim(folder, record.digest, resumable=False)
            try:
                nearby.prune_others()
                self._copy(record, workspace, nearby.folder)
                self._rename(record, nearby.folder, folder, base)
            finally:
                nearby.discard()
            os.unlink(record.temporary_name, dir_fd=workspace)

    def _copy(self, record: Record, origin: int, target: int) -> None:
        name = record.temporary_name
        with (
            system.closing(os.open(name, system.READ | os.O_NOFOLLOW, dir_fd=origin)) as old,
            system.closing(create_temporary(target, record)) as new,
        ):
            offset = 0
            while block := os.pread(old, limits.MIB, offset):
                self._stop.check()
                system.write_all(new, block, offset)
                offset += len(block)
            self.set_mtime(new, record.entry)
            system.sync(new)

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
        with suppress(FileNotFoundError), self.folder(parent) as folder:
            return system.status(folder, base)
        return None

    @contextmanager
    def folder(self, name: bytes, create: bool = False) -> Iterator[int]:
        fd = os.dup(self.fd)
        try:
            walked = b""
            for part in name.split(b"/") if name else ():
                if create:
                    self._unsynced.add(walked)
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=fd)
                walked = os.path.join(walked, part)
                if create:
                    self._refuse_alias(fd, walked)
                parent, fd = fd, self._enter(fd, part, walked)
                os.close(parent)
            if create:
                self._unsynced.add(walked)
            yield fd
        finally:
            os.close(fd)

    def _existing(self, name: bytes) -> Iterator[tuple[bytes, int]]:
        """Yield `--out`, and each folder on the way to `name` as far as they can be entered."""
        fd, walked = os.dup(self.fd), b""
        try:
            yield walked, fd
            for part in name.split(b"/") if name else ():
                try:
                    parent, fd = fd, os.open(part, system.FOLDER | os.O_NOFOLLOW, dir_fd=fd)
                except OSError:
                    return
                os.close(parent)
                walked = os.path.join(walked, part)
                yield walked, fd
        finally:
            os.close(fd)

    @contextmanager
    def _nearest(self, name: bytes) -> Iterator[tuple[int, bytes]]:
        """Open the folder `name`, or else the one in which it would be begun."""
        *_, (walked, _) = self._existing(name)
        with self.folder(walked) as folder:
            yield folder, walked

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

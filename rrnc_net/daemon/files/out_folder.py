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
from typing import Protocol

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.files import mounts, name_probe, system
from rrnc_net.daemon.files.journal import Record
from rrnc_net.daemon.files.names import STATE_FOLDER, printable
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.daemon.files.workspace import Workspace
from rrnc_net.errors import TransferError

_COPY_BYTES = 64 * limits.KIB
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


class Staged(Protocol):
    """A verified temporary file."""

    @property
    def entry(self) -> Entry: ...
    @property
    def size(self) -> int: ...
    @property
    def digest(self) -> bytes: ...
    @property
    def temporary_name(self) -> bytes: ...


def create_temporary(workspace: Workspace, record: Record) -> int:
    """Open a new, empty temporary file, unless the disk has no room for the entry."""
    with suppress(FileNotFoundError):
        os.unlink(record.temporary_name, dir_fd=workspace.folder)
    workspace.reserve(record.entry.size)
    mode = 0o777 if record.entry.executable else 0o666
    return os.open(record.temporary_name, system.CREATE, mode, dir_fd=workspace.folder)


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


def has_content(folder: int, name: bytes, record: Staged, stop: system.Stop, sync: bool) -> bool:
    """Whether `name` is a file with the record's content. If so, `sync` makes it durable."""
    status = system.status(folder, name)
    if not status or not stat.S_ISREG(status.st_mode) or status.st_size != record.size:
        return False
    with system.opened(folder, name) as fd:
        if system.hash_start(fd, record.size + 1, stop.check).digest() != record.digest:
            return False
        if sync:
            system.sync(fd)
    return True


class OutFolder:
    def __init__(self, path: Path, overwrite: bool, stop: system.Stop) -> None:
        self.fd = os.open(path, system.FOLDER)
        self.path, self.overwrite = path, overwrite
        self._stop = stop
        self._unsynced: dict[bytes, list[bytes]] = {}  # folders, each with some of its files
        self._warned_of: set[str] = set()

    def close(self) -> None:
        os.close(self.fd)

    def path_of(self, name: bytes) -> Path:
        return self.path / os.fsdecode(name)

    @contextmanager
    def writing(self, name: bytes) -> Iterator[None]:
        """Report the system's errors as failures to write `name`."""
        try:
            yield
        except OSError as error:
            raise self.explain(name, error) from error

    def explain(self, name: bytes, error: OSError | TransferError) -> TransferError:
        if isinstance(error, TransferError):
            return error
        fault = self._name_fault(name) if error.errno in _MAYBE_THE_NAME else None
        return fault or write_error(self.path_of(name), error)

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

    def set_mtime(self, fd: int, name: bytes, mtime_ns: int | None) -> None:
        try:
            if mtime_ns is not None:
                os.utime(fd, ns=(mtime_ns, mtime_ns))
        except (OSError, OverflowError) as error:  # the latter with a 32-bit time_t
            self._do_without("modification times", name, error)

    def set_mode(self, fd: int, name: bytes, mode: int) -> None:
        try:
            os.fchmod(fd, mode)
        except OSError as error:
            self._do_without("permissions", name, error)

    def _do_without(self, feature: str, name: bytes, error: Exception) -> None:
        if isinstance(error, OSError) and error.errno in system.WRITE_FAILURES:
            raise error
        if feature not in self._warned_of:
            self._warned_of.add(feature)
            path = printable(self.path_of(name))
            log.warning(f"{feature} cannot be kept", first=path, reason=str(error))

    def conflict(self, name: bytes) -> TransferError:
        return TransferError(
            f"{printable(self.path_of(name))} already exists and is different, so it was kept: "
            "move it away, or start the sink with --overwrite"
        )

    def folder_in_the_way(self, name: bytes) -> TransferError:
        return TransferError(
            f"{printable(self.path_of(name))} is a folder, which a file never "
            "replaces, even with --overwrite: move it away"
        )

    def no_links(self, name: bytes) -> TransferError:
        return TransferError(
            f"cannot make the link {printable(self.path_of(name))}: the sink's file system has "
            "no symbolic links; send without -a"
        )

    def no_folder(self, name: bytes) -> TransferError:
        return TransferError(
            f"{printable(self.path_of(name))} is a file or a symbolic link where the source "
            "has a folder: move it away"
        )

    def admit(self, entry: Entry) -> int | None:
        """Refuse a file that is bound to fail. Return the size of one that it must equal."""
        status = self._final_status(entry.name)
        if status and stat.S_ISDIR(status.st_mode):
            raise self.folder_in_the_way(entry.name)
        if not status or self.overwrite:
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
            self.set_mtime(folder, entry.name, entry.mtime_ns)

    def place_file(self, record: Record, workspace: int | None) -> None:
        """Give a synced temporary file its final name; with no workspace, it has it already."""
        parent, base = os.path.split(record.entry.name)
        with self.folder(parent, create=True) as folder:
            self.refuse_alias(folder, record.entry.name)
            if workspace is not None:
                self.move(record, workspace, folder, base)
            if status := system.status(folder, base):  # a consumer may have taken it already
                record.inode, record.ctime_ns = status.st_ino, status.st_ctime_ns

    def sync_later(self, folder: bytes, *bases: bytes) -> None:
        self._unsynced.setdefault(folder, []).extend(bases)

    def sync(self) -> None:
        """Make every name that was placed durable. What a consumer has taken is its own affair."""
        unsynced, self._unsynced = self._unsynced, {}
        are_many = len(unsynced) + sum(map(len, unsynced.values())) >= system.MANY_SYNCS
        synced_devices = set()
        for name, bases in unsynced.items():
            with self.writing(name), suppress(FileNotFoundError), self.folder(name) as folder:
                device = os.fstat(folder).st_dev
                if device in synced_devices or (are_many and system.sync_file_system(folder)):
                    synced_devices.add(device)
                    continue
                for base in bases:
                    self._stop.check()
                    with suppress(FileNotFoundError), system.opened(folder, base) as fd:
                        os.fsync(fd)
                system.sync_if_possible(folder)

    def _name_fault(self, name: bytes) -> TransferError | None:
        """Whether the file system forbids a part of `name`."""
        with suppress(OSError), self._nearest(os.path.dirname(name)) as (folder, walked):
            if refusal := name_probe.forbidden(
                folder, name[len(walked) :].lstrip(b"/").split(b"/")
            ):
                part, error = refusal
                fault = (
                    "is too long for" if error.errno == errno.ENAMETOOLONG else "is forbidden by"
                )
                return TransferError(
                    f"cannot write {printable(self.path_of(name))}: the name '{printable(part)}' "
                    f"{fault} the sink's file system: rename it at the source"
                )
        return None

    def refuse_alias(self, parent: int, name: bytes) -> None:
        if b"~" not in name:  # as nearly always
            return
        folder, part = os.path.split(name)
        if (other := name_probe.long_name(parent, part)) is not None:
            raise _collision(other and os.path.join(folder, other), name)

    def move(self, record: Staged, workspace: int, folder: int, base: bytes) -> None:
        try:
            self._rename(record, workspace, folder, base)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            # A bind mount or a project quota, which the device number did not give away.
            nearby = Workspace.claim(folder, record.digest, resumable=False)
            try:
                nearby.prune_others()
                self._copy(record, workspace, nearby)
                self._rename(record, nearby.folder, folder, base)
            finally:
                nearby.discard()
            os.unlink(record.temporary_name, dir_fd=workspace)

    def _copy(self, record: Staged, origin: int, target: Workspace) -> None:
        name = record.temporary_name
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=target.folder)
        with system.opened(origin, name) as old:
            status = os.fstat(old)
            target.reserve(min(status.st_size, status.st_blocks * 512))
            with system.closing(os.open(name, system.CREATE, 0o600, dir_fd=target.folder)) as new:
                os.ftruncate(new, status.st_size)
                offset = 0
                while block := os.pread(old, _COPY_BYTES, offset):
                    self._stop.check()
                    if block.count(0) < len(block):  # so that holes stay holes
                        system.write_all(new, block, offset)
                    offset += len(block)
                self.set_mode(new, record.entry.name, stat.S_IMODE(status.st_mode))
                self.set_mtime(new, record.entry.name, record.entry.mtime_ns)
                system.sync(new)

    def _rename(self, record: Staged, workspace: int, folder: int, base: bytes) -> None:
        if self.overwrite:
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
    def folder(self, name: bytes, create: bool = False, exact: bool = False) -> Iterator[int]:
        """With `create` or `exact`, an 8.3 alias of another name is refused."""
        fd = os.dup(self.fd)
        try:
            walked = b""
            for part in name.split(b"/") if name else ():
                if create:
                    self.sync_later(walked)
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=fd)
                walked = os.path.join(walked, part)
                if create or exact:
                    self.refuse_alias(fd, walked)
                parent, fd = fd, self._enter(fd, part, walked)
                os.close(parent)
            if create:
                self.sync_later(walked)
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
            raise self.no_folder(name) from None

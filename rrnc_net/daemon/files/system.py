"""File system calls that differ between platforms, each with its cause."""

import ctypes
import errno
import fcntl
import os
import re
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import mounts
from rrnc_net.errors import TransferError

READ = os.O_RDONLY | os.O_NONBLOCK  # a FIFO put in a file's place must not block the open
CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
FOLDER = os.O_RDONLY | os.O_DIRECTORY

_UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})
NOT_OFFERED = _UNSUPPORTED | {errno.EPERM}  # how a file system without links refuses one
# Any call that flushes can report these, and they mean lost data, not a missing feature.
WRITE_FAILURES = frozenset({errno.EIO, errno.ENOSPC, errno.EDQUOT})
WAKE_MILLISECONDS = 50
NO_ROOM = frozenset({errno.ENOSPC, errno.EDQUOT})
MANY_SYNCS = 32  # from here on, syncing the whole file system is faster

_ZEROS = memoryview(bytes(256 * limits.KIB))
# On these, syncfs writes everything and reports any error. FUSE and overlays may do neither.
_SYNCED_WHOLE = ("ext4", "xfs", "btrfs", "f2fs", "tmpfs")


class NoLocksError(OSError):
    """The file system has no locks, as NFS without its lock daemon."""


class Stop(threading.Event):
    """Set by close(), from any thread; every loop that can take long checks it."""

    def check(self) -> None:
        if self.is_set():
            raise TransferError("the transfer was cancelled")


@contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


def opened(folder: int, name: bytes) -> AbstractContextManager[int]:
    """For reading, and never through a link."""
    return closing(os.open(name, READ | os.O_NOFOLLOW, dir_fd=folder))


def status(folder: int, name: bytes) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


def write_all(fd: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, offset)
        rest, offset = rest[written:], offset + written


def hash_start(fd: int, length: int, check: Callable[[], None]) -> blake3:
    """Hash the first `length` bytes of a file, or all of a shorter one. `check` may stop it."""
    hasher = blake3()
    offset = 0
    while block := os.pread(fd, min(limits.MIB, length - offset), offset):
        check()
        hasher.update(block)
        offset += len(block)
    return hasher


def hash_zeros(hasher: blake3, length: int) -> None:
    for start in range(0, length, len(_ZEROS)):
        hasher.update(_ZEROS[: length - start])


def widen_pipe(fd: int) -> None:
    """If this is a pipe, let it hold a whole chunk: 64 KiB at a time is several times slower."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, limits.MIB)


def is_ready(fd: int, event: int, milliseconds: int = 0) -> bool:
    poller = select.poll()
    poller.register(fd, event)
    return bool(poller.poll(milliseconds))


def wait_until_ready(fd: int, event: int, stop: Stop) -> None:
    while not is_ready(fd, event, WAKE_MILLISECONDS):
        stop.check()


def start_write_back(fd: int, offset: int, length: int) -> None:
    """Have the disk start on a range. Linux does so on this advice, without waiting for it."""
    if sys.platform == "linux":
        os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)


def sync(fd: int) -> None:
    os.fsync(fd)
    flush_drive(fd)


def flush_drive(fd: int) -> None:
    """On macOS, fsync leaves data in the drive's cache. This empties it, for all files at once."""
    if command := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(fd, command)
        except OSError as error:
            if error.errno in WRITE_FAILURES:  # SMB and others refuse it, each in its own way
                raise


def sync_if_possible(fd: int) -> None:
    """Sync, unless it is a pipe, a terminal, or a folder on certain network file systems."""
    try:
        sync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_file_system(fd: int) -> bool:
    """Sync all of it, if that is as safe as syncing each file. Errors count from the open on."""
    if not (_syncfs_reports_errors() and mounts.type_of(os.fstat(fd).st_dev) in _SYNCED_WHOLE):
        return False
    if _libc().syncfs(fd):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return True


@cache
def _syncfs_reports_errors() -> bool:
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return sys.platform == "linux" and version >= (5, 8) and hasattr(_libc(), "syncfs")


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def try_lock(fd: int) -> bool:
    """Take a lock that ends with the descriptor, and so with a killed process."""
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno in _UNSUPPORTED | {errno.ENOLCK}:
            raise NoLocksError(*error.args) from None
        raise
    return True


def rename_new(old_folder: int, old: bytes, new_folder: int, new: bytes) -> None:
    """Rename, or raise FileExistsError, in one step.

    FAT has no hard links and NFS no exclusive rename, so both ways are needed.
    """
    if exclusive := _exclusive_rename():
        rename, flag = exclusive
        if rename(old_folder, old, new_folder, new, flag) == 0:
            return
        if (code := ctypes.get_errno()) not in _UNSUPPORTED:
            raise OSError(code, os.strerror(code))
    try:
        os.link(old, new, src_dir_fd=old_folder, dst_dir_fd=new_folder, follow_symlinks=False)
    except OSError as error:
        if error.errno not in NOT_OFFERED:
            raise
        raise OSError(
            errno.ENOTSUP,
            "this file system can only rename by replacing, which needs --overwrite on the sink",
        ) from None
    os.unlink(old, dir_fd=old_folder)


@cache
def _exclusive_rename() -> tuple[Callable[[int, bytes, int, bytes, int], int], int] | None:
    libc = _libc()
    # RENAME_NOREPLACE on Linux, RENAME_EXCL on macOS
    for function, flag in (("renameat2", 1), ("renameatx_np", 4)):
        if hasattr(libc, function):
            return getattr(libc, function), flag
    return None


def has_writer(fd: int) -> bool:
    """Whether some process is known to have this file open for writing.

    Linux refuses a read lease on such a file. It tells only the owner, or a holder of CAP_LEASE.
    """
    if sys.platform != "linux":
        return False
    # A writer that arrives during the lease triggers a signal, and the default, SIGIO, kills.
    fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        # NFS and SMB also refuse leases on files that nobody writes.
        return error.errno == errno.EAGAIN and not mounts.is_remote(os.fstat(fd).st_dev)
    return False

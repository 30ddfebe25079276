"""File system calls that differ between platforms, each with its cause."""

import ctypes
import errno
import fcntl
import os
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.errors import TransferError

READ = os.O_RDONLY | os.O_NONBLOCK  # a FIFO put in a file's place must not block the open
FOLDER = os.O_RDONLY | os.O_DIRECTORY

_UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})
WAKE_MILLISECONDS = 50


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


def write_all(fd: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, offset)
        rest, offset = rest[written:], offset + written


def hash_start(fd: int, length: int, stop: Stop) -> blake3:
    """Hash the first `length` bytes of a file, or all of a shorter one."""
    hasher = blake3()
    offset = 0
    while block := os.pread(fd, min(limits.MIB, length - offset), offset):
        stop.check()
        hasher.update(block)
        offset += len(block)
    return hasher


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


def sync_if_possible(fd: int) -> None:
    """Sync, unless it is a pipe, a terminal, or a folder on certain network file systems."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def try_lock(fd: int) -> bool:
    """Take a lock that ends with the descriptor, and so with a killed process."""
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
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
        if error.errno not in _UNSUPPORTED | {errno.EPERM}:
            raise
        raise OSError(
            errno.ENOTSUP,
            "this file system can only rename by replacing, which needs --overwrite on the sink",
        ) from None
    os.unlink(old, dir_fd=old_folder)


@cache
def _exclusive_rename() -> tuple[Callable[[int, bytes, int, bytes, int], int], int] | None:
    libc = ctypes.CDLL(None, use_errno=True)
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
        return error.errno == errno.EAGAIN and not _is_remote(os.fstat(fd).st_dev)
    return False


def _is_remote(device: int) -> bool:
    """NFS and SMB also refuse leases on files that nobody writes."""
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as mounts:
        for mount in mounts:
            if mount.split()[2] == number:
                return mount.partition(b" - ")[2].startswith((b"nfs", b"cifs", b"smb"))
    return False

"""The hidden state folder: one locked workspace for each unfinished transfer.

Whoever holds the lock on a workspace's journal owns the workspace. Any sink removes the state
folder when it finds it empty, so making a workspace must expect its parents to vanish.
"""

import errno
import os
import shutil
import stat
import time
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.names import STATE_FOLDER

_JOURNAL = "journal"
_STREAM = ".stream"
_FOLDER = system.FOLDER | os.O_NOFOLLOW
_CLAIM_ATTEMPTS = 64


class _Leftover(NamedTuple):
    written_at: float
    disk_bytes: int
    remove: Callable[[], None]


def expires_before() -> float:
    return time.time() - limits.PARTIAL_DAYS * 86400


class Workspace:
    """A journal and temporary files. Creating one raises BlockingIOError if it is taken."""

    def __init__(self, out: int, name: str) -> None:
        self._name = name
        with ExitStack() as stack:
            self._out = stack.enter_context(system.closing(os.dup(out)))
            with suppress(FileExistsError):
                os.mkdir(STATE_FOLDER, dir_fd=out)
            self._state = os.open(STATE_FOLDER, _FOLDER, dir_fd=out)
            stack.callback(os.close, self._state)
            with suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=self._state)
            self.folder = os.open(name, _FOLDER, dir_fd=self._state)
            stack.callback(os.close, self.folder)
            flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
            self.journal = os.open(_JOURNAL, flags, 0o600, dir_fd=self.folder)
            stack.callback(os.close, self.journal)
            try:
                # A journal without a name was discarded by its owner while we opened it.
                if not system.try_lock(self.journal) or not os.fstat(self.journal).st_nlink:
                    raise BlockingIOError
            except system.NoLocksError:
                self.folder = self._take_over(stack)
            self._descriptors = stack.pop_all()

    def _take_over(self, stack: ExitStack) -> int:
        """With no lock, move the files into a new folder of the same name.

        An owner that still runs is left with the old folder and fails, where it could otherwise
        give a final name to a file that we have only begun.
        """
        private = f"{self._name}.{os.urandom(8).hex()}"
        os.mkdir(private, 0o700, dir_fd=self._state)
        folder = stack.enter_context(system.closing(os.open(private, _FOLDER, dir_fd=self._state)))
        for name in os.listdir(self.folder):
            os.rename(name, name, src_dir_fd=self.folder, dst_dir_fd=folder)
        os.rmdir(self._name, dir_fd=self._state)
        os.rename(private, self._name, src_dir_fd=self._state, dst_dir_fd=self._state)
        return folder

    @classmethod
    def claim(cls, out: int, content_id: bytes, resumable: bool) -> "Workspace":
        """Take the content's workspace, or one beside it if another sink is using that."""
        taken = 0
        for _ in range(_CLAIM_ATTEMPTS):
            try:
                return cls(out, f"{content_id.hex()}.{taken}{'' if resumable else _STREAM}")
            except BlockingIOError:
                taken += 1
            except FileNotFoundError:
                continue
            except OSError as error:
                if error.errno not in system.NO_ROOM:
                    raise
                with _idle_workspaces(out, "") as leftovers:
                    if not _evict(leftovers, 1):
                        raise
        code = errno.EBUSY if taken else errno.ENOENT
        raise OSError(code, os.strerror(code))

    def close(self) -> None:
        self._descriptors.close()

    def files(self) -> dict[bytes, os.stat_result]:
        """The temporary files."""
        names = (os.fsencode(name) for name in os.listdir(self.folder) if name != _JOURNAL)
        return {name: status for name in names if (status := system.status(self.folder, name))}

    def reserve(self, size: int, in_use: Container[bytes] | None = None) -> None:
        """Raise unless the disk has room for this much, if need be without old partial copies."""
        disk = os.fstatvfs(self.folder)
        free = disk.f_bfree * disk.f_frsize
        # Some file systems report no figures.
        if disk.f_blocks and size > free and not self.make_room(size - free, in_use):
            reason = f"{os.strerror(errno.ENOSPC)} ({size:,} bytes needed, {free:,} free)"
            raise OSError(errno.ENOSPC, reason)

    def make_room(self, size: int, in_use: Container[bytes] | None = None) -> bool:
        """Remove the oldest partial copies, if that frees this much.

        They are those of idle workspaces, and if `in_use` is given, our own but for these.
        """
        own = [
            _Leftover(s.st_mtime, s.st_blocks * 512, partial(os.unlink, name, dir_fd=self.folder))
            for name, s in self.files().items()
            if in_use is not None and name not in in_use
        ]
        with _idle_workspaces(self._out, self._name) as leftovers:
            return _evict(own + leftovers, size)

    def discard(self) -> None:
        """Remove the workspace. What cannot be removed now is left for a later prune."""
        with suppress(OSError):
            for name in os.listdir(self.folder):
                if stat.S_ISDIR(os.lstat(name, dir_fd=self.folder).st_mode):
                    shutil.rmtree(name, dir_fd=self.folder)
                elif name != _JOURNAL:
                    os.unlink(name, dir_fd=self.folder)
            os.unlink(_JOURNAL, dir_fd=self.folder)
        with (
            suppress(OSError),
            system.closing(os.dup(self._state)) as state,
            system.closing(os.dup(self._out)) as out,
        ):
            self.close()  # NFS keeps a folder occupied while a deleted file in it is open
            os.rmdir(self._name, dir_fd=state)
            os.rmdir(STATE_FOLDER, dir_fd=out)
        self.close()

    def prune_others(self) -> None:
        """Discard idle workspaces: of broken streams, expired, and the oldest beyond the cap."""
        others = []
        for name in os.listdir(self._state):
            if name != self._name:
                with suppress(OSError):
                    others.append((*self._inspect(name), name))
        kept, earliest = 1, expires_before()
        for written_at, is_broken_stream, name in sorted(others, reverse=True):
            if is_broken_stream or written_at < earliest or kept >= limits.PARTIAL_TRANSFERS:
                with suppress(OSError):
                    Workspace(self._out, name).discard()
            else:
                kept += 1

    def _inspect(self, name: str) -> tuple[float, bool]:
        with system.closing(os.open(name, _FOLDER, dir_fd=self._state)) as folder:
            is_broken_stream = name.endswith(_STREAM) and os.listdir(folder) != [_JOURNAL]
            return _usage(folder)[0], is_broken_stream


def workspace_names(out: int) -> list[str]:
    try:
        with system.closing(os.open(STATE_FOLDER, _FOLDER, dir_fd=out)) as state:
            return os.listdir(state)
    except FileNotFoundError:
        return []


def _usage(folder: int) -> tuple[float, int]:
    """When a workspace was last written to, and its bytes on disk."""
    found = (system.status(folder, os.fsencode(name)) for name in os.listdir(folder))
    statuses = [os.fstat(folder), *filter(None, found)]
    return max(s.st_mtime for s in statuses), sum(s.st_blocks for s in statuses) * 512


@contextmanager
def _idle_workspaces(out: int, own: str) -> Iterator[list[_Leftover]]:
    with ExitStack() as stack:
        leftovers = []
        for name in set(workspace_names(out)) - {own}:
            with suppress(OSError):
                idle = Workspace(out, name)
                stack.callback(idle.close)
                leftovers.append(_Leftover(*_usage(idle.folder), idle.discard))
        yield leftovers


def _evict(leftovers: list[_Leftover], size: int) -> bool:
    """Nothing is lost in vain: either all of `size` is freed, or nothing."""
    if sum(one.disk_bytes for one in leftovers) < size:
        return False
    for leftover in sorted(leftovers, key=attrgetter("written_at")):
        if size > 0:
            leftover.remove()
            size -= leftover.disk_bytes
    return True

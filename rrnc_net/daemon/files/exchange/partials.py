"""A sink's partial copies in stream version 2. Each one's name says what it is a part of."""

import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.journal import Journal
from rrnc_net.daemon.files.names import STATE_FOLDER
from rrnc_net.daemon.files.out_folder import OutFolder
from rrnc_net.daemon.files.staging import Staging
from rrnc_net.daemon.files.workspace import Workspace, expires_before, workspace_names

T = TypeVar("T")

_WORKSPACE_ID = b"\2"  # one for all runs, so that each file resumes by itself
_NAME = re.compile(rb"([0-9a-f]{32})-(\d+)--?\d+")
_OF_VERSION_1 = re.compile(r"([0-9a-f]{64})\.0")


def temporary_name(name: bytes, size: int, mtime_ns: int) -> bytes:
    return b"%b-%d-%d" % (blake3(name).hexdigest(16).encode(), size, mtime_ns)


class Partials:
    """It touches the disk only once it is needed, so an idle run changes nothing."""

    def __init__(self, out: OutFolder) -> None:
        self.in_use: set[bytes] = set()  # being written, verified, or promised to the source
        self._out = out
        self._staging: Staging | None = None
        self._found: dict[Workspace, dict[bytes, tuple[bytes, int]]] = {}  # by hash of the name

    @property
    def any_found(self) -> bool:
        return any(self._found.values())

    def workspace_for(self, name: bytes) -> Workspace:
        if self._staging is None:
            self._staging = Staging(self._out, _WORKSPACE_ID, resumable=True)
            self._adopt_journals(self._staging)
        workspace = self._staging.workspace_for(name)
        if workspace not in self._found:
            self._found[workspace] = _survey(workspace)
        return workspace

    def promise(self, name: bytes, size: int, mtime_ns: int) -> int:
        """How much of this file is here. A part of another version of it is dropped."""
        workspace = self.workspace_for(name)
        if not (found := self._found[workspace]):
            return 0
        wanted = temporary_name(name, size, mtime_ns)
        known, length = found.get(key := wanted.partition(b"-")[0], (b"", 0))
        if known == wanted and system.status(workspace.folder, known):  # or it has made room
            self.in_use.add(wanted)
            return length
        if found.pop(key, None):
            self.remove(workspace, known)
        return 0

    def redeem(self, workspace: Workspace, temporary: bytes) -> bool:
        """Whether an earlier attempt left this file. It says so once."""
        known, _ = self._found[workspace].pop(temporary.partition(b"-")[0], (b"", 0))
        if known and known != temporary:
            self.remove(workspace, known)
        return known == temporary

    def forget(self, name: bytes) -> None:
        """The file is there whole, so a part of it is of no use."""
        if self.any_found:
            self.promise(name, -1, 0)

    def remove(self, workspace: Workspace, temporary: bytes) -> None:
        self.in_use.discard(temporary)
        with suppress(FileNotFoundError):
            os.unlink(temporary, dir_fd=workspace.folder)

    def with_room(self, name: bytes, action: Callable[[], T]) -> T:
        """Repeat what fails on a full disk, as long as an old partial copy can make way."""
        while True:
            try:
                return action()
            except OSError as error:
                if error.errno not in system.NO_ROOM:
                    raise
                if not self.workspace_for(name).make_room(1, self.in_use):
                    raise

    def tidy(self) -> None:
        """If earlier attempts have left anything, look it over now."""
        if system.status(self._out.fd, STATE_FOLDER):
            self.workspace_for(b"")

    def leave(self, folder: bytes) -> None:
        if self._staging:
            self._staging.leave(folder, keep=None)

    def close(self) -> None:
        if self._staging:
            self._staging.end(keep=None)
            self._staging = None

    def _adopt_journals(self, ours: Staging) -> None:
        """Take over what unfinished transfers of paths in stream version 1 have left."""
        for match in filter(None, map(_OF_VERSION_1.fullmatch, workspace_names(self._out.fd))):
            theirs, adopted = Staging(self._out, bytes.fromhex(match[1]), resumable=True), False
            try:
                for record in Journal(theirs.journal).replay():
                    if (entry := record.entry).mtime_ns is None:
                        break  # bytes from memory, which resume in version 1
                    adopted = True
                    with suppress(OSError):
                        os.rename(
                            record.temporary_name,
                            temporary_name(entry.name, entry.size, entry.mtime_ns),
                            src_dir_fd=theirs.folder_for(entry.name),
                            dst_dir_fd=ours.folder_for(entry.name),
                        )
            finally:
                theirs.end(keep=False if adopted else None)


def drop_expired(out: OutFolder) -> None:
    """At the top of `--out`. Unlike a transfer, this leaves the journals of version 1 in place."""
    if system.status(out.fd, STATE_FOLDER):
        staging = Staging(out, _WORKSPACE_ID, resumable=True)
        try:
            _survey(staging.workspace_for(b""))
        finally:
            staging.end(keep=None)


def _survey(workspace: Workspace) -> dict[bytes, tuple[bytes, int]]:
    """Keep the latest partial copies that can be resumed, and remove all else."""
    files, usable = workspace.files(), []
    for name, status in files.items():
        match = _NAME.fullmatch(name)
        is_writable = stat.S_ISREG(status.st_mode) and status.st_mode & 0o600 == 0o600
        if match and is_writable and status.st_size <= int(match[2]):
            # A complete one has the original's mtime.
            written_at = status.st_ctime if status.st_size == int(match[2]) else status.st_mtime
            if written_at >= expires_before():
                usable.append((written_at, match[1], name, status.st_size))
    found = {key: (name, size) for _, key, name, size in sorted(usable)[-limits.PARTIAL_FILES :]}
    for name in files.keys() - {name for name, _ in found.values()}:
        with suppress(OSError):
            os.unlink(name, dir_fd=workspace.folder)
    return found

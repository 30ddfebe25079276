"""The cache of file digests, which spares a second run from reading every file again.

An entry counts only while the file's inode, size, mtime and ctime are what they were. The cache
is a hint: if it is missing, damaged or busy, files are read instead.
"""

import os
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.files import mounts
from rrnc_net.daemon.files.listing import Row
from rrnc_net.daemon.files.names import CACHE_PREFIX, printable

_VERSION = 1
_STAMP = struct.Struct(">QqqQQ")  # size, mtime, ctime, inode, device; the digest follows
_SETTLED_NS = 2 * 10**9  # a change within one tick of the clock leaves the times as they were
_INT63 = 2**63 - 1  # SQLite's integers are signed
_BUSY_SECONDS = 0.5
_SCHEMA = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS digests (
        device INTEGER, inode INTEGER, facts BLOB, PRIMARY KEY (device, inode)
    ) WITHOUT ROWID;
"""


def cache_folder() -> Path | None:
    if chosen := os.environ.get("RRNC_CACHE"):
        return None if chosen == "off" else Path(chosen)
    if of_service := os.environ.get("CACHE_DIRECTORY"):  # set by systemd
        return Path(of_service.partition(":")[0])
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "rrnc" if base.is_absolute() else None


class DigestCache:
    """Each `role` has its own, since a sink's entry also says that the file is synced."""

    def __init__(self, role: str) -> None:
        folder = cache_folder()
        self._path = folder and folder / f"{CACHE_PREFIX.decode()}{role}-{_VERSION}.db"
        self._database: sqlite3.Connection | None = None
        self._unsaved: list[tuple[int, int, bytes]] = []

    def look_up(self, rows: Sequence[Row | None]) -> list[bytes | None]:
        """The digest of each row, where it is known. It takes a page of rows at most."""
        known: dict[bytes, bytes] = {}
        with self._open() as database:
            for device in filter(mounts.is_native, {row.device for row in rows if row}):
                inodes = [row.inode & _INT63 for row in rows if row]
                marks = ",".join("?" * len(inodes))
                query = f"SELECT facts FROM digests WHERE device = ? AND inode IN ({marks})"
                found = database.execute(query, [device & _INT63, *inodes]) if database else ()
                known |= {facts[: _STAMP.size]: facts[_STAMP.size :] for (facts,) in found}
        with suppress(struct.error):  # a time after the year 2262
            if known:
                return [row and known.get(_STAMP.pack(*row[2:])) for row in rows]
        return [None] * len(rows)

    def remember(self, row: Row, digest: bytes, read_at_ns: int) -> None:
        """`row` is how the file stood both before and after it was read."""
        if row.ctime_ns < read_at_ns - _SETTLED_NS:
            self._add(row, digest)

    def remember_written(self, row: Row, digest: bytes) -> None:
        """A file that we have just renamed has a new ctime, but any write would move its mtime."""
        if abs(row.ctime_ns - row.mtime_ns) > _SETTLED_NS:
            self._add(row, digest)

    def save(self) -> None:
        unsaved, self._unsaved = self._unsaved, []
        if not unsaved:
            return
        with self._open() as database:
            if database:
                with database:
                    database.executemany("REPLACE INTO digests VALUES (?, ?, ?)", unsaved)

    def close(self) -> None:
        """What has not been saved is dropped."""
        if self._database:
            self._database.close()
            self._database = None

    def _add(self, row: Row, digest: bytes) -> None:
        if mounts.is_native(row.device) and max(row.inode, abs(row.mtime_ns)) <= _INT63:
            self._unsaved.append((row.device & _INT63, row.inode, _STAMP.pack(*row[2:]) + digest))

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection | None]:
        """Swallows the database's errors, and stops using it."""
        if self._path and not self._database:
            try:
                self._connect(self._path)
            except (sqlite3.Error, OSError) as error:
                self._give_up(error)
        try:
            yield self._database
        except (sqlite3.Error, TypeError) as error:
            self._give_up(error)

    def _connect(self, path: Path) -> None:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError):  # closing an existing one would drop SQLite's locks
            path.touch(0o600, exist_ok=False)
        status = path.lstat()
        if status.st_uid != os.geteuid() or status.st_mode & 0o022:
            raise PermissionError("another user could write to it")
        self._database = sqlite3.connect(path, _BUSY_SECONDS, check_same_thread=False)
        self._database.executescript(_SCHEMA)
        if status.st_size > limits.DIGEST_CACHE_BYTES:  # nothing else drops deleted files
            self._database.executescript("DELETE FROM digests; VACUUM;")

    def _give_up(self, error: Exception) -> None:
        path, self._path = self._path, None
        if self._database:
            self._database.close()
            self._database = None
        if path:
            log.debug("digests are not cached", path=printable(path), reason=str(error))
            if not isinstance(error, sqlite3.OperationalError | OSError):  # so it is damaged
                with suppress(OSError):
                    path.unlink()

"""Temporary files: writing one, and making many durable at once."""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from rrnc_net import limits
from rrnc_net.daemon.files import system

_WRITE_BACK_BYTES = 8 * limits.MIB


class TemporaryFile:
    """Appends, and keeps the disk busy meanwhile, so that the final sync is short."""

    def __init__(self, fd: int, length: int) -> None:
        self.fd = fd
        self.length = self._written_back = length
        self.resumed = length > 0

    def write(self, content: memoryview) -> None:
        system.write_all(self.fd, content, self.length)
        self.length += len(content)
        if self.length - self._written_back >= _WRITE_BACK_BYTES:
            self.write_back()

    def write_back(self) -> None:
        system.start_write_back(self.fd, self._written_back, self.length - self._written_back)
        self._written_back = self.length


def sync_all(files: list[tuple[int, bytes]], stop: system.Stop) -> list[OSError | None]:
    """Sync each name in its folder, and return each one's error.

    A file that fails is removed: the cache may still show bytes that the disk lost.
    """
    counts = Counter(folder for folder, _ in files)
    outcomes: dict[int, OSError | None] = {}  # of whole file systems
    for folder, count in counts.items():
        try:
            if count >= system.MANY_SYNCS and system.sync_file_system(folder):
                outcomes[folder] = None
        except OSError as error:
            outcomes[folder] = error

    def sync(file: tuple[int, bytes]) -> OSError | None:
        folder, name = file
        error = outcomes[folder] if folder in outcomes else _sync(folder, name, stop)
        if error:
            with suppress(OSError):
                os.unlink(name, dir_fd=folder)
        return error

    if len(outcomes) == len(counts):
        return list(map(sync, files))
    # Syncs that overlap share the disk's flushes, which makes them several times faster.
    with ThreadPoolExecutor(limits.SYNC_THREADS, "rrnc-sync") as pool:
        errors = list(pool.map(sync, files))
    for folder in counts:
        system.flush_drive(folder)
    return errors


def _sync(folder: int, name: bytes, stop: system.Stop) -> OSError | None:
    stop.check()
    try:
        with system.opened(folder, name) as fd:
            os.fsync(fd)
    except OSError as error:
        return error
    return None

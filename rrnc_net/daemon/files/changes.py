"""Says when a watched folder needs another scan: by the system's notifications, or by the clock."""

import os
import threading
from collections.abc import Collection
from math import inf

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from rrnc_net.daemon import log
from rrnc_net.daemon.files import mounts
from rrnc_net.daemon.files.names import printable

_LEAST_SECONDS = 1.0  # between scans
_BUSY_SCANS = 10  # so that scanning takes a tenth of a core at most
# A notification can be lost: in an overflow, or for a write through mmap or another hard link.
_QUIET_SECONDS = 30.0
_QUIET_SCANS = 300

# Without opens, of which a scan makes many.
_KINDS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileDeletedEvent,
    events.FileModifiedEvent,
    events.FileMovedEvent,
    events.DirCreatedEvent,
    events.DirDeletedEvent,
    events.DirModifiedEvent,
    events.DirMovedEvent,
]


class Changes(events.FileSystemEventHandler):
    def __init__(self, folder: bytes, ignored: Collection[bytes]) -> None:
        self._folder, self._ignored = folder, ignored
        self._changed = threading.Event()
        self._scanned_at, self._scan_seconds = -inf, 0.0
        self._observer: BaseObserver | None = None
        self._top = self._identify()
        self._observe()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        paths = {os.fsencode(path) for path in (event.src_path, event.dest_path) if path}
        if not paths.issubset(self._ignored) and event.event_type != events.EVENT_TYPE_CLOSED:
            self._changed.set()

    def is_due(self, now: float) -> bool:
        """If so, scan next and then call `scanned`."""
        if (top := self._identify()) != self._top:  # moved, replaced or mounted over
            self._top = top
            self._observe()
            return True
        if self._changed.is_set() or not self._observer:
            pause = max(_LEAST_SECONDS, _BUSY_SCANS * self._scan_seconds)
        else:
            pause = max(_QUIET_SECONDS, _QUIET_SCANS * self._scan_seconds)
        if is_due := now >= self._scanned_at + pause:
            self._changed.clear()
        return is_due

    def scanned(self, now: float, seconds: float) -> None:
        self._scanned_at, self._scan_seconds = now, seconds

    def close(self) -> None:
        observer, self._observer = self._observer, None
        if observer:
            observer.stop()
            observer.join()

    def _identify(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._folder)
        except OSError:
            return None
        return status.st_dev, status.st_ino * mounts.keeps_inodes(status.st_dev)

    def _observe(self) -> None:
        self.close()
        if self._top is None:
            return
        reason = "its file system does not report changes"
        if mounts.notifies(self._top[0]):
            observer = Observer()
            observer.schedule(self, os.fsdecode(self._folder), recursive=True, event_filter=_KINDS)
            try:
                observer.start()
            except OSError as error:
                reason = error.strerror or str(error)
            else:
                self._observer = observer
                return
        log.info("the folder is polled", folder=printable(self._folder), reason=reason)

"""Finds the files in a folder that are completely written and not yet delivered.

A file is complete when its stamp has stood still for the settle time and no writer is known.
Complete files go in batches, the longest waiting first. A file that fails is tried again after
ever longer pauses. If a batch fails as a whole, it is halved, so that a culprit ends up alone.
After a failure new files go first, so that retries for an absent sink keep no other waiting long.

A sink can tell that two names collide only within a transfer, so lookalikes always share a batch.
"""

import itertools
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.exchange.file_set import FileSet
from rrnc_net.daemon.files.exchange.sender import Options
from rrnc_net.daemon.files.exclusions import Exclusions
from rrnc_net.daemon.files.listing import Item, Skipped
from rrnc_net.daemon.files.lookalikes import folded
from rrnc_net.daemon.files.names import AnyPath, printable
from rrnc_net.daemon.files.watch_scan import Batch, Scan, scan
from rrnc_net.daemon.files.watch_state import WatchState
from rrnc_net.errors import ConfigError

_STATE_FILE = b".rrnc-watch"
_FIRST_PAUSE_SECONDS = 1.0
_BATCHES = 8  # that a large folder is cut into, since each rewrites the whole state


@dataclass(slots=True)
class _Waiting:
    item: Item
    due: float | None  # None: the pause starts at the next poll
    pause: float = 0.0
    group: int = 0  # only files of one group share a batch; 0 until its first failure
    served: frozenset[str] = frozenset()  # the sinks that have confirmed it
    travels_with: tuple[Item, ...] = ()  # itself and its lookalikes, in the latest batch


class Watcher:
    def __init__(
        self,
        folder: AnyPath,
        state_path: AnyPath | None = None,
        settle_seconds: float = 2.0,
        *,
        archive: bool = False,
        exclusions: Exclusions | None = None,
        notified: bool = False,
    ) -> None:
        """If `notified`, it scans only when the system reports a change; else at each poll."""
        mounts.forget()
        self._folder = os.path.realpath(os.fsencode(folder))
        try:
            os.close(os.open(self._folder, system.FOLDER))
        except OSError as error:
            raise ConfigError(f"cannot watch {printable(folder)}: {error.strerror}") from None
        default = os.path.join(self._folder, _STATE_FILE)
        self._state = WatchState(
            default if state_path is None else os.path.realpath(os.fsencode(state_path))
        )
        self._settle_seconds = settle_seconds
        self._archive = archive
        self._rules = (exclusions or Exclusions()).below(
            os.fsencode(folder), os.path.basename(self._folder)
        )
        self._changes = None
        if notified:
            from rrnc_net.daemon.files.changes import Changes  # no other command needs watchdog

            self._changes = Changes(self._folder, self._state.own_files)
        self._latest = Scan({}, {}, set(), set(), ())
        self._lookalikes: dict[bytes, list[Item]] | None = None  # of the latest scan
        self._waiting: dict[bytes, _Waiting] = {}
        self._in_flight: dict[FileSet, list[_Waiting]] = {}
        self._groups = itertools.count(1)
        self._failing = False
        self._held_back: dict[Skipped, float] = {}  # each is reported if it is still there then
        self._skipped: set[Skipped] = set()
        self._reported: set[Skipped] = set()

    def poll(self, now: float) -> FileSet | None:
        """Return the next batch, if there is one. `now` is monotonic.

        Hand each batch back through delivered() or failed(); until then its files are not offered.
        """
        self._reported &= self._skipped
        if self._changes is None or self._changes.is_due(now):
            began_at = time.thread_time()
            self._scan(now)
            if self._changes:
                self._changes.scanned(now, time.thread_time() - began_at)
        lasting = (one for one, due in self._held_back.items() if due <= now)
        self._skipped = self._latest.skipped.union(lasting)
        if not (batch := self._choose(now)):
            return None
        items = {item.name: item for waiting in batch for item in waiting.travels_with}
        files = FileSet(Batch(list(items.values()), self._latest.folders), Options(self._archive))
        self._in_flight[files] = batch
        return files

    def served(self, files: FileSet) -> frozenset[str]:
        """The sinks that confirmed this batch in an earlier attempt."""
        return self._in_flight[files][0].served

    def delivered(self, files: FileSet) -> None:
        """Every sink has confirmed the batch: record it durably."""
        self._record(self._in_flight.pop(files))

    def partly_delivered(self, files: FileSet, served: Iterable[str] = ()) -> None:
        """Every sink has all but the batch's own failures, and `served` have those too."""
        batch, failed = self._in_flight.pop(files), {one.name for one in files.failures()}
        self._record(one for one in batch if one.item.name not in failed)
        self._retry([one for one in batch if one.item.name in failed], served, pause=True)

    def failed(self, files: FileSet, served: Iterable[str] = (), blameless: bool = False) -> None:
        """Only `served` have the batch. If its files are `blameless`, they stay together."""
        batch, confirmed = self._in_flight.pop(files), frozenset(served)
        middle = 0 if blameless else len(batch) // 2
        for half in (batch[:middle], batch[middle:]):
            self._retry(half, confirmed, pause=not middle)

    def take_skipped(self) -> list[Skipped]:
        """Return what the last poll could not send, leaving out what has been reported."""
        fresh = sorted(self._skipped - self._reported)
        self._reported.update(fresh)
        return fresh

    def close(self) -> None:
        if self._changes:
            self._changes.close()
        self._state.close()

    def _record(self, batch: Iterable[_Waiting]) -> None:
        for waiting in batch:
            self._state.delivered[waiting.item.name] = waiting.item.row.stamp
            if self._waiting.get(waiting.item.name) is waiting:
                del self._waiting[waiting.item.name]
        self._failing = False
        self._state.save()

    def _retry(self, batch: list[_Waiting], served: Iterable[str], pause: bool) -> None:
        group, confirmed, self._failing = next(self._groups), frozenset(served), True
        for waiting in batch:
            waiting.group, waiting.due, waiting.served = group, None, confirmed
            if pause:
                longer = max(2 * waiting.pause, _FIRST_PAUSE_SECONDS)
                waiting.pause = min(longer, limits.WATCH_PAUSE_SECONDS)

    def _scan(self, now: float) -> None:
        """Bring the queue and the state up to date."""
        found = self._latest = scan(self._folder, self._state.own_files, self._rules, self._archive)
        settled_at, delivered = now + self._settle_seconds, self._state.delivered
        # A writer's temporary name is gone before it would be reported.
        self._held_back = {one: self._held_back.get(one, settled_at) for one in found.held_back}
        earlier, self._waiting, self._lookalikes = self._waiting, {}, None
        for name, item in found.present.items():
            if not (stamp := item.row.stamp).matches(delivered.get(name)):
                waiting = earlier.get(name)
                is_same = waiting and waiting.item.row.stamp == stamp
                self._waiting[name] = waiting if waiting and is_same else _Waiting(item, settled_at)
        absent = delivered.keys() - found.present
        gone = [name for name in absent if not name.startswith(found.unreadable)]
        for name in gone:
            del delivered[name]
        if gone:
            self._state.save()

    def _choose(self, now: float) -> list[_Waiting]:
        for waiting in self._waiting.values():
            waiting.due = now + waiting.pause if waiting.due is None else waiting.due
        in_flight = itertools.chain.from_iterable(self._in_flight.values())
        busy = {item.name for waiting in in_flight for item in waiting.travels_with}
        due = [
            (self._failing and waiting.group > 0, waiting.due, name)
            for name, waiting in self._waiting.items()
            if waiting.due is not None and waiting.due <= now and name not in busy
        ]
        most = max(limits.WATCH_BATCH_FILES, len(self._latest.present) // _BATCHES)
        batch: list[_Waiting] = []
        bytes_left = limits.WATCH_BATCH_BYTES
        for *_, name in sorted(due):
            waiting = self._waiting[name]
            size = waiting.item.row.size
            fits = not batch or (waiting.group == batch[0].group and size <= bytes_left)
            if fits and len(batch) < most and self._is_complete(waiting.item):
                waiting.travels_with = self._party(waiting.item, now)
                if waiting.travels_with:
                    batch.append(waiting)
                    bytes_left -= size
        return batch

    def _party(self, item: Item, now: float) -> tuple[Item, ...]:
        """The files that must go together with `item`, or none if it has to wait for one."""
        if self._lookalikes is None:
            self._lookalikes = {}
            for other in self._latest.present.values():
                self._lookalikes.setdefault(folded(other.name), []).append(other)
        party = []
        for other in self._lookalikes[folded(item.name)]:
            waiting = self._waiting.get(other.name)
            settled = not waiting or waiting.group > 0 or (waiting.due or 0) <= now
            if other.name == item.name or (settled and self._is_complete(other)):
                party.append(other)
            elif other.name in self._state.delivered:
                self._skip(item, f"waits for {printable(other.name)}, whose name is much the same")
                return ()
        # What a sink has already goes first, so that the newcomer is the one to be refused.
        return tuple(sorted(party, key=lambda other: other.name not in self._state.delivered))

    def _is_complete(self, item: Item) -> bool:
        try:
            if item.is_link:
                return item.row.is_unchanged(os.lstat(item.path))
            with system.closing(os.open(item.path, system.READ | os.O_NOFOLLOW)) as fd:
                if system.has_writer(fd):
                    self._skip(item, "still open for writing; it is sent once it is closed")
                    return False
                return item.row.is_unchanged(os.fstat(fd))
        except FileNotFoundError:
            return False
        except OSError as error:
            self._skip(item, f"cannot be read: {error.strerror}")
            return False

    def _skip(self, item: Item, reason: str) -> None:
        self._skipped.add(Skipped(printable(item.path), reason))

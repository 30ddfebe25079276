"""Finds the files in a folder that are completely written and not yet delivered.

A file is complete when its stamp has stood still for the settle time and no writer is known.
Complete files go in batches, the longest waiting first. A batch that fails is halved, so a file
that always fails ends up alone, and is then tried again after ever longer pauses. After a
failure new files go first, so that retries for a sink that is away keep no other sink waiting long.

A sink can tell that two names collide only within a transfer, so lookalikes always share a batch.
"""

import itertools
import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.listing import Item, Skipped, Stamp, walk
from rrnc_net.daemon.files.lookalikes import folded
from rrnc_net.daemon.files.names import AnyPath, printable
from rrnc_net.daemon.files.payload import ListedPayload, Payload
from rrnc_net.daemon.files.watch_state import WatchState
from rrnc_net.errors import ConfigError, TransferError

_STATE_FILE = b".rrnc-watch"
_UNFINISHED = (b".part", b".partial", b".tmp", b".crdownload")
_FIRST_PAUSE_SECONDS = 1.0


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
        self, folder: AnyPath, state_path: AnyPath | None = None, settle_seconds: float = 2.0
    ) -> None:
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
        self._waiting: dict[bytes, _Waiting] = {}
        self._in_flight: dict[Payload, list[_Waiting]] = {}
        self._groups = itertools.count(1)
        self._failing = False
        self._skipped: set[Skipped] = set()
        self._reported: set[Skipped] = set()

    def poll(self, now: float) -> Payload | None:
        """Scan the folder, and return the next batch if there is one. `now` is monotonic.

        Hand each batch back through delivered() or failed(); until then its files are not offered.
        """
        self._reported &= self._skipped
        self._skipped = set()
        batch = self._choose(now, self._scan(now))
        if not batch:
            return None
        items = {item.name: item for waiting in batch for item in waiting.travels_with}
        payload = ListedPayload(list(items.values()))
        self._in_flight[payload] = batch
        return payload

    def served(self, payload: Payload) -> frozenset[str]:
        """The sinks that confirmed this batch in an earlier attempt."""
        return self._in_flight[payload][0].served

    def delivered(self, payload: Payload) -> None:
        """Every sink has confirmed the batch: record it durably."""
        for waiting in self._in_flight.pop(payload):
            self._state.delivered[waiting.item.name] = waiting.item.stamp
        self._failing = False
        self._state.save()

    def failed(self, payload: Payload, served: Iterable[str] = (), blameless: bool = False) -> None:
        """Only `served` have the batch. If its files are `blameless`, they stay together."""
        batch, confirmed = self._in_flight.pop(payload), frozenset(served)
        middle, self._failing = 0 if blameless else len(batch) // 2, True
        for half in (batch[:middle], batch[middle:]):
            group = next(self._groups)
            for waiting in half:
                waiting.group, waiting.due, waiting.served = group, None, confirmed
                if not middle:
                    pause = max(2 * waiting.pause, _FIRST_PAUSE_SECONDS)
                    waiting.pause = min(pause, limits.WATCH_PAUSE_SECONDS)

    def take_skipped(self) -> list[Skipped]:
        """Return what the last poll could not send, leaving out what has been reported."""
        fresh = sorted(self._skipped - self._reported)
        self._reported.update(fresh)
        return fresh

    def close(self) -> None:
        self._state.close()

    def _scan(self, now: float) -> Collection[Item]:
        """Bring the queue and the state up to date, and return all files."""
        present, unreadable = self._list()
        delivered = self._state.delivered
        earlier, self._waiting = self._waiting, {}
        for name, item in present.items():
            if item.stamp.matches(delivered.get(name)):
                continue
            waiting = earlier.get(name)
            if not waiting or waiting.item != item:
                waiting = _Waiting(item, now + self._settle_seconds)
            elif waiting.due is None:
                waiting.due = now + waiting.pause
            self._waiting[name] = waiting
        gone = [name for name in delivered.keys() - present if not name.startswith(unreadable)]
        for name in gone:
            del delivered[name]
        if gone:
            self._state.save()
        return present.values()

    def _list(self) -> tuple[dict[bytes, Item], tuple[bytes, ...]]:
        """Return the files by name, and the prefixes of folders that could not be read."""
        unreadable = []

        def on_error(folder: Item, error: OSError) -> None:
            if not folder.name:
                raise error
            unreadable.append(folder.name + b"/")
            self._skip(folder, f"cannot be read: {error.strerror}")

        try:
            top = Item.of(self._folder, b"", os.stat(self._folder + b"/"))
            items = walk(top, self._is_wanted, on_error)
            return {item.name: item for item in items if not item.is_folder}, tuple(unreadable)
        except OSError as error:
            raise TransferError(
                f"cannot watch {printable(self._folder)}: {error.strerror}"
            ) from error

    def _is_wanted(self, item: Item) -> bool:
        base = os.path.basename(item.name).lower()
        if base.startswith(b".") or base.endswith(_UNFINISHED):
            return False
        if fault := item.fault:
            self._skip(item, fault)
        return not fault and item.path not in self._state.own_files

    def _choose(self, now: float, present: Collection[Item]) -> list[_Waiting]:
        in_flight = itertools.chain.from_iterable(self._in_flight.values())
        busy = {item.name for waiting in in_flight for item in waiting.travels_with}
        due = [
            (self._failing and waiting.group > 0, waiting.due, name)
            for name, waiting in self._waiting.items()
            if waiting.due is not None and waiting.due <= now and name not in busy
        ]
        lookalikes: dict[bytes, list[Item]] = {}
        for item in present if due else ():
            lookalikes.setdefault(folded(item.name), []).append(item)
        batch: list[_Waiting] = []
        bytes_left = limits.WATCH_BATCH_BYTES
        for *_, name in sorted(due):
            waiting = self._waiting[name]
            size = waiting.item.stamp.size
            fits = not batch or (waiting.group == batch[0].group and size <= bytes_left)
            if fits and len(batch) < limits.WATCH_BATCH_FILES and self._is_complete(waiting.item):
                waiting.travels_with = self._party(waiting.item, lookalikes[folded(name)], now)
                if waiting.travels_with:
                    batch.append(waiting)
                    bytes_left -= size
        return batch

    def _party(self, item: Item, lookalikes: list[Item], now: float) -> tuple[Item, ...]:
        """The files that must go together with `item`, or none if it has to wait for one."""
        party = []
        for other in lookalikes:
            waiting = self._waiting.get(other.name)
            settled = not waiting or waiting.group > 0 or (waiting.due or 0) <= now
            if other == item or (settled and self._is_complete(other)):
                party.append(other)
            elif other.name in self._state.delivered:
                self._skip(item, f"waits for {printable(other.name)}, whose name is much the same")
                return ()
        # What a sink has already goes first, so that the newcomer is the one to be refused.
        return tuple(sorted(party, key=lambda other: other.name not in self._state.delivered))

    def _is_complete(self, item: Item) -> bool:
        try:
            with system.closing(os.open(item.path, system.READ | os.O_NOFOLLOW)) as fd:
                if system.has_writer(fd):
                    self._skip(item, "still open for writing; it is sent once it is closed")
                    return False
                return Stamp.of(os.fstat(fd)) == item.stamp
        except FileNotFoundError:
            return False
        except OSError as error:
            self._skip(item, f"cannot be read: {error.strerror}")
            return False

    def _skip(self, item: Item, reason: str) -> None:
        self._skipped.add(Skipped(printable(item.path), reason))

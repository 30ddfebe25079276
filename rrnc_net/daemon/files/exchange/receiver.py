"""A sink's side of one transfer in stream version 2.

A file that cannot be taken is refused, and the stream goes on. Only a malformed stream, or a disk
that fails as a whole, ends it. Verified files are synced and placed in batches.
"""

import os
import stat
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.digests import DigestCache
from rrnc_net.daemon.files.exchange import modes, records
from rrnc_net.daemon.files.exchange.answers import AnswerWriter
from rrnc_net.daemon.files.exchange.arrival import Arrival
from rrnc_net.daemon.files.exchange.inventory import Inventory
from rrnc_net.daemon.files.exchange.partials import Partials
from rrnc_net.daemon.files.listing import Row
from rrnc_net.daemon.files.names import check_received, printable
from rrnc_net.daemon.files.out_folder import OutFolder
from rrnc_net.daemon.files.store import DamagedPartialError, Delivery, Present
from rrnc_net.daemon.files.stream_format import DigestError
from rrnc_net.daemon.files.temporary import sync_all
from rrnc_net.errors import TransferError

_BEAT_SECONDS = 0.5  # between echoes of progress, which also show that long work goes on
_BATCH_SECONDS = 1.0  # that a verified file waits for others to share its sync
_SETTLE_SECONDS = 5.0  # between syncs of the folders; a kill costs this much of the cache

Deliver = Callable[[Delivery | Present], None]


class Refusal(NamedTuple):
    """Something of the source's that is not here. Only `reason` is safe to print."""

    name: str
    reason: str


class Receiver:
    """Another thread may take `answers` and `refusals`, and read `mark`."""

    def __init__(self, out: OutFolder, index: int, deliver: Deliver, stop: system.Stop) -> None:
        self.answers = AnswerWriter()
        self.refusals: deque[Refusal] = deque()
        self.mark: records.Mark | None = None
        self.committed = self.dry_run = False
        self._out, self._index, self._deliver, self._stop = out, index, deliver, stop
        self._reader = records.Reader()
        self._partials, self._cache = Partials(out), DigestCache("sink")
        self._inventory: Inventory | None = None
        self._archive = self._ended = self._in_file = False
        self._rows = 0
        self._arrival: Arrival | None = None  # None inside a file that this sink passes over
        self._batch: dict[bytes, Arrival] = {}  # by temporary name
        self._batch_bytes = 0
        self._batch_at = self._beat_at = self._settled_at = time.monotonic()
        self._damage: DamagedPartialError | None = None
        self._first_failure = ""
        self._failed: set[int] = set()  # hashes of names

    @property
    def shortfall(self) -> str | None:
        others = len(self._failed) - 1
        return (
            self._first_failure + f"; and {others:,} more" * bool(others) if self._failed else None
        )

    def write(self, chunk: bytes | memoryview) -> None:
        for record in self._reader.feed(chunk):
            if isinstance(record, records.Mark):
                self.mark, self.answers.position = record, record.position
                self._tick()
            elif self._in_file:
                self._continue_file(record)
            else:
                self._handle(record)
        now = time.monotonic()
        if self._batch and now >= self._batch_at + _BATCH_SECONDS:
            self._place_batch()
        if now >= self._settled_at + _SETTLE_SECONDS:
            self._settle()

    def commit(self) -> None:
        if not (self._ended and self._reader.is_between_records):
            raise TransferError("the stream was cut short")
        self._place_batch()
        self._settle()
        self._partials.close()
        if self._damage:
            raise self._damage
        self.committed = True

    def close(self) -> None:
        """Keep what can be resumed, and place what is complete."""
        with suppress(OSError, TransferError):
            self._drop_arrival(keep=True)
        with suppress(OSError, TransferError):
            self._stop.check()
            self._place_batch()
            self._settle()
        self._cache.close()
        self._partials.close()

    def _tick(self) -> None:
        self._stop.check()
        if (now := time.monotonic()) >= self._beat_at + _BEAT_SECONDS:
            self._beat_at = now
            self.answers.beat()

    def _handle(self, record: records.Record | memoryview) -> None:
        self._tick()
        if self._ended or isinstance(record, records.Begin) == (self._inventory is not None):
            raise records.malformed()
        match record:
            case records.File() if not self.dry_run:
                self._begin_file(record)
            case records.Begin():
                self._archive, self.dry_run = record
                self._inventory = Inventory(
                    self._out, record, self._partials, self._cache, self._tick
                )
                if not self.dry_run:
                    self._partials.tidy()
            case records.Listing() if self._inventory:
                self._answer(self._inventory, record)
            case records.Missing(to, name, reason):
                if self._index in to:
                    self._note(name, f"the source says: {printable(reason[: limits.PATH_BYTES])}")
            case records.FolderEnd() if not self.dry_run:
                if self._index in record.to:
                    self._end_folder(record)
            case records.End():
                self._ended = True
            case _:
                raise records.malformed()

    def _answer(self, inventory: Inventory, listing: records.Listing) -> None:
        questions, codes, lengths, refusals = inventory.examine(listing)
        first, self._rows = self._rows, self._rows + len(codes)
        self.answers.answer(
            bytes(codes),
            [[first + index, length] for index, length in lengths.items()],
            {first + index: str(error) for index, error in refusals.items()},
        )
        for index, error in sorted(refusals.items()):
            self._note(questions[index].name, str(error))
        answered = zip(questions, codes, strict=True)
        same = [one for one, code in answered if not code and stat.S_ISREG(one.mode)]
        if same and not self.dry_run:
            names, _, _, sizes, _, digests = zip(*same, strict=True)
            self._deliver(Present(self._out.path, names, sizes, digests))

    def _begin_file(self, header: records.File) -> None:
        self._in_file = True
        if self._index not in header.to:
            return
        check_received(header.name)
        if not 0 <= header.offset <= header.size < 2**63:
            raise records.malformed()
        try:
            arrival = Arrival(header, self._partials, self._tick)
            if arrival.temporary_name in self._batch:  # or a part would take the whole's place
                self._place_batch()
            self._arrival = arrival
            arrival.open()
        except (OSError, DamagedPartialError) as error:
            self._give_up(header, error)

    def _continue_file(self, record: records.Record | memoryview) -> None:
        self._in_file = isinstance(record, memoryview | records.Hole)
        if not (self._in_file or isinstance(record, records.Digest | records.Cancel)):
            raise records.malformed()
        if not (arrival := self._arrival):
            return
        try:
            if isinstance(record, memoryview):
                arrival.write(record)
            elif isinstance(record, records.Hole):
                arrival.skip(record.length)
            elif isinstance(record, records.Digest):
                arrival.finish(record.value, self._out, self._archive)
                self._arrival = None
                self._enqueue(arrival)
            else:
                self._drop_arrival(keep=False)
        except (OSError, DamagedPartialError) as error:
            self._give_up(arrival.header, error)
        except DigestError:
            self._drop_arrival(keep=False)
            raise

    def _give_up(self, header: records.File, error: OSError | DamagedPartialError) -> None:
        is_full = isinstance(error, OSError) and error.errno in system.NO_ROOM
        self._drop_arrival(keep=is_full)  # to be resumed once there is room
        if isinstance(error, DamagedPartialError):
            self._damage = error  # the next transfer brings it whole
        else:
            self._refuse(header.number, header.name, error)

    def _drop_arrival(self, keep: bool) -> None:
        arrival, self._arrival = self._arrival, None
        if arrival:
            self._partials.in_use.discard(arrival.temporary_name)
            if not keep or arrival.is_empty:
                self._partials.remove(arrival.workspace, arrival.temporary_name)
            with suppress(OSError):  # a resumed file is verified anyway
                arrival.close()

    def _enqueue(self, arrival: Arrival) -> None:
        if not self._batch:
            self._batch_at = time.monotonic()
        self._batch[arrival.temporary_name] = arrival
        self._batch_bytes += arrival.header.stored
        if len(self._batch) >= limits.UNSYNCED_FILES or self._batch_bytes >= limits.UNSYNCED_BYTES:
            self._place_batch()

    def _place_batch(self) -> None:
        batch, self._batch, self._batch_bytes = list(self._batch.values()), {}, 0
        errors = sync_all([(one.workspace.folder, one.temporary_name) for one in batch], self._stop)
        failed: dict[Arrival, OSError | TransferError] = {
            one: error for one, error in zip(batch, errors, strict=True) if error
        }
        for parent, group in groupby(batch, lambda one: one.header.name.rpartition(b"/")[0]):
            arrivals = [one for one in group if one not in failed]
            try:
                with self._out.folder(parent, create=True) as folder:
                    failed |= {
                        one: error for one in arrivals if (error := self._place(folder, one))
                    }
            except (OSError, TransferError) as cause:
                failed |= dict.fromkeys(arrivals, cause)
        self._stop.check()
        self._partials.in_use.difference_update(one.temporary_name for one in batch)
        for arrival, reason in failed.items():  # it stays as a partial copy, for the next run
            self._refuse(arrival.header.number, arrival.header.name, reason)

    def _place(self, folder: int, arrival: Arrival) -> OSError | TransferError | None:
        name = arrival.header.name
        base, workspace = name.rpartition(b"/")[2], arrival.workspace.folder
        try:
            self._out.refuse_alias(folder, name)
            self._partials.with_room(name, lambda: self._out.move(arrival, workspace, folder, base))
            status = system.status(folder, base)
        except (OSError, TransferError) as error:
            return error
        ours = arrival.inode, arrival.size, arrival.header.mtime_ns
        # A consumer may have taken or changed it already.
        if status and (status.st_ino, status.st_size, status.st_mtime_ns) == ours:
            self._cache.remember_written(Row.of(base, status), arrival.digest)
        self._deliver(
            Delivery(os.fsdecode(name), self._out.path, arrival.size, arrival.digest.hex())
        )
        return None

    def _end_folder(self, end: records.FolderEnd) -> None:
        check_received(end.name)
        if self._batch:
            self._place_batch()
        self._partials.leave(end.name)
        try:
            with suppress(FileNotFoundError), self._out.folder(end.name) as fd:
                status = os.fstat(fd)
                mode = modes.final(stat.S_IFDIR | end.mode & 0o7777, status.st_mode, self._archive)
                if mode != stat.S_IMODE(status.st_mode):
                    self._out.set_mode(fd, end.name, mode)
                    self._out.sync_later(end.name)
                if end.mtime_ns != status.st_mtime_ns:
                    self._out.set_mtime(fd, end.name, end.mtime_ns)
                    self._out.sync_later(end.name)
        except (OSError, TransferError) as error:
            self._refuse(end.number, end.name, error)

    def _settle(self) -> None:
        """A cached digest spares a file its sync too, so it is saved only after that."""
        self._out.sync()
        self._cache.save()
        self._settled_at = time.monotonic()

    def _refuse(self, number: int, name: bytes, error: OSError | TransferError) -> None:
        reason = str(self._out.explain(name, error))
        self.answers.refuse(number, reason)
        self._note(name, reason)

    def _note(self, name: bytes, reason: str) -> None:
        self._first_failure = self._first_failure or reason
        if hash(name) not in self._failed and len(self._failed) < limits.OPEN_NAMES:
            self._failed.add(hash(name))
            self.refusals.append(Refusal(os.fsdecode(name[: limits.PATH_BYTES]), reason))

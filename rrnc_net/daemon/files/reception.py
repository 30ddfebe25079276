"""One stream of version 1 on its way into a folder.

An entry is BEGUN when its temporary file exists, VERIFIED when that matches its digest, and PLACED
when it is synced, renamed, and its folders are synced. Verified entries are placed in batches and
in the stream's order.
"""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.journal import Journal, Progress, Record
from rrnc_net.daemon.files.lookalikes import SeenNames
from rrnc_net.daemon.files.out_folder import OutFolder, create_temporary, has_content
from rrnc_net.daemon.files.staging import Staging
from rrnc_net.daemon.files.store import Delivery, damaged_partial
from rrnc_net.daemon.files.stream_format import DigestError, Entry, Kind, Parser, Verified
from rrnc_net.daemon.files.temporary import TemporaryFile, sync_all


class _Partial(TemporaryFile):
    def __init__(self, record: Record, fd: int, ceiling: int | None) -> None:
        super().__init__(fd, os.fstat(fd).st_size)
        self.record = record
        self.ceiling = ceiling  # the size of the existing file that this one must equal


def _remove_temporary(record: Record, folder: int) -> None:
    with suppress(FileNotFoundError):
        os.unlink(record.temporary_name, dir_fd=folder)


class Reception:
    def __init__(
        self,
        out: OutFolder,
        staging: Staging,
        size: int | None,
        deliver: Callable[[Delivery], None],
        stop: system.Stop,
    ) -> None:
        self.committed = False
        self._out = out
        self._staging = staging
        self._seen = SeenNames()
        self._resumable = size is not None
        self._deliver = deliver
        self._stop = stop
        self._journal = Journal(staging.journal)
        self._parser = Parser(size)
        self._partial: _Partial | None = None
        self._has_progress = False
        self._batch: list[tuple[Record, bool]] = []  # True where a temporary file holds it
        self._batch_bytes = 0

    @property
    def worth_keeping(self) -> bool:
        return self.committed or (self._resumable and self._has_progress)

    def resume(self) -> int:
        """Adopt what earlier attempts left, up to the first gap, and return the offset."""
        self._has_progress = True  # an error on the way must not cost the rest
        adopted = None
        for record in self._journal.replay():
            self._stop.check()
            with self._out.writing(record.entry.name):
                if self._partial or record.start != self._parser.offset or not self._adopt(record):
                    break
            adopted = record
        self._journal.cut_after(adopted)
        self._has_progress = adopted is not None
        return self._parser.offset

    def write(self, chunk: bytes | memoryview) -> None:
        try:
            for event in self._parser.feed(chunk):
                if isinstance(event, Entry):
                    self._begin(event)
                elif self._partial and isinstance(event, Verified):
                    self._finish(self._partial, event)
                elif self._partial and isinstance(event, memoryview):
                    self._extend(self._partial, event)
        except DigestError:
            self._discard_partial()
            raise

    def commit(self) -> None:
        self._parser.finish()
        self._place_batch()
        self.committed = True

    def close(self) -> None:
        if partial := self._partial:
            self._partial = None
            with suppress(OSError):  # a resumed file is verified anyway
                os.close(partial.fd)

    def _check_distinct(self, entry: Entry) -> None:
        for parent, part, others in self._seen.add(entry):
            self._out.check_distinct(parent, part, others)

    def _folder_of(self, record: Record) -> int:
        return self._staging.folder_for(record.entry.name)

    def _adopt(self, record: Record) -> bool:
        self._check_distinct(record.entry)
        if record.progress is Progress.BEGUN:
            return self._adopt_partial(record)
        if record.entry.kind is Kind.FOLDER:
            self._enqueue(record, temporary=False)
        elif record.progress is Progress.PLACED and self._out.is_untouched(record):
            pass
        elif has_content(
            self._folder_of(record), record.temporary_name, record, self._stop, sync=False
        ):
            self._enqueue(record, temporary=True)
        elif self._out.holds(record):
            self._enqueue(record, temporary=False)
        else:
            return False
        self._parser.skip_entry(record.entry, record.end)
        return True

    def _adopt_partial(self, record: Record) -> bool:
        if record.entry.kind is not Kind.FILE:
            return False
        ceiling = self._out.admit(record.entry)
        try:
            flags = os.O_RDWR | os.O_NOFOLLOW
            fd = os.open(record.temporary_name, flags, dir_fd=self._folder_of(record))
        except OSError:
            return False
        self._partial = partial = _Partial(record, fd, ceiling)
        if partial.length > record.entry.size or not stat.S_ISREG(os.fstat(fd).st_mode):
            self.close()
            return False
        hasher = system.hash_start(fd, partial.length, self._stop.check)
        self._parser.skip_content(record.entry, partial.length, hasher)
        return True

    def _begin(self, entry: Entry) -> None:
        self._stop.check()
        with self._out.writing(entry.name):
            self._check_distinct(entry)
            record = self._journal.append(entry, self._parser.offset - entry.header_bytes)
            if entry.kind is Kind.FOLDER:
                self._mark_verified(record)
                return
            ceiling = self._out.admit(entry)
            fd = create_temporary(self._staging.workspace_for(entry.name), record)
            self._partial = _Partial(record, fd, ceiling)

    def _extend(self, partial: _Partial, content: memoryview) -> None:
        name = partial.record.entry.name
        if partial.ceiling is not None and partial.length + len(content) > partial.ceiling:
            raise self._out.conflict(name)
        self._has_progress = True
        with self._out.writing(name):
            partial.write(content)

    def _finish(self, partial: _Partial, verified: Verified) -> None:
        record = partial.record
        record.size, record.digest = verified.size, verified.digest
        with self._out.writing(record.entry.name):
            self._out.set_mtime(partial.fd, record.entry.name, record.entry.mtime_ns)
            partial.write_back()
            self._partial = None
            os.close(partial.fd)
            self._mark_verified(record)

    def _mark_verified(self, record: Record) -> None:
        record.progress, record.end = Progress.VERIFIED, self._parser.offset
        self._journal.update(record)
        self._has_progress = True
        self._enqueue(record, temporary=record.entry.kind is not Kind.FOLDER)

    def _discard_partial(self) -> None:
        if not (partial := self._partial):
            return
        self.close()
        _remove_temporary(partial.record, self._folder_of(partial.record))
        self._has_progress = partial.record.start > 0
        if partial.resumed:
            raise damaged_partial(partial.record.entry.name) from None

    def _enqueue(self, record: Record, temporary: bool) -> None:
        self._batch.append((record, temporary))
        self._batch_bytes += record.size
        if len(self._batch) >= limits.UNSYNCED_FILES or self._batch_bytes >= limits.UNSYNCED_BYTES:
            self._place_batch()

    def _place_batch(self) -> None:
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        records = [record for record, temporary in batch if temporary]
        files = [(self._folder_of(record), record.temporary_name) for record in records]
        for record, error in zip(records, sync_all(files, self._stop), strict=True):
            if error:
                raise self._out.explain(record.entry.name, error) from error
        for record, temporary in batch:
            self._place(record, temporary)
        self._out.sync()
        for record, _ in batch:
            record.progress = Progress.PLACED
            self._journal.update(record)

    def _place(self, record: Record, temporary: bool) -> None:
        name = record.entry.name
        with self._out.writing(name):
            if record.entry.kind is Kind.FOLDER:
                self._staging.leave(name)
                self._out.place_folder(record.entry)
                return
            self._out.place_file(record, self._folder_of(record) if temporary else None)
        self._deliver(Delivery(os.fsdecode(name), self._out.path, record.size, record.digest.hex()))

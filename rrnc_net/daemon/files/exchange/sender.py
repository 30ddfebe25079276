"""The source's side of one transfer in stream version 2.

It lists everything before it awaits any answer, so a long round trip is paid once. Then it takes
the pages in order, and sends each file to the sinks that lack it. A file that has changed, or
whose digest a sink wants to see, is listed again at the back of the queue.
"""

import stat
import struct
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, Protocol

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.digests import DigestCache
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.files.exchange.answers import Code
from rrnc_net.daemon.files.exchange.ledger import Failure, Fate, Ledger, Page, Peer, unreadable
from rrnc_net.daemon.files.exchange.paging import Pager
from rrnc_net.daemon.files.exchange.reading import ChangedError, OpenFile, OpenFolder
from rrnc_net.daemon.files.exchange.records import FACTS, Record
from rrnc_net.daemon.files.joining import join_small
from rrnc_net.daemon.files.listing import Folder, Item, Omissions, Row
from rrnc_net.daemon.files.names import printable

_FILE_WEIGHT_BYTES = 100  # about what its records take, so that empty files show progress too
_TURN_SECONDS = 0.03  # then what is ready goes, be it little

# Each step yields whether it must wait for answers.
Steps = Iterator[bool]


class Selection(Protocol):
    """What a run sends."""

    @property
    def identity(self) -> bytes:
        """Equal if the run is repeated, whatever has become of the files."""

    @property
    def attempts(self) -> int:
        """For a file that changes. With 1, only the file as it was listed may go."""

    def folders(self, links: bool, omitted: Omissions) -> Iterator[Folder]: ...

    def plain_items(self, omitted: Omissions) -> list[Item]:
        """For stream version 1."""


class Options(NamedTuple):
    archive: bool = False
    dry_run: bool = False


class Sender:
    """`read` belongs in the disk thread."""

    def __init__(
        self,
        selection: Selection,
        options: Options,
        ledger: Ledger,
        cache: DigestCache,
        on_listed: Callable[[Omissions], None],
    ) -> None:
        self.ledger, self.stop = ledger, system.Stop()
        self.ended = self.waiting = False
        self.size: int | None = None  # in the units of `position`, once all is listed
        self._selection, self._options, self._cache = selection, options, cache
        self._on_listed = on_listed
        self._pieces: list[bytes] = []
        self._ready_bytes = self._done = self._marked = self._present = self._awaited = 0
        self._folders: list[tuple[int, Item]] = []
        self._changes: Counter[bytes] = Counter()
        self._steps = self._run()

    @property
    def position(self) -> int:
        """How far the slowest sink has come."""
        echoes = (peer.position for peer in self.ledger.active())
        return max(self._present, min(self._done, min(echoes, default=self._done)))

    def unanswered(self) -> list[str]:
        """The sinks whose answers the next step needs."""
        return [peer.name for peer in self.ledger.active() if len(peer.codes) < self._awaited]

    def read(self, limit: int) -> list[bytes | memoryview]:
        """About `limit` bytes at most, and maybe none. See `waiting` and `ended` afterwards."""
        until = time.monotonic() + _TURN_SECONDS
        for waiting in self._steps:
            self.waiting = waiting
            self.stop.check()
            if waiting or self._ready_bytes >= limit or time.monotonic() > until:
                self._mark()
                break
        else:
            self.ended, self.waiting = True, False
        self._cache.save()
        pieces, self._pieces, self._ready_bytes = self._pieces, [], 0
        return list(join_small(pieces))

    def close(self) -> None:
        self._steps.close()

    def _say(self, record: Record) -> None:
        self._pieces.append(packed := records.pack(record))
        self._ready_bytes += len(packed)

    def _mark(self, always: bool = False) -> None:
        if self.size is not None and (always or self._done != self._marked):
            self._marked = self._done
            self._say(records.Mark(self._done, self.size, self.ledger.had))

    def _run(self) -> Generator[bool]:
        ledger = self.ledger
        self._say(records.Begin(*self._options))
        yield from self._list()
        self.size = ledger.file_bytes + ledger.files * _FILE_WEIGHT_BYTES
        self._mark(always=True)
        self._on_listed(ledger.omitted)
        for item, cause in ledger.omitted.unreadable:
            self._fail(unreadable(item, cause, ()), ledger.active())
        for page in ledger.pages:  # which grows meanwhile
            self._awaited = page.end
            while self.unanswered():
                yield True
            if not ledger.active():
                return
            with OpenFolder(page.place) as place:
                yield from self._deal_with(page, place)
            self._mark()
        for number, (_, name, row) in reversed(self._folders):
            to = [peer.index for peer in ledger.active() if number not in peer.refusals]
            self._say(records.FolderEnd(number, to, name, row.mode, row.wire_mtime_ns))
            yield False
        self._say(records.End())
        ledger.ended_for = frozenset(peer.name for peer in ledger.active())

    def _list(self) -> Steps:
        ledger, pager = self.ledger, Pager()
        for folder in self._selection.folders(self._options.archive, ledger.omitted):
            for rows, like in pager.pages(folder):
                page = self._ask(folder._replace(rows=rows), like, {})
                ledger.files += page.files
                ledger.file_bytes += page.file_bytes
                for number, row in enumerate(rows if page.files < len(rows) else (), page.first):
                    ledger.links += stat.S_ISLNK(row.mode)
                    if stat.S_ISDIR(row.mode) and not self._options.dry_run:
                        self._folders.append((number, folder.item(row)))
                yield False

    def _ask(self, folder: Folder, like: list[list[bytes]], digests: dict[bytes, bytes]) -> Page:
        rows, cached = folder.rows, self._cache.look_up(folder.rows)
        proofs = [
            known or digests.get(row.base, b"") for row, known in zip(rows, cached, strict=True)
        ]
        with OpenFolder(folder) as place:
            for index in reversed(range(len(rows)) if self._options.archive else ()):
                try:
                    if stat.S_ISLNK(rows[index].mode):
                        proofs[index] = place.target(rows[index])
                except OSError as error:
                    item = folder.item(rows[index])
                    self.ledger.omitted.unreadable.append((item, error.strerror or ""))
                    del rows[index], proofs[index]
        page = self.ledger.add(folder, like, frozenset(digests))
        if rows:
            bases = b"/".join([row.base for row in rows])
            try:
                facts = b"".join([FACTS.pack(row.mode, row.size, row.mtime_ns) for row in rows])
            except struct.error:
                facts = b"".join(
                    [FACTS.pack(row.mode, row.size, row.wire_mtime_ns) for row in rows]
                )
            self._say(records.Listing(folder.prefix, bases, facts, proofs, like))
        return page

    def _deal_with(self, page: Page, place: OpenFolder) -> Steps:
        ledger, peers = self.ledger, self.ledger.active()
        columns = [peer.codes[page.first : page.end] for peer in peers]
        if not any(map(any, columns)):
            ledger.fates += bytes(page.end - page.first)
            self._count_present(page.files, page.file_bytes)
            return
        again: list[Row] = []
        digests: dict[bytes, bytes] = {}
        answers = zip(page.rows(), zip(*columns, strict=True), strict=True)
        for number, (row, codes) in enumerate(answers, page.first):
            is_file, fate = stat.S_ISREG(row.mode), Fate.OTHER
            wanting = [
                peer
                for peer, code in zip(peers, codes, strict=True)
                if code and number not in peer.refusals
            ]
            must_show = Code.SHOW in codes and row.base not in page.shown
            if not any(codes):
                fate = Fate.PRESENT
                self._count_present(is_file, row.size * is_file)
            elif is_file and wanting:
                reading = self._read(number, place, row, wanting, must_show, digests)
                fate, fresh = yield from reading
                again += [fresh] if fresh else []
            else:
                fate = Fate.SENT if wanting else fate
                self._done += (row.size + _FILE_WEIGHT_BYTES) * is_file
            ledger.fates.append(fate)
            yield False
            for peer in wanting if fate is Fate.SENT and not stat.S_ISDIR(row.mode) else ():
                peer.sent += 1
        if again:
            self._ask(page.place._replace(rows=again), page.lookalikes, digests)

    def _count_present(self, files: int, size: int) -> None:
        self._present += size + files * _FILE_WEIGHT_BYTES
        self._done += size + files * _FILE_WEIGHT_BYTES
        self.ledger.had += size

    def _read(
        self,
        number: int,
        place: OpenFolder,
        row: Row,
        peers: list[Peer],
        only_hash: bool,
        digests: dict[bytes, bytes],
    ) -> Generator[bool, None, tuple[Fate, Row | None]]:
        """Send a file or hash it. Returns its fate, and its row if it is to be listed again."""
        item, began_at = place.item(row), self._done
        fate, fresh = Fate.OTHER, None
        try:
            try:
                with place.open(row) as file:
                    self._resize(row, row := file.row)
                    if not file.is_as_listed and self._selection.attempts == 1:
                        raise ChangedError
                    if only_hash:
                        yield from (False for _ in file.pieces(row.size))
                        digests[row.base], fresh = file.digest(), row
                    elif self._options.dry_run:
                        self._done += row.size + _FILE_WEIGHT_BYTES
                        return Fate.SENT, None
                    elif (yield from self._send(number, item.name, file, peers)):
                        fate = Fate.SENT
                    if fresh or fate is Fate.SENT:
                        self._cache.remember(row, file.digest(), file.opened_at_ns)
            except ChangedError:
                if fresh := self._after_change(item, place.look_again(row), peers):
                    self._resize(row, fresh)
        except OSError as error:
            self._fail(unreadable(item, error.strerror or "", ()), peers)
        self._done = began_at + (0 if fresh else row.size + _FILE_WEIGHT_BYTES)
        return fate, fresh

    def _send(
        self, number: int, name: bytes, file: OpenFile, peers: list[Peer]
    ) -> Generator[bool, None, bool]:
        row, to = file.row, [peer.index for peer in peers]
        held = min([peer.lengths.get(number, 0) for peer in peers])
        offset = held if file.is_as_listed and held <= row.size else 0
        self._say(
            records.File(
                number, to, name, row.mode, row.size, row.wire_mtime_ns, offset, file.stored
            )
        )
        self._done += offset
        self.ledger.had += offset
        try:
            for piece in file.pieces(offset):
                if isinstance(piece, bytes):
                    self._pieces += records.content_head(len(piece)), piece
                    self._ready_bytes += len(piece)
                    self._done += len(piece)
                elif piece:
                    self._say(records.Hole(piece))
                    self._done += piece
                yield False
                if all(number in peer.refusals or not peer.active for peer in peers):
                    self._say(records.Cancel())
                    return False
        except (OSError, ChangedError):
            self._say(records.Cancel())
            raise
        self._say(records.Digest(file.digest()))
        return True

    def _after_change(self, item: Item, row: Row, peers: list[Peer]) -> Row | None:
        self._changes[item.name] += 1
        if self._changes[item.name] < self._selection.attempts and stat.S_ISREG(row.mode):
            return row
        path = printable(item.path)
        reason = f"{path} changed while it was being sent: send it again once it is at rest"
        self._fail(Failure(item.name, path, reason, ()), peers)
        return None

    def _resize(self, old: Row, new: Row) -> None:
        self.ledger.file_bytes += new.size - old.size
        self.size = (self.size or 0) + new.size - old.size

    def _fail(self, failure: Failure, peers: list[Peer]) -> None:
        self.ledger.missing.append(failure._replace(sinks=tuple(peer.name for peer in peers)))
        self._say(records.Missing([peer.index for peer in peers], failure.name, failure.reason))

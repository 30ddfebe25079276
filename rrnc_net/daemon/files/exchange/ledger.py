"""The source's account of one transfer: the rows that it has listed, and each sink's answers.

The sender adds to it in the disk thread, and answers come in on the event loop. Each side only
appends, so no lock is needed.
"""

import marshal
import stat
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from rrnc_net.daemon.files.exchange import answers
from rrnc_net.daemon.files.exchange.answers import AnswerReader, Code
from rrnc_net.daemon.files.listing import Folder, Item, Omissions, Row
from rrnc_net.daemon.files.names import printable

_WANTED = (bytes([Code.LACKS]), bytes([Code.SHOW]))


class Fate(IntEnum):
    PRESENT = 0
    SENT = 1
    OTHER = 2  # it failed, or has been listed again


class Failure(NamedTuple):
    """Something that did not reach these sinks. `path` and `reason` are safe to print."""

    name: bytes
    path: str
    reason: str
    sinks: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Page:
    """The rows of one Listing. Packed, a million take 70 MB and not 400."""

    first: int
    end: int
    place: Folder  # without its rows
    packed: bytes
    lookalikes: list[list[bytes]]
    files: int
    file_bytes: int
    shown: frozenset[bytes]  # the rows that are listed again for the sake of their digests

    def rows(self) -> list[Row]:
        return [tuple.__new__(Row, fields) for fields in marshal.loads(self.packed)]


@dataclass(slots=True)
class Peer:
    name: str
    index: int
    codes: bytearray = field(default_factory=bytearray)
    lengths: dict[int, int] = field(default_factory=dict)
    refusals: dict[int, str] = field(default_factory=dict)
    position: int = 0
    sent: int = 0  # files and links
    active: bool = True  # it still takes part in the transfer
    reader: AnswerReader = field(default_factory=AnswerReader)


class Ledger:
    def __init__(self, sinks: Mapping[str, int]) -> None:
        self.peers = {name: Peer(name, index) for name, index in sinks.items()}
        self.pages: list[Page] = []
        self.fates = bytearray()  # of the rows that have been dealt with
        self.omitted = Omissions()
        self.missing: list[Failure] = []  # what the source could not send
        self.files = self.file_bytes = self.links = 0
        self.had = 0  # bytes that needed no sending
        self.ended_for: frozenset[str] = frozenset()  # the sinks that were sent all they lack

    @property
    def asked(self) -> int:
        return self.pages[-1].end if self.pages else 0

    def active(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.active]

    def add(self, folder: Folder, lookalikes: list[list[bytes]], shown: frozenset[bytes]) -> Page:
        sizes = [row.size for row in folder.rows if stat.S_ISREG(row.mode)]
        packed = marshal.dumps(list(map(tuple, folder.rows)))
        first, place = self.asked, folder._replace(rows=[])
        end = first + len(folder.rows)
        page = Page(first, end, place, packed, lookalikes, len(sizes), sum(sizes), shown)
        self.pages.append(page)
        return page

    def receive(self, sink: str, data: bytes) -> None:
        """Raises TransferError unless it answers what was asked, which also bounds its size."""
        peer = self.peers[sink]
        for codes, lengths, refusals, position in peer.reader.feed(data):
            fresh = range(len(peer.codes), len(peer.codes) + len(codes))
            if fresh.stop > self.asked or len(lengths) > len(codes):
                raise answers.malformed()
            for number, length in lengths:
                if number not in fresh or length < 0:
                    raise answers.malformed()
                peer.lengths[number] = length
            for refused, reason in refusals:
                if refused not in range(fresh.stop) or refused in peer.refusals:
                    raise answers.malformed()
                peer.refusals[int(refused)] = printable(str(reason))
            if codes.count(Code.REFUSED) > len(refusals) or any(
                code == Code.REFUSED and number not in peer.refusals
                for number, code in zip(fresh, codes if refusals else b"", strict=False)
            ):
                raise answers.malformed()
            peer.position = position
            peer.codes += codes  # last, since the sender goes by its length

    def failures(self, sink: str) -> list[Failure]:
        found = [one._replace(sinks=(sink,)) for one in self.missing if sink in one.sinks]
        refusals = self.peers[sink].refusals
        for page, numbers in groupby(sorted(refusals), self._page_of):
            rows = page.rows()
            for number in numbers:
                item = page.place.item(rows[number - page.first])
                reason = f"the sink says: {refusals[number]}"
                found.append(Failure(item.name, printable(item.path), reason, (sink,)))
        return found

    def names(self, fate: Fate, lacked_by: str | None = None) -> Iterator[bytes]:
        """Of files and links."""
        codes = self.peers[lacked_by].codes if lacked_by else None
        for page in self.pages:
            if fate in (fates := self.fates[page.first : page.end]):
                for index, (row, found) in enumerate(zip(page.rows(), fates, strict=False)):
                    number = page.first + index
                    concerns = codes is None or codes[number : number + 1] in _WANTED
                    if found == fate and concerns and not stat.S_ISDIR(row.mode):
                        yield page.place.prefix + row.base

    def _page_of(self, number: int) -> Page:
        return self.pages[bisect_right(self.pages, number, key=attrgetter("first")) - 1]


def unreadable(item: Item, cause: str, sinks: tuple[str, ...]) -> Failure:
    path = printable(item.path)
    return Failure(item.name, path, f"cannot read {path}: {cause}", sinks)

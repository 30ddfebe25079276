"""What stands in for the daemons' files: a source's input and a sink's disk, both in memory."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field

from rrnc_net.protocol.events import Data, Ending, Event, Finish, Proposal, Start, Verdict
from rrnc_net.protocol.sink import Sink
from rrnc_net.protocol.source import Content, Source

_CHUNK_BYTES = 1 << 20


class Run:
    """One run of the source, and how it went. An `endless` one repeats its data for ever."""

    def __init__(
        self, now: float, source: Source, data: bytes, seekable: bool, endless: bool = False
    ) -> None:
        self.data = data
        self.verdicts: dict[str, str | None] = {}  # for each sink, None or why it failed
        self.verdict_times: dict[str, float] = {}
        self.starts: list[int] = []  # the offset of each transfer
        self.began_at = now
        self.finished_at: float | None = None
        self.source = source
        self._position = 0
        self._endless = endless
        size = None if endless else len(data)
        source.send(now, Content(hashlib.sha256(data).digest(), size, seekable))

    @property
    def delivered(self) -> bool:
        return self.finished_at is not None and not any(self.verdicts.values())

    @property
    def goodput(self) -> float:
        """Bits of the file a second, from the start to the source's finish."""
        return 8 * len(self.data) / ((self.finished_at or float("inf")) - self.began_at)

    def react(self, now: float, events: list[Event]) -> bool:
        """Returns whether the machine was given something."""
        for event in events:
            match event:
                case Start(offset):
                    self._position = offset
                    self.starts.append(offset)
                case Verdict(sink, failure):
                    self.verdicts[sink], self.verdict_times[sink] = failure, now
                case Finish():
                    self.finished_at = now
        fed = self.source.writable
        while self.source.writable:
            if self._endless:
                self._position %= len(self.data)
            chunk = memoryview(self.data)[self._position : self._position + _CHUNK_BYTES]
            self._position += len(chunk)
            self.source.feed(now, chunk)
        return fed


class WrongBytesError(Exception):
    """A sink gave out what the source never sent. That is always a bug."""


class Verifier:
    """Stands in for the stored part of an endless stream: it checks each byte, and keeps none."""

    def __init__(self, pattern: bytes) -> None:
        self._pattern = pattern
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def extend(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            start = self._length % len(self._pattern)
            piece = rest[: len(self._pattern) - start]
            if not self._pattern.startswith(piece, start):
                raise WrongBytesError(f"in the {len(piece)} bytes from offset {self._length}")
            self._length += len(piece)
            rest = rest[len(piece) :]


@dataclass
class Disk:
    """What a sink has stored. It outlives the sink's restarts."""

    partial: dict[bytes, bytearray] = field(default_factory=dict)
    files: dict[bytes, bytes] = field(default_factory=dict)  # complete, by content
    endings: list[tuple[float, str | None]] = field(default_factory=list)
    written: int = 0
    verifier: Verifier | None = None  # while set, it takes the data in place of `partial`
    stalled: bool = False  # while set, the sink is not told that its data was consumed
    _content: bytes = b""
    _unconsumed: list[int] = field(default_factory=list)
    _by_second: Counter[int] = field(default_factory=Counter)

    def bytes_by_second(self, seconds: int) -> list[int]:
        """What was written in each of the simulation's first seconds."""
        return [self._by_second[second] for second in range(seconds)]

    def react(self, now: float, sink: Sink, events: list[Event]) -> bool:
        """Returns whether the machine was given something."""
        for event in events:
            match event:
                case Proposal(transfer, content):
                    self._content, self._unconsumed = content, []
                    sink.accept(now, transfer, len(self._stored()))
                case Data(transfer, data, final):
                    self._stored().extend(data)
                    self._by_second[int(now)] += len(data)
                    self.written += len(data)
                    self._unconsumed.append(transfer)
                    if final:
                        self.files[self._content] = bytes(self.partial[self._content])
                        sink.confirm(now, transfer)
                case Ending(_, failure, _, heard):
                    self.endings.append((now, failure))
                    if heard:
                        del self.partial[self._content]
        consuming = bool(self._unconsumed) and not self.stalled
        if consuming:
            sink.consumed(self._unconsumed[0], len(self._unconsumed))
            self._unconsumed = []
        return consuming or bool(events)

    def _stored(self) -> Verifier | bytearray:
        if self.verifier is not None:
            return self.verifier
        return self.partial.setdefault(self._content, bytearray())

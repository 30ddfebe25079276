"""What the source and the sink tell the program that runs them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Start:
    """Source: feed the stream from this offset on. What was fed before is dropped."""

    offset: int


@dataclass(frozen=True, slots=True)
class Verdict:
    """Source: one sink has confirmed every byte, or has failed for this reason."""

    sink: str
    failure: str | None
    absent: bool  # it never answered, so the failure says nothing about the stream


@dataclass(frozen=True, slots=True)
class Deferral:
    """Source: instead of a Verdict, this sink needs a run of its own."""

    sink: str
    version: int | None  # the newest stream that it takes; None if it has not answered yet


@dataclass(frozen=True, slots=True)
class Answer:
    """Source: the next bytes that a sink sends back, in the last transfer that it was part of."""

    sink: str
    data: bytes


@dataclass(frozen=True, slots=True)
class Finish:
    """Source: every sink has its verdict, and nothing is left to send."""


@dataclass(frozen=True, slots=True)
class Proposal:
    """Sink: a transfer is on offer. Answer with `accept` or `abort`."""

    transfer: int
    content_id: bytes
    size: int | None
    version: int = 1  # of the stream
    source: str = ""


@dataclass(frozen=True, slots=True)
class Data:
    """Sink: the next bytes of the stream. Answer with `consumed`; after the last, `confirm`."""

    transfer: int
    data: bytes | memoryview
    final: bool
    source: str = ""


@dataclass(frozen=True, slots=True)
class Parcel:
    """Sink, in a tunnel: in place of Data, one generation or Note. They come in any order."""

    transfer: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Ending:
    """Sink: the transfer is over. It was delivered, unless there is a failure."""

    transfer: int
    failure: str | None
    resumable: bool = False  # the source has offered again, or will
    heard: bool = False  # the source is known to have the confirmation
    source: str = ""


SourceEvent = Start | Answer | Verdict | Deferral | Finish
SinkEvent = Proposal | Data | Ending
Event = SourceEvent | SinkEvent | Parcel

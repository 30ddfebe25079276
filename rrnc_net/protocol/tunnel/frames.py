"""What a tunnel's ends tell each other. A parcel of frames fills one generation or Note.

Parcels may overtake each other, and a frame may come twice, so none depends on an earlier one.
"""

from typing import Any, NamedTuple, get_args

from rrnc_net.protocol.wire import PeerError, expect, pack, unpack

# The most that msgpack takes beside a frame's one string, and beside the frames and ACKs.
FRAME_OVERHEAD_BYTES = 32
PARCEL_OVERHEAD_BYTES = 18
ACK_BYTES = 9


class Open(NamedTuple):
    """Source. Even numbers are streams, and odd ones UDP mappings; each kind counts up."""

    connection: int
    service: str


class Accept(NamedTuple):
    """Sink: the service has taken the connection."""

    connection: int


class Segment(NamedTuple):
    connection: int
    offset: int
    final: bool
    starved: bool  # it has used up the credit
    data: bytes


class Credit(NamedTuple):
    connection: int
    limit: int  # the stream may be sent up to here


class Datagram(NamedTuple):
    connection: int
    number: int
    written_ms: int  # by the sender's clock
    data: bytes


class Reset(NamedTuple):
    connection: int
    offset: int  # so much of the stream was sent before
    reason: str


class Closed(NamedTuple):
    """Sink: so many connections are over, so that as many more may be opened."""

    connections: int


Frame = Open | Accept | Segment | Credit | Datagram | Reset | Closed

_TYPES: tuple[type[Frame], ...] = get_args(Frame)
_NUMBERS = {kind: number for number, kind in enumerate(_TYPES)}
_FIELD_TYPES = [tuple(kind.__annotations__.values()) for kind in _TYPES]


class Contents(NamedTuple):
    serial: int  # to acknowledge, unless it is 0
    acks: list[int]
    frames: list[Frame]


def size_of(frame: Frame) -> int:
    last = frame[-1]
    return FRAME_OVERHEAD_BYTES + (len(last) if isinstance(last, bytes | str) else 0)


def encode(contents: Contents) -> bytes:
    serial, acks, frames = contents
    return pack([serial, acks, [[_NUMBERS[type(frame)], *frame] for frame in frames]])


def decode(parcel: bytes) -> Contents:
    serial, acks, frames = expect(unpack(parcel, max_items=len(parcel)), int, list, list)
    return Contents(serial, expect(acks, *[int] * len(acks)), list(map(_frame, frames)))


def printable(text: str, most: int) -> str:
    """A peer's text reaches logs, and ours must take one byte a character."""
    return "".join(c if " " <= c <= "~" else "?" for c in text[:most])


def _frame(fields: Any) -> Frame:
    if type(fields) is not list or expect(fields[:1], int)[0] >= len(_TYPES):
        raise PeerError("malformed")
    kind: Any = _TYPES[fields[0]]
    frame: Frame = kind(*expect(fields[1:], *_FIELD_TYPES[fields[0]]))
    return frame

"""The control messages between the source and one sink. Both models carry the same ones.

Each is a msgpack array: its index in `_TYPES`, then its fields in order. Any may be lost, repeated
or reordered, so each says how things stand and not what has changed.
"""

from typing import Any, NamedTuple, get_args

from rrnc_net import limits
from rrnc_net.protocol.wire.datagrams import PeerError, expect, pack, unpack


class Hello(NamedTuple):
    """Source: is anybody there, and under which nonce?"""

    serial: int
    fingerprint: bytes


class Challenge(NamedTuple):
    """Sink: the answer to the Hello of that serial."""

    serial: int
    fingerprint: bytes
    nonce: bytes  # ends in a mark, if the sink takes more than stream version 1


class Offer(NamedTuple):
    content_id: bytes
    size: int | None
    transfer_key: bytes
    version: int = 1  # of the stream; left out if 1, as the release expects


class Accept(NamedTuple):
    offset: int  # the sink already has the stream up to here


class Busy(NamedTuple):
    """Sink: the offer has arrived, and the disk is being searched for an earlier attempt."""


class Hash(NamedTuple):
    """Source: a generation's place in the stream, a secret point, and the hash at that point."""

    generation: int
    offset: int
    length: int
    final: bool
    point_index: int
    point: bytes
    first_row: int  # a hash that does not fit one message comes in pieces
    values: bytes


class Need(NamedTuple):
    """What a generation lacks, now that the stage numbered `stage` has come in."""

    generation: int
    stage: int
    packets: int
    points: int
    points_held: int  # a bit for each point index below HELD_BITS; later points count as lacking


class Status(NamedTuple):
    """Sink: the ACKs, the progress, and feedback on new generations."""

    serial: int
    base: int  # every generation before this is decoded
    decoded: bytes  # bit i is set if generation base + i is
    limit: int  # send no generation from this one on
    stage_size: int
    points: int
    healthy: bool  # no sign of trouble lately, so one copy of a short packet will do
    needs: list[Need]


class Ping(NamedTuple):
    """Source: how do things stand?"""

    generations: int  # sent so far


class Done(NamedTuple):
    """Sink: every byte is verified and on disk."""


class Abort(NamedTuple):
    reason: str
    retry: bool  # a new transfer may succeed


class Close(NamedTuple):
    """Source: the Done has been heard."""


class Reply(NamedTuple):
    """Sink: one piece of the byte stream that it sends back."""

    number: int
    data: bytes


class Heard(NamedTuple):
    """Source: the ACK of Replies."""

    base: int  # every piece before this has arrived
    held: int  # bit i is set if piece base + i has


class Note(NamedTuple):
    """Source, in a tunnel: a parcel that is too small and urgent for a generation."""

    data: bytes


_Released = Hello | Challenge | Offer | Accept | Busy | Hash | Status | Ping | Done | Abort | Close
Message = _Released | Reply | Heard | Note

_TYPES: tuple[type[Message], ...] = get_args(Message)
_FIELD_TYPES = [
    [list if wanted == list[Need] else wanted for wanted in kind.__annotations__.values()]
    for kind in _TYPES
]

# The most that msgpack takes for the fields beside the values, the needs, and one need.
HASH_OVERHEAD_BYTES = 48
STATUS_OVERHEAD_BYTES = 32 + limits.WINDOW_GENERATIONS // 8
NEED_BYTES = 24
REPLY_OVERHEAD_BYTES = 16
NOTE_OVERHEAD_BYTES = 5
HELD_BITS = 64  # msgpack's widest integer


def abort(reason: str, max_bytes: int, retry: bool = False) -> Abort:
    """An Abort that fits a message of `max_bytes` bytes."""
    encoded = reason.encode(errors="replace")[: min(max_bytes - 8, limits.REASON_BYTES)]
    return Abort(encoded.decode(errors="ignore"), retry)


def marked(nonce: bytes, version: int) -> bytes:
    """Add the newest stream version that a sink takes. The release accepts any nonce, but no
    further field. An unmarked nonce has an even length.
    """
    return nonce + bytes([version]) if version > 1 else nonce


def unmarked(nonce: bytes) -> tuple[bytes, int]:
    return (nonce[:-1], nonce[-1]) if len(nonce) % 2 else (nonce, 1)


def encode(message: Message) -> bytes:
    is_short = isinstance(message, Offer) and message.version == 1
    return pack([_TYPES.index(type(message)), *(message[:-1] if is_short else message)])


def decode(data: bytes) -> Message:
    fields = unpack(data, max_items=limits.WINDOW_GENERATIONS)
    (index,) = expect(fields[:1], int)
    if index >= len(_TYPES):
        raise PeerError("malformed")
    kind: Any = _TYPES[index]
    types = _FIELD_TYPES[index]
    if kind is Offer:
        types = [bytes, type(None) if fields[2:3] == [None] else int, bytes]
        types += [int] if fields[4:] else []
    message: Message = kind(*expect(fields[1:], *types))
    if isinstance(message, Status):
        return message._replace(needs=[_need(need) for need in message.needs])
    if isinstance(message, Abort):  # it will reach a terminal
        return message._replace(reason="".join(c if c.isprintable() else "?" for c in message[0]))
    return message


def _need(fields: object) -> Need:
    if type(fields) is not list:
        raise PeerError("malformed")
    return Need(*expect(fields, int, int, int, int, int))

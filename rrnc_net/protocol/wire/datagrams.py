"""The datagrams between neighbours.

Each is one msgpack array. Coded packets use fixed-width integers, so that a batch of them is a
2-D array with the headers in its first columns.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.network import header
from rrnc_net.network.header import HEADERS

NAME_BYTES = header.NAME_BYTES
BLANK_SEAL = bytes(header.SEAL_BYTES)  # of version 2; it is filled in as the datagram leaves
KIND_COLUMN = HEADERS[1].columns["kind"].start
AEAD_TAG_BYTES = 16  # of AES-GCM, on each envelope and generation
ALL_SINKS = 255
FLOW_BYTES = 2
SEQUENCE_SPACE = 1 << 32
FRAME_OVERHEAD_BYTES = 42  # Ethernet, IPv4 and UDP


class Kind(IntEnum):
    LONG = 0
    SHORT_DOWN = 1  # from the source, along the links
    SHORT_UP = 2  # from a sink, against them
    REPORT = 3
    PROBE = 4
    HANDSHAKE = 5
    SESSION = 6
    # Version 2
    KNOCK = 7
    COOKIE = 8
    INITIATION = 9
    RESPONSE = 10
    PING = 11
    PONG = 12
    GOODBYE = 13
    NARROW_PATH = 14
    SIDE = 15
    CALL = 16
    FRAGMENT = 17
    RECEIPT = 18
    SLICE = 19


class PeerError(Exception):
    """A datagram must be dropped. The one argument is the reason under which it is counted."""


class Group(NamedTuple):
    """Packets are mixed only with packets that agree in every one of these fields."""

    kind: int
    route: int  # the sink whose flow sets the quotas, or ALL_SINKS
    size: int  # of the stage, in packets
    phase: int  # where the stage begins in the cycle of quota slots
    name: bytes  # opaque to relays
    width: int  # of a row, in bytes
    version: int = 1  # of the wire
    plan: int = 0  # whose quotas hold
    flow: int = 0

    @property
    def sink(self) -> int | None:
        return None if self.route == ALL_SINKS else self.route

    @property
    def is_interactive(self) -> bool:
        """A program waits for it. No other short packet has this route."""
        return self.route == ALL_SINKS and self.kind == 1 and self.version > 1

    @property
    def frame_bytes(self) -> int:
        return HEADERS[self.version].size + self.width + FRAME_OVERHEAD_BYTES


class Packets(NamedTuple):
    group: Group
    total: int  # how many packets of the group the sender means to deliver on this link
    sequences: list[int]
    rows: Matrix


class Report(NamedTuple):
    fingerprint: bytes
    highest: int
    span: int  # how many sequence numbers, up to `highest`, the report speaks of
    missing: int  # bit i is set if `highest - i` did not arrive; only the latest bits are kept
    delay: float  # since `highest` arrived
    window: int  # bytes that may queue at the receiver; 0 blocks the sender
    blocked: tuple[int, ...] = ()  # flows that must wait; version 1 has one, and closes its window


class Probe(NamedTuple):
    sequence: int


class Fragment(NamedTuple):
    """A piece of a steering message, which crosses one link reliably."""

    message: int
    position: int
    pieces: int
    data: bytes


class Receipt(NamedTuple):
    fragments: bytes  # message(4) and position(2) of each


_BLANKS: dict[int, list[Any]] = {
    version: [part for marker in layout.markers for part in (marker, 0)]
    for version, layout in HEADERS.items()
}
_LONG_RUN = 256  # from about here, an array is compared faster than a list is made
_NUMBER, _FLOW = np.dtype(">u4"), np.dtype(f">u{FLOW_BYTES}")


def stage_limit(generation_size: int) -> int:
    return max(64, limits.STAGE_GENERATIONS * generation_size)


def blank_packets(
    group: Group, total: int, first_sequence: int, count: int, columns: int | None = None
) -> Matrix:
    """Datagrams with their headers written, and their rows (the last columns) left to fill.

    With `columns`, they end after so many of the row.
    """
    kind, route, size, phase, name, width, version, plan, flow = group
    layout, parts = HEADERS[version], _BLANKS[version].copy()
    own = (BLANK_SEAL, flow, plan) if version > 1 else ()
    sequence = first_sequence % SEQUENCE_SPACE
    parts[1::2] = version, kind, *own, sequence, total, route, size, phase, name, width
    batch = np.empty((count, layout.size + (width if columns is None else columns)), np.uint8)
    batch[:, : layout.size] = np.frombuffer(layout.struct.pack(*parts), np.uint8)
    if count > 1:
        numbers = np.arange(first_sequence, first_sequence + count)
        batch[:, layout.columns["sequence"]].view(_NUMBER)[:, 0] = numbers
    return batch


def as_batch(datagram: bytes) -> Matrix:
    return np.frombuffer(datagram, np.uint8)[None]


def encode(version: int, kind: Kind, *fields: object) -> bytes:
    """Any datagram but a coded packet."""
    seal = (BLANK_SEAL,) if version > 1 else ()
    return pack([version, int(kind), *seal, *fields])


def encode_report(report: Report, version: int = 1) -> bytes:
    fingerprint, highest, span, missing, delay, window, blocked = report
    fields = [fingerprint, highest, span, bitmap_bytes(missing), int(delay * 1e6), window]
    if blocked and version == 1:
        fields[-1] = 0
    elif blocked:
        fields.append(np.array(blocked, _FLOW).tobytes())
    return encode(version, Kind.REPORT, *fields)


def encode_probe(sequence: int, version: int = 1) -> bytes:
    return encode(version, Kind.PROBE, sequence % SEQUENCE_SPACE)


def bitmap_bytes(bits: int) -> bytes:
    return bits.to_bytes((bits.bit_length() + 7) // 8)


def numbers_in(columns: Matrix) -> Sequence[int]:
    """Each row of four bytes as a number. A long run comes as a range, which costs far less."""
    numbers = columns.view(_NUMBER)[:, 0]
    if len(numbers) > _LONG_RUN:
        run = range(first := int(numbers[0]), first + len(numbers))
        if (numbers == np.arange(run.start, run.stop)).all():
            return run
    listed: list[int] = numbers.tolist()
    return listed


def rising_bits(numbers: Sequence[int], span: int) -> int:
    """Bit i is set if the last number less i is among them. 0 unless they rise within `span`."""
    if not numbers or not 0 <= (last := numbers[-1]) - numbers[0] < span:
        return 0
    if last - numbers[0] < len(numbers):
        is_run = isinstance(numbers, range) or numbers == list(range(numbers[0], last + 1))
        return (1 << len(numbers)) - 1 if is_run else 0
    if numbers != sorted(set(numbers)):
        return 0
    return sum([1 << last - number for number in numbers])


def pack(fields: list[Any]) -> bytes:
    return msgpack.packb(fields)


def unpack(data: bytes, max_items: int = 8) -> list[Any]:
    """The array in `data`, whatever it holds; PeerError for anything else."""
    try:
        fields = msgpack.unpackb(data, max_array_len=max_items, max_map_len=0, max_ext_len=0)
    except Exception:  # msgpack raises ValueError, TypeError and more besides its own
        raise PeerError("malformed") from None
    if type(fields) is not list:
        raise PeerError("malformed")
    return fields


def unpack_datagram(data: bytes, version: int) -> tuple[int, list[Any]]:
    """The kind of a datagram of this version, and its fields after any seal."""
    fields = unpack(data, max_items=16)
    found, kind = expect(fields[:2], int, int)
    if found != version:
        raise PeerError("other-version")
    return kind, fields[3 if version > 1 else 2 :]


def expect(fields: list[Any], *types: type) -> list[Any]:
    """`fields`, if they are of exactly these types and no integer is negative."""
    if len(fields) != len(types):
        raise PeerError("malformed")
    for value, wanted in zip(fields, types, strict=True):
        if type(value) is not wanted or (isinstance(value, int) and value < 0):
            raise PeerError("malformed")
    return fields


def split(batch: Matrix, version: int = 1) -> Iterator[Matrix]:
    """Cut a batch into runs that `parse` takes: coded packets of one header, or one datagram."""
    (count, length), layout = batch.shape, HEADERS[version]
    size = layout.size
    if count == 1 or length <= size:
        yield from batch[:, None]
        return
    headers = batch[:, :size].copy()
    headers[:, layout.columns["sequence"]] = 0
    if version > 1:
        headers[:, layout.columns["seal"]] = 0
    flat = headers.tobytes()
    cuts = [count]
    if flat[size:] != flat[:-size]:
        whole = headers.view(f"S{size}")
        cuts = [*(np.nonzero(whole[1:] != whole[:-1])[0] + 1).tolist(), count]
    start = 0
    for end in cuts:
        if flat[start * size] == layout.first_byte:
            yield batch[start:end]
        else:
            yield from batch[start:end, None]
        start = end


def sequences_of(packets: Matrix, version: int) -> list[int]:
    numbers: list[int] = (
        packets[:, HEADERS[version].columns["sequence"]].view(_NUMBER)[:, 0].tolist()
    )
    return numbers


def share_a_plan(batch: Matrix) -> bool:
    """Whether datagrams of version 2 agree with the first in kind, flow and plan."""
    columns = HEADERS[2].columns
    parts = slice(columns["kind"].stop), slice(columns["flow"].start, columns["plan"].stop)
    return all((batch[:, part] == batch[0, part]).all() for part in parts)


def parse(run: Matrix, version: int = 1) -> Packets | Report | Probe | Fragment | Receipt:
    """Read one run from `split`. The rows of the result are a view of it."""
    layout = HEADERS[version]
    head = run[0, : layout.size].tobytes()
    if len(head) == layout.size and head[0] == layout.first_byte:
        return _parse_packets(head, run, version)
    kind, fields = unpack_datagram(run[0].tobytes(), version)
    if kind == Kind.PROBE:
        return Probe(expect(fields, int)[0] % SEQUENCE_SPACE)
    if kind == Kind.FRAGMENT and version > 1:
        return Fragment(*expect(fields, int, int, int, bytes))
    if kind == Kind.RECEIPT and version > 1:
        return Receipt(*expect(fields, bytes))
    if kind != Kind.REPORT:
        raise PeerError("malformed")
    return _parse_report(fields if version > 1 and fields[6:] else [*fields, b""])


def _parse_report(fields: list[Any]) -> Report:
    fingerprint, highest, span, missing, delay, window, flows = expect(
        fields, bytes, int, int, bytes, int, int, bytes
    )
    if (
        span > limits.REPORT_SPAN_PACKETS
        or len(missing) > limits.REPORT_PACKETS // 8
        or len(flows) % FLOW_BYTES
    ):
        raise PeerError("malformed")
    blocked = tuple(np.frombuffer(flows, _FLOW).tolist()) if flows else ()
    return Report(fingerprint, highest, span, int.from_bytes(missing), delay / 1e6, window, blocked)


def _parse_packets(head: bytes, run: Matrix, version: int) -> Packets:
    layout = HEADERS[version]
    parts = layout.struct.unpack(head)
    found, kind, *own, sequence, total, route, size, phase, name, width = parts[1::2]
    if found != version:
        raise PeerError("other-version")
    if (
        parts[::2] != layout.markers
        or kind > Kind.SHORT_UP
        or not 0 < width == run.shape[1] - layout.size
    ):
        raise PeerError("malformed")
    _, flow, plan = own or (None, 0, 0)
    sequences = sequences_of(run, version) if len(run) > 1 else [sequence]
    group = Group(kind, route, size, phase, name, width, version, plan, flow)
    return Packets(group, total, sequences, run[:, layout.size :])

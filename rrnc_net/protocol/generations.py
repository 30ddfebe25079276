"""The sizes of generations, on which the source and the sink must agree."""

from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.protocol.wire import AEAD_TAG_BYTES
from rrnc_net.protocol.wire.slices import Slicing

_COLUMN_STEP_BYTES = 16  # fixed by the wire format
_LEAST_ROWS = 8  # so that a stage takes several paths, and an audit of it tells something


class Place(NamedTuple):
    """Where a generation lies in the stream."""

    offset: int
    length: int
    final: bool


def generation_bytes(network: Network) -> int:
    """How much of the stream a full generation holds."""
    packets = network.generation_size
    return packets * (network.row_bytes - packets) - AEAD_TAG_BYTES


def jumbo_bytes(network: Network, slices: int) -> int:
    """How much a jumbo generation holds, whose packets have so many slices. It is always full."""
    packets = network.generation_size
    return packets * (Slicing(network.datagram_bytes).width(slices) - packets) - AEAD_TAG_BYTES


def is_valid_length(network: Network, length: int) -> bool:
    if length <= generation_bytes(network):
        return True
    slices = Slicing(network.datagram_bytes).count(sum(shape(network, length)))
    return network.version > 1 and slices > 0 and length == jumbo_bytes(network, slices)


def span(network: Network, length: int) -> int:
    """How many numbers a generation takes. A jumbo one takes those of the parts it would make."""
    return max(1, -(-length // generation_bytes(network)))


def shape(network: Network, length: int, compact: bool = False) -> tuple[int, int]:
    """A generation's packets, and the payload of each.

    One of few bytes has narrower packets. If it is `compact`, as in a tunnel, it first has fewer.
    """
    rows, size = network.generation_size, length + AEAD_TAG_BYTES
    widest = network.row_bytes - rows
    if size > rows * widest:
        return rows, size // rows
    if compact:
        rows = min(rows, max(_LEAST_ROWS, -(-size // widest)))
    return rows, min(-(-size // (rows * _COLUMN_STEP_BYTES)) * _COLUMN_STEP_BYTES, widest)


def window_generations(network: Network) -> int:
    """The most generations that may be in flight."""
    return max(4, min(limits.WINDOW_GENERATIONS, limits.WINDOW_BYTES // generation_bytes(network)))

"""The sizes of generations, on which the source and the sink must agree."""

from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.protocol.wire import AEAD_TAG_BYTES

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


def shape(network: Network, length: int, compact: bool = False) -> tuple[int, int]:
    """A generation's packets, and the payload of each.

    One of few bytes has narrower packets. If it is `compact`, as in a tunnel, it first has fewer.
    """
    rows, size = network.generation_size, length + AEAD_TAG_BYTES
    widest = network.row_bytes - rows
    if compact:
        rows = min(rows, max(_LEAST_ROWS, -(-size // widest)))
    return rows, min(-(-size // (rows * _COLUMN_STEP_BYTES)) * _COLUMN_STEP_BYTES, widest)


def window_generations(network: Network) -> int:
    """The most generations that may be in flight."""
    return max(4, min(limits.WINDOW_GENERATIONS, limits.WINDOW_BYTES // generation_bytes(network)))

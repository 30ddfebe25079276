"""The sizes of generations, on which the source and the sink must agree."""

from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.protocol.wire import AEAD_TAG_BYTES

_COLUMN_STEP_BYTES = 16  # fixed by the wire format


class Place(NamedTuple):
    """Where a generation lies in the stream."""

    offset: int
    length: int
    final: bool


def generation_bytes(network: Network) -> int:
    """How much of the stream a full generation holds."""
    packets = network.generation_size
    return packets * (network.row_bytes - packets) - AEAD_TAG_BYTES


def payload_bytes(network: Network, length: int) -> int:
    """The payload of each packet. A generation of few bytes has as many packets, but narrower."""
    steps = -(-(length + AEAD_TAG_BYTES) // (network.generation_size * _COLUMN_STEP_BYTES))
    return min(steps * _COLUMN_STEP_BYTES, network.row_bytes - network.generation_size)


def window_generations(network: Network) -> int:
    """The most generations that may be in flight."""
    return max(4, min(limits.WINDOW_GENERATIONS, limits.WINDOW_BYTES // generation_bytes(network)))

"""The interface between a node's state machine and whatever runs it.

Give a machine its input with `handle_*`, then call `poll`; call `poll` again at the deadline that
it returns. No input raises: what cannot be used is counted in `stats` under a reason.
"""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from rrnc_net.field import Matrix
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.stats import Stats
from rrnc_net.protocol.wire.scattered import Batch

NEVER = float("inf")

Batches = list[tuple[str, Batch]]  # a neighbour, and datagrams of one length for it
SideDatagrams = list[tuple[Hashable, bytes]]  # to a sink's name, or to an origin of `handle_side`


class Output(NamedTuple):
    batches: Batches
    side: SideDatagrams
    events: list[Event]
    deadline: float


class Machine(Protocol):
    @property
    def stats(self) -> Stats: ...

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        """Take datagrams of one length, one to a row. The machine keeps no view of them."""

    def poll(self, now: float) -> Output: ...

"""The hook for writing a malicious relay. It is public API; docs/attacks.md is its manual."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from rrnc_net.field import Matrix

if TYPE_CHECKING:
    from rrnc_net.protocol.machine import Machine
    from rrnc_net.protocol.relay import Relay


@dataclass(slots=True, eq=False)
class Packets:
    """Coded packets of one group, which a relay is about to send to one neighbour."""

    rows: Matrix
    """One packet to a row. Change them in place, or assign fewer or more rows of this width."""
    kind: Literal["data", "control", "ack"]
    """File data; or, in the shared-secret model, a message from the source or from a sink."""
    receiver: str
    generation: int | None
    """Its number within the transfer, for data."""
    time: float
    """Seconds since this relay sent its first packet."""
    random: np.random.Generator
    """Seeded, so that a simulation can be repeated."""
    _coefficient_count: int = field(repr=False)
    _name: bytes = field(repr=False)  # equal for all packets of one generation or message
    delay: float = 0.0
    """Set it to hold these packets back for so many seconds."""

    @property
    def coefficients(self) -> Matrix:
        """The first columns of `rows`: which combination each packet claims to be."""
        return self.rows[:, : self._coefficient_count]

    @property
    def payload(self) -> Matrix:
        """The other columns of `rows`."""
        return self.rows[:, self._coefficient_count :]

    def drop(self) -> None:
        self.rows = self.rows[:0]


class Attack:
    """What a malicious relay does. Override `tamper`:

    class ZeroPayload(Attack):
        def tamper(self, packets):
            packets.payload[:] = 0
    """

    def tamper(self, packets: Packets) -> None:
        """Alter, drop, delay or add to what an honest relay would send."""

    @cached_property
    def counts(self) -> Counter[str]:
        """How many datagrams this attack has "altered", "dropped", "delayed" and "added"."""
        return Counter()

    def __call__(self, relay: "Relay") -> "Machine":
        """Take over an honest relay. The daemon and the simulator call this."""
        from rrnc_net.lab.attacks.rogue import Rogue

        return Rogue(relay, self)

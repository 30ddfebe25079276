"""What an attack is shown of the packets that its relay is about to send."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rrnc_net.field import Matrix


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
    trial: bool = False
    """Whether they only test a link that is on probation."""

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

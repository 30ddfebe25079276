"""How many packets a link sends ahead of its losses.

A repair takes a round trip, and the next relay waits for it. So the loss that is nearly sure to
come is made up for at once. Spare packets that turn out unneeded are wasted, hence the caution.
"""

from math import ceil, sqrt

_MEMORY_PACKETS = 400
_LEAST_LOSS = 0.02
_MOST_LOSS = 0.5
_CAUTION = 0.4  # standard deviations


class Losses:
    def __init__(self) -> None:
        self._sent, self._lost = 20.0, 1.0  # so a handshake's packets get a spare

    def note(self, sent: int, lost: int) -> None:
        kept = _MEMORY_PACKETS / (_MEMORY_PACKETS + sent)
        self._sent, self._lost = self._sent * kept + sent, self._lost * kept + lost

    def spares(self, count: int, pressing: bool) -> int:
        """To add to `count` packets. If they are `pressing`, a wait costs more than a packet."""
        loss = self._lost / self._sent
        if loss < _LEAST_LOSS:
            return 0
        loss = min(loss, _MOST_LOSS)
        expected = count * loss / (1 - loss)
        if pressing:
            return ceil(expected - 2 * _LEAST_LOSS)
        return max(0, round(expected - _CAUTION * sqrt(expected / (1 - loss))))

"""Proactive repair: how many packets a link sends ahead of its losses.

A repair takes a round trip, and the next relay waits for it. So the loss that is nearly sure to
come is made up for at once. Packets that turn out unneeded are wasted, hence the margin.
"""

from math import ceil, sqrt

_MEMORY_PACKETS = 400  # measures a loss of 10% to within about 1.5 points
_MIN_LOSS_SHARE = 0.02  # below this, a stage loses about one packet or none
_MAX_LOSS_SHARE = 0.5  # so that a receiver's lies at most double a stage
_MARGIN_DEVIATIONS = 0.4  # under the expected loss; wastes under 3% at 20% loss


class ProactiveRepair:
    def __init__(self) -> None:
        self._sent, self._lost = 20.0, 1.0  # so a handshake's packets go twice

    def note(self, sent: int, lost: int) -> None:
        kept = _MEMORY_PACKETS / (_MEMORY_PACKETS + sent)
        self._sent, self._lost = self._sent * kept + sent, self._lost * kept + lost

    def extra(self, count: int, urgent: bool) -> int:
        """To add to `count` packets. If they are `urgent`, a wait costs more than a packet."""
        loss = self._lost / self._sent
        if loss < _MIN_LOSS_SHARE:
            return 0
        loss = min(loss, _MAX_LOSS_SHARE)
        expected = count * loss / (1 - loss)
        if urgent:
            return ceil(expected - 2 * _MIN_LOSS_SHARE)
        return max(0, round(expected - _MARGIN_DEVIATIONS * sqrt(expected / (1 - loss))))

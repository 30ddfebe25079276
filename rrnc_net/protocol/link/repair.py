"""Proactive repair: how many packets a link sends ahead of its losses.

A repair takes a round trip, and the next relay waits for it. So the loss that is nearly sure to
come is made up for at once. Packets that turn out unneeded are wasted, hence the margin.
"""

from math import ceil, log, sqrt

_MIN_LOSS_SHARE = 0.02  # below this, a stage loses about one packet or none
_MAX_LOSS_SHARE = 0.5  # so that a receiver's lies at most double a stage
_MAX_SPARE_COPIES = 4  # enough at 20% loss, and within the cap on repairs
_MARGIN_DEVIATIONS = 0.4  # under the expected loss; wastes under 3% at 20% loss
_RESIDUAL_LOSS_SHARE = 0.0005  # so that 99% cross ten hops and back without a repair


def spare_copies(loss: float) -> int:
    """Of one small packet on an idle link, where they cost next to nothing."""
    if loss < _MIN_LOSS_SHARE / 4:
        return 0
    return min(int(log(_RESIDUAL_LOSS_SHARE, min(loss, _MAX_LOSS_SHARE))), _MAX_SPARE_COPIES)


def proactive_packets(count: int, loss: float, urgent: bool) -> int:
    """To add to `count` packets. If they are `urgent`, a wait costs more than a packet."""
    if loss < _MIN_LOSS_SHARE:
        return 0
    loss = min(loss, _MAX_LOSS_SHARE)
    expected = count * loss / (1 - loss)
    if urgent:
        return ceil(expected - 2 * _MIN_LOSS_SHARE)
    return max(0, round(expected - _MARGIN_DEVIATIONS * sqrt(expected / (1 - loss))))

"""How many slices the packets on one link may have."""

from rrnc_net import limits
from rrnc_net.protocol.congestion.loss import LossEstimator

_PACKET_SECONDS = 0.0005  # of the link's time; then a stage is in before a relay's cut-through
_LOST_SHARE = 0.02  # of jumbo packets; half of what two slices save in headers and coefficients
_MEMORY_DATAGRAMS = 8000  # sees ten losses at the share that the most slices can bear
_HOLD_GAIN = 0.7  # of the bounds, down to which a choice stands; each change costs a report


class SliceLimit:
    def __init__(self, frame_bytes: int) -> None:
        self._frame = frame_bytes
        self._loss = LossEstimator(_MEMORY_DATAGRAMS)
        self._slices = 1

    def on_acked(self, packets: int, lost: int, frame_bytes: int) -> None:
        self._loss.note(packets * max(1, frame_bytes // self._frame), lost)

    def slices(self, rate: float) -> int:
        """A power of two, for a flow that has this many bytes a second of the link."""
        by_loss = _LOST_SHARE / max(self._loss.share, _LOST_SHARE / limits.SLICES)
        most = min(rate * _PACKET_SECONDS / self._frame, by_loss)
        if not _HOLD_GAIN * self._slices <= most < 2 * self._slices:
            self._slices = 1 << max(1, int(most)).bit_length() - 1
        return self._slices

"""The interface of a congestion controller, and the profiles that tune one to a kind of link."""

from typing import NamedTuple, Protocol

from rrnc_net.protocol.congestion.loss import LossEstimator


class Controller(Protocol):
    """Sizes are in bytes of whole Ethernet frames, and rates in bytes a second."""

    rate: float  # that the link is thought to carry
    random_loss: LossEstimator  # apart from what queues drop

    @property
    def min_rtt(self) -> float: ...

    def pacing_rate(self) -> float: ...

    def window(self, receive_window: int) -> float:
        """How much may be in flight, if `receive_window` bytes can queue at the receiver."""

    def on_sent(self, now: float, frame_bytes: int | None) -> None:
        """Long packets come with their size, which is smaller on slow paths."""

    def on_measured(self, rate: float) -> None:
        """A train of packets has shown this rate."""

    def on_app_limited(self, limited: bool) -> None:
        """Whether the link has nothing to send."""

    def on_acked(self, now: float, sent_at: float, size: int, delivered: int) -> None:
        """`size` bytes have left the link, and `delivered` of them arrived."""

    def on_rtt_sample(self, now: float, sent_at: float, rtt: float) -> None: ...


class Profile(NamedTuple):
    pacing_gain: float  # times the delivery rate
    window_gain: float  # times the bandwidth-delay product
    slack_seconds: float  # of traffic beyond the window, for late reports and busy CPUs
    burst_seconds: float  # of traffic that leaves at once
    report_delay_seconds: float  # at the receiver; QUIC's max_ack_delay


# A sender that has to find its rate needs a short queue and prompt reports.
UNDECLARED = Profile(2.0, 1.5, slack_seconds=0.005, burst_seconds=0.002, report_delay_seconds=0.002)
# Under a declared ceiling no queue builds, so the window can be generous.
DECLARED = Profile(4.0, 2.0, slack_seconds=0.100, burst_seconds=0.005, report_delay_seconds=0.010)
# Within a host the only queue is the receiver's socket, and large batches cost the least CPU.
LOCAL = Profile(100.0, 0.0, slack_seconds=1.0, burst_seconds=0.020, report_delay_seconds=0.010)

"""The source's end-to-end rate control: when a stage may go, and how much may be in flight.

Stages go at the plan's rate, at which no link falls behind. Where rates are undeclared, slow links
are trimmed, stages grow to make up for it, and more speed fills the fast links. So the pace is a
multiple of the best goodput. It need not be exact, but steady: then a stage's yield is too, and the
sinks can ask for the right size. Where even that is too fast, relays block the source.

Sizes and rates are in bytes of the stream. A stage counts as if all its packets were of use.
"""

from collections.abc import Collection
from math import inf

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.groups.hold_timer import AT_A_SINK
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.acks import AckTracker
from rrnc_net.protocol.wire import AEAD_TAG_BYTES, FRAME_OVERHEAD_BYTES

REFILL_SECONDS = 0.030  # a stage is made this long before it is needed: a daemon's longest poll

# Of the goodput. On generated networks, less leaves fast links idle, and more brings stages too
# near their largest size.
_PACING_GAIN = 3.5
_MIN_BYTES_PER_SECOND = 4e3  # the slowest link that is supported, whatever a sink claims
_GROWTH_GAIN = 1.25  # the pace still grows where most of each stage is lost at any speed

# In flight is the goodput of two round trips and the slack, and a few generations.
_SLACK_SECONDS = AT_A_SINK.max_seconds  # so that a liar's delay costs no throughput
_EXTRA_GENERATIONS = 4  # the initial window
_MAX_FLIGHT_SECONDS = limits.GROUP_SECONDS / 3  # on slow paths; relays must not forget the last

_GENERATION_SECONDS = 4.0  # on a slow path, so that several fit into the default timeout
# By default, this takes 11 s at 32 kbit/s, and headers are 22% of that.
_MIN_GENERATION_BYTES = 32 * limits.KIB - AEAD_TAG_BYTES


class Pace:
    def __init__(self, network: Network) -> None:
        self._full_bytes = generation_bytes(network)
        frames = network.generation_size * (network.datagram_bytes + FRAME_OVERHEAD_BYTES)
        self.payload_share = self._full_bytes / frames
        self._planned = inf
        self._found = self._goodput = self._rtt = 0.0
        self._halved_at = self._staged_at = -NEVER
        self._stage_bytes = 0.0
        self.in_flight = 0

    def update(self, trackers: Collection[AckTracker]) -> None:
        """The slowest sink sets the pace."""
        self._planned = min(one.planned_rate for one in trackers)
        self._goodput = min(one.goodput.rate for one in trackers)
        self._rtt = max(one.rtt.smoothed for one in trackers)
        stretch = max(one.least_stretch or 1 for one in trackers)
        self._found = max(self._found, max(_PACING_GAIN, _GROWTH_GAIN * stretch) * self._goodput)

    def on_swamped(self, now: float, sent_at: float) -> None:
        """A stage sent then drew more junk through than a sink can distil.

        Honest links may have been trimmed in favour of a fast liar. Less speed trims them less.
        """
        if sent_at > self._halved_at:
            self._found, self._halved_at = self._found / 2, now

    def forgive(self) -> None:
        """At the pace of a slower path, the last jumbo stage would hold the next up for minutes."""
        self._stage_bytes = 0.0

    @property
    def next_stage_at(self) -> float:
        found = max(self._found, _MIN_BYTES_PER_SECOND) if self._found and self.in_flight else inf
        return self._staged_at + self._stage_bytes / min(self._planned, found)

    @property
    def generation_bytes(self) -> int:
        """The most that the next generation may hold."""
        fitting = int(self._goodput * _GENERATION_SECONDS)
        return min(self._full_bytes, max(_MIN_GENERATION_BYTES, fitting))

    @property
    def window_open(self) -> bool:
        seconds = _SLACK_SECONDS + 2 * self._rtt
        window = self._goodput * seconds + _EXTRA_GENERATIONS * self.generation_bytes
        most = self._goodput * _MAX_FLIGHT_SECONDS + self.generation_bytes if self._goodput else inf
        return self.in_flight < min(window, most)

    def on_stage(self, now: float, frames_bytes: int) -> None:
        if (due_at := self.next_stage_at) <= now + REFILL_SECONDS:
            self._staged_at, self._stage_bytes = max(due_at, now - REFILL_SECONDS), 0.0
        self._stage_bytes += frames_bytes * self.payload_share

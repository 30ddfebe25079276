"""The source's generations in flight, for one transfer.

- A generation's first stage is as large as the neediest sink asks, and its hash goes ahead.
- A sink's Need sizes the next stage, which takes that sink's flow alone. Silence repeats a stage.
- A generation ends when every sink has acknowledged it, and in no other way.
- A stage is made only when a link is ready for it, older generations first.
"""

from collections import deque
from dataclasses import dataclass, field

from rrnc_net import limits
from rrnc_net.coding.decoder import max_points
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows, points_for
from rrnc_net.coding.mixing import Encoder, random_matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.generations import Place, generation_bytes, window_generations
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.link.scheduler import OWN_PARTS, PacketSource
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.acks import AckTracker, Unacked
from rrnc_net.protocol.source.input import InputBuffer
from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.wire import Group, Kind, stage_limit
from rrnc_net.protocol.wire.messages import HASH_OVERHEAD_BYTES, Hash, Message, Need, Status

# In flight are the generations of twice the least RTT and so many seconds, and so many more.
_LOOSE_SECONDS_AND_GENERATIONS = (0.2, 16)
# A neighbour that claims to be fast can draw more junk through than a sink can distil. Without
# queues no link is cut short in its favour, so near that limit the window keeps them empty.
_TIGHT_SECONDS_AND_GENERATIONS = (0.0, 1)
_TIGHT_ERROR_RANK_GENERATIONS = limits.ERROR_RANK_GENERATIONS - 1
_TIGHT_SECONDS = 5.0
_STAGES_AT_ONCE = 12  # a megabyte; then the daemon reads its sockets again


@dataclass(slots=True)
class _Generation:
    place: Place
    encoder: Encoder
    sources: list[PacketSource] = field(default_factory=list)
    stages: int = 0


class SendWindow:
    def __init__(
        self,
        links: Links,
        keys: TransferKeys,
        sessions: list[SinkSession],
        offset: int,
        message_bytes: int,
    ) -> None:
        network = self._network = links.network
        self._links, self._keys, self._entropy = links, keys, links.entropy
        self._fanout = Fanout(links, links.plan, links.plan.downstreams)
        self.input = InputBuffer(offset, generation_bytes(network))
        self.trackers = {
            session.name: AckTracker(
                session, network.sinks.index(session.name), network.generation_size
            )
            for session in sessions
        }
        self.position = offset  # every sink has the stream up to about here
        self._rows_per_message = (message_bytes - HASH_OVERHEAD_BYTES) // POINT_BYTES
        self._most = window_generations(network)
        self._crowded_points = points_for(
            _TIGHT_ERROR_RANK_GENERATIONS * network.generation_size, network.row_bytes
        )
        self._generations: dict[int, _Generation] = {}
        self._next = self._phase = 0
        self._ended_at: deque[float] = deque(maxlen=self._most)
        self._tight_until = -NEVER

    def handle_status(self, now: float, sink: str, status: Status) -> None:
        tracker = self.trackers[sink]
        if status.serial <= tracker.status.serial:
            return
        acknowledged = tracker.take_status(now, status)
        for number in acknowledged:
            self._end_if_acknowledged(now, number)
        # With nothing owed, the source may be waiting for its input or a sink, but not for a link.
        if acknowledged or not (tracker.unacked or self._may_begin(now)):
            tracker.session.progress_at = now
        tracker.session.awaited = self.waits_for(tracker) or self.input.exhausted
        for need in status.needs:
            if unacked := tracker.unacked.get(need.generation):
                self._handle_need(now, tracker, need, unacked)
        tracker.flush(now, Spread.EVERY_LINK)

    def waits_for(self, tracker: AckTracker) -> bool:
        """Whether the sink owes an ACK, or has closed its receive window."""
        return bool(tracker.unacked) or self._next >= tracker.status.limit

    def dismiss(self, now: float, sink: str) -> None:
        """Go on without this sink. If it has confirmed the transfer, it lacks nothing."""
        for number in self.trackers.pop(sink).unacked:
            self._end_if_acknowledged(now, number)

    def cancel(self) -> None:
        for generation in self._generations.values():
            _cancel(generation)

    def expire(self, now: float) -> None:
        """Give up the stages that are overdue, so that `send_stages` repeats them."""
        for tracker in self.trackers.values():
            while (overdue := tracker.next_timeout())[0] <= now:
                tracker.time_out(now, tracker.unacked[overdue[1]])

    def deadline(self, now: float) -> float:
        ready_at = self.input.ready_at
        overdue = (tracker.next_timeout()[0] for tracker in self.trackers.values())
        return min(ready_at if ready_at > now else NEVER, *overdue, NEVER)

    def send_stages(self, now: float) -> bool:
        """Queue the stages that are called for and that a link is ready for; False if none."""
        count = 0
        # They go in pairs, which share a bundle of hashes and each relay's wake-up.
        while count < _STAGES_AT_ONCE and (count % 2 or self._fanout.writable()):
            if not self._send_stage(now):
                break
            count += 1
        for tracker in self.trackers.values():
            tracker.flush(now, Spread.ONE_PATH if tracker.status.healthy else Spread.EVERY_LINK)
        return count > 0

    def _send_stage(self, now: float) -> bool:
        for tracker in self.trackers.values():
            for number, unacked in tracker.unacked.items():
                if unacked.wanted:
                    self._send_further_stage(now, tracker, number, unacked)
                    return True
        if not self._may_begin(now):
            return False
        self._send_new_generation(now)
        return True

    def _may_begin(self, now: float) -> bool:
        """Whether there is a new generation to send, and room for it."""
        trackers = self.trackers.values()
        if self.input.ready_at > now or any(
            self._next >= tracker.status.limit for tracker in trackers
        ):
            return False
        if self._next - next(iter(self._generations), self._next) >= self._most:
            return False
        slack, extra = (
            _TIGHT_SECONDS_AND_GENERATIONS
            if now < self._tight_until
            else _LOOSE_SECONDS_AND_GENERATIONS
        )
        least = max(tracker.rtt.min_rtt for tracker in trackers)
        while self._ended_at and self._ended_at[0] < now - slack - 2 * least:
            self._ended_at.popleft()
        return len(self._generations) < len(self._ended_at) + extra

    def _send_new_generation(self, now: float) -> None:
        number, self._next = self._next, self._next + 1
        place, data = self.input.cut()
        encoder = Encoder(self._keys.encrypt(number, place, data), self._entropy)
        self._generations[number] = _Generation(place, encoder)
        trackers = list(self.trackers.values())
        size = max(self._network.generation_size, *(one.status.stage_size for one in trackers))
        self._send(now, number, trackers, size)
        for tracker in trackers:
            tracker.session.expect(now)
            self._draw_points(now, tracker, number, tracker.status.points)

    def _send_further_stage(
        self, now: float, tracker: AckTracker, number: int, unacked: Unacked
    ) -> None:
        # A stage too small to reach every link might miss the only honest path.
        cover = self._links.plan.quotas.cover(tracker.route)
        self._send(now, number, [tracker], max(unacked.wanted, cover))

    def _send(self, now: float, number: int, trackers: list[AckTracker], size: int) -> None:
        links, generation = self._links, self._generations[number]
        size = min(size, stage_limit(self._network.generation_size))
        route = trackers[0].route if len(trackers) == 1 else wire.ALL_SINKS
        stage = generation.stages % (limits.STAGES + 1)
        unnamed = Group(Kind.LONG, route, size, self._phase, b"", sum(generation.encoder.W.shape))
        group = self._keys.name_stage(number, stage, unnamed)
        self._phase = (self._phase + size) % limits.QUOTA_SLOTS
        source = PacketSource(group, generation.encoder, now + limits.GROUP_SECONDS)
        generation.sources = [*(old for old in generation.sources if old.alive(now)), source]
        generation.stages += 1
        links.stats.stages += 1
        quotas = links.plan.quotas_of(group, links.plan.downstreams)
        for neighbour, count in self._fanout.trim(source, quotas).items():
            if count:
                links.senders[neighbour].enqueue(source, count, count, OWN_PARTS)
        for tracker in trackers:
            tracker.sent(now, number, stage, size)

    def _handle_need(self, now: float, tracker: AckTracker, need: Need, unacked: Unacked) -> None:
        tracker.take_need(now, need, unacked)
        if need.points >= self._crowded_points:
            self._tight_until = now + _TIGHT_SECONDS
        # Points that went ahead of the stage are lost. Later ones may only stand in a queue.
        if not unacked.rehashes or now - unacked.hashed_at > 1.25 * tracker.rtt.smoothed + 0.020:
            self._repeat_points(now, tracker, need, unacked)
        if need.points > len(unacked.hashes):
            unacked.rehashes = max(1, unacked.rehashes)
        self._draw_points(now, tracker, need.generation, need.points)

    def _repeat_points(self, now: float, tracker: AckTracker, need: Need, unacked: Unacked) -> None:
        lacking = [
            one for index, one in enumerate(unacked.hashes) if not need.points_held >> index & 1
        ]
        if lacking:
            pieces: list[Message] = [piece for point in lacking for piece in point]
            unacked.hashed_at, unacked.rehashes = now, unacked.rehashes + 1
            tracker.tell(now, pieces, Spread.WIDEST if unacked.rehashes > 1 else Spread.EVERY_LINK)

    def _draw_points(self, now: float, tracker: AckTracker, number: int, wanted: int) -> None:
        unacked, generation = tracker.unacked[number], self._generations[number]
        message = generation.encoder.W
        if len(unacked.hashes) >= max(1, wanted):
            return
        count = min(max(1, wanted), max_points(*message.shape)) - len(unacked.hashes)
        points = random_matrix(self._entropy, count, POINT_BYTES)
        hashes = hash_rows(message, points)
        for index in range(count):
            values = hashes[:, index * POINT_BYTES : (index + 1) * POINT_BYTES]
            head = number, *generation.place, len(unacked.hashes), points[index].tobytes()
            pieces = [
                Hash(*head, first, values[first : first + self._rows_per_message].tobytes())
                for first in range(0, len(message), self._rows_per_message)
            ]
            unacked.hashes.append(pieces)
            unacked.hashed_at = now
            tracker.unsent += pieces

    def _end_if_acknowledged(self, now: float, number: int) -> None:
        if not self.trackers or any(
            number in tracker.unacked for tracker in self.trackers.values()
        ):
            return
        generation = self._generations.pop(number)
        _cancel(generation)
        self._ended_at.append(now)
        self.position += generation.place.length
        self._links.stats.generations += 1
        self._links.stats.stream_bytes += generation.place.length


def _cancel(generation: _Generation) -> None:
    for source in generation.sources:
        source.mixer = None

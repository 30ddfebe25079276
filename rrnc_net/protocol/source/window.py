"""The source's generations in flight, for one transfer.

- A generation's first stage is as large as the neediest sink asks, and its hash goes ahead.
- The sinks' Needs size the next stage. Silence draws a probe.
- A generation ends when every sink has acknowledged it, and in no other way.
- A stage is made only when the pace allows and a link is ready, older generations first.
- Under a plan without jumbo packets, jumbo generations are split, and their parts sent anew.
"""

from dataclasses import dataclass, field
from math import ceil, sqrt
from operator import attrgetter

from rrnc_net import limits
from rrnc_net.coding.decoder import max_points
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows
from rrnc_net.coding.mixing import Encoder, random_matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.generations import Place, span, window_generations
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import OWN_PARTS, PacketSource
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.acks import AckTracker, Unacked
from rrnc_net.protocol.source.cutter import Cutter
from rrnc_net.protocol.source.input import Input
from rrnc_net.protocol.source.pace import REFILL_SECONDS, Pace
from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.steering.judge import Stage
from rrnc_net.protocol.steering.steerer import Steerer
from rrnc_net.protocol.wire import Group, Kind, stage_limit
from rrnc_net.protocol.wire.messages import HASH_OVERHEAD_BYTES, Hash, Message, Need, Status

_OVERSIZE_GAIN = 1.15  # of a generation; full links and their trimming explain a stage up to this
_FEEDBACK_GENERATIONS = 3  # move the sink's median of five
_LACKING_SLACK_SHARE = 0.125  # of a generation; the weight of earlier ones in a sink's Need
_MISLED_STAGES = 2  # after a new plan, Needs assume the old one's yield; if longer, it is no better
_SEARCHING_GAIN = 1.25  # of a generation; a larger stage would hold up those of a better plan
_FULL_SHARE = 0.95  # of a generation; a tunnel cuts them between its frames
_BYTES_AT_ONCE = limits.MIB  # of stages; then the daemon reads its sockets again
_STAGES_AT_ONCE = 12  # likewise


@dataclass(slots=True)
class _Generation:
    place: Place
    encoder: Encoder
    sources: list[PacketSource] = field(default_factory=list)
    stages: int = 0
    unaudited: dict[int, Stage] = field(default_factory=dict)  # the latest two, by number


class SendWindow:
    def __init__(
        self,
        links: FlowLinks,
        keys: TransferKeys,
        sessions: list[SinkSession],
        offset: int,
        feed: Input,
        message_bytes: int,
        steerer: Steerer | None,
    ) -> None:
        network = self._network = links.network
        self._links, self._keys, self._entropy = links, keys, links.entropy
        self._steerer, self._turns = steerer, 0
        self._fanout = Fanout(links, links.plan)
        self._feedback_from = 0  # before this many are acknowledged, it is about an earlier plan
        self.input = feed
        self._pace = Pace(network)
        self.trackers: dict[str, AckTracker] = {}
        for session in sessions:
            route = network.sinks.index(session.name)
            planned = links.plan.bytes_per_second(route) * self._pace.payload_share
            self.trackers[session.name] = AckTracker(
                session, route, network.generation_size, planned
            )
        self.position = offset  # every sink has the stream up to about here
        self._rows_per_message = (message_bytes - HASH_OVERHEAD_BYTES) // POINT_BYTES
        self._most = window_generations(network)
        # Junk that can be distilled takes no more points and packets than these.
        self._swamped_points = max_points(network.generation_size, network.row_bytes)
        self._swamped_packets = 3 * stage_limit(network.generation_size) // 2
        self._generations: dict[int, _Generation] = {}
        self._cutter = Cutter(network, feed)
        self._must_split = False
        self._split_after: dict[int, int] = {}  # so many stages, which a first part counts on from
        self._phase = self._staged_bytes = 0
        self._pace.update(self.trackers.values())

    @property
    def in_flight(self) -> int:
        """In generations."""
        return len(self._generations)

    def handle_status(self, now: float, sink: str, status: Status) -> None:
        tracker = self.trackers[sink]
        if status.serial <= tracker.status.serial:
            return
        alarm = tracker.status.healthy and not status.healthy
        acknowledged = tracker.take_status(now, status)
        needy = [need.generation for need in status.needs if need.generation in tracker.unacked]
        oversized = status.stage_size > _OVERSIZE_GAIN * self._network.generation_size
        for need in status.needs:
            if unacked := tracker.unacked.get(need.generation):
                self._handle_need(now, tracker, need, unacked)
        for number in *reversed(needy), *reversed(acknowledged):
            trouble = number in needy or oversized or not status.healthy
            self._offer_for_audit(now, number, trouble, alarm)
        for number in acknowledged:
            self._end_if_acknowledged(now, number)
        if tracker.is_clogged_by_jumbo(now):
            self._watch_jumbo(now, tracker)
        # If this sink lacks nothing, the source may be waiting for its input or another sink.
        stalled = self._may_begin(now) and not self._generations
        if acknowledged or not (tracker.unacked or stalled):
            tracker.session.progress_at = now
        tracker.session.awaited = self.waits_for(tracker) or self.input.exhausted
        tracker.flush(now, Spread.EVERY_LINK)
        self._pace.update(self.trackers.values())

    def waits_for(self, tracker: AckTracker) -> bool:
        """Whether the sink has yet to acknowledge something, or has closed its receive window."""
        return bool(tracker.unacked) or self._cutter.next >= tracker.status.limit

    def dismiss(self, now: float, sink: str) -> None:
        """Go on without this sink. If it has confirmed the transfer, it lacks nothing."""
        for number in self.trackers.pop(sink).unacked:
            self._end_if_acknowledged(now, number)
        if self.trackers:
            self._pace.update(self.trackers.values())

    def cancel(self) -> None:
        for generation in self._generations.values():
            _cancel(generation)

    def expire(self, now: float) -> None:
        """Mark the stages that are overdue, so that `send_stages` probes them."""
        for tracker in self.trackers.values():
            while (overdue := tracker.next_timeout())[0] <= now:
                tracker.time_out(now, tracker.unacked[overdue[1]])
                # In a silence they time out one by one, and the first may be of an earlier plan.
                for number in overdue[1], *tracker.unacked:
                    self._offer_for_audit(now, number, True, False)
                self._watch_jumbo(now, tracker)

    def deadline(self, now: float) -> float:
        times = self.input.ready_at, self._pace.next_stage_at
        overdue = (tracker.next_timeout()[0] for tracker in self.trackers.values())
        return min(*(at if at > now else NEVER for at in times), *overdue)

    def send_stages(self, now: float) -> bool:
        """Queue the stages that are called for and that a link is ready for; False if none."""
        if self._steerer:
            self._follow(now, self._steerer)
        count = self._staged_bytes = 0
        routes = [tracker.route for tracker in self.trackers.values()]
        while count < _STAGES_AT_ONCE and self._staged_bytes < _BYTES_AT_ONCE:
            # Quick ones go in pairs, which share a bundle of hashes and each relay's wake-up.
            ahead = REFILL_SECONDS * (count % 2)
            ready = self._pace.next_stage_at <= now + ahead and self._fanout.writable(
                routes, REFILL_SECONDS + ahead
            )
            if not (ready and self._send_stage(now)):
                break
            count += 1
        for tracker in self.trackers.values():
            tracker.flush(now, Spread.ONE_PATH if tracker.status.healthy else Spread.EVERY_LINK)
        return count > 0

    def _follow(self, now: float, steerer: Steerer) -> None:
        if steerer.plan is not self._fanout.plan:
            self._fanout.follow(steerer.plan)
            self._must_split |= not steerer.plan.jumbo
        if steerer.slices == 1 < self._cutter.numbers:
            self._pace.forgive()
        self._cutter.widen(steerer.slices)
        turned, self._turns = steerer.turns != self._turns, steerer.turns
        if turned:
            self._feedback_from = self._cutter.next + _FEEDBACK_GENERATIONS
        for tracker in self.trackers.values():
            rate = steerer.rates[tracker.route] * self._pace.payload_share
            if turned or rate != tracker.planned_rate:
                tracker.replan(rate, turned)
                self._pace.update(self.trackers.values())
            if turned:
                self._watch_jumbo(now, tracker)
        if self._must_split:
            self._split_jumbo()

    def _offer_for_audit(self, now: float, number: int, trouble: bool, alarm: bool) -> None:
        """An audit closes its stage at every node, so no sink may still be waiting for that."""
        if self._steerer is None:
            return
        stages = self._generations[number].unaudited
        trackers = self.trackers.values()
        needed = any(number in one.unacked for one in trackers)
        rtt = max(one.rtt.smoothed for one in trackers)
        for index in reversed(stages):
            awaited = any(one.awaits(now, number, index) for one in trackers)
            if not awaited and (needed or not index):  # an ACK cuts a further stage short
                if self._steerer.on_outcome(now, stages[index], rtt, trouble, alarm):
                    del stages[index]
                return

    def _first_size(self, rows: int) -> int:
        heard = [one for one in self.trackers.values() if one.heard_of >= self._feedback_from]
        full = self._network.generation_size
        return -(-rows * max([full, *(one.status.stage_size for one in heard)]) // full)

    def _send_stage(self, now: float) -> bool:
        for tracker in sorted(self.trackers.values(), key=attrgetter("served_at")):  # in turn
            for number, unacked in tracker.unacked.items():
                if unacked.wanted:
                    tracker.served_at = now
                    self._send_further(now, number, tracker)
                    return True
        if not self._may_begin(now):
            return False
        self._send_new_generation(now)
        return True

    def _send_further(self, now: float, number: int, tracker: AckTracker) -> None:
        """Sinks mostly fall short where they share a link, so one stage serves all.

        Without steering, a liar may fill the flow to all, so that is tried only once.
        """
        needy = [one for one in self.trackers.values() if number in one.unacked]
        asking = sum(one.unacked[number].wanted > 0 for one in needy)
        if not (self._steerer or (asking > 1 and self._generations[number].stages == 1)):
            needy = [tracker]
        states = [(one, one.unacked[number]) for one in needy]
        size = max(self._further_size(one, unacked) for one, unacked in states if unacked.wanted)
        for _, unacked in states:
            unacked.unasked = 0 if unacked.wanted else unacked.unasked + size
        self._send(now, number, needy, size)

    def _may_begin(self, now: float) -> bool:
        """Whether there is a new generation to send, and the windows allow it."""
        # While ACKs are to come, a jumbo generation waits for room (cf. RFC 9293, 3.8.6.2).
        end = self._cutter.next + (self._cutter.numbers if self._generations else 1)
        is_ready = self.input.ready_at <= now and end <= self._limit
        return (is_ready or bool(self._cutter.parts)) and self._pace.window_open

    @property
    def _limit(self) -> int:
        """The first number that a window keeps back."""
        own = min(self._generations, default=self._cutter.next) + self._most
        return min([own, *(tracker.status.limit for tracker in self.trackers.values())])

    def _send_new_generation(self, now: float) -> None:
        most, is_part = self._pace.generation_bytes, bool(self._cutter.parts)
        number, place, data = self._cutter.cut(now, most, self._limit)
        message = self._keys.encrypt(number, place, *data, compact=self._links.view.is_tunnel)
        self._generations[number] = _Generation(place, Encoder(message, self._entropy))
        self._generations[number].stages = self._split_after.pop(number, 0)
        self._pace.in_flight += place.length
        # The jumbo generation may have reached some sinks after all.
        trackers = [one for one in self.trackers.values() if not is_part or one.lacks(number)]
        if not trackers:
            self._end_if_acknowledged(now, number)
            return
        rows, length = len(message), place.length if place.length >= _FULL_SHARE * most else 0
        for tracker in trackers:
            tracker.begin(now, number, length, rows, span(self._network, place.length))
        self._send(now, number, trackers, self._first_size(rows))
        for tracker in trackers:
            tracker.session.expect(now, self._cutter.next)
            self._draw_points(now, tracker, number, tracker.status.points)

    def _watch_jumbo(self, now: float, tracker: AckTracker) -> None:
        steerer = self._steerer
        if steerer and steerer.plan.jumbo and tracker.is_stuck_on_jumbo(now, steerer.slices > 1):
            steerer.give_up_jumbo(now)
            self._must_split = True  # before another of their stages can clog a slow link

    def _split_jumbo(self) -> None:
        self._must_split = False
        for number, generation in sorted(self._generations.items()):
            if span(self._network, (place := generation.place).length) > 1:
                data = self._keys.decrypt(number, place, generation.encoder.W)
                self._cutter.split(number, place, data)
                self._split_after[number] = generation.stages
                _cancel(self._generations.pop(number))
                self._pace.in_flight -= place.length
                self._pace.forgive()
                for tracker in self.trackers.values():
                    tracker.unacked.pop(number, None)

    def _further_size(self, tracker: AckTracker, unacked: Unacked) -> int:
        # Only a large stage is sure to reach every link, and so the only honest path.
        doubling, size = 1 << min(unacked.stages, 16), unacked.rows
        if unacked.stages == unacked.turned_after and unacked.progress < 0.5:
            return size + 1  # little of it has come, and the plan has changed, so it begins anew
        if unacked.timeouts:
            return doubling
        if unacked.stages < unacked.turned_after + _MISLED_STAGES and unacked.turned_after:
            lacking = ceil((1 + _LACKING_SLACK_SHARE - unacked.progress) * size)
            return min(unacked.wanted, lacking) + 1
        # Trimming makes a stage's yield vary, and a shortfall costs a round trip.
        margin = tracker.stretch + sqrt(unacked.wanted * (tracker.stretch - 1) / 2)
        cover = self._fanout.plan.quotas.cover(tracker.route)
        return max(unacked.wanted + ceil(margin), min(doubling, cover))

    def _send(self, now: float, number: int, trackers: list[AckTracker], size: int) -> None:
        links, generation, plan = self._links, self._generations[number], self._fanout.plan
        rows, size = (
            len(generation.encoder.W),
            min(size, stage_limit(self._network.generation_size)),
        )
        if self._steerer and self._steerer.searching:
            size = min(size, ceil(_SEARCHING_GAIN * rows))
        route = trackers[0].route if len(trackers) == 1 else wire.ALL_SINKS
        stage = generation.stages % (limits.STAGES + 1)
        width = sum(generation.encoder.W.shape)
        place = self._network.version, plan.number, links.flow
        unnamed = Group(Kind.LONG, route, size, self._phase, b"", width, *place)
        group = self._keys.name_stage(number, stage, unnamed)
        self._phase = (self._phase + size) % limits.QUOTA_SLOTS
        frame = links.node.slicing.frame_bytes(group)
        source = PacketSource(group, generation.encoder, now + limits.GROUP_SECONDS, frame)
        self._staged_bytes += size * frame
        generation.sources = [*(old for old in generation.sources if old.alive(now)), source]
        generation.stages += 1
        links.stats.stages += 1
        links.node.note_group(now, group)
        quotas = plan.quotas_of(group, plan.downstreams)
        self._pace.on_stage(now, size * source.frame)
        shares = self._fanout.share(now, group, quotas, {}, OWN_PARTS)
        jobs = {to: links.senders[to].send(source, count) for to, count in shares.items() if count}
        if self._steerer:
            volume = self._steerer.on_stage(now, group)
            stages = generation.unaudited
            same_plan = any(known.plan is plan for known in stages.values())
            if not same_plan or 2 * size >= rows:  # large enough to tell
                limits.evict_oldest(stages, 1)
                stages[stage] = Stage(group, plan, generation.encoder.W, now, volume, jobs)
        for tracker in trackers:
            tracker.sent(now, number, stage, size)

    def _handle_need(self, now: float, tracker: AckTracker, need: Need, unacked: Unacked) -> None:
        if need.points >= self._swamped_points and unacked.packets > self._swamped_packets:
            self._pace.on_swamped(now, unacked.unanswered.get(need.stage, -NEVER))
        tracker.take_need(now, need, unacked)
        self._watch_jumbo(now, tracker)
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
        self._pace.in_flight -= generation.place.length
        self.position += generation.place.length
        self._links.stats.generations += 1
        self._links.stats.stream_bytes += generation.place.length


def _cancel(generation: _Generation) -> None:
    for source in generation.sources:
        source.mixer = None

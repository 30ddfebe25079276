"""The sink's receive window, for one transfer: from stages and hashes to the stream's bytes.

- Only stages that bear the source's tag are admitted, each up to its quotas.
- Only a sealed Hash settles a generation's shape: every sink can tag a stage, as the source does.
- A generation is tried when a stage is ready or a hash point arrives. If it fails, a Need says why.
- Generations leave in order, and at most a window of them ahead of the consumer.
  In a tunnel they leave as they decode.
- A jumbo generation stands for all the numbers that it spans, unless its first part replaces it.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from rrnc_net import limits
from rrnc_net.coding.decoder import Decoder, decode_plainly, max_points
from rrnc_net.coding.hashing import POINT_BYTES, points_for
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.generations import Place, is_valid_length, shape, span, window_generations
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.groups.hold_timer import AT_A_SINK, HoldTimer
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.sink.feedback import Feedback
from rrnc_net.protocol.wire import Kind, Packets, PeerError
from rrnc_net.protocol.wire.messages import HELD_BITS, Hash, Need, Status

_OVERTAKING_STAGES = 3  # as many probes as the source sends during the longest hold
_UNTOLD_SHARE = 0.125  # of the window; at the usual interval, a fast source would run out of it


@dataclass(slots=True)
class _Generation:
    place: Place | None = None
    decoder: Decoder | None = None  # until a Hash comes, its packets wait in the admission
    pieces: dict[int, dict[int, bytes]] = field(default_factory=dict)  # by point, then first row
    points_held: int = 0
    stages: dict[int, None] = field(default_factory=dict)  # the recent ones
    stage: int = -1  # the last to be over. Not the highest, which may be forged
    sent: int = 0  # the sizes of the stages that have come in
    stage_count: int = 0
    arriving: set[Arrivals] = field(default_factory=set)  # stages that the hold timer waits for
    taken: Arrivals | None = None  # the latest stage that the decoder was given
    is_clean: bool = True  # so is every packet that it was given
    need: Need | None = None
    times_told: int = 0
    sampled: bool = False


class ReceiveWindow:
    def __init__(
        self, links: FlowLinks, keys: TransferKeys, route: int, compare_plain: bool
    ) -> None:
        network = self._network = links.network
        self._stats, self._keys, self._route = links.stats, keys, route
        self._compare_plain, self._plans = compare_plain, links.plans
        self._is_tunnel = links.view.is_tunnel
        self._witnesses = network.version > 1
        self.admission = Admission(links, Kind.LONG)
        self._timer = HoldTimer(AT_A_SINK, self.admission)
        self._size = window_generations(network)
        self._open: defaultdict[int, _Generation] = defaultdict(_Generation)
        self._to_try: set[int] = set()
        self._decoded: dict[int, tuple[Place, memoryview] | None] = {}  # None once it has left
        self._serial = 0
        self._bwlimit = links.node.receive_limit
        self.feedback = Feedback(network.generation_size)
        self.base = 0  # the first generation not yet handed on
        self._consumed = 0
        self._ends: deque[int] = deque()  # the number after each that the consumer still has
        self._untold = 0  # numbers decoded since the last Status
        self.packets_at = self.decoded_at = -NEVER
        self.news = self.urgent = False  # since the last Status

    @property
    def deadline(self) -> float:
        return min(self.admission.deadline, self._timer.deadline)

    def consumed(self, count: int) -> None:
        """The consumer is done with so many of the generations that `poll` gave."""
        self.news |= 2 * (self.base - self._consumed) >= self._size  # the source may be waiting
        for _ in range(min(count, len(self._ends))):
            self._consumed = self._ends.popleft()

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        if packets.group.plan and self._plans[packets.group.plan].trial:
            self.admission.admit(now, neighbour, packets).fresh.clear()  # only to be witnessed
            return
        number, stage = self._keys.read_stage(packets.group)
        if packets.group.route not in (self._route, wire.ALL_SINKS):
            raise PeerError("over-quota")
        if not stage:
            self.feedback.late(number)
        if self._is_decoded(number) and (self._witnesses or packets.group in self.admission):
            # The hold timer must learn how late this upstream is, and a witness what it sent.
            arrivals = self.admission.admit(now, neighbour, packets)
            arrivals.finished = True
            self._timer.arrived(now, neighbour, arrivals, arrivals.take_fresh()[-1][1].size)
        self._check_wanted(number)
        arrivals = self.admission.admit(now, neighbour, packets)
        self.packets_at = now
        if self._bwlimit:
            self._bwlimit.on_received(now, len(arrivals.fresh[-1][1]) * arrivals.source.frame)
        if not self._timer.arrived(now, neighbour, arrivals, arrivals.fresh[-1][1].size):
            self._take_stage(now, arrivals)
            return
        generation = self._open[number]
        # The rest of a further stage may be needless. Each try costs a decoding, so there is one.
        missing = generation.decoder.missing if generation.decoder and generation.need else 0
        admitted = sum(arrivals.admitted.values())
        if 0 < missing <= admitted == sum(len(rows) for _, rows in arrivals.fresh):
            self._take_stage(now, arrivals)
        if len(generation.arriving) < limits.REMEMBERED_STAGES:
            generation.arriving.add(arrivals)

    def handle_hash(self, now: float, piece: Hash) -> None:
        number, index = piece.generation, piece.point_index
        self._check_wanted(number)
        rows, columns = shape(self._network, piece.length, self._is_tunnel)
        numbers = span(self._network, piece.length)
        if (
            not is_valid_length(self._network, piece.length)
            or (numbers > 1 and (self._is_tunnel or number + numbers > self._consumed + self._size))
            or index >= max_points(rows, columns)
            or len(piece.point) != POINT_BYTES
            or piece.first_row * POINT_BYTES + len(piece.values) > rows * POINT_BYTES
        ):
            raise PeerError("out-of-range")
        if numbers == 1 and self._is_jumbo(jumbo := self._open[number]):
            self._open[number] = _Generation(stages=jumbo.stages)  # the part's may be among them
        generation, place = self._open[number], Place(piece.offset, piece.length, piece.final)
        decoder = generation.decoder or self._shape(now, number, place, Decoder(rows, columns))
        if generation.place != place:
            raise PeerError("out-of-range")
        if generation.points_held >> index & 1:
            return
        pieces = generation.pieces.setdefault(index, {})
        pieces[piece.first_row] = piece.values
        values = b"".join(pieces[first] for first in sorted(pieces))
        if len(values) == rows * POINT_BYTES:
            del generation.pieces[index]
            generation.points_held |= 1 << index
            decoder.add_points(_matrix(piece.point), _matrix(values))
            if generation.stages:
                self._to_try.add(number)

    def poll(self, now: float) -> list[tuple[Place, memoryview]]:
        """Decode what can be, and return what is next in the stream."""
        for arrivals, awaited in self._timer.expired(now):
            if not awaited:
                self._take_stage(now, arrivals)
        self.admission.sweep(now)
        if not self._to_try:
            return []
        for number in sorted(self._to_try):
            if not self._is_decoded(number):
                self._try(now, number, self._open[number])
        self._to_try.clear()
        self._bound_pools()
        ready = []
        while self.base in self._decoded:
            ready.append(leaving := self._decoded.pop(self.base))
            if leaving and not self._is_tunnel:
                self._ends.append(self.base + span(self._network, leaving[0].length))
            self.base += 1
        if self._is_tunnel:
            ready += self._decoded.values()
            self._decoded, self._consumed = dict.fromkeys(self._decoded), self.base
        return list(filter(None, ready))

    def status(self, now: float, most_needs: int) -> Status:
        self._serial, self._untold = self._serial + 1, 0
        self.news = self.urgent = False
        needy = [generation for generation in self._open.values() if generation.need]
        needy.sort(key=lambda generation: generation.times_told)
        for generation in needy[:most_needs]:
            generation.times_told += 1
        needs = [generation.need for generation in needy[:most_needs] if generation.need]
        decoded = wire.bitmap_bytes(sum(1 << number - self.base for number in self._decoded))
        feedback = (
            self.feedback.stage_size,
            self.feedback.points_wanted,
            self.feedback.healthy(now),
        )
        limit = self._consumed + self._size
        if self._bwlimit:
            limit = min(limit, self.base + len(self._decoded) + self._bwlimit.generations(now))
        return Status(self._serial, self.base, decoded, limit, *feedback, needs)

    def _is_decoded(self, number: int) -> bool:
        return number < self.base or number in self._decoded

    def _is_jumbo(self, generation: _Generation) -> bool:
        return bool(generation.decoder and generation.decoder.width > self._network.row_bytes)

    def _check_wanted(self, number: int) -> None:
        if self._is_decoded(number):
            raise PeerError("already-decoded")
        if number >= self._consumed + self._size:
            raise PeerError("out-of-range")

    def _shape(self, now: float, number: int, place: Place, decoder: Decoder) -> Decoder:
        """The first Hash of a generation has come. Take the stages that were ahead of it."""
        generation = self._open[number]
        generation.place, generation.decoder = place, decoder
        if generation.stages:
            generation.stages.clear()
            generation.stage, generation.need = -1, None
            generation.sent = generation.stage_count = 0
            for arrivals in self.admission:
                waiting = arrivals.fresh and not self._timer.awaited(now, arrivals)
                if waiting and self._keys.read_stage(arrivals.source.group)[0] == number:
                    self._take_stage(now, arrivals)
        return decoder

    def _take_stage(self, now: float, arrivals: Arrivals) -> None:
        group = arrivals.source.group
        number, stage = self._keys.read_stage(group)
        if self._is_decoded(number):
            arrivals.fresh.clear()
            return
        generation = self._open[number]
        generation.arriving.discard(arrivals)
        if self._timer.any_absent(arrivals):
            self.feedback.trouble(now)
        if self._is_jumbo(generation) and group.width <= self._network.row_bytes:
            # It has been split. The packets wait for the part's Hash, which may be lost.
            generation.stages[stage] = None
            limits.evict_oldest(generation.stages, limits.REMEMBERED_STAGES)
            self._need(now, generation, Need(number, stage, 0, 1, 0))
            return
        if decoder := generation.decoder:
            for neighbour, rows in arrivals.take_fresh():
                if group.width == decoder.width:
                    decoder.add_packets(rows, neighbour)
                else:
                    self._stats.links[neighbour].drops["out-of-range"] += len(rows)
            if group.width != decoder.width:
                return
            generation.taken = arrivals
        if stage not in generation.stages:
            generation.stages[stage], generation.stage = None, stage
            # If no upstream kept its promise, the stage has stalled, and its yield says nothing.
            generation.sent += group.size * (arrivals.led_at < NEVER)
            generation.stage_count += 1
        limits.evict_oldest(generation.stages, limits.REMEMBERED_STAGES)
        self._to_try.add(number)

    def _try(self, now: float, number: int, generation: _Generation) -> None:
        decoder, place = generation.decoder, generation.place
        if decoder is None or place is None:
            if generation.stage >= 0:
                self._need(now, generation, Need(number, generation.stage, 0, 1, 0))
            return
        message = decoder.decode_blocks()
        for neighbour, (checked, polluted) in decoder.take_tally().items():
            link = self._stats.links[neighbour]
            link.checked_packets += checked
            link.polluted_packets += polluted
            if polluted:
                generation.is_clean = False
                self.feedback.trouble(now)
        if message is not None:
            self._decoded[number] = place, self._keys.decrypt(number, place, *message)
            self._note_decoded(now, number, decoder, place, message)
        elif generation.stage >= 0:
            self._ask(now, number, generation, decoder)

    def _note_decoded(
        self, now: float, number: int, decoder: Decoder, place: Place, message: list[Matrix]
    ) -> None:
        stats, generation = self._stats, self._open.pop(number)
        if generation.is_clean and generation.taken and not generation.taken.fresh:
            generation.taken.vouch(decoder.b)
        numbers = span(self._network, place.length)
        for spanned in range(number + 1, number + numbers):
            if part := self._decoded.get(spanned):
                stats.stream_bytes -= part[0].length
            self._decoded[spanned] = None
            self._open.pop(spanned, None)
        for arrivals in generation.arriving:
            arrivals.finished = True  # the source cancels it, so promises may be broken
        if not generation.sampled and generation.stage_count == 1 and generation.sent >= decoder.b:
            scale = self._network.generation_size / decoder.b
            self.feedback.sufficed(
                number, generation.sent * scale, (decoder.b + decoder.surplus) * scale
            )
        used = points_for(decoder.error_rank, decoder.width - decoder.b)
        self.feedback.decoded(used, decoder.points_to_weigh)
        self.decoded_at, self.news = now, True
        self._untold += numbers
        self.urgent |= place.final or self._untold >= _UNTOLD_SHARE * self._size
        stats.generations += 1
        stats.stages += generation.stage_count
        stats.stream_bytes += place.length
        stats.error_rank += decoder.error_rank
        stats.max_error_rank = max(stats.max_error_rank, decoder.error_rank)
        if self._compare_plain:
            plain = decode_plainly(decoder.Y, decoder.b)
            is_right = plain is not None and np.array_equal(plain, np.concatenate(message))
            stats.plain_generations_wrong += not is_right

    def _ask(self, now: float, number: int, generation: _Generation, decoder: Decoder) -> None:
        size, packets = self._network.generation_size, 0
        wanted, held = decoder.points_wanted, generation.points_held
        # A probe may overtake the stage that it asks about. But forged ones never stop arriving.
        overtaken = any(one.holders for one in generation.arriving)
        if not overtaken or generation.stage_count > _OVERTAKING_STAGES:
            useful, sent = decoder.b - decoder.missing, generation.sent
            # A probe alone says little, so recent generations count as an eighth of this one.
            stretch = max(1, (sent + self.feedback.stage_size / 8) / (useful + size / 8))
            packets = min(ceil(decoder.missing * stretch), wire.stage_limit(size))
            measured = wanted <= held.bit_count()
            if decoder.missing and measured and not generation.sampled and sent >= decoder.b:
                generation.sampled = True
                counts = (count * size / decoder.b for count in (sent, useful, decoder.redundant))
                self.feedback.fell_short(number, *counts)
        elif wanted <= held.bit_count():
            return
        need = Need(number, generation.stage, packets, wanted, held % 2**HELD_BITS)
        self._need(now, generation, need)

    def _need(self, now: float, generation: _Generation, need: Need) -> None:
        if not generation.points_held:
            self.feedback.trouble(now)
        generation.need, generation.times_told = need, 0
        self.news = self.urgent = True

    def _bound_pools(self) -> None:
        """The oldest generations keep their packets, so that the window always moves."""
        held = 0
        for number in sorted(self._open):
            generation = self._open[number]
            if generation.decoder is None:
                continue
            held += generation.decoder.packets * generation.decoder.width
            if held > limits.POOL_BYTES and number > self.base:
                generation.decoder.forget_packets()
                generation.sent, generation.is_clean = 0, False


def _matrix(data: bytes) -> Matrix:
    return np.frombuffer(data, np.uint8).reshape(-1, POINT_BYTES)

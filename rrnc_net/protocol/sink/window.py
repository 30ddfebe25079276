"""The sink's receive window, for one transfer: from stages and hashes to the stream's bytes.

- Only stages that bear the source's tag are admitted, each up to its quotas.
- A generation is tried when a stage is ready or a hash point arrives. If it fails, a Need says why.
- Generations leave in order, and at most a window of them ahead of the consumer.
"""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from rrnc_net import limits
from rrnc_net.coding.decoder import Decoder, decode_plainly, max_points
from rrnc_net.coding.hashing import POINT_BYTES, points_for
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.generations import Place, generation_bytes, payload_bytes, window_generations
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.groups.hold_timer import HoldTimer
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.sink.feedback import Feedback
from rrnc_net.protocol.wire import Kind, Packets, PeerError
from rrnc_net.protocol.wire.messages import HELD_BITS, Hash, Need, Status


@dataclass(slots=True)
class _Generation:
    decoder: Decoder
    columns: int
    place: Place | None = None
    pieces: dict[int, dict[int, bytes]] = field(default_factory=dict)  # by point, then first row
    points_held: int = 0
    stages: dict[int, int] = field(default_factory=dict)  # the size of each that has come in
    stage: int = -1  # the latest that is over
    need: Need | None = None
    times_told: int = 0
    sampled: bool = False


class ReceiveWindow:
    def __init__(self, links: Links, keys: TransferKeys, route: int, compare_plain: bool) -> None:
        network = self._network = links.network
        self._stats, self._keys, self._route = links.stats, keys, route
        self._compare_plain = compare_plain
        self._admission = Admission(links, links.plan, Kind.LONG)
        self._timer = HoldTimer(Kind.LONG, self._admission)
        self._size = window_generations(network)
        self._open: dict[int, _Generation] = {}
        self._to_try: set[int] = set()
        self._decoded: dict[int, tuple[Place, bytes]] = {}
        self._serial = 0
        self.feedback = Feedback(network.generation_size)
        self.base = 0  # the first generation not yet handed on
        self.consumed = 0
        self.packets_at = self.decoded_at = -NEVER
        self.news = self.urgent = False  # since the last Status

    @property
    def deadline(self) -> float:
        return min(self._admission.deadline, self._timer.deadline)

    @property
    def nearly_full(self) -> bool:
        """Whether the source may be waiting for the consumer."""
        return 2 * (self.base - self.consumed) >= self._size

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        number, _ = self._keys.read_stage(packets.group)
        if packets.group.route not in (self._route, wire.ALL_SINKS):
            raise PeerError("over-quota")
        self._check_wanted(number)
        arrivals = self._admission.admit(now, neighbour, packets)
        self.packets_at = now
        if self._timer.arrived(now, neighbour, arrivals):
            self._take_stage(now, arrivals)

    def handle_hash(self, piece: Hash) -> None:
        number, index, rows = piece.generation, piece.point_index, self._network.generation_size
        self._check_wanted(number)
        columns = payload_bytes(self._network, piece.length)
        if (
            piece.length > generation_bytes(self._network)
            or index >= max_points(rows, columns)
            or len(piece.point) != POINT_BYTES
            or piece.first_row * POINT_BYTES + len(piece.values) > rows * POINT_BYTES
        ):
            raise PeerError("out-of-range")
        generation = self._generation(number, columns)
        generation.place = Place(piece.offset, piece.length, piece.final)
        if generation.points_held >> index & 1:
            return
        pieces = generation.pieces.setdefault(index, {})
        pieces[piece.first_row] = piece.values
        values = b"".join(pieces[first] for first in sorted(pieces))
        if len(values) == rows * POINT_BYTES:
            del generation.pieces[index]
            generation.points_held |= 1 << index
            generation.decoder.add_points(_matrix(piece.point), _matrix(values))
            if generation.stages:
                self._to_try.add(number)

    def poll(self, now: float) -> list[tuple[Place, bytes]]:
        """Decode what can be, and return what is next in the stream."""
        for arrivals in self._timer.ready(now):
            self._take_stage(now, arrivals)
        self._admission.sweep(now)
        if not self._to_try:
            return []
        for number in sorted(self._to_try):
            self._try(now, number, self._open[number])
        self._to_try.clear()
        self._bound_pools()
        ready = []
        while self.base in self._decoded:
            ready.append(self._decoded.pop(self.base))
            self.base += 1
        return ready

    def status(self, now: float, most_needs: int) -> Status:
        self._serial += 1
        self.news = self.urgent = False
        needy = [generation for generation in self._open.values() if generation.need]
        needy.sort(key=lambda generation: generation.times_told)
        for generation in needy[:most_needs]:
            generation.times_told += 1
        needs = [generation.need for generation in needy[:most_needs] if generation.need]
        decoded = wire.bitmap_bytes(sum(1 << number - self.base for number in self._decoded))
        feedback = (
            self.feedback.stage_size.usual,
            self.feedback.points_wanted,
            self.feedback.healthy(now),
        )
        limit = self.consumed + self._size
        return Status(self._serial, self.base, decoded, limit, *feedback, needs)

    def _check_wanted(self, number: int) -> None:
        if number < self.base or number in self._decoded:
            raise PeerError("already-decoded")
        if number >= self.consumed + self._size:
            raise PeerError("out-of-range")

    def _generation(self, number: int, columns: int) -> _Generation:
        generation = self._open.get(number)
        if generation is None:
            decoder = Decoder(self._network.generation_size, columns)
            generation = self._open[number] = _Generation(decoder, columns)
        if generation.columns != columns:
            raise PeerError("out-of-range")
        return generation

    def _take_stage(self, now: float, arrivals: Arrivals) -> None:
        group, fresh = arrivals.source.group, arrivals.take_fresh()
        number, stage = self._keys.read_stage(group)
        try:
            self._check_wanted(number)
            generation = self._generation(number, group.width - self._network.generation_size)
        except PeerError:
            return
        for neighbour, rows in fresh:
            generation.decoder.add_packets(rows, neighbour)
        generation.stages[stage] = group.size
        if not self._timer.trickling(now, arrivals):
            generation.stage = max(generation.stage, stage)
        self._to_try.add(number)

    def _try(self, now: float, number: int, generation: _Generation) -> None:
        decoder = generation.decoder
        message = decoder.decode()
        for neighbour, (checked, polluted) in decoder.take_tally().items():
            link = self._stats.links[neighbour]
            link.checked_packets += checked
            link.polluted_packets += polluted
            if polluted:
                self.feedback.trouble(now)
        if message is not None and generation.place is not None:
            self._accept(now, number, generation, generation.place, message)
        elif generation.stage >= 0:
            self._ask(now, number, generation)

    def _accept(
        self, now: float, number: int, generation: _Generation, place: Place, message: Matrix
    ) -> None:
        self._decoded[number] = place, self._keys.decrypt(number, place, message)
        del self._open[number]
        decoder, stats = generation.decoder, self._stats
        self._sample(generation, len(message) + decoder.surplus)
        used = points_for(decoder.error_rank, generation.columns)
        self.feedback.decoded(used, decoder.points_to_weigh)
        self.decoded_at, self.news = now, True
        self.urgent |= place.final
        stats.generations += 1
        stats.stages += len(generation.stages)
        stats.stream_bytes += place.length
        stats.error_rank += decoder.error_rank
        stats.max_error_rank = max(stats.max_error_rank, decoder.error_rank)
        if self._compare_plain:
            plain = decode_plainly(decoder.Y, len(message))
            stats.plain_generations_wrong += plain is None or not np.array_equal(plain, message)

    def _ask(self, now: float, number: int, generation: _Generation) -> None:
        decoder, size = generation.decoder, self._network.generation_size
        useful, sent = size - decoder.missing, sum(generation.stages.values())
        packets = min(ceil(decoder.missing * sent / max(useful, size / 8)), wire.stage_limit(size))
        if decoder.missing:
            self._sample(generation, useful)
        if not generation.points_held:
            self.feedback.trouble(now)
        wanted, held = decoder.points_wanted, generation.points_held % 2**HELD_BITS
        generation.need = Need(number, generation.stage, packets, wanted, held)
        generation.times_told = 0
        self.news = self.urgent = True

    def _sample(self, generation: _Generation, useful: int) -> None:
        if not generation.sampled:
            generation.sampled = True
            packets = self.feedback.packets_for(sum(generation.stages.values()), useful)
            self.feedback.stage_size.add(
                min(packets, wire.stage_limit(self._network.generation_size))
            )

    def _bound_pools(self) -> None:
        """The oldest generations keep their packets, so that the window always moves."""
        held = 0
        for number in sorted(self._open):
            generation = self._open[number]
            held += generation.decoder.Y.size
            if held > limits.POOL_BYTES and number > self.base:
                generation.decoder.forget_packets()
                generation.stages.clear()


def _matrix(data: bytes) -> Matrix:
    return np.frombuffer(data, np.uint8).reshape(-1, POINT_BYTES)

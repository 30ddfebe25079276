"""The source's generations in flight, for one transfer.

- A generation's first stage is as large as the neediest sink advises, and its hash goes ahead.
- A sink's Need sizes the next stage, which takes that sink's flow alone. Silence repeats a stage.
- A generation ends when every sink has acknowledged it, and in no other way.
- A stage is made only when a link is ready for it, older generations first.
"""

from collections import deque
from dataclasses import dataclass, field

from rrnc_net import limits
from rrnc_net.coding.decoder import max_points
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows, points_for
from rrnc_net.coding.mixing import Encoder, Entropy, random_matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.channel import Spread
from rrnc_net.protocol.fanout import Fanout
from rrnc_net.protocol.generations import Place, TransferKeys, generation_bytes
from rrnc_net.protocol.inputs import Input
from rrnc_net.protocol.ledger import Debt, Ledger
from rrnc_net.protocol.links import Links
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.messages import HASH_OVERHEAD_BYTES, Hash, Message, Need, Status
from rrnc_net.protocol.peer import Peer
from rrnc_net.protocol.queue import OWN_PARTS, Supply
from rrnc_net.protocol.wire import Group, Kind, stage_limit

# In flight are the generations of two least latencies and this slack, and this many more.
_LOOSE = (0.2, 16)
# A neighbour that claims to be fast can draw more junk through than a sink can distil. Without
# queues no link is cut short in its favour, so near that limit the window keeps them empty.
_TIGHT = (0.0, 1)
_TIGHT_ERROR_RANK = 3  # in generations
_TIGHT_SECONDS = 5.0
_STAGES_AT_ONCE = 12


def window_generations(full_generation_bytes: int) -> int:
    return max(4, min(limits.WINDOW_GENERATIONS, limits.WINDOW_BYTES // full_generation_bytes))


@dataclass(slots=True)
class _Generation:
    place: Place
    encoder: Encoder
    supplies: list[Supply] = field(default_factory=list)
    stages: int = 0


class Window:
    def __init__(
        self,
        links: Links,
        keys: TransferKeys,
        peers: list[Peer],
        offset: int,
        message_bytes: int,
        entropy: Entropy,
    ) -> None:
        network = self._network = links.network
        self._links, self._keys, self._entropy = links, keys, entropy
        self._fanout = Fanout(links, links.downstreams)
        self.input = Input(offset, generation_bytes(network))
        self.ledgers = {
            peer.name: Ledger(peer, network.sinks.index(peer.name), network.generation_size)
            for peer in peers
        }
        self.position = offset  # every sink has the stream up to about here
        self._rows_per_message = (message_bytes - HASH_OVERHEAD_BYTES) // POINT_BYTES
        self._most = window_generations(generation_bytes(network))
        self._crowded_points = points_for(
            _TIGHT_ERROR_RANK * network.generation_size, network.row_bytes
        )
        self._generations: dict[int, _Generation] = {}
        self._next = self._phase = 0
        self._ended_at: deque[float] = deque(maxlen=self._most)
        self._tight_until = -NEVER

    def handle_status(self, now: float, sink: str, status: Status) -> None:
        ledger = self.ledgers[sink]
        if status.serial <= ledger.advice.serial:
            return
        acknowledged = ledger.take_status(now, status)
        for number in acknowledged:
            self._end_if_acknowledged(now, number)
        # With nothing owed, the source may be waiting for its input or a sink, but not for a link.
        if acknowledged or not (ledger.debts or self._may_begin(now)):
            ledger.peer.progress_at = now
        blocked = self._next >= status.limit
        ledger.peer.expectant = bool(ledger.debts) or self.input.exhausted or blocked
        for need in status.needs:
            if debt := ledger.debts.get(need.generation):
                self._handle_need(now, ledger, need, debt)
        ledger.flush(now, Spread.EVERY_LINK)

    def dismiss(self, now: float, sink: str) -> None:
        """Go on without this sink. If it has confirmed the transfer, it lacks nothing."""
        for number in self.ledgers.pop(sink).debts:
            self._end_if_acknowledged(now, number)

    def cancel(self) -> None:
        for generation in self._generations.values():
            _cancel(generation)

    def expire(self, now: float) -> None:
        """Give up the stages that are overdue, so that `send_stages` repeats them."""
        for ledger in self.ledgers.values():
            while (overdue := ledger.overdue())[0] <= now:
                ledger.give_up(now, ledger.debts[overdue[1]])

    def deadline(self, now: float) -> float:
        ready_at = self.input.ready_at
        overdue = (ledger.overdue()[0] for ledger in self.ledgers.values())
        return min(ready_at if ready_at > now else NEVER, *overdue, NEVER)

    def send_stages(self, now: float) -> bool:
        """Queue the stages that are called for and that a link is ready for; False if none."""
        count = 0
        # They go in pairs, which share a bundle of hashes and each relay's wake-up.
        while count < _STAGES_AT_ONCE and (count % 2 or self._fanout.hungry()):
            if not self._send_stage(now):
                break
            count += 1
        for ledger in self.ledgers.values():
            ledger.flush(now, Spread.ONE_PATH if ledger.advice.calm else Spread.EVERY_LINK)
        return count > 0

    def _send_stage(self, now: float) -> bool:
        for ledger in self.ledgers.values():
            for number, debt in ledger.debts.items():
                if debt.wanted:
                    self._send_further_stage(now, ledger, number, debt)
                    return True
        if not self._may_begin(now):
            return False
        self._send_new_generation(now)
        return True

    def _may_begin(self, now: float) -> bool:
        """Whether there is a new generation to send, and room for it."""
        ledgers = self.ledgers.values()
        if self.input.ready_at > now or any(
            self._next >= ledger.advice.limit for ledger in ledgers
        ):
            return False
        if self._next - next(iter(self._generations), self._next) >= self._most:
            return False
        slack, extra = _TIGHT if now < self._tight_until else _LOOSE
        least = max(ledger.least_latency for ledger in ledgers)
        while self._ended_at and self._ended_at[0] < now - slack - 2 * least:
            self._ended_at.popleft()
        return len(self._generations) < len(self._ended_at) + extra

    def _send_new_generation(self, now: float) -> None:
        number, self._next = self._next, self._next + 1
        place, data = self.input.cut()
        encoder = Encoder(self._keys.encrypt(number, place, data), self._entropy)
        self._generations[number] = _Generation(place, encoder)
        ledgers = list(self.ledgers.values())
        size = max(self._network.generation_size, *(one.advice.stage_size for one in ledgers))
        self._send(now, number, ledgers, size)
        for ledger in ledgers:
            ledger.peer.expect(now)
            self._draw_points(now, ledger, number, ledger.advice.points)

    def _send_further_stage(self, now: float, ledger: Ledger, number: int, debt: Debt) -> None:
        # A stage too small to reach every link might miss the only honest path.
        self._send(now, number, [ledger], max(debt.wanted, self._links.quotas.cover(ledger.route)))

    def _send(self, now: float, number: int, ledgers: list[Ledger], size: int) -> None:
        links, generation = self._links, self._generations[number]
        size = min(size, stage_limit(self._network.generation_size))
        route = ledgers[0].route if len(ledgers) == 1 else wire.ALL_SINKS
        stage = generation.stages % (limits.STAGES + 1)
        unnamed = Group(Kind.LONG, route, size, self._phase, b"", sum(generation.encoder.W.shape))
        group = self._keys.name_stage(number, stage, unnamed)
        self._phase = (self._phase + size) % limits.QUOTA_SLOTS
        supply = Supply(group, generation.encoder, now + limits.GROUP_SECONDS)
        generation.supplies = [*(old for old in generation.supplies if old.alive(now)), supply]
        generation.stages += 1
        links.stats.stages += 1
        quotas = links.quotas_of(group, links.downstreams)
        for neighbour, count in self._fanout.trim(supply, quotas).items():
            if count:
                links.outlets[neighbour].enqueue(supply, count, count, OWN_PARTS)
        for ledger in ledgers:
            ledger.sent(now, number, stage, size)

    def _handle_need(self, now: float, ledger: Ledger, need: Need, debt: Debt) -> None:
        ledger.take_need(now, need, debt)
        if need.points >= self._crowded_points:
            self._tight_until = now + _TIGHT_SECONDS
        # Points that went ahead of the stage are lost. Later ones may only stand in a queue.
        if not debt.rehashes or now - debt.hashed_at > 1.25 * ledger.latency + 0.020:
            self._repeat_points(now, ledger, need, debt)
        if need.points > len(debt.hashes):
            debt.rehashes = max(1, debt.rehashes)
        self._draw_points(now, ledger, need.generation, need.points)

    def _repeat_points(self, now: float, ledger: Ledger, need: Need, debt: Debt) -> None:
        lacking = [
            one for index, one in enumerate(debt.hashes) if not need.points_held >> index & 1
        ]
        if lacking:
            pieces: list[Message] = [piece for point in lacking for piece in point]
            debt.hashed_at, debt.rehashes = now, debt.rehashes + 1
            ledger.tell(now, pieces, Spread.WIDEST if debt.rehashes > 1 else Spread.EVERY_LINK)

    def _draw_points(self, now: float, ledger: Ledger, number: int, wanted: int) -> None:
        debt, generation = ledger.debts[number], self._generations[number]
        message = generation.encoder.W
        if len(debt.hashes) >= max(1, wanted):
            return
        count = min(max(1, wanted), max_points(*message.shape)) - len(debt.hashes)
        points = random_matrix(self._entropy, count, POINT_BYTES)
        hashes = hash_rows(message, points)
        for index in range(count):
            values = hashes[:, index * POINT_BYTES : (index + 1) * POINT_BYTES]
            head = number, *generation.place, len(debt.hashes), points[index].tobytes()
            pieces = [
                Hash(*head, first, values[first : first + self._rows_per_message].tobytes())
                for first in range(0, len(message), self._rows_per_message)
            ]
            debt.hashes.append(pieces)
            debt.hashed_at = now
            ledger.unsent += pieces

    def _end_if_acknowledged(self, now: float, number: int) -> None:
        if not self.ledgers or any(number in ledger.debts for ledger in self.ledgers.values()):
            return
        generation = self._generations.pop(number)
        _cancel(generation)
        self._ended_at.append(now)
        self.position += generation.place.length
        self._links.stats.generations += 1
        self._links.stats.stream_bytes += generation.place.length


def _cancel(generation: _Generation) -> None:
    for supply in generation.supplies:
        supply.mixer = None

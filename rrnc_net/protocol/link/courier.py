"""Carries steering's messages over one link: in fragments, each sent again until its receipt.

Origins take turns, and all together get a small part of the link. On a lossy link, an urgent
message goes in several copies.
"""

import struct
from collections import deque
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.repair import spare_copies
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.wire import Fragment, Kind, PeerError

_PLACE = struct.Struct(">IH")
_FRAGMENT_BYTES = 448  # fits the least MTU, and a path that is narrower than the file says
_MAX_PIECES = -(-limits.STEERING_MESSAGE_BYTES // _FRAGMENT_BYTES)
_WINDOW_FRAGMENTS = 32
_TRIES = 6  # all fail once in 450 at 20% loss each way, and the flood has other ways
_MIN_TIMEOUT_SECONDS, _FIRST_TIMEOUT_SECONDS = 0.04, 0.25
_LINK_SHARE, _MIN_BYTES_PER_SECOND = 0.2, 1000
_BURST_SECONDS = 1.0


@dataclass(slots=True)
class _Unanswered:
    datagram: bytes
    due_at: float
    urgent: bool
    tries: int = 0


class Courier:
    def __init__(self, first: int, stats: LinkStats) -> None:
        self._next, self._stats = first, stats
        self._queues: dict[str, deque[tuple[bytes, bool]]] = {}  # by origin, the next one first
        self._pieces: deque[tuple[bytes, bytes, bool]] = deque()  # of the current message
        self._unanswered: dict[bytes, _Unanswered] = {}
        self._receipts: list[bytes] = []
        self._partial: dict[int, dict[int, bytes]] = {}
        self._paid_until = -NEVER
        self.deadline = NEVER

    def send(self, origin: str, message: bytes, urgent: bool = False) -> None:
        queue = self._queues.setdefault(origin, deque(maxlen=limits.QUEUED_MESSAGES))
        queue.append((message, urgent))
        self.deadline = 0.0

    def receive(self, control: Fragment | wire.Receipt) -> bytes | None:
        """The message that this completes, if any. It may be a repetition."""
        self.deadline = 0.0
        if isinstance(control, wire.Receipt):
            for start in range(0, len(control.fragments), _PLACE.size):
                self._unanswered.pop(control.fragments[start : start + _PLACE.size], None)
            return None
        number, position, pieces, data = control
        if number >> 32 or not position < pieces <= _MAX_PIECES or len(data) > _FRAGMENT_BYTES:
            raise PeerError("malformed")
        if len(self._receipts) < 2 * _WINDOW_FRAGMENTS:
            self._receipts.append(_PLACE.pack(number, position))
        parts = self._partial.pop(number, {}) | {position: data}
        if len(parts) >= pieces:
            return b"".join(parts[place] for place in sorted(parts))
        self._partial[number] = parts
        limits.evict_oldest(self._partial, limits.PARTIAL_MESSAGES)
        return None

    def poll(self, now: float, link_rate: float, loss: float = 0.0) -> list[bytes]:
        datagrams = []
        if self._receipts:
            datagrams.append(wire.encode(2, Kind.RECEIPT, b"".join(self._receipts)))
            self._receipts.clear()
        rate = max(_LINK_SHARE * link_rate, _MIN_BYTES_PER_SECOND)
        self._paid_until = max(self._paid_until, now - _BURST_SECONDS)
        while self._paid_until <= now and (waiting := self._next_due(now)):
            round_trip = self._stats.round_trip
            timeout = (
                1.5 * round_trip + _MIN_TIMEOUT_SECONDS if round_trip else _FIRST_TIMEOUT_SECONDS
            )
            waiting.due_at, waiting.tries = now + timeout * 1.5**waiting.tries, waiting.tries + 1
            seconds = len(waiting.datagram) / rate
            affordable = int((now - self._paid_until) / seconds / 2)
            copies = 1 + min(spare_copies(loss), affordable) * waiting.urgent
            self._paid_until += copies * seconds
            datagrams += [waiting.datagram] * copies
        due_at = min((one.due_at for one in self._unanswered.values()), default=NEVER)
        if (self._pieces or self._queues) and len(self._unanswered) < _WINDOW_FRAGMENTS:
            due_at = now
        self.deadline = max(due_at, self._paid_until)
        return datagrams

    def _next_due(self, now: float) -> _Unanswered | None:
        for place, waiting in list(self._unanswered.items()):
            if waiting.due_at <= now:
                if waiting.tries < _TRIES:
                    return waiting
                del self._unanswered[place]
        if len(self._unanswered) >= _WINDOW_FRAGMENTS or not (self._pieces or self._queues):
            return None
        if not self._pieces:
            self._cut_next_message()
        place, datagram, urgent = self._pieces.popleft()
        return self._unanswered.setdefault(place, _Unanswered(datagram, now, urgent))

    def _cut_next_message(self) -> None:
        origin = next(iter(self._queues))
        queue = self._queues.pop(origin)
        message, urgent = queue.popleft()
        if queue:
            self._queues[origin] = queue
        self._next = number = (self._next + 1) % (1 << 32)
        starts = range(0, len(message), _FRAGMENT_BYTES)
        for position, start in enumerate(starts):
            data = message[start : start + _FRAGMENT_BYTES]
            datagram = wire.encode(2, Kind.FRAGMENT, number, position, len(starts), data)
            self._pieces.append((_PLACE.pack(number, position), datagram, urgent))

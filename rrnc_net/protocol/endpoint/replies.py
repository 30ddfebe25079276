"""A small reliable byte stream from the sink back to the source, in control messages.

A piece is sent again once a later one has been heard (as in RACK, RFC 8985). Silence draws one
piece at a time, so that a slow path is not clogged.
"""

from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import PeerError
from rrnc_net.protocol.wire.messages import Heard, Reply

_INITIAL_RTT_SECONDS = 0.1
_MIN_TIMEOUT_SECONDS = 0.05  # above the polling intervals of a few relays
_MAX_BACKOFF_SECONDS = 0.5  # as for the source's own retries


@dataclass(slots=True)
class _Piece:
    data: bytes
    sent_at: float = -NEVER
    order: int = 0  # of its latest send, among all sends
    sends: int = 0
    lost: bool = True


class ReplySender:
    def __init__(self, piece_bytes: int) -> None:
        self._piece_bytes = piece_bytes
        self._unsent = bytearray()
        self._in_flight: dict[int, _Piece] = {}
        self._next = self._sends = 0
        self._rtt = RttEstimator(_INITIAL_RTT_SECONDS)
        self._active_at = -NEVER  # the latest send or ACK
        self.timeouts = 0  # in a row
        self.waiting_since = NEVER

    @property
    def backlog(self) -> int:
        return len(self._unsent)

    @property
    def idle(self) -> bool:
        return not (self._unsent or self._in_flight)

    @property
    def deadline(self) -> float:
        if not self._in_flight:
            return NEVER
        timeout = max(self._rtt.smoothed + 4 * self._rtt.rttvar, _MIN_TIMEOUT_SECONDS)
        backed_off = min(timeout * (1 + self.timeouts), _MAX_BACKOFF_SECONDS)
        return self._active_at + max(timeout, backed_off)

    def write(self, data: bytes) -> None:
        self._unsent += data

    def poll(self, now: float) -> list[Reply]:
        """What is to be sent now."""
        if now >= self.deadline:
            self.timeouts += 1
            next(iter(self._in_flight.values())).lost = True
        end = next(iter(self._in_flight), self._next) + limits.REPLY_WINDOW_PIECES
        while self._unsent and self._next < end:
            self._in_flight[self._next] = _Piece(bytes(self._unsent[: self._piece_bytes]))
            del self._unsent[: self._piece_bytes]
            self._next += 1
            self.waiting_since = min(self.waiting_since, now)
        due = []
        for number, piece in self._in_flight.items():
            if piece.lost:
                self._sends += 1
                piece.sent_at, piece.order, piece.lost = now, self._sends, False
                piece.sends += 1
                self._active_at = now
                due.append(Reply(number, piece.data))
        return due

    def handle_heard(self, now: float, heard: Heard) -> None:
        numbers = [n for n in self._in_flight if n < heard.base or heard.held >> n - heard.base & 1]
        if not numbers:
            return
        latest = max((self._in_flight.pop(n) for n in numbers), key=lambda piece: piece.order)
        if latest.sends == 1:  # else the ACK could answer either send (Karn's algorithm)
            self._rtt.update(now - latest.sent_at)
        for piece in self._in_flight.values():
            piece.lost |= piece.order < latest.order
        self._active_at, self.timeouts = now, 0
        self.waiting_since = now if self._in_flight else NEVER


class ReplyReceiver:
    def __init__(self) -> None:
        self._base = 0
        self._held: dict[int, bytes] = {}

    def receive(self, reply: Reply) -> bytes:
        """The bytes that are now in order."""
        if reply.number >= self._base + limits.REPLY_WINDOW_PIECES:
            raise PeerError("out-of-range")
        if reply.number >= self._base:
            self._held[reply.number] = reply.data
        ready = []
        while self._base in self._held:
            ready.append(self._held.pop(self._base))
            self._base += 1
        return b"".join(ready)

    def heard(self) -> Heard:
        return Heard(self._base, sum(1 << number - self._base for number in self._held))

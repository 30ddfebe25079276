"""Packs a session's frames into parcels, and chooses how each travels.

A little goes at once as a Note: one short packet on every link, ahead of all queues. Unless the far
end soon acknowledges it, its frames go again in a generation, as does all else. Generations are
sure to arrive, and their audits find whoever has spoiled the Notes.
"""

from collections import deque

from rrnc_net import limits
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.generations import Place
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.tunnel import frames
from rrnc_net.protocol.tunnel.frames import (
    ACK_BYTES,
    PARCEL_OVERHEAD_BYTES,
    Contents,
    Frame,
    size_of,
)
from rrnc_net.protocol.tunnel.multiplexer import Multiplexer

_URGENT_NOTES = 3  # of one connection at once; a generation of that size costs about as much
_NOTE_RATE_SHARE = 0.1  # of the flow's rate, so that Notes cannot crowd out generations
_NOTE_OVERHEAD_BYTES = 220  # frame, header, parity suffix and envelope
_NOTE_SECONDS = 0.0005  # that each counts for at least; a relay takes a good part of that
_NOTE_BURST_SECONDS = 0.1
_ACK_DELAY_SECONDS = 0.02  # for an answer to ride on
_ACKS_PER_NOTE = 16
_INITIAL_RTT_SECONDS = 0.1
_MIN_TIMEOUT_SECONDS = 0.06  # a link's probe and repair
# After a generation that was not full, the next one waits this long for each that is in flight. So
# a steady trickle fills them (cf. Nagle), and an outage does not use up the window.
_SPACING_SECONDS = 0.001
_TURN_BYTES = 8192  # of one connection, in a generation


class Dispatcher:
    """A source's `Input`. Its owner keeps `in_flight` up to date."""

    exhausted, backlog = False, 0

    def __init__(self, mux: Multiplexer, note_bytes: int, generation_bytes: int) -> None:
        self._mux, self._sending = mux, mux.commons.sending
        self._note_room = note_bytes - PARCEL_OVERHEAD_BYTES
        self.full_bytes = generation_bytes
        self._full_room = generation_bytes - PARCEL_OVERHEAD_BYTES
        self._most = self._full_room  # that the last generation could hold
        self.in_flight = 0  # generations
        self._offset = self._serial = 0
        self._unacked: dict[int, list[Frame]] = {}
        self._sent_at: dict[int, float] = {}  # kept past the timeout, or that could never grow
        self._overdue: deque[Frame] = deque()
        self._acks: list[int] = []
        self._ack_at = NEVER
        self._rtt = RttEstimator(_INITIAL_RTT_SECONDS)
        self._paid_until = self._short_at = -NEVER

    @property
    def idle(self) -> bool:
        return not (self._sending or self._unacked or self._overdue or self.in_flight)

    @property
    def deadline(self) -> float:
        oldest = next(iter(self._unacked), None)
        if oldest is None:
            return self._ack_at
        timeout = max(self._rtt.smoothed + 4 * self._rtt.rttvar, _MIN_TIMEOUT_SECONDS)
        sent_at = self._sent_at.get(oldest, -NEVER)
        return min(self._ack_at, sent_at + timeout + _ACK_DELAY_SECONDS)

    @property
    def ready_at(self) -> float:
        pending = len(self._overdue)
        for connection in self._sending:
            pending += connection.pending
            if pending >= self._most:
                return 0.0
        return self._short_at + _SPACING_SECONDS * self.in_flight if pending else NEVER

    def receive(self, now: float, parcel: bytes) -> None:
        serial, acks, received = frames.decode(parcel)
        if serial and len(self._acks) < limits.TIMED_NOTES:
            self._acks.append(serial)
            self._ack_at = min(self._ack_at, now + _ACK_DELAY_SECONDS)
        for ack in acks:
            self._unacked.pop(ack, None)
            if (sent_at := self._sent_at.pop(ack, None)) is not None:
                self._rtt.update(now - sent_at)
        for frame in received:
            self._mux.handle(now, frame)

    def notes(self, now: float, rate: float) -> list[tuple[bytes, bool]]:
        """Those that are due, each with whether it has frames. `rate` is in bytes a second."""
        notes, urgent = [], self._pull_urgent(now)
        while urgent or now >= self._ack_at:
            room, taken = self._note_room, []
            while urgent and size_of(urgent[0]) <= room:
                room -= size_of(urgent[0])
                taken.append(urgent.popleft())
            notes.append((note := self._note(now, taken, room // ACK_BYTES), bool(taken)))
            cost = (len(note) + _NOTE_OVERHEAD_BYTES) / (_NOTE_RATE_SHARE * rate)
            paid_until = max(self._paid_until, now - _NOTE_BURST_SECONDS)
            self._paid_until = paid_until + max(cost, _NOTE_SECONDS) if taken else paid_until
        while now >= self.deadline:
            self._overdue += self._unacked.pop(next(iter(self._unacked)))
        if closed := self._mux.take_closed():
            self._overdue.append(closed)
        return notes

    def cut(self, now: float, most: int) -> tuple[Place, list[bytes]]:
        """Connections take turns. A long datagram may exceed `most`, but never a generation."""
        self._most = room = most - PARCEL_OVERHEAD_BYTES
        taken: list[Frame] = []
        while self._overdue and size_of(self._overdue[0]) <= room:
            room -= size_of(self._overdue[0])
            taken.append(self._overdue.popleft())
        while self._sending:
            connection = next(iter(self._sending))
            turn = room if len(self._sending) == 1 else min(room, _TURN_BYTES)
            frame = connection.pull(now, turn) or connection.pull(
                now, room if taken else self._full_room
            )
            if frame is None and connection.pending:
                break
            self._mux.settle(connection)
            if frame:
                taken.append(frame)
                room, connection.spilled_at = room - size_of(frame), now
                self._sending[connection] = None
        if not (self._sending or self._overdue):
            self._short_at = now
        parcel = frames.encode(Contents(0, [], taken))
        self._offset += len(parcel)
        return Place(self._offset - len(parcel), len(parcel), False), [parcel]

    def _pull_urgent(self, now: float) -> deque[Frame]:
        urgent: deque[Frame] = deque()
        most = _URGENT_NOTES * self._note_room
        room = 0 if self._overdue or now < self._paid_until else 2 * most
        for connection in list(self._sending):
            pending = connection.pending
            if 0 < pending <= min(most, room) and connection.fits(now, self._note_room):
                room -= pending
                while frame := connection.pull(now, self._note_room):
                    urgent.append(frame)
                pending = connection.pending
            if not pending:
                self._mux.settle(connection)
        return urgent

    def _note(self, now: float, taken: list[Frame], most_acks: int) -> bytes:
        count = min(most_acks, _ACKS_PER_NOTE)
        acks, self._acks = self._acks[:count], self._acks[count:]
        self._ack_at = self._ack_at if self._acks else NEVER
        if taken:
            self._serial += 1
            self._unacked[self._serial], self._sent_at[self._serial] = taken, now
            limits.evict_oldest(self._sent_at, limits.TIMED_NOTES)
        return frames.encode(Contents(self._serial if taken else 0, acks, taken))

"""One client's UDP datagrams, in both directions. Each arrives at most once, in any order."""

from collections import deque

from rrnc_net import limits
from rrnc_net.protocol.crypto.replay import ReplayWindow
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.tunnel.connection import Commons, Connection
from rrnc_net.protocol.tunnel.frames import FRAME_OVERHEAD_BYTES, Datagram, Frame, size_of
from rrnc_net.protocol.wire import PeerError

_DATAGRAM_BYTES = 160  # of memory, beside its data
# A queue that stands for longer than the deadline is overload, and no outage. It is then kept this
# short, as by CoDel, so that a sender's own congestion control is not misled.
_STANDING_SECONDS = 0.1
_QUIET_SECONDS = 0.1  # after a generation, until a Note would not overtake it
_CLOCK_STEP_SECONDS = 1.0  # if all are late for so long, the sender's clock has stood still
_REMEMBERED_DATAGRAMS = 1 << 16  # the deadline's worth at 100 Mbit/s


class Mapping(Connection):
    """A datagram of over `longest` bytes fits no generation."""

    def __init__(self, number: int, commons: Commons, longest: int) -> None:
        super().__init__(number, commons)
        self._longest = longest
        self._unsent: deque[Datagram] = deque()
        self._unread: list[bytes] = []
        self._unsent_bytes = self._written = 0
        self._prompt_at = self._strict_until = -NEVER
        self._replay = ReplayWindow(_REMEMBERED_DATAGRAMS)
        self._least_delay = self._late_since = NEVER  # the first includes the clocks' offset

    def write(self, now: float, data: bytes) -> None:
        self._expire(now)
        if self._ended or len(data) > self._longest or not self._hold(data):
            self._commons.stats.dropped_datagrams += 1
            return
        self._written += 1
        self._unsent.append(Datagram(self.number, self._written, int(1000 * now), data))
        self._unsent_bytes += len(data) + FRAME_OVERHEAD_BYTES
        self._wake()

    def read(self) -> list[bytes]:
        unread, self._unread = self._unread, []
        self._held_bytes -= sum(map(len, unread)) + _DATAGRAM_BYTES * len(unread)
        return unread

    def fits(self, now: float, room: int) -> bool:
        is_quiet = now >= self.spilled_at + _QUIET_SECONDS
        return is_quiet and all(size_of(one) <= room for one in self._unsent)

    def _hold(self, data: bytes) -> bool:
        held, self._used = self._held_bytes + len(data) + _DATAGRAM_BYTES, True
        if held > self.allowance:
            self._grow(self.allowance)
        if fits := held <= self.allowance:
            self._held_bytes = held
        return fits

    def _pop(self) -> Datagram:
        datagram = self._unsent.popleft()
        self._unsent_bytes -= size_of(datagram)
        self._held_bytes -= len(datagram.data) + _DATAGRAM_BYTES
        return datagram

    def _expire(self, now: float) -> None:
        unsent = self._unsent
        if not unsent or now < unsent[0].written_ms / 1000 + _STANDING_SECONDS:
            self._prompt_at = now
        elif now < self._strict_until or now > self._prompt_at + limits.DATAGRAM_SECONDS:
            self._strict_until = now + limits.DATAGRAM_SECONDS
            while unsent and now >= unsent[0].written_ms / 1000 + _STANDING_SECONDS:
                self._pop()
                self._commons.stats.dropped_datagrams += 1

    def _ready_bytes(self) -> int:
        return 0 if self._ended else self._unsent_bytes

    def _pull_data(self, now: float, room: int) -> Frame | None:
        self._expire(now)
        if not self._unsent or size_of(self._unsent[0]) > room:
            return None
        stats, datagram = self._commons.stats, self._pop()
        stats.sent_datagrams += 1
        stats.sent_bytes += len(datagram.data)
        return datagram

    def _handle_data(self, now: float, frame: Frame) -> None:
        if not isinstance(frame, Datagram):
            raise PeerError("malformed")
        if not self._replay.is_new(frame.number):
            return
        self._replay.mark(frame.number)
        stats = self._commons.stats
        if self._is_late(now, now - frame.written_ms / 1000) or not self._hold(frame.data):
            stats.dropped_datagrams += 1
            return
        self._unread.append(frame.data)
        stats.received_datagrams += 1
        stats.received_bytes += len(frame.data)
        self._tell_program()

    def _is_late(self, now: float, delay: float) -> bool:
        if delay < self._least_delay or now > self._late_since + _CLOCK_STEP_SECONDS:
            self._least_delay = delay
        late = delay > self._least_delay + limits.DATAGRAM_SECONDS
        self._late_since = min(self._late_since, now) if late else NEVER
        return late

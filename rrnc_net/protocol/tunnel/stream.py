"""A reliable byte stream in each direction, with a receive window of its own (cf. RFC 9000, 2-4).

Credit is given only for what the program has read, so one that stalls holds up no other.
"""

from rrnc_net import limits
from rrnc_net.protocol.tunnel.connection import Commons, Connection
from rrnc_net.protocol.tunnel.frames import FRAME_OVERHEAD_BYTES, Credit, Frame, Reset, Segment
from rrnc_net.protocol.wire import PeerError

_CREDIT_STEPS = 4  # in a window
_WINDOW_GAIN = 4  # each growth costs a stall of a round trip
_EARLY_SEGMENT_BYTES = 128  # of memory, beside its data


class Stream(Connection):
    def __init__(self, number: int, commons: Commons) -> None:
        super().__init__(number, commons)
        self._unsent = bytearray()
        self._sent, self._credit = 0, limits.FIRST_WINDOW_BYTES
        self._finishing = self._finished = False  # the program has ended its side; that has gone
        self._unread = bytearray()
        self._early: dict[int, bytes] = {}  # by offset
        self._received, self._granted = 0, limits.FIRST_WINDOW_BYTES
        self._length: int | None = None
        self._reset: Reset | None = None  # that has overtaken the last bytes
        self._starved = self._dropped_unsent = False

    @property
    def writable(self) -> bool:
        room = min(limits.SEND_BUFFER_BYTES, self._credit - self._sent)
        return len(self._unsent) < room or self._finished  # no credit follows the end

    @property
    def has_written(self) -> bool:
        return bool(self._sent or self._unsent or self._dropped_unsent)

    @property
    def is_sending(self) -> bool:
        return not (self._finished or self._ended)

    @property
    def is_complete(self) -> bool:
        """All that the far end had to say is here."""
        return self._received == self._length

    @property
    def unsent_bytes(self) -> int:
        return len(self._unsent)

    @property
    def at_eof(self) -> bool:
        return self.is_complete and not self._unread

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if not (self._ended or self._finishing or self._released):
            self._unsent += data
            self._wake()

    def finish(self) -> None:
        """Half-close."""
        self._finishing = True
        self._wake()

    def close(self) -> None:
        """What is written is still sent. As in TCP, bytes that nobody will read draw a reset."""
        self.finish()
        self._released = True
        self._check_end()

    def read(self, most: int) -> bytes:
        data = bytes(memoryview(self._unread)[:most])
        del self._unread[:most]
        self._hold(-len(data))
        if self._starved and not self._unread:  # so the window was the limit, and not the reader
            self._starved = False
            self._grow((_WINDOW_GAIN - 1) * self.allowance)
        limit = self._received - len(self._unread) + self.allowance
        if self._length is None and _CREDIT_STEPS * (limit - self._granted) >= self.allowance:
            self._granted = limit
            self._say(Credit(self.number, limit))
        return data

    def fail(self, reason: str) -> None:
        if self._finished and self.is_complete:  # it only remains to be read
            self._stop_sending()
        else:
            super().fail(reason)

    def forget(self) -> None:
        super().forget()
        self._discard()

    def _discard(self) -> None:
        self._early.clear()
        self._unread.clear()
        self._hold(-self._held_bytes)

    def _hold(self, size: int) -> None:
        self._held_bytes, self._used = self._held_bytes + size, True
        self._commons.unread_bytes += size

    def _stop_sending(self) -> None:
        super()._stop_sending()
        self._dropped_unsent |= bool(self._unsent)
        self._unsent.clear()
        self._tell_program()

    def _sent_bytes(self) -> int:
        return self._sent

    def _ready_bytes(self) -> int:
        if self._ended or self._finished:
            return 0
        size = min(len(self._unsent), self._credit - self._sent)
        return size + FRAME_OVERHEAD_BYTES if size or self._is_last(0) else 0

    def _is_last(self, size: int) -> bool:
        return self._finishing and size == len(self._unsent)

    def _pull_data(self, now: float, room: int) -> Frame | None:
        if room <= FRAME_OVERHEAD_BYTES:
            return None
        was_writable, offset = self.writable, self._sent
        size = min(len(self._unsent), self._credit - offset, room - FRAME_OVERHEAD_BYTES)
        data, self._finished = bytes(memoryview(self._unsent)[:size]), self._is_last(size)
        del self._unsent[:size]
        self._sent += size
        self._commons.stats.sent_bytes += size
        if self._finished or (self.writable and not was_writable):
            self._tell_program()
        self._check_end()
        return Segment(self.number, offset, self._finished, self._sent == self._credit, data)

    def _handle_data(self, now: float, frame: Frame) -> None:
        if isinstance(frame, Segment):
            self._take(frame)
        elif not isinstance(frame, Credit):
            raise PeerError("malformed")
        elif frame.limit > self._credit:
            self._credit = frame.limit
            self._wake()
        self._tell_program()

    def _take(self, segment: Segment) -> None:
        _, offset, final, starved, data = segment
        end, length = offset + len(data), self._length
        if end > (self._granted if length is None else length) or (final and end < self._received):
            raise PeerError("out-of-range")
        self._length = end if final else length
        self._starved |= starved
        if data and offset >= self._received and offset not in self._early:
            self._early[offset] = data
            self._hold(len(data) + _EARLY_SEGMENT_BYTES)
        while piece := self._early.pop(self._received, b""):
            self._hold(-_EARLY_SEGMENT_BYTES)
            self._unread += piece
            self._received += len(piece)
            self._commons.stats.received_bytes += len(piece)
        if self._commons.unread_bytes > limits.UNREAD_BYTES:
            self._overflow()
        if self._reset:
            self._handle_reset(self._reset)
        self._check_end()

    def _overflow(self) -> None:
        self._discard()
        self._length, self.failure = None, "the tunnel has too much that nobody reads"
        if self._released:
            self._reason = self.failure
            self._wake()

    def _handle_reset(self, reset: Reset) -> None:
        """A server's last words often come just before its reset."""
        self._reset = reset
        if self._received >= reset.offset:
            self.fail(reset.reason or "reset by the far end")

    def _check_end(self) -> None:
        if not self._released or self._ended or self._reason is not None:
            return
        if self._unread:
            self._reason = "the program has closed it"
            self._wake()
        elif self._finished and self.at_eof:
            self._stop_sending()

"""One session's table of connections. Only the source's end opens them.

A frame of an unknown number opens all up to it, so a number that is below those and not in the
table is over, and a late copy of its Open does nothing (as in RFC 9000, section 3.2).
"""

from rrnc_net import limits
from rrnc_net.protocol.stats import TunnelStats
from rrnc_net.protocol.tunnel.connection import Commons, Connection
from rrnc_net.protocol.tunnel.frames import Closed, Frame
from rrnc_net.protocol.tunnel.mapping import Mapping
from rrnc_net.protocol.tunnel.stream import Stream
from rrnc_net.protocol.wire import PeerError

_REST_SECONDS = 5.0  # longer than a stall that steering mends


class Multiplexer:
    def __init__(self, dials: bool, longest_datagram: int, stats: TunnelStats) -> None:
        self._dials, self._longest, self._stats = dials, longest_datagram, stats
        self.commons = Commons(stats)
        self.connections: dict[int, Connection] = {}
        self._opened = [0, 0]  # streams, and mappings
        self._closed = 0  # as the sink has said
        self._rests_at = 0.0

    @property
    def is_full(self) -> bool:
        return max(sum(self._opened) - self._closed, len(self.connections)) >= limits.CONNECTIONS

    def add(self, is_mapping: bool) -> Connection:
        number = 2 * self._opened[is_mapping] + is_mapping
        self._opened[is_mapping] += 1
        self.connections[number] = connection = (
            Mapping(number, self.commons, self._longest)
            if is_mapping
            else Stream(number, self.commons)
        )
        self._stats.connections += 1
        self._stats.open_connections += 1
        return connection

    def handle(self, now: float, frame: Frame) -> None:
        if now >= self._rests_at:
            self._rests_at = now + _REST_SECONDS
            for one in self.connections.values():
                one.rest()
        if isinstance(frame, Closed):
            if not self._dials:
                raise PeerError("wrong-direction")
            self._closed = max(self._closed, frame.connections)
            return
        place, is_mapping = divmod(frame.connection, 2)
        while place >= self._opened[is_mapping]:
            if self._dials or self.is_full:
                raise PeerError("out-of-range")
            self.add(bool(is_mapping))
        if connection := self.connections.get(frame.connection):
            connection.handle(now, frame)

    def settle(self, connection: Connection) -> None:
        """It has nothing to send."""
        del self.commons.sending[connection]
        if connection.over and connection.number in self.connections:
            del self.connections[connection.number]
            connection.forget()
            self._stats.open_connections -= 1

    def take_closed(self) -> Closed | None:
        """The source hears of them once it has used half of its numbers."""
        opened = sum(self._opened)
        closed = opened - len(self.connections)
        if (
            self._dials
            or closed == self._closed
            or 2 * (opened - self._closed) < limits.CONNECTIONS
        ):
            return None
        self._closed = closed
        return Closed(closed)

    def fail(self, reason: str) -> None:
        for connection in self.connections.values():
            connection.fail(reason)
        self._stats.open_connections -= len(self.connections)
        self.connections.clear()

"""One host's own cap on its traffic, which its neighbours need not know of."""

from rrnc_net.protocol.congestion.pacer import Pacer
from rrnc_net.protocol.machine import NEVER

_BURST_SECONDS = 0.005  # as on a link with a declared rate
_SAVED_SECONDS = 1.0  # of a sink's credit; it must cover a round trip to the source


class SendLimit:
    """Shared by all of a node's links."""

    def __init__(self, bits_per_second: int, frame_bytes: int) -> None:
        self.rate, self.pacer = bits_per_second / 8, Pacer(_BURST_SECONDS, frame_bytes)

    def budget(self, now: float) -> float:
        return self.pacer.budget(now, self.rate)

    def on_sent(self, size: int) -> None:
        self.pacer.on_sent(size, self.rate)


class ReceiveLimit:
    """A sink's. It holds the source back by the generations that it allows."""

    def __init__(self, bits_per_second: int, generation_bytes: int) -> None:
        self._rate, self._generation_bytes = bits_per_second / 8, generation_bytes
        self._saved_seconds = _SAVED_SECONDS + generation_bytes / self._rate
        self._paid_until = NEVER

    def on_received(self, now: float, size: int) -> None:
        paid = now if self._paid_until == NEVER else self._paid_until
        self._paid_until = max(paid, now - self._saved_seconds) + size / self._rate

    def debt_seconds(self, now: float) -> float:
        return 0.0 if self._paid_until == NEVER else max(0.0, self._paid_until - now)

    def generations(self, now: float) -> int:
        """How many may be on their way."""
        if self.debt_seconds(now):
            return 0
        seconds = min(max(0.0, now - self._paid_until), self._saved_seconds)
        return 1 + int(seconds * self._rate / self._generation_bytes)

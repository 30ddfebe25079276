"""Spreads a link's packets over time: a token bucket, kept as the time of the next send."""

# A late timer is made up for to this extent: a daemon's longest polling interval, and a little.
_CATCH_UP_SECONDS = 0.035


class Pacer:
    def __init__(self, burst_seconds: float, frame_bytes: int) -> None:
        self._burst_seconds, self._frame_bytes = burst_seconds, frame_bytes
        self._idle = True
        self.next_send_at = 0.0

    def budget(self, now: float, rate: float) -> float:
        """How many bytes may go now. If none, ask again at `next_send_at`."""
        burst = max(rate * self._burst_seconds, 2 * self._frame_bytes)
        early = burst / rate if self._idle else burst / rate + _CATCH_UP_SECONDS
        self.next_send_at, self._idle = max(self.next_send_at, now - early), False
        return (now - self.next_send_at) * rate + burst if self.next_send_at <= now else 0.0

    def on_sent(self, size: int, rate: float) -> None:
        self.next_send_at += size / rate

    def on_idle(self) -> None:
        self._idle = True

"""Finds the longest datagram that a path carries, by padded pings (cf. RFC 8899).

Each round sends a few sizes and then two plain pings, whose pongs show that the round has arrived.
"""

from collections import Counter

from rrnc_net.protocol.secure.peer import Peer

_SHORTEST_BYTES = 300  # is taken to pass; the handshake's datagrams have a third of it
_SIZES_PER_ROUND = 4  # so five rounds find any size, and a short queue holds each
_SURE_FAILURES = 8  # of one size; at 20% loss each way, that happens by chance once in 3,500
_MAX_ROUNDS = 40
_PAUSE_SECONDS = 0.05  # after a round's pong, for large datagrams that it has overtaken
_MIN_TIMEOUT_SECONDS = 0.25


class MtuSearch:
    """Once it is `done`, `passing` is below `longest` only if that size surely fails."""

    def __init__(self, peer: Peer, longest: int) -> None:
        self._peer, self._longest = peer, longest
        self.passing = _SHORTEST_BYTES
        self._failures: Counter[int] = Counter()
        self._sizes = [longest]
        self._rounds = self._timeouts = 0
        self._arrived = False
        self.done = False
        self.deadline = 0.0

    def on_pong(self, now: float, size: int) -> None:
        self.passing = max(self.passing, min(size, self._longest))
        self.done |= self.passing == self._longest
        if not size:
            self._arrived, self.deadline = True, min(self.deadline, now + _PAUSE_SECONDS)

    def poll(self, now: float) -> None:
        if now < self.deadline or self.done:
            return
        if self._arrived:
            self._choose_sizes()
        if self._rounds == _MAX_ROUNDS:
            self.passing, self.done = self._longest, True
        if self.done:
            return
        self._timeouts = 0 if self._arrived or not self._rounds else min(self._timeouts + 1, 3)
        self._rounds, self._arrived = self._rounds + 1, False
        for size in *self._sizes, 0, 0:
            self._peer.ping(now, size)
        timeout = max(_MIN_TIMEOUT_SECONDS, 3 * self._peer.rtt.smoothed)
        self.deadline = now + timeout * 2**self._timeouts

    def _choose_sizes(self) -> None:
        passing, failures = self.passing, self._failures
        failures.update(size for size in self._sizes if size > passing)
        failing = min(size for size in (*failures, self._longest) if size > passing)
        self.done = failures[passing + 1] >= _SURE_FAILURES
        gap, steps = failing - passing, _SIZES_PER_ROUND + 1
        between = [passing + max(1, gap * step // steps) for step in range(1, steps)]
        self._sizes = [*between, failing]  # whose failure may have been a loss

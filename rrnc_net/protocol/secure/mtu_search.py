"""Finds the longest datagram that a path carries, by padded pings (cf. RFC 8899).

Each round sends a few sizes and then a plain ping, whose pong shows that the round has arrived.
"""

from rrnc_net.protocol.secure.peer import Peer

_SHORTEST_BYTES = 300  # is taken to pass; the handshake's datagrams have a third of it
_SIZES_PER_ROUND = 4  # so five rounds find any size, and a short queue holds each
_CONFIRMING_ROUNDS = 2  # with two tries in each, so that loss seldom passes for the limit
_MAX_ROUNDS = 30
_PAUSE_SECONDS = 0.05  # after a round's pong, for large datagrams that it has overtaken
_MIN_TIMEOUT_SECONDS = 0.25


class MtuSearch:
    """Once it is `done`, `passing` is below `longest` only if that size surely fails."""

    def __init__(self, peer: Peer, longest: int) -> None:
        self._peer, self._longest = peer, longest
        self.passing, self._failing = _SHORTEST_BYTES, longest
        self._sizes = [longest]
        self._rounds = self._confirmations = self._timeouts = 0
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
        for size in *self._sizes, 0:
            self._peer.ping(now, size)
        timeout = max(_MIN_TIMEOUT_SECONDS, 3 * self._peer.rtt.smoothed)
        self.deadline = now + timeout * 2**self._timeouts

    def _choose_sizes(self) -> None:
        passing = self.passing
        confirming = self._failing == passing + 1
        self._confirmations = self._confirmations + 1 if confirming else 0
        self.done = self._confirmations == _CONFIRMING_ROUNDS
        if self._failing <= passing:  # it had only been lost
            self._failing = self._longest
        elif not confirming:
            self._failing = min(self._failing, *(s for s in self._sizes if s > passing), 1 << 16)
        gap, steps = self._failing - passing, _SIZES_PER_ROUND + 1
        between = {passing + max(1, gap * step // steps) for step in range(1, steps)}
        self._sizes = sorted(between) if gap > 1 else [self._failing, self._longest] * 2

"""Cuts the source's input into numbered generations, and jumbo ones that failed into usual ones."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from rrnc_net.network.model import Network
from rrnc_net.protocol.generations import Place, generation_bytes, jumbo_bytes, span
from rrnc_net.protocol.source.input import Input


class Cut(NamedTuple):
    number: int
    place: Place
    data: Sequence[bytes | memoryview]


class Cutter:
    def __init__(self, network: Network, feed: Input) -> None:
        self._network, self._input, self._full = network, feed, generation_bytes(network)
        self._jumbo: list[int] = []  # the lengths to choose from, falling
        self.next = 0  # the first number not given out
        self.parts: deque[Cut] = deque()  # of jumbo generations; they go before anything new

    def widen(self, slices: int) -> None:
        """New generations may have packets of so many slices."""
        if slices != len(self._jumbo) + 1:
            self._jumbo = [jumbo_bytes(self._network, count) for count in range(slices, 1, -1)]
            self._input.full_bytes = max([self._full, *self._jumbo])

    @property
    def numbers(self) -> int:
        """That the longest new generation takes."""
        return span(self._network, self._input.full_bytes)

    def cut(self, now: float, most: int, limit: int) -> Cut:
        """At most `most` bytes, or else a jumbo generation, with no number from `limit` on."""
        if self.parts:
            return self.parts.popleft()
        at_hand = min(self._input.backlog, (limit - self.next) * self._full)
        most = next((length for length in self._jumbo if length <= at_hand), most)
        cut = Cut(self.next, *self._input.cut(now, most))
        self.next += span(self._network, cut.place.length)
        return cut

    def split(self, number: int, place: Place, data: memoryview) -> None:
        """The parts take the numbers that the jumbo generation spans."""
        for part, start in enumerate(range(0, place.length, self._full), number):
            piece = data[start : start + self._full]
            final = place.final and start + len(piece) == place.length
            self.parts.append(Cut(part, Place(place.offset + start, len(piece), final), [piece]))

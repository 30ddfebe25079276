"""Decides how many slices the source's packets have, from what the nodes report of their links."""

from collections.abc import Iterable

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.groups.admission import budget
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import Kind
from rrnc_net.protocol.wire.slices import Slicing

_GENERATIONS_IN_BUDGET = 8  # of a node: the largest stage, and a few of the usual size
# Without jumbo packets, after some have failed. It doubles, so that a liar gains little by that.
_MIN_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 2.0, 120.0


class JumboPolicy:
    """`slices` holds for new generations, once a plan allows jumbo packets."""

    def __init__(self, network: Network, slicing: Slicing, enabled: bool) -> None:
        self._network, self._most = network, slicing.most if enabled else 1
        self._reports: dict[str, bytes] = {}
        self._limits: dict[Edge, int] = {}
        self._pause, self._paused_until, self._wanted_at = _MIN_PAUSE_SECONDS, -NEVER, -NEVER
        self.slices = 1

    def take_report(self, sender: str, slices: bytes) -> bool:
        """A byte for each of the sender's downstreams. Returns whether that is news."""
        if slices == self._reports.get(sender, b""):
            return False
        network, self._reports[sender] = self._network, slices
        unit = network.generation_size * network.datagram_bytes * _GENERATIONS_IN_BUDGET
        for index, receiver in enumerate(network.downstreams(sender)):
            count = slices[index] if index < len(slices) else 1
            fitting = budget(network, receiver, Kind.LONG) // unit
            self._limits[sender, receiver] = max(1, min(count, fitting, self._most))
        return True

    def choose(self, now: float, flows: Iterable[Iterable[Edge]]) -> bool:
        """For the links of these flows. Returns whether a plan should allow jumbo packets."""
        if self.slices > 1:
            self._wanted_at = now
        self.slices = min((self._limits.get(edge, 1) for flow in flows for edge in flow), default=1)
        if now < self._paused_until:
            self.slices = 1
        may_be_in_flight = now < self._wanted_at + limits.GROUP_SECONDS
        return self.slices > 1 or may_be_in_flight

    def give_up(self, now: float) -> None:
        calm = now > self._paused_until + _MAX_PAUSE_SECONDS
        pause = _MIN_PAUSE_SECONDS if calm else self._pause
        self._paused_until, self._pause = now + pause, min(2 * pause, _MAX_PAUSE_SECONDS)
        self.slices, self._wanted_at = 1, -NEVER

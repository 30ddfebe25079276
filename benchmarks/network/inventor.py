"""A relay that floods its downstream with invented groups, between one SIGUSR1 and the next."""

import signal

from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue, Tamperer, junk
from rrnc_net.network.header import HEADERS, NAME_BYTES
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Group, Kind

DATAGRAMS_PER_SECOND = 120_000

_TICK_SECONDS = 0.005
_LATE_SECONDS = 0.03  # a flood that falls further behind does not catch up
_RUN_DATAGRAMS = 40  # of one length; sealing each alone would be slower than the victim


class Inventor(Rogue):
    """Each packet is a group of its own, under the newest plan, and is sealed properly."""

    is_mixed = False

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._on, self._sent_until = False, -NEVER
        signal.signal(signal.SIGUSR1, lambda *_: setattr(self, "_on", not self._on))

    def _add(self, now: float, batches: Batches) -> float:
        network, (receiver,) = self.links.network, self.links.downstreams
        plan, size = self.flows[0].plans.newest.number, network.generation_size
        self._sent_until = max(self._sent_until, now - _LATE_SECONDS) if self._on else now
        while self._sent_until < now:
            count, width = _RUN_DATAGRAMS, network.row_bytes
            if self.is_mixed:
                width = int(self._random.integers(size + 1, width))
            else:
                count *= 10
            group = Group(Kind.LONG, 0, size, 0, bytes(NAME_BYTES), width, 2, plan)
            batch = self.links.senders[receiver].stamp(group, 1, count)
            batch[:, -width:] = 1
            batch[:, HEADERS[2].columns["name"]] = junk(self._random, count, NAME_BYTES)
            batches.append((receiver, batch))
            self._sent_until += count / DATAGRAMS_PER_SECOND
        return now + _TICK_SECONDS


class MixedInventor(Inventor):
    is_mixed = True


class Invent(Takeover):
    machine = Inventor


class InventMixed(Takeover):
    machine = MixedInventor

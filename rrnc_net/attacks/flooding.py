"""The flood: as much junk as the links take. It stops soon after genuine traffic does."""

from collections import deque
from itertools import permutations

from rrnc_net import limits
from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue, Tamperer, junk
from rrnc_net.protocol import wire
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Group, Kind

_TICK_SECONDS = 0.005
_AFTERMATH_SECONDS = 0.25  # how long junk follows the last genuine group
_UNDECLARED_BITS_PER_SECOND = 1e9


class Flooder(Rogue):
    """Forwards nothing. It fills the quota of each group that it hears of, and then the link."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        links = self.links
        self._seen: dict[Group, None] = {}
        self._pending: dict[str, deque[tuple[Group, int]]] = {
            name: deque(maxlen=limits.ATTACK_GROUPS) for name in links.senders
        }
        self._rates = {
            name: (link.rate or _UNDECLARED_BITS_PER_SECOND) / 8
            for link in links.network.links
            for name, other in permutations((link.sender, link.receiver))
            if other == links.name
        }
        self._newest: dict[str, tuple[Group, float]] = {}
        self._busy_until = dict.fromkeys(links.senders, -NEVER)
        relay.change_each(lambda one: setattr(one.links, "on_packets", self._note))

    def _note(self, now: float, sender: str, packets: wire.Packets) -> None:
        group = packets.group
        if group in self._seen:
            return
        self._seen[group] = None
        limits.evict_oldest(self._seen, limits.ATTACK_GROUPS)
        plan = self.flows[group.flow].plans[group.plan]
        receivers = plan.next_hops(group.kind)
        for name, quota in plan.quotas_of(group, receivers).items():
            self._pending[name].append((group, quota))
        if group.kind != Kind.SHORT_DOWN:
            self._newest |= dict.fromkeys(receivers, (group, now))

    def _add(self, now: float, batches: Batches) -> float:
        deadline = NEVER
        for name, pending in self._pending.items():
            self._busy_until[name] = max(self._busy_until[name], now - _TICK_SECONDS)
            while pending and self._busy_until[name] <= now + _TICK_SECONDS:
                self._send_junk(name, *pending.popleft(), batches)
            group, heard_at = self._newest.get(name, (None, -NEVER))
            if group and now < heard_at + _AFTERMATH_SECONDS:
                if self._busy_until[name] <= now:
                    count = int(_TICK_SECONDS * self._rates[name] / group.frame_bytes) + 1
                    self._send_junk(name, group, count, batches)
            elif not pending:
                continue
            deadline = min(deadline, self._busy_until[name])
        return deadline

    def _send_junk(self, receiver: str, group: Group, count: int, batches: Batches) -> None:
        rows = junk(self._random, count, group.width)
        batches.append((receiver, self._forge(receiver, group, group.size, rows)))
        self._busy_until[receiver] += count * group.frame_bytes / self._rates[receiver]
        self.attack.counts["added"] += count


class Flood(Takeover):
    machine = Flooder

"""The kinds that alter no packet, but try to make honest nodes wait or trim."""

from collections import deque

from rrnc_net import limits
from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue, Tamperer, junk, withheld
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Kind

_DRIP_SECONDS = 0.03  # under every wait for a pause
_FLAP_SECONDS = 0.1  # open and closed in turn; too short for a neighbour to count as silent


class Trickler(Rogue):
    """Promises each stage whole, and then sends one packet of it at a time."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._waiting: deque[tuple[str, wire.Packets]] = deque()
        self._drips_at = 0.0

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        if honest.group.kind != Kind.LONG:
            return [run]
        self.attack.counts["delayed"] += len(run)
        self._waiting.append((receiver, honest))
        self._held_bytes += honest.rows.size
        while self._held_bytes > limits.ATTACK_BYTES or len(self._waiting) > limits.ATTACK_GROUPS:
            self._held_bytes -= self._waiting.popleft()[1].rows.size
        return withheld(honest.sequences, self._version)

    def _add(self, now: float, batches: Batches) -> float:
        if now >= self._drips_at:
            waiting, served = list(self._waiting), set()
            self._waiting.clear()
            for receiver, packets in waiting:
                group, total, _, rows = packets
                if (receiver, group) not in served:
                    served.add((receiver, group))
                    batches.append((receiver, self._forge(receiver, group, total, rows[:1])))
                    rows = rows[1:]
                if len(rows):
                    self._waiting.append((receiver, packets._replace(rows=rows)))
            self._held_bytes = sum(packets.rows.size for _, packets in self._waiting)
            self._drips_at = now + _DRIP_SECONDS
        return self._drips_at if self._waiting else NEVER


class Flapper(Rogue):
    """Closes its receive window and opens it again."""

    def _report(self, now: float, datagram: Matrix, report: wire.Report) -> Matrix:
        self._began_at = min(self._began_at, now)
        if int((now - self._began_at) / _FLAP_SECONDS) % 2:
            return datagram
        self.attack.counts["altered"] += 1
        return wire.as_batch(wire.encode_report(report._replace(window=0), self._version))


class Crowder(Rogue):
    """Invents groups whose size and phase give them to only some links of the next relay.

    Those links then seem to be behind, while the others keep the relay from blocking it.
    """

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._aims: dict[tuple[int, str], list[tuple[int, int]]] = {}  # sizes and phases

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        """Its own links have no capacity to spare, so junk takes the place of the data."""
        if honest.group.kind != Kind.LONG:
            return [run]
        self.attack.counts["dropped"] += len(run)
        aims, sent = (
            self._aims_at(honest.group.flow, receiver),
            withheld(honest.sequences, self._version),
        )
        for _ in range(len(run)):
            size, phase = aims[self._random.integers(len(aims))]
            name = self._random.bytes(wire.NAME_BYTES)
            fake = honest.group._replace(route=0, size=size, phase=phase, name=name)
            sent.append(self._forge(receiver, fake, 1, junk(self._random, 1, fake.width)))
        self.attack.counts["added"] += len(run)
        return sent

    def _aims_at(self, flow: int, receiver: str) -> list[tuple[int, int]]:
        """The stages that let it in, and reach most of the receiver's links, but not the last."""
        if (key := (flow, receiver)) not in self._aims:
            links = self.flows[flow]
            quota, targets = links.plan.quotas.quota, links.network.downstreams(receiver)
            scores = {}
            for size in range(1, limits.SHORT_STAGE_PACKETS):
                for phase in range(limits.QUOTA_SLOTS // 8):
                    if quota(self.links.name, receiver, 0, size, phase):
                        hit = [bool(quota(receiver, name, 0, size, phase)) for name in targets]
                        scores[size, phase] = not any(hit[-1:]), sum(hit)
            best = max(scores.values(), default=None)
            self._aims[key] = [aim for aim in scores if scores[aim] == best] or [(1, 0)]
        return self._aims[key]


class Trickle(Takeover):
    machine = Trickler


class Flap(Takeover):
    machine = Flapper


class Crowd(Takeover):
    machine = Crowder

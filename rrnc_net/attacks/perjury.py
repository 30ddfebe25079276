"""The kinds that lie in steering's messages, and count those as "lies". Version 1 has none."""

from collections import Counter, deque
from typing import ClassVar

from rrnc_net import limits
from rrnc_net.attacks.hook import Attack
from rrnc_net.attacks.rogue import Rogue
from rrnc_net.attacks.tampering import Pollute
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER, Batches, Machine
from rrnc_net.protocol.relay import Relay, RelayNode
from rrnc_net.protocol.steering.agent import UNMEASURED, Agent
from rrnc_net.protocol.steering.flood import Flood
from rrnc_net.protocol.steering.messages import Message, Report, Request, SignedPlan
from rrnc_net.protocol.steering.witness import Testimony
from rrnc_net.protocol.wire import Kind

_OVERSTATING_GAIN = 100
_TICK_SECONDS = 0.005
_AFTERMATH_SECONDS = 5.0  # after the source's last word, which comes more often than that


class CorruptAgent(Agent):
    def __init__(self, links: FlowLinks, counts: Counter[str]) -> None:
        super().__init__(links)
        self.counts = counts
        self.forged: Batches = []  # to send past the couriers


class _Perjurer(Rogue):
    def _add(self, now: float, batches: Batches) -> float:
        for relay in self._relay.relays:
            if isinstance(relay.agent, CorruptAgent):
                batches += relay.agent.forged
                relay.agent.forged.clear()
        return NEVER


class Perjury(Attack):
    agent: ClassVar[type[CorruptAgent]]

    def __call__(self, relay: RelayNode) -> Machine:
        relay.change_each(self._corrupt)
        return _Perjurer(relay, self)

    def _corrupt(self, relay: Relay) -> None:
        if relay.agent:
            witness, relay.agent = relay.agent.witness, self.agent(relay.links, self.counts)
            relay.agent.witness = witness


class _Accuser(CorruptAgent):
    """Says that the junk came from its busiest upstream."""

    def testify(self, now: float, request: Request) -> Testimony:
        testimony = super().testify(now, request)
        name, intake = max(testimony.intakes.items(), key=lambda item: item[1].packets)
        testimony.intakes[name] = intake._replace(dirty=intake.packets)
        self.counts["lies"] += bool(intake.packets)
        return testimony


class _Mute(CorruptAgent):
    def _report(self, now: float, request: Request | None) -> None:
        if request and request.group:
            self.counts["lies"] += 1
        else:
            super()._report(now, request)


class _Boaster(CorruptAgent):
    def rates(self, now: float) -> list[int]:
        true = super().rates(now)
        return [rate * _OVERSTATING_GAIN if rate > UNMEASURED else rate for rate in true]

    def _report(self, now: float, request: Request | None) -> None:
        self.counts["lies"] += any(rate > UNMEASURED for rate in self.rates(now))
        super()._report(now, request)


class _StaleFlood(Flood):
    """In place of each plan, it passes on the earlier ones."""

    counts: Counter[str]
    earlier: deque[bytes]

    def carry(
        self, origin: str, data: bytes, neighbours: tuple[str, ...], urgent: bool = False
    ) -> None:
        if not isinstance(self.codec.decode(data)[1], SignedPlan):
            super().carry(origin, data, neighbours)
        elif data not in self.earlier:
            for old in self.earlier:
                super().carry(origin, old, neighbours)
            self.earlier.append(data)
            self.counts["lies"] += 1


class _Censor(CorruptAgent):
    def __init__(self, links: FlowLinks, counts: Counter[str]) -> None:
        super().__init__(links, counts)
        self.flood = flood = _StaleFlood(links, self._handle, self._is_news)
        flood.counts, flood.earlier = counts, deque(maxlen=limits.QUEUED_MESSAGES // 2)


class _Petitioner(CorruptAgent):
    """Signs requests in the source's name and reports in its own, and ignores every budget."""

    _request: bytes = b""
    _sends_at = -NEVER
    _sent = 0

    def _handle(self, now: float, origin: str, message: Message, data: bytes) -> None:
        self._request = data if isinstance(message, Request) else self._request
        super()._handle(now, origin, message, data)

    def poll(self, now: float) -> float:
        deadline, links = super().poll(now), self._links
        if not self._request or now > self._heard_at + _AFTERMATH_SECONDS:
            return deadline
        if now >= self._sends_at:
            assert links.identity is not None
            self._sends_at, self._sent = now + _TICK_SECONDS, self._sent + 1
            self._counter += 1
            request = Request(self._asker, self._heard + self._sent, [], b"", b"")
            head = self._asker, self._heard, self._counter, True, b""
            report = Report(*head, self.rates(now), 0, [], [])
            forged = self.flood.codec.encode(links.identity, links.network.source, request)
            own = self.flood.codec.encode(links.identity, links.name, report)
            for name in links.senders:
                downward = forged if self._sent % 2 else self._request
                data = own if name in links.plan.upstreams else downward
                datagram = wire.encode(2, Kind.FRAGMENT, self._sent, 0, 1, data)
                self.forged.append((name, wire.as_batch(datagram)))
                self.counts["lies"] += 1
        return min(deadline, self._sends_at)


class FalseWitness(Perjury, Pollute):
    agent = _Accuser


class SilentWitness(Perjury, Pollute):
    agent = _Mute


class WithholdPlans(Perjury):
    agent = _Censor


class Overstate(Perjury):
    agent = _Boaster


class FloodRequests(Perjury):
    agent = _Petitioner
